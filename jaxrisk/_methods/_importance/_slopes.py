"""A loss as a function of points of a `ShiftSpace`, and its slopes if it has any."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import depends_on
from jaxrisk.noise import ShiftSpace

# With fewer normals, draws alone fix a direction well enough.
_LEAST_NORMALS = 65


class PointLoss(NamedTuple):
    """The loss is worked out `at_once` draws at a time, a power of two."""

    space: ShiftSpace
    loss: Callable[[PyTree], Array]
    at_once: int

    def __call__(self, points: Array, randomness: list[Any]) -> Array:
        draws, _ = self.space.draws(points, randomness)
        return self._in_chunks(jax.vmap(self.loss), draws).astype(points.dtype)

    def wants_slopes(self, key: PRNGKeyArray) -> bool:
        space = self.space
        if space.normals < max(_LEAST_NORMALS, space.dimension):
            return False
        try:
            # A loss that only jumps has no slope that depends on the point.
            return depends_on(
                lambda x: self.slopes(x, key), jnp.zeros((2, space.dimension), space.dtype)
            )
        except (ValueError, TypeError, NotImplementedError):  # a callback, or a `while_loop`
            return False

    def slopes(self, points: Array, key: PRNGKeyArray) -> Array:
        """The direction in which the loss rises at each point; 0 where there is none."""
        randomness = self.space.randomness(key)

        def total(points: Array) -> Array:
            return jnp.sum(jax.vmap(self.loss)(self.space.draws(points, randomness)[0]))

        slopes = self._in_chunks(jax.grad(total), points)
        slopes /= jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
        slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _in_chunks(self, function: Callable[[PyTree], Array], rows: PyTree) -> Array:
        count = len(jax.tree.leaves(rows)[0])
        if count <= self.at_once:
            return function(rows)
        chunks = jax.tree.map(lambda x: x.reshape(-1, self.at_once, *x.shape[1:]), rows)
        results = jax.lax.map(function, chunks)
        return results.reshape(count, *results.shape[2:])
