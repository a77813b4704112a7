"""What the published recursion sums as it goes, and the errors of (2.13) that follow.

The average of the last iterates is off by about A^-1 times the mean of H over the same draws,
where A is the Jacobian of E[H] at the root. So its covariance is A^-1 Sigma A^-T over the number of
those draws, with Sigma the covariance of H. Both matrices are estimated along the run.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import RunningSum, Status, first_fault, map_sums, stop_gradient
from jaxrisk._engine import Trace
from jaxrisk.sa import LaneSums, RobbinsMonroState, lane_errors
from jaxrisk.systemic._estimate import AllocationEstimate
from jaxrisk.systemic._losses import LossFunction, matmul
from jaxrisk.systemic._peaks import Peaks
from jaxrisk.tail import Stretches

# How many standard errors a projection, or the start, may still move the average. Both are
# judgements. The lag is partly noise, and so is allowed more.
_MOST_PUSH, _MOST_LAG = 0.7, 3.0
# If the ridge has more than this share in a member's entry of A^-1, nothing else pins its cash.
_MOST_RIDGE = 0.1


class RecursiveAllocationEstimate(AllocationEstimate):
    """The average over the window, and what else the published scheme finds.

    Attributes:
        last_iterate: The Robbins-Monro estimate: the allocation, then the multiplier.
        field_covariance: Sigma_n of equation (2.11).
        jacobian: A_n of equation (2.12).
        box: The bounds (low, high) on the iterate at the end.
        tilts: With importance sampling, the d + 1 Esscher parameters, along a first axis.
        history: The iterate `params` and its `average` along the run, if asked for.
    """

    last_iterate: Array
    field_covariance: Array
    jacobian: Array
    box: tuple[Array, Array]
    tilts: PyTree
    history: Trace | None


class Online(NamedTuple):
    """Sums over the draws after the burn-in: of 1, H, the iterate, H H', and H's differences."""

    draws: Array
    field: Array
    iterate: Array
    squares: Array
    differences: Array


class Window(NamedTuple):
    """Sums over the averaging window: of 1, of H, and of the part of H that projection undid."""

    draws: Array
    field: Array
    undone: Array


class RecursionState(eqx.Module):
    """The state of `Recursion`.

    Attributes:
        chain: Its `params` are the last iterate: the allocation, and then the multiplier.
        tilts: With importance sampling, its `params` are the Esscher parameters.
        exits: How often a box that grows has been left.
        draws: How many draws the steps have taken.
    """

    chain: RobbinsMonroState
    tilts: RobbinsMonroState | None
    exits: Array
    draws: RunningSum
    _online: Online
    _window: Window
    _peaks: Array
    _lanes: LaneSums
    _stretches: Stretches | None = None

    @property
    def steps(self) -> Array:
        return self.chain.steps


class Errors(NamedTuple):
    """Each of the last three lists the allocation, the multiplier and then the risk.

    Attributes:
        influence: From a mean of H to the error that it makes.
        lag: How far the average lies from the root for the window's own draws.
        push: How much of that is the projection's doing.
    """

    jacobian: Array
    is_flat: Array
    influence: Array
    lag: Array
    push: Array


def with_total(rows: Array) -> Array:
    """From rows for the allocation and the multiplier: those, and then one for the risk."""
    return jnp.concatenate([rows, rows[:-1].sum(0, keepdims=True)])


def stretch_totals(state: RecursionState) -> Array:
    """Since the burn-in: the draws, and the sums of H and of the iterate."""
    online = _values(state._online)
    return jnp.hstack([online.draws, online.field, online.iterate])


def linearised(state: RecursionState) -> Errors:
    """What follows from the Jacobian A as it is estimated so far."""
    online, window = _values(state._online), _values(state._window)
    jacobian = online.differences / online.draws
    eps = float(jnp.finfo(jacobian.dtype).eps)
    # The ridge keeps the total and its error finite when the allocation is not unique.
    ridge = eps**0.75 * jnp.abs(jnp.diag(jacobian)) + eps**2
    inverse = jnp.linalg.inv(jacobian - jnp.diag(ridge))
    is_flat = jnp.any(jnp.abs(ridge * jnp.diag(inverse))[:-1] > _MOST_RIDGE)
    influence = with_total(inverse)
    lag, push = (matmul(influence, x / window.draws) for x in (window.field, window.undone))
    return Errors(jacobian, is_flat, influence, lag, push)


def window_estimate(
    state: RecursionState, loss: LossFunction, box: tuple[Array, Array], cost: Array
) -> RecursiveAllocationEstimate:
    """The result for `state`, with its error bars and its status."""
    online, window, found = _values(state._online), _values(state._window), linearised(state)
    squares, average = online.squares / online.draws, stop_gradient(state.chain.average)
    covariance = matmul(matmul(found.influence, squares), found.influence.T) / window.draws
    eps = float(jnp.finfo(average.dtype).eps)

    # Each stretch or lane has a root of its own: its mean iterate, less A^-1 times its mean of H.
    lift = with_total(jnp.eye(len(average), dtype=average.dtype))
    weights = jnp.hstack([jnp.zeros_like(lift[:, :1]), -found.influence, lift])
    efficient_stderr = jnp.sqrt(jnp.abs(jnp.diag(covariance)))

    is_mixed, degrees_of_freedom = jnp.array(True), math.inf
    if state._stretches is not None:
        spread, is_mixed = state._stretches.errors(weights)
        variances = spread**2 * online.draws / window.draws
        factors = jnp.sqrt(jnp.fmax(variances / jnp.diag(covariance), 1))
        covariance *= jnp.outer(factors, factors)
        degrees_of_freedom = Stretches.degrees_of_freedom

    # The lag is of order 1 / t, and (2.13) leaves it out; but it may be most of the multiplier's
    # error.
    covariance = covariance.at[-2, -2].add(found.lag[-2] ** 2)
    errors = jnp.sqrt(jnp.abs(jnp.diag(covariance))) + eps

    lanes, sums = None, state._lanes
    if state._stretches is None:
        lanes = lane_errors(sums.gaps(weights), sums.used, efficient_stderr, found.lag, errors)

    peaks = Peaks(state._peaks[None])
    status = first_fault(
        (jnp.isnan(peaks.largest_losses).any() | jnp.isnan(average).any(), Status.NAN_LOSS),
        ((online.draws == 0) | (window.draws == 0), Status.NOT_CONVERGED),
        *peaks.faults(stop_gradient(loss), average[:-1], online.draws),
        (~jnp.isfinite(squares.sum() + average.sum()), Status.INFINITE_LOSS),
        (found.is_flat, Status.NOT_UNIQUE),
        (jnp.any(jnp.abs(found.push) > _MOST_PUSH * errors), Status.PROJECTION_ACTIVE),
        (~jnp.all(jnp.abs(found.lag) <= _MOST_LAG * errors) | ~is_mixed, Status.NOT_CONVERGED),
    )
    return RecursiveAllocationEstimate._of(
        status,
        with_total(state.chain.average),
        covariance,
        lanes,
        cost=cost,
        last_iterate=state.chain.params,
        field_covariance=squares,
        jacobian=found.jacobian,
        box=box,
        tilts=state.tilts and state.tilts.params,
        history=None,
        _degrees_of_freedom=degrees_of_freedom,
    )


def _values(sums: PyTree) -> PyTree:
    return map_sums(lambda total: total.value, sums)
