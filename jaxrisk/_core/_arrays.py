"""Arrays of NumPy and of JAX: code that serves both, keys, and arrays split over devices."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxrisk._core._jax import is_tracer

LevelsLike = float | Sequence[float] | Float[Array | np.ndarray, "*levels"]
ScalarLike = float | Float[Array | np.ndarray, ""]
PairLike = Sequence[ScalarLike] | Float[Array | np.ndarray, "2 ..."]

T = TypeVar("T")

# An array of either library, in code that takes its functions from `namespace`. A union would not
# serve, since a type checker cannot tie the arrays to their library.
AnyArray = Any


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of `arrays` is JAX's, and else NumPy."""
    return (
        jnp if any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in arrays) else np
    )


def dot(a: AnyArray, b: AnyArray) -> Array:
    """`jnp.dot` in the full precision of its dtype, which is not an accelerator's default."""
    return jnp.dot(a, b, precision="highest")


def root_sum_square(terms: AnyArray, axis: int = -1) -> AnyArray:
    """The length of `terms` along an `axis`, which neither overflows nor underflows."""
    xp = namespace(terms)
    unit = xp.max(xp.abs(terms), axis=axis, keepdims=True)
    unit = xp.where((unit > 0) & (unit < np.inf), unit, 1)
    return unit.squeeze(axis) * xp.sqrt(xp.sum((terms / unit) ** 2, axis=axis))


def to_device(tree: T) -> T:
    """NumPy leaves as JAX arrays, rounded to JAX's precision. It compiles nothing."""

    def narrowed(x: Any) -> np.ndarray:
        x = np.asarray(x)
        with np.errstate(over="ignore"):
            return x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)

    return jax.device_put(jax.tree.map(narrowed, tree))


def as_decimals(values: npt.ArrayLike) -> np.ndarray:
    """In float64, by way of each number's shortest decimal, so that a float32 0.99 is 0.99."""
    return np.asarray(values).astype(str).astype(float)


def is_key(value: object) -> bool:
    """Whether it holds typed keys, or stands for an array that does."""
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def is_split(value: Any) -> bool:
    """Whether no device holds the whole of `value`. Inside `jit`, only Explicit axes show that."""
    if not isinstance(value, jax.Array):
        return False
    if is_tracer(value):
        return any(axes is not None for axes in jax.typeof(value).sharding.spec)
    return isinstance(value.sharding, NamedSharding) and not value.is_fully_replicated


def on_host(array: Any) -> np.ndarray:
    """The whole of an array, or a key's words. If other processes hold parts, all must ask."""
    if is_key(array):
        array = jax.random.key_data(array)
    if is_split(array) and not array.is_fully_addressable:
        everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())
        array = jax.jit(_same, out_shardings=everywhere)(array)
    return np.asarray(array)


def _same(array: jax.Array) -> jax.Array:
    return array
