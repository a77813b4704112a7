"""`importance_var_es`: a short spelling of `var_es` with importance sampling."""

from concurrent.futures import Executor
from typing import cast

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    LevelsLike,
    ScalarLike,
)
from jaxrisk._engine import History
from jaxrisk._methods import Importance, ImportanceEstimate
from jaxrisk._model import Model
from jaxrisk.tail._var_es import var_es


def importance_var_es(
    model: Model,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    state: PyTree = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> ImportanceEstimate:
    """Short for `var_es` with `method=methods.Importance()`.

    >>> model = Model(lambda x: x, noise.Normal())
    >>> print(f"{importance_var_es(model, 0.9999, key=jax.random.key(0), n=2**15).es:.2f}")
    3.96
    """
    estimate = var_es(
        model, alpha, key=key, n=n, method=Importance(), rtol=rtol, atol=atol, state=state,
        history=history, block_size=block_size, mesh=mesh, executor=executor, progress=progress,
        checkpoint=checkpoint,
    )  # fmt: skip
    return cast(ImportanceEstimate, estimate)
