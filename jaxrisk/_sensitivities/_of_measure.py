"""Derivatives of any risk measure by a model's parameters, with error bars and the check for jumps.

With phi the measure's influence function, w a draw's weight and dL its derivative,

    d measure = E[w phi'(L) dL + phi(L) dw].

The first pass bins the losses, lane by lane. phi is itself estimated, and for a measure such as
`RangeVaR` its error is much of the whole. So each row of the jackknife reads phi again from the law
without its lane. The second pass sums the 33 rows together, and a third looks for jumps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import (
    SECOND_ORDER,
    AnyArray,
    Status,
    dot,
    first_fault,
    namespace,
    stop_gradient,
    with_jacobian,
    without_derivative,
)
from jaxrisk._derivatives import (
    all_then_all_but_one,
    jackknife_stderr,
    jumps,
)
from jaxrisk._engine import Budget, Engine, Launch, Source, launched
from jaxrisk._measures import (
    Aim,
    Answer,
    Asking,
    Errors,
    Grid,
    Histogram,
    Law,
    Planned,
    Question,
    asked_of,
    summed_jacobian,
)
from jaxrisk._methods import Task
from jaxrisk._model import Family, LossModel
from jaxrisk._sensitivities._results import Derivative
from jaxrisk._summaries import ratio, unit_for
from jaxrisk.noise import LANES

# A measure of the whole law is checked for jumps on as many draws as the ES at 97.5%.
_LARGEST_SHARE = 0.025


class MeasureDerivatives(NamedTuple):
    """A measure and its derivative. `doubt` is the `Status` of the derivative alone."""

    answer: Answer
    derivative: Derivative
    doubt: Array

    @classmethod
    def of(
        cls,
        answer: Answer,
        rows: AnyArray,
        unseen: AnyArray | float,
        params: list[AnyArray],
        doubt: AnyArray,
    ) -> Self:
        """The arguments in the middle are those of `Derivative.of`."""
        xp = namespace(rows)
        doubt = xp.where(xp.isfinite(rows[0]).all(), doubt, np.int32(Status.NAN_DERIVATIVE))
        return cls(answer, Derivative.of(rows, unseen, params), doubt)


class Influence(NamedTuple):
    """A measure's influence function as a `Payoff`: linear between the cells, and beyond them.

    Attributes:
        knots: The mean loss of each cell.
        heights: The influence at each.
        end_slopes: Its slopes below the first knot and above the last.
        depth: As in `Payoff`, and so is `share`.
    """

    knots: Float[Array, " cells"]
    heights: Float[Array, " cells"]
    end_slopes: Float[Array, "2"]
    depth: Float[Array, "1"]
    share: Float[Array, ""]

    @classmethod
    def of(cls, law: Law, slopes: Float[Array, " cells"]) -> Self:
        """From the derivative of the influence by the loss, in each cell."""
        p = law.probabilities
        # An empty cell repeats the filled one below it, or else the first.
        filled = jax.lax.cummax(jnp.where(p > 0, jnp.arange(len(p)), jnp.argmax(p > 0)))
        knots, slopes = law.cells.mean[filled], slopes[filled]
        heights = jnp.cumsum(jnp.pad((slopes[1:] + slopes[:-1]) / 2 * jnp.diff(knots), (1, 0)))
        heights -= jnp.sum(p * heights)
        unit, steepness = unit_for(jnp.abs(heights).max()), jnp.sum(p * slopes**2)
        depth = unit * jnp.sqrt(ratio(jnp.sum(p * (heights / unit) ** 2), steepness))
        share = jnp.minimum(ratio(jnp.sum(p * jnp.abs(slopes)) ** 2, steepness), _LARGEST_SHARE)
        return cls(knots, heights, jnp.stack([slopes[0], slopes[-1]]), depth[None], share)

    def __call__(self, losses: Array) -> Array:
        below, above = losses - self.knots[0], losses - self.knots[-1]
        inside = jnp.interp(losses, self.knots, self.heights)
        inside = jnp.where(above >= 0, self.heights[-1] + self.end_slopes[1] * above, inside)
        return jnp.where(below < 0, self.heights[0] + self.end_slopes[0] * below, inside)[None]


def measure_derivatives_in_jax(
    launch: Launch,
    family: Family,
    model: LossModel,
    params: list[Array],
    task: Task,
    ask: Asking,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureDerivatives:
    """A measure and its derivatives by `params`. `model` has the shapes of the `family`'s."""
    return _differentiated(launch, family, params, task, asked_of(model, ask, aim), aim, key)


