"""Many float32 normals at once, by the method of Box and Muller.

One run of the cipher gives two words, and so two normals, which share a logarithm. That is twice
as fast as a quantile for each. The draws reach 6.6 standard deviations.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk._core import stored
from jaxrisk.noise._threefry import word_pairs

# On fewer, the two halves are too short to vectorise.
LEAST_PAIRED = 64

_SQUARES = (1 + np.polynomial.chebyshev.chebpts1(64)) / 2
# Polynomials in t^2, for sin(pi t / 2) / t and for cos(pi t / 2).
_SINE = np.polyfit(_SQUARES, np.sinc(np.sqrt(_SQUARES) / 2) * np.pi / 2, 4).tolist()
_COSINE = np.polyfit(_SQUARES, np.cos(np.sqrt(_SQUARES) * np.pi / 2), 4).tolist()


def paired_normals(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    def pairs(key: PRNGKeyArray) -> Array:
        first, second = word_pairs(key, -(-count // 2))
        level = ((first >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
        radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(level, 1 - 2.0**-24)))
        radius = jnp.where(first & 1 == 0, radius, -radius)
        turn = lax.bitcast_convert_type(second | 1, jnp.int32).astype(jnp.float32) * 2.0**-31
        sine, cosine = (
            functools.reduce(lambda total, c: total * (turn * turn) + c, terms)
            for terms in (_SINE, _COSINE)
        )
        # As one array, or XLA would run the cipher again for each half.
        return lax.complex(radius * turn * sine, radius * cosine)

    both = stored(jax.lax.optimization_barrier(False), pairs, key)
    return jnp.concatenate([both.real, both.imag])[:count]
