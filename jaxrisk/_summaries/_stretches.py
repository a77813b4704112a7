"""Error bars for stored losses that depend on each other, by batch means.

The error of a figure is, to first order, a sum over the draws of its linearised value (its
influence function). For independent draws the variance of that sum is the sum of the squares. In a
time series neighbours move together, and the variance is larger. So the series is cut into 32
consecutive stretches, the linearised value is summed over each, and the spread of those sums
g_1 ... g_32 gives the variance:

    sum g_k^2 + 2 sum g_k g_(k+1)

The second term, which counts only if it is positive, holds the clusters that straddle a cut. It is
the truncated estimator of a long-run variance, with one lag. An error bar is never narrower than
that of independent draws.

Unless the caller says whether the draws are dependent, a test decides for each figure: do the draws
in its tail share a stretch more often than they would in a shuffled series?

The cost is one pass over the draws. All of it runs in NumPy and in JAX alike.
"""

from typing import NamedTuple, Self

import jax
import numpy as np
from scipy import special

from jaxrisk._core import AnyArray, Status, check_flag, critical_value, namespace
from jaxrisk._engine import ALONE, Devices
from jaxrisk._summaries._tally import ratio
from jaxrisk.noise import LANES

STRETCHES = LANES
# The test also cuts each stretch into eight pieces, which show short clusters far more clearly.
PIECES = 8 * STRETCHES
# It takes one shuffled series in 200 for clustered, which costs that one only a wider error bar.
_SIGNIFICANCE = 0.005
# The variance is itself noisy, with about one degree of freedom for each pair of stretches. The
# error bar carries Student's allowance for that, since which figures need it is known only at run
# time, and a result's degrees of freedom are static.
_STUDENT_FACTOR = critical_value(0.95, STRETCHES / 2) / critical_value(0.95)
# If neighbouring stretches are correlated by more, and that fades geometrically, one lag finds less
# than half of the variance. Independent stretches would have to be four standard errors off.
_MOST_CORRELATION = 2 / 3
# A file is sorted if at most one step in this many goes the other way, as between sorted shards.
_STEPS_PER_REVERSAL = 1000


def check_dependent(dependent: bool | None) -> None:
    if dependent is not None:
        check_flag("dependent", dependent)


class Series(NamedTuple):
    """What all the figures of one stored sample share. Leading axes are those of samples.

    Attributes:
        draws: How many draws lie in each of the `PIECES`.
        mass: Their total weight in each of the `STRETCHES`.
    """

    draws: AnyArray
    mass: AnyArray

    def linearised(self, sums: AnyArray) -> AnyArray:
        """The linearised value of a weighted total, summed over each stretch.

        `sums` holds the total's own part in each stretch. The weights are known up to a factor, so
        each stretch is due a share of the total in proportion to its weight.
        """
        shares = ratio(self.mass, self.mass.sum(-1, keepdims=True))
        return sums - sums.sum(-1, keepdims=True) * shares

    def is_clustered(self, hits: AnyArray) -> AnyArray:
        """Whether the draws of a tail, of which each piece has `hits`, come in clusters."""
        return _larger_score(hits, self.draws) > float(-special.ndtri(_SIGNIFICANCE / 2))

    def has_few_clusters(self, tail_mass: AnyArray) -> AnyArray:
        """Whether a tail, of this mass in each stretch, has too few clusters for batch means.

        One within two errors of being empty rests on about four or fewer, and nothing bounds its
        figures from above. Or else its clusters span many stretches, as in a series with a trend.
        """
        xp, total = namespace(tail_mass), tail_mass.sum(-1)
        smaller_side = xp.minimum(total, (self.mass - tail_mass).sum(-1))
        sums = self.linearised(tail_mass)
        is_nearly_empty = 2 * LongRunError.of(sums).stderr > smaller_side
        correlation = ratio((sums[..., 1:] * sums[..., :-1]).sum(-1), (sums * sums).sum(-1))
        return (smaller_side > 0) & (is_nearly_empty | (correlation > _MOST_CORRELATION))


