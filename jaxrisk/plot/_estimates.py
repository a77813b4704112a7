"""An estimate along its run, its entries, and its multilevel corrections."""

from typing import Any

import numpy as np
import numpy.typing as npt

from jaxrisk._core import ResultsByName, TableLike
from jaxrisk._summaries import TailEstimate
from jaxrisk.nested import MultilevelEstimate
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    STYLES,
    VERBATIM,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    label_dates,
    named,
    percent,
    scenario_of,
    shade,
)


def convergence(
    estimate: TailEstimate, *, confidence: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw VaR and ES against the number of draws, each in its confidence band.

    The estimate must come from a run with `history=jaxrisk.History()`, for one scenario.

    >>> model = Model(lambda x: x, noise.Normal())
    >>> estimate = var_es(model, 0.975, key=jax.random.key(0), history=History())
    >>> plot.convergence(estimate).get_xlabel()
    'draws'
    """
    check_kind("estimate", estimate, TailEstimate, "an estimator such as `var_es`")
    history = estimate.history
    if history is None:
        raise ValueError("`estimate` has no history. Run with `history=jaxrisk.History()`.")
    if history.draws.ndim != 1:
        raise ValueError(f"`estimate` holds several scenarios. {ONE_SCENARIO}")
    ax = given_or_new(ax)
    draws, along = np.asarray(history.draws), history.values
    interval = along.interval(confidence)

    def by_level(values: npt.ArrayLike) -> np.ndarray:
        return np.asarray(values).reshape(len(draws), -1).T

    alphas, oks = np.ravel(estimate.alpha), np.ravel(estimate.ok)
    for name, values, ends in (("ES", along.es, interval.es), ("VaR", along.var, interval.var)):
        for i, (line, low, high) in enumerate(zip(*map(by_level, (values, *ends)), strict=True)):
            label = flagged(f"{scenario_of(estimate)}{name} {percent(alphas[i])}", oks[i])
            named(ax.plot(draws, line, STYLES[name], color=f"C{i}")[0], label)
            shade(ax, draws, low, high, f"C{i}")
    ax.set_xscale("log")
    ax.margins(x=0)
    return finish(ax, "draws", f"loss, with {percent(confidence)} interval")


def profile(
    estimate: TailEstimate | ResultsByName,
    times: TableLike | None = None,
    *,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw the VaR and the ES of each entry of a loss, with their intervals.

    A cross marks each figure that is not `ok`.

    Args:
        estimate: That of a loss that is a vector, or a dict of numbers.
        times: Where each entry stands. With them the figures are joined into curves. Without, they
            stand side by side, under their labels if they have any.

    >>> paths = Model(jnp.cumsum, noise.Normal(3))
    >>> estimate = var_es(paths, 0.975, key=jax.random.key(0))
    >>> plot.profile(estimate, times=[1, 2, 3]).get_xlabel()
    'time'
    """
    names = None
    if isinstance(estimate, ResultsByName):
        names, parts = list(map(str, estimate.keys())), [part for _, part in estimate.items()]
    else:
        parts = [estimate]
    for part in parts:
        check_kind("estimate", part, TailEstimate, "an estimator such as `var_es`")
        if part.cost.ndim != (0 if names else 1):
            raise ValueError(
                "`estimate` must be for a loss that is a vector, or a dict of numbers, but its "
                f"loss has the shape {part.cost.shape}. Draw one part, such as `estimate[name]`."
            )
    count = len(parts) if names else len(parts[0].cost)
    places = np.arange(count) if times is None else np.asarray(times)
    if places.shape != (count,):
        raise ValueError(f"`times` must hold one for each of {count} entries, got {places.shape}.")

    def by_level(arrays: list[Any]) -> np.ndarray:
        return np.reshape(arrays, (count, -1)).T

    ax, intervals = given_or_new(ax), [part.interval(confidence) for part in parts]
    ok, alphas = by_level([part.ok for part in parts]), by_level([part.alpha for part in parts])
    for name, field, marker in (("VaR", "var", "_"), ("ES", "es", "o")):
        values = by_level([getattr(part, field) for part in parts])
        lows, highs = (by_level([getattr(x, field)[end] for x in intervals]) for end in (0, 1))
        for level, (value, low, high) in enumerate(zip(values, lows, highs, strict=True)):
            color = f"C{level}"
            if times is None:
                (line,) = ax.plot(places, value, marker, color=color)
                ax.vlines(places, low, high, color=color)
            else:
                (line,) = ax.plot(places, value, STYLES[name], color=color)
                shade(ax, places, low, high, color)
            named(line, f"{name} at {percent(alphas[level, 0])}")
            ax.plot(places[~ok[level]], value[~ok[level]], "x", color="black")
    if names and times is None:
        ax.set_xticks(places, names, rotation=20, ha="right", **VERBATIM)
    elif not names:
        label_dates(ax, places, parts[0])
    return finish(ax, "" if times is None else "time", f"loss, with {percent(confidence)} interval")


def levels(estimate: MultilevelEstimate, *, ax: Axes | None = None) -> Axes:
    """Draw the size of each level's correction, and its standard error, against its inner draws.

    The top edge gives each level's outer draws. In a smooth tail the corrections halve, as the
    grey line does. One that is no larger than its standard error is mostly noise.

    >>> option = cases.NestedOption().model()
    >>> estimate = multilevel_var_es(option, 0.975, key=jax.random.key(0), rmse=0.01)
    >>> plot.levels(estimate).get_xlabel()
    'inner draws'
    """
    check_kind("estimate", estimate, MultilevelEstimate, "`multilevel_var_es`")
    table = estimate.levels
    if table is None or table.outer_draws.ndim != 1:
        raise ValueError(f"`estimate` must hold one level and scenario. {ONE_SCENARIO}")
    used = np.flatnonzero(np.asarray(table.outer_draws) > 0)[1:]
    if not used.size:
        raise ValueError("`estimate` has no corrections: its run used one level. Lower `rmse`.")
    ax = given_or_new(ax)
    inner, outer = np.asarray(table.inner_draws)[used], np.asarray(table.outer_draws)[used]
    for i, (name, values, stderrs) in enumerate(
        (("VaR", table.var, table.var_stderr), ("ES", table.es, table.es_stderr))
    ):
        sizes, errors = (np.ma.masked_equal(np.abs(x)[used], 0) for x in (values, stderrs))
        label = flagged(name, estimate.ok)
        ax.plot(inner, sizes, STYLES[name], marker="o", color=f"C{i}", label=label)
        ax.plot(inner, errors, ":", marker=".", color=f"C{i}", label=f"{name} standard error")
    first = np.abs([np.asarray(x)[used[0]] for x in (table.var, table.es)]).max()
    ax.plot(inner, first * inner[0] / inner, color="0.6", linewidth=1, zorder=1, label="halving")
    ax.set(xscale="log", yscale="log")
    top = ax.secondary_xaxis("top")
    top.set_xlabel("outer draws")
    for edge, counts in ((ax, inner), (top, outer)):
        edge.set_xticks(inner, list(map(_short, counts)), fontsize="small")
        edge.set_xticks([], minor=True)
    return finish(ax, "inner draws", "size of the correction")


def _short(count: float) -> str:
    for unit, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if count >= 10 * unit:
            return f"{count / unit:.0f}{letter}"
    return f"{count:.0f}"
