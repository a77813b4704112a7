"""Arguments as JAX arrays, by way of the reader."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core._checks import is_traced
from jaxrisk._core._tables._reader import read


def as_array(name: str, value: Any) -> Array:
    """A real JAX array, from all that `read` takes. The labels are dropped."""
    return read(name, value).array()


def as_floats(name: str, value: Any) -> Array:
    return to_float(as_array(name, value))


def to_float(array: Array) -> Array:
    """`array` in a float type of at least 32 bits."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.float32 if array.dtype.itemsize < 4 else array.dtype)


def as_positive(name: str, value: Any, *, or_zero: bool = False) -> Array:
    given = read(name, value)
    array = to_float(given.array())
    if not is_traced(given.values):
        host = np.asarray(given.values)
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
