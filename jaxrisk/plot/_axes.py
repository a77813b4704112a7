"""The one place that imports Matplotlib."""

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("`jaxrisk.plot` needs Matplotlib: `pip install matplotlib`.") from error

__all__ = ["Axes", "given_or_new"]


def given_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
