"""The default model: a whole quantile function for each state, which rises by construction.

With t = logit(level), the VaR is a location plus a rising broken line in t. ES is the integral of
that line, with a generalised Pareto tail beyond its last knot. Every level shares the network, so
the body of the data teaches the tail most of what it needs.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrisk.learn._networks import Dense, Fixed, Network, NetworkWithHead, Weights, batch_features

# The sizes and bounds in this file are heuristics.
# The segments of the broken line, and the patterns by which a state may change their slopes.
_SEGMENTS, _SHAPES = 24, 6
# The knots start at or below this logit, which is a level of 3%.
_LOWEST_LOGIT = -3.5
# The knots go on past the highest level to a tail this much smaller, if that many rows lie there.
_DEEPER = 20
# A state changes the log of a slope by at most this, so that no slope overflows.
_MOST_LOG_TILT = 8.0
# The Pareto shape is read from the last so many segments. It stays well below 1, where ES is
# infinite.
_PARETO_SEGMENTS, _HEAVIEST_SHAPE = 4, 0.7
# The least slope of the first curve, so that none of its segments is flat.
_LEAST_FIRST_SLOPE = 0.02


class Knots(Fixed):
    """Evenly spaced logits of levels. `far_weight` scales the mean loss beyond the last."""

    logits: Weights
    far_weight: Weights

    @classmethod
    def covering(cls, levels: tuple[float, float], rows: int) -> Self:
        """Knots from the lower tail to beyond `levels`, one of them at the highest level."""
        low, high = special.logit(levels)
        tail = min(1 - levels[1], 0.5)
        top = -special.logit(min(tail, max(tail / _DEEPER, _DEEPER / rows)))
        bottom = min(_LOWEST_LOGIT, low)
        spacing = (top - bottom) / (_SEGMENTS - 1)
        first = high - spacing * np.ceil((high - bottom) / spacing)
        return cls(first + spacing * np.arange(_SEGMENTS + 1), np.ones(()))

    @property
    def spacing(self) -> Any:
        return self.logits[1] - self.logits[0]

    def rises(self, logits: Any, slopes: Array) -> Array:
        """From the median to the quantile at each of the `logits`, with a row for each."""
        return jnp.matmul(jax.vmap(self.reach)(logits), slopes, precision="highest")

    def spread(self, slopes: Array) -> Array:
        """Half the mean distance between two losses. It is finite even if their variance is not."""
        below = jax.nn.sigmoid(middles(self.logits))
        return jnp.matmul(self.spacing * below * (1 - below), slopes, precision="highest")

    def reach(self, logit: Any) -> Array:
        """How much of each segment lies between the median and `logit`, with its sign."""
        starts, ends = self.logits[:-1], self.logits[1:]
        return jnp.clip(logit, starts, ends) - jnp.clip(0, starts, ends)


class Curve(NetworkWithHead):
    """A state gives a location, a scale, and weights on a few `shapes` that bend the `profile`.

    The profile and the shapes are logs of the slopes of the segments, and are learnt too.
    """

    profile: Weights
    shapes: Weights
    knots: Knots

    @classmethod
    def flat(
        cls, network: Network, width: int, knots: Knots, quantiles: Callable[[Any], Any]
    ) -> Self:
        """The same law in every state: near that with these `quantiles`, with no segment flat."""
        logits = np.asarray(knots.logits)
        median, *at_knots = quantiles([0.5, *special.expit(logits)])
        profile = np.log(np.diff(at_knots) / (logits[1] - logits[0]) + _LEAST_FIRST_SLOPE)
        profile = np.convolve(np.pad(profile, 2, "edge"), np.array([1, 2, 3, 2, 1]) / 9, "valid")
        bias = np.zeros(2 + _SHAPES)
        bias[:2] = median, np.log(np.e - 1)
        head = Dense(np.zeros((width, 2 + _SHAPES)), bias)
        return cls(network, head, profile, _smooth_shapes(logits), knots)

    def on(self, knots: Knots) -> Self:
        """Nearly the same curve, on other knots."""
        old, new = (middles(np.asarray(k.logits)) for k in (self.knots, knots))
        profile, *shapes = (np.interp(new, old, x) for x in np.vstack([self.profile, self.shapes]))
        return type(self)(self.network, self.head, profile, np.array(shapes), knots)

    def laws(self, z: Array) -> tuple[Array, Array]:
        """For states in the columns of `z`: the medians, and the slopes by segment."""
        outputs = self.head.on_batch(batch_features(self.network, z))
        tilt = jnp.matmul(self.shapes.T, outputs[2:], precision="highest")
        bounded = _MOST_LOG_TILT * jnp.tanh(tilt / _MOST_LOG_TILT)
        slopes = jax.nn.softplus(outputs[1:2]) * jnp.exp(self.profile[:, None] + bounded)
        return outputs[0], slopes

    def far_excess(self, slopes: Array) -> Any:
        """The mean of a loss's excess over the last knot, given that it passes it."""
        # In a Pareto tail the log of the slope is linear in t, and its own slope is the shape.
        growth = jnp.log(slopes[-1] + 1e-12) - jnp.log(slopes[-1 - _PARETO_SEGMENTS] + 1e-12)
        spacing = self.knots.spacing
        shape = jnp.clip(growth / (_PARETO_SEGMENTS * spacing), -1, _HEAVIEST_SHAPE)
        return self.knots.far_weight * slopes[-1] * jnp.exp(shape * spacing / 2) / (1 - shape)

    def __call__(self, z: Array, tails: Array) -> tuple[Array, Array]:
        """VaR, and ES less VaR, in one state at the levels 1 - `tails`."""
        median, slopes = (x[..., 0] for x in self.laws(z[:, None]))
        logits = self.knots.logits
        far = jax.nn.sigmoid(-logits[-1]) * self.far_excess(slopes)

        def at(tail: Array) -> tuple[Array, Array]:
            logit = jnp.log1p(-tail) - jnp.log(tail)
            # The chance of passing t is sigmoid(-t), whose integral is -softplus(-t).
            left = -jnp.diff(jax.nn.softplus(-jnp.maximum(logits, logit)))
            excess = jnp.sum(slopes * jnp.maximum(left, 0)) + far
            return median + jnp.sum(slopes * self.knots.reach(logit)), excess / tail

        return jax.vmap(at)(tails)


def middles(logits: Any) -> Any:
    return (logits[1:] + logits[:-1]) / 2


def _smooth_shapes(logits: np.ndarray) -> np.ndarray:
    """Scale, skew, the weight of each tail, and two slow waves."""
    t = middles(logits)
    upper, lower = np.logaddexp(0, t), np.logaddexp(0, -t)
    return np.array([t**0, np.tanh(t / 2), upper / 4, lower / 4, np.sin(t) / 4, np.cos(t) / 4])
