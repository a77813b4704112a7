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

from jaxrisk._core import in_order_of, trace_afresh
from jaxrisk._engine import Devices
from jaxrisk._model import Model
from jaxrisk.learn._data._row_sharding import RowSharding
from jaxrisk.learn._data._scaling import Scaling
from jaxrisk.noise import one_draw


class RowSource(eqx.Module):
    """Draws begin at `step` of `round`. The `parts` are split over the devices."""

    sharding: RowSharding
    parts: PyTree
    round: Any = eqx.field(default=None, kw_only=True)
    step: Array = eqx.field(default=None, kw_only=True)

    def at(self, round_: int, step: int, rows: int) -> Self:
        """The source at this step of this round, once training has taken `rows` rows in all."""
        round_, step = jax.device_put((np.int32(round_), np.int32(step)))
        return dataclasses.replace(self, round=round_, step=step)

    def holding(self, parts: PyTree) -> Self:
        return dataclasses.replace(self, parts=parts)

    def stream(self, key: PRNGKeyArray, devices: Devices) -> PRNGKeyArray:
        """The key of this device for this round."""
        return key

    @abc.abstractmethod
    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]: ...


class StoredRows(RowSource):
    """Each device goes round those of its own rows that are for training, in a shuffled order."""

    counts: Array

    @classmethod
    def of(cls, sharding: RowSharding, columns: tuple[Array, ...], order: np.ndarray) -> Self:
        """The rows in `order`, of `columns` from `sharding.split`."""
        share = len(columns[0]) // sharding.count
        owners = order // share
        counts = np.bincount(owners, minlength=sharding.count)

        def own_order(device: int) -> np.ndarray:
            own = order[owners == device] - device * share
            return np.pad(own.astype(np.int32), (0, share - len(own)))

        # Weights keep every row's part equal, though devices hold unequal numbers of them.
        weights = sharding.split((counts / len(order)).astype(columns[0].dtype))
        parts = {"columns": columns, "order": sharding.joined(own_order), "weight": weights}
        return cls(sharding, parts, jax.device_put(np.maximum(counts, 1).astype(np.int32)))

    def at(self, round_: int, step: int, rows: int) -> Self:
        counts = np.asarray(self.counts, np.int64)
        positions = rows // self.sharding.count % counts
        turn = self.sharding.split(np.column_stack([positions, counts]).astype(np.int32))
        return super().at(round_, step, rows).holding(self.parts | {"turn": turn})

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]:
        position, count = self.parts["turn"][0]
        along = position + block * size + jnp.arange(size, dtype=jnp.int32)
        index = self.parts["order"][along % count]
        return tuple(column[index] for column in self.parts["columns"]), self.parts["weight"]


class FreshRows(RowSource):
    """A simulator's rows, in standard units."""

    simulator: Model
    inputs: Scaling
    output: Scaling

    def stream(self, key: PRNGKeyArray, devices: Devices) -> PRNGKeyArray:
        key = jax.random.fold_in(key, self.round)
        return key if devices.count == 1 else jax.random.fold_in(key, devices.index)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[tuple, Array]:
        x, y = self.simulator._draw_block(key, self.step + block, size)
        rows = self.inputs.standard(x.reshape(size, -1)), self.output.standard(y)
        return rows, jnp.full(1, 1 / self.sharding.count, rows[1].dtype)


def traced_simulator(simulator: Model, key: PRNGKeyArray) -> Model:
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

    draw = in_order_of(simulator.noise, one_draw(simulator.noise, key))
    return Model(trace_afresh("x", row, draw), simulator.noise)
