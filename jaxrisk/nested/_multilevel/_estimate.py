"""From the sums of a multilevel run to its figures, their errors and their biases.

The VaR is where the estimated chances on the grid cross 1 - alpha. The excess is summed only over
the grid's centre c, since the VaR is not known until the draws are made. So the ES is

    VaR + (E[(L - c)+] - the integral of P(L > x) from c to the VaR) / (1 - alpha).

The bias is the sum of the corrections of all the levels that were not drawn. Those of the deepest
levels that are well measured are extended as a geometric series. That is right under a smooth
density. At an atom, a cap or a gap the VaR is placed only to within the inner noise that the last
level leaves, so `_roughness` looks for those, and the VaR's error bar then includes that noise.
So does the ES's, as far as that noise may make up its excess over the VaR, as it does under a cap.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import lane_gaps, lane_stderr
from jaxrisk._summaries import (
    FAR,
    LARGEST_HARMLESS_SHARE,
    NEAR,
    Figures,
    Level,
    estimate_from,
    few_draws,
    figures_from,
    looks_heavy,
    probe_masses,
    ratio,
    with_lane_errors,
)
from jaxrisk.nested._bias import BLUR_DEVIATIONS, is_lopsided
from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._multilevel._grid import WIDE_CELL, envelopes, falling
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Levels, Plan
from jaxrisk.nested._multilevel._rounds import Bracketing
from jaxrisk.nested._multilevel._sampling import LevelSampler
from jaxrisk.noise import LANES

# A correction this many standard errors from zero is well measured.
CLEAR = 5.0
# A level that fewer draws reach takes out no bias in most runs.
LEAST_AT_A_LEVEL = 4
# No probe of the quantile function lies nearer the VaR than this share of where a secant puts it.
_LEAST_REACH = 0.75
# How far from the VaR `probe_masses` puts the other four probes, in standard errors.
_PROBE_STDERRS = np.array([FAR, NEAR, NEAR, FAR])
# On an atom the corrections follow the inner noise, and not its square.
_ATOM_RATE = 2**-0.5
# A rate of decay is held within these, so that the corrections to come have a finite sum.
_RATES = 0.25, 0.85

# Four signs that the law is not smooth at the VaR, on the scale of the last level's inner noise.
# 1. Corrections shrink by 1/2 a level under a density, by 0.71 on an atom, and faster in a gap.
_FAST_RATE, _SLOW_RATE = 0.33, 0.6
# 2. The quantile function's slopes to the four probes differ by this factor, as they do at a gap.
# Noise alone seldom gives 3.
_BENT_SLOPES = 4.0
# 3. The density differs on the two sides of the VaR, as it does beside a cap: see `is_lopsided`.
# 4. Inner noise spans this many e-folds of the tail, as where the tail is only an atom's blur.
_STEEP_BLUR = 1.5
# Noise moves the quantile of an atom by up to about 3 of its deviations, which is two such errors.
_BLUR_STDERRS = 1.5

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

    >>> option = cases.NestedOption().model()
    >>> estimate = multilevel_var_es(option, 0.975, key=jax.random.key(0), rmse=0.05)
    >>> print(estimate.levels.inner_draws[:3])
    [ 8. 16. 32.]
    """

    plan: Plan | None = None
    levels: Levels | None = None

    def _advice(self, code: Status) -> str:
        return _ADVICE.get(code, code.message)


class BiasDecay(NamedTuple):
    """Corrections to VaR and ES, as `sizes` at level `start` that shrink by `rate` a level."""

    sizes: Float[Array, " 2"]
    start: Array
    rate: Array

    def bias(self, last: Array, weight: Array | float) -> Array:
        """The biases of runs that end at the levels `last`, whose corrections have that weight.

        The levels left out add up to rate / (1 - rate) times the last correction, and its weight
        puts back `weight` - 1 times that correction. At a rate of 1/2, a weight of 2 leaves none.
        """
        missing = self.rate / (1 - self.rate) - (weight - 1)
        # The rate is never known well enough to cancel more than three quarters.
        missing = jnp.where(missing < 0, -1, 1) * jnp.maximum(jnp.abs(missing), 0.25)
        return -self.sizes[:, None] * (self.rate ** (last - self.start) * missing)[None]


