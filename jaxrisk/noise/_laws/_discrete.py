"""Discrete noises. Counts are drawn as floats, ready for arithmetic."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy import special
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk.noise._laws._base import Elementwise, against, nan_unless, require
from jaxrisk.noise._laws._densities import poisson_log_density
from jaxrisk.noise._quantiles._poisson import most_rate, poisson_quantile


class Bernoulli(Elementwise):
    """Independent indicators: 1 with the given `probability`, else 0."""

    probability: Array
    is_discrete: ClassVar[bool] = True

    def __init__(
        self, shape: Any = (), *, probability: Any, dtype: DTypeLike | None = None
    ) -> None:
        fixed = self._set(shape, dtype, probability=probability)
        require(fixed, "probability", lambda x: x >= 0, "zero or positive")
        require(fixed, "probability", lambda x: x <= 1, "at most 1")

    def _from_words(self, *words: Array) -> Array:
        # All 32 bits count: default probabilities may be far below float32's spacing near 1.
        survival = ((~words[0]).astype(self._working_dtype) + 0.5) * 2.0**-32
        return self._indicator(survival <= against(survival, self._widened.probability)[0])

    def _transform(self, *normals: Array) -> Array:
        (z,) = normals
        return self._indicator(z > -special.ndtri(*against(z, self.probability)))

    def _indicator(self, happens: Array) -> Array:
        valid = (self.probability >= 0) & (self.probability <= 1)
        return nan_unless(valid, happens.astype(self._dtype))

    def log_prob(self, x: Array) -> Array:
        (probability,) = against(x, self.probability)
        happens = x > 0
        if_so, if_not = jnp.where(happens, probability, 1), jnp.where(happens, 0, probability)
        return jnp.log(if_so) + jnp.log1p(-if_not)

    def icdf(self, u: Array) -> Array:
        return self._indicator(1 - u < against(u, self.probability)[0])

    def cumulant(self, theta: Array) -> Array:
        return jnp.log1p(against(theta, self.probability)[0] * jnp.expm1(theta))

    def tilt(self, theta: Array) -> "Bernoulli":
        (probability,) = against(theta, self.probability)
        return self._with(probability=probability * jnp.exp(theta - self.cumulant(theta)))

    def _tilt_for_mean(self, mean: Array) -> Array:
        (probability,) = against(mean, self.probability)
        mean = jnp.clip(mean, probability / 10, 1 - (1 - probability) / 10)
        return special.logit(mean) - special.logit(probability)


class Poisson(Elementwise):
    """Independent Poisson counts with mean `rate`."""

    rate: Array
    is_discrete: ClassVar[bool] = True

    def __init__(self, shape: Any = (), *, rate: Any, dtype: DTypeLike | None = None) -> None:
        fixed = self._set(shape, dtype, rate=rate)
        most = most_rate(self._dtype)
        wanted = f"at most {most:.4g} for {self._dtype} to hold each count (float64 holds more)"
        require(fixed, "rate", lambda x: x >= 0, "zero or positive")
        require(fixed, "rate", lambda x: x <= most, wanted)

    def _from_standard(self, *normals: Array) -> Array:
        rate, z = self._widened.rate, normals[0].astype(self._working_dtype)
        valid = (rate >= 0) & (rate <= most_rate(self._dtype))
        return nan_unless(valid, poisson_quantile(rate, z)).astype(self._dtype)

    def log_prob(self, x: Array) -> Array:
        count = jnp.asarray(x, self._dtype)
        density = poisson_log_density(jnp.maximum(count, 0), *against(count, self.rate))
        return jnp.where((count >= 0) & (count == jnp.floor(count)), density, -jnp.inf)

    def cumulant(self, theta: Array) -> Array:
        return against(theta, self.rate)[0] * jnp.expm1(theta)

    def tilt(self, theta: Array) -> "Poisson":
        return self._with(rate=against(theta, self.rate)[0] * jnp.exp(theta))

    def _tilt_for_mean(self, mean: Array) -> Array:
        return jnp.log(jnp.maximum(mean / against(mean, self.rate)[0], 0.1))
