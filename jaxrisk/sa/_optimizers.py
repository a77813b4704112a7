"""A user's Optax optimiser and step sizes, traced so that compiled code can take them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxrisk._core import Traced, as_floats, trace_afresh

# How Python and Optax say that an optimiser needs more than gradients.
_MISSING = ("required keyword-only argument", "obj_fn must be provided")


class TracedOptimizer(eqx.Module):
    """An optimiser for parameters of one shape. `value` is that of the function that it lowers."""

    init: Traced
    step: Traced

    def update(
        self,
        updates: PyTree,
        state: optax.OptState,
        params: PyTree,
        value: Array | None = None,
    ) -> tuple[PyTree, optax.OptState]:
        return self.step(updates, state, params, jnp.nan if value is None else value)


def check_optimizer(optimizer: object) -> None:
    parts = (getattr(optimizer, name, None) for name in ("init", "update"))
    if optimizer is not None and (isinstance(optimizer, type) or not all(map(callable, parts))):
        raise TypeError(
            f"`optimizer` must be from Optax, such as `optax.adam(1e-3)`, got {optimizer!r}."
        )


def initial_state(optimizer: optax.GradientTransformation, params: PyTree) -> optax.OptState:
    """`optimizer.init(params)`, for an optimiser that steps the parameters as they are."""
    state = optimizer.init(params)
    parts = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, optax.LookaheadState))
    if any(isinstance(x, optax.LookaheadState) for x in parts):
        raise TypeError(
            "`optimizer` is `optax.lookahead`, which needs a fast and a slow copy of the "
            "parameters, and here there is one. Pass the optimiser that it wraps."
        )
    return state


def traced_optimizer(optimizer: Any, params: PyTree, *, has_value: bool) -> TracedOptimizer:
    """`optimizer`, for the shapes of `params`. With `has_value`, each update is given a `value`."""
    check_optimizer(optimizer)

    def init(params: PyTree) -> optax.OptState:
        return jax.tree.map(jnp.asarray, initial_state(optimizer, params))

    def step(updates: PyTree, state: optax.OptState, params: PyTree, value: Array) -> Any:
        updates, after = update_with(
            optimizer, updates, state, params, value if has_value else None
        )
        return updates, jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), after, state)

    start = trace_afresh("optimizer", init, params)
    value = jax.ShapeDtypeStruct((), jax.tree.leaves(start.signature.inputs)[0].dtype)
    return TracedOptimizer(
        start, trace_afresh("optimizer", step, params, start.output, params, value)
    )


def update_with(
    optimizer: Any, updates: PyTree, state: optax.OptState, params: PyTree, value: Array | None
) -> tuple[PyTree, optax.OptState]:
    """`optimizer.update`, with the `value` if there is one and the optimiser asks for it."""
    if isinstance(optimizer, TracedOptimizer):
        return optimizer.update(updates, state, params, value)
    refusal = None
    for extra in [{}] if value is None else [{}, {"value": value, "grad": updates}]:
        try:
            # Optax raises floats to integer powers, which a user's strict promotion would refuse.
            with jax.numpy_dtype_promotion("standard"):
                return optimizer.update(updates, state, params, **extra)
        except (TypeError, ValueError) as error:
            if not any(words in str(error) for words in _MISSING):
                raise
            refusal = error
    if value is None:
        raise TypeError(
            "`optimizer` needs the value of an objective, as `optax.lbfgs`, `optax.polyak_sgd` and "
            f"`reduce_on_plateau` do, and a field has none ({refusal}). Take one that needs only "
            "gradients, such as `optax.adam`."
        ) from refusal
    raise TypeError(
        "`optimizer` needs to evaluate the objective itself, as the line search of `optax.lbfgs` "
        f"does, and here each step has new draws ({refusal}). Take one that needs only gradients "
        "and values, such as `optax.adam` or `optax.lbfgs(1e-2, linesearch=None)`."
    ) from refusal


def traced_schedule(name: str, step_size: PyTree) -> PyTree:
    """A number or a schedule, or a pytree of them, as arrays and traced functions of the step."""

    def traced(part: Any) -> Traced | Array:
        if callable(part):
            count = jax.ShapeDtypeStruct((), jnp.int32)
            return trace_afresh(name, lambda count: as_floats(name, part(count)), count)
        return as_floats(name, part)

    if isinstance(step_size, optax.GradientTransformation):
        raise TypeError(f"`{name}` must be a number or a schedule, but it is an Optax optimiser.")
    return jax.tree.map(traced, step_size, is_leaf=callable)
