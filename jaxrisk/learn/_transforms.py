"""The user's transforms in the two-step method, and checks of them on the rows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._compile import compiled, trace
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._passes import by_block
from jaxrisk.learn._rows import Layout

Transform = Callable[[Array, Array], Array]


class Transforms(eqx.Module):
    """Algorithm 1's inverse of h1, its tau, and its bounds B1 and B3."""

    inverse: Transform | None
    es_scale: Callable[[Array], Array] | None
    var_bound: float
    es_bound: float

    def var(self, x: Array, f: Array) -> Array:
        f = jnp.clip(f, -self.var_bound, self.var_bound)
        return f if self.inverse is None else _by_row("var_transform", self.inverse, x, f)

    def tau(self, x: Array) -> Array:
        if self.es_scale is None:
            return jnp.ones(len(x), x.dtype)
        return _by_row("es_scale", self.es_scale, x)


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
    ends = np.array(list(by_block(layout.devices, len(layout.order), _ends, (x,), transforms)))
    if not np.all((ends > 0) & (ends < np.inf)):
        raise ValueError(
            f"`es_scale` must be positive and finite, but it gave {ends.min()} to {ends.max()}."
        )


def transformed(
    layout: Layout, forward: Transform, transforms: Transforms, x: Array, y: Array
) -> Array:
    """h1 of each row, checked."""
    moved, back, finite = _there_and_back(layout.devices, forward, transforms.inverse, x, y)
    if not finite:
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


@compiled
def _there_and_back(
    devices: Devices, forward: Transform, inverse: Any, x: Array, y: Array
) -> tuple[Array, Array, Array]:
    def own(x: Array, y: Array) -> tuple[Array, Array]:
        moved = _by_row("var_transform", forward, x, y)
        return moved, _by_row("var_transform", inverse, x, moved)

    moved, back = devices.each(own, x, y, by_row=True)
    return moved, back, jnp.all(jnp.isfinite(moved))


def _by_row(name: str, function: Callable[..., Any], *columns: Array) -> Array:
    def scalar(*row: Array) -> Array:
        value = jnp.asarray(function(*row))
        if value.shape != ():
            raise ValueError(f"`{name}` must return a scalar for one row, got shape {value.shape}.")
        return value.astype(columns[0].dtype)

    row = (jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in columns)
    with jax.default_matmul_precision("highest"):
        return jax.vmap(trace(name, scalar, *row))(*columns)
