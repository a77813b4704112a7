"""What the driver asks of a method."""

import functools
from collections.abc import Callable
from typing import Protocol, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._engine._devices import Devices


class Batch(eqx.Module):
    """The draws of one step, along a leading axis.

    Attributes:
        draws: A pytree of arrays, with a row for each draw.
        count: How many of the first rows are `valid`. The rest pad the last batch of a run.
        index: The number of this step in its run, from 0. Scenarios share it under `vmap`, so a
            `lax.cond` on it stays a branch.
    """

    draws: PyTree
    count: Array
    index: Array

    def __init__(self, draws: PyTree, count: Array | None = None, index: Array | int = 0) -> None:
        self.draws = draws
        self.count = jnp.asarray(self.size if count is None else count, jnp.int32)
        self.index = jnp.asarray(index, jnp.int32)

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.draws)[0])

    @property
    def valid(self) -> Array:
        return jnp.arange(self.size, dtype=jnp.int32) < self.count

    def mean(self, values: PyTree) -> PyTree:
        """The mean over the valid draws, of values that have one row per draw."""

        def mean_of(x: Array) -> Array:
            if self.size == 1:
                return x[0]
            valid = jnp.expand_dims(self.valid, tuple(range(1, x.ndim)))
            return jnp.sum(jnp.where(valid, x, 0), axis=0) / self.count.astype(x.dtype)

        return jax.tree.map(mean_of, values)


class Kernel(Protocol):
    """A method, as pure functions of a state. By convention `init` makes the first state."""

    def step(self, state: PyTree, batch: Batch, /) -> PyTree:
        """The state after one batch."""
        ...

    def record(self, state: PyTree, /) -> PyTree:
        """What a history keeps of a state."""
        ...


class BlockKernel(Protocol):
    """A kernel that is only ever given several steps at once."""

    def step_block(self, state: PyTree, batches: Batch, /) -> PyTree: ...

    def record(self, state: PyTree, /) -> PyTree: ...


def step_block(kernel: Kernel | BlockKernel, state: PyTree, batches: Batch) -> PyTree:
    """The state after the steps of `batches`, whose arrays have a first axis for the steps.

    A batch with a `count` of 0 is skipped. A kernel may have a faster `step_block` of its own.
    """
    if has_step_block(kernel):
        return cast(BlockKernel, kernel).step_block(state, batches)
    return one_by_one(cast(Kernel, kernel).step, state, batches)


def one_by_one(step: Callable[[PyTree, Batch], PyTree], state: PyTree, batches: Batch) -> PyTree:
    """`step` on each of the `batches` in turn."""
    return jax.lax.scan(lambda *x: (unless_empty(step, *x), None), state, batches)[0]


def unless_empty(step: Callable[[PyTree, Batch], PyTree], state: PyTree, batch: Batch) -> PyTree:
    """`step(state, batch)`, or `state` if the batch has no draws. It needs no branch."""
    # A skipped step is still worked out, and a NaN in it would reach reverse mode.
    count = jnp.where(batch.count > 0, batch.count, batch.size)
    stepped = step(state, Batch(batch.draws, count, batch.index))
    return jax.tree.map(functools.partial(jnp.where, batch.count > 0), stepped, state)


def has_step_block(kernel: Kernel | BlockKernel) -> bool:
    """False also for a subclass with a `step` of its own, which its parent's would pass over."""
    homes = (vars(x) for x in type(kernel).__mro__)
    return "step_block" in next((x for x in homes if "step" in x or "step_block" in x), ())


@runtime_checkable
class Summing(Protocol):
    """A kernel whose state only summarises its draws, so that each device can keep its own."""

    def share(self, state: PyTree, devices: Devices, /) -> PyTree:
        """This device's start, from a state that is the same on all."""
        ...

    def pool(self, state: PyTree, devices: Devices, /) -> PyTree:
        """One state for the draws of all the devices."""
        ...
