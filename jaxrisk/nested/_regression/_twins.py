"""What a regression got wrong, measured on fresh outer draws with twin means of inner draws.

With e the error of the fitted loss, each twin's residual is e plus noise of its own. So their mean
gives the first-order change of VaR and ES, by the rule for derivatives. Their product gives e^2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._engine import Budget, Engine, largest_block, map_in_pieces, total
from jaxrisk.nested._inner import Inner
from jaxrisk.nested._method import OuterDraws
from jaxrisk.nested._regression._fit import BLOCK
from jaxrisk.noise import fold_in, one_draw
from jaxrisk.tail import HIGHEST, TailEstimate, Window, half_width, ratio, unit_for

_MOST_TURNS, _MOST_GROWTH = 3, 63.0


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

    def pooled_with(self, earlier: "Twins", share: Array) -> "Twins":
        """With an `earlier` check of the same fit, which made that `share` of all the draws."""

        def mean(name: str) -> Array:
            new, old = (1 - share) * getattr(self, name), share * getattr(earlier, name)
            return jnp.hypot(new, old) if name.endswith("stderr") else new + old

        return Twins(*map(mean, self._fields))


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
    zero = jnp.zeros_like(var)
    windows = Window(-reach, zero, reach, tail, jnp.zeros(var.shape, bool), zero + 1)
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

        def of_level(window: Window, var: Array) -> PyTree:
            offsets = (losses - var) / unit
            rows = window.rows(offsets, weights)[0] * errors[None]
            distance = jnp.abs(offsets)
            # (|e| - d)+ <= e^2 / 4d at a distance d from the VaR.
            bound = squares / (4 * jnp.maximum(distance, window.high / 2))
            near = jnp.where(distance < window.high, squares, 0)
            seconds = jnp.stack([near, near * offsets, bound, bound**2, squares])
            moments = window.moments(offsets, weights, count.astype(tail.dtype))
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
