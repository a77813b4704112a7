"""The outer loop of a multilevel run: run a plan, read it and judge it, until the goal is met.

The first attempt is a pilot, unless a plan is given. Pilots and the full run are the same code
with other numbers, so the whole loop is one compiled program. Each level alpha has its own loop.

The *present liability* is the `present` of a `NestedModel`. It moves every loss alike, so the
levels leave it out, and it is estimated apart and taken from the figures.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import Engine, History, Trace
from jaxrisk._methods import check_fits, with_fault, wrong_state
from jaxrisk._summaries import Level
from jaxrisk.nested._estimate import flag_bias, less_present
from jaxrisk.nested._multilevel._derivative import FullRound
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate, Statistics, read
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.nested._multilevel._planner import (
    LEAST_DRAWS,
    Attempt,
    Goal,
    Verdict,
    first_attempt,
    judge,
)
from jaxrisk.nested._multilevel._rounds import Bracketing, RoundSums, run_plan, select
from jaxrisk.nested._multilevel._sampling import LevelSampler, round_keys
from jaxrisk.nested._present import Present
from jaxrisk.noise import LANES, fold_in

# A few pilots, the run, and a few additions to it. This only bounds a goal that cannot be met.
_MOST_ATTEMPTS = 8


class LevelState(NamedTuple):
    """What the run at one level alpha keeps."""

    plan: Plan
    found: Bracketing
    present: Present

    @classmethod
    def cold(cls, plan: Plan, sampler: LevelSampler) -> Self:
        zero = jnp.zeros((), sampler.dtype)
        return cls(plan, Bracketing.cold(sampler), Present(zero, zero, zero))


class MultilevelState(eqx.Module):
    """All that a run keeps of its draws: about 10 kB a level alpha in float32.

    Attributes:
        steps: The rounds made so far.
        refused_cost: For each level alpha, the cost for which `max_cost` stopped it, or else 0.
    """

    alpha: Array
    steps: Array
    by_level: LevelState
    refused_cost: Array


def run_each_alpha(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: MultilevelState | None,
) -> tuple[MultilevelEstimate, FullRound]:
    """The estimate at each level alpha, and the rounds that a derivative must draw again.

    `draw_present(key, n)` estimates the present liability.
    """
    shape, count = level.alpha.shape, level.alpha.size

    def at_level(number: Array, level: Level, plan: Plan, before: LevelState | None) -> PyTree:
        own_key = fold_in(key, number)
        n = jnp.where(goal.has_error | jnp.isfinite(goal.n), goal.n, plan.n.astype(goal.n.dtype))
        own_goal = goal._replace(plan=plan, n=n)
        end = _run_to_goal(sampler, draw_present, own_goal, level, own_key, engine, history, before)
        n = end.state.found.sums.draws
        if before is not None:
            # The derivative of a resumed run is that of its new draws.
            is_added = (end.state.found.first_round < before.found.rounds) & (
                n > before.plan.n.astype(n.dtype)
            )
            n = jnp.where(is_added, n - before.found.sums.draws, n)
        full_round = FullRound.of(
            end.state.plan, end.state.found, end.statistics, level.tail(sampler.dtype), own_key, n
        )
        return end.estimate, end.state, end.verdict.refused_cost, full_round

    def by_level(x: Array, axes: int) -> Array:
        return jnp.broadcast_to(x, (*shape, *x.shape[axes:])).reshape(count, *x.shape[axes:])

    plan = jax.tree.map(lambda x: by_level(x, goal.plan.n.ndim), goal.plan)
    rows = jnp.arange(count, dtype=jnp.int32), level.ravel(), plan, state and state.by_level
    estimate, kept, refused_cost, full_round = _map(lambda row: at_level(*row), rows, count)

    def shaped(estimate: MultilevelEstimate, axis: int) -> MultilevelEstimate:
        def reshaped(x: Array) -> Array:
            x = jnp.moveaxis(x, 0, axis)
            return x.reshape(*x.shape[:axis], *shape, *x.shape[axis + 1 :])

        return dataclasses.replace(jax.tree.map(reshaped, estimate), cost=estimate.cost.sum(0))

    along = estimate.history
    estimate = dataclasses.replace(
        shaped(dataclasses.replace(estimate, history=None), 0),
        state=MultilevelState(level.alpha, kept.found.rounds.sum(), kept, refused_cost),
        history=along and Trace(along.draws.sum(0), shaped(along.values, 1)),
    )
    return estimate, full_round


def _map(function: Callable[[PyTree], PyTree], rows: PyTree, count: int) -> PyTree:
    """`lax.map`, with no loop to compile for a single row."""
    if count > 1:
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))


class _Outcome(NamedTuple):
    """The last attempt. `rows` are its sums along the history."""

    state: LevelState
    rows: RoundSums | None
    estimate: MultilevelEstimate
    statistics: Statistics
    verdict: Verdict


def _run_to_goal(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: LevelState | None,
) -> _Outcome:
    """Attempts at one level alpha, until the planner finds no other worth making."""
    tail, no = level.tail(sampler.dtype), jnp.bool_(False)
    if state is None:
        due = first_attempt(goal, tail, sampler.weighted)
        state = LevelState.cold(due.plan, sampler)
    else:
        # The first attempt draws nothing, and is only judged against the new goal.
        due, goal = Attempt.drawing_nothing(state.plan), goal._replace(n=goal.n + state.plan.n)

    def read_with_present(state: LevelState) -> tuple[MultilevelEstimate, Statistics]:
        estimate, statistics = read(state.found, state.plan, level, sampler)
        estimate, table = less_present(estimate, state.present), estimate.levels
        assert table is not None
        less = jnp.zeros_like(table.es).at[0].set(state.present.mean)
        table = dataclasses.replace(table, var=table.var - less, es=table.es - less)
        return flag_bias(dataclasses.replace(estimate, levels=table)), statistics

    # It is traced once, for its shapes and for the loop.
    @jax.jit
    def attempt(count: Array, due: Attempt, state: LevelState, rows: RoundSums | None) -> _Outcome:
        due = engine.pinned((key, state.found.rounds, count), due)
        found, rows = run_plan(
            sampler, due.plan, tail, key, engine, state.found, due.adds, history, rows
        )
        # An attempt that adds to the one before also keeps its draws of the present liability.
        kept = select(due.adds, state.present, jax.tree.map(jnp.zeros_like, state.present))
        n_present = due.plan.n_present - kept.draws.astype(float)
        n_present = jnp.where(due.adds, jnp.maximum(n_present, LEAST_DRAWS), n_present)
        new = draw_present(round_keys(key, found.rounds).present, n_present)
        has_drawn = found.rounds > state.found.rounds
        # The estimate's cost counts the draws behind its present liability, but not earlier ones.
        found = found._replace(cost=found.cost + state.present.draws - kept.draws)
        state = LevelState(due.plan, found, select(has_drawn, new.pooled_with(kept), kept))
        estimate, statistics = read_with_present(state)
        verdict = judge(goal, due, estimate, statistics, state.present, tail, sampler)
        return _Outcome(state, rows, estimate, statistics, verdict)

    def go_on(carry: tuple[Array, _Outcome]) -> tuple[Array, _Outcome]:
        count, last = carry
        # Under `vmap`, a scenario that has finished must not make the run that it has declined.
        nothing = Attempt.drawing_nothing(last.state.plan)
        due = select(last.verdict.is_worth_another, last.verdict.next, nothing)
        return count + 1, attempt(count, due, last.state, last.rows)

    rows = history and jax.tree.map(
        lambda x: jnp.broadcast_to(x, (history.points, *x.shape)), RoundSums.empty(sampler)
    )
    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0), due, state, rows))
    verdict = Verdict(is_met=no, is_worth_another=~no, next=due, refused_cost=jnp.zeros((), float))
    start = start._replace(state=state, rows=rows, verdict=verdict)
    _, end = jax.lax.while_loop(
        lambda carry: carry[1].verdict.is_worth_another & (carry[0] < _MOST_ATTEMPTS),
        go_on,
        (jnp.int32(0), start),
    )
    shortfall = first_fault((~end.verdict.is_met, Status.TOLERANCE_NOT_REACHED))
    estimate = with_fault(end.estimate, shortfall)
    if end.rows is not None:
        trace = _history(end.rows, end.state, lambda state: read_with_present(state)[0])
        estimate = dataclasses.replace(estimate, history=trace)
    return end._replace(estimate=estimate, rows=None)


def _history(
    rows: RoundSums, end: LevelState, figures: Callable[[LevelState], MultilevelEstimate]
) -> Trace:
    """The estimate along the full round. Its last row is the result."""
    found = end.found

    def at(sums: RoundSums, is_last: Array) -> tuple[Array, MultilevelEstimate]:
        sums = select(is_last | (sums.draws == 0), found.sums, sums)
        cost = found.cost - (found.sums.cost - sums.cost)
        so_far = end._replace(found=found._replace(sums=sums, cost=cost))
        return sums.draws.astype(float), figures(so_far)

    points = len(rows.masses)
    return Trace(*jax.vmap(at)(rows, jnp.arange(points) == points - 1))


def resumed(state: object, level: Level, sampler: LevelSampler) -> tuple[MultilevelState, Level]:
    """`state`, checked, and the level of a run that goes on from it. Any other level is NaN."""
    if not isinstance(state, MultilevelState):
        raise wrong_state(state)
    sums = state.by_level.found.sums
    if sums.lanes is None and not sampler.replicated:
        # A state of an earlier release gets empty lanes, which then count only its new draws.
        empty = sums._replace(lanes=jnp.zeros((len(sums.masses), 3, LANES), sums.masses.dtype))
        state = cast(MultilevelState, eqx.tree_at(lambda x: x.by_level.found.sums, state, empty))
    first = jax.tree.map(lambda x: x[0], state.by_level)
    check_fits(first, lambda: LevelState.cold(first.plan, sampler))
    alpha = jnp.where(level.alpha == state.alpha, state.alpha, jnp.nan)
    return state, eqx.tree_at(lambda level: level.alpha, level, alpha)
