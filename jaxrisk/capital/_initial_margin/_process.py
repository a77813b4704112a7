"""What `initial_margin` returns: the margin as a function of the date and the state."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    Columns,
    Labelled,
    LevelsLike,
    Result,
    as_floats,
    is_traced,
    key_column,
    on_host,
)
from jaxrisk.capital._initial_margin._paths import as_path_states, checked_rows, states_at
from jaxrisk.learn import Fit

# A time names a date if it is within this share of the step to the next nearest.
_TIME_SLACK = 1e-3


def _picked(table: Any, *places: Array) -> Array:
    """`table[places]`, on the host if it can be, so that no device needs the whole table."""
    if is_traced((table, places)):
        return as_floats("states", table)[places]
    return as_floats("states", on_host(table)[tuple(map(np.asarray, places))])


class MarginProfile(NamedTuple):
    """The margin through time. Arrays are by date, and then by level.

    Attributes:
        mean: Its mean over the paths.
        low, high: Its quantiles over the paths, at the ends of the band.
    """

    mean: Array
    low: Array
    high: Array


class InitialMargin(Result):
    """The margin at each date, as a function of the state. It is a pytree.

    `states` are paths in either form that `initial_margin` takes. `alpha` may be left out for a
    margin at one level. If it is an array, its axes come last.

    Attributes:
        times: The time of each date.
        fits: The `learn.Fit` of each date. `status` holds theirs.
    """

    times: tuple[float, ...] = eqx.field(static=True)
    fits: tuple[Fit, ...]

    def at(self, time: float) -> Fit:
        """The fit at one of the `times`."""
        if is_traced(time) or np.ndim(time) != 0:
            raise TypeError(f"`time` must be one fixed number, got {time}. For paths use `var`.")
        gaps = np.abs(np.array(self.times) - float(time))
        date = int(np.argmin(gaps))
        step = np.partition(gaps, 1)[1] if len(gaps) > 1 else abs(self.times[0])
        if not gaps[date] <= _TIME_SLACK * step:
            raise ValueError(
                f"No date has the `time` {float(time):g}. The nearest is {self.times[date]:g}."
            )
        return self.fits[date]

    def var(self, states: Any, alpha: LevelsLike | None = None) -> Array:
        """The margin, by path and date."""
        return self.var_es(states, alpha)[0]

    def es(self, states: Any, alpha: LevelsLike | None = None) -> Array:
        """The ES over the margin period, for a margin that is set by it."""
        return self.var_es(states, alpha)[1]

    def var_es(self, states: Any, alpha: LevelsLike | None = None) -> tuple[Array, Array]:
        """Both, for the work of one. They go through `jit`, `vmap` and `grad`."""
        if is_traced((self, states, alpha)):
            return self._in_one_loop(states, alpha)
        var, es = zip(*self._by_date(states, alpha), strict=True)
        return jnp.stack(var, axis=1), jnp.stack(es, axis=1)

    def profile(
        self, states: Any, alpha: LevelsLike | None = None, band: float = 0.9
    ) -> MarginProfile:
        """The margin through time. The share `band` of the paths lie from `low` to `high`."""
        if is_traced((self, states, alpha, band)):
            raise TypeError("`profile` runs on the host. Inside `jit`, take the mean of `var`.")
        if np.ndim(band) != 0 or not 0 < band < 1:
            raise ValueError(f"`band` must be a share between 0 and 1, such as 0.9, got {band}.")
        rows = []
        for figures in self._by_date(states, alpha):
            var = on_host(figures[0])
            ends = np.quantile(var, [(1 - band) / 2, (1 + band) / 2], axis=0)
            rows.append(np.array([var.mean(0, dtype=float), *ends], var.dtype))
        return MarginProfile(*map(jax.device_put, np.stack(rows, axis=1)))

    def _by_date(self, states: Any, alpha: LevelsLike | None) -> Iterator[tuple[Array, Array]]:
        if callable(states):
            rows_at = checked_rows(states)
            tables = (rows_at(date)[0] for date in range(len(self.fits)))
        else:
            paths = self._checked(states)
            tables = (states_at(paths, date) for date in range(len(self.fits)))
        return (fit.var_es(x, alpha) for fit, x in zip(self.fits, tables, strict=True))

    def _states_at(self, states: Any, path: Array, date: Array) -> Array:
        """The state of each `path` at its `date`, with the columns in the order of the training."""
        inputs = self.fits[0]._inputs
        if not callable(states):
            paths = inputs.arranged(self._checked(states), "the margin").values
            rows = _picked(paths, path, date)
            return rows[:, 0] if np.ndim(states) == 2 else rows
        rows_at, picked = checked_rows(states), []
        for index in range(len(self.fits)):
            table = inputs.arranged(rows_at(index)[0], "the margin").values
            picked.append(_picked(table, path))
        return jnp.stack(picked)[date, jnp.arange(len(date))]

    def _in_one_loop(self, states: Any, alpha: LevelsLike | None) -> tuple[Array, Array]:
        """A loop over stacked fits, where one in Python would compile a network for each date."""
        if callable(states):
            raise TypeError("Inside `jit`, `vmap` and `grad`, `states` must be an array.")
        # Histories differ in length. The levels are the same, and stay fixed if they can.
        levels = self.fits[0].levels
        bare = [dataclasses.replace(fit, history=None, levels=None) for fit in self.fits]
        arrays = [eqx.filter(fit, eqx.is_array) for fit in bare]

        def one(date: tuple[Fit, Array]) -> tuple[Array, Array]:
            fit = dataclasses.replace(eqx.combine(date[0], bare[0]), levels=levels)
            return fit.var_es(date[1], alpha)

        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *arrays)
        paths = self.fits[0]._inputs.arranged(self._checked(states), "the margin").values
        var, es = jax.lax.map(one, (stacked, paths.swapaxes(0, 1)))
        return var.swapaxes(0, 1), es.swapaxes(0, 1)

    def _checked(self, states: Any) -> Labelled:
        paths = as_path_states(states)
        for dates in self._labels:
            paths = dates.arranged(paths, 1, "margin")
        if paths.values.shape[1] != len(self.fits):
            raise ValueError(
                f"`states` has {paths.values.shape[1]:,} dates on its second axis, but the margin "
                f"has {len(self.fits):,}. For the states of one date, use `at(time).var`."
            )
        return paths

    def _columns(self) -> Columns:
        tables = [fit._columns() for fit in self.fits]
        columns = key_column("time", self.times, "{:g}")
        for heading, first in tables[0].items():
            values = {
                name: np.concatenate([table[heading].values[name] for table in tables])
                for name in first.values
            }
            columns[heading] = first._replace(values=values)
        return columns
