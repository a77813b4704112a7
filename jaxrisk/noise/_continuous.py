"""Continuous noises. Draws are differentiable in the parameters."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_floats, as_positive
from jaxrisk.noise._base import Elementwise, against
from jaxrisk.noise._bits import normal_from_words, random_uniform, uniform_from_words
from jaxrisk.noise._threefry import random_words


class Normal(Elementwise):
    """Independent normals with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array
    _fills_the_line: ClassVar[bool] = True

    def __init__(
        self, shape: Any = (), *, loc: Any = 0.0, scale: Any = 1.0, dtype: DTypeLike | None = None
    ) -> None:
        scale = as_positive("scale", scale, or_zero=True)
        self._set(shape, dtype, loc=as_floats("loc", loc), scale=scale)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.loc.dtype == jnp.float64:
            return self._place(jax.random.normal(key, shape, jnp.float64))
        return self._from_words(random_words(key, shape))

    def _from_words(self, words: Array) -> Array:
        return self._place(normal_from_words(words, self.loc.dtype))

    def _place(self, standard: Array) -> Array:
        loc, scale = against(standard, self.loc, self.scale)
        return loc + scale * standard

    def log_prob(self, x: Array) -> Array:
        return stats.norm.logpdf(x, *against(x, self.loc, self.scale))

    def icdf(self, u: Array) -> Array:
        return self._place(special.ndtri(u))

    def cumulant(self, theta: Array) -> Array:
        loc, scale = against(theta, self.loc, self.scale)
        return loc * theta + (scale * theta) ** 2 / 2

    def tilt(self, theta: Array) -> "Normal":
        loc, scale = against(theta, self.loc, self.scale)
        return self._with(loc=loc + scale**2 * theta)


class Uniform(Elementwise):
    """Independent uniforms between `low` and `high`."""

    low: Array
    high: Array

    def __init__(
        self, shape: Any = (), *, low: Any = 0.0, high: Any = 1.0, dtype: DTypeLike | None = None
    ) -> None:
        self._set(shape, dtype, low=as_floats("low", low), high=as_floats("high", high))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self.icdf(random_uniform(key, shape, self.low.dtype))

    def _from_words(self, words: Array) -> Array:
        return self.icdf(uniform_from_words(words, self.low.dtype))

    def log_prob(self, x: Array) -> Array:
        low, high = against(x, self.low, self.high)
        return stats.uniform.logpdf(x, low, high - low)

    def icdf(self, u: Array) -> Array:
        low, high = against(u, self.low, self.high)
        return low + (high - low) * u


class Exponential(Elementwise):
    """Independent exponentials with mean 1 / `rate`."""

    rate: Array

    def __init__(self, shape: Any = (), *, rate: Any = 1.0, dtype: DTypeLike | None = None) -> None:
        self._set(shape, dtype, rate=as_positive("rate", rate))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.rate.dtype == jnp.float64:
            standard = jax.random.exponential(key, shape, jnp.float64)
            return standard / against(standard, self.rate)[0]
        return self._from_words(random_words(key, shape))

    def _from_words(self, words: Array) -> Array:
        # Small survival probabilities keep all their bits, which the far tail needs.
        wide = jnp.float64 if self.rate.dtype == jnp.float64 else jnp.float32
        survival = jnp.minimum(((~words).astype(wide) + 0.5) * 2.0**-32, 1 - jnp.finfo(wide).epsneg)
        return -jnp.log(survival).astype(self.rate.dtype) / against(words, self.rate)[0]

    def log_prob(self, x: Array) -> Array:
        return stats.expon.logpdf(x, scale=1 / against(x, self.rate)[0])

    def icdf(self, u: Array) -> Array:
        return -jnp.log1p(-u) / against(u, self.rate)[0]

    def cumulant(self, theta: Array) -> Array:
        return _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Exponential":
        return self._with(rate=against(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean, self.rate)


class Gamma(Elementwise):
    """Independent gammas with mean `concentration` / `rate`."""

    concentration: Array
    rate: Array

    def __init__(
        self,
        shape: Any = (),
        *,
        concentration: Any,
        rate: Any = 1.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        concentration = as_positive("concentration", concentration)
        self._set(shape, dtype, concentration=concentration, rate=as_positive("rate", rate))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        standard = jax.random.gamma(key, self.concentration, shape, self.rate.dtype)
        return standard / against(standard, self.rate)[0]

    def log_prob(self, x: Array) -> Array:
        concentration, rate = against(x, self.concentration, self.rate)
        return stats.gamma.logpdf(x, concentration, scale=1 / rate)

    def cumulant(self, theta: Array) -> Array:
        return against(theta, self.concentration)[0] * _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Gamma":
        return self._with(rate=against(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean / against(mean, self.concentration)[0], self.rate)


def _gamma_cumulant(theta: Array, rate: Array) -> Array:
    (rate,) = against(theta, rate)
    return jnp.where(theta < rate, -jnp.log1p(-theta / rate), jnp.inf)


def _gamma_tilt(mean: Array, rate: Array) -> Array:
    (rate,) = against(mean, rate)
    return rate - 1 / jnp.clip(mean, 0.01 / rate, 1000 / rate)


class StudentT(Elementwise):
    """Independent Student-t draws with `df` degrees of freedom."""

    df: Array
    _fills_the_line: ClassVar[bool] = True
    _words: ClassVar[int] = 2

    def __init__(self, shape: Any = (), *, df: Any, dtype: DTypeLike | None = None) -> None:
        self._set(shape, dtype, df=as_positive("df", df))

    def _from_words(self, radius_words: Array, angle_words: Array) -> Array:
        # Bailey's (1994) polar formula needs no rejection loop, unlike a normal over a gamma.
        exponential = Exponential(dtype=self.df.dtype)._from_words(radius_words)
        (df,) = against(exponential, self.df)
        angle = jnp.pi * uniform_from_words(angle_words, df.dtype)
        return -jnp.sqrt(df * jnp.expm1(2 * exponential / df)) * jnp.cos(angle)

    def log_prob(self, x: Array) -> Array:
        return stats.t.logpdf(x, *against(x, self.df))
