"""Tables of figures, as text for a terminal and as HTML for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxrisk._checks import is_traced

MOST_ROWS = 20
_NOTE_WIDTH = 100


class Table(NamedTuple):
    """For each heading its cells, and the notes that go below."""

    columns: dict[str, list[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        padded = [
            [cell.rjust(max(map(len, [heading, *cells]))) for cell in [heading, *cells]]
            for heading, cells in self.columns.items()
        ]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        notes = [textwrap.fill(note, _NOTE_WIDTH, subsequent_indent="  ") for note in self.notes]
        return "\n".join(lines + notes)

    def html(self) -> str:
        def row(tag: str, cells: Any) -> str:
            start = f'<{tag} style="text-align: right; white-space: nowrap">'
            return f"<tr>{''.join(f'{start}{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(row("td", cells) for cells in zip(*self.columns.values(), strict=True))
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{row('th', self.columns)}</thead><tbody>{body}</tbody></table>{notes}"
        )


class Tabular(eqx.Module):
    """Prints as its table, and shows as one in a notebook. While traced it has no figures."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return eqx.tree_pformat(self) if is_traced(self) else self._table().text()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) else self._table().html()


def shown(array: Any) -> np.ndarray:
    return np.ravel(np.asarray(array))[:MOST_ROWS]


def left_out(rows: int) -> list[str]:
    """The note on the rows that `shown` drops, if it drops any."""
    return [f"... and {rows - MOST_ROWS:,} more rows"] if rows > MOST_ROWS else []


def index_column(places: np.ndarray) -> dict[str, list[str]]:
    return {"index": [str(place) for place in places[:MOST_ROWS].tolist()]}


def figure_columns(
    name: str, value: Any, stderr: Any, interval: Sequence[Any]
) -> dict[str, list[str]]:
    """A figure and its 95% interval, to as many digits as its error bar supports."""
    rows = list(zip(*map(shown, (value, stderr, *interval)), strict=True))
    return {
        name: [rounded(x, error) for x, error, _, _ in rows],
        f"{name} 95% interval": [
            f"[{rounded(low, error)}, {rounded(high, error)}]" for _, error, low, high in rows
        ],
    }


def rounded(value: float, stderr: float) -> str:
    if not (math.isfinite(value) and 0 < stderr < math.inf):
        return f"{value:.7g}"
    last_digit = math.floor(math.log10(stderr)) - 1
    if last_digit >= -8 and abs(value) < 1e13:
        return f"{value:,.{max(0, -last_digit)}f}"
    return f"{value:.{max(1, math.floor(math.log10(max(abs(value), stderr))) - last_digit)}e}"
