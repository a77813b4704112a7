"""Arrays that arrive split over devices, on a mesh of any kind. Nothing here moves their rows."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxrisk import _capture
from jaxrisk._checks import is_traced


def is_split(value: Any) -> bool:
    """Whether no device holds the whole of `value`. Inside `jit`, only Explicit axes show that."""
    if not isinstance(value, jax.Array):
        return False
    if is_traced(value):
        return any(axes is not None for axes in jax.typeof(value).sharding.spec)
    return isinstance(value.sharding, NamedSharding) and not value.is_fully_replicated


def may_be_split(value: Any) -> bool:
    """Whether a traced value is on a mesh over which the compiler is free to split it."""
    mesh = jax.typeof(value).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def no_mesh() -> contextlib.AbstractContextManager:
    """Sets aside a mesh from `jax.set_mesh`, since training lays out its own."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(Mesh(np.empty((), object), ())) if is_set else contextlib.nullcontext()


def on_host(array: Any) -> np.ndarray:
    """The whole of an array, even if other processes hold parts. They must all ask for it."""
    if is_split(array) and not array.is_fully_addressable:
        everywhere = NamedSharding(array.sharding.mesh, PartitionSpec())
        array = jax.jit(_same, out_shardings=everywhere)(array)
    return np.asarray(array)


def off_mesh(tree: PyTree) -> PyTree:
    """`tree`, with the arrays that are on several devices free to go to any."""

    def freed(x: Any) -> Any:
        if is_traced(x) or not isinstance(getattr(x, "sharding", None), NamedSharding):
            return x
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            data = freed(jax.random.key_data(x))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
        return jax.device_put(on_host(x))

    with no_mesh():
        return jax.tree.map(freed, tree)


def with_auto_axes(array: Any) -> Array:
    """The same pieces on the same devices, with the layout of results left to the compiler."""
    mesh = array.sharding.mesh
    auto = jax.sharding.Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * mesh.devices.ndim)
    pieces = [shard.data for shard in array.addressable_shards]
    sharding = NamedSharding(auto, array.sharding.spec)
    return jax.make_array_from_single_device_arrays(array.shape, sharding, pieces)


class Pieces(eqx.Module):
    """How the axes of a split array are laid out, but for the last, which holds its columns."""

    mesh: Any = eqx.field(static=True)
    spec: PartitionSpec = eqx.field(static=True)

    @classmethod
    def of(cls, array: Any) -> Self:
        sharding = (jax.typeof(array) if is_traced(array) else array).sharding
        return cls(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[: array.ndim - 1]))

    def map(self, function: Callable[[Array], PyTree], array: Array) -> PyTree:
        """`function` of each piece, on its own device. It must keep all axes but the last."""
        if is_split(array) and jax.typeof(array).sharding.spec[-1] is not None:
            whole_rows = PartitionSpec(*tuple(jax.typeof(array).sharding.spec)[:-1])
            array = jax.sharding.reshard(array, NamedSharding(self.mesh, whole_rows))
        return on_each_device(function, self.mesh, self.spec, self.spec, array)


def on_each_device(
    function: Callable[..., Any], mesh: Any, inputs: Any, outputs: Any, *tables: PyTree
) -> Any:
    """`shard_map`. What `function` closes over is passed in, or it would keep the outer mesh."""
    skeleton, numbers = _capture.split(function, lift_host_numbers=False)
    return jax.shard_map(
        lambda numbers, tables: _capture.join(skeleton, iter(numbers))(*tables),
        mesh=mesh,
        in_specs=(PartitionSpec(), inputs),
        out_specs=outputs,
        check_vma=False,
    )(numbers, tables)


def _same(array: Array) -> Array:
    return array
