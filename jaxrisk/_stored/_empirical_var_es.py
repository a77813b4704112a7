"""`empirical_var_es`: the exact figures of a stored sample."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrisk._core import Labelled, as_count, as_floats, check_choice, is_traced, read
from jaxrisk._engine import Launch, Rows
from jaxrisk._stored._device import estimate_on_devices
from jaxrisk._stored._host import estimate_on_host
from jaxrisk._summaries import FixedLevel, Level, TailEstimate, check_dependent

# Ranks are counted in int32 on a device.
_MOST_VALUES = 2**30


def empirical_var_es(
    losses: Any,
    alpha: Any,
    weights: Any = None,
    axis: int | None = 0,
    nan_policy: str = "propagate",
    *,
    dependent: bool | None = None,
    smooth_derivative: bool | None = None,
    mesh: Mesh | None = None,
) -> TailEstimate:
    """The exact VaR and ES of the law that puts mass `weights` on `losses`.

    VaR is one of the losses. ES takes from the loss at the VaR just the mass that fills the tail.
    The error bars treat the weights as likelihood ratios known up to a factor. The result has the
    other axes of `losses`, then those of `alpha`.

    Data on the host is worked on in NumPy, in its own precision, and nothing is compiled.

    Args:
        weights: Zero or positive, of any total. Shaped like `losses`, or like its `axis` alone.
        axis: The axis of the draws, of at most 2^30. None takes all of `losses` as one sample.
        nan_policy: For a NaN loss, "propagate" gives NaN figures, "omit" leaves it out, and
            "raise" raises. A loss of weight zero is always left out.
        dependent: True says that the losses are a time series, such as daily or overlapping
            returns, and widens the error bars by batch means. False promises independent draws.
            By default they are widened for each level whose tail comes in clusters, in the order
            given, unless the losses are sorted.
        smooth_derivative: The exact derivative of the VaR is that of one draw. If True, it is
            fitted to the draws round the VaR, which estimates that of the law. By default it is
            fitted once 1,000 draws lie on each side. The ES's is exact either way.
        mesh: Its devices share the draws. Losses that are split over devices bring their own.

    >>> estimate = empirical_var_es([1, 2, 3, 10], 0.6)
    >>> print(f"{estimate.var:.3f} {estimate.es:.3f}")
    3.000 7.375
    """
    check_dependent(dependent)
    table = read("losses", losses)
    losses, shape = table.values, table.values.shape
    if losses.size == 0 or losses.ndim == 0:
        raise ValueError(f"`losses` must be an array of one or more, got shape {shape}.")
    if axis is not None:
        axis = as_count("axis", axis, least=-losses.ndim, most=losses.ndim - 1) % losses.ndim
    length = losses.size if axis is None else shape[axis]
    if length > _MOST_VALUES:
        raise ValueError(
            f"`losses` holds {length:,} draws, over the limit of 2^30. Use a `Summary`."
        )
    if weights is not None:
        weights = checked_weights(read("weights", weights), table, axis, length)
    omit_nan = omits_nan(nan_policy, losses)
    launch = Launch("empirical_var_es", mesh).on_mesh_of(losses)
    others = [index for i, index in enumerate(table.axes) if axis not in (None, i)]
    if axis is None:
        losses, weights, axis = losses.ravel(), None if weights is None else weights.ravel(), 0
    if launch.mesh is None and not is_traced(alpha) and all(map(is_on_host, (losses, weights))):
        level = FixedLevel.of(alpha)
        estimate = estimate_on_host(losses, weights, axis, level, omit_nan, dependent)
    else:
        weights = None if weights is None else as_floats("weights", weights)
        estimate = estimate_on_devices(
            launch,
            Rows(as_floats("losses", losses), length, axis),
            Rows(weights, length, 0 if weights is None or weights.ndim == 1 else axis),
            Level.of(alpha),
            omit_nan,
            smooth_derivative,
            dependent,
        )
    return estimate._labelled(*others)


def is_on_host(x: Any) -> bool:
    if not isinstance(x, jax.Array):
        return True
    return not is_traced(x) and [device.platform for device in x.devices()] == ["cpu"]


def checked_weights(given: Labelled, losses: Labelled, axis: int | None, length: int) -> Any:
    shape = losses.values.shape
    if given.values.ndim == len(shape):
        given = given.matched_to(losses)
    elif given.values.ndim == 1 and axis is not None:
        given = given.matched_to(losses, [axis])
    weights = given.values
    if weights.shape not in (shape, (length,)):
        raise ValueError(
            f"`weights` must have shape {shape} like `losses`, or ({length},) like its axis; "
            f"got {weights.shape}."
        )
    if is_traced(weights):
        return weights
    seen = np.asarray(weights) if is_on_host(weights) else weights
    with jax.ensure_compile_time_eval():
        least, largest = float(seen.min()), float(seen.max())
    if not least >= 0:
        raise ValueError(f"`weights` must be zero or positive, but its least value is {least}.")
    if not 0 < largest < np.inf:
        raise ValueError(f"`weights` must be finite and not all zero; the largest is {largest}.")
    return weights


def omits_nan(nan_policy: str, losses: Any) -> bool:
    """Whether NaN losses are to be left out. Under the policy "raise", one of them raises here."""
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise"))
    if nan_policy == "raise":
        _refuse_nan(losses)
    return nan_policy == "omit"


def _refuse_nan(losses: Any) -> None:
    if is_traced(losses):
        raise TypeError("`nan_policy='raise'` cannot see traced losses. Read `.ok` instead.")
    is_nan = np.isnan(np.asarray(losses)) if is_on_host(losses) else losses != losses
    if is_nan.any():
        place = np.argwhere(np.asarray(is_nan))[0]
        raise ValueError(f"`losses` is NaN at {place.tolist()}. Try nan_policy='omit'.")
