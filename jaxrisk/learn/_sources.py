"""Where batches come from: stored rows or a simulator. Both are noises to the driver.

Each device draws its own share of a batch, and says how much that share should weigh.
"""

import abc
import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import trace
from jaxrisk._model import Model
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._scaling import Scaling
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import one_draw


class Source(eqx.Module):
    """Draws begin at `step` of `round`. The `parts` are split over the `devices`."""

    devices: Devices
    parts: PyTree
    round: Any = eqx.field(default=None, kw_only=True)
    step: Any = eqx.field(default=None, kw_only=True)

    def at(self, round_: int, step: int, rows: int) -> Self:
        """After `rows` rows in all."""
        round_, step = jax.device_put((np.int32(round_), np.int32(step)))
        return dataclasses.replace(self, round=round_, step=step)

    def holding(self, parts: PyTree) -> Self:
        return dataclasses.replace(self, parts=parts)

    def stream(self, key: PRNGKeyArray) -> PRNGKeyArray:
        """The key of this device for this round."""
        return key

    @abc.abstractmethod
    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]: ...


class StoredRows(Source):
    """Each device goes round those of its own rows that are for training, in a shuffled order."""

    counts: Array

    @classmethod
    def of(cls, devices: Devices, columns: tuple[Array, ...], order: np.ndarray) -> Self:
        """The rows in `order`, of `columns` from `devices.split`."""
        held = len(columns[0]) // devices.count
        owners = order // held
        counts = np.bincount(owners, minlength=devices.count)

        def own_order(device: int) -> np.ndarray:
            own = order[owners == device] - device * held
            return np.pad(own.astype(np.int32), (0, held - len(own)))

        # Weights keep every row's part equal, though devices hold unequal numbers of them.
        weights = devices.split((counts / len(order)).astype(columns[0].dtype))
        parts = {"columns": columns, "order": devices.joined(own_order), "weight": weights}
        return cls(devices, parts, jax.device_put(np.maximum(counts, 1).astype(np.int32)))

    def at(self, round_: int, step: int, rows: int) -> Self:
        counts = np.asarray(self.counts, np.int64)
        positions = rows // self.devices.count % counts
        turn = self.devices.split(np.column_stack([positions, counts]).astype(np.int32))
        return super().at(round_, step, rows).holding(self.parts | {"turn": turn})

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]:
        position, count = self.parts["turn"][0]
        along = position + block * size + jnp.arange(size, dtype=jnp.int32)
        index = self.parts["order"][along % count]
        return tuple(column[index] for column in self.parts["columns"]), self.parts["weight"]


class FreshRows(Source):
    """A simulator's rows, in standard units."""

    simulator: Model
    inputs: Scaling
    output: Scaling

    def stream(self, key: PRNGKeyArray) -> PRNGKeyArray:
        key = jax.random.fold_in(key, self.round)
        return key if self.devices.mesh is None else jax.random.fold_in(key, self.devices.index())

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]:
        x, y = simulate(self.simulator, key, self.step + block, size)
        rows = self.inputs.standard(x.reshape(size, -1)), self.output.standard(y)
        return rows, jnp.full(1, 1 / self.devices.count, rows[1].dtype)


def simulate(simulator: Model, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
    def row(draw: Any) -> tuple[Array, Array]:
        pair = simulator.loss(draw)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"A simulator must return a pair (state, loss), got {pair!r}.")
        state, loss = map(jnp.asarray, pair)
        if state.ndim > 1 or loss.ndim != 0:
            raise ValueError(
                "A simulator must return one row: a state of shape (columns,) and a scalar loss. "
                f"It gave shapes {state.shape} and {loss.shape}. jaxrisk maps over rows itself."
            )
        return state, loss

    traced = trace("x", row, one_draw(simulator.noise, key))
    return jax.vmap(traced)(draw_block(simulator.noise, key, block, size))
