"""The largest draws of a run, and what they say of the moments that the figures need."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import Status
from jaxrisk._engine import Batch
from jaxrisk._summaries import peaks_of, tail_shapes
from jaxrisk.systemic._losses import LossFunction

# The test of the loss function's moments reads the largest values of this many groups of draws.
GROUPS = 4096
# A member whose loss passes its cash fewer times than this has too few draws for an error bar.
_LEAST_SHORTFALLS = 50
# These four thresholds are judgements, not theory. A member has a power tail if its shape is so
# many standard errors above 0. The loss function's own tail must keep this shape further out.
_SIGNIFICANCE, _LEAST_FAR_SHAPE = 4.5, 0.3
# A largest value that comes up so often is a bound: for a member, and for the loss function.
_BOUND_REPEATS, _VALUE_BOUND_REPEATS = 3, 8
# The net losses at which the growth of the loss function is read, so that its units do not matter.
_PROBES = 2.0 ** np.arange(-24, 40)
# A loss function is steep if its slope grows by this factor between two probes. It is a judgement.
_STEEP_FACTOR = 1000


class Peaks(eqx.Module):
    """The maxima of each member's loss, and then of the loss function, over groups of draws."""

    groups: Array

    @classmethod
    def none(cls, members: int, batch_size: int, dtype: jnp.dtype) -> Self:
        return cls(jnp.full((-(-GROUPS // batch_size), members + 1, batch_size), -jnp.inf, dtype))

    def after(self, batch: Batch, losses: Array, values: Array) -> Self:
        new = jnp.where(batch.valid[None], jnp.concatenate([losses, values[None]]), -jnp.inf)
        if len(self.groups) == 1:
            return type(self)(jnp.maximum(self.groups, new[None]))
        turn = batch.index % len(self.groups)
        higher = jnp.maximum(self.groups[turn], new)
        return type(self)(jax.lax.dynamic_update_index_in_dim(self.groups, higher, turn, 0))

    @property
    def largest_losses(self) -> Array:
        """For each member; NaN if any of its losses was."""
        groups = self.groups[:, :-1]
        return jnp.where(jnp.isnan(groups).any((0, 2)), jnp.nan, groups.max((0, 2)))

    def faults(
        self, loss: LossFunction, allocation: Array, n: Array, is_thin: Array | bool = False
    ) -> list[tuple[Array, Status]]:
        """Whether the loss function seems to have no variance, or to owe it to too few draws.

        One that grows like a power lacks a variance only if some member has a power tail too. One
        that grows exponentially always lacks it then, and may on lighter tails. `is_thin` says
        that a few draws make up its mean, which hides the rest of its tail in rounding.
        """
        rows = jax.vmap(peaks_of)(self.groups.swapaxes(0, 1).reshape(len(allocation) + 1, -1))
        largest = rows.max(1, keepdims=True)
        shape, information = jax.vmap(tail_shapes, (0, None))(rows, n)
        noise = 1 / jnp.sqrt(information[:, 0])
        # A largest value that comes up again and again is a bound, as in resampled data.
        repeats = jnp.sum(rows == largest, axis=1)
        power_tails = (shape[:-1, 0] > _SIGNIFICANCE * noise[:-1]) & (shape[:-1, 1] > 0)
        power_tails &= repeats[:-1] < _BOUND_REPEATS
        # A variance is infinite from a shape of 1/2. But a lognormal tail, which is harmless, looks
        # that heavy on few draws, so the bar comes down to 1/2 only as they grow.
        bar = jnp.maximum(0.5, 0.2 + 5 / jnp.log(n)) + jnp.maximum(3 * (noise[-1] - 0.04), 0)
        heavy = (shape[-1, 0] > bar) & (shape[-1, 1] > _LEAST_FAR_SHAPE)
        explodes, power = _growth(loss, len(allocation), rows.dtype)
        # A power of the excess over a high margin looks heavier than it is, until far out. The
        # losses themselves do not, so their shape times that power must pass 1/2 as well. The
        # largest of them in a draw has the heaviest member's shape, with the noise of one estimate.
        overall = tail_shapes(rows[:-1].max(0), n)[0][0]
        heaviest = jnp.fmax(overall, jnp.nanmax(shape[:-1, 0] - 3 * noise[:-1]))
        no_variance = jnp.where(
            explodes,
            power_tails.any() | ((heavy | is_thin) & (repeats[-1] < _VALUE_BOUND_REPEATS)),
            power_tails.any() & heavy & ~(heaviest * power < 0.5),
        )

        short = jnp.sum(rows[:-1] > allocation[:, None], axis=1)
        spiky = jnp.sum(jnp.maximum(rows[-1] / largest[-1], 0) ** 2) < _LEAST_SHORTFALLS
        few = ~explodes & spiky & jnp.any((short > 0) & (short < _LEAST_SHORTFALLS))
        return [(no_variance, Status.INFINITE_MOMENT), (few | is_thin, Status.FEW_TAIL_DRAWS)]


def _growth(loss: LossFunction, members: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Whether the loss function grows exponentially, and else the highest power that it grows like.

    The first holds if doubling the losses can raise the slope more than any power up to 10 would.
    """
    probes = jnp.broadcast_to(jnp.asarray(_PROBES, dtype), (members, len(_PROBES)))
    slopes = loss._gradients(probes).sum(0)
    is_known = (slopes[:-1] > 0) & (slopes[1:] < jnp.inf)
    factor = jnp.max(slopes[1:] / slopes[:-1], where=is_known, initial=1)
    return factor > _STEEP_FACTOR, 1 + jnp.log2(factor)
