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
    AnyArray,
    Status,
    first_fault,
    gradient_of,
    has_forward_mode,
    namespace,
    stop_gradient,
    with_jacobian,
)
from jaxrisk._derivatives import (
    HIGHEST,
    all_then_all_but_one,
    jackknife_stderr,
    jumps,
)
from jaxrisk._engine import Budget, Engine, Source, total
from jaxrisk._measures import (
    Aim,
    Answer,
    Errors,
    Grid,
    Histogram,
    Law,
    Planned,
    Question,
    after_pilot,
    weighted_block,
)
from jaxrisk._methods import Task
from jaxrisk._model import LossModel
from jaxrisk._sensitivities._results import Derivative
from jaxrisk._summaries import ratio, unit_for
from jaxrisk.noise import LANES


class MeasureDerivatives(NamedTuple):
    """A measure and its derivative. `doubt` is the `Status` of the derivative alone."""

    answer: Answer
    derivative: Derivative
    doubt: Array

    @classmethod
    def of(cls, answer: Answer, rows: AnyArray, params: list[AnyArray], doubt: AnyArray) -> Self:
        """From the jackknife's `rows`, with a last axis for all the entries of `params`."""
        xp = namespace(rows)
        doubt = xp.where(xp.isfinite(rows[0]).all(), doubt, np.int32(Status.NAN_DERIVATIVE))
        return cls(answer, Derivative.of(rows, 0.0, params), doubt)


class Influence(NamedTuple):
    """A measure's influence function as a `Payoff`: linear between the cells, and beyond them.

    Attributes:
        knots: The mean loss of each cell.
        heights: The influence at each.
        end_slopes: Its slopes below the first knot and above the last.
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
        # A measure of the whole law is checked on as many draws as the ES at 97.5%.
        share = jnp.minimum(ratio(jnp.sum(p * jnp.abs(slopes)) ** 2, steepness), 0.025)
        return cls(knots, heights, jnp.stack([slopes[0], slopes[-1]]), depth[None], share)

    def __call__(self, losses: Array) -> Array:
        below, above = losses - self.knots[0], losses - self.knots[-1]
        inside = jnp.interp(losses, self.knots, self.heights)
        inside = jnp.where(above >= 0, self.heights[-1] + self.end_slopes[1] * above, inside)
        return jnp.where(below < 0, self.heights[0] + self.end_slopes[0] * below, inside)[None]


def differentiate_measure(
    engine: Engine,
    model_at: Callable[[list[Array]], LossModel],
    params: list[Array],
    task: Task,
    question: Question,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureDerivatives:
    """For a model in JAX, inside a compiled call."""
    planned = Planned.of(engine, model_at(params), task, aim, key)
    plan, budget = planned.pilot.plan, planned.budget

    def source_at(params: list[Array]) -> Source:
        return task.method.source(model_at(params), plan, key, budget.batch_size)

    def changes(params: list[Array]) -> tuple[Array, tuple[Answer, Influence]]:
        how = task.method.extrapolation(model_at(params), plan, key, budget)
        if how is None:
            source = source_at(params)
            return _of_source(source, question, planned, key, source.replicated, 0)

        def of_setting(setting: Array) -> tuple[Array, tuple[Answer, Influence]]:
            return _of_source(how.source_at(setting), question, planned, key, True, setting)

        rows, (answers, influences) = jax.lax.map(of_setting, how.settings)
        rows = rows[0] + _dot(how.weights.astype(rows.dtype), rows - rows[:1])
        return rows, (
            answers.extrapolated(stop_gradient(how)),
            jax.tree.map(lambda x: x[0], influences),
        )

    rows, (answer, influence) = jax.jacrev(changes, has_aux=True)(params)
    stderrs = [jackknife_stderr(x)[None] for x in rows]
    unwatched = budget.on(Engine(engine.devices))
    has_jumps = jumps(source_at, params, stderrs, influence, key, unwatched, unwatched)
    doubt = first_fault((has_jumps[0], Status.LOSS_JUMPS))
    flat = jnp.hstack([x.reshape(1 + LANES, -1).astype(answer.values.dtype) for x in rows])
    return MeasureDerivatives.of(after_pilot(answer, planned.pilot), flat, params, doubt)


def over_jackknife_laws(
    read: Callable[[Law], PyTree], grid: Grid, by_lane: Histogram, has_ratios: bool
) -> PyTree:
    """`read` of the law of all the draws, and of that without each lane, along a first axis."""

    def of_row(sums: Array, draws: Array) -> PyTree:
        return read(Law.of(grid, Histogram(sums[None], draws[None], by_lane.faults), has_ratios))

    return jax.vmap(of_row)(all_then_all_but_one(by_lane.sums), all_then_all_but_one(by_lane.draws))


def _of_source(
    source: Source,
    question: Question,
    planned: Planned,
    key: PRNGKeyArray,
    replicated: bool,
    setting: Array | int,
) -> tuple[Array, tuple[Answer, Influence]]:
    """33 zeros that carry the jackknife's derivatives by the source, and what has no derivative."""
    grid, by_lane = planned.grid, planned.histogram(source, key, LANES, setting)
    law = Law.of(grid, by_lane, source.weighted)
    answer, reading = Answer.of(question, law, replicated)

    def tables(law: Law) -> tuple[Array, Array]:
        reading = question.read(law)
        scale = jnp.where(jnp.isnan(answer.values[0]), jnp.nan, 1 / law.cells.mass.sum())
        # Likelihood ratios are their own control variate, here as in the measure itself.
        on_loss = reading.pathwise[0] * ratio(law.probabilities, law.cells.mass * scale)
        return scale * Errors.of(law, reading).influence[0], scale * on_loss

    on_weight, on_loss = over_jackknife_laws(tables, grid, by_lane, source.weighted)
    budget = planned.budget.on(Engine(planned.budget.engine.devices))
    jacobian = eqx.Partial(_jacobian, grid, (on_weight, on_loss, law.cells.mean), key, budget)
    rows = with_jacobian(jnp.zeros(1 + LANES, source.dtype), source, jacobian)
    return rows, stop_gradient((answer, Influence.of(law, reading.pathwise[0])))


def _jacobian(
    grid: Grid,
    tables: tuple[Array, Array, Array],
    key: PRNGKeyArray,
    budget: Budget,
    moving: PyTree,
    fixed: PyTree,
) -> PyTree:
    on_weight, on_loss, means = tables

    def change(key: PRNGKeyArray, block: Array, count: Array, moving: PyTree) -> Array:
        """As `linear_change`, with each row's own tables and without its own lane."""
        losses, weights = weighted_block(eqx.combine(moving, fixed), key, block)
        places, cells = (
            jnp.arange(len(losses), dtype=jnp.int32),
            grid.bins_of(stop_gradient(losses)),
        )
        weights = jnp.where(places < count, weights, 0)
        offsets = jnp.where((weights > 0) & jnp.isfinite(losses), losses - means[cells], 0)
        counts = places[None] % LANES != jnp.arange(-1, LANES, dtype=jnp.int32)[:, None]
        by_weight, by_loss = (jnp.where(counts, x[:, cells], 0) for x in (on_weight, on_loss))
        return _dot(by_weight, weights) + _dot(by_loss, weights * offsets)

    def terms(*place: Array) -> PyTree:
        of_block = functools.partial(change, *place)
        has_few_inputs = sum(x.size for x in jax.tree.leaves(moving)) <= LANES
        if has_few_inputs and has_forward_mode(of_block, moving):
            return jax.jacfwd(of_block)(moving)
        return gradient_of(of_block, moving)

    return total(terms, key, budget)


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision=HIGHEST)
