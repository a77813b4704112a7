"""A plain call on a CPU: threads make the blocks, and the driver takes them in their order.

XLA shares out each kernel of a program among the cores, which gains little on a block that fits the
cache. Whole blocks share out well. And the program that makes them is small, so a new model
compiles soon, while the driver's own programs serve every model.
"""

import collections
import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import IN_ONE_THREAD, QUICKLY, bound, enable_x64, is_new, supported
from jaxrisk._engine._devices import usable_cores
from jaxrisk._engine._driver import Driver, Loop

T = TypeVar("T")

# A thread makes at most this many blocks at once, and fewer if they take longer than this.
_MOST_BLOCKS, _SECONDS_A_CHUNK = 8, 0.004
_MOST_THREADS = 32
_LIGHTLY = {"xla_backend_optimization_level": 1}
_SETTINGS = (
    (enable_x64, "jax_enable_x64"),
    (jax.numpy_dtype_promotion, "jax_numpy_dtype_promotion"),
    (jax.numpy_rank_promotion, "jax_numpy_rank_promotion"),
    (jax.default_matmul_precision, "jax_default_matmul_precision"),
    (jax.default_device, "jax_default_device"),
)

# From spare rows, a key, the number of a block and a count: the rows, with so many blocks in them.
MakeBlocks = Callable[[PyTree, PRNGKeyArray, Any, Any], PyTree]
# From fixed arguments, which hold no model: the driver, and its first state.
SetUp = Callable[..., tuple[Driver, Any]]


class _Chunk(NamedTuple):
    """It stands in for a noise."""

    rows: PyTree
    first: Array

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        return jax.tree.map(lambda x: x[block - self.first], self.rows)


def drive_in_threads(
    make: MakeBlocks,
    batch: PyTree,
    key: PRNGKeyArray,
    finish: Callable[[Loop], T],
    set_up: SetUp,
    arguments: tuple[Any, ...],
) -> T:
    """`finish` of the last loop of `set_up(*arguments)`, on blocks that are shaped like `batch`."""
    start = bound(_start, supported(QUICKLY), set_up, arguments)
    report = bound(_report, supported(QUICKLY), set_up, arguments)
    advance = bound(_advance, supported(IN_ONE_THREAD | _LIGHTLY), set_up, arguments)
    threads = min(usable_cores(), _MOST_THREADS)

    with contextlib.closing(_Workers(make, batch, key, threads)) as workers:
        loop, is_watched = start()
        if is_new(advance, loop):
            # Idle calls, so that the programs compile side by side.
            workers.submit(finish, loop)
            advance(loop, jax.tree.map(_new_rows, batch), np.int32(0), np.int32(0))
        steps, last = int(loop.steps), int(loop.stopped_at)
        due = steps + int(report(loop)) if is_watched else last
        for first, count, rows in workers.chunks(steps, last if due > steps else steps):
            loop = advance(loop, rows, np.int32(first), np.int32(count))
            steps, last = first + count, int(loop.stopped_at)
            if is_watched and steps >= min(due, last):
                due = steps + int(report(loop))
            if steps >= min(due, last):
                break
    return finish(loop)


class _Workers:
    def __init__(self, make: MakeBlocks, batch: PyTree, key: PRNGKeyArray, threads: int) -> None:
        self.batch, self.spare = batch, _spare_rows(batch, jax.config.jax_default_device)  # pyright: ignore[reportAttributeAccessIssue]
        self.make, self.key, self.threads, self.count = make, key, threads, 1
        # A new thread does not inherit what the caller has set in a `with` block.
        self.settings = [(setting, getattr(jax.config, name)) for setting, name in _SETTINGS]
        self.pool = ThreadPoolExecutor(max(threads, 2), "jaxrisk")
        # It makes nothing, but compiles while the caller does.
        self.compiled = self.submit(self._made, 0, 0)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        def job() -> Any:
            with contextlib.ExitStack() as stack:
                for setting, value in self.settings:
                    stack.enter_context(setting(value))
                return jax.block_until_ready(function(*arguments))

        return self.pool.submit(job)

    def chunks(self, first: int, last: int) -> Iterator[tuple[int, int, PyTree]]:
        self.spare.append(self.compiled.result())
        flying: collections.deque[tuple[int, int, Future]] = collections.deque()
        while flying or first < last:
            while first < last and len(flying) < 2 * self.threads:
                count = max(1, min(self.count, (last - first) // (2 * self.threads)))
                flying.append((first, count, self.submit(self._made, first, count)))
                first += count
            start, count, future = flying.popleft()
            rows = future.result()
            try:
                yield start, count, rows
            finally:
                self.spare.append(rows)

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)

    def _made(self, first: int, count: int) -> PyTree:
        began = time.perf_counter()
        try:
            rows = self.spare.pop()
        except IndexError:
            rows = jax.tree.map(_new_rows, self.batch)
        rows = jax.block_until_ready(self.make(rows, self.key, np.int32(first), np.int32(count)))
        if count:
            fits = _SECONDS_A_CHUNK * count / (time.perf_counter() - began)
            self.count = int(np.clip(fits, 1, _MOST_BLOCKS))
        return rows


@functools.lru_cache(maxsize=2)
def _spare_rows(batch: PyTree, device: Any) -> collections.deque[PyTree]:
    """Memory that earlier blocks have left. New pages would cost more than cheap draws do."""
    return collections.deque(maxlen=2 * _MOST_THREADS)


def _new_rows(batch: jax.ShapeDtypeStruct) -> Array:
    return jax.device_put(np.zeros((_MOST_BLOCKS, *batch.shape), batch.dtype), may_alias=False)


def _start(set_up: SetUp, arguments: Any) -> tuple[Loop, bool]:
    driver, state = set_up(*arguments)
    loop, watched = driver.start(state)
    return loop, watched is not None


def _advance(
    set_up: SetUp, arguments: Any, loop: Loop, rows: PyTree, first: Array, count: Array
) -> Loop:
    return set_up(*arguments)[0].advance(loop, _Chunk(rows, first), pause=first + count)


def _report(set_up: SetUp, arguments: Any, loop: Loop) -> Array:
    driver = set_up(*arguments)[0]
    watched = driver.watched(loop)
    assert watched is not None
    return driver.report(watched, loop)
