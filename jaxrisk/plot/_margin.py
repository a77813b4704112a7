"""The initial margin through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk._summaries import TailEstimate
from jaxrisk.capital import InitialMargin
from jaxrisk.plot._axes import (
    STYLES,
    Axes,
    check_kind,
    finish,
    given_or_new,
    label_dates,
    percent,
    places_of,
    shade,
)

_MARK: dict[str, Any] = {"markeredgecolor": "black", "markersize": 5}


def margin(
    margin: InitialMargin,
    states: Any,
    alpha: Any = None,
    *,
    nested: Mapping[float, TailEstimate] | None = None,
    band: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean margin over the paths `states`, in a band that holds the share `band` of them.

    Args:
        alpha: One level or several. The default is the margin's lowest and highest.
        nested: For some times, the result of `conditional_var_es` on those paths at those levels.
            Its mean and band are marked in the colour of each level.
    """
    check_kind("margin", margin, InitialMargin, "`capital.initial_margin`")
    fit = margin.fits[0]
    levels = np.ravel(fit._checked(np.unique(fit.levels) if alpha is None else alpha))
    profile = np.asarray(margin.profile(states, levels, band))
    benchmarks = {time: _at_levels(estimate, levels) for time, estimate in (nested or {}).items()}
    ax = given_or_new(ax)
    for i, (level, (mean, low, high)) in enumerate(
        zip(levels, np.moveaxis(profile, -1, 0), strict=True)
    ):
        ax.plot(margin.times, mean, STYLES["VaR"], color=f"C{i}", label=f"VaR {percent(level)}")
        shade(ax, margin.times, low, high, f"C{i}")
    for time, var in benchmarks.items():
        ends = np.quantile(var, [(1 - band) / 2, (1 + band) / 2], axis=0)
        for i, mean in enumerate(var.mean(0)):
            ax.plot(time, mean, "o", color=f"C{i}", **_MARK)
            ax.plot([time, time], ends[:, i], "d", color=f"C{i}", **_MARK)
    if benchmarks:
        ax.plot([], [], "o", color="white", label="nested: mean", **_MARK)
        ax.plot([], [], "d", color="white", label="nested: ends of the band", **_MARK)
    label_dates(ax, margin.times, margin)
    return finish(ax, "time", f"initial margin: mean, and {percent(band)} of paths")


def _at_levels(estimate: TailEstimate, levels: np.ndarray) -> np.ndarray:
    """The VaR by path and level."""
    if not isinstance(estimate, TailEstimate) or estimate.var.ndim == 0:
        raise TypeError("`nested` must map times to results of `conditional_var_es`.")
    var = np.asarray(estimate.var).reshape(len(estimate.var), -1)
    held = np.ravel(estimate.alpha)[: var.shape[1]]
    return var[:, places_of("nested", held, levels)]
