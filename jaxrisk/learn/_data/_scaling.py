"""From the user's units to those that a network learns well in."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import is_traced

# Rows are centred in float64 this many at a time, so that no wide copy of the table is made.
_ROWS_AT_ONCE = 2**16
# This share of the rows at each end is pulled in before the mean and the deviation are taken.
_TRIMMED = 0.002
# A warm start keeps a column's units if they have moved by less than this share of its deviation.
_HARDLY_MOVED = 0.25
# Beyond this many deviations a state grows like its logarithm, so no input overflows a network.
_LINEAR_REACH = 6.0
# Larger numbers leave float32 no room for arithmetic.
_FARTHEST = 1e30


class Scaling(eqx.Module):
    """`(value - centre - residual) / spread`, by column. A constant column has no spread.

    `residual` is what rounding took from `centre`. It keeps the digits of a column, such as a time
    stamp, that varies little for its size.
    """

    centre: Array
    residual: Array
    spread: Array

    @classmethod
    def of(
        cls,
        sample: np.ndarray,
        dtype: np.dtype,
        earlier: Self | None,
        distance: Callable[[np.ndarray], np.ndarray],
    ) -> Self:
        """The mean and deviation of a `sample` of the rows, with outliers pulled in.

        Columns that have hardly moved keep their `earlier` scaling, and so a network its meaning.
        `distance` gives the root mean square distance of all the rows from a point.
        """
        sample = sample.astype(float)
        low, high = np.quantile(sample, [_TRIMMED, 1 - _TRIMMED], axis=0)
        pulled_in = np.clip(sample, low, high)
        centre, spread = np.where(low < high, pulled_in.mean(0), low), pulled_in.std(0)
        if np.any(low == high):
            # A rare flag, or a loss that is nearly always zero, lives in its outliers.
            spread = np.where(low < high, spread, distance(low))
        if earlier is not None:
            old_centre, old_spread = earlier._on_host()
            moved = np.abs(centre - old_centre) + np.abs(spread - old_spread)
            near = moved < _HARDLY_MOVED * spread
            centre, spread = np.where(near, old_centre, centre), np.where(near, old_spread, spread)
        if np.max(np.abs(centre) + spread) > _FARTHEST and dtype != np.float64:
            raise ValueError(
                f"The rows hold numbers beyond {_FARTHEST:g}, which overflow {dtype}. "
                "Change their units, or use float64."
            )
        residual = centre - centre.astype(dtype)
        return cls(*(jax.device_put(np.asarray(x, dtype)) for x in (centre, residual, spread)))

    def standard(self, value: object) -> Any:
        """`value` in standard units. A NumPy array is centred in float64, and stays on the host."""
        if isinstance(value, np.ndarray) and not is_traced(self):
            (centre, spread), scaled = self._on_host(), np.empty(value.shape, self.centre.dtype)
            for start in range(0, len(value), _ROWS_AT_ONCE):
                part = slice(start, start + _ROWS_AT_ONCE)
                wide = (value[part] - centre) / np.where(spread > 0, spread, np.inf)
                scaled[part] = np.clip(wide, -_FARTHEST, _FARTHEST)
            return scaled
        value = jnp.asarray(value).astype(self.centre.dtype)
        centre, residual, spread = (jnp.broadcast_to(x, value.shape) for x in jax.tree.leaves(self))
        scaled = (value - centre - residual) / jnp.where(spread > 0, spread, jnp.inf)
        # Adding zero times the value keeps an infinite cell from passing as a large one.
        return jnp.clip(scaled, -_FARTHEST, _FARTHEST) + 0 * value

    def original(self, standard: Array) -> Array:
        return self.centre + (self.residual + self.spread * standard)

    def _on_host(self) -> tuple[np.ndarray, np.ndarray]:
        centre, residual, spread = (np.asarray(x, float) for x in jax.tree.leaves(self))
        return centre + residual, spread


def soft_clipped(z: Array) -> Any:
    """A standardised state, with far values drawn in smoothly."""
    xp = np if isinstance(z, np.ndarray) else jnp
    near = xp.clip(z, -_LINEAR_REACH, _LINEAR_REACH)
    return near + xp.sign(z) * xp.log1p(xp.abs(z - near))
