"""From the sums of a multilevel run to its figures, their errors and their biases."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import lane_gaps, lane_stderr
from jaxrisk._summaries import (
    FAR,
    NEAR,
    Level,
    estimate_from,
    few_draws,
    figures_from,
    looks_heavy,
    probe_masses,
    ratio,
    with_lane_errors,
)
from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Grid, Levels, Plan
from jaxrisk.nested._multilevel._rounds import WIDE_CELL, Bracketing, envelopes, falling
from jaxrisk.nested._multilevel._sampling import LevelSampler
from jaxrisk.noise import LANES

# A correction this many standard errors from zero is well measured.
CLEAR = 5.0
# A level that fewer draws reach takes out no bias in most runs.
LEAST_AT_A_LEVEL = 4
# No probe of the quantile function lies nearer the VaR than this share of where a secant puts it.
_LEAST_REACH = 0.75
# On an atom the corrections follow the inner noise, and not its square.
_ATOM_RATE = 2**-0.5
# A rate of decay is held within these, so that the corrections to come have a finite sum.
_RATES = 0.25, 0.85

# Four signs that the law is not smooth at the VaR, on the scale of the finest inner noise.
# Corrections shrink by 1/2 a level under a density, by 0.71 on an atom, and ever faster in a gap.
_FAST_RATE, _SLOW_RATE = 0.33, 0.6
# The quantile function's slopes to the four probes differ by this factor, as they do at a gap.
# Noise alone seldom gives 3.
_BENT_SLOPES = 4.0
# Within this many deviations of the inner noise, the log odds fall this many times faster on one
# side of the VaR than on the other, as they do beside a cap. Both were chosen on the calibration
# benchmark, where they flagged none of 31 smooth laws.
_BLUR_DEVIATIONS, _LOPSIDED_SLOPES = 3.0, 2.0
# Inner noise spans this many e-folds of the tail, as where the tail is only an atom's blur.
_STEEP_BLUR = 1.5
# Noise moves the quantile of an atom by up to about 3 of its deviations, which is two such errors.
_BLUR_STDERRS = 1.5
# How far from the VaR `probe_masses` puts the other four probes.
_PROBE_STDERRS = np.array([FAR, NEAR, NEAR, FAR])

_ADVICE = {
    Status.TOLERANCE_NOT_REACHED: (
        "The run stopped short of the error asked for; the error bars still hold. Ask for a larger "
        "`rmse` or tolerance, or raise `max_cost` and any limit on the outer draws."
    ),
    Status.INNER_BIAS: (
        "The bias from too few inner draws outweighs the error bar, which leaves it out. Give a "
        "`plan` more levels, or give `rmse` in its place. Where the loss has an atom near the VaR, "
        "a plan's `weights` must all be 1."
    ),
    Status.FEW_TAIL_DRAWS: (
        "Too few outer draws fell in the tail for the error bars to hold. Give `rmse`, or a larger "
        "`plan` or number of draws. For a rare tail, shift the outer draws with "
        "`methods.Multilevel(outer=methods.Importance())`."
    ),
    Status.NOT_CONVERGED: (
        "The rounds did not close on the VaR, so its error may exceed its error bar. Ask for a "
        "smaller `rmse`, or give a `plan` whose `survival` falls more slowly."
    ),
}


class MultilevelEstimate(NestedEstimate):
    """A `NestedEstimate` from `methods.Multilevel`.

    Attributes:
        plan: Pass it as `plan=` to run again with no pilot.
        levels: What each level drew and added.
    """

    plan: Plan | None = None
    levels: Levels | None = None

    def _advice(self, code: Status) -> str:
        return _ADVICE.get(code, code.message)


class BiasDecay(NamedTuple):
    """Corrections to VaR and ES, as `sizes` at level `start` that shrink by `rate` a level."""

    sizes: Array
    start: Array
    rate: Array

    def bias(self, last: Array, weight: Array | float) -> Array:
        """The biases of runs that end at the levels `last`, whose corrections have that weight."""
        missing = self.rate / (1 - self.rate) - (weight - 1)
        # The rate is never known well enough to cancel more than three quarters.
        missing = jnp.where(missing < 0, -1, 1) * jnp.maximum(jnp.abs(missing), 0.25)
        return -self.sizes[:, None] * (self.rate ** (last - self.start) * missing)[None]


class Statistics(NamedTuple):
    """What a run tells the next plan. A first axis of two is for VaR and ES.

    Attributes:
        spreads: Deviations per outer draw. A variance in the loss's own units may overflow.
        halves: By level, those of the noise that it takes out when all draws reach it.
        var: The VaR before any present liability is taken from it.
        slope: That of the quantile function there.
        tail_share: The share of the outer draws that end in the tail.
        tail_draws: How many equally weighted draws in the tail they are worth.
        resolution: The part of the VaR's error bar that only deeper levels can shrink. It is 0
            unless the law has an atom or a gap at the VaR.
        has_atom: Whether it seems to be an atom.
        clear_rate: The corrections' rate of decay, as far as it clearly departs from 1/2.
    """

    spreads: Array
    halves: Array
    decay: BiasDecay
    var: Array
    slope: Array
    tail_share: Array
    tail_draws: Array
    resolution: Array
    has_atom: Array
    clear_rate: Array


def read(
    found: Bracketing, plan: Plan, level: Level, sampler: LevelSampler
) -> tuple[MultilevelEstimate, Statistics]:
    sums, grid, n, dtype = found.sums, found.grid, found.sums.draws, sampler.dtype
    tail, chances = level.tail(dtype), falling(sums.masses) / n
    means, squares, cubes = sums.powers / n
    variances = jnp.maximum(squares - means**2, 0)
    skewness = ratio(cubes[1] - 3 * means[1] * squares[1] + 2 * means[1] ** 3, variances[1] ** 1.5)
    assert sums.lanes is not None
    if sampler.replicated:
        variances = lane_stderr(sums.lanes[:2], sums.lanes[2]) ** 2 / n

    root = grid.crossing(chances, tail[None])[0]
    excess = jnp.maximum(means[1] - grid.area(sums.masses / n, root), 0)
    # The variances were summed at the grid's centre, which is near the VaR but not on it.
    at_root = jnp.stack(
        [ratio(tail * (1 - tail), means[0] * (1 - means[0])), ratio(excess, means[1])]
    )
    at_root = jnp.where(at_root > 0, jnp.clip(at_root, 0.5, 2), 1)
    to_root = at_root**2 if sampler.weighted else at_root
    variances *= to_root
    mass_error, excess_error = jnp.sqrt(variances / n)

    drop = chances[0] - chances[-1]
    wide = jnp.minimum(jnp.maximum(6 * mass_error, drop / 4), tail * (1 - tail) / 2)
    low, high = grid.crossing(chances, jnp.stack([tail + wide, tail - wide]))
    slope = ratio(high - low, 2 * wide)
    # The VaR's interval takes in every threshold whose chance is near enough to the tail's. Across
    # a gap the chances are flat but for their wiggles, and a curve through those cuts it short.
    targets, (lower, upper) = probe_masses(tail, mass_error, mass_error), envelopes(sums.masses / n)
    quantiles = jnp.concatenate(
        [grid.crossing(lower, targets[:2]), root[None], grid.crossing(upper, targets[3:])]
    )
    # One draw of a large weight is a step in the chances, on which the probes would crowd together.
    gaps = _LEAST_REACH * slope * jnp.abs(targets - tail)
    sides = np.sign(np.arange(-2, 3)).astype(dtype)
    probes = root + sides * jnp.maximum(jnp.abs(quantiles - root), gaps)
    tail_draws, is_heavy = n * tail, looks_heavy(sums.peaks, n)
    if sampler.weighted:
        tail_draws = n * jnp.where(squares[0] > 0, means[0] ** 2 / squares[0], 1)
        is_heavy &= jnp.max(sums.peaks) ** 2 > 0.2 * n * squares[1]

    scale = (grid.unit * jnp.stack([slope, 1 / tail]))[:, None]
    totals, square_totals, halves = sums.corrections / n
    corrections = scale * totals
    stderrs = scale * jnp.sqrt(jnp.maximum(square_totals - totals**2, 0) / n)
    last = jnp.maximum(jnp.sum(sums.reached >= LEAST_AT_A_LEVEL) - 1, 0)
    decay, clear_rate = _decay(corrections, stderrs, last)
    weights = plan.weights.astype(dtype)
    var_bias, es_bias = decay.bias(last.astype(dtype)[None], weights[last])[:, 0]

    # The decay of the corrections gives the VaR's bias only under a smooth density. At an atom or
    # a gap, the VaR is placed only to within the inner noise that the last level leaves.
    noise = jnp.sqrt(grid.inner_variance / jnp.asarray(INNER_DRAWS, dtype)[last])
    # Sobol inner draws leave far less than that, and their corrections always shrink fast.
    is_steep = (noise > _STEEP_BLUR * slope * tail * (1 - tail)) & (not sampler.sobol_inner)
    is_fast = (clear_rate < _FAST_RATE) & (not sampler.sobol_inner)
    has_atom = is_steep | (clear_rate > _SLOW_RATE)
    is_lopsided = _is_lopsided(grid, chances, tail, root, noise, mass_error)
    is_rough = has_atom | is_fast | is_lopsided | _is_bent(probes)
    resolution = jnp.where(is_rough, _BLUR_STDERRS * grid.unit * noise, 0)
    is_extrapolated = weights.max() > 1
    var_bias = jnp.where((resolution > 0) & ~is_extrapolated, 0, var_bias)

    status = first_fault(
        (sums.faults[0] > 0, Status.NAN_LOSS),
        (sums.faults[1] > 0, Status.INFINITE_LOSS),
        (few_draws(jnp.minimum(tail_draws, n * (1 - tail)), tail_draws), Status.FEW_TAIL_DRAWS),
        (~found.is_settled, Status.NOT_CONVERGED),
        (is_heavy, Status.HEAVY_TAIL),
        # Extrapolation overshoots beside an atom, and the tail's probability may cross there.
        (is_steep & is_extrapolated, Status.INNER_BIAS),
    )
    figures = figures_from(
        grid.unit * probes,
        grid.unit * excess / tail,
        grid.unit * excess_error / tail,
        skewness / jnp.sqrt(n),
        mass_error / tail,
        status,
    )
    # A state from an earlier release has draws that no lane has counted.
    counted = jnp.sqrt(sums.lanes[2].sum() / n)
    units = jnp.sqrt(to_root) * jnp.stack([jnp.ones_like(tail), grid.unit / tail]) / n
    terms = jnp.where(counted > 0, lane_gaps(sums.lanes[:2], sums.lanes[2]), 0) * units[:, None]
    figures = with_lane_errors(figures, terms, mass_error, grid.unit * excess_error / tail, 1 / n)
    assert figures.lane_errors is not None
    lane_errors = {
        name: x._replace(stderr=counted * x.stderr) for name, x in figures.lane_errors.items()
    }
    # An atom is placed only to within a cell of the grid.
    is_atom = jnp.max(chances[:-1] - chances[1:]) > jnp.maximum(WIDE_CELL * mass_error, drop / 2)
    blur = jnp.where(is_atom, grid.unit * grid.cell / 2, 0)
    reach = jnp.maximum(figures.var_reach, 2 * blur) + 2 * resolution
    # Across a gap the interval is lopsided, and the standard error must answer for its long side.
    long_side = jnp.where(is_rough, reach.max() / FAR, 0)
    var_stderr = jnp.hypot(jnp.maximum(figures.var_stderr, blur), resolution)
    figures = figures._replace(
        var=grid.centre + figures.var,
        es=grid.centre + figures.es + jnp.where(sums.faults[1] > 0, jnp.inf, 0),
        var_stderr=jnp.maximum(var_stderr, long_side),
        es_stderr=jnp.maximum(figures.es_stderr, blur),
        var_reach=reach,
        lane_errors=lane_errors,
    )
    freedom = LANES - 1 if sampler.replicated else math.inf
    estimate = estimate_from(figures, level, found.cost, degrees_of_freedom=freedom)

    added = jnp.sum(corrections[:, 1:] * weights[None, 1:], 1)
    rest = jnp.stack([estimate.var, estimate.es]) - added
    var, es = jnp.where(np.arange(LEVELS)[None] == 0, rest[:, None], corrections)
    levels = Levels(jnp.asarray(INNER_DRAWS, dtype), sums.reached, var, stderrs[0], es, stderrs[1])
    estimate = MultilevelEstimate._extending(
        estimate, var_bias=var_bias, es_bias=es_bias, plan=plan, levels=levels
    )
    spreads = scale[:, 0] * jnp.sqrt(variances), scale * jnp.sqrt(halves)
    share = sums.tail_draws / n
    return estimate, Statistics(
        *spreads,
        decay,
        estimate.var,
        grid.unit * slope,
        share,
        tail_draws,
        resolution,
        has_atom,
        clear_rate,
    )


def _is_bent(probes: Array) -> Array:
    """Whether the quantile function is far from straight across the VaR's interval."""
    slopes = jnp.abs(jnp.delete(probes, 2) - probes[2]) / _PROBE_STDERRS.astype(probes.dtype)
    return slopes.max() > _BENT_SLOPES * slopes.min()


