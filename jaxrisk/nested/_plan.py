"""What a multilevel run does, and what each of its levels found."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._checks import MAX_DRAWS, as_floats, as_positive, is_traced
from jaxrisk._table import Table, Tabular, index_column, left_out, rounded, shown
from jaxrisk.nested._inner import STRAND

LEVELS = 18
# Level 0 takes one strand of inner draws, and each later level doubles them.
INNER_DRAWS = STRAND * 2.0 ** np.arange(LEVELS)


class Plan(Tabular):
    """How `multilevel_var_es` spends its draws. Level l has 8 x 2^l inner draws.

    A new plan compiles nothing.

    Args:
        n: The number of outer draws.
        survival: For each level, the chance that an outer draw near the VaR gets that far. It
            starts at 1 and never rises. There are at most 18 levels.
        weights: The weight of each level's correction; by default 1. A 2 on the last one is
            Richardson-Romberg extrapolation.
        n_present: Draws for a `present` that is a model; by default `n`.
    """

    n: Array
    survival: Array
    weights: Array
    n_present: Array

    def __init__(self, n: Any, survival: Any, weights: Any = None, n_present: Any = None) -> None:
        survival = as_floats("survival", survival)
        weights = jnp.ones_like(survival) if weights is None else as_floats("weights", weights)
        if survival.ndim != 1 or not 0 < len(survival) <= LEVELS or weights.shape != survival.shape:
            raise ValueError(
                f"`survival` and `weights` must each hold one number a level, for up to {LEVELS} "
                f"levels. Their shapes are {survival.shape} and {weights.shape}."
            )
        if not is_traced((n, survival)):
            chances = np.asarray(survival)
            if chances[0] != 1 or not np.all(np.diff(chances, append=0) <= 0):
                raise ValueError(f"`survival` must start at 1 and fall towards 0, got {chances}.")
            if not 1 <= float(n) <= MAX_DRAWS:
                raise ValueError(f"`n` must be from 1 to {MAX_DRAWS:,}, got {n}.")
        self.n = as_positive("n", n).astype(float)
        self.survival, self.weights = (_padded(x) for x in (survival, weights))
        self.n_present = (
            self.n if n_present is None else as_positive("n_present", n_present).astype(float)
        )

    def _table(self) -> Table:
        survival = np.asarray(self.survival)
        used = survival > 0
        inner = np.broadcast_to(INNER_DRAWS, used.shape)
        columns = {
            "inner draws": [f"{x:,.0f}" for x in shown(inner[used])],
            "survival": [f"{x:.3g}" for x in shown(survival[used])],
            "weight": [f"{x:g}" for x in shown(np.asarray(self.weights)[used])],
        }
        outer = "; ".join(f"{n:,.0f}" for n in shown(self.n))
        return _by_level(used, columns, f"Outer draws: {outer}")


def _by_level(used: np.ndarray, columns: dict[str, list[str]], *notes: str) -> Table:
    places = np.argwhere(used)
    labels = index_column(places[:, :-1]) if used.ndim > 1 else {}
    labels["level"] = [str(level) for level in shown(places[:, -1])]
    return Table(labels | columns, [*left_out(len(places)), *notes])


def _padded(x: Array) -> Array:
    return x.astype(float) if len(x) == LEVELS else jnp.pad(x.astype(float), (0, LEVELS - len(x)))


class Levels(Tabular):
    """A table with one entry for each level of a run. Levels that it did not use have no draws.

    Attributes:
        inner_draws: Inner draws for each outer draw.
        outer_draws: How many outer draws got this far.
        var: What the level adds to the VaR, before its weight. Level 0 holds the rest.
        es: The same for ES.
    """

    inner_draws: Array
    outer_draws: Array
    var: Array
    var_stderr: Array
    es: Array
    es_stderr: Array

    def _table(self) -> Table:
        used = np.asarray(self.outer_draws) > 0
        cells = {name: shown(np.asarray(x)[used]) for name, x in vars(self).items()}
        columns = {
            "inner draws": [f"{x:,.0f}" for x in cells["inner_draws"]],
            "outer draws": [f"{x:,.0f}" for x in cells["outer_draws"]],
        }
        for heading, name in (("VaR", "var"), ("ES", "es")):
            stderrs = cells[f"{name}_stderr"]
            columns[heading] = list(map(rounded, cells[name], stderrs))
            columns[f"{heading} stderr"] = list(map(rounded, stderrs, stderrs))
        return _by_level(used, columns)
