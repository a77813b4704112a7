"""`shortfall_allocation`: the least cash that makes a system acceptable, by Newton's method.

The problem is to minimise sum_i m_i such that E[l(X - m)] <= 0 (Kaakai, Matoussi and Tamtalini,
2024). At the optimum the constraint binds, and every member has the same mean gradient of l. With
the expectation replaced by a mean over n draws, those are d + 1 equations that sequential quadratic
programming solves (`_newton/_quadratic.py`). Each step needs only sums over the draws, so none are
stored: a pass makes them again from their key (`_newton/_pass.py`).

Most steps are taken on the first few draws, and each later stage has eight times as many
(`_newton/_search.py`), so a run costs little more than one pass. The last step's matrix carries the
covariance of the sums to that of the figures, as for any M-estimator, and also gives their
derivatives by the implicit function theorem (`_newton/_derivative.py`).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    Status,
    as_count,
    as_key,
    bytes_per_item,
    first_fault,
    on_cpu,
    stop_gradient,
)
from jaxrisk._engine import (
    Budget,
    Engine,
    Launch,
    Source,
    block_budget,
    blocks_a_step,
    largest_block,
    launched,
)
from jaxrisk._methods import Call, Method, Pilot, method_for, pilot_key, prepared
from jaxrisk._model import LossModel, check_traceable_model
from jaxrisk.noise import LANES
from jaxrisk.systemic._constructions import check_loss_function
from jaxrisk.systemic._estimate import AllocationEstimate
from jaxrisk.systemic._losses import LossFunction, matmul
from jaxrisk.systemic._newton._blocks import Blocks
from jaxrisk.systemic._newton._derivative import Solution, with_derivatives
from jaxrisk.systemic._newton._pass import take_pass
from jaxrisk.systemic._newton._quadratic import ridge
from jaxrisk.systemic._newton._search import Found, Search
from jaxrisk.systemic._system import System

# Larger blocks are no faster on a CPU, and would make the first stage's many passes dear.
_BLOCK = 2**12
# A run has eight draws in each lane at least. So many also give the pilot a typical loss.
_LEAST_DRAWS = 256
# The mean loss function draws on the body and on far tails alike, so a pilot covers all of these.
_PILOT_TAILS = (0.9, 0.3, 0.03, 1e-3, 1e-5)


def shortfall_allocation(
    model: LossModel,
    loss_function: Callable[[Array], ArrayLike],
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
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
        model: Its loss, or its cash flow, gives the vector X of the members' losses, or a scalar
            for one member.
        loss_function: l, such as `ExponentialLoss`; or any function of a vector that is
            increasing, convex and negative somewhere.
        n: The number of draws, at least 256: by default 2^20, or 2^16 outer draws. Some are made
            more than once; `cost` counts those.
        method: `Plain()`, the default for a `Model`; `Importance()`; or `Nested()`, the default for
            a `NestedModel`.
        block_size: Draws made at once, a power of two.

    >>> model = cases.GaussianPair(correlation=0.0).model()
    >>> loss = systemic.ExponentialLoss(systemic_weight=1.0, risk_aversion=1.0)
    >>> estimate = systemic.shortfall_allocation(model, loss, key=jax.random.key(0), n=2**20)
    >>> print(f"{estimate.allocation[0]:.2f} {estimate.risk:.2f}")
    0.50 1.00
    """
    check_traceable_model(model, "model")
    check_loss_function(loss_function)
    key, method = as_key(key), method_for(model, method, for_means=True)
    if method.only_for_tails:
        raise TypeError(
            f"`method` is {type(method).__name__}, which cannot find an allocation: "
            f"{method.only_for_tails}. For a `NestedModel` use `methods.Nested()`."
        )
    call = Call.of(
        None if n is None else as_count("n", n, least=_LEAST_DRAWS), method.default_draws
    )
    if block_size is None:
        block_size = min(_BLOCK, 1 << (call.n - 1).bit_length())
    system = System.of(model, loss_function, key)
    ready, work = prepared(method, system.model, call, key), method.work(system.model, call)
    launch = Launch("shortfall_allocation", mesh, progress, checkpoint, 4 * work)
    return _run(launch, system, ready, key, block_budget(call.n, block_size))


