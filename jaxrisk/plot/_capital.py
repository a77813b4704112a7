"""Economic capital through time."""

import numpy as np

from jaxrisk.capital import CapitalProfile
from jaxrisk.plot._axes import Axes, given_or_new


def capital(profile: CapitalProfile, ax: Axes | None = None, *, level: int | None = None) -> Axes:
    """Draw the mean capital with its 95% interval, and the bands of 50% and 90% of the scenarios.

    Args:
        level: Which of the profile's levels to draw, by its index. By default all.
    """
    if not isinstance(profile, CapitalProfile) or profile.dates.ndim != 1:
        raise ValueError(
            "`profile` must be one result of `economic_capital`, or the `.profile` of a risk "
            "margin on a grid."
        )
    ax, dates = given_or_new(ax), np.asarray(profile.dates)
    alpha, mean, low, high, *edges = (
        np.reshape(x, (len(dates), -1)).T
        for x in (
            profile.alpha,
            profile.mean,
            *profile.interval(),
            *profile.band(0.5),
            *profile.band(0.9),
        )
    )
    for i in range(len(alpha)) if level is None else [level]:
        reach = np.maximum([mean[i] - low[i], high[i] - mean[i]], 0)
        bars = ax.errorbar(dates, mean[i], reach, marker=".", label=f"mean ES at {alpha[i, 0]:.4g}")
        for bottom, top in (edges[:2], edges[2:]):
            ax.fill_between(dates, bottom[i], top[i], color=bars[0].get_color(), alpha=0.15, lw=0)
    ax.set(xlabel="date", ylabel="economic capital")
    ax.legend(fontsize="small")
    return ax
