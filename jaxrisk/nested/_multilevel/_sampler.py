"""The draws of a multilevel run: outer ones by the block, and inner ones by the chunk."""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import AnyArray, Traced, bytes_per_item, stored, trace
from jaxrisk._engine import in_any_scenario, largest_block
from jaxrisk._methods import Sampling
from jaxrisk.nested._inner import STRAND, Inner, keys_at, repeat
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel._grid import Grid
from jaxrisk.noise import LANES, one_draw, over_lanes, uses_sobol

T = TypeVar("T")

# Outer draws in a block, and in a chunk.
_BLOCK, _CHUNK = 2**15, 2**10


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
        model: NestedModel,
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
        draw = method._scored_sampler(model.outer, plan, key, block // LANES)
        outer = trace("outer", draw, key, jnp.int32(0), jnp.int32(0))
        replicated = method._is_replicated(model.outer)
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
