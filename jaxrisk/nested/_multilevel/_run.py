"""A multilevel run at any number of levels alpha, each with a plan of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._engine import Engine, History, Trace
from jaxrisk._summaries import Level
from jaxrisk.nested._multilevel._attempts import LevelState, run_to_goal
from jaxrisk.nested._multilevel._derivative import FullRound
from jaxrisk.nested._multilevel._figures import MultilevelEstimate
from jaxrisk.nested._multilevel._planner import Goal
from jaxrisk.nested._multilevel._sampler import LevelSampler
from jaxrisk.nested._present import Present
from jaxrisk.noise import fold_in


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


def run_levels(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: MultilevelState | None,
) -> tuple[MultilevelEstimate, FullRound]:
    """The levels run one after another, in one compiled loop."""
    shape, count = level.alpha.shape, level.alpha.size

    def at_level(number: Array, level: Level, plan: PyTree, before: LevelState | None) -> Any:
        own_key = fold_in(key, number)
        n = jnp.where(goal.has_error | jnp.isfinite(goal.n), goal.n, plan.n.astype(goal.n.dtype))
        own_goal = goal._replace(plan=plan, n=n)
        end = run_to_goal(sampler, draw_present, own_goal, level, own_key, engine, history, before)
        n = end.state.found.sums.draws
        if before is not None:
            # The derivative of a resumed run is that of its new draws.
            is_added = (end.state.found.first_round < before.found.rounds) & (
                n > before.plan.n.astype(n.dtype)
            )
            n = jnp.where(is_added, n - before.found.sums.draws, n)
        full_round = FullRound.of(end, level.tail(sampler.dtype), own_key, n)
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
