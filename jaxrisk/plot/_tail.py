"""The chance of a loss beyond each size."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_count, as_key
from jaxrisk._compile import compiled
from jaxrisk._model import Model, traced_model
from jaxrisk.learn._backtest import rate_interval
from jaxrisk.learn._data import as_table
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    SHADE,
    STYLES,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    percent,
)
from jaxrisk.tail import TailEstimate

_BLOCK = 2**12
_MOST_DRAWS = 2**28
_MOST_STEPS = 2000
_LARGEST_CHANCE = 0.5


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
        losses: Stored losses, along one axis. Or a `Model`, of which `n` are drawn with `key`.
        estimate: Its VaR and ES stand as upright lines in their intervals, as high as 1 - alpha.
            The top of a true VaR's line meets the curve.
    """
    if estimate is not None:
        check_kind("estimate", estimate, TailEstimate, "an estimator such as `var_es`")
        if estimate.cost.ndim or estimate.var.ndim > 1:
            raise ValueError(f"`estimate` holds several scenarios. {ONE_SCENARIO}")
    ordered = np.sort(_drawn(losses, key, n) if isinstance(losses, Model) else _stored(losses))
    if not np.isfinite(ordered[[0, -1]]).all():
        raise ValueError("`losses` gave a NaN or an infinity, which has no place on the axis.")
    size = len(ordered)
    ranks = np.geomspace(1, max(_LARGEST_CHANCE * size, 1), _MOST_STEPS).round().astype(int)
    # The chance of reaching each loss is that of passing any x on the step to its left.
    edges = np.unique(ordered[size - ranks])
    counts = size - np.searchsorted(ordered, edges)
    low, high = rate_interval(counts, size, confidence)

    ax = given_or_new(ax)
    ax.step(edges, counts / size, where="pre", color="0.2", label=f"{size:,} losses")
    ax.fill_between(edges, low, high, step="pre", color="0.2", alpha=SHADE, linewidth=0)
    floor = counts[-1] / size / 2
    if estimate is not None:
        floor = min(floor, np.min(1 - np.asarray(estimate.alpha, float)) / 10)
        _mark(ax, estimate, confidence, floor)
    ax.set(yscale="log", ylim=(floor, 1))
    return finish(ax, "loss", f"chance of a larger loss, with {percent(confidence)} interval")


def _mark(ax: Axes, estimate: TailEstimate, confidence: float, floor: float) -> None:
    interval = estimate.interval(confidence)
    for name, values, ends in (
        ("ES", estimate.es, interval.es),
        ("VaR", estimate.var, interval.var),
    ):
        rows = zip(*map(np.ravel, (estimate.alpha, estimate.ok, values, *ends)), strict=True)
        for i, (alpha, ok, value, low, high) in enumerate(rows):
            heights, label = [floor, 1 - alpha], flagged(f"{name} {percent(alpha)}", ok)
            ax.plot([value, value], heights, STYLES[name], color=f"C{i}", label=label)
            ax.fill_betweenx(heights, low, high, color=f"C{i}", alpha=SHADE, linewidth=0)


def _stored(losses: Any) -> np.ndarray:
    if isinstance(losses, TailEstimate):
        raise TypeError("An estimate keeps no losses. Write `plot.tail(model, estimate, key=key)`.")
    table = as_table("losses", losses)
    if table.ndim != 1 or len(table) < 2:
        raise ValueError(f"`losses` must have one axis, of two or more, got shape {table.shape}.")
    return table


def _drawn(model: Model, key: Any, n: int) -> np.ndarray:
    if key is None:
        raise TypeError("Drawing from a model needs a `key`, such as `key=jax.random.key(0)`.")
    key, n = as_key(key), as_count("n", n, least=2, most=_MOST_DRAWS)
    blocks = [np.asarray(_block(model, key, np.int32(i))) for i in range(-(-n // _BLOCK))]
    return np.concatenate(blocks)[:n].astype(float)


@compiled
def _block(model: Model, key: PRNGKeyArray, index: Any) -> Array:
    return traced_model(model, key).sample(jax.random.fold_in(key, index), (_BLOCK,))
