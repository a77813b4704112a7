"""`regression_var_es`: the conditional mean is fitted once, and then drawn from cheaply."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_key, as_positive
from jaxrisk._compile import Traced, on_cpu, trace
from jaxrisk._model import Model
from jaxrisk._result import Status, first_fault
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.nested._estimate import NestedEstimate, less_present, moved, with_fault
from jaxrisk.nested._fit import PILOT_ROWS, Predict, Regression, fit
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner, Tickets
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._present import Present, less_rough_present, present_count
from jaxrisk.nested._twins import check_fit
from jaxrisk.noise._protocol import one_draw
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._blocks import most_at_once
from jaxrisk.tail._streaming import Request, run_model

_LEAST_ROWS = 256


class RegressionEstimate(NestedEstimate):
    """A `NestedEstimate` from `regression_var_es`.

    Attributes:
        fit_error: The root mean square error of the fitted loss, measured by twin inner draws.
    """

    fit_error: Array | None = None


def regression_var_es(
    model: NestedModel,
    alpha: Any,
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
    """VaR and ES of a nested loss, with its conditional mean fitted by least squares.

    These are Algorithms 2 and 3 of Barrera et al. (2018), with a check: on `n_fit` fresh outer
    draws, twin inner means measure the fit's error. Its first-order effect on each figure is taken
    out, and the noise of that enters the error bar. If what is left matters, the status is
    `POOR_FIT`. The arguments that are not listed are those of `regress`.

    Args:
        n: Outer draws of the fitted loss; 2^20 by default.
        n_fit: Outer draws for the fit, and as many for the check; by default a quarter of `n`.
        n_inner: Inner draws for each of those; at least 2.
        debias: If False, give the published figures, and report that effect as their bias.

    >>> option = cases.NestedOption().model()
    >>> estimate = regression_var_es(option, 0.975, key=jax.random.key(0))
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}", bool(estimate.ok))
    2.0 2.9 True
    """
    check_nested(model)
    n = as_count("n", 2**20 if n is None else n)
    request = Request.of(alpha, n, block_size=block_size)
    n_fit = max(n // 4, 4 * _LEAST_ROWS) if n_fit is None else n_fit
    as_count("n_inner", n_inner, least=2, most=MOST_INNER_DRAWS)
    how = _checked("n_fit", n_fit, n_inner, factors, basis, network, optimizer, truncation)
    work = work_of(model.inner, 2 * n_fit * n_inner) + work_of(None, n)
    launch = Launch("regression_var_es", mesh, progress, checkpoint, work)
    return _regression(
        launch, model, request, as_key(key), how, _present_draws(n_present, how), bool(debias)
    )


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

    Unlike in `regression_var_es`, nothing checks this fit, and error bars leave out its noise.
    Its derivatives are those of the true loss, from `n_inner` fresh inner draws.

    Args:
        n: Outer draws to fit on, each with `n_inner` inner draws.
        n_present: Draws for a `present` that is a model; by default as many as the inner draws.
        factors: From an outer draw to the numbers to regress on. By default, all of the draw.
        basis: From the factors to the regressors, to which a constant is added. By default,
            polynomials and splines. Regressors may be collinear, and in any units.
        network: In place of a basis, an Equinox module from the vector of factors to one number.
            Its inputs and output are standardised for it. It sees each row once, 128 at a time.
        optimizer: For the network; by default Adam with a cosine decay.
        truncation: The bound B at which cash flows and the fit are cut off on both sides.
    """
    check_nested(model)
    how = _checked("n", n, n_inner, factors, basis, network, optimizer, truncation)
    launch = Launch("regress", mesh, progress, checkpoint, work_of(model.inner, n * n_inner))
    loss = _regress(launch, model, as_key(key), how, _present_draws(n_present, how))
    return Model(loss, (model.outer, Tickets()))


