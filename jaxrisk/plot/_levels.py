"""The levels of a multilevel run."""

import numpy as np

from jaxrisk.nested import MultilevelEstimate
from jaxrisk.plot._axes import Axes, given_or_new


def levels(estimate: MultilevelEstimate, ax: Axes | None = None) -> Axes:
    """Draw the size of each level's correction, and its standard error, against its inner draws.

    Each level is labelled with its outer draws. In a smooth tail the corrections halve.
    """
    table = getattr(estimate, "levels", None)
    if table is None or table.outer_draws.ndim != 1:
        raise ValueError("`estimate` must come from a multilevel run at one level and scenario.")
    ax = given_or_new(ax)
    used = np.flatnonzero(np.asarray(table.outer_draws) > 0)[1:]
    inner = np.asarray(table.inner_draws)[used]
    for i, (name, values, stderrs) in enumerate(
        (("VaR", table.var, table.var_stderr), ("ES", table.es, table.es_stderr))
    ):
        sizes, errors = (np.abs(np.asarray(x)[used]) for x in (values, stderrs))
        ax.plot(inner, np.ma.masked_equal(sizes, 0), "o-", color=f"C{i}", label=name)
        ax.plot(inner, np.ma.masked_equal(errors, 0), ":", color=f"C{i}", label=f"{name} stderr")
    ax.set(xscale="log", yscale="log", xlabel="inner draws / outer draws", ylabel="correction")
    outer = np.asarray(table.outer_draws)[used]
    ax.set_xticks(inner, [f"{k:,.0f}\n{n:,.0f}" for k, n in zip(inner, outer, strict=True)])
    ax.tick_params("x", which="both", labelsize="x-small")
    ax.set_xticks([], minor=True)
    ax.legend(ncols=2, fontsize="small")
    return ax
