"""How far a round's answer lies above the optimum, on draws that the search has not seen.

Two things keep it there. Noise scatters the iterates: the merit at the mean of each half of them,
less that at the whole mean, measures what is left of that. And a search may still be on its way:
steps of many lengths, along its last drift and down its gradient, measure what lies ahead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_LENGTHS = 4.0 ** np.arange(-1, 6)
PLACES_TRIED = 3 + 3 * len(_LENGTHS)


def gap_at(
    merit_on: Callable[[Array], Callable[[PyTree], Array]],
    project: Callable[[PyTree], PyTree],
    halves: tuple[PyTree, PyTree],
    directions: tuple[PyTree, PyTree, PyTree],
    batches: Array,
    unit: Array,
) -> Array:
    """`merit_on(i)` is the merit on batch i of so many `batches`, which all the places share.

    `unit` is about the size of the merit.
    """

    def places(first: Array, second: Array, *directions: Array) -> Array:
        middle = (first + second) / 2
        steps = (middle + float(length) * way for way in directions for length in _LENGTHS)
        return jnp.stack([middle, first, second, *steps])

    tried = jax.vmap(project)(jax.tree.map(places, *halves, *directions))

    def add(batch: Array, sums: Array) -> Array:
        values = jax.lax.map(merit_on(batch), tried)
        gains = (values[0] - values) / unit
        return sums + jnp.stack([gains, gains**2])

    sums = jax.lax.fori_loop(0, batches, add, jnp.zeros((2, PLACES_TRIED)))
    gains, squares = sums / batches.astype(float)
    stderr = jnp.sqrt(jnp.maximum(squares - gains**2, 0) / (batches - 1).astype(float))
    # The best of many would look good by chance alone.
    ahead = jnp.where(gains > 3 * stderr, gains, gains - 1.5 * stderr)
    scatter = -(gains[1] + gains[2]) / 2
    return unit * (jnp.max(jnp.where(jnp.isfinite(ahead), ahead, 0)) + jnp.fmax(scatter, 0))
