"""Small sums that the pilot's parts share. Products of matrices compile far sooner than loops."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_LARGEST_LOG = 60.0
_GOLDEN = (5**0.5 - 1) / 2


def capped_exp(logs: Array) -> Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")


def running_sum(short: Array) -> Array:
    return dot(jnp.asarray(np.tri(len(short)), short.dtype), short)


def priorities(weights: Array, turn: Array) -> Array:
    """The rows with the highest are a sample by weight (Duffield, Lund and Thorup, 2007).

    Rows come in no order that matters, so evenly spread numbers serve as their uniforms.
    """
    spread = jnp.asarray(np.arange(len(weights)) * _GOLDEN % 1, weights.dtype)
    uniforms = spread + turn.astype(weights.dtype) * 2**0.5
    return weights / (1 + 1e-6 - (uniforms - jnp.floor(uniforms)))
