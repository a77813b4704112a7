"""Whether a tail looks too heavy to have a variance.

In a tail of shape s, the gap between the quantiles with 2r and r draws above them grows like r^-s,
in any units and from any origin (Pickands, 1975). The variance is infinite from s = 1/2.

With weights, what matters is the weight times the loss, so each gap is multiplied by the mean
weight of the draws in it. Weights that have nothing to do with the losses then leave the shape as
it is, and those that fall or grow along the tail lighten it or make it heavier.
"""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import AnyArray, namespace
from jaxrisk._engine import ALONE, Devices
from jaxrisk._summaries._cells import Cells
from jaxrisk._summaries._select import select
from jaxrisk._summaries._tally import ratio

# The test reads at most this far into the tail, which gives the shape to a few hundredths.
DEEPEST_RANK = 1024
# From there it reads quantiles with ever half as many draws above them.
_HALVINGS = 2.0 ** -np.arange(8)
# The gaps from this rank outward are the outermost.
_OUTER_RANK = 128
# A run keeps the largest draws of at most so many groups, so that few of the top draws share one.
_MOST_PEAKS = 2**14
# Of the variance of ES, owed to one draw.
LARGEST_HARMLESS_SHARE = 0.2
# Weights within this factor of each other differ only by rounding.
_EVEN_WEIGHTS = 1.001
# The bars on the shape were tuned. A tail is heavy beyond the first, and beyond the second plus so
# many standard errors; Student's t(4) has 1/4. Its outermost gaps must show the last.
_HEAVY_SHAPE, _LIGHT_SHAPE, _HEAVY_STDERRS, _GROWING_SHAPE = 0.41, 0.28, 4.0, 0.1
# It is heavier than an exponential beyond this shape plus so many standard errors, unless its
# outermost gaps shrink with the last.
_EXPONENTIAL_SHAPE, _EXPONENTIAL_STDERRS, _SHRINKING_SHAPE = 0.02, 3, -0.15


def tail_ranks(n: AnyArray) -> AnyArray:
    """On a new last axis, how many of `n` draws lie above each quantile that the test reads.

    It reads the top sixteenth. A small sample has too few there, so it goes down to a quarter.
    """
    xp = namespace(n)
    deepest = xp.clip(n / 16, xp.minimum(n / 4, 256), DEEPEST_RANK)
    return xp.floor(deepest[..., None] * _HALVINGS.astype(n.dtype).reshape(*[1] * n.ndim, -1))


def is_heavy(quantiles: AnyArray, ranks: AnyArray, weights: AnyArray | None = None) -> AnyArray:
    """Judge from the quantiles at `tail_ranks`, and any mean `weights` in the gaps between them.

    The outermost gaps must grow too, or a rare bounded loss beside a narrow body would count.
    """
    xp, gaps = namespace(quantiles), _LogGaps.of(quantiles, ranks)
    if weights is not None:
        gaps = gaps._replace(y=gaps.y + xp.log(xp.where(weights > 0, weights, 1)))
    shape, information = gaps.shapes(ranks)
    bar = xp.maximum(_HEAVY_SHAPE, _LIGHT_SHAPE + _HEAVY_STDERRS / xp.sqrt(information[0]))
    return (shape[0] > bar) & (shape[1] > _GROWING_SHAPE) & ~gaps.ends_after_a_step(shape[0])


def looks_heavy(peaks: Array, n: Array) -> Array:
    """`is_heavy` from `peaks`, the largest draws of equal groups that hold `n` draws in all."""
    return is_heavy(*_quantiles_and_ranks(peaks, n))


