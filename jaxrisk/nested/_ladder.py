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
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import Traced, on_cpu, stored, trace
from jaxrisk.nested._inner import STRAND, Inner, keys_at, repeat
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._plan import Plan
from jaxrisk.noise._bits import random_uniform
from jaxrisk.noise._lanes import LANES, draw_block, lane_key
from jaxrisk.noise._protocol import one_draw
from jaxrisk.noise._score import with_scores
from jaxrisk.noise._sobol import uses_sobol
from jaxrisk.sa._driver import in_any_scenario
from jaxrisk.tail._blocks import most_at_once

T = TypeVar("T")

# A draw this many standard errors from the VaR starts to lose its chance, like 1 / distance^4.
_NEAR = 2.0
# A draw's own inner variance is blended with the tail's, as if from this many more inner draws.
_PRIOR_DRAWS = 4.0
# Outer draws in a block, and in a chunk.
_ON_CPU, _ELSEWHERE = (2**15, 2**10), (2**20, 2**16)


class Source(eqx.Module):
    """A nested model, traced. `outer(key, block)` gives a block's draws, and scores or None."""

    inner: Inner
    outer: Traced
    block_size: int = eqx.field(static=True)
    chunk_size: int = eqx.field(static=True)
    replicated: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: NestedModel, key: PRNGKeyArray) -> Self:
        inner, y = Inner.of(model, key), one_draw(model.outer, key)
        block, chunk = _ON_CPU if on_cpu() else _ELSEWHERE
        block = min(block, most_at_once(lambda y: y, y))
        chunk = min(chunk, block, most_at_once(lambda x: inner.strand(*x), (y, key, jnp.int32(0))))

        def outer(key: PRNGKeyArray, index: Array) -> tuple[PyTree, Array | None]:
            return with_scores(model.outer, draw_block(model.outer, key, index, block))

        traced = trace("outer", outer, key, jnp.int32(0))
        return cls(inner, traced, block, chunk, uses_sobol(model.outer))


class Aim(NamedTuple):
    """Where the VaR is thought to lie. Losses are measured from `centre`, in `unit`s.

    Draws within `reach` of it are near. `variance` is that of one inner draw in the tail. A draw
    stops once its inner mean's standard error is below `precision`.
    """

    centre: Array
    unit: Array
    reach: Array
    variance: Array
    precision: Array


