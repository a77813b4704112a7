"""A stored sample on the host. Only its top is sorted."""

import jax
import numpy as np

from jaxrisk._core import AnyArray, Status, first_fault
from jaxrisk._summaries import (
    DEEPEST_RANK,
    FAR,
    PIECES,
    Cells,
    FixedLevel,
    Series,
    SortedCells,
    SortedLosses,
    TailEstimate,
    TailStretches,
    at_least,
    by_stretches,
    estimate_from,
    figures_of,
    is_heavy,
    is_sorted,
    largest_share,
    needed_for,
    ratio,
    rests_on_one_weight,
    rounded_once,
    sums_in_gaps,
    tail_ranks,
    unit_for,
    with_doubts,
)

# From this many losses on, a column is worth a pass of its own, to pick out its top.
_LONG = 2**16
# So many standard errors below the VaR are sorted. Among many columns some seem slightly dependent
# by chance, and this leaves room for their wider error bars without a second pass.
_SORTED_STDERRS = 3 * FAR
# A partition pays only if the rows are this many times as long as the top that is wanted.
_WORTH_A_PARTITION = 1.2


def estimate_on_host(
    losses: AnyArray,
    weights: AnyArray | None,
    axis: int,
    level: FixedLevel,
    omit_nan: bool,
    dependent: bool | None,
) -> TailEstimate:
    losses = np.moveaxis(np.asarray(losses), axis, -1)
    is_narrow = losses.dtype.kind not in "iub" and losses.dtype.itemsize <= 4
    dtype, others = np.float32 if is_narrow else float, losses.shape[:-1]
    rows = losses.astype(dtype, copy=False).reshape(-1, losses.shape[-1])
    tail = float(level.beyond.max())
    with np.errstate(all="ignore"):
        if weights is None:
            sample, has_nan = _equally_weighted(rows, tail, omit_nan)
            masses, bad_weights = None, False
        else:
            masses = np.asarray(weights, float)
            masses = masses if masses.ndim == 1 else np.moveaxis(masses, axis, -1)
            masses = np.broadcast_to(masses, losses.shape).reshape(rows.shape)
            masses = masses / unit_for(masses.max(-1, keepdims=True))
            has_nan, bad_weights = (np.isnan(rows) & (masses > 0)).any(-1), ~masses.any(-1)
            masses = np.where(np.isnan(rows), 0, masses)
            sample = _weighted(rows, masses, tail)

        levels = level.each()
        var = [sample.probes(one, np.zeros(len(rows)))[2] for one in levels]
        stretches = _by_stretch(rows, masses, bool(has_nan.any()), var, dependent)
        if any(x.is_dependent.any() for x in stretches):
            # Wider error bars reach further down than what has been sorted.
            error = np.max([x.errors()[0].stderr for x in stretches], axis=0)
            tail = min(tail + FAR * float(ratio(error, sample.mass).max()), 1.0)
            needed = needed_for(rows.shape[1], tail, FAR)
            if masses is not None:
                sample = _weighted(rows, masses, tail)
            elif isinstance(sample, SortedLosses) and sample.top.shape[1] < needed:
                sample, _ = _equally_weighted(rows, tail, omit_nan)
        pairs = zip(levels, stretches, strict=True)
        by_level = [figures_of(sample, one, stretches=x) for one, x in pairs]
        figures = jax.tree.map(lambda *x: np.stack(x, axis=1), *by_level)
        fault = first_fault(
            (bad_weights, Status.BAD_WEIGHTS),
            ((has_nan & (not omit_nan)) | (sample.draws == 0), Status.NAN_LOSS),
            xp=np,
        )
        heavy = _has_heavy_tail(sample, masses, figures.var.min(-1))
        figures = with_doubts(figures, fault[:, None], heavy[:, None])
        alpha = np.broadcast_to(level.alpha, (*others, *level.alpha.shape))
        estimate = estimate_from(figures, level._replace(alpha=alpha), sample.draws.reshape(others))
    return rounded_once(estimate, dtype)


