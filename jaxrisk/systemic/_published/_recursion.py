"""The projected Robbins-Monro recursion of Kaakai, Matoussi and Tamtalini (2024), as a kernel.

The least cash m that makes E[l(X - m)] = 0, and its Lagrange multiplier lambda, are the root
z = (m, lambda) of the mean of

    H(X, z) = (lambda grad l(X - m) - 1, l(X - m)).

A step moves z along one batch's mean of H, and clips it to a box: equation (2.2). It costs one
evaluation of H. All that the error bars need is summed afterwards, once for a block of steps, from
the block's iterates and draws. That takes d + 2 more evaluations a draw, but all at once. Even
so it is most of a run's time on a CPU.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrisk._core import (
    RunningSum,
    ScalarLike,
    TableLike,
    as_count,
    as_floats,
    is_traced,
    map_sums,
    read,
    stop_gradient,
)
from jaxrisk._engine import Batch, unless_empty
from jaxrisk._model import Model, check_model, matched_to_positions, traced_scalar
from jaxrisk.noise import Keys, one_draw, refusing_scores, uses_sobol
from jaxrisk.sa import (
    BlockPlan,
    LaneSums,
    PowerDecay,
    Residuals,
    RobbinsMonro,
    RobbinsMonroState,
    as_block,
    check_draws,
    valid_draws,
)
from jaxrisk.systemic._constructions import check_loss_function
from jaxrisk.systemic._losses import as_parameter, matmul
from jaxrisk.systemic._peaks import GROUPS
from jaxrisk.systemic._published._tilts import Tilting
from jaxrisk.systemic._published._window import (
    Online,
    RecursionState,
    RecursiveAllocationEstimate,
    Window,
    linearised,
    stretch_totals,
    window_estimate,
    with_total,
)
from jaxrisk.systemic._system import System
from jaxrisk.tail import Esscher, Stretches


class Allocation(NamedTuple):
    """The figures of a run: each member's cash, the Lagrange multiplier, and the total cash."""

    allocation: Array
    multiplier: Array
    risk: Array


class Box(eqx.Module):
    """The compact sets. With `growth`, the set after k exits is `growth(k)` times the first."""

    low: Array
    high: Array
    growth: Callable[[Array], ArrayLike] | None

    def after(self, exits: Array) -> tuple[Array, Array]:
        if self.growth is None:
            return self.low, self.high
        factor = jnp.asarray(self.growth(exits.astype(self.low.dtype)), self.low.dtype)
        margin = (self.high - self.low) * (factor - 1) / 2
        return (self.low - margin).at[-1].set(0), self.high + margin


class _Carry(NamedTuple):
    """Within a block. The iterate counts from its start, so that float32 loses no late step."""

    moved: Array
    exits: Array
    tilts: RobbinsMonroState | None


class _Taken(NamedTuple):
    """Of a step: the distance after it, what the projection cut off, and H if it was tilted."""

    moved: Array
    cut: Array
    tilted_fields: Array | None


