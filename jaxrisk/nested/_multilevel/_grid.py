"""The grid of thresholds on which a multilevel run estimates P(L > x), and how it closes in.

The levels need to know roughly where the VaR is, to spend their inner draws there. So each round
of draws estimates the chance of passing 17 thresholds, and the next round's grid spans only those
whose chance could still be 1 - alpha. A grid that misses the VaR leaps toward it.

Here and in the files beside it, an array called `tail` is the probability 1 - alpha.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._summaries import ratio, unit_for

# Each threshold costs a comparison for each draw. The number of cells is a judgement.
CELLS = 16
# A grid reaches this many standard errors of the round that placed it to each side, so that it
# misses the VaR in about one round of two thousand.
_STDERRS = 3.5
# A cell that holds this many standard errors of the tail's probability is too wide to read.
WIDE_CELL = 8.0
# A VaR further from the centre than this share of the grid's half width is too near its end.
_MOST_ASIDE = 0.75


class Grid(NamedTuple):
    """Evenly spaced thresholds round the VaR, and how near to them inner draws are spent.

    Losses are measured from `centre`, in `unit`s, and so are the other fields.

    Attributes:
        inner_variance: That of one inner draw in the tail.
        reach: Draws this close to the centre are near the VaR, whatever their inner noise.
        precision: A draw stops once the standard error of its inner mean is below this.
    """

    centre: Array
    unit: Array
    half_width: Array
    inner_variance: Array
    reach: Array
    precision: Array

    @classmethod
    def unplaced(cls, dtype: jnp.dtype) -> Self:
        """For the first round, which stops at level 0 and only finds the range of the losses."""
        return cls(*(jnp.asarray(x, dtype) for x in (0, 1, 1, 0, 0, np.inf)))

    @property
    def thresholds(self) -> Array:
        return self.half_width * np.linspace(-1, 1, CELLS + 1, dtype=self.centre.dtype)

    @property
    def cell(self) -> Array:
        return self.half_width * (2 / CELLS)

    @property
    def finest(self) -> Array:
        """The least half width that rounding allows."""
        rounding = jnp.finfo(self.centre.dtype).eps * jnp.abs(self.centre)
        return jnp.maximum(8 * rounding / self.unit, 1e-6)

    def for_full_round(self, is_full: Array) -> Self:
        """A short round must be sound on the whole grid, and a full one sharp at its centre."""
        return self._replace(
            reach=jnp.where(is_full, self.half_width / 2, self.reach),
            precision=jnp.where(is_full, 0, self.precision),
        )

    def crossing(self, chances: Array, targets: Array) -> Array:
        """Where the falling `chances` reach each target; beyond the grid, along its secant."""
        upper, lower = chances[None, :-1], chances[None, 1:]
        gap = upper - targets[:, None]
        cells = jnp.sum(
            jnp.where(lower > targets[:, None], 1, ratio(gap, upper - lower).clip(0)), 1
        )
        beyond = jnp.maximum(chances[-1] - targets, 0) - jnp.maximum(targets - chances[0], 0)
        cells += beyond * ratio(jnp.full_like(beyond, CELLS), chances[:1] - chances[-1:])
        return cells * self.cell - self.half_width

    def area(self, chances: Array, end: Array) -> Array:
        """The integral of the chances from the centre to `end`, by trapezoids."""
        starts, stops = self.thresholds[:-1], self.thresholds[1:]
        low, high = (jnp.clip(x, starts, stops) for x in (jnp.zeros_like(end), end))
        middle = ((low + high) / 2 - starts) / self.cell
        return jnp.sum((high - low) * (chances[:-1] + middle * (chances[1:] - chances[:-1])))


def envelopes(chances: Array) -> tuple[Array, Array]:
    """The falling curves just below and just above `chances`.

    Corrections have either sign, so the estimates on a grid may wiggle.
    """
    earlier = np.tri(CELLS + 1, dtype=bool)
    lower = jnp.min(jnp.where(earlier, chances[None], jnp.inf), 1)
    return lower, jnp.max(jnp.where(earlier.T, chances[None], -jnp.inf), 1)


def falling(chances: Array) -> Array:
    """The curve midway between the `envelopes`."""
    lower, upper = envelopes(chances)
    return (lower + upper) / 2


class Refinement(NamedTuple):
    """The next `grid`, and two verdicts on the last.

    Attributes:
        may_grow: It held the VaR and could tell it from the noise, so more draws will help.
        is_readable: It held the VaR near its centre, in cells that are fine enough.
    """

    grid: Grid
    may_grow: Array
    is_readable: Array


def refined(grid: Grid, chances: Array, tail: Array, stderr: Array) -> Refinement:
    """From the falling `chances` of passing each threshold, which have this standard error."""
    is_below, is_above = ~(chances[0] > tail), chances[-1] > tail
    holds, margin = ~is_below & ~is_above, _STDERRS * stderr
    bounds = jnp.stack(
        [jnp.minimum(tail + margin, 1 - (1 - tail) / 4), jnp.maximum(tail - margin, tail / 4)]
    )
    # The thresholds just outside the margin, in cells from the centre.
    low, high = jnp.sum((chances[None] > bounds[:, None]).astype(tail.dtype), 1) - CELLS / 2
    low -= 1
    # So few cells are in doubt that the grid, and not the noise, limits what is known.
    is_coarse = holds & (high - low <= 3)
    pad = is_coarse.astype(tail.dtype)
    low, high = (low - pad) * grid.cell, (high + pad) * grid.cell
    # A miss may be mere noise. So the next grid keeps half of this one, or it could miss again.
    leap = jnp.maximum(4 * grid.half_width, 1 / 64)
    low = jnp.where(is_below, low - leap, jnp.where(is_above, jnp.minimum(low, 0), low))
    high = jnp.where(is_above, high + leap, jnp.where(is_below, jnp.maximum(high, 0), high))
    root = jnp.where(holds, grid.crossing(chances, tail[None])[0], (low + high) / 2)
    moved = grid._replace(centre=grid.centre + grid.unit * root)
    following = _spanning(moved, 2 * jnp.maximum(high - root, root - low))

    can_narrow = is_coarse & (following.half_width > following.finest)
    crosses = (chances[:-1] > tail) & (chances[1:] <= tail)
    is_blurred = is_coarse & jnp.any(crosses & (chances[:-1] - chances[1:] > WIDE_CELL * stderr))
    # Inner draws go to the centre and variances are summed there, so the VaR must be near it.
    below, above = chances[CELLS // 2 - 1], chances[CELLS // 2 + 1]
    is_aside = (below < tail / 2) | (above > tail * (2 - tail))
    is_aside |= jnp.abs(root) > _MOST_ASIDE * grid.half_width
    is_readable = holds & ((grid.half_width <= 2 * grid.finest) | ~(is_blurred | is_aside))
    return Refinement(following, holds & ~can_narrow, is_readable)


def over_range(grid: Grid, low: Array, high: Array) -> Grid:
    """The grid that follows an unplaced one, where the losses ran from `low` to `high`."""
    centre = (low + high) / 2
    unit = unit_for(jnp.maximum(high - low, 1e-3 * jnp.abs(centre)))
    return _spanning(grid._replace(centre=centre, unit=unit), (high - low) / unit)


def _spanning(grid: Grid, width: Array) -> Grid:
    """`grid`, with this width. In a short round, an inner mean's error may be half a cell."""
    half = jnp.maximum(width / 2, grid.finest)
    return grid._replace(half_width=half, reach=half, precision=half / CELLS)
