"""`run`: the driver, for a kernel of the user's own."""

from collections.abc import Callable

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, as_key
from jaxrisk._engine import (
    Budget,
    Engine,
    History,
    Kernel,
    Launch,
    Trace,
    check_history,
    launched,
    small_batch_budget,
    small_batch_work,
)
from jaxrisk.sa._feeds import feed_of
from jaxrisk.sa._traced_kernel import TracedKernel, traced_kernel


class Run(eqx.Module):
    """The end of a run.

    Attributes:
        state: The kernel's last state.
        draws: How many draws the run used.
        history: What `kernel.record` gave along the way, if that was asked for.
        position: The last draw of a `Markov` chain.
    """

    state: PyTree
    draws: Array
    history: Trace | None
    position: PyTree = None


def run(
    kernel: Kernel,
    state: PyTree,
    noise: PyTree,
    *,
    key: PRNGKeyArray,
    n: int | float,
    batch_size: int = 1,
    history: History | None = None,
    until: Callable[[PyTree], Array] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Run:
    """Step `kernel` from `state` on `n` draws of `noise`, a `Model`, a `Markov` or a `Stream`.

    The call is compiled and cached, and its memory does not grow with `n`. To go on, pass the
    final state back. If it counts its `steps`, as the built-in ones do, the draws are new even with
    the same key; else pass another key.

    Derivatives, forward and reverse, are those of the finite run on its own draws: by the start, by
    the noise, and by all that the kernel reads. Reverse mode keeps at most one state for each block
    of steps, and does not go with `progress`.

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
    check_history(history)
    if history is not None and not callable(getattr(kernel, "record", None)):
        raise TypeError(f"`history` needs `kernel.record(state)`, which {kernel!r} lacks.")
    key, budget = as_key(key), small_batch_budget(n, batch_size)
    fed = feed_of(kernel, noise, key, int(n))
    readers = {
        "record": history and kernel.record,
        "glance": getattr(kernel, "glance", None) if progress else None,
        "until": until,
    }
    traced, state = traced_kernel(kernel, state, fed, budget, history, readers)
    launch = Launch(
        "run", mesh, progress, checkpoint, small_batch_work(fed.feed.noise, n, batch_size)
    )
    return _run(launch, traced, state, key, budget, history)


@launched
def _run(
    engine: Engine,
    kernel: TracedKernel,
    state: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    history: History | None,
) -> Run:
    end = kernel.run(state, key, budget.on(engine), history)
    return Run(end.state.kernel, end.spent.draws, end.history, end.state.position)
