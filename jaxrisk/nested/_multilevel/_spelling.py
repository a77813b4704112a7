"""`multilevel_var_es`: `var_es` by `methods.Multilevel`, which refuses what would cost too much."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxrisk._core import CheckpointLike, LevelsLike, as_key, is_traced
from jaxrisk._engine import LONG_WORK, work_of
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._multilevel._figures import MultilevelEstimate
from jaxrisk.nested._multilevel._method import Multilevel
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.tail import var_es


def multilevel_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    rmse: float | None = None,
    focus: str = "es",
    plan: Plan | None = None,
    max_cost: float = 1e10,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> MultilevelEstimate:
    """Short for `var_es` with `method=methods.Multilevel(rmse, focus, plan, max_cost)`.

    It needs one of `rmse` and `plan`. In a plain call, an `rmse` that would take more cash flows
    than `max_cost` raises `ValueError`.

    >>> option = cases.NestedOption().model()
    >>> estimate = multilevel_var_es(option, 0.975, key=jax.random.key(0), rmse=0.01)
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}", bool(estimate.cost < 3e7))
    2.0 2.9 True
    """
    check_nested(model)
    key = as_key(key)
    if (rmse is None) == (plan is None):
        raise ValueError("Give exactly one of `rmse` and `plan`, such as `rmse=0.01`.")
    method, model = Multilevel(rmse, focus, plan, max_cost), model._traced(key)

    def run(method: Multilevel) -> MultilevelEstimate:
        where = {"mesh": mesh, "progress": progress, "checkpoint": checkpoint}
        return cast(MultilevelEstimate, var_es(model, alpha, key=key, method=method, **where))

    # Inside `jit` even a sum of constants is traced.
    if plan is not None or is_traced((model, alpha, key, method, jnp.int32(0) + 1)):
        return run(method)
    # A program that listens for Ctrl-C is slower to compile, so only a long run gets it.
    short = min(max_cost, (LONG_WORK - 1) // work_of(model.inner, 1))
    estimate = run(method if progress or checkpoint else method._with(max_cost=short))
    refused = np.asarray(estimate.state.refused_cost)
    if 0 < refused.max() <= max_cost:
        estimate = run(method)
        refused = np.asarray(estimate.state.refused_cost)
    if refused.max() > 0:
        raise ValueError(
            f"An `rmse` of {rmse:g} at the level {np.ravel(estimate.alpha)[refused.argmax()]:.7g} "
            f"would take about {refused.max():.2g} cash flows, and `max_cost` is {max_cost:.2g}. "
            "Ask for a larger `rmse`, or raise `max_cost`."
        )
    return estimate