class Recursion(eqx.Module):
    """The projected recursion of Kaakai, Matoussi and Tamtalini (2024), equation (2.2):

        z_k = projection(z_(k-1) + step_size_k gain H(X_k, z_(k-1))),    z = (m, lambda),
        H(X, z) = (lambda grad l(X - m) - 1, l(X - m))

    Its batches are draws of `kernel.noise`: the members' losses X, or with `tilt_bound` keys.
    `recursive_shortfall_allocation` runs it, and describes the other arguments. All derivatives
    are those of the finite run.

    Args:
        burn_in: The number of first steps left out of the covariance and the Jacobian.
        window_start: The number of first steps left out of the average; by default `burn_in`.

    Attributes:
        chain: The `sa.RobbinsMonro` that steps z.
        gain: The matrix that multiplies H, or None.

    >>> model, loss = cases.GaussianPair().model(), systemic.ExponentialLoss(1.0, 1.0)
    >>> kernel = systemic.Recursion(model, loss, box=(0, 2), multiplier_bound=2, burn_in=50_000)
    >>> end = sa.run(kernel, kernel.init(), kernel.noise, key=jax.random.key(0), n=1e5)
    >>> print(f"{kernel.record(end.state).risk:.1f}")
    1.0
    """

    chain: RobbinsMonro
    gain: Array | None
    burn_in: Array
    _system: System
    _box: Box
    _tilting: Tilting | None
    _difference: Array

    def __init__(
        self,
        model: Model,
        loss_function: Callable[[Array], ArrayLike],
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        box: tuple[Any, Any],
        multiplier_bound: ScalarLike,
        gain: TableLike | None = None,
        growth: Callable[[Array], ArrayLike] | None = None,
        burn_in: int = 0,
        window_start: int | Array | None = None,
        difference: ScalarLike = 0.01,
        tilt_bound: ScalarLike | None = None,
        tilt_step_size: optax.ScalarOrSchedule | None = None,
    ) -> None:
        check_model(model)
        check_loss_function(loss_function)
        if uses_sobol(model.noise):
            raise TypeError(
                "The published error bars need independent draws, and `model` has `Sobol` noise. "
                "Take the `Sobol` off, or use `shortfall_allocation`."
            )
        system = System.of(model, loss_function, jax.random.key(0))
        self._system = system = eqx.tree_at(
            lambda x: x.model, system, Model(system.model.loss, refusing_scores(system.model.noise))
        )
        self._box = _box_of(box, multiplier_bound, growth, system)
        self._difference = as_parameter("difference", difference).astype(system.dtype)
        self.gain = None if gain is None else _gain_of(gain, system)

        burn_in = as_count("burn_in", burn_in, least=0, most=2**30)
        self.burn_in = jnp.asarray(np.int32(burn_in))
        if not isinstance(window_start, jax.Array | None):
            window_start = as_count("window_start", window_start, least=0, most=2**30)
        step_size = PowerDecay(2.0, 0.7) if step_size is None else step_size
        unaveraged = burn_in if window_start is None else window_start
        self.chain = RobbinsMonro(None, step_size, burn_in=unaveraged)._with_steps_traced()

        if tilt_bound is None and tilt_step_size is not None:
            raise ValueError("`tilt_step_size` needs importance sampling. Pass `tilt_bound` too.")
        self._tilting = None
        if tilt_bound is not None:
            chain = RobbinsMonro(None, step_size if tilt_step_size is None else tilt_step_size)
            self._tilting = Tilting(
                Esscher(system.model.noise),
                chain._with_steps_traced("tilt_step_size"),
                as_parameter("tilt_bound", tilt_bound),
            )

    @property
    def noise(self) -> PyTree:
        """What to draw its batches from."""
        return self._system.model if self._tilting is None else Keys()

    def init(self, start: tuple[Any, Any] | None = None) -> RecursionState:
        """From (allocation, multiplier), projected on the box; by default from its middle."""
        low, high = self._box.low, self._box.high
        z = (low + high) / 2
        if start is not None:
            start = _by_member("start", start, self._system)
            z = _iterate("start", *_pair("start", start, "(allocation, multiplier)"), self._system)
        zero, vector = jnp.zeros((), z.dtype), jnp.zeros_like(z)
        matrix = jnp.diag(vector)
        return RecursionState(
            chain=self.chain.init(jnp.clip(z, low, high)),
            tilts=self._tilting and self._tilting.init(len(z)),
            exits=jnp.int32(0),
            draws=RunningSum.of(zero),
            _online=jax.tree.map(RunningSum.of, Online(zero, vector, vector, matrix, matrix)),
            _window=jax.tree.map(RunningSum.of, Window(zero, vector, vector)),
            _peaks=jnp.full((len(z), GROUPS), -jnp.inf, z.dtype),
            _lanes=LaneSums.zeros(1 + 2 * len(z), z.dtype),
        )

    def for_dependent_draws(self, state: RecursionState) -> RecursionState:
        """`state`, whose error bars from now on allow for draws that depend on each other."""
        if state._stretches is not None:
            return state
        stretches = Stretches.after(stretch_totals(state), self._system.dtype)
        return dataclasses.replace(state, _stretches=stretches)

    def step(self, state: RecursionState, batch: Batch) -> RecursionState:
        """The state after one batch."""
        return self.step_block(state, as_block(batch))

    def step_block(self, state: RecursionState, batches: Batch) -> RecursionState:
        """The state after several batches, along a first axis. It is far faster than one by one."""
        start, tilting, dtype = state.chain.params, self._tilting, self._system.dtype
        plan = self.chain._plan_block(state.chain, batches, dtype)
        draws, losses = self._plain_draws(batches)

        def advance(
            carry: _Carry, given: tuple[Array, Batch, PyTree, Array]
        ) -> tuple[_Carry, _Taken]:
            size, batch, draws, losses = given
            z, tilts = start + carry.moved, carry.tilts
            fields, tilted = self._field(losses, z[None]), None
            if tilting is not None and tilts is not None:
                tilted = tilting.fields(tilts, batch.draws, lambda x: self._of_noise(x, z))
                learn = functools.partial(tilting.learn, draws=draws, fields=fields)
                tilts = unless_empty(learn, tilts, batch)
            filled = Batch(batch.draws, jnp.maximum(batch.count, 1))
            direction = filled.mean(fields if tilted is None else tilted)
            if self.gain is not None:
                direction = matmul(self.gain, direction)

            free = carry.moved + size * jnp.where(batch.count > 0, direction, 0)
            low, high = (bound - start for bound in self._box.after(carry.exits))
            moved = jnp.where(free < low, low, jnp.where(free > high, high, free))
            exits = carry.exits
            if self._box.growth is not None:
                # No larger set would let the multiplier below zero.
                leaves = jnp.any(free[:-1] < low[:-1]) | jnp.any(free > high)
                exits += (leaves & (batch.count > 0)).astype(jnp.int32)
            return _Carry(moved, exits, tilts), _Taken(moved, free - moved, tilted)

        first = _Carry(state.chain.iterate.low, state.exits, state.tilts)
        last, taken = jax.lax.scan(advance, first, (plan.sizes, batches, draws, losses))

        summed = jnp.sum(jnp.where(plan.is_averaged[:, None], taken.moved, 0), 0)
        met = start[None] + jnp.concatenate([first.moved[None], taken.moved[:-1]])
        return dataclasses.replace(
            stop_gradient(self)._with_sums(
                state, *stop_gradient((plan, batches, losses, met, taken))
            ),
            chain=self.chain._add_block(state.chain, plan, last.moved, summed),
            tilts=last.tilts,
            exits=last.exits,
        )

    def figures(self, state: RecursionState) -> Allocation:
        """The averages of the iterates over the window, and the risk, which is the total cash."""
        return _named(with_total(state.chain.average))

    def bias(self, state: RecursionState) -> Allocation:
        """How far each figure lies from the root for the window's own draws, to first order."""
        return _named(linearised(state).lag)

    def record(self, state: RecursionState) -> RecursiveAllocationEstimate:
        """The estimate so far."""
        evaluations = 1 if self._tilting is None else self._system.members + 2
        box = self._box.after(state.exits)
        return window_estimate(state, self._system.loss, box, evaluations * state.draws.value)

    def glance(self, state: RecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        return {"risk": self.figures(state).risk}

    def _residuals(self) -> Residuals:
        """For `sa.chains`, whose error bar is fine enough to show how H bends between iterates."""

        def field(figures: Allocation, draws: PyTree) -> Allocation:
            losses = self._plain_draws(as_block(Batch(draws)))[1][0]
            rows = self._field(losses, jnp.append(figures.allocation, figures.multiplier)[None])
            return jax.vmap(lambda row: _named(with_total(row)))(rows)

        return Residuals(field, self.chain.burn_in)

    def _field(
        self, losses: Float[Array, "draws members"], z: Float[Array, "#draws entries"]
    ) -> Float[Array, "draws entries"]:
        """The field H of equation (2.2), with a row for each draw."""
        loss, x, multiplier = self._system.loss, (losses - z[:, :-1]).T, z[:, -1][None]
        # A gradient may overflow while the multiplier rests at zero.
        pull = jnp.where(multiplier == 0, 0, multiplier * loss._gradients(x))
        return jnp.vstack([pull - 1, loss._values(x)]).T

    def _of_noise(self, draws: PyTree, z: Array) -> Array:
        return self._field(jax.vmap(self._system.model.loss)(draws), z[None])

    def _plain_draws(self, batches: Batch) -> tuple[PyTree, Array]:
        """The draws of the noise from which tilts learn, if there are tilts; and the losses."""
        advice = "Run it on `kernel.noise`."
        if self._tilting is None:
            check_draws(batches, self._system.model._loss_shapes, advice)
            return None, batches.draws.astype(self._system.dtype)
        check_draws(batches, one_draw(Keys(), jax.random.key(0)), advice)
        draws = jax.vmap(self._tilting.plain_draws)(batches.draws)
        return draws, jax.vmap(jax.vmap(self._system.model.loss))(draws)

    def _with_sums(
        self,
        state: RecursionState,
        plan: BlockPlan,
        batches: Batch,
        losses: Float[Array, "steps size members"],
        met: Float[Array, "steps entries"],
        taken: _Taken,
    ) -> RecursionState:
        """`state`, with a block added to its sums. `met` holds the iterate that each step met."""
        (steps, size, members), dtype, valid = losses.shape, losses.dtype, valid_draws(batches)
        recent = (valid & (plan.numbers >= self.burn_in)[:, None]).ravel()
        averaged = (valid & plan.is_averaged[:, None]).ravel()
        losses, z = losses.reshape(-1, members), jnp.repeat(met, size, axis=0)
        plain = self._field(losses, z)
        fields = plain if taken.tilted_fields is None else taken.tilted_fields.reshape(plain.shape)

        def among(counts: Array, rows: Array) -> Array:
            return jnp.where(counts[:, None], rows, 0)

        def difference(nudge: Array) -> Array:
            """A column of (2.12). One at a time, they take no more memory than the draws."""
            return among(recent, self._field(losses, z + nudge[None]) - plain).sum(0)

        nudges = self._difference * jnp.eye(members + 1, dtype=dtype)
        counted = among(recent, fields)
        online = Online(
            draws=recent.sum(dtype=dtype),
            field=counted.sum(0),
            iterate=among(recent, z).sum(0),
            squares=matmul(counted.T, counted),
            differences=jax.lax.map(difference, nudges).T / self._difference,
        )
        per_size = batches.count.astype(dtype) / plan.sizes
        undone = among(plan.is_averaged & (plan.sizes != 0), taken.cut * per_size[:, None]).sum(0)
        if self.gain is not None:
            undone = jnp.linalg.solve(self.gain, undone)
        window = Window(averaged.sum(dtype=dtype), among(averaged, fields).sum(0), undone)
        totals = jnp.hstack([window.draws, window.field, among(averaged, z).sum(0)])

        values = jnp.where(recent, fields[:, -1], -jnp.inf)
        seen = jnp.vstack([jnp.where(valid.ravel()[None], losses.T, -jnp.inf), values])
        after = dataclasses.replace(
            state,
            draws=state.draws.add(valid.sum(dtype=dtype)),
            _online=map_sums(RunningSum.add, state._online, online),
            _window=map_sums(RunningSum.add, state._window, window),
            _peaks=_raised(state._peaks, seen, state.steps // steps),
            _lanes=state._lanes.add(totals, state.steps, size),
        )
        if state._stretches is None:
            return after
        stretches = state._stretches.add(stretch_totals(after), online.draws)
        return dataclasses.replace(after, _stretches=stretches)


def _named(figures: Array) -> Allocation:
    return Allocation(figures[:-2], figures[-2], figures[-1])


def _raised(peaks: Array, values: Array, block: Array) -> Array:
    """The groups' maxima after one more block's `values`. Blocks take the groups in turn."""
    if values.shape[1] > GROUPS:
        padding = (0, 0), (0, -values.shape[1] % GROUPS)
        padded = jnp.pad(values, padding, constant_values=-jnp.inf)
        rows = padded.reshape(len(values), -1, GROUPS)
        values = jnp.where(jnp.isnan(rows).any(1), jnp.nan, rows.max(1))
    width = values.shape[1]
    first = jnp.minimum(block % -(-GROUPS // width) * width, GROUPS - width)
    higher = jnp.maximum(jax.lax.dynamic_slice_in_dim(peaks, first, width, 1), values)
    return jax.lax.dynamic_update_slice_in_dim(peaks, higher, first, 1)


def _box_of(box: Any, multiplier_bound: ScalarLike, growth: Any, system: System) -> Box:
    box = _by_member("box", box, system)
    low, high = _pair("box", box, "(low, high)")
    if not is_traced(box) and not np.all(np.less(*box) & np.isfinite(np.subtract(*box))):
        raise ValueError(f"`box` must be finite, with low below high, got {box}.")
    if growth is not None:
        if not callable(growth):
            raise TypeError(f"`growth` must be like `lambda k: jnp.sqrt(1 + k)`, got {growth!r}.")
        growth = traced_scalar("growth", growth, jax.ShapeDtypeStruct((), system.dtype))
    bound = as_parameter("multiplier_bound", multiplier_bound)
    return Box(
        _iterate("box", low, jnp.zeros(()), system), _iterate("box", high, bound, system), growth
    )


def _gain_of(gain: Any, system: System) -> Array:
    matrix, entries = as_floats("gain", gain).astype(system.dtype), system.members + 1
    if matrix.shape != (entries, entries):
        raise ValueError(
            f"`gain` must be a {entries} by {entries} matrix, with a row for each member and then "
            f"one for the multiplier; got shape {matrix.shape}. Try minus the inverse of an "
            "earlier estimate's `jacobian`."
        )
    if not is_traced(gain):
        given = np.asarray(gain, float)
        if not np.isfinite(given).all() or np.linalg.matrix_rank(given) < entries:
            raise ValueError(f"`gain` must be finite and invertible, got {given.tolist()}.")
    return matrix


def _pair(name: str, value: object, form: str) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"`{name}` must be a pair {form}, got {value!r}.")
    return as_floats(name, value[0]), as_floats(name, value[1])


def _by_member(name: str, pair: Any, system: System) -> Any:
    """`pair`, with each part that has the labels of the noise put in the order of the members."""

    def in_order(part: Any) -> Any:
        given = read(name, part)
        if given.values.shape != (system.members,) or given.axes[0] is None:
            return part
        places, _ = matched_to_positions(given, "model", system.model, jax.random.key(0))
        return given.array()[places]

    return tuple(map(in_order, pair)) if isinstance(pair, tuple | list) else pair


def _iterate(name: str, allocation: Array, multiplier: Array, system: System) -> Array:
    if allocation.shape not in ((), (system.members,)) or multiplier.shape != ():
        raise ValueError(
            f"`{name}` must give one number or {system.members} for the allocation, and one for "
            f"the multiplier; got shapes {allocation.shape} and {multiplier.shape}."
        )
    allocation = jnp.broadcast_to(allocation.astype(system.dtype), (system.members,))
    return jnp.append(allocation, multiplier.astype(system.dtype))