def _by_stretch(
    rows: np.ndarray,
    weights: np.ndarray | None,
    has_nan: bool,
    var: list[np.ndarray],
    dependent: bool | None,
) -> list[TailStretches]:
    """The tail above each VaR, by stretch. If `dependent` is None, a test decides that."""
    count, n = rows.shape
    # One pass picks out the draws above the lowest VaR, and each level looks at those alone.
    is_top, kept = rows > np.min(var, axis=0).astype(rows.dtype)[:, None], None
    if has_nan or (weights is not None and not weights.all()):
        kept = ~np.isnan(rows) if weights is None else weights > 0
        is_top &= kept

    # The pieces are runs of the flattened rows. Draws that are not kept take up no room in them.
    sizes = np.full((count, 1), n) if kept is None else kept.sum(-1, keepdims=True)
    draws = np.diff(-(-np.arange(PIECES + 1) * sizes // PIECES))
    edges = np.append(0, np.cumsum(draws))
    edges = edges if kept is None else np.append(np.flatnonzero(kept), rows.size)[edges]
    draws = draws.astype(float)
    series = Series(draws, by_stretches(draws if weights is None else _by_piece(weights, edges)))

    places = np.flatnonzero(is_top)
    top, top_weights = rows.flat[places], None if weights is None else weights.flat[places]
    edges = np.searchsorted(places, edges)

    def above(var: np.ndarray) -> TailStretches:
        excess = np.fmax(top - np.repeat(var, np.diff(edges[::PIECES])), 0)
        hits = mass = _by_piece(excess > 0, edges)
        if top_weights is not None:
            mass, excess = _by_piece(top_weights * (excess > 0), edges), top_weights * excess
        return TailStretches.of(series, hits, mass, _by_piece(excess, edges), dependent)

    stretches = [above(x) for x in var]
    suspects = np.any([x.is_dependent for x in stretches], axis=0)
    if dependent is not None or not suspects.any():
        return stretches
    is_mere_order = np.zeros(count, bool)
    kept = np.array(True) if kept is None else kept[suspects]
    is_mere_order[suspects] = is_sorted(rows[suspects], kept)
    return [x.unless(is_mere_order) for x in stretches]


def _by_piece(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sums of the flattened `values` between neighbouring `edges`, in rows of `PIECES`."""
    sums, is_filled = np.zeros(len(edges) - 1), np.diff(edges) > 0
    sums[is_filled] = np.add.reduceat(values.ravel(), edges[:-1][is_filled], dtype=float)
    return sums.reshape(-1, PIECES)


def _equally_weighted(
    rows: np.ndarray, tail: float, omit_nan: bool
) -> tuple[SortedLosses, np.ndarray]:
    n = rows.shape[1]
    count = min(needed_for(n, tail, _SORTED_STDERRS), n)

    def top_of(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NumPy sorts NaN to the top, so only then is it looked for."""
        size = rows.shape[1]
        rows = np.array(rows, order="C")
        if is_long := size > _WORTH_A_PARTITION * count:
            rows.partition(size - count)
        top = rows[:, size - count :] if is_long else rows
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
        enough = weights[:, is_top]
        if enough.sum() > deepest[0] and np.count_nonzero(enough) > DEEPEST_RANK:
            rows, weights = rows[:, is_top], enough
    # Losses of no weight go last, even behind those at minus infinity.
    order = np.argsort(-rows) if weights.all() else np.lexsort((-rows, weights == 0))
    masses = np.take_along_axis(weights, order, -1)
    count = max(np.max(np.sum(np.cumsum(masses, -1) <= deepest[:, None], -1)), DEEPEST_RANK) + 2
    top = np.take_along_axis(rows, order[:, :count], -1).astype(float)
    return SortedCells(Cells.of_points(top, masses[:, :count]), draws, mass, square_mass)


def _has_heavy_tail(
    sample: SortedLosses | SortedCells, weights: np.ndarray | None, var: np.ndarray
) -> np.ndarray:
    ranks = tail_ranks(sample.draws)
    if isinstance(sample, SortedLosses):
        return is_heavy(sample.with_above(ranks), ranks)
    top, mass = sample.cells.mean, sample.cells.mass
    quantiles = SortedLosses(top, sample.draws).with_above(ranks)
    in_gaps = sums_in_gaps(quantiles, top, mass, np.ones_like(mass))
    shares = (largest_share(x) for x in (weights, mass * np.fmax(top - var[:, None], 0)))
    return is_heavy(quantiles, ranks, ratio(*in_gaps)) | rests_on_one_weight(*shares)
