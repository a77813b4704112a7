"""Quantiles without sorting, which is slow in XLA on a CPU."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxrisk._engine import ALONE, Devices

# On a CPU, XLA stores every term of a `sum`, and then adds them one by one. Adding this many slices
# elementwise first is vectorised, and made `select` four times as fast. More gain nothing.
_SLICES = 8
# A shorter vector is not worth the kernels that slicing it adds.
_LEAST_SLICED = 512
# The value of each exponent of a float64.
_POWERS_OF_TWO = np.append(np.ldexp(1.0, np.arange(-1023, 1024)), np.inf)


def partial_sums(term: Callable[..., Array], *vectors: Array) -> Array:
    """The sum of `term` over equal slices of the last axis of `vectors`."""
    slices = zip(*(jnp.split(x, _SLICES, axis=-1) for x in vectors), strict=True)
    return functools.reduce(operator.add, (term(*parts) for parts in slices))


def total(term: Callable[..., Array], *vectors: Array) -> Array:
    """The sum of `term(*vectors)` over its last axis."""
    length = vectors[0].shape[-1]
    sliced = length - length % _SLICES if length >= _LEAST_SLICED else 0
    parts = []
    if sliced:
        parts.append(partial_sums(term, *(x[..., :sliced] for x in vectors)))
    if sliced < length:
        parts.append(term(*(x[..., sliced:] for x in vectors)))
    sums = (jnp.dot(x, jnp.ones(x.shape[-1], x.dtype), precision="highest") for x in parts)
    return functools.reduce(operator.add, sums)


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
