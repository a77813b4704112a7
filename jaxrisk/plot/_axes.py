"""The one place that imports Matplotlib, and the style that all figures share."""

from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("`jaxrisk.plot` needs Matplotlib: `pip install matplotlib`.") from error

STYLES = {"VaR": "--", "ES": "-"}
SHADE = 0.2
ONE_SCENARIO = "Pick a scenario with `jax.tree.map(lambda x: x[0], estimate)`."


def check_kind(name: str, value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must come from {source}, got {type(value).__name__}.")


def places_of(name: str, held: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Where each level that is asked for lies among those that the argument `name` holds."""
    matches = np.isclose(asked[:, None], held, rtol=0, atol=1e-6)
    if not matches.any(1).all():
        raise ValueError(f"`{name}` holds the levels {held}, but {asked} are drawn. Set `alpha`.")
    return matches.argmax(1)


def given_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(
            f"`ax` must be one Matplotlib axes, got {type(ax).__name__}. "
            "From `figure, axes = plt.subplots(1, 2)`, pass `axes[0]`."
        )
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    return ax


def percent(share: Any) -> str:
    return f"{100 * float(share):.6g}%"


def flagged(label: str, ok: Any) -> str:
    return label if ok else f"{label} (not ok)"


def shade(ax: Axes, x: Any, low: Any, high: Any, color: str, label: str | None = None) -> None:
    ax.fill_between(x, low, high, color=color, alpha=SHADE, linewidth=0, label=label)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(ncols=1 + (len(ax.get_legend_handles_labels()[0]) > 4), fontsize="small")
    return ax
