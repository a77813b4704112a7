"""Sensitivities on the host, by central differences on common draws.

The rule of `_window.py` needs sums of f(L) dL. Each is the derivative of the mean of F(L), where
F' = f, and so is found from F(L+) - F(L-). That holds even if the loss jumps, or if the two
simulators use their generators differently. Then only the error bar grows.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import Blocks, current_farm
from jaxrisk.tail._derivatives._window import Moments, Window
from jaxrisk.tail._host._slopes import Slopes, as_fields, lane_moments, slopes_from, windows_of
from jaxrisk.tail._host._source import HostSource, by_lane, reduced, total_over
from jaxrisk.tail._host._stream import HostRun, stream_on_host

# Steps are shares of a parameter, or of 1 if it is zero.
_USUAL_STEP, _LARGEST_STEP = 0.01, 0.1
_TRIAL_DRAWS, _TRIALS = 256, 6
# Where the loss only jumps, this many draws of the tail should feel a step, and this many must.
_ENOUGH_MOVED, _LEAST_MOVED = 200, 25
# What a model raises when a step leaves the range of a parameter.
_OUT_OF_RANGE = (ValueError, ArithmeticError, RuntimeError)

Pair = Callable[[float], list[HostSource]]


def differences_on_host(
    family: Callable[..., Any], params: list[np.ndarray], task: Any, key: PRNGKeyArray
) -> list[Any]:
    """The fields of a `Sensitivities`."""
    run: HostRun = task._replace(method=task.method._with(only_top=False)).run(family(params), key)
    windows, flat = windows_of(run), np.concatenate([x.ravel() for x in params])
    shapes, cuts = [x.shape for x in params], np.cumsum([x.size for x in params])[:-1]
    trial = _trial_losses([run.source], run)[0]

    def source_at(values: np.ndarray) -> HostSource:
        model = family(list(map(np.reshape, np.split(values, cuts), shapes)))
        return task.method.source(model, run.plan, key, run.source.block_size)

    def along(entry: int) -> tuple[Slopes, np.ndarray]:
        size = abs(flat[entry]) or 1.0
        unit = size * (np.arange(len(flat)) == entry)

        def pair(step: float) -> list[HostSource]:
            return [source_at(flat + step * unit), source_at(flat - step * unit)]

        def attempt(step: float) -> tuple[Slopes, np.ndarray, np.ndarray]:
            return _differences(pair(step), 2 * step * size, run, windows, task, (entry, step))

        step = _step_for(pair, run, windows, trial)
        slopes, moved, leaps = attempt(step)
        is_rare = moved < np.minimum(_ENOUGH_MOVED, _tail_draws(run) / 4)
        if step == _USUAL_STEP and is_rare.any() and _can_take(pair, _LARGEST_STEP, run):
            wider = attempt(_LARGEST_STEP)
            slopes, moved, leaps = jax.tree.map(
                lambda new, old: np.where(is_rare, new.T, old.T).T, wider, (slopes, moved, leaps)
            )
        is_few = (moved > 0) & (moved < _LEAST_MOVED)
        faults = (is_few, Status.FEW_TAIL_DRAWS), (leaps, Status.LOSS_JUMPS)
        return slopes, np.asarray(first_fault(*faults, xp=np))

    slopes, doubts = zip(*map(along, range(len(flat))), strict=True)
    joined = Slopes(*map(np.hstack, zip(*slopes, strict=True)))
    return as_fields(run, joined, shapes, np.max(doubts, axis=0))


def _differences(
    pair: list[HostSource], span: float, run: HostRun, windows: list[Window], task: Any, name: Any
) -> tuple[Slopes, np.ndarray, np.ndarray]:
    """For each level: the slopes, how many draws of the tail moved, and whether the VaR leaps."""
    var, on_atom = np.ravel(run.exact.var), np.array([window.on_atom for window in windows])
    shifts = np.zeros((2, len(windows)))
    if on_atom.any():
        # No window can follow an atom, so each side finds where its own has gone.
        runs = [
            stream_on_host(source, task.request, run.blocks, run.key, None, True, (name, side))
            for side, source in enumerate(pair)
        ]
        shifts = np.where(on_atom, np.array([np.ravel(x.exact.var) for x in runs]) - var, 0)
    terms = functools.partial(_terms, windows, shifts)
    sums, moved = total_over(pair, terms, run.key, run.blocks, (name, windows, shifts))
    sums = [(moments, rows[..., None] / span) for moments, rows in sums]
    slopes, drift = slopes_from(windows, sums), (shifts[0] - shifts[1])[:, None] / span
    slopes = slopes._replace(var=slopes.var + drift, es=slopes.es + drift)
    leaps = np.abs(shifts.sum(0)) > 0.5 * np.abs(shifts[0] - shifts[1]) + 1e-12 * np.abs(var)
    return slopes, moved, leaps


def _terms(windows: list[Window], shifts: np.ndarray, *pairs: Any) -> tuple[Any, np.ndarray]:
    def of_side(window: Window, losses: np.ndarray, weights: Any) -> tuple[Moments, np.ndarray]:
        weights = np.ones_like(losses) if weights is None else weights
        return lane_moments(window, losses, weights), weights * _antiderivatives(window, losses)

    def of_level(window: Window, shift: np.ndarray) -> tuple[Any, int]:
        (up, above), (down, below) = map(
            of_side, [window] * 2, [pairs[0] - shift[0], pairs[2] - shift[1]], pairs[1::2]
        )
        moments = jax.tree.map(lambda a, b: (a + b) / 2, up, down)
        is_moved = np.abs(above[0] - below[0]) > 1e-13 * (np.abs(window.var) + above[0])
        return (moments, by_lane(above - below).T), int(is_moved.sum())

    sums, moved = zip(*map(of_level, windows, shifts.T), strict=True)
    return list(sums), np.array(moved)


def _antiderivatives(window: Window, losses: np.ndarray) -> np.ndarray:
    """Of the first four of `Window.rows`, by the loss."""
    inside = np.clip(losses, window.low, window.high)
    gap, u = (inside - window.var) * ~window.on_atom, window.position(inside)
    return np.stack([np.maximum(losses - window.var, 0), gap, gap * u / 2, gap * u * u / 3])


def _step_for(pair: Pair, run: HostRun, windows: list[Window], trial: np.ndarray) -> float:
    """The usual step, or one that moves the largest trial losses so little that it adds no bias."""
    depths = np.ravel(run.exact.es - run.exact.var)
    widths = np.array([(x.high - x.low) * ~x.on_atom for x in windows])
    scales = np.fmin(*(np.where(x > 0, x, np.nan) for x in (depths, widths)))
    allowed = np.fmin.reduce(0.3 * scales * _tail_draws(run) ** (-1 / 3), initial=np.inf)
    top = np.argsort(trial)[-len(trial) // 8 :]
    step, in_range, before = _USUAL_STEP, None, np.inf
    for turn in range(_TRIALS):
        try:
            up, down = _trial_losses(pair(step), run)
        except _OUT_OF_RANGE as error:
            if in_range is not None or turn == _TRIALS - 1:
                error.add_note("`sensitivities` moves each parameter a little up and down.")
                raise
            up = down = np.full_like(trial, np.nan)
        with np.errstate(all="ignore"):
            moves = np.maximum(np.abs(up - trial), np.abs(down - trial))
        if (np.isnan(moves) & np.isfinite(trial)).any():
            step /= 10
            continue
        move = np.quantile(np.nan_to_num(moves[top]), 0.75)
        if move > 0.7 * before:
            # A smaller step is no gentler, as where the draws part ways. It would only add noise.
            return in_range or step
        if move <= 2 * allowed:
            break
        in_range, before, step = in_range or step, move, step * max(allowed / move, 1e-3)
    return step


def _can_take(pair: Pair, step: float, run: HostRun) -> bool:
    try:
        return not np.isnan(_trial_losses(pair(step), run)).any()
    except _OUT_OF_RANGE:
        return False


def _tail_draws(run: HostRun) -> np.ndarray:
    """How many equally weighted draws each tail is worth."""
    sample, tails = run.summariser.sample(run.digests), run.summariser.level.each()
    with np.errstate(all="ignore"):
        return np.array([run.blocks.n * x.beyond / sample.tail_weight(x) for x in tails])


def _trial_losses(sources: list[HostSource], run: HostRun) -> tuple[np.ndarray, ...]:
    farm, blocks = current_farm(), Blocks.even(_TRIAL_DRAWS, _TRIAL_DRAWS)
    assert farm is not None
    batches = [source.batches(run.key, blocks)(0) for source in sources]
    return farm.call(functools.partial(reduced, _losses_alone, batches, False))[0]


def _losses_alone(*pairs: Any) -> tuple[np.ndarray, ...]:
    return pairs[::2]
