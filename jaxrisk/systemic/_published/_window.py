"""The end of the published recursion: its average, the errors of (2.13), and its status."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Status, first_fault, map_sums
from jaxrisk._engine import Trace
from jaxrisk.systemic._losses import matmul
from jaxrisk.systemic._published._recursion import (
    Recursion,
    RecursionState,
    RecursiveAllocationEstimate,
)

# How many standard errors a projection, or the start, may still move the average.
_MOST_PUSH, _MOST_LAG = 0.7, 3.0


def window_estimate(
    kernel: Recursion, state: RecursionState, draws: Array, history: Trace | None
) -> RecursiveAllocationEstimate:
    online, window = map_sums(lambda total: total.value, (state.online, state.window))
    squares, jacobian = online.squares / online.draws, online.differences / online.draws
    average = state.chain.average
    members, eps = len(average) - 1, float(jnp.finfo(average.dtype).eps)

    # The ridge keeps the total and its error finite when the allocation is not unique.
    ridge = eps**0.75 * jnp.abs(jnp.diag(jacobian)) + eps**2
    inverse = jnp.linalg.inv(jacobian - jnp.diag(ridge))
    is_flat = jnp.any(jnp.abs(ridge * jnp.diag(inverse))[:-1] > 0.1)
    influence = jnp.vstack([inverse, inverse[:-1].sum(0)])
    covariance = matmul(matmul(influence, squares), influence.T) / window.draws

    # `lag` is how far the average lies from the root for the window's own draws. It is of order
    # 1 / t, and (2.13) leaves it out; but it may be most of the multiplier's error.
    lag, push = (matmul(influence, x / window.draws) for x in (window.field, window.undone))
    covariance = covariance.at[-2, -2].add(lag[-2] ** 2)
    errors = jnp.sqrt(jnp.abs(jnp.diag(covariance))) + eps

    largest = state.peaks.largest_losses
    status = first_fault(
        (jnp.isnan(largest).any() | jnp.isnan(average).any(), Status.NAN_LOSS),
        *state.peaks.faults(kernel.system.loss, average[:-1], online.draws),
        (~jnp.isfinite(squares.sum() + average.sum()), Status.INFINITE_LOSS),
        (is_flat, Status.NOT_UNIQUE),
        (jnp.any(jnp.abs(push) > _MOST_PUSH * errors), Status.PROJECTION_ACTIVE),
        (~jnp.all(jnp.abs(lag) <= _MOST_LAG * errors), Status.NOT_CONVERGED),
    )
    return RecursiveAllocationEstimate._of(
        status,
        jnp.append(average, average[:-1].sum()),
        covariance,
        cost=draws * (1 if kernel.tilting is None else members + 2),
        last_iterate=state.chain.params,
        field_covariance=squares,
        jacobian=jacobian,
        box=kernel.box.after(state.exits),
        tilts=state.tilts and state.tilts.params,
        history=history,
    )
