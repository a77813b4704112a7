"""What it takes to add a method, a measure or a noise. The manual's guide shows each."""

from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk import noise as _noise
from jaxrisk._engine import Source
from jaxrisk._measures import Measure
from jaxrisk._methods import Extrapolation, Method, Pilot, Sampling
from jaxrisk.noise import Noise

__all__ = [
    "Extrapolation",
    "Measure",
    "Method",
    "Noise",
    "Pilot",
    "Sampling",
    "Source",
    "draw_lane",
]


def draw_lane(noise: PyTree, key: PRNGKeyArray, block: Array, lane: Array, size: int) -> PyTree:
    """The `size` draws of one lane of one block.

    A run draws in blocks, each of 32 independent lanes. They may all pass the same `key`, since
    `block` and `lane` are folded into it. Two calls for one lane need two keys, so split it.

    A derivative by a discrete noise's parameters is refused, unless the noise is the one that a
    `Sampling` is given, which gets its score.

    >>> block, lane = jnp.int32(0), jnp.int32(5)
    >>> extend.draw_lane(noise.Normal(3), jax.random.key(0), block, lane, 8).shape
    (8, 3)
    """
    return _noise.draw_lane(_noise.refusing_scores(noise), key, block, lane, size)


def __dir__() -> list[str]:
    return __all__
