"""An array as a description and little-endian bytes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core._arrays import is_key
from jaxrisk._core._checks import is_traced
from jaxrisk._core._storage._errors import StorageError

_DTYPES = {
    np.dtype(scalar).name: np.dtype(scalar)
    for scalar in (
        *(np.bool_, np.int8, np.int16, np.int32, np.int64),
        *(np.uint8, np.uint16, np.uint32, np.uint64),
        *(jnp.bfloat16, np.float16, np.float32, np.float64, np.complex64, np.complex128),
    )
}


def is_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, str)


def describe(array: Any, place: str) -> tuple[dict[str, Any], np.ndarray]:
    """What the manifest says of `array`, and the numbers to write."""
    if is_traced(array):
        raise TypeError(f"`{place}` is traced. Call `save` outside `jit`, `vmap` and `grad`.")
    about: dict[str, Any] = {"kind": "numpy" if isinstance(array, np.ndarray) else "scalar"}
    if isinstance(array, jax.Array):
        about = {"kind": "jax", "weak": bool(getattr(array, "weak_type", False))}
        if is_key(array):
            about = {"kind": "key", "generator": str(jax.random.key_impl(array))}
            array = jax.random.key_data(array)
    host = np.asarray(array)
    if host.dtype.name not in _DTYPES or np.ma.isMaskedArray(array):
        raise TypeError(
            f"`{place}` is a {type(array).__name__} of {host.dtype}, which cannot be saved. "
            "Convert it to a plain array of numbers, or to a list."
        )
    about |= {"dtype": host.dtype.name, "shape": list(host.shape)}
    return about, host.astype(_on_disk(host.dtype.name), copy=False)


def restore(about: dict[str, Any], data: bytes) -> Any:
    dtype = _DTYPES[about["dtype"]]
    host = np.frombuffer(data, _on_disk(dtype.name)).reshape(about["shape"]).astype(dtype)
    match about["kind"]:
        case "numpy":
            return host
        case "scalar":
            return host[()]
        case "key":
            return jax.random.wrap_key_data(jnp.asarray(host), impl=about["generator"])
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise StorageError(
            f"it holds {dtype} arrays, which JAX would round. "
            "Call `jax.config.update('jax_enable_x64', True)` first."
        )
    # A weak type that came back strong would compile anew, and could change a result's dtype.
    if about["weak"] and host.ndim == 0 and (weak := jnp.asarray(host.item())).dtype == dtype:
        return weak
    return jax.device_put(host)


def _on_disk(name: str) -> np.dtype:
    dtype = _DTYPES[name]
    return dtype if np.little_endian else dtype.newbyteorder("<")
