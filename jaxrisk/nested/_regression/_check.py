"""What a regression got wrong, measured on fresh outer draws with twin means of inner draws.

With e the error of the fitted loss, each twin's residual is e plus noise of its own. So their mean
gives the first-order change of VaR and ES, by the rule for derivatives. Their product gives e^2.

The VaR's change is the mean of e where the fitted loss is at its VaR. It is read from a quadratic
fitted to the residuals in a window, which is sound only if e is smooth there. A fit that bends to
follow a kink or a jump elsewhere has an error that swings across the window. So the sums are kept
for three windows, and the widest in which e shows no clear trend is used, with its larger noise.
Once a trend has been seen, the size of what is left of it there enters the error bar too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Status, first_fault
from jaxrisk._derivatives import HIGHEST, Window, half_width
from jaxrisk._engine import Budget, Engine, Trace, largest_block, map_in_pieces, total
from jaxrisk._methods import moved, with_fault
from jaxrisk._summaries import TailEstimate, TailState, ratio, unit_for
from jaxrisk.nested._estimate import NestedEstimate, less_present
from jaxrisk.nested._inner import Inner
from jaxrisk.nested._method import OuterDraws
from jaxrisk.nested._present import Present
from jaxrisk.nested._regression._fit import BLOCK
from jaxrisk.noise import fold_in, one_draw

# For a tolerance, the check is made at most this often, and grows at most this much each time.
_MOST_TURNS, _MOST_GROWTH = 3, 63.0
# The windows, as shares of the widest. Each has about twice the noise of the one before.
_WIDTHS = np.array([1, 1 / 4, 1 / 16])
# A trend is clear beyond this chi-square, on two degrees of freedom. A sound fit has noise of its
# own as large as the check's, and so passes it in about one run of fifty.
_CLEAR_TREND = 16.0
# A window with fewer draws gives no error bar for a quadratic.
_LEAST_IN_A_WINDOW = 25
# The mean of e^2 is noisy, and counts as far as it passes this many standard errors.
_SQUARE_STDERRS = 2.0


class Twins(NamedTuple):
    """Each has the axes of the levels last. A first axis of two is for VaR and ES.

    Attributes:
        change: What the figures of the true loss exceed those of the fitted one by, to first order.
        left: What they clearly exceed them by beyond that, to second order.
        bound: For ES, a bound on `left` that also counts errors far from the VaR.
        error: The root mean square of e.
    """

    change: Array
    change_stderr: Array
    left: Array
    bound: Array
    bound_stderr: Array
    error: Array

    def pooled_with(self, earlier: "Twins", share: Array) -> "Twins":
        """With an `earlier` check of the same fit, which made that `share` of all the draws."""

        def mean(name: str) -> Array:
            new, old = (1 - share) * getattr(self, name), share * getattr(earlier, name)
            return jnp.hypot(new, old) if name.endswith("stderr") else new + old

        return Twins(*map(mean, self._fields))


class _WindowSums(NamedTuple):
    """Weighted sums over the draws, for one window at one level.

    Attributes:
        rows: Those of `Window.rows` times the residual, and `products` those of each pair.
        square: The twins' product inside the window, and `square_noise` its square.
    """

    moments: Any
    rows: Array
    products: Array
    square: Array
    square_noise: Array
    draws_inside: Array


class _Reading(NamedTuple):
    """What one window gives. The first three are as in `Twins`."""

    change: Array
    change_stderr: Array
    left: Array
    has_trend: Array
    trend_size: Array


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
    """The check on `n` outer draws, or more if its errors pass those `allowed`; and that count."""
    size = min(BLOCK, largest_block(one_draw(outer.noise, key)))

    @jax.jit
    def check(key: PRNGKeyArray, n: Array) -> Twins:
        budget = Budget.about(n, size, engine)
        return _on_fresh_draws(inner, outer, predict, fitted, tail, n_inner, key, budget)

    if allowed is None:
        return check(key, n), n

    def again(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        turn, earlier, done, due = carry
        share = (done / (done + due)).astype(tail.dtype)
        twins, done = check(fold_in(key, turn), due).pooled_with(earlier, share), done + due
        growth = jnp.max(ratio(twins.change_stderr, allowed) ** 2).astype(done.dtype)
        due = jnp.where(growth > 1, done * jnp.minimum(1.1 * growth - 1, _MOST_GROWTH), 0)
        return turn + 1, twins, done, due

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(check, key, n))
    start = jnp.int32(0), nothing, jnp.zeros_like(n), n
    _, twins, done, _ = jax.lax.while_loop(
        lambda c: (c[0] < _MOST_TURNS) & (c[3] > 0), again, start
    )
    return twins, done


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
    var, tail, n = fitted.var.ravel(), tail.ravel(), budget.draws.astype(tail.dtype)
    # The mean excess is about how far the quantile moves for one unit of log odds.
    depth = (fitted.es - fitted.var).ravel() * jnp.minimum(1, 2 * (1 - tail))
    unit = unit_for(jnp.max(jnp.maximum(depth, 1e-6 * jnp.abs(var))))
    reach = jnp.maximum(half_width(tail, n) * depth / unit, 1e-4)
    reaches = reach[:, None] * _WIDTHS.astype(reach.dtype)[None]
    zero = jnp.zeros_like(reaches)
    windows = Window(-reaches, zero, reaches, tail[:, None] + zero, zero > 0, zero + 1)
    split = n_inner // 2
    share = split.astype(tail.dtype) / n_inner.astype(tail.dtype)

    def residuals(y: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        mean, scale = predict(y), inner.terms(y)[1] / unit
        both, first = (scale * (x - mean) for x in inner.means(y, key, n_inner, split))
        return inner.loss(y, mean), both, first * (both - share * first) / (1 - share)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> PyTree:
        y, keys, ratios = outer.block(key, block, budget.batch_size)
        valid = jnp.arange(budget.batch_size, dtype=jnp.int32) < count
        weights = jnp.where(valid, 1 if ratios is None else ratios, 0).astype(tail.dtype)
        losses, errors, squares = (
            jnp.where(weights > 0, x, 0) for x in map_in_pieces(lambda x: residuals(*x), (y, keys))
        )
        squares *= weights

        def of_level(windows: Window, var: Array) -> PyTree:
            offsets = (losses - var) / unit

            def in_window(window: Window) -> _WindowSums:
                rows = window.rows(offsets, weights)[0] * errors[None]
                is_inside = (jnp.abs(offsets) < window.high) & (weights > 0)
                near = jnp.where(is_inside, squares, 0)
                return _WindowSums(
                    window.moments(offsets, weights, count.astype(tail.dtype)),
                    rows.sum(1),
                    jnp.dot(rows, rows.T, precision=HIGHEST),
                    *jnp.stack([near, near**2, is_inside.astype(near.dtype)]).sum(1),
                )

            # (|e| - d)+ <= e^2 / 4d at a distance d from the VaR.
            bound = squares / (4 * jnp.maximum(jnp.abs(offsets), windows.high[0] / 2))
            return jax.vmap(in_window)(windows), jnp.stack([bound, bound**2, squares]).sum(1)

        return jax.vmap(of_level)(windows, var)

    def of_level(windows: Window, sums: PyTree, var_stderr: Array) -> Twins:
        by_window, (bound, bound_square, square) = sums
        readings = jax.vmap(_read, (0, 0, None))(windows, by_window, var_stderr)
        narrows = readings.has_trend[:-1] & (by_window.draws_inside[1:] >= _LEAST_IN_A_WINDOW)
        chosen = jnp.sum(jnp.cumprod(narrows.astype(jnp.int32)))
        reading, tail_draws = jax.tree.map(lambda x: x[chosen], readings), n * windows.tail[0]
        trend_size = jnp.where(readings.has_trend[0], reading.trend_size, 0)
        return Twins(
            reading.change,
            jnp.hypot(reading.change_stderr, jnp.stack([trend_size, 0 * trend_size])),
            reading.left,
            bound / tail_draws,
            jnp.sqrt(bound_square) / tail_draws,
            jnp.sqrt(jnp.maximum(square / n, 0)),
        )

    sums, var_stderr = total(terms, key, budget), fitted.var_stderr.ravel() / unit
    twins = jax.vmap(of_level, out_axes=-1)(windows, sums, var_stderr)
    return jax.tree.map(lambda x: unit * x.reshape((*x.shape[:-1], *fitted.var.shape)), twins)


def _read(window: Window, sums: _WindowSums, var_stderr: Array) -> _Reading:
    """`var_stderr` is that of the fitted loss's VaR."""
    rule, mass = window.rule(sums.moments), sums.moments.powers[:1]
    weights = jnp.stack([rule.var, rule.es])
    variances = jnp.einsum("fi,ij,fj->f", weights, sums.products, weights, precision=HIGHEST)

    # The trend is the covariance of e with u and with u^2, for the position u in the window.
    m1, m2, m3, m4 = ratio(sums.moments.powers[1:], mass)
    zero, one = jnp.zeros_like(m1), jnp.ones_like(m1)
    contrasts = ratio(jnp.array([[-m1, one, zero], [-m2, zero, one]]), mass[None])
    trend = jnp.dot(contrasts, sums.rows[1:4], precision=HIGHEST)
    noise = jnp.einsum(
        "fi,ij,gj->fg", contrasts, sums.products[1:4, 1:4], contrasts, precision=HIGHEST
    )
    spread = jnp.array([[m2 - m1 * m1, m3 - m1 * m2], [m3 - m1 * m2, m4 - m2 * m2]])
    has_trend, explained = _squared_norm(trend, noise) > _CLEAR_TREND, _squared_norm(trend, spread)
    # Where the true loss rises faster than the fitted one, so does the noise of its VaR.
    stretch = 1 + ratio(trend[0], spread[0, 0] * window.high)
    of_trend = explained + jnp.maximum(stretch**2 - 1, 0) * var_stderr**2

    # What the quadratic leaves of e blurs the loss. With f the density and s^2 its variance, that
    # adds f s^2 / 2 (1 - alpha) to ES, and in a tail about as much to VaR; but never more than s.
    clear_square = sums.square - _SQUARE_STDERRS * jnp.sqrt(sums.square_noise)
    mean, mean_square = ratio(jnp.stack([sums.rows[1], clear_square]), mass)
    blur = jnp.maximum(mean_square - mean**2 - explained, 0)
    density = mass[0] / (2 * window.high * sums.moments.draws)
    left = jnp.minimum(density * blur / (2 * window.tail), jnp.sqrt(blur))
    return _Reading(
        jnp.dot(weights, sums.rows, precision=HIGHEST),
        jnp.sqrt(jnp.maximum(variances, 0)),
        jnp.stack([left, left]),
        has_trend,
        jnp.sqrt(of_trend),
    )


