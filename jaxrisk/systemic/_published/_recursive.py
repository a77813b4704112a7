"""`recursive_shortfall_allocation`: the published scheme, with every knob."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    as_count,
    as_floats,
    as_key,
    is_traced,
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
from jaxrisk._model import Model, check_model, traced_scalar
from jaxrisk.noise import Keys, one_draw, uses_sobol
from jaxrisk.sa import PowerDecay, RobbinsMonro
from jaxrisk.systemic._constructions import check_loss_function
from jaxrisk.systemic._losses import as_parameter
from jaxrisk.systemic._published._recursion import Box, Recursion, RecursiveAllocationEstimate
from jaxrisk.systemic._published._tilts import Tilting
from jaxrisk.systemic._published._window import window_estimate
from jaxrisk.systemic._system import System
from jaxrisk.tail import Esscher

_NO_DERIVATIVE = "The published scheme has no derivative. Differentiate `shortfall_allocation`."


def recursive_shortfall_allocation(
    model: Model,
    loss_function: Callable[[Array], Any],
    *,
    key: PRNGKeyArray,
    n: int | float,
    box: tuple[Any, Any],
    multiplier_bound: Any,
    start: tuple[Any, Any] | None = None,
    step_size: optax.ScalarOrSchedule | None = None,
    growth: Callable[[Array], Any] | None = None,
    window: Any = 10.0,
    burn_in: int | None = None,
    difference: Any = 0.01,
    tilt_bound: Any = None,
    tilt_step_size: optax.ScalarOrSchedule | None = None,
    batch_size: int = 1,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> RecursiveAllocationEstimate:
    """The allocation by the projected recursion of Kaakai, Matoussi and Tamtalini (2024).

        z_k = projection(z_(k-1) + step_size_k H(X_k, z_(k-1))),    z = (m, lambda),
        H(X, z) = (lambda grad l(X - m) - 1, l(X - m))

    The figures are the Polyak-Ruppert average of the last iterates, with the errors of (2.13).

    Args:
        box: (low, high) for the allocation: numbers, or one for each member.
        multiplier_bound: The multiplier stays between 0 and this.
        start: (allocation, multiplier). By default the middle of the box; else projected on it.
        step_size: A number or an Optax schedule. By default `sa.PowerDecay(2.0, 0.7)`.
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
    check_model(model)
    check_loss_function(loss_function)
    check_history(history)
    if uses_sobol(model.noise):
        raise TypeError(
            "The published error bars need independent draws, and `model` has `Sobol` noise. "
            "Take the `Sobol` off, or use `shortfall_allocation`."
        )
    if growth is not None and not callable(growth):
        raise TypeError(f"`growth` must be like `lambda k: jnp.sqrt(1 + k)`, got {growth!r}.")
    batch_size = as_count("batch_size", batch_size)
    n = as_count("n", n, least=2 * batch_size)
    steps = math.ceil(n / batch_size)
    burn_in = as_count(
        "burn_in", steps // 2 if burn_in is None else burn_in, least=0, most=steps - 1
    )
    step_size = PowerDecay(2.0, 0.7) if step_size is None else step_size
    key, tilting = as_key(key), None
    system = System.of(model, loss_function, key)
    if growth is not None:
        growth = traced_scalar("growth", growth, jax.ShapeDtypeStruct((), system.dtype))
    if tilt_bound is not None:
        chain = RobbinsMonro(None, step_size if tilt_step_size is None else tilt_step_size)
        chain = chain._with_steps_traced("tilt_step_size")
        tilting = Tilting(
            Esscher(system.model.noise), chain, as_parameter("tilt_bound", tilt_bound)
        )
    elif tilt_step_size is not None:
        raise ValueError("`tilt_step_size` needs importance sampling. Pass `tilt_bound` too.")
    low, high = _pair("box", box, "(low, high)")
    if not is_traced(box) and not np.all(np.less(*box) & np.isfinite(np.subtract(*box))):
        raise ValueError(f"`box` must be finite, with low below high, got {box}.")
    settings = _Settings(
        (low, jnp.zeros(())),
        (high, as_parameter("multiplier_bound", multiplier_bound)),
        None if start is None else _pair("start", start, "(allocation, multiplier)"),
        RobbinsMonro(None, step_size)._with_steps_traced(),
        growth,
        as_parameter("window", window),
        jnp.asarray(np.int32(burn_in)),
        as_parameter("difference", difference),
        tilting,
    )
    budget = small_batch_budget(n, batch_size)
    work = 4 * small_batch_work(model, n, batch_size)
    launch = Launch("recursive_shortfall_allocation", mesh, progress, checkpoint, work)
    return _run(launch, system, key, budget, settings, history)


class _Settings(NamedTuple):
    """The checked arguments. `low`, `high` and `start` are each (allocation, multiplier)."""

    low: tuple[Array, Array]
    high: tuple[Array, Array]
    start: tuple[Array, Array] | None
    chain: RobbinsMonro
    growth: Callable[[Array], Any] | None
    window: Array
    burn_in: Array
    difference: Array
    tilting: Tilting | None


@launched
def _run(
    engine: Engine,
    system: System,
    key: PRNGKeyArray,
    budget: Budget,
    settings: _Settings,
    history: History | None,
) -> RecursiveAllocationEstimate:
    system, settings = without_derivative((system, settings), _NO_DERIVATIVE)
    low, high = _iterate("box", settings.low, system), _iterate("box", settings.high, system)
    start = _iterate("start", settings.start, system) if settings.start else (low + high) / 2

    step_size = settings.chain.step_size
    last_step = step_size(budget.steps - 1) if callable(step_size) else step_size
    length = settings.window.astype(float) / jnp.asarray(last_step, float)
    length = jnp.clip(length, 1, (budget.steps // 2).astype(float)).astype(jnp.int32)
    kernel = Recursion(
        system,
        dataclasses.replace(settings.chain, burn_in=budget.steps - length),
        Box(low, high, settings.growth),
        settings.tilting,
        settings.difference.astype(system.dtype),
        settings.burn_in,
    )
    source = system.model if settings.tilting is None else Keys()
    state = kernel.init(jnp.clip(start, low, high), budget.batch_size)
    ahead = steps_ahead(one_draw(system.model.noise, key), budget)
    end = drive(kernel, state, source, key, budget.on(engine), history, ahead=ahead)
    return window_estimate(kernel, end.state, budget.draws, end.history)


def _pair(name: str, value: Any, form: str) -> tuple[Array, Array]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"`{name}` must be a pair {form}, got {value!r}.")
    return as_floats(name, value[0]), as_floats(name, value[1])


def _iterate(name: str, parts: tuple[Array, Array], system: System) -> Array:
    allocation, multiplier = jax.tree.map(lambda x: x.astype(system.dtype), parts)
    if allocation.shape not in ((), (system.members,)) or multiplier.shape != ():
        raise ValueError(
            f"`{name}` must give one number or {system.members} for the allocation, and one for "
            f"the multiplier; got shapes {allocation.shape} and {multiplier.shape}."
        )
    return jnp.append(jnp.broadcast_to(allocation, (system.members,)), multiplier)
