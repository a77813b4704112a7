"""The one traced loop, which runs every method: it draws, steps, records, reports and stops.

A run goes a segment at a time. A segment is one step of a kernel that summarises whole blocks, or
up to a block's worth of the small steps of a recursion. All bookkeeping falls between segments, so
the inner `scan` holds the kernel's step alone. The outer loop is a `scan` too, unless the run is
watched from the host, or its length is known only while running.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import as_count, rematerialised
from jaxrisk._engine._blocks import power_of_two_within
from jaxrisk._engine._budget import Budget
from jaxrisk._engine._history import History, Recorder, Trace
from jaxrisk._engine._kernel import Batch, BlockKernel, Kernel, Summing, step_block
from jaxrisk._engine._watch import WatchedLoop, of_first_scenario
from jaxrisk.noise import draw_block

T = TypeVar("T")

# A block of small batches holds at most this many steps, draws and bytes. With more steps, a few
# thousand chains leave the cache; with fewer, one chain spends its time between blocks.
_STEPS_AHEAD, _DRAWS_AHEAD, _BYTES_AHEAD = 256, 4096, 2**22
# A run has this many blocks at least, since the steps that pad its last one are wasted.
_LEAST_BLOCKS = 8
# A segment is cut short where `until` is asked, and its other steps are wasted.
_STEPS_IF_IT_MAY_STOP = 32
# Reverse mode keeps a state for each segment up to this many, and then for about their root.
_MOST_KEPT_STATES = 1024
# `until` is asked this often as the run doubles, so it overshoots by an eighth at most.
_MILESTONES_A_DOUBLING = 8


def small_batch_budget(n: float, batch_size: float) -> Budget:
    """`n` draws for a recursion, whose length is fixed so that reverse mode can go through it."""
    batch_size = as_count("batch_size", batch_size, most=2**24)
    most_ahead = max(1, _DRAWS_AHEAD // batch_size)
    return Budget.of(as_count("n", n), batch_size, most_ahead, has_fixed_length=True)


def steps_ahead(draw: PyTree, budget: Budget) -> int:
    """How many batches of such draws a block holds. The generator is slow on few draws."""
    width = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(draw))
    fits = min(_DRAWS_AHEAD, _BYTES_AHEAD // max(width, 1)) // budget.batch_size
    return power_of_two_within(min(fits, _STEPS_AHEAD, (budget.length or 0) // _LEAST_BLOCKS))


def steps_a_segment(ahead: int, budget: Budget, history: History | None, may_stop: bool) -> int:
    """The most steps between two turns of bookkeeping. It divides `ahead`."""
    span = min(ahead, _STEPS_IF_IT_MAY_STOP) if may_stop else ahead
    if history is not None:
        # The segments that its rows cut short then waste a quarter of the run at most.
        span = min(span, (budget.length or 0) // (4 * history.points))
    return power_of_two_within(span)


class _Drawn(NamedTuple):
    """A block of draws that serves several segments, and its number."""

    number: Array
    draws: PyTree


class Driven(NamedTuple):
    """The end of a run: the kernel's state, the part of the budget that it took, and its rows."""

    state: PyTree
    spent: Budget
    history: Trace | None


class Loop(NamedTuple):
    """All that a run carries from step to step, and so all that a checkpoint keeps of it."""

    steps: Array
    state: PyTree
    stopped_at: Array
    recorder: Recorder | None

    def in_step(self) -> "Loop":
        """Under a `vmap` over entries, which step together: with one count of steps for all."""
        loop = self._replace(steps=of_first_scenario(self.steps))
        if self.recorder is None:
            return loop
        due, filled = map(of_first_scenario, (self.recorder.due, self.recorder.filled))
        return loop._replace(recorder=Recorder(due, filled, self.recorder.rows))


