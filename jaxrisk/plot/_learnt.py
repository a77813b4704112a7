"""A fit's figures along one column, its calibration, and forecasts through time."""

from typing import Any

import numpy as np
from scipy import special

from jaxrisk._core import DATE, DURATION, Index, LevelsLike, TableLike, as_count, read
from jaxrisk.learn import Fit, ForecastLike, as_losses, breaches, forecasts, rate_interval
from jaxrisk.plot._axes import (
    STYLES,
    Axes,
    check_kind,
    finish,
    given_or_new,
    name_of,
    percent,
    shade,
)

# Of more losses than this, only some are drawn.
_MOST_DOTS = 5000


def bands(
    fit: Fit,
    x: Any,
    y: TableLike | None = None,
    alpha: LevelsLike | None = None,
    *,
    column: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the band from VaR up to ES along one column, with the others at their medians in `x`.

    Args:
        y: Losses to draw as dots. Their other columns vary, so they may scatter more widely.
        alpha: One level or several. The default is the fit's lowest and highest.
        column: Its index, or its name in a data frame.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.fit_var_es(x, y, 0.95, key=jax.random.key(1), ensemble=1)
    >>> plot.bands(fit, x, y).get_xlabel()
    'column 0, the others at their medians'
    """
    check_kind("fit", fit, Fit, "`jaxrisk.learn`")
    rows = read("x", x, dates=True)
    states = np.asarray(fit._inputs.states(rows), float).reshape(-1, fit._inputs.columns)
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
    losses = None if y is None else as_losses("y", y, rows)
    kinds = np.broadcast_to(fit._inputs.arranged(rows, "the fit").time_kinds, rows.values.shape)
    kind = kinds.reshape(states.shape)[:, column].max()
    along, dots = _in_own_units(along, kind), _in_own_units(states[:, column], kind)
    ax = given_or_new(ax)
    if losses is not None:
        few = slice(None, None, -(-len(states) // _MOST_DOTS))
        ax.plot(dots[few], losses[few], ".", color="0.6", markersize=2, zorder=0.9)
    for i, (level, low, high) in enumerate(zip(levels, var, es, strict=True)):
        for name, figure in (("ES", high), ("VaR", low)):
            ax.plot(along, figure, STYLES[name], color=f"C{i}", label=f"{name} {percent(level)}")
        shade(ax, along, low, high, f"C{i}")
    if first < last:
        ax.set_xlim(along[0], along[-1])
    if kind == DATE:
        ax.tick_params("x", labelrotation=20)
    xlabel = names[column] if names else name_of(x, f"column {column}")
    xlabel += " in days" * bool(kind == DURATION)
    xlabel += ", the others at their medians" * (states.shape[1] > 1)
    return finish(ax, xlabel, name_of(y, "loss"))


def _in_own_units(values: np.ndarray, kind: int) -> np.ndarray:
    """A fit counts dates and durations in nanoseconds."""
    if kind == DATE:
        return (values / 1e3).astype(np.int64).astype("datetime64[us]")
    return values / 86_400e9 if kind == DURATION else values


def calibration(
    fit: ForecastLike,
    x: Any,
    y: TableLike,
    alpha: LevelsLike | None = None,
    *,
    groups: int = 8,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often unseen losses pass the VaR, in groups of rows from low forecasts to high.

    Each rate is divided by 1 - alpha, so a true VaR gives 1 in every group. `fit` is as in
    `learn.backtest`. `alpha` may hold several levels; the default is up to three of the fit's.

    >>> case = cases.InsuranceClaims()
    >>> x, y, _ = case.sample(jax.random.key(0), 4000)
    >>> plot.calibration(case.exact(x, 0.95), x, y, 0.95).get_ylabel()
    'exceedances / expected, with 95% interval'
    """
    if alpha is None and isinstance(fit, Fit):
        low, high = fit._checked(fit.levels)
        middle = float(f"{special.expit(special.logit([low, high]).mean()):.3f}")
        alpha = np.unique([low, np.clip(middle, low, high), high])
    asked = [None] if alpha is None else np.asarray(alpha).ravel()
    found = [forecasts({"fit": fit}, x, level, y=y) for level in asked]
    if any(x.fits["fit"].var.ndim != 1 for x in found):
        raise ValueError("`y` must hold one desk, and `alpha` the levels to draw.")
    groups = as_count("groups", groups, most=len(found[0].losses["y"]))
    ax = given_or_new(ax)
    for i, given in enumerate(found):
        level, var = float(given.levels), given.fits["fit"].var
        parts = np.array_split(
            breaches(given.losses["y"], var)[0][np.argsort(var, kind="stable")], groups
        )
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


def backtest(
    fit: ForecastLike,
    x: Any,
    y: TableLike,
    alpha: LevelsLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one desk's losses through time, with each level's VaR and ES, and mark the breaches.

    The arguments are those of `learn.backtest`. Rows that have dates are drawn at them.

    >>> ax = plot.backtest((48.0, None), None, jnp.arange(1000.0) % 50, 0.98)
    >>> ax.get_legend_handles_labels()[1]
    ['VaR 98%', 'breaches: 20, where 20.0 are due']
    """
    given = forecasts({"fit": fit}, x, alpha, y=y)
    (var, es), losses = given.fits["fit"], given.losses["y"]
    if losses.ndim != 1:
        raise ValueError(
            f"`y` holds {losses.shape[1]} desks. Pass one column of it, and of the forecasts."
        )
    dates = _dates(given.axes[0])
    days = np.arange(len(losses)) if dates is None else dates

    ax = given_or_new(ax)
    ax.plot(days, losses, ".", color="0.6", markersize=2)
    for i, place in enumerate(np.ndindex(given.levels.shape)):
        level, color = float(given.levels[place]), f"C{i}"
        for name, figure in (("ES", es), ("VaR", var)):
            if figure is not None:
                style = {"color": color, "linewidth": 0.8, "label": f"{name} {percent(level)}"}
                ax.plot(days, figure[:, *place], STYLES[name], **style)
        beyond, _ = breaches(losses, var[:, *place])
        label = f"breaches: {beyond.sum():,}, where {len(losses) * (1 - level):,.1f} are due"
        # One level's breaches stand out in red. Those of several keep the colours of their levels.
        color = color if given.levels.size > 1 else "C3"
        style = {"color": color, "markersize": 4 + 2 * i, "fillstyle": "none", "label": label}
        ax.plot(days[beyond], losses[beyond], "o", **style)
    if dates is not None:
        ax.tick_params("x", labelrotation=20)
    return finish(ax, "row" if dates is None else "date", name_of(y, "loss"))


def _dates(index: Index | None) -> np.ndarray | None:
    """The labels as NumPy's dates, in their own time zone, if they are pandas' dates or periods."""
    keys: Any = None if index is None else index.keys
    keys = keys.to_timestamp() if hasattr(keys, "to_timestamp") else keys
    return keys.tz_localize(None).to_numpy() if hasattr(keys, "tz_localize") else None
