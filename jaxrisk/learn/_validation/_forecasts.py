"""Forecasts to be checked, whether a fit made them or anything else."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk._core import Index, Labelled, read
from jaxrisk.learn._data._checks import as_level, as_losses
from jaxrisk.learn._fit import Fit

# A few roundings of a float32.
_ROUNDING = 1e-6


def forecasts(fit: Any, x: Any, alpha: Any, **losses: Any) -> tuple[float, list[np.ndarray]]:
    """The level; and for each row in float64 the VaR, the ES and then each of `losses`.

    Rows with labels are matched by them, and dated rows are put in the order of time.
    """
    if isinstance(fit, Fit):
        level = as_level(fit._checked(alpha))
        var, es = fit.var_es(x, level)
    elif isinstance(fit, tuple | list) and len(fit) == 2:
        level = as_level(alpha)
        var, es = (part(x) if callable(part) else part for part in fit)
    else:
        raise TypeError(
            "`fit` must be a fit, or a pair (var, es) of functions of `x` or of their values, got "
            f"{type(fit).__name__}."
        )
    columns = [read(name, value) for name, value in ({"var": var, "es": es} | losses).items()]
    rows = _guide(columns if x is None else [_rows_of(x), *columns])
    count = len(rows.values)
    columns[:2] = [
        part if part.axes else read(part.name, np.full(count, part.values)) for part in columns[:2]
    ]
    order = _time_order(rows.axes[0])
    var, es, *seen = (as_losses(part.name, part, rows).astype(float)[order] for part in columns)
    return level, [var, es, *seen]


def _rows_of(x: Any) -> Labelled:
    """The user's own functions may take states that are not numbers."""
    try:
        return read("x", x, dates=True)
    except TypeError:
        index = getattr(x, "index", None)
        count = len(next(iter(x.values())) if isinstance(x, Mapping) else x)
        axes = (Index(index) if hasattr(index, "get_indexer") else None,)
        return Labelled("x", np.empty(count), axes)


def _guide(parts: list[Labelled]) -> Labelled:
    """The input whose rows the others follow: the first with labels, or else the first."""
    tables = [part for part in parts if part.axes] or parts
    guide = next((part for part in tables if part.axes and part.axes[0] is not None), tables[0])
    for part in (guide, tables[0]):
        if not part.axes or len(part.values) < 2:
            raise ValueError(f"`{part.name}` must have many rows, got shape {part.values.shape}.")
    if guide is not tables[0] and len(guide.values) != len(tables[0].values):
        return tables[0]
    return guide


def _time_order(index: Index | None) -> Any:
    if index is not None and hasattr(index.keys, "asi8"):
        return np.argsort(index.keys.asi8, kind="stable")
    return slice(None)


def count_crossed(var: np.ndarray, es: np.ndarray, *, most: int) -> int:
    """In how many rows ES is below VaR by more than rounding. Over `most` are refused."""
    crossed = es < var - _ROUNDING * np.abs(var)
    if (count := np.count_nonzero(crossed)) > most:
        row = int(np.argmax(crossed))
        raise ValueError(
            f"`fit` gives an ES below the VaR in {count:,} of {len(var):,} rows, which no law has: "
            f"at row {row}, {es[row]:.7g} against {var[row]:.7g}. Give the pair in the order "
            "(var, es), both as losses, where larger is worse. If two models cross, raise the ES "
            "with `np.maximum(es, var)`."
        )
    return int(count)
