"""The search behind `minimize_es` and `minimize_under_es`: stochastic gradient steps, in rounds.

Each step takes the gradient of the merit (`_merit.py`) on a fresh batch. Within a round the steps
shrink, and the later half of the iterates is averaged (Polyak and Juditsky, 1992). A review on
other draws (`_review.py`) then gives the round's answer and its gap. If the answer is not that
mean, the steps start afresh from it. Each round is twice as long as the one before, and the last
takes half of the budget or more. With a tolerance, the first that is near enough is the last.

A step costs the gradient on one batch, and one more value there to tune its size (`_steps.py`).
Steps draw the even batches of the key, and reviews the odd ones, so that they never share a draw.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxrisk._engine import Batch, Glance
from jaxrisk._methods import Tolerance
from jaxrisk._optimisers._assumptions import loss_jumps, misses_nearest, size_of, uneven_signs
from jaxrisk._optimisers._batch_es import BatchES, BatchFigures, OnBatch
from jaxrisk._optimisers._merit import Merit, Prices
from jaxrisk._optimisers._review import MOST_BATCHES, Gradients, Round, Score, Vector, review
from jaxrisk._optimisers._steps import BatchMerit, OptaxSteps, TunedSteps

# The sizes and thresholds in this file are heuristics.
# The steps of the first round, and the most rounds, whose steps an int32 can still count.
_FIRST_ROUND, _MOST_ROUNDS = 32, 26
# A shorter round's review has too few draws to end a search.
_LEAST_LAST_ROUND = 128
# For each batch of a review's lines, and of its comparison, a round has so many steps. A long
# round's review then evaluates the merit 0.6 times a step, where the step itself does so twice.
_STEPS_A_LINE_BATCH, _STEPS_A_COMPARISON_BATCH = 256, 32
# After the first round each parameter moves by this share of its size. That breaks any symmetry
# that would hold the steps on a saddle.
_NUDGE = 1e-3
# With no tolerance, a gap is `ok` up to this share of ES - VaR: 1% of a centred normal's ES. A
# perfect hedge has no such depth, so the second share is of all that the search has gained.
_GAP_BY_DEPTH, _GAP_BY_GAIN = 0.05, 1e-5
# Under limits, it is also `ok` up to this share of the objective.
_GAP_BY_OBJECTIVE = 0.01


class Rounds(NamedTuple):
    """The step at which each round ends, from 0 on, and the two counts of its review's batches."""

    ends: Int[Array | np.ndarray, " rounds"]
    reviews: Int[Array | np.ndarray, "rounds 2"]

    @classmethod
    def within(cls, batches: int) -> Self:
        """The rounds, as NumPy arrays, whose steps and reviews take just so many batches."""
        ends = _FIRST_ROUND * (2 ** np.arange(_MOST_ROUNDS - 1, dtype=np.int64) - 1)
        ends = np.append(ends[ends <= batches / 2], batches)
        steps = np.diff(ends)[:, None] // np.array([_STEPS_A_LINE_BATCH, _STEPS_A_COMPARISON_BATCH])
        reviews = np.clip(steps, [2, min(4, batches // 4)], MOST_BATCHES)
        ends[-1] -= reviews.sum()
        room = _MOST_ROUNDS - len(ends)
        padded = np.pad(ends, (0, room), "edge"), np.pad(reviews, ((1, room), (0, 0)))
        return cls(*(x.astype(np.int32) for x in padded))

    def is_opening(self, round_: Array) -> Array:
        """Whether round number `round_` is the first of several."""
        return (round_ == 1) & (self.ends[2] > self.ends[1])


class Found(NamedTuple):
    """The best answer so far.

    Attributes:
        gradient: The mean over the last round's later steps, as a flat vector.
        prices: Of each limit, in units of the objective.
        depths: Each ES less its VaR.
        es_stderr: The standard error of each ES, as the last round's steps saw it.
        gap, allowed_gap: How far the merit lies above the least one near it, and how far it may.
        is_near: It meets the tolerance, so the search may stop.
        has_gained: It is clearly better than the start.
        is_flat: Nothing changes near it.
        batches: Those that have been drawn.
    """

    params: PyTree
    gradient: Vector
    prices: Float[Array, " limits"]
    depths: Float[Array, " limits"]
    es_stderr: Float[Array, " limits"]
    gap: Array
    allowed_gap: Array
    is_near: Bool[Array, ""]
    has_gained: Bool[Array, ""]
    is_flat: Bool[Array, ""]
    batches: Array


class _Means(NamedTuple):
    """Over the iterates of one quarter of a round. `weights` are those of each ES in the merit."""

    params: Vector
    gradients: Gradients
    weights: Array
    figures: BatchFigures
    es_variance: Array


class SearchState(NamedTuple):
    """The state between two steps.

    Attributes:
        moving: That of the steps, which holds the current `params`.
        es: Each ES on the last batch. It stays NaN once a loss has been.
        quarters: The means over the third and the fourth quarter of this round.
        plans: For each ES, what its pilot chose last, if the pilot follows the parameters.
    """

    moving: Any
    prices: Prices
    es: Float[Array, " limits"]
    first_merit: Array
    quarters: _Means
    found: Found
    plans: list[PyTree]


class Search(eqx.Module):
    """A kernel for the engine's driver. It has one of `risks` for each ES."""

    risks: list[BatchES]
    merit: Merit
    steps: TunedSteps | OptaxSteps
    projection: Callable[[PyTree], PyTree] | None
    rounds: Rounds
    tolerance: Tolerance | None

    def init(self, params: PyTree) -> SearchState:
        zero, each, flat = jnp.zeros((), float), jnp.zeros(len(self.risks)), _flat(params)
        means = _Means(flat, Gradients.of(flat), each, BatchFigures(each, each, each), each)
        no = zero > 0
        return SearchState(
            self.steps.init(params),
            Prices(each, each, each),
            each,
            zero,
            jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), means),
            Found(params, flat, each, each, each, zero, zero, no, no, no, zero),
            jax.tree.map(jnp.zeros_like, jax.eval_shape(self._plans_at, params)),
        )

    def step(self, state: SearchState, batch: Batch) -> SearchState:
        index, params, ends = batch.index, state.moving.params, self.rounds.ends
        round_ = jnp.sum(ends <= index, dtype=jnp.int32)
        done, length = index - ends[round_ - 1], ends[round_] - ends[round_ - 1]
        # Steps keep their full size for a fifth of a round. They then fall geometrically, to
        # 16 / length of it, or to a quarter if that is less.
        share, span = (done.astype(float) + 0.5) / length.astype(float), length.astype(float)
        rate = jnp.maximum(span / 16, 4) ** -jnp.maximum((share - 0.2) / 0.8, 0)

        # A tail moves with the parameters, so a pilot runs again before the iterates are averaged.
        is_due = (index == 0) | (done == length // 3)
        plans = jax.lax.cond(is_due, lambda: self._plans_at(params), lambda: state.plans)
        batches = [risk.on(params, 2 * index) for risk in self._with_plans(plans)]
        figures, slopes = zip(*(x.figures_and_gradient(params) for x in batches), strict=True)
        figures, slopes = self._stacked(figures), list(slopes)
        es, depths = figures.es, figures.depth
        first = self.merit.first_prices(params, es, depths, slopes)
        prices = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), first, state.prices)
        value = self.merit.value(params, es, prices)
        gradient, weights = self.merit.gradient(params, es, slopes, prices)

        def merit_at(params: PyTree) -> Array:
            return self.merit.value(params, self._figures_on(batches, params).es, prices)

        scale = 1.0 if self.merit.objective is None else prices.scale
        unit = jnp.sum(prices.values * prices.units)
        unit = jnp.where(unit > 0, unit, jnp.abs(value) + 1e-10)
        merit = BatchMerit(
            value / scale,
            jax.tree.map(lambda g: g / jnp.asarray(scale).astype(g.dtype), gradient),
            lambda params: merit_at(params) / scale,
            unit / scale,
        )
        flat = _flat(params)
        gradients = Gradients.of(_flat(gradient) / unit.astype(flat.dtype))
        new = _Means(flat, gradients, weights, figures, (es - state.es) ** 2 / 2)
        # The first round may start far from a limit, which says nothing of its price.
        price_rate = jnp.where(self.rounds.is_opening(round_), 0, rate)
        state = SearchState(
            self.steps.move(state.moving, merit, rate),
            self.merit.next_prices(prices, es, depths, price_rate),
            jnp.where(jnp.isnan(state.es), state.es, es),
            jnp.where(index == 0, value, state.first_merit),
            _averaged(state.quarters, new, done, length),
            state.found,
            plans,
        )
        found, moving = jax.lax.cond(
            done + 1 == length,
            lambda: self._reviewed(state, round_),
            lambda: (state.found, state.moving),
        )
        return state._replace(found=found, moving=moving)

    def is_done(self, state: SearchState) -> Array:
        return state.found.is_near | jnp.isnan(state.es).any()

    def glance(self, state: SearchState) -> Glance:
        return {"ES": state.es}

    def record(self, state: SearchState) -> dict[str, PyTree]:
        es = state.es if len(self.risks) > 1 else state.es[0]
        return {"params": state.moving.params, "es": es}

    def projection_fails(self, state: SearchState) -> Array | bool:
        """Whether the answer leans on a projection that does not give the nearest point."""
        if self.projection is None:
            return False
        best = state.found.params
        return misses_nearest(self._project(best), _flat(best), state.found.gradient)

    def jump_misleads(self, state: SearchState, var: list[Array], es: list[Array]) -> Array | bool:
        """Whether a loss jumps near the answer, which has these figures.

        One parameter needs no gradient, since the reviews try every direction that it has.
        """
        best = state.found.params
        if len(_flat(best)) == 1:
            return False

        def jumps(risk: BatchES, var: Array, es: Array) -> Array:
            def losses_at(x: Vector, i: Array) -> tuple[Array, Array]:
                return risk.losses_near(best, _shaped_like(best, self._project(best)(x)), 2 * i)

            return loss_jumps(losses_at, _flat(best), var.astype(float), (es - var).astype(float))

        return jnp.stack(list(map(jumps, self._with_plans(state.plans), var, es))).any()

    def _plans_at(self, params: PyTree) -> list[PyTree]:
        """A fresh pilot for each ES whose method follows the parameters, and None for the rest."""
        return [risk.pilot and risk.plan_at(params, risk.pilot) for risk in self.risks]

    def _with_plans(self, plans: list[PyTree]) -> list[BatchES]:
        pairs = zip(self.risks, plans, strict=True)
        return [
            dataclasses.replace(risk, plan=plan) if risk.pilot else risk for risk, plan in pairs
        ]

    def _project(self, like: PyTree) -> Callable[[Vector], Vector]:
        """The projection, for flat vectors."""
        project = self.projection or (lambda params: params)
        return lambda x: _flat(project(_shaped_like(like, x)))

    def _stacked(self, figures: Sequence[BatchFigures]) -> BatchFigures:
        """With an entry for each ES. One that must meet a limit is rid of its bias."""
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *figures)
        return stacked if self.merit.objective is None else stacked.unbiased()

    def _figures_on(self, batches: list[OnBatch], params: PyTree) -> BatchFigures:
        return self._stacked([batch.figures(params) for batch in batches])

    def _allowed_gap(
        self, params: PyTree, figures: BatchFigures, weights: Array, first_merit: Array
    ) -> Array:
        """The gap that is `ok` at parameters with these figures."""
        objective = self.merit.objective
        size = figures.es.sum() if objective is None else objective(params).astype(float)
        if self.tolerance is not None:
            relative, absolute = (x.astype(float) for x in self.tolerance)
            return absolute + relative * jnp.abs(size)
        allowed = _GAP_BY_DEPTH * jnp.sum(weights * figures.depth)
        allowed += _GAP_BY_GAIN * jnp.abs(first_merit - size)
        rounding = 4 * float(jnp.finfo(_flat(params).dtype).eps)
        share = rounding if objective is None else _GAP_BY_OBJECTIVE
        return jnp.maximum(allowed, share * jnp.abs(size))

    def _reviewed(self, state: SearchState, round_: Array) -> tuple[Found, Any]:
        """The answer of round number `round_`, and the state of the steps for the next round."""
        means, earlier = jax.tree.map(lambda x: x.mean(0), state.quarters), state.found
        like, best = earlier.params, _flat(earlier.params)
        logs = jnp.log(means.weights / state.prices.guesses + 1e-30)
        prices = state.prices._replace(logs=jnp.where(self.rounds.is_opening(round_), 0, logs))
        is_past = jnp.arange(_MOST_ROUNDS, dtype=jnp.int32) < round_
        drawn = jnp.sum(jnp.where(is_past[:, None], self.rounds.reviews, 0), dtype=jnp.int32)

        def score(batches: list[OnBatch], x: Vector) -> Score:
            params = _shaped_like(like, x)
            figures = self._figures_on(batches, params)
            allowed = self._allowed_gap(params, figures, means.weights, state.first_merit)
            merit = self.merit.value(params, figures.es, prices)
            return Score(merit, allowed, figures.tail_draws.min())

        def score_on(i: Array) -> Callable[[Vector], Score]:
            risks = self._with_plans(state.plans)
            return functools.partial(score, [x.on(like, 2 * (drawn + i) + 1) for x in risks])

        # A parameter that the loss does not read goes back to where it was before the nudge.
        nudge = _NUDGE * size_of(best)
        is_idle = (means.gradients.sizes == 0) & (jnp.abs(means.params - best) <= 2 * nudge)
        mean = jnp.where(is_idle, best, means.params)
        ended = Round(
            round_, mean, state.quarters.params, best, means.gradients,
            means.figures.tail_draws.min(), _flat(self.steps.reach(state.moving)),
        )  # fmt: skip
        project, batches = self._project(like), self.rounds.reviews[round_]
        verdict = review(
            score_on, self.projection and project, ended, (batches[0], batches[1]),
            may_adopt=isinstance(self.steps, TunedSteps),
        )  # fmt: skip

        steps = self.rounds.ends[round_] - self.rounds.ends[round_ - 1]
        es_stderr = jnp.sqrt(means.es_variance / (steps.astype(float) / 2))
        gap, allowed, is_near = verdict.gap, verdict.allowed_gap, steps >= _LEAST_LAST_ROUND
        if self.merit.limits is not None:
            # Room that is left under a limit could have been sold at that limit's price.
            slack = self.merit.limits - means.figures.es
            gap += jnp.sum(means.weights * jnp.maximum(slack - 2 * es_stderr, 0))
            is_near &= jnp.all(slack > -2 * es_stderr)
            is_near &= jnp.sum(means.weights * es_stderr) <= allowed / 2
        # A gap is only estimated, so a search goes on until it is well inside.
        is_near &= (gap <= allowed / 2) & (self.tolerance is not None)
        found = Found(
            _shaped_like(like, verdict.params), means.gradients.mean, means.weights,
            means.figures.depth, es_stderr, gap, allowed, is_near,
            earlier.has_gained | verdict.has_gained, verdict.is_flat,
            (self.rounds.ends[round_] + drawn + batches.sum(dtype=jnp.int32)).astype(float),
        )  # fmt: skip
        if not isinstance(self.steps, TunedSteps):
            return found, state.moving

        start = verdict.params
        start = project(
            start + jnp.where(round_ == 1, _NUDGE * size_of(start) * uneven_signs(start), 0)
        )
        # Steps that have met a NaN stay as they are, for the status to tell.
        is_finite = jnp.isfinite(_flat(state.moving.params)).all()
        restarts = ((round_ == 1) | ~verdict.is_mean) & is_finite
        fresh = self.steps.restart(state.moving, _shaped_like(like, start))
        return found, jax.tree.map(functools.partial(jnp.where, restarts), fresh, state.moving)