@functools.partial(launched, quickly=True)
def _differentiated(
    engine: Engine,
    model_at: Family,
    params: list[Array],
    task: Task,
    question: Question,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureDerivatives:
    model_at, params, question = without_derivative((model_at, params, question), SECOND_ORDER)
    planned = Planned.of(engine, model_at(params), task, aim, key)
    plan, budget = planned.pilot.plan, planned.budget

    def source_at(params: list[Array]) -> Source:
        return task.method.source(model_at(params), plan, key, budget.batch_size)

    def changes(params: list[Array]) -> tuple[Array, tuple[Answer, Influence]]:
        """The jackknife of the measure; for a biased method, also of its correction and bias."""
        how = task.method.extrapolation(model_at(params), plan, key, budget)
        if how is None:
            rows, read = _of_source(source_at(params), question, planned, key, 0)
            return rows[None], read

        def of_setting(setting: Array) -> tuple[Array, tuple[Answer, Influence]]:
            return _of_source(how.source_at(setting), question, planned, key, setting)

        rows, (answers, influences) = jax.lax.map(of_setting, how.settings)
        weights = stop_gradient(jnp.stack([how.weights, jnp.nan_to_num(how.bias_weights)]))
        correction, bias = dot(weights.astype(rows.dtype), rows - rows[:1])
        influence = jax.tree.map(lambda x: x[0], influences)
        rows = jnp.stack([rows[0] + correction, correction, bias])
        return rows, (answers.extrapolated(stop_gradient(how)), influence)

    rows, (answer, influence) = jax.jacrev(changes, has_aux=True)(params)
    stderrs = [jackknife_stderr(x[0])[None] for x in rows]
    unwatched = planned.unwatched
    has_jumps = jumps(source_at, params, stderrs, influence, key, unwatched, unwatched)
    doubt = first_fault((has_jumps[0], Status.LOSS_JUMPS))
    flat = jnp.dstack([x.reshape(*x.shape[:2], -1).astype(answer.values.dtype) for x in rows])
    # As in `Answer.extrapolated`, the error bar counts the correction and the bias that is left.
    unseen = jnp.sqrt(jnp.sum(flat[1:, 0] ** 2, axis=0))
    return MeasureDerivatives.of(answer.after(planned.pilot), flat[0], unseen, params, doubt)


def over_jackknife_laws(
    read: Callable[[Law], PyTree], grid: Grid, by_lane: Histogram, has_ratios: bool
) -> PyTree:
    """`read` of the law of all the draws, and of that without each lane, along a first axis."""

    def of_row(sums: Array, draws: Array) -> PyTree:
        return read(Law.of(grid, Histogram(sums[None], draws[None], by_lane.faults), has_ratios))

    return jax.vmap(of_row)(all_then_all_but_one(by_lane.sums), all_then_all_but_one(by_lane.draws))


def _of_source(
    source: Source, question: Question, planned: Planned, key: PRNGKeyArray, setting: Array | int
) -> tuple[Array, tuple[Answer, Influence]]:
    """33 zeros that carry the jackknife's derivatives by the source, and what has no derivative."""
    grid, by_lane = planned.grid, planned.histogram(source, key, setting)
    law = Law.of(grid, by_lane, source.weighted)
    answer, reading = Answer.of(question, law, source.replicated)

    def tables(law: Law) -> tuple[Array, Array]:
        reading = question.read(law)
        scale = jnp.where(jnp.isnan(answer.values[0]), jnp.nan, 1 / law.cells.mass.sum())
        # Likelihood ratios are their own control variate, here as in the measure itself.
        on_loss = reading.pathwise[0] * ratio(law.probabilities, law.cells.mass * scale)
        return scale * Errors.of(law, reading).influence[0], scale * on_loss

    on_weight, on_loss = over_jackknife_laws(tables, grid, by_lane, source.weighted)
    means, budget = law.cells.mean, planned.unwatched
    jacobian = eqx.Partial(_jacobian, grid, on_weight, on_loss, means, key, budget)
    rows = with_jacobian(jnp.zeros(1 + LANES, source.dtype), source, jacobian)
    return rows, stop_gradient((answer, Influence.of(law, reading.pathwise[0])))


def _jacobian(
    grid: Grid,
    on_weight: Float[Array, "rows cells"],
    on_loss: Float[Array, "rows cells"],
    means: Float[Array, " cells"],
    key: PRNGKeyArray,
    budget: Budget,
    moving: Source,
    fixed: Source,
) -> PyTree:
    def change(cells: Array, losses: Array, weights: Array) -> Array:
        """As `linear_change`, with each row's own influence and without its own lane."""
        lanes = jnp.arange(len(losses), dtype=jnp.int32) % LANES
        counts = lanes[None] != jnp.arange(-1, LANES, dtype=jnp.int32)[:, None]
        offsets = jnp.where((weights > 0) & jnp.isfinite(losses), losses - means[cells], 0)
        by_weight, by_loss = (jnp.where(counts, x[:, cells], 0) for x in (on_weight, on_loss))
        return dot(by_weight, weights) + dot(by_loss, weights * offsets)

    return summed_jacobian(change, 1 + LANES, grid, key, budget, moving, fixed)