class LongRunError(NamedTuple):
    """The standard error and the skewness of a sum over a dependent series."""

    stderr: AnyArray
    skewness: AnyArray

    @classmethod
    def of(cls, stretch_sums: AnyArray) -> Self:
        """From the linearised value summed over each stretch, which is on the last axis."""
        xp = namespace(stretch_sums)
        unit = xp.abs(stretch_sums).max(-1, keepdims=True)
        sums = ratio(stretch_sums, unit)
        squares = (sums * sums).sum(-1)
        # The sums add up to zero. That lowers their squares, and makes neighbours covary.
        variance = squares * (STRETCHES / (STRETCHES - 1))
        covariance = (sums[..., 1:] * sums[..., :-1]).sum(-1) + squares / STRETCHES
        stderr = _STUDENT_FACTOR * xp.sqrt(variance + 2 * xp.maximum(covariance, 0)) * unit[..., 0]
        return cls(stderr, ratio((sums * sums * sums).sum(-1), squares**1.5))

    def only_where(self, is_dependent: AnyArray) -> Self:
        return self._replace(stderr=namespace(self.stderr).where(is_dependent, self.stderr, 0))

    def at_least(self, stderr: AnyArray, skewness: AnyArray) -> Self:
        """This error, or the given one of independent draws if that is larger."""
        xp, is_larger = namespace(self.stderr, stderr), self.stderr > stderr
        return type(self)(
            xp.where(is_larger, self.stderr, stderr), xp.where(is_larger, self.skewness, skewness)
        )


class TailStretches(NamedTuple):
    """The tail above a VaR, by stretch.

    Attributes:
        mass: The linearised mass above the VaR, summed over each stretch. The VaR's error is this
            over the density there.
        excess: The same of the excess over the VaR. The ES's error is this over the tail's mass.
        is_dependent: Whether the error bars are to allow for dependence.
        is_clustered: Whether the tail's draws stand together, whatever the reason.
        has_few_clusters: See `Series`.
    """

    mass: AnyArray
    excess: AnyArray
    is_dependent: AnyArray
    is_clustered: AnyArray
    has_few_clusters: AnyArray

    @classmethod
    def of(
        cls,
        series: Series,
        hits: AnyArray,
        mass: AnyArray,
        excess: AnyArray,
        dependent: bool | None,
    ) -> Self:
        """From the count, the mass and the weighted excess of the tail's draws in each piece."""
        mass, excess, is_clustered = (
            by_stretches(mass),
            by_stretches(excess),
            series.is_clustered(hits),
        )
        return cls(
            series.linearised(mass),
            series.linearised(excess),
            counts_as_dependent(is_clustered, dependent),
            is_clustered,
            series.has_few_clusters(mass),
        )

    def unless(self, is_independent: AnyArray) -> Self:
        return self._replace(is_dependent=self.is_dependent & ~is_independent)

    @property
    def has_unheeded_order(self) -> AnyArray:
        """As in a sorted file, whose stretches say nothing of the errors."""
        return self.is_clustered & ~self.is_dependent

    def lane_terms(self) -> AnyArray:
        """Those of the mass and of the excess, along a first axis."""
        sums = namespace(self.mass).stack([self.mass, self.excess])
        return as_lane_terms(sums, self.is_dependent[None], self.has_unheeded_order[None])

    def errors(self) -> tuple[LongRunError, LongRunError]:
        """Those of the mass and of the excess. They are zero where the draws are independent."""
        mass, excess = (LongRunError.of(x) for x in (self.mass, self.excess))
        return mass.only_where(self.is_dependent), excess.only_where(self.is_dependent)


def counts_as_dependent(is_clustered: AnyArray, dependent: bool | None) -> AnyArray:
    """What the caller has said, or else what the test has found."""
    return (
        is_clustered
        if dependent is None
        else namespace(is_clustered).full_like(is_clustered, dependent)
    )


def as_lane_terms(stretch_sums: AnyArray, is_dependent: AnyArray, is_void: AnyArray) -> AnyArray:
    """The stretches as the lanes of `combine`: their squares then add up to the variance."""
    xp = namespace(stretch_sums)
    unit = xp.abs(stretch_sums).max(-1)
    length = unit * xp.sqrt((ratio(stretch_sums, unit[..., None]) ** 2).sum(-1))
    long_run = ratio(LongRunError.of(stretch_sums).stderr, length)
    scale = xp.where(is_dependent, long_run, (STRETCHES / (STRETCHES - 1)) ** 0.5)
    return stretch_sums * xp.where(is_void, 0, scale)[..., None]


def with_cluster_doubt(status: AnyArray, has_few_clusters: AnyArray) -> AnyArray:
    """A few clusters can make a tail look heavy, so they are the cause that is reported."""
    yields = (status == int(Status.OK)) | (status == int(Status.HEAVY_TAIL))
    return namespace(status).where(yields & has_few_clusters, int(Status.FEW_CLUSTERS), status)


def piece_of(ranks: AnyArray, n: AnyArray) -> AnyArray:
    """floor(`ranks` x `PIECES` / `n`): the piece of the draws with these places among `n`."""
    xp = namespace(ranks, n)
    n = xp.maximum(n, 1)
    if xp is np:
        return ranks * PIECES // n
    # The products overflow an int32, but both wrap round alike, and their difference is small.
    guess = xp.round(ranks.astype(np.float32) / n.astype(np.float32) * PIECES).astype(ranks.dtype)
    return guess - (ranks * PIECES - guess * n < 0).astype(ranks.dtype)


