"""What a multilevel run is told, which is a plan and a grid, and the table of its levels."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    MAX_DRAWS,
    MOST_ROWS,
    Columns,
    Table,
    Tabular,
    as_floats,
    as_positive,
    column,
    is_traced,
    key_column,
    position_column,
    rounded,
)
from jaxrisk._summaries import ratio
from jaxrisk.nested._inner import STRAND

LEVELS = 18
# Level 0 takes one strand of inner draws, and each later level doubles them.
INNER_DRAWS = STRAND * 2.0 ** np.arange(LEVELS)
NEW_INNER_DRAWS = np.diff(INNER_DRAWS, prepend=0)
CELLS = 16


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

    @classmethod
    def _of(cls, n: Any, survival: Any, weights: Any, n_present: Any) -> Self:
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


class Grid(NamedTuple):
    """Losses are measured from `centre`, in `unit`s, and so are the other fields.

    Attributes:
        inner_variance: That of one inner draw in the tail.
        reach: Draws this close to the centre are near the VaR, whatever their inner noise.
        precision: A draw stops once the standard error of its inner mean is below this.
    """

    centre: Array
    unit: Array
    half_width: Array
    inner_variance: Array
    reach: Array
    precision: Array

    @classmethod
    def unplaced(cls, dtype: jnp.dtype) -> Self:
        """For the first round, which stops at level 0 and only finds the range of the losses."""
        return cls(*(jnp.asarray(x, dtype) for x in (0, 1, 1, 0, 0, np.inf)))

    @property
    def thresholds(self) -> Array:
        return self.half_width * np.linspace(-1, 1, CELLS + 1, dtype=self.centre.dtype)

    @property
    def cell(self) -> Array:
        return self.half_width * (2 / CELLS)

    @property
    def finest(self) -> Array:
        """The least half width that rounding allows."""
        rounding = jnp.finfo(self.centre.dtype).eps * jnp.abs(self.centre)
        return jnp.maximum(8 * rounding / self.unit, 1e-6)

    def for_full_round(self, is_full: Array) -> Self:
        """A short round must be sound on the whole grid, and a full one sharp at its centre."""
        return self._replace(
            reach=jnp.where(is_full, self.half_width / 2, self.reach),
            precision=jnp.where(is_full, 0, self.precision),
        )

    def crossing(self, chances: Array, targets: Array) -> Array:
        """Where the falling `chances` reach each target; beyond the grid, along its secant."""
        upper, lower = chances[None, :-1], chances[None, 1:]
        gap = upper - targets[:, None]
        cells = jnp.sum(
            jnp.where(lower > targets[:, None], 1, ratio(gap, upper - lower).clip(0)), 1
        )
        beyond = jnp.maximum(chances[-1] - targets, 0) - jnp.maximum(targets - chances[0], 0)
        cells += beyond * ratio(jnp.full_like(beyond, CELLS), chances[:1] - chances[-1:])
        return cells * self.cell - self.half_width

    def area(self, chances: Array, end: Array) -> Array:
        """The integral of the chances from the centre to `end`, by trapezoids."""
        starts, stops = self.thresholds[:-1], self.thresholds[1:]
        low, high = (jnp.clip(x, starts, stops) for x in (jnp.zeros_like(end), end))
        middle = ((low + high) / 2 - starts) / self.cell
        return jnp.sum((high - low) * (chances[:-1] + middle * (chances[1:] - chances[:-1])))
