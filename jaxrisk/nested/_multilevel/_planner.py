"""From what one run found to the plan of the next, and whether there need be one.

A plan has three parts, which are chosen in turn.

1. The last level is the first whose bias is a small share of the error wanted.
2. With V_l the variance of level l's correction and C_l its cost, the product of the variance and
   the cost is least when the level's survival is in proportion to sqrt(V_l / C_l). This is the
   usual allocation of multilevel Monte Carlo. It is found for each number of first levels that all
   the draws reach, and the best is kept.
3. The outer draws, and those of the present liability, are as many as the error needs.

All of it is arithmetic on arrays inside the compiled run, so a choice is a `where`, not an `if`.
The constants are judgements, unless they give a reason. They move the cost, and not the error bars.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import Status
from jaxrisk._methods import Tolerance
from jaxrisk._summaries import ratio
from jaxrisk.nested._multilevel._estimate import (
    CLEAR,
    LEAST_AT_A_LEVEL,
    BiasDecay,
    MultilevelEstimate,
    Statistics,
)
from jaxrisk.nested._multilevel._plan import INNER_DRAWS, LEVELS, NEW_INNER_DRAWS, Plan
from jaxrisk.nested._multilevel._sampling import LevelSampler
from jaxrisk.nested._present import Present
from jaxrisk.noise import LANES

# Shares of the error asked for. Together they aim at 0.9 of it, since a pilot is itself noisy.
_BIAS, _STDERR = 0.25, 0.86
# At an atom or a gap, a figure has this share for its resolution in place of a bias.
_RESOLUTION = 0.5
# Draws are added to a run while its bias is below this share, and while it grows no more than this.
_KEPT_BIAS, _MOST_GROWTH = 0.45, 16
# An `rmse` is met within these factors, by the error from `spreads` and by the one reported.
_STEADY_SLACK, _REPORTED_SLACK = 1.05, 1.25
# A first pilot goes up to 256 inner draws, which shows how the corrections decay.
_PILOT_LEVELS = 6
# The least run has these outer draws, and these in the tail.
LEAST_DRAWS, _LEAST_TAIL_DRAWS = 1024, 100
# A plan is trusted up to this many times the draws of the pilot behind it. Beyond that, this share
# of it is run first, as another pilot.
_TRUST, _PILOT_SHARE = 48, 1 / 16
# The short rounds add about this much to a run.
_BRACKETING = 1.1
# With Sobol points on both noises, the variance is taken to fall like n to this power.
_SOBOL_SPEED = 1.4
# Each candidate takes all the near draws through 1, 2, ... levels, up to this many.
_MOST_FULL_LEVELS = 8
# The allocation depends on the total variance and cost, and so is found by a fixed point.
_ITERATIONS = 4
# A survival of exactly 1 would change the level's correction, so the others have at most this.
_MOST_THIN = 0.99
# Taking a draw through a level costs about as much as this many cheap cash flows, beyond its own.
_OVERHEAD = 16.0
_INDEX = np.arange(LEVELS, dtype=np.int32)
# Fewer outer draws at a level do not measure the share that is near.
_LEAST_TO_MEASURE = 20


class Goal(NamedTuple):
    """What is asked. All of it is arrays, so one program serves an `rmse`, a `plan` and an `n`.

    Attributes:
        rmse: Infinite if none is asked for.
        focus: 0 for VaR, 1 for ES.
        n: The outer draws, or infinity for those of `plan`. With an `rmse` or a tolerance it is
            only a limit.
        plan: Its `n` is 0 if none is given.
    """

    rmse: Array
    focus: Array
    n: Array
    max_cost: Array
    plan: Plan
    tolerance: Tolerance | None = None

    @property
    def rmses(self) -> Array:
        """For VaR and ES."""
        return jnp.where(np.arange(2, dtype=np.int32) == self.focus, self.rmse, jnp.inf)

    @property
    def has_plan(self) -> Array:
        return self.plan.n > 0

    @property
    def has_error(self) -> Array:
        return jnp.isfinite(self.rmse) | (self.tolerance is not None)


class Attempt(NamedTuple):
    """A run to make.

    Attributes:
        adds: The draws of the run before count among its `plan.n`.
        is_deepened: It follows a run that met the goal, but whose bias outweighed its error bar.
    """

    plan: Plan
    is_pilot: Array
    adds: Array
    is_deepened: Array

    @classmethod
    def drawing_nothing(cls, finished: Plan) -> Self:
        """It adds to a run that has already made all the draws of this plan."""
        return cls(finished, jnp.bool_(False), jnp.bool_(True), jnp.bool_(False))


class Verdict(NamedTuple):
    """On a run. If `max_cost` stands in the way, `refused_cost` is what it would take, else 0."""

    is_met: Array
    is_worth_another: Array
    next: Attempt
    refused_cost: Array


def first_attempt(goal: Goal, tail: Array, weighted: bool) -> Attempt:
    """The plan given, or a pilot. One that would cost too much is cut short."""
    tail, given = tail.astype(float), goal.plan
    rarer = 1 - tail if weighted else jnp.minimum(tail, 1 - tail)
    n = jnp.minimum(_whole_lanes(jnp.maximum(LEAST_DRAWS, _LEAST_TAIL_DRAWS / rarer)), goal.n)
    n = jnp.where(n * INNER_DRAWS[0].item() <= goal.max_cost, n, jnp.minimum(goal.n, LEAST_DRAWS))
    levels = jnp.asarray(np.arange(LEVELS) < _PILOT_LEVELS, float)
    n_given = jnp.where(goal.has_error, jnp.minimum(given.n, goal.n), goal.n)
    n_present = jnp.ceil(given.n_present * (n_given / given.n))
    plan = jax.tree.map(
        lambda x, pilot: jnp.where(goal.has_plan, x, pilot),
        Plan._of(n_given, given.survival, given.weights, n_present),
        Plan._of(n, levels, levels, jnp.maximum(n, LEAST_DRAWS)),
    )
    return Attempt(plan, ~goal.has_plan & (n < goal.n), jnp.bool_(False), jnp.bool_(False))


class _Target(NamedTuple):
    """What the next run is planned for.

    Attributes:
        focus: The figure that is furthest from its goal: 0 for VaR, 1 for ES.
        spread: Its deviation for one outer draw, under the old plan.
        error: The root mean square error wanted of it.
        least_draws: The fewest outer draws that give a sound error bar.
        bias_scales: For VaR and ES, the error beside which the bias must be small.
    """

    focus: Array
    spread: Array
    error: Array
    least_draws: Array
    bias_scales: Array


class _Depth(NamedTuple):
    """The `last` level and its weight, unless the next run `keeps_levels` as they are."""

    last: Array
    last_weight: Array
    keeps_levels: Array


class _Allocation(NamedTuple):
    """A plan's levels, with its variance and its cash flows for one outer draw."""

    survival: Array
    weights: Array
    variance: Array
    price: Array


