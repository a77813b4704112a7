"""The cells of one array or column, of any dtype, as real numbers in NumPy."""

import datetime
import decimal
import numbers
import sys
from typing import Any

import numpy as np

NUMBER, DATE, DURATION = 0, 1, 2
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_DURATIONS = (datetime.timedelta, np.timedelta64)
_TIMES = (datetime.date, np.datetime64, *_DURATIONS)


def as_numbers(place: str, cells: Any, dates: bool) -> tuple[np.ndarray, np.ndarray]:
    """Numbers in their own precision, with NaN for what is missing, and what kind each was.

    With `dates`, a date counts nanoseconds from 1970 in UTC, and a duration counts nanoseconds.
    `place` names the cells in errors.
    """
    if np.ma.isMaskedArray(cells):
        mask, data = np.ma.getmaskarray(cells), np.ma.getdata(cells)
        hidden = np.where(mask, np.array(None), data) if data.dtype == object else data
        values, time_kinds = as_numbers(place, hidden, dates)
        floats = values.astype(np.result_type(values.dtype, np.float32))
        return np.where(mask, np.nan, floats), time_kinds
    try:
        array = np.asarray(cells)
    except (TypeError, ValueError) as error:
        raise not_numbers(place, str(error)) from error
    kind = array.dtype.kind
    if kind == "O":
        return _from_objects(place, array, dates)
    if kind == "c":
        raise not_real(place, array.dtype)
    if kind in "Mm" and dates:
        return _nanoseconds(array), np.array(DATE if kind == "M" else DURATION, np.int8)
    if kind in "MmUST":
        raise not_numbers(place, f"it holds {'dates or durations' if kind in 'Mm' else 'text'}")
    # JAX takes neither a foreign byte order nor a float wider than 64 bits.
    dtype = np.float64 if array.dtype.type is np.longdouble else array.dtype.newbyteorder("=")
    return array.astype(dtype, copy=False), np.array(NUMBER, np.int8)


def not_numbers(place: str, reason: str) -> TypeError:
    return TypeError(
        f"{place} must be a rectangular array of numbers ({reason}). Drop what is not, make it "
        "the index, or convert it to numbers."
    )


def not_real(place: str, dtype: np.dtype) -> TypeError:
    return TypeError(f"{place} must be real, got {dtype}. Take its real part.")


def _from_objects(place: str, array: np.ndarray, dates: bool) -> tuple[np.ndarray, np.ndarray]:
    kinds = set(map(type, array.flat))
    if all(issubclass(kind, _NUMBERS) and not issubclass(kind, _TIMES) for kind in kinds):
        return array.astype(float), np.array(NUMBER, np.int8)
    pandas = sys.modules.get("pandas")
    missing = {id(x) for x in (None, np.ma.masked, *((pandas.NA, pandas.NaT) if pandas else ()))}

    def number(cell: Any) -> float:
        if id(cell) in missing:
            return np.nan
        if isinstance(cell, _TIMES):
            if dates:
                return float(_nanoseconds(_as_numpy_time(cell)))
        elif isinstance(cell, _NUMBERS) or getattr(cell, "shape", None) == ():
            return float(cell)
        raise not_numbers(place, f"it holds {cell!r:.60}, a {type(cell).__name__}")

    values = np.array([number(cell) for cell in array.flat], float).reshape(array.shape)
    time_kinds = [
        DURATION if isinstance(cell, _DURATIONS) else DATE if isinstance(cell, _TIMES) else NUMBER
        for cell in array.flat
    ]
    return values, np.array(time_kinds, np.int8).reshape(array.shape)


def _as_numpy_time(cell: Any) -> np.ndarray:
    if hasattr(cell, "to_numpy"):
        return np.asarray(cell.to_numpy())
    if isinstance(cell, datetime.datetime) and cell.tzinfo is not None:
        cell = cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.array(cell, "m8" if isinstance(cell, _DURATIONS) else "M8")


def _nanoseconds(times: np.ndarray) -> np.ndarray:
    """In floats, since a count of nanoseconds overflows 64 bits after the year 2262."""
    if np.datetime_data(times.dtype)[0] in ("Y", "M", "generic"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    unit, count = np.datetime_data(times.dtype)
    tick = np.ones((), f"m8[{count}{unit}]") / np.timedelta64(1, "ns")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64) * tick)
