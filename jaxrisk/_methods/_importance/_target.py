"""The law that a proposal should match, and a weighted sample of it.

A mean is estimated with no variance under the noise's density times what it averages. The VaR
averages the event of passing a threshold, and the ES the excess over it. The target mixes the two,
for every level, each divided by its own mean. With s = `_ES_SHARE`, its density over the noise's is
the mean, over the levels' thresholds t, of

    (1 - s) 1{L > t} / P(L > t) + s (L - t)+ / E[(L - t)+].
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._core import dot
from jaxrisk._methods._importance._mixture import priorities
from jaxrisk.noise import ShiftSpace

# The weight of the excess, against that of the mere event. It was tuned.
_ES_SHARE = 0.15
# An atom at the threshold needs draws of its own if, with the tail, it has less than this mass.
_RARE_ATOM = 0.03
# The target's ratio at a loss beyond a threshold that no draw has passed, until its mass is known.
_UNSEEN = 1e15
# No ratio is larger, so that its products stay within float32.
_LARGEST_RATIO = 1e25
# In thinning, each point's chance is at least this share of an even one.
_LEAST_CHANCE = 0.1
# In a fit, a weight is capped at this many times an even one, or if that is more at this share over
# the noise's dimension. Both were tuned.
_MOST_OVER_EVEN, _MOST_AN_ENTRY = 4, 0.1


class Target(NamedTuple):
    """For each level, the event of passing a threshold and the excess over it, with their means.

    `with_atom` says whether a loss on the threshold counts as passing it.
    """

    thresholds: Float[Array, " levels"]
    with_atom: Array
    probabilities: Float[Array, " levels"]
    mean_excesses: Float[Array, " levels"]

    @classmethod
    def of(cls, thresholds: Array, losses: Array, masses: Array) -> Self:
        """From losses with their probabilities under the noise."""
        terms = jnp.stack([x.astype(masses.dtype) for x in _passes(thresholds, losses)])
        above, from_on, excesses = dot(terms, masses)
        with_atom = (above == 0) | (from_on < _RARE_ATOM)
        return cls(thresholds, with_atom, jnp.where(with_atom, from_on, above), excesses)

    def __call__(self, losses: Array) -> Array:
        """Its density over the noise's, at points with these `losses`."""
        above, from_on, excesses = _passes(self.thresholds, losses)
        with_atom, probabilities, means = (x[:, None] for x in self[1:])
        events = jnp.where(above | (from_on & with_atom), 1 / (probabilities + 1e-30), 0)
        excesses = jnp.where(means > 0, excesses / means, jnp.where(above, _UNSEEN, events))
        mixed = (1 - _ES_SHARE) * events + _ES_SHARE * excesses
        return jnp.mean(jnp.minimum(mixed, _LARGEST_RATIO), axis=0)

    @property
    def has_rare_atom(self) -> Array:
        return self.with_atom & (self.probabilities < _RARE_ATOM)

    @property
    def radius(self) -> Array:
        """About how many standard deviations out a typical level lies."""
        return jnp.mean(radius_of(self.probabilities))


def _passes(thresholds: Array, losses: Array) -> tuple[Array, Array, Array]:
    """By level and loss: whether it is above the threshold, or at least on it, and the excess."""
    losses, thresholds = losses[None], thresholds[:, None]
    gaps = losses - thresholds
    return gaps > 0, losses >= thresholds, jnp.where((gaps > 0) & (gaps < jnp.inf), gaps, 0)


def radius_of(tail: Array) -> Array:
    """About how many standard deviations out a tail lies: a rough normal quantile, up to 8."""
    # A normal tail has z^2 = -2 log(tail) - log(2 pi z^2), whose last term is 3.5 near z = 2.3.
    return jnp.sqrt(jnp.clip(-2 * jnp.log(tail) - 3.5, 2, 64))


class TailSample(NamedTuple):
    """Points of the tail.

    Attributes:
        masses: The probability under the noise that each stands for.
        target_ratios: The target's density over the noise's.
        ratios: The latest proposal's density over the noise's.
    """

    points: Array
    losses: Array
    masses: Array
    target_ratios: Array
    ratios: Array

    @classmethod
    def empty(cls, size: int, space: ShiftSpace) -> Self:
        zero = jnp.zeros(size, space.dtype)
        points = jnp.zeros((size, space.dimension), space.dtype)
        return cls(points, zero - jnp.inf, zero, zero, zero + 1)

    @property
    def weights(self) -> Array:
        """The points' probabilities under the target. They sum to about 1."""
        return self.masses * self.target_ratios

    def pooled(self, points: Array, losses: Array, target_ratios: Array, ratios: Array) -> Self:
        """With new draws from the latest proposal.

        Old and new points share each place as their densities there do (Veach and Guibas, 1995),
        so the old ones keep whatever the new law misses. The old ones count as draws from the
        target, as many as their effective sample size.
        """
        new = points, losses, jnp.ones_like(losses), target_ratios, ratios
        both = self._make(jnp.concatenate(pair) for pair in zip(self, new, strict=True))
        squares = dot(self.weights, self.weights)
        old = jnp.where(squares > 0, both.target_ratios / squares, 0)
        shares = both.masses * old.at[len(self.masses) :].set(1)
        return both._replace(masses=shares / (old + len(losses) * both.ratios))

    def thinned(self, size: int, turn: Array) -> Self:
        """`size` of the points, in a random order by weight. Light modes keep a few."""
        chances = jnp.where(self.weights > 0, jnp.maximum(self.weights, _LEAST_CHANCE / size), 0)
        highest, picks = jax.lax.top_k(priorities(chances, turn), size + 1)
        raised = jnp.where(chances > 0, self.masses * jnp.maximum(highest[-1] / chances, 1), 0)
        return jax.tree.map(lambda x: x[picks[:-1]], self._replace(masses=raised))

    def tempered_weights(self) -> Array:
        """The weights, capped, since a few large ones would leave too few points to fit to."""
        weights = self.weights
        hits = jnp.sum((weights > 0).astype(weights.dtype))
        most = jnp.maximum(_MOST_OVER_EVEN / hits, _MOST_AN_ENTRY / self.points.shape[1])

        def capped(_: Array, total: Array) -> Array:
            return jnp.minimum(weights, most * total).sum()

        total = jax.lax.fori_loop(0, 4, capped, jnp.ones_like(hits))
        return jnp.where(total > 0, jnp.minimum(weights / total, most), 0)