def judge(
    goal: Goal,
    attempt: Attempt,
    estimate: MultilevelEstimate,
    statistics: Statistics,
    present: Present,
    tail: Array,
    sampler: LevelSampler,
) -> Verdict:
    """Whether `attempt` has met the goal, and the cheapest run that would."""
    old, status = attempt.plan, estimate.status
    is_precise = True if goal.tolerance is None else goal.tolerance.is_met(estimate)
    # The plan's arithmetic is in the default float, whatever the loss's dtype.
    estimate, statistics, present, tail = jax.tree.map(
        lambda x: x.astype(float), (estimate, statistics, present, tail)
    )
    stderrs = jnp.stack([estimate.var_stderr, estimate.es_stderr])
    biases = jnp.abs(jnp.asarray([estimate.var_bias, estimate.es_bias]))
    steady = jnp.hypot(statistics.spreads / jnp.sqrt(old.n), present.stderr)
    claimed = jnp.maximum(steady / _STEADY_SLACK, stderrs / _REPORTED_SLACK)
    is_precise &= jnp.all(jnp.hypot(claimed, biases / _STEADY_SLACK) <= goal.rmses)
    is_met = jnp.where(goal.has_error, is_precise, old.n >= goal.n)

    fell_short = goal.has_error & ~is_precise & ~attempt.is_pilot
    target = _target(goal, old, estimate, statistics, present, tail, fell_short, sampler)
    depth = _depth(goal, attempt, target, statistics, biases, sampler)
    levels = _allocate(old, estimate, statistics, target, depth)
    n, n_present = _draws(goal, attempt, target, depth, levels, present, sampler)

    adds = depth.keeps_levels & (n <= _MOST_GROWTH * old.n)
    cost = estimate.cost + jnp.where(adds, n - old.n, _BRACKETING * n) * levels.price + n_present
    is_pilot = (n > _TRUST * old.n) & ~goal.has_plan
    n, n_present = (jnp.where(is_pilot, _whole_lanes(x * _PILOT_SHARE), x) for x in (n, n_present))
    n_present = jnp.ceil(jnp.maximum(n_present, LEAST_DRAWS))
    plan = Plan._of(n, levels.survival, levels.weights, n_present)

    wants_draws = ~is_met | (goal.has_error & (status == int(Status.FEW_TAIL_DRAWS)))
    deepens = is_met & ~attempt.is_pilot & (status == int(Status.INNER_BIAS))
    wants_levels = (~is_met | (deepens & ~attempt.is_deepened)) & ~depth.keeps_levels
    wants_another = attempt.is_pilot | (wants_draws & (n > old.n)) | wants_levels
    wants_another &= jnp.isfinite(estimate.es + estimate.es_stderr)
    is_affordable = cost <= goal.max_cost
    refused_cost = jnp.where(wants_another & ~is_affordable, cost, 0)
    following = Attempt(plan, is_pilot, adds, deepens)
    return Verdict(is_met, wants_another & is_affordable, following, refused_cost)