class Statistics(NamedTuple):
    """What a run tells the planner. A first axis of two is for VaR and ES.

    Attributes:
        spreads: Deviations per outer draw. A variance in the loss's own units may overflow.
        halves: By level, those of (f(A) - f(B)) / 2, which a survival of 1 takes out.
        var: The VaR before any present liability is taken from it.
        slope: That of the quantile function there.
        tail_share: The share of the outer draws that end in the tail.
        tail_draws: How many equally weighted draws in the tail they are worth.
        resolution: The part of each error bar that only deeper levels can shrink. It is 0 unless
            the law has an atom or a gap at the VaR.
        has_atom: Whether it seems to be an atom.
        clear_rate: The corrections' rate of decay, moved a standard error toward 1/2.
    """

    spreads: Float[Array, " 2"]
    halves: Float[Array, "2 levels"]
    decay: BiasDecay
    var: Array
    slope: Array
    tail_share: Array
    tail_draws: Array
    resolution: Float[Array, " 2"]
    has_atom: Array
    clear_rate: Array


class _Tail(NamedTuple):
    """The tail as the grid shows it, in the grid's units. A pair is for its mass and its excess.

    Attributes:
        chances: The falling estimates of P(L > x) at the grid's thresholds.
        root: Where they cross the tail's `probability`, which is the VaR.
        excess: E[(L - root)+].
        variances: The pair's, for one outer draw. `stderrs` are those of their means.
        to_root: The factors that carried those variances from the grid's centre to the root.
        probes: The quantiles at `probe_masses`, and `slope` the quantile function's slope.
    """

    probability: Array
    chances: Array
    root: Array
    excess: Array
    variances: Float[Array, " 2"]
    stderrs: Float[Array, " 2"]
    to_root: Float[Array, " 2"]
    probes: Float[Array, " 5"]
    slope: Array


class _Roughness(NamedTuple):
    """Whether any sign shows a rough law, whether one shows an atom, and the fourth sign."""

    is_rough: Array
    has_atom: Array
    is_steep: Array


