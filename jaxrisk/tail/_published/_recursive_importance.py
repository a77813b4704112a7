"""`recursive_importance_var_es`: the published importance sampling scheme, with every knob."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    as_count,
    as_floats,
    as_key,
    check_choice,
    without_derivative,
)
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
from jaxrisk._model import Model, check_model, traced_model
from jaxrisk.noise import Keys, Normal, can_tilt, can_translate, name_of, one_draw, parts_of
from jaxrisk.sa import RobbinsMonro, traced_schedule
from jaxrisk.tail._importance._method import ImportanceEstimate
from jaxrisk.tail._published._importance_recursion import Esscher, ImportanceRecursion, Translation
from jaxrisk.tail._published._recursion import Recursion
from jaxrisk.tail._published._recursive import check_burn_in

_STEPS_A_LEVEL = 5000
_NO_DERIVATIVE = "The published scheme has no derivative. Differentiate `importance_var_es`."


def recursive_importance_var_es(
    model: Model,
    alpha: Any,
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
    basis: Any = None,
    start: Any = (0.0, 0.0),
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

    Other arguments are those of `recursive_var_es`.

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
    check_model(model)
    check_history(history)
    recursion = Recursion(
        alpha, step_size, es_step_size=es_step_size, average=average, burn_in=burn_in, psi=psi
    )
    n, batch_size = as_count("n", n), as_count("batch_size", batch_size)
    n_pilot = 0 if n_pilot is None else as_count("n_pilot", n_pilot, most=n - 1)
    pilot = small_batch_budget(n_pilot, batch_size) if n_pilot else None
    check_burn_in(burn_in, batch_size, n - n_pilot)

    key = as_key(key)
    model = traced_model(model, key)
    recursion = recursion._traced(model._dtype)
    steps = [recursion.chain.step_size[0]]
    for given in (shift_step_size, es_shift_step_size):
        steps.append(steps[-1] if given is None else given)
    if guided:
        moving_level = moving_level or _rising_to(recursion.level.alpha, batch_size)
    elif moving_level is not None:
        raise ValueError("`moving_level` is the guide's level. Leave it out, or keep `guided`.")
    kernel = ImportanceRecursion(
        model,
        _family(model.noise, method, convexity, es_damping),
        recursion,
        RobbinsMonro(None, tuple(steps))._with_steps_traced("shift_step_size"),
        None if moving_level is None else traced_schedule("moving_level", moving_level),
        as_floats("guide_start", guide_start),
        None if basis is None else _orthonormal(basis, model.noise),
    )
    budget = small_batch_budget(n - n_pilot, batch_size)
    work = 5 * small_batch_work(model, n, batch_size)
    launch = Launch("recursive_importance_var_es", mesh, progress, checkpoint, work)
    return _run(launch, kernel, key, pilot, budget, as_floats("start", start), history)


@launched
def _run(
    engine: Engine,
    kernel: ImportanceRecursion,
    key: PRNGKeyArray,
    pilot: Budget | None,
    budget: Budget,
    start: Array,
    history: History | None,
) -> ImportanceEstimate:
    kernel, start = without_derivative((kernel, start), _NO_DERIVATIVE)
    source = Keys() if isinstance(kernel.family, Esscher) else kernel.model.noise
    ahead = steps_ahead(one_draw(kernel.model.noise, key), budget)
    state = kernel.init(start, kernel.model._dtype, key)
    if pilot is not None:
        pilot_key, key = jax.random.split(key)
        learner = dataclasses.replace(kernel, estimate=kernel.moving_level is None)
        state = drive(learner, state, source, pilot_key, pilot.on(engine), ahead=ahead).state
        reached = jnp.stack(state.recursion.chain.params)
        state = dataclasses.replace(state, recursion=kernel.recursion.init(reached, reached.dtype))
        kernel = dataclasses.replace(kernel, learn=False)
    end = drive(kernel, state, source, key, budget.on(engine), history, ahead=ahead)
    draws, var_ratio, es_ratio = kernel.recursion._gains(end.state.recursion)
    return ImportanceEstimate._extending(
        kernel.record(end.state),
        history=end.history,
        proposal=kernel.shifts(end.state),
        effective_sample_size=draws,
        var_variance_ratio=var_ratio,
        es_variance_ratio=es_ratio,
    )


def _family(noise: PyTree, method: str, convexity: Any, es_damping: str) -> Translation | Esscher:
    check_choice("es_damping", es_damping, ("loss", "shift"))
    check_choice("method", method, ("translation", "esscher"))
    parts = parts_of(noise)[0]
    able, need = can_translate, "a `log_prob` on the whole real line"
    if method == "esscher":
        able, need = can_tilt, "`cumulant` and `tilt`"
    for part in parts:
        if not able(part):
            name = "a `from_sampler` model" if isinstance(part, Keys) else name_of(part)
            raise TypeError(
                f"`method={method!r}` needs noise with {need}, which {name} lacks. "
                "Draw a `noise.Normal` and transform it in the loss."
            )
    if method == "esscher":
        return Esscher(noise)
    normal = all(isinstance(part, Normal) for part in parts)
    rho, power = convexity or ((0.5, 2) if normal else (1, 1))
    return Translation(noise, (float(rho), float(power)), es_damping == "loss")


def _rising_to(alpha: Array, batch_size: int) -> optax.Schedule:
    steps = max(1, _STEPS_A_LEVEL // batch_size)

    def level(count: Any) -> Array:
        return jnp.minimum(
            alpha, jnp.where(count < steps, 0.5, jnp.where(count < 2 * steps, 0.8, 1))
        )

    return level


def _orthonormal(basis: Any, noise: PyTree) -> Array:
    if not isinstance(noise, Normal) or not noise.shape:
        raise TypeError("`basis` needs the noise to be one `Normal` whose first axis is time.")
    steps = noise.shape[0]
    if isinstance(basis, numbers.Real):
        stretches = as_count("basis", basis, most=steps)
        basis = np.eye(stretches)[np.arange(steps) * stretches // steps]
    matrix = np.asarray(basis, float)
    if matrix.ndim != 2 or len(matrix) != steps or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        raise ValueError(
            f"`basis` must have {steps} rows, one for each time step, and independent columns; "
            f"got shape {matrix.shape}."
        )
    return jnp.asarray(np.linalg.qr(matrix)[0])
