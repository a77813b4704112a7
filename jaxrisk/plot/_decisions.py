"""What a search has chosen: each member's allocation, and the frontier of objective and ES."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk._optimisers import ConstrainedMinimum
from jaxrisk.plot._axes import (
    ONE_SCENARIO,
    VERBATIM,
    Axes,
    check_kind,
    finish,
    flagged,
    given_or_new,
    named,
    percent,
)
from jaxrisk.systemic import AllocationEstimate

# With more members not all get a tick, and with more letters in all their names stand upright.
_MOST_TICKS = 20
_MOST_LETTERS = 50


def allocation(
    estimate: AllocationEstimate | Mapping[str, AllocationEstimate],
    *,
    names: Sequence[Any] | None = None,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a bar for each member, with its confidence interval and under its entry of `names`.

    Pass a dict of estimates to set them side by side, with the keys in the legend.

    >>> loss = systemic.ExponentialLoss(systemic_weight=1.0, risk_aversion=1.0)
    >>> model = cases.GaussianPair().model()
    >>> estimate = systemic.shortfall_allocation(model, loss, key=jax.random.key(0), n=2**20)
    >>> plot.allocation(estimate, names=["bank", "fund"]).get_ylabel()
    'allocation, with 95% interval'
    """
    estimates = dict(estimate) if isinstance(estimate, Mapping) else {"": estimate}
    for one in estimates.values():
        check_kind("estimate", one, AllocationEstimate, "`systemic.shortfall_allocation`")
    shapes = {one.allocation.shape for one in estimates.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError(
            "`estimate` must hold one scenario, and those in a dict the same members. "
            + ONE_SCENARIO
        )
    places = np.arange(shape[0])
    if names is not None and len(names) != len(places):
        raise ValueError(f"`names` must name all {len(places)} members, got {len(names)}.")
    ax, width = given_or_new(ax), 0.8 / len(estimates)
    for i, (label, one) in enumerate(estimates.items()):
        cash, high = np.asarray(one.allocation), np.asarray(one.interval(confidence).allocation[1])
        label = ", ".join(filter(None, [str(label), f"total {float(one.risk):.4g}"]))
        centres = places - 0.4 + (i + 0.5) * width
        named(ax.bar(centres, cash, width, yerr=high - cash, capsize=2), flagged(label, one.ok))
    if names is None and len(places) > _MOST_TICKS:
        ax.locator_params("x", integer=True)
    else:
        ticks = list(map(str, places if names is None else names))
        rotation = 90 if len(" ".join(ticks)) > _MOST_LETTERS else 0
        ax.set_xticks(places, ticks, rotation=rotation, **VERBATIM)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.grid(False, axis="x")
    return finish(ax, "member", f"allocation, with {percent(confidence)} interval")


def frontier(
    minima: ConstrainedMinimum,
    *,
    as_gain: bool = False,
    label: str = "frontier",
    ax: Axes | None = None,
) -> Axes:
    """Draw the objective against the ES that was reached, with that ES's 95% interval.

    `minima` is `minimize_under_es` mapped over `limit`. With `as_gain`, minus the objective is
    drawn, such as the mean return. A cross marks each point that is not `ok`.

    >>> model_at = lambda size: Model(lambda x: size * x, noise.Normal())
    >>> def best(limit):
    ...     key = jax.random.key(0)
    ...     return minimize_under_es(jnp.negative, model_at, 1.0, 0.9, limit=limit, key=key, n=2e5)
    >>> plot.frontier(jax.vmap(best)(jnp.array([1.0, 2.0])), as_gain=True).get_xlabel()
    'ES at 90%'
    """
    check_kind("minima", minima, ConstrainedMinimum, "`jaxrisk.minimize_under_es`")
    if minima.objective.ndim != 1 or minima.limit.shape != minima.objective.shape:
        raise ValueError("`minima` must come from one `jax.vmap` over a single `limit`.")
    order, estimate = np.argsort(np.asarray(minima.limit)), minima.estimate
    es, low, high, values, ok = (
        np.asarray(x)[order]
        for x in (estimate.es, *estimate.interval().es, minima.objective, minima.ok)
    )
    values = -values if as_gain else values

    ax = given_or_new(ax)
    (line,) = ax.plot(es[ok], values[ok], marker="o")
    named(line, label)
    ax.hlines(values[ok], low[ok], high[ok], color=line.get_color())
    if not ok.all():
        ax.plot(es[~ok], values[~ok], "x", color=line.get_color(), label="not ok")
    return finish(ax, f"ES at {percent(estimate.alpha[0])}", "gain" if as_gain else "objective")
