"""Rounds of outer draws: short ones that close the grid on the VaR, and then the plan's full one.

A round takes its draws up the levels, and keeps only sums. Each round has about 8 times the draws
of the one before, so all the short ones add about a tenth to the cost. The figures come from the
full round alone, whose grid was fixed before its draws were made.
"""

from functools import partial
from typing import NamedTuple, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import stored
from jaxrisk._engine import Budget, Engine, History, Largest, total_with_history
from jaxrisk._summaries import ratio
from jaxrisk.nested._multilevel._grid import CELLS, Grid, Refinement, falling, over_range, refined
from jaxrisk.nested._multilevel._plan import LEVELS, NEW_INNER_DRAWS, Plan
from jaxrisk.nested._multilevel._sampling import (
    Chunk,
    LevelSampler,
    climb,
    round_keys,
    rows_of,
    take,
)
from jaxrisk.noise import LANES

T = TypeVar("T")

# The test for a heavy tail reads the largest loss in each of this many groups of draws.
_PEAKS = 2048
# A row of `by_level` has 6 pairs, for `powers` and `corrections`, and then 6 single sums.
_PAIRED, _OTHERS = 6, 6
# Only a run that cannot find the VaR comes near this.
_MOST_ROUNDS = 40
# A round has about this many times the draws of the one before, and the full one at most that many.
# Its error is then no less than a fifth of the last round's, so that the cells are fine enough.
_GROWTH, _MOST_GROWTH = 8.0, 28.0
# The least round's draws, in all and in the tail: enough to place a grid roughly.
_FIRST_DRAWS, _FIRST_TAIL_DRAWS = 256.0, 24.0
# The most by which dropping draws is taken to raise a variance. On an atom they come near it.
_MOST_INFLATION = 256


class RoundSums(NamedTuple):
    """Sums over the outer draws. A pair holds one row for 1{L > centre}, one for (L - centre)+.

    The fields are few and wide, since each costs compile time.

    Attributes:
        masses: The estimate of 1{L > x}, for each x of the grid.
        by_level: A row for each level, which the properties below read.
        lanes: By lane: the pair for the whole estimate, and the draws. It is None only in the file
            of an earlier release.
        largest: The largest loss of level 0, the least one negated, and then the `peaks`.
    """

    masses: Array
    by_level: Array
    lanes: Array | None
    largest: Array

    @classmethod
    def empty(cls, sampler: LevelSampler) -> Self:
        dtype = sampler.dtype
        return cls(
            jnp.zeros(CELLS + 1, dtype),
            jnp.zeros((LEVELS, 2 * _PAIRED + _OTHERS), dtype),
            jnp.zeros((3, LANES), dtype),
            jnp.full(2 + max(_PEAKS, sampler.chunk_size), -jnp.inf, dtype),
        )

    def merge(self, other: Self) -> Self:
        """With the sums of other draws, on the same grid and plan."""
        sums = jax.tree.map(jnp.add, self, other)
        return sums._replace(largest=jnp.maximum(self.largest, other.largest))

    @property
    def powers(self) -> Array:
        """Pairs for a draw's whole estimate, its square and its cube."""
        return self._pairs[:3].sum(-1)

    @property
    def corrections(self) -> Array:
        """By level, pairs for the correction, its square, and ((f(A) - f(B)) / 2)^2."""
        return self._pairs[3:]

    @property
    def by_lane(self) -> tuple[Array, Array]:
        """For each lane, the pair for the whole estimate; and its draws."""
        assert self.lanes is not None
        return self.lanes[:2], self.lanes[2]

    @property
    def reached(self) -> Array:
        """Outer draws by level."""
        return self._others[1]

    @property
    def draws(self) -> Array:
        return self.reached[0]

    @property
    def cost(self) -> Array:
        return jnp.sum(self.reached * NEW_INNER_DRAWS.astype(self.reached.dtype))

    @property
    def inner_variance(self) -> tuple[Array, Array]:
        """Of the draws above the grid's low end: the sum of their variances, and their count."""
        return self._others[0, 0], self._others[2, 0]

    @property
    def faults(self) -> Array:
        """How many losses were NaN, and how many infinite."""
        return self._others[3:5].sum(-1)

    @property
    def tail_draws(self) -> Array:
        """How many draws ended above the centre."""
        return self._others[5].sum()

    @property
    def peaks(self) -> Array:
        """By groups, the largest loss of level 0, or for weighted draws the largest excess."""
        return self.largest[2:]

    @property
    def _pairs(self) -> Array:
        return self.by_level[:, : 2 * _PAIRED].T.reshape(_PAIRED, 2, LEVELS)

    @property
    def _others(self) -> Array:
        return self.by_level[:, 2 * _PAIRED :].T


