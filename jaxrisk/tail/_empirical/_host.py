"""A stored sample on the host. Only its top is sorted."""

import numpy as np

from jaxrisk._core import AnyArray, Status, first_fault
from jaxrisk.tail._summary._batches import at_least, needed_for
from jaxrisk.tail._summary._cells import Cells
from jaxrisk.tail._summary._errors import Figures, estimate_from, rounded_once
from jaxrisk.tail._summary._estimate import FAR, TailEstimate
from jaxrisk.tail._summary._heavy import DEEPEST_RANK, is_heavy, tail_ranks
from jaxrisk.tail._summary._level import FixedLevel
from jaxrisk.tail._summary._sample import figures_of, with_doubts
from jaxrisk.tail._summary._sorted import SortedCells, SortedLosses
from jaxrisk.tail._summary._tally import unit_for

# From this many losses on, a column is worth a pass of its own, to pick out its top.
_LONG = 2**16


def estimate_on_host(
    losses: AnyArray, weights: AnyArray | None, axis: int, level: FixedLevel, omit_nan: bool
) -> TailEstimate:
    losses = np.moveaxis(np.asarray(losses), axis, -1)
    is_narrow = losses.dtype.kind not in "iub" and losses.dtype.itemsize <= 4
    dtype, others = np.float32 if is_narrow else float, losses.shape[:-1]
    rows = losses.astype(dtype, copy=False).reshape(-1, losses.shape[-1])
    tail = float(level.beyond.max())
    with np.errstate(all="ignore"):
        if weights is None:
            sample, has_nan = _equally_weighted(rows, tail, omit_nan)
            bad_weights = False
        else:
            masses = np.asarray(weights, float)
            masses = masses if masses.ndim == 1 else np.moveaxis(masses, axis, -1)
            masses = np.broadcast_to(masses, losses.shape).reshape(rows.shape)
            masses = masses / unit_for(masses.max(-1, keepdims=True))
            has_nan, bad_weights = (np.isnan(rows) & (masses > 0)).any(-1), ~masses.any(-1)
            sample = _weighted(rows, np.where(np.isnan(rows), 0, masses), tail)
        by_level = [figures_of(sample, one) for one in level.each()]
        figures = Figures(*(np.stack(x, axis=1) for x in zip(*by_level, strict=True)))
        fault = first_fault(
            (bad_weights, Status.BAD_WEIGHTS),
            ((has_nan & (not omit_nan)) | (sample.draws == 0), Status.NAN_LOSS),
            xp=np,
        )
        heavy = _has_heavy_tail(sample, figures.var.min(-1))
        figures = with_doubts(figures, fault[:, None], heavy[:, None])
        alpha = np.broadcast_to(level.alpha, (*others, *level.alpha.shape))
        estimate = estimate_from(figures, level._replace(alpha=alpha), sample.draws.reshape(others))
    return rounded_once(estimate, dtype)


def _equally_weighted(
    rows: np.ndarray, tail: float, omit_nan: bool
) -> tuple[SortedLosses, np.ndarray]:
    n = rows.shape[1]
    count = min(needed_for(n, tail, FAR), n)

    def top_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NumPy sorts NaN to the top, so only then is it looked for."""
        size = rows.shape[1]
        rows = np.array(rows, order="C")
        if size > 1.2 * count:
            rows.partition(size - count)
        top = rows[:, size - count :] if size > 1.2 * count else rows
        top.sort()
        if not np.isnan(top[:, -1]).any():
            return top[:, ::-1][:, :count], np.zeros(len(rows))
        is_nan = np.isnan(rows)
        return top_of(np.where(is_nan, -np.inf, rows))[0], is_nan.sum(-1)

    def of_long(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        top, missing = top_of(at_least(row, count)[None])
        return top_of(row[None]) if missing.any() else (top, missing)

    parts = [of_long(row) for row in rows] if n >= _LONG else [top_of(rows)]
    top, missing = (np.concatenate(x, dtype=float) for x in zip(*parts, strict=True))
    return SortedLosses(top, n - missing * omit_nan), missing > 0


def _weighted(rows: np.ndarray, weights: np.ndarray, tail: float) -> SortedCells:
    mass, square_mass = weights.sum(-1), np.einsum("ij,ij->i", weights, weights)
    draws = np.count_nonzero(weights, -1).astype(float)
    deepest = mass * tail + FAR * np.sqrt(square_mass)
    if len(rows) == 1:
        # Unless the weights fall steeply towards the top, this is more than enough of it.
        floor = np.fmin.reduce(at_least(rows[0], needed_for(rows.size, 2 * tail, FAR)))
        is_top = rows[0] >= floor
        if (enough := weights[:, is_top]).sum() > deepest[0]:
            rows, weights = rows[:, is_top], enough
    # Losses of no weight go last, even behind those at minus infinity.
    order = np.argsort(-rows) if weights.all() else np.lexsort((-rows, weights == 0))
    masses = np.take_along_axis(weights, order, -1)
    count = np.max(np.sum(np.cumsum(masses, -1) <= deepest[:, None], -1)) + 2
    top = np.take_along_axis(rows, order[:, :count], -1).astype(float)
    return SortedCells(Cells.of_points(top, masses[:, :count]), draws, mass, square_mass)


def _has_heavy_tail(sample: SortedLosses | SortedCells, var: np.ndarray) -> np.ndarray:
    if isinstance(sample, SortedCells):
        heights = sample.cells.mass * np.fmax(sample.cells.mean - var[:, None], 0)
        deepest = int(min(DEEPEST_RANK, sample.draws.max()))
        heights = np.pad(heights, ((0, 0), (0, max(deepest + 1 - heights.shape[1], 0))))
        sample = SortedLosses(np.sort(heights)[:, ::-1], sample.draws)
    ranks = tail_ranks(sample.draws)
    return is_heavy(sample.with_above(ranks), ranks)
