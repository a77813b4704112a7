"""Discrete noises. Counts are drawn as floats, ready for arithmetic."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_floats, as_key, as_positive, is_traced
from jaxrisk.noise._base import Elementwise, against


class Bernoulli(Elementwise):
    """Independent indicators: 1 with the given `probability`, else 0."""

    probability: Array
    is_discrete: ClassVar[bool] = True

    def __init__(
        self, shape: Any = (), *, probability: Any, dtype: DTypeLike | None = None
    ) -> None:
        checked = as_positive("probability", probability, or_zero=True)
        if not is_traced(probability) and np.max(np.asarray(probability)) > 1:
            raise ValueError(f"`probability` must be at most 1, got {np.max(probability)}.")
        self._set(shape, dtype, probability=checked)

    def _from_words(self, words: Array) -> Array:
        # All 32 bits count: default probabilities may be far below float32's spacing near 1.
        (probability,) = against(words, self.probability)
        survival = ((~words).astype(probability.dtype) + 0.5) * 2.0**-32
        drawn = (survival <= probability).astype(probability.dtype)
        return jnp.where(jnp.isnan(probability), jnp.nan, drawn)

    def log_prob(self, x: Array) -> Array:
        (probability,) = against(x, self.probability)
        return jnp.log(jnp.where(x > 0, probability, 1 - probability))

    def icdf(self, u: Array) -> Array:
        return (1 - u < against(u, self.probability)[0]).astype(self.probability.dtype)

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
        self._set(shape, dtype, rate=as_positive("rate", rate, or_zero=True))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        counts = jax.random.poisson(key, self.rate, shape).astype(self.rate.dtype)
        return jnp.where(against(counts, self.rate)[0] >= 0, counts, jnp.nan)

    def log_prob(self, x: Array) -> Array:
        return stats.poisson.logpmf(x, *against(x, self.rate))

    def cumulant(self, theta: Array) -> Array:
        return against(theta, self.rate)[0] * jnp.expm1(theta)

    def tilt(self, theta: Array) -> "Poisson":
        return self._with(rate=against(theta, self.rate)[0] * jnp.exp(theta))

    def _tilt_for_mean(self, mean: Array) -> Array:
        return jnp.log(jnp.maximum(mean / against(mean, self.rate)[0], 0.1))


class Resample(eqx.Module):
    """Rows of `data`, drawn with replacement: historical simulation."""

    data: Array
    _by_row: ClassVar[bool] = True

    def __init__(self, data: Any) -> None:
        self.data = as_floats("data", data)
        if self.data.ndim == 0 or self.data.shape[0] == 0:
            raise ValueError(f"`data` must have at least one row, got shape {self.data.shape}.")

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.data[jax.random.randint(as_key(key), sample_shape, 0, len(self.data))]

    def _from_words(self, words: Array) -> Array:
        # The high word of words x rows, from 16-bit halves: exact without 64-bit integers.
        (high, low), (many, few) = (words >> 16, words & 0xFFFF), divmod(len(self.data), 2**16)
        middle = high * few + ((low * few) >> 16)
        return self.data[high * many + (middle >> 16) + (((middle & 0xFFFF) + low * many) >> 16)]
