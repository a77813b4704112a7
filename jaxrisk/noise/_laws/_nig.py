"""The normal inverse Gaussian law of Barndorff-Nielsen."""

from typing import Any, ClassVar, NoReturn

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk.noise._generators._variates import normal_tail
from jaxrisk.noise._laws._base import (
    Elementwise,
    against,
    is_positive,
    nan_unless,
    require,
    require_positive,
)

_BESSEL_NODES = 48


class NormalInverseGaussian(Elementwise):
    """Independent NIG(alpha, beta, delta, mu) draws, with those parameters in this order:

    `steepness` > |`asymmetry`|, `scale` > 0 and `loc`. The upper tail falls like
    exp(-(steepness - asymmetry) x). Derivatives by the parameters use the likelihood ratio.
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
        shape: Any = (),
        *,
        steepness: Any,
        asymmetry: Any = 0.0,
        scale: Any = 1.0,
        loc: Any = 0.0,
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
        steepness, asymmetry, scale, loc = self._against(root)
        rate = _rate(steepness, asymmetry)
        y = root**2 / (scale * rate)
        stretch = 1 + y / 2 + jnp.sqrt(y) * jnp.sqrt(1 + y / 4)
        takes_larger = (choice > 0) & (normal_tail(choice) * (1 + stretch) < 1)
        variance = scale / rate * jnp.where(takes_larger, stretch, 1 / stretch)
        valid = is_positive(scale) & (jnp.abs(asymmetry) < steepness)
        return nan_unless(valid, loc + asymmetry * variance + jnp.sqrt(variance) * normal)

    def log_prob(self, x: Array) -> Array:
        steepness, asymmetry, scale, loc = self._against(x)
        radius, rate = jnp.hypot(scale, x - loc), _rate(steepness, asymmetry)
        # The exponent is `inner - outer`, which cancel near the mode if the law is almost normal.
        inner, outer = scale * rate + asymmetry * (x - loc), steepness * radius
        cross = rate * (x - loc) - asymmetry * scale
        exponent = jnp.where(inner > 0, -cross * (cross / (outer + jnp.abs(inner))), inner - outer)
        bessel = _scaled_bessel_k1(outer)
        return exponent + jnp.log(steepness * scale * bessel / (jnp.pi * radius))

    def cumulant(self, theta: Array) -> Array:
        steepness, asymmetry, scale, loc = self._against(theta)
        rates = _rate(steepness, asymmetry) + _rate(steepness, asymmetry + theta)
        drop = theta * (2 * asymmetry + theta) / rates
        return jnp.where(
            jnp.abs(asymmetry + theta) < steepness, loc * theta + scale * drop, jnp.inf
        )

    def tilt(self, theta: Array) -> "NormalInverseGaussian":
        return self._with(asymmetry=self._against(theta)[1] + theta)

    def _tilt_for_mean(self, mean: Array) -> Array:
        steepness, asymmetry, scale, loc = self._against(mean)
        sine = jnp.clip((mean - loc) / jnp.hypot(scale, mean - loc), -0.9999, 0.9999)
        return steepness * sine - asymmetry

    def _against(self, x: Array) -> tuple[Array, ...]:
        return against(x, self.steepness, self.asymmetry, self.scale, self.loc)


def _rate(steepness: Array, asymmetry: Array) -> Array:
    return jnp.sqrt((steepness - asymmetry) * (steepness + asymmetry))


def _scaled_bessel_k1(z: Array) -> Array:
    """exp(z) K_1(z), by the midpoint rule on exp(-z (cosh t - 1)) cosh t over t > 0."""
    step = (2 * jnp.arcsinh(jnp.sqrt(20 / z)) / _BESSEL_NODES)[..., None]
    (nodes,) = against(step, jnp.arange(_BESSEL_NODES, dtype=z.dtype) + 0.5)
    rise = 2 * jnp.sinh(step * nodes / 2) ** 2
    return jnp.sum(step * jnp.exp(-z[..., None] * rise) * (1 + rise), axis=-1)
