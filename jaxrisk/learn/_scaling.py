"""From the user's units to those that a network learns well in."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._checks import as_floats, is_traced
from jaxrisk.learn._data import as_rows, column_names

_ROWS_AT_ONCE = 2**16
_TRIMMED = 0.002
# Beyond this many deviations a state grows like its logarithm, so no input overflows a network.
_LINEAR_REACH = 6.0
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
            near = np.abs(centre - old_centre) + np.abs(spread - old_spread) < 0.25 * spread
            centre, spread = np.where(near, old_centre, centre), np.where(near, old_spread, spread)
        if np.max(np.abs(centre) + spread) > _FARTHEST and dtype != np.float64:
            raise ValueError(
                f"The rows hold numbers beyond {_FARTHEST:g}, which overflow {dtype}. "
                "Change their units, or use float64."
            )
        residual = centre - centre.astype(dtype)
        return cls(*(jax.device_put(np.asarray(x, dtype)) for x in (centre, residual, spread)))

    def standard(self, value: Any) -> Any:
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


class Inputs(eqx.Module):
    """The columns of a fit. With `flat`, `x` was one column with no axis for it."""

    scaling: Scaling
    names: tuple[str, ...] | None = eqx.field(static=True)
    flat: bool = eqx.field(static=True)

    @property
    def columns(self) -> int:
        return self.scaling.centre.shape[-1]

    def states(self, x: Any) -> Any:
        """`x`, checked, with the fit's columns along a last axis."""
        order = self._order(column_names(x))
        states = as_floats("x", x) if is_traced(x) else as_rows("x", x)
        one_row = states.shape == (1,) and not self.flat
        if self.columns == 1 and states.ndim <= 1 and not one_row:
            return states[..., None]
        if states.ndim == 0 or states.shape[-1] != self.columns:
            raise ValueError(
                f"`x` has {states.shape[-1] if states.ndim else 'no'} columns (shape "
                f"{states.shape}), but the fit was trained on {self.columns}. Pass an array of "
                f"shape (rows, {self.columns}), or one row."
            )
        return states if order is None else states[..., order]

    def _order(self, names: tuple[str, ...] | None) -> list[int] | None:
        """Where a data frame has each of the fit's columns."""
        if names is None or self.names in (None, names) or len(names) != self.columns:
            return None
        if sorted(names) != sorted(self.names or ()) or len(set(names)) < len(names):
            raise ValueError(
                f"`x` has the columns {names}, but the fit was trained on {self.names}. "
                "Rename them, or pass `x.to_numpy()` to match columns by position."
            )
        return [names.index(name) for name in self.names or ()]


def tamed(z: Array) -> Array:
    """A standardised state, with far values drawn in smoothly."""
    near = jnp.clip(z, -_LINEAR_REACH, _LINEAR_REACH)
    return near + jnp.sign(z) * jnp.log1p(jnp.abs(z - near))
