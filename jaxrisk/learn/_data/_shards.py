"""Arrays that arrive split over devices, on a mesh of any kind. Nothing here moves their rows."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxrisk._core import is_split, is_traced
from jaxrisk._engine import automatic


def may_be_split(value: Any) -> bool:
    """Whether a traced value is on a mesh over which the compiler is free to split it."""
    mesh = jax.typeof(value).sharding.mesh
    return any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)


def with_auto_axes(array: Any) -> Array:
    """The same shards on the same devices, with the layout of results left to the compiler."""
    sharding = NamedSharding(automatic(array.sharding.mesh), array.sharding.spec)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(array.shape, sharding, shards)


class Shards(eqx.Module):
    """How the axes of a split array are laid out, but for the last, which holds its columns.

    Predictions keep the caller's layout, where the engine splits one axis over the whole mesh.
    """

    mesh: Any = eqx.field(static=True)
    spec: PartitionSpec = eqx.field(static=True)

    @classmethod
    def of(cls, array: Any) -> Self:
        sharding = (jax.typeof(array) if is_traced(array) else array).sharding
        return cls(sharding.mesh, PartitionSpec(*tuple(sharding.spec)[: array.ndim - 1]))

    def map(self, function: Callable[..., PyTree], array: Array, *shared: PyTree) -> PyTree:
        """`function(shard, *shared)` on each device. It must keep all axes but the last."""
        if is_split(array) and jax.typeof(array).sharding.spec[-1] is not None:
            whole_rows = PartitionSpec(*tuple(jax.typeof(array).sharding.spec)[:-1])
            array = jax.sharding.reshard(array, NamedSharding(self.mesh, whole_rows))
        arrays, rest = eqx.partition(shared, eqx.is_array)
        return jax.shard_map(
            lambda shard, arrays: function(shard, *eqx.combine(arrays, rest)),
            mesh=self.mesh,
            in_specs=(self.spec, PartitionSpec()),
            out_specs=self.spec,
            check_vma=False,
        )(array, arrays)
