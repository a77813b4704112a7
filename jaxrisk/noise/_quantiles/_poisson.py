"""The quantile of a Poisson law at the level of a standard normal.

P(N <= k) is the incomplete gamma function Q(k + 1, rate), which is smooth in k. So a count is the
whole part of the smooth root a of Q(a, rate) = Phi(z), as in Giles (2016), and that root is fitted.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from scipy import special
from scipy.optimize import elementwise

from jaxrisk.noise._generators._variates import REACH
from jaxrisk.noise._quantiles._surface import (
    chebyshev_sum,
    coefficients_at,
    entry_by_entry,
    fit_surface,
    in_own_loop,
)

# Cells are equal in log(1 + asinh(1 / sqrt(rate))). In the first few, rates pass 190 and no count
# within reach is zero. In the others the fit starts at the normal where counts leave zero.
_CELLS, _LARGE_CELLS = 162, 3
# By the bytes of a float: the degrees in the parameter and in the draw that reach its precision.
_DEGREES = {4: (5, 15), 8: (7, 39)}
_LEAST_RATE = 1e-37
_SPAN = float(np.log1p(np.arcsinh(_LEAST_RATE**-0.5)))
# The fit ends at this normal. Its variable is a square root, offset by the bend to stay smooth.
_TOP, _BEND = 14.0, 0.05
_ROOTS = _BEND**0.5, (1 + _BEND) ** 0.5


def most_rate(dtype: DTypeLike) -> float:
    """The greatest rate whose counts are all whole numbers that `dtype` can hold."""
    whole = 2.0 ** (jnp.finfo(dtype).nmant + 1)
    return whole - REACH * whole**0.5


def poisson_quantile(rate: Array, z: Array) -> Array:
    """The least count k with P(N <= k) >= Phi(z)."""
    return _quantile(*jax.lax.stop_gradient((rate, z)))


@entry_by_entry
def _quantile(rate: Array, z: Array) -> Array:
    position = jnp.log1p(jnp.arcsinh(1 / jnp.sqrt(jnp.maximum(rate, _LEAST_RATE)))) / _SPAN
    return in_own_loop(_count, rate, coefficients_at(_table(z.dtype.itemsize), position), z)


def _count(rate: Array, fitted: Array, z: Array) -> Array:
    start = fitted[0]
    z = jnp.clip(z, -REACH, REACH)
    root = jnp.sqrt(jnp.maximum(z - start, 0) / (_TOP - start) + _BEND)
    x = (root - _ROOTS[0]) * (2 / (_ROOTS[1] - _ROOTS[0])) - 1
    # The rate's whole part is added last, so that its size rounds nothing away.
    whole = jnp.floor(rate)
    rest = (rate - whole) + jnp.sqrt(1 + rate) * chebyshev_sum(fitted[1:], x)
    return jnp.where(z <= start, 0, jnp.maximum(whole + jnp.floor(rest), 1))


@functools.cache
def _table(itemsize: int) -> np.ndarray:
    """The normal at which the fit starts, then the coefficients of (a - rate) / sqrt(1 + rate)."""
    across, along = _DEGREES[itemsize]
    start = fit_surface(lambda cell, position, _: _start(cell, position), _CELLS, (across, 0))
    return np.concatenate([start, fit_surface(_root, _CELLS, (across, along))], axis=1)


def _rate(position: np.ndarray) -> np.ndarray:
    return np.sinh(np.expm1(np.where(position > 0, position, 0.01) * _SPAN)) ** -2


def _start(cell: np.ndarray, position: np.ndarray) -> np.ndarray:
    return np.where(cell < _LARGE_CELLS, -REACH - 0.01, special.ndtri_exp(-_rate(position)))


def _root(cell: np.ndarray, position: np.ndarray, x: np.ndarray) -> np.ndarray:
    rate, start = _rate(position), _start(cell, position)
    z = start + (np.interp(x, (-1, 1), _ROOTS) ** 2 - _BEND) * (_TOP - start)

    def excess(a: np.ndarray, rate: np.ndarray, z: np.ndarray) -> np.ndarray:
        tail, lower = np.empty_like(a), z < 0
        tail[lower] = special.gammaincc(a[lower], rate[lower])
        tail[~lower] = special.gammainc(a[~lower], rate[~lower])
        return np.where(lower, 1, -1) * special.ndtri(np.clip(tail, 1e-300, 1 - 1e-16)) - z

    centre = rate + z * np.sqrt(rate)
    bracket = np.maximum(centre - 1, 0.99), np.maximum(centre, 0) + z**2 / 2 + 3
    root = elementwise.find_root(excess, bracket, args=(rate, z)).x
    return np.where(position > 0, (root - rate) / np.sqrt(1 + rate), z)