def _is_lopsided(
    grid: Grid, chances: Array, tail: Array, root: Array, noise: Array, mass_error: Array
) -> Array:
    """Whether the density clearly differs on the two sides of the VaR, within the inner noise."""
    ends = root + _BLUR_DEVIATIONS * noise * np.array([-1, 1], root.dtype)
    ends = jnp.clip(ends, -grid.half_width, grid.half_width)
    # Corrections have either sign, so an estimated chance may lie outside (0, 1).
    at_ends = jnp.clip(jnp.interp(ends, grid.thresholds, chances), tail / 20, 1 - (1 - tail) / 20)
    distances = jnp.abs(ends - root)
    slopes = ratio(jnp.abs(logit(at_ends) - logit(tail)), distances)
    departure = (slopes.max() - slopes.min()) * distances.min() * tail * (1 - tail)
    return (slopes.max() > _LOPSIDED_SLOPES * slopes.min()) & (departure > FAR * mass_error)


def _decay(corrections: Array, stderrs: Array, last: Array) -> tuple[BiasDecay, Array]:
    """Fit the deepest corrections to ES that are well measured, since those all have one sign.

    The VaR's are noisier. In a smooth tail they are as large, so they count as at least that.
    A bias grows quickly with the rate of decay, so that is taken a standard error on the slow side.
    The second result is the rate a standard error nearer to 1/2, to judge the law's smoothness by.
    """
    dtype, index = corrections.dtype, jnp.arange(LEVELS)
    clear = (jnp.abs(corrections) > CLEAR * stderrs) & (index > 0)[None]
    start = jnp.maximum(jnp.max(jnp.where(clear, index[None], 0), axis=1), 1)
    sizes = jnp.sum(jnp.where(index[None] == start[:, None], corrections, 0), 1)
    es_start = start[1]
    es_size = -jnp.abs(sizes[1]) - jnp.where(clear[1].any(), 0, 2 * stderrs[1, 1])
    found, noise = _rate(-corrections[1], stderrs[1], jnp.maximum(es_start - 2, 1), last)
    clear_rate = jnp.clip(found - jnp.clip(found - 0.5, -noise, noise), *_RATES)
    rate = jnp.maximum(clear_rate, jnp.minimum(found + noise, _ATOM_RATE))
    rate = jnp.where(clear[1].any(), rate, 0.5)
    var_size = jnp.where(clear[0].any(), sizes[0], 0) * rate ** (es_start - start[0]).astype(dtype)
    var_size = jnp.where(jnp.abs(var_size) > -es_size, var_size, es_size)
    return BiasDecay(jnp.stack([var_size, es_size]), es_start.astype(dtype), rate), clear_rate


def _rate(sizes: Array, stderrs: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The factor by which `sizes` shrink a level, from `first` to `last`, and its standard error.

    It is their sum without the first over their sum without the last, so that the deep levels
    count together even where each alone is mostly noise.
    """
    index, dtype = jnp.arange(LEVELS), sizes.dtype
    earlier = ((index >= first) & (index < last)).astype(dtype)
    later = ((index > first) & (index <= last)).astype(dtype)
    total = jnp.sum(earlier * sizes)
    departures = later - earlier / 2
    rate = 0.5 + ratio(jnp.sum(departures * sizes), total)
    return rate, jnp.linalg.norm(ratio(departures * stderrs, total[None]))