@launched
def _run(
    engine: Engine, system: System, method: Method, key: PRNGKeyArray, budget: Budget
) -> AllocationEstimate:
    model, loss = system.model, system.loss
    width = bytes_per_item(lambda x: loss._gradients(x[:, None]), model._loss_shapes)
    widest = largest_block(jax.ShapeDtypeStruct((width,), jnp.uint8))
    size = min(budget.batch_size, widest, method.largest_block(model, key))
    budget = by_block = budget.on(engine).in_batches_of(size)
    budget = budget.joined(1 if on_cpu() else blocks_a_step(size, budget.length))
    pilot = _pilot(stop_gradient(system), method, pilot_key(key), budget)
    key, dither_key = jax.random.split(key)

    def blocks_of(source: Source) -> Blocks:
        return Blocks.of(source, budget, key, dither_key)

    blocks = blocks_of(method.source(model, pilot.plan, key, size))
    found = Search(stop_gradient(loss), stop_gradient(blocks), key, budget).run()
    best, draws = found.best, found.cost + jnp.asarray(pilot.cost, float)
    status = _status(found, stop_gradient(loss), budget)
    if pilot.doubt is not None:
        status = jnp.where(
            (status == 0) & (pilot.doubt == int(Status.NAN_LOSS)), pilot.doubt, status
        )
    bias, cost_of_a_draw = None, method.cost_of_a_draw(budget.draws)
    cost = draws * cost_of_a_draw
    if (how := method.extrapolation(stop_gradient(model), pilot.plan, key, by_block)) is not None:

        def change_at(place: Array) -> Array:
            others = stop_gradient(blocks_of(how.source_at(how.settings[place])))
            return _change_on(others, stop_gradient(loss), found, key, budget, place)

        changes = jax.lax.map(change_at, jnp.arange(1, len(how.settings), dtype=jnp.int32))
        bias = -matmul(how.weights[1:].astype(changes.dtype), changes)
        errors = jnp.sqrt(jnp.abs(jnp.diag(best.covariance)))
        is_biased = ~jnp.all(jnp.abs(bias) <= errors)
        status = jnp.where(status > 0, status, first_fault((is_biased, how.doubt)))
        cost += budget.draws * (how.cost_of_a_draw - cost_of_a_draw)
    solution = Solution(best.figures, best.point.width, best.model.own, found.spread, key, budget)
    return AllocationEstimate._of(
        status,
        with_derivatives((loss, blocks), solution),
        best.covariance,
        best.lanes,
        cost=cost,
        allocation_bias=None if bias is None else bias[:-2],
        _degrees_of_freedom=LANES - 1 if blocks.source.replicated else math.inf,
    )


def _pilot(system: System, method: Method, key: PRNGKeyArray, budget: Budget) -> Pilot:
    """The method's pilot, on the loss function net of each member's typical loss."""
    model = system.model._stand_in(key)
    first = model._draw_block(key, jnp.int32(0), _LEAST_DRAWS)
    typical = first.mean(0) + first.std(0) / 2

    def severity(x: Array) -> Array:
        largest = jnp.finfo(x.dtype).max
        return jnp.arcsinh(jnp.minimum(system.loss._values((x - typical)[:, None])[0], largest))

    tails = jnp.asarray(_PILOT_TAILS, system.dtype)
    return stop_gradient(method.plan(model._mapped(severity, key), tails, key, budget))


def _change_on(
    blocks: Blocks,
    loss: LossFunction,
    found: Found,
    key: PRNGKeyArray,
    budget: Budget,
    place: Array,
) -> Array:
    """How far the figures would move on other losses from the same draws, to first order."""
    point, model = found.best.point, found.best.model
    moments = take_pass(loss, blocks, point, key, budget, place=place)[0]
    influence = model.influence(model.inverse(ridge(model, found.spread)))
    return matmul(influence, moments.means - model.means_at(point))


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
