"""The run at one level alpha: pilots, a full run, and more draws if that falls short."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import Engine, History, Trace
from jaxrisk._methods import with_fault
from jaxrisk._summaries import Level
from jaxrisk.nested._estimate import flag_bias, less_present
from jaxrisk.nested._multilevel._bracketing import Bracketing, run_plan, select
from jaxrisk.nested._multilevel._figures import MultilevelEstimate, Statistics, read
from jaxrisk.nested._multilevel._ladder import round_keys
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.nested._multilevel._planner import Attempt, Goal, Verdict, first_attempt, judge
from jaxrisk.nested._multilevel._round import RoundSums
from jaxrisk.nested._multilevel._sampler import LevelSampler
from jaxrisk.nested._present import Present

_MOST_ATTEMPTS = 8
_LEAST_PRESENT_DRAWS = 1024


class LevelState(NamedTuple):
    """What the run at one level alpha keeps."""

    plan: Plan
    found: Bracketing
    present: Present

    @classmethod
    def cold(cls, plan: Plan, sampler: LevelSampler) -> Self:
        zero = jnp.zeros((), sampler.dtype)
        return cls(plan, Bracketing.cold(sampler), Present(zero, zero, zero))


class Outcome(NamedTuple):
    """The last attempt. `rows` are its sums along the history."""

    state: LevelState
    rows: RoundSums | None
    estimate: MultilevelEstimate
    statistics: Statistics
    verdict: Verdict


def run_to_goal(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: LevelState | None,
) -> Outcome:
    """`draw_present(key, n)` estimates the present liability."""
    tail, no = level.tail(sampler.dtype), jnp.bool_(False)
    if state is None:
        due = first_attempt(goal, tail, sampler.weighted)
        state = LevelState.cold(due.plan, sampler)
    else:
        # The first attempt draws nothing, and is only judged against the new goal.
        due, goal = Attempt(state.plan, no, ~no, no), goal._replace(n=goal.n + state.plan.n)

    def read_with_present(state: LevelState) -> tuple[MultilevelEstimate, Statistics]:
        estimate, statistics = read(state.found, state.plan, level, sampler)
        estimate, table = less_present(estimate, state.present), estimate.levels
        assert table is not None
        less = jnp.zeros_like(table.es).at[0].set(state.present.mean)
        table = dataclasses.replace(table, var=table.var - less, es=table.es - less)
        return flag_bias(dataclasses.replace(estimate, levels=table)), statistics

    @jax.jit
    def attempt(count: Array, due: Attempt, state: LevelState, rows: RoundSums | None) -> Outcome:
        due = engine.pinned((key, state.found.rounds, count), due)
        found, rows = run_plan(
            sampler, due.plan, tail, key, engine, state.found, due.adds, history, rows
        )
        kept = select(due.adds, state.present, jax.tree.map(jnp.zeros_like, state.present))
        n_present = due.plan.n_present - kept.draws.astype(float)
        n_present = jnp.where(due.adds, jnp.maximum(n_present, _LEAST_PRESENT_DRAWS), n_present)
        new = draw_present(round_keys(key, found.rounds)[2], n_present)
        has_drawn = found.rounds > state.found.rounds
        # The estimate's cost counts the draws behind its present liability, but not earlier ones.
        found = found._replace(cost=found.cost + state.present.draws - kept.draws)
        state = LevelState(due.plan, found, select(has_drawn, new.pooled_with(kept), kept))
        estimate, statistics = read_with_present(state)
        verdict = judge(goal, due, estimate, statistics, state.present, tail, sampler)
        return Outcome(state, rows, estimate, statistics, verdict)

    def go_on(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        count, last = carry
        # Under `vmap`, a scenario that has finished must not make the run that it has declined.
        nothing = Attempt(last.state.plan, no, ~no, no)
        due = select(last.verdict.is_worth_another, last.verdict.next, nothing)
        return count + 1, attempt(count, due, last.state, last.rows)

    rows = history and jax.tree.map(
        lambda x: jnp.broadcast_to(x, (history.points, *x.shape)), RoundSums.empty(sampler)
    )
    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0), due, state, rows))
    start = start._replace(
        state=state, rows=rows, verdict=Verdict(no, ~no, due, jnp.zeros((), float))
    )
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
