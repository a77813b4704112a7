"""A fit's figures along one column, and its calibration."""

from typing import Any

import numpy as np
from scipy import special

from jaxrisk._checks import as_count
from jaxrisk.learn import Fit
from jaxrisk.learn._backtest import rate_interval
from jaxrisk.learn._data import as_losses
from jaxrisk.learn._forecasts import forecasts
from jaxrisk.plot._axes import STYLES, Axes, check_kind, finish, given_or_new, percent, shade

_MOST_DOTS = 5000


def bands(
    fit: Fit,
    x: Any,
    y: Any = None,
    alpha: Any = None,
    *,
    column: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the band from VaR up to ES along one column, with the others at their medians in `x`.

    Args:
        y: Losses to draw as dots. Their other columns vary, so they may scatter more widely.
        alpha: One level or several. The default is the fit's lowest and highest.
        column: Its index, or its name in a data frame.
    """
    check_kind("fit", fit, Fit, "`jaxrisk.learn`")
    states = np.asarray(fit._inputs.states(x), float).reshape(-1, fit._inputs.columns)
    names = fit._inputs.names
    if isinstance(column, str):
        if column not in (names or ()):
            raise ValueError(f"`column` is {column!r}, but the fit's columns are named {names}.")
        column = (names or ()).index(column)
    column = as_count("column", column, least=0, most=states.shape[1] - 1)
    levels = np.ravel(fit._checked(np.unique(fit.levels) if alpha is None else alpha))
    first, last = np.quantile(states[:, column], [0.002, 0.998])
    along = np.linspace(first, last, 200)
    line = np.tile(np.median(states, axis=0), (len(along), 1))
    line[:, column] = along
    var, es = (np.asarray(figure).T for figure in fit.var_es(line, levels))
    losses = None if y is None else as_losses("y", y, len(states))
    ax = given_or_new(ax)
    if losses is not None:
        few = slice(None, None, -(-len(states) // _MOST_DOTS))
        ax.plot(states[few, column], losses[few], ".", color="0.6", markersize=2, zorder=0.9)
    for i, (level, low, high) in enumerate(zip(levels, var, es, strict=True)):
        for name, figure in (("ES", high), ("VaR", low)):
            ax.plot(along, figure, STYLES[name], color=f"C{i}", label=f"{name} {percent(level)}")
        shade(ax, along, low, high, f"C{i}")
    if first < last:
        ax.set_xlim(first, last)
    xlabel = names[column] if names else f"column {column}"
    return finish(ax, xlabel + ", the others at their medians" * (states.shape[1] > 1), "loss")


def calibration(
    fit: Any,
    x: Any,
    y: Any,
    alpha: Any = None,
    *,
    groups: int = 8,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often unseen losses pass the VaR, in groups of rows from low forecasts to high.

    Each rate is divided by 1 - alpha, so a true VaR gives 1 in every group. `fit` is as in
    `learn.backtest`. `alpha` may hold several levels; the default is up to three of the fit's.
    """
    if alpha is None and isinstance(fit, Fit):
        low, high = fit._checked(fit.levels)
        middle = float(f"{special.expit(special.logit([low, high]).mean()):.3f}")
        alpha = np.unique([low, np.clip(middle, low, high), high])
    found = [forecasts(fit, x, level) for level in np.asarray(alpha).ravel()]
    losses = as_losses("y", y, len(found[0][0]))
    groups = as_count("groups", groups, most=len(losses))
    ax = given_or_new(ax)
    for i, (var, _, level) in enumerate(found):
        parts = np.array_split((losses > var)[np.argsort(var, kind="stable")], groups)
        counts, rows = np.array([(part.sum(), len(part)) for part in parts]).T
        reach = np.abs(np.array(rate_interval(counts, rows, confidence)) - counts / rows)
        # Levels stand a little apart, so that their bars do not hide each other.
        places = np.arange(1, groups + 1) + 0.3 * (i - (len(found) - 1) / 2) / len(found)
        style = {"fmt": "o", "markersize": 4, "capsize": 2, "color": f"C{i}"}
        due = 1 - level
        ax.errorbar(
            places, counts / rows / due, reach / due, label=f"VaR {percent(level)}", **style
        )
    ax.axhline(1, linestyle=":", color="black")
    ax.locator_params("x", integer=True)
    xlabel = "group of rows, from the lowest VaR to the highest"
    return finish(ax, xlabel, f"exceedances / expected, with {percent(confidence)} interval")
