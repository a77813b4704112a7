"""The one number that a search lowers: an ES, or an objective with a price on each ES limit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from jaxrisk._core import Traced
from jaxrisk._summaries import ratio

# These numbers are heuristics. They set how fast the prices settle, and not where.
# The unit in which a limit is passed is this multiple of ES - VaR.
_STIFFNESS = 1.7
# A step changes the log of a price by the gain times that excess, which counts up to so many units.
_GAIN, _MOST_EXCESS = 0.06, 5
# The gain falls with the step size, but only as this power of it, so that prices keep up.
_GAIN_DECAY = 0.2
# The log of a price stays this near that of its first guess, so that float32 never overflows.
_RANGE = 25.0
# The weight of a new batch in the moving averages of the units: with no objective, and with one,
# whose prices move too. Both are judgements.
_NEW_DEPTH, _NEW_UNIT = 0.1, 0.2


class Prices(NamedTuple):
    """The Lagrange multipliers, each of which is the shadow price of one limit.

    Attributes:
        guesses: The first guess at each price.
        logs: The log of each price over its guess.
        units: The change of each ES that counts as 1 in the penalty.
    """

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
        """Prices at which the gradient of each ES, in `slopes`, is as long as the objective's."""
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
        """The merit's gradient from the `slopes` of the ES's, and its derivative by each ES."""
        gradient, weights = jax.grad(self.value, (0, 1))(params, es, prices)
        for i, slope in enumerate(slopes):
            gradient = jax.tree.map(
                lambda g, s, w=weights[i]: g + w.astype(g.dtype) * s, gradient, slope
            )
        return gradient, weights

    def next_prices(self, prices: Prices, es: Array, depths: Array, rate: Array) -> Prices:
        """After one batch, at the step size `rate`. The units are moving averages."""
        if self.objective is None:
            return prices._replace(units=(1 - _NEW_DEPTH) * prices.units + _NEW_DEPTH * depths)
        excess = jnp.clip(self._excess(es, prices), -_MOST_EXCESS, _MOST_EXCESS)
        change = _GAIN * rate**_GAIN_DECAY * excess
        logs = jnp.clip(prices.logs + change, -_RANGE, _RANGE)
        units = (1 - _NEW_UNIT) * prices.units + _NEW_UNIT * self._units(es, depths)
        return Prices(prices.guesses, logs, units)

    def _objective(self, params: PyTree) -> Array:
        assert self.objective is not None
        return self.objective(params).astype(float)

    def _excess(self, es: Array, prices: Prices) -> Array:
        assert self.limits is not None
        return ratio(es - self.limits, prices.units)

    def _units(self, es: Array, depths: Array) -> Array:
        assert self.limits is not None
        # Far from its limit the unit grows, so that the excess stays within 4.
        units = jnp.maximum(_STIFFNESS * depths, jnp.abs(es - self.limits) / 4)
        return jnp.where(units > 0, units, 1e-20)


def _norm(tree: PyTree) -> Array:
    return optax.tree.norm(jax.tree.map(lambda x: x.astype(float), tree))
