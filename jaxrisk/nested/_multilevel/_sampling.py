"""The climb of a block of outer draws through the levels, with ever fewer going on.

At each level a draw's inner count doubles. For a function f of the loss, with X the mean of all its
inner draws and A and B those of the old and the new half, the level adds the antithetic correction

    f(X) - (f(A) + f(B)) / 2

divided by the chance that the draw got there. That chance is the plan's, and lower for a draw whose
mean is already many standard errors from the VaR. So a poor guess costs variance, and never bias.
On a level that all draws near the tail reach, the correction is f(X) - f(A), which also takes out
the noise of the old half.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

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
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Grid, Plan
from jaxrisk.noise import LANES, fold_in, one_draw, over_lanes, sibling, uses_sobol

T = TypeVar("T")

# Outer draws in a block, and in a chunk.
_BLOCK, _CHUNK = 2**15, 2**10
# A draw this many standard errors from the VaR starts to lose its chance, like 1 / distance^4.
_NEAR = 1.5
# A draw's own inner variance is blended with the tail's, as if from this many more inner draws.
_PRIOR_DRAWS = 3.0
# The queue has a column for each waiting draw: its place in the block, its nearness, the two power
# sums of its inner draws, and then any notes.
_NOTES = 4
# Few of a chunk's draws go on, so they are moved a piece at a time.
_PIECES = 8
# 2^32 over the golden ratio.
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

    A full chunk has a row for each draw. The few draws of a deep level share out all the rows.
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
        """Fold `add(strands, counts, carry)` over the strands from `begin` to `end`."""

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

            x = stored(end < 0, losses)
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
        least_nearness: It bounds the weights, for a draw whose first inner draws missed a rare
            event.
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


def round_keys(key: PRNGKeyArray, number: Array) -> tuple[PRNGKeyArray, ...]:
    """Those of a round's outer draws and inner draws, and of the present liability after it."""
    return tuple(sibling(key, 4 * number + use, 1) for use in range(1, 4))


