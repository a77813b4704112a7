"""The columns that a fit was trained on, and how those of a new table are matched to them."""

import equinox as eqx
import numpy as np

from jaxrisk._core import Labelled, TableLike, as_floats, is_traced, read
from jaxrisk.learn._data._checks import as_rows
from jaxrisk.learn._data._row_sharding import RowArray
from jaxrisk.learn._data._scaling import Scaling

# The length of a nanosecond in each of the units that tables keep their dates in.
_NANOSECOND = np.array([1, 1e-3, 1e-6, 1e-9])


class Inputs(eqx.Module):
    """The columns of a fit. With `flat`, `x` was one column with no axis for it.

    `time_columns` held dates or durations, in nanoseconds. It is None in older files.
    """

    scaling: Scaling
    names: tuple[str, ...] | None = eqx.field(static=True)
    flat: bool = eqx.field(static=True)
    time_columns: tuple[int, ...] | None = eqx.field(static=True, default=None)

    @property
    def columns(self) -> int:
        return self.scaling.centre.shape[-1]

    def states(self, x: TableLike) -> RowArray:
        """`x`, checked, with the fit's columns along a last axis."""
        given = self.arranged(read("x", x, dates=True), "the fit")
        states = as_floats("x", given) if is_traced(given.values) else as_rows("x", given)
        return states[..., None] if self._lacks_column_axis(states.shape) else states

    def arranged(self, given: Labelled, owner: str, *, has_rows: bool = False) -> Labelled:
        """`given` with its columns in the order, and its dates in the unit, of the training."""
        shape = given.values.shape
        if self._lacks_column_axis(shape):
            return self._in_trained_units(given, time_columns(given, flat=True), owner)
        if has_rows and len(shape) == 1:
            raise ValueError(f"`x` has 1 column, but {owner} was trained on {self.columns}.")
        index = given.axes[-1] if shape else None
        # The index of a single column labels its rows.
        names = None if index is None or shape == (1,) else index.texts()
        if names is not None and self.names not in (None, names):
            if sorted(names) != sorted(self.names or ()) or len(set(names)) < len(names):
                raise ValueError(
                    f"`x` has the columns {names}, but {owner} was trained on {self.names}. "
                    "Select or rename them, or pass a NumPy array to match columns by position."
                )
            given = given.reordered(-1, np.array([names.index(name) for name in self.names or ()]))
        if shape[-1:] != (self.columns,):
            raise ValueError(
                f"`x` has {shape[-1] if shape else 'no'} columns, but {owner} was trained on "
                f"{self.columns}. Its shape is {shape}: pass (rows, {self.columns}), or one row."
            )
        return self._in_trained_units(given, time_columns(given), owner)

    def _lacks_column_axis(self, shape: tuple[int, ...]) -> bool:
        return self.columns == 1 and len(shape) <= 1 and (self.flat or shape != (1,))

    def _in_trained_units(self, given: Labelled, times: tuple[int, ...], owner: str) -> Labelled:
        if self.time_columns is None:
            return self._in_guessed_units(given, times) if times else given
        # A bare array cannot hold both dates and numbers, so it may give dates as nanoseconds.
        is_bare = not times and all(index is None for index in given.axes)
        for place in () if is_bare else sorted(set(times) ^ set(self.time_columns)):
            kinds = ("dates", "numbers") if place in times else ("numbers", "dates")
            raise TypeError(
                f"The column {self.names[place] if self.names else place!r} of `x` holds "
                f"{kinds[0]}, but {owner} was trained on {kinds[1]} there. Convert it to those."
            )
        return given

    def _in_guessed_units(self, given: Labelled, times: tuple[int, ...]) -> Labelled:
        """An older fit took dates in their table's own unit, which its mean gives away."""
        rows = np.array(given.values, float).reshape(-1, self.columns)
        trained = np.abs(np.asarray(self.scaling.centre, float)) + np.asarray(self.scaling.spread)
        for place in times:
            sizes = np.abs(rows[:, place]).max(initial=0) * _NANOSECOND
            misfit = np.abs(np.log1p(sizes) - np.log1p(trained[place]))
            rows[:, place] *= _NANOSECOND[np.argmin(misfit)]
        return given._replace(values=rows.reshape(given.values.shape))


def time_columns(given: Labelled, *, flat: bool = False) -> tuple[int, ...]:
    """Which columns hold dates or durations. A `flat` input is one column."""
    if not np.any(given.time_kinds):
        return ()
    if flat:
        return (0,)
    cells = np.broadcast_to(given.time_kinds, given.values.shape)
    return tuple(np.flatnonzero(cells.any(tuple(range(cells.ndim - 1)))).tolist())
