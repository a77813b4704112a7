"""Economic capital and the initial margin through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrisk._core import LevelsLike, TableLike
from jaxrisk._summaries import TailEstimate
from jaxrisk.capital import CapitalProfile, InitialMargin
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    STYLES,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    label_dates,
    percent,
    places_of,
    shade,
)


def capital(
    profile: CapitalProfile,
    alpha: LevelsLike | None = None,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the mean capital with its interval, and the bands of 50% and 90% of the scenarios.

    Args:
        alpha: One or several of the profile's levels. The default is all.

    >>> model_at = lambda t, scale: Model(lambda x: scale * x, noise.Normal())
    >>> scale_at = lambda key, t: 1 + t * jax.random.uniform(key)
    >>> profile = capital.economic_capital(
    ...     model_at, scale_at, 0.95, times=[0, 1, 2], key=jax.random.key(0), n_scenarios=64
    ... )
    >>> plot.capital(profile).get_ylabel()
    'economic capital, with 95% interval'
    """
    source = "`capital.economic_capital`, or be the `.profile` of a risk margin on a grid"
    check_kind("profile", profile, CapitalProfile, source)
    if profile.times.ndim != 1:
        raise ValueError(f"`profile` holds several profiles. {ONE_SCENARIO}")
    dates = np.asarray(profile.times)
    ends = *profile.interval(confidence), *profile.band(0.5), *profile.band(0.9)
    levels, ok, mean, low, high, *edges = (
        np.reshape(x, (len(dates), -1)).T for x in (profile.alpha, profile.ok, profile.mean, *ends)
    )
    known = levels[:, 0]
    drawn = range(len(known)) if alpha is None else places_of("profile", known, np.ravel(alpha))
    ax = given_or_new(ax)
    for i in drawn:
        reach = np.maximum([mean[i] - low[i], high[i] - mean[i]], 0)
        label = flagged(f"mean ES {percent(known[i])}", ok[i].all())
        ax.errorbar(dates, mean[i], reach, marker=".", capsize=2, color=f"C{i}", label=label)
        meaning = "50% and 90% of scenarios" if i == drawn[0] else None
        shade(ax, dates, edges[0][i], edges[1][i], f"C{i}", meaning)
        shade(ax, dates, edges[2][i], edges[3][i], f"C{i}")
    label_dates(ax, dates, profile)
    return finish(ax, "time", f"economic capital, with {percent(confidence)} interval")


_MARK: dict[str, Any] = {"markeredgecolor": "black", "markersize": 5}


def margin(
    margin: InitialMargin,
    states: TableLike,
    alpha: LevelsLike | None = None,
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

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 8000)
    >>> states, losses = x.reshape(4000, 2, -1), y.reshape(4000, 2)
    >>> margin = capital.initial_margin(states, losses, 0.95, key=jax.random.key(1))
    >>> plot.margin(margin, states).get_ylabel()
    'initial margin: mean, and 90% of paths'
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
    known = np.ravel(estimate.alpha)[: var.shape[1]]
    return var[:, places_of("nested", known, levels)]
