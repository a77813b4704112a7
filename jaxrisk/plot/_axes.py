"""The one place that imports Matplotlib, and the style that all figures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from jaxrisk._core import Result, ScalarLike

try:
    import matplotlib.pyplot as plt
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
except ImportError as error:
    raise ImportError("`jaxrisk.plot` needs Matplotlib: `pip install matplotlib`.") from error

STYLES = {"VaR": "--", "ES": "-"}
SHADE = 0.2
ONE_SCENARIO = "Pick a scenario with `jax.tree.map(lambda x: x[0], estimate)`."
# Matplotlib would typeset what lies between two dollar signs, or hand it all to TeX.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_DATE_TICKS = 6
# The attribute that marks an artist whose label may hold the user's words.
_NAMED = "named_by_jaxrisk"


def check_kind(name: str, value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must come from {source}, got {type(value).__name__}.")


def places_of(name: str, known: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Where each level that is asked for lies among those that the argument `name` holds."""
    matches = np.isclose(asked[:, None], known, rtol=0, atol=1e-6)
    if not matches.any(1).all():
        raise ValueError(f"`{name}` holds the levels {known}, but {asked} are drawn. Set `alpha`.")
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


def percent(share: ScalarLike) -> str:
    return f"{100 * float(share):.6g}%"


def flagged(label: str, ok: Any) -> str:
    return label if ok else f"{label} (not ok)"


def shade(
    ax: Axes,
    x: npt.ArrayLike,
    low: npt.ArrayLike,
    high: npt.ArrayLike,
    color: str,
    label: str | None = None,
) -> None:
    ax.fill_between(x, low, high, color=color, alpha=SHADE, linewidth=0, label=label)


def named(artist: Artist | Container, text: str) -> None:
    """Enter a line or a set of bars in the legend, under a text that may hold the user's words."""
    artist.set_label(text)
    setattr(artist, _NAMED, True)


def name_of(series: object, default: str) -> str:
    name = getattr(series, "name", None)
    return name if isinstance(name, str) and name else default


def scenario_of(result: Result) -> str:
    """The labels of a result that was picked from a labelled batch, to go before a legend entry."""
    texts = [str(labels.texts().flat[0]) for labels in result._labels]
    return f"{', '.join(texts)}: " if texts else ""


def label_dates(ax: Axes, times: Sequence[float] | np.ndarray | Array, result: Result) -> None:
    """Write the labels of a result's dates, if it has any, at some of their `times`."""
    for labels in result._labels:
        few = slice(None, None, -(-len(times) // _MOST_DATE_TICKS))
        texts = labels.texts().reshape(len(times), -1)[few, 0].tolist()
        ax.set_xticks(np.asarray(times)[few], texts, rotation=20, ha="right", **VERBATIM)


def finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set_xlabel(xlabel, **VERBATIM)
    ax.set_ylabel(ylabel, **VERBATIM)
    # Matplotlib leaves out of a legend each label that starts with an underscore.
    ours = [artist for artist in (*ax.lines, *ax.containers) if hasattr(artist, _NAMED)]
    others = [x for x in ax.get_legend_handles_labels()[0] if not hasattr(x, _NAMED)]
    handles: list[Any] = [*others, *ours]
    legend = ax.legend(handles, [""] * len(handles), ncols=1 + (len(handles) > 4), fontsize="small")
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        text.set(text=handle.get_label(), **VERBATIM if hasattr(handle, _NAMED) else {})
    return ax
