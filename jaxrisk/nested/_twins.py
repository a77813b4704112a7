"""What a regression got wrong, measured on fresh outer draws with twin means of inner draws.

With e the error of the fitted loss, each twin's residual is e plus noise of its own. So their mean
gives the first-order change of VaR and ES, by the rule for derivatives. Their product gives e^2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.nested._inner import Inner, Tickets
from jaxrisk.noise._lanes import draw_block
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._totals import total
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._tally import ratio, unit_for
from jaxrisk.tail._window import HIGHEST, Window, half_width


class Twins(NamedTuple):
    """Each has the axes of the levels last. A first axis of two is for VaR and ES.

    Attributes:
        change: What the figures of the true loss exceed those of the fitted one by, to first order.
        left: What they exceed them by beyond that, to second order.
        bound: For ES, a bound on `left` that also counts errors far from the VaR.
        error: The root mean square of e.
    """

    change: Array
    change_stderr: Array
    left: Array
    bound: Array
    bound_stderr: Array
    error: Array


def check_fit(
    inner: Inner,
    outer: PyTree,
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
    zero = jnp.zeros_like(var)
    windows = Window(-reach, zero, reach, tail, jnp.zeros(var.shape, bool), zero + 1)
    split = n_inner // 2
    share = split.astype(tail.dtype) / n_inner.astype(tail.dtype)

    def residuals(y: PyTree, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        mean, scale = predict(y), inner.terms(y)[1] / unit
        both, first = (scale * (x - mean) for x in inner.means(y, key, n_inner, split))
        return inner.loss(y, mean), both, first * (both - share * first) / (1 - share)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> PyTree:
        y, (keys, _) = draw_block((outer, Tickets()), key, block, budget.batch_size)
        valid = jnp.arange(budget.batch_size, dtype=jnp.int32) < count
        losses, errors, squares = (jnp.where(valid, x, 0) for x in jax.vmap(residuals)(y, keys))
        ones = valid.astype(tail.dtype)

        def of_level(window: Window, var: Array) -> PyTree:
            offsets = (losses - var) / unit
            rows = window.rows(offsets, ones)[0] * errors[None]
            distance = jnp.abs(offsets)
            # (|e| - d)+ <= e^2 / 4d at a distance d from the VaR.
            bound = squares / (4 * jnp.maximum(distance, window.high / 2))
            near = jnp.where(distance < window.high, squares, 0)
            seconds = jnp.stack([near, near * offsets, bound, bound**2, squares])
            moments = window.moments(offsets, ones, ones.sum())
            return moments, rows.sum(1), jnp.dot(rows, rows.T, precision=HIGHEST), seconds.sum(1)

        return jax.vmap(of_level)(windows, var)

    def of_level(window: Window, sums: PyTree) -> Twins:
        moments, rows, products, (near, tilt, bound, bound_square, square) = sums
        rule, reach = window.rule(moments), window.high
        weights = jnp.stack([rule.var, rule.es])
        variance = jnp.einsum("fi,ij,fj->f", weights, products, weights, precision=HIGHEST)
        # With f the density, -(f e^2)' / 2f for the VaR, and f e^2 / 2 (1 - alpha) for ES.
        left = [
            ratio(-1.5 * tilt / reach**2, moments.powers[0]),
            near / (4 * reach * n * window.tail),
        ]
        return Twins(
            jnp.dot(weights, rows, precision=HIGHEST),
            jnp.sqrt(jnp.maximum(variance, 0)),
            jnp.stack(left),
            bound / (n * window.tail),
            jnp.sqrt(bound_square) / (n * window.tail),
            jnp.sqrt(jnp.maximum(square / n, 0)),
        )

    twins = jax.vmap(of_level, out_axes=-1)(windows, total(terms, key, budget))
    return jax.tree.map(lambda x: unit * x.reshape((*x.shape[:-1], *fitted.var.shape)), twins)