def _squared_norm(pair: Array, covariance: Array) -> Array:
    """`pair` @ inverse(`covariance`) @ `pair`, or 0 if there is no inverse."""
    scales = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    (x, y), correlation = ratio(pair, scales), ratio(covariance[0, 1], scales.prod())
    return x * x + ratio((y - correlation * x) ** 2, 1 - correlation**2)


class RegressionEstimate(NestedEstimate):
    """A `NestedEstimate` from `methods.Regression`.

    Attributes:
        fit_error: The root mean square error of the fitted loss, measured by twin inner draws.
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
    estimate = less_present(estimate, state.present)

    stderrs = jnp.stack([estimate.var_stderr, estimate.es_stderr])
    rounding = 100 * jnp.finfo(bias.dtype).eps * jnp.abs(estimate.es)
    # The bound is several times the true effect where the error is spread evenly.
    misses = twins.bound - 3 * twins.bound_stderr > 3 * estimate.es_stderr + rounding
    is_off = jnp.abs(change - twins.change) > 4 * stderrs + rounding[None]
    is_off |= twins.left > 2 * stderrs + rounding[None]
    doubt = first_fault(
        (jnp.isnan(twins.change[1]), Status.NAN_LOSS), (misses | is_off.any(0), Status.POOR_FIT)
    )
    return with_fault(estimate, doubt)
