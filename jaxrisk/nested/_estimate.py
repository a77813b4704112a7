"""The result of the nested estimators."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._result import Status, first_fault
from jaxrisk._table import shown
from jaxrisk.nested._present import Present
from jaxrisk.sa import Trace
from jaxrisk.tail._errors import is_unusable
from jaxrisk.tail._estimate import FAR, NEAR, TailEstimate
from jaxrisk.tail._tally import ratio

E = TypeVar("E", bound=TailEstimate)
N = TypeVar("N", bound="NestedEstimate")


class NestedEstimate(TailEstimate):
    """A `TailEstimate` of a nested loss. Its error bars leave out the bias.

    Attributes:
        var_bias: An estimate of how far the VaR lies above the true one, on average.
        es_bias: The same for ES.
        cost: How many cash flows were drawn, those of the present liability included.
    """

    var_bias: Array | None = None
    es_bias: Array | None = None

    def _columns(self) -> dict[str, list[str]]:
        biases = zip(shown(self.var_bias), shown(self.es_bias), strict=True)
        return super()._columns() | {"biases": [f"{v:.2g} / {e:.2g}" for v, e in biases]}


def with_fault(estimate: E, doubt: Array) -> E:
    """`estimate`, with the status `doubt` where it had none. An unusable one wipes the figures."""
    overrides = is_unusable(doubt) & ~is_unusable(estimate.status)
    status = jnp.where(estimate.ok | overrides, doubt, estimate.status)
    wipe = jnp.where(is_unusable(status), jnp.nan, jnp.ones_like(estimate.var))
    names = ("var", "es", "var_stderr", "es_stderr", "var_bias", "es_bias")
    known = (name for name in names if getattr(estimate, name, None) is not None)
    return dataclasses.replace(
        estimate, status=status, **{name: getattr(estimate, name) * wipe for name in known}
    )


def outweighs(estimate: TailEstimate, var_bias: Array, es_bias: Array) -> Array:
    """Whether either bias is unknown, or larger than its standard error and than rounding."""
    rounding = 4 * jnp.finfo(var_bias.dtype).eps * jnp.abs(estimate.es)
    return ~(
        (jnp.abs(var_bias) <= estimate.var_stderr + rounding)
        & (jnp.abs(es_bias) <= estimate.es_stderr + rounding)
    )


def flag_bias(estimate: N) -> N:
    assert estimate.var_bias is not None and estimate.es_bias is not None
    too_large = outweighs(estimate, estimate.var_bias, estimate.es_bias)
    return with_fault(estimate, first_fault((too_large, Status.INNER_BIAS)))


def moved(estimate: E, by: tuple[Array, Array], stderrs: tuple[Array, Array]) -> E:
    """`estimate`, with independent normal terms added to its VaR and its ES."""
    es_stderr = jnp.hypot(estimate.es_stderr, stderrs[1])
    errors = estimate._errors
    shape = estimate.var.shape
    reach = jnp.broadcast_to(stderrs[0], shape)[..., None] * np.broadcast_to(
        np.array([FAR, NEAR, NEAR, FAR], es_stderr.dtype), (*shape, 4)
    )
    errors = dataclasses.replace(
        errors,
        var_reach=jnp.hypot(errors.var_reach, reach),
        es_skewness=errors.es_skewness * ratio(estimate.es_stderr, es_stderr) ** 3,
    )
    return dataclasses.replace(
        estimate,
        var=estimate.var + by[0],
        es=estimate.es + by[1],
        var_stderr=jnp.hypot(estimate.var_stderr, stderrs[0]),
        es_stderr=es_stderr,
        _errors=errors,
    )


def less_present(estimate: E, present: Present) -> E:
    history = estimate.history
    if history is not None:
        history = Trace(history.draws, less_present(history.values, present))
    estimate = moved(estimate, (-present.mean, -present.mean), (present.stderr, present.stderr))
    estimate = dataclasses.replace(estimate, cost=estimate.cost + present.draws, history=history)
    return with_fault(estimate, first_fault((~jnp.isfinite(present.mean), Status.NAN_LOSS)))
