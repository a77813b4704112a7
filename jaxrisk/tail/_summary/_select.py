"""Quantiles without sorting, which is slow in XLA on a CPU."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxrisk._engine import ALONE, Devices

_PIECES = 16
_LEAST_SPLIT = 2**14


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
    by default. The search bisects on the bit pattern, so it makes one pass for each bit. Each of
    the `devices` holds some of the values.
    """
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    limits = jnp.iinfo(integer)
    keys = _ordered(lax.bitcast_convert_type(values, integer))

    def refine(search: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = search
        # The first bit is the sign bit. Added to the least integer, it wraps round to zero.
        trial = found + bit
        if mass is None:
            above = total(lambda k: (k[None] >= trial[:, None]).astype(allowed.dtype), keys)
        else:
            above = total(lambda k, m: jnp.where(k[None] >= trial[:, None], m[None], 0), keys, mass)
        return lax.select(devices.sum(above) > allowed, trial, found), lax.shift_right_logical(
            bit, integer(1)
        )

    start = jnp.full(allowed.shape, limits.min, integer), jnp.asarray(limits.min, integer)
    found, _ = lax.while_loop(lambda search: search[1] != 0, refine, start)
    quantiles = lax.bitcast_convert_type(_ordered(found), values.dtype)
    return jnp.where(jnp.isnan(quantiles), jnp.where(found < 0, -jnp.inf, jnp.inf), quantiles)


def _ordered(bits: Array) -> Array:
    """Turn float bits into integers in the same order as the floats, or back."""
    return lax.select(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
