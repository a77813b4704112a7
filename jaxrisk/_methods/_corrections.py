"""Changes to a finished estimate: a further doubt, an added term, or more cost."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._engine import Trace
from jaxrisk._summaries import FAR, NEAR, TailEstimate, is_unusable, ratio

E = TypeVar("E", bound=TailEstimate)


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


def moved(estimate: E, by: tuple[Array, Array], stderrs: tuple[Array, Array]) -> E:
    """`estimate` and its history, with independent normal terms added to its VaR and its ES."""
    shape, history = estimate.var.shape, estimate.history
    if history is not None:
        history = Trace(history.draws, moved(history.values, by, stderrs))
    var_by, es_by, var_noise, es_noise = (jnp.broadcast_to(x, shape) for x in (*by, *stderrs))
    es_stderr, errors = jnp.hypot(estimate.es_stderr, es_noise), estimate._errors
    reach = var_noise[..., None] * np.broadcast_to(
        np.array([FAR, NEAR, NEAR, FAR], es_stderr.dtype), (*shape, 4)
    )
    errors = dataclasses.replace(
        errors,
        var_reach=jnp.hypot(errors.var_reach, reach),
        es_skewness=errors.es_skewness * ratio(estimate.es_stderr, es_stderr) ** 3,
    )
    return dataclasses.replace(
        estimate,
        var=estimate.var + var_by,
        es=estimate.es + es_by,
        var_stderr=jnp.hypot(estimate.var_stderr, var_noise),
        es_stderr=es_stderr,
        history=history,
        _errors=errors,
    )


def with_cost(
    estimate: E, extra: Array | int, draws: Array | int = 0, *, times: Array | float = 1.0
) -> E:
    """`estimate` and its history at `times` the cost, after a pilot of `draws` costing `extra`."""
    history, dtype = estimate.history, estimate.cost.dtype
    if history is not None:
        along = history.draws + jnp.asarray(draws).astype(history.draws.dtype)
        history = Trace(along, with_cost(history.values, extra, times=times))
    cost = estimate.cost * jnp.asarray(times).astype(dtype) + jnp.asarray(extra).astype(dtype)
    return dataclasses.replace(estimate, cost=cost, history=history)
