"""Stochastic approximation that knows no finance: kernels, step sizes, sums and the driver."""

from jaxrisk._core import RunningSum
from jaxrisk._engine import Batch, History, Kernel, Trace
from jaxrisk.sa._blocks import as_block, check_draws, step_numbers, valid_draws
from jaxrisk.sa._chains import Chains, chains
from jaxrisk.sa._feeds import Markov, Stream
from jaxrisk.sa._lanes import LaneSums, lane_errors
from jaxrisk.sa._optimizers import (
    TracedOptimizer,
    check_optimizer,
    traced_optimizer,
    traced_schedule,
)
from jaxrisk.sa._residuals import Residuals
from jaxrisk.sa._robbins_monro import BlockPlan, PowerDecay, RobbinsMonro, RobbinsMonroState
from jaxrisk.sa._run import Run, run

__all__ = [
    "Batch",
    "Chains",
    "History",
    "Kernel",
    "Markov",
    "PowerDecay",
    "RobbinsMonro",
    "RobbinsMonroState",
    "Run",
    "RunningSum",
    "Stream",
    "Trace",
    "chains",
    "run",
]


def __dir__() -> list[str]:
    return __all__
