"""Simulated paths, checked, and read one date at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrisk._core import (
    Index,
    Labelled,
    as_floats,
    check_rising,
    common_axes,
    is_traced,
    matched,
    read,
)
from jaxrisk.learn import as_rows, as_table

RowsAt = Callable[[int], tuple[Any, Any]]


class Paths(NamedTuple):
    """`rows_at` gives a date's states and losses."""

    rows_at: RowsAt
    times: np.ndarray
    date_labels: Index | None = None


def as_paths(states: Any, losses: Any, times: Any) -> Paths:
    """From the arguments of `initial_margin`, in either of their forms."""
    if callable(states):
        if losses is not None or times is None:
            raise TypeError(
                "`states` is a function, which gives the losses too. Leave `losses` out, pass "
                "`alpha` by name, and give the `times` of the dates."
            )
        return Paths(checked_rows(states), _as_times(times))
    if losses is None:
        raise TypeError("`losses` is missing. Give one for each path and date of `states`.")
    given = matched([read("states", states, dates=True), read("losses", losses)], leading=2)
    paths, date_labels = as_path_states(given[0]), common_axes(given, 2)[1]
    check_rising("states", date_labels)
    states, losses = paths.values, as_rows("losses", given[1])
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

    def rows_at(date: int) -> tuple[Labelled, Any]:
        return states_at(paths, date), losses[:, date]

    return Paths(rows_at, times, date_labels)


def as_path_states(value: Any) -> Labelled:
    """With the axes (paths, dates, columns)."""
    given = read("states", value, dates=True)
    states = as_floats("states", given) if is_traced(given.values) else as_rows("states", given)
    if states.ndim not in (2, 3) or 0 in states.shape:
        raise ValueError(
            "`states` must have shape (paths, dates, columns) or (paths, dates), got "
            f"{states.shape}. Flatten each state into one row."
        )
    time_kinds = np.broadcast_to(given.time_kinds, states.shape)
    if states.ndim == 3:
        return Labelled("states", states, given.axes, time_kinds=time_kinds)
    return Labelled("states", states[..., None], (*given.axes, None), None, time_kinds[..., None])


def states_at(paths: Labelled, date: int) -> Labelled:
    axes = None, paths.axes[2]
    return Labelled("x", paths.values[:, date], axes, time_kinds=paths.time_kinds[:, date])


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
        states = read("x", pair[0], dates=True)
        shapes.append(states.values.shape)
        if shapes[-1] != shapes[0]:
            raise ValueError(
                f"The states have shape {shapes[-1]} at date {date}, but {shapes[0]} at another. "
                "Give every date the same paths and columns."
            )
        return states, pair[1]

    return checked


def _as_times(times: Any) -> np.ndarray:
    # By way of their shortest decimals, so that a float32 0.1 is 0.1.
    times = as_table("times", times).astype(str).astype(float)
    if times.ndim != 1 or not len(times) or np.any(np.diff(times) <= 0):
        raise ValueError(f"`times` must hold one time for each date, rising, got {times}.")
    return times
