"""`regression_var_es` and `regress`."""

from collections.abc import Callable
from typing import Any, cast

import jax
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, LevelsLike, Traced, as_count, as_key, trace
from jaxrisk._engine import Engine, Launch, launched, work_of
from jaxrisk._methods import Size
from jaxrisk._model import Model
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner, Tickets
from jaxrisk.nested._method import OuterDraws
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._present import Present
from jaxrisk.nested._regression._estimate import RegressionEstimate
from jaxrisk.nested._regression._fit import fit
from jaxrisk.nested._regression._method import LEAST_ROWS, Regression, fitted_loss
from jaxrisk.noise import one_draw
from jaxrisk.tail import var_es


def regression_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    n_fit: int | float | None = None,
    n_inner: int = 16,
    n_present: int | float | None = None,
    factors: Callable[[Any], Any] | None = None,
    basis: Callable[[Any], Any] | None = None,
    network: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    truncation: float | Array | None = None,
    debias: bool = True,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> RegressionEstimate:
    """Short for `var_es` with `method=methods.Regression(...)`, which describes the arguments."""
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
    factors: Callable[[Any], Any] | None = None,
    basis: Callable[[Any], Any] | None = None,
    network: Any = None,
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
    """
    check_nested(model)
    key, n = as_key(key), as_count("n", n, least=LEAST_ROWS)
    method = Regression(
        n_fit=n, n_present=n_present, factors=factors, basis=basis, network=network,
        optimizer=optimizer, truncation=truncation,
    )._with(n_inner=as_count("n_inner", n_inner, most=MOST_INNER_DRAWS))  # fmt: skip
    traced = model._traced(key)
    launch = Launch("regress", mesh, progress, checkpoint, work_of(model.inner, n * n_inner))
    loss = _regress(launch, traced, method._prepared(traced, Size(n), key), key)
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