def _target(
    goal: Goal,
    old: Plan,
    estimate: MultilevelEstimate,
    statistics: Statistics,
    present: Present,
    tail: Array,
    fell_short: Array,
    sampler: LevelSampler,
) -> _Target:
    figures = jnp.stack([estimate.var, estimate.es])
    stderrs = jnp.stack([estimate.var_stderr, estimate.es_stderr])
    # A run that fell short by its reported error bar is planned on the part that draws can shrink.
    others = jnp.hypot(present.stderr, statistics.resolution)
    own = jnp.sqrt(jnp.maximum(1 - ratio(others, stderrs) ** 2, 0)) * stderrs
    spreads = jnp.maximum(statistics.spreads, jnp.where(fell_short, own * jnp.sqrt(old.n), 0))
    allowed = goal.rmses
    if goal.tolerance is not None:
        allowed = jnp.minimum(allowed, goal.tolerance.largest_stderr(figures))
    furthest = jnp.argmax(ratio(spreads + stderrs, allowed))
    focus = jnp.where(goal.has_error, furthest, goal.focus.astype(int))
    spread, other_spread = spreads[focus], spreads[1 - focus]

    # No error is planned for that the limit on the draws, or rounding, puts out of reach.
    error = jnp.where(goal.has_error, allowed[focus], 0)
    error = jnp.maximum(error, spread / (_STDERR * jnp.sqrt(goal.n)))
    rounding = float(jnp.finfo(sampler.dtype).eps) * jnp.abs(figures[focus])
    error = jnp.maximum(error, 1e-9 * (spread + present.spread) + rounding)
    error = jnp.where(error > 0, error, 1)

    rarer = jnp.minimum(statistics.tail_draws / old.n, 1 - tail)
    least = jnp.minimum(jnp.maximum(LEAST_DRAWS, _LEAST_TAIL_DRAWS / rarer), goal.n)
    # The least run may beat the error, and its bias must then keep within its own error bar.
    delivered = jnp.clip(spread / (_STDERR * jnp.sqrt(least)), error / 8, error)
    bias_scales = delivered * jnp.where(np.arange(2) == focus, 1, 2 * ratio(other_spread, spread))
    return _Target(focus, spread, error, least, bias_scales)


