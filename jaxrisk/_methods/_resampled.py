"""The doubt of a model that only resamples history.

More draws of the same rows shrink a run's error bar, but say no more of the law that the rows came
from. So the tail must hold as many rows as stored losses would need.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Status, first_fault
from jaxrisk._model import LossModel
from jaxrisk._summaries import are_few
from jaxrisk.noise import resampled_rows


def rows_behind(model: LossModel) -> Array | None:
    """How many rows of history stand behind a model's losses, or None if it draws anything else."""
    return resampled_rows(model._outer_noise)


def few_rows_doubt(rows: Array, tail: Array) -> Array:
    """A status for each `tail` probability. A side that is empty is left to other checks."""
    due = rows.astype(tail.dtype) * jnp.minimum(tail, 1 - tail)
    return first_fault(((due > 0) & are_few(due), Status.FEW_TAIL_DRAWS))
