"""Short spellings of `var_es` for each nested method, and `regress`."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    LevelsLike,
    ScalarLike,
    Traced,
    as_count,
    as_key,
    is_traced,
    trace,
)
from jaxrisk._engine import LONG_WORK, Engine, History, Launch, launched, work_of
from jaxrisk._methods import Call, with_fields
from jaxrisk._model import Model
from jaxrisk.nested._estimate import NestedEstimate
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner, Tickets
from jaxrisk.nested._loss import check_nested
from jaxrisk.nested._method import OuterDraws
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate
from jaxrisk.nested._multilevel._method import Multilevel
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.nested._nested_means import Nested, NestedState
from jaxrisk.nested._present import Present
from jaxrisk.nested._regression._check import RegressionEstimate
from jaxrisk.nested._regression._fit import fit
from jaxrisk.nested._regression._method import LEAST_ROWS, Regression, fitted_loss
from jaxrisk.noise import one_draw
from jaxrisk.tail import var_es


def nested_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    n_inner: int | Callable[[Array], ScalarLike] | None = None,
    n_present: int | float | None = None,
    state: NestedState | None = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> NestedEstimate:
    """Short for `var_es` with `method=methods.Nested(n_inner, n_present=n_present)`.

    >>> option = cases.NestedOption().model()
    >>> estimate = nested_var_es(option, 0.975, key=jax.random.key(0), n_inner=16)
    >>> print(f"{estimate.es - estimate.es_bias:.1f}")
    2.9
    """
    check_nested(model)
    estimate = var_es(
        model, alpha, key=key, n=n, method=Nested(n_inner, n_present=n_present), state=state,
        history=history, block_size=block_size, mesh=mesh, progress=progress, checkpoint=checkpoint,
    )  # fmt: skip
    return cast(NestedEstimate, estimate)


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
    estimate = run(method if progress or checkpoint else with_fields(method, max_cost=short))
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


def regression_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    n_fit: int | float | None = None,
    n_inner: int = 16,
    n_present: int | float | None = None,
    factors: Callable[[PyTree], PyTree] | None = None,
    basis: Callable[[PyTree], PyTree] | None = None,
    network: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    truncation: float | Array | None = None,
    debias: bool = True,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> RegressionEstimate:
    """Short for `var_es` with `method=methods.Regression(...)`, which describes the arguments.

    >>> option = cases.NestedOption().model()
    >>> print(f"{regression_var_es(option, 0.975, key=jax.random.key(0)).es:.1f}")
    2.9
    """
    check_nested(model)
    method = Regression(
        n_fit=n_fit, n_inner=n_inner, n_present=n_present, factors=factors, basis=basis,
        network=network, optimizer=optimizer, truncation=truncation, debias=debias,
    )  # fmt: skip
    estimate = var_es(
        model, alpha, key=key, n=n, method=method, block_size=block_size, mesh=mesh,
        progress=progress, checkpoint=checkpoint,
    )  # fmt: skip
    return cast(RegressionEstimate, estimate)


def regress(
    model: NestedModel,
    *,
    key: PRNGKeyArray,
    n: int | float = 2**18,
    n_inner: int = 16,
    n_present: int | float | None = None,
    factors: Callable[[PyTree], PyTree] | None = None,
    basis: Callable[[PyTree], PyTree] | None = None,
    network: PyTree = None,
    optimizer: optax.GradientTransformation | None = None,
    truncation: float | Array | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Model:
    """A plain `Model` that stands in for a nested one, for use with any estimator.

    Unlike under `methods.Regression`, nothing checks this fit, and error bars leave out its noise.
    Its derivatives are those of the true loss, from `n_inner` fresh inner draws.
    It is fitted on `n` outer draws. The other arguments are those of `methods.Regression`.

    >>> fitted = nested.regress(cases.NestedOption().model(), key=jax.random.key(0))
    >>> print(f"{var_es(fitted, 0.975, key=jax.random.key(1)).es:.1f}")
    2.9
    """
    check_nested(model)
    key, n = as_key(key), as_count("n", n, least=LEAST_ROWS)
    method = Regression(
        n_fit=n, n_present=n_present, factors=factors, basis=basis, network=network,
        optimizer=optimizer, truncation=truncation,
    )  # fmt: skip
    method = with_fields(method, n_inner=as_count("n_inner", n_inner, most=MOST_INNER_DRAWS))
    traced = model._traced(key)
    launch = Launch("regress", mesh, progress, checkpoint, work_of(model.inner, n * n_inner))
    loss = _regress(launch, traced, method.prepare(traced, Call(n), key), key)
    return Model(loss, (model.outer, Tickets()))


@launched
def _regress(engine: Engine, model: NestedModel, method: Regression, key: PRNGKeyArray) -> Traced:
    fit_key, present_key = jax.random.split(key)
    inner, how = Inner.of(model, key), method._fitting
    predict = fit(inner, OuterDraws(method.outer, model.outer, None), how, fit_key, engine)
    loss = fitted_loss(inner, predict, how.n_inner)
    present = Present.of(model.present, present_key, method._present_draws, inner.dtype, engine)

    def less_present(x: PyTree) -> Array:
        return loss(x) - present.mean

    return trace("cashflow", less_present, one_draw((model.outer, Tickets()), key))