def read(
    found: Bracketing, plan: Plan, level: Level, sampler: LevelSampler
) -> tuple[MultilevelEstimate, Statistics]:
    """The estimate of a run at one level alpha, and what the planner needs to know of it."""
    sums, grid, n, dtype = found.sums, found.grid, found.sums.draws, sampler.dtype
    probability, weights = level.tail(dtype), plan.weights.astype(dtype)
    tail = _read_tail(found, probability, sampler)

    # These turn an error of the tail's mass into one of the VaR, and of its excess into the ES's.
    scale = (grid.unit * jnp.stack([tail.slope, 1 / probability]))[:, None]
    means, squares, halves = sums.corrections / n
    corrections = scale * means
    stderrs = scale * jnp.sqrt(jnp.maximum(squares - means**2, 0) / n)
    last = jnp.maximum(jnp.sum(sums.reached >= LEAST_AT_A_LEVEL) - 1, 0)
    decay, clear_rate = _decay(corrections, stderrs, last)
    var_bias, es_bias = decay.bias(last.astype(dtype)[None], weights[last])[:, 0]

    noise = jnp.sqrt(grid.inner_variance / jnp.asarray(INNER_DRAWS, dtype)[last])
    roughness = _roughness(found, tail, noise, clear_rate, sampler.sobol_inner)
    resolution = jnp.where(roughness.is_rough, _BLUR_STDERRS * grid.unit * noise, 0)
    # The noise's share of the mean excess is near 1 under a cap, and near 0 in a long tail.
    resolution *= jnp.stack([1, ratio(noise, noise + tail.excess / probability)])
    is_extrapolated = weights.max() > 1
    var_bias = jnp.where((resolution[0] > 0) & ~is_extrapolated, 0, var_bias)

    tail_draws, is_heavy = n * probability, looks_heavy(sums.peaks, n)
    if sampler.weighted:
        # Kish's effective size. The peaks are weighted excesses, which matter only if the largest
        # makes a good part of the variance.
        mass, (mass_square, excess_square) = sums.powers[0, 0] / n, sums.powers[1] / n
        tail_draws = n * jnp.where(mass_square > 0, mass**2 / mass_square, 1)
        is_heavy &= jnp.max(sums.peaks) ** 2 > LARGEST_HARMLESS_SHARE * n * excess_square
    is_short = few_draws(jnp.minimum(tail_draws, n * (1 - probability)), tail_draws)
    status = first_fault(
        (sums.faults[0] > 0, Status.NAN_LOSS),
        (sums.faults[1] > 0, Status.INFINITE_LOSS),
        (is_short, Status.FEW_TAIL_DRAWS),
        (~found.is_settled, Status.NOT_CONVERGED),
        (is_heavy, Status.HEAVY_TAIL),
        # Extrapolation overshoots beside an atom, and the tail's probability may cross there.
        (roughness.is_steep & is_extrapolated, Status.INNER_BIAS),
    )
    figures = _widened(_figures(found, tail, status), found, tail, resolution, roughness.is_rough)
    freedom = LANES - 1 if sampler.replicated else math.inf
    estimate = estimate_from(figures, level, found.cost, degrees_of_freedom=freedom)

    added = jnp.sum(corrections[:, 1:] * weights[None, 1:], 1)
    rest = jnp.stack([estimate.var, estimate.es]) - added
    var, es = jnp.where(np.arange(LEVELS)[None] == 0, rest[:, None], corrections)
    levels = Levels(jnp.asarray(INNER_DRAWS, dtype), sums.reached, var, stderrs[0], es, stderrs[1])
    estimate = MultilevelEstimate._extending(
        estimate, var_bias=var_bias, es_bias=es_bias, plan=plan, levels=levels
    )
    return estimate, Statistics(
        spreads=scale[:, 0] * jnp.sqrt(tail.variances),
        halves=scale * jnp.sqrt(halves),
        decay=decay,
        var=estimate.var,
        slope=grid.unit * tail.slope,
        tail_share=sums.tail_draws / n,
        tail_draws=tail_draws,
        resolution=resolution,
        has_atom=roughness.has_atom,
        clear_rate=clear_rate,
    )


def _read_tail(found: Bracketing, tail: Array, sampler: LevelSampler) -> _Tail:
    sums, grid, n = found.sums, found.grid, found.sums.draws
    chances, (means, squares, _) = falling(sums.masses) / n, sums.powers / n
    root = grid.crossing(chances, tail[None])[0]
    excess = jnp.maximum(means[1] - grid.area(sums.masses / n, root), 0)

    variances = jnp.maximum(squares - means**2, 0)
    if sampler.replicated:
        variances = lane_stderr(*sums.by_lane) ** 2 / n
    # The variances were summed at the grid's centre, which is near the VaR but not on it.
    growth = jnp.stack(
        [ratio(tail * (1 - tail), means[0] * (1 - means[0])), ratio(excess, means[1])]
    )
    growth = jnp.where(growth > 0, jnp.clip(growth, 0.5, 2), 1)
    to_root = growth**2 if sampler.weighted else growth
    variances *= to_root
    stderrs = jnp.sqrt(variances / n)
    mass_error = stderrs[0]

    # The slope is a secant over enough standard errors, and enough of the grid, to be steady.
    wide = jnp.maximum(6 * mass_error, (chances[0] - chances[-1]) / 4)
    wide = jnp.minimum(wide, tail * (1 - tail) / 2)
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
    sides = np.sign(np.arange(-2, 3)).astype(tail.dtype)
    probes = root + sides * jnp.maximum(jnp.abs(quantiles - root), gaps)
    return _Tail(tail, chances, root, excess, variances, stderrs, to_root, probes, slope)


