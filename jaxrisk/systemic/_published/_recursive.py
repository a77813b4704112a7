"""`recursive_shortfall_allocation`: the published scheme, with every knob."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core import CheckpointLike, ScalarLike, TableLike, as_count, as_key, stop_gradient
from jaxrisk._engine import (
    Batch,
    Budget,
    Engine,
    History,
    Launch,
    check_history,
    drive,
    launched,
    small_batch_budget,
    small_batch_work,
    steps_ahead,
)
from jaxrisk._model import Model
from jaxrisk.noise import one_draw
from jaxrisk.systemic._losses import as_parameter
from jaxrisk.systemic._published._recursion import Recursion
from jaxrisk.systemic._published._window import RecursionState, RecursiveAllocationEstimate


def recursive_shortfall_allocation(
    model: Model,
    loss_function: Callable[[Array], ArrayLike],
    *,
    key: PRNGKeyArray,
    n: int | float,
    box: tuple[Any, Any],
    multiplier_bound: ScalarLike,
    start: tuple[Any, Any] | None = None,
    step_size: optax.ScalarOrSchedule | None = None,
    gain: TableLike | None = None,
    growth: Callable[[Array], ArrayLike] | None = None,
    window: ScalarLike = 10.0,
    burn_in: int | None = None,
    difference: ScalarLike = 0.01,
    tilt_bound: ScalarLike | None = None,
    tilt_step_size: optax.ScalarOrSchedule | None = None,
    batch_size: int = 1,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> RecursiveAllocationEstimate:
    """The allocation by the projected `Recursion` of Kaakai, Matoussi and Tamtalini (2024).

    The figures are the Polyak-Ruppert average of the last iterates, with the errors of (2.13).
    Their derivatives are those of the finite run; `shortfall_allocation` has those of the limit.

    Args:
        box: (low, high) for the allocation: numbers, or one for each member.
        multiplier_bound: The multiplier stays between 0 and this.
        start: (allocation, multiplier). By default the middle of the box; else projected on it.
        step_size: A number or an Optax schedule. By default `sa.PowerDecay(2.0, 0.7)`.
        gain: The matrix of Remark 2.4, d + 1 square, which multiplies H in each step. The best is
            minus the inverse of an estimate's `jacobian`: with `sa.PowerDecay(1.0, 1.0)` for the
            steps, `last_iterate` then has the least asymptotic covariance.
        growth: For Chen's projections: after k exits the box is `growth(k)` times as wide as at
            first. Try `lambda k: jnp.sqrt(1 + k)`.
        window: t of (2.9). The average takes the last t / step_size_n steps, and at most half.
        burn_in: The first steps, left out of the covariance and the Jacobian. By default half
            of them; Proposition 2.10 has 0.
        difference: The step epsilon of the Jacobian's forward differences.
        tilt_bound: Turns on the Esscher importance sampling of section 2.5, with each entry of
            each tilt between minus and plus this. A draw then costs d + 2 evaluations.
        tilt_step_size: The step of the tilts; by default `step_size`.
        batch_size: Draws a step.

    >>> model, loss = cases.GaussianPair().model(), systemic.ExponentialLoss(1.0, 1.0)
    >>> estimate = systemic.recursive_shortfall_allocation(
    ...     model, loss, key=jax.random.key(0), n=1e5, box=(0, 2), multiplier_bound=2
    ... )
    >>> print(f"{estimate.risk:.1f}")
    1.0
    """
    check_history(history)
    batch_size = as_count("batch_size", batch_size)
    n = as_count("n", n, least=2 * batch_size)
    steps = math.ceil(n / batch_size)
    burn_in = steps // 2 if burn_in is None else burn_in
    kernel = Recursion(
        model,
        loss_function,
        step_size,
        box=box,
        multiplier_bound=multiplier_bound,
        gain=gain,
        growth=growth,
        burn_in=as_count("burn_in", burn_in, least=0, most=steps - 1),
        difference=difference,
        tilt_bound=tilt_bound,
        tilt_step_size=tilt_step_size,
    )
    budget, window = small_batch_budget(n, batch_size), as_parameter("window", window)
    work = 4 * small_batch_work(model, n, batch_size)
    launch = Launch("recursive_shortfall_allocation", mesh, progress, checkpoint, work)
    return _run(launch, kernel, kernel.init(start), as_key(key), budget, window, history)


class _RecordingIterates(eqx.Module):
    """The kernel, with a history of its iterates in place of whole estimates."""

    kernel: Recursion

    def step_block(self, state: RecursionState, batches: Batch) -> RecursionState:
        return self.kernel.step_block(state, batches)

    def record(self, state: RecursionState) -> dict[str, Array]:
        return self.kernel.chain.record(state.chain)

    def glance(self, state: RecursionState) -> dict[str, Array]:
        return self.kernel.glance(state)


@launched
def _run(
    engine: Engine,
    kernel: Recursion,
    state: RecursionState,
    key: PRNGKeyArray,
    budget: Budget,
    window: Array,
    history: History | None,
) -> RecursiveAllocationEstimate:
    step_size = kernel.chain.step_size
    last_step = step_size(budget.steps - 1) if callable(step_size) else step_size
    length = stop_gradient(window.astype(float) / jnp.asarray(last_step, float))
    length = jnp.clip(length, 1, (budget.steps // 2).astype(float)).astype(jnp.int32)
    kernel = eqx.tree_at(lambda x: x.chain.burn_in, kernel, budget.steps - length)

    ahead = steps_ahead(one_draw(kernel._system.model.noise, key), budget)
    recording = _RecordingIterates(kernel)
    end = drive(recording, state, kernel.noise, key, budget.on(engine), history, ahead=ahead)
    return dataclasses.replace(kernel.record(end.state), history=end.history)
