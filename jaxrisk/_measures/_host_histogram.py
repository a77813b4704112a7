"""The histogram of a model in NumPy."""

import functools
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._engine import Blocks, current_farm, resumed_key
from jaxrisk._measures._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk._methods import Request, fold, reduced, reduced_by_entry
from jaxrisk._model import ONE_LOSS, Entries, HostModel
from jaxrisk.noise import LANES


def histograms_on_host(
    method: Any,
    model: HostModel,
    plan: PyTree,
    request: Request,
    marks: Any,
    key: PRNGKeyArray,
    by_entry: bool,
) -> tuple[Entries, list[Grid], list[Histogram]]:
    """One by lane for each entry of the loss. A few draws of their own lay out the bins."""
    source = method.source(model, plan, key, request.budget.batch_size)._replace(by_entry=by_entry)
    blocks, farm = method.blocks(model, request, key), current_farm()
    assert farm is not None
    few = min(max(blocks.n // 64, 2 * LANES), FIRST_DRAWS)
    first = source.batches(resumed_key(key, np.int32(0)), Blocks.even(few, few))(0)
    work = reduced_by_entry if by_entry else reduced
    found, _ = farm.call(functools.partial(work, functools.partial(_grids, marks), [first], False))
    entries, grids = cast(tuple[Entries, list[Grid]], found if by_entry else (ONE_LOSS, found))

    def add(sums: list[Histogram] | None, result: Any, block: int) -> list[Histogram]:
        given, new = result if by_entry else (ONE_LOSS, result)
        entries.check_same(model._function.name, given)
        with np.errstate(all="ignore"):
            return new if sums is None else jax.tree.map(np.add, sums, new)

    terms, context = functools.partial(_histograms, grids), ("histogram", np.asarray(marks))
    return entries, grids, fold([source], terms, key, blocks, add, None, context).state


def _grids(marks: Any, losses: np.ndarray, weights: Any) -> list[Grid]:
    return [Grid.of(x, np.asarray(marks, float)) for x in losses.reshape(len(losses), -1).T]


def _histograms(grids: list[Grid], losses: np.ndarray, weights: Any) -> list[Histogram]:
    pairs = zip(grids, losses.reshape(len(losses), -1).T, strict=False)
    return [Histogram.of(grid, LANES, column, weights) for grid, column in pairs]