def _figures(found: Bracketing, tail: _Tail, status: Array) -> Figures:
    """The figures and their sampling errors, measured from the grid's centre."""
    sums, n, unit = found.sums, found.sums.draws, found.grid.unit
    to_es, mass_error = unit / tail.probability, tail.stderrs[0]
    mean, square, cube = sums.powers[:, 1] / n
    variance = jnp.maximum(square - mean**2, 0)
    skewness = ratio(cube - 3 * mean * square + 2 * mean**3, variance**1.5) / jnp.sqrt(n)
    es_stderr = to_es * tail.stderrs[1]
    figures = figures_from(
        unit * tail.probes, to_es * tail.excess, es_stderr, skewness,
        mass_error / tail.probability, status,
    )  # fmt: skip

    # A state from an earlier release has draws that no lane has counted.
    by_lane, lane_draws = sums.by_lane
    counted = jnp.sqrt(lane_draws.sum() / n)
    units = jnp.sqrt(tail.to_root) * jnp.stack([jnp.ones_like(unit), to_es]) / n
    terms = jnp.where(counted > 0, lane_gaps(by_lane, lane_draws), 0) * units[:, None]
    figures = with_lane_errors(figures, terms, mass_error, es_stderr, 1 / n)
    lanes = (figures.lane_errors or {}).items()
    return figures._replace(
        lane_errors={name: x._replace(stderr=counted * x.stderr) for name, x in lanes}
    )


def _widened(
    figures: Figures, found: Bracketing, tail: _Tail, resolution: Array, is_rough: Array
) -> Figures:
    """`figures` in the loss's own origin, with the errors of the grid and of a rough law."""
    grid, chances = found.grid, tail.chances
    # An atom is placed only to within a cell of the grid.
    least_atom = jnp.maximum(WIDE_CELL * tail.stderrs[0], (chances[0] - chances[-1]) / 2)
    blur = jnp.where(jnp.max(chances[:-1] - chances[1:]) > least_atom, grid.unit * grid.cell / 2, 0)
    reach = jnp.maximum(figures.var_reach, 2 * blur) + 2 * resolution[0]
    # Across a gap the interval is lopsided, and the standard error must answer for its long side.
    long_side = jnp.where(is_rough, reach.max() / FAR, 0)
    var_stderr = jnp.hypot(jnp.maximum(figures.var_stderr, blur), resolution[0])
    return figures._replace(
        var=grid.centre + figures.var,
        es=grid.centre + figures.es + jnp.where(found.sums.faults[1] > 0, jnp.inf, 0),
        var_stderr=jnp.maximum(var_stderr, long_side),
        es_stderr=jnp.hypot(jnp.maximum(figures.es_stderr, blur), resolution[1]),
        var_reach=reach,
    )


def _roughness(
    found: Bracketing, tail: _Tail, noise: Array, clear_rate: Array, sobol_inner: bool
) -> _Roughness:
    """The four signs at the head of this file. `noise` is that of the last level's inner means."""
    grid, p, probes = found.grid, tail.probability, tail.probes
    to_probes = jnp.abs(jnp.delete(probes, 2) - probes[2]) / _PROBE_STDERRS.astype(p.dtype)
    is_bent = to_probes.max() > _BENT_SLOPES * to_probes.min()

    ends = tail.root + BLUR_DEVIATIONS * noise * np.array([-1, 1], p.dtype)
    ends = jnp.clip(ends, -grid.half_width, grid.half_width)
    at_ends = jnp.interp(ends, grid.thresholds, tail.chances)
    is_uneven = is_lopsided(p, at_ends, jnp.abs(ends - tail.root), tail.stderrs[0])

    # Sobol inner draws leave far less than `noise`, and their corrections always shrink fast.
    is_steep = (noise > _STEEP_BLUR * tail.slope * p * (1 - p)) & (not sobol_inner)
    is_fast = (clear_rate < _FAST_RATE) & (not sobol_inner)
    has_atom = is_steep | (clear_rate > _SLOW_RATE)
    return _Roughness(has_atom | is_fast | is_bent | is_uneven, has_atom, is_steep)


def _decay(corrections: Array, stderrs: Array, last: Array) -> tuple[BiasDecay, Array]:
    """Fit a geometric decay to the ES's deepest well-measured corrections, which have one sign.

    The VaR's are noisier. In a smooth tail they are as large, so they count as at least that.
    A bias grows quickly with the rate of decay, so that is taken a standard error on the slow side.
    The second result is the `clear_rate` of `Statistics`.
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
