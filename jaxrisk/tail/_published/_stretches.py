"""Batch means: error bars for a recursion on dependent draws.

The run is cut into consecutive stretches, which are nearly independent once they are much longer
than the draws' memory. Their spread then gives the error of the whole. The length is not known in
advance, so it doubles whenever the stretches are used up, and there are 32 to 64 of them.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrisk._summaries import ratio

# Twice the number of lanes, so that 32 are left after each doubling.
_MOST = 64
# With fewer stretches their spread is too rough. Neighbours that are more alike than this, which
# is over two standard errors, show that the stretches are shorter than the memory.
_LEAST, _MOST_CORRELATION = 24, 0.4


class Stretches(eqx.Module):
    """The run's totals as each stretch ended. The first total counts the draws.

    Attributes:
        totals: A row for each stretch. Those not yet reached are zero.
        length: The draws of a stretch.
        origin: The totals before the first.
    """

    totals: Float[Array, "stretches sums"]
    length: Float[Array, ""]
    origin: Float[Array, " sums"]
    degrees_of_freedom: ClassVar[int] = _MOST // 2 - 1

    @classmethod
    def after(cls, origin: Float[Array, " sums"], dtype: DTypeLike) -> Self:
        """No stretches yet, for a run whose totals stand at `origin`."""
        return cls(jnp.zeros((_MOST, len(origin)), dtype), jnp.ones((), dtype), origin)

    def add(self, totals: Float[Array, " sums"], added: Array) -> Self:
        """With the run's `totals` after a block that `added` so many draws."""
        totals = totals - self.origin
        is_full = totals[0] > _MOST * self.length
        later = jnp.where(self.totals[1::2, :1] > 0, self.totals[1::2], self.totals[::2])
        kept = jnp.where(is_full, jnp.pad(later, ((0, _MOST // 2), (0, 0))), self.totals)
        length = jnp.where(is_full, 2 * self.length, self.length)
        # The first block sets the least length, so that no block spans two stretches.
        length = jnp.maximum(length, 2 ** jnp.ceil(jnp.log2(added)))
        place = jnp.clip(jnp.ceil(totals[0] / length) - 1, 0, _MOST - 1).astype(jnp.int32)
        return type(self)(kept.at[place].set(totals), length, self.origin)

    def errors(self, weights: Float[Array, "figures sums"]) -> tuple[Array, Array]:
        """The standard errors of `weights` @ the mean sums; and whether they can be trusted."""
        is_reached = self.totals[:, 0] > 0
        totals = jnp.pad(self.totals, ((1, 0), (0, 0)))
        # A stretch that no block ended in is part of the next.
        reached = jnp.where(jnp.pad(is_reached, (1, 0)), jnp.arange(_MOST + 1), 0)
        sums = jnp.diff(totals[jnp.maximum.accumulate(reached)], axis=0)
        draws, count = sums[:, :1], is_reached.sum().astype(sums.dtype)
        values = jnp.dot(sums, weights.T, precision="highest")
        gaps = values - draws * (values.sum(0, keepdims=True) / draws.sum())
        square = jnp.sum(gaps**2, 0)
        correlation = ratio(jnp.sum(gaps[1:] * gaps[:-1], 0), square)
        # What neighbours share is missing from the spread. The sum of n has 2 (n - 1) such terms.
        square *= 1 + 2 * jnp.maximum(correlation, 0)
        errors = jnp.sqrt(square * count / (count - 1)) / draws.sum()
        return errors, (count >= _LEAST) & jnp.all(correlation < _MOST_CORRELATION)