class _BlockSums(NamedTuple):
    """A block's sums so far. Most keep a column for each row of a chunk, which is quick to add."""

    chunks: Array
    masses: Array
    by_level: Array
    lanes: Array
    largest: Array


def _add_chunk(
    sampler: LevelSampler, grid: Grid, sums: _BlockSums, so_far: Array, chunk: Chunk
) -> tuple[_BlockSums, Array]:
    """Add the draws of one chunk at one level.

    `so_far` is each draw's pair, summed over its earlier levels, and so is the second result. Its
    powers are added where the draw stops, since a draw's levels are not independent.
    """
    dtype, size, thresholds = sampler.dtype, sampler.chunk_size, grid.thresholds[:, None]
    is_real, is_first, whole = chunk.gain > 0, chunk.level == 0, chunk.points[0]
    gain, stops = chunk.gain * chunk.likelihood_ratio, is_real & ~chunk.goes_on

    def add_masses(points: int, masses: Array) -> Array:
        for i in range(points):
            weight = gain * chunk.factors[i]
            masses += jnp.where(chunk.points[i][None] > thresholds, weight[None], 0)
        return masses

    def pairs() -> Array:
        """For the estimate so far, the correction, and (f(A) - f(B)) / 2."""
        points = (jnp.where(is_real, point, 0) for point in chunk.points)
        x, a, b = (rows_of((p > 0).astype(dtype), jnp.maximum(p, 0)) for p in points)
        added = x * chunk.factors[0] + a * chunk.factors[1] + b * chunk.factors[2]
        correction = jnp.where(is_first, x, x - (a + b) / 2)
        return rows_of(
            so_far + gain[None] * added, gain[None] * correction, gain[None] * (a - b) / 2
        )

    # The order of these rows is the one that the properties of `RoundSums` read.
    estimate, correction, half_gap = stored(pairs)
    final = jnp.where(stops[None], estimate, 0)
    paired = rows_of(final, final**2, final**3, correction, correction**2, half_gap**2)
    in_grid = is_real & is_first & (whole > -grid.half_width)
    faults = is_real & jnp.isnan(whole), is_real & jnp.isinf(whole)
    flags = is_real, in_grid, *faults, stops & (whole > 0)
    others = rows_of(jnp.where(in_grid, chunk.variance, 0), *(x.astype(dtype) for x in flags))
    tables, ones = (paired.reshape(-1, size), others), np.ones(size, dtype)
    row = jnp.concatenate([jnp.dot(x, ones, precision="highest") for x in tables])
    by_draw = rows_of(*final, stops.astype(dtype))

    highest, lowest = (jnp.where(is_real & is_first, x, -jnp.inf) for x in (whole, -whole))
    peaks = final[1] if sampler.weighted else highest
    group = jax.lax.rem(sums.chunks, jnp.int32(len(sums.largest)))
    largest = jnp.maximum(take(sums.largest, group), rows_of(highest, lowest, peaks))
    return _BlockSums(
        chunks=sums.chunks + 1,
        # Level 0 has no halves, and most of the draws.
        masses=jax.lax.cond(is_first, partial(add_masses, 1), partial(add_masses, 3), sums.masses),
        by_level=sums.by_level.at[chunk.level].add(row, wrap_negative_indices=False),
        lanes=sums.lanes + jnp.dot(by_draw, sampler.in_lanes(chunk.places), precision="highest"),
        largest=jax.lax.dynamic_update_index_in_dim(sums.largest, largest, group, 0),
    ), estimate


