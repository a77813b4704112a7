"""Checks of static arguments. Each error names the argument, its value and the fix."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._core._arrays import is_key
from jaxrisk._core._jax import is_tracer

# The largest budget of draws, about 10^12.
MAX_DRAWS = 2**40
_THREEFRY = "threefry2x32"


def is_traced(value: object) -> bool:
    """Whether any leaf of `value` is a tracer, and so has no value that Python could test."""
    return any(map(is_tracer, jax.tree.leaves(value)))


def as_count(name: str, value: object, *, least: int = 1, most: int = MAX_DRAWS) -> int:
    """A whole number, which may be written as a float such as `1e6`."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` must be a fixed number, but it is traced. "
            "Close over it, or mark it static in `jax.jit`."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.")
    number = float(value)
    if not (number.is_integer() and least <= number <= most):
        raise ValueError(
            f"`{name}` must be a whole number from {least} to {most:,}, got {value!r}."
        )
    return int(number)


def as_key(key: Any) -> PRNGKeyArray:
    """One typed Threefry key, from a typed or a legacy key of any kind."""
    if is_key(key):
        typed = key
    elif getattr(key, "dtype", None) == np.uint32 and key.ndim >= 1:
        typed = jax.random.wrap_key_data(jnp.asarray(key))
    else:
        raise TypeError(f"`key` must be a JAX key, got {key!r}. Pass `key=jax.random.key(0)`.")
    if typed.shape != ():
        raise ValueError(
            f"`key` must be a single key, got an array of shape {typed.shape}. "
            "Use `jax.vmap` to run once per key."
        )
    if jax.random.key_impl(typed) == _THREEFRY:
        return typed
    # Other generators change their draws under `vmap`, and a derivative must draw them again.
    start = jax.random.key(0, impl=_THREEFRY)
    return functools.reduce(jax.random.fold_in, jax.random.key_data(typed).ravel(), start)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, got {value!r}.")


def check_mesh(mesh: object) -> None:
    if mesh is not None and not (isinstance(mesh, jax.sharding.Mesh) and mesh.axis_names):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh` with at least one axis, got {mesh!r}. "
            "Try `mesh=jaxrisk.all_devices()`."
        )


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
