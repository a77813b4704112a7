"""From the sums of a multilevel run to its figures, their errors and their biases."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import lane_stderr
from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._multilevel._bracketing import Bracketing
from jaxrisk.nested._multilevel._grid import WIDE_CELL, falling
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, Levels, Plan
from jaxrisk.nested._multilevel._sampler import LevelSampler
from jaxrisk.noise import LANES
from jaxrisk.tail import (
    Level,
    estimate_from,
    few_draws,
    figures_from,
    looks_heavy,
    probe_masses,
    ratio,
)

# A correction this many standard errors from zero is well measured.
CLEAR = 5.0
# A level that fewer draws reach takes out no bias in most runs.
LEAST_AT_A_LEVEL = 4
_LEAST_REACH = 0.75
# In standard errors.
_DOUBT = 1.5

_ADVICE = {
    Status.TOLERANCE_NOT_REACHED: (
        "The run stopped short of the error asked for; the error bars still hold. Ask for a larger "
        "`rmse` or tolerance, or raise `max_cost` and any limit on the outer draws."
    ),
    Status.INNER_BIAS: (
        "The bias from too few inner draws outweighs the error bar, which leaves it out. Give a "
        "`plan` more levels, or give `rmse` in its place. Where the loss has an atom at the VaR, "
        "add the bias to the error bar."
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
    """

    spreads: Array
    halves: Array
    decay: BiasDecay
    var: Array
    slope: Array
    tail_share: Array
    tail_draws: Array


def read(
    found: Bracketing, plan: Plan, level: Level, sampler: LevelSampler
) -> tuple[MultilevelEstimate, Statistics]:
    sums, grid, n, dtype = found.sums, found.grid, found.sums.draws, sampler.dtype
    tail, chances = level.tail(dtype), falling(sums.masses) / n
    means, squares, cubes = sums.powers / n
    variances = jnp.maximum(squares - means**2, 0)
    skewness = ratio(cubes[1] - 3 * means[1] * squares[1] + 2 * means[1] ** 3, variances[1] ** 1.5)
    if sums.lanes is not None:
        variances = lane_stderr(sums.lanes[:2], sums.lanes[2]) ** 2 / n

    root = grid.crossing(chances, tail[None])[0]
    excess = jnp.maximum(means[1] - grid.area(sums.masses / n, root), 0)
    # The variances were summed at the grid's centre, which is near the VaR but not on it.
    at_root = jnp.stack(
        [ratio(tail * (1 - tail), means[0] * (1 - means[0])), ratio(excess, means[1])]
    )
    at_root = jnp.where(at_root > 0, jnp.clip(at_root, 0.5, 2), 1)
    variances *= at_root**2 if sampler.weighted else at_root
    mass_error, excess_error = jnp.sqrt(variances / n)

    drop = chances[0] - chances[-1]
    wide = jnp.minimum(jnp.maximum(6 * mass_error, drop / 4), tail * (1 - tail) / 2)
    targets = jnp.concatenate(
        [probe_masses(tail, mass_error, mass_error), jnp.stack([tail + wide, tail - wide])]
    )
    quantiles = grid.crossing(chances, targets)
    slope = ratio(quantiles[6] - quantiles[5], 2 * wide)
    # One draw of a large weight is a step in the chances, on which the probes would crowd together.
    gaps = _LEAST_REACH * slope * jnp.abs(targets[:5] - tail)
    sides = np.sign(np.arange(-2, 3)).astype(dtype)
    probes = root + sides * jnp.maximum(jnp.abs(quantiles[:5] - root), gaps)
    tail_draws, is_heavy = n * tail, looks_heavy(sums.peaks, n)
    if sampler.weighted:
        tail_draws = n * jnp.where(squares[0] > 0, means[0] ** 2 / squares[0], 1)
        is_heavy &= jnp.max(sums.peaks) ** 2 > 0.2 * n * squares[1]
    status = first_fault(
        (sums.faults[0] > 0, Status.NAN_LOSS),
        (sums.faults[1] > 0, Status.INFINITE_LOSS),
        (few_draws(jnp.minimum(tail_draws, n * (1 - tail)), tail_draws), Status.FEW_TAIL_DRAWS),
        (~found.is_settled, Status.NOT_CONVERGED),
        (is_heavy, Status.HEAVY_TAIL),
    )
    figures = figures_from(
        grid.unit * probes,
        grid.unit * excess / tail,
        grid.unit * excess_error / tail,
        skewness / jnp.sqrt(n),
        mass_error / tail,
        status,
    )
    # An atom is placed only to within a cell of the grid.
    is_atom = jnp.max(chances[:-1] - chances[1:]) > jnp.maximum(WIDE_CELL * mass_error, drop / 2)
    blur = jnp.where(is_atom, grid.unit * grid.cell / 2, 0)
    figures = figures._replace(
        var=grid.centre + figures.var,
        es=grid.centre + figures.es + jnp.where(sums.faults[1] > 0, jnp.inf, 0),
        var_stderr=jnp.maximum(figures.var_stderr, blur),
        es_stderr=jnp.maximum(figures.es_stderr, blur),
        var_reach=jnp.maximum(figures.var_reach, 2 * blur),
    )
    freedom = LANES - 1 if sampler.replicated else math.inf
    estimate = estimate_from(figures, level, found.cost, degrees_of_freedom=freedom)

    scale = (grid.unit * jnp.stack([slope, 1 / tail]))[:, None]
    totals, square_totals, halves = sums.corrections / n
    corrections = scale * totals
    stderrs = scale * jnp.sqrt(jnp.maximum(square_totals - totals**2, 0) / n)
    decay, weights = _decay(corrections, stderrs), plan.weights.astype(dtype)
    last = jnp.maximum(jnp.sum(sums.reached >= LEAST_AT_A_LEVEL) - 1, 0)
    var_bias, es_bias = decay.bias(last.astype(dtype)[None], weights[last])[:, 0]
    added = jnp.sum(corrections[:, 1:] * weights[None, 1:], 1)
    rest = jnp.stack([estimate.var, estimate.es]) - added
    var, es = jnp.where(np.arange(LEVELS)[None] == 0, rest[:, None], corrections)
    levels = Levels(jnp.asarray(INNER_DRAWS, dtype), sums.reached, var, stderrs[0], es, stderrs[1])
    estimate = MultilevelEstimate._extending(
        estimate, var_bias=var_bias, es_bias=es_bias, plan=plan, levels=levels
    )
    spreads = scale[:, 0] * jnp.sqrt(variances), scale * jnp.sqrt(halves)
    share = sums.tail_draws / n
    return estimate, Statistics(*spreads, decay, estimate.var, grid.unit * slope, share, tail_draws)


