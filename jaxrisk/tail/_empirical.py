"""`empirical_var_es`: the exact figures of a stored sample."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_floats, as_positive, check_choice, is_traced
from jaxrisk._result import Status, first_fault
from jaxrisk.sa._devices import Devices
from jaxrisk.sa._launch import Launch, launched
from jaxrisk.sa._mesh import Rows
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._errors import Figures, estimate_from, few_draws, figures_from, probe_masses
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._heavy import looks_heavy, peaks_of
from jaxrisk.tail._level import Level
from jaxrisk.tail._sample_derivative import sample_figures
from jaxrisk.tail._select import select, total
from jaxrisk.tail._tally import Tally, ratio, unit_for

_MOST_VALUES = 2**30


def empirical_var_es(
    losses: Any,
    alpha: Any,
    weights: Any = None,
    axis: int | None = 0,
    nan_policy: str = "propagate",
    *,
    smooth_derivative: bool | None = None,
    mesh: Mesh | None = None,
) -> TailEstimate:
    """The exact VaR and ES of the law that puts mass `weights` on `losses`.

    VaR is one of the losses. ES takes from the loss at the VaR just the mass that fills the tail.
    The error bars treat the losses as independent draws, and the weights as likelihood ratios
    known up to a factor. The result has the other axes of `losses`, then those of `alpha`.

    Args:
        weights: Zero or positive, of any total. Shaped like `losses`, or like its `axis` alone.
        axis: The axis of the draws, of at most 2^30. None takes all of `losses` as one sample.
        nan_policy: For a NaN loss, "propagate" gives NaN figures, "omit" leaves it out, and
            "raise" raises. A loss of weight zero is always left out.
        smooth_derivative: The exact derivative of the VaR is that of one draw. If True, it is
            fitted to the draws round the VaR, which estimates that of the law. By default it is
            fitted once 1,000 draws lie on each side. The ES's is exact either way.
        mesh: Its devices share the draws. Losses that are split over devices bring their own.

    >>> estimate = empirical_var_es([1, 2, 3, 10], 0.6)
    >>> print(f"{estimate.var:.3f} {estimate.es:.3f}")
    3.000 7.375
    """
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    losses = as_floats("losses", losses)
    if losses.size == 0 or losses.ndim == 0:
        raise ValueError(f"`losses` must be an array of one or more, got shape {losses.shape}.")
    if axis is not None:
        axis = as_count("axis", axis, least=-losses.ndim, most=losses.ndim - 1) % losses.ndim
    length = losses.size if axis is None else losses.shape[axis]
    if length > _MOST_VALUES:
        raise ValueError(f"`losses` holds {length:,} draws, over the limit of 2^30. Use `var_es`.")
    if weights is not None:
        weights = _checked_weights(weights, losses.shape, length)
    if nan_policy == "raise":
        _refuse_nan(losses)
    launch = Launch("empirical_var_es", mesh).on_mesh_of(losses)
    if axis is None:
        losses, weights, axis = losses.ravel(), None if weights is None else weights.ravel(), 0
    return _empirical(
        launch,
        Rows(losses, length, axis),
        Rows(weights, length, 0 if weights is None or weights.ndim == 1 else axis),
        Level.of(alpha),
        nan_policy == "omit",
        smooth_derivative,
    )


def _checked_weights(given: Any, shape: tuple[int, ...], length: int) -> Array:
    weights = as_positive("weights", given, or_zero=True)
    if weights.shape not in (shape, (length,)):
        raise ValueError(
            f"`weights` must have shape {shape} like `losses`, or ({length},) like its axis; "
            f"got {weights.shape}."
        )
    if not is_traced(weights) and not 0 < (largest := float(weights.max())) < np.inf:
        raise ValueError(f"`weights` must be finite and not all zero; the largest is {largest}.")
    return weights


def _refuse_nan(losses: Array) -> None:
    if is_traced(losses):
        raise TypeError("`nan_policy='raise'` cannot see traced losses. Read `.ok` instead.")
    if jnp.isnan(losses).any():
        place = np.argwhere(np.isnan(np.asarray(losses)))[0]
        raise ValueError(f"`losses` is NaN at {place.tolist()}. Try nan_policy='omit'.")


@launched
def _empirical(
    engine: Engine, sample: Rows, given: Rows, level: Level, omit_nan: bool, smooth: bool | None
) -> TailEstimate:
    devices, losses, weights = engine.devices, jnp.moveaxis(sample.tree, sample.axis, -1), None
    if given.tree is not None:
        weights = jnp.moveaxis(given.tree, given.axis, -1).astype(losses.dtype)
        weights = jnp.broadcast_to(weights, losses.shape)
    is_real = jnp.ones(losses.shape[-1], bool)
    if sample.count % devices.count:
        is_real = sample.numbers(devices) < sample.count
    estimate = functools.partial(_differentiable, level, omit_nan, smooth, devices, is_real)
    for _ in range(losses.ndim - 1):
        estimate = jax.vmap(estimate)
    return estimate(losses, weights)


def _differentiable(
    level: Level,
    omit_nan: bool,
    smooth: bool | None,
    devices: Devices,
    is_real: Array,
    losses: Array,
    weights: Array | None,
) -> TailEstimate:
    kept = is_real & ~jnp.isnan(losses) if omit_nan else is_real
    estimate = _of_sample(held(level), kept, held(losses), held(weights), devices)
    weights = jnp.ones_like(losses) if weights is None else weights
    unit = unit_for(devices.max(held(jnp.max(weights))))
    weights = jnp.where(jnp.isnan(losses) | ~is_real, 0, weights / unit)
    var, es = sample_figures(
        (losses, weights, level.alpha.ravel()),
        estimate.var.ravel(),
        estimate.es.ravel(),
        held(level).ravel().tail(losses.dtype),
        estimate.var_stderr.ravel() == 0,
        smooth,
        devices,
    )
    shape = level.alpha.shape
    return dataclasses.replace(
        estimate, alpha=level.alpha, var=var.reshape(shape), es=es.reshape(shape)
    )


def _of_sample(
    level: Level, kept: Array, losses: Array, weights: Array | None, devices: Devices
) -> TailEstimate:
    def anywhere(flags: Array) -> Array:
        return devices.sum(jnp.any(flags).astype(jnp.int32)) > 0

    bad_weights = False
    if weights is not None:
        bad_weights = anywhere(~(jnp.isfinite(weights) & (weights >= 0))) | ~anywhere(weights != 0)
        kept &= weights > 0
        weights = jnp.where(kept, weights / unit_for(devices.max(jnp.max(weights))), 0)
    losses = jnp.where(kept, losses, -jnp.inf)
    n = devices.sum(total(lambda x: x.astype(jnp.int32), kept))
    fault = first_fault(
        (bad_weights, Status.BAD_WEIGHTS), (anywhere(jnp.isnan(losses)) | (n == 0), Status.NAN_LOSS)
    )
    figures = jax.lax.map(functools.partial(_figures, losses, weights, n, devices), level.ravel())
    heights = losses
    if weights is not None:
        heights = weights * jnp.maximum(losses - jnp.min(figures.var), 0)
    heavy = looks_heavy(peaks_of(devices.gather(peaks_of(heights))), n.astype(losses.dtype))
    doubt = jnp.where(figures.status > 0, figures.status, first_fault((heavy, Status.HEAVY_TAIL)))
    figures = figures._replace(status=jnp.where(fault > 0, fault, doubt))
    return estimate_from(figures, level, n.astype(losses.dtype))


def _figures(
    losses: Array, weights: Array | None, n: Array, devices: Devices, level: Level
) -> Figures:
    tail = level.tail(losses.dtype)
    if weights is None:
        mass = square_mass = n.astype(losses.dtype)
        error = jnp.sqrt(mass * tail * (1 - tail))
        allowed = (
            probe_masses(mass * tail, error, error).astype(jnp.int32).at[2].set(n - level.rank(n))
        )
        probes = select(losses, jnp.minimum(allowed, n - 1), None, devices)
        weights = jnp.ones_like(losses)
    else:
        mass, square_mass = devices.sum((jnp.sum(weights), jnp.sum(weights**2)))
        # The margin keeps a mass that meets the level but for rounding from missing it.
        allowed = mass * tail * (1 + 4 * jnp.finfo(losses.dtype).eps)
        least = devices.min(jnp.min(jnp.where(weights > 0, losses, jnp.inf)))
        var = jnp.maximum(select(losses, allowed[None], weights, devices)[0], least)
        in_tail = devices.sum(jnp.sum(jnp.where(losses > var, weights**2, 0)))
        error = jnp.sqrt(in_tail * (1 - 2 * tail) + tail**2 * square_mass)
        probes = select(losses, probe_masses(allowed, error, error), weights, devices)
        probes = jnp.maximum(probes, least)

    unit = unit_for(devices.max(jnp.max(losses)) - probes[2])
    above = devices.sum(Tally.of_points(losses, weights, weights**2, probes[2], unit).summed())
    mean = above.excess / mass
    spread = jnp.sqrt(jnp.maximum(above.square - mean * (2 * above.cross - mean * square_mass), 0))
    draws = mass * ratio(mass, square_mass)
    tail_draws = jnp.minimum(jnp.maximum(draws * tail, above.effective_draws), draws * (1 - tail))
    status = first_fault((few_draws(tail_draws, above.effective_draws), Status.FEW_TAIL_DRAWS))
    skewness = above.skewness(n.astype(losses.dtype))
    return figures_from(
        probes,
        mean / tail * unit,
        spread / mass / tail * unit,
        skewness,
        error / mass / tail,
        status,
    )
