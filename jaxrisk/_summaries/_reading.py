"""From a summary's cells to its estimate."""

import dataclasses
import math

import jax
import numpy as np

from jaxrisk._core import Status, namespace
from jaxrisk._summaries._digest import Digest
from jaxrisk._summaries._errors import Figures, estimate_from, is_unusable
from jaxrisk._summaries._estimate import TailEstimate
from jaxrisk._summaries._heavy import cells_look_heavy
from jaxrisk._summaries._level import FixedLevel
from jaxrisk._summaries._sample import LaneSums, figures_of, with_doubts
from jaxrisk._summaries._sorted import SortedCells
from jaxrisk._summaries._tally import ratio, unit_for
from jaxrisk.noise import LANES


def sample_of(digest: Digest, normalized: bool) -> SortedCells:
    cells, (draws, mass) = digest.filled, digest.totals[0]
    unit = unit_for(ratio(mass, draws)) if normalized else 1.0
    cells = cells._replace(mass=cells.mass / unit, weight=cells.weight / unit).descending()
    square_mass = (cells.mass * cells.weight).sum()
    return SortedCells(cells, draws, mass / unit if normalized else draws, square_mass)


def estimate_of(
    digest: Digest,
    level: FixedLevel,
    normalized: bool,
    *,
    lanes: LaneSums | None = None,
    lane_terms: np.ndarray | None = None,
    unbiased: bool = False,
) -> TailEstimate:
    """The options are those of `figures_of`. `lane_terms` has a first axis for the levels."""
    (draws, mass), floor, fault = digest.totals[0], digest.floor, digest.fault
    xp, dtype, sample = namespace(draws), draws.dtype, sample_of(digest, normalized)

    def at(level: FixedLevel, terms: np.ndarray | None = None) -> Figures:
        return figures_of(
            sample, level, normalized=normalized, lanes=lanes, lane_terms=terms, unbiased=unbiased
        )

    if xp is np:
        terms = [] if lane_terms is None else [lane_terms]
        figures = jax.tree.map(lambda *x: np.stack(x), *map(at, level.each(), *terms))
    else:
        figures = jax.vmap(at)(FixedLevel(*(x.astype(dtype).ravel() for x in level)))
    fault = xp.where((fault == 0) & (draws > 0) & ~(mass > 0), int(Status.BAD_WEIGHTS), fault)
    heavy = cells_look_heavy(sample.cells, draws, figures.var.min(), normalized)
    figures = with_doubts(figures, fault, heavy)
    figures = figures._replace(var=xp.where(draws > 0, figures.var, np.nan))
    estimate = estimate_from(
        figures, level, draws, degrees_of_freedom=math.inf if lanes is None else LANES - 1
    )

    left_out = (figures.var - xp.nan_to_num(figures.var_reach[:, 0]) < floor).reshape(
        level.alpha.shape
    )
    status = xp.where(
        left_out & ~is_unusable(estimate.status), int(Status.NOT_SHUFFLED), estimate.status
    )
    status = xp.where((draws == 0) & (fault == 0), int(Status.FEW_TAIL_DRAWS), status)
    return dataclasses.replace(
        estimate,
        alpha=xp.asarray(level.alpha.astype(dtype)),
        es=xp.where(draws > 0, estimate.es, np.nan),
        status=status.astype(np.int32),
    )
