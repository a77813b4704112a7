"""The normal inverse Gaussian law of Barndorff-Nielsen."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._checks import as_floats, as_positive, is_traced
from jaxrisk.noise._base import Elementwise, against
from jaxrisk.noise._bits import normal_from_words, uniform_from_words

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
    _jumps: ClassVar[bool] = True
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
        self._set(
            shape,
            dtype,
            steepness=as_positive("steepness", steepness),
            asymmetry=as_floats("asymmetry", asymmetry),
            scale=as_positive("scale", scale),
            loc=as_floats("loc", loc),
        )
        if not is_traced((steepness, asymmetry)) and np.any(
            np.abs(asymmetry) >= np.asarray(steepness)
        ):
            raise ValueError(
                f"`asymmetry` must be smaller in size than `steepness`, got {asymmetry}."
            )

    def _from_words(self, *words: Array) -> Array:
        # A normal whose variance is inverse Gaussian (Michael, Schucany and Haas, 1976).
        steepness, asymmetry, scale, loc = self._against(words[0])
        root, normal = (normal_from_words(x, loc.dtype) for x in words[:2])
        rate = _rate(steepness, asymmetry)
        y = root**2 / (scale * rate)
        stretch = 1 + y / 2 + jnp.sqrt(y + y**2 / 4)
        takes_larger = uniform_from_words(words[2], loc.dtype) * (1 + stretch) > stretch
        variance = scale / rate * jnp.where(takes_larger, stretch, 1 / stretch)
        return loc + asymmetry * variance + jnp.sqrt(variance) * normal

    def log_prob(self, x: Array) -> Array:
        steepness, asymmetry, scale, loc = self._against(x)
        radius = jnp.hypot(scale, x - loc)
        exponent = scale * _rate(steepness, asymmetry) + asymmetry * (x - loc) - steepness * radius
        bessel = _scaled_bessel_k1(steepness * radius)
        return exponent + jnp.log(steepness * scale * bessel / (jnp.pi * radius))

    def cumulant(self, theta: Array) -> Array:
        steepness, asymmetry, scale, loc = self._against(theta)
        drop = _rate(steepness, asymmetry) - _rate(steepness, asymmetry + theta)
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
