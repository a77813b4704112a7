"""Give an estimate its true derivatives. Those of the recursion that found it would be zero."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._autodiff import SECOND_ORDER, held, without_derivative
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._kernel import TailKernel
from jaxrisk.tail._level import Level
from jaxrisk.tail._replay import replay
from jaxrisk.tail._simulator import Simulator
from jaxrisk.tail._window import HIGHEST, Moments, Window, edge_tails, half_width, near_share

E = TypeVar("E", bound=TailEstimate)


class Found(NamedTuple):
    """What a finished run tells its derivative. All of it is held constant."""

    level: Level
    var: Array
    es: Array
    on_atom: Array
    key: PRNGKeyArray
    budget: Budget

    @classmethod
    def of(cls, estimate: TailEstimate, level: Level, key: PRNGKeyArray, budget: Budget) -> "Found":
        return held(cls(level, estimate.var, estimate.es, estimate.var_stderr == 0, key, budget))


def with_derivatives(estimate: E, simulator: Simulator, alpha: Array, found: Found) -> E:
    """`estimate`, whose VaR and ES now vary with the simulator's constants and with `alpha`.

    The draws are made again only if a derivative is taken.
    """
    var, es = figures((simulator, alpha), found, False)
    return dataclasses.replace(held(estimate), alpha=alpha, var=var[0], es=es[0])


@eqx.filter_custom_jvp
def figures(inputs: tuple[Simulator, Array], found: Found, jackknife: bool) -> tuple[Array, Array]:
    """The found VaR and ES, on a new first axis.

    With `jackknife` it has one more row for each lane, whose derivative leaves that lane out.
    """
    rows = (1 + LANES * jackknife, *found.var.shape)
    return jnp.broadcast_to(found.var, rows), jnp.broadcast_to(found.es, rows)


@figures.def_jvp
def _(primals: Any, tangents: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inputs, found, jackknife = primals
    simulator, _ = without_derivative(inputs, SECOND_ORDER)
    d_simulator, d_alpha = tangents[0]
    moves = jax.tree.map(lambda _, d: d is not None, simulator, d_simulator)
    moving, fixed = eqx.partition(simulator, moves)

    windows = _windows(simulator, found)
    moments, sums = replay(moving, fixed, windows, found.key, found.budget, by_lane=jackknife)
    if jackknife:
        moments, sums = jax.tree.map(_all_then_all_but_one, (moments, sums))

    def rules(window: Window, moments: Moments) -> Any:
        follows = jnp.arange(len(moments.draws)) > 0
        return jax.vmap(window.rule)(moments, follows)

    rule = jax.vmap(rules)(windows, moments)
    # The VaR of an unusable run is NaN, and so must its derivatives be.
    usable = jnp.where(jnp.isnan(windows.var), windows.var, 1)[:, None]

    def along(weights: Array, by_alpha: Array) -> Array:
        total = jnp.zeros_like(by_alpha)
        if d_alpha is not None:
            total += usable * by_alpha * d_alpha.reshape(-1, 1).astype(by_alpha.dtype)
        for rows, d in zip(jax.tree.leaves(sums), jax.tree.leaves(d_simulator), strict=True):
            factors = (usable[..., None] * weights).astype(rows.dtype)
            jacobian = jnp.einsum("lgr,lgr...->lg...", factors, rows, precision=HIGHEST)
            total += jnp.tensordot(jacobian, d, d.ndim, precision=HIGHEST).astype(total.dtype)
        return total.T.reshape(-1, *found.var.shape)

    es_by_alpha = ((found.es - found.var).ravel() / windows.tail)[:, None]
    es_by_alpha = jnp.broadcast_to(es_by_alpha, rule.var_by_alpha.shape)
    derivatives = along(rule.var, rule.var_by_alpha), along(rule.es, es_by_alpha)
    return figures(inputs, found, jackknife), derivatives


def _windows(simulator: Simulator, found: Found) -> Window:
    """A window for each level. Its edges are quantiles, from a short run on the first draws."""
    tail = found.level.ravel().tail(simulator.dtype)
    n = found.budget.draws.astype(tail.dtype)
    # Enough draws to put each edge eight standard errors from the VaR.
    needed = jnp.max(64 / (half_width(tail, n) ** 2 * tail * (1 - tail)))
    steps = jnp.minimum(jnp.ceil(needed / simulator.block_size), 2**30).astype(jnp.int32)
    kernel = TailKernel(Level.of_tail(edge_tails(tail, n)), weighted=simulator.weighted)
    budget = found.budget.up_to(jnp.maximum(steps, 1)).on(Engine(found.budget.engine.devices))
    end = drive(kernel, kernel.init(tail.dtype), simulator, found.key, budget)
    low, high = kernel.quantiles(end.state).reshape(-1, 2).T
    return Window(low, found.var.ravel(), high, tail, found.on_atom.ravel(), near_share(tail, n))


def _all_then_all_but_one(by_lane: Array) -> Array:
    total = by_lane.sum(1, keepdims=True)
    return jnp.concatenate([total, total - by_lane], axis=1)
