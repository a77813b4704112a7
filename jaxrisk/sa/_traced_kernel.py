"""A kernel of the user's own and its draws, as they are at the moment of a call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, in_order_of, trace_afresh
from jaxrisk._engine import (
    Batch,
    Budget,
    Driven,
    Glance,
    History,
    Kernel,
    drive,
    has_step_block,
    one_by_one,
    resumed_key,
    steps_a_segment,
    steps_ahead,
)
from jaxrisk.sa._feeds import Fed, Feed

# From a state, any pytree of arrays.
Reader = Callable[[PyTree], PyTree]


class _State(NamedTuple):
    """The kernel's state, and the last draw of a Markov chain."""

    kernel: PyTree
    position: PyTree


class TracedKernel(eqx.Module):
    """A kernel with its feed.

    Attributes:
        advance: It takes one batch, or if the kernel `has_blocks`, those of several steps.
        readers: The functions of the state that the run needs: "record", "glance" and "until".
        earlier_steps: How many steps the first state had counted, if it counts them.
        ahead: How many steps a block of draws serves.
    """

    advance: Traced
    readers: dict[str, Traced]
    feed: Feed
    earlier_steps: Array | None
    ahead: int = eqx.field(static=True)
    has_blocks: bool = eqx.field(static=True)

    def run(
        self, state: PyTree, key: PRNGKeyArray, budget: Budget, history: History | None
    ) -> Driven:
        """Inside a compiled call. The last state has the `kernel`'s and the feed's `position`."""
        if (steps := self.earlier_steps) is not None:
            key = jax.lax.select(steps > 0, resumed_key(key, steps), key)
        until = functools.partial(self._read, "until") if "until" in self.readers else None
        start = _State(state, self.feed.start)
        return drive(self, start, self.feed, key, budget, history, until, self.ahead)

    def step_block(self, state: _State, batches: Batch) -> _State:
        position, batches = self.feed.along_the_chain(state.position, batches)
        if self.has_blocks:
            return _State(self.advance(state.kernel, batches), position)
        return _State(one_by_one(self.advance, state.kernel, batches), position)

    def record(self, state: _State) -> PyTree:
        return self._read("record", state)

    def glance(self, state: _State) -> Glance:
        return self._read("glance", state)

    def _read(self, name: str, state: _State) -> PyTree:
        return self.readers[name](state.kernel) if name in self.readers else {}


def traced_kernel(
    kernel: Kernel,
    state: PyTree,
    fed: Fed,
    budget: Budget,
    history: History | None,
    readers: dict[str, Reader | None],
) -> tuple[TracedKernel, PyTree]:
    """The kernel for this run; and `state` in the types that a step gives it."""
    if not callable(getattr(kernel, "step", None)):
        raise TypeError(f"`kernel` must have a `step(state, batch)` method, got {kernel!r}.")
    if not fed.feed.is_independent:
        state = getattr(kernel, "for_dependent_draws", lambda state: state)(state)
    steps: Any = getattr(state, "steps", None)
    counts_steps = getattr(steps, "shape", None) == () and jnp.issubdtype(steps.dtype, jnp.integer)

    ahead, has_blocks = steps_ahead(fed.draw, budget), has_step_block(kernel)
    span = steps_a_segment(ahead, budget, history, readers.get("until") is not None)
    name, lead = ("step_block", (span,)) if has_blocks else ("step", ())
    draws = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*lead, budget.batch_size, *x.shape), x.dtype), fed.draw
    )
    batch = Batch(in_order_of(fed.draw, draws), *2 * [jnp.zeros(lead, jnp.int32)])

    state = _as_arrays(state)
    step = _traced(f"kernel.{name}", getattr(kernel, name), state, batch)
    if jax.tree.structure(step.output) != jax.tree.structure(state):
        raise TypeError(
            f"`kernel.step` must return a state like its argument, {jax.tree.structure(state)}, "
            f"but it returned {jax.tree.structure(step.output)}."
        )
    # As in any JAX loop, a start of 0 may turn into floats.
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(step.output), strict=True)
    if any(x.weak_type and x.dtype != after.dtype for x, after in pairs if hasattr(x, "weak_type")):
        state = jax.tree.map(lambda x, after: x.astype(after.dtype), state, step.output)
        step = _traced(f"kernel.{name}", getattr(kernel, name), state, batch)

    traced = {name: _traced(name, x, state) for name, x in readers.items() if x is not None}
    earlier = steps if counts_steps else None
    return TracedKernel(step, traced, fed.feed, earlier, ahead, has_blocks), state


def _traced(name: str, function: Callable[..., PyTree], *args: PyTree) -> Traced:
    return trace_afresh(name, lambda *args: jax.tree.map(jnp.asarray, function(*args)), *args)


def _as_arrays(state: PyTree) -> PyTree:
    try:
        return in_order_of(state, jax.tree.map(jnp.asarray, state))
    except TypeError as error:
        raise TypeError(f"`state` must be a pytree of arrays and numbers ({error}).") from error
