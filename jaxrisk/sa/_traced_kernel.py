"""A kernel of the user's own, as it is at the moment of a call."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxrisk._core import Traced, in_order_of, trace_afresh
from jaxrisk._engine import Batch, Kernel, has_step_block, one_by_one


class TracedKernel(eqx.Module):
    """`advance` takes one batch, or if the kernel `has_blocks`, those of several steps."""

    advance: Traced
    record: Traced
    glance: Traced
    has_blocks: bool = eqx.field(static=True)

    def step_block(self, state: PyTree, batches: Batch) -> PyTree:
        if self.has_blocks:
            return self.advance(state, batches)
        return one_by_one(self.advance, state, batches)


def traced_kernel(
    kernel: Kernel, state: PyTree, draws: PyTree, span: int, *, records: bool, glances: bool
) -> tuple[TracedKernel, PyTree]:
    """The kernel for `span` batches like `draws`; and `state` in the types that a step gives it."""

    def method(name: str, is_needed: bool, *args: PyTree) -> Traced:
        function = getattr(kernel, name) if is_needed else lambda state: {}
        return trace_afresh(
            f"kernel.{name}", lambda *args: jax.tree.map(jnp.asarray, function(*args)), *args
        )

    has_blocks = has_step_block(kernel)
    name, steps = ("step_block", (span,)) if has_blocks else ("step", ())
    stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*steps, *x.shape), x.dtype), draws)
    batch = Batch(in_order_of(draws, stacked), *2 * [jnp.zeros(steps, jnp.int32)])
    state = _as_arrays(state)
    step = method(name, True, state, batch)
    if jax.tree.structure(step.output) != jax.tree.structure(state):
        raise TypeError(
            f"`kernel.step` must return a state like its argument, {jax.tree.structure(state)}, "
            f"but it returned {jax.tree.structure(step.output)}."
        )
    # As in any JAX loop, a start of 0 may turn into floats.
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(step.output), strict=True)
    if any(x.weak_type and x.dtype != after.dtype for x, after in pairs if hasattr(x, "weak_type")):
        state = jax.tree.map(lambda x, after: x.astype(after.dtype), state, step.output)
        step = method(name, True, state, batch)
    if records and not callable(getattr(kernel, "record", None)):
        raise TypeError(f"`history` needs `kernel.record(state)`, which {kernel!r} lacks.")
    glance = method("glance", glances and hasattr(kernel, "glance"), state)
    return TracedKernel(step, method("record", records, state), glance, has_blocks), state


def _as_arrays(state: Any) -> PyTree:
    try:
        return in_order_of(state, jax.tree.map(jnp.asarray, state))
    except TypeError as error:
        raise TypeError(f"`state` must be a pytree of arrays and numbers ({error}).") from error
