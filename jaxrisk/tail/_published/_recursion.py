"""The VaR-ES recursion of Bardou, Frikha and Pagès (2008), as a kernel.

VaR is the root of 1 - P(L > v) / (1 - alpha), and ES is the mean of v + (L - v)+ / (1 - alpha) at
that root. Each step moves both along one batch's sample of those means: `Recursion._move`.

A step costs about twenty operations on scalars. Between `_open` and `_close`, which a run calls
once for a block of steps, the iterates and the sums behind the error bars are plain floats that
count from the block's start. The state holds running sums, so that float32 loses no late step.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._core import (
    LaneErrors,
    LevelsLike,
    PairLike,
    RunningSum,
    Status,
    as_floats,
    check_choice,
    first_fault,
    first_order_only,
    stop_gradient,
    to_float,
)
from jaxrisk._engine import Batch
from jaxrisk._model import traced_scalar
from jaxrisk._summaries import (
    FAR,
    LEAST_TAIL_DRAWS,
    NEAR,
    Figures,
    Level,
    TailEstimate,
    estimate_from,
    is_owed_to_one_draw,
    ratio,
)
from jaxrisk.sa import (
    BlockPlan,
    LaneSums,
    PowerDecay,
    RobbinsMonro,
    RobbinsMonroState,
    as_block,
    lane_errors,
)
from jaxrisk.tail._published._stretches import Stretches

_AVERAGES = ("both", "var", "none")
# The window in which the density is counted starts at this share of the mean excess.
_WIDEST_WINDOW = 0.5
# How many standard errors the mean of the VaR's iterates may lie from the efficient VaR, and the
# tail's mass on the ES's draws from that on the VaR's. Sound runs hardly ever get there.
_MOST_DRIFT, _MOST_MASS_GAP = 3, 4


class Draws(NamedTuple):
    """Losses, and their likelihood ratios if they come from another law."""

    losses: Array
    weights: Array | None = None


class VarEs(NamedTuple):
    """One number for the VaR, and one for the ES."""

    var: Array
    es: Array


class Efficient(NamedTuple):
    """What sorting the same draws would give, to first order.

    Attributes:
        figures: The VaR and the ES.
        density: That of the loss at the VaR.
        wandering: How much the spread of the VaR's iterates raises the ES, in the loss's units.
        raised: How much the mean of the ES's targets lies above the efficient ES in all.
    """

    figures: Array
    density: Array
    wandering: Array
    raised: Array


class _Sums(NamedTuple):
    """Sums over the draws after the burn-in, which give the error bars.

    With weights w, the indicator h of a loss beyond the VaR's iterate, and the excess e over it:
    """

    draws: Array  # 1
    hits: Array  # h
    mass: Array  # w h
    square_mass: Array  # w^2 h
    es_mass: Array  # the last two, on the draws of the ES
    es_square_mass: Array
    excess: Array  # w e, where e is measured in psi
    square: Array  # (w e)^2
    plain_square: Array  # w e^2
    target: Array  # what the ES steps towards
    gap: Array  # w e, in the loss's own units
    in_window: Array  # w, within a window round the iterate
    window: Array  # the width of that window


# On plain draws with no psi, each of these sums is the same as another.
_SAME_AS = {
    **dict.fromkeys(("mass", "square_mass", "es_mass", "es_square_mass"), "hits"),
    "plain_square": "square",
    "gap": "excess",
}


class Step(NamedTuple):
    """What a step needs besides its draws. A step that is skipped has sizes of 0."""

    plan: BlockPlan
    draws: Array
    per_draw: Array  # 1 / (draws (1 - alpha))
    is_averaged: Array  # as a float


class Block(NamedTuple):
    """A block of steps under way.

    Attributes:
        start: The iterates at its start.
        window: Half the width of the window in which the density at the VaR is counted.
        moved: How far the iterates have gone from `start`.
        sums: Over the averaged steps: of `moved`, of the square of the VaR's, of the VaR's times
            its field, and some of `_Sums`.
        largest: The largest excess.
    """

    start: VarEs
    window: Array
    moved: VarEs
    sums: dict[str, Array]
    largest: Array

    @property
    def var(self) -> Array:
        return self.start.var + self.moved.var


class RecursionState(eqx.Module):
    """The state of `Recursion`.

    Attributes:
        alpha: The level that it was made for.
        chain: Its `params` are the last iterate (VaR, ES), and its `average` is their average.
        draws: How many draws the steps have taken.
    """

    alpha: Array
    chain: RobbinsMonroState
    draws: RunningSum
    _sums: RunningSum
    # The sum of the squares of the VaR's iterates about their mean.
    _wander: Array
    # The largest weighted excess.
    _largest: Array
    # Only on dependent draws.
    _stretches: Stretches | None = None
    # The states of earlier releases lack these two: the sum over the draws of the VaR's field times
    # its iterate's distance from the mean, and the sums of `_stretch_totals` by lane.
    _field_moment: Array | None = None
    _lanes: LaneSums | None = None

    @property
    def steps(self) -> Array:
        return self.chain.steps


class Recursion(eqx.Module):
    """The recursion of Bardou, Frikha and Pagès (2008), equation (10), for one level:

        var -= step_size_k * (1 - 1{L > var} / (1 - alpha))
        es -= es_step_size_k * (es - w)
        w = psi(var) + (psi(L) - psi(var)) 1{L > var} / (1 - alpha)

    Its batches are losses, or pairs of losses and their likelihood ratios, which then weight each
    indicator. `recursive_var_es` runs it, and describes the arguments.

    The figures have the derivatives of the finite run, with two exceptions. By `alpha` both have
    those of their limits. So has the VaR by the losses and their weights, since its steps meet a
    loss only in an indicator; those steps take no derivative from the draws.

    Attributes:
        level: The confidence level, as `level.alpha`.
        chain: The `sa.RobbinsMonro` that steps the VaR and the ES.
        psi: The function of the loss whose mean in the tail is sought, or None for the ES.
        average: Which figures are reported as the averages of their iterates.
        es_at_new_var: Whether the step of the ES uses the VaR after its own step.

    >>> kernel = tail.Recursion(0.975)
    >>> end = sa.run(kernel, kernel.init((2, 2)), noise.Normal(), key=jax.random.key(0), n=1e6)
    >>> print(f"{kernel.record(end.state).es:.1f}")
    2.3
    """

    level: Level
    chain: RobbinsMonro
    psi: Callable[[Array], Array] | None
    average: str = eqx.field(static=True)
    es_at_new_var: bool = eqx.field(static=True)

    def __init__(
        self,
        alpha: LevelsLike,
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        es_step_size: optax.ScalarOrSchedule | None = None,
        average: str = "both",
        burn_in: int = 0,
        psi: Callable[[Array], Array] | None = None,
        es_at_new_var: bool = False,
    ) -> None:
        check_choice("average", average, _AVERAGES)
        self.level = Level.of(alpha)
        if self.level.alpha.ndim != 0:
            raise ValueError(
                f"`alpha` must be one level here, got shape {self.level.alpha.shape}. "
                "Use `jax.vmap` over the levels."
            )
        step_size = PowerDecay(1.0, 0.75, 1000.0) if step_size is None else step_size
        steps = (step_size, step_size if es_step_size is None else es_step_size)
        self.chain = RobbinsMonro(None, steps, burn_in=burn_in)
        self.psi = psi
        self.average = average
        self.es_at_new_var = bool(es_at_new_var)

    def init(self, start: PairLike = (0.0, 0.0), dtype: DTypeLike = float) -> RecursionState:
        """The state at the first iterate (VaR, ES), for losses of this `dtype`."""
        start = as_floats("start", start).astype(dtype)
        if start.shape != (2,):
            raise ValueError(f"`start` must be a pair (VaR, ES), got shape {start.shape}.")
        zero = jnp.zeros((), dtype)
        sums = RunningSum.of(jnp.zeros(len(_Sums._fields), dtype))
        chain = self.chain.init(tuple(start))
        return RecursionState(
            self.level.alpha,
            chain,
            draws=RunningSum.of(zero),
            _sums=sums,
            _wander=zero,
            _largest=zero,
            _field_moment=zero,
            _lanes=LaneSums.zeros(4, dtype),
        )

    def for_dependent_draws(self, state: RecursionState) -> RecursionState:
        """`state`, whose error bars from now on allow for draws that depend on each other.

        `sa.run` calls this for a `Markov` or a `Stream`. Call it yourself in a loop of your own.
        """
        if state._stretches is not None:
            return state
        stretches = Stretches.after(_stretch_totals(state), state.draws.value.dtype)
        return dataclasses.replace(state, _stretches=stretches)

    def step(self, state: RecursionState, batch: Batch) -> RecursionState:
        """The state after one batch."""
        return self.step_block(state, as_block(batch))

    def step_block(self, state: RecursionState, batches: Batch) -> RecursionState:
        """The state after several batches, along a first axis. It is far faster than one by one."""
        return self._with_path(state, batches)[0]

    def _with_path(self, state: RecursionState, batches: Batch) -> tuple[RecursionState, Array]:
        """`step_block`, and the VaR's iterate that each step met."""
        draws = Draws(*batches.draws) if isinstance(batches.draws, tuple) else Draws(batches.draws)
        draws = self._first_order_only(draws)
        block, steps = self._open(state, batches, is_weighted=draws.weights is not None)

        def advance(block: Block, given: tuple[Step, Draws]) -> tuple[Block, Array]:
            step, draws = given
            return self._move(block, step, draws, draws, stop_gradient(draws.weights)), block.var

        block, path = jax.lax.scan(advance, block, (steps, draws))
        return self._close(state, block, steps, draws.losses.shape[1]), path

    def _first_order_only(self, draws: Draws) -> Draws:
        """`draws`, such that a second derivative by them, by `alpha`, or by one of each raises.

        `figures` adds those first derivatives as linear terms, whose own would be silent zeros.
        """
        nothing = 0 * (self.level.alpha - stop_gradient(self.level.alpha))
        draws = jax.tree.map(to_float, draws)
        return jax.tree.map(lambda x: first_order_only(x + nothing.astype(x.dtype)), draws)

    def _open(
        self, state: RecursionState, batches: Batch, *, is_weighted: bool
    ) -> tuple[Block, Step]:
        """The start of a block, and each of its steps."""
        dtype = state.draws.value.dtype
        plan, count = self.chain._plan_block(state.chain, batches, dtype), batches.count
        per_draw = 1 / (jnp.maximum(count, 1).astype(dtype) * self._tail(dtype))
        steps = Step(plan, count.astype(dtype), per_draw, plan.is_averaged.astype(dtype))

        # The window shrinks as the tail fills, at the rate that balances its bias and its noise.
        before, zero = stop_gradient(_Sums(*state._sums.value)), jnp.zeros((), dtype)
        window = ratio(before.gap, before.mass) * jnp.minimum(
            before.hits ** (-1 / 3), _WIDEST_WINDOW
        )
        names = {*_Sums._fields, "var", "var_square", "es", "field_moment"} - {"draws", "window"}
        if not is_weighted and self.psi is None:
            names -= {*_SAME_AS}
        start = VarEs(*state.chain.params)
        moved = VarEs(*(x.low for x in state.chain.iterate))
        return Block(start, window, moved, dict.fromkeys(names, zero), zero), steps

    def _move(
        self, block: Block, step: Step, for_var: Draws, for_es: Draws, var_weights: Array | None
    ) -> Block:
        """One step. Each of the two recursions may have draws of its own.

        `var_weights` are those of `for_var` again, with the derivative that the VaR's step takes.
        """
        var_size, es_size = step.plan.sizes
        var, es = block.var, block.start.es + block.moved.es
        psi = self._apply_psi
        losses, weights = _valid(for_var, step, var)
        es_losses, es_weights = _valid(for_es, step, var)

        def rise_over(var: Array) -> Array:
            # Written so that a NaN loss reaches the iterates.
            return psi(jnp.where(es_losses <= var, var, es_losses)) - psi(var)

        def es_target(var: Array) -> Array:
            return psi(var) + _sum(es_weights * rise_over(var)) * step.per_draw

        hit = (losses > var).astype(var.dtype)
        if for_var is not for_es:
            hit = jnp.where(jnp.isnan(losses), jnp.nan, hit)
        beyond = _sum(_valid(Draws(losses, var_weights), step, var)[1] * hit)
        field = 1 - beyond * step.per_draw
        moved_var = block.moved.var - var_size * field
        target = es_target(block.start.var + moved_var if self.es_at_new_var else var)
        moved_es = block.moved.es - es_size * (es - target)

        rise, es_hit = rise_over(var), es_weights * (es_losses > var).astype(var.dtype)
        excess = es_weights * rise
        # It is 1, with the derivative of the loss: `figures` reads E[dL | L = VaR] from its sum.
        near = jnp.where(
            jnp.abs(losses - var) < block.window, 1 + (losses - stop_gradient(losses)), 0
        )
        of_draws = {
            "hits": hit,
            "mass": weights * hit,
            "square_mass": (weights * hit) ** 2,
            "es_mass": es_hit,
            "es_square_mass": es_hit**2,
            "excess": excess,
            "square": excess**2,
            "plain_square": excess * rise,
            "gap": weights * jnp.where(losses > var, losses - var, 0),
            "in_window": stop_gradient(weights) * near,
        }
        terms = {name: _sum(x) for name, x in of_draws.items()} | {
            "target": step.draws * (psi(var) - psi(block.start.var)),
            "var": moved_var,
            "var_square": moved_var**2,
            "es": moved_es,
            "field_moment": stop_gradient(step.draws * field * block.moved.var),
        }
        sums = {name: x + step.is_averaged * terms[name] for name, x in block.sums.items()}
        largest = jnp.maximum(
            block.largest, step.is_averaged * stop_gradient(jnp.max(jnp.abs(excess)))
        )
        return block._replace(moved=VarEs(moved_var, moved_es), sums=sums, largest=largest)

    def _close(
        self, state: RecursionState, block: Block, steps: Step, batch_size: int
    ) -> RecursionState:
        """The state with a finished block added to it."""
        chain, start, sums = state.chain, block.start, block.sums
        averaged, draws = steps.is_averaged.sum(), jnp.sum(steps.is_averaged * steps.draws)
        sums = {name: sums[twin] for name, twin in _SAME_AS.items()} | sums
        beyond = sums["excess"] / self._tail(draws.dtype)
        sums |= {
            "draws": draws,
            "window": 2 * block.window * draws,
            "target": draws * self._apply_psi(start.var) + sums["target"] + beyond,
        }

        # The squares of the VaR's iterates about their mean, joined as by Chan et al. (1979).
        mean_moved, before = ratio(sums["var"], averaged), chain.averaged_steps.astype(draws.dtype)
        between = (start.var + mean_moved - chain.average[0]) ** 2
        squares = sums["var_square"] - sums["var"] * mean_moved
        squares += between * ratio(before * averaged, before + averaged)

        summed = sums["var"], sums["es"]
        after = RecursionState(
            alpha=state.alpha,
            chain=self.chain._add_block(chain, steps.plan, tuple(block.moved), summed),
            draws=state.draws.add(steps.draws.sum()),
            _sums=state._sums.add(jnp.stack([sums[name] for name in _Sums._fields])),
            _wander=state._wander + stop_gradient(squares),
            _largest=jnp.maximum(state._largest, block.largest),
        )
        if state._stretches is not None:
            stretches = state._stretches.add(_stretch_totals(after), draws)
            after = dataclasses.replace(after, _stretches=stretches)
        if state._field_moment is None or state._lanes is None:
            return after

        # The moment is about the mean iterate, which the block has moved.
        tail, old = self._tail(draws.dtype), _Sums(*state._sums.value)
        centre = after.chain.average[0]
        moment = state._field_moment + sums["field_moment"]
        moment += (start.var - centre) * (draws - sums["mass"] / tail)
        moment += (chain.average[0] - centre) * (old.draws - old.mass / tail)

        iterates = averaged * start.var + sums["var"]
        totals = jnp.stack([draws, iterates, sums["mass"], sums["target"]])
        lanes = state._lanes.add(totals, state.steps, batch_size)
        return dataclasses.replace(after, _field_moment=stop_gradient(moment), _lanes=lanes)

    def bias(self, state: RecursionState) -> VarEs:
        """How far each figure lies from the efficient one for the same draws.

        On dependent draws the ES's true bias may have the other sign, but is about as large.
        """
        return self._lag(state)

    def _lag(self, state: RecursionState) -> VarEs:
        """The part of `bias` that the steps cause, from which `chains` reads the start's weight."""
        figures = stop_gradient(jnp.stack(self.figures(state)))
        return VarEs(*(figures - self._efficient(state).figures))

    def figures(self, state: RecursionState) -> VarEs:
        """The VaR and ES so far, as `average` chooses them."""
        last, mean = state.chain.params, state.chain.average
        var = last[0] if self.average == "none" else mean[0]
        es = mean[1] if self.average == "both" else last[1]

        def times(x: Array, slope: Array) -> Array:
            """Zero, with `slope` times the derivative of `x`."""
            return (x - stop_gradient(x)) * stop_gradient(jnp.where(jnp.isfinite(slope), slope, 0))

        # Differentiate E[w 1{L > VaR}] = 1 - alpha, and the ES's minimum over its threshold.
        sums, alpha = _Sums(*state._sums.value), self.level.alpha.astype(var.dtype)
        per_density = sums.window / sums.in_window
        var += times(sums.in_window, 1 / sums.in_window)
        var += times(sums.mass, per_density / sums.draws) + times(alpha, per_density)
        return VarEs(var, es + times(alpha, sums.excess / sums.draws / self._tail(var.dtype) ** 2))

    def record(self, state: RecursionState) -> TailEstimate:
        """The estimate so far."""
        figures, state = self.figures(state), stop_gradient(state)
        (var, es), sums = stop_gradient(figures), _Sums(*state._sums.value)
        n, tail = sums.draws, self._tail(sums.draws.dtype)
        last, mean = state.chain.params, state.chain.average
        efficient, density, wandering, raised = self._efficient(state)
        var_stderr = jnp.sqrt(jnp.maximum(sums.square_mass - sums.mass**2 / n, 0)) / n / density
        es_stderr = jnp.sqrt(jnp.maximum(sums.square - sums.excess**2 / n, 0)) / n / tail
        efficient_stderr = jnp.stack([var_stderr, es_stderr])
        is_mixed, degrees_of_freedom = True, math.inf
        if state._stretches is not None:
            errors, is_mixed = state._stretches.errors(self._stretch_weights(state))
            var_stderr, es_stderr = jnp.maximum(errors, efficient_stderr)
            degrees_of_freedom = Stretches.degrees_of_freedom
        lag = jnp.stack([var, es]) - efficient
        (var_gap, es_gap), drift = lag, jnp.abs(efficient[0] - mean[0])
        # A last iterate is noisier than the efficient figure by design. Its error bar counts that.
        if self.average == "none":
            var_stderr, var_gap = jnp.hypot(var_stderr, var_gap), jnp.zeros_like(var)
        if self.average != "both":
            es_stderr, es_gap = jnp.hypot(es_stderr, es_gap), raised
        settled = (jnp.abs(var_gap) <= var_stderr) & (jnp.abs(es_gap) <= es_stderr)
        settled &= drift <= _MOST_DRIFT * var_stderr
        settled &= _es_draws_fill_the_tail(sums) & is_mixed
        if state._stretches is not None:
            # The iterate is correlated with the next draws, which biases each figure by about
            # as much as the iterate's wandering raises the ES. No stretch shows that.
            var_stderr = jnp.hypot(var_stderr, wandering)
            # Intervals were seen to cover while it is below half an error bar, and 91% at a whole.
            settled &= jnp.abs(raised) <= es_stderr / 2
            es_stderr = jnp.hypot(es_stderr, raised)

        status = first_fault(
            (jnp.isinf(state._largest), Status.INFINITE_LOSS),
            (jnp.isnan(last[0] + last[1]), Status.NAN_LOSS),
            (
                (sums.hits < LEAST_TAIL_DRAWS) & (n * tail < 2 * LEAST_TAIL_DRAWS),
                Status.FEW_TAIL_DRAWS,
            ),
            (~settled | ~jnp.isfinite(var_stderr), Status.NOT_CONVERGED),
            (is_owed_to_one_draw(state._largest**2 / sums.square), Status.HEAVY_TAIL),
        )
        reach = var_stderr * np.array([FAR, NEAR, NEAR, FAR], var.dtype)
        lanes, stderr = None, jnp.stack([var_stderr, es_stderr])
        if state._lanes is not None and state._stretches is None:
            gaps = state._lanes.gaps(self._stretch_weights(state))
            lanes = of_var_and_es(
                lane_errors(gaps, state._lanes.used, efficient_stderr, lag, stderr)
            )
        row = Figures(*figures, var_stderr, es_stderr, reach, jnp.zeros_like(var), status, lanes)
        return estimate_from(
            row, self.level, state.draws.value, degrees_of_freedom=degrees_of_freedom
        )

    def glance(self, state: RecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        var, es = state.chain.params if self.average == "none" else state.chain.average
        return {"VaR": var, "ES": es}

    def _tail(self, dtype: DTypeLike) -> Array:
        """1 - alpha. Its derivative comes in through `figures` alone."""
        return stop_gradient(self.level).tail(dtype)

    def _efficient(self, state: RecursionState) -> Efficient:
        """One Newton step from the mean of the iterates to the root for the averaged draws."""
        state = stop_gradient(state)
        sums = _Sums(*state._sums.value)
        n, tail = sums.draws, self._tail(sums.draws.dtype)
        density = sums.in_window / sums.window
        shift = (sums.mass / n - tail) / density
        # The ES is a minimum over the threshold, so any other threshold raises it.
        curvature = density / (2 * tail)
        wandering = curvature * state._wander / state.chain.averaged_steps.astype(n.dtype)
        if state._field_moment is not None:
            # That parabola is far too low for iterates far below the VaR, as after a cold start.
            # The rise is also half the distance times the slope there, which is the VaR's field.
            wandering = jnp.maximum(wandering, state._field_moment / (2 * n))
        raised = ratio(jnp.abs(sums.excess), sums.gap) * (wandering + curvature * shift**2)
        figures = jnp.stack([state.chain.average[0] + shift, sums.target / n - raised])
        return Efficient(figures, density, wandering, raised)

    def _stretch_weights(self, state: RecursionState) -> Array:
        """From the means of `_stretch_totals` over a stretch or a lane to its efficient figures."""
        n = stop_gradient(_Sums(*state._sums.value).draws)
        batch_size = n / state.chain.averaged_steps.astype(n.dtype)
        per_density = 1 / self._efficient(state).density
        return jnp.array([[0, batch_size, per_density, 0], [0, 0, 0, 1]], n.dtype)

    def _hits(self, state: RecursionState) -> Array:
        """How many of the averaged draws fell beyond the VaR's iterate."""
        return _Sums(*state._sums.value).hits

    def _gains(self, state: RecursionState) -> tuple[Array, Array, Array]:
        """The effective draws beyond the VaR, and the factor by which each variance fell.

        A shift that has run away leaves only tiny weights, whose variance says nothing: NaN.
        """
        sums = stop_gradient(_Sums(*state._sums.value))

        def gain(total: Array, plain_square: Array, square: Array) -> Array:
            return (plain_square - total**2 / sums.draws) / (square - total**2 / sums.draws)

        effective = sums.mass**2 / sums.square_mass
        due = sums.draws * self._tail(sums.draws.dtype)
        holds = (effective >= LEAST_TAIL_DRAWS) & (sums.mass >= due / 2)
        es_holds = holds & _es_draws_fill_the_tail(sums)
        return (
            effective,
            jnp.where(holds, gain(sums.mass, sums.mass, sums.square_mass), jnp.nan),
            jnp.where(es_holds, gain(sums.excess, sums.plain_square, sums.square), jnp.nan),
        )

    def _traced(self, dtype: jnp.dtype) -> Self:
        """With the step sizes and `psi` as they are just now, for losses of this type."""
        psi = self.psi
        if psi is not None:
            psi = traced_scalar("psi", psi, jax.ShapeDtypeStruct((), dtype))
        parts = self.chain._with_steps_traced(), psi
        return eqx.tree_at(lambda x: (x.chain, x.psi), self, parts, is_leaf=lambda x: x is None)

    def _apply_psi(self, losses: Array) -> Array:
        if self.psi is None:
            return losses
        return jax.vmap(self.psi)(losses.ravel()).reshape(losses.shape).astype(losses.dtype)


def of_var_and_es(errors: LaneErrors) -> dict[str, LaneErrors]:
    """By the name of the figure, from a row for each."""
    return dict(zip(VarEs._fields, map(LaneErrors, *errors), strict=True))


def _stretch_totals(state: RecursionState) -> Array:
    """Over the averaged steps: the draws, the VaR's iterates, the mass beyond them, the target."""
    sums = _Sums(*state._sums.value)
    return stop_gradient(
        jnp.stack([sums.draws, state.chain.total[0].value, sums.mass, sums.target])
    )


def _valid(draws: Draws, step: Step, like: Array) -> tuple[Array, Array | float]:
    """The losses and their weights. Those that pad a batch lie at minus infinity."""
    is_valid = np.arange(len(draws.losses), dtype=like.dtype) < step.draws
    losses = jnp.where(is_valid, draws.losses.astype(like.dtype), -jnp.inf)
    if draws.weights is None:
        return losses, 1.0
    return losses, jnp.where(is_valid, draws.weights.astype(like.dtype), 0)


def _sum(x: Array) -> Array:
    return x[0] if len(x) == 1 else x.sum()


def _es_draws_fill_the_tail(sums: _Sums) -> Array:
    """A shift past the tail gives a wrong ES with a tight error bar, and misses the tail's mass."""
    error = jnp.sqrt(sums.es_square_mass + sums.square_mass)
    agrees = jnp.abs(sums.es_mass - sums.mass) <= _MOST_MASS_GAP * error
    return agrees & (sums.es_mass**2 >= LEAST_TAIL_DRAWS * sums.es_square_mass)
