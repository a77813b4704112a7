"""Each member's allocation, with its interval."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.plot._axes import Axes, given_or_new
from jaxrisk.systemic import AllocationEstimate


def allocation(
    estimate: AllocationEstimate | Mapping[str, AllocationEstimate],
    ax: Axes | None = None,
    confidence: float = 0.95,
    *,
    names: Sequence[Any] | None = None,
) -> Axes:
    """Draw a bar for each member, with its confidence interval and under its entry of `names`.

    Pass a dict of estimates to set them side by side, with the keys in the legend.
    """
    estimates = dict(estimate) if isinstance(estimate, Mapping) else {"": estimate}
    shapes = {one.allocation.shape for one in estimates.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1:
        raise ValueError(
            "`estimate` must hold one scenario, and those in a dict the same members. "
            "Pick a scenario with `jax.tree.map(lambda x: x[0], estimate)`."
        )
    places = np.arange(shape[0])
    if names is not None and len(names) != len(places):
        raise ValueError(f"`names` must name all {len(places)} members, got {len(names)}.")
    ax, width = given_or_new(ax), 0.8 / len(estimates)
    for i, (label, one) in enumerate(estimates.items()):
        cash, high = np.asarray(one.allocation), np.asarray(one.interval(confidence).allocation[1])
        parts = [str(label), f"total {float(one.risk):.4g}", "" if one.ok else "not ok"]
        centres, label = places - 0.4 + (i + 0.5) * width, ", ".join(filter(None, parts))
        ax.bar(centres, cash, width, yerr=high - cash, capsize=2, label=label)
    if names is not None:
        ax.set_xticks(places, list(map(str, names)), rotation=90 if len(places) > 10 else 0)
    else:
        ax.locator_params("x", integer=True)
    ax.axhline(0, color="black", linewidth=0.5)
    ax.set(xlabel="member", ylabel=f"allocation, with {100 * confidence:g}% interval")
    ax.legend(fontsize="small")
    return ax