def _decay(corrections: Array, stderrs: Array) -> BiasDecay:
    """Fit the deepest corrections to ES that are well measured, since those all have one sign.

    The VaR's are noisier. In a smooth tail they are as large, so they count as at least that.
    """
    dtype, index = corrections.dtype, jnp.arange(LEVELS)
    clear = (jnp.abs(corrections) > CLEAR * stderrs) & (index > 0)[None]
    start = jnp.maximum(jnp.max(jnp.where(clear, index[None], 0), axis=1), 1)
    sizes = jnp.sum(jnp.where(index[None] == start[:, None], corrections, 0), 1)
    es_start = start[1]
    es_size = -jnp.abs(sizes[1]) - jnp.where(clear[1].any(), 0, 2 * stderrs[1, 1])
    earlier = jnp.maximum(es_start - 2, 1)
    steps = (es_start - earlier).astype(dtype)
    # Corrections halve in a smooth tail. Only what noise cannot explain counts against that.
    surprise = jnp.log(jnp.abs(ratio(-es_size, -corrections[1, earlier])) * 2**steps)
    noise = _DOUBT * jnp.abs(stderrs[1, es_start] / es_size)
    surprise -= jnp.clip(surprise, -noise, noise)
    rate = jnp.where(steps > 0, jnp.clip(jnp.exp(surprise / steps) / 2, 0.25, 0.85), 0.5)
    var_size = jnp.where(clear[0].any(), sizes[0], 0) * rate ** (es_start - start[0]).astype(dtype)
    var_size = jnp.where(jnp.abs(var_size) > -es_size, var_size, es_size)
    return BiasDecay(jnp.stack([var_size, es_size]), es_start.astype(dtype), rate)