class Tile(NamedTuple):
    """A chunk's work. Row r takes every `stride`-th strand of draw `owner[r]`, from `first[r]`.

    A full chunk has a row for each draw. The few draws of a deep level share out all the rows.
    """

    owner: Array
    first: Array
    stride: Array
    places: Array
    y: PyTree
    keys: PRNGKeyArray

    def over_strands(
        self, add: Callable[[Array, Array, T], T], start: T, begin: Array, end: Array
    ) -> T:
        """Fold `add(strands, counts, carry)` over the strands from `begin` to `end`."""

        def step(turn: Array, carry: T) -> T:
            strands = begin + self.first + turn * self.stride
            return add(strands, (strands < end) & (self.first < self.stride), carry)

        return repeat(step, start, jax.lax.div(end - begin + self.stride - 1, self.stride))

    def by_draw(self, rows: tuple[Array, ...], draws: Array) -> tuple[Array, ...]:
        """Add up the rows of each draw, by halves. A scatter's order is not fixed on a GPU."""
        size = len(self.owner)

        def fold(carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
            groups, rows = carry
            half = (groups + 1) // 2

            def folded(x: Array) -> Array:
                upper = jax.lax.dynamic_slice(jnp.pad(x, (0, size)), (half * draws,), (size,))
                return jnp.where(self.first < half, x + upper, 0)

            return half, tuple(map(folded, rows))

        return jax.lax.while_loop(lambda c: in_any_scenario(c[0] > 1), fold, (self.stride, rows))[1]


class Visit(NamedTuple):
    """A chunk of draws at one level. Its estimate of E f gains sum(`weights` * f(`points`)).

    `points` are (X, A, B). `gain` is 1 over the chance of getting here, and 0 for padding.
    """

    level: Array
    points: tuple[Array, ...]
    weights: tuple[Array, ...]
    gain: Array
    variance: Array
    goes_on: Array
    places: Array
    tile: Tile


def climb(
    source: Source,
    y: PyTree,
    plan: Plan,
    aim: Aim,
    key: PRNGKeyArray,
    block: Array,
    count: Array,
    visit: Callable[[T, tuple[Array, ...], Visit], tuple[T, tuple[Array, ...]]],
    start: T,
    notes: int = 0,
) -> T:
    """Take the first `count` of the draws `y` up the levels, and fold `visit` over their chunks.

    `visit(carry, notes, chunk)` may keep some `notes` on each draw from one level to the next.
    """
    inner, size, dtype = source.inner, source.chunk_size, source.inner.dtype
    rungs = jnp.stack(
        [plan.survival, jnp.append(plan.survival[1:], 0), plan.weights], axis=1
    ).astype(dtype)
    inner_key, coin_key = (lane_key(key, block, jnp.int32(lane)) for lane in range(2))
    rows = jnp.arange(size, dtype=jnp.int32)

    def advance(
        level: Array, rung: Array, waiting: Array, chunk: Array, carry: tuple[Array, list[Array], T]
    ) -> tuple[Array, list[Array], T]:
        kept, queue, result = carry

        def read(*queue: Array) -> list[Array]:
            return [
                jax.lax.dynamic_slice(x, (chunk * size,), (size,), allow_negative_indices=False)
                for x in queue
            ]

        places, coins, total, square, nearness, *noted = stored(chunk < 0, read, *queue)
        draws = jnp.clip(waiting - chunk * size, 0, size)
        chance_here, chance, level_weight = rung
        done, due = (1 << level) >> 1, 1 << level
        tile = _tile(y, inner_key, places, draws, due - done)
        new_total, new_square = tile.by_draw(_sums(inner, tile, aim, done, due), draws)

        n = (STRAND * due).astype(dtype)
        whole = (total + new_total) / n
        halves = (jnp.where(level > 0, x * (2 / n), whole) for x in (total, new_total))
        total, square = total + new_total, square + new_square
        gain = jnp.where(rows < draws, 1 / (chance_here * nearness), 0)
        weight, swap = gain * level_weight, jnp.where(chance_here == 1, gain, 0)
        on_halves = (jnp.where(level > 0, x / 2, 0) for x in (-weight - swap, -weight + swap))

        variance = jnp.maximum(square - total * whole, 0) / (n - 1)
        stderr = jnp.sqrt((n * variance + _PRIOR_DRAWS * aim.variance) / (n * (n + _PRIOR_DRAWS)))
        distance = jnp.where(chance == 1, -whole, jnp.abs(whole)) - aim.reach
        wanted = jnp.where(distance > _NEAR * stderr, (_NEAR * stderr / distance) ** 4, 1)
        # The floor bounds the weights, for a draw whose first inner draws missed a rare event.
        nearness = jnp.clip(wanted, jnp.maximum(nearness / 16, 0.125 / jnp.sqrt(n)), nearness)
        goes_on = (rows < draws) & (coins < chance * nearness) & (stderr >= aim.precision)

        seen = Visit(
            level, (whole, *halves), (weight, *on_halves), gain, variance, goes_on, places, tile
        )
        result, noted = visit(result, tuple(noted), seen)
        ranks = jnp.cumsum(goes_on.astype(jnp.int32))
        order = jnp.zeros_like(rows).at[jnp.where(goes_on, ranks - 1, size)].set(rows, mode="drop")
        # Survivors are written behind the place that is being read.
        queue = [
            jax.lax.dynamic_update_slice(
                x, _take(new, order), (kept,), allow_negative_indices=False
            )
            for x, new in zip(queue, (places, coins, total, square, nearness, *noted), strict=True)
        ]
        return kept + ranks[-1], queue, result

    def one_level(carry: tuple[Array, Array, Any, T]) -> tuple[Array, Array, Any, T]:
        level, waiting, queue, result = carry
        rung = rungs[level]
        chunks = jax.lax.div(waiting + size - 1, jnp.int32(size))
        return level + 1, *repeat(
            lambda chunk, carry: advance(level, rung, waiting, chunk, carry),
            (jnp.zeros_like(waiting), queue, result),
            chunks,
        )

    # The lanes take turns, so that a short block has the first draws of each.
    turn = jnp.arange(source.block_size + size, dtype=jnp.int32)
    places = (turn % LANES) * (source.block_size // LANES) + (turn % source.block_size) // LANES
    zero = jnp.zeros(turn.shape, dtype)
    coins = random_uniform(coin_key, turn.shape, dtype)
    queue = [places, coins, zero, zero, zero + 1, *[zero] * notes]
    return jax.lax.while_loop(
        lambda carry: in_any_scenario(carry[1] > 0),
        one_level,
        (jnp.int32(0), count, queue, start),
    )[3]


def _tile(y: PyTree, key: PRNGKeyArray, places: Array, draws: Array, strands: Array) -> Tile:
    rows, some = jnp.arange(len(places), dtype=jnp.int32), jnp.maximum(draws, 1)
    first, owner = jax.lax.div(rows, some), jax.lax.rem(rows, some)
    stride = jnp.minimum(jax.lax.div(jnp.int32(len(places)), some), strands)
    places = _take(places, owner)
    return Tile(
        owner,
        first,
        stride,
        places,
        jax.tree.map(lambda x: _take(x, places), y),
        keys_at(key, places),
    )


def _take(x: Array, rows: Array) -> Array:
    return x.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sums(inner: Inner, tile: Tile, aim: Aim, begin: Array, end: Array) -> tuple[Array, ...]:
    """For each row, the sum of its losses, one to an inner draw, and of their squares."""
    realised, discount = jax.vmap(inner.terms)(tile.y)
    offset, scale = ((realised - aim.centre) / aim.unit)[:, None], (discount / aim.unit)[:, None]

    # Losses are added a turn late. XLA then stores them, where it would work them out for each sum.
    def add(strands: Array, counts: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        last, total, square = sums
        flows = jax.vmap(inner.strand)(tile.y, tile.keys, strands)
        return jnp.where(counts[:, None], offset + scale * flows, 0), total + last, square + last**2

    zero = jnp.zeros((len(tile.owner), STRAND), inner.dtype)
    last, total, square = tile.over_strands(add, (zero, zero, zero), begin, end)
    ones = jnp.ones(STRAND, inner.dtype)
    return tuple(jnp.dot(x, ones, precision="highest") for x in (total + last, square + last**2))
