"""The one loop that runs every method: it draws, steps, records and stops."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_count, as_key
from jaxrisk._compile import compiled
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import check_noise, one_draw
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._history import History, Recorder, Trace, check_history
from jaxrisk.sa._kernel import Batch, Kernel

# Small batches are drawn ahead, up to this many draws or bytes at once.
_DRAWS_AHEAD = 4096
_BYTES_AHEAD = 2**22


class Run(eqx.Module):
    """The end of a run: its `state`, the `draws` that it used, and its `history` if asked for."""

    state: Any
    draws: Array
    history: Trace | None


def run(
    kernel: Kernel,
    state: Any,
    noise: PyTree,
    *,
    key: PRNGKeyArray,
    n: int | float,
    batch_size: int = 1,
    history: History | None = None,
    until: Callable[[Any], Array] | None = None,
) -> Run:
    """Step `kernel` from `state` on `n` draws of `noise`, which may be a `Model`.

    The call is compiled and cached, and its memory does not grow with `n`. To go on, pass the
    final state back with another key.

    Args:
        batch_size: Draws a step.
        history: Keep `kernel.record(state)` along the way.
        until: Stop once `until(state)` is true. It is asked eight times per doubling of the run.

    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> end = sa.run(kernel, kernel.init(0.0), noise.Normal(loc=3), key=jax.random.key(0), n=1e5)
    >>> round(float(end.state.params), 1)
    3.0
    """
    if not callable(getattr(kernel, "step", None)):
        raise TypeError(f"`kernel` must have a `step(state, batch)` method, got {kernel!r}.")
    check_noise("noise", noise)
    check_history(history)
    budget = small_batch_budget(n, batch_size)
    return _run(kernel, state, noise, as_key(key), budget, history, until)


def small_batch_budget(n: Any, batch_size: Any) -> Budget:
    batch_size = as_count("batch_size", batch_size, most=2**24)
    return Budget.of(as_count("n", n), batch_size, max(1, _DRAWS_AHEAD // batch_size))


def steps_ahead(noise: PyTree, key: PRNGKeyArray, batch_size: int) -> int:
    """How many batches to draw at once. The generator is slow on few draws."""
    draw = one_draw(getattr(noise, "noise", noise), key)
    width = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(draw))
    return max(1, min(_DRAWS_AHEAD, _BYTES_AHEAD // max(width, 1)) // batch_size)


@compiled
def _run(
    kernel: Kernel,
    state: Any,
    noise: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    history: History | None,
    until: Callable[[Any], Array] | None,
) -> Run:
    ahead = steps_ahead(noise, key, budget.batch_size)
    end = drive(kernel, state, noise, key, budget, history, until, ahead)
    return Run(end.state, end.spent.draws, end.history)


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
) -> Driven:
    """`run`, for callers that have checked their arguments and are compiled already."""
    size = budget.batch_size

    def step(loop: _Loop, draws: PyTree) -> _Loop:
        steps = loop.steps + 1
        # Under `vmap`, a scenario with a shorter budget than the others gets empty batches.
        count = jnp.where(
            steps < budget.steps, size, jnp.where(steps == budget.steps, budget.last, 0)
        )
        batch = Batch(draws, count, loop.steps)
        state, stopped_at = kernel.step(loop.state, batch), loop.stopped_at
        if until is not None:
            # Under `vmap` the loop runs on for other scenarios, so a stopped one is held still.
            running = loop.steps < stopped_at
            state = jax.tree.map(functools.partial(jnp.where, running), state, loop.state)
            done = jax.lax.cond(_is_milestone(steps), until, lambda _: False, state)
            stopped_at = jnp.where(running & done, steps, stopped_at)
        recorder = loop.recorder and loop.recorder.after(steps, lambda: kernel.record(state))
        return _Loop(steps, state, stopped_at, recorder)

    def unfinished(loop: _Loop) -> Array:
        return in_any_scenario(loop.steps < loop.stopped_at)

    def block(loop: _Loop) -> _Loop:
        first = loop.steps
        draws = draw_block(noise, key, first // ahead, ahead * size)
        if ahead == 1:
            return step(loop, draws)
        batches = jax.tree.map(lambda x: x.reshape(ahead, size, *x.shape[1:]), draws)
        return jax.lax.while_loop(
            lambda loop: unfinished(loop) & (loop.steps < first + ahead),
            lambda loop: step(loop, jax.tree.map(lambda x: x[loop.steps - first], batches)),
            loop,
        )

    recorder = history and Recorder.start(
        history, budget, jax.eval_shape(lambda: kernel.record(state))
    )
    end = jax.lax.while_loop(unfinished, block, _Loop(jnp.int32(0), state, budget.steps, recorder))
    spent = budget.up_to(end.stopped_at)
    return Driven(
        end.state, spent, end.recorder and end.recorder.finish(spent, kernel.record(end.state))
    )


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
