"""For code that runs in NumPy on the host, where it compiles nothing, and in JAX when traced."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# An array of either library.
AnyArray = Any


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and else NumPy."""
    return (
        jnp if any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in arrays) else np
    )


def to_device(tree: T) -> T:
    """NumPy leaves as JAX arrays, rounded to JAX's precision. It compiles nothing."""

    def narrowed(x: Any) -> np.ndarray:
        x = np.asarray(x)
        with np.errstate(over="ignore"):
            return x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)

    return jax.device_put(jax.tree.map(narrowed, tree))
