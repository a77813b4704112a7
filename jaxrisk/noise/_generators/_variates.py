"""From random 32-bit words to uniform and normal draws."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtri

from jaxrisk._core import stored
from jaxrisk.noise._generators._threefry import random_words, word_pairs

# Quantiles follow a normal this far, to tails of 4e-36: about the least that float32 can hold.
REACH = 12.5
# The level of a normal this far out is the last that float64 keeps apart from 1.
FLOAT64_REACH = 8.2
# Minus the logarithm of such a tail, rounded up.
DEEPEST = 82.0
# The float32 normal quantile is a polynomial of this degree in sqrt(offset - log(4 p (1 - p))).
# The radii are the ends of that variable's range, for levels p made of 32 bits.
_OFFSET = 4.0
_DEGREE = 14
_RADII = (math.sqrt(_OFFSET), math.sqrt(_OFFSET + 31 * math.log(2)))


def random_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    if jnp.dtype(dtype) == jnp.float64:
        return jax.random.uniform(key, shape, dtype, minval=2.0**-53)
    return uniform_from_words(random_words(key, shape), dtype)


def uniform_from_words(words: Array, dtype: DTypeLike) -> Array:
    """The midpoints of equal cells of (0, 1), so never 0 or 1."""
    bits = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(dtype) + 0.5) * 2.0**-bits


def tail_from_words(words: Array, dtype: DTypeLike) -> Array:
    """The distance of (word + 1/2) / 2^32 from the nearer of 0 and 1, negative if that is 0."""
    upper = words >= np.uint32(2**31)
    from_end = jnp.where(upper, ~words, words).astype(jnp.int32)
    tail = (from_end.astype(dtype) + 0.5) * 2.0**-32
    # XLA stores a quotient, but would run the generator again for each use of a product.
    return tail / jnp.where(upper, 1, -1).astype(tail.dtype)


def normal_from_words(words: Array, dtype: DTypeLike) -> Array:
    """The normal quantile at (word + 1/2) / 2^32.

    Each tail is read from its own end, so float32 draws reach 6.3, where those made from one
    float32 uniform stop at 5.4.
    """
    exact = jnp.dtype(dtype) == jnp.float64
    signed = tail_from_words(words, jnp.float64 if exact else jnp.float32)
    tail = jnp.abs(signed)
    size = -jax.scipy.special.ndtri(tail) if exact else _fitted_quantile(tail)
    return jnp.where(signed > 0, size, -size).astype(dtype)


def normal_tail(z: Array) -> Array:
    """The smaller of Phi(z) and 1 - Phi(z), which keeps its digits at both ends."""
    size = jnp.minimum(jnp.where(z > 0, z, -z), REACH)
    return jax.lax.erfc(size * 0.5**0.5) / 2


def signed_tail(level: Array, dtype: DTypeLike) -> Array:
    """Like `tail_from_words`, for a level that is given by random words or by normals."""
    if level.dtype == jnp.uint32:
        return tail_from_words(level, dtype)
    tail = normal_tail(level)
    return jnp.where(level > 0, tail, -tail)


def _fitted_quantile(tail: Array) -> Array:
    radius = jnp.sqrt(_OFFSET - jnp.log(4 * tail * (1 - tail)))
    low, high = _RADII
    x = radius * (2 / (high - low)) - (high + low) / (high - low)
    # Even and odd terms apart: two short chains of multiply-adds run faster than one long one.
    even, odd = (
        functools.reduce(lambda total, c: total * (x * x) + c, _coefficients()[start::2][::-1])
        for start in (0, 1)
    )
    return (even + x * odd) * (1 - 2 * tail)


@functools.cache
def _coefficients() -> list[float]:
    """A polynomial in the radius for quantile / (1 - 2 tail), right to 3e-7 of its value."""

    def ratio(x: Any) -> Any:
        radius = np.interp(x, (-1, 1), _RADII)
        product = np.exp(_OFFSET - radius**2)
        central = np.sqrt(1 - product)
        return -ndtri(product / (2 * (1 + central))) / central

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, _DEGREE)).tolist()


# `paired_normals` needs this many draws. On fewer, its two halves are too short to vectorise.
LEAST_PAIRED = 64

_SQUARES = (1 + np.polynomial.chebyshev.chebpts1(64)) / 2
# Polynomials in t^2, for sin(pi t / 2) / t and for cos(pi t / 2).
_SINE = np.polyfit(_SQUARES, np.sinc(np.sqrt(_SQUARES) / 2) * np.pi / 2, 4).tolist()
_COSINE = np.polyfit(_SQUARES, np.cos(np.sqrt(_SQUARES) * np.pi / 2), 4).tolist()


def paired_normals(key: PRNGKeyArray, count: int) -> Float[Array, " count"]:
    """Float32 normals by the Box-Muller transform, which makes two from each run of the cipher."""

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

    both = stored(pairs, key)
    return jnp.concatenate([both.real, both.imag])[:count]
