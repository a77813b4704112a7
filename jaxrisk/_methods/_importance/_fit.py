"""A mixture fitted to weighted points of the tail, by the EM algorithm.

Components are seeded where the weights are worst, and dropped where they do not pay. Each point is
judged as if it had been left out of the fit, so that in many dimensions noise does not pay.
That takes no refit: a point's log likelihood is lowered by its pull times the component's degrees
of freedom, as in Akaike's criterion.

`pulls` are EM's responsibilities times the points' weights, scaled to sum to 1 for each component.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import dot
from jaxrisk._methods._importance._mixture import (
    LEAST_PLAIN,
    STRETCHED,
    WITH_LARGE,
    LargeEntries,
    Mixture,
    capped_exp,
    priorities,
    running_sum,
)
from jaxrisk.noise import ShiftSpace

# The numbers here were tuned on the hard tails of the benchmarks, unless a comment derives them.

# A narrower law gives uneven weights, and is safe only where many entries clearly share it.
_ENTRIES_TO_NARROW, _CLEARLY_NARROW = 16, 0.8
# In a corner, each of several entries is held to a narrow range, and a unit variance would multiply
# the weights' second moment by about 2 for each. An entry counts as held if its variance is under
# a half. It is then drawn with that variance and this margin, so that the weights stay small
# wherever the noise has any mass to speak of.
_ENTRIES_OF_A_CORNER, _HELD_VARIANCE, _CORNER_MARGIN = 3, 0.5, 0.2
# The steps of EM between seedings; how many seedings; and in how many the shapes are tried.
_CYCLE, _MOST_SEEDINGS, _SHAPE_SEEDINGS = 5, 6, 2
# A component stays if it adds this much log likelihood for each unit of its share.
_LEAST_GAIN = 0.25
# One with a smaller share is dropped.
_LEAST_SHARE = 2e-4
# Under the best shift for a half-space, no importance ratio is above about 2.5 radii. A particle
# with more than this many is not covered.
_COVERED_RADII = 3
# New components are seeded while uncovered particles make this share of the variance, and the last
# seeding lowered the mean log importance ratio, or the log of the variance, by this much.
_UNCOVERED_SHARE, _LIKELIHOOD_GAIN, _VARIANCE_GAIN = 0.15, 0.02, 0.3
# The shares that a revived shape starts with, and all the new shifts together.
_SHAPE_SHARE, _SEEDS_SHARE = 0.25, 0.5
# A component keeps unit scales if this much of its weight is on chains that are still too wide.
_MOST_TOO_WIDE = 0.1
# The part of the draws that the components share equally, so that small modes are seen well.
_EVEN_SHARE = 0.15
# A tail that takes this many shifts has more modes than were seen. The shapes then keep this share
# each, and are fitted to the whole tail, as a defence for the modes that have no shift.
_MANY_SHIFTS, _DEFENSIVE_SHARE = 16, 0.1
# An entry stands out if its square is this many times its variance.
_STANDS_OUT = 14
# A law that narrows as a whole keeps this much variance beyond its own.
_NARROW_MARGIN = 0.02
# A revived shape is fitted to the uncovered particles, and with this weight to all the others.
_PULL_OF_THE_COVERED = 0.01
# Seeds go by the root of the importance ratio, up to this, so that one particle cannot take all.
_LARGEST_SEEDING_RATIO = 1e5


class Particles(NamedTuple):
    """Points of the tail, with weights that sum to 1.

    Attributes:
        standardised: The points, in units in which the noise is a standard one.
        target_ratios: The density to be matched, over the noise's.
        slopes: The direction in which the loss rises at each, or 0. None if it has no gradient.
        too_wide: 1 for a chain that has yet to forget how wide it was drawn, and else 0.
        radius: About how far the tail lies from the centre.
    """

    points: Array
    standardised: Array
    weights: Array
    target_ratios: Array
    slopes: Array | None
    too_wide: Array
    radius: Array


def _m_step(
    space: ShiftSpace,
    particles: Particles,
    mixture: Mixture,
    shares: Array,
    pulls: Array,
    turns: Array,
    stretch_freedom: Array,
) -> tuple[Mixture, Array, Array]:
    """The M step: the mixture with these `shares`, each component fitted under its row of `pulls`.

    It also returns the degrees of freedom of each component, and those of the stretch, whose axes
    are costly to find and change only if it `turns`.
    """
    u, normals, index = particles.standardised, space.normals, np.arange(len(shares))
    # The size is each component's effective sample size.
    means, inverse_size = dot(pulls, u), jnp.sum(pulls**2, axis=1, keepdims=True)
    spreads = dot(pulls, u * u) - means**2
    known, freedom = _along_slopes(particles, pulls, means)
    shapes, common, moved = mixture.shapes, mixture.scales[STRETCHED, :1], jnp.zeros_like(means)
    has_large = (index == WITH_LARGE)[:, None]
    if shapes:
        stretch, large = shapes
        z = (u - means[STRETCHED][None])[:, :normals]
        stretch, common, stretch_freedom = jax.lax.cond(
            turns & (shares[STRETCHED] > 0),
            lambda: stretch.refitted(z, pulls[STRETCHED], particles.slopes),
            lambda: (stretch, common[0], stretch_freedom),
        )
        even = LargeEntries.even(normals, jnp.maximum(particles.radius, 3))
        large, moves, large_freedom = jax.lax.cond(
            mixture.shares[WITH_LARGE] > 0,
            lambda: large.refitted(mixture.centred(WITH_LARGE, u), pulls[WITH_LARGE]),
            lambda: (even, jnp.zeros(normals, u.dtype), jnp.zeros((), u.dtype)),
        )
        shapes = stretch, large
        moved = jnp.where(has_large, jnp.pad(moves, (0, space.dimension - normals))[None], 0)
        known = jnp.where(has_large, 0, known)
        freedom += jnp.where(index == STRETCHED, stretch_freedom, 0)
        freedom += jnp.where(index == WITH_LARGE, large_freedom, 0)

    typical = spreads.mean(1, keepdims=True)
    wide = jnp.maximum(jnp.maximum(spreads, 1), typical)
    (rest, squares), (shift_freedom, scale_freedom) = _shrunk(
        jnp.stack([means - moved - known, spreads]),
        inverse_size[None] * jnp.stack([wide, 2 * wide * jnp.maximum(typical, 1)]),
        1 + inverse_size[None],
    )
    narrows = (typical < _CLEARLY_NARROW - 2 * inverse_size) & (normals >= _ENTRIES_TO_NARROW)
    least = jnp.where(narrows, typical + _NARROW_MARGIN, 1)
    is_held = squares + 4 * inverse_size < _HELD_VARIANCE
    is_held &= jnp.sum(is_held, axis=1, keepdims=True) >= _ENTRIES_OF_A_CORNER
    least = jnp.where(is_held, jnp.minimum(least, squares + _CORNER_MARGIN), least)
    scales = jnp.sqrt(jnp.maximum(squares, least))[:, :normals]
    if shapes:
        scales = jnp.where((index == STRETCHED)[:, None], common, jnp.where(has_large, 1, scales))
    scales = jnp.where(dot(pulls, particles.too_wide)[:, None] > _MOST_TOO_WIDE, 1, scales)
    freedom += shift_freedom + scale_freedom / 2
    return Mixture(known + rest, shares, mixture.used, scales, shapes), freedom, stretch_freedom


def _along_slopes(particles: Particles, pulls: Array, means: Array) -> tuple[Array, Array]:
    """The part of each mean that the slopes account for, and its degrees of freedom.

    By Stein's identity a tail's mean lies along the mean of the normals to its edge, which the
    slopes give with far less noise. Whatever they miss, as at a jump, the points still give.
    """
    u, slopes = particles.standardised, particles.slopes
    if slopes is None:
        return jnp.zeros_like(means), jnp.zeros_like(means[:, 0])
    slope, lengths = dot(pulls, slopes), jnp.sum(slopes**2, axis=1)
    square = jnp.maximum(jnp.sum(slope**2, axis=1), 1e-12)
    # Of that square, `own` is owed to each slope meeting itself.
    own, mass = dot(pulls**2, lengths), jnp.maximum(dot(pulls, lengths), 1e-6)
    share = own / mass**2
    trust = jnp.clip(1 - (own - share * square) / jnp.maximum(1 - share, 1e-3) / square, 0, 1)
    inner = jnp.sum(means * slope, axis=1)
    factor = trust * jnp.maximum(inner, 0) / square
    turn = dot(pulls, jnp.sum(u * slopes, axis=1)) - inner
    return factor[:, None] * slope, factor * jnp.maximum(turn, 0)


class _Fit(NamedTuple):
    mixture: Mixture
    # By component and particle: the log likelihood that the particle's own pull has gained it.
    own_pulls: Array
    stretch_freedom: Array
    # The mixture's density over the noise's, at each particle.
    ratios: Array
    # At the last seeding: the mean log importance ratio, and the log of the mean importance ratio.
    scores: Array
    step: Array
    goes_on: Array


def fit_mixture(
    space: ShiftSpace, particles: Particles, start: Mixture, is_wanted: Array
) -> tuple[Mixture, Array]:
    """A better mixture if one `is_wanted`, and its density over the noise's at the particles."""
    weights, dtype = particles.weights, space.dtype
    first = _Fit(
        start,
        jnp.zeros((len(start.shares), len(weights)), dtype),
        jnp.zeros((), dtype),
        jnp.ones_like(weights),
        jnp.full(2, jnp.inf, dtype),
        jnp.int32(_CYCLE - 3),
        is_wanted,
    )
    fit = jax.lax.while_loop(lambda x: x.goes_on, lambda x: _em_step(space, particles, x), first)
    shares = fit.mixture.shares
    even = (shares > 0).astype(dtype)
    evened = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * even / even.sum()
    return fit.mixture._replace(shares=jnp.where(is_wanted, evened, shares)), fit.ratios


