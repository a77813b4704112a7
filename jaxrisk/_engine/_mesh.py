"""A whole program inside one `shard_map`.

Each device works out the cheap parts for itself, and the driver shares out the loops.
"""

import contextlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxrisk._core import is_key, is_traced, on_host, split
from jaxrisk._engine._devices import Devices
from jaxrisk._engine._watch import Engine, Watch

_WHOLE = PartitionSpec()


class Rows(eqx.Module):
    """An argument or a result that is split over the devices along `axis`, and has `count` rows.

    A program sees its own device's part. The last parts are padded with copies of the last row.
    """

    tree: PyTree
    count: int = eqx.field(static=True)
    axis: int = eqx.field(static=True, default=0)

    def numbers(self, devices: Devices) -> Array:
        """Where this device's rows stand among all."""
        return devices.row_numbers(-(-self.count // devices.count))


def on_mesh(
    body: Callable[..., PyTree], mesh: Mesh, watch: Watch | None, arguments: PyTree
) -> PyTree:
    """`body(engine, *arguments)`. Every device gets all of an argument that is not `Rows`."""
    devices = Devices(tuple(mesh.axis_names), mesh.size)
    rows = {i: x for i, x in enumerate(arguments) if isinstance(x, Rows)}
    others = [None if i in rows else x for i, x in enumerate(arguments)]
    skeleton, arrays = split((watch, others))
    specs = {i: PartitionSpec(*[None] * x.axis, devices.axes) for i, x in rows.items()}
    mesh = _as_caller_sees(mesh, jax.tree.leaves((arrays, rows)))

    def placed(x: Array, spec: PartitionSpec) -> Array:
        if AxisType.Explicit in mesh.axis_types:
            return jax.sharding.reshard(x, NamedSharding(mesh, spec))
        return x

    def padded(part: Rows, spec: PartitionSpec) -> Rows:
        def pad(x: Array) -> Array:
            if extra := -part.count % mesh.size:
                last = jnp.minimum(jnp.arange(part.count + extra), part.count - 1)
                x = jnp.take(placed(x, _WHOLE), last, part.axis, mode="clip")
            return placed(x, spec)

        return jax.tree.map(pad, part)

    def on_device(arrays: list[Array], rows: dict[int, Rows]) -> tuple[PyTree, PyTree]:
        watch, others = skeleton.filled(arrays)
        result = body(Engine(devices, watch), *(rows.get(i, x) for i, x in enumerate(others)))
        if not isinstance(result, Rows):
            return result, None
        if result.count % mesh.size == 0:
            return None, result.tree
        return jax.tree.map(lambda x: devices.gather(x)[: result.count], result.tree), None

    whole, by_row = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(_WHOLE, specs),
        out_specs=(_WHOLE, PartitionSpec(devices.axes)),
        check_vma=False,
    )(
        jax.tree.map(lambda x: placed(x, _WHOLE), arrays),
        {i: padded(x, specs[i]) for i, x in rows.items()},
    )
    return by_row if whole is None else whole


def _as_caller_sees(mesh: Mesh, arrays: list[Array]) -> Mesh:
    """Explicit axes would enter the result's type, and `grad` of that needs `jax.set_mesh`.

    So axes are automatic, unless the caller's own code has them in its types already.
    """
    seen = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    for other in seen:
        if other.shape == mesh.shape and AxisType.Explicit in other.axis_types:
            return Mesh(mesh.devices, mesh.axis_names, axis_types=other.axis_types)
    return automatic(mesh)


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def set_free(arguments: PyTree, mesh: Mesh | None) -> PyTree:
    """Move arrays that are tied to other devices, such as the state of an earlier run."""

    def moved(x: PyTree) -> PyTree:
        if not isinstance(x, jax.Array) or is_traced(x) or not x.committed:
            return x
        home = getattr(x.sharding, "mesh", None)
        if (home is None and mesh is None) or (
            home and mesh and automatic(home) == automatic(mesh)
        ):
            return x
        if mesh is not None and not x.is_fully_replicated:
            spec = PartitionSpec(mesh.axis_names) if len(x) % mesh.size == 0 else _WHOLE
            return jax.device_put(x, NamedSharding(automatic(mesh), spec))
        if is_key(x):
            return jax.random.wrap_key_data(
                moved(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        return jax.device_put(on_host(x))

    return jax.tree.map(moved, arguments)


def no_mesh() -> contextlib.AbstractContextManager:
    """Sets aside a mesh from `jax.set_mesh`, for work on the host that lays out its own."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(Mesh(np.empty((), object), ())) if is_set else contextlib.nullcontext()
