"""Small sums that the pilot's parts share. Products of matrices compile far sooner than loops."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

T = TypeVar("T")

# Ratios of densities are held within exp(+-60), so that their products fit in float32.
_LARGEST_LOG = 60.0
_GOLDEN = (5**0.5 - 1) / 2


def capped_exp(logs: Array) -> Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")


def select_rows(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` along the first axis of each leaf."""

    def select(x: Array, y: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(1, x.ndim)), x, y)

    return jax.tree.map(select, chosen, other)


def running_sum(short: Array) -> Array:
    return dot(jnp.asarray(np.tri(len(short)), short.dtype), short)


def priorities(weights: Array, turn: Array) -> Array:
    """The rows with the highest are a sample by weight (Duffield, Lund and Thorup, 2007).

    Rows come in no order that matters, so evenly spread numbers serve as their uniforms.
    """
    spread = jnp.asarray(np.arange(len(weights)) * _GOLDEN % 1, weights.dtype)
    uniforms = spread + turn.astype(weights.dtype) * 2**0.5
    return weights / (1 + 1e-6 - (uniforms - jnp.floor(uniforms)))