def climb(
    sampler: LevelSampler,
    outer_draws: tuple[PyTree, Array | None],
    plan: Plan,
    grid: Grid,
    key: PRNGKeyArray,
    block: Array,
    count: Array,
    visit: Callable[[T, Array, Chunk], tuple[T, Array]],
    start: T,
    notes: int = 0,
) -> T:
    """Take the first `count` of a block's draws up the levels, and fold `visit` over their chunks.

    `visit(carry, notes, chunk)` may keep some rows of `notes` from one level to the next.
    """
    size, dtype, (y, outer_weights) = sampler.chunk_size, sampler.dtype, outer_draws
    key, rows = fold_in(key, block), jnp.arange(size, dtype=jnp.int32)
    constants = _constants(plan, dtype)

    def advance(
        level: Array, row: Array, waiting: Array, chunk: Array, carry: tuple[Array, Array, T]
    ) -> tuple[Array, Array, T]:
        kept, queue, result = carry
        here = stored(chunk < 0, lambda: _columns(queue, chunk * size, size))
        places, nearness = here[0].astype(jnp.int32), here[1]
        draws, done, due = jnp.clip(waiting - chunk * size, 0, size), (1 << level) >> 1, 1 << level
        layout = RowLayout.of(y, key, places, draws, due - done)
        new, counts = layout.power_sums(sampler.inner, grid, done, due), rows < draws
        likelihood_ratio = 1.0
        if sampler.weighted and outer_weights is not None:
            likelihood_ratio = take(outer_weights, places)
            counts &= without_weightless(nearness, likelihood_ratio) > -jnp.inf
            new = jnp.where(counts[None], new, 0)

        fixed = _LevelConstants(*row)
        old_total, (total, square) = here[2], here[2:4] + new
        whole = total * fixed.per_draw
        halves = (
            jnp.where(level > 0, x * (2 * fixed.per_draw), whole) for x in (old_total, new[0])
        )
        variance = jnp.maximum(square - total * whole, 0) * fixed.unbiasing
        of_mean = fixed.own_share * variance + fixed.prior_share * grid.inner_variance
        distance = jnp.where(fixed.chance_next == 1, -whole, jnp.abs(whole))
        distance = jnp.maximum(distance - grid.reach, 0)
        wanted = (
            jnp.where(distance**2 > _NEAR**2 * of_mean, _NEAR**2 * of_mean / distance**2, 1) ** 2
        )
        gain = jnp.where(rows < draws, 1 / (fixed.chance_here * nearness), 0)
        nearness = jnp.clip(wanted, jnp.maximum(nearness / 16, fixed.least_nearness), nearness)
        goes_on = (
            counts
            & (_coins(key, places, dtype) < fixed.chance_next * nearness)
            & (of_mean >= grid.precision**2)
        )

        points = rows_of(whole, *halves)
        factors = rows_of(fixed.on_whole, fixed.on_old_half, fixed.on_new_half)
        seen = Chunk(
            level, points, factors, gain, likelihood_ratio, variance, goes_on, places, layout
        )
        result, noted = visit(result, here[_NOTES:], seen)
        here = stored(chunk < 0, lambda: rows_of(here[0], nearness, total, square, *noted))
        order, survivors = _first_those(goes_on)
        piece = max(size // _PIECES, 1)

        def move(number: Array, queue: Array) -> Array:
            chosen = jax.lax.dynamic_slice_in_dim(order, number * piece, piece)
            moved = here.at[:, chosen].get(mode="promise_in_bounds", wrap_negative_indices=False)
            # Survivors are written behind the place that is being read.
            corner = jnp.int32(0), kept + number * piece
            return jax.lax.dynamic_update_slice(queue, moved, corner, allow_negative_indices=False)

        pieces = jax.lax.div(survivors + piece - 1, jnp.int32(piece))
        return kept + survivors, repeat(move, queue, pieces), result

    def one_level(carry: tuple[Array, Array, Array, T]) -> tuple[Array, Array, Array, T]:
        level, waiting, queue, result = carry
        row = take(constants, level)
        return level + 1, *repeat(
            lambda chunk, carry: advance(level, row, waiting, chunk, carry),
            (jnp.zeros_like(waiting), queue, result),
            jax.lax.div(waiting + size - 1, jnp.int32(size)),
        )

    # The lanes take turns, so that a short block has the first draws of each.
    turn = jnp.arange(sampler.block_size + size, dtype=jnp.int32)
    places = (turn % LANES) * (sampler.block_size // LANES) + (turn % sampler.block_size) // LANES
    zero = jnp.zeros(turn.shape, dtype)
    queue = rows_of(places.astype(dtype), zero + 1, *[zero] * (_NOTES - 2 + notes))
    return jax.lax.while_loop(
        lambda carry: in_any_scenario(carry[1] > 0), one_level, (jnp.int32(0), count, queue, start)
    )[3]


def _constants(plan: Plan, dtype: jnp.dtype) -> Array:
    """A row for each level, with the fields of `_LevelConstants`."""
    n, survival, weights = INNER_DRAWS, plan.survival.astype(dtype), plan.weights.astype(dtype)
    floor, blended = 0.125 / np.sqrt(n), n + _PRIOR_DRAWS
    fixed = np.array([1 / n, 1 / (n - 1), 1 / blended, _PRIOR_DRAWS / (n * blended), floor], dtype)
    swap, half = (
        (survival == 1).astype(dtype),
        np.where(np.arange(LEVELS) > 0, 0.5, 0).astype(dtype),
    )
    chances = rows_of(survival, jnp.append(survival[1:], 0))
    factors = rows_of(weights, half * (-weights - swap), half * (swap - weights))
    return jnp.concatenate([chances, fixed, factors]).T


def _coins(key: PRNGKeyArray, places: Array, dtype: jnp.dtype) -> Array:
    """A randomly shifted lattice. Each point is uniform, which is all that the weights need."""
    words = places.astype(jnp.uint32) * _GOLDEN_STEP + jax.random.key_data(key)[0]
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def _columns(queue: Array, start: Array, size: int) -> Array:
    corner, shape = (jnp.int32(0), start), (len(queue), size)
    return jax.lax.dynamic_slice(queue, corner, shape, allow_negative_indices=False)


def _first_those(chosen: Array) -> tuple[Array, Array]:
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
