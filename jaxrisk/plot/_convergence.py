"""An estimate along its run."""

from typing import Any

import numpy as np

from jaxrisk._summaries import TailEstimate
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    STYLES,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    named,
    percent,
    scenario_of,
    shade,
)


def convergence(
    estimate: TailEstimate, *, confidence: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw VaR and ES against the number of draws, each in its confidence band.

    The estimate must come from a run with `history=jaxrisk.History()`, for one scenario.
    """
    check_kind("estimate", estimate, TailEstimate, "an estimator such as `var_es`")
    history = estimate.history
    if history is None:
        raise ValueError("`estimate` has no history. Run with `history=jaxrisk.History()`.")
    if history.draws.ndim != 1:
        raise ValueError(f"`estimate` holds several scenarios. {ONE_SCENARIO}")
    ax = given_or_new(ax)
    draws, along = np.asarray(history.draws), history.values
    interval = along.interval(confidence)

    def by_level(values: Any) -> np.ndarray:
        return np.asarray(values).reshape(len(draws), -1).T

    alphas, oks = np.ravel(estimate.alpha), np.ravel(estimate.ok)
    for name, values, ends in (("ES", along.es, interval.es), ("VaR", along.var, interval.var)):
        for i, (line, low, high) in enumerate(zip(*map(by_level, (values, *ends)), strict=True)):
            label = flagged(f"{scenario_of(estimate)}{name} {percent(alphas[i])}", oks[i])
            named(ax.plot(draws, line, STYLES[name], color=f"C{i}")[0], label)
            shade(ax, draws, low, high, f"C{i}")
    ax.set_xscale("log")
    ax.margins(x=0)
    return finish(ax, "draws", f"loss, with {percent(confidence)} interval")
