"""`recursive_var_es`: the published schemes, with every knob."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    LevelsLike,
    PairLike,
    as_floats,
    as_key,
    stop_gradient,
    without_derivative,
)
from jaxrisk._derivatives import Replay, Run
from jaxrisk._engine import (
    Budget,
    Engine,
    History,
    Launch,
    block_budget,
    check_history,
    drive,
    largest_block,
    launched,
    resumed_key,
    small_batch_budget,
    small_batch_work,
    steps_ahead,
)
from jaxrisk._methods import Plain, at_level_of, check_fits, check_state
from jaxrisk._model import Model, check_model, traced_model
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import one_draw
from jaxrisk.tail._published._recursion import Recursion, RecursionState

NO_PSI_DERIVATIVE = "An estimate with `psi` has no derivative. Differentiate VaR or ES instead."


def recursive_var_es(
    model: Model,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float,
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    start: PairLike = (0.0, 0.0),
    average: str = "both",
    burn_in: int = 0,
    psi: Callable[[Array], Array] | None = None,
    es_at_new_var: bool = False,
    batch_size: int = 1,
    state: RecursionState | None = None,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> TailEstimate:
    """VaR and ES at one level by the published `Recursion`, for research and comparison.

    The step size and the start must suit the loss. If they do not, the status is `NOT_CONVERGED`.
    `var_es` needs neither.

    By the model and `alpha`, VaR and ES have the derivatives of their limits, as in `var_es`. By
    the step sizes, `start` and `state` they have those of the finite run, on its own draws.

    Args:
        step_size: A number or an Optax schedule; by default 1 / (1000 + k)^0.75 at step k.
        es_step_size: The step of the ES, for two time scales. By default it is `step_size`.
        start: The first iterate (VaR, ES).
        average: Report the Polyak-Ruppert average of "both" iterates, of the "var" alone, or
            "none".
        burn_in: The number of first steps left out of the averages and the error bars.
        psi: Estimate E[psi(L) | L >= VaR] in place of the ES.
        es_at_new_var: Step the ES with the VaR that this step gave, as the algorithms of Barrera
            et al. (2018) do. That VaR has seen the draw, so the ES is low by the order of the step.
        batch_size: Draws a step.
        state: The `state` of an earlier result, to go on from.
        mesh: Its devices share the drawing of losses, and each takes every step.

    >>> estimate = tail.recursive_var_es(
    ...     Model(lambda x: x, noise.Normal()), 0.975, key=jax.random.key(0), n=1e6, start=(2, 2)
    ... )
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}")
    2.0 2.3
    """
    check_model(model)
    check_history(history)
    kernel = Recursion(
        alpha,
        step_size,
        es_step_size=es_step_size,
        average=average,
        burn_in=burn_in,
        psi=psi,
        es_at_new_var=es_at_new_var,
    )
    check_state(state, kernel.level, RecursionState)
    budget = small_batch_budget(n, batch_size)
    if state is None:
        check_burn_in(burn_in, batch_size, n)
    start = as_floats("start", start)
    launch = Launch(
        "recursive_var_es", mesh, progress, checkpoint, small_batch_work(model, n, batch_size)
    )
    key = as_key(key)
    model = traced_model(model, key)
    kernel = kernel._traced(model._dtype)
    return _recursive(
        launch, model, kernel, key, budget, block_budget(n, None), start, state, history
    )


def check_burn_in(burn_in: int, batch_size: int, n: int | float) -> None:
    if burn_in * batch_size >= n:
        raise ValueError(f"`burn_in` of {burn_in} steps leaves no draw to average. Lower it.")


def _like(state: RecursionState, fresh: RecursionState) -> RecursionState:
    """`fresh`, without the sums that `state` lacks if an earlier release made it."""
    if state._lanes is None:
        return dataclasses.replace(fresh, _lanes=None, _field_moment=None)
    return fresh


@launched
def _recursive(
    engine: Engine,
    model: Model,
    kernel: Recursion,
    key: PRNGKeyArray,
    budget: Budget,
    blocks: Budget,
    start: Array,
    state: RecursionState | None,
    history: History | None,
) -> TailEstimate:
    size = min(blocks.batch_size, largest_block(one_draw(model.noise, key)))
    blocks = blocks.on(engine).in_batches_of(size)
    source, level = Plain().source(model, None, key, blocks.batch_size), kernel.level
    if kernel.psi is not None:
        source, level, psi = without_derivative((source, level, kernel.psi), NO_PSI_DERIVATIVE)
        kernel = eqx.tree_at(lambda x: x.psi, kernel, psi)
    # The model and the level get the derivatives of the limit, and all else those of the run.
    model, kernel = (
        stop_gradient(model),
        eqx.tree_at(lambda x: x.level, kernel, stop_gradient(level)),
    )
    if state is None:
        state = kernel.init(start, source.dtype)
    else:
        check_fits(state, lambda: _like(state, kernel.init(start, source.dtype)))
        kernel, key = at_level_of(state, kernel), resumed_key(key, state.steps)
    ahead = steps_ahead(one_draw(model.noise, key), budget)
    end = drive(kernel, state, model, key, budget.on(engine), history, ahead=ahead)
    estimate = dataclasses.replace(kernel.record(end.state), state=end.state, history=end.history)
    replay = Replay.of(estimate, level, key, blocks)
    limit = Run(estimate, source, replay).differentiable(level.alpha)
    # The value of each difference is 0, but for a figure that is not finite.
    var, es = (
        figure + jnp.where(jnp.isinf(own), 0, own - stop_gradient(own))
        for figure, own in ((limit.var, estimate.var), (limit.es, estimate.es))
    )
    return dataclasses.replace(estimate, alpha=level.alpha, var=var, es=es)
