"""The chance of a loss beyond each size."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import as_count, as_key, check_choice, compiled, read
from jaxrisk._measures import Exceedance
from jaxrisk._model import Model, traced_model
from jaxrisk._summaries import TailEstimate
from jaxrisk.learn import as_table, rate_interval
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    SHADE,
    STYLES,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    name_of,
    named,
    percent,
    scenario_of,
)

# A model's losses are drawn in blocks of one size, so that another `n` compiles nothing.
_BLOCK = 2**12
# All the losses are kept and sorted, which takes 2 GB at this many.
_MOST_DRAWS = 2**28
# The curve has at most so many steps, and starts at this chance: the median.
_MOST_STEPS, _LARGEST_CHANCE = 2000, 0.5


def tail(
    losses: Any,
    estimate: TailEstimate | None = None,
    *,
    key: PRNGKeyArray | None = None,
    n: int = 2**18,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw P(loss > x) on a log scale, from the median up, with an interval at each x.

    The intervals are for independent draws of equal weight.

    Args:
        losses: Stored losses, along one axis or in a table whose columns have names. Or a `Model`,
            of which `n` are drawn with `key`.
        estimate: Its VaR and ES stand as upright lines in their intervals, as high as 1 - alpha.
            The top of a true VaR's line meets the curve. For a table, it is that of the table.

    >>> plot.tail(jax.random.normal(jax.random.key(0), (10_000,))).get_yscale()
    'log'
    """
    if estimate is not None:
        check_kind("estimate", estimate, TailEstimate, "an estimator such as `var_es`")
    if isinstance(losses, Model):
        samples, names = [_drawn(losses, key, n)], None
    else:
        samples, names = _stored(losses, estimate)
    estimates = [None] * len(samples) if estimate is None else _one_each(estimate, names)
    ax, floor = given_or_new(ax), 1.0
    for i, sample in enumerate(samples):
        label, color = (f"{len(sample):,} losses", "0.2") if names is None else (names[i], f"C{i}")
        floor = min(floor, _curve(ax, np.sort(sample), confidence, label, color) / 2)
    if estimate is not None:
        floor = min(floor, np.min(1 - np.asarray(estimate.alpha, float)) / 10)
    for i, one in enumerate(estimates):
        if one is not None:
            _mark(ax, one, confidence, floor, None if names is None else f"C{i}")
    ax.set(yscale="log", ylim=(floor, 1))
    ylabel = f"chance of a larger loss, with {percent(confidence)} interval"
    return finish(ax, name_of(losses, "loss") if names is None else "loss", ylabel)


def _one_each(estimate: TailEstimate, names: tuple[str, ...] | None) -> list[TailEstimate]:
    if names is None:
        if estimate.cost.ndim or estimate.var.ndim > 1:
            raise ValueError(f"`estimate` holds several scenarios. {ONE_SCENARIO}")
        return [estimate]
    if estimate.cost.shape != (len(names),):
        raise ValueError(
            f"`estimate` must hold one scenario for each of the {len(names)} columns of `losses`. "
            "Pass `empirical_var_es` of the whole table, or draw one column."
        )
    return [jax.tree.map(lambda x, i=i: np.asarray(x)[i], estimate) for i in range(len(names))]


def _curve(ax: Axes, ordered: np.ndarray, confidence: float, label: str, color: str) -> float:
    """Draw the chance of passing each of the `ordered` losses, and return the least chance."""
    if not np.isfinite(ordered[[0, -1]]).all():
        raise ValueError("`losses` gave a NaN or an infinity, which has no place on the axis.")
    size = len(ordered)
    ranks = np.geomspace(1, max(_LARGEST_CHANCE * size, 1), _MOST_STEPS).round().astype(int)
    # The chance of reaching each loss is that of passing any x on the step to its left.
    edges = np.unique(ordered[size - ranks])
    counts = size - np.searchsorted(ordered, edges)
    low, high = rate_interval(counts, size, confidence)
    named(ax.step(edges, counts / size, where="pre", color=color)[0], label)
    ax.fill_between(edges, low, high, step="pre", color=color, alpha=SHADE, linewidth=0)
    return counts[-1] / size


