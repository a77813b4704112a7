"""Stochastic approximation that knows no finance: kernels, step sizes, sums and the driver."""

from jaxrisk.sa._history import History, Trace
from jaxrisk.sa._kernel import Batch, Kernel
from jaxrisk.sa._robbins_monro import PowerDecay, RobbinsMonro, RobbinsMonroState
from jaxrisk.sa._run import Run, run
from jaxrisk.sa._sums import RunningSum

__all__ = [
    "Batch",
    "History",
    "Kernel",
    "PowerDecay",
    "RobbinsMonro",
    "RobbinsMonroState",
    "Run",
    "RunningSum",
    "Trace",
    "run",
]
