"""Find where the law of the loss jumps as one column passes a threshold.

A smooth network blurs such a step. Given its indicator as a further input, it need not.

The ranks of the losses are binned along each column, and a spline is fitted to the bins' means. A
threshold is kept if its indicator explains clearly more than the spline, by a t statistic, and its
rise is abrupt. The same is done for the size of the residuals, which finds a step in the spread.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from jaxrisk.learn._networks import Steps

# These sizes are heuristics: the steps that a fit may have, and the bins of a column.
MOST_STEPS = 8
_BINS = 128
_SPLINE_KNOTS = np.r_[0, 0, 0, np.linspace(0, 1, 5), 1, 1, 1]
# In standard errors. Noise passes it in about one column of two thousand.
_LEAST_EVIDENCE = 4.5
# A step makes half of its rise within this many bins to each side, and a steep slope does not.
_NEAR = 4


class _Step(NamedTuple):
    evidence: float
    column: int
    threshold: float


class _Column:
    """The rows in bins of about equal counts, and a basis of smooth functions of those."""

    def __init__(self, values: np.ndarray) -> None:
        sample = values[:: max(1, len(values) // 2**13)]
        edges = np.unique(np.quantile(sample, np.arange(1, _BINS) / _BINS, method="lower"))
        self.values = values
        self.bins = np.searchsorted(edges[edges < values.max()], values)
        self.counts = np.bincount(self.bins)
        ranks = (np.cumsum(self.counts) - self.counts / 2) / len(values)
        spline = BSpline.design_matrix(ranks, _SPLINE_KNOTS, 3).toarray()
        # The outermost bins are wide, and what is smooth in the values is not so in their ranks.
        powers = (self.means(values.astype(float) ** power) for power in (1, 2))
        self.smooth = np.column_stack([spline, *powers])

    def means(self, response: np.ndarray) -> np.ndarray:
        return np.bincount(self.bins, response) / self.counts

    def fitted(self, basis: np.ndarray, by_bin: np.ndarray) -> np.ndarray:
        """The least-squares fit of each column of `by_bin`."""
        root = np.sqrt(self.counts)[:, None]
        return basis @ np.linalg.lstsq(root * basis, root * by_bin, rcond=1e-9)[0]


def found_steps(z: np.ndarray, y: np.ndarray) -> Steps:
    """The clearest steps in the level or the spread of `y`. Ranks make it blind to heavy tails."""
    columns = [_Column(values) for values in np.ascontiguousarray(z.T)]
    _, places, ties = np.unique(y, return_inverse=True, return_counts=True)
    level = _less_smooth_part(columns, special.ndtri((np.cumsum(ties) - ties / 2) / len(y))[places])
    spread = _less_smooth_part(columns, np.abs(level))
    found: list[_Step] = []
    for index, column in enumerate(columns):
        own = [x for response in (level, spread) for x in _steps_in(column, response)]
        taken: list[int] = []
        for evidence, place, threshold in sorted(own, reverse=True):
            if all(abs(place - other) > _NEAR * len(column.counts) / _BINS for other in taken):
                taken.append(place)
                found.append(_Step(evidence, index, threshold))
    found = sorted(found, reverse=True)[:MOST_STEPS]
    # Every fit has as many, so that fits share their compiled programs. The rest are never passed.
    found += [_Step(0, 0, np.inf)] * (MOST_STEPS - len(found))
    _, at, thresholds = map(np.array, zip(*found, strict=True))
    shares = np.mean(z[:, at] > thresholds[None], axis=0)
    return Steps(np.eye(z.shape[1])[at], np.minimum(thresholds, 1e30), shares)


def _less_smooth_part(columns: list[_Column], response: np.ndarray) -> np.ndarray:
    """Less a sum of splines, one in each column, by two sweeps of backfitting."""
    for column in 2 * columns:
        smooth = column.fitted(column.smooth, column.means(response)[:, None])[:, 0]
        response = response - smooth[column.bins]
    return response


def _steps_in(column: _Column, response: np.ndarray) -> Iterator[tuple[float, int, float]]:
    """For each step its t statistic, the first bin above it, and its threshold."""
    counts, means, basis = column.counts, column.means(response), column.smooth
    above = np.tri(len(counts), k=-1)[:, :-1]
    noise, near = response.std() + 1e-9, max(1, _NEAR * len(counts) // _BINS)
    for _ in range(MOST_STEPS if len(counts) > basis.shape[1] else 0):
        both = np.column_stack([means, above])
        left_over = both - column.fitted(basis, both)
        sizes = counts @ left_over[:, 1:] ** 2 + 1e-3
        rises = (counts * left_over[:, 0]) @ left_over[:, 1:] / sizes
        best = int(np.argmax(evidence := np.abs(rises) * np.sqrt(sizes) / noise))
        if evidence[best] < _LEAST_EVIDENCE:
            return
        place, rise = best + 1, rises[best]
        below, beyond = slice(max(place - near, 0), place), slice(place, place + near)
        local = [np.average(left_over[x, 0], weights=counts[x]) for x in (below, beyond)]
        due = [np.average(left_over[x, place], weights=counts[x]) for x in (below, beyond)]
        if (local[1] - local[0]) / (rise * (due[1] - due[0])) > 0.5:
            others = means - left_over[:, 0] + rise * (left_over[:, place] - above[:, best])
            threshold = _threshold(column, (response - others[column.bins]) / rise, place)
            yield float(evidence[best]), place, threshold
        # A threshold inside a bin leaves that bin part of the way up.
        basis = np.column_stack([basis, above[:, max(best - 1, 0) : best + 2]])


def _threshold(column: _Column, indicator: np.ndarray, place: int) -> float:
    """Between which two rows a noisy `indicator` goes from 0 to 1, near the bin `place`."""
    near = np.abs(column.bins - place + 0.5) < 2
    values, groups = np.unique(column.values[near], return_inverse=True)
    last = np.argmin(np.cumsum(np.bincount(groups, indicator[near] - 0.5))[:-1])
    return float(values[last : last + 2].mean())
