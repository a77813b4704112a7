"""VaR and ES along the entries of a loss, such as the dates of an exposure."""

from typing import Any

import numpy as np

from jaxrisk._core import ResultsByName
from jaxrisk._summaries import TailEstimate
from jaxrisk.plot._axes import (
    STYLES,
    VERBATIM,
    Axes,
    check_kind,
    finish,
    given_or_new,
    label_dates,
    named,
    percent,
    shade,
)


def profile(
    estimate: TailEstimate | ResultsByName,
    times: Any = None,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the VaR and the ES of each entry of a loss, with their intervals.

    A cross marks each figure that is not `ok`.

    Args:
        estimate: That of a loss that is a vector, or a dict of numbers.
        times: Where each entry stands. With them the figures are joined into curves. Without, they
            stand side by side, under their labels if they have any.
    """
    names = None
    if isinstance(estimate, ResultsByName):
        names, parts = list(map(str, estimate.keys())), [part for _, part in estimate.items()]
    else:
        parts = [estimate]
    for part in parts:
        check_kind("estimate", part, TailEstimate, "an estimator such as `var_es`")
        if part.cost.ndim != (0 if names else 1):
            raise ValueError(
                "`estimate` must be for a loss that is a vector, or a dict of numbers, but its "
                f"loss has the shape {part.cost.shape}. Draw one part, such as `estimate[name]`."
            )
    count = len(parts) if names else len(parts[0].cost)
    places = np.arange(count) if times is None else np.asarray(times)
    if places.shape != (count,):
        raise ValueError(f"`times` must hold one for each of {count} entries, got {places.shape}.")

    def by_level(arrays: list[Any]) -> np.ndarray:
        return np.reshape(arrays, (count, -1)).T

    ax, intervals = given_or_new(ax), [part.interval(confidence) for part in parts]
    ok, alphas = by_level([part.ok for part in parts]), by_level([part.alpha for part in parts])
    for name, field, marker in (("VaR", "var", "_"), ("ES", "es", "o")):
        values = by_level([getattr(part, field) for part in parts])
        lows, highs = (by_level([getattr(x, field)[end] for x in intervals]) for end in (0, 1))
        for level, (value, low, high) in enumerate(zip(values, lows, highs, strict=True)):
            color = f"C{level}"
            if times is None:
                (line,) = ax.plot(places, value, marker, color=color)
                ax.vlines(places, low, high, color=color)
            else:
                (line,) = ax.plot(places, value, STYLES[name], color=color)
                shade(ax, places, low, high, color)
            named(line, f"{name} at {percent(alphas[level, 0])}")
            ax.plot(places[~ok[level]], value[~ok[level]], "x", color="black")
    if names and times is None:
        ax.set_xticks(places, names, rotation=20, ha="right", **VERBATIM)
    elif not names:
        label_dates(ax, places, parts[0])
    return finish(ax, "" if times is None else "time", f"loss, with {percent(confidence)} interval")
