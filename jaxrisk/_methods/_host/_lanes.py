"""Each lane's part in the errors of a run on the host, which `combine` needs.

A digest does not know the lanes of its losses, and one for each lane would take 32 times as long.
So each block also hands over its largest losses, and their mass and excess above the VaR so far are
added up by lane. That VaR is worked out anew whenever the draws have doubled. Its error changes the
terms only at second order.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxrisk._engine import lane_gaps
from jaxrisk.noise import LANES


class BlockTop(NamedTuple):
    """The largest losses of a block of `size`, with their lanes, and their weights or None."""

    losses: np.ndarray
    lanes: np.ndarray
    weights: np.ndarray | None
    size: int

    @classmethod
    def of(cls, losses: np.ndarray, weights: np.ndarray | None, floor: np.ndarray) -> Self:
        """Those from `floor` up. Row i of a block is in lane i mod 32."""
        rows = np.flatnonzero(losses >= floor)
        lanes = (rows % LANES).astype(np.uint8)
        return cls(losses[rows], lanes, None if weights is None else weights[rows], len(losses))

    def terms(self, var: float) -> np.ndarray:
        """Two rows: each lane's part in the error of the mass above `var`, and of the excess."""
        rows = np.flatnonzero(self.losses > var)
        mass = np.ones(len(rows)) if self.weights is None else self.weights[rows]
        parts = mass, mass * (self.losses[rows] - var)
        sums = np.stack([np.bincount(self.lanes[rows], x, LANES) for x in parts])
        return lane_gaps(sums, (self.size + np.arange(LANES)[::-1]) // LANES)


class RunningLanes(NamedTuple):
    """`terms` has the axes (level, 2, lane). `var` was worked out after `draws`."""

    terms: np.ndarray
    var: np.ndarray | None = None
    draws: float = 0.0

    def added(self, top: BlockTop, draws: float, var_so_far: Callable[[], np.ndarray]) -> Self:
        """With one more block, which brings the run to so many `draws`."""
        is_due = self.var is None or draws >= 2 * self.draws
        known = self._replace(var=var_so_far(), draws=float(draws)) if is_due else self
        assert known.var is not None
        with np.errstate(all="ignore"):
            return known._replace(terms=self.terms + np.stack([top.terms(x) for x in known.var]))
