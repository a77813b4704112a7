"""The option and the swap of Crépey, Frikha and Louzi (2024), sections 4 and 5."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxrisk._model import Model
from jaxrisk.nested import NestedModel
from jaxrisk.noise import Normal


class NestedOption(eqx.Module):
    """An option that pays -W(1)^2, for a Brownian motion W. The loss is horizon (y^2 - 1).

    Attributes:
        horizon: How long it is held, between 0 and 1.

    >>> print("{:.2f} {:.2f}".format(*cases.NestedOption().exact(0.975)))
    2.01 2.90
    """

    horizon: float | Array = 0.5

    def __call__(self, y: Array, z: Array) -> Array:
        return (self.horizon**0.5 * y + (1 - self.horizon) ** 0.5 * z) ** 2 - 1

    def model(self) -> NestedModel:
        """The loss as a conditional mean, for the nested methods."""
        return NestedModel(self, Normal(), Normal())

    def exact_model(self) -> Model:
        """The same loss with its conditional mean in closed form."""
        return Model(lambda y: self.horizon * (y**2 - 1), Normal())

    def exact(self, alpha: float | Array) -> tuple[Array, Array]:
        """VaR and ES in closed form. They are differentiable."""
        tail = jnp.asarray(1 - alpha)
        edge = -ndtri(tail / 2)
        return self.horizon * (edge**2 - 1), self.horizon * 2 * edge * norm.pdf(edge) / tail


class NestedSwap(eqx.Module):
    """A short quarterly swap at par on a lognormal rate, held until `horizon`.

    The loss is in basis points of a leg. An inner draw takes the rate to each later fixing.

    Attributes:
        volatility, drift: Those of the lognormal rate, a year.
        rate: The interest rate that discounts.
        horizon: How long the swap is held, in years. It ends before the next fixing.
        coupons: The number of quarterly coupons.

    >>> print("{:.0f} {:.0f}".format(*cases.NestedSwap().exact(0.85)))
    220 334
    """

    volatility: float | Array = 0.2
    drift: float | Array = 0.12
    rate: float | Array = 0.02
    horizon: float | Array = 7 / 360
    coupons: int = eqx.field(static=True, default=4)

    def __call__(self, y: Array, z: Array) -> Array:
        log_rate, value = self._log_growth(self.horizon, y), jnp.zeros_like(y)
        for i, weight in enumerate(self._weights()):
            log_rate += self._log_growth(0.25 - self.horizon if i == 0 else 0.25, z[i])
            value += weight * (jnp.exp(log_rate) - 1)
        return value

    def model(self) -> NestedModel:
        """The loss as a conditional mean, for the nested methods."""
        return NestedModel(self, Normal(), Normal(self.coupons - 1))

    def exact_model(self) -> Model:
        """The same loss with its conditional mean in closed form."""
        return Model(self._loss, Normal())

    def exact(self, alpha: float | Array) -> tuple[Array, Array]:
        """VaR and ES in closed form. They are differentiable."""
        tail = jnp.asarray(1 - alpha)
        edge, width = -ndtri(tail), self.volatility * self.horizon**0.5
        return self._loss(edge), sum(self._weights()) * (ndtr(width - edge) / tail - 1)

    def _loss(self, y: Array) -> Array:
        return sum(self._weights()) * jnp.expm1(self._log_growth(self.horizon, y))

    def _log_growth(self, time: float | Array, normal: Array) -> Array:
        return self.volatility * time**0.5 * normal - self.volatility**2 * time / 2

    def _weights(self) -> list[Array]:
        """The share of a leg in each coupon but the first, which is already fixed."""
        values = [jnp.exp((self.drift - self.rate) * i / 4) for i in range(self.coupons)]
        return [1e4 * value / sum(values) for value in values[1:]]
