"""The end of the published recursion: its average, the errors of (2.13), and its status."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._result import Status, first_fault
from jaxrisk.sa import Trace
from jaxrisk.sa._sums import map_sums
from jaxrisk.systemic._newton import matmul
from jaxrisk.systemic._recursion import Recursion, RecursionState, RecursiveAllocationEstimate

# How many standard errors a projection, or the start, may still move the average.
_MOST_PUSH, _MOST_LAG = 1.0, 3.0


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

    def errors_moved_by(total: Array) -> Array:
        moves = jnp.abs(matmul(influence, total / window.draws))
        return jnp.max(moves / (jnp.sqrt(jnp.abs(jnp.diag(covariance))) + eps))

    largest = state.peaks.largest_losses
    status = first_fault(
        (jnp.isnan(largest).any() | jnp.isnan(average).any(), Status.NAN_LOSS),
        *state.peaks.faults(kernel.system.loss, average[:-1], online.draws),
        (~jnp.isfinite(squares.sum() + average.sum()), Status.INFINITE_LOSS),
        (is_flat, Status.NOT_UNIQUE),
        (errors_moved_by(window.undone) > _MOST_PUSH, Status.PROJECTION_ACTIVE),
        (~(errors_moved_by(window.field) <= _MOST_LAG), Status.NOT_CONVERGED),
    )
    return RecursiveAllocationEstimate.of(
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