def _flat(params: PyTree) -> Vector:
    """In the widest of their dtypes, and in float32 at least."""
    leaves = jax.tree.leaves(params)
    dtype = jnp.float64 if any(x.dtype == jnp.float64 for x in leaves) else jnp.float32
    return jnp.concatenate([x.astype(dtype).ravel() for x in leaves])


def _shaped_like(params: PyTree, flat: Vector) -> PyTree:
    leaves, structure = jax.tree.flatten(params)
    parts = jnp.split(flat, np.cumsum([x.size for x in leaves])[:-1])
    return structure.unflatten(
        part.reshape(x.shape).astype(x.dtype) for part, x in zip(parts, leaves, strict=True)
    )


def _averaged(quarters: _Means, new: _Means, done: Array, length: Array) -> _Means:
    """With `new` in the mean of the third or the fourth quarter of a round, if it lies there."""
    starts = jnp.stack([length // 2, length - (length + 3) // 4])
    is_in = (done >= starts) & (done < jnp.stack([starts[1], length]))
    shares = jnp.where(is_in, 1 / (done - starts + 1).astype(float), 0)

    def moved(means: Array, x: Array) -> Array:
        share = jnp.expand_dims(shares, range(1, means.ndim)).astype(x.dtype)
        return jnp.where(
            share == 1, x[None], jnp.where(share > 0, means + share * (x[None] - means), means)
        )

    return jax.tree.map(moved, quarters, new)
