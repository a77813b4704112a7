"""The check of a regression: what the fit got wrong, measured on fresh outer draws.

Let e(y) be the true loss less the fitted one. Each fresh outer draw gets two independent means of
inner draws, its twins. A twin's residual is e plus noise of its own, so the mean of the two
estimates e, and their product estimates e^2.

To first order the fit's error moves the figures as a derivative does:

    change of ES = E[e | fitted loss > VaR],        change of VaR = E[e | fitted loss = VaR].

These are added to the figures, and their noise enters the error bars. What e^2 shows beyond them
is reported as the bias. Three things could make that noise look smaller than it is.

- The VaR's change is read from a quadratic fitted to the residuals in a window, which is sound only
  if e is smooth there. A fit that bends to follow a kink or a jump has an error that swings across
  the window. So sums are kept for three windows, and the widest that shows no clear trend is used.
  One that holds much of the sample is passed over, as least squares leaves no trend over it all.
- A cash flow that is paid on a rare inner event makes the residuals skewed. A check that met few
  payments finds both too small a change and too small a variance. `_stderrs` allows for that.
- The first order is enough only while e is small beside the tail's own scale. The twins' product
  may be too noisy to show that it is not, so the size of the change must vouch for it too.

The cost is that of the fit: as many outer draws, with as many inner draws each.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import LaneErrors, Status, first_fault
from jaxrisk._derivatives import HIGHEST, Moments, Window, half_width
from jaxrisk._engine import (
    Budget,
    Engine,
    Largest,
    Trace,
    lane_gaps,
    largest_block,
    map_in_pieces,
    total,
)
from jaxrisk._methods import moved, with_fault
from jaxrisk._summaries import TailEstimate, TailState, ratio, unit_for
from jaxrisk.nested._estimate import NestedEstimate, less_present
from jaxrisk.nested._inner import Inner
from jaxrisk.nested._method import OuterDraws
from jaxrisk.nested._present import Present
from jaxrisk.nested._regression._fit import BLOCK
from jaxrisk.noise import LANES, fold_in, one_draw

# For a tolerance, the check is made at most this often, and adds at most this many times its draws
# each time. Both only bound the cost of a tolerance that cannot be met.
_MOST_TURNS, _MOST_GROWTH = 3, 63.0
# The windows, as shares of the widest. Each has about twice the noise of the one before.
_WIDTHS = np.array([1, 1 / 4, 1 / 16])
# A trend is clear beyond this chi-square, on two degrees of freedom. A sound fit has noise of its
# own as large as the check's, and so passes it in about one run of fifty.
_CLEAR_TREND = 16.0
# A window is too wide if it holds this many times the probability that it was meant to, as it does
# where a far kink or gap makes the mean excess large. A smooth tail gives about 1.
_MOST_CROWDING = 2.0
# A window with fewer draws gives no error bar for a quadratic.
_LEAST_IN_A_WINDOW = 25
# A noisy quantity is taken at the end of its 95% interval, about this many standard errors away.
_STDERRS = 2.0
# Normal residuals pass this many deviations once in two million draws.
_OUTLIER_DEVIATIONS = 5.0
# The limits of `POOR_FIT`, in standard errors of the figure. They are judgements: on a change that
# `debias=False` leaves in, on the second order, and on the bound of that. The bound is several
# times the true effect where the error is spread evenly, and it must also be clear of its noise.
_MOST_CHANGE, _MOST_LEFT, _MOST_BOUND = 4.0, 2.0, 3.0
# In units of the dtype's epsilon, the rounding that a sum over a few hundred regressors may have.
_ROUNDING = 100


class Twins(NamedTuple):
    """What the check found. A first axis of two is for VaR and ES, and the levels' axes follow.

    Attributes:
        change: What the figures of the true loss exceed those of the fitted one by, to first order.
        left: What they clearly exceed them by beyond that, to second order.
        bound: For ES, a bound on `left` that also counts errors far from the VaR.
        error: The root mean square of e.
        lane_terms: For `combine`, each lane's part in the error of `change`, on a last axis.
        lane_stderr: How much of `change_stderr` they stand for. Earlier releases kept neither.
    """

    change: Array
    change_stderr: Array
    left: Array
    bound: Array
    bound_stderr: Array
    error: Array
    lane_terms: Array | None = None
    lane_stderr: Array | None = None

    def pooled_with(self, earlier: Self, share: Array) -> Self:
        """With an `earlier` check of the same fit, which made that `share` of all the draws."""

        def mean(name: str) -> Array:
            new, old = (1 - share) * getattr(self, name), getattr(earlier, name)
            if old is None:
                return new
            return jnp.hypot(new, share * old) if name.endswith("stderr") else new + share * old

        return self._make(map(mean, self._fields))


class _WindowSums(NamedTuple):
    """Weighted sums over the draws, for one window at one level.

    Attributes:
        by_lane: The rows of `Window.rows` times the residual, summed in each lane.
        products, cubes: The sums of those rows' products in pairs, and of the first two's cubes.
        square: The twins' product inside the window, and `square_noise` its square.
    """

    moments: Moments
    by_lane: Float[Array, "rows lanes"]
    products: Float[Array, "rows rows"]
    cubes: Float[Array, " 2"]
    square: Array
    square_noise: Array
    draws_inside: Array


class _LevelSums(NamedTuple):
    """Sums at one level: those of its windows, and those over all the draws.

    Attributes:
        bound: The terms of `Twins.bound`, and `bound_noise` their squares.
        square: The twins' product.
        largest: The largest residual of a draw that is not above the widest window.
    """

    by_window: _WindowSums
    bound: Array
    bound_noise: Array
    square: Array
    lane_draws: Float[Array, " lanes"]
    largest: Array | Largest


class _Reading(NamedTuple):
    """What one window gives. All but the last two are as in `Twins`.

    Attributes:
        has_trend: Whether e clearly varies across the window.
        trend_size: The error that this variation may give the VaR.
    """

    change: Array
    change_stderr: Array
    left: Array
    lane_terms: Array
    lane_stderr: Array
    has_trend: Array
    trend_size: Array


class _Turn(NamedTuple):
    """The checks so far, their outer draws, and those that are still `due`."""

    number: Array
    twins: Twins
    done: Array
    due: Array


def check_fit(
    inner: Inner,
    outer: OuterDraws,
    predict: Callable[[PyTree], Array],
    fitted: TailEstimate,
    tail: Array,
    n_inner: Array,
    key: PRNGKeyArray,
    n: Array,
    engine: Engine,
    allowed: Array | None,
) -> tuple[Twins, Array]:
    """Check `predict`, whose loss has the figures `fitted`. Return the result and its outer draws.

    It takes `n` of them, or more if its standard errors pass those that are `allowed`.
    """
    size = min(BLOCK, largest_block(one_draw(outer.noise, key)))

    @jax.jit
    def check(key: PRNGKeyArray, n: Array) -> Twins:
        budget = Budget.about(n, size, engine)
        return _on_fresh_draws(inner, outer, predict, fitted, tail, n_inner, key, budget)

    if allowed is None:
        return check(key, n), n

    def again(turn: _Turn) -> _Turn:
        done = turn.done + turn.due
        twins = check(fold_in(key, turn.number), turn.due)
        twins = twins.pooled_with(turn.twins, (turn.done / done).astype(tail.dtype))
        growth = jnp.max(ratio(twins.change_stderr, allowed) ** 2).astype(done.dtype)
        # A tenth to spare, since the error bar is itself noisy.
        due = jnp.where(growth > 1, done * jnp.minimum(1.1 * growth - 1, _MOST_GROWTH), 0)
        return _Turn(turn.number + 1, twins, done, due)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(check, key, n))
    start = _Turn(jnp.int32(0), nothing, jnp.zeros_like(n), n)
    end = jax.lax.while_loop(lambda x: (x.number < _MOST_TURNS) & (x.due > 0), again, start)
    return end.twins, end.done


def _on_fresh_draws(
    inner: Inner,
    outer: OuterDraws,
    predict: Callable[[PyTree], Array],
    fitted: TailEstimate,
    tail: Array,
    n_inner: Array,
    key: PRNGKeyArray,
    budget: Budget,
) -> Twins:
    """One check. It works in a `unit` of the tail's own scale, so that cubes do not overflow."""
    var, tail, n = fitted.var.ravel(), tail.ravel(), budget.draws.astype(tail.dtype)
    # The mean excess is about how far the quantile moves for one unit of log odds. The floors keep
    # a window open where the fitted loss is flat.
    depth = (fitted.es - fitted.var).ravel() * jnp.minimum(1, 2 * (1 - tail))
    unit = unit_for(jnp.max(jnp.maximum(depth, 1e-6 * jnp.abs(var))))
    reach = jnp.maximum(half_width(tail, n) * depth / unit, 1e-4)
    reaches = reach[:, None] * _WIDTHS.astype(reach.dtype)[None]
    zero = jnp.zeros_like(reaches)
    windows = Window(-reaches, zero, reaches, tail[:, None] + zero, zero > 0, zero + 1, zero)
    split = n_inner // 2
    share = split.astype(tail.dtype) / n_inner.astype(tail.dtype)
    # A block holds lane after lane, and a short one takes the first draws of each.
    turns = np.arange(budget.batch_size, dtype=np.int32).reshape(-1, LANES).T.ravel()

    def residuals(y: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        """The fitted loss, the residual of all the inner draws, and the product of the twins'."""
        mean, scale = predict(y), inner.terms(y)[1] / unit
        both, first = (scale * (x - mean) for x in inner.means(y, key, n_inner, split))
        return inner.loss(y, mean), both, first * (both - share * first) / (1 - share)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> _LevelSums:
        y, keys, ratios = outer.block(key, block, budget.batch_size)
        weights = jnp.where(turns < count, 1 if ratios is None else ratios, 0).astype(tail.dtype)
        losses, errors, squares = (
            jnp.where(weights > 0, x, 0) for x in map_in_pieces(lambda x: residuals(*x), (y, keys))
        )
        squares *= weights
        lane_draws = ((count - np.arange(LANES, dtype=np.int32) + LANES - 1) // LANES).astype(
            n.dtype
        )

        def at_level(windows: Window, var: Array) -> _LevelSums:
            offsets = (losses - var) / unit

            def in_window(window: Window) -> _WindowSums:
                rows = window.rows(offsets, weights)[0] * errors[None]
                is_inside = (jnp.abs(offsets) < window.high) & (weights > 0)
                near = jnp.where(is_inside, squares, 0)
                return _WindowSums(
                    window.moments(offsets, weights, count.astype(tail.dtype)),
                    rows.reshape(len(rows), LANES, -1).sum(2),
                    jnp.dot(rows, rows.T, precision=HIGHEST),
                    jnp.sum(rows[:2] ** 3, 1),
                    *jnp.stack([near, near**2, is_inside.astype(near.dtype)]).sum(1),
                )

            # (|e| - d)+ <= e^2 / 4d at a distance d from the VaR.
            bound = squares / (4 * jnp.maximum(jnp.abs(offsets), windows.high[0] / 2))
            bound, bound_noise, square = jnp.stack([bound, bound**2, squares]).sum(1)
            largest = jnp.max(jnp.where(offsets < windows.high[0], jnp.abs(errors), 0))
            by_window = jax.vmap(in_window)(windows)
            return _LevelSums(by_window, bound, bound_noise, square, lane_draws, Largest(largest))

        return jax.vmap(at_level)(windows, var)

    def read_level(windows: Window, sums: _LevelSums, var_stderr: Array) -> Twins:
        readings = jax.vmap(_read, (0, 0, None, None))(windows, sums.by_window, sums, var_stderr)
        tail_draws = n * windows.tail[0]
        meant = 2 * jnp.sinh(half_width(windows.tail[0], n)) * tail_draws * (1 - windows.tail[0])
        is_crowded = sums.by_window.moments.powers[:, 0] > _MOST_CROWDING * meant
        can_narrow = sums.by_window.draws_inside[1:] >= _LEAST_IN_A_WINDOW
        narrows = (readings.has_trend | is_crowded)[:-1] & can_narrow
        chosen = jnp.sum(jnp.cumprod(narrows.astype(jnp.int32)), dtype=jnp.int32)
        reading = jax.tree.map(lambda x: x[chosen], readings)
        # Once a trend has been seen, what is left of it enters the VaR's error bar.
        has_seen = jnp.any(
            readings.has_trend & (jnp.arange(len(_WIDTHS), dtype=jnp.int32) <= chosen)
        )
        trend_size = jnp.where(has_seen, reading.trend_size, 0)
        return Twins(
            change=reading.change,
            change_stderr=jnp.hypot(reading.change_stderr, jnp.stack([trend_size, 0 * trend_size])),
            left=reading.left,
            bound=sums.bound / tail_draws,
            bound_stderr=jnp.sqrt(sums.bound_noise) / tail_draws,
            error=jnp.sqrt(jnp.maximum(sums.square / n, 0)),
            lane_terms=reading.lane_terms,
            lane_stderr=reading.lane_stderr,
        )

    def with_axes_of_levels(x: Array) -> Array:
        x = x if x.ndim == 1 else x.swapaxes(0, 1)
        return unit * x.reshape((*x.shape[: min(x.ndim - 1, 1)], *fitted.var.shape, *x.shape[2:]))

    sums, var_stderr = total(terms, key, budget), fitted.var_stderr.ravel() / unit
    return jax.tree.map(with_axes_of_levels, jax.vmap(read_level)(windows, sums, var_stderr))


def _read(window: Window, sums: _WindowSums, level: _LevelSums, var_stderr: Array) -> _Reading:
    """`var_stderr` is that of the fitted loss's VaR."""
    rule, mass, rows = window.rule(sums.moments), sums.moments.powers[:1], sums.by_lane.sum(1)
    weights = jnp.stack([rule.var, rule.es])
    variances = jnp.einsum("fi,ij,fj->f", weights, sums.products, weights, precision=HIGHEST)
    plain_stderrs = jnp.sqrt(jnp.maximum(variances, 0))

    # The trend is the covariance of e with u and with u^2, for the position u in the window.
    m1, m2, m3, m4 = ratio(sums.moments.powers[1:], mass)
    zero, one = jnp.zeros_like(m1), jnp.ones_like(m1)
    contrasts = ratio(jnp.array([[-m1, one, zero], [-m2, zero, one]]), mass[None])
    trend = jnp.dot(contrasts, rows[1:4], precision=HIGHEST)
    noise = jnp.einsum(
        "fi,ij,gj->fg", contrasts, sums.products[1:4, 1:4], contrasts, precision=HIGHEST
    )
    spread = jnp.array([[m2 - m1 * m1, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2 * m2]])
    explained = _squared_norm(trend, spread)
    # Where the true loss rises faster than the fitted one, so does the noise of its VaR.
    stretch = 1 + ratio(trend[0], spread[0, 0] * window.high)
    of_trend = explained + jnp.maximum(stretch**2 - 1, 0) * var_stderr**2

    # What the quadratic leaves of e blurs the loss. With f the density and s^2 its variance, that
    # adds f s^2 / 2 (1 - alpha) to ES, and in a tail about as much to VaR; but never more than s.
    clear_square = sums.square - _STDERRS * jnp.sqrt(sums.square_noise)
    mean, mean_square = ratio(jnp.stack([rows[1], clear_square]), mass)
    blur = jnp.maximum(mean_square - mean**2 - explained, 0)
    density = mass[0] / (2 * window.high * sums.moments.draws)
    left = jnp.minimum(density * blur / (2 * window.tail), jnp.sqrt(blur))

    by_lane = jnp.dot(weights, sums.by_lane, precision=HIGHEST)
    return _Reading(
        change=by_lane.sum(1),
        change_stderr=_stderrs(plain_stderrs, weights, sums, cast(Array, level.largest)),
        left=jnp.stack([left, left]),
        lane_terms=lane_gaps(by_lane, level.lane_draws),
        lane_stderr=plain_stderrs,
        has_trend=_squared_norm(trend, noise) > _CLEAR_TREND,
        trend_size=jnp.sqrt(of_trend),
    )


def _stderrs(plain: Array, weights: Array, sums: _WindowSums, largest: Array) -> Array:
    """The `plain` standard errors of the two changes, widened where few residuals carry them.

    If a sum is made of k like payments, its mean may well be that of k + 2 sqrt(k) of them, and so
    may its variance. This is Wilson's score interval. The size of a payment is estimated as the sum
    of the cubes over that of the squares, which is about 0 for residuals with no skew.

    That says nothing where k is 0. But if an outlier was seen among the many draws below the tail,
    the few in the tail may have missed some like it, and two are allowed for.
    """
    # The VaR rests on the draws inside the window, and the ES on those above the VaR.
    rows = np.array([1, 0])
    effects = jnp.abs(weights[np.arange(2), rows])
    payments = effects * jnp.abs(ratio(sums.cubes[rows], sums.products[rows, rows]))
    weight = ratio(sums.moments.powers[0], sums.draws_inside)
    deviation = jnp.sqrt(ratio(sums.products[1, 1], sums.draws_inside))
    outliers = effects * jnp.maximum(weight * largest - _OUTLIER_DEVIATIONS * deviation, 0)
    return jnp.sqrt(plain * (plain + _STDERRS * payments) + (_STDERRS * outliers) ** 2)


def _squared_norm(pair: Array, covariance: Array) -> Array:
    """`pair` @ inverse(`covariance`) @ `pair`, or 0 if there is no inverse."""
    scales = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    (x, y), correlation = ratio(pair, scales), ratio(covariance[0, 1], scales.prod())
    return x * x + ratio((y - correlation * x) ** 2, 1 - correlation**2)


class RegressionEstimate(NestedEstimate):
    """A `NestedEstimate` from `methods.Regression`.

    Attributes:
        fit_error: The root mean square error of the fitted loss, measured by twin inner draws.

    >>> option, method = cases.NestedOption().model(), methods.Regression()
    >>> estimate = var_es(option, 0.975, key=jax.random.key(0), method=method)
    >>> print(bool(estimate.fit_error < 0.1))
    True
    """

    fit_error: Array | None = None


class RegressionState(eqx.Module):
    """The summary of the fitted loss, how to make the same fit again, and its check so far."""

    summary: TailState
    fit_key: Array
    n_fit: Array
    twins: Twins
    n_checked: Array
    present: Present
    cost: Array

    @property
    def alpha(self) -> Array:
        return self.summary.alpha

    @property
    def steps(self) -> Array:
        return self.summary.steps


def checked_estimate(
    fitted: TailEstimate, state: RegressionState, debias: bool
) -> RegressionEstimate:
    """The figures of the `fitted` loss, corrected and judged by the check in `state`."""
    twins, history = state.twins, fitted.history
    if history is not None:
        costs = jnp.broadcast_to(state.cost, history.values.cost.shape)
        history = Trace(history.draws, dataclasses.replace(history.values, cost=costs))
    change = twins.change if debias else jnp.zeros_like(twins.change)
    bias = change - twins.change - twins.left
    estimate = RegressionEstimate._extending(
        fitted,
        cost=state.cost,
        state=state,
        history=history,
        var_bias=bias[0],
        es_bias=bias[1],
        fit_error=twins.error.ravel()[0],
    )
    noise = twins.change_stderr
    estimate = moved(estimate, (change[0], change[1]), (noise[0], noise[1]))
    # Without the correction, the error is the fit's own, of which the check's lanes know nothing.
    estimate = less_present(_with_lanes_of(twins, estimate) if debias else estimate, state.present)

    stderrs = jnp.stack([estimate.var_stderr, estimate.es_stderr])
    rounding = _ROUNDING * jnp.finfo(bias.dtype).eps * jnp.abs(estimate.es)
    is_off = jnp.abs(change - twins.change) > _MOST_CHANGE * stderrs + rounding[None]
    is_off |= twins.left > _MOST_LEFT * stderrs + rounding[None]
    misses = twins.bound > _MOST_BOUND * (estimate.es_stderr + twins.bound_stderr) + rounding
    doubt = first_fault(
        (jnp.isnan(twins.change[1]), Status.NAN_LOSS), (misses | is_off.any(0), Status.POOR_FIT)
    )
    # An error of size c changes a figure by about c^2 over the mean excess at second order, and
    # never by more than c. This comes last, so that it cannot excuse a poor fit.
    size, zero = jnp.hypot(twins.change, noise), jnp.zeros_like(fitted.var)
    second = size * ratio(size, jnp.maximum((fitted.es - fitted.var)[None], size))
    return with_fault(moved(estimate, (zero, zero), (second[0], second[1])), doubt)


def _with_lanes_of(twins: Twins, estimate: RegressionEstimate) -> RegressionEstimate:
    """The check's draws are independent of the fitted loss's, so the terms of each lane add."""
    assert twins.lane_terms is not None and twins.lane_stderr is not None
    # A summary that an earlier release began may have no lanes, and then neither has the result.
    rows, fitted = {"var": 0, "es": 1}, estimate._lane_errors or {}
    lanes = {
        name: LaneErrors(
            terms + twins.lane_terms[rows[name]], jnp.hypot(stderr, twins.lane_stderr[rows[name]])
        )
        for name, (terms, stderr) in fitted.items()
    }
    return dataclasses.replace(estimate, _lane_errors=lanes)
