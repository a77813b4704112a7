"""Quantiles without sorting, which is slow in XLA on a CPU."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxrisk._engine import ALONE, Devices

_PIECES = 16
_LEAST_SPLIT = 2**14
# The value of each exponent of a float64.
_POWERS_OF_TWO = np.append(np.ldexp(1.0, np.arange(-1023, 1024)), np.inf)


def total(term: Callable[..., Array], *vectors: Array) -> Array:
    """The sum of `term(*vectors)` over its last axis.

    Long vectors are first added piece to piece, which XLA vectorises far better than a sum.
    """
    length = vectors[0].shape[-1]
    piece = length // _PIECES if length >= _LEAST_SPLIT else 0

    def terms(start: int, stop: int) -> Array:
        return term(*(lax.slice_in_dim(x, start, stop, axis=-1) for x in vectors))

    parts = [terms(_PIECES * piece, length)] if length > _PIECES * piece else []
    if piece:
        pieces = (terms(i * piece, (i + 1) * piece) for i in range(_PIECES))
        parts.append(functools.reduce(operator.add, pieces))
    return functools.reduce(operator.add, (jnp.sum(x, -1, dtype=x.dtype) for x in parts))


def select(
    values: Array, allowed: Array, mass: Array | None = None, devices: Devices = ALONE
) -> Array:
    """For each entry of `allowed`, the least x with at most that much mass strictly above it.

    The answer is one of `values`, or an infinity where every x or none will do. `mass` is 1 a value
    by default. The search bisects on the floats in their order, so it makes one pass for each bit.
    Each of the `devices` holds some of the values.
    """
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    limits = jnp.iinfo(integer)

    def refine(search: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        found, bit = search
        # The first bit is the sign bit. Added to the least integer, it wraps round to zero.
        trial = _float_at(found + bit, values.dtype)[:, None]
        if mass is None:
            above = total(lambda x: (x[None] >= trial).astype(allowed.dtype), values)
        else:
            above = total(lambda x, m: jnp.where(x[None] >= trial, m[None], 0), values, mass)
        found = lax.select(devices.sum(above) > allowed, found + bit, found)
        return (found, lax.shift_right_logical(bit, integer(1))), None

    start = jnp.full(allowed.shape, limits.min, integer), jnp.asarray(limits.min, integer)
    (found, _), _ = lax.scan(refine, start, length=limits.bits)
    return _float_at(found, values.dtype)


def _float_at(place: Array, dtype: jnp.dtype) -> Array:
    """The float at this place in their order, where 0 is at 0. Subnormal ones count as zero."""
    info = jnp.finfo(dtype)
    infinity = (2**info.nexp - 1) << info.nmant
    size = jnp.minimum(jnp.where(place < 0, ~place, place), infinity)
    if dtype == jnp.float64:
        # A TPU cannot cast the bits of a float64.
        fraction = (size & (2**info.nmant - 1)).astype(dtype) * float(info.eps)
        x = (1 + fraction) * jnp.asarray(_POWERS_OF_TWO)[size >> info.nmant]
    else:
        x = lax.bitcast_convert_type(size, jnp.float32).astype(dtype)
    return jnp.where(size < 2**info.nmant, 0, jnp.where(place < 0, -x, x))