def cells_look_heavy(cells: Cells, draws: AnyArray, origin: AnyArray, normalized: bool) -> AnyArray:
    """`is_heavy`, for a figure that sums the excess of `cells`, in any order, over an `origin`.

    A cell counts as draws of its typical weight. If `normalized`, the weights are known up to a
    factor. If not they are likelihood ratios, and each draw's weight times its excess is tested.
    """
    xp, (heights, mass, weights, _) = namespace(cells.mean), cells
    counts, terms = (
        ratio(mass, weights),
        xp.where(heights > origin, weights * (heights - origin), 0),
    )
    is_uneven = xp.max(weights) > _EVEN_WEIGHTS * xp.min(xp.where(mass > 0, weights, np.inf))
    if not normalized:
        heights = xp.where(is_uneven, terms, heights)
    heights = xp.where(counts > 0, heights, xp.min(xp.where(counts > 0, heights, np.inf)))
    order = xp.argsort(-heights, stable=True)
    heights, weights, counts, terms = (x[order] for x in (heights, weights, counts, terms))
    ranks = tail_ranks(xp.minimum(draws, counts.sum()))
    quantiles = xp.interp(ranks + 0.5, xp.cumsum(counts) - counts / 2, heights)
    share = largest_share(xp.where(counts > 0, terms, 0), counts)
    if not normalized:
        # Bounded likelihood ratios can be skewed enough to look heavy, and yet do no harm.
        return is_heavy(quantiles, ranks) & ~(is_uneven & (share <= LARGEST_HARMLESS_SHARE))
    heavy = is_heavy(quantiles, ranks, ratio(*sums_in_gaps(quantiles, heights, weights, counts)))
    return heavy | rests_on_one_weight(largest_share(weights, counts), share)