def _depth(
    goal: Goal,
    attempt: Attempt,
    target: _Target,
    statistics: Statistics,
    biases: Array,
    sampler: LevelSampler,
) -> _Depth:
    old, levels = attempt.plan, jnp.sum(attempt.plan.survival > 0, dtype=jnp.int32)
    # Extrapolation cancels a bias like 1 / count. That of Sobol inner draws falls faster, and
    # that on an atom slower.
    extrapolates = (statistics.has_atom == 0) & (not sampler.sobol_inner)
    last_weight = 1 + extrapolates.astype(float)
    # A pilot knows its rate of decay so roughly that the slow side of it would waste levels.
    rate = jnp.where(attempt.is_pilot, statistics.clear_rate, statistics.decay.rate)
    last = _last_level(statistics.decay._replace(rate=rate), target, last_weight)

    # The `resolution` goes by the inner noise, which halves in two levels.
    too_coarse = jnp.where(goal.has_error, statistics.resolution[target.focus] / target.error, 0)
    more = jnp.ceil(2 * jnp.log2(jnp.clip(too_coarse / _RESOLUTION, 1, 2.0**LEVELS)))
    resolved = jnp.where(too_coarse > 0, levels - 1 + more.astype(jnp.int32), 0)
    last = jnp.clip(resolved, last, LEVELS - 1)

    # Keeping the levels lets the next run add to the draws of this one.
    is_deep = (last < levels) | (jnp.all(biases <= _KEPT_BIAS * target.bias_scales) & (more == 0))
    is_deep &= extrapolates | (old.weights.max() <= 1)
    is_close = (target.spread / (_STDERR * target.error)) ** 2 <= _MOST_GROWTH * old.n
    return _Depth(last, last_weight, goal.has_plan | (is_deep & is_close & ~attempt.is_pilot))


def _draws(
    goal: Goal,
    attempt: Attempt,
    target: _Target,
    depth: _Depth,
    levels: _Allocation,
    present: Present,
    sampler: LevelSampler,
) -> tuple[Array, Array]:
    """The outer draws and those of the present liability, which is one more term to allocate.

    With an outer draw's variance V and price C, and the present liability's deviation s, the two
    counts minimise n C + n_present, given V / n + s^2 / n_present = `_STDERR`^2. V and s are in
    units of the error wanted.
    """
    old, of_present = attempt.plan, present.spread / target.error
    scale = (jnp.sqrt(levels.variance * levels.price) + of_present) / _STDERR**2
    growth = scale * jnp.sqrt(levels.variance / levels.price) / old.n
    if sampler.replicated and sampler.sobol_inner:
        # Sobol points on both noises beat the square-root law. If not, the next run makes it up.
        growth = jnp.minimum(growth, growth ** jnp.where(attempt.is_pilot, 1 / _SOBOL_SPEED, 1))
    # A run that is added to grows by at least an eighth, so that few attempts are needed.
    growth = jnp.where(depth.keeps_levels, jnp.maximum(growth, 1.125), growth)
    n = _whole_lanes(jnp.maximum(old.n * growth, target.least_draws))
    n = jnp.where(goal.has_error, jnp.minimum(n, goal.n), goal.n)
    n_present = scale * of_present
    n_present = jnp.where(goal.has_error, n_present, jnp.minimum(n_present, n * levels.price))
    return n, jnp.where(goal.has_plan, old.n_present * (n / old.n), n_present)


def _last_level(decay: BiasDecay, target: _Target, last_weight: Array) -> Array:
    """The first level whose bias is small enough; up to three more for the other figure."""
    biases, focus = decay.bias(jnp.arange(LEVELS, dtype=float), last_weight), target.focus
    levels = jnp.sum(jnp.abs(biases) > _BIAS * target.bias_scales[:, None], 1, dtype=jnp.int32)
    return jnp.clip(jnp.clip(levels[1 - focus], levels[focus], levels[focus] + 3), 2, LEVELS - 1)


def _whole_lanes(n: Array) -> Array:
    return jnp.ceil(n / LANES) * LANES


