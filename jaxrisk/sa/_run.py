"""`run`: the driver, for a kernel of the user's own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, Traced, as_key, in_order_of, trace_afresh
from jaxrisk._engine import (
    Budget,
    Engine,
    History,
    Kernel,
    Launch,
    Trace,
    check_history,
    drive,
    launched,
    resumed_key,
    small_batch_budget,
    small_batch_work,
    steps_a_segment,
    steps_ahead,
)
from jaxrisk.noise import check_noise, draw_as_written, traced_noise
from jaxrisk.sa._traced_kernel import TracedKernel, traced_kernel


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
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Run:
    """Step `kernel` from `state` on `n` draws of `noise`, which may be a `Model`.

    The call is compiled and cached, and its memory does not grow with `n`. To go on, pass the
    final state back. If it counts its `steps`, as the built-in ones do, the draws are new even with
    the same key; else pass another key.

    Args:
        batch_size: Draws a step.
        history: Keep `kernel.record(state)` along the way.
        until: Stop once `until(state)` is true. It is asked eight times per doubling of the run.
        mesh: Its devices share the drawing, and each takes every step.
        progress: Show a bar. If the kernel has `glance(state)`, a dict of numbers, it shows them.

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
    launch = Launch("run", mesh, progress, checkpoint, small_batch_work(noise, n, batch_size))
    key = as_key(key)
    written, noise = noise, traced_noise(noise, key)
    one = draw_as_written(written, noise, key)
    draws = in_order_of(
        one,
        jax.tree.map(lambda x: jax.ShapeDtypeStruct((budget.batch_size, *x.shape), x.dtype), one),
    )
    steps = getattr(state, "steps", None)
    if not (
        eqx.is_array(steps) and np.ndim(steps) == 0 and jnp.issubdtype(steps.dtype, jnp.integer)  # pyright: ignore[reportArgumentType, reportOptionalMemberAccess]
    ):  # pyright: ignore
        steps = None
    ahead = steps_ahead(noise, key, budget)
    span = steps_a_segment(ahead, budget, history, until is not None)
    traced, state = traced_kernel(
        kernel, state, draws, span, records=history is not None, glances=progress
    )
    until = None if until is None else trace_afresh("until", lambda x: jnp.asarray(until(x)), state)  # pyright: ignore[reportOptionalCall]
    return _run(launch, traced, state, steps, noise, key, budget, ahead, history, until)


@launched
def _run(
    engine: Engine,
    kernel: TracedKernel,
    state: Any,
    steps: Array | None,
    noise: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    ahead: int,
    history: History | None,
    until: Traced | None,
) -> Run:
    if steps is not None:
        key = jax.lax.select(steps > 0, resumed_key(key, steps), key)
    end = drive(kernel, state, noise, key, budget.on(engine), history, until, ahead)
    return Run(end.state, end.spent.draws, end.history)
