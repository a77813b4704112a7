"""Results with round figures, made by hand."""

import jax
import numpy as np

from jaxrisk import TailEstimate, nested, systemic
from jaxrisk._summaries._estimate import ErrorShape


def estimate_of(status=(0, 0), kind=TailEstimate, **fields):
    """The VaRs are 1 and 3, with errors of 0.1, and the ESs 2 and 4, with errors of 0.2."""
    alpha, var, es, var_stderr, es_stderr = np.float32(
        [[0.9, 0.99], [1, 3], [2, 4], [0.1, 0.1], [0.2, 0.2]]
    )
    errors = ErrorShape(np.float32([[0.4, 0.196, 0.196, 0.4]] * 2), np.zeros(2, np.float32))
    figures = alpha, var, es, var_stderr, es_stderr, np.array(1000, np.float32)
    return kind(np.int32(status), *figures, errors, **fields)


def allocation_of():
    cash, stderrs = np.float32([[1, 2], [0.1, 0.2]])
    total, one, tenth = (np.array(x, np.float32) for x in (3, 1, 0.1))
    figures = cash, total, one, stderrs, tenth, tenth, np.eye(3, dtype=np.float32), one
    return systemic.AllocationEstimate(np.array(0, np.int32), *figures)


def levels_of(outer=(40_000, 20_000, 500, 0)):
    var, es, stderrs = [1, -0.2, 0.1, 0], [2, -0.4, -0.2, 0], [0.01, 0.02, 0.03, 0]
    return nested.Levels(*np.float32([[8, 16, 32, 64], outer, var, stderrs, es, stderrs]))


def stacked(result, times):
    """What `vmap` would return."""
    return jax.tree.map(lambda x: np.stack([x] * times), result)