def _em_step(space: ShiftSpace, particles: Particles, fit: _Fit) -> _Fit:
    """One step of EM. The last of each cycle also prunes components, and may seed new ones."""
    mixture, weights = fit.mixture, particles.weights
    shaped = len(mixture.shapes or ())
    cycle, place = (f(fit.step, np.int32(_CYCLE)) for f in (jax.lax.div, jax.lax.rem))
    is_last = place == _CYCLE - 1

    # The E step. Taking out a particle's own pull judges it as if it had been left out.
    ratios = capped_exp(mixture.log_ratios(space, particles.points) - fit.own_pulls)
    total = LEAST_PLAIN + dot(mixture.shares, ratios)
    posteriors = mixture.shares[:, None] * ratios / total[None]
    shares = dot(posteriors, weights) + 1e-30 * mixture.shares
    shares = jax.lax.cond(
        is_last | ((place == _CYCLE - 2) & (cycle > 0)),
        lambda: _pruned(shares / shares.sum(), mixture.shares, posteriors, weights, shaped),
        lambda: shares,
    )

    # An importance ratio is the target's density over the mixture's. The variance averages them.
    importance_ratios = jnp.where(weights > 0, particles.target_ratios / total, 1)
    uncovered = (importance_ratios > _COVERED_RADII * particles.radius).astype(weights.dtype)
    log_mean, mean, lacking = dot(
        jnp.stack([jnp.log(importance_ratios), importance_ratios, uncovered * importance_ratios]),
        weights,
    )
    scores = jnp.stack([log_mean, jnp.log(mean)])
    # The likelihood sees one more of many modes; the variance sees a small one left out.
    gains = scores[0] < fit.scores[0] - _LIKELIHOOD_GAIN
    gains |= scores[1] < fit.scores[1] - _VARIANCE_GAIN
    seeds = is_last & gains & (lacking > _UNCOVERED_SHARE * mean) & (cycle < _MOST_SEEDINGS)

    revives = (seeds & (cycle < _SHAPE_SEEDINGS)) & (np.arange(len(shares)) < shaped)
    defends = (jnp.sum(shares[shaped:] > 0) >= _MANY_SHIFTS) & (np.arange(len(shares)) < shaped)
    shares = jnp.where(defends, jnp.maximum(shares, _DEFENSIVE_SHARE), shares)
    posteriors += jnp.where(defends[:, None], _DEFENSIVE_SHARE, 0)
    revived = jnp.where(revives[:, None], uncovered[None] + _PULL_OF_THE_COVERED, 0)
    pulls = (posteriors + revived) * weights[None]
    pulls /= jnp.maximum(pulls.sum(1, keepdims=True), 1e-30)
    shares = jnp.where(revives, jnp.maximum(shares, _SHAPE_SHARE), shares)
    turns = revives[0] | (place == 2)
    mixture, freedom, stretch_freedom = _m_step(
        space, particles, mixture, shares, pulls, turns, fit.stretch_freedom
    )
    capped = jnp.minimum(importance_ratios, _LARGEST_SEEDING_RATIO)
    # Covered particles are seeded only once no other is left.
    loads = weights * jnp.sqrt(capped) * (uncovered + 1e-6)
    mixture, freedom = jax.lax.cond(
        seeds,
        lambda: _with_seeds(particles, mixture, freedom, priorities(loads, fit.step)),
        lambda: (mixture, freedom),
    )
    return _Fit(
        mixture._replace(shares=mixture.shares / mixture.shares.sum()),
        freedom[:, None] * pulls,
        stretch_freedom,
        total,
        jnp.where(is_last, scores, fit.scores),
        fit.step + 1,
        ~is_last | seeds,
    )


