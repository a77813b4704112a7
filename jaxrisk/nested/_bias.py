"""The bias that inner noise gives VaR and ES, read from how the halves of each mean differ.

Let X be the mean of an outer draw's inner draws, and A = X + D and B = X - D those of its halves.
Two readings are made, at no cost in draws, and the larger counts.

The first assumes that the loss has a smooth density, so that the bias falls like 1 / count. The
bias of E[(X - t)+] is then about what halving the count would add:

    b(t) = E[((A - t)+ + (B - t)+) / 2 - (X - t)+] = E[(|D| - |X - t|)+] / 2

The ES's bias is b(VaR) / (1 - alpha), and the VaR's is -b'(VaR) over the density.

The second assumes nothing of the law. It looks at the *straddling* draws, whose halves lie on
either side of the VaR. Ranking by one half and valuing by the other can only understate a tail, so

    W = E[(A - B) 1{A > t}] = E[|D| 1{|X - t| <= |D|}]

bounds the bias of E[(X - t)+]. A smooth law has W = 4 b. Where a rare cash flow leaves most means
at zero, b is 0 and W is nearly all of the ES. And if more straddling draws lie on one side of the
VaR than on the other, more inner draws would move it, as they do beside a gap or on an atom.

Both can miss an atom that lies a deviation or two of the inner noise from the VaR, and has spread
over it. The density then differs sharply on the two sides of the VaR, and where it does, the VaR's
bias is taken to be one such deviation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum
from jaxrisk._summaries import FAR, ratio
from jaxrisk.nested._inner import Inner

# A half that lies exactly on the VaR, as a mean of zeros may, must straddle it despite rounding.
_STRADDLE_MARGIN = 1.05
# W / b is 4 for a smooth law and 3.4 on an atom. Only what passes twice that is more bias.
_EXPLAINED_RATIO = 8.0
# The imbalance of the straddling draws counts as far as it passes this many standard errors.
_IMBALANCE_STDERRS = 2.0
# A law is lopsided if, within this many deviations of the inner noise, its log odds fall this many
# times faster on one side of the VaR than on the other. Both were chosen on the calibration
# benchmark, where they flagged none of 31 smooth laws.
BLUR_DEVIATIONS, _LOPSIDED_SLOPES = 3.0, 2.0
# For a normal D, the mean of |D| over the straddling draws is this many of its deviations.
_GAP_IN_DEVIATIONS = (np.pi / 2) ** 0.5


class NestedDraw(NamedTuple):
    """X, D, and the number of inner draws."""

    loss: Array
    gap: Array
    cost: Array


def nested_draw(inner: Inner, y: PyTree, key: PRNGKeyArray, count: Array) -> NestedDraw:
    """For the outer draw `y`. With an odd `count`, D is scaled to have the inner variance of X."""
    split = count // 2
    mean, first = inner.means(y, key, count, split)
    whole, part = count.astype(inner.dtype), split.astype(inner.dtype)
    gap = inner.terms(y)[1] * (first - mean) * jnp.sqrt(part / (whole - part))
    return NestedDraw(inner.loss(y, mean), jnp.where(split > 0, gap, jnp.nan), whole)


class _BiasSums(NamedTuple):
    """Weighted sums over the outer draws, with t the VaR as it was known at each.

    Attributes:
        above, excess: 1{X > t} and (X - t)+. `below` and `shortfall` mirror them.
        bias: The terms of b(t).
        bias_drop, near: b(t - r) - b(t + r) and 1{|X - t| <= r}, for a reach r.
        straddling, straddling_square: The weights of the straddling draws, and their squares.
        imbalance: Those of them with X < t, less those with X > t.
        overstatement: The terms of W.
        just_below, just_above: The draws within `BLUR_DEVIATIONS` of t, on each side.
    """

    above: Array
    excess: Array
    below: Array
    shortfall: Array
    draws: Array
    bias: Array
    bias_drop: Array
    near: Array
    straddling: Array
    straddling_square: Array
    imbalance: Array
    overstatement: Array
    just_below: Array
    just_above: Array


def no_bias_sums(shape: tuple[int, ...], dtype: jnp.dtype) -> RunningSum:
    """The sums of no draws, for levels of this `shape`."""
    return RunningSum.of(jnp.zeros((*shape, len(_BiasSums._fields)), dtype))


def with_all_bias_sums(sums: RunningSum) -> RunningSum:
    """`sums`, with zeros for those that a state saved by an earlier release does not have."""
    value = sums.value
    missing = len(_BiasSums._fields) - value.shape[-1]
    padding = [(0, 0)] * (value.ndim - 1) + [(0, missing)]
    return RunningSum.of(jnp.pad(value, padding)) if missing > 0 else sums


def add_bias_terms(
    sums: RunningSum, draws: NestedDraw, valid: Array, var: Array, weights: Array | None = None
) -> RunningSum:
    """Add a batch, for the present estimate `var`: one number, or one for each draw."""
    valid &= jnp.isfinite(var) & jnp.isfinite(draws.loss)
    offset, gap = draws.loss - var, jnp.abs(draws.gap)

    def summed(*terms: Array) -> Array:
        rows = jnp.stack([x.astype(var.dtype) for x in terms])
        return jnp.sum(
            jnp.where(valid[None], rows if weights is None else rows * weights[None], 0), 1
        )

    def bias_at(shift: Array | float) -> Array:
        return jnp.maximum(gap - jnp.abs(offset - shift), 0) / 2

    sides = summed(offset > 0, jnp.maximum(offset, 0), offset < 0, jnp.maximum(-offset, 0))
    above, excess, below, shortfall = sums.value[:4] + sides
    # The slope is taken over about one e-fold of the density.
    reach = jnp.minimum(ratio(excess, above), ratio(shortfall, below)) / 2
    straddles = jnp.abs(offset) < _STRADDLE_MARGIN * gap
    rest = summed(
        valid,
        bias_at(0),
        bias_at(-reach) - bias_at(reach),
        jnp.abs(offset) <= reach,
        straddles,
        straddles if weights is None else jnp.where(straddles, weights, 0),
        jnp.where(straddles, -jnp.sign(offset), 0),
        jnp.where(straddles, gap, 0),
    )
    added = jnp.concatenate([sides, rest])
    so_far = _BiasSums(*(sums.value + jnp.pad(added, (0, 2))))
    # Beyond an e-fold of the tail, even a smooth law is lopsided.
    blur = jnp.minimum(BLUR_DEVIATIONS * _inner_deviation(so_far), 2 * reach)
    beside = summed((offset < 0) & (offset > -blur), (offset > 0) & (offset < blur))
    return sums.add(jnp.concatenate([added, beside]))


def _inner_deviation(sums: _BiasSums) -> Array:
    """That of the inner means near the VaR."""
    return ratio(sums.overstatement, sums.straddling) / _GAP_IN_DEVIATIONS


def is_lopsided(tail: Array, chances: Array, distances: Array, stderr: Array) -> Array:
    """Whether the density clearly differs on the two sides of the VaR, as it does beside an atom.

    The first axis of `chances` holds P(L > x) at an x below the VaR and at one above it, at these
    `distances`. `stderr` is the noise that a difference of those chances is judged against.
    """
    # An estimated chance may be 0 or less, or 1 or more.
    chances = jnp.clip(chances, tail[None] / 20, 1 - (1 - tail[None]) / 20)
    slopes = ratio(jnp.abs(logit(chances) - logit(tail)[None]), distances)
    steeper, flatter = slopes.max(0), slopes.min(0)
    # As a probability, what the two slopes differ by over the shorter side.
    departure = (steeper - flatter) * distances.min(0) * tail * (1 - tail)
    return (steeper > _LOPSIDED_SLOPES * flatter) & (departure > FAR * stderr)


def biases(sums: RunningSum, tail: Array) -> tuple[Array, Array]:
    """Those of the VaR and the ES."""
    total = _BiasSums(*jnp.moveaxis(sums.value, -1, 0))
    unexplained = jnp.maximum(total.overstatement - _EXPLAINED_RATIO * total.bias, 0)
    es_bias = (total.bias + unexplained) / (total.draws * tail)

    # Halving the count would move a mass of imbalance / 2 past the VaR. For a normal D, the
    # straddling draws show a density of pi straddling^2 / 4 W there.
    noise = _IMBALANCE_STDERRS * jnp.sqrt(total.straddling_square)
    imbalance = total.imbalance - jnp.clip(total.imbalance, -noise, noise)
    typical_gap = ratio(total.overstatement, total.straddling)
    local = 2 / jnp.pi * typical_gap * ratio(imbalance, total.straddling)
    smooth = ratio(total.bias_drop, total.near)
    var_bias = jnp.where(jnp.abs(local) > jnp.abs(smooth), local, smooth)

    beside = jnp.stack([total.just_below, -total.just_above]) / total.draws[None]
    weight = ratio(total.straddling_square, total.straddling)
    stderr = jnp.sqrt(weight * (total.just_below + total.just_above)) / total.draws
    has_atom = is_lopsided(tail, tail[None] + beside, jnp.ones_like(beside), stderr)
    # Noise spreads the atom's mass away from it, and takes the VaR along.
    blurred = jnp.sign(beside.sum(0)) * _inner_deviation(total)
    return jnp.where(has_atom & (jnp.abs(blurred) > jnp.abs(var_bias)), blurred, var_bias), es_bias