def _mark(
    ax: Axes, estimate: TailEstimate, confidence: float, floor: float, color: str | None
) -> None:
    """Draw an estimate's VaR and ES as upright lines. With no `color`, each level has its own."""
    interval = estimate.interval(confidence)
    for name, values, ends in (
        ("ES", estimate.es, interval.es),
        ("VaR", estimate.var, interval.var),
    ):
        rows = zip(*map(np.ravel, (estimate.alpha, estimate.ok, values, *ends)), strict=True)
        for i, (alpha, ok, value, low, high) in enumerate(rows):
            heights, own = [floor, 1 - alpha], color or f"C{i}"
            (line,) = ax.plot([value, value], heights, STYLES[name], color=own)
            named(line, flagged(f"{scenario_of(estimate)}{name} {percent(alpha)}", ok))
            ax.fill_betweenx(heights, low, high, color=own, alpha=SHADE, linewidth=0)


def _stored(
    losses: Any, estimate: TailEstimate | None
) -> tuple[list[np.ndarray], tuple[str, ...] | None]:
    """Each column, and their names. A table's columns go in the order of the estimate's."""
    if isinstance(losses, TailEstimate):
        raise TypeError("An estimate keeps no losses. Write `plot.tail(model, estimate, key=key)`.")
    given = read("losses", losses)
    if len(given.axes) == 2 and estimate is not None and estimate.cost.ndim == 1:
        for labels in estimate._labels:
            given = labels.arranged(given, 1, "estimate")
    table, columns = as_table("losses", given), given.axes[1] if len(given.axes) == 2 else None
    if (table.ndim != 1 and columns is None) or len(table) < 2:
        raise ValueError(
            f"`losses` must have one axis, of two or more, or be a table whose columns have names. "
            f"Its shape is {table.shape}."
        )
    return ([table], None) if columns is None else (list(table.T), columns.texts())


def _drawn(model: Model, key: PRNGKeyArray | None, n: int) -> np.ndarray:
    if key is None:
        raise TypeError("Drawing from a model needs a `key`, such as `key=jax.random.key(0)`.")
    key, n = as_key(key), as_count("n", n, least=2, most=_MOST_DRAWS)
    model = traced_model(model, key)
    # An integer that is not in an array would be static, and each block would compile afresh.
    indices = np.arange(-(-n // _BLOCK), dtype=np.int32)
    blocks = [np.asarray(_block(model, key, np.asarray(i))) for i in indices]
    return np.concatenate(blocks)[:n].astype(float)


@compiled
def _block(model: Model, key: PRNGKeyArray, index: Any) -> Array:
    return model.sample(jax.random.fold_in(key, index), (_BLOCK,))


def exceedance(
    curve: Exceedance,
    *,
    by: str = "probability",
    confidence: float = 0.95,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of passing each threshold, in its confidence band.

    With `by="return period"` the loss is drawn against `curve.return_period`, as catastrophe
    modellers read it. Thresholds that no draw has passed are left out, and a cross marks each
    that is not `ok`.

    >>> curve = exceedance(Model(lambda x: x, noise.Normal()), [1.0, 2.0], key=jax.random.key(0))
    >>> plot.exceedance(curve, by="return period").get_xlabel()
    'return period'
    """
    check_kind("curve", curve, Exceedance, "`jaxrisk.exceedance`")
    check_choice("by", by, ("probability", "return period"))
    if curve.probability.ndim != 1:
        raise ValueError(f"`curve` must hold one list of thresholds. {ONE_SCENARIO}")
    order = np.argsort(np.asarray(curve.thresholds))
    order = order[np.asarray(curve.probability)[order] > 0]
    losses, ok = np.asarray(curve.thresholds)[order], np.asarray(curve.ok)[order]
    chances = [
        np.asarray(x, float)[order]
        for x in (curve.probability, *curve.interval(confidence).probability)
    ]

    ax, band = given_or_new(ax), {"alpha": SHADE, "linewidth": 0}
    if by == "probability":
        x, y, names = losses, chances[0], ("loss", "probability of a larger loss")
        (line,) = ax.semilogy(x, y)
        ax.fill_between(x, chances[1], chances[2], color=line.get_color(), **band)
    else:
        rate = curve.events_per_year
        periods = [1 / (x * (1 if rate is None else np.asarray(rate)[order])) for x in chances]
        unit = "" if rate is None else ", years"
        x, y, names = periods[0], losses, (f"return period{unit}", "loss")
        (line,) = ax.semilogx(x, y)
        ax.fill_betweenx(y, periods[2], periods[1], color=line.get_color(), **band)
    named(line, f"{label}, with its {percent(confidence)} band")
    if not ok.all():
        ax.plot(x[~ok], y[~ok], "x", color=line.get_color(), label="not ok")
    return finish(ax, *names)