def _with_seeds(
    particles: Particles, mixture: Mixture, freedom: Array, priority: Array
) -> tuple[Mixture, Array]:
    """New shifts toward the particles of highest `priority`, to double the components in use."""
    shares, radius = mixture.shares, particles.radius
    is_free = (shares == 0) & (np.arange(len(shares)) >= len(mixture.shapes or ()))
    rank = running_sum(is_free.astype(shares.dtype))
    count = jnp.maximum(len(shares) - rank[-1], 4)
    is_new = is_free & (rank <= count)
    picks = jax.lax.top_k(priority, len(shares))[1][jnp.maximum(rank - 1, 0).astype(jnp.int32)]

    points = particles.standardised[picks]
    lengths = jnp.sum(points**2, axis=1, keepdims=True) + 1e-9
    seeds = points * jnp.minimum(jnp.maximum(lengths - points.shape[1] + 1, radius**2) / lengths, 1)
    if particles.slopes is not None:
        slopes = particles.slopes[picks]
        along = jnp.sum(points * slopes, axis=1, keepdims=True)
        seeds = jnp.where(along > radius / 2, along * slopes, seeds)
    seeded = mixture._replace(
        shifts=jnp.where(is_new[:, None], seeds, mixture.shifts),
        scales=jnp.where(is_new[:, None], 1, mixture.scales),
        shares=jnp.where(is_new, _SEEDS_SHARE / count, shares),
    )
    return seeded, jnp.where(is_new, 0, freedom)


