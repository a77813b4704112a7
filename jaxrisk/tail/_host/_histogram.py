"""The histogram of a model in NumPy."""

import functools
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._engine import Blocks, current_farm, resumed_key
from jaxrisk._model import HostModel
from jaxrisk.noise import LANES
from jaxrisk.tail._host._source import reduced
from jaxrisk.tail._law._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk.tail._request import Request


def histogram_on_host(
    method: Any, model: HostModel, plan: PyTree, request: Request, marks: Any, key: PRNGKeyArray
) -> tuple[Grid, Histogram]:
    """A few draws of their own lay out the bins."""
    source = method.source(model, plan, key, request.budget.batch_size)
    blocks, farm = method.blocks(model, request, key), current_farm()
    assert farm is not None
    few = min(max(blocks.n // 64, 2 * LANES), FIRST_DRAWS)
    first = source.batches(resumed_key(key, np.int32(0)), Blocks.even(few, few))(0)
    grid, _ = farm.call(functools.partial(reduced, functools.partial(_grid, marks), [first], False))
    terms = functools.partial(Histogram.of, grid, LANES if source.replicated else 1)
    return grid, source.total(terms, key, blocks, ("histogram", np.asarray(marks)))


def _grid(marks: Any, losses: np.ndarray, weights: Any) -> Grid:
    return Grid.of(losses, np.asarray(marks, float))
