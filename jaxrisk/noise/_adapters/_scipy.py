"""A frozen SciPy law, as a table of its quantiles against those of a normal."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import interpolate, special

from jaxrisk.noise._generators._variates import FLOAT64_REACH
from jaxrisk.noise._laws._continuous import Normal

# The table has this many cells to each side of the median, and is flat beyond them.
_HALF = 2048
_NODES = np.linspace(-FLOAT64_REACH, FLOAT64_REACH, 2 * _HALF + 1)
# So many cells make about one standard deviation of the normal.
_CELLS_A_DEVIATION = 250
# A discrete law with more atoms than this is interpolated and rounded, not listed.
_MOST_ATOMS = 2**16
# The bases of SciPy's discrete laws, old and new. A transformed law's `pmf` recurses without end.
_DISCRETE = ("rv_discrete", "DiscreteDistribution")


class Tabulated(eqx.Module):
    """A scalar noise that maps a standard normal to the quantile at its level.

    The quantile is centre + scale f(y), where y is a monotone cubic in each cell. f is exp for a
    positive law and sinh for any other, so that y stays smooth in a heavy tail.

    Attributes:
        table: The cubics' coefficients. For a discrete law, its atoms.
        steps: For a discrete law, the normals that part its atoms.
        placing: The centre, the scale, and the least and the greatest draw.
    """

    table: Array
    steps: Array | None
    placing: Array
    in_logs: bool = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, law: Any) -> Self:
        lower, upper = _functions(law)
        with np.errstate(all="ignore"):
            if np.ndim(lower(0.5)) != 0 or np.isnan(lower(0.5)):
                raise ValueError(
                    "A SciPy law must have one valid value for each parameter, got "
                    f"one whose median is {lower(0.5)}."
                )
            tails = special.ndtr(-np.abs(_NODES))
            x = np.concatenate([lower(tails[_NODES <= 0]), upper(tails[_NODES > 0])])
        is_known = np.isfinite(x)
        x = np.maximum.accumulate(np.interp(_NODES, _NODES[is_known], x[is_known]))

        family = getattr(law, "dist", law)
        is_whole = any(cls.__name__ in _DISCRETE for cls in type(family).__mro__)
        if is_whole and (hasattr(family, "xk") or x[-1] - x[0] < _MOST_ATOMS):
            atoms = np.unique(x) if hasattr(family, "xk") else np.arange(x[0], x[-1] + 1)
            if hasattr(family, "xk"):
                atoms = family.xk + (law.support()[0] - family.xk[0])
            below, above = law.cdf(atoms[:-1]), (getattr(law, "sf", None) or law.ccdf)(atoms[:-1])
            steps = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
            return cls(jnp.asarray(atoms, float), jnp.asarray(steps), jnp.zeros(4), False, True)

        low, high = (float(end) for end in law.support())
        in_logs = low == 0 and high == math.inf
        median, width = x[_HALF], x[_HALF + _CELLS_A_DEVIATION] - x[_HALF - _CELLS_A_DEVIATION]
        centre, scale = (0.0, median or 1.0) if in_logs else (median, width or 1.0)
        y = np.log(np.maximum(x / scale, 1e-300)) if in_logs else np.arcsinh((x - centre) / scale)
        powers = (_NODES[1] - _NODES[0]) ** np.arange(3, -1, -1)[:, None]
        table = interpolate.PchipInterpolator(_NODES, y).c * powers
        with np.errstate(over="ignore"):
            placing = jnp.asarray(np.array([centre, scale, x[0], x[-1]], jnp.result_type(float)))
        return cls(jnp.asarray(table), None, placing, in_logs, is_whole)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._from_normals(Normal(dtype=self.table.dtype).sample(key, sample_shape))

    @property
    def is_discrete(self) -> bool:
        return self.is_whole

    @property
    def _one_draw(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), self.table.dtype)

    @property
    def _normals_shape(self) -> tuple[int, ...]:
        return ()

    def _from_normals(self, z: Array) -> Array:
        z = z.astype(self.table.dtype)
        if self.steps is not None:
            x = self.table[jnp.searchsorted(self.steps, z)] if len(self.steps) else self.table[0]
            return jnp.where(jnp.isnan(z), z, x)
        place = jnp.clip(z, -FLOAT64_REACH, FLOAT64_REACH) / float(_NODES[1] - _NODES[0])
        cell = jnp.clip(jnp.floor(place), -_HALF, _HALF - 1)
        a, b, c, d = self.table[:, cell.astype(jnp.int32) + _HALF]
        t = place - cell
        y, (centre, scale, low, high) = ((a * t + b) * t + c) * t + d, self.placing
        x = jnp.clip(centre + scale * (jnp.exp(y) if self.in_logs else jnp.sinh(y)), low, high)
        return jnp.round(x) if self.is_whole else x


def _functions(law: Any) -> tuple[Any, Any]:
    """The quantile functions from below and from above, under their old names or their new."""
    for names in (("ppf", "isf"), ("icdf", "iccdf")):
        if all(hasattr(law, name) for name in names) and not (
            hasattr(law, "freeze") and law.numargs
        ):
            return getattr(law, names[0]), getattr(law, names[1])
    raise TypeError(
        f"A SciPy law must be frozen and have one variable, such as "
        f"`scipy.stats.gamma(2.0)`, got {law!r}."
    )
