"""The top of a sample, sorted: the losses themselves, or cells of them."""

import math
from typing import NamedTuple

import numpy as np

from jaxrisk._core import AnyArray, namespace
from jaxrisk._summaries._cells import Cells
from jaxrisk._summaries._errors import probe_masses
from jaxrisk._summaries._level import FixedLevel
from jaxrisk._summaries._tally import Tally, ratio, unit_for

# A cell is taken to hold no loss further from its mean than this many standard deviations.
_REACH = 6.0


class SortedLosses(NamedTuple):
    """A `Sample` of equal weights, on the host. `top` has its largest losses, in falling order."""

    top: np.ndarray
    draws: AnyArray

    @property
    def mass(self) -> AnyArray:
        return self.draws

    @property
    def square_mass(self) -> AnyArray:
        return self.draws

    def with_above(self, counts: AnyArray) -> AnyArray:
        """The losses that have `counts` above them, which are on the last axis."""
        places = np.clip(counts, 0, np.maximum(self.draws[..., None] - 1, 0)).astype(int)
        return np.take_along_axis(self.top, places, -1)

    def tail_weight(self, level: FixedLevel) -> AnyArray:
        return 1.0

    def probes(self, level: FixedLevel, error: AnyArray) -> AnyArray:
        counts = probe_masses(self.draws * level.tail(float), error, error)
        counts[2] = self.draws - level.rank(self.draws)
        return np.moveaxis(self.with_above(np.moveaxis(counts, 0, -1)), -1, 0)  # pyright: ignore[reportArgumentType]

    def above(self, var: AnyArray) -> tuple[Tally, AnyArray]:
        count = np.count_nonzero(self.top > var[..., None], axis=-1)
        unit = unit_for(self.top[..., 0] - var)
        excess = np.fmax(self.top[..., : np.max(count)] - var[..., None], 0)
        excess /= unit[..., None]
        squares = excess * excess
        first, second = excess.sum(-1), squares.sum(-1)
        third = np.einsum("...i,...i", squares, excess)
        return Tally(count, first, count, first, second, third, second), unit  # pyright: ignore[reportArgumentType]


class SortedCells(NamedTuple):
    """A `Sample` from its top `cells`, in falling order along their last axis."""

    cells: Cells
    draws: AnyArray
    mass: AnyArray
    square_mass: AnyArray

    def tail_weight(self, level: FixedLevel) -> AnyArray:
        (mean, mass, weight, _), allowed = self.cells, self._allowed(level)
        xp = namespace(mass)
        last = xp.take_along_axis(mean, self._places(allowed[..., None]), -1)
        above, ties = (xp.where(region, mass, 0) for region in (mean > last, mean == last))
        # Cells that tie come in no order, so each gives the tail the same share of its mass.
        share = xp.clip(ratio(allowed - above.sum(-1), ties.sum(-1)), 0, 1)
        taken = above + share[..., None] * ties
        return ratio((taken * weight).sum(-1), taken.sum(-1))

    def probes(self, level: FixedLevel, error: AnyArray) -> AnyArray:
        xp, allowed = namespace(error), self._allowed(level)
        error = xp.hypot(error, self.misplaced(self.quantiles(allowed[..., None])))
        masses = xp.moveaxis(probe_masses(allowed, error, error), 0, -1)
        return xp.moveaxis(self.quantiles(masses), -1, 0)

    def above(self, var: AnyArray) -> tuple[Tally, AnyArray]:
        mean, mass, weight, _ = self.cells
        unit = unit_for(mean[..., 0] - var)
        points = Tally.of_points(mean, mass, mass * weight, var[..., None], unit[..., None])
        return points.summed(), unit

    def quantiles(self, allowed: AnyArray) -> AnyArray:
        """The least losses with at most `allowed` mass above them, which is on the last axis."""
        mean, mass, _, spread = self.cells
        xp = namespace(mean)
        reached = xp.cumsum(mass, axis=-1)
        last = xp.maximum((mass > 0).sum(-1, keepdims=True) - 1, 0)
        place = self._places(allowed)

        def at(row: AnyArray, places: AnyArray = place) -> AnyArray:
            return xp.take_along_axis(row, places, -1)

        # A cell is read as uniform, as far as halfway to its neighbour.
        height = xp.clip(2 * ratio(at(reached) - allowed, at(mass)) - 1, -1, 1)
        neighbour = xp.clip(xp.where(height > 0, place - 1, place + 1), 0, last)
        half = xp.fmin(math.sqrt(3) * at(spread), xp.abs(at(mean, neighbour) - at(mean)) / 2)
        return at(mean) + height * half

    def _places(self, allowed: AnyArray) -> AnyArray:
        """The cells in which the mass from the top reaches each entry of `allowed`."""
        mass = self.cells.mass
        xp = namespace(mass)
        passed = (xp.cumsum(mass, axis=-1)[..., None, :] <= allowed[..., None]).sum(-1)
        return xp.minimum(passed, xp.maximum((mass > 0).sum(-1, keepdims=True) - 1, 0))

    def _allowed(self, level: FixedLevel) -> AnyArray:
        # The margin keeps a mass that meets the level but for rounding from missing it.
        dtype = self.mass.dtype
        margin = 4 * float(np.finfo(dtype).eps)
        return self.mass * (level.tail(dtype) * (1 + margin) + level.slack.astype(dtype))

    def misplaced(self, loss: AnyArray) -> AnyArray:
        """A standard error for the mass that cells put on the wrong side of `loss`.

        It is a third of Cantelli's bound, which holds whatever a cell's shape.
        """
        mean, mass, _, spread = self.cells
        xp = namespace(mean)
        distance = xp.abs(mean - loss) / spread
        return xp.where(distance < _REACH, mass / (1 + distance**2), 0).sum(-1) / 3