def sums_in_gaps(
    quantiles: AnyArray, losses: AnyArray, weights: AnyArray, counts: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The mass and the number of the draws between neighbouring `quantiles`, on the last axis."""
    xp, losses = namespace(losses), losses[..., None, :]
    inside = (quantiles[..., :-1, None] < losses) & (losses <= quantiles[..., 1:, None])
    mass, draws = (xp.where(inside, x[..., None, :], 0).sum(-1) for x in (weights * counts, counts))
    return mass, draws


def largest_share(
    terms: AnyArray, counts: AnyArray | int = 1, devices: Devices = ALONE
) -> AnyArray:
    """The largest square among `terms` that are not negative, over the sum of all the squares."""
    scaled = ratio(terms, devices.max(terms.max(-1, keepdims=True)))
    squares = devices.sum((counts * scaled * scaled).sum(-1))
    return ratio(namespace(squares).ones_like(squares), squares)


def rests_on_one_weight(share_of_weights: AnyArray, share_of_terms: AnyArray) -> AnyArray:
    """Whether the weights have a heavy tail of their own that reaches the figure.

    It takes the `largest_share` of the weights, and that of each draw's part in the figure.
    """
    return (share_of_weights > LARGEST_HARMLESS_SHARE) & (share_of_terms > LARGEST_HARMLESS_SHARE)


def is_heavier_than_exponential(quantiles: AnyArray, ranks: AnyArray) -> AnyArray:
    """Whether the shape is clearly above 0, from the quantiles at `tail_ranks`."""
    gaps = _LogGaps.of(quantiles, ranks)
    shape, information = gaps.shapes(ranks)
    bar = _EXPONENTIAL_SHAPE + _EXPONENTIAL_STDERRS / information[0] ** 0.5
    is_positive = (shape[0] > bar) & ~(shape[1] < _SHRINKING_SHAPE)
    return is_positive & ~gaps.ends_after_a_step(shape[0])


def is_owed_to_one_draw(share: AnyArray) -> AnyArray:
    """The test where no peaks are kept: no one draw of many makes up half of a finite variance."""
    return share > 0.5


def tail_shapes(peaks: Array, n: Array) -> tuple[Array, Array]:
    """The shape from all the gaps and from the outer ones, and one over the variance of each."""
    quantiles, ranks = _quantiles_and_ranks(peaks, n)
    return _LogGaps.of(quantiles, ranks).shapes(ranks)


def peaks_of(values: Array) -> Array:
    """Group maxima for `looks_heavy`. The groups interleave, so sorted values serve as well."""
    while len(values) > _MOST_PEAKS:
        values = _joined_in_fours(values)
    return values


def _joined_in_fours(peaks: Array) -> Array:
    padded = jnp.pad(peaks, (0, -len(peaks) % 4), constant_values=-jnp.inf)
    return functools.reduce(jnp.maximum, jnp.split(padded, 4))


def quantiles_from_peaks(peaks: Array, n: Array, ranks: Array) -> Array:
    """The quantiles with `ranks` of `n` draws above them. They are exact if each peak is a draw."""
    # A group shows only its largest draw, so fewer peaks than draws lie above a quantile.
    groups = jnp.minimum(len(peaks), n)
    return select(peaks, jnp.round(groups * -jnp.expm1(n / groups * jnp.log1p(-ranks / n))))


def _quantiles_and_ranks(peaks: Array, n: Array) -> tuple[Array, Array]:
    n = jnp.asarray(n).astype(peaks.dtype)
    ranks = tail_ranks(n)
    # The outer quantiles have so few draws above them that a quarter of the groups will do.
    fewer = _joined_in_fours(peaks) if len(peaks) >= 16 * _OUTER_RANK else peaks
    deep, outer = jnp.split(ranks, [int(np.log2(DEEPEST_RANK / _OUTER_RANK))])
    quantiles = [quantiles_from_peaks(peaks, n, deep), quantiles_from_peaks(fewer, n, outer)]
    return jnp.concatenate(quantiles), ranks


class _LogGaps(NamedTuple):
    """The points (x, y) whose slope is the shape. `draws` is 0 for one that cannot be used."""

    x: AnyArray
    y: AnyArray
    draws: AnyArray

    @classmethod
    def of(cls, quantiles: AnyArray, ranks: AnyArray) -> Self:
        xp = namespace(quantiles)
        gaps, draws = xp.diff(quantiles), -xp.diff(ranks)
        usable = (gaps > 0) & (gaps < np.inf) & (draws > 0)
        logs = xp.log(ranks + 0.5)
        # The log of a sum of k spacings is too low by 1 / 2k.
        y = xp.where(usable, xp.log(gaps / -xp.diff(logs)) + 0.5 / draws, 0)
        return cls(-(logs[..., :-1] + logs[..., 1:]) / 2, y, xp.where(usable, draws, 0))

    def slope(self, among: AnyArray) -> tuple[AnyArray, AnyArray]:
        """By weighted least squares, with one over its variance."""
        weights = namespace(self.y).where(among, self.draws, 0)
        x = self.x - (weights * self.x).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True)
        information = (weights * x * x).sum(-1)
        return (weights * x * self.y).sum(-1) / information, information

    def shapes(self, ranks: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, deepest = namespace(self.y), ranks[..., :1]
        outermost = xp.minimum(_OUTER_RANK, deepest / 2)
        fits = [self.slope(ranks[..., :-1] <= bound) for bound in (deepest, outermost)]
        shape, information = (xp.stack(x) for x in zip(*fits, strict=True))
        # Coarse atoms leave few gaps, and say nothing of the shape.
        enough = xp.minimum(20, xp.stack([deepest, outermost])[..., 0] / 5)
        return xp.where(information > enough, shape, np.nan), information

    def ends_after_a_step(self, shape: AnyArray) -> AnyArray:
        """Whether the gaps leap once, where a rare kind of loss sets in, and then grow no more."""
        xp, shape = namespace(self.y), shape[..., None]
        noise = xp.sqrt((1 / self.draws[..., 1:] + 1 / self.draws[..., :-1]) * (1 + shape**2))
        leaps = (xp.diff(self.y) - shape * xp.diff(self.x) > 3 * noise)[..., :-2]
        last = xp.max(xp.where(leaps, self.x[..., 1:-2], -np.inf), axis=-1, keepdims=True)
        beyond, information = self.slope(self.x > last)
        return leaps.any(-1) & ~(beyond > _GROWING_SHAPE + 2 / xp.sqrt(information))
