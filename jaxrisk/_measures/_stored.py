"""A question about the law of stored losses. Data on the host is read in float64.

A question with marks reads bins that end at them. For any other, each loss is a cell of its own,
which costs a sort, so a measure is exact for the sample. The error bar is first that of independent
draws. It is then widened, by batch means of the influence, if the draws prove to be dependent.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import (
    AnyArray,
    Index,
    LaneErrors,
    compiled_quickly,
    enable_x64,
    is_being_traced,
    namespace,
    read,
    root_sum_square,
    stop_gradient,
    to_device,
    to_float,
)
from jaxrisk._measures._answer import Answer
from jaxrisk._measures._histogram import FIRST_DRAWS, Grid, Histogram, float_type
from jaxrisk._measures._law import Asking, Law, Question, Reading, at_marks, linear_change
from jaxrisk._stored import checked_weights, is_on_host, omits_nan
from jaxrisk._summaries import (
    PIECES,
    STRETCHES,
    Cells,
    LongRunError,
    Series,
    as_lane_terms,
    by_stretches,
    check_dependent,
    counts_as_dependent,
    is_sorted,
    pieces_of,
    ratio,
    summed_by,
    with_cluster_doubt,
)

# All shorter samples are padded to this length, and share one compiled program.
_LEAST_ROOM = 1024


class Stored(NamedTuple):
    """Losses and weights with a row for each column of the user's table, and those columns.

    `dtype` is the float type that the losses came in, which may be coarser than the one they have.
    """

    losses: AnyArray
    weights: AnyArray
    is_table: bool
    columns: Index | None
    dtype: np.dtype
    dependent: bool | None

    @classmethod
    def of(cls, losses: Any, weights: Any, dependent: bool | None, nan_policy: str) -> Self:
        """From a user's arguments, which it checks."""
        check_dependent(dependent)
        table = read("losses", losses)
        losses, shape = table.values, table.values.shape
        if losses.size == 0 or losses.ndim not in (1, 2):
            raise ValueError(
                "`model` must be a model, or stored losses: a vector, or a table with a column "
                f"for each sample. It has shape {shape}."
            )
        if weights is not None:
            weights = checked_weights(read("weights", weights), table, 0, shape[0])
        omit_nan, given_dtype = omits_nan(nan_policy, losses), losses.dtype
        on_host = is_on_host(losses) and is_on_host(weights)
        losses = np.asarray(losses, float) if on_host else to_float(table.array())
        xp = namespace(losses)
        weights = xp.asarray(np.ones(shape[0]) if weights is None else weights, losses.dtype)
        losses, weights = (x.reshape(shape[0], -1).T for x in (losses, weights))
        weights = xp.broadcast_to(weights / stop_gradient(weights).max(), losses.shape)
        if omit_nan:
            # A column of nothing but NaN keeps them, and is reported for that.
            is_nan = xp.isnan(losses)
            weights = xp.where(is_nan & ~is_nan.all(1, keepdims=True), 0, weights)
        dtype = float_type(given_dtype, losses.dtype)
        columns = table.axes[1] if len(shape) == 2 else None
        return cls(losses, weights, len(shape) == 2, columns, dtype, dependent)

    def answer(self, ask: Asking, marks: AnyArray, parameters: PyTree) -> Answer:
        """The answer, with a first axis for a table's columns. `parameters` are the question's."""
        if namespace(self.losses) is np and not is_being_traced(parameters):
            with enable_x64(), np.errstate(all="ignore"):
                pairs = zip(self.losses, self.weights, strict=True)
                answers = [self._of_host_data(ask, marks, *pair) for pair in pairs]
            answer = to_device(jax.tree.map(lambda *x: np.stack(x), *answers))
        else:
            losses, weights = jnp.asarray(self.losses), jnp.asarray(self.weights)
            if len(marks):
                question = at_marks(ask, self.dtype, losses.dtype)
            else:
                question = ask(losses.dtype, losses.shape[1])
            answer = _of_traced_data(question, losses, weights, self.dependent)
        return answer if self.is_table else jax.tree.map(lambda x: x[0], answer)

    def _of_host_data(
        self, ask: Asking, marks: AnyArray, losses: np.ndarray, weights: np.ndarray
    ) -> Answer:
        if len(marks):
            question = at_marks(ask, self.dtype, losses.dtype)
            grid, histogram = _binned(losses, weights, np.asarray(question.marks))
            found, cells = _of_bins(question, grid, histogram), grid.bins_of(losses)
        else:
            # Few lengths are used, since each compiles.
            room = max(_LEAST_ROOM, 1 << (len(losses) - 1).bit_length())
            order, padding = np.argsort(losses), (0, room - len(losses))
            padded = np.pad(losses[order], padding, "edge"), np.pad(weights[order], padding)
            found, cells = _of_sorted(ask(losses.dtype, room), *padded), _inverse(order)
        return jax.device_get(found).of_series(cells, losses, weights, self.dependent)


