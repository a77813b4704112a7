"""A plain call on a CPU: threads make the blocks, and the driver takes them in their order.

XLA shares out each kernel of a program among the cores, which gains little on a block that fits the
cache. Whole blocks share out well. And the program that makes them is small, so a new model
compiles soon, while the driver's own programs serve every model.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, compiled_quickly, with_callers_settings
from jaxrisk._engine._devices import usable_cores
from jaxrisk._engine._driver import Driver, Loop
from jaxrisk._engine._host._blocks import Blocks
from jaxrisk._engine._host._farm import Farm, Job
from jaxrisk._engine._watch import ENTRY_AXIS

T = TypeVar("T")

# A job draws about this many numbers, which takes ten times as long as handing it over.
_NUMBERS_A_JOB = 2**19
# One thread folds all the jobs, in about a 32nd of the time that a typical model takes for them.
_MOST_THREADS = 32
# The losses of finished jobs that may wait for their turn: 256 MB of float32.
_MOST_WAITING = 2**26


class Fold(NamedTuple):
    """A run whose batches are made elsewhere.

    Attributes:
        set_up: From the `arguments`, which hold no model, and the `state`: a driver and its start.
        entries: For a loss with entries, how many. The state and the batches then lead with them.
    """

    set_up: Callable[..., tuple[Driver, PyTree]]
    arguments: tuple[Any, ...]
    state: PyTree
    entries: int | None

    def each(self, function: Callable[..., T], *given: PyTree) -> T:
        """`function(driver, start, *given)`, for each entry if there are any."""

        def one(state: PyTree, *given: PyTree) -> T:
            return function(*self.set_up(*self.arguments, state), *given)

        if self.entries is None:
            return one(self.state, *given)
        return jax.vmap(one, axis_name=ENTRY_AXIS, axis_size=self.entries)(self.state, *given)


class _Made(NamedTuple):
    """The batches of the steps from `first` on. It stands in for a noise."""

    batches: PyTree
    first: np.int32

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        return jax.tree.map(lambda x: x[block - self.first], self.batches)


class _Place(NamedTuple):
    """Where the fold stands: the loop, and the step at which it must next report to the host."""

    loop: Loop
    report_at: int


def steps_a_job(numbers_a_step: float, steps: int) -> int:
    """A power of two that leaves a few jobs for each thread."""
    most = min(_NUMBERS_A_JOB / numbers_a_step, steps / (4 * usable_cores()))
    return 2 ** int(math.log2(max(most, 1)))


def drive_in_threads(fold: Fold, make: Callable[[np.int32], PyTree], steps: int, size: int) -> Loop:
    """The last loop of the run.

    `make(first)` gives the batches of so many `steps` of `size` draws, from step `first` on.
    """
    advance, report = _advance.bind(fold), _report.bind(fold)
    loop, is_watched = _start(fold)
    first, last = _of_any(loop.steps), _of_any(loop.stopped_at)
    jobs, threads = math.ceil((last - first) / steps), min(usable_cores(), _MOST_THREADS)
    window = max(2, min(2 * threads, _MOST_WAITING // (steps * size * (fold.entries or 1))))

    @with_callers_settings
    def made(start: np.int32) -> tuple[_Made, None]:
        return _Made(jax.block_until_ready(make(start)), start), None

    def job(number: int) -> Job:
        return functools.partial(made, np.int32(first + number * steps))

    def reported(loop: Loop, done: int) -> _Place:
        return _Place(loop, done + _of_any(report(loop)) if _of_any(is_watched) else last)

    def add(place: _Place, batches: _Made, number: int) -> _Place:
        loop, done = advance(place.loop, batches), first + (number + 1) * steps
        is_due = done >= min(place.report_at, _of_any(loop.stopped_at))
        return reported(loop, done) if is_due else place._replace(loop=loop)

    def is_over(place: _Place, jobs_done: int) -> bool:
        return first + jobs_done * steps >= min(place.report_at, _of_any(place.loop.stopped_at))

    place = reported(loop, first)
    if not is_over(place, 0):
        with ThreadPoolExecutor(threads, "jaxrisk") as pool:
            farm = Farm(pool if jobs > 1 else None, None, None, window=window)
            numbers = Blocks.even(jobs, 1)
            place = farm.fold(job, numbers, add, place, context=(), until=is_over).state
    return place.loop


def _of_any(counts: Array) -> int:
    """A run goes on for as long as any of its entries does."""
    return int(np.max(np.asarray(counts)))


@compiled_quickly
def _start(fold: Fold) -> tuple[Loop, Array]:
    def start(driver: Driver, state: PyTree) -> tuple[Loop, Array]:
        loop, watched = driver.start(state)
        return loop, jnp.asarray(watched is not None)

    return fold.each(start)


@compiled
def _advance(fold: Fold, loop: Loop, made: _Made) -> Loop:
    def advance(driver: Driver, _: PyTree, loop: Loop, batches: PyTree) -> Loop:
        pause = jnp.asarray(made.first) + len(jax.tree.leaves(batches)[0])
        return driver.advance(loop.in_step(), made._replace(batches=batches), pause)

    return fold.each(advance, loop, made.batches)


@compiled_quickly
def _report(fold: Fold, loop: Loop) -> Array:
    def report(driver: Driver, _: PyTree, loop: Loop) -> Array:
        watched = driver.watched(loop := loop.in_step())
        assert watched is not None
        return driver.report(watched, loop)

    return fold.each(report, loop)
