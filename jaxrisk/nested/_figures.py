"""From the sums of a multilevel run to its figures, their errors and their biases."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._result import Status, first_fault
from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._plan import INNER_DRAWS, LEVELS, Levels, Plan
from jaxrisk.nested._round import GRID
from jaxrisk.nested._search import Search, crossing, falling
from jaxrisk.noise._lanes import LANES
from jaxrisk.tail._errors import estimate_from, few_draws, figures_from, probe_masses
from jaxrisk.tail._heavy import looks_heavy
from jaxrisk.tail._level import Level
from jaxrisk.tail._tally import ratio

# A correction this many standard errors from zero is well measured.
CLEAR = 5.0


class MultilevelEstimate(NestedEstimate):
    """A `NestedEstimate` from `multilevel_var_es`.

    Attributes:
        plan: Pass it as `plan=` to run again with no pilot.
        levels: What each level drew and added.
    """

    plan: Plan | None = None
    levels: Levels | None = None


class Decay(NamedTuple):
    """Corrections to VaR and ES, as `sizes` at level `start` that shrink by `rate` a level."""

    sizes: Array
    start: Array
    rate: Array

    def bias(self, last: Array, weight: Array) -> Array:
        """The biases if the run ends at level `last`, whose correction has that weight."""
        missing = self.rate / (1 - self.rate) - (weight - 1)
        # The rate is never known well enough to cancel more than three quarters.
        missing = jnp.where(missing < 0, -1, 1) * jnp.maximum(jnp.abs(missing), 0.25)
        return -self.sizes * self.rate ** (last - self.start) * missing


class Findings(NamedTuple):
    """What a run tells the next plan. A first axis of two is for VaR and ES.

    `spreads` are deviations per outer draw, and `halves` those of the noise that each level takes
    out when all draws reach it. `slope` is that of the quantile function at the VaR.
    """

    spreads: Array
    halves: Array
    decay: Decay
    present_spread: Array
    slope: Array


def read(
    found: Search, plan: Plan, level: Level, replicated: bool
) -> tuple[MultilevelEstimate, Findings]:
    sums, aim, n = found.sums, found.last.aim, found.last.n
    dtype = n.dtype
    tail, grid = level.tail(dtype), found.last.half_width * GRID.astype(dtype)
    chances = falling(sums.masses) / n
    means, squares, cubes = sums.powers / n
    variances = jnp.maximum(squares - means**2, 0)
    skewness = ratio(cubes[1] - 3 * means[1] * squares[1] + 2 * means[1] ** 3, variances[1] ** 1.5)
    if replicated:
        draws = jnp.ceil((n - np.arange(LANES, dtype=dtype)) / LANES)
        variances = n * jnp.var(sums.lanes / draws[None], axis=1, ddof=1) / LANES

    root = crossing(grid, chances, tail[None])[0]
    excess = jnp.maximum(means[1] - _area(grid, sums.masses / n, root), 0)
    # The variances were summed at the grid's centre, which is near the VaR but not on it.
    at_root = jnp.stack(
        [ratio(tail * (1 - tail), means[0] * (1 - means[0])), ratio(excess, means[1])]
    )
    variances *= jnp.where(at_root > 0, jnp.clip(at_root, 0.5, 2), 1)
    mass_error, excess_error = jnp.sqrt(variances / n)

    wide = jnp.minimum(
        jnp.maximum(6 * mass_error, (chances[0] - chances[-1]) / 4), tail * (1 - tail) / 2
    )
    targets = jnp.concatenate(
        [probe_masses(tail, mass_error, mass_error), jnp.stack([tail + wide, tail - wide])]
    )
    quantiles = crossing(grid, chances, targets)
    slope = ratio(quantiles[6] - quantiles[5], 2 * wide)
    status = first_fault(
        (sums.faults[0] > 0, Status.NAN_LOSS),
        (sums.faults[1] > 0, Status.INFINITE_LOSS),
        (few_draws(n * jnp.minimum(tail, 1 - tail), n * tail), Status.FEW_TAIL_DRAWS),
        (~found.settled, Status.NOT_CONVERGED),
        (looks_heavy(sums.peaks, n), Status.HEAVY_TAIL),
    )
    figures = figures_from(
        aim.unit * quantiles[:5],
        aim.unit * excess / tail,
        aim.unit * excess_error / tail,
        skewness / jnp.sqrt(n),
        mass_error / tail,
        status,
    )
    # An atom is placed only to within a cell of the grid.
    cell = aim.unit * (grid[1] - grid[0])
    step = jnp.max(chances[:-1] - chances[1:])
    blur = jnp.where(
        step > jnp.maximum(8 * mass_error, (chances[0] - chances[-1]) / 2), cell / 2, 0
    )
    lost = jnp.where(sums.faults[1] > 0, jnp.inf, 0)
    figures = figures._replace(
        var=aim.centre + figures.var,
        es=aim.centre + figures.es + lost,
        var_stderr=jnp.maximum(figures.var_stderr, blur),
        es_stderr=jnp.maximum(figures.es_stderr, blur),
        var_reach=jnp.maximum(figures.var_reach, 2 * blur),
    )
    estimate = estimate_from(
        figures, level, found.cost, degrees_of_freedom=LANES - 1 if replicated else math.inf
    )

    scale = (aim.unit * jnp.stack([slope, 1 / tail]))[:, None]
    totals, square_totals, halves = sums.corrections / n
    corrections = scale * totals
    stderrs = scale * jnp.sqrt(jnp.maximum(square_totals - totals**2, 0) / n)
    last = jnp.sum(plan.survival > 0) - 1
    decay = _decay(corrections, stderrs)
    var_bias, es_bias = decay.bias(last.astype(dtype), plan.weights[last].astype(dtype))
    added = jnp.dot(corrections[:, 1:], plan.weights[1:].astype(dtype), precision="highest")
    corrections = corrections.at[:, 0].set(jnp.stack([estimate.var, estimate.es]) - added)
    levels = Levels(
        jnp.asarray(INNER_DRAWS, dtype),
        sums.reached,
        corrections[0],
        stderrs[0],
        corrections[1],
        stderrs[1],
    )
    estimate = MultilevelEstimate._extending(
        estimate, var_bias=var_bias, es_bias=es_bias, plan=plan, levels=levels
    )
    # Roots, since a variance in the loss's own units may overflow.
    spreads = scale[:, 0] * jnp.sqrt(variances), scale * jnp.sqrt(halves)
    return estimate, Findings(*spreads, decay, jnp.zeros((), dtype), aim.unit * slope)


def _area(grid: Array, chances: Array, end: Array) -> Array:
    """The integral of the chances from the grid's centre to `end`, by trapezoids."""
    low, high = (jnp.clip(x, grid[:-1], grid[1:]) for x in (jnp.zeros_like(end), end))
    middle = ((low + high) / 2 - grid[:-1]) / (grid[1] - grid[0])
    return jnp.sum((high - low) * (chances[:-1] + middle * (chances[1:] - chances[:-1])))


