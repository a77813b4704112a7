"""The one loop that runs every method: it draws, steps, records, shares out, reports and stops."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import as_count
from jaxrisk._engine._budget import Budget
from jaxrisk._engine._history import History, Recorder, Trace
from jaxrisk._engine._kernel import Batch, Kernel, Summing
from jaxrisk._engine._watch import WatchedLoop
from jaxrisk.noise import draw_block, one_draw

# Small batches are drawn ahead, up to this many draws or bytes at once.
_DRAWS_AHEAD = 4096
_BYTES_AHEAD = 2**22


def small_batch_budget(n: Any, batch_size: Any) -> Budget:
    batch_size = as_count("batch_size", batch_size, most=2**24)
    return Budget.of(as_count("n", n), batch_size, max(1, _DRAWS_AHEAD // batch_size))


def steps_ahead(noise: PyTree, key: PRNGKeyArray, batch_size: int) -> int:
    """How many batches to draw at once. The generator is slow on few draws."""
    draw = one_draw(getattr(noise, "noise", noise), key)
    width = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(draw))
    return max(1, min(_DRAWS_AHEAD, _BYTES_AHEAD // max(width, 1)) // batch_size)


class Driven(NamedTuple):
    state: Any
    spent: Budget
    history: Trace | None


class Loop(NamedTuple):
    """All that a run carries from step to step, and so all that a checkpoint keeps of it."""

    steps: Array
    state: Any
    stopped_at: Array
    recorder: Recorder | None


def drive(
    kernel: Kernel,
    state: Any,
    noise: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    history: History | None = None,
    until: Callable[[Any], Array] | None = None,
    ahead: int = 1,
    context: PyTree = (),
) -> Driven:
    """`run`, for callers that have checked their arguments and are compiled already.

    Devices take the blocks in turn. A `Summing` kernel steps on its own device's blocks, and any
    other on those of all. With no `noise` the kernel draws for itself, and a batch holds the number
    of its block. A bar shows `kernel.glance(state)`, if there is one. `context` tells this loop
    from others of the call that have the same key and budget, for a checkpoint.
    """
    driver = Driver(kernel, key, budget, history, until, context)
    loop, watched = driver.start(state)
    if watched is None:
        return driver.finish(driver.advance(loop, noise, ahead))

    def segment(carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop = driver.advance(carry[0], noise, ahead, pause=carry[0].steps + carry[1])
        return loop, driver.report(watched, loop)

    # The first segment, of -1 steps, only reports.
    loop, _ = jax.lax.while_loop(
        lambda carry: (carry[1] < 0) | ((carry[1] > 0) & _is_unfinished(carry[0])),
        segment,
        (loop, jnp.int32(-1)),
    )
    return driver.finish(loop)


class Driver(NamedTuple):
    """The parts of `drive`, which a loop in Python may also call one by one."""

    kernel: Kernel
    key: PRNGKeyArray
    budget: Budget
    history: History | None = None
    until: Callable[[Any], Array] | None = None
    context: PyTree = ()

    def start(self, state: Any) -> tuple[Loop, WatchedLoop | None]:
        """From `state`, or from where a checkpoint has got to."""
        recorder = self.history and Recorder.start(
            self.history, self.budget, jax.eval_shape(lambda: self.kernel.record(state))
        )
        loop = Loop(jnp.int32(0), state, self.budget.steps, recorder)
        if (watched := self.watched(loop)) is not None:
            loop = watched.recall(loop)
        if self._summing is not None:
            loop = loop._replace(state=self._summing.share(loop.state, self.budget.engine.devices))
        return loop, watched

    def watched(self, loop: Loop) -> WatchedLoop | None:
        budget = self.budget
        name = self.key, budget.steps, budget.last, self.context
        return (
            None if budget.engine.watch is None else WatchedLoop(budget.engine, name, loop, "draws")
        )

    def advance(
        self, loop: Loop, noise: PyTree, ahead: int = 1, pause: Array | None = None
    ) -> Loop:
        """To the end of the run, or to the first block that ends at `pause` steps or later."""
        size, devices = self.budget.batch_size, self.budget.engine.devices
        gathers = devices.count > 1 and self._summing is None and noise is not None
        at_once = ahead * devices.count if gathers else ahead

        def block(loop: Loop) -> Loop:
            first = loop.steps
            number = first // ahead + (devices.index if gathers or self._summing is not None else 0)
            draws = number if noise is None else draw_block(noise, self.key, number, ahead * size)
            if at_once == 1:
                return self._step(loop, draws)
            draws = devices.gather(draws)
            batches = jax.tree.map(lambda x: x.reshape(at_once, size, *x.shape[1:]), draws)
            return jax.lax.while_loop(
                lambda loop: _is_unfinished(loop) & (loop.steps < first + at_once),
                lambda loop: self._step(
                    loop, jax.tree.map(lambda x: x[loop.steps - first], batches)
                ),
                loop,
            )

        if pause is None:
            return jax.lax.while_loop(_is_unfinished, block, loop)
        return jax.lax.while_loop(lambda x: _is_unfinished(x) & (x.steps < pause), block, loop)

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

    def _pooled(self, state: Any) -> Any:
        summing = self._summing
        return state if summing is None else summing.pool(state, self.budget.engine.devices)

    def _step(self, loop: Loop, draws: PyTree) -> Loop:
        kernel, budget, devices = self.kernel, self.budget, self.budget.engine.devices
        stride, size = 1 if self._summing is None else devices.count, budget.batch_size
        steps = loop.steps + stride
        own = steps if self._summing is None else loop.steps + devices.index + 1
        # A device past the end gets empty batches. So does a scenario with a shorter budget.
        count = jnp.where(own < budget.steps, size, jnp.where(own == budget.steps, budget.last, 0))
        index = loop.steps if self._summing is None else loop.steps // stride
        state, stopped_at = kernel.step(loop.state, Batch(draws, count, index)), loop.stopped_at
        if (is_done := self.until) is not None:
            # Under `vmap` the loop runs on for other scenarios, so a stopped one is held still.
            running = loop.steps < stopped_at
            state = jax.tree.map(functools.partial(jnp.where, running), state, loop.state)
            done = jax.lax.cond(
                _is_milestone(index + 1), lambda: is_done(self._pooled(state)), lambda: False
            )
            stopped_at = jnp.where(running & done, steps, stopped_at)
        recorder = loop.recorder and loop.recorder.after(
            steps, lambda: kernel.record(self._pooled(state))
        )
        return Loop(steps, state, stopped_at, recorder)


def _is_unfinished(loop: Loop) -> Array:
    # XLA takes `steps < 1`, with a stride of more than 1, for a loop that never runs.
    return in_any_scenario(loop.stopped_at - loop.steps > 0)


def resumed_key(key: PRNGKeyArray, steps: ArrayLike) -> PRNGKeyArray:
    """The key for a run that goes on after `steps`. Its draws are new even if `key` is not."""
    # No lane's key is folded from this word.
    return jax.random.fold_in(jax.random.fold_in(key, np.uint32(2**32 - 1)), steps)


def _is_milestone(steps: Array) -> Array:
    """True at eight even spacings between each power of two and the next."""
    lowest_bit = steps & -steps
    return steps // lowest_bit < 16


@jax.custom_batching.custom_vmap
def in_any_scenario(flags: Array) -> Array:
    """`any`, across `vmap` too. It keeps the step index unbatched, and so each `cond` a branch."""
    return jnp.any(flags)


@in_any_scenario.def_vmap
def _(axis_size: int, in_batched: Any, flags: Array) -> tuple[Array, bool]:
    return in_any_scenario(flags), False
