"""A plain call on a CPU: threads make the blocks, and the driver takes them in their order.

XLA shares out each kernel of a program among the cores, which gains little on a block that fits the
cache. Whole blocks share out well. And the program that makes them is small, so a new model
compiles soon, while the driver's own programs serve every model.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, compiled_quickly, with_callers_settings
from jaxrisk._engine._devices import usable_cores
from jaxrisk._engine._driver import Driver, Loop
from jaxrisk._engine._host._blocks import Blocks
from jaxrisk._engine._host._farm import Farm, Job

T = TypeVar("T")

# A job draws about this many numbers, which takes ten times as long as handing it over.
_NUMBERS_A_JOB = 2**19
_MOST_THREADS = 32

# From fixed arguments, which hold no model: the driver, and its first state.
SetUp = Callable[..., tuple[Driver, Any]]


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


def drive_in_threads(
    make: Callable[[np.int32], PyTree],
    steps: int,
    finish: Callable[[Loop], T],
    set_up: SetUp,
    arguments: tuple[Any, ...],
) -> T:
    """`finish` of the last loop of `set_up(*arguments)`.

    `make(first)` gives the batches of so many `steps`, from step `first` on.
    """
    advance, report = (x.bind(set_up, arguments) for x in (_advance, _report))
    loop, is_watched = _start(set_up, arguments)
    first, last = int(loop.steps), int(loop.stopped_at)
    jobs, threads = math.ceil((last - first) / steps), min(usable_cores(), _MOST_THREADS)

    @with_callers_settings
    def made(start: np.int32) -> tuple[_Made, None]:
        return _Made(jax.block_until_ready(make(start)), start), None

    def job(number: int) -> Job:
        return functools.partial(made, np.int32(first + number * steps))

    def reported(loop: Loop, done: int) -> _Place:
        return _Place(loop, done + int(cast(Array, report(loop))) if is_watched else last)

    def add(place: _Place, batches: _Made, number: int) -> _Place:
        loop, done = advance(place.loop, batches), first + (number + 1) * steps
        is_due = done >= min(place.report_at, int(loop.stopped_at))
        return reported(loop, done) if is_due else place._replace(loop=loop)

    def is_over(place: _Place, jobs_done: int) -> bool:
        return first + jobs_done * steps >= min(place.report_at, int(place.loop.stopped_at))

    place = reported(loop, first)
    if not is_over(place, 0):
        with ThreadPoolExecutor(threads, "jaxrisk") as pool:
            farm = Farm(pool if jobs > 1 else None, None, None, window=2 * threads)
            numbers = Blocks.even(jobs, 1)
            place = farm.fold(job, numbers, add, place, context=(), until=is_over).state
    return finish(place.loop)


@compiled_quickly
def _start(set_up: SetUp, arguments: Any) -> tuple[Loop, bool]:
    driver, state = set_up(*arguments)
    loop, watched = driver.start(state)
    return loop, watched is not None


@compiled
def _advance(set_up: SetUp, arguments: Any, loop: Loop, made: _Made) -> Loop:
    pause = jnp.asarray(made.first) + len(jax.tree.leaves(made.batches)[0])
    return set_up(*arguments)[0].advance(loop, made, pause)


@compiled_quickly
def _report(set_up: SetUp, arguments: Any, loop: Loop) -> Array:
    driver = set_up(*arguments)[0]
    watched = driver.watched(loop)
    assert watched is not None
    return driver.report(watched, loop)
