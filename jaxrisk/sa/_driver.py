"""The one loop that runs every method: it draws, steps, records, shares out, reports and stops."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_count
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import one_draw
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._history import History, Recorder, Trace
from jaxrisk.sa._kernel import Batch, Kernel, Summing
from jaxrisk.sa._watch import WatchedLoop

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


class _Loop(NamedTuple):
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
    size, devices = budget.batch_size, budget.engine.devices
    summing = kernel if isinstance(kernel, Summing) and devices.count > 1 else None
    gathers = devices.count > 1 and summing is None and noise is not None
    stride = 1 if summing is None else devices.count
    at_once = ahead * devices.count if gathers else ahead

    def pooled(state: Any) -> Any:
        return state if summing is None else summing.pool(state, devices)

    def step(loop: _Loop, draws: PyTree) -> _Loop:
        steps = loop.steps + stride
        own = steps if summing is None else loop.steps + devices.index + 1
        # A device past the end gets empty batches. So does a scenario with a shorter budget.
        count = jnp.where(own < budget.steps, size, jnp.where(own == budget.steps, budget.last, 0))
        index = loop.steps if summing is None else loop.steps // stride
        state, stopped_at = kernel.step(loop.state, Batch(draws, count, index)), loop.stopped_at
        if (is_done := until) is not None:
            # Under `vmap` the loop runs on for other scenarios, so a stopped one is held still.
            running = loop.steps < stopped_at
            state = jax.tree.map(functools.partial(jnp.where, running), state, loop.state)
            done = jax.lax.cond(
                _is_milestone(index + 1), lambda: is_done(pooled(state)), lambda: False
            )
            stopped_at = jnp.where(running & done, steps, stopped_at)
        recorder = loop.recorder and loop.recorder.after(
            steps, lambda: kernel.record(pooled(state))
        )
        return _Loop(steps, state, stopped_at, recorder)

    def unfinished(loop: _Loop) -> Array:
        # XLA takes `steps < 1`, with a stride of more than 1, for a loop that never runs.
        return in_any_scenario(loop.stopped_at - loop.steps > 0)

    def block(loop: _Loop) -> _Loop:
        first = loop.steps
        number = first // ahead + (devices.index if gathers or summing is not None else 0)
        draws = number if noise is None else draw_block(noise, key, number, ahead * size)
        if at_once == 1:
            return step(loop, draws)
        draws = devices.gather(draws)
        batches = jax.tree.map(lambda x: x.reshape(at_once, size, *x.shape[1:]), draws)
        return jax.lax.while_loop(
            lambda loop: unfinished(loop) & (loop.steps < first + at_once),
            lambda loop: step(loop, jax.tree.map(lambda x: x[loop.steps - first], batches)),
            loop,
        )

    def segment(watched: WatchedLoop, carry: tuple[_Loop, Array]) -> tuple[_Loop, Array]:
        pause = carry[0].steps + carry[1]
        loop = jax.lax.while_loop(
            lambda loop: unfinished(loop) & (loop.steps < pause), block, carry[0]
        )
        return loop, watched.report(
            loop.steps, budget.up_to(loop.steps).draws, budget.up_to(loop.stopped_at).draws,
            ~unfinished(loop),
            lambda: getattr(kernel, "glance", lambda state: {})(pooled(loop.state)),
            lambda: loop._replace(state=pooled(loop.state)),
        )  # fmt: skip

    recorder = history and Recorder.start(
        history, budget, jax.eval_shape(lambda: kernel.record(state))
    )
    loop, watched = _Loop(jnp.int32(0), state, budget.steps, recorder), None
    if budget.engine.watch is not None:
        watched = WatchedLoop(
            budget.engine, (key, budget.steps, budget.last, context), loop, "draws"
        )
        loop = watched.recall(loop)
    if summing is not None:
        loop = loop._replace(state=summing.share(loop.state, devices))
    if watched is None:
        loop = jax.lax.while_loop(unfinished, block, loop)
    else:
        # The first segment, of -1 steps, only reports.
        loop, _ = jax.lax.while_loop(
            lambda carry: (carry[1] < 0) | ((carry[1] > 0) & unfinished(carry[0])),
            functools.partial(segment, watched),
            (loop, jnp.int32(-1)),
        )
    spent, state = budget.up_to(loop.stopped_at), pooled(loop.state)
    return Driven(state, spent, loop.recorder and loop.recorder.finish(spent, kernel.record(state)))


def resumed_key(key: PRNGKeyArray, steps: Array) -> PRNGKeyArray:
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
