"""The unconstrained importance sampling recursion of Bardou, Frikha and Pagès (2008), as a kernel.

Few plain draws reach a far tail. So the VaR and the ES each step on draws that are shifted towards
it, and weighted back: the weighted step of `Recursion`. The two shifts descend the two variances by
Robbins-Monro steps of their own, on the same draws. At first no draw is beyond the VaR to lead
them, so a guiding VaR at a level that rises stands in for it: equations (38), (40) and (43).

A draw costs two evaluations of the loss to estimate, and three to learn.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, PyTree

from jaxrisk._core import (
    LevelsLike,
    PairLike,
    RunningSum,
    ScalarLike,
    TableLike,
    as_count,
    as_floats,
    stop_gradient,
)
from jaxrisk._engine import Batch, unless_empty, without_weightless
from jaxrisk._methods import ImportanceEstimate
from jaxrisk._model import Model, check_model, traced_model
from jaxrisk.noise import Keys, Normal, one_draw, refusing_scores
from jaxrisk.sa import (
    RobbinsMonro,
    RobbinsMonroState,
    as_block,
    check_draws,
    traced_schedule,
    valid_draws,
)
from jaxrisk.tail._published._families import Esscher, Translation, family_of, norm
from jaxrisk.tail._published._recursion import (
    Block,
    Draws,
    Recursion,
    RecursionState,
    Step,
    VarEs,
)

# The guide's levels before `alpha`, and how many draws it spends at each: section 5.1.
_FIRST_LEVELS, _DRAWS_A_LEVEL = (0.5, 0.8), 5000
_ADVICE = "It shifts the noise itself, so run it on `kernel.noise`."


class Shifts(NamedTuple):
    """The shift theta for the VaR and mu for the ES, each shaped like a draw of the noise."""

    var: PyTree
    es: PyTree


class ImportanceRecursionState(eqx.Module):
    """The state of `ImportanceRecursion`.

    Attributes:
        recursion: That of the VaR and the ES.
        guide: Its `params` are the guiding VaR and the coefficients of the two shifts.
        cost: How many times the loss has been evaluated.
    """

    recursion: RecursionState
    guide: RobbinsMonroState
    cost: RunningSum

    @property
    def steps(self) -> Array:
        """The steps that have estimated, plus those that have learnt."""
        return self.recursion.steps + self.guide.steps


class ImportanceRecursion(eqx.Module):
    """The scheme of Bardou, Frikha and Pagès (2008). For the translation of a standard normal X:

        var -= step_size_k * (1 - w(theta) 1{L(X + theta) > var} / (1 - alpha))
        es -= es_step_size_k * (es - var - w(mu) (L(X + mu) - var)+ / (1 - alpha))
        theta -= shift_step_size_k * 1{L(X - theta) > guide} (2 theta - X) / (1 + |theta|)
        mu -= es_shift_step_size_k * (L(X - mu) - guide)+^2 (2 mu - X) / (1 + L(-mu)^2)
        guide -= step_size_k * (1 - 1{L(X) > guide} / (1 - moving_level_k))

    Here w(theta) = exp(-theta X - |theta|^2 / 2). Its batches are draws of `kernel.noise`: the
    model's noise, or keys for the Esscher transform. `recursive_importance_var_es` runs it, and
    describes the arguments.

    Its derivatives are as those of `Recursion`: the VaR by the model, and both figures by `alpha`,
    have those of their limits, and the rest those of the finite run.

    Attributes:
        recursion: The `Recursion` of the VaR and the ES.
        guide: The chain that steps the guiding VaR and the two shifts.

    >>> kernel = tail.ImportanceRecursion(cases.ShortPut().model(), 0.95)
    >>> end = sa.run(kernel, kernel.init((24, 30)), kernel.noise, key=jax.random.key(0), n=2e5)
    >>> print(f"{kernel.record(end.state).es:.0f}")
    30
    """

    recursion: Recursion
    guide: RobbinsMonro
    _model: Model
    _family: Translation | Esscher
    _moving_level: Callable[[Array], ArrayLike] | None
    _basis: Array | None
    _is_guided: bool
    _learns: bool
    _estimates: bool

    def __init__(
        self,
        model: Model,
        alpha: LevelsLike,
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        method: str = "translation",
        es_step_size: optax.ScalarOrSchedule | None = None,
        shift_step_size: optax.ScalarOrSchedule | None = None,
        es_shift_step_size: optax.ScalarOrSchedule | None = None,
        moving_level: optax.Schedule | None = None,
        guided: bool = True,
        es_damping: str = "loss",
        convexity: tuple[float, float] | None = None,
        basis: TableLike | None = None,
        average: str = "both",
        burn_in: int = 0,
        psi: Callable[[Array], Array] | None = None,
    ) -> None:
        check_model(model)
        recursion = Recursion(
            alpha, step_size, es_step_size=es_step_size, average=average, burn_in=burn_in, psi=psi
        )
        if moving_level is not None and not guided:
            raise ValueError("`moving_level` is the guide's level. Leave it out, or keep `guided`.")
        model = traced_model(model, jax.random.key(0))
        self._model = model = Model(model.loss, refusing_scores(model.noise))
        self.recursion = recursion._traced(model._dtype)
        steps = [self.recursion.chain.step_size[0]]
        for given in (shift_step_size, es_shift_step_size):
            steps.append(steps[-1] if given is None else given)
        self.guide = RobbinsMonro(None, tuple(steps))._with_steps_traced("shift_step_size")
        self._family = family_of(model.noise, method, convexity, es_damping)
        self._moving_level = traced_schedule("moving_level", moving_level)
        self._basis = None if basis is None else _orthonormal(basis, model.noise)
        self._is_guided, self._learns, self._estimates = bool(guided), True, True

    @property
    def noise(self) -> PyTree:
        """What to draw its batches from."""
        return Keys() if isinstance(self._family, Esscher) else self._model.noise

    def init(
        self, start: PairLike = (0.0, 0.0), guide_start: ScalarLike = 0.0
    ) -> ImportanceRecursionState:
        """From the first iterate (VaR, ES) and that of the guide, with no shifts."""

        def no_shift(x: Any) -> Array:
            shape = x.shape if self._basis is None else (self._basis.shape[1], *x.shape[1:])
            return jnp.zeros(shape, x.dtype)

        dtype = self._model._dtype
        zero = jax.tree.map(no_shift, one_draw(self._model.noise, jax.random.key(0)))
        guide = self.guide.init((as_floats("guide_start", guide_start).astype(dtype), zero, zero))
        cost = RunningSum.of(jnp.zeros((), dtype))
        return ImportanceRecursionState(self.recursion.init(start, dtype), guide, cost)

    def pilot(self) -> Self:
        """The kernel of a first stage, which only learns the shifts. `frozen` gives the second."""
        return eqx.tree_at(lambda x: x._estimates, self, not self._is_guided)

    def frozen(self, state: ImportanceRecursionState) -> tuple[Self, ImportanceRecursionState]:
        """A kernel that keeps the shifts of `state`, and a state whose averages start afresh."""
        reached = jnp.stack(state.recursion.chain.params)
        state = dataclasses.replace(state, recursion=self.recursion.init(reached, reached.dtype))
        return eqx.tree_at(lambda x: (x._learns, x._estimates), self, (False, True)), state

    def for_dependent_draws(self, state: ImportanceRecursionState) -> ImportanceRecursionState:
        """`state`, whose error bars from now on allow for draws that depend on each other.

        Each draw must still have the law of the model's noise, which the weights take for granted.
        """
        recursion = self.recursion.for_dependent_draws(state.recursion)
        return dataclasses.replace(state, recursion=recursion)

    def step(self, state: ImportanceRecursionState, batch: Batch) -> ImportanceRecursionState:
        """The state after one batch."""
        return self.step_block(state, as_block(batch))

    def step_block(
        self, state: ImportanceRecursionState, batches: Batch
    ) -> ImportanceRecursionState:
        """The state after several batches, along a first axis. It is far faster than one by one."""
        check_draws(batches, one_draw(self.noise, jax.random.key(0)), _ADVICE)
        block, steps = self.recursion._open(state.recursion, batches, is_weighted=True)

        def advance(
            carry: tuple[Block, RobbinsMonroState], given: tuple[Step, Batch]
        ) -> tuple[tuple[Block, RobbinsMonroState], None]:
            (block, guide), (step, batch) = carry, given
            var = block.var
            if self._estimates:
                block = self._estimate(block, step, self._shifts_of(guide), batch)
            if self._learns:
                guide = unless_empty(lambda x, y: self._learn(x, var, y), guide, batch)
            return (block, guide), None

        (block, guide), _ = jax.lax.scan(advance, (block, state.guide), (steps, batches))
        recursion = state.recursion
        if self._estimates:
            batch_size = valid_draws(batches).shape[1]
            recursion = self.recursion._close(recursion, block, steps, batch_size)
        each = 2 * self._estimates + (2 + self._is_guided) * self._learns
        evaluations = each * steps.draws.sum()
        if self._learns and isinstance(self._family, Translation) and self._family.damps_by_loss:
            evaluations += jnp.sign(steps.draws).sum()
        return ImportanceRecursionState(recursion, guide, state.cost.add(evaluations))

    def figures(self, state: ImportanceRecursionState) -> VarEs:
        """The VaR and ES so far, as `average` chooses them."""
        return self.recursion.figures(state.recursion)

    def bias(self, state: ImportanceRecursionState) -> VarEs:
        """How far each figure lies from the efficient one for the same draws and shifts."""
        var, es = self._lag(state)
        if state.recursion._stretches is not None:
            # On dependent draws the shifts too are correlated with the next draw. On an
            # autoregression that was seen to add a bias of about the size of the iterate's.
            es += self.recursion._efficient(state.recursion).raised
        return VarEs(var, es)

    def record(self, state: ImportanceRecursionState) -> ImportanceEstimate:
        """The estimate so far. Its `proposal` holds the shifts, `.var` and `.es`."""
        draws, var_ratio, es_ratio = self.recursion._gains(state.recursion)
        return ImportanceEstimate._extending(
            self.recursion.record(state.recursion),
            cost=state.cost.value,
            proposal=self._shifts_of(state.guide),
            effective_sample_size=draws,
            var_variance_ratio=var_ratio,
            es_variance_ratio=es_ratio,
        )

    def glance(self, state: ImportanceRecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        return self.recursion.glance(state.recursion)

    def _lag(self, state: ImportanceRecursionState) -> VarEs:
        return self.recursion._lag(state.recursion)

    def _check_noise(self, noise: PyTree) -> None:
        """Other kernels take a model in place of a noise, and its losses could pass for draws."""
        if isinstance(noise, Model):
            raise TypeError(f"`noise` is a `Model`, and this kernel takes no losses. {_ADVICE}")

    def _shifts_of(self, guide: RobbinsMonroState) -> Shifts:
        if self._basis is None:
            return Shifts(*guide.params[1:])
        return Shifts(*_rotate(self._basis, guide.params[1:]))

    def _draws(self, batch: Batch, theta: PyTree) -> Draws:
        draws, weights = self._family.weighted(batch.draws, theta)
        losses = jax.vmap(self._model.loss)(draws)
        return Draws(without_weightless(losses, weights), weights.astype(losses.dtype))

    def _estimate(self, block: Block, step: Step, shifts: Shifts, batch: Batch) -> Block:
        """A step of the VaR and the ES."""
        # The VaR's limit moves with the model and not with theta; its steps, the other way round.
        for_var = self.recursion._first_order_only(self._draws(batch, stop_gradient(shifts.var)))
        _, var_weights = stop_gradient(self._family).weighted(
            stop_gradient(batch.draws), shifts.var
        )
        for_es = self.recursion._first_order_only(self._draws(batch, shifts.es))
        return self.recursion._move(block, step, for_var, for_es, var_weights)

    def _learn(self, guide: RobbinsMonroState, var: Array, batch: Batch) -> RobbinsMonroState:
        """A step of the guide and the shifts. With no guide `var` leads them: procedure (36)."""
        (theta, mu), psi = self._shifts_of(guide), self.recursion._apply_psi
        guide_field = jnp.zeros_like(var)
        if self._is_guided:
            var = guide.params[0]
            plain = self._draws(batch, jax.tree.map(jnp.zeros_like, theta)).losses
            tail = 1 - self._level_at(guide.steps, batch.size).astype(var.dtype)
            guide_field = 1 - batch.mean((plain > var).astype(var.dtype)) / tail

        def squared_excess(losses: Array) -> Array:
            damping = self._family.es_damping(lambda x: psi(self._model.loss(x)), mu)
            return damping * (psi(losses) - psi(var)) ** 2

        theta_field = stop_gradient(self)._shift_field(
            stop_gradient(batch), var, theta, jnp.ones_like
        )
        mu_field = self._shift_field(batch, var, mu, squared_excess)
        moved = self.guide.move(guide, (guide_field, theta_field, mu_field))
        if isinstance(self._family, Translation) or self._basis is not None:
            return moved
        pairs = zip(guide.params[1:], moved.params[1:], strict=True)
        kept = [self._family.project(old, new) for old, new in pairs]
        return eqx.tree_at(
            lambda g: g.iterate, moved, (moved.iterate[0], *jax.tree.map(RunningSum.of, kept))
        )

    def _shift_field(
        self, batch: Batch, var: Array, shift: PyTree, square: Callable[[Array], Array]
    ) -> PyTree:
        """The damped gradient of a second moment, whose plain term is `square` beyond `var`."""
        draws, factors = self._family.gradient_terms(batch.draws, shift)
        losses = jax.vmap(self._model.loss)(draws)
        sizes = jnp.where(losses > var, square(losses), 0) / (1 + norm(shift)).astype(var.dtype)
        mean = batch.mean(jax.vmap(_scaled)(sizes, factors))
        return mean if self._basis is None else _rotate(self._basis.T, mean)

    def _level_at(self, count: Array, batch_size: int) -> Array:
        if self._moving_level is not None:
            given = self._moving_level
            return jnp.asarray(given(count) if callable(given) else given)
        steps, (first, second) = max(1, _DRAWS_A_LEVEL // batch_size), _FIRST_LEVELS
        most = jnp.where(count < steps, first, jnp.where(count < 2 * steps, second, 1))
        return jnp.minimum(stop_gradient(self.recursion.level.alpha), most)


def _scaled(size: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.where(size == 0, 0, size.astype(x.dtype) * x), tree)


def _rotate(matrix: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x: jnp.tensordot(matrix.astype(x.dtype), x, 1, precision="highest"), tree
    )


def _orthonormal(basis: Any, noise: PyTree) -> Array:
    """Orthonormal columns with the span of `basis`, which may be a number of stretches of time."""
    if not isinstance(noise, Normal) or not noise.shape:
        raise TypeError("`basis` needs the noise to be one `Normal` whose first axis is time.")
    steps = noise.shape[0]
    if isinstance(basis, numbers.Real):
        stretches = as_count("basis", basis, most=steps)
        basis = np.eye(stretches)[np.arange(steps) * stretches // steps]
    matrix = np.asarray(basis, float)
    if matrix.ndim != 2 or len(matrix) != steps or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise ValueError(
            f"`basis` must have {steps} rows, one for each time step, and independent columns; "
            f"got shape {matrix.shape}."
        )
    return jnp.asarray(np.linalg.qr(matrix)[0])
