"""The quantile of Student's t with no loop, and the normal with the same level as a given t."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrisk.noise._generators._variates import DEEPEST, REACH, signed_tail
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
    fitted = coefficients_at(_quantile_table(df.dtype.itemsize), _position(df))
    return in_own_loop(_quantile, fitted, signed, depth, 1 / df)


def _quantile(fitted: Array, signed: Array, depth: Array, power: Array) -> Array:
    x = jnp.log(depth * fitted[0] + 1) * fitted[1] - 1
    centred = jnp.where(signed > 0, 1, -1).astype(signed.dtype) - 2 * signed
    return centred * jnp.exp(depth * power + chebyshev_sum(fitted[2:], x))


@entry_by_entry
def student_to_normal(df: Array, t: Array) -> Array:
    """The normal with the same level as `t`.

    The radius sqrt(df log(1 + t^2 / df)) is close to it in the centre and in the tails alike
    (Hill, 1970), so only their ratio is fitted.
    """
    square = jnp.clip(t**2 / df, 1e-18, jnp.finfo(t.dtype).max)
    radius = jnp.clip(t * jnp.sqrt(jnp.log1p(square) / square), -REACH, REACH)
    fitted = coefficients_at(_normal_table(df.dtype.itemsize), _position(df))
    return in_own_loop(_normal, fitted, radius)


def _normal(fitted: Array, radius: Array) -> Array:
    x = jnp.log(jnp.abs(radius) * fitted[0] + 1) * fitted[1] - 1
    return radius * chebyshev_sum(fitted[2:], x)


def _position(df: Array) -> Array:
    return jnp.log1p(100 / df) / _SPAN


def _table(function: Any, bend: Any, end: float, itemsize: int) -> np.ndarray:
    """`function(df, y)` for y from 0 to `end`, in the variable log(1 + y / bend(df)).

    The first two terms take y to that variable.
    """
    across, along = _DEGREES[itemsize]

    def df_at(position: np.ndarray) -> np.ndarray:
        return 100 / np.maximum(np.expm1(position * _SPAN), 1e-16)

    def span(position: np.ndarray) -> np.ndarray:
        return np.log1p(end / bend(df_at(position)))

    def values(_: np.ndarray, position: np.ndarray, x: np.ndarray) -> np.ndarray:
        df = df_at(position)
        return function(df, bend(df) * np.expm1((x + 1) / 2 * span(position)))

    rows = (
        fit_surface(lambda _, position, x: 1 / bend(df_at(position)), _CELLS, (across, 0)),
        fit_surface(lambda _, position, x: 2 / span(position), _CELLS, (across, 0)),
        fit_surface(values, _CELLS, (across, along)),
    )
    return np.concatenate(rows, axis=1)


@functools.cache
def _quantile_table(itemsize: int) -> np.ndarray:
    def log_factor(df: np.ndarray, depth: np.ndarray) -> np.ndarray:
        # Both tails together have the mass I(exp(-power); df / 2, 1 / 2).
        half, inside = df / 2, np.sqrt(-np.expm1(-depth))
        outside = np.exp(-depth) / (1 + inside)
        far = -(np.log(outside * half) + special.betaln(half, 0.5)) / half
        with np.errstate(divide="ignore"):
            middle = -np.log(special.betaincinv(half, 0.5, outside))
            near = -np.log1p(-special.betainccinv(0.5, half, outside))
        power = np.where(far > 40, far, np.where(middle > 0.5, middle, near))
        return (power + np.log(-df * np.expm1(-power))) / 2 - np.log(inside) - depth / df

    return _table(log_factor, lambda df: 5 / (1 + 1.5 / df), DEEPEST, itemsize)


@functools.cache
def _normal_table(itemsize: int) -> np.ndarray:
    def ratio(df: np.ndarray, radius: np.ndarray) -> np.ndarray:
        half, power = df / 2, radius**2 / df
        far = np.exp(-half * power - special.betaln(half, 0.5)) / half
        middle = special.betainc(half, 0.5, np.exp(-power))
        near = special.betaincc(0.5, half, -np.expm1(-power))
        outside = np.where(power > 40, far, np.where(power > 0.5, middle, near))
        return 2**0.5 * special.erfcinv(outside) / radius

    return _table(ratio, lambda df: 2 / (1 + 2 / df), REACH, itemsize)
