"""An estimate along its run."""

from typing import Any

import numpy as np

from jaxrisk.plot._axes import Axes, given_or_new
from jaxrisk.tail import TailEstimate


def convergence(estimate: TailEstimate, ax: Axes | None = None, confidence: float = 0.95) -> Axes:
    """Draw VaR and ES against the number of draws, each in its confidence band.

    The estimate must come from a run with `history=jaxrisk.History()`, for one scenario.
    """
    history = estimate.history
    if history is None:
        raise ValueError("`estimate` has no history. Run with `history=jaxrisk.History()`.")
    if history.draws.ndim != 1:
        raise ValueError(
            "`estimate` holds several scenarios. Pick one with "
            "`jax.tree.map(lambda x: x[0], estimate)`."
        )
    ax = given_or_new(ax)
    draws, along = np.asarray(history.draws), history.values
    interval = along.interval(confidence)

    def by_level(values: Any) -> np.ndarray:
        return np.asarray(values).reshape(len(draws), -1).T

    for name, style, values, (low, high) in (
        ("ES", "-", along.es, interval.es),
        ("VaR", "--", along.var, interval.var),
    ):
        rows = zip(np.ravel(estimate.alpha), *map(by_level, (values, low, high)), strict=True)
        for i, (alpha, line, below, above) in enumerate(rows):
            ax.plot(draws, line, style, color=f"C{i}", label=f"{name} {100 * alpha:.6g}%")
            ax.fill_between(draws, below, above, color=f"C{i}", alpha=0.2, linewidth=0)
    ax.set(xscale="log", xlabel="draws", ylabel=f"loss, with {100 * confidence:g}% band")
    ax.margins(x=0)
    ax.legend(ncols=2, fontsize="small")
    return ax
