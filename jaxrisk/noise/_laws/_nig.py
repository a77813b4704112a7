"""The normal inverse Gaussian law of Barndorff-Nielsen."""

from typing import ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._core import TableLike
from jaxrisk.noise._generators._variates import normal_tail
from jaxrisk.noise._laws._base import (
    Elementwise,
    ShapeLike,
    expand_like,
    is_positive,
    nan_unless,
    require,
    require_positive,
)

# The nodes of the quadrature for the Bessel function in the density.
_BESSEL_NODES = 48


class NormalInverseGaussian(Elementwise):
    """Independent NIG(alpha, beta, delta, mu) draws.

    The upper tail falls like exp(-(steepness - asymmetry) x). Derivatives by the parameters use the
    likelihood ratio.

    Attributes:
        steepness: alpha, which must be above the size of `asymmetry`.
        asymmetry: beta. A positive one skews the law to the right.
        scale: delta, which must be positive.
        loc: mu.

    >>> returns = noise.NormalInverseGaussian(steepness=2.0, scale=0.5)
    >>> print(f"{returns.sample(jax.random.key(0), (100_000,)).std():.1f}")
    0.5
    """

    steepness: Array
    asymmetry: Array
    scale: Array
    loc: Array
    # The sampler chooses between two roots, so a draw jumps as the parameters move.
    has_rsample: ClassVar[bool] = False
    _fills_the_line: ClassVar[bool] = True
    _words: ClassVar[int] = 3

    def __init__(
        self,
        shape: ShapeLike = (),
        *,
        steepness: TableLike,
        asymmetry: TableLike = 0.0,
        scale: TableLike = 1.0,
        loc: TableLike = 0.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        fixed = self._set(
            shape, dtype, steepness=steepness, asymmetry=asymmetry, scale=scale, loc=loc
        )
        require_positive(fixed, "steepness", "scale")
        if "steepness" in fixed:
            wanted = "smaller in size than `steepness`"
            require(fixed, "asymmetry", lambda x: np.abs(x) < fixed["steepness"], wanted)

    @property
    def icdf(self) -> NoReturn:  # pyright: ignore[reportIncompatibleMethodOverride]
        raise AttributeError("The normal inverse Gaussian law has no quantile function here.")

    def _transform(self, *normals: Array) -> Array:
        # A normal whose variance is inverse Gaussian (Michael, Schucany and Haas, 1976).
        root, normal, choice = normals
        steepness, asymmetry, scale, loc = self._parameters_like(root)
        rate = _rate(steepness, asymmetry)
        y = root**2 / (scale * rate)
        stretch = 1 + y / 2 + jnp.sqrt(y) * jnp.sqrt(1 + y / 4)
        takes_larger = (choice > 0) & (normal_tail(choice) * (1 + stretch) < 1)
        variance = scale / rate * jnp.where(takes_larger, stretch, 1 / stretch)
        valid = is_positive(scale) & (jnp.abs(asymmetry) < steepness)
        return nan_unless(valid, loc + asymmetry * variance + jnp.sqrt(variance) * normal)

    def log_prob(self, x: Array) -> Array:
        """The log density of each entry."""
        steepness, asymmetry, scale, loc = self._parameters_like(x)
        radius, rate = jnp.hypot(scale, x - loc), _rate(steepness, asymmetry)
        # The exponent is `inner - outer`, which cancel near the mode if the law is almost normal.
        inner, outer = scale * rate + asymmetry * (x - loc), steepness * radius
        cross = rate * (x - loc) - asymmetry * scale
        exponent = jnp.where(inner > 0, -cross * (cross / (outer + jnp.abs(inner))), inner - outer)
        bessel = _scaled_bessel_k1(outer)
        return exponent + jnp.log(steepness * scale * bessel / (jnp.pi * radius))

    def cumulant(self, theta: Array) -> Array:
        """log E[exp(theta X)], for each entry."""
        steepness, asymmetry, scale, loc = self._parameters_like(theta)
        rates = _rate(steepness, asymmetry) + _rate(steepness, asymmetry + theta)
        drop = theta * (2 * asymmetry + theta) / rates
        return jnp.where(
            jnp.abs(asymmetry + theta) < steepness, loc * theta + scale * drop, jnp.inf
        )

    def tilt(self, theta: Array) -> "NormalInverseGaussian":
        """The noise whose density is this one's times exp(theta x - cumulant(theta))."""
        return self._with(asymmetry=self._parameters_like(theta)[1] + theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        steepness, asymmetry, scale, loc = self._parameters_like(mean)
        sine = jnp.clip((mean - loc) / jnp.hypot(scale, mean - loc), -0.9999, 0.9999)
        return steepness * sine - asymmetry

    def _parameters_like(self, x: Array) -> tuple[Array, ...]:
        return expand_like(x, self.steepness, self.asymmetry, self.scale, self.loc)


def _rate(steepness: Array, asymmetry: Array) -> Array:
    return jnp.sqrt((steepness - asymmetry) * (steepness + asymmetry))


def _scaled_bessel_k1(z: Array) -> Array:
    """exp(z) K_1(z), by the midpoint rule on exp(-z (cosh t - 1)) cosh t over t > 0."""
    step = (2 * jnp.arcsinh(jnp.sqrt(20 / z)) / _BESSEL_NODES)[..., None]
    (nodes,) = expand_like(step, jnp.arange(_BESSEL_NODES, dtype=z.dtype) + 0.5)
    rise = 2 * jnp.sinh(step * nodes / 2) ** 2
    return jnp.sum(step * jnp.exp(-z[..., None] * rise) * (1 + rise), axis=-1)
