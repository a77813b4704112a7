"""Checks of static arguments. Each error names the argument, its value and the fix."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

MAX_DRAWS = 2**40


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))  # pyright: ignore[reportAttributeAccessIssue]


def as_count(name: str, value: Any, *, least: int = 1, most: int = MAX_DRAWS) -> int:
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
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        typed = key
    elif dtype == np.uint32 and key.ndim >= 1:
        typed = jax.random.wrap_key_data(jnp.asarray(key))
    else:
        raise TypeError(f"`key` must be a JAX key, got {key!r}. Pass `key=jax.random.key(0)`.")
    if typed.shape != ():
        raise ValueError(
            f"`key` must be a single key, got an array of shape {typed.shape}. "
            "Use `jax.vmap` to run once per key."
        )
    return typed


def as_array(name: str, value: Any) -> Array:
    """A real JAX array, from arrays, lists or pandas data. Missing values become NaN."""
    if not (isinstance(value, jax.Array) or is_traced(value)):
        try:
            value = _to_numpy(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"`{name}` must be a rectangular array of numbers ({error}). "
                "Drop or convert the entries that are not."
            ) from error
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, got {array.dtype}. Take its real part.")
    return array


def _to_numpy(value: Any) -> np.ndarray:
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.asarray(value)
    if array.dtype == object and hasattr(value, "to_numpy"):
        return value.to_numpy(dtype=float, na_value=np.nan)
    if array.dtype.kind in "USMm":
        raise TypeError(f"its dtype is {array.dtype}")
    # JAX would wrap 64-bit integers round when it narrows them.
    too_wide = array.dtype.kind in "iu" and np.any(np.abs(array) >= 2**31)
    return array.astype(float) if array.dtype == object or too_wide else array


def as_floats(name: str, value: Any) -> Array:
    return to_float(as_array(name, value))


def to_float(array: Array) -> Array:
    """`array` in a float type of at least 32 bits."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.float32 if array.dtype.itemsize < 4 else array.dtype)


def as_positive(name: str, value: Any, *, or_zero: bool = False) -> Array:
    array = as_floats(name, value)
    if not is_traced(value):
        host = _to_numpy(value)
        if not np.all(host >= 0 if or_zero else host > 0):
            wanted = "zero or positive" if or_zero else "positive"
            raise ValueError(f"`{name}` must be {wanted}, but its least value is {host.min()}.")
    return array


def as_parameters(params: PyTree) -> PyTree:
    """Numbers and lists of them as float arrays. In a module, integers stay what they are."""

    def is_whole(x: Any) -> bool:
        is_numbers = isinstance(x, list) and all(
            isinstance(n, numbers.Real) for n in jax.tree.leaves(x)
        )
        return is_numbers or isinstance(x, eqx.Module)

    def convert(x: Any) -> Any:
        if isinstance(x, eqx.Module):
            return jax.tree.map(lambda f: jnp.asarray(f) if eqx.is_inexact_array_like(f) else f, x)
        return as_floats("params", x)

    converted = jax.tree.map(convert, params, is_leaf=is_whole)
    if not any(eqx.is_inexact_array(x) and x.size for x in jax.tree.leaves(converted)):
        raise ValueError(f"`params` must hold at least one float, got {params!r}.")
    return converted


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, got {value!r}.")


def check_mesh(mesh: Any) -> None:
    if mesh is not None and not (isinstance(mesh, jax.sharding.Mesh) and mesh.axis_names):
        raise TypeError(
            f"`mesh` must be a `jax.sharding.Mesh` with at least one axis, got {mesh!r}. "
            "Try `mesh=jaxrisk.all_devices()`."
        )


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
