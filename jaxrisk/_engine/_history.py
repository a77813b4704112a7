"""A thinned record of a run."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import as_count, check_choice
from jaxrisk._engine._budget import Budget


class History(eqx.Module):
    """Ask a run to keep its estimate at `points` steps, spaced evenly on a log or linear scale.

    Rows that a run does not reach, because it is short or stops early, repeat its last row.

    Attributes:
        points: How many times the estimate is kept.
        spacing: "log" or "linear".

    >>> model, history = Model(lambda x: x, noise.Normal()), History(3)
    >>> var_es(model, 0.975, key=jax.random.key(0), history=history).history.values.es.shape
    (3,)
    """

    points: int = eqx.field(static=True)
    spacing: str = eqx.field(static=True)

    def __init__(self, points: int = 50, spacing: str = "log") -> None:
        self.points = as_count("points", points, most=2**20)
        check_choice("spacing", spacing, ("log", "linear"))
        self.spacing = spacing


def check_history(history: object) -> None:
    if history is not None and not isinstance(history, History):
        raise TypeError(f"`history` must be like `jaxrisk.History(50)` or None, got {history!r}.")


class Trace(eqx.Module):
    """A run's history.

    Attributes:
        draws: For each row, the draws that had been made by then.
        values: The estimate, or the kernel's record, with a first axis for the rows.
    """

    draws: Array
    values: PyTree


class Recorder(eqx.Module):
    """A trace being filled. Row i is due after `due[i]` steps."""

    due: Array
    filled: Array
    rows: PyTree

    @classmethod
    def start(cls, history: History, budget: Budget, row: PyTree) -> Self:
        count = jnp.arange(1, history.points + 1, dtype=jnp.int32)
        steps = budget.steps.astype(float)
        if history.spacing == "log":
            ideal = steps ** ((count - 1).astype(float) / max(history.points - 1, 1))
        else:
            ideal = steps * count.astype(float) / history.points
        due = jnp.clip(jnp.round(ideal).astype(jnp.int32), count, budget.steps)
        rows = jax.tree.map(lambda x: jnp.zeros((history.points, *x.shape), x.dtype), row)
        return cls(due.at[-1].set(budget.steps), jnp.int32(0), rows)

    def next_after(self, steps: Array) -> Array:
        """The step at which the next row is due, or one that is never reached."""
        due = self.due[jnp.minimum(self.filled, len(self.due) - 1)]
        return jnp.where(due > steps, due, jnp.iinfo(jnp.int32).max)

    def after(self, steps: Array, most: int, row: Callable[[], PyTree]) -> Self:
        """Fill the rows that are due. Devices that each take a step may pass `most` at once."""
        places = self.filled + jnp.arange(most, dtype=jnp.int32)
        is_due = (places < len(self.due)) & (self.due[places] <= steps)

        def write() -> Self:
            def filled(kept: Array, x: Array) -> Array:
                at = kept.at[jnp.where(is_due, places, len(kept))]
                return at.set(jnp.broadcast_to(x, (most, *x.shape)), mode="drop")

            due, rows = jax.tree.map(filled, (self.due, self.rows), (steps, row()))
            return type(self)(due, self.filled + is_due.sum(dtype=jnp.int32), rows)

        return jax.lax.cond(is_due[0], write, lambda: self)

    def finish(self, spent: Budget, last_row: PyTree) -> Trace:
        reached = self.due < spent.steps

        def fill(kept: Array, last: Array) -> Array:
            return jnp.where(jnp.expand_dims(reached, range(1, kept.ndim)), kept, last[None])

        return Trace(spent.up_to(self.due).draws, jax.tree.map(fill, self.rows, last_row))
