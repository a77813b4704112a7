"""From a sample's quantiles and tally to figures, error bars and a status."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxrisk._core import AnyArray, LaneErrors, Status, first_fault, namespace, to_device
from jaxrisk._summaries._estimate import FAR, NEAR, ErrorShape, TailEstimate, is_jump
from jaxrisk._summaries._level import FixedLevel, Level
from jaxrisk._summaries._tally import ratio

# Below this many draws beyond the VaR, 95% intervals for ES cover less than nine times in ten.
LEAST_TAIL_DRAWS = 25
# Probes closer than this many draws give too rough a slope of the quantile function.
LEAST_PROBE_DRAWS = 8.0
# A mean whose variance comes from k equal draws has a skewness of 1 / sqrt(k), so this is k = 16.
# A proposal that had found only a part of a thin band gave 0.31 or more, in each of 82 runs.
_MOST_SKEWNESS = 0.25
# A proposal that fits gives a skewness below the first. Past it the error bar grows at the second
# rate, which takes the coverage of `ok` runs on small corners from 88% to 95% or more.
_USUAL_SKEWNESS, _WIDENING = 0.05, 3.0


class Figures(NamedTuple):
    """The estimate at one level."""

    var: AnyArray
    es: AnyArray
    var_stderr: AnyArray
    es_stderr: AnyArray
    var_reach: AnyArray
    es_skewness: AnyArray
    status: AnyArray
    lane_errors: dict[str, LaneErrors] | None = None


def probe_masses(tail_mass: Array, stderr_below: Array, stderr_above: Array) -> Array:
    """The masses above five quantiles: two below the VaR, the VaR, and two above it."""
    xp = namespace(tail_mass, stderr_below)
    offsets = np.array([FAR, NEAR, 0, -NEAR, -FAR], tail_mass.dtype)
    offsets = offsets.reshape(5, *[1] * tail_mass.ndim)
    tail_mass, stderr_below, stderr_above = tail_mass[None], stderr_below[None], stderr_above[None]
    return xp.maximum(tail_mass + offsets * xp.where(offsets > 0, stderr_below, stderr_above), 0)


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
    xp, var = namespace(probes), probes[2]
    others = xp.concatenate([probes[:2], probes[3:]])
    reach = xp.where(others == var[None], 0, xp.abs(others - var[None])) * probe_scale
    far, near = reach[::3], reach[1:3]
    leap = xp.max(xp.where(is_jump(near, far), far, 0), axis=0)
    var_stderr = xp.maximum(xp.sum(near, axis=0) / (2 * NEAR), leap / FAR)
    # If the true VaR may be across a gap below, the draws at this VaR may be an excess too.
    is_known = (mass_error < 1) & (near[0] < xp.inf)
    es_stderr = xp.maximum(es_stderr, xp.where(is_known, near[0] * mass_error, 0))
    es = xp.where(xp.isinf(var), var, var + mean_excess)
    # Rounded losses lie on a lattice. Where that is as coarse as the VaR's error would be without
    # it, a point of it looks like an atom, and yet stands for all the losses that round to it.
    spacing = xp.where(xp.isfinite(var), xp.abs(var), 0) * float(np.finfo(var.dtype).eps)
    is_lattice = (mean_excess > 0) & (FAR * spacing > mean_excess * mass_error)
    least = xp.where((var_stderr > 0) | is_lattice, spacing / 2, 0)
    var_stderr = xp.maximum(var_stderr, least)
    es_stderr = xp.maximum(es_stderr, xp.where(es_stderr > 0, spacing / 2, 0))
    in_stderrs = np.array([FAR, NEAR, NEAR, FAR], var.dtype).reshape(4, *[1] * var.ndim)
    reach = xp.maximum(reach, in_stderrs * least[None])
    return Figures(var, es, var_stderr, es_stderr, xp.moveaxis(reach, 0, -1), es_skewness, status)


def without_bias(figures: Figures, mass_error: Array) -> Figures:
    """ES is a minimum over the threshold, so noise in the VaR always lowers it. Give that back."""
    xp, near = namespace(figures.es), figures.var_reach[1:3].sum() / (2 * 1.96)
    shortfall = xp.where((mass_error < 1) & xp.isfinite(near), near * mass_error / 2, 0)
    return figures._replace(es=figures.es + shortfall)


def with_lane_errors(
    figures: Figures, gaps: AnyArray, mass_stderr: AnyArray, es_stderr: AnyArray, weight: AnyArray
) -> Figures:
    """`figures`, with what `combine` needs of the VaR and the ES.

    To first order the VaR errs by the surplus of mass above it, times the slope of the quantile
    function (Bahadur, 1966). That holds only to within the `weight` of one draw, so half a draw of
    its error is not put down to the lanes. It matters where two losses are nearly the same.

    Args:
        gaps: Two rows, with the lanes on the last axis: each lane's part in the error of the mass
            above the VaR, and in that of the ES.
        mass_stderr: The standard error of the first row's total.
        es_stderr: That of the second's. Both are 0 if the lanes say nothing.
    """
    xp, slope = namespace(gaps), ratio(figures.var_stderr, mass_stderr)
    slope = xp.where(xp.isfinite(slope), slope, 0)
    explained = slope * xp.sqrt(xp.maximum(mass_stderr**2 - (weight / 2) ** 2, 0))
    var, es = LaneErrors(slope[..., None] * gaps[0], explained), LaneErrors(gaps[1], es_stderr)
    return figures._replace(lane_errors={"var": var, "es": es})


def are_few(draws: AnyArray) -> AnyArray:
    """Whether they are under `LEAST_TAIL_DRAWS`. A count from rounded sums may fall just short."""
    return draws < LEAST_TAIL_DRAWS - 0.01


def few_draws(tail_draws: Array, draws_above: Array) -> Array:
    """`draws_above` may be far below `tail_draws` where the VaR is an atom, or zero at the top."""
    return are_few(tail_draws) | ((draws_above > 0) & are_few(draws_above))


def starved_doubt(skewness: Array) -> Array:
    """The status of a figure of this `skewness`, under a proposal that was fitted to its tail.

    Such a proposal spreads the variance over thousands of draws. If a few carry it, they come from
    a part of the tail that it starves, and that part may be far larger than they show.
    """
    return first_fault((abs(skewness) > _MOST_SKEWNESS, Status.NOT_CONVERGED))


def starved_factor(skewness: Array) -> Array:
    """What the error bar of such a figure is multiplied by.

    The runs that escape `starved_doubt` are those that met no large weight. They lie low, and so
    does their variance.
    """
    xp = namespace(skewness)
    size = xp.clip(abs(xp.nan_to_num(skewness)), _USUAL_SKEWNESS, _MOST_SKEWNESS)
    return 1 + _WIDENING * (size - _USUAL_SKEWNESS)


def estimate_from(
    figures: Figures,
    level: Level | FixedLevel,
    cost: Array,
    *,
    degrees_of_freedom: float = math.inf,
    **extras: Any,
) -> TailEstimate:
    """The result, from figures that have one row for each entry of `level.ravel()`."""
    xp, rows = namespace(figures.var), figures.var.ndim
    figures = jax.tree.map(lambda x: x.reshape((*level.alpha.shape, *x.shape[rows:])), figures)
    overflowed = ~xp.isfinite(figures.es + figures.es_stderr) & ~is_unusable(figures.status)
    fault = first_fault((level.is_bad, Status.BAD_LEVEL), (overflowed, Status.INFINITE_LOSS), xp=xp)
    status = xp.where(fault > 0, fault, figures.status)

    def usable(x: Array) -> Array:
        return xp.where(is_unusable(status), xp.nan, x)

    tail = xp.broadcast_to(level.tail(figures.var.dtype), status.shape)
    return TailEstimate(
        status=status,
        alpha=level.alpha,
        var=usable(figures.var),
        es=usable(figures.es),
        var_stderr=usable(figures.var_stderr),
        es_stderr=usable(xp.where(overflowed, xp.inf, figures.es_stderr)),
        cost=cost,
        _errors=ErrorShape(figures.var_reach, figures.es_skewness, degrees_of_freedom, tail),
        _lane_errors=figures.lane_errors,
        **extras,
    )


def rounded_once(estimate: TailEstimate, dtype: Any = float) -> TailEstimate:
    """A result in JAX arrays, from one in NumPy's float64. Its error bars cover the rounding."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)

    def widened(error: Any, figure: Any) -> Any:
        # An interval's end that is less than a spacing away would be rounded on to the figure.
        spacing = np.abs(np.spacing(figure.astype(dtype)))
        return np.where(error > 0, np.fmax(error, spacing), error)

    with np.errstate(all="ignore"):
        var, es = np.asarray(estimate.var), np.asarray(estimate.es)
        overflows = estimate.ok & (np.isinf(var.astype(dtype)) | np.isinf(es.astype(dtype)))
        reach = widened(estimate._errors.var_reach, var[..., None])
        widest = dataclasses.replace(
            estimate,
            status=np.where(overflows, np.int32(Status.INFINITE_LOSS), estimate.status),
            var_stderr=widened(estimate.var_stderr, var),
            es_stderr=widened(estimate.es_stderr, es),
            _errors=dataclasses.replace(estimate._errors, var_reach=reach),
        )
        narrow = jax.tree.map(lambda x: x.astype(dtype if x.dtype == float else x.dtype), widest)
    return to_device(dataclasses.replace(narrow, alpha=estimate.alpha))


def is_unusable(status: Array) -> Array:
    return (status >= int(Status.NAN_LOSS)) & (status <= int(Status.BAD_WEIGHTS))
