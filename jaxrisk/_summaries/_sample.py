"""The figures of a weighted sample, wherever and however it is held."""

from collections.abc import Callable
from typing import Any, Protocol

from jaxrisk._core import AnyArray, Status, first_fault, namespace
from jaxrisk._summaries._errors import (
    LEAST_PROBE_DRAWS,
    Figures,
    few_draws,
    figures_from,
    with_lane_errors,
    without_bias,
)
from jaxrisk._summaries._stretches import TailStretches, with_cluster_doubt
from jaxrisk._summaries._tally import Tally, ratio

# From a loss: each lane's part in the error of the mass above it, and in that of the excess.
LaneSums = Callable[[AnyArray], AnyArray]


class Sample(Protocol):
    """Losses of weights w. `draws`, `mass` and `square_mass` are the sums of 1, w and w^2."""

    @property
    def draws(self) -> AnyArray: ...
    @property
    def mass(self) -> AnyArray: ...
    @property
    def square_mass(self) -> AnyArray: ...

    def tail_weight(self, level: Any) -> AnyArray:
        """The typical weight, sum w^2 / sum w, of the mass beyond a level."""
        ...

    def probes(self, level: Any, error: AnyArray) -> AnyArray:
        """The quantiles at `probe_masses`, when the tail's mass has this standard error."""
        ...

    def above(self, var: AnyArray) -> tuple[Tally, AnyArray]:
        """The tally of the losses above `var`, and the unit of its excess."""
        ...


def figures_of(
    sample: Sample,
    level: Any,
    *,
    normalized: bool = True,
    lanes: LaneSums | None = None,
    stretches: TailStretches | None = None,
    lane_terms: AnyArray | None = None,
    unbiased: bool = False,
) -> Figures:
    """The figures at one level.

    If `normalized`, the weights are known up to a factor, so their total is a source of error too.
    If not, they are likelihood ratios, and `mass` is the number of draws. With `lanes`, errors come
    from their spread. The `stretches` of a series widen them where its draws are dependent.
    `lane_terms` are shaped like what `lanes` gives, but serve `combine` alone. An `unbiased` ES is
    for the law behind the sample, and not the sample's own.
    """
    mass, square_mass = sample.mass, sample.square_mass
    xp, tail = namespace(mass), level.tail(mass.dtype)
    weight = sample.tail_weight(level)
    in_tail = weight * mass * tail
    if normalized:
        variance = in_tail * (1 - tail) ** 2 + xp.maximum(square_mass - in_tail, 0) * tail**2
    else:
        variance = in_tail - mass * tail**2
    error = xp.sqrt(xp.maximum(variance, 0))
    long_run = None if stretches is None else stretches.errors()
    if long_run is not None:
        error = xp.fmax(error, long_run[0].stderr)
    window, gaps = error, None
    if lanes is not None:
        gaps = lanes(sample.probes(level, error)[2])
        error = xp.sqrt(xp.sum(gaps[0] ** 2))
        window = xp.maximum(error, xp.minimum(window, LEAST_PROBE_DRAWS * weight))
    probes = sample.probes(level, window)
    above, unit = sample.above(probes[2])
    mean = above.excess / mass
    if normalized:
        variance = above.square - mean * (2 * above.cross - mean * square_mass)
        draws = mass * ratio(mass, square_mass)
        beyond = xp.maximum(draws * tail, above.effective_draws)
    else:
        variance = above.square - mean * above.excess
        draws, beyond = mass, ratio(mass * tail, weight)
    spread, skewness = xp.sqrt(xp.maximum(variance, 0)) * unit, above.skewness(sample.draws)
    if gaps is not None:
        spread = xp.sqrt(xp.sum(gaps[1] ** 2))
        skewness = xp.sum(ratio(gaps[1], spread) ** 3)
    few = few_draws(xp.minimum(beyond, draws * (1 - tail)), above.effective_draws)
    status = first_fault((few, Status.FEW_TAIL_DRAWS), xp=xp)
    if stretches is not None and long_run is not None:
        spread, skewness = long_run[1].at_least(spread, skewness)
        status = with_cluster_doubt(status, stretches.is_dependent & stretches.has_few_clusters)
    figures = figures_from(
        probes,
        mean / tail * unit,
        spread / mass / tail,
        skewness,
        error / mass / tail,
        status,
        1.0 if lanes is None else ratio(error, window),
    )
    terms, are_valid = lane_terms if gaps is None else gaps, 1
    if stretches is not None:
        terms, are_valid = (
            stretches.lane_terms(),
            (~stretches.has_unheeded_order).astype(mass.dtype),
        )
    if terms is not None:
        scaled = xp.stack([terms[0], terms[1] / (mass * tail)[..., None]])
        stderrs = are_valid * error, are_valid * spread / mass / tail
        figures = with_lane_errors(figures, scaled, *stderrs, weight)
    return without_bias(figures, error / mass / tail) if unbiased else figures


def with_doubts(figures: Figures, fault: AnyArray, heavy: AnyArray) -> Figures:
    """A `fault` of the whole sample comes before a level's own status, and a heavy tail after."""
    xp = namespace(figures.status)
    doubt = xp.where(
        figures.status > 0, figures.status, first_fault((heavy, Status.HEAVY_TAIL), xp=xp)
    )
    return figures._replace(status=xp.where(fault > 0, fault, doubt))