def drive(
    kernel: Kernel | BlockKernel,
    state: PyTree,
    noise: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    history: History | None = None,
    until: Callable[[PyTree], Array] | None = None,
    ahead: int | None = None,
    context: PyTree = (),
) -> Driven:
    """`run`, for callers that have checked their arguments and are compiled already.

    For a recursion, a block of draws serves `ahead` steps. Devices take the blocks in turn. A
    `Summing` kernel steps on its own device's blocks, and any other on those of all. With no
    `noise` the kernel draws for itself, and a batch holds the number of its block. A bar shows
    `kernel.glance(state)`, if there is one. `context` tells this loop from others of the call that
    have the same key and budget, for a checkpoint.
    """
    driver = Driver(kernel, key, budget, history, until, context, ahead)
    loop, watched = driver.start(state)
    if watched is None:
        return driver.finish(driver.advance(loop, noise))

    def stretch(carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop = driver.advance(carry[0], noise, pause=carry[0].steps + carry[1])
        return loop, driver.report(watched, loop)

    # The first stretch, of -1 steps, only reports.
    loop, _ = jax.lax.while_loop(
        lambda carry: (carry[1] < 0) | ((carry[1] > 0) & _is_unfinished(carry[0])),
        stretch,
        (loop, jnp.int32(-1)),
    )
    return driver.finish(loop)


class Driver(NamedTuple):
    """The parts of `drive`, which a loop in Python may also call one by one."""

    kernel: Kernel | BlockKernel
    key: PRNGKeyArray
    budget: Budget
    history: History | None = None
    until: Callable[[PyTree], Array] | None = None
    context: PyTree = ()
    ahead: int | None = None

    def start(self, state: PyTree) -> tuple[Loop, WatchedLoop | None]:
        """From `state`, or from where a checkpoint has got to."""
        recorder = self.history and Recorder.start(
            self.history, self.budget, jax.eval_shape(lambda: self.kernel.record(state))
        )
        loop = Loop(jnp.int32(0), state, self.budget.steps, recorder)
        if (watched := self.watched(loop)) is not None:
            loop = watched.recall(loop).in_step()
        if self._summing is not None:
            loop = loop._replace(state=self._summing.share(loop.state, self.budget.engine.devices))
        return loop, watched

    def watched(self, loop: Loop) -> WatchedLoop | None:
        """The loop's line to the host, if the run has a bar or a checkpoint, or is long."""
        budget = self.budget
        name = self.key, budget.steps, budget.last, self.context
        return (
            None if budget.engine.watch is None else WatchedLoop(budget.engine, name, loop, "draws")
        )

    def advance(self, loop: Loop, noise: PyTree, pause: Array | None = None) -> Loop:
        """To the end of the run, or to the first segment that ends at `pause` steps or later."""
        span, block_steps = self._span, (self.ahead or 1) * self._gathered(noise)
        # A block that serves several segments is carried from one to the next.
        is_carried = block_steps > span or (span > 1 and self._cuts_segments)

        def draw(steps: Array) -> PyTree:
            return self._draw(noise, steps // block_steps)

        def segment(carry: tuple[Loop, _Drawn | None]) -> tuple[Loop, _Drawn | None]:
            loop, kept = carry
            if (last := kept) is not None:
                number = loop.steps // block_steps
                is_same = number == last.number
                block = jax.lax.cond(is_same, lambda: last.draws, lambda: draw(loop.steps))
                kept, first = _Drawn(number, block), loop.steps % block_steps // span * span
                draws = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, span), block)
            else:
                draws = draw(loop.steps)
            return self._segment(loop, draws), kept

        kept = None
        if is_carried:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(draw, loop.steps))
            kept = _Drawn(jnp.int32(-1), blank)
        is_recursion = self.ahead is not None
        if pause is None and self.budget.length is not None and (is_recursion or not self.until):
            segments = math.ceil(self.budget.length / (span * self._stride))
            if span > 1:
                # Each row of a history, and each milestone, may cut a segment in two.
                segments += self.history.points if self.history else 0
                segments += _MILESTONES_A_DOUBLING * span.bit_length() if self.until else 0
            is_due = self.until and (lambda carry: _is_unfinished(carry[0]))
            return _repeat(segment, (loop, kept), segments, is_due, in_groups=is_recursion)[0]

        def goes_on(carry: tuple[Loop, _Drawn | None]) -> Array:
            return _is_unfinished(carry[0]) & (pause is None or carry[0].steps < pause)

        return jax.lax.while_loop(goes_on, segment, (loop, kept))[0]

    def report(self, watched: WatchedLoop, loop: Loop) -> Array:
        """The steps to take before the next report; 0 to stop."""
        budget, glance = self.budget, getattr(self.kernel, "glance", lambda state: {})
        return watched.report(
            loop.steps, budget.up_to(loop.steps).draws, budget.up_to(loop.stopped_at).draws,
            ~_is_unfinished(loop),
            lambda: glance(self._pooled(loop.state)),
            lambda: loop._replace(state=self._pooled(loop.state)),
        )  # fmt: skip

    def finish(self, loop: Loop) -> Driven:
        spent, state = self.budget.up_to(loop.stopped_at), self._pooled(loop.state)
        trace = loop.recorder and loop.recorder.finish(spent, self.kernel.record(state))
        return Driven(state, spent, trace)

    @property
    def _summing(self) -> Summing | None:
        is_shared = isinstance(self.kernel, Summing) and self.budget.engine.devices.count > 1
        return cast(Summing, self.kernel) if is_shared else None

    def _pooled(self, state: PyTree) -> PyTree:
        summing = self._summing
        return state if summing is None else summing.pool(state, self.budget.engine.devices)

    @property
    def _stride(self) -> int:
        """How many of the run's steps the devices take between them, when each takes one."""
        return 1 if self._summing is None else self.budget.engine.devices.count

    @property
    def _cuts_segments(self) -> bool:
        return self.history is not None or self.until is not None

    @property
    def _span(self) -> int:
        return steps_a_segment(self.ahead or 1, self.budget, self.history, self.until is not None)

    def _gathered(self, noise: PyTree) -> int:
        """How many devices' blocks the kernel steps on."""
        is_shared = self._summing is None and noise is not None
        return self.budget.engine.devices.count if is_shared else 1

    def _draw(self, noise: PyTree, turn: Array) -> PyTree:
        """The batches of the next blocks, with the axes (step, draw)."""
        ahead, size = self.ahead or 1, self.budget.batch_size
        devices, count = self.budget.engine.devices, self._gathered(noise)
        number = turn * count + (devices.index if count > 1 or self._summing is not None else 0)
        if noise is None:
            return number[None]
        draws = draw_block(noise, self.key, number, ahead * size)
        draws = devices.gather(draws) if count > 1 else draws
        return jax.tree.map(lambda x: x.reshape(ahead * count, -1, *x.shape[1:]), draws)

    def _segment(self, loop: Loop, draws: PyTree) -> Loop:
        """Step on `draws`, which hold `_span` batches, as far as the next row or question."""
        kernel, budget, span, stride = self.kernel, self.budget, self._span, self._stride
        first = loop.steps // span * span
        steps = first + span * stride
        if span > 1 and loop.recorder is not None:
            steps = jnp.minimum(steps, loop.recorder.next_after(loop.steps))
        if span > 1 and self.until is not None:
            steps = jnp.minimum(steps, _next_milestone(loop.steps))

        numbers = first + jnp.arange(span, dtype=jnp.int32)
        own = numbers + (0 if self._summing is None else budget.engine.devices.index)
        # A device past the end gets empty batches. So does a scenario with a shorter budget.
        is_due = (own >= loop.steps) & (own < jnp.minimum(steps, budget.steps))
        counts = jnp.where(own + 1 == budget.steps, budget.last, budget.batch_size)
        batches = Batch(draws, jnp.where(is_due, counts, 0), numbers // stride)
        if self.ahead is None:
            state = cast(Kernel, kernel).step(loop.state, jax.tree.map(lambda x: x[0], batches))
        else:
            state = step_block(kernel, loop.state, batches)

        stopped_at = loop.stopped_at
        if (is_done := self.until) is not None:
            # Under `vmap` the loop runs on for other scenarios, so a stopped one is held still.
            running = loop.steps < stopped_at
            state = jax.tree.map(functools.partial(jnp.where, running), state, loop.state)
            asks = steps // stride == _next_milestone(loop.steps // stride)
            done = jax.lax.cond(asks, lambda: is_done(self._pooled(state)), lambda: False)
            stopped_at = jnp.where(running & done, steps, stopped_at)
        recorder = loop.recorder and loop.recorder.after(
            steps, stride, lambda: kernel.record(self._pooled(state))
        )
        return Loop(steps, state, stopped_at, recorder)


def _repeat(
    body: Callable[[T], T],
    start: T,
    times: int,
    is_due: Callable[[T], Array] | None,
    *,
    in_groups: bool,
) -> T:
    """A `scan` that keeps few states for reverse mode. `in_groups` it may go a little too far.

    Once `is_due` fails, the turns that are left are skipped.
    """

    def repeated(body: Callable[[T], T], length: int) -> Callable[[T], T]:
        def step(carry: T, _: None) -> tuple[T, None]:
            if is_due is None:
                return body(carry), None
            return jax.lax.cond(is_due(carry), body, lambda x: x, carry), None

        return lambda start: jax.lax.scan(rematerialised(step), start, length=length)[0]

    if in_groups and times > _MOST_KEPT_STATES:
        groups = math.isqrt(times)
        return repeated(repeated(body, math.ceil(times / groups)), groups)(start)
    return repeated(body, times)(start)


def _is_unfinished(loop: Loop) -> Array:
    # XLA takes `steps < 1`, with a stride of more than 1, for a loop that never runs.
    return in_any_scenario(loop.stopped_at - loop.steps > 0)


def resumed_key(key: PRNGKeyArray, steps: ArrayLike) -> PRNGKeyArray:
    """The key for a run that goes on after `steps`. Its draws are new even if `key` is not."""
    # No lane's key is folded from this word.
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 1)), steps)


def _next_milestone(steps: Array) -> Array:
    """When `until` is next asked: at even spacings between each power of two and the next."""
    bits = 32 - jax.lax.clz(steps)
    spacing = 1 << jnp.maximum(bits - _MILESTONES_A_DOUBLING.bit_length(), 0)
    return (steps // spacing + 1) * spacing


@jax.custom_batching.custom_vmap
def in_any_scenario(flags: Array) -> Array:
    """`any`, across `vmap` too. It keeps the step index unbatched, and so each `cond` a branch."""
    return jnp.any(flags)


@in_any_scenario.def_vmap
def _(axis_size: int, in_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_scenario(flags), False
