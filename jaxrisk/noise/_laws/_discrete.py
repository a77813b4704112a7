"""Discrete noises. Counts are drawn as floats, ready for arithmetic."""

from typing import ClassVar

import jax.numpy as jnp
from jax.scipy import special
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._core import TableLike
from jaxrisk.noise._laws._base import Elementwise, ShapeLike, expand_like, nan_unless, require
from jaxrisk.noise._laws._densities import poisson_log_density
from jaxrisk.noise._quantiles._poisson import most_rate, poisson_quantile


class Bernoulli(Elementwise):
    """Independent indicators, as floats.

    Attributes:
        probability: That of a 1.

    >>> defaults = noise.Bernoulli(100, probability=0.02)
    >>> print(f"{defaults.sample(jax.random.key(0), (10_000,)).sum(1).mean():.1f}")
    2.0
    """

    probability: Array
    is_discrete: ClassVar[bool] = True

    def __init__(
        self, shape: ShapeLike = (), *, probability: TableLike, dtype: DTypeLike | None = None
    ) -> None:
        fixed = self._set(shape, dtype, probability=probability)
        require(fixed, "probability", lambda x: x >= 0, "zero or positive")
        require(fixed, "probability", lambda x: x <= 1, "at most 1")

    def _from_words(self, *words: Array) -> Array:
        # All 32 bits count: default probabilities may be far below float32's spacing near 1.
        survival = ((~words[0]).astype(self._working_dtype) + 0.5) * 2.0**-32
        return self._indicator(survival <= expand_like(survival, self._widened.probability)[0])

    def _transform(self, *normals: Array) -> Array:
        (z,) = normals
        return self._indicator(z > -special.ndtri(*expand_like(z, self.probability)))

    def _indicator(self, happens: Array) -> Array:
        valid = (self.probability >= 0) & (self.probability <= 1)
        return nan_unless(valid, happens.astype(self._dtype))

    def log_prob(self, x: Array) -> Array:
        """The log probability of each entry."""
        (probability,) = expand_like(x, self.probability)
        happens = x > 0
        if_so, if_not = jnp.where(happens, probability, 1), jnp.where(happens, 0, probability)
        return jnp.log(if_so) + jnp.log1p(-if_not)

    def icdf(self, u: Array) -> Array:
        return self._indicator(1 - u < expand_like(u, self.probability)[0])

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        return jnp.log1p(expand_like(theta, self.probability)[0] * jnp.expm1(theta))

    def tilt(self, theta: Array) -> "Bernoulli":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        (probability,) = expand_like(theta, self.probability)
        return self._with(probability=probability * jnp.exp(theta - self.cumulant(theta)))

    def _tilt_for_mean(self, mean: Array) -> Array:
        (probability,) = expand_like(mean, self.probability)
        mean = jnp.clip(mean, probability / 10, 1 - (1 - probability) / 10)
        return special.logit(mean) - special.logit(probability)


class Poisson(Elementwise):
    """Independent Poisson counts, as floats.

    Attributes:
        rate: The mean count.

    >>> print(noise.Poisson(rate=3.0).icdf(0.99))
    8.0
    """

    rate: Array
    is_discrete: ClassVar[bool] = True

    def __init__(
        self, shape: ShapeLike = (), *, rate: TableLike, dtype: DTypeLike | None = None
    ) -> None:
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
        """The log probability of each entry."""
        count = jnp.asarray(x, self._dtype)
        density = poisson_log_density(jnp.maximum(count, 0), *expand_like(count, self.rate))
        return jnp.where((count >= 0) & (count == jnp.floor(count)), density, -jnp.inf)

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        return expand_like(theta, self.rate)[0] * jnp.expm1(theta)

    def tilt(self, theta: Array) -> "Poisson":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        return self._with(rate=expand_like(theta, self.rate)[0] * jnp.exp(theta))

    def _tilt_for_mean(self, mean: Array) -> Array:
        return jnp.log(jnp.maximum(mean / expand_like(mean, self.rate)[0], 0.1))
