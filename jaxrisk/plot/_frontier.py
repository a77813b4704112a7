"""The best objective at each limit on ES."""

import numpy as np

from jaxrisk._optimisers import ConstrainedMinimum
from jaxrisk.plot._axes import Axes, check_kind, finish, given_or_new, named, percent


def frontier(
    minima: ConstrainedMinimum,
    *,
    as_gain: bool = False,
    label: str = "frontier",
    ax: Axes | None = None,
) -> Axes:
    """Draw the objective against the ES that was reached, with that ES's 95% interval.

    `minima` is `minimize_under_es` mapped over `limit`. With `as_gain`, minus the objective is
    drawn, such as the mean return. A cross marks each point that is not `ok`.
    """
    check_kind("minima", minima, ConstrainedMinimum, "`jaxrisk.minimize_under_es`")
    if minima.objective.ndim != 1 or minima.limit.shape != minima.objective.shape:
        raise ValueError("`minima` must come from one `jax.vmap` over a single `limit`.")
    order, estimate = np.argsort(np.asarray(minima.limit)), minima.estimate
    es, low, high, values, ok = (
        np.asarray(x)[order]
        for x in (estimate.es, *estimate.interval().es, minima.objective, minima.ok)
    )
    values = -values if as_gain else values

    ax = given_or_new(ax)
    (line,) = ax.plot(es[ok], values[ok], marker="o")
    named(line, label)
    ax.hlines(values[ok], low[ok], high[ok], color=line.get_color())
    if not ok.all():
        ax.plot(es[~ok], values[~ok], "x", color=line.get_color(), label="not ok")
    return finish(ax, f"ES at {percent(estimate.alpha[0])}", "gain" if as_gain else "objective")
