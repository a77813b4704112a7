"""The lanes of a recursion, from which `combine` reads the error of a function of its figures.

To first order a recursion's error is a sum of one term from each step, and on independent draws
those terms are uncorrelated. The lanes take the steps in turns. A turn is as long as the driver's
longest block, so a kernel adds to a lane once a block, and its steps cost no more. Runs on the same
draws have the same lanes, whatever their burn-in or their history.

A figure also lies at some distance from the efficient one for its draws. That lag is known, and in
a difference of two figures it may be all the error that is left. It is spread evenly over the
lanes. The other terms add up to zero, so the squares add up to the variance plus the squared lag.
"""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrisk._core import LaneErrors, RunningSum, stop_gradient
from jaxrisk.noise import LANES

# A turn has at most so many steps and draws, as a block of the driver's has.
_STEPS_A_TURN, _DRAWS_A_TURN = 256, 4096
# With fewer lanes in use, the 31 degrees of freedom of `combine` would cover under 94.5%.
_LEAST_LANES = 24
# The spread of the lanes misses a standard error by this factor once in 10,000 runs or less. If it
# does, the steps' terms are correlated, as on Sobol points, and the lanes are left out.
_MOST_MISMATCH = 2.0


class LaneSums(eqx.Module):
    """A row for each of a recursion's sums, and a column for each lane. Row 0 counts the draws."""

    sums: RunningSum

    @classmethod
    def zeros(cls, rows: int, dtype: DTypeLike) -> Self:
        return cls(RunningSum.of(jnp.zeros((rows, LANES), dtype)))

    def add(self, totals: Float[Array, " rows"], steps_before: Array, batch_size: int) -> Self:
        """With the `totals` of one more block."""
        turn = min(_STEPS_A_TURN, max(_DRAWS_A_TURN >> (batch_size - 1).bit_length(), 1))
        lane = jax.nn.one_hot(steps_before // turn % LANES, LANES, dtype=totals.dtype)
        return type(self)(self.sums.add(jnp.outer(stop_gradient(totals), lane)))

    @property
    def used(self) -> Array:
        """How many lanes have had draws."""
        return jnp.sum(self.sums.value[..., 0, :] > 0, -1, dtype=self.sums.value.dtype)

    def gaps(self, weights: Float[Array, "figures rows"]) -> Float[Array, "figures lanes"]:
        """Each lane's part in the error of `weights` @ the mean sums."""
        sums = self.sums.value
        draws = sums[0].sum()
        gaps = sums - jnp.outer(sums.sum(1), sums[0] / draws)
        unbiasing = jnp.sqrt(self.used / (self.used - 1))
        return jnp.matmul(weights, gaps, precision="highest") * (unbiasing / draws)


def lane_errors(
    gaps: Float[Array, "figures lanes"],
    used: Array,
    efficient_stderr: Float[Array, " figures"],
    lag: Float[Array, " figures"],
    stderr: Float[Array, " figures"],
) -> LaneErrors:
    """What `combine` needs of figures with the error bars `stderr`, along a first axis.

    The `gaps` are those of the efficient figures, from so many lanes as were `used`.
    """
    mismatch = jnp.linalg.norm(gaps / efficient_stderr[:, None], axis=1)
    holds = (mismatch < _MOST_MISMATCH) & (mismatch > 1 / _MOST_MISMATCH)
    holds &= jnp.isfinite(lag) & (used >= _LEAST_LANES)
    terms = gaps + lag[:, None] / math.sqrt(LANES)
    return LaneErrors(jnp.where(holds[:, None], terms, 0), jnp.where(holds, stderr, 0))
