"""Sensitivities on the host, by central differences on common draws.

The rule of `_window.py` needs sums of f(L) dL. Each is the derivative of the mean of F(L), where
F' = f, and so is found from F(L+) - F(L-). That holds even if the loss jumps, or if the two
simulators use their generators differently. Then only the error bar grows. Any other measure is
read from the binned losses of each side.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import AnyArray, Status, compiled_quickly, enable_x64, first_fault, to_device
from jaxrisk._derivatives import CheckedMoments, CheckedWindow, Jackknifed, Window
from jaxrisk._engine import Blocks, Engine, Launch, current_farm, launched
from jaxrisk._measures import (
    Aim,
    Answer,
    Asking,
    Grid,
    Histogram,
    HostPass,
    Law,
    Question,
)
from jaxrisk._methods import (
    HostRun,
    HostSource,
    Task,
    by_lane,
    reduced,
    stream_on_host,
    total_over,
)
from jaxrisk._model import Family, HostFunction, LossModel, in_float64
from jaxrisk._sensitivities._host_slopes import (
    derivatives_of,
    lane_moments,
    run_with_all_quantiles,
    slopes_from,
    windows_of,
)
from jaxrisk._sensitivities._of_measure import Influence, MeasureDerivatives, over_jackknife_laws
from jaxrisk._sensitivities._results import TailDerivatives, split_like
from jaxrisk.noise import LANES

# Steps are shares of a parameter, or of 1 if it is zero. All the numbers here are judgements.
_USUAL_STEP, _LARGEST_STEP = 0.01, 0.1
# Where no draw feels the largest step, this one looks for a rare jump. It keeps a parameter's sign.
_SEARCHING_STEP = 0.9
# A step is tried on so many draws, at most so many times. It is judged by the upper quartile of the
# moves in the largest eighth of their losses.
_TRIAL_DRAWS, _TRIALS = 256, 6
# It may move a loss by this share of the scale on which a figure bends, times draws^(-1/3). The
# bias of a central difference then falls faster than the noise.
_ALLOWED_MOVE = 0.3
# A smaller step that keeps more than this share of the move is no gentler.
_NO_GENTLER = 0.7
# Losses in float64 that differ by less than this share of their size differ only by rounding.
_ROUNDING = 1e-13
# Where the loss only jumps, this many draws of the tail should feel a step, and this many must.
_ENOUGH_MOVED, _LEAST_MOVED = 200, 25
# What a model raises when a step leaves the range of a parameter.
_OUT_OF_RANGE = (ValueError, ArithmeticError, RuntimeError)

Pair = Callable[[float], list[HostSource]]


@launched
def differences_on_host(
    engine: Engine, family: Family, params: list[AnyArray], task: Task, key: PRNGKeyArray
) -> TailDerivatives:
    """VaR and ES, and their derivatives by `params`."""
    params = [in_float64(x) for x in params]
    run = run_with_all_quantiles(task, family(params), key)
    windows, tail_draws = windows_of(run), _tail_draws(run)
    depths = np.ravel(run.exact.es - run.exact.var)
    widths = np.array([(x.high - x.low) * ~x.on_atom for x, _ in windows])
    scales = np.fmin(*(np.where(x > 0, x, np.nan) for x in (depths, widths)))

    def source_at(params: list[np.ndarray]) -> HostSource:
        return _source_of(task, family(params), run.plan, key, run.source.block_size)

    def attempt(pair: list[HostSource], span: float, name: object) -> _Attempt:
        return _differences(pair, span, run, windows, task, name)

    slopes, doubt = _along_each(source_at, params, attempt, scales, tail_draws, run.key)
    return derivatives_of(run, Jackknifed(*slopes), params, doubt)


def measure_differences_on_host(
    launch: Launch,
    family: Family,
    model: LossModel,
    params: list[AnyArray],
    task: Task,
    ask: Asking,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureDerivatives:
    """A measure and its derivatives by `params`. The measure is traced on the way, in float64."""
    return _measure_differences(
        launch, family, params, task, HostFunction("measure", ask), aim, key
    )


@launched
def _measure_differences(
    engine: Engine,
    family: Family,
    params: list[AnyArray],
    task: Task,
    ask: Asking,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureDerivatives:
    params = [in_float64(x) for x in params]
    run = HostPass.of(family(params), task, aim, key)
    (grid,), (histogram,), blocks = run.grids, run.histograms, run.blocks
    is_weighted = run.source.weighted
    with enable_x64():
        question = ask(np.dtype(float), len(grid.edges) + 1)
        answer, influence = _read(question, grid, histogram, is_weighted, run.source.replicated)
        answer, influence = jax.device_get((answer.after(jax.device_get(run.pilot)), influence))

    def source_at(params: list[np.ndarray]) -> HostSource:
        return _source_of(task, family(params), run.pilot.plan, key, run.source.block_size)

    def attempt(pair: list[HostSource], span: float, name: object) -> _Attempt:
        sides, moved = total_over(pair, functools.partial(_binned, grid), key, blocks, name).value
        with enable_x64():
            up, down = (np.asarray(_measures(question, grid, x, is_weighted)) for x in sides)
        with np.errstate(all="ignore"):
            return _Attempt(((up - down).T[..., None] / span,), moved, np.zeros(1, bool))

    draws = blocks.n * influence.share[None]
    (rows,), doubt = _along_each(source_at, params, attempt, influence.depth, draws, key)
    with np.errstate(all="ignore"):
        return to_device(MeasureDerivatives.of(answer, rows[0], 0.0, params, doubt[0]))


def _source_of(
    task: Task, model: LossModel, plan: PyTree, key: PRNGKeyArray, block_size: int
) -> HostSource:
    return cast(HostSource, task.method.source(model, plan, key, block_size))


class _Attempt(NamedTuple):
    """What a pair of runs gives. Each array has a first axis for the figures.

    Attributes:
        slopes: The fields of `Jackknifed`, or a measure's rows, with a last axis of length one.
        moved: How many of the draws that matter felt the step.
        leaps: Whether a VaR went from one atom to another.
    """

    slopes: tuple[np.ndarray, ...]
    moved: np.ndarray
    leaps: np.ndarray


def _along_each(
    source_at: Callable[[list[np.ndarray]], HostSource],
    params: list[np.ndarray],
    attempt: Callable[[list[HostSource], float, Any], _Attempt],
    scales: np.ndarray,
    draws: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The slopes by each entry of `params`, side by side, and a `Status` for each figure.

    `attempt(pair, span, name)` takes the sources at both ends of a step. Each figure rests on so
    many `draws`, and bends over a move in the loss of the size of its entry in `scales`.
    """
    flat = np.concatenate([x.ravel() for x in params])
    trial = _trial_losses([source_at(params)], key)[0]
    allowed = np.fmin.reduce(
        _ALLOWED_MOVE * np.where(scales > 0, scales, np.nan) * draws ** (-1 / 3), initial=np.inf
    )

    def along(entry: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        size = abs(flat[entry]) or 1.0
        unit = size * (np.arange(len(flat)) == entry)

        def pair(step: float) -> list[HostSource]:
            return [source_at(split_like(params, flat + side * step * unit)) for side in (1, -1)]

        def with_step(step: float) -> _Attempt:
            return attempt(pair(step), 2 * step * size, (entry, step))

        step = _step_for(pair, key, allowed, trial)
        found = with_step(step)
        is_rare = found.moved < np.minimum(_ENOUGH_MOVED, draws / 4)
        if step == _USUAL_STEP and is_rare.any() and _can_take(pair, _LARGEST_STEP, key):
            found = jax.tree.map(
                lambda new, old: np.where(is_rare, new.T, old.T).T, with_step(_LARGEST_STEP), found
            )
        is_few = (found.moved > 0) & (found.moved < _LEAST_MOVED)
        if (found.moved == 0).any() and _can_take(pair, _SEARCHING_STEP, key):
            far = with_step(_SEARCHING_STEP).moved
            is_few |= (found.moved == 0) & (far > 0) & (far < _ENOUGH_MOVED / 2)
        faults = (is_few, Status.FEW_TAIL_DRAWS), (found.leaps, Status.LOSS_JUMPS)
        return found.slopes, np.asarray(first_fault(*faults, xp=np))

    slopes, doubts = zip(*map(along, range(len(flat))), strict=True)
    return [np.concatenate(x, -1) for x in zip(*slopes, strict=True)], np.max(doubts, axis=0)


def _binned(grid: Grid, *pairs: AnyArray) -> tuple[list[Histogram], np.ndarray]:
    """From the losses and weights of each side: their histograms, and how many losses differ."""
    sides = [Histogram.of(grid, LANES, *pairs[i : i + 2]) for i in (0, 2)]
    return sides, np.array([np.count_nonzero(pairs[0] != pairs[2])])


@compiled_quickly
def _read(
    question: Question, grid: Grid, histogram: Histogram, is_weighted: bool, replicated: bool
) -> tuple[Answer, Influence]:
    law = Law.of(grid, histogram, is_weighted)
    answer, reading = Answer.of(question, law, replicated)
    return answer, Influence.of(law, reading.pathwise[0])


@compiled_quickly
def _measures(question: Question, grid: Grid, by_lane: Histogram, is_weighted: bool) -> jax.Array:
    """The jackknife's rows of the measure. They are NaN if a loss is."""
    values = over_jackknife_laws(lambda law: question.read(law).values, grid, by_lane, is_weighted)
    return jnp.where(by_lane.faults[0] > 0, jnp.nan, values)


def _differences(
    pair: list[HostSource],
    span: float,
    run: HostRun,
    windows: list[CheckedWindow],
    task: Task,
    name: object,
) -> _Attempt:
    """The slopes of VaR and ES between a `pair` of sources whose parameter is `span` apart."""
    var, on_atom = np.ravel(run.exact.var), np.array([x.widest.on_atom for x in windows])
    shifts = np.zeros((2, len(windows)))
    if on_atom.any():
        # No window can follow an atom, so each side finds where its own has gone.
        runs = [
            stream_on_host(source, task.request, run.blocks, run.key, None, True, (name, side))
            for side, source in enumerate(pair)
        ]
        shifts = np.where(on_atom, np.array([np.ravel(x.exact.var) for x in runs]) - var, 0)
    terms = functools.partial(_terms, windows, shifts)
    sums, moved = total_over(pair, terms, run.key, run.blocks, (name, windows, shifts)).value
    sums = [(moments, rows[..., None] / span) for moments, rows in sums]
    slopes, drift = slopes_from(windows, sums), (shifts[0] - shifts[1])[:, None, None] / span
    slopes = slopes._replace(var=slopes.var + drift, es=slopes.es + drift)
    # An atom that slides moves as far up as down. One that gives way to another does not.
    leaps = np.abs(shifts.sum(0)) > np.abs(shifts[0] - shifts[1]) / 2 + 10 * _ROUNDING * np.abs(var)
    return _Attempt(slopes, moved, leaps)


def _terms(
    windows: list[CheckedWindow], shifts: np.ndarray, *pairs: AnyArray
) -> tuple[PyTree, np.ndarray]:
    """For each level, a block's moments and differences by lane; and how many tail draws moved."""

    def of_side(
        window: CheckedWindow, losses: np.ndarray, weights: np.ndarray | None
    ) -> tuple[CheckedMoments, np.ndarray]:
        weights = np.ones_like(losses) if weights is None else weights
        return lane_moments(window, losses, weights), weights * _antiderivatives(window, losses)

    def of_level(window: CheckedWindow, shift: np.ndarray) -> tuple[PyTree, int]:
        (up, above), (down, below) = map(
            of_side, [window] * 2, [pairs[0] - shift[0], pairs[2] - shift[1]], pairs[1::2]
        )
        moments = jax.tree.map(lambda a, b: (a + b) / 2, up, down)
        is_moved = np.abs(above[0] - below[0]) > _ROUNDING * (np.abs(window.var) + above[0])
        return (moments, by_lane(above - below).T), int(is_moved.sum())

    sums, moved = zip(*map(of_level, windows, shifts.T), strict=True)
    return list(sums), np.array(moved)


def _antiderivatives(window: CheckedWindow, losses: np.ndarray) -> np.ndarray:
    """Of `CheckedWindow.rows`, by the loss. That of the ties is 0, as `shifts` follow atoms."""

    def of_fit(fit: Window) -> list[np.ndarray]:
        inside = np.clip(losses, fit.low, fit.high)
        gap, u = (inside - fit.var) * ~fit.on_atom, fit.position(inside)
        return [gap, gap * u / 2, gap * u * u / 3]

    (widest, middle, narrowest), zero = map(of_fit, window.fits), np.zeros_like(losses)
    gap = losses - window.var
    below, above = np.clip(gap, -window.reach[0], 0), np.clip(gap, 0, window.reach[3])
    return np.stack([np.maximum(gap, 0), *widest, zero, *middle, *narrowest, zero, below, above])


def _step_for(pair: Pair, key: PRNGKeyArray, allowed: float, trial: np.ndarray) -> float:
    """The usual step, or one that moves the largest trial losses by about `allowed` at most."""
    top = np.argsort(trial)[-len(trial) // 8 :]
    step, in_range, before = _USUAL_STEP, None, np.inf
    for turn in range(_TRIALS):
        try:
            up, down = _trial_losses(pair(step), key)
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
        if move > _NO_GENTLER * before:
            # That happens where the two sides' draws part ways. Going on would only add noise.
            return in_range or step
        if move <= 2 * allowed:
            break
        in_range, before, step = in_range or step, move, step * max(allowed / move, 1e-3)
    return step


def _can_take(pair: Pair, step: float, key: PRNGKeyArray) -> bool:
    """Whether the model is defined at both ends of this step."""
    try:
        return not np.isnan(_trial_losses(pair(step), key)).any()
    except _OUT_OF_RANGE:
        return False


def _tail_draws(run: HostRun) -> np.ndarray:
    """How many equally weighted draws each tail is worth."""
    sample, tails = run.summariser.sample(run.digests), run.summariser.level.each()
    with np.errstate(all="ignore"):
        return np.array([run.blocks.n * x.beyond / sample.tail_weight(x) for x in tails])


def _trial_losses(sources: list[HostSource], key: PRNGKeyArray) -> tuple[np.ndarray, ...]:
    farm, blocks = current_farm(), Blocks.even(_TRIAL_DRAWS, _TRIAL_DRAWS)
    assert farm is not None
    batches = [source.batches(key, blocks)(0) for source in sources]
    return farm.call(functools.partial(reduced, _losses_alone, batches))[0].value


def _losses_alone(*pairs: AnyArray) -> tuple[np.ndarray, ...]:
    return pairs[::2]
