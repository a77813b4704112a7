"""How a compiled loop reports to the host: for a bar, a checkpoint, or Ctrl-C.

A loop pauses as often as the host asks, and its state is only read. So no figure depends on when.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array, PyTree

from jaxrisk._core import is_key, stop_gradient
from jaxrisk._engine._callbacks import on_keep, on_pin, on_recall, on_report, on_stop
from jaxrisk._engine._devices import ALONE, Devices

T = TypeVar("T")

# The figures that a progress bar shows, by name. A kernel gives them by its hook `glance`.
Glance = dict[str, Array]
# The name of the `vmap` over the entries of one loss.
ENTRY_AXIS = "entries"


class Watch(eqx.Module):
    """The `ticket` of a monitor on the host. `offset` is taken from each figure that it shows."""

    ticket: Array
    offset: Array
    shows: bool = eqx.field(static=True)
    saves: bool = eqx.field(static=True)


class Engine(eqx.Module):
    """Where a run's loops execute, and who watches them.

    Attributes:
        entry_axis: The name of a `vmap` over the entries of one loss, if the run is inside one.
            They share their draws, so they go through each loop together, and are saved together.
    """

    devices: Devices = eqx.field(static=True, default=ALONE)
    watch: Watch | None = None
    entry_axis: str | None = eqx.field(static=True, default=None)

    def packed(self, tree: PyTree) -> Array:
        """`tree` as bytes, for the host. Those of all the entries are end to end."""
        data = _to_bytes(tree)
        return (
            data if self.entry_axis is None else jax.lax.all_gather(data, self.entry_axis).ravel()
        )

    def unpacked(self, data: Array, like: PyTree) -> PyTree:
        """The inverse of `packed`."""
        if self.entry_axis is not None:
            rows = data.reshape(jax.lax.axis_size(self.entry_axis), -1)
            data = rows[jax.lax.axis_index(self.entry_axis)]
        return from_bytes(data, like)

    def showing_less(self, offset: Callable[[], Array]) -> Self:
        """For a loss from which a constant is still to be taken."""
        if self.watch is None or not self.watch.shows:
            return self
        watch = dataclasses.replace(self.watch, offset=stop_gradient(offset()).astype(jnp.float32))
        return dataclasses.replace(self, watch=watch)

    def pinned(self, place: PyTree, value: T) -> T:
        """`value`, or the one that an earlier try had at this `place`, if it left a checkpoint.

        Other devices round otherwise, and a loop whose context has changed is run anew.
        """
        if self.watch is None or not self.watch.saves:
            return value
        data, name = self.packed(value), of_first_scenario(_to_bytes(place))
        shape = jax.ShapeDtypeStruct(data.shape, data.dtype)
        data = io_callback(on_pin, shape, self.watch.ticket, self.devices.index == 0, name, data)
        return self.unpacked(self.devices.sum(self.devices.on_lead(data)), value)


class WatchedLoop:
    """One loop of a call. `context` holds all that tells it from the call's other loops."""

    def __init__(self, engine: Engine, context: PyTree, snapshot: PyTree, unit: str) -> None:
        assert engine.watch is not None
        self.engine, self.devices = engine, engine.devices
        self.watch, self.unit = engine.watch, unit
        self.like = jax.eval_shape(lambda: snapshot)
        self.size = jax.eval_shape(_to_bytes, snapshot).size
        if engine.entry_axis is not None:
            self.size *= jax.lax.axis_size(engine.entry_axis)
        # Bytes that were saved in another layout must never be read as this one.
        leaves = jax.tree.leaves_with_path(self.like)
        layout = [(jax.tree_util.keystr(path), x.shape, str(x.dtype)) for path, x in leaves]
        code = np.uint32(zlib.crc32(repr(layout).encode()))
        self.name = of_first_scenario(_to_bytes(stop_gradient((code, context))))
        self.is_lead = self.devices.index == 0

    def recall(self, fresh: T) -> T:
        """The snapshot that the checkpoint holds for this loop, or else `fresh`."""
        if not self.watch.saves:
            return fresh
        shape = jax.ShapeDtypeStruct((self.size + 1,), jnp.uint8)
        recall = functools.partial(on_recall, self.size)
        saved = self.devices.sum(
            io_callback(recall, shape, self.watch.ticket, self.is_lead, self.name)
        )
        return jax.lax.cond(
            saved[0] > 0, lambda: self.engine.unpacked(saved[1:], self.like), lambda: fresh
        )

    def report(
        self,
        steps: Array,
        done: Array,
        total: Array,
        is_finished: Array,
        glance: Callable[[], Glance],
        snapshot: Callable[[], PyTree],
    ) -> Array:
        """The steps to take before the next report; 0 to stop. `done` and `total` count units."""
        watch, figures = self.watch, glance() if self.watch.shows else {}
        values = [jnp.ravel(x)[0].astype(jnp.float32) - watch.offset for x in figures.values()]
        counts = [jnp.asarray(x).astype(jnp.float32) for x in (done, total, is_finished)]
        answer = jax.pure_callback(
            functools.partial(on_report, self.unit, tuple(figures)),
            jax.ShapeDtypeStruct((2,), jnp.int32),
            *(watch.ticket, self.is_lead, self.name, steps),
            of_first_scenario(stop_gradient(jnp.stack(counts + values))),
        )
        stride, wants_snapshot = self.devices.min(answer)
        if jax.process_count() > 1:
            # Every host must learn that one has stopped, or it would return unfinished figures.
            shape = jax.ShapeDtypeStruct((), jnp.int32)
            stride = jax.lax.cond(
                stride == 0,
                lambda: jax.pure_callback(on_stop, shape, watch.ticket),
                lambda: stride,
            )
        if watch.saves:

            def keep() -> Array:
                # Under `vmap` a branch may hold no `io_callback`. This one gives back the stride,
                # so that it cannot be dropped.
                shape, data = jax.ShapeDtypeStruct((), jnp.int32), self.engine.packed(snapshot())
                return jax.pure_callback(
                    on_keep, shape, watch.ticket, self.is_lead, self.name, data, stride
                )

            stride = jax.lax.cond((wants_snapshot > 0) | (stride == 0), keep, lambda: stride)
        return stride


