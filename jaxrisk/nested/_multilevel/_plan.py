"""The plan of a multilevel run, and the table of what its levels found."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    MAX_DRAWS,
    MOST_ROWS,
    AnyArray,
    Columns,
    Table,
    TableLike,
    Tabular,
    as_floats,
    as_positive,
    column,
    is_traced,
    key_column,
    position_column,
    rounded,
)
from jaxrisk.nested._inner import STRAND

# Arrays have room for this many levels, so that a new plan compiles nothing.
LEVELS = 18
# Level 0 takes one strand of inner draws, and each later level doubles them.
INNER_DRAWS = STRAND * 2.0 ** np.arange(LEVELS)
NEW_INNER_DRAWS = np.diff(INNER_DRAWS, prepend=0)


class Plan(Tabular):
    """How a multilevel run spends its draws. Level l has 8 x 2^l inner draws.

    A new plan compiles nothing.

    Args:
        n: The number of outer draws.
        survival: For each level, the chance that an outer draw near the VaR gets that far. It
            starts at 1 and never rises. There are at most 18 levels.
        weights: The weight of each level's correction; by default 1. A 2 on the last one is
            Richardson-Romberg extrapolation.
        n_present: Draws for a `present` that is a model; by default `n`.

    Attributes:
        n, survival, weights, n_present: As given, with zeros for the levels that are not used.

    >>> print(nested.Plan(10_000, [1, 1, 0.5], [1, 1, 2]).survival[:4])
    [1.  1.  0.5 0. ]
    """

    n: Array
    survival: Array
    weights: Array
    n_present: Array

    def __init__(
        self, n: Any, survival: Any, weights: TableLike | None = None, n_present: Any = None
    ) -> None:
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

    @classmethod
    def _of(cls, n: AnyArray, survival: AnyArray, weights: AnyArray, n_present: AnyArray) -> Self:
        """From whole arrays, with no checks."""
        plan = object.__new__(cls)
        vars(plan).update(n=n, survival=survival, weights=weights, n_present=n_present)
        return plan

    def _table(self) -> Table:
        survival = np.asarray(self.survival)
        used = survival > 0
        inner = np.broadcast_to(INNER_DRAWS, used.shape)
        columns = (
            column("inner draws", inner[used], "{:,.0f}")
            | column("survival", survival[used], "{:.3g}")
            | column("weight", np.asarray(self.weights)[used], "{:g}")
        )
        outer = "; ".join(f"{n:,.0f}" for n in np.ravel(self.n)[:MOST_ROWS])
        return _by_level(used, columns, f"Outer draws: {outer}")


def _by_level(used: np.ndarray, columns: Columns, *notes: str) -> Table:
    places = np.argwhere(used)
    batch = position_column(places[:, :-1]) if used.ndim > 1 else {}
    return Table(batch | key_column("level", places[:, -1]) | columns, notes)


def _padded(x: Array) -> Array:
    return x.astype(float) if len(x) == LEVELS else jnp.pad(x.astype(float), (0, LEVELS - len(x)))


class Levels(Tabular):
    """A table with one entry for each level of a run. Levels that it did not use have no draws.

    Attributes:
        inner_draws: Inner draws for each outer draw.
        outer_draws: How many outer draws got this far.
        var: What the level adds to the VaR, before its weight. Level 0 holds the rest.
        es: The same for ES.
        var_stderr, es_stderr: Their standard errors.

    >>> option = cases.NestedOption().model()
    >>> levels = multilevel_var_es(option, 0.975, key=jax.random.key(0), rmse=0.05).levels
    >>> print(bool(levels.es[1] < levels.es[2] < 0))
    True
    """

    inner_draws: Array
    outer_draws: Array
    var: Array
    var_stderr: Array
    es: Array
    es_stderr: Array

    def _table(self) -> Table:
        used = np.asarray(self.outer_draws) > 0
        cells = {name: np.asarray(x)[used] for name, x in vars(self).items()}
        columns = column("inner draws", cells["inner_draws"], "{:,.0f}")
        columns |= column("outer draws", cells["outer_draws"], "{:,.0f}")
        for heading, name in (("VaR", "var"), ("ES", "es")):
            error = {f"{heading} stderr": cells[f"{name}_stderr"]}
            columns |= column(heading, {heading: cells[name]} | error, rounded)
            columns |= column(f"{heading} stderr", error, lambda x: rounded(x, x))
        return _by_level(used, columns)
