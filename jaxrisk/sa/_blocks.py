"""For kernels that take a block of steps at once: a `Batch` with a first axis for the steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import is_key
from jaxrisk._engine import Batch


def step_numbers(steps_before: Array, batches: Batch) -> Array:
    """The number of each step of a block, from 0. An empty batch takes no step."""
    return jnp.maximum(steps_before + jnp.cumsum(batches.count > 0, dtype=jnp.int32) - 1, 0)


def as_block(batch: Batch) -> Batch:
    """One batch, as a block of one step."""
    return jax.tree.map(lambda x: x[None], batch)


def valid_draws(batches: Batch) -> Array:
    """Which draws of a block count, with the axes (step, draw)."""
    size = jax.tree.leaves(batches.draws)[0].shape[1]
    return jnp.arange(size, dtype=jnp.int32)[None] < batches.count[:, None]


def check_draws(batches: Batch, wanted: PyTree, advice: str) -> None:
    """Refuse draws that lack the shapes of `wanted`, or that are keys where it has none."""

    def outline(axes: int, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: "key" if is_key(x) else str(x.shape[axes:]), tree)

    found, due = outline(2, batches.draws), outline(0, wanted)
    if found != due:
        raise TypeError(f"The kernel takes draws like {due}, but it got {found}. {advice}")
