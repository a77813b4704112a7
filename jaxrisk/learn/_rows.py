"""The rows of one call, checked, on the host or on the devices that they came on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_count
from jaxrisk._compile import compiled
from jaxrisk._model import Model
from jaxrisk.learn import _data
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._passes import by_block, checksum, row_sum
from jaxrisk.learn._scaling import Inputs, Scaling
from jaxrisk.learn._sharded import is_split
from jaxrisk.learn._sources import simulate

_SIMULATED_ROWS = 2**24
_MOST_PILOT_ROWS = 2**17
_MOST_SAMPLED = 2**16


class Layout(NamedTuple):
    """Where the rows lie, and a shuffled `order` of them that does not depend on that.

    A table is a NumPy array, or an array from `devices.split`.
    """

    devices: Devices
    order: np.ndarray

    def sample(self, table: Any) -> np.ndarray:
        """At most 65,536 rows, on the host."""
        return self.devices.take(table, self.order[:: -(-len(self.order) // _MOST_SAMPLED)])

    def scaling(self, table: Any, dtype: np.dtype, earlier: Scaling | None = None) -> Scaling:
        return Scaling.of(self.sample(table), dtype, earlier, lambda at: self._distance(table, at))

    def placed(self, table: Any, dtype: np.dtype) -> Array:
        table = table.astype(dtype)
        return self.devices.split(table) if isinstance(table, np.ndarray) else table

    def standard(self, table: Any, scaling: Scaling) -> Array:
        """In standard units, on the devices."""
        if isinstance(table, np.ndarray):
            return self.devices.split(scaling.standard(table))
        return _standard(self.devices, scaling, table)

    def quantiles(self, table: Any, scaling: Scaling, levels: Any) -> np.ndarray:
        """In standard units. Of rows on devices, they are those of a sample."""
        seen = table if isinstance(table, np.ndarray) else self.sample(table)
        return np.quantile(scaling.standard(seen), levels)

    def mean(self, function: Any, columns: tuple, *shared: Any) -> Any:
        rows = len(self.order)
        return row_sum(self.devices, rows, function, columns, *shared) / rows

    def _distance(self, table: Any, point: np.ndarray) -> np.ndarray:
        """By column, the root mean square over all the rows."""
        rows = len(self.order)
        if isinstance(table, np.ndarray):
            parts = (
                table[start : start + _MOST_SAMPLED] for start in range(0, rows, _MOST_SAMPLED)
            )
            squares = (np.sum((part - point) ** 2, axis=0) for part in parts)
        else:
            point = np.asarray(point, table.dtype)
            squares = (x**2 for x in by_block(self.devices, rows, _norm, (table,), point))
        return np.sqrt(sum(squares) / rows)


class Data(NamedTuple):
    """With a `simulator`, `x` and `y` are a pilot. `rows` counts those that training may use."""

    x: Any
    y: Any
    inputs: Inputs
    rows: int
    simulator: Model | None
    layout: Layout
    given: tuple[Any, Any]

    @property
    def dtype(self) -> np.dtype:
        return self.inputs.scaling.centre.dtype

    def identity(self) -> Any:
        """What tells these rows from others, wherever they lie."""
        if self.simulator is not None:
            return self.simulator, self.rows
        samples = [self.layout.sample(table) for table in (self.x, self.y)]
        return self.rows, self.inputs.names, samples, [checksum(table) for table in self.given]


def gather(
    x: Any,
    y: Any,
    levels: tuple[float, float],
    key: PRNGKeyArray,
    mesh: Any,
    n: Any = None,
    earlier: Inputs | None = None,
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
    losses = _data.as_losses("y", y, len(states), where_they_lie=True)
    if simulator is None:
        rows = len(states)
        _data.check_enough_rows(rows, levels)
    # The order does not follow the key, so a warm start on the same rows holds out the same ones.
    order = np.random.default_rng(0).permutation(len(states))
    layout, given = Layout(Devices.of(mesh, states, losses), order), (states, losses)
    flat, dtype = states.ndim == 1, _data.float_type(states, losses)
    states, losses = (layout.devices.split(x) if is_split(x) else np.asarray(x) for x in given)
    states = states[:, None] if flat else states
    if earlier is not None:
        if states.shape[1] != earlier.columns:
            raise ValueError(
                f"`x` has {states.shape[1]} columns, but `start` was trained on {earlier.columns}."
            )
        if names and earlier.names and names != earlier.names:
            raise ValueError(f"`x` has the columns {names}, but `start` has {earlier.names}.")
        dtype = earlier.scaling.centre.dtype
    scaling = layout.scaling(states, dtype, earlier and earlier.scaling)
    return Data(states, losses, Inputs(scaling, names, flat), rows, simulator, layout, given)


@compiled
def _pilot(simulator: Model, key: PRNGKeyArray, size: int) -> tuple[Array, Array]:
    return simulate(simulator, key, jnp.int32(0), size)


@compiled
def _standard(devices: Devices, scaling: Scaling, table: Array) -> Array:
    return devices.each(scaling.standard, table, by_row=True)


def _norm(counted: Array, block: tuple[Array], point: Array) -> Array:
    """Scaled by the largest gap, whose square may overflow."""
    gaps = jax.vmap(lambda counts, row: jnp.where(counts, jnp.abs(row - point), 0))(counted, *block)
    largest = jnp.max(gaps, axis=0)
    return largest * jnp.sqrt(jnp.sum((gaps / jnp.where(largest > 0, largest, 1)[None]) ** 2, 0))
