"""Portfolio 1 of Bardou, Frikha and Pagès (2008): a short put, held to expiry."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from jaxrisk._model import Model
from jaxrisk.noise import Normal


class ShortPut(eqx.Module):
    """The loss (strike - S_T)+ - exp(rate T) premium, with S_T lognormal.

    The default premium is the Black-Scholes price at the other defaults.
    """

    spot: float | Array = 100.0
    strike: float | Array = 110.0
    volatility: float | Array = 0.2
    rate: float | Array = 0.05
    maturity: float | Array = 1.0
    premium: float | Array = 10.675325

    def __call__(self, x: Array) -> Array:
        width = self.volatility * self.maturity**0.5
        growth = jnp.exp(self.rate * self.maturity)
        price = self.spot * growth * jnp.exp(width * x - width**2 / 2)
        return jnp.maximum(self.strike - price, 0) - growth * self.premium

    def model(self) -> Model:
        return Model(self, Normal())

    def exact(self, alpha: Any) -> tuple[Array, Array]:
        """VaR and ES in closed form. They are differentiable."""
        tail = jnp.asarray(1 - alpha)
        width = self.volatility * self.maturity**0.5
        growth = jnp.exp(self.rate * self.maturity)
        at_strike = jnp.log(self.strike / (self.spot * growth)) / width + width / 2
        edge = jnp.minimum(ndtri(tail), at_strike)
        payoff = self.strike * ndtr(edge) - self.spot * growth * ndtr(edge - width)
        return self(ndtri(tail)), payoff / tail - growth * self.premium
