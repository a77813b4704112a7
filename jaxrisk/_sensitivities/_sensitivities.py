"""`sensitivities`: derivatives of VaR and ES, or of any risk measure, with standard errors.

For VaR and ES there are three passes over the same draws. The first gives the figures. The second
sums the draws' derivatives lane by lane, for the rule of `_derivatives/_window.py` and a jackknife
of it. The third looks for jumps in the loss, which those derivatives miss. `_of_measure.py` does
the same for other measures, and `_host_differences.py` for models in NumPy.

The three passes make a large program, so it is compiled `quickly`. That halves the wait for a first
answer, and makes later ones up to a third slower.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import overload

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    SECOND_ORDER,
    CheckpointLike,
    LevelsLike,
    Status,
    TreeLabels,
    as_key,
    as_parameters,
    first_fault,
    in_order_of,
    moving_leaves,
    stop_gradient,
    without_derivative,
)
from jaxrisk._derivatives import (
    Excess,
    Jackknifed,
    Run,
    fit_errors,
    jackknife_stderr,
    jumps,
    noise_errors,
    row_count,
)
from jaxrisk._engine import Budget, Engine, Launch, Source, launched
from jaxrisk._measures import Answered, Measure, question_for, risk_from
from jaxrisk._methods import (
    Importance,
    Method,
    Task,
    few_rows_doubt,
    rows_behind,
    spelt_out,
    task_for,
)
from jaxrisk._model import (
    Family,
    LossModel,
    check_model_at,
    family_of_parameters,
)
from jaxrisk._sensitivities._host_differences import (
    differences_on_host,
    measure_differences_on_host,
)
from jaxrisk._sensitivities._of_measure import measure_derivatives_in_jax
from jaxrisk._sensitivities._results import (
    RiskSensitivities,
    Sensitivities,
    TailDerivatives,
    split_like,
)


@overload
def sensitivities(
    model_at: Callable[[PyTree], LossModel],
    params: PyTree,
    alpha: Measure,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> RiskSensitivities: ...
@overload
def sensitivities(
    model_at: Callable[[PyTree], LossModel],
    params: PyTree,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> Sensitivities: ...
def sensitivities(
    model_at: Callable[[PyTree], LossModel],
    params: PyTree,
    alpha: LevelsLike | Measure,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> Sensitivities | RiskSensitivities:
    """The derivatives of VaR and ES, or of a risk measure, by `params`, with standard errors.

    They are those of `jax.grad`, unless a kink beside the VaR calls for a narrower window there.
    Their errors come from a jackknife over 32 parts of the run. If the loss jumps as a parameter
    moves, the status is `LOSS_JUMPS`. A model in NumPy gets central differences on common draws.
    Arguments that are not listed are those of `var_es`.

    Args:
        params: A number, an array, a series, or a pytree of them. In a module, only floats count.
        alpha: Confidence levels, for the derivatives of `var_es` as `.var` and `.es`. Or one of
            `jaxrisk.measures`, for those of `risk` as `.value`.
        importance: Short for `method=methods.Importance()`.

    >>> model_at = lambda p: Model(lambda x: p["mean"] + p["sd"] * x, noise.Normal())
    >>> greeks = sensitivities(model_at, {"mean": 0, "sd": 2}, 0.975, key=jax.random.key(0))
    >>> print(f"{greeks.es['mean']:.1f} {greeks.es['sd']:.1f}")
    1.0 2.3
    >>> exposure_at = lambda s: Model(lambda x: jnp.maximum(s + x, 0), noise.Normal())
    >>> delta = sensitivities(exposure_at, 0.0, measures.Mean(), key=jax.random.key(0))
    >>> print(f"{delta.value:.2f}")
    0.50
    """
    check_model_at(model_at)
    key, method = as_key(key), spelt_out(method, importance, Importance())
    labels = TreeLabels.of("params", params)
    family, model, floats = family_of_parameters(
        model_at, in_order_of(params, as_parameters(params)), key, labels, serves_host=True
    )
    leaves, structure = jax.tree.flatten(floats)
    launch = functools.partial(Launch, "sensitivities", mesh, progress, checkpoint)
    if not isinstance(alpha, Measure):
        if isinstance(alpha, type) and issubclass(alpha, Measure):
            raise TypeError(
                f"`alpha` is the class {alpha.__name__}. Call it: `{alpha.__name__}()`."
            )
        task, work = task_for(model, method, alpha, key, n, block_size=block_size)
        derivatives = model._either(_in_jax, differences_on_host)
        found = derivatives(launch(2 * work, executor), family, leaves, task, key)
        return found.result(structure, labels)

    ask, aim = question_for(alpha)
    method = method or model._default_method(True)
    task, work = task_for(model, method, 0.5, key, n, block_size=block_size)
    of_measure = model._either(measure_derivatives_in_jax, measure_differences_on_host)
    answer, derivative, doubt = of_measure(
        launch(2 * work, executor), family, model, leaves, task, ask, aim, key
    )
    if (rows := rows_behind(model)) is not None:
        answer = answer.with_doubt(few_rows_doubt(rows, aim.tails.max()))
    estimate = risk_from(Answered(answer, ()))
    value, stderr, lane_errors = derivative.shaped(structure)
    return RiskSensitivities(
        status=jnp.where(estimate.ok, doubt, estimate.status),
        value=value,
        stderr=stderr,
        estimate=estimate,
        _entry_labels=labels.on(value),
        _lane_errors={"value": lane_errors},
    )


@functools.partial(launched, quickly=True)
def _in_jax(
    engine: Engine, family: Family, params: list[Array], task: Task, key: PRNGKeyArray
) -> TailDerivatives:
    family, params, task = without_derivative((family, params, task), SECOND_ORDER)
    return differentiate(family, params, task.on(engine), key, may_jump=True)


def differentiate(
    model_at: Callable[[list[Array]], LossModel],
    params: list[Array],
    task: Task,
    key: PRNGKeyArray,
    *,
    may_jump: bool,
) -> TailDerivatives:
    """For a model in JAX, inside a compiled call. Only a loss that `may_jump` is searched."""
    run, jackknifed, is_misfit = _jackknifed(model_at, params, task, key)
    estimate = run.estimate

    def has_jumps() -> Array:
        method, draws = task.method, run.replay.budget.draws
        size = min(task.request.budget.batch_size, method.largest_block(model_at(params), key))
        # A multilevel run has far more outer draws than it could afford at full inner counts.
        affordable = jnp.minimum(draws, estimate.cost.astype(float) / method.cost_of_a_draw(draws))
        engine = Engine(task.request.budget.engine.devices)
        budgets = (Budget.about(x, size, engine) for x in (draws, affordable))
        tail = task.request.level.ravel().tail(estimate.var.dtype)
        excess = Excess(estimate.var.ravel(), estimate.es.ravel(), tail)

        def source_at(params: list[Array]) -> Source:
            return method.source(model_at(params), run.plan, key, size)

        stderrs = split_like(params, jax.vmap(jackknife_stderr)(jackknifed.es))
        return jumps(source_at, params, stderrs, excess, key, *budgets)

    doubt = first_fault((may_jump and has_jumps(), Status.LOSS_JUMPS), (is_misfit, Status.POOR_FIT))
    return TailDerivatives.of(estimate, jackknifed, params, doubt)


def _jackknifed(
    model_at: Callable[[list[Array]], LossModel], params: list[Array], task: Task, key: PRNGKeyArray
) -> tuple[Run, Jackknifed, Array | bool]:
    """The run; and for each level the jackknife of the derivatives, with `params` as one vector.

    The third result says whether a fit is too poor for them.
    The second pass sums derivatives by the source's constants, which are then pulled back.
    """
    masks = []

    def constants(params: list[Array]) -> tuple[tuple[PyTree, Array], Run]:
        run = task.run(model_at(params), key)
        masks.append(moving_leaves(run.source))
        less = jnp.zeros(1) if run.less is None else run.less(True)
        return (eqx.filter(run.source, masks[0]), less), stop_gradient(run._replace(less=None))

    (moving, less), pull_back, run = eqx.filter_vjp(constants, params, has_aux=True)

    def by_params(by_moving: PyTree, by_less: Array) -> Array:
        parts = pull_back((by_moving, by_less))[0]
        return jnp.concatenate([x.ravel().astype(run.estimate.var.dtype) for x in parts])

    windows, halves = run.replay.checked_windows(run.source), eqx.partition(run.source, masks[0])
    moments, sums = run.replay.sums(*halves, windows, True)
    no_less = jnp.zeros((*moments.draws.shape, row_count(windows), len(less)), less.dtype)
    pulled_back = jax.vmap(jax.vmap(jax.vmap(by_params)))
    sums = pulled_back(sums, no_less)
    found = jax.vmap(Jackknifed.of)(windows, moments, sums)
    if run.es_bias is not None:
        figures, biases = found.var[:, 0], run.es_bias.ravel()
        found = found.widened(*jax.vmap(noise_errors)(windows, moments, sums, figures, biases))
    is_misfit = False
    if run.residual is not None:
        of_error, products = run.replay.sums_times(run.residual, *halves, windows)
        times_error = of_error, pulled_back(products, no_less)
        errors, is_misfit = jax.vmap(fit_errors)(windows, (moments, sums), times_error)
        found = found.widened(*errors)

    nothing = jax.tree.map(jnp.zeros_like, moving)
    by_less = jax.vmap(by_params, (None, 0))(nothing, jnp.eye(len(less), dtype=less.dtype))[None]
    return run, found._replace(var=found.var - by_less, es=found.es - by_less), is_misfit
