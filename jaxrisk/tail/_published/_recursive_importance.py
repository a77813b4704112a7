"""`recursive_importance_var_es`: the published importance sampling scheme, with every knob."""

import dataclasses
from collections.abc import Callable

import jax
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import CheckpointLike, LevelsLike, PairLike, TableLike, as_count, as_key
from jaxrisk._engine import (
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
from jaxrisk._methods import ImportanceEstimate
from jaxrisk._model import Model
from jaxrisk.noise import one_draw
from jaxrisk.tail._published._importance_recursion import (
    ImportanceRecursion,
    ImportanceRecursionState,
)
from jaxrisk.tail._published._recursive import check_burn_in


def recursive_importance_var_es(
    model: Model,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float,
    method: str = "translation",
    n_pilot: int | float | None = None,
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    shift_step_size: optax.ScalarOrSchedule | None = None,
    es_shift_step_size: optax.ScalarOrSchedule | None = None,
    moving_level: optax.Schedule | None = None,
    guide_start: float = 0.0,
    guided: bool = True,
    es_damping: str = "loss",
    convexity: tuple[float, float] | None = None,
    basis: TableLike | None = None,
    start: PairLike = (0.0, 0.0),
    average: str = "both",
    burn_in: int = 0,
    psi: Callable[[Array], Array] | None = None,
    batch_size: int = 1,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> ImportanceEstimate:
    """VaR and ES at one level by the scheme of Bardou, Frikha and Pagès (2008), sections 3 and 4.

    Two shifts, one for each figure, descend the two variances by recursions that need no
    projection. One shift covers one mode of the tail; `importance_var_es` covers several.

    `n` counts draws. Each costs two evaluations of the loss to estimate and three to learn, and
    `cost` counts those. The result's `proposal` holds the shifts, `.var` and `.es`; its variance
    ratios are per draw, as the paper's are, and NaN if a shift has run away.

    It runs `ImportanceRecursion`, and has that kernel's derivatives. Other arguments are those of
    `recursive_var_es`.

    Args:
        method: "translation" of the noise, or its "esscher" transform.
        n_pilot: Learn on this many of the draws, then freeze the shifts.
            By default they adapt all along.
        shift_step_size: The step of the VaR's shift; by default `step_size`.
        es_shift_step_size: The step of the ES's shift; by default `shift_step_size`.
        moving_level: The guide's level, as a function of the step. By default it is 0.5 for 5,000
            draws, then 0.8 for 5,000, then `alpha`.
        guide_start: The first iterate of the guide: a VaR on plain draws that leads the shifts.
        guided: If false there is no guide, and the VaR's iterate leads the shifts: procedure (36).
            A draw then costs two evaluations to learn.
        es_damping: For translation, what divides the step of the ES's shift mu: 1 + the square of
            the "loss" at -mu, as in section 5.1, or 1 + the norm of the "shift", as in 5.2.
        convexity: For translation, (rho, b) of assumption (B3). By default it is (0.5, 2) for
            normal noise and (1, 1) for any other.
        basis: For a path of `Normal` increments along the first axis: keep the Girsanov drift in
            the span of this matrix's columns, or constant on this many stretches of time.

    >>> put = cases.ShortPut().model()
    >>> estimate = tail.recursive_importance_var_es(
    ...     put, 0.95, key=jax.random.key(0), n=2e5, start=(24, 30)
    ... )
    >>> print(f"{estimate.es:.0f}", bool(estimate.es_variance_ratio > 10))
    30 True
    """
    check_history(history)
    kernel = ImportanceRecursion(
        model,
        alpha,
        step_size,
        method=method,
        es_step_size=es_step_size,
        shift_step_size=shift_step_size,
        es_shift_step_size=es_shift_step_size,
        moving_level=moving_level,
        guided=guided,
        es_damping=es_damping,
        convexity=convexity,
        basis=basis,
        average=average,
        burn_in=burn_in,
        psi=psi,
    )
    n, batch_size = as_count("n", n), as_count("batch_size", batch_size)
    n_pilot = 0 if n_pilot is None else as_count("n_pilot", n_pilot, most=n - 1)
    pilot = small_batch_budget(n_pilot, batch_size) if n_pilot else None
    check_burn_in(burn_in, batch_size, n - n_pilot)
    budget = small_batch_budget(n - n_pilot, batch_size)
    work = 5 * small_batch_work(model, n, batch_size)
    launch = Launch("recursive_importance_var_es", mesh, progress, checkpoint, work)
    state = kernel.init(start, guide_start)
    return _run(launch, kernel, state, as_key(key), pilot, budget, history)


@launched
def _run(
    engine: Engine,
    kernel: ImportanceRecursion,
    state: ImportanceRecursionState,
    key: PRNGKeyArray,
    pilot: Budget | None,
    budget: Budget,
    history: History | None,
) -> ImportanceEstimate:
    noise, ahead = kernel.noise, steps_ahead(one_draw(kernel._model.noise, key), budget)
    if pilot is not None:
        pilot_key, key = jax.random.split(key)
        learnt = drive(kernel.pilot(), state, noise, pilot_key, pilot.on(engine), ahead=ahead)
        kernel, state = kernel.frozen(learnt.state)
    end = drive(kernel, state, noise, key, budget.on(engine), history, ahead=ahead)
    return dataclasses.replace(kernel.record(end.state), history=end.history)
