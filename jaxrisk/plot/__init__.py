"""Figures. They need Matplotlib, from the `plot` extra. Each takes and returns axes."""

from jaxrisk.plot._capital import capital, margin
from jaxrisk.plot._decisions import allocation, frontier
from jaxrisk.plot._estimates import convergence, levels, profile
from jaxrisk.plot._learnt import backtest, bands, calibration
from jaxrisk.plot._tail import exceedance, tail

__all__ = [
    "allocation",
    "backtest",
    "bands",
    "calibration",
    "capital",
    "convergence",
    "exceedance",
    "frontier",
    "levels",
    "margin",
    "profile",
    "tail",
]


def __dir__() -> list[str]:
    return __all__