def _decay(corrections: Array, stderrs: Array) -> Decay:
    """Fit the deepest corrections to ES that are well measured, since those all have one sign.

    The VaR's are noisier. In a smooth tail they are as large, so they count as at least that.
    """
    dtype, index = corrections.dtype, jnp.arange(LEVELS)
    clear = (jnp.abs(corrections) > CLEAR * stderrs) & (index > 0)[None]
    start = jnp.maximum(jnp.max(jnp.where(clear, index[None], 0), axis=1), 1)
    sizes = jax.vmap(lambda row, i: row[i])(corrections, start)
    es_start = start[1]
    es_size = -jnp.abs(sizes[1]) - jnp.where(clear[1].any(), 0, 2 * stderrs[1, 1])
    earlier = jnp.maximum(es_start - 2, 1)
    rate = ratio(-es_size, -corrections[1, earlier]) ** (
        1 / jnp.maximum(es_start - earlier, 1).astype(dtype)
    )
    rate = jnp.where(es_start > earlier, jnp.clip(rate, 0.25, 0.85), 0.5)
    var_size = jnp.where(clear[0].any(), sizes[0], 0) * rate ** (es_start - start[0]).astype(dtype)
    var_size = jnp.where(jnp.abs(var_size) > -es_size, var_size, es_size)
    return Decay(jnp.stack([var_size, es_size]), es_start.astype(dtype), rate)
