"""Log densities that keep their digits at large parameters, in the form of Loader (2000)."""

import math

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array

_HALF_LOG_TAU = math.log(math.tau) / 2
# The coefficients of Stirling's series, and the argument from which it is used.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_LARGE = 12.0


def poisson_log_density(count: Array, rate: Array) -> Array:
    """log(rate^count exp(-rate) / count!), for any real count above -1."""
    large = (count >= _LARGE) & (rate > 0)
    k, mean = jnp.where(large, count, _LARGE), jnp.where(large, rate, _LARGE)
    far = -_deviance(k, mean) - _stirling_remainder(k) - jnp.log(k) / 2 - _HALF_LOG_TAU
    # A rate of zero must leave a count of zero its derivative.
    logarithm = jnp.log(jnp.where((count == 0) & (rate == 0), 1, rate))
    return jnp.where(large, far, count * logarithm - rate - special.gammaln(count + 1))


def student_log_density(x: Array, df: Array) -> Array:
    half, large = df / 2, jnp.maximum(df / 2, _LARGE)
    far = large * _log1p_less_x(0.5 / large) + _stirling_remainder(large + 0.5)
    near = special.gammaln(half + 0.5) - special.gammaln(half) - jnp.log(half) / 2
    constant = jnp.where(half > _LARGE, far - _stirling_remainder(large), near)
    return constant - _HALF_LOG_TAU - (half + 0.5) * jnp.log1p(x**2 / df)


def _deviance(count: Array, rate: Array) -> Array:
    excess = (rate - count) / count
    far = rate - count - count * jnp.log(rate / count)
    return jnp.where(excess < -0.5, far, -count * _log1p_less_x(jnp.maximum(excess, -0.6)))


def _log1p_less_x(x: Array) -> Array:
    small = jnp.abs(x) < 0.1
    ratio = jnp.where(small, x / (2 + x), 0)
    series = 2 * ratio**3 * sum(ratio ** (2 * j) / (2 * j + 3) for j in range(6)) - x * ratio
    return jnp.where(small, series, jnp.log1p(x) - x)


def _stirling_remainder(x: Array) -> Array:
    return sum((c * (1 / x) ** (2 * j + 1) for j, c in enumerate(_STIRLING)), jnp.zeros_like(x))