class _Read(NamedTuple):
    """The answer for independent draws, and by figure and cell what each draw adds to its error."""

    answer: Answer
    influence: AnyArray
    slopes: AnyArray
    means: AnyArray

    @classmethod
    def of(cls, question: Question, law: Law) -> tuple[Self, Reading]:
        answer, reading = Answer.of(question, law)
        # Where a question has marks, its influence jumps at them and misses nothing.
        influence = reading.influence if len(question.marks) else _with_jumps(reading, law)
        return cls(answer, influence, reading.slopes, law.cells.mean), reading

    def of_series(
        self, cells: AnyArray, losses: AnyArray, weights: AnyArray, dependent: bool | None
    ) -> Answer:
        """The answer for these draws in their order. `cells` says in which each lies.

        If `dependent` is None, an error is widened only if the draws that raise it are clustered.
        """
        xp, kept, means = namespace(losses), weights > 0, self.means
        pieces, ones = pieces_of(kept), kept.astype(losses.dtype)
        stretches = pieces // (PIECES // STRETCHES)

        def summed(by_cell: AnyArray, factors: AnyArray, groups: AnyArray, count: int) -> AnyArray:
            """For each figure and group of draws, the sum of `factors` times the cell's entry."""
            if len(by_cell) == 1:
                return summed_by(groups, by_cell[0][cells] * factors, count)[None]
            # Many figures come with few cells, so one table of the draws serves them all.
            table = summed_by(cells * count + groups, factors, len(means) * count)
            with jax.default_matmul_precision("highest"):
                return by_cell @ table.reshape(-1, count)

        influence, slopes = self.influence, self.slopes
        offsets = xp.where(kept & xp.isfinite(losses), losses - means[cells], 0)
        sums = summed(influence, weights, stretches, STRETCHES)
        sums += summed(slopes, weights * offsets, stretches, STRETCHES)
        draws = summed_by(pieces, ones, PIECES)[None]
        series = Series(draws, by_stretches(summed_by(pieces, weights, PIECES))[None])
        stretch_sums = series.linearised(sums) / series.mass.sum()

        raises = (influence > 0).astype(losses.dtype)
        hits = summed(raises, ones, pieces, PIECES)
        is_clustered = series.is_clustered(hits)
        is_dependent = counts_as_dependent(is_clustered & ~is_sorted(losses, kept), dependent)
        is_dependent &= (hits < draws).any(-1)
        error = LongRunError.of(stretch_sums).only_where(is_dependent)
        stderr, skewness = error.at_least(self.answer.stderr, self.answer.skewness)
        few = is_dependent & series.has_few_clusters(summed(raises, weights, stretches, STRETCHES))
        status = with_cluster_doubt(self.answer.status, few)
        is_void = is_clustered & ~is_dependent
        terms = as_lane_terms(stretch_sums, is_dependent, is_void)
        lane_errors = LaneErrors(terms, xp.where(is_void, 0, stderr))
        return self.answer._replace(
            stderr=stderr, skewness=skewness, status=status, lane_errors=lane_errors
        )


def _with_jumps(reading: Reading, law: Law) -> Array:
    """The influence, or a stand-in where that misses most of a figure's error, as for a quantile.

    The stand-in rises with the loss wherever the figure does, and gives the figure's whole error.
    """
    cells, p = law.cells, law.probabilities[None]

    def stderr(influence: Array) -> Array:
        return (
            root_sum_square(influence * jnp.sqrt(cells.mass * cells.weight)[None])
            / cells.mass.sum()
        )

    steps = (reading.slopes[:, 1:] + reading.slopes[:, :-1]) * jnp.diff(cells.mean)[None]
    rise = jnp.cumsum(jnp.pad(steps, ((0, 0), (1, 0))), axis=1)
    rise -= jnp.sum(p * rise, axis=1, keepdims=True)
    rise *= ratio(reading.least_stderr, stderr(rise))[:, None]
    is_blind = reading.is_blind(stderr(reading.influence))
    return jnp.where(is_blind[:, None], rise, reading.influence)


def _inverse(order: AnyArray) -> AnyArray:
    """Where each draw stands once they are put in this `order`."""
    if namespace(order) is np:
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return places
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))


def _binned(losses: AnyArray, weights: AnyArray, marks: AnyArray) -> tuple[Grid, Histogram]:
    # An odd stride, so that no even period in the series is met at one phase alone.
    spread_out = losses[:: len(losses) // FIRST_DRAWS | 1]
    grid = Grid.of(spread_out, marks)
    draws = (weights > 0).sum(keepdims=True).astype(losses.dtype)
    return grid, Histogram.of(grid, 1, losses, weights)._replace(draws=draws)


def _as_law(losses: Array, weights: Array) -> Law:
    """The law with a cell for each of the sorted `losses`."""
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
def _of_bins(question: Question, grid: Grid, histogram: Histogram) -> _Read:
    return _Read.of(question, Law.of(grid, histogram, False))[0]


@compiled_quickly
def _of_sorted(question: Question, losses: AnyArray, weights: AnyArray) -> _Read:
    return _Read.of(question, _as_law(losses, weights))[0]


@compiled_quickly
def _of_traced_data(
    question: Question, losses: Array, weights: Array, dependent: bool | None
) -> Answer:
    def of_column(losses: Array, weights: Array) -> Answer:
        still = stop_gradient(losses), stop_gradient(weights)
        if len(question.marks):
            grid, histogram = _binned(*still, stop_gradient(question.marks))
            law, cells = Law.of(grid, histogram, False), grid.bins_of(still[0])
        else:
            order = jnp.argsort(still[0])
            law, cells = _as_law(still[0][order], still[1][order]), _inverse(order)
        is_bad = ~jnp.all((still[1] >= 0) & (still[1] < jnp.inf))
        law = law._replace(cells=law.cells._replace(mass=jnp.where(is_bad, 0, law.cells.mass)))
        found, reading = _Read.of(question, law)
        answer = found.of_series(cells, *still, dependent)
        change = (
            linear_change(reading, law.cells.mean, cells, losses, weights) / law.cells.mass.sum()
        )
        change = jnp.where(jnp.isfinite(change), change - stop_gradient(change), 0)
        return answer._replace(values=answer.values + change)

    return jax.vmap(of_column)(losses, weights)
