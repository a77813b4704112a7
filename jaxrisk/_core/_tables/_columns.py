"""One description of a result's columns, from which its text, HTML and data frame are made."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import numpy.typing as npt

from jaxrisk._core._arrays import as_decimals


class Column(NamedTuple):
    """One printed column.

    Attributes:
        values: The data frame's columns behind it, by name, each with an entry for every row.
        text: Makes a printed cell from one entry of each.
        is_key: Whether it says which figure a row holds.
        dtype: For labels that are kept as text, such as dates, the dtype that they had.
    """

    values: dict[str, np.ndarray]
    text: Callable[..., str]
    is_key: bool = False
    dtype: str = ""

    @property
    def rows(self) -> int:
        return len(next(iter(self.values.values())))

    def named(self, name: str) -> Self:
        (values,) = self.values.values()
        return self._replace(values={name: values})

    def cells(self, most: int) -> list[str]:
        rows = zip(*(x[:most].tolist() for x in self.values.values()), strict=True)
        return [self.text(*row) for row in rows]


Columns = dict[str, Column]


def column(
    heading: str,
    values: npt.ArrayLike | Mapping[str, Any],
    text: str | Callable[..., str] = "{}",
) -> Columns:
    """A column of `values`, printed by a format or a function.

    To print several numbers in one cell, give a dict from their names in the data frame to them.
    """
    named = values if isinstance(values, Mapping) else {heading: values}
    flat = {name: np.ravel(np.asarray(x)) for name, x in named.items()}
    return {heading: Column(flat, text.format if isinstance(text, str) else text)}


def key_column(heading: str, values: npt.ArrayLike, text: str = "{:.7g}") -> Columns:
    """A column that says which figure a row holds, such as its level, its date or its name."""
    keys = np.ravel(np.asarray(values))
    if keys.dtype.kind == "f":
        distinct, places = np.unique(keys, return_inverse=True)
        keys = as_decimals(distinct)[places]
    return {heading: Column({heading: keys}, text.format if keys.dtype.kind == "f" else str, True)}


def position_column(places: np.ndarray) -> Columns:
    """Each row's place in the arrays of a batch, from a table with a column for each axis."""
    axes = places.shape[1]
    values = {f"index {axis}" if axes > 1 else "index": places[:, axis] for axis in range(axes)}
    return {"index": Column(values, lambda *place: str(list(place)), True)}


def figure_columns(
    name: str, value: npt.ArrayLike, stderr: npt.ArrayLike | None, interval: Sequence[npt.ArrayLike]
) -> Columns:
    """A figure and its 95% interval, to as many digits as its error bar supports.

    For a figure that has only an interval, `stderr` is None.
    """
    error = {} if stderr is None else {f"{name} stderr": stderr}
    values = {name: value, **error, f"{name} low": interval[0], f"{name} high": interval[1]}

    def printed(template: str) -> Callable[..., str]:
        def text(*row: float) -> str:
            figure, low, high = row[0], row[-2], row[-1]
            spread = row[1] if error else (high - low) / 4
            return template.format(*(rounded(x, spread) for x in (figure, low, high)))

        return text

    ends = column(f"{name} 95% interval", values, printed("[{1}, {2}]"))
    return column(name, values, printed("{0}")) | ends


def rounded(value: float, stderr: float) -> str:
    """`value` as text, down to the second digit of its standard error."""
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.7g}"
    last_digit = math.floor(math.log10(stderr)) - 1
    if last_digit >= -8 and abs(value) < 1e13:
        return f"{value:,.{max(0, -last_digit)}f}"
    return f"{value:.{max(1, math.floor(math.log10(max(abs(value), stderr))) - last_digit)}e}"
