"""Short rounds that close a grid on the VaR, and then the full round of a plan on that grid."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._engine import Budget, Engine, History
from jaxrisk._summaries import ratio
from jaxrisk.nested._multilevel._grid import Grid, Refinement, falling, over_range, refined
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.nested._multilevel._round import RoundSums, run_round
from jaxrisk.nested._multilevel._sampler import LevelSampler

_MOST_ROUNDS = 40
# A round has about this many times the draws of the one before, and at most that many.
_GROWTH, _MOST_GROWTH = 8.0, 28.0
_FIRST_DRAWS, _FIRST_TAIL_DRAWS = 256.0, 24.0
# The most by which thin levels are taken to raise a variance. On an atom they come near it.
_MOST_INFLATION = 256


class Bracketing(NamedTuple):
    """The rounds so far.

    Attributes:
        sums: Those of the last round, on `grid`, with any earlier ones that it was added to.
        first_round: The number of the first round in `sums`.
        next_grid: It suits a round of `next_size` draws, or with `may_grow` a larger one.
        is_settled: `sums` are those of a full round that can be read, or they hold a fault.
    """

    rounds: Array
    cost: Array
    grid: Grid
    sums: RoundSums
    first_round: Array
    next_grid: Grid
    next_size: Array
    may_grow: Array
    is_settled: Array

    @classmethod
    def cold(cls, sampler: LevelSampler) -> Self:
        grid, zero, no = (
            Grid.unplaced(sampler.dtype),
            jnp.zeros((), sampler.dtype),
            jnp.bool_(False),
        )
        none, sums = jnp.int32(0), RoundSums.empty(sampler)
        return cls(none, zero, grid, sums, none, grid, zero + _FIRST_DRAWS, no, no)


class _Loop(NamedTuple):
    found: Bracketing
    adds: Array
    rows: RoundSums | None


def run_plan(
    sampler: LevelSampler,
    plan: Plan,
    tail: Array,
    key: PRNGKeyArray,
    engine: Engine,
    start: Bracketing,
    adds: Array,
    history: History | None,
    rows: RoundSums | None,
) -> tuple[Bracketing, RoundSums | None]:
    """Go on until the sums hold `plan.n` draws. With `adds`, those of `start` count among them.

    `rows` are the sums along the `history` so far, and so is the second result.
    """
    n = plan.n.astype(sampler.dtype)
    rarer = 1 - tail if sampler.weighted else jnp.minimum(tail, 1 - tail)
    smallest = jnp.ceil(jnp.maximum(_FIRST_TAIL_DRAWS / rarer, _FIRST_DRAWS))

    def is_running(loop: _Loop) -> Array:
        return ~loop.found.is_settled & (loop.found.rounds < start.rounds + _MOST_ROUNDS)

    def one_round(loop: _Loop) -> _Loop:
        found, adds = loop.found, loop.adds
        rounds_left = jnp.ceil(jnp.log(n / found.next_size / _MOST_GROWTH) / jnp.log(_GROWTH))
        is_full = adds | (found.may_grow & (rounds_left <= 0))
        size = jnp.ceil(n / _GROWTH ** jnp.maximum(rounds_left, 0))
        size = jnp.where(found.may_grow, size, jnp.minimum(found.next_size, n))
        # Under `vmap`, a scenario that has finished still runs beside the others.
        size = jnp.where(is_running(loop), jnp.where(adds, n - found.sums.draws, size), 1)
        grid = select(adds, found.grid, found.next_grid.for_full_round(is_full))
        grid, size = engine.pinned((key, found.rounds), (grid, size))

        budget = Budget.about(size, sampler.block_size, engine)
        new, rows = run_round(sampler, plan, tail, grid, key, found.rounds, budget, history)
        sums = select(adds, found.sums.merge(new), new)
        if rows is not None and loop.rows is not None:
            rows = select(adds, jax.vmap(found.sums.merge)(rows), rows)
            # A round that makes up a shortfall keeps the history of the one before.
            rows = select(
                adds & (jax.vmap(lambda row: row.draws)(loop.rows)[0] > 0), loop.rows, rows
            )

        is_first = found.rounds == 0
        following = _following(grid, sums, tail, is_first, sampler.weighted)
        # A round that was interrupted is short of draws.
        has_failed = ~((sums.faults.sum() == 0) & (tail > 0) & (tail < 1) & (new.draws > size / 2))
        is_settled = has_failed | (is_full & following.is_readable)
        may_grow = following.may_grow | is_settled
        next_size = jnp.where(is_full & ~may_grow, jnp.ceil(n / _GROWTH), sums.draws)
        found = Bracketing(
            rounds=found.rounds + 1,
            cost=found.cost + new.cost,
            grid=grid,
            sums=sums,
            first_round=jnp.where(adds, found.first_round, found.rounds),
            next_grid=following.grid,
            next_size=jnp.maximum(next_size, smallest),
            may_grow=may_grow,
            is_settled=is_settled,
        )
        return _Loop(found, jnp.bool_(False), rows)

    is_there = adds & (n <= start.sums.draws)
    loop = _Loop(start._replace(is_settled=is_there), adds, rows)
    found, _, rows = jax.lax.while_loop(is_running, one_round, loop)
    return found._replace(is_settled=jnp.where(is_there, start.is_settled, found.is_settled)), rows


def select(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(eqx.Partial(jnp.where, condition), chosen, other)


def _following(
    grid: Grid, sums: RoundSums, tail: Array, is_first: Array, weighted: bool
) -> Refinement:
    mass, square = sums.powers[:2, 0] / sums.draws
    # The variance over that of plain and exact losses. It is summed at the centre.
    if weighted:
        inflation = jnp.where(
            mass > 0, jnp.clip((square / mass**2 - 1) * tail, tail, _MOST_INFLATION), 2
        )
    else:
        inflation = jnp.clip(ratio(square - mass**2, mass * (1 - mass)), 1, _MOST_INFLATION)
        inflation = jnp.where(mass > tail / 3, inflation, 2)
    stderr = jnp.sqrt(inflation * tail * (1 - tail) / sums.draws)
    total, count = sums.inner_variance
    measured = grid._replace(
        inner_variance=jnp.where(count > 0, total / count, grid.inner_variance)
    )
    no = jnp.bool_(False)
    return select(
        is_first,
        Refinement(over_range(grid, -sums.largest[1], sums.largest[0]), no, no),
        refined(measured, falling(sums.masses) / sums.draws, tail, stderr),
    )
