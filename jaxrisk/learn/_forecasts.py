"""Forecasts to be checked, whether a fit made them or anything else."""

from typing import Any

import numpy as np

from jaxrisk.learn._data import as_level, as_losses
from jaxrisk.learn._fit import Fit


def forecasts(fit: Any, x: Any, alpha: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """VaR and ES for each row in float64, and their level."""
    if isinstance(fit, Fit):
        level = as_level(fit._checked(alpha))
        var, es = fit.var_es(x, level)
    elif isinstance(fit, tuple | list) and len(fit) == 2:
        level = as_level(alpha)
        var, es = (_values(part, x) for part in fit)
    else:
        raise TypeError(
            "`fit` must be a fit, or a pair (var, es) of functions of `x` or of their values, got "
            f"{type(fit).__name__}."
        )
    shape = np.shape(var if x is None else x)
    if not shape or shape[0] < 2:
        raise ValueError(f"`x` must have many rows, got shape {shape}.")

    def column(name: str, values: Any) -> np.ndarray:
        values = np.broadcast_to(values, shape[:1]) if np.ndim(values) == 0 else values
        return as_losses(name, values, shape[0]).astype(float)

    return column("var", var), column("es", es), level


def _values(forecast: Any, x: Any) -> Any:
    return forecast(x) if callable(forecast) else forecast
