"""A second pass over a chain's draws, which shows a bias that its spread cannot.

The efficient estimate of a root is the point at which the field's mean over the draws vanishes. A
recursion's figures miss it when they remember their start, when the field bends between the
iterates, or when each iterate is correlated with the next draw. The mean field at those figures,
over the same draws, measures all three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._engine import Batch


class ResidualState(NamedTuple):
    """`points` holds several sets of figures along a first axis, and `sums` the field at each."""

    steps: Array
    points: PyTree
    sums: PyTree
    draws: Array


class Residuals(NamedTuple):
    """The kernel of that pass. A kernel that has a field offers one, as `_residuals()`.

    Attributes:
        field: From figures and a batch's draws, a row for each draw, shaped like the figures.
        burn_in: The number of first steps that the figures leave out.
        unbalanced: From figures and the mean field there, the part of it that should vanish.
    """

    field: Callable[[PyTree, PyTree], PyTree]
    burn_in: Array
    unbalanced: Callable[[PyTree, PyTree], PyTree] = lambda figures, field: field

    @staticmethod
    def init(steps: Array, points: PyTree) -> ResidualState:
        """For chains that had taken `steps` before this run."""
        return ResidualState(steps, points, jax.tree.map(jnp.zeros_like, points), jnp.float32(0))

    def step(self, state: ResidualState, batch: Batch) -> ResidualState:
        draws = jnp.where(state.steps >= self.burn_in, batch.count, 0).astype(jnp.float32)

        def added(total: Array, field: Array) -> Array:
            return total + jnp.where(draws > 0, draws.astype(total.dtype) * field, 0)

        fields = jax.vmap(lambda x: batch.mean(self.field(x, batch.draws)))(state.points)
        sums = jax.tree.map(added, state.sums, fields)
        return ResidualState(state.steps + 1, state.points, sums, state.draws + draws)

    def record(self, state: ResidualState) -> PyTree:
        """The mean field at each of the points."""
        means = jax.tree.map(lambda x: x / state.draws.astype(x.dtype), state.sums)
        return jax.vmap(self.unbalanced)(state.points, means)
