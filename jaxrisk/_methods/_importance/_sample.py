"""What the pilot keeps of its draws: a weighted sample of the tail, which each round renews."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._methods._importance._arithmetic import dot, priorities
from jaxrisk.noise import ShiftSpace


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
        """Under the target. They sum to about 1."""
        return self.masses * self.target_ratios

    def pooled(self, points: Array, losses: Array, target_ratios: Array, ratios: Array) -> Self:
        """With new draws from the latest proposal.

        Old and new points share each place as their densities there do (Veach and Guibas, 1995),
        so the old ones keep whatever the new law misses.
        """
        new = points, losses, jnp.ones_like(losses), target_ratios, ratios
        both = self._make(jnp.concatenate(pair) for pair in zip(self, new, strict=True))
        squares = dot(self.weights, self.weights)
        old = jnp.where(squares > 0, both.target_ratios / squares, 0)
        shares = both.masses * old.at[len(self.masses) :].set(1)
        return both._replace(masses=shares / (old + len(losses) * both.ratios))

    def thinned(self, size: int, turn: Array) -> Self:
        """`size` of the points, in a random order by weight. Light modes keep a few."""
        chances = jnp.where(self.weights > 0, jnp.maximum(self.weights, 0.1 / size), 0)
        highest, picks = jax.lax.top_k(priorities(chances, turn), size + 1)
        raised = jnp.where(chances > 0, self.masses * jnp.maximum(highest[-1] / chances, 1), 0)
        return jax.tree.map(lambda x: x[picks[:-1]], self._replace(masses=raised))

    def tempered_weights(self) -> Array:
        """A few large weights would leave too few points to fit to, so they are capped."""
        weights = self.weights
        hits = jnp.sum((weights > 0).astype(weights.dtype))
        most = jnp.maximum(4 / hits, 0.1 / self.points.shape[1])

        def capped(_: Array, total: Array) -> Array:
            return jnp.minimum(weights, most * total).sum()

        total = jax.lax.fori_loop(0, 4, capped, jnp.ones_like(hits))
        return jnp.where(total > 0, jnp.minimum(weights / total, most), 0)
