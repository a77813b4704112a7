"""The one reader of arrays, lists, data frames and dicts of columns.

No library of tables is imported here: whoever holds a table has imported its library already.
"""

import importlib.util
import itertools
import numbers
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, PyTree

from jaxrisk._core._checks import is_traced
from jaxrisk._core._tables._cells import NUMBER, as_numbers, not_numbers, not_real
from jaxrisk._core._tables._labelled import Index, Labelled, common_axes, matched
from jaxrisk._core._tables._row import LabelledRow

# All that `read` takes. The tables of pandas, Polars, Arrow and xarray count as `ArrayLike`.
TableLike = Array | npt.ArrayLike | Sequence[Any] | Mapping[Any, Any] | Labelled


def read(name: str, value: Any, *, dates: bool = False) -> Labelled:
    """Real numbers with their labels. Host data stays on the host, in its own precision.

    What is missing or masked becomes NaN. A table has the axes (row, column), and so has a dict
    of columns. Text is refused by the name of its column, and so are dates and durations, unless
    `dates` lets them count as nanoseconds.
    """
    return _read(name, f"`{name}`", value, dates)


def is_table(value: object) -> bool:
    """Whether `value`, a leaf of a pytree, is of a kind that has labels."""
    is_pandas_or_xarray = _is_a(value, "pandas", "Series") or _is_a(
        value, "xarray", "DataArray", "Dataset"
    )
    return is_pandas_or_xarray or hasattr(type(value), "columns")


def _read(name: str, place: str, value: Any, dates: bool) -> Labelled:
    if isinstance(value, Labelled):
        return value
    if isinstance(value, LabelledRow):
        value = value.values
    if isinstance(value, list | tuple) and not _are_numbers(value):
        if not _has_tracer(value):
            rows = [_read(f"{name}[{i}]", place, row, dates) for i, row in enumerate(value)]
            return _stacked(name, rows, None)
        value = jnp.asarray(value)
    if isinstance(value, jax.Array):
        if jnp.iscomplexobj(value):
            raise not_real(place, value.dtype)
        return Labelled(name, value, (None,) * value.ndim)
    if _is_a(value, "pyarrow", "Table", "RecordBatch"):
        value = _with_stored_index(value)
    if _is_a(value, "pandas", "DataFrame"):
        return _from_pandas_frame(name, value, dates)
    if (columns := _columns_of(value)) is not None:
        parts = [_column(name, key, column, dates) for key, column in columns]
        return _stacked(name, parts, Index(tuple(key for key, _ in columns), "column"))
    values, time_kinds = as_numbers(place, _cells_of(value), dates)
    axes, dims = (None,) * values.ndim, None
    if _is_a(value, "pandas", "Series"):
        axes = (Index(value.index),)
    elif _is_a(value, "xarray", "DataArray"):
        dims, indexes = tuple(cast(Any, value).dims), cast(Any, value).indexes
        axes = tuple(Index(indexes[dim]) if dim in indexes else None for dim in dims)
    return Labelled(name, values, axes, dims, time_kinds)


def _are_numbers(items: Sequence[Any]) -> bool:
    """Whether lists, however nested, hold only numbers, which have no masks or labels."""
    while (found := set(map(type, items))) and found <= {list, tuple}:
        items = list(itertools.chain.from_iterable(items))
    return all(issubclass(kind, int | float | np.number) for kind in found)


def _has_tracer(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_tracer, value))
    return isinstance(value, jax.Array) and is_traced(value)


def _is_a(value: object, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, x) for x in kinds))


def _column(name: str, key: Hashable, column: Any, dates: bool) -> Labelled:
    return _read(f"{name}[{key!r}]", f"The column {key!r} of `{name}`", column, dates)


def _from_pandas_frame(name: str, frame: Any, dates: bool) -> Labelled:
    """Not through Narwhals, which refuses columns that share a name."""
    axes = Index(frame.index), Index(frame.columns, "column")
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes)):
        return Labelled(name, as_numbers(f"`{name}`", frame.to_numpy(), dates)[0], axes)
    parts = [_column(name, key, _cells_of(column), dates) for key, column in frame.items()]
    return _stacked(name, parts, axes[1])._replace(axes=axes)


