"""`shortfall_allocation`: the default method, with nothing to tune."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_key
from jaxrisk._compile import on_cpu
from jaxrisk._model import Model, check_model
from jaxrisk._result import Status, first_fault
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.systemic._constructions import check_loss_function
from jaxrisk.systemic._derivative import Solution, with_derivatives
from jaxrisk.systemic._estimate import AllocationEstimate
from jaxrisk.systemic._losses import LossFunction
from jaxrisk.systemic._search import Found, Search
from jaxrisk.systemic._system import Blocks, System
from jaxrisk.tail._blocks import block_budget, fit_to_memory

# Larger blocks are no faster on a CPU, and would make the first stage's many passes dear.
_CPU_BLOCK = 2**12
_LEAST_DRAWS = 256


def shortfall_allocation(
    model: Model,
    loss_function: Callable[[Array], Any],
    *,
    key: PRNGKeyArray,
    n: int | float,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> AllocationEstimate:
    """The least total cash that makes a system acceptable, and each member's part of it:

        minimise sum_i m_i  such that  E[l(X - m)] <= 0

    This is the multivariate shortfall risk, as in Kaakai, Matoussi and Tamtalini (2024). The
    figures solve that problem on the `n` draws, to a fraction of their standard errors, in memory
    that does not grow with `n`. The allocation, the risk and the multiplier have derivatives by
    the parameters of the model and of the loss function, in forward and in reverse mode.

    Args:
        model: Its loss returns the vector X of the members' losses, or a scalar for one member.
        loss_function: l, such as `ExponentialLoss`; or any function of a vector that is
            increasing, convex and negative somewhere.
        n: The number of draws, at least 256. Some are made more than once; `cost` counts those.
        block_size: Draws made at once, a power of two.

    >>> model = cases.GaussianPair(correlation=0.0).model()
    >>> loss = systemic.ExponentialLoss(systemic_weight=1.0, risk_aversion=1.0)
    >>> estimate = systemic.shortfall_allocation(model, loss, key=jax.random.key(0), n=2**20)
    >>> print(f"{estimate.allocation[0]:.2f} {estimate.risk:.2f}")
    0.50 1.00
    """
    check_model(model)
    check_loss_function(loss_function)
    n = as_count("n", n, least=_LEAST_DRAWS)
    if block_size is None and on_cpu():
        block_size = min(_CPU_BLOCK, 1 << (n - 1).bit_length())
    launch = Launch("shortfall_allocation", mesh, progress, checkpoint, 4 * work_of(model, n))
    return _run(launch, model, loss_function, as_key(key), block_budget(n, block_size))


@launched
def _run(
    engine: Engine, model: Model, loss_function: Any, key: PRNGKeyArray, budget: Budget
) -> AllocationEstimate:
    system = System.of(model, loss_function, key)
    loss, losses = system.loss, system.model.loss
    widest = Model(lambda x: loss._gradients(losses(x)[:, None]), model.noise)
    budget = fit_to_memory(budget.on(engine), widest, key)
    key, dither_key = jax.random.split(key)
    blocks = Blocks.of(system, key, dither_key, budget.batch_size)

    found = Search(held(loss), held(blocks), key, budget).run()
    best = found.best
    solution = Solution(best.figures, best.point.width, best.model.own, found.spread, key, budget)
    return AllocationEstimate.of(
        _status(found, held(loss), budget),
        with_derivatives((loss, blocks), solution),
        best.covariance,
        cost=found.cost,
        _degrees_of_freedom=LANES - 1 if blocks.simulator.replicated else math.inf,
    )


def _status(found: Found, loss: LossFunction, budget: Budget) -> Array:
    best, largest = found.best, found.peaks.largest_losses
    infinite = jnp.isinf(largest).any()
    # The search ends on sums that are not finite only where no net loss is positive.
    undefined = ~best.is_finite & jnp.isnan(best.model.value) & ~infinite
    return first_fault(
        (jnp.isnan(largest).any() | undefined, Status.NAN_LOSS),
        (infinite | ~best.is_finite, Status.INFINITE_LOSS),
        *found.peaks.faults(
            loss, best.allocation, budget.draws.astype(largest.dtype), best.is_thin
        ),
        (~best.settled, Status.NOT_CONVERGED),
        (best.is_flat, Status.NOT_UNIQUE),
    )
