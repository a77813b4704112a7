"""The user's transforms in the two-step method, and checks of them on the rows."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import trace_afresh
from jaxrisk._engine import Engine, Rows, launched
from jaxrisk.learn._data._inputs import Inputs
from jaxrisk.learn._data._passes import by_block
from jaxrisk.learn._data._rows import Layout

Transform = Callable[[Array, Array], Array]


class Transforms(eqx.Module):
    """Algorithm 1's inverse of h1, its tau, and its bounds B1 and B3."""

    inverse: Transform | None
    es_scale: Callable[[Array], Array] | None
    var_bound: float
    es_bound: float

    def traced(self, inputs: Inputs) -> Self:
        return dataclasses.replace(
            self,
            inverse=traced_on_state("var_transform", self.inverse, inputs, ()),
            es_scale=traced_on_state("es_scale", self.es_scale, inputs),
        )

    def var(self, x: Array, f: Array) -> Array:
        f = jnp.clip(f, -self.var_bound, self.var_bound)
        return f if self.inverse is None else jax.vmap(self.inverse)(x, f)

    def tau(self, x: Array) -> Array:
        if self.es_scale is None:
            return jnp.ones(len(x), x.dtype)
        return jax.vmap(self.es_scale)(x)


def as_pair(var_transform: Any) -> tuple[Any, Any]:
    if var_transform is None:
        return None, None
    is_pair = isinstance(var_transform, tuple | list) and len(var_transform) == 2
    if not is_pair or not all(map(callable, var_transform)):
        raise TypeError(
            "`var_transform` must be a pair of functions of (state, loss): a transform and its "
            f"inverse. Got {var_transform!r}."
        )
    return var_transform[0], var_transform[1]


def check_scale(layout: Layout, transforms: Transforms, x: Array) -> None:
    if transforms.es_scale is None:
        return
    ends = np.array(list(by_block(layout.sharding, len(layout.order), _ends, (x,), transforms)))
    if not np.all((ends > 0) & (ends < np.inf)):
        raise ValueError(
            f"`es_scale` must be positive and finite, but it gave {ends.min()} to {ends.max()}."
        )


def transformed(
    layout: Layout, forward: Transform, transforms: Transforms, x: Array, y: Array
) -> Array:
    """h1 of each row. It raises unless that is finite, and the inverse undoes it."""
    found: PyTree = layout.sharding.run(_there_and_back, (x, y), forward, transforms.inverse)
    moved, back = found
    if not jnp.isfinite(moved).all():
        raise ValueError("`var_transform` gave NaN or infinity. It must be finite on every row.")
    losses = layout.sample(y)
    slack = 0.01 * np.median(np.abs(losses)) + 1e-6
    # Half the rows will do, since a bounded transform rounds the far losses away.
    if np.mean(np.isclose(layout.sample(back), losses, rtol=0.01, atol=slack)) < 0.5:
        raise ValueError(
            "The second function of `var_transform` must undo the first, but does not."
        )
    return moved


def _ends(counted: Array, block: tuple[Array], transforms: Transforms) -> Array:
    tau = transforms.tau(*block)
    return jnp.stack([tau.min(), tau.max()])


@launched
def _there_and_back(engine: Engine, rows: Rows, forward: Transform, inverse: Any) -> Rows:
    x, y = rows.tree
    moved = jax.vmap(forward)(x, y)
    return Rows((moved, jax.vmap(inverse)(x, moved)), rows.count)


def traced_on_state(name: str, function: Any, inputs: Inputs, *others: tuple[int, ...]) -> Any:
    """`traced_on_row`, for a function whose first argument is a state in the user's units."""
    state = () if inputs.flat else (inputs.columns,)
    return traced_on_row(name, function, inputs.scaling.centre.dtype, state, *others)


def traced_on_row(name: str, function: Any, dtype: np.dtype, *shapes: tuple[int, ...]) -> Any:
    """A user's function from arrays of these `shapes` to a scalar, as it is just now; or None."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one row, got {function!r}.")

    def scalar(*row: Array) -> Array:
        value = jnp.asarray(function(*row))
        if value.shape != ():
            raise ValueError(f"`{name}` must return a scalar for one row, got shape {value.shape}.")
        return value.astype(dtype)

    with jax.default_matmul_precision("highest"):
        return trace_afresh(name, scalar, *(jax.ShapeDtypeStruct(x, dtype) for x in shapes))
