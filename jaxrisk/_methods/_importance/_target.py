"""The law that a proposal should match: the noise's, times what the estimates average."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrisk._methods._importance._arithmetic import dot

# The weight of the excess, against that of the mere event.
_ES_SHARE = 0.15
# An atom at the threshold needs draws of its own if, with the tail, it has less than this mass.
_RARE_ATOM = 0.03
# The target's ratio at a loss beyond a threshold that no draw has passed, until its mass is known.
_UNSEEN = 1e15


class Target(NamedTuple):
    """For each level, the event of passing a threshold and the excess over it, with their means."""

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
        """Its density over the noise's."""
        above, from_on, excesses = _passes(self.thresholds, losses)
        with_atom, probabilities, means = (x[:, None] for x in self[1:])
        events = jnp.where(above | (from_on & with_atom), 1 / (probabilities + 1e-30), 0)
        excesses = jnp.where(means > 0, excesses / means, jnp.where(above, _UNSEEN, events))
        return jnp.mean(jnp.minimum((1 - _ES_SHARE) * events + _ES_SHARE * excesses, 1e25), axis=0)

    @property
    def has_rare_atom(self) -> Array:
        return self.with_atom & (self.probabilities < _RARE_ATOM)

    @property
    def radius(self) -> Array:
        """Of a typical level."""
        return jnp.mean(radius_of(self.probabilities))


def _passes(thresholds: Array, losses: Array) -> tuple[Array, Array, Array]:
    """By level and loss: whether it is above the threshold, or at least on it, and the excess."""
    losses, thresholds = losses[None], thresholds[:, None]
    gaps = losses - thresholds
    return gaps > 0, losses >= thresholds, jnp.where((gaps > 0) & (gaps < jnp.inf), gaps, 0)


def radius_of(tail: Array) -> Array:
    """About how many standard deviations out a tail lies."""
    return jnp.sqrt(jnp.clip(-2 * jnp.log(tail) - 3.5, 2, 64))
