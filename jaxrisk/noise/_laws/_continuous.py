"""Continuous noises. Draws are differentiable in the parameters."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import LabelKeys, plain_labels, read, stop_gradient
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
    against,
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

    def _set(self, shape: Any, dtype: DTypeLike | None, **given: Any) -> dict[str, np.ndarray]:
        tables = [read(name, value) for name, value in given.items()]
        fixed = super()._set(shape, dtype, **{table.name: table for table in tables})
        # The parameters are in the order of the first that has labels.
        axes = [table.axes[0] for table in tables if table.axes and table.axes[0] is not None]
        is_labelled = bool(axes) and self.shape == (len(axes[0].keys),)
        self._labels = plain_labels(axes[0]) if is_labelled else None
        return fixed


class Normal(_Continuous):
    """Independent normals with mean `loc` and standard deviation `scale`."""

    loc: Array
    scale: Array
    _fills_the_line: ClassVar[bool] = True

    def __init__(
        self, shape: Any = (), *, loc: Any = 0.0, scale: Any = 1.0, dtype: DTypeLike | None = None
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
        loc, scale = against(standard, self.loc, nan_unless(self.scale >= 0, self.scale))
        return loc + scale * standard

    def log_prob(self, x: Array) -> Array:
        return stats.norm.logpdf(x, *against(x, self.loc, self.scale))

    def cumulant(self, theta: Array) -> Array:
        loc, scale = against(theta, self.loc, self.scale)
        return loc * theta + (scale * theta) ** 2 / 2

    def tilt(self, theta: Array) -> "Normal":
        loc, scale = against(theta, self.loc, self.scale)
        return self._with(loc=loc + scale**2 * theta)


class Uniform(_Continuous):
    """Independent uniforms between `low` and `high`."""

    low: Array
    high: Array

    def __init__(
        self, shape: Any = (), *, low: Any = 0.0, high: Any = 1.0, dtype: DTypeLike | None = None
    ) -> None:
        fixed = self._set(shape, dtype, low=low, high=high)
        if "low" in fixed:
            require(fixed, "high", lambda x: ~(x < fixed["low"]), "at least `low`")

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._widened.icdf(random_uniform(key, shape, self._working_dtype)).astype(
            self._dtype
        )

    def _from_words(self, *words: Array) -> Array:
        return self._widened.icdf(uniform_from_words(*words, self._working_dtype)).astype(  # pyright: ignore[reportCallIssue]
            self._dtype
        )

    def _transform(self, *normals: Array) -> Array:
        (z,) = normals
        low, high = against(z, self.low, self.high)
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
        low, high = against(x, self.low, self.high)
        return stats.uniform.logpdf(x, low, high - low)

    def icdf(self, u: Array) -> Array:
        low, high = against(u, self.low, self.high)
        return low + nan_unless(high >= low, high - low) * u


class Exponential(_Continuous):
    """Independent exponentials with mean 1 / `rate`."""

    rate: Array
    _reads_words: ClassVar[bool] = True

    def __init__(self, shape: Any = (), *, rate: Any = 1.0, dtype: DTypeLike | None = None) -> None:
        require_positive(self._set(shape, dtype, rate=rate), "rate")

    def _transform(self, *levels: Array) -> Array:
        signed = signed_tail(levels[0], self._dtype)
        tail = jnp.abs(signed)
        return _over_rate(-jnp.where(signed > 0, jnp.log(tail), jnp.log1p(-tail)), self.rate)

    def log_prob(self, x: Array) -> Array:
        return stats.expon.logpdf(x, scale=1 / against(x, self.rate)[0])

    def icdf(self, u: Array) -> Array:
        return _over_rate(-jnp.log1p(-u), self.rate)

    def cumulant(self, theta: Array) -> Array:
        return _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Exponential":
        return self._with(rate=against(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean, self.rate)


class Gamma(_Continuous):
    """Independent gammas with mean `concentration` / `rate`."""

    concentration: Array
    rate: Array
    _reads_words: ClassVar[bool] = True

    def __init__(
        self,
        shape: Any = (),
        *,
        concentration: Any,
        rate: Any = 1.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        fixed = self._set(shape, dtype, concentration=concentration, rate=rate)
        require_positive(fixed, "concentration", "rate")

    def _transform(self, *levels: Array) -> Array:
        concentration = nan_unless(is_positive(self.concentration), self.concentration)
        return _over_rate(gamma_quantile(concentration, *levels), self.rate)

    def log_prob(self, x: Array) -> Array:
        concentration, rate = against(x, self.concentration, self.rate)
        inside = jnp.where(x > 0, x, 1)
        density = poisson_log_density(concentration, rate * inside) + jnp.log(
            concentration / inside
        )
        at_zero = jnp.where(
            concentration == 1, jnp.log(rate), stop_gradient(1 - concentration) * jnp.inf
        )
        return jnp.where(x > 0, density, jnp.where(x == 0, at_zero, -jnp.inf))

    def cumulant(self, theta: Array) -> Array:
        return against(theta, self.concentration)[0] * _gamma_cumulant(theta, self.rate)

    def tilt(self, theta: Array) -> "Gamma":
        return self._with(rate=against(theta, self.rate)[0] - theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        return _gamma_tilt(mean / against(mean, self.concentration)[0], self.rate)


def _over_rate(standard: Array, rate: Array) -> Array:
    return standard / against(standard, nan_unless(rate > 0, rate))[0]


def _gamma_cumulant(theta: Array, rate: Array) -> Array:
    (rate,) = against(theta, rate)
    return jnp.where(theta < rate, -jnp.log1p(-theta / rate), jnp.inf)


def _gamma_tilt(mean: Array, rate: Array) -> Array:
    (rate,) = against(mean, rate)
    return rate - 1 / jnp.clip(mean, 0.01 / rate, 1000 / rate)


class StudentT(_Continuous):
    """Independent Student-t draws with `df` degrees of freedom."""

    df: Array
    _reads_words: ClassVar[bool] = True
    _fills_the_line: ClassVar[bool] = True

    def __init__(self, shape: Any = (), *, df: Any, dtype: DTypeLike | None = None) -> None:
        wanted = f"at least {LEAST_DF}, below which draws overflow"
        require(self._set(shape, dtype, df=df), "df", lambda x: x >= LEAST_DF, wanted)

    def _transform(self, *levels: Array) -> Array:
        df = nan_unless((self.df >= LEAST_DF) & (self.df < jnp.inf), self.df)
        return student_quantile(df, *levels)

    def log_prob(self, x: Array) -> Array:
        return student_log_density(x, *against(x, self.df))
