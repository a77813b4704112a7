"""Losses gathered into cells, which are narrow in the tails and narrowest round the levels.

A cell's mass is a small share of the mass above it, and of that below it. Both only grow as losses
come in, so a cell stays small wherever the quantile moves later: no order of the losses is assumed.
This is the idea of the t-digest (Dunning and Ertl, 2019), with a scale that follows the levels,
with atoms kept apart, and with each cell's spread kept so that the error can be told.
"""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxrisk._core import AnyArray, namespace
from jaxrisk._summaries._tally import ratio, unit_for

# `compressed` leaves at most this many cells, and loses nothing of fewer distinct losses.
KEPT = 2048
# Cells are finest within this many standard errors of a level.
_FOCUS = 8.0
# Against 1 for all quantiles alike: the share of cells for those that could become a VaR when other
# losses come, for those near a VaR now, and for gaps between the losses.
_ON_THE_WAY, _AT_THE_LEVELS, _AT_GAPS = 8.0, 8.0, 4.0
# The cells that the scale aims at. The few that are left over take up its rounding.
_AIMED_AT = KEPT - 8
# Any number is safe. With too few, some of the cells stay unused.
_NEWTON_STEPS = 4


class Cells(NamedTuple):
    """Groups of losses of weights w. An empty one has no mass, and lies at minus infinity."""

    mean: AnyArray
    mass: AnyArray  # sum w
    weight: AnyArray  # sum w^2 / sum w
    spread: AnyArray  # the standard deviation

    @classmethod
    def of_points(cls, losses: AnyArray, weights: AnyArray) -> Self:
        xp = namespace(losses, weights)
        return cls(xp.where(weights > 0, losses, -np.inf), weights, weights, xp.zeros_like(losses))

    @classmethod
    def joined(cls, *parts: "Cells") -> Self:
        if len(parts) == 1:
            return cls(*parts[0])
        xp = namespace(*(part.mean for part in parts))
        return cls(*(xp.concatenate(rows) for rows in zip(*parts, strict=True)))

    def at(self, places: AnyArray | slice) -> Self:
        return type(self)(*(row[places] for row in self))

    def padded(self, size: int) -> Self:
        xp, extra = namespace(self.mean), size - len(self.mean)
        nothing = xp.zeros(extra, self.mean.dtype)
        return self.joined(self, Cells(nothing - np.inf, nothing, nothing, nothing))

    def descending(self) -> Self:
        """From the largest loss down, with one cell for each mean."""
        xp = namespace(self.mean)
        cells = self.at(xp.argsort(-self.mean, stable=True))
        differs = cells.mean[1:] != cells.mean[:-1]
        if xp is np and differs.all():
            return cells
        return cells._combined(differs, len(self.mean))

    def compressed(self, tails: AnyArray, total: AnyArray | None = None) -> Self:
        """At most `KEPT` cells. The levels have `tails` of the `total` above them."""
        cells = self.descending()
        xp, filled = namespace(cells.mean), cells.mass > 0
        if xp is np and len(cells.mean) <= KEPT:
            return cells
        steps = xp.where(filled[1:], cells._distances(tails, total), 0)
        # Find the scale at which the steps, none counting for more than a cell, use up the cells.
        # This is Newton's method on a concave function, so it never asks for too many.
        scale = _AIMED_AT / xp.minimum(steps, 1).sum()
        for _ in range(_NEWTON_STEPS):
            is_whole = scale * steps >= 1
            rest = xp.where(is_whole, 0, steps).sum()
            spare = _AIMED_AT - is_whole.sum().astype(steps.dtype)
            scale = xp.maximum(scale, ratio(spare, rest))
        steps = xp.minimum(xp.where(steps > 0, scale * steps, 0), 1)
        passed = xp.floor(xp.cumsum(steps))
        starts = (steps == 1) | (xp.diff(passed, prepend=passed[:1] * 0) > 0)
        return cells._combined(xp.where(filled.sum() <= KEPT, filled[1:], starts), KEPT)

    def _distances(self, tails: AnyArray, total: AnyArray | None) -> AnyArray:
        """How far each cell is from the next, on a scale where equal steps should make a cell."""
        xp, whole = namespace(self.mean), self.mass.sum()
        share = self.mass / whole
        above = xp.cumsum(share) - share / 2
        below = xp.cumsum(share[::-1])[::-1] - share / 2
        targets = xp.asarray(tails.astype(share.dtype))
        if total is not None:
            targets = xp.minimum(targets * (total / whole), 1)
        density = _ON_THE_WAY / (above + targets.min()) + _ON_THE_WAY / (below + 1 - targets.max())
        focus = _FOCUS * xp.sqrt(xp.cumsum(share * (self.weight / whole)) * below)
        nearness = 1 / (focus[None] + xp.abs(above[None] - targets[:, None]))
        density += _AT_THE_LEVELS * xp.mean(focus[None] * nearness * nearness, axis=0)
        widths = share * density + share / above + share / below
        finite = xp.isfinite(self.mean)
        span = xp.max(xp.where(finite, self.mean, -np.inf)) - xp.min(
            xp.where(finite, self.mean, np.inf)
        )
        steps = (widths[:-1] + widths[1:]) / 2 + (self.mean[:-1] - self.mean[1:]) / span * _AT_GAPS
        return xp.where(steps < np.inf, steps, np.inf)

    def _combined(self, starts: AnyArray, size: int) -> Self:
        """Neighbours as one cell. `starts` says whether each, after the first, begins a new one."""
        xp, dtype = namespace(self.mean), self.mean.dtype
        groups = xp.cumsum(xp.concatenate([xp.zeros(1, bool), starts]), dtype=int)
        groups = xp.minimum(groups, size - 1)

        def summed(x: AnyArray) -> AnyArray:
            if xp is np:
                return np.bincount(groups, x)
            return jax.ops.segment_sum(x, groups, size, indices_are_sorted=True)

        if xp is np:
            top = self.mean[np.flatnonzero(np.diff(groups, prepend=-1))]
            mass = summed(self.mass)
        else:
            top = jax.ops.segment_max(self.mean, groups, size, indices_are_sorted=True)
            top = jax.lax.stop_gradient(top)
            # Added one by one to a large mass, small ones would be rounded away.
            is_small = self.mass < self.mass.sum() * 2.0**-20
            mass = sum(summed(xp.where(x, self.mass, 0)) for x in (is_small, ~is_small))
        # Offsets from a member keep an atom exact, and lose no digits to a far origin.
        offset = self.mean - top[groups]
        offset = xp.where(xp.isfinite(offset), offset, 0)
        share = self.mass / xp.where(mass > 0, mass, 1)[groups]
        shift = summed(share * offset)
        unit = unit_for(xp.maximum(self.spread.max(), -offset.min())).astype(dtype)
        squares = ((offset - shift[groups]) / unit) ** 2 + (self.spread / unit) ** 2
        spread = xp.sqrt(summed(share * squares)) * unit
        for_errors = summed(share * self.weight), spread
        # Derivatives go through the means and the masses alone. A spread of 0 has none.
        for_errors = for_errors if xp is np else jax.lax.stop_gradient(for_errors)
        return type(self)(top + shift, mass, *for_errors)
