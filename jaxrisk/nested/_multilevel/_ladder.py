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
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import stored
from jaxrisk._engine import in_any_scenario, without_weightless
from jaxrisk.nested._inner import repeat
from jaxrisk.nested._multilevel._grid import Grid
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Plan
from jaxrisk.nested._multilevel._sampler import LevelSampler, RowLayout, rows_of, take
from jaxrisk.noise import LANES, fold_in, sibling

T = TypeVar("T")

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
