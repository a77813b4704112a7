"""Rounds that close a grid on the VaR from a cold start, and then the full run on that grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.nested._ladder import Aim, Source
from jaxrisk.nested._plan import INNER_DRAWS, Plan
from jaxrisk.nested._round import GRID, Round, run_round
from jaxrisk.noise._threefry import fold_in
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._tally import ratio, unit_for

_MOST_ROUNDS = 40
# A round has this many times the draws of the one before.
_GROWTH = 8.0
_STDERRS = 3.5
_FIRST_TAIL_DRAWS = 24.0
_CELLS = len(GRID) - 1


class Pass(NamedTuple):
    """A round's grid and size."""

    aim: Aim
    half_width: Array
    n: Array
    is_full: Array


class Search(NamedTuple):
    """The `last` round with its `sums`, the round that is `due` next, and the cost so far."""

    rounds: Array
    last: Pass
    sums: Round
    due: Pass
    cost: Array
    settled: Array


def search(source: Source, plan: Plan, tail: Array, key: PRNGKeyArray, engine: Engine) -> Search:
    dtype = source.inner.dtype
    n = plan.n.astype(dtype)
    smallest = jnp.minimum(jnp.maximum(_FIRST_TAIL_DRAWS / jnp.minimum(tail, 1 - tail), 256), n)

    @jax.jit
    def run(rounds: Array, due: Pass) -> Round:
        budget = Budget.about(due.n, source.block_size, engine)
        return run_round(source, plan, tail, due.aim, due.half_width, fold_in(key, rounds), budget)

    def one_round(state: Search) -> Search:
        now = engine.pinned((key, state.rounds), state.due)
        sums = run(state.rounds, now)
        due, holds = _after(now, sums, state.rounds == 0, tail, n, smallest)
        failed = ~(sums.faults.sum() == 0) | ~((tail > 0) & (tail < 1))
        cost = state.cost + jnp.dot(sums.reached, new_inner_draws(dtype), precision="highest")
        return Search(state.rounds + 1, now, sums, due, cost, failed | (now.is_full & holds))

    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    # The first round stops at level 0, and only finds the range of the losses.
    first = Pass(Aim(zero, one, zero, zero, zero + jnp.inf), one, zero + 256, jnp.asarray(False))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, jnp.int32(0), first))
    return jax.lax.while_loop(
        lambda state: ~state.settled & (state.rounds < _MOST_ROUNDS),
        one_round,
        Search(jnp.int32(0), first, nothing, first, zero, jnp.asarray(False)),
    )


def new_inner_draws(dtype: jnp.dtype) -> Array:
    """What each level adds to the inner count."""
    return jnp.asarray(np.diff(INNER_DRAWS, prepend=0), dtype)


def falling(masses: Array) -> Array:
    """Corrections have either sign, so the masses may wiggle."""
    return (jax.lax.cummin(masses) + jax.lax.cummax(masses, reverse=True)) / 2


def crossing(grid: Array, chances: Array, targets: Array) -> Array:
    """Where the falling `chances` reach each target; beyond the grid, along its secant."""
    right = jnp.clip(jnp.sum(chances[None] > targets[:, None], axis=1), 1, len(grid) - 1)
    share = ratio(chances[right - 1] - targets, chances[right - 1] - chances[right])
    inside = grid[right - 1] + jnp.clip(share, 0, 1) * (grid[1] - grid[0])
    beyond = jnp.maximum(chances[-1] - targets, 0) - jnp.maximum(targets - chances[0], 0)
    return inside + beyond * ratio(grid[-1] - grid[0], chances[0] - chances[-1])


def _after(
    now: Pass, sums: Round, is_first: Array, tail: Array, n: Array, smallest: Array
) -> tuple[Pass, Array]:
    """The next round, and whether this one's grid holds the VaR."""
    aim, dtype = now.aim, tail.dtype
    chances = falling(sums.masses) / now.n
    mass, square = sums.powers[0, 0] / now.n, sums.powers[1, 0] / now.n
    # The variance over that of exact losses. It is summed at the centre, so that must be near.
    inflation = jnp.clip(ratio(square - mass**2, mass * (1 - mass)), 1, 16)
    inflation = jnp.where(mass > tail / 3, inflation, 2)
    margin = _STDERRS * jnp.sqrt(inflation * tail * (1 - tail) / now.n)
    holds = (chances[0] > tail) & (chances[-1] <= tail)

    # The grid points just outside the margin, in cells from the low end.
    low = jnp.sum(chances > jnp.minimum(tail + margin, 1 - (1 - tail) / 8)) - 1
    high = jnp.sum(chances > jnp.maximum(tail - margin, tail / 8))
    cell = 2 * now.half_width / _CELLS
    is_coarse = holds & (high - low <= 3)
    pad = jnp.where(is_coarse, 1, 0).astype(dtype)
    ends = [x.astype(dtype) * cell - now.half_width for x in (low, high)]
    leap = jnp.maximum(4 * now.half_width, 1 / 64)
    low = jnp.where(chances[0] > tail, ends[0] - pad * cell, ends[0] - leap)
    high = jnp.where(chances[-1] <= tail, ends[1] + pad * cell, ends[1] + leap)
    low, high = jnp.where(is_first, -sums.depth, low), jnp.where(is_first, sums.peaks.max(), high)

    root = crossing(now.half_width * GRID.astype(dtype), chances, tail[None])[0]
    centre = aim.centre + aim.unit * jnp.where(holds & ~is_first, root, (low + high) / 2)
    unit = jnp.where(is_first, unit_for(jnp.maximum(high - low, 1e-3 * jnp.abs(centre))), aim.unit)
    finest = jnp.maximum(8 * jnp.finfo(dtype).eps * jnp.abs(centre) / unit, 1e-6)
    half_width = jnp.maximum((high - low) / 2 * (aim.unit / unit), finest)

    grows = holds & ~is_first & ~(is_coarse & (half_width > finest))
    rounds_left = jnp.ceil(jnp.log(n / now.n) / jnp.log(_GROWTH) - 1.2)
    size = jnp.where(grows, jnp.ceil(n / _GROWTH ** jnp.maximum(rounds_left, 0)), now.n)
    is_full = now.is_full | (grows & (rounds_left <= 0))
    variance = ratio(*sums.variance)
    variance = jnp.where(is_first, 0, jnp.where(sums.variance[1] > 0, variance, aim.variance))
    # Until the last round, inner means need be no finer than the grid.
    precision = jnp.where(is_full, 0, half_width / _CELLS)
    due = Aim(centre, unit, half_width / 4, variance, precision)
    return Pass(due, half_width, jnp.where(is_first, jnp.ceil(smallest), size), is_full), holds
