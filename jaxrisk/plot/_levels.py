"""The levels of a multilevel run."""

import numpy as np

from jaxrisk.nested import MultilevelEstimate
from jaxrisk.plot._axes import ONE_SCENARIO, STYLES, Axes, check_kind, finish, flagged, given_or_new


def levels(estimate: MultilevelEstimate, *, ax: Axes | None = None) -> Axes:
    """Draw the size of each level's correction, and its standard error, against its inner draws.

    The top edge gives each level's outer draws. In a smooth tail the corrections halve, as the
    grey line does. One that is no larger than its standard error is mostly noise.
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
