"""From a sample's quantiles and tally to figures, error bars and a status."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._result import Status, first_fault
from jaxrisk.tail._estimate import FAR, NEAR, ErrorShape, TailEstimate, is_jump
from jaxrisk.tail._level import Level

# Below this many draws beyond the VaR, 95% intervals for ES cover less than nine times in ten.
LEAST_TAIL_DRAWS = 25


class Figures(NamedTuple):
    """The estimate at one level."""

    var: Array
    es: Array
    var_stderr: Array
    es_stderr: Array
    var_reach: Array
    es_skewness: Array
    status: Array


def probe_masses(tail_mass: Array, stderr_below: Array, stderr_above: Array) -> Array:
    """The masses above five quantiles: two below the VaR, the VaR, and two above it."""
    offsets = np.array([FAR, NEAR, 0, -NEAR, -FAR], tail_mass.dtype)
    return jnp.maximum(tail_mass + offsets * jnp.where(offsets > 0, stderr_below, stderr_above), 0)


def figures_from(
    probes: Array,
    mean_excess: Array,
    es_stderr: Array,
    es_skewness: Array,
    mass_error: Array,
    status: Array,
    probe_scale: Array | float = 1.0,
) -> Figures:
    """Figures from the quantiles at `probe_masses`.

    `mass_error` is the relative standard error of the tail's mass. `probe_scale` is that error over
    the one at which the probes were taken.
    """
    var = probes[2]
    others = jnp.concatenate([probes[:2], probes[3:]])
    reach = jnp.where(others == var, 0, jnp.abs(others - var)) * probe_scale
    far, near = reach[::3], reach[1:3]
    leap = jnp.max(jnp.where(is_jump(near, far), far, 0))
    var_stderr = jnp.maximum(jnp.sum(near) / (2 * NEAR), leap / FAR)
    # If the true VaR may be across a gap below, the draws at this VaR may be an excess too.
    is_known = (mass_error < 1) & (near[0] < jnp.inf)
    es_stderr = jnp.maximum(es_stderr, jnp.where(is_known, near[0] * mass_error, 0))
    es = jnp.where(jnp.isinf(var), var, var + mean_excess)
    return Figures(var, es, var_stderr, es_stderr, reach, es_skewness, status)


def few_draws(tail_draws: Array, draws_above: Array) -> Array:
    """`draws_above` may be far below `tail_draws` where the VaR is an atom, or zero at the top."""
    least = LEAST_TAIL_DRAWS - 0.01
    return (tail_draws < least) | ((draws_above > 0) & (draws_above < least))


def estimate_from(
    figures: Figures,
    level: Level,
    cost: Array,
    *,
    degrees_of_freedom: float = math.inf,
    **extras: Any,
) -> TailEstimate:
    """The result, from figures that have one row for each entry of `level.ravel()`."""
    rows = figures.var.ndim
    figures = jax.tree.map(lambda x: x.reshape((*level.alpha.shape, *x.shape[rows:])), figures)
    overflowed = ~jnp.isfinite(figures.es + figures.es_stderr) & ~is_unusable(figures.status)
    fault = first_fault((level.is_bad, Status.BAD_LEVEL), (overflowed, Status.INFINITE_LOSS))
    status = jnp.where(fault > 0, fault, figures.status)

    def usable(x: Array) -> Array:
        return jnp.where(is_unusable(status), jnp.nan, x)

    return TailEstimate(
        status=status,
        alpha=level.alpha,
        var=usable(figures.var),
        es=usable(figures.es),
        var_stderr=usable(figures.var_stderr),
        es_stderr=usable(jnp.where(overflowed, jnp.inf, figures.es_stderr)),
        cost=cost,
        _errors=ErrorShape(figures.var_reach, figures.es_skewness, degrees_of_freedom),
        **extras,
    )


def is_unusable(status: Array) -> Array:
    return (status >= int(Status.NAN_LOSS)) & (status <= int(Status.BAD_WEIGHTS))
