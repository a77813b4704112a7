"""The rows of one call, checked, on the host or on the devices that they came on."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import as_count, compiled, is_split, read
from jaxrisk._engine import Engine, Rows, launched
from jaxrisk._model import Model
from jaxrisk.learn._data import _checks
from jaxrisk.learn._data._inputs import Inputs, time_columns
from jaxrisk.learn._data._passes import by_block, checksum, row_mean
from jaxrisk.learn._data._row_sharding import RowArray, RowSharding
from jaxrisk.learn._data._scaling import Scaling
from jaxrisk.learn._data._sources import traced_simulator

# The default `n` for a simulator.
_SIMULATED_ROWS = 2**24
# A simulator's pilot gives the units of the columns, and the held-out rows.
_MOST_PILOT_ROWS = 2**17
# The rows from which the units of a column are read.
_MOST_SAMPLED = 2**16

Simulator = Model | Callable[[PRNGKeyArray], tuple[ArrayLike, ArrayLike]]


class Layout(NamedTuple):
    """Where the rows lie, and a shuffled `order` of them that does not depend on that.

    A table is a NumPy array, or an array from `sharding.split`.
    """

    sharding: RowSharding
    order: np.ndarray

    def sample(self, table: RowArray) -> np.ndarray:
        """At most 65,536 rows, on the host."""
        return self.sharding.take(table, self.order[:: -(-len(self.order) // _MOST_SAMPLED)])

    def scaling(self, table: RowArray, dtype: np.dtype, earlier: Scaling | None = None) -> Scaling:
        return Scaling.of(self.sample(table), dtype, earlier, lambda at: self._distance(table, at))

    def placed(self, table: RowArray, dtype: np.dtype) -> Array:
        table = table.astype(dtype)
        return self.sharding.split(table) if isinstance(table, np.ndarray) else table

    def standard(self, table: RowArray, scaling: Scaling) -> Array:
        """In standard units, on the devices."""
        if isinstance(table, np.ndarray):
            return self.sharding.split(scaling.standard(table))
        return cast(Array, self.sharding.run(_standard, table, scaling))

    def quantiles(self, table: RowArray, scaling: Scaling, levels: Any) -> np.ndarray:
        """In standard units. Of rows on devices, they are those of a sample."""
        seen = table if isinstance(table, np.ndarray) else self.sample(table)
        return np.quantile(scaling.standard(seen), levels)

    def mean(self, function: Callable[..., Array], columns: tuple, *shared: PyTree) -> Any:
        return row_mean(self.sharding, len(self.order), function, columns, *shared)

    def _distance(self, table: RowArray, point: np.ndarray) -> np.ndarray:
        """By column, the root mean square over all the rows."""
        rows = len(self.order)
        if isinstance(table, np.ndarray):
            parts = (
                table[start : start + _MOST_SAMPLED] for start in range(0, rows, _MOST_SAMPLED)
            )
            squares = (np.sum((part - point) ** 2, axis=0) for part in parts)
        else:
            point = np.asarray(point, table.dtype)
            squares = (x**2 for x in by_block(self.sharding, rows, _norm, (table,), point))
        return np.sqrt(sum(squares) / rows)


class TrainingData(NamedTuple):
    """With a `simulator`, `x` and `y` are a pilot. `rows` counts those that training may use."""

    x: RowArray
    y: RowArray
    inputs: Inputs
    rows: int
    simulator: Model | None
    layout: Layout
    given: tuple[RowArray, RowArray]

    @property
    def dtype(self) -> np.dtype:
        return self.inputs.scaling.centre.dtype

    def identity(self) -> PyTree:
        """What tells these rows from others, wherever they lie."""
        if self.simulator is not None:
            return self.simulator, self.rows
        samples = [self.layout.sample(table) for table in (self.x, self.y)]
        return self.rows, self.inputs.names, samples, [checksum(table) for table in self.given]


def training_data(
    x: Any,
    y: Any,
    levels: tuple[float, float],
    key: PRNGKeyArray,
    mesh: Mesh | None,
    n: int | float | None = None,
    earlier: Inputs | None = None,
) -> TrainingData:
    """The rows of a call, whose `x` is a table or a simulator."""
    simulator, rows = None, 0
    if isinstance(x, Model) or callable(x):
        if y is not None:
            raise TypeError(
                "`x` is a simulator, which gives the losses too, so `y` must be left out. "
                "Pass the level by name, or None for `y`."
            )
        rows = as_count("n", _SIMULATED_ROWS if n is None else n)
        _checks.check_enough_rows(rows, levels)
        simulator = traced_simulator(x if isinstance(x, Model) else Model.from_sampler(x), key)
        x, y = _pilot(simulator, key, int(np.clip(rows // 8, 2**10, _MOST_PILOT_ROWS)))
    elif y is None:
        raise TypeError("`y` is missing. Give the loss of each row of `x`.")
    elif n is not None:
        raise ValueError("`n` counts a simulator's rows. For stored rows, set `epochs`.")
    x = read("x", x, dates=True)
    if earlier is not None:
        x = earlier.arranged(x, "`start`", has_rows=True)
    names, states = _checks.column_names(x), _checks.as_states(x)
    losses = _checks.as_losses("y", y, x, where_they_lie=True)
    if simulator is None:
        rows = len(states)
        _checks.check_enough_rows(rows, levels)
    # The order does not follow the key, so a warm start on the same rows holds out the same ones.
    order = np.random.default_rng(0).permutation(len(states))
    layout, given = Layout(RowSharding.of(mesh, states, losses), order), (states, losses)
    flat, dtype = states.ndim == 1, _checks.float_type(states, losses)
    states, losses = (layout.sharding.split(x) if is_split(x) else np.asarray(x) for x in given)
    states = states[:, None] if flat else states
    if earlier is not None:
        dtype = earlier.scaling.centre.dtype
    scaling = layout.scaling(states, dtype, earlier and earlier.scaling)
    times = time_columns(x, flat=flat) if earlier is None else earlier.time_columns
    return TrainingData(
        states, losses, Inputs(scaling, names, flat, times), rows, simulator, layout, given
    )


@compiled
def _pilot(simulator: Model, key: PRNGKeyArray, size: int) -> tuple[Array, Array]:
    return simulator._draw_block(key, jnp.int32(0), size)


@launched
def _standard(engine: Engine, rows: Rows, scaling: Scaling) -> Rows:
    return Rows(scaling.standard(rows.tree), rows.count)


def _norm(counted: Array, block: tuple[Array], point: Array) -> Array:
    """Scaled by the largest gap, whose square may overflow."""
    gaps = jax.vmap(lambda counts, row: jnp.where(counts, jnp.abs(row - point), 0))(counted, *block)
    largest = jnp.max(gaps, axis=0)
    return largest * jnp.sqrt(jnp.sum((gaps / jnp.where(largest > 0, largest, 1)[None]) ** 2, 0))
