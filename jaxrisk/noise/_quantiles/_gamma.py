"""The quantile of a gamma law, with no loop."""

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

# Cells are equal in 1 / sqrt(1 + concentration). The first few hold the large concentrations.
_CELLS, _LARGE_CELLS = 32, 3
_LARGE = (_CELLS / _LARGE_CELLS) ** 2 - 1
# By the bytes of a float: the degrees in the parameter and in the draw that reach its precision.
_DEGREES = {4: (6, 21), 8: (12, 51)}
# The variable of the fit is linear in the guess up to about here, and logarithmic beyond.
_BEND = 3.0
# SciPy's own quantiles lose digits from about here on.
_HUGE = 5e4
_SPAN = math.log1p((DEEPEST + math.log(_LARGE)) / _BEND)


@entry_by_entry
def gamma_quantile(concentration: Array, level: Array) -> Array:
    """The quantile of Gamma(a, 1) at the level P of a random word or of a normal.

    It is a first guess times a fitted factor. The guess -log(1 - P^(1 / a)) is the quantile of
    Gupta and Kundu's generalised exponential law, whose tails have the right form however small a
    is. For a large a it serves only as the variable of the fit, and the factor multiplies a.
    """
    fitted = coefficients_at(_table(concentration.dtype.itemsize), 1 / jnp.sqrt(1 + concentration))
    depth = in_own_loop(_depth, concentration, signed_tail(level, concentration.dtype))
    power = jnp.exp(-depth)
    guess = -_log_of(jnp.tanh(depth / 2) * (1 + power), depth > 1, power)
    return in_own_loop(_corrected, concentration, fitted, guess)


def _depth(a: Array, signed: Array) -> Array:
    """-log(P) / a."""
    depth = -_log_of(-signed, signed > 0, signed) / jnp.minimum(a, _LARGE)
    return jnp.where(depth > 1e3, 1e3, depth)


def _log_of(x: Array, is_near_one: Array, complement: Array) -> Array:
    """log(x), which is log1p(-complement) where it `is_near_one`, for the price of one log."""
    rounded = jnp.where(is_near_one, 1 - complement, x)
    return jnp.log(rounded) + jnp.where(is_near_one, (1 - rounded) - complement, 0)


def _corrected(a: Array, fitted: Array, guess: Array) -> Array:
    is_large, least = fitted[0] > 0.5, fitted[1]
    x = jnp.log((guess - least) * (1 / _BEND) + 1) * (2 / _SPAN) - 1
    return jnp.where(is_large, a, guess) * jnp.exp(chebyshev_sum(fitted[2:], x))


@functools.cache
def _table(itemsize: int) -> np.ndarray:
    """Whether a is large, the least guess, then the coefficients of the factor's logarithm."""
    across, along = _DEGREES[itemsize]
    rows = (
        fit_surface(lambda cell, *_: 1.0 * (cell < _LARGE_CELLS), _CELLS, (across, 0)),
        fit_surface(lambda _, position, x: _least_guess(position), _CELLS, (across, 0)),
        fit_surface(_log_factor, _CELLS, (across, along)),
    )
    return np.concatenate(rows, axis=1)


def _concentration(position: np.ndarray) -> np.ndarray:
    return np.maximum(np.where(position > 0, position, 0.01) ** -2 - 1, 1e-16)


def _least_guess(position: np.ndarray) -> np.ndarray:
    return _reflected(DEEPEST / np.minimum(_concentration(position), _LARGE))


def _reflected(x: np.ndarray) -> np.ndarray:
    """-log(1 - exp(-x)), which turns a depth into a guess, and back."""
    return -np.where(x < 1, np.log(-np.expm1(-x)), np.log1p(-np.exp(-np.maximum(x, 1))))


def _log_factor(cell: np.ndarray, position: np.ndarray, x: np.ndarray) -> np.ndarray:
    a, guess = _concentration(position), _least_guess(position)
    guess = guess + _BEND * np.expm1((x + 1) * _SPAN / 2)
    log_level = -np.minimum(a, _LARGE) * _reflected(guess)
    quantile, lower = np.empty_like(a), log_level < -0.7
    quantile[lower] = special.gammaincinv(a[lower], np.exp(log_level[lower]))
    quantile[~lower] = special.gammainccinv(a[~lower], -np.expm1(log_level[~lower]))
    quantile = np.where(a > _HUGE, _cornish_fisher(a, special.ndtri_exp(log_level)), quantile)
    return np.where(position > 0, np.log(quantile / np.where(cell < _LARGE_CELLS, a, guess)), 0)


def _cornish_fisher(a: np.ndarray, z: np.ndarray) -> np.ndarray:
    terms = (
        1,
        z,
        (z**2 - 1) / 3,
        (z**3 - 7 * z) / 36,
        -(3 * z**4 + 7 * z**2 - 16) / 810,
        (9 * z**5 + 256 * z**3 - 433 * z) / 38880,
        (12 * z**6 - 243 * z**4 - 923 * z**2 + 1472) / 204120,
    )
    return a * np.sum([term * a ** (-power / 2) for power, term in enumerate(terms)], axis=0)
