"""The quantile of Student's t, with no loop."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrisk.noise._generators._variates import DEEPEST, signed_tail
from jaxrisk.noise._quantiles._surface import (
    chebyshev_sum,
    coefficients_at,
    entry_by_entry,
    fit_surface,
    in_own_loop,
)

LEAST_DF = 0.1
# Cells are equal in log(1 + 100 / df).
_CELLS = 32
# By the bytes of a float: the degrees in the parameter and in the draw that reach its precision.
_DEGREES = {4: (5, 21), 8: (9, 51)}
_SPAN = math.log1p(100 / LEAST_DF)


@entry_by_entry
def student_quantile(df: Array, level: Array) -> Array:
    """The quantile at the level P of a random word or of a normal.

    With the depth w = -log(4 P (1 - P)), it is (2 P - 1) exp(w / df) times a fitted factor, which
    tends to a constant in the centre and in the tails.
    """
    signed = signed_tail(level, df.dtype)
    depth = -jnp.log(4 * jnp.abs(signed) * (1 - jnp.abs(signed)))
    fitted = coefficients_at(_table(df.dtype.itemsize), jnp.log1p(100 / df) / _SPAN)
    return in_own_loop(_quantile, fitted, signed, depth, 1 / df)


def _quantile(fitted: Array, signed: Array, depth: Array, power: Array) -> Array:
    x = jnp.log(depth * fitted[0] + 1) * fitted[1] - 1
    centred = jnp.where(signed > 0, 1, -1).astype(signed.dtype) - 2 * signed
    return centred * jnp.exp(depth * power + chebyshev_sum(fitted[2:], x))


@functools.cache
def _table(itemsize: int) -> np.ndarray:
    """Two terms that take a depth to the variable of the fit, then the factor's logarithm.

    That variable is log(1 + depth / bend), scaled to run from -1 to 1.
    """
    across, along = _DEGREES[itemsize]

    def df_at(position: np.ndarray) -> np.ndarray:
        return 100 / np.maximum(np.expm1(position * _SPAN), 1e-16)

    def bend(position: np.ndarray) -> np.ndarray:
        return 5 / (1 + 1.5 / df_at(position))

    def span(position: np.ndarray) -> np.ndarray:
        return np.log1p(DEEPEST / bend(position))

    def values(_: np.ndarray, position: np.ndarray, x: np.ndarray) -> np.ndarray:
        return _log_factor(df_at(position), bend(position) * np.expm1((x + 1) / 2 * span(position)))

    rows = (
        fit_surface(lambda _, position, x: 1 / bend(position), _CELLS, (across, 0)),
        fit_surface(lambda _, position, x: 2 / span(position), _CELLS, (across, 0)),
        fit_surface(values, _CELLS, (across, along)),
    )
    return np.concatenate(rows, axis=1)


def _log_factor(df: np.ndarray, depth: np.ndarray) -> np.ndarray:
    # Both tails together have the mass I(exp(-power); df / 2, 1 / 2).
    half, inside = df / 2, np.sqrt(-np.expm1(-depth))
    outside = np.exp(-depth) / (1 + inside)
    far = -(np.log(outside * half) + special.betaln(half, 0.5)) / half
    with np.errstate(divide="ignore"):
        middle = -np.log(special.betaincinv(half, 0.5, outside))
        near = -np.log1p(-special.betainccinv(0.5, half, outside))
    power = np.where(far > 40, far, np.where(middle > 0.5, middle, near))
    return (power + np.log(-df * np.expm1(-power))) / 2 - np.log(inside) - depth / df