# Arrays cross to the host as bytes. A callback's thread may not have float64 on, and would round.
def _to_bytes(tree: PyTree) -> Array:
    def of_leaf(x: Array) -> Array:
        x = jax.random.key_data(x) if is_key(x) else jnp.asarray(x)
        x = x.astype(jnp.uint8) if x.dtype == bool else x
        return jax.lax.bitcast_convert_type(x, jnp.uint8).ravel()

    return jnp.concatenate([of_leaf(x) for x in jax.tree.leaves(tree)])


def from_bytes(data: Array, like: PyTree) -> PyTree:
    """A pytree with the shapes and dtypes of `like`, from the first bytes of `data`."""
    start = 0

    def take(leaf: jax.ShapeDtypeStruct) -> Array:
        nonlocal start
        if is_key(leaf):
            words = take(jax.eval_shape(jax.random.key_data, leaf))
            return jax.random.wrap_key_data(
                words, impl=jax.random.key_impl(jnp.zeros((), leaf.dtype))
            )
        width = leaf.dtype.itemsize
        part = data[start : start + width * math.prod(leaf.shape)]
        start += len(part)
        if width == 1:
            return part.reshape(leaf.shape).astype(leaf.dtype)
        return jax.lax.bitcast_convert_type(part.reshape(*leaf.shape, width), leaf.dtype)

    return jax.tree.map(take, like)


@jax.custom_batching.custom_vmap
def of_first_scenario(x: Array) -> Array:
    """Under `vmap` there is still one bar, and it shows the first scenario."""
    return x


@of_first_scenario.def_vmap
def _(axis_size: int, in_batched: list[bool], x: Array) -> tuple[Array, bool]:
    return of_first_scenario(x[0] if in_batched[0] else x), False
