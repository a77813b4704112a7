"""Weighted losses in bins, which are laid out from the first draws. It works in NumPy too.

The bins follow the quantiles of those draws, finest in the tails, and widen geometrically beyond
them. Each keeps its mass, mean and spread, so an error from binning is of second order.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from scipy import special

from jaxrisk._core import AnyArray, namespace
from jaxrisk._summaries import unit_for

# At most this many first draws lay out the bins.
FIRST_DRAWS = 2**14

# The inner edges are quantiles at these levels, whose log odds reach as far as the first draws do.
_LEVELS = special.expit(np.linspace(-10, 10, 512))
# The outer edges lie this far beyond the extreme draws, in units of the mean excess of a few of
# those. Their distances double every 16 edges, and then every 4, out to 2^37.
_ABOVE = (2 ** np.concatenate([np.arange(1, 129) / 16, 8 + np.arange(1, 129) / 4]) - 1) / 8
_BELOW, _EXTREME_DRAWS = _ABOVE[::-2], 16
# In the grid's unit, a loss further from its bin's edge counts as infinite. Its square would
# come near the end of float32.
_FURTHEST = 1e15


def float_type(given: DTypeLike, widest: DTypeLike) -> np.dtype:
    """The type that losses were `given` in if it is a coarser float, and else the `widest`."""
    given, widest = np.dtype(given), np.dtype(widest)
    is_coarser = jnp.issubdtype(given, jnp.floating) and given.itemsize < widest.itemsize
    return given if is_coarser else widest


def rounded_to(dtype: DTypeLike, marks: AnyArray) -> AnyArray:
    """The nearest finite numbers of that type."""
    limits = jnp.finfo(dtype)
    with np.errstate(over="ignore"):
        return namespace(marks).clip(marks.astype(dtype), limits.min, limits.max).astype(dtype)


class Grid(NamedTuple):
    """Bin i holds the losses in (`edges[i - 1]`, `edges[i]`]. The outer two have one edge.

    Sums are kept in a `unit` near the range of the losses, so that squares do not overflow.
    """

    edges: AnyArray
    unit: AnyArray

    @classmethod
    def of(cls, losses: AnyArray, marks: AnyArray) -> Self:
        """Round these `losses`, with an edge at each of the `marks`."""
        xp, limits = namespace(losses, marks), np.finfo(losses.dtype)
        is_finite = xp.isfinite(losses)
        typical = xp.where(is_finite.any(), losses[xp.argmax(is_finite)], 0)
        losses = xp.sort(xp.where(is_finite, losses, typical))

        places = _LEVELS * (len(losses) - 1)
        below, above = (losses[way(places).astype(int)] for way in (np.floor, np.ceil))
        inner = below + (places % 1).astype(losses.dtype) * (above - below)
        # An atom gets a bin of its own.
        hair = xp.maximum(2 * limits.eps * xp.abs(inner), limits.tiny)
        inner = xp.where(
            xp.concatenate([inner[1:] == inner[:-1], inner[:1] < -np.inf]), inner - hair, inner
        )

        outermost = min(_EXTREME_DRAWS, len(losses) - 1)
        span = losses[-1] - losses[0]
        span = xp.where(span > 0, span, xp.where(typical == 0, 1, xp.abs(typical)))
        up = xp.mean(losses[-1 - outermost :] - losses[-1 - outermost])
        down = xp.mean(losses[outermost] - losses[: outermost + 1])
        parts = [
            losses[0] - xp.where(down > 0, down, span) * _BELOW.astype(losses.dtype),
            inner,
            losses[-1] + xp.where(up > 0, up, span) * _ABOVE.astype(losses.dtype),
        ]
        edges = xp.clip(xp.concatenate(parts), -limits.max / 4, limits.max / 4)
        edges = xp.sort(xp.concatenate([edges, marks.astype(losses.dtype)]))
        return cls(edges, unit_for(span).astype(losses.dtype))

    @property
    def origins(self) -> AnyArray:
        """What each bin's losses are measured from: its lower edge, if it has one."""
        return namespace(self.edges).concatenate([self.edges[:1], self.edges])

    def bins_of(self, losses: AnyArray) -> AnyArray:
        if namespace(losses) is np:
            return np.searchsorted(self.edges, losses)
        return _search(self.edges, losses)


class Histogram(NamedTuple):
    """Sums over losses of weight w, which lie e units above the origin of their bin.

    Attributes:
        sums: By lane and bin, those of w, w e, w e^2 and w^2.
        draws: By lane.
        faults: How many losses are NaN, minus infinity and infinity.
    """

    sums: AnyArray
    draws: AnyArray
    faults: AnyArray

    @classmethod
    def of(
        cls,
        grid: Grid,
        lanes: int,
        losses: AnyArray,
        weights: AnyArray | None,
        count: AnyArray | None = None,
    ) -> Self:
        """Of the first `count` losses. Loss i is in lane i mod `lanes`."""
        xp, dtype, size = namespace(losses), losses.dtype, len(grid.edges) + 1
        rows = xp.arange(len(losses), dtype=np.int32)
        drawn: AnyArray = len(losses) if count is None else count
        masses = xp.where(rows < drawn, xp.ones_like(losses) if weights is None else weights, 0)

        bins = grid.bins_of(losses)
        offsets = xp.where(masses > 0, (losses - grid.origins[bins]) / grid.unit, 0)
        faults = xp.stack([xp.isnan(offsets), offsets < -_FURTHEST, offsets > _FURTHEST])
        offsets = xp.where(faults.any(0), 0, offsets)

        terms = [masses, masses * offsets, masses * offsets**2, masses**2]
        places = bins if lanes == 1 else rows % lanes * size + bins
        if xp is np:
            sums = np.stack([np.bincount(places, x, lanes * size) for x in terms], axis=1)
        else:
            sums = jax.ops.segment_sum(xp.stack(terms, axis=1), places, lanes * size)
        draws = (drawn + np.arange(lanes, dtype=np.int32)[::-1]) // lanes
        return cls(sums.reshape(lanes, size, 4), draws.astype(dtype), faults.sum(1).astype(dtype))


def _search(edges: AnyArray, losses: AnyArray) -> AnyArray:
    """`searchsorted`, with one comparison a step."""
    xp, steps = namespace(losses), len(edges).bit_length()
    padded = xp.pad(edges, (0, 2**steps - len(edges)), constant_values=np.inf)

    def halve(step: AnyArray, below: AnyArray) -> AnyArray:
        trial = below + (np.int32(2 ** (steps - 1)) >> step)
        edge = padded.at[trial - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return xp.where(edge < losses, trial, below)

    return jax.lax.fori_loop(np.int32(0), np.int32(steps), halve, xp.zeros(len(losses), np.int32))