def _with_stored_index(table: Any) -> Any:
    """Arrow keeps the index of a pandas frame among its columns, where it would pass for data."""
    named = (table.schema.pandas_metadata or {}).get("index_columns", [])
    stored = [name for name in named if name in table.schema.names]
    if not stored or len(stored) == table.num_columns:
        return table
    return table.to_pandas() if importlib.util.find_spec("pandas") else table.drop_columns(stored)


def _columns_of(value: Any) -> list[tuple[Any, Any]] | None:
    """The columns with their names, if `value` is a table."""
    if _is_a(value, "pyarrow", "Table", "RecordBatch"):
        return list(zip(value.schema.names, value.columns, strict=True))
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return [(field, value[field]) for field in value.dtype.names]
    if not hasattr(type(value), "columns"):
        return None
    import narwhals.stable.v2 as nw

    frame = nw.from_native(value, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return [(column.name, column.to_native()) for column in frame.iter_columns()]


def _cells_of(value: Any) -> Any:
    """`value`, rid of the dtypes that NumPy would take slowly, as objects, or not at all."""
    if _is_a(value, "pandas", "Series", "Index"):
        if getattr(value.dtype, "tz", None) is not None:
            return value.to_numpy(f"datetime64[{value.dtype.unit}]")
        return np.asarray(value)
    if _is_a(value, "polars", "Series"):
        is_wide = value.dtype.is_decimal() or (
            value.dtype.is_integer() and "128" in str(value.dtype)
        )
        return value.cast(float) if is_wide else value
    if _is_a(value, "pyarrow", "Scalar"):
        return value.as_py()
    return value


def _stacked(name: str, parts: list[Labelled], columns: Index | None) -> Labelled:
    """`parts` as the rows of one array, or as its `columns`."""
    parts = matched(parts)
    shapes = sorted({part.values.shape for part in parts})
    if len(shapes) != 1:
        found = {part.values.shape: part.name for part in reversed(parts)}
        sizes = ", ".join(f"`{found[shape]}` has shape {shape}" for shape in shapes[:3])
        raise not_numbers(f"`{name}`", sizes or "it is empty")
    axis, axes = 0 if columns is None else -1, common_axes(parts, len(shapes[0]))
    arrays = [part.values for part in parts]
    if is_traced(arrays):
        with jax.numpy_dtype_promotion("standard"):
            values = jnp.stack([part.array() for part in parts], axis)
    else:
        values = np.stack([np.asarray(array) for array in arrays], axis)
    time_kinds = NUMBER
    if any(np.any(part.time_kinds) for part in parts):
        time_kinds = np.stack([np.broadcast_to(x.time_kinds, shapes[0]) for x in parts], axis)
    axes = (None, *axes) if columns is None else (*axes, columns)
    return Labelled(name, values, axes, None, time_kinds)


def as_floats(name: str, value: object) -> Array:
    """All that `read` takes, as a JAX array of floats of at least 32 bits, without its labels."""
    return to_float(read(name, value).array())


def to_float(array: Array) -> Array:
    """`array` in a float type of at least 32 bits."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(jnp.float32 if array.dtype.itemsize < 4 else array.dtype)


def as_positive(name: str, value: TableLike, *, or_zero: bool = False) -> Array:
    """`as_floats`, which refuses fixed values that are not positive."""
    given = read(name, value)
    array = to_float(given.array())
    if not is_traced(given.values):
        host = np.asarray(given.values)
        if not np.all(host >= 0 if or_zero else host > 0):
            wanted = "zero or positive" if or_zero else "positive"
            raise ValueError(f"`{name}` must be {wanted}, but its least value is {host.min()}.")
    return array


def as_parameters(params: PyTree) -> PyTree:
    """Numbers and lists of them as float arrays. In a module, integers stay what they are."""

    def is_whole(x: Any) -> bool:
        is_numbers = isinstance(x, list) and all(
            isinstance(n, numbers.Real) for n in jax.tree.leaves(x)
        )
        return is_numbers or isinstance(x, eqx.Module)

    def convert(x: Any) -> Any:
        if isinstance(x, eqx.Module):
            return jax.tree.map(lambda f: jnp.asarray(f) if eqx.is_inexact_array_like(f) else f, x)
        return as_floats("params", x)

    converted = jax.tree.map(convert, params, is_leaf=is_whole)
    if not any(eqx.is_inexact_array(x) and x.size for x in jax.tree.leaves(converted)):
        raise ValueError(f"`params` must hold at least one float, got {params!r}.")
    return converted
