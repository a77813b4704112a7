"""The user's rows and levels, checked outside `jit`, where a bad cell can be named."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._checks import _to_numpy, is_traced, to_float
from jaxrisk.learn._sharded import is_split, no_mesh, on_host, with_auto_axes
from jaxrisk.tail._level import Level

_FEWEST_ROWS = 100
_FEWEST_TAIL_ROWS = 3


def column_names(x: Any) -> tuple[str, ...] | None:
    return tuple(map(str, x.columns)) if hasattr(x, "columns") else None


def as_table(name: str, value: Any) -> np.ndarray:
    """Finite floats on the host. Wide types stay wide, to be centred before they are rounded."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` is traced, but training and validation check their rows on the host. Call "
            "them outside `jit`, `vmap` and `grad`; a fit's predictions work inside."
        )
    try:
        table = _to_numpy(on_host(value) if is_split(value) else value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a rectangular array of numbers ({error}){_text_column(value)}. "
            "Drop what is not, or encode it, as with `pandas.get_dummies`."
        ) from error
    if table.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, got {table.dtype}. Take its real part.")
    if table.dtype not in (np.float32, np.float64):
        table = table.astype(float)
    if not (finite := np.isfinite(table)).all():
        cell = np.unravel_index(np.argmin(finite), table.shape)
        count = finite.size - np.count_nonzero(finite)
        raise _not_finite(name, table[cell], _place(cell, column_names(value)), count)
    return table


def as_rows(name: str, value: Any) -> Any:
    """`as_table`, but an array that is split over devices stays on them."""
    if is_traced(value) or not is_split(value) or jnp.iscomplexobj(value):
        return as_table(name, value)
    table = to_float(value)
    if count := int(_count_not_finite(table)):
        with no_mesh():
            row, cells = map(on_host, _first_bad_row(with_auto_axes(table)))
        cell = np.unravel_index(np.argmin(np.isfinite(cells)), cells.shape)
        raise _not_finite(name, cells[cell], _place((row, *cell), None), count)
    return table


def as_losses(name: str, value: Any, rows: int, *, where_they_lie: bool = False) -> Any:
    losses = as_rows(name, value) if where_they_lie else as_table(name, value)
    if losses.ndim == 2 and losses.shape[1] == 1:
        losses = losses[:, 0]
    if losses.ndim != 1:
        raise ValueError(f"`{name}` must hold one loss for each row, got shape {losses.shape}.")
    if len(losses) != rows:
        raise ValueError(
            f"`x` has {rows:,} rows but `{name}` has {len(losses):,}. Give one loss for each row."
        )
    return losses


def as_states(value: Any) -> Any:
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


def float_type(*tables: Any) -> np.dtype:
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


def _place(cell: tuple[Any, ...], names: tuple[str, ...] | None) -> str:
    if len(cell) != 2:
        return f" at {'row' if len(cell) == 1 else 'index'} {', '.join(map(str, cell))}" * bool(
            cell
        )
    return f" at row {cell[0]}, column {cell[1]}" + (f" ({names[cell[1]]!r})" if names else "")


def _text_column(frame: Any) -> str:
    for name in getattr(frame, "columns", ()):
        try:
            _to_numpy(frame[name])
        except (TypeError, ValueError):
            return f": see column {name!r}"
    return ""
