"""The curve of exceedance probabilities."""

import numpy as np

from jaxrisk._core import check_choice
from jaxrisk._measures import Exceedance
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    SHADE,
    Axes,
    check_kind,
    finish,
    given_or_new,
    named,
    percent,
)


def exceedance(
    curve: Exceedance,
    *,
    by: str = "probability",
    confidence: float = 0.95,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of passing each threshold, in its confidence band.

    With `by="return period"` the loss is drawn against `curve.return_period`, as catastrophe
    modellers read it. Thresholds that no draw has passed are left out, and a cross marks each
    that is not `ok`.
    """
    check_kind("curve", curve, Exceedance, "`jaxrisk.exceedance`")
    check_choice("by", by, ("probability", "return period"))
    if curve.probability.ndim != 1:
        raise ValueError(f"`curve` must hold one list of thresholds. {ONE_SCENARIO}")
    order = np.argsort(np.asarray(curve.thresholds))
    order = order[np.asarray(curve.probability)[order] > 0]
    losses, ok = np.asarray(curve.thresholds)[order], np.asarray(curve.ok)[order]
    chances = [
        np.asarray(x, float)[order]
        for x in (curve.probability, *curve.interval(confidence).probability)
    ]

    ax, band = given_or_new(ax), {"alpha": SHADE, "linewidth": 0}
    if by == "probability":
        x, y, names = losses, chances[0], ("loss", "probability of a larger loss")
        (line,) = ax.semilogy(x, y)
        ax.fill_between(x, chances[1], chances[2], color=line.get_color(), **band)
    else:
        rate = curve.events_per_year
        periods = [1 / (x * (1 if rate is None else np.asarray(rate)[order])) for x in chances]
        unit = "" if rate is None else ", years"
        x, y, names = periods[0], losses, (f"return period{unit}", "loss")
        (line,) = ax.semilogx(x, y)
        ax.fill_betweenx(y, periods[2], periods[1], color=line.get_color(), **band)
    named(line, f"{label}, with its {percent(confidence)} band")
    if not ok.all():
        ax.plot(x[~ok], y[~ok], "x", color=line.get_color(), label="not ok")
    return finish(ax, *names)
