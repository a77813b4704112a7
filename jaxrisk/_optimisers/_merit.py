"""The one number that a search lowers: an ES, or an objective with a price on each ES limit."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxrisk._core import Traced
from jaxrisk._summaries import ratio

# A price grows e-fold where an ES passes its limit by this many mean excesses.
_STIFFNESS = 1.7
_GAIN, _RANGE = 0.06, 25.0


class Prices(NamedTuple):
    """For each limit: a guess at its price, the log of the price over it, and a unit of ES."""

    guesses: Float[Array, " limits"]
    logs: Float[Array, " limits"]
    units: Float[Array, " limits"]

    @property
    def values(self) -> Array:
        return self.guesses * jnp.exp(self.logs)

    @property
    def scale(self) -> Array:
        """A merit over this keeps its size while the prices move."""
        return 1 + jnp.exp(self.logs).sum()


class Merit(NamedTuple):
    """With no `objective`, the sum of the ES's. Else an augmented Lagrangian.

    That is the exponential method of multipliers (Tseng and Bertsekas, 1993), with a quadratic
    penalty beyond each limit. A price moves by factors, so it needs no unit. It falls toward 0 if
    its limit does not bind, and grows without end if the limit cannot be met, which leaves the
    search to lower that ES alone.
    """

    objective: Traced | None = None
    limits: Float[Array, " limits"] | None = None

    def first_prices(
        self, params: PyTree, es: Array, depths: Array, slopes: list[PyTree]
    ) -> Prices:
        zero = jnp.zeros_like(es)
        if self.objective is None:
            return Prices(zero + 1, zero, depths)
        value, slope = jax.value_and_grad(self._objective)(params)
        units = self._units(es, depths)
        guesses = _norm(slope) / jnp.stack([_norm(x) for x in slopes])
        fallback = jnp.where(value != 0, jnp.abs(value), 1) / units
        return Prices(
            jnp.where((guesses > 0) & (guesses < jnp.inf), guesses, fallback), zero, units
        )

    def value(self, params: PyTree, es: Array, prices: Prices) -> Array:
        if self.objective is None:
            return es.sum()
        excess = self._excess(es, prices)
        penalties = jnp.where(excess > 0, excess + excess**2 / 2, jnp.expm1(jnp.minimum(excess, 0)))
        return self._objective(params) + jnp.sum(prices.values * prices.units * penalties)

    def gradient(
        self, params: PyTree, es: Array, slopes: list[PyTree], prices: Prices
    ) -> tuple[PyTree, Array]:
        """From that of each ES. With it come the weights that those have in it."""
        gradient, weights = jax.grad(self.value, (0, 1))(params, es, prices)
        for i, slope in enumerate(slopes):
            gradient = jax.tree.map(
                lambda g, s, w=weights[i]: g + w.astype(g.dtype) * s, gradient, slope
            )
        return gradient, weights

    def next_prices(self, prices: Prices, es: Array, depths: Array, rate: Array) -> Prices:
        if self.objective is None:
            return prices._replace(units=0.9 * prices.units + 0.1 * depths)
        change = _GAIN * rate**0.2 * jnp.clip(self._excess(es, prices), -5, 5)
        logs = jnp.clip(prices.logs + change, -_RANGE, _RANGE)
        return Prices(prices.guesses, logs, 0.8 * prices.units + 0.2 * self._units(es, depths))

    def _objective(self, params: PyTree) -> Array:
        assert self.objective is not None
        return self.objective(params).astype(float)

    def _excess(self, es: Array, prices: Prices) -> Array:
        assert self.limits is not None
        return ratio(es - self.limits, prices.units)

    def _units(self, es: Array, depths: Array) -> Array:
        assert self.limits is not None
        units = jnp.maximum(_STIFFNESS * depths, jnp.abs(es - self.limits) / 4)
        return jnp.where(units > 0, units, 1e-20)

    @classmethod
    def of(cls, objective: Traced, limits: Array) -> Self:
        return cls(objective, limits.astype(float).ravel())


def _norm(tree: PyTree) -> Array:
    return optax.tree.norm(jax.tree.map(lambda x: x.astype(float), tree))
