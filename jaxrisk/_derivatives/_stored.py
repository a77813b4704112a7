"""The rule of `_window.py`, for a stored sample, whose losses and weights are the inputs.

The VaR of a sample is one of its losses, so its exact derivative is that of one draw, and is as
noisy. A large sample therefore gets the window's fit, which estimates the derivative of the law.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import SECOND_ORDER, tied_to, without_derivative
from jaxrisk._derivatives._window import HIGHEST, Window, edge_tails, near_share
from jaxrisk._engine import Devices
from jaxrisk._summaries import select

# With fewer draws on either side of the VaR, a fit round it has too few to go on.
LEAST_FOR_A_FIT = 1000


@eqx.filter_custom_jvp
def sample_figures(
    inputs: tuple[Array, Array, Array],
    var: Array,
    es: Array,
    tail: Array,
    on_atom: Array,
    smooth: Array | bool | None,
    devices: Devices,
    draws: Array | None,
) -> tuple[Array, Array]:
    """`var` and `es`, one per level, as functions of `inputs`: the losses, weights and levels.

    `smooth` says whether the VaR's derivative is the fit's. With None, the sample's size decides.
    `draws` is that size, if each loss stands for several.
    """
    return var, es


@sample_figures.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inputs, var, es, tail, on_atom, smooth, devices, draws = primals
    losses, weights, alpha = without_derivative(inputs, SECOND_ORDER)
    d_losses, d_weights, d_alpha = tangents[0]

    def summed(x: Array) -> Array:
        return devices.sum(jnp.sum(x))

    total = summed(weights)
    draws = total * (total / summed(weights**2)) if draws is None else draws
    kept = jnp.where(weights > 0, losses, jnp.nan)

    def weighed(factors: Array, d: Array) -> Array:
        # A NaN derivative must not count where its factor is zero.
        return summed(factors * jnp.where(factors == 0, 0, d))

    def of_level(
        var: Array, es: Array, tail: Array, on_atom: Array, d_alpha: Array | None
    ) -> tuple[Array, Array]:
        low, high = select(losses, total * edge_tails(tail, draws), weights, devices)
        window = Window(low, var, high, tail, on_atom, near_share(tail, draws))
        rule = window.rule(devices.sum(window.moments(kept, weights, jnp.sum(weights))))
        on_loss, on_weight = window.rows(kept, weights)
        usable = jnp.where(jnp.isnan(var), var, 1)
        d_var = d_es = jnp.zeros_like(var)
        if d_losses is not None:
            ties = jnp.where(kept == var, weights, 0)
            ties /= summed(ties)
            enough = draws * jnp.minimum(tail, 1 - tail) >= LEAST_FOR_A_FIT
            fit = jnp.dot(rule.var, on_loss, precision=HIGHEST)
            d_var += weighed(
                usable * jnp.where(enough if smooth is None else smooth, fit, ties), d_losses
            )
            above = on_loss[0] / (total * tail)
            d_es += weighed(usable * (above + ties * jnp.maximum(1 - summed(above), 0)), d_losses)
        if d_weights is not None:
            # Raising one weight lowers the share of all the others.
            _, on_weight = window.rows(losses, weights)
            d_var += weighed(usable * (on_weight[4] - tail) * rule.var_by_alpha / total, d_weights)
            d_es += weighed((on_weight[0] / tail - (es - var)) / total, d_weights)
        if d_alpha is not None:
            d_var += usable * rule.var_by_alpha * d_alpha.astype(var.dtype)
            d_es += (es - var) / tail * d_alpha.astype(var.dtype)
        return tied_to((losses, weights, alpha), d_var), tied_to((losses, weights, alpha), d_es)

    return sample_figures(*primals), jax.vmap(of_level)(var, es, tail, on_atom, d_alpha)
