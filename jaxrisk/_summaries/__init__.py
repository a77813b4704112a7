"""What is kept of a stream of losses, and the figures and error bars that are read from it."""

from jaxrisk._summaries._batches import at_least, needed_for
from jaxrisk._summaries._cells import Cells
from jaxrisk._summaries._digest import Digest, DigestOptions
from jaxrisk._summaries._errors import (
    LEAST_TAIL_DRAWS,
    Figures,
    are_few,
    estimate_from,
    few_draws,
    figures_from,
    is_unusable,
    probe_masses,
    rounded_once,
    starved_doubt,
    starved_factor,
    with_lane_errors,
)
from jaxrisk._summaries._estimate import (
    FAR,
    NEAR,
    TailEstimate,
    TailInterval,
    progress_metrics,
    skewed_interval,
)
from jaxrisk._summaries._heavy import (
    DEEPEST_RANK,
    LARGEST_HARMLESS_SHARE,
    cells_look_heavy,
    is_heavier_than_exponential,
    is_heavy,
    is_owed_to_one_draw,
    largest_share,
    looks_heavy,
    peaks_of,
    quantiles_from_peaks,
    rests_on_one_weight,
    sums_in_gaps,
    tail_ranks,
    tail_shapes,
)
from jaxrisk._summaries._kernel import TailKernel, TailState
from jaxrisk._summaries._level import FixedLevel, Level
from jaxrisk._summaries._reading import estimate_of, sample_of
from jaxrisk._summaries._sample import LaneSums, figures_of, with_doubts
from jaxrisk._summaries._scan import SLOTS
from jaxrisk._summaries._select import select, total
from jaxrisk._summaries._sorted import SortedCells, SortedLosses
from jaxrisk._summaries._stretches import (
    PIECES,
    STRETCHES,
    LongRunError,
    Series,
    TailStretches,
    as_lane_terms,
    by_stretches,
    check_dependent,
    clustering_p_value,
    counts_as_dependent,
    is_sorted,
    piece_of,
    pieces_of,
    stderr_of_mean,
    summed_by,
    with_cluster_doubt,
)
from jaxrisk._summaries._tally import Tally, ratio, unit_for
