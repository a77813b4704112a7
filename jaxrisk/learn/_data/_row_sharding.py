"""Where the rows of one training lie. Each device holds an equal stretch, in the order given."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxrisk._core import check_mesh, is_split, is_traced
from jaxrisk._engine import Engine, Launch, Rows, automatic, launched

T = TypeVar("T")
# A table of rows: in NumPy, or in JAX, where it may be split over devices.
RowArray = Any

_AXIS = "rows"
_BY_ROW, _WHOLE = PartitionSpec(_AXIS), PartitionSpec()


class RowSharding(eqx.Module):
    """A mesh along one axis, or with none, the default device."""

    mesh: Mesh | None = eqx.field(static=True)

    @classmethod
    def of(cls, mesh: Mesh | None, *tables: RowArray) -> Self:
        """Those that the `tables` are split over already, or else those of `mesh`."""
        check_mesh(mesh)
        meshes = [table.sharding.mesh for table in tables if is_split(table)]
        meshes += [mesh] * (mesh is not None)
        if len({frozenset(mesh.devices.flat) for mesh in meshes}) > 1:
            raise ValueError(
                "The rows and `mesh` must be on the same devices, but are on "
                f"{' and '.join(str(mesh.size) for mesh in meshes)} that differ. Leave `mesh` out "
                "to train where the rows are, or move them with `jax.device_put`."
            )
        return cls(_in_a_line(meshes[0]) if meshes else None)

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def share(self, rows: int) -> int:
        """How many of so many rows each device holds."""
        return -(-rows // self.count)

    def split(self, table: RowArray) -> Array:
        """`table`, by rows. Copies of its last row fill the last shares."""
        share = self.share(len(table))
        if self.mesh is not None and is_split(table):
            # Inside a program, since `device_put` cuts new pieces by way of the host.
            table = with_auto_axes(table)
            filled = _filled(table, share * self.count, table.sharding)
            return jax.device_put(filled, NamedSharding(self.mesh, _BY_ROW))

        def piece(device: int) -> np.ndarray:
            rows = table[device * share : (device + 1) * share]
            missing = share - len(rows)
            return np.concatenate([rows, table[-1:].repeat(missing, 0)]) if missing else rows

        return self.joined(piece)

    def joined(self, piece: Callable[[int], np.ndarray]) -> Array:
        """One array of each device's `piece`. A process makes only those of its own devices."""
        if self.mesh is None:
            return jax.device_put(piece(0))
        pieces = [
            jax.device_put(piece(index), device)
            for index, device in enumerate(self.mesh.devices)
            if device.process_index == jax.process_index()
        ]
        shape = (self.count * len(pieces[0]), *pieces[0].shape[1:])
        sharding = NamedSharding(self.mesh, _BY_ROW)
        return jax.make_array_from_single_device_arrays(shape, sharding, pieces)

    def copied(self, tree: PyTree) -> PyTree:
        """`tree`, whole on every device."""
        if self.mesh is None:
            return tree
        everywhere = NamedSharding(self.mesh, _WHOLE)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, everywhere, lambda _: x), tree
        )

    def take(self, table: RowArray, index: np.ndarray) -> np.ndarray:
        """A few rows, on the host, of a table that is there or is from `split`."""
        if isinstance(table, np.ndarray) or self.mesh is None:
            return np.asarray(table)[index]
        return np.asarray(self.run(_take, table, index.astype(np.int32)))

    def agreed(self, value: object) -> np.ndarray:
        """The first process's `value`. Processes that chose differently would wait for ever."""
        value = np.asarray(value)
        if self.mesh is None or not self.mesh.is_multi_process:
            return value
        return self.take(self.joined(lambda _: value[None]), np.zeros(1))[0]

    def all_hold(self, number: int) -> bool:
        """Whether every process has the same `number`."""
        if self.mesh is None or not self.mesh.is_multi_process:
            return True
        numbers = self.joined(lambda _: np.array([number % 2**31], np.int32))
        return np.ptp(self.take(numbers, np.arange(self.count))) == 0

    def run(self, program: Callable[..., T], tables: PyTree, *shared: PyTree) -> T:
        """A `launched` program, whose first argument is `Rows` of `tables`, which are split."""
        rows = max(map(len, jax.tree.leaves(tables)), default=self.count)
        return program(Launch("learn", self.mesh), Rows(tables, rows), *shared)


def _in_a_line(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _filled(table: Array, rows: int, layout: Any) -> Array:
    """`table`, which has that `layout`, filled up to `rows` and split by them over its mesh."""
    if rows > len(table):
        index = jax.lax.broadcasted_iota(jnp.int32, (rows, *table.shape[1:]), 0)
        padded = jnp.pad(table, [(0, rows - len(table))] + [(0, 0)] * (table.ndim - 1))
        last = jnp.sum(jnp.where(index == len(table) - 1, padded, 0), axis=0, keepdims=True)
        table = jnp.where(index < len(table), padded, last)
    # Asked to go from split columns to split rows in one move, XLA would gather the whole table.
    axes = tuple(jax.tree.leaves(tuple(layout.spec)))
    by_row = NamedSharding(layout.mesh, PartitionSpec(axes))
    for sharding in (layout, by_row, NamedSharding(_in_a_line(layout.mesh), _BY_ROW)):
        table = jax.lax.with_sharding_constraint(table, sharding)
    return table


@launched
def _take(engine: Engine, rows: Rows, index: Array) -> Array:
    local = index - rows.numbers(engine.devices)[0]
    found = rows.tree.at[local].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return engine.devices.sum(found)


def may_be_split(value: object) -> bool:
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

    mesh: Mesh = eqx.field(static=True)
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
