"""A question about the law of a model in NumPy. It is read in float64, and rounded at the end."""

import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._core import compiled_quickly, enable_x64, to_device
from jaxrisk._engine import Blocks, Engine, Launch, current_farm, launched, resumed_key, stacked
from jaxrisk._measures._answer import Answer
from jaxrisk._measures._histogram import FIRST_DRAWS, Grid, Histogram, float_type, rounded_to
from jaxrisk._measures._law import Aim, Asking, Law, Question, at_marks
from jaxrisk._measures._simulated import piloted
from jaxrisk._methods import HostSource, Pilot, Task, reduced, total_over
from jaxrisk._model import Entries, HostModel
from jaxrisk.noise import LANES

# The draws that lay out the bins are made apart from the run, and add one in this many to its cost.
_RUN_OVER_FIRST_DRAWS = 64


def answer_on_host(
    launch: Launch, model: HostModel, task: Task, ask: Asking, aim: Aim, key: PRNGKeyArray
) -> tuple[Answer, Entries]:
    """The answer, with a first axis for the loss's entries if it has any; and their layout."""
    run = _on_host(launch, model, task, aim, key)

    @functools.cache
    def question(given: np.dtype) -> Question:
        if len(aim.marks):
            return at_marks(ask, given, float)
        return ask(np.dtype(float), len(run.grids[0].edges) + 1)

    with enable_x64():
        answers = [
            _read(question(given), grid, histogram, run.source.weighted, run.source.replicated)
            for given, grid, histogram in zip(run.types, run.grids, run.histograms, strict=True)
        ]
        answers = jax.device_get([x.after(jax.device_get(run.pilot)) for x in answers])
    return to_device(answers[0] if run.entries.is_one_loss else stacked(answers)), run.entries


class HostPass(NamedTuple):
    """One pass over a model's draws. The lists have an item for each entry of its loss.

    Attributes:
        types: The floats that the model gives its losses in. It is asked only if there are marks.
        histograms: With sums for each lane.
    """

    pilot: Pilot
    source: HostSource
    blocks: Blocks
    entries: Entries
    types: list[np.dtype]
    grids: list[Grid]
    histograms: list[Histogram]

    @classmethod
    def of(cls, model: HostModel, task: Task, aim: Aim, key: PRNGKeyArray) -> Self:
        """Run the pilot, lay out the bins from a few draws of their own, and fill them."""
        method: Any = task.method
        pilot, request = piloted(method, model, aim.tails, key, task.request)
        by_entry, marks = not task.is_for_one_loss, np.asarray(aim.marks)
        source = method.source(model, pilot.plan, key, request.budget.batch_size)
        source = source._replace(by_entry=by_entry)
        blocks, farm = method.blocks(model, request, key), current_farm()
        assert farm is not None

        few = min(max(blocks.n // _RUN_OVER_FIRST_DRAWS, 2 * LANES), FIRST_DRAWS)
        first = source.batches(resumed_key(key, np.int32(0)), Blocks.even(few, few))(0)
        types = [float_type(x, float) for x in farm.call(first.dtypes)] if len(marks) else None
        lay_out = functools.partial(_grids, marks, types)
        laid_out = farm.call(functools.partial(reduced, lay_out, [first], by_entry=by_entry))[0]
        entries, grids = laid_out.entries, laid_out.value
        terms = functools.partial(_histograms, grids)
        sums = total_over([source], terms, key, blocks, ("histogram", marks))
        entries.check_same(model._function.name, sums.entries)
        types = types or [np.dtype(float)] * len(grids)
        return cls(pilot, source, blocks, entries, types, grids, sums.value)


@launched
def _on_host(engine: Engine, model: HostModel, task: Task, aim: Aim, key: PRNGKeyArray) -> HostPass:
    return HostPass.of(model, task, aim, key)


@compiled_quickly
def _read(
    question: Question, grid: Grid, histogram: Histogram, is_weighted: bool, replicated: bool
) -> Answer:
    return Answer.of(question, Law.of(grid, histogram, is_weighted), replicated)[0]


def _grids(
    marks: np.ndarray, types: list[np.dtype] | None, losses: np.ndarray, weights: np.ndarray | None
) -> list[Grid]:
    columns = losses.reshape(len(losses), -1).T
    pairs = zip(columns, types or [np.dtype(float)] * len(columns), strict=False)
    return [Grid.of(column, rounded_to(given, marks)) for column, given in pairs]


def _histograms(
    grids: list[Grid], losses: np.ndarray, weights: np.ndarray | None
) -> list[Histogram]:
    # A block with other entries than the first is refused once it comes back.
    pairs = zip(grids, losses.reshape(len(losses), -1).T, strict=False)
    return [Histogram.of(grid, LANES, column, weights) for grid, column in pairs]
