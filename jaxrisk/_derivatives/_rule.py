"""Give a run's figures their true derivatives. Those of the loop that found them would be zero.

There are two rules. The first gives the figures the gradients of `_window.py`, and the second gives
those gradients the derivatives of `_hessian.py`. Neither runs unless JAX asks for it.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import Traced, stop_gradient, tied_to, without_derivative
from jaxrisk._derivatives._hessian import Edge, hessian_times
from jaxrisk._derivatives._replay import Replay
from jaxrisk._derivatives._window import HIGHEST, ROWS, Rule, Window
from jaxrisk._derivatives._window_check import CheckedWindow
from jaxrisk._engine import Engine

_ADVICE = "Take finite differences of the gradient, with the same key."
_BY_ALPHA = f"jaxrisk has no second derivatives of VaR or ES that involve `alpha`. {_ADVICE}"
_NESTED = f"jaxrisk has no second derivatives of a `NestedModel`'s VaR or ES. {_ADVICE}"
_THIRD_ORDER = "jaxrisk has no third derivatives of VaR or ES."
_IN_A_LOOP = (
    "jaxrisk has no second derivatives of VaR or ES in reverse mode through `lax.scan` or "
    "`lax.map`, where JAX drops their rule. Use `jax.jacfwd(jax.jacfwd(f))`, take the Hessian "
    "inside the loop, or replace the loop by `jax.vmap`."
)


class Run(NamedTuple):
    """What every method returns for VaR and ES.

    Attributes:
        estimate: The figures, with no derivative yet.
        source: A pytree of all that the draws depend on, which `replay` can draw from again.
        plan: What the method's `source` takes.
        less: The estimated constant that was taken from each loss, if any. `less(jackknife)`
            carries its derivative on a first axis: one row, or the 33 of a jackknife.
        es_bias: If the source's losses are not exact, about what that costs the ES.
        residual: If the source's loss is a fit, an unbiased estimate of its error at one draw.
    """

    estimate: Any
    source: PyTree
    replay: Replay
    plan: PyTree = None
    less: Callable[[bool], Array] | None = None
    es_bias: Array | None = None
    residual: Traced | None = None

    def differentiable(self, alpha: Array) -> Any:
        """`estimate`, whose VaR and ES now vary with the source's leaves and with `alpha`.

        The draws are made again only if a derivative is taken.
        """
        inputs = self.source, alpha, self.less and self.less(False)[0]
        var, es = _figures(
            inputs, stop_gradient((self.estimate.var, self.estimate.es)), self.replay
        )
        return dataclasses.replace(stop_gradient(self.estimate), alpha=alpha, var=var, es=es)


@eqx.filter_custom_jvp
def _figures(inputs: PyTree, values: tuple[Array, Array], replay: Replay) -> tuple[Array, Array]:
    """The `values` of VaR and ES, as functions of `inputs`: the source, alpha and `Run.less`."""
    return values


@_figures.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inputs, (var, es), replay = primals
    d_source, d_alpha, d_less = tangents[0]
    moves = _moves(inputs[0], d_source)
    gradients = _gradients(inputs, var, replay, moves, d_alpha is not None)
    es_by_alpha = (es - var).ravel() / replay.level.ravel().tail(var.dtype)

    def along(by_source: PyTree, by_alpha: Array) -> Array:
        total = jnp.zeros_like(by_alpha)
        if d_alpha is not None:
            total += by_alpha * d_alpha.ravel().astype(total.dtype)
        if d_less is not None:
            total -= _nan_if_unusable(var) * d_less.astype(total.dtype)
        for rows, d in zip(jax.tree.leaves(by_source), jax.tree.leaves(d_source), strict=True):
            total += jnp.tensordot(rows, d, d.ndim, precision=HIGHEST).astype(total.dtype)
        return total.reshape(var.shape)

    derivatives = along(gradients.var, gradients.var_by_alpha), along(gradients.es, es_by_alpha)
    return _figures(*primals), derivatives


class _Gradients(NamedTuple):
    """Gradients by the source's moving constants, and the VaR's by alpha.

    Levels are on a first axis.
    """

    var: PyTree
    es: PyTree
    var_by_alpha: Array


@eqx.filter_custom_jvp
def _gradients(
    inputs: PyTree, var: Array, replay: Replay, moves: PyTree, alpha_moves: bool
) -> _Gradients:
    """The gradients of `_figures`, by the constants for which `moves` is true."""
    windows = replay.windows(inputs[0])
    moments, sums = _sums(inputs[0], replay, moves, windows)
    # `var` only says which levels are NaN. Every gradient is multiplied by that.
    var = tied_to(inputs, var, _IN_A_LOOP)
    return _by_rule(jax.vmap(Window.rule)(windows, moments), sums, var)


@_gradients.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[_Gradients, _Gradients]:
    (source, _, less), var, replay, moves, alpha_moves = primals
    d_source, d_alpha, _ = tangents[0]
    if alpha_moves or d_alpha is not None:
        raise NotImplementedError(_BY_ALPHA)
    if less is not None:
        raise NotImplementedError(_NESTED)

    # The two derivatives may be by different constants. The Hessian by all of them is symmetric.
    source = without_derivative(source, _THIRD_ORDER)
    either = jax.tree.map(operator.or_, moves, _moves(source, d_source))
    moving, fixed = eqx.partition(source, either)
    windows = replay.checked_windows(source)
    moments, sums = _sums(source, replay, either, windows)
    rules = jax.vmap(CheckedWindow.rules)(windows, moments)
    by_width = jax.vmap(lambda rule: _by_rule(rule, sums, var), in_axes=1, out_axes=1)(rules)
    gradients = jax.tree.map(lambda x: x[:, 0], by_width)

    # The VaR at each level, and then the ES.
    levels, edges = var.size, (windows.widest, rules.es[:, 0, :ROWS], by_width.var)
    edges = jax.tree.map(lambda x: jnp.concatenate([x, x]), edges)
    edges = Edge(jnp.arange(2 * levels) < levels, *edges)
    direction = eqx.combine(d_source, jax.tree.map(jnp.zeros_like, moving))
    directions = jax.tree.map(lambda d: jnp.broadcast_to(d, (2 * levels, *d.shape)), direction)
    budget = replay.budget.on(Engine(replay.budget.engine.devices))
    products = hessian_times(directions, moving, fixed, edges, replay.key, budget)

    def asked_for(tree: PyTree, rows: slice = slice(None)) -> PyTree:
        return jax.tree.map(lambda is_asked, x: x[rows] if is_asked else None, moves, tree)

    first = _Gradients(asked_for(gradients.var), asked_for(gradients.es), gradients.var_by_alpha)
    of_var, of_es = asked_for(products, slice(levels)), asked_for(products, slice(levels, None))
    return first, _Gradients(of_var, of_es, jnp.zeros_like(first.var_by_alpha))


def _sums(source: PyTree, replay: Replay, moves: PyTree, windows: PyTree) -> tuple[PyTree, PyTree]:
    """For each level, the moments and the sums of the window's rows, from a second pass."""
    by_group = replay.sums(*eqx.partition(source, moves), windows, False)
    return jax.tree.map(lambda x: x[:, 0], by_group)


def _by_rule(rule: Rule, sums: PyTree, var: Array) -> _Gradients:
    """The gradients, as the `sums` of the window's rows times the weights of the `rule`."""
    usable = _nan_if_unusable(var)

    def gradient(weights: Array) -> PyTree:
        def of_leaf(rows: Array) -> Array:
            factors = (usable[:, None] * weights).astype(rows.dtype)
            return jnp.einsum("lr,lr...->l...", factors, rows, precision=HIGHEST)

        return jax.tree.map(of_leaf, sums)

    return _Gradients(gradient(rule.var), gradient(rule.es), usable * rule.var_by_alpha)


def _moves(source: PyTree, d_source: PyTree) -> PyTree:
    """For each constant of the source, whether it has a tangent."""
    return jax.tree.map(lambda _, d: d is not None, source, d_source)


def _nan_if_unusable(var: Array) -> Array:
    """For each level, 1. But the VaR of an unusable run is NaN, and so must its derivatives be."""
    return jnp.where(jnp.isnan(var), var, 1).ravel()
