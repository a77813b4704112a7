"""Economic capital through time."""

from typing import Any

import numpy as np

from jaxrisk.capital import CapitalProfile
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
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
    profile: CapitalProfile, alpha: Any = None, *, confidence: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the mean capital with its interval, and the bands of 50% and 90% of the scenarios.

    Args:
        alpha: One or several of the profile's levels. The default is all.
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
    held = levels[:, 0]
    drawn = range(len(held)) if alpha is None else places_of("profile", held, np.ravel(alpha))
    ax = given_or_new(ax)
    for i in drawn:
        reach = np.maximum([mean[i] - low[i], high[i] - mean[i]], 0)
        label = flagged(f"mean ES {percent(held[i])}", ok[i].all())
        ax.errorbar(dates, mean[i], reach, marker=".", capsize=2, color=f"C{i}", label=label)
        meaning = "50% and 90% of scenarios" if i == drawn[0] else None
        shade(ax, dates, edges[0][i], edges[1][i], f"C{i}", meaning)
        shade(ax, dates, edges[2][i], edges[3][i], f"C{i}")
    label_dates(ax, dates, profile)
    return finish(ax, "time", f"economic capital, with {percent(confidence)} interval")
