"""Give a run's figures their true derivatives. Those of the loop that found them would be zero."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import SECOND_ORDER, held, without_derivative
from jaxrisk.noise import LANES
from jaxrisk.tail._derivatives._replay import Replay
from jaxrisk.tail._derivatives._window import HIGHEST, Moments, Window


class Run(NamedTuple):
    """What every method returns for VaR and ES.

    Attributes:
        estimate: The figures, with no derivative yet.
        source: A pytree of all that the draws depend on, which `replay` can draw from again.
        plan: What the method's `source` takes.
        less: The estimated constant that was taken from each loss, if any. `less(jackknife)`
            carries its derivative, in the rows of `figures`.
    """

    estimate: Any
    source: PyTree
    replay: Replay
    plan: PyTree = None
    less: Callable[[bool], Array] | None = None

    def differentiable(self, alpha: Array) -> Any:
        """`estimate`, whose VaR and ES now vary with the source's leaves and with `alpha`.

        The draws are made again only if a derivative is taken.
        """
        var, es = self.figures(alpha, jackknife=False)
        return dataclasses.replace(held(self.estimate), alpha=alpha, var=var[0], es=es[0])

    def figures(self, alpha: Array, *, jackknife: bool) -> tuple[Array, Array]:
        """VaR and ES, on a new first axis.

        With `jackknife` it has one more row for each lane, whose derivative leaves that lane out.
        """
        inputs = self.source, alpha, self.less and self.less(jackknife)
        return _figures(inputs, held((self.estimate.var, self.estimate.es)), self.replay, jackknife)


@eqx.filter_custom_jvp
def _figures(
    inputs: Any, values: tuple[Array, Array], replay: Replay, jackknife: bool
) -> tuple[Array, Array]:
    var, es = (jnp.broadcast_to(x, (1 + LANES * jackknife, *x.shape)) for x in values)
    return var, es


@_figures.def_jvp
def _(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inputs, (var, es), replay, jackknife = primals
    source = without_derivative(inputs, SECOND_ORDER)[0]
    d_source, d_alpha, d_less = tangents[0]
    moves = jax.tree.map(lambda _, d: d is not None, source, d_source)

    windows = replay.windows(source)
    moments, sums = replay.sums(*eqx.partition(source, moves), windows, jackknife)
    if jackknife:
        moments, sums = jax.tree.map(_all_then_all_but_one, (moments, sums))

    def rules(window: Window, moments: Moments) -> Any:
        follows = jnp.arange(len(moments.draws)) > 0
        return jax.vmap(window.rule)(moments, follows)

    rule = jax.vmap(rules)(windows, moments)
    # The VaR of an unusable run is NaN, and so must its derivatives be.
    usable = jnp.where(jnp.isnan(var), var, 1).reshape(-1, 1)

    def along(weights: Array, by_alpha: Array) -> Array:
        total = jnp.zeros_like(by_alpha)
        if d_alpha is not None:
            total += usable * by_alpha * d_alpha.reshape(-1, 1).astype(by_alpha.dtype)
        if d_less is not None:
            total -= usable * d_less[None].astype(by_alpha.dtype)
        for rows, d in zip(jax.tree.leaves(sums), jax.tree.leaves(d_source), strict=True):
            factors = (usable[..., None] * weights).astype(rows.dtype)
            jacobian = jnp.einsum("lgr,lgr...->lg...", factors, rows, precision=HIGHEST)
            total += jnp.tensordot(jacobian, d, d.ndim, precision=HIGHEST).astype(total.dtype)
        return total.T.reshape(-1, *var.shape)

    es_by_alpha = ((es - var).ravel() / windows.tail)[:, None]
    es_by_alpha = jnp.broadcast_to(es_by_alpha, rule.var_by_alpha.shape)
    derivatives = along(rule.var, rule.var_by_alpha), along(rule.es, es_by_alpha)
    return _figures(*primals), derivatives


def _all_then_all_but_one(by_lane: Array) -> Array:
    total = by_lane.sum(1, keepdims=True)
    return jnp.concatenate([total, total - by_lane], axis=1)
