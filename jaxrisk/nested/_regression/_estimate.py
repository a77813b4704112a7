"""The result of a regression: the fitted loss's figures, corrected by their check."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import Trace
from jaxrisk._methods import moved, with_fault
from jaxrisk._summaries import TailEstimate, TailState
from jaxrisk.nested._estimate import NestedEstimate, less_present
from jaxrisk.nested._present import Present
from jaxrisk.nested._regression._twins import Twins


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
