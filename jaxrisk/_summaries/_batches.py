"""From a large batch on the host to a few cells, in about the time that it takes to read it.

Sorting a whole batch would take ten times as long. So only its top is picked out and sorted, and is
cut into cells that are fine round each level. The rest goes through a histogram, or is only counted
if the user promises that no VaR will come to lie there. Ties, or a histogram that is too coarse,
send the batch to a full sort.
"""

import functools
import math

import numpy as np

from jaxrisk._summaries._cells import Cells
from jaxrisk._summaries._heavy import DEEPEST_RANK

# Work is fastest on pieces that stay in the cache.
_PIECE = 2**15
# A cell holds this share of the losses between it and an end: one that has a level, and the other.
_FINE, _COARSE = 1 / 80, 1 / 8
# Losses within this many standard errors of a level are kept singly.
_SINGLE = 4.0
# The top of a batch is sorted: this share at least, and this many standard errors past each VaR.
_TOP, _MARGIN = 1 / 64, 8.0
# The bins of the histogram, whose counts fit the cache; and the losses that are first looked at.
_BINS, _SUBSAMPLE = 4096, 256
# A threshold from a subsample is set this many standard errors low, so that it seldom falls short.
_SUBSAMPLE_STDERRS = 4
# A cell is split if it is this many times as wide as the density of its neighbours would make it.
_GAP = 16


def needed_for(n: float, tail: float, stderrs: float) -> int:
    """How many of the largest of `n` losses the figures and the test for a heavy tail may read."""
    return math.ceil(max(n * tail + stderrs * (math.sqrt(n * tail) + 1), DEEPEST_RANK) + 2)


def at_least(losses: np.ndarray, count: int) -> np.ndarray:
    """The largest `count` of a vector or some more, and any NaN, in no order."""
    if 4 * count <= len(losses):
        # An odd stride meets every phase of the commonest periods.
        subsample = losses[:: max(int(len(losses) ** (1 / 3)), 8) | 1]
        due = count * len(subsample) / len(losses)
        place = max(len(subsample) - math.ceil(due + _SUBSAMPLE_STDERRS * math.sqrt(due) + 2), 0)
        floor = np.partition(subsample, place)[place]
        pieces = (losses[i : i + 8 * _PIECE] for i in range(0, len(losses), 8 * _PIECE))
        top = np.concatenate([piece.compress(~(piece < floor)) for piece in pieces])
        if len(top) >= count:
            return top
    return losses


