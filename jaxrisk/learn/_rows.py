"""Where batches come from: stored rows or a simulator. Both are noises to the driver."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_count
from jaxrisk._compile import compiled, trace
from jaxrisk._model import Model
from jaxrisk.learn import _data
from jaxrisk.learn._scaling import Inputs, Scaling
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import one_draw

_SIMULATED_ROWS = 2**24
_MOST_PILOT_ROWS = 2**17


class StoredRows(eqx.Module):
    """Goes round `count` of the rows, from row `first` on. `position` is how far it has come."""

    columns: tuple[Array, ...]
    first: Array
    count: Array
    position: Array

    @classmethod
    def of(cls, *columns: np.ndarray) -> Self:
        zero, count = jax.device_put(np.int32(0)), jax.device_put(np.int32(len(columns[0])))
        return cls(tuple(map(jax.device_put, columns)), zero, count, zero)

    @property
    def dtype(self) -> np.dtype:
        return self.columns[0].dtype

    def without(self, held_out: slice) -> Self:
        count = len(self.columns[0]) - (held_out.stop - held_out.start)
        first, count = (jax.device_put(np.int32(x)) for x in (held_out.stop, count))
        return type(self)(self.columns, first, count, self.position)

    def after(self, rows: int) -> Self:
        position = jax.device_put(np.int32(rows % int(self.count)))
        return type(self)(self.columns, self.first, self.count, position)

    def draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, ...]:
        along = self.position + block * size + jnp.arange(size, dtype=jnp.int32)
        index = (self.first + along % self.count) % len(self.columns[0])
        return tuple(column[index] for column in self.columns)


class FreshRows(eqx.Module):
    """A simulator's rows, in standard units."""

    simulator: Model
    inputs: Scaling
    output: Scaling

    @property
    def dtype(self) -> np.dtype:
        return self.output.centre.dtype

    def without(self, held_out: slice) -> Self:
        return self

    def after(self, rows: int) -> Self:
        return self

    def draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, ...]:
        x, y = _simulate(self.simulator, key, block, size)
        return self.inputs.standard(x.reshape(size, -1)), self.output.standard(y)


class Data(NamedTuple):
    """Checked rows, in a shuffled order. With a `simulator` they are a pilot, not for training.

    `rows` counts those that training may use.
    """

    x: np.ndarray
    y: np.ndarray
    inputs: Inputs
    rows: int
    simulator: Model | None

    @property
    def dtype(self) -> np.dtype:
        return self.inputs.scaling.centre.dtype


def gather(
    x: Any, y: Any, levels: tuple[float, float], key: PRNGKeyArray, n: Any, earlier: Inputs | None
) -> Data:
    """The rows of a call, whose `x` is a table or a simulator."""
    simulator, rows = None, 0
    if isinstance(x, Model) or callable(x):
        if y is not None:
            raise TypeError(
                "`x` is a simulator, which gives the losses too, so `y` must be left out. "
                "Pass the level by name, or None for `y`."
            )
        rows = as_count("n", _SIMULATED_ROWS if n is None else n)
        _data.check_enough_rows(rows, levels)
        simulator = x if isinstance(x, Model) else Model.from_sampler(x)
        x, y = _pilot(simulator, key, int(np.clip(rows // 8, 2**10, _MOST_PILOT_ROWS)))
    elif y is None:
        raise TypeError("`y` is missing. Give the loss of each row of `x`.")
    elif n is not None:
        raise ValueError("`n` counts a simulator's rows. For stored rows, set `epochs`.")
    names, states = _data.column_names(x), _data.as_states(x)
    losses = _data.as_losses("y", y, len(states))
    if simulator is None:
        rows = len(states)
        _data.check_enough_rows(rows, levels)
    flat = states.ndim == 1
    states, dtype = states.reshape(len(states), -1), _data.float_type(states, losses)
    if earlier is not None:
        if states.shape[1] != earlier.columns:
            raise ValueError(
                f"`x` has {states.shape[1]} columns, but `start` was trained on {earlier.columns}."
            )
        if names and earlier.names and names != earlier.names:
            raise ValueError(f"`x` has the columns {names}, but `start` has {earlier.names}.")
        dtype = earlier.scaling.centre.dtype
    # The order does not follow the key, so a warm start on the same rows holds out the same ones.
    order = np.random.default_rng(0).permutation(len(states))
    states, losses = states[order], losses[order]
    scaling = Scaling.of(states, dtype, earlier and earlier.scaling)
    return Data(states, losses, Inputs(scaling, names, flat), rows, simulator)


@compiled
def _pilot(simulator: Model, key: PRNGKeyArray, size: int) -> tuple[Array, Array]:
    return _simulate(simulator, key, jnp.int32(0), size)


def _simulate(simulator: Model, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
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