def _allocate(
    old: Plan, estimate: MultilevelEstimate, statistics: Statistics, target: _Target, depth: _Depth
) -> _Allocation:
    """The best levels for this `depth`. Variances are in squares of the error wanted.

    A level is full if its survival is 1, and else thin.
    """
    (focus, spread, unit, *_), (last, last_weight, keeps_levels) = target, depth
    table, in_tail, is_full = estimate.levels, statistics.tail_share, old.survival == 1
    assert table is not None
    # By level, if all the near draws went on: the variance, and the share of draws that are near.
    stderrs = jnp.where(focus == 0, table.var_stderr, table.es_stderr) / unit
    near = table.outer_draws / jnp.maximum(old.n * old.survival, 1)
    near = jnp.where(_INDEX == 0, 1, jnp.maximum(near - jnp.where(is_full, in_tail, 0), near / 8))
    is_clear = jnp.abs(table.es) > (CLEAR - 1) * table.es_stderr
    # Under a smooth density, with m inner draws, the share of near draws and the variance of the
    # VaR's correction fall like m^-0.5, the ES's like m^-1.5, and its halves' noise like 1 / m.
    variances, near, halves = _extended(
        jnp.stack(
            [old.n * stderrs**2 * old.survival, near, (statistics.halves[focus] / unit) ** 2]
        ),
        jnp.stack([is_clear, table.outer_draws >= _LEAST_TO_MEASURE, is_full]),
        jnp.where(focus == 0, jnp.array([0.5, 0.5, 0.5]), jnp.array([1.5, 0.5, 1.0])).astype(float),
    )[:, None]

    # A row for each candidate, and the old plan in the first.
    full_levels = np.arange(_MOST_FULL_LEVELS + 1, dtype=np.int32)[:, None]
    is_old, is_used = full_levels == 0, (last >= _INDEX)[None]
    weights = jnp.where(last == _INDEX, last_weight, is_used[0].astype(float))
    weights = jnp.where(is_old, old.weights[None], weights[None])
    new_draws = jnp.asarray(NEW_INNER_DRAWS[None], float)
    work, total = new_draws + _OVERHEAD, (spread / unit) ** 2
    # A level's variance is poorly known, so its survival has two floors: one that falls faster than
    # the cost rises, and one that sends it enough draws. In these units the total variance is about
    # the number of outer draws that will be made.
    enough = 4 * LEAST_AT_A_LEVEL / jnp.maximum(jnp.maximum(total, old.n) * near, 1)
    floor = jnp.maximum(jnp.asarray(8 / INNER_DRAWS[None] ** 1.5, float), enough)
    floor = jnp.minimum(floor, _MOST_THIN)

    def with_thin_levels(thin: Array | float) -> Array:
        survival = jnp.where(is_used, jnp.where(_INDEX[None] < full_levels, 1.0, thin), 0.0)
        return jnp.where(is_old, old.survival[None], survival.astype(float))

    def reaching(survival: Array) -> Array:
        """The share of all the outer draws that get to each level."""
        return survival * jnp.minimum(near + jnp.where(survival == 1, in_tail, 0), 1)

    def improve(_: Array, carry: tuple[Array, _Allocation]) -> tuple[Array, _Allocation]:
        """Price the candidates' `survival`, and propose a better one."""
        survival = carry[0]
        is_thin = (survival > 0) & (survival < 1)
        # The variance over that of the finest level alone.
        added = jnp.sum(jnp.where(is_thin, weights**2 * variances / survival + halves, 0), 1)
        variance = jnp.maximum(jnp.maximum(total - added[0], total / 8), 1e-12) + added
        price = jnp.sum(work * reaching(survival), 1)
        # At the best plan, a level's variance over its cost is that of the whole.
        worth = (price / variance)[:, None] * variances / jnp.maximum(work * near, 1e-12)
        best = jnp.clip(weights * jnp.sqrt(worth), floor, _MOST_THIN)
        # Survival never rises from one level to the next.
        earlier = np.tri(LEVELS, dtype=bool)[None] & (_INDEX[None] >= full_levels)[:, None]
        best = jnp.min(jnp.where(earlier, best[:, None], 1), 2)
        return with_thin_levels(best), _Allocation(survival, weights, variance, price)

    start, zero = with_thin_levels(0.0), jnp.zeros(len(full_levels), float)
    first = start, _Allocation(start, weights, zero, zero)
    survival, _, variance, price = jax.lax.fori_loop(0, _ITERATIONS, improve, first)[1]
    best = jnp.where(keeps_levels, 0, 1 + jnp.argmin((variance * price)[1:]))
    variance = jnp.where(keeps_levels, jnp.maximum(total, 1e-12), variance[best])
    cash_flows = jnp.sum(new_draws * reaching(survival), 1)
    return _Allocation(survival[best], weights[best], variance, cash_flows[best])


def _extended(values: Array, is_measured: Array, halvings: Array) -> Array:
    """Beyond level 1, what is poorly measured falls from the level before by `halvings`."""
    is_known = (is_measured | (_INDEX < 2)[None])[:, None] & np.tri(LEVELS, dtype=bool)[None]
    known = jnp.max(jnp.where(is_known, _INDEX[None, None], 0), 2)
    steps = (_INDEX[None] - known).astype(float)
    return jnp.take_along_axis(values, known, 1, mode="promise_in_bounds") * jnp.exp2(
        -halvings[:, None] * steps
    )