def _checked(name: str, n: Any, n_inner: Any, *choices: Any) -> Regression:
    factors, basis, network, optimizer, truncation = choices
    for label, value in (("factors", factors), ("basis", basis), ("network", network)):
        if value is not None and not callable(value):
            raise TypeError(f"`{label}` must be a function or None, got {value!r}.")
    if basis is not None and network is not None:
        raise ValueError("Give at most one of `basis` and `network`.")
    if optimizer is not None and network is None:
        raise ValueError("`optimizer` trains a `network`, and none was given.")
    return Regression(
        jnp.asarray(float(as_count(name, n, least=_LEAST_ROWS))),
        jnp.int32(as_count("n_inner", n_inner, most=MOST_INNER_DRAWS)),
        factors,
        basis,
        network,
        optimizer,
        None if truncation is None else as_positive("truncation", truncation),
    )


def _present_draws(n_present: Any, how: Regression) -> Array:
    return how.n * how.n_inner.astype(float) if n_present is None else present_count(n_present)


def _fitted_loss(inner: Inner, predict: Predict, n_inner: Array) -> Callable[[PyTree], Array]:
    def loss(x: PyTree) -> Array:
        y, (key, _) = x
        return inner.loss(y, inner.differentiable(predict(held(y)), y, key, n_inner))

    return loss


@launched
def _regress(
    engine: Engine, model: NestedModel, key: PRNGKeyArray, how: Regression, n_present: Array
) -> Traced:
    fit_key, present_key = jax.random.split(key)
    inner = Inner.of(model, key)
    loss = _fitted_loss(
        inner, fit(held(inner), held(model.outer), held(how), fit_key, engine), how.n_inner
    )
    present = Present.of(model.present, present_key, n_present, inner.dtype, engine).mean
    return trace("cashflow", lambda x: loss(x) - present, one_draw((model.outer, Tickets()), key))


@launched
def _regression(
    engine: Engine,
    model: NestedModel,
    request: Request,
    key: PRNGKeyArray,
    how: Regression,
    n_present: Array,
    debias: bool,
) -> RegressionEstimate:
    fit_key, check_key, present_key, key = jax.random.split(key, 4)
    inner = Inner.of(model, key)
    still, outer, how = held((inner, model.outer, how))
    y = one_draw(outer, key)
    # Traced, so that whatever the user's functions closed over is held too.
    predict = held(trace("basis", fit(still, outer, how, fit_key, engine), y))
    fitted = Model(_fitted_loss(inner, predict, how.n_inner), (model.outer, Tickets()))
    shown = less_rough_present(engine, model.present, present_key, inner.dtype)
    estimate = run_model(fitted, request.on(shown), key, None)

    size = most_at_once(lambda x: (predict(x[0]), still.strand(*x)), (y, key, jnp.int32(0)))
    budget = Budget.about(how.n, min(size, 2**12 if on_cpu() else 2**17), engine)
    tail = held(request.level).tail(inner.dtype)
    twins = check_fit(still, outer, predict, held(estimate), tail, how.n_inner, check_key, budget)
    change = twins.change if debias else jnp.zeros_like(twins.change)
    bias = change - twins.change - twins.left
    cost = (2 * budget.draws + PILOT_ROWS) * how.n_inner.astype(float)
    estimate = RegressionEstimate._extending(
        moved(estimate, (change[0], change[1]), (twins.change_stderr[0], twins.change_stderr[1])),
        cost=cost.astype(inner.dtype),
        state=None,
        var_bias=bias[0],
        es_bias=bias[1],
        fit_error=twins.error.ravel()[0],
    )
    estimate = less_present(
        estimate, Present.of(model.present, present_key, n_present, inner.dtype, engine)
    )

    stderrs = jnp.stack([estimate.var_stderr, estimate.es_stderr])
    rounding = 100 * jnp.finfo(inner.dtype).eps * jnp.abs(estimate.es)
    # The bound is several times the true effect where the error is spread evenly.
    misses = twins.bound - 3 * twins.bound_stderr > 3 * estimate.es_stderr + rounding
    is_off = jnp.abs(change - twins.change) > 4 * stderrs + rounding[None]
    doubt = first_fault(
        (jnp.isnan(twins.change[1]), Status.NAN_LOSS), (misses | is_off.any(0), Status.POOR_FIT)
    )
    return with_fault(estimate, doubt)