def pieces_of(kept: AnyArray, devices: Devices = ALONE) -> AnyArray:
    """The piece of each draw along the last axis. Those that are not `kept` take up no room."""
    xp = namespace(kept)
    counts = xp.cumsum(kept, -1, dtype=np.int64 if xp is np else np.int32)
    n = counts[..., -1:]
    if devices.count > 1:
        shares = devices.gather(n)
        is_earlier = xp.arange(devices.count, dtype=np.int32) < devices.index
        counts += xp.sum(shares, where=is_earlier, dtype=n.dtype)
        n = devices.sum(n)
    return piece_of(xp.maximum(counts - 1, 0), n)


def summed_by(groups: AnyArray, values: AnyArray, count: int) -> AnyArray:
    """The sum of the `values` in each of `count` groups."""
    if namespace(groups, values) is np:
        return np.bincount(groups, values, count).astype(float, copy=False)
    return jax.ops.segment_sum(values, groups, count)


def by_stretches(by_piece: AnyArray) -> AnyArray:
    return by_piece.reshape(*by_piece.shape[:-1], STRETCHES, -1).sum(-1)


def is_sorted(losses: AnyArray, kept: AnyArray, devices: Devices = ALONE) -> AnyArray:
    """Whether the losses only rise, or only fall, along the last axis, as no history does."""
    xp = namespace(losses)
    losses = xp.where(kept, losses, np.nan)
    if devices.count > 1:
        firsts = xp.append(devices.gather(losses[:1]), np.nan)
        losses = xp.append(losses, firsts[devices.index + 1])
    before, after = losses[..., :-1], losses[..., 1:]
    rises, falls = devices.sum(((after > before).sum(-1), (after < before).sum(-1)))
    along, against = xp.maximum(rises, falls), xp.minimum(rises, falls)
    return (along > 0) & (against <= along // _STEPS_PER_REVERSAL)


def clustering_p_value(is_hit: np.ndarray) -> float:
    """Of the test for clusters, on one series of flags on the host."""
    pieces = piece_of(np.arange(len(is_hit)), len(is_hit))
    hits, draws = (summed_by(pieces, x, PIECES) for x in (is_hit, np.ones(len(is_hit))))
    with np.errstate(all="ignore"):
        return min(2 * float(special.ndtr(-_larger_score(hits, draws))), 1.0)


def stderr_of_mean(series: np.ndarray) -> float:
    """That of the mean of one series on the host, whose entries may depend on each other."""
    n, centred = len(series), series - series.mean()
    sums = by_stretches(summed_by(piece_of(np.arange(n), n), centred, PIECES))
    with np.errstate(all="ignore"):
        return max(float(LongRunError.of(sums).stderr), float(np.linalg.norm(centred))) / n


def _larger_score(hits: AnyArray, draws: AnyArray) -> AnyArray:
    """Of the pieces and of the stretches. As it is the larger of two, its p-value doubles."""
    by_stretch = _clustering_score(by_stretches(hits), by_stretches(draws))
    return namespace(hits).maximum(_clustering_score(hits, draws), by_stretch)


def _clustering_score(hits: AnyArray, draws: AnyArray) -> AnyArray:
    """A score that is standard normal if the `hits` fall at random among groups of `draws`.

    The statistic is the sum of (h_i - p)(h_j - p) over the pairs of draws that share a group, where
    h is 1 for a hit and p is its mean. With few hits it is far from normal, so its first three
    cumulants are matched to a gamma law, which Wilson and Hilferty's cube root makes normal.
    """
    xp, n = namespace(hits), draws.sum(-1, keepdims=True)
    p = ratio(hits.sum(-1, keepdims=True), n)
    statistic = ((hits - p * draws) ** 2 - hits * (1 - 2 * p) - p * p * draws).sum(-1)
    pairs, triples = draws * (draws - 1), draws * (draws - 1) * (draws - 2)
    p, pairs, triples = p[..., 0], pairs.sum(-1), triples.sum(-1)
    spread = p * (1 - p)
    deviation = spread * xp.sqrt(2 * pairs * (1 - 1 / draws.shape[-1]))
    z = ratio(statistic + spread * ratio(pairs, n[..., 0] - 1), deviation)
    third = 4 * pairs * (spread * (1 - 2 * p)) ** 2 + 8 * triples * spread**3
    skewness = xp.maximum(ratio(third, deviation**3), 0.01)
    score = 6 / skewness * (xp.cbrt(1 + skewness * z / 2) - 1) + skewness / 6
    # With a hit or two the gamma law fits badly, and its skew alone could reach the bar.
    return xp.minimum(score, z)
