"""The climb of a block of outer draws through the levels, with ever fewer going on.

At each level a draw keeps its inner draws, whose mean is A, and makes as many new ones, whose mean
is B. X is the mean of both, and becomes the next level's A.

A draw's chance of reaching a level is the plan's `survival` there, times its `nearness`. That is 1
while its inner mean is within a few standard errors of the VaR, and then falls quickly. It depends
only on inner draws that are already made, and each correction is divided by the chance. So a poor
guess costs variance, and never bias. A short round also stops draws at the grid's `precision`, with
no such weight. That does leave a bias, but a short round only places the grid.

On a level whose `survival` is 1, all the draws in the tail go on too, and the correction is
f(X) - f(A) in place of the antithetic one. It has the same mean, and cancels the f(A) that the
levels before have added, so that only the less noisy f(X) is left.

XLA needs fixed shapes, and the number of draws on a level is not fixed. So the draws wait in a
queue, and are taken a chunk at a time. Those that go on are packed at the front of the same queue,
for the next level. Where few are left, each draw's inner draws are spread over the chunk's rows.
`stored(f)` is just `f()`, kept from being fused.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import AnyArray, Traced, bytes_per_item, stored, trace
from jaxrisk._engine import in_any_scenario, largest_block, without_weightless
from jaxrisk._methods import Sampling, is_replicated, scored_sampler
from jaxrisk.nested._inner import STRAND, Inner, keys_at, repeat
from jaxrisk.nested._loss import NestedLoss
from jaxrisk.nested._multilevel._grid import Grid
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Plan
from jaxrisk.noise import LANES, fold_in, one_draw, over_lanes, sibling, uses_sobol

T = TypeVar("T")

# Outer draws in a block, and in a chunk. A block is large so that deep levels fill their chunks.
_BLOCK, _CHUNK = 2**15, 2**10
# These four numbers are judgements, which move the variance and never the mean. A draw this many
# standard errors from the VaR starts to lose its nearness, like 1 / distance^4.
_NEAR = 1.5
# A draw's first inner draws may have missed a rare event. To bound its weight, its nearness falls
# at most by this factor a level, and never below this number over the root of its inner draws.
_MOST_FALL, _LEAST_NEARNESS = 16, 0.125
# A draw's own inner variance is blended with the tail's, as if from this many more inner draws.
_PRIOR_DRAWS = 3.0
# The queue has a column for each waiting draw. These rows hold its place in the block, its
# nearness, and the sum of its inner draws and of their squares. The caller's rows follow.
_OWN_ROWS = 4
# Few of a chunk's draws go on, so they are moved a piece at a time.
_PIECES = 8
# 2^32 over the golden ratio, whose multiples spread most evenly.
_GOLDEN_STEP = np.uint32(0x9E3779B9)


class LevelSampler(eqx.Module):
    """A nested model, traced. `outer(key, block, lane)` gives a lane's draws, and weights or None.

    Attributes:
        weighted: The weights are likelihood ratios. Else they are 1, and carry only a derivative.
        replicated: Outer draws in a lane depend on each other, so errors come from the lanes.
        sobol_inner: The inner draws are Sobol points.
    """

    inner: Inner
    outer: Traced
    block_size: int = eqx.field(static=True)
    chunk_size: int = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    replicated: bool = eqx.field(static=True)
    sobol_inner: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: NestedLoss,
        method: Sampling,
        plan: PyTree,
        key: PRNGKeyArray,
        block_size: int | None,
    ) -> Self:
        """With the outer noise drawn by `method`, under its `plan`."""
        inner, y = Inner.of(model, key), one_draw(model.outer, key)
        block = block_size or min(_BLOCK, largest_block(y))
        width = bytes_per_item(lambda x: inner.strand(*x), (y, key, jnp.int32(0)))
        chunk = min(_CHUNK, block, largest_block(jax.ShapeDtypeStruct((width,), np.uint8)))
        draw = scored_sampler(method, model.outer, plan, key, block // LANES)
        outer = trace("outer", draw, key, jnp.int32(0), jnp.int32(0))
        replicated = is_replicated(method, model.outer)
        return cls(inner, outer, block, chunk, method.weighted, replicated, uses_sobol(model.inner))

    @property
    def dtype(self) -> jnp.dtype:
        return self.inner.dtype

    def draw_block(
        self, key: PRNGKeyArray, block: Array, lanes: Array | None = None
    ) -> tuple[PyTree, Array | None]:
        """A block's outer draws and their weights, lane after lane."""
        lanes = jnp.arange(LANES, dtype=jnp.int32) if lanes is None else lanes
        y, weights = over_lanes(lambda lane: self.outer(key, block, lane), lanes)
        return y, None if weights is None else weights.astype(self.dtype)

    def in_lanes(self, places: Array) -> Array:
        """For each place in a block, a row with a 1 in its lane's column."""
        return jax.nn.one_hot(places // (self.block_size // LANES), LANES, dtype=self.dtype)


class RowLayout(NamedTuple):
    """A chunk's work. Row r takes every `stride`-th strand of draw `owner[r]`, from `first[r]`.

    A full chunk has a row for each draw. The few `draws` of a deep level share out all the rows.
    `places`, `y` and `keys` are those of each row's owner.
    """

    draws: Array
    owner: Array
    first: Array
    stride: Array
    places: Array
    y: PyTree
    keys: PRNGKeyArray

    @classmethod
    def of(cls, y: PyTree, key: PRNGKeyArray, places: Array, draws: Array, strands: Array) -> Self:
        """For this many `strands` of each of the first `draws` of `places`, in the block `y`."""
        rows, some = jnp.arange(len(places), dtype=jnp.int32), jnp.maximum(draws, 1)
        # A division of integers is not vectorised. The half keeps this one clear of rounding.
        first = ((rows.astype(jnp.float32) + 0.5) / some.astype(jnp.float32)).astype(jnp.int32)
        owner = rows - first * some
        stride = jnp.minimum(jax.lax.div(jnp.int32(len(places)), some), strands)
        places = take(places, owner)
        y = jax.tree.map(lambda x: take(x, places), y)
        return cls(draws, owner, first, stride, places, y, keys_at(key, places))

    def over_strands(
        self, add: Callable[[Array, Array, T], T], start: T, begin: Array, end: Array
    ) -> T:
        """Fold `add(strands, mask, carry)` over the strands from `begin` to `end`."""

        def step(turn: Array, carry: T) -> T:
            strands = begin + self.first + turn * self.stride
            return add(strands, (strands < end) & (self.first < self.stride), carry)

        return repeat(step, start, jax.lax.div(end - begin + self.stride - 1, self.stride))

    def power_sums(self, inner: Inner, grid: Grid, begin: Array, end: Array) -> Array:
        """For each draw, the sum of its losses, one to an inner draw, and that of their squares."""
        realised, discount = jax.vmap(inner.terms)(self.y)
        offset, scale = (x[:, None] * (1 / grid.unit) for x in (realised - grid.centre, discount))
        ones = np.ones(STRAND, inner.dtype)

        def add(strands: Array, counts: Array, sums: Array) -> Array:
            def losses() -> Array:
                flows = jax.vmap(inner.strand)(self.y, self.keys, strands)
                return jnp.where(counts[:, None], offset + scale * flows, 0)

            x = stored(losses)
            return sums + rows_of(*(jnp.dot(p, ones, precision="highest") for p in (x, x * x)))

        start = jnp.zeros((2, len(self.owner)), inner.dtype)
        return self._by_draw(self.over_strands(add, start, begin, end))

    def _by_draw(self, sums: Array) -> Array:
        """Add up the rows of each draw, by halves. A scatter's order is not fixed on a GPU."""
        size = len(self.owner)

        def fold(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            groups, sums = carry
            half = (groups + 1) >> 1
            padded = jnp.pad(sums, ((0, 0), (0, size)))
            upper = jax.lax.dynamic_slice_in_dim(padded, half * self.draws, size, 1)
            return half, jnp.where((self.first < half)[None], sums + upper, 0)

        return jax.lax.while_loop(lambda c: in_any_scenario(c[0] > 1), fold, (self.stride, sums))[1]


def take(x: Array, rows: Array) -> Array:
    """`x[rows]`, with no checks of the bounds to compile."""
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_of(*rows: AnyArray) -> AnyArray:
    """`jnp.stack`, for cheap rows. XLA makes it one kernel, and not one for each row."""
    number = jax.lax.broadcasted_iota(jnp.int32, (len(rows), *rows[0].shape), 0)
    stack = jnp.broadcast_to(rows[0], number.shape)
    for i, row in enumerate(rows[1:], 1):
        stack = jnp.where(number == i, row[None], stack)
    return stack


class Chunk(NamedTuple):
    """Draws at one level. Each adds `gain` x `likelihood_ratio` x (`factors` @ f(`points`)).

    Attributes:
        points: X, A and B.
        gain: 1 over the chance of getting here, and 0 for padding.
        variance: That of one inner draw.
        places: Those of the draws in their block.
    """

    level: Int[Array, ""]
    points: Float[Array, "3 draws"]
    factors: Float[Array, " 3"]
    gain: Float[Array, " draws"]
    likelihood_ratio: Float[Array, " draws"] | float
    variance: Float[Array, " draws"]
    goes_on: Bool[Array, " draws"]
    places: Int[Array, " draws"]
    layout: RowLayout


class _LevelConstants(NamedTuple):
    """What a level applies to each of its draws, for its count n of inner draws.

    Attributes:
        chance_here, chance_next: The plan's survival at this level and the next.
        per_draw, unbiasing: 1 / n and 1 / (n - 1).
        own_share, prior_share: The factors that blend a draw's inner variance with the tail's,
            into the variance of its mean.
        on_whole, on_old_half, on_new_half: The factors on f(X), f(A) and f(B).
    """

    chance_here: Array
    chance_next: Array
    per_draw: Array
    unbiasing: Array
    own_share: Array
    prior_share: Array
    least_nearness: Array
    on_whole: Array
    on_old_half: Array
    on_new_half: Array


class RoundKeys(NamedTuple):
    """The keys of a round's outer draws and inner draws, and of the present liability after it."""

    outer: PRNGKeyArray
    inner: PRNGKeyArray
    present: PRNGKeyArray


def round_keys(key: PRNGKeyArray, number: Array) -> RoundKeys:
    return RoundKeys(*(sibling(key, 4 * number + use, 1) for use in range(1, 4)))


class _Queue(NamedTuple, Generic[T]):
    """The first `length` of the `columns` wait for the next level. `result` is the caller's."""

    length: Array
    columns: Array
    result: T


def climb(
    sampler: LevelSampler,
    outer_draws: tuple[PyTree, Array | None],
    plan: Plan,
    grid: Grid,
    key: PRNGKeyArray,
    block: Array,
    count: Array,
    add: Callable[[T, Array, Chunk], tuple[T, Array]],
    start: T,
    extra_rows: int = 0,
) -> T:
    """Take the first `count` of a block's draws up the levels, and fold `add` over their chunks.

    `add(result, extras, chunk)` returns the new result and the new `extras`. Those are `extra_rows`
    numbers for each draw, which start at 0 and go with it from level to level.
    """
    size, dtype, (y, outer_weights) = sampler.chunk_size, sampler.dtype, outer_draws
    key, rows = fold_in(key, block), jnp.arange(size, dtype=jnp.int32)
    constants = _constants(plan, dtype)

    def one_chunk(
        level: Array, fixed: _LevelConstants, waiting: Array, number: Array, queue: _Queue[T]
    ) -> _Queue[T]:
        here = stored(lambda: _columns(queue.columns, number * size, size))
        places, nearness, old_sums = here[0].astype(jnp.int32), here[1], here[2:_OWN_ROWS]

        # Draw the new half: the strands from `done` to `due`.
        draws, done, due = jnp.clip(waiting - number * size, 0, size), (1 << level) >> 1, 1 << level
        layout = RowLayout.of(y, key, places, draws, due - done)
        new_sums, counts = layout.power_sums(sampler.inner, grid, done, due), rows < draws
        likelihood_ratio = 1.0
        if sampler.weighted and outer_weights is not None:
            likelihood_ratio = take(outer_weights, places)
            counts &= without_weightless(nearness, likelihood_ratio) > -jnp.inf
            new_sums = jnp.where(counts[None], new_sums, 0)
        total, square = old_sums + new_sums
        whole = total * fixed.per_draw
        halves = (
            jnp.where(level > 0, x[0] * (2 * fixed.per_draw), whole) for x in (old_sums, new_sums)
        )
        gain = jnp.where(rows < draws, 1 / (fixed.chance_here * nearness), 0)

        # Choose the draws that go on.
        variance = jnp.maximum(square - total * whole, 0) * fixed.unbiasing
        of_mean = fixed.own_share * variance + fixed.prior_share * grid.inner_variance
        # At the VaR it would vary as the draws there do, even if it has met no rare payment yet.
        if_near = jnp.maximum(of_mean, grid.inner_variance * fixed.per_draw)
        nearness = _next_nearness(nearness, whole, if_near, grid, fixed)
        is_chosen = _uniforms(key, places, dtype) < fixed.chance_next * nearness
        goes_on = counts & is_chosen & (of_mean >= grid.precision**2)

        points = rows_of(whole, *halves)
        factors = rows_of(fixed.on_whole, fixed.on_old_half, fixed.on_new_half)
        chunk = Chunk(
            level, points, factors, gain, likelihood_ratio, variance, goes_on, places, layout
        )
        result, extras = add(queue.result, here[_OWN_ROWS:], chunk)
        here = stored(lambda: rows_of(here[0], nearness, total, square, *extras))
        return _appended(queue._replace(result=result), here, goes_on)

    def one_level(carry: tuple[Array, _Queue[T]]) -> tuple[Array, _Queue[T]]:
        level, queue = carry
        step = partial(one_chunk, level, _LevelConstants(*take(constants, level)), queue.length)
        chunks = jax.lax.div(queue.length + size - 1, jnp.int32(size))
        return level + 1, repeat(step, queue._replace(length=jnp.zeros_like(queue.length)), chunks)

    # The lanes take turns, so that a short block has the first draws of each.
    turn = jnp.arange(sampler.block_size + size, dtype=jnp.int32)
    places = (turn % LANES) * (sampler.block_size // LANES) + (turn % sampler.block_size) // LANES
    zero = jnp.zeros(turn.shape, dtype)
    columns = rows_of(places.astype(dtype), zero + 1, *[zero] * (_OWN_ROWS - 2 + extra_rows))
    first = jnp.int32(0), _Queue(count, columns, start)
    return jax.lax.while_loop(lambda x: in_any_scenario(x[1].length > 0), one_level, first)[
        1
    ].result


def _next_nearness(
    nearness: Array, mean: Array, variance: Array, grid: Grid, fixed: _LevelConstants
) -> Array:
    """For draws whose inner `mean`, measured from the grid's centre, has this `variance`."""
    # Before a level that all reach, the whole tail counts as near.
    distance = jnp.where(fixed.chance_next == 1, -mean, jnp.abs(mean))
    square, near = jnp.maximum(distance - grid.reach, 0) ** 2, _NEAR**2 * variance
    wanted = jnp.where(square > near, near / square, 1) ** 2
    return jnp.clip(wanted, jnp.maximum(nearness / _MOST_FALL, fixed.least_nearness), nearness)


def _appended(queue: _Queue[T], columns: Array, chosen: Array) -> _Queue[T]:
    """`queue`, with the `chosen` of these columns. They land behind the chunk being read."""
    (order, count), piece = _compacted(chosen), max(len(chosen) // _PIECES, 1)

    def move(number: Array, target: Array) -> Array:
        some = jax.lax.dynamic_slice_in_dim(order, number * piece, piece)
        moved = columns.at[:, some].get(mode="promise_in_bounds", wrap_negative_indices=False)
        corner = jnp.int32(0), queue.length + number * piece
        return jax.lax.dynamic_update_slice(target, moved, corner, allow_negative_indices=False)

    pieces = jax.lax.div(count + piece - 1, jnp.int32(piece))
    return _Queue(queue.length + count, repeat(move, queue.columns, pieces), queue.result)


def _constants(plan: Plan, dtype: jnp.dtype) -> Array:
    """A row for each level, with the fields of `_LevelConstants`."""
    n, survival, weights = INNER_DRAWS, plan.survival.astype(dtype), plan.weights.astype(dtype)
    floor, blended = _LEAST_NEARNESS / np.sqrt(n), n + _PRIOR_DRAWS
    fixed = np.array([1 / n, 1 / (n - 1), 1 / blended, _PRIOR_DRAWS / (n * blended), floor], dtype)
    half = np.where(np.arange(LEVELS) > 0, 0.5, 0).astype(dtype)
    # Where all go on, (f(B) - f(A)) / 2 is added. Its mean is 0, and it cancels the noise of A.
    swap = (survival == 1).astype(dtype)
    chances = rows_of(survival, jnp.append(survival[1:], 0))
    factors = rows_of(weights, half * (-weights - swap), half * (swap - weights))
    return jnp.concatenate([chances, fixed, factors]).T


def _uniforms(key: PRNGKeyArray, places: Array, dtype: jnp.dtype) -> Array:
    """A randomly shifted lattice. Each point is uniform, which is all that the weights need.

    A draw has the same one on every level, and goes on while it is below the draw's chance.
    """
    words = places.astype(jnp.uint32) * _GOLDEN_STEP + jax.random.key_data(key)[0]
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def _columns(queue: Array, start: Array, size: int) -> Array:
    corner, shape = (jnp.int32(0), start), (len(queue), size)
    return jax.lax.dynamic_slice(queue, corner, shape, allow_negative_indices=False)


def _compacted(chosen: Array) -> tuple[Array, Array]:
    """The rows that are `chosen`, in order and then padded; and their number."""
    size = len(chosen)
    # A running count in a square, by a matrix product. `cumsum` takes four times the kernels.
    width = 1 << (size.bit_length() // 2)
    flags, upper = chosen.reshape(-1, width).astype(jnp.float32), np.tri(width, dtype=np.float32).T
    within = jnp.dot(flags, upper, precision="highest")
    earlier = np.tri(size // width, k=-1, dtype=bool)
    before = jnp.sum(jnp.where(earlier, within[None, :, -1], 0), 1)
    ranks = (within + before[:, None]).astype(jnp.int32).ravel()
    rows = jnp.arange(size, dtype=jnp.int32)
    order = jnp.zeros_like(rows).at[jnp.where(chosen, ranks - 1, size)]
    return order.set(rows, mode="drop", wrap_negative_indices=False), ranks[-1]
