"""A question about the law of stored losses. Data on the host is read in float64."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    Index,
    compiled_quickly,
    enable_x64,
    held,
    is_being_traced,
    namespace,
    read,
    to_device,
    to_float,
)
from jaxrisk.tail._empirical_var_es import checked_weights, is_on_host
from jaxrisk.tail._law._answer import Answer
from jaxrisk.tail._law._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk.tail._law._law import Law, Question, linear_change
from jaxrisk.tail._law._simulated import Asking
from jaxrisk.tail._summary._cells import Cells


class Stored(NamedTuple):
    """Losses and weights with a row for each column of the user's table, and those columns."""

    losses: Any
    weights: Any
    is_table: bool
    columns: Index | None

    @classmethod
    def of(cls, losses: Any, weights: Any) -> Self:
        table = read("losses", losses)
        losses, shape = table.values, table.values.shape
        if losses.size == 0 or losses.ndim not in (1, 2):
            raise ValueError(
                "`model` must be a model, or stored losses: a vector, or a table with a column "
                f"for each sample. It has shape {shape}."
            )
        if weights is not None:
            weights = checked_weights(read("weights", weights), table, 0, shape[0])
        on_host = is_on_host(losses) and is_on_host(weights)
        losses = np.asarray(losses, float) if on_host else to_float(table.array())
        xp = namespace(losses)
        weights = xp.asarray(np.ones(shape[0]) if weights is None else weights, losses.dtype)
        losses, weights = (x.reshape(shape[0], -1).T for x in (losses, weights))
        weights = xp.broadcast_to(weights / held(weights).max(), losses.shape)
        return cls(losses, weights, len(shape) == 2, table.axes[1] if len(shape) == 2 else None)

    def answer(self, ask: Asking, marks: Any, parameters: Any) -> Answer:
        """With no `marks` each loss is a cell of its own. `parameters` are the question's."""
        if namespace(self.losses) is np and not is_being_traced(parameters):
            with enable_x64(), np.errstate(all="ignore"):
                pairs = zip(self.losses, self.weights, strict=True)
                answers = [_of_host_data(ask, marks, *pair) for pair in pairs]
            answer = to_device(jax.tree.map(lambda *x: np.stack(x), *answers))
        else:
            losses, weights = jnp.asarray(self.losses), jnp.asarray(self.weights)
            cells = losses.shape[1]
            if len(marks):
                cells = len(jax.eval_shape(Grid.of, losses[0], jnp.asarray(marks)).edges) + 1
            answer = _of_traced_data(ask(losses.dtype, cells), losses, weights)
        return answer if self.is_table else jax.tree.map(lambda x: x[0], answer)


def _of_host_data(ask: Asking, marks: Any, losses: np.ndarray, weights: np.ndarray) -> Answer:
    if len(marks):
        law = _binned(losses, weights, np.asarray(marks, float))
        return jax.device_get(_of_bins(ask(losses.dtype, len(law[0].edges) + 1), *law))
    # Few lengths are used, since each compiles.
    room = max(1024, 1 << (len(losses) - 1).bit_length())
    order, padding = np.argsort(losses), (0, room - len(losses))
    padded = np.pad(losses[order], padding, "edge"), np.pad(weights[order], padding)
    return jax.device_get(_of_sorted(ask(losses.dtype, room), *padded))  # pyright: ignore[reportArgumentType]


def _binned(losses: Any, weights: Any, marks: Any) -> tuple[Grid, Histogram]:
    spread_out = losses[:: len(losses) // FIRST_DRAWS | 1]
    grid = Grid.of(spread_out, marks)
    return grid, Histogram.of(grid, 1, losses, weights)


def _as_law(losses: Array, weights: Array) -> Law:
    """Of sorted losses."""
    counts = weights > 0
    kinds = jnp.stack([jnp.isnan(losses), losses == -jnp.inf, losses == jnp.inf])
    is_plain = counts & jnp.isfinite(losses)
    least = jnp.where(is_plain, losses, jnp.inf).min()
    means = jnp.maximum(jax.lax.cummax(jnp.where(is_plain, losses, -jnp.inf)), least)
    means = jnp.where(jnp.isfinite(means), means, 0)
    faults = jnp.sum(kinds & counts[None], axis=1).astype(losses.dtype)
    cells = Cells(means, weights, weights, jnp.zeros_like(means))
    return Law(cells, (means, means), counts.sum().astype(losses.dtype), faults)


@compiled_quickly
def _of_bins(question: Question, grid: Grid, histogram: Histogram) -> Answer:
    return Answer.of(question, Law.of(grid, histogram, False))[0]


@compiled_quickly
def _of_sorted(question: Question, losses: Array, weights: Array) -> Answer:
    return Answer.of(question, _as_law(losses, weights))[0]


@compiled_quickly
def _of_traced_data(question: Question, losses: Array, weights: Array) -> Answer:
    def of_column(losses: Array, weights: Array) -> Answer:
        still = held(losses), held(weights)
        if len(question.marks):
            grid, histogram = _binned(*still, held(question.marks))
            law, cells = Law.of(grid, histogram, False), grid.bins_of(still[0])
        else:
            order, cells = jnp.argsort(still[0]), jnp.arange(len(losses))
            losses, weights = losses[order], weights[order]
            law = _as_law(held(losses), held(weights))
        is_bad = ~jnp.all((still[1] >= 0) & (still[1] < jnp.inf))
        law = law._replace(cells=law.cells._replace(mass=jnp.where(is_bad, 0, law.cells.mass)))
        answer, reading = Answer.of(question, law)
        tables = reading.influence, reading.pathwise, law.cells.mean
        change = linear_change(*tables, cells, losses, weights) / law.cells.mass.sum()
        change = jnp.where(jnp.isfinite(change), change - held(change), 0)
        return answer._replace(values=answer.values + change)

    return jax.vmap(of_column)(losses, weights)
