"""Simulated paths, checked, and read one date at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrisk._checks import as_floats, is_traced
from jaxrisk.learn._data import as_rows, as_table
from jaxrisk.learn._passes import checksum

RowsAt = Callable[[int], tuple[Any, Any]]


def as_paths(states: Any, losses: Any, times: Any) -> tuple[RowsAt, np.ndarray, Callable[[], Any]]:
    """A function from a date's index to its states and losses, and the times of the dates.

    Third is a function that gives what tells these paths from others.
    """
    if callable(states):
        if losses is not None or times is None:
            raise TypeError(
                "`states` is a function, which gives the losses too. Leave `losses` out, pass "
                "`alpha` by name, and give the `times` of the dates."
            )
        return checked_rows(states), _as_times(times), lambda: states
    if losses is None:
        raise TypeError("`losses` is missing. Give one for each path and date of `states`.")
    states, losses = as_path_states(as_rows("states", states)), as_rows("losses", losses)
    if losses.shape != states.shape[:2]:
        raise ValueError(
            f"`losses` must have the shape (paths, dates) of `states`, {states.shape[:2]}, got "
            f"{losses.shape}. If they are differences of values, drop the last states too."
        )
    dates = losses.shape[1]
    times = _as_times(np.arange(dates) if times is None else times)
    if len(times) != dates:
        raise ValueError(
            f"`times` has {len(times):,} entries, but `states` has {dates:,} dates. "
            "Paths go on the first axis, and dates on the second."
        )

    def identity() -> Any:
        tables = states, losses
        return states.shape, [checksum(table[:, date]) for table in tables for date in range(dates)]

    return lambda date: (states[:, date], losses[:, date]), times, identity


def as_path_states(states: Any) -> Any:
    """An array of shape (paths, dates, columns)."""
    states = as_floats("states", states) if is_traced(states) else as_rows("states", states)
    if states.ndim not in (2, 3) or 0 in states.shape:
        raise ValueError(
            "`states` must have shape (paths, dates, columns) or (paths, dates), got "
            f"{states.shape}. Flatten each state into one row."
        )
    return states if states.ndim == 3 else states[..., None]


def checked_rows(rows_at: Callable[[int], Any]) -> RowsAt:
    """`rows_at`, held to one shape, since each new one would be compiled for."""
    shapes = []

    def checked(date: int) -> tuple[Any, Any]:
        pair = rows_at(date)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "A function given as `states` must return a pair (states, losses), got "
                f"{type(pair).__name__}."
            )
        shapes.append(np.shape(pair[0]))
        if shapes[-1] != shapes[0]:
            raise ValueError(
                f"The states have shape {shapes[-1]} at date {date}, but {shapes[0]} at another. "
                "Give every date the same paths and columns."
            )
        return pair[0], pair[1]

    return checked


def _as_times(times: Any) -> np.ndarray:
    # By way of their shortest decimals, so that a float32 0.1 is 0.1.
    times = as_table("times", times).astype(str).astype(float)
    if times.ndim != 1 or not len(times) or np.any(np.diff(times) <= 0):
        raise ValueError(f"`times` must hold one time for each date, rising, got {times}.")
    return times
