"""Continuous noises. Draws are differentiable in the parameters."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import LabelKeys, TableLike, plain_labels, read, stop_gradient
from jaxrisk.noise._generators._variates import (
    LEAST_PAIRED,
    normal_tail,
    paired_normals,
    random_uniform,
    signed_tail,
    uniform_from_words,
)
from jaxrisk.noise._laws._base import (
    Elementwise,
    ShapeLike,
    expand_like,
    is_positive,
    nan_unless,
    require,
    require_positive,
)
from jaxrisk.noise._laws._densities import poisson_log_density, student_log_density
from jaxrisk.noise._quantiles._gamma import gamma_quantile
from jaxrisk.noise._quantiles._student import LEAST_DF, student_quantile


class _Continuous(Elementwise):
    """A vector that is made from a series keeps its labels, for others to be matched to."""

    _labels: LabelKeys | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def _set(
        self, shape: ShapeLike, dtype: DTypeLike | None, **given: TableLike
    ) -> dict[str, np.ndarray]:
        tables = [read(name, value) for name, value in given.items()]
        fixed = super()._set(shape, dtype, **{table.name: table for table in tables})
        # The parameters are in the order of the first that has labels.
        axes = [table.axes[0] for table in tables if table.axes and table.axes[0] is not None]
        is_labelled = bool(axes) and self.shape == (len(axes[0].keys),)
        self._labels = plain_labels(axes[0]) if is_labelled else None
        return fixed


class Normal(_Continuous):
    """Independent normals.

    Attributes:
        loc: The mean.
        scale: The standard deviation.

    >>> noise.Normal(loc=[0.0, 5.0], scale=2.0).sample(jax.random.key(0), (3,)).shape
    (3, 2)
    """

    loc: Array
    scale: Array
    _fills_the_line: ClassVar[bool] = True

    def __init__(
        self,
        shape: ShapeLike = (),
        *,
        loc: TableLike = 0.0,
        scale: TableLike = 1.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        fixed = self._set(shape, dtype, loc=loc, scale=scale)
        require(fixed, "scale", lambda x: x >= 0, "zero or positive")

    def _transform(self, *normals: Array) -> Array:
        return self._place(*normals)

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        count = math.prod(shape)
        if self._dtype == jnp.float64 or not LEAST_PAIRED <= count < 2**32:
            return super()._draw(key, shape)
        return self._from_standard(paired_normals(key, count).reshape(shape))

    def _place(self, standard: Array) -> Array:
        loc, scale = expand_like(standard, self.loc, nan_unless(self.scale >= 0, self.scale))
        return loc + scale * standard

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        return stats.norm.logpdf(x, *expand_like(x, self.loc, self.scale))

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        loc, scale = expand_like(theta, self.loc, self.scale)
        return loc * theta + (scale * theta) ** 2 / 2

    def tilt(self, theta: Array) -> "Normal":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        loc, scale = expand_like(theta, self.loc, self.scale)
        return self._with(loc=loc + scale**2 * theta)


class Uniform(_Continuous):
    """Independent uniforms.

    Attributes:
        low: The lower end.
        high: The upper end.

    >>> print(noise.Uniform(low=1.0, high=3.0).icdf(0.25))
    1.5
    """

    low: Array
    high: Array

    def __init__(
        self,
        shape: ShapeLike = (),
        *,
        low: TableLike = 0.0,
        high: TableLike = 1.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        fixed = self._set(shape, dtype, low=low, high=high)
        if "low" in fixed:
            require(fixed, "high", lambda x: ~(x < fixed["low"]), "at least `low`")

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        levels = random_uniform(key, shape, self._working_dtype)
        return self._widened.icdf(levels).astype(self._dtype)

    def _from_words(self, *words: Array) -> Array:
        levels = uniform_from_words(words[0], self._working_dtype)
        return self._widened.icdf(levels).astype(self._dtype)

    def _transform(self, *normals: Array) -> Array:
        (z,) = normals
        low, high = expand_like(z, self.low, self.high)
        inset = nan_unless(high >= low, (high - low) * normal_tail(z))
        x = jnp.where(z > 0, high - inset, low + inset)
        # A loss may take the logarithm of the distance to an end, so no draw rounds onto one.
        low, high, rounded = stop_gradient((low, high, x))
        inside = jnp.clip(rounded, jnp.nextafter(low, high), jnp.nextafter(high, low))
        return x + (inside - rounded)

    @property
    def _edges(self) -> tuple[Array, Array]:
        return self.low, self.high

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        low, high = expand_like(x, self.low, self.high)
        return stats.uniform.logpdf(x, low, high - low)

    def icdf(self, u: Array) -> Array:
        low, high = expand_like(u, self.low, self.high)
        return low + nan_unless(high >= low, high - low) * u


class Exponential(_Continuous):
    """Independent exponentials.

    Attributes:
        rate: One over the mean.

    >>> print(f"{noise.Exponential(rate=2.0).sample(jax.random.key(0), (10_000,)).mean():.1f}")
    0.5
    """

    rate: Array
    _reads_words: ClassVar[bool] = True

    def __init__(
        self, shape: ShapeLike = (), *, rate: TableLike = 1.0, dtype: DTypeLike | None = None
    ) -> None:
        require_positive(self._set(shape, dtype, rate=rate), "rate")

    def _transform(self, *levels: Array) -> Array:
        signed = signed_tail(levels[0], self._dtype)
        tail = jnp.abs(signed)
        return _over_rate(-jnp.where(signed > 0, jnp.log(tail), jnp.log1p(-tail)), self.rate)

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        return stats.expon.logpdf(x, scale=1 / expand_like(x, self.rate)[0])

    def icdf(self, u: Array) -> Array:
        return _over_rate(-jnp.log1p(-u), self.rate)

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        return _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Exponential":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        return self._with(rate=expand_like(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean, self.rate)


class Gamma(_Continuous):
    """Independent gammas, with the mean `concentration` / `rate`.

    Attributes:
        concentration: The shape parameter.
        rate: One over the scale parameter.

    >>> print(f"{noise.Gamma(concentration=3.0).icdf(0.99):.2f}")
    8.41
    """

    concentration: Array
    rate: Array
    _reads_words: ClassVar[bool] = True

    def __init__(
        self,
        shape: ShapeLike = (),
        *,
        concentration: TableLike,
        rate: TableLike = 1.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        fixed = self._set(shape, dtype, concentration=concentration, rate=rate)
        require_positive(fixed, "concentration", "rate")

    def _transform(self, *levels: Array) -> Array:
        concentration = nan_unless(is_positive(self.concentration), self.concentration)
        return _over_rate(gamma_quantile(concentration, *levels), self.rate)

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        concentration, rate = expand_like(x, self.concentration, self.rate)
        inside = jnp.where(x > 0, x, 1)
        density = poisson_log_density(concentration, rate * inside) + jnp.log(
            concentration / inside
        )
        at_zero = jnp.where(
            concentration == 1, jnp.log(rate), stop_gradient(1 - concentration) * jnp.inf
        )
        return jnp.where(x > 0, density, jnp.where(x == 0, at_zero, -jnp.inf))

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        return expand_like(theta, self.concentration)[0] * _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Gamma":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        return self._with(rate=expand_like(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean / expand_like(mean, self.concentration)[0], self.rate)


def _over_rate(standard: Array, rate: Array) -> Array:
    return standard / expand_like(standard, nan_unless(rate > 0, rate))[0]


def _gamma_cumulant(theta: Array, rate: Array) -> Array:
    (rate,) = expand_like(theta, rate)
    return jnp.where(theta < rate, -jnp.log1p(-theta / rate), jnp.inf)


def _gamma_tilt(mean: Array, rate: Array) -> Array:
    """The tilt that gives an exponential this mean, kept within 0.01 to 1,000 times its own."""
    (rate,) = expand_like(mean, rate)
    return rate - 1 / jnp.clip(mean, 0.01 / rate, 1000 / rate)


class StudentT(_Continuous):
    """Independent draws of Student's t.

    Attributes:
        df: The degrees of freedom, at least 0.1. The variance is finite only above 2.

    >>> print(f"{noise.StudentT(df=4.0).icdf(0.975):.2f}")
    2.78
    """

    df: Array
    _reads_words: ClassVar[bool] = True
    _fills_the_line: ClassVar[bool] = True

    def __init__(
        self, shape: ShapeLike = (), *, df: TableLike, dtype: DTypeLike | None = None
    ) -> None:
        wanted = f"at least {LEAST_DF}, below which draws overflow"
        require(self._set(shape, dtype, df=df), "df", lambda x: x >= LEAST_DF, wanted)

    def _transform(self, *levels: Array) -> Array:
        df = nan_unless((self.df >= LEAST_DF) & (self.df < jnp.inf), self.df)
        return student_quantile(df, *levels)

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        return student_log_density(x, *expand_like(x, self.df))