def cells_of(losses: np.ndarray, tails: tuple[float, ...], shuffled: bool) -> tuple[Cells, float]:
    """Cells for a batch, and the loss below which they only count: NaN if a loss is NaN."""
    n, cuts = len(losses), _cuts(len(losses), tails)
    needed = needed_for(n, max(tails), _MARGIN)
    subsample = losses[:: n // _SUBSAMPLE + 1]
    for way, follows in () if shuffled else ((1, np.less_equal), (-1, np.greater_equal)):
        if n > 1 and all(follows(x[:-1], x[1:]).all() for x in (subsample, losses)):
            return _of_sorted(losses[::way], cuts), -np.inf
    top = np.sort(at_least(losses, needed if shuffled else max(needed, int(n * _TOP))))
    if np.isnan(top[-1]):
        return Cells(*np.zeros((4, 0))), np.nan
    rest = n - len(top)
    cells = _of_sorted(top, np.concatenate([[0], cuts[cuts > rest] - rest]))
    if rest == 0:
        return cells, -np.inf
    if shuffled:
        return Cells.joined(Cells(*np.array([[-np.inf], [rest], [1], [0]])), cells), float(top[0])
    subsample = np.sort(subsample)
    has_ties = (subsample[2:] == subsample[:-2]).any()
    if has_ties or (body := _binned(losses, top[0], rest, cuts)) is None:
        return _of_sorted(np.sort(losses), cuts), -np.inf
    return Cells.joined(body, cells), -np.inf


def _of_sorted(values: np.ndarray, cuts: np.ndarray) -> Cells:
    """A cell for the rising `values` between each of the `cuts` and the next."""
    cuts = _apart(values, cuts)
    starts, counts = cuts[:-1], (cuts[1:] - cuts[:-1]).astype(float)
    sums = np.add.reduceat(values, starts, dtype=float)
    return _between(values[starts].astype(float), values[cuts[1:] - 1].astype(float), sums, counts)


def _binned(losses: np.ndarray, floor: float, rest: int, cuts: np.ndarray) -> Cells | None:
    """The `rest` below `floor`, by a histogram. None if its bins are too coarse for the `cuts`."""
    least = losses.min()
    scale = _BINS / (floor - least)
    if not 0 < scale < np.inf:
        return None
    counts = np.zeros(_BINS + 1)
    for start in range(0, len(losses), _PIECE):
        places = np.minimum(losses[start : start + _PIECE], floor)
        places -= least
        places *= scale
        counts += np.bincount(places.astype(np.intp), minlength=_BINS + 1)
    counts[int((floor - least) * scale)] -= len(losses) - rest
    bins = np.flatnonzero(counts)
    counts, reached = counts[bins], np.cumsum(counts[bins])
    if (counts > 2 * _FINE * (len(losses) - reached)).any():
        return None
    # A cell begins at each cut, and after each long run of empty bins.
    begins = np.diff(bins, prepend=-_BINS) > _BINS // 64
    begins[reached.searchsorted(cuts[cuts < rest], "right")] = True
    starts, edges = np.flatnonzero(begins), bins / float(scale)
    width, ends = 1 / float(scale), np.append(starts[1:], len(bins)) - 1
    sums, counts = (np.add.reduceat(x, starts) for x in (counts * (edges + width / 2), counts))
    cells = _between(edges[starts], edges[ends] + width, sums, counts)
    return cells._replace(mean=cells.mean + float(least))


def _between(low: np.ndarray, high: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> Cells:
    """Narrow cells, whose spread follows from their ends."""
    mean = np.minimum(np.maximum(sums / counts, low), high)
    spread = np.where(low < high, np.sqrt((mean - low) / 3) * np.sqrt(high - mean), 0)
    return Cells(mean, counts, np.ones(len(mean)), spread)


@functools.lru_cache(maxsize=16)
def _cuts(n: int, tails: tuple[float, ...]) -> np.ndarray:
    """Where cells begin among `n` losses in rising order, and then `n`."""

    def from_an_end(share: float) -> np.ndarray:
        return np.expm1(np.arange(0, math.log1p(n), share))

    parts = [
        n - from_an_end(_FINE if min(tails) <= 0.5 else _COARSE),
        from_an_end(_FINE if max(tails) >= 0.5 else _COARSE),
    ]
    for tail in tails:
        width = _SINGLE * math.sqrt(n * tail * (1 - tail)) + 2
        parts.append(n * (1 - tail) + np.arange(-width, width))
    return np.unique(np.clip(np.concatenate(parts), 0, n).astype(int))


def _apart(values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """More cuts, so that a cell holds no atom or infinity with other losses, and spans no gap."""
    low, high = values[cuts[:-1]], values[cuts[1:] - 1]
    edges = low[1:][low[1:] == high[:-1]]
    usual_spacing = (low[1:-1] - low[:-2] + high[2:] - high[1:-1]) / (cuts[3:] - cuts[:-3])
    counts = cuts[2:-1] - cuts[1:-2]
    is_wide = (high - low)[1:-1] > _GAP * (counts + 2) * usual_spacing
    if not (len(edges) or is_wide.any()):
        return cuts
    edges = np.concatenate([edges, (low / 2 + high / 2)[1:-1][is_wide]])
    cuts = np.sort(
        np.concatenate([cuts, *(values.searchsorted(edges, x) for x in ("left", "right"))])
    )
    return cuts[np.diff(cuts, prepend=-1) > 0]
