"""Independent runs, one for each row, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import trace
from jaxrisk._engine._blocks import chains_at_once
from jaxrisk._engine._host._farm import current_farm
from jaxrisk._engine._host._scenarios import map_on_host
from jaxrisk._engine._watch import Engine, Glance, WatchedLoop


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
    size = size or chains_at_once(function, one_row)
    own = len(jax.tree.leaves(rows)[0])
    chunks = -(-own // size)
    size = -(-own // chunks)

    def chunked(tree: PyTree) -> PyTree:
        places = jnp.minimum(jnp.arange(chunks * size), own - 1).reshape(chunks, size)
        return jax.tree.map(lambda x: x[places], tree)

    def joined(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:own], tree)

    def of_chunk(chunk: PyTree) -> PyTree:
        if size > 1:
            return jax.vmap(function)(chunk)
        # With no `vmap`, a run's branches stay branches, and it compiles sooner.
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], chunk)))

    rows = chunked(rows)
    if engine.watch is None:
        return joined(jax.lax.map(of_chunk, rows))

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

    def one_chunk(carry: Any, turn: tuple[Array, PyTree]) -> tuple[Any, None]:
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
