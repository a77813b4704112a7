"""Passes over all the rows, which leave them on their devices."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import compiled, is_split
from jaxrisk._engine import Engine, Rows, launched
from jaxrisk.learn._data._row_sharding import RowArray, RowSharding, may_be_split

# A prediction takes this many rows at a time, which bounds the memory of the hidden layers.
_ROWS_AT_ONCE = 4096
# The host sees the end of each block, so Ctrl-C acts, and no float32 sum grows long.
_BLOCK = 2**14


@compiled
def over_rows(function: Any, z: Any, *shared: PyTree) -> Any:
    """`function(row, *shared)` for each row of `z`, a few thousand at a time to bound memory."""
    of_rows = jax.vmap(lambda row: function(row, *shared))
    with jax.default_matmul_precision("highest"):
        # A loop along rows that are split would bring each block to every device.
        if len(z) <= _ROWS_AT_ONCE or may_be_split(z):
            return of_rows(z)
        # Padding, where `lax.map` would compile the function a second time for the remainder.
        padding = [(0, -len(z) % _ROWS_AT_ONCE), (0, 0)]
        blocks = jnp.pad(z, padding, mode="edge").reshape(-1, _ROWS_AT_ONCE, z.shape[1])
        out = jax.lax.map(of_rows, blocks)
    return jax.tree.map(lambda x: x.reshape(math.prod(x.shape[:2]), *x.shape[2:])[: len(z)], out)


def by_block(
    sharding: RowSharding,
    rows: int,
    function: Callable[..., Array],
    columns: tuple,
    *shared: PyTree,
) -> Iterator[np.ndarray]:
    """`function(counted, block, *shared)` in float64, for each block of each device's rows.

    The `columns` are from `sharding.split`. Each of their first `rows` is `counted` in one block.
    """
    for start in range(0, sharding.share(rows), _BLOCK):
        span = jax.device_put(np.array([start, rows], np.int32))
        yield from np.asarray(sharding.run(_block, columns, function, shared, span), float)


def row_mean(
    sharding: RowSharding,
    rows: int,
    function: Callable[..., Array],
    columns: tuple,
    *shared: PyTree,
) -> Any:
    """The mean of `function(*row, *shared)` over the rows, in float64."""
    return (
        np.sum(list(by_block(sharding, rows, _sum_of, columns, function, *shared)), axis=0) / rows
    )


def checksum(table: RowArray) -> int:
    """The sum of a table's 32-bit words, which does not depend on where they lie."""
    if is_split(table):
        return int(_sum_of_words(table))
    return int(np.ravel(table, "K").view(np.uint32).sum(dtype=np.uint32))


@jax.jit
def _sum_of_words(table: Array) -> Array:
    return jnp.sum(jax.lax.bitcast_convert_type(table, jnp.uint32), dtype=jnp.uint32)


def _sum_of(counted: Array, block: tuple, function: Callable[..., Array], *shared: PyTree) -> Array:
    def term(counts: Array, *row: Array) -> Array:
        return jnp.where(counts, function(*row, *shared), 0)

    return jnp.sum(jax.vmap(term)(counted, *block), axis=0)


@launched
def _block(
    engine: Engine, rows: Rows, function: Callable[..., Array], shared: tuple, span: Array
) -> Array:
    (start, count), on_device = span, len(rows.tree[0])
    size = min(on_device, _BLOCK)
    first = jnp.minimum(start, on_device - size)
    columns = rows.numbers(engine.devices), *rows.tree
    numbers, *block = (jax.lax.dynamic_slice_in_dim(column, first, size) for column in columns)
    counted = (start <= first + jnp.arange(size, dtype=jnp.int32)) & (numbers < count)
    with jax.default_matmul_precision("highest"):
        return engine.devices.gather(function(counted, tuple(block), *shared)[None])
