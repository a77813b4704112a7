"""What every learner returns."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    Columns,
    LevelsLike,
    Result,
    TableLike,
    as_decimals,
    column,
    compiled,
    is_split,
    is_traced,
)
from jaxrisk._summaries import Level
from jaxrisk.learn._data._checks import as_table
from jaxrisk.learn._data._inputs import Inputs
from jaxrisk.learn._data._passes import over_rows
from jaxrisk.learn._data._row_sharding import RowArray, Shards
from jaxrisk.learn._data._scaling import Scaling
from jaxrisk.learn._networks import map_networks, traced_network

# Two float32 roundings of a level.
_LEVEL_SLACK = 1.2e-7

# The fields of a `TrainingHistory` for one round, in their order.
HistoryRow = tuple[int, int, float, float, bool]


class TrainingHistory(eqx.Module):
    """One entry for each round of training that ended with finite numbers.

    Attributes:
        network: Which of the fit's networks was being trained, from 0.
        rows: How many rows it had taken by the end of the round, repeats included.
        training_score: The mean of the round's scores, in standard units.
        held_out_score: The mean pinball loss on held-out rows, if the method holds any out.
        kept: Whether the fit holds the network of this round.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> history = learn.fit_var_es(x, y, 0.95, key=jax.random.key(1), ensemble=1).history
    >>> int(history.kept.sum())
    1
    """

    network: Array
    rows: Array
    training_score: Array
    held_out_score: Array | None
    kept: Array

    @classmethod
    def _of(cls, rounds: list[HistoryRow], *, held_out: bool) -> Self:
        table = np.array(rounds, float).reshape(-1, 5).T
        dtypes = (np.int32, np.float32, np.float32, np.float32, bool)
        network, rows, training, held_out_score, kept = (
            jax.device_put(column.astype(dtype))
            for column, dtype in zip(table, dtypes, strict=True)
        )
        return cls(network, rows, training, held_out_score if held_out else None, kept)


class Fit(Result):
    """VaR and ES as functions of a state. It is a pytree.

    `x` is one row, a table or a data frame, and any axes before its columns are kept. `alpha` may
    be left out for a fit at one level. If it is an array, its axes come last. If `x` is
    split over devices, each answers for its own rows, and the figures are split in the same way.

    Attributes:
        levels: The lowest and the highest level that the fit answers for.
        rows: How many rows it was given, or could ask of its simulator.
        history: The scores along the training.

    >>> x, y, _ = cases.InsuranceClaims().sample(jax.random.key(0), 4000)
    >>> fit = learn.fit_var_es(x, y, 0.95, key=jax.random.key(1), ensemble=1)
    >>> fit.es(x[0]).shape, fit.es(x).shape
    ((), (4000,))
    """

    levels: Array
    rows: Array
    history: TrainingHistory
    _inputs: Inputs
    _output: Scaling
    _members: tuple[Any, ...]

    def var(self, x: TableLike, alpha: LevelsLike | None = None) -> Array:
        """The VaR in each state."""
        return self.var_es(x, alpha)[0]

    def es(self, x: TableLike, alpha: LevelsLike | None = None) -> Array:
        """The ES in each state."""
        return self.var_es(x, alpha)[1]

    def var_es(self, x: TableLike, alpha: LevelsLike | None = None) -> tuple[Array, Array]:
        """The VaR and the ES, for the work of one. A traced level outside the fit's gives NaN."""
        tails, states = self._tails(alpha), self._inputs.states(x)
        # Histories differ in length, and each length would be compiled for.
        bare = dataclasses.replace(self._traced(), history=None)
        if is_split(states):
            return _shard_by_shard(bare, Shards.of(states), states, tails)
        return bare._in_states(states, tails)

    @property
    def networks(self) -> tuple[Any, ...]:
        """The trained networks, without their last layers. They take standardised states."""
        return tuple(member.network for member in self._members)

    def _traced(self) -> Self:
        """With the user's networks and functions as they are just now, for compiled code."""
        columns = self._inputs.columns + getattr(self._members[0], "level_inputs", 0)
        dtype = self._output.centre.dtype
        with jax.default_matmul_precision("highest"):
            members = map_networks(lambda x: traced_network(x, columns, dtype), self._members)
        return dataclasses.replace(self, _members=members)

    def _in_states(self, states: RowArray, tails: Any) -> tuple[Array, Array]:
        rows = states.reshape(-1, self._inputs.columns)
        var, es = self._figures(rows, self._inputs.scaling.standard(rows), tails.reshape(-1))
        shape = (*states.shape[:-1], *tails.shape)
        return var.reshape(shape), es.reshape(shape)

    def _figures(self, x: RowArray, z: RowArray, tails: Array) -> tuple[Array, Array]:
        """VaR and ES by row and level. `z` is `x` in standard units."""
        parts = [over_rows(member, z, tails) for member in self._members]
        return _mean_in_units(parts, self._output)

    def _tails(self, alpha: Any) -> Any:
        """1 - alpha, or NaN where a traced level is not the fit's."""
        dtype = self._output.centre.dtype
        if is_traced((alpha, self.levels)):
            low, high = self.levels
            if alpha is None:
                return jnp.where(low == high, Level.of(high).tail(dtype), jnp.nan)
            level = Level.of(alpha)
            asked = level.alpha.astype(low.dtype)
            inside = (low - _LEVEL_SLACK <= asked) & (asked <= high + _LEVEL_SLACK)
            return jnp.where(inside, level.tail(dtype), jnp.nan)
        return (1 - self._checked(alpha)).astype(dtype)

    def _checked(self, alpha: Any) -> np.ndarray:
        """Levels that the fit answers for, as the decimals that were meant."""
        low, high = as_decimals(self.levels)
        if alpha is None:
            if low != high:
                raise TypeError(f"This fit holds the levels {low:g} to {high:g}. Pass `alpha`.")
            return np.asarray(high)
        Level.of(alpha)
        asked = as_decimals(as_table("alpha", alpha))
        for bad in asked[(asked < low - _LEVEL_SLACK) | (asked > high + _LEVEL_SLACK)][:1]:
            fitted = f"range, {low:g} to {high:g}" if low < high else f"level, {low:g}"
            raise ValueError(
                f"`alpha` of {bad:g} is outside the fitted {fitted}. "
                "Fit a range that holds it, with `fit_var_es_curve`."
            )
        return asked

    def _columns(self) -> Columns:
        low, high = as_decimals(self.levels)
        levels = column("alpha", low, "{:.7g}")
        if low < high:
            levels = column("alpha", {"alpha low": low, "alpha high": high}, "{:.7g} to {:.7g}")
        return (
            levels
            | column("rows", self.rows, "{:,.0f}")
            | column("columns", self._inputs.columns)
            | column("networks", len(self._members))
            | column("rounds", len(self.history.rows))
        )


@compiled
def _shard_by_shard(fit: Fit, shards: Shards, states: Array, tails: Any) -> tuple[Array, Array]:
    return shards.map(lambda own, fit, tails: fit._in_states(own, tails), states, fit, tails)


@compiled
def _mean_in_units(parts: list[Any], output: Scaling) -> tuple[Array, Array]:
    """A mean of rising curves rises, and adding a positive gap keeps ES at or above VaR."""
    var, gap = (sum(part[1:], part[0]) / len(parts) for part in zip(*parts, strict=True))
    var = output.original(jnp.asarray(var))
    return var, var + output.spread * gap
