"""Tables of figures, as text for a terminal, as HTML for a notebook, and as a data frame."""

import datetime
import html
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxrisk._core._checks import is_traced
from jaxrisk._core._tables._columns import Columns

# A printed table ends after this many rows, about one screen. `to_frame` has them all.
MOST_ROWS = 20
_NOTE_WIDTH = 100


class Table(NamedTuple):
    """The columns by heading, and the notes that go below."""

    columns: Columns
    notes: Sequence[str] = ()

    def _printed(self) -> tuple[dict[str, list[str]], list[str]]:
        cells = {heading: column.cells(MOST_ROWS) for heading, column in self.columns.items()}
        hidden = next(iter(self.columns.values())).rows - MOST_ROWS
        return cells, [f"... and {hidden:,} more rows"] * (hidden > 0) + list(self.notes)

    def text(self) -> str:
        columns, notes = self._printed()
        padded = [
            [cell.rjust(max(map(len, [heading, *cells]))) for cell in [heading, *cells]]
            for heading, cells in columns.items()
        ]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        notes = [textwrap.fill(note, _NOTE_WIDTH, subsequent_indent="  ") for note in notes]
        return "\n".join(lines + notes)

    def html(self) -> str:
        def row(tag: str, cells: Any) -> str:
            start = f'<{tag} style="text-align: right; white-space: nowrap">'
            return f"<tr>{''.join(f'{start}{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        columns, notes = self._printed()
        body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
        below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        # Notebooks typeset what lies between two dollar signs, but for elements of these classes.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<table><thead>{row('th', columns)}</thead><tbody>{body}</tbody></table>{below}</div>"
        )


class Tabular(eqx.Module):
    """Prints as its table, and shows as one in a notebook. While traced it has no figures."""

    def _table(self) -> Table:
        raise NotImplementedError

    def to_frame(self) -> Any:
        """The table as a pandas data frame, with every row, and numbers that are not rounded.

        Its index says which figure a row holds, by your labels if the input had any. `alpha` is a
        column, and a 95% interval is the two columns "low" and "high".
        """
        if is_traced(self):
            raise TypeError(
                "`to_frame()` needs values, and here they are traced. Return the result from "
                "`jit`, `vmap` or `grad`, and call it there."
            )
        return data_frame(self._table().columns)

    def __str__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else self._table().text()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) else self._table().html()


def data_frame(columns: Columns) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("`to_frame` needs pandas. Run `pip install pandas`.") from error

    keys, figures = {}, {}
    for heading, column in columns.items():
        if column.is_key and heading != "alpha":
            keys |= {name: _restored(pd, x, column.dtype) for name, x in column.values.items()}
        else:
            figures |= column.values
    frame = pd.DataFrame(figures)
    indexes = [index.rename(name) for name, index in keys.items()]
    if indexes:
        frame.index = pd.MultiIndex.from_arrays(indexes) if len(indexes) > 1 else indexes[0]
    return frame


def _restored(pd: Any, labels: np.ndarray, dtype: str) -> Any:
    if dtype == "date":
        return pd.Index([datetime.date.fromisoformat(text) for text in labels])
    if dtype.startswith("datetime64") and "," in dtype:
        instants = pd.to_datetime(labels, utc=True, format="ISO8601")
        try:
            return instants.astype(dtype)
        except TypeError:
            # The zone has no name that pandas knows.
            return instants
    return pd.Index(labels.tolist(), dtype=dtype or None)
