"""Error bars of derivatives, by leaving out each of a run's 32 independent lanes in turn.

Arrays here have 33 rows: the first is for all the draws, and row 1 + i for all but those of lane i.
"""

import math

import jax
import numpy as np

from jaxrisk._core import AnyArray, namespace, root_sum_square
from jaxrisk.noise import LANES


def all_then_all_but_one(by_lane: AnyArray) -> AnyArray:
    """The 33 rows, from sums that have a row for each lane."""
    total = by_lane.sum(0, keepdims=True)
    return namespace(by_lane).concatenate([total, total - by_lane])


def lane_errors(rows: AnyArray) -> AnyArray:
    """Each lane's part in the error of `rows[0]`. The squares add up to its variance."""
    changes = rows[:1] - rows[1:]
    return (changes - changes.mean(0, keepdims=True)) * math.sqrt((LANES - 1) / LANES)


def jackknife_stderr(rows: AnyArray) -> AnyArray:
    """The standard error of `rows[0]`."""
    return root_sum_square(lane_errors(rows), axis=0)


def above_rounding(stderr: AnyArray, value: AnyArray) -> AnyArray:
    """`stderr`, but no finer than the sums that gave `value`, in JAX's precision."""
    eps = float(np.finfo(jax.dtypes.canonicalize_dtype(value.dtype)).eps)
    return namespace(stderr, value).maximum(stderr, 8 * eps * abs(value))
