"""Forecasts to be checked, whether a fit made them or anything else, matched to their losses."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk._core import Index, Labelled, common_axes, matched, read
from jaxrisk._summaries import TailEstimate
from jaxrisk.learn._data._checks import as_level, as_table
from jaxrisk.learn._fit import Fit

# A few roundings of a float32.
_ROUNDING = 1e-6

# A fit, an estimate, or a pair (var, es) of functions of the states or of their values.
ForecastLike = Fit | TailEstimate | Sequence[Any]


class Forecast(NamedTuple):
    """Arrays by row, then by any desk, then by any level. `es` is None for a VaR alone."""

    var: np.ndarray
    es: np.ndarray | None


class Forecasts(NamedTuple):
    """Forecasts and losses in one order of rows, which is that of time if the rows have dates.

    Attributes:
        levels: One level or a vector of them, in float64.
        fits: The forecasts, by the name of their argument.
        losses: By the name of their argument, arrays by row and by any desk.
        axes: The labels of the losses' axes.
    """

    levels: np.ndarray
    fits: dict[str, Forecast]
    losses: dict[str, np.ndarray]
    axes: tuple[Index | None, ...]


def forecasts(fits: Mapping[str, ForecastLike], x: Any, alpha: Any, **losses: Any) -> Forecasts:
    """Read and check `fits` and `losses`, and match them to each other by their labels.

    A forecast has the axes of the losses, then those of `alpha`. One that never changes may leave
    out the rows. The arrays keep their own precision.
    """
    seen = [_without_lone_column(read(name, value)) for name, value in losses.items()]
    y = seen[0]
    if y.values.ndim not in (1, 2) or len(y.values) < 2:
        raise ValueError(
            f"`{y.name}` must have many rows, each with one loss or one for each desk, got shape "
            f"{y.values.shape}."
        )
    levels = _levels(next(iter(fits.values())), alpha)
    figures = {
        (name, kind): _by_row(part, y, levels.shape)
        for name, fit in fits.items()
        for kind, part in _figures(name, fit, x, levels, y).items()
    }

    states = [] if x is None else [_rows_of(x)]
    parts = matched([*states, *figures.values(), *seen], y.values.ndim)
    for part in parts[1:]:
        if len(part.values) != len(parts[0].values):
            raise ValueError(
                f"`{parts[0].name}` has {len(parts[0].values):,} rows but `{part.name}` has "
                f"{len(part.values):,}. Give one loss for each row."
            )
    rows, *desks = common_axes(parts, y.values.ndim)
    order = _time_order(rows)
    tables = (as_table(part.name, part)[order] for part in parts[len(states) :])
    arrays = dict(zip([*figures, *losses], tables, strict=True))
    return Forecasts(
        levels,
        {name: Forecast(arrays[name, "var"], arrays.get((name, "es"))) for name in fits},
        {name: arrays[name] for name in losses},
        (rows if rows is None or isinstance(order, slice) else rows.take(order), *desks),
    )


def breaches(losses: np.ndarray, var: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which losses pass their VaR, and which meet it, in the coarser of the two float types.

    A loss of 0.7 does not pass the float32 0.7, though that is smaller.
    """
    dtype = min(losses.dtype, var.dtype, key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        losses, var = losses.astype(dtype, copy=False), var.astype(dtype, copy=False)
    return losses > var, losses == var


def count_crossed(var: np.ndarray, es: np.ndarray, *, most: int, name: str = "fit") -> int:
    """In how many rows ES is below VaR by more than rounding. Over `most` are refused."""
    crossed = es < var - _ROUNDING * np.abs(var)
    if (count := np.count_nonzero(crossed.reshape(len(var), -1).any(1))) > most:
        cell = np.unravel_index(np.argmax(crossed), crossed.shape)
        raise ValueError(
            f"`{name}` gives an ES below the VaR in {count:,} of {len(var):,} rows, which no law "
            f"has: at row {cell[0]}, {es[cell]:.7g} against {var[cell]:.7g}. Give the pair in the "
            "order (var, es), both as losses, where larger is worse. If two models cross, raise "
            "the ES with `np.maximum(es, var)`."
        )
    return int(count)


def _levels(fit: ForecastLike, alpha: Any) -> np.ndarray:
    """The levels that were asked for, or else those of a fit or an estimate."""
    if isinstance(fit, Fit):
        alpha = fit._checked(alpha)
    elif isinstance(fit, TailEstimate) and alpha is None:
        alpha = _levels_of(fit)
    if np.ndim(alpha) == 0:
        return np.asarray(as_level(alpha))
    if np.ndim(alpha) > 1 or len(alpha) == 0:
        raise ValueError(f"`alpha` must be one level or a list of them, got {alpha!r}.")
    return np.array([as_level(level) for level in as_table("alpha", alpha)])


def _levels_of(estimate: TailEstimate) -> np.ndarray:
    """An estimate repeats its levels for each scenario. Its `cost` has only their axes."""
    return as_table("alpha", estimate.alpha)[(0,) * estimate.cost.ndim]


def _figures(
    name: str, fit: ForecastLike, x: Any, levels: np.ndarray, y: Labelled
) -> dict[str, Labelled]:
    """The VaR, and the ES if there is one, under the keys "var" and "es"."""
    if isinstance(fit, Fit):
        var, es = fit.var_es(x, levels)
    elif isinstance(fit, TailEstimate):
        var, es = _of_estimate(name, fit, levels, y)
    elif isinstance(fit, tuple | list) and len(fit) == 2 and fit[0] is not None:
        var, es = (part(x) if callable(part) else part for part in fit)
    else:
        raise TypeError(
            f"`{name}` must be a fit, a `TailEstimate`, or a pair (var, es) of functions of `x` or "
            f"of their values, got {type(fit).__name__}. For a VaR alone, pass (var, None)."
        )
    prefix = "" if name == "fit" else f"{name} "
    parts = {"var": var} if es is None else {"var": var, "es": es}
    return {kind: read(kind, part)._replace(name=prefix + kind) for kind, part in parts.items()}


def _of_estimate(name: str, fit: TailEstimate, levels: np.ndarray, y: Labelled) -> list[Labelled]:
    """Its VaR and ES at the `levels`, with the labels of `y` in place of its own."""
    own, scenarios = _levels_of(fit).ravel(), fit.cost.shape
    is_same = np.abs(levels.reshape(-1, 1) - own) < _ROUNDING
    if not is_same.any(1).all():
        raise ValueError(f"`{name}` holds the levels {own}, but `alpha` asks for {levels}.")
    places = is_same.argmax(1).reshape(levels.shape)

    axes: list[Index | None] = [None] * (len(scenarios) + levels.ndim)
    for labels in fit._labels:
        numbers = np.asarray(labels.places)
        for axis in range(len(scenarios)):
            theirs = axis + y.values.ndim - len(scenarios)
            if theirs >= 0 and np.ptp(numbers, axis).any():
                along = dataclasses.replace(labels, places=np.moveaxis(numbers, axis, 0))
                axes[axis] = along.arranged(y, theirs, name).axes[theirs]
    figures = (np.asarray(x).reshape(*scenarios, -1)[..., places] for x in (fit.var, fit.es))
    return [Labelled(name, np.asarray(figure), tuple(axes)) for figure in figures]


def _by_row(part: Labelled, y: Labelled, levels: tuple[int, ...]) -> Labelled:
    """A forecast with all its axes, from one that may be the same in every row."""
    wanted = (*y.values.shape, *levels)
    part = part if wanted[1:] else _without_lone_column(part)
    shape = part.values.shape
    if shape in ((), wanted[1:]):
        values = np.broadcast_to(as_table(part.name, part), wanted)
        return Labelled(part.name, values, (None,) * (len(wanted) - len(shape)) + part.axes)
    if shape[1:] != wanted[1:]:
        raise ValueError(
            f"`{part.name}` must have shape {wanted}: the axes of `{y.name}`, then those of "
            f"`alpha`. One that never changes may leave out the first. It has shape {shape}."
        )
    return part


def _without_lone_column(part: Labelled) -> Labelled:
    if part.values.shape[1:] != (1,):
        return part
    return Labelled(part.name, part.values[:, 0], part.axes[:1])


def _rows_of(x: Any) -> Labelled:
    """The rows of `x` and their labels. The user's own functions may take states of any kind."""
    try:
        given = read("x", x, dates=True)
    except TypeError:
        index = getattr(x, "index", None)
        count = len(next(iter(x.values())) if isinstance(x, Mapping) else x)
        axes = (Index(index) if hasattr(index, "get_indexer") else None,)
        return Labelled("x", np.empty(count), axes)
    if not given.axes:
        raise ValueError("`x` must have many rows, got a single number.")
    return Labelled("x", np.empty(len(given.values)), given.axes[:1])


def _time_order(index: Index | None) -> Any:
    if index is not None and hasattr(index.keys, "asi8"):
        return np.argsort(index.keys.asi8, kind="stable")
    return slice(None)
