"""Independent runs, one for each row, a chunk at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import Traced, trace, widest_bytes
from jaxrisk._engine._blocks import BLOCK_BYTES, working_bytes
from jaxrisk._engine._host._farm import current_farm
from jaxrisk._engine._host._scenarios import map_on_host
from jaxrisk._engine._watch import Engine, Glance, WatchedLoop

T = TypeVar("T")

# About how many arrays of a run are as wide as its widest.
_WIDE_ARRAYS = 2


def map_scenarios(
    function: Callable[[PyTree], PyTree],
    rows: PyTree,
    count: int,
    size: int | None,
    engine: Engine,
    glance: Callable[[PyTree], Glance],
) -> PyTree:
    """`function` of each of this device's `rows`. All the devices hold `count`, and then padding.

    Chunks have `size` rows, or by default as many as fit in memory. Unlike `lax.map` with a batch
    size, it does not compile a second time for the remainder. A bar shows the mean of
    `glance(results)` over the rows that are done.
    """
    if farm := current_farm():
        return map_on_host(farm, function, rows, glance)
    one_row = jax.tree.map(lambda x: x[0], rows)
    function = trace("model_at", function, one_row)
    size = size or _runs_at_once(function)
    own = len(jax.tree.leaves(rows)[0])
    chunks, size, chunked, joined = _chunking(own, size)
    rows, of_chunk = chunked(rows), functools.partial(_of_chunk, function)
    if engine.watch is None:
        return joined(jax.lax.map(of_chunk, rows))

    # A watched run carries the results and which rows are done, for its bar and its checkpoint.
    devices = engine.devices
    numbers = devices.row_numbers(own)
    first = jax.eval_shape(lambda: of_chunk(jax.tree.map(lambda x: x[0], rows)))
    nothing = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), first)
    fresh = jnp.zeros(count, bool), nothing
    loop = WatchedLoop(engine, (), fresh, "runs")

    def report(steps: Array, work: tuple[Array, PyTree]) -> Array:
        done, results = joined(work)
        done &= numbers < count
        finished = devices.sum(jnp.sum(done.astype(jnp.float32)))

        def mean(x: Array) -> Array:
            first_level = x.reshape(own, -1)[:, 0].astype(jnp.float32)
            return devices.sum(jnp.sum(jnp.where(done, first_level, 0))) / finished

        return loop.report(
            steps, finished, jnp.float32(count), steps == chunks,
            lambda: jax.tree.map(mean, glance(results)),
            lambda: jax.tree.map(lambda x: devices.gather(x)[:count], (done, results)),
        )  # fmt: skip

    def one_chunk(carry: tuple[Array, PyTree], turn: tuple[Array, PyTree]) -> tuple[PyTree, None]:
        (pause, work), (index, chunk) = carry, turn

        def next_pause() -> Array:
            stride = report(index + 1, work)
            return jnp.where(stride > 0, jnp.minimum(index + 1 + stride, chunks), 0)

        # Only the chunk goes through the branch, which would copy all the results each time.
        kept = jax.tree.map(lambda x: x[index], work)
        is_due = (pause > 0) & ~kept[0].all()
        new = jax.lax.cond(is_due, lambda: (jnp.ones(size, bool), of_chunk(chunk)), lambda: kept)
        work = jax.tree.map(lambda x, part: x.at[index].set(part), work, new)
        return (jax.lax.cond(pause == index + 1, next_pause, lambda: pause), work), None

    work = jax.tree.map(lambda x: x[jnp.minimum(numbers, count - 1)], loop.recall(fresh))
    work = chunked(work)
    start = jnp.minimum(report(jnp.int32(0), work), 1), work
    (_, work), _ = jax.lax.scan(one_chunk, start, (jnp.arange(chunks, dtype=jnp.int32), rows))
    return joined(work[1])


def vmapped_in_chunks(function: Callable[[], T]) -> T:
    """`function()`, a whole run with no derivative. Under `vmap` it takes a chunk at a time.

    A plain `vmap` would make each of its kernels a pass over all the scenarios' arrays, far outside
    the cache, and would need memory for them all.
    """
    traced = trace("run", function)

    def run(constants: list[Array]) -> T:
        return dataclasses.replace(traced, constants=constants)()

    whole = jax.custom_batching.custom_vmap(run)

    @whole.def_vmap
    def _(count: int, is_batched: PyTree, constants: list[Array]) -> tuple[T, PyTree]:
        rows, shared = eqx.partition(constants, is_batched[0])

        def one(row: list[Array]) -> T:
            return run(eqx.combine(row, shared))

        chunks, _, chunked, joined = _chunking(count, _runs_at_once(traced))
        if chunks == 1:
            results = jax.vmap(one)(rows)
        else:
            results = joined(jax.lax.map(functools.partial(_of_chunk, one), chunked(rows)))
        return results, jax.tree.map(lambda _: True, results)

    return whole(traced.constants)


def _runs_at_once(run: Traced) -> int:
    """How many whole runs to map over. Each holds several arrays as wide as its widest."""
    return max(1, max(working_bytes(), BLOCK_BYTES) // _WIDE_ARRAYS // widest_bytes(run))


class _Chunking(NamedTuple):
    """So many `chunks` of `size` rows. The last one is padded with copies of the last row."""

    chunks: int
    size: int
    chunked: Callable[[PyTree], PyTree]
    joined: Callable[[PyTree], PyTree]


def _chunking(rows: int, most: int) -> _Chunking:
    count = -(-rows // most)
    size = -(-rows // count)

    def chunked(tree: PyTree) -> PyTree:
        places = jnp.minimum(jnp.arange(count * size), rows - 1).reshape(count, size)
        return jax.tree.map(lambda x: x[places], tree)

    def joined(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:rows], tree)

    return _Chunking(count, size, chunked, joined)


def _of_chunk(function: Callable[[PyTree], PyTree], chunk: PyTree) -> PyTree:
    if len(jax.tree.leaves(chunk)[0]) > 1:
        return jax.vmap(function)(chunk)
    # With no `vmap`, a run's branches stay branches, and it compiles sooner.
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], chunk)))