def _run_round(
    sampler: LevelSampler,
    plan: Plan,
    tail: Array,
    grid: Grid,
    key: PRNGKeyArray,
    number: Array,
    budget: Budget,
    history: History | None,
) -> tuple[RoundSums, RoundSums | None]:
    """The sums of the round with this `number`, and those at each point of the `history`."""
    dtype, size, empty = sampler.dtype, sampler.chunk_size, RoundSums.empty(sampler)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> RoundSums:
        keys = round_keys(key, number)
        start = _BlockSums(
            chunks=block,
            masses=jnp.zeros((CELLS + 1, size), dtype),
            by_level=empty.by_level,
            lanes=jnp.zeros((3, LANES), dtype),
            largest=jnp.full((len(empty.peaks) // size, 3, size), -jnp.inf, dtype),
        )
        draws, add = sampler.draw_block(keys.outer, block), partial(_add_chunk, sampler, grid)
        sums = climb(sampler, draws, plan, grid, keys.inner, block, count, add, start, extra_rows=2)
        ends, peaks = sums.largest[:, :2].max((0, 2)), sums.largest[:, 2].ravel()
        # The engine gives a `Largest` back as its array.
        largest = cast(Array, Largest(jnp.concatenate([ends, peaks])))
        return RoundSums(sums.masses.sum(1), sums.by_level, sums.lanes, largest)

    def glance(sums: RoundSums) -> dict[str, Array]:
        excess = grid.unit * sums.powers[0, 1] / (sums.draws * tail)
        return {"VaR": grid.centre, "ES": grid.centre + excess}

    context = number, plan.survival, plan.weights, grid
    sums, along = total_with_history(terms, key, budget, history, context=context, glance=glance)
    return sums, along and along.values


class Bracketing(NamedTuple):
    """The rounds so far.

    Attributes:
        sums: Those of the last round, on `grid`, with any earlier ones that it was added to.
        first_round: The number of the first round in `sums`.
        cost: The cash flows of all the rounds.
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
        # Sizes are counted back from `n`, so that the last short round is a fixed share of it.
        rounds_left = jnp.ceil(jnp.log(n / found.next_size / _MOST_GROWTH) / jnp.log(_GROWTH))
        is_full = adds | (found.may_grow & (rounds_left <= 0))
        size = jnp.ceil(n / _GROWTH ** jnp.maximum(rounds_left, 0))
        size = jnp.where(found.may_grow, size, jnp.minimum(found.next_size, n))
        # Under `vmap`, a scenario that has finished still runs beside the others.
        size = jnp.where(is_running(loop), jnp.where(adds, n - found.sums.draws, size), 1)
        grid = select(adds, found.grid, found.next_grid.for_full_round(is_full))
        grid, size = engine.pinned((key, found.rounds), (grid, size))

        budget = Budget.about(size, sampler.block_size, engine)
        new, rows = _run_round(sampler, plan, tail, grid, key, found.rounds, budget, history)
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


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where`, for pytrees."""
    return jax.tree.map(eqx.Partial(jnp.where, condition), chosen, other)


def _following(
    grid: Grid, sums: RoundSums, tail: Array, is_first: Array, weighted: bool
) -> Refinement:
    """The grid for the round after the one that gave `sums`."""
    mass, square = sums.powers[:2, 0] / sums.draws
    # The variance over that of plain and exact losses. It is summed at the centre, and is guessed
    # to be 2 where too few draws lie beyond that.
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