def _pruned(shares: Array, before: Array, posteriors: Array, weights: Array, shaped: int) -> Array:
    """Without the components that do not pay. Of those that stand in for each other, one stays.

    `posteriors` say how likely each particle is to come from each, with the shares `before`.
    """
    without = jnp.maximum(1 - posteriors, 1e-6) / jnp.maximum(1 - before, 1e-6)[:, None]
    is_weak = -dot(jnp.log(without), weights) < _LEAST_GAIN * before

    index = np.arange(len(shares))
    overlaps = jnp.where(
        index[:, None] == index[None], 0, dot(posteriors * weights[None], posteriors.T)
    )
    is_partner = (overlaps == overlaps.max(1, keepdims=True)) & (overlaps > 0)
    # A shape costs more time than a shift, so it is the first to go.
    rank = shares - jnp.asarray((index < shaped) + 1e-6 * index, shares.dtype)
    yields = is_partner & (~is_weak[None] | (rank[None] > rank[:, None]))
    may_go = is_weak & yields.any(1)
    goes = may_go & ~jnp.any(is_partner & may_go[None], axis=1)
    return jnp.where(goes | (shares < _LEAST_SHARE), 0, shares)


def _shrunk(means: Array, variances: Array, caution: Array) -> tuple[Array, Array]:
    """Keep the entries that stand out, and shrink the rest to their average, by James and Stein.

    It works along the last axis, and also returns the degrees of freedom that are left. `caution`
    multiplies the shrinkage.
    """
    gaps = means - means.mean(-1, keepdims=True)
    faint = (gaps**2 < _STANDS_OUT * variances).astype(means.dtype)
    terms = jnp.stack([faint, faint * gaps, faint * gaps**2, faint * variances])
    count, total, squares, noise = terms.sum(-1, keepdims=True)
    average = total / jnp.maximum(count, 1)
    length = squares - total * average
    excess = caution * noise * jnp.maximum(1 - 3 / count, 0)
    cut = jnp.where(length > excess, excess / length, 1) * (count > 3).astype(means.dtype)
    return means - faint * cut * (gaps - average), (means.shape[-1] + 1 - cut * count)[..., 0]
