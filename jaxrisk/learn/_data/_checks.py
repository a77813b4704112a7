"""The user's rows and levels, checked outside `jit`, where a bad cell can be named."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core import Index, Labelled, TableLike, is_split, is_traced, on_host, read, to_float
from jaxrisk._engine import no_mesh
from jaxrisk._summaries import Level
from jaxrisk.learn._data._row_sharding import RowArray, with_auto_axes

# With fewer rows in all, or fewer due beyond the VaR, a fit is refused and not only doubted.
_FEWEST_ROWS = 100
_FEWEST_TAIL_ROWS = 3


def column_names(table: Labelled) -> tuple[str, ...] | None:
    """Those of a table, as text, or None if it has none."""
    columns = table.axes[-1] if len(table.axes) > 1 else None
    return None if columns is None else columns.texts()


def as_table(name: str, value: TableLike) -> np.ndarray:
    """Finite floats on the host. Wide types stay wide, to be centred before they are rounded."""
    given = read(name, value)
    if is_traced(given.values):
        raise TypeError(
            f"`{name}` is traced, but training and validation check their rows on the host. Call "
            "them outside `jit`, `vmap` and `grad`; a fit's predictions work inside."
        )
    table = on_host(given.values) if is_split(given.values) else np.asarray(given.values)
    if table.dtype not in (np.float32, np.float64):
        table = table.astype(float)
    if not (finite := np.isfinite(table)).all():
        cell = np.unravel_index(np.argmin(finite), table.shape)
        count = finite.size - np.count_nonzero(finite)
        raise _not_finite(name, table[cell], _place(cell, given.axes), count)
    return table


def as_rows(name: str, value: TableLike) -> RowArray:
    """`as_table`, but an array that is split over devices stays on them."""
    given = read(name, value)
    if is_traced(given.values) or not is_split(given.values):
        return as_table(name, given)
    table = to_float(given.values)
    if count := int(_count_not_finite(table)):
        with no_mesh():
            row, cells = map(on_host, _first_bad_row(with_auto_axes(table)))
        cell = np.unravel_index(np.argmin(np.isfinite(cells)), cells.shape)
        raise _not_finite(name, cells[cell], _place((row, *cell), given.axes), count)
    return table


def as_losses(
    name: str, value: TableLike, x: Labelled, *, where_they_lie: bool = False
) -> RowArray:
    """One loss for each row of `x`, in the order of those rows."""
    given = read(name, value)
    shape, rows = given.values.shape, len(x.values)
    if not shape or shape[1:] not in ((), (1,)):
        raise ValueError(f"`{name}` must hold one loss for each row, got shape {shape}.")
    given = given.matched_to(x, [0])
    if shape[0] != rows:
        raise ValueError(
            f"`{x.name}` has {rows:,} rows but `{name}` has {shape[0]:,}. "
            "Give one loss for each row."
        )
    losses = as_rows(name, given) if where_they_lie else as_table(name, given)
    return losses[:, 0] if losses.ndim == 2 else losses


def as_states(value: TableLike) -> RowArray:
    states = as_rows("x", value)
    if states.ndim not in (1, 2) or 0 in states.shape[1:]:
        raise ValueError(
            f"`x` must have shape (rows, columns) or (rows,), got {states.shape}. "
            "Flatten each state into one row."
        )
    return states


def as_level(alpha: Any, hint: str = "") -> float:
    if alpha is None or is_traced(alpha):
        raise TypeError(f"`alpha` must be a fixed level, such as 0.975, got {alpha}.")
    if Level.of(alpha).alpha.ndim != 0:
        raise ValueError(f"`alpha` must be one level, got {alpha!r}.{hint}")
    # By way of its shortest decimal, so that a float32 0.975 is 0.975.
    return float(str(np.asarray(alpha)))


def as_range(levels: Any) -> tuple[float, float]:
    if levels is None or is_traced(levels) or np.shape(levels) != (2,):
        raise ValueError(
            f"`alpha` must be a fixed pair (lowest, highest), such as (0.85, 0.999), got {levels}."
        )
    low, high = map(as_level, levels)
    if not low < high:
        raise ValueError(f"`alpha` must rise, as in (0.85, 0.999), got ({low:g}, {high:g}).")
    return low, high


def rows_in_tail(rows: int, levels: tuple[float, float]) -> float:
    """How many rows are due beyond the outermost level."""
    return round(rows * min(levels[0], 1 - levels[1]), 6)


def check_enough_rows(rows: int, levels: tuple[float, float]) -> None:
    tail, level = min((levels[0], levels[0]), (1 - levels[1], levels[1]))
    least = max(_FEWEST_ROWS, round(_FEWEST_TAIL_ROWS / tail))
    if rows < least:
        raise ValueError(
            f"{rows:,} rows are too few for the level {level:g}: about {rows * tail:.2g} would lie "
            f"beyond its VaR. Give at least {least:,} rows, or choose a less extreme level."
        )


def float_type(*tables: RowArray) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in tables))))


@jax.jit
def _count_not_finite(table: jax.Array) -> jax.Array:
    # In floats, since a table over many devices can have more cells than an int32 counts.
    return jnp.sum(~jnp.isfinite(table), dtype=jnp.float32)


@jax.jit
def _first_bad_row(table: jax.Array) -> tuple[jax.Array, jax.Array]:
    index = jax.lax.broadcasted_iota(jnp.int32, table.shape, 0)
    row = jnp.min(jnp.where(jnp.isfinite(table), len(table), index))
    return row, jnp.sum(jnp.where(index == row, table, 0), axis=0)


def _not_finite(name: str, value: Any, place: str, count: Any) -> ValueError:
    return ValueError(
        f"`{name}` is {'NaN' if np.isnan(value) else 'infinite'}{place}; {count:,} of its cells "
        "are not finite. Drop those rows, or fill them in."
    )


def _place(cell: tuple[Any, ...], axes: tuple[Index | None, ...]) -> str:
    words = ("row", "column") if len(cell) <= 2 else ("index", *[""] * (len(cell) - 1))
    parts = [
        f"{word} {at}".strip()
        + ("" if index is None or index.is_default else f" ({str(index.keys[at])!r})")
        for word, at, index in zip(words, cell, axes, strict=False)
    ]
    return f" at {', '.join(parts)}" if parts else ""
