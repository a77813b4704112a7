"""Derivatives of VaR and ES, or of any risk measure, together with their standard errors."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    SECOND_ORDER,
    CheckpointLike,
    Columns,
    EntryLabels,
    LaneErrors,
    LevelsLike,
    Result,
    Status,
    TreeLabels,
    as_key,
    as_parameters,
    critical_value,
    entry_column,
    figure_columns,
    first_fault,
    in_order_of,
    key_column,
    moving_leaves,
    stop_gradient,
    without_derivative,
)
from jaxrisk._derivatives import (
    CHECKED_ROWS,
    ROWS,
    CheckedWindow,
    Excess,
    Jackknifed,
    Run,
    above_rounding,
    jumps,
)
from jaxrisk._engine import Budget, Engine, Launch, Source, launched
from jaxrisk._measures import Aim, Answered, Measure, Risk, asked_of, question_for, risk_from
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
    HostFunction,
    LossModel,
    check_model_at,
    family_of_parameters,
    in_float64,
)
from jaxrisk._sensitivities._host_differences import (
    differences_on_host,
    measure_differences_on_host,
)
from jaxrisk._sensitivities._of_measure import MeasureSlopes, differentiate_measure
from jaxrisk._summaries import TailEstimate, TailInterval
from jaxrisk.noise import LANES


class Sensitivities(Result):
    """Derivatives of VaR and ES, each a pytree like the parameters.

    Every leaf has the axes of `alpha`, then those of its parameter. `status` has those of `alpha`.

    Attributes:
        estimate: The VaR and ES themselves.
    """

    var: PyTree
    es: PyTree
    var_stderr: PyTree
    es_stderr: PyTree
    estimate: TailEstimate
    _entry_labels: EntryLabels | None = None

    @property
    def alpha(self) -> Array:
        return self.estimate.alpha

    @property
    def cost(self) -> Array:
        """That of the estimate. The derivatives make its draws once more."""
        return self.estimate.cost

    def interval(self, confidence: float = 0.95) -> TailInterval:
        """Confidence intervals; `low` and `high` are pytrees too."""
        return TailInterval(
            _ends(self.var, self.var_stderr, confidence), _ends(self.es, self.es_stderr, confidence)
        )

    def _row_status(self) -> Array:
        return _for_each_entry(self.status, self.es)

    def _columns(self) -> Columns:
        interval, levels = self.interval(), self.status.ndim
        columns = key_column("alpha", np.repeat(self.estimate.alpha, self._row_status().shape[-1]))
        columns |= entry_column("by", self.es, levels, self._entry_labels)
        for name, value, stderr, ends in (
            ("dVaR", self.var, self.var_stderr, interval.var),
            ("dES", self.es, self.es_stderr, interval.es),
        ):
            columns |= _entry_columns(name, self.status, value, stderr, ends)
        return columns


class RiskSensitivities(Result):
    """Derivatives of a risk measure. `value` and `stderr` are pytrees like the parameters.

    Attributes:
        estimate: The measure itself, as `risk` gives it.
    """

    value: PyTree
    stderr: PyTree
    estimate: Risk
    _entry_labels: EntryLabels | None = None

    @property
    def cost(self) -> Array:
        """That of the estimate. The derivatives make its draws once more."""
        return self.estimate.cost

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval (low, high), whose ends are pytrees too."""
        return _ends(self.value, self.stderr, confidence)

    def _row_status(self) -> Array:
        return _for_each_entry(self.status, self.value)

    def _columns(self) -> Columns:
        names = entry_column("by", self.value, self.status.ndim, self._entry_labels)
        return names | _entry_columns(
            "drisk", self.status, self.value, self.stderr, self.interval()
        )

    def _advice(self, code: Status) -> str:
        return self.estimate._advice(code)


def _ends(values: PyTree, stderrs: PyTree, confidence: float) -> tuple[PyTree, PyTree]:
    z = critical_value(confidence, LANES - 1)
    low = jax.tree.map(lambda value, stderr: value - z * stderr, values, stderrs)
    return low, jax.tree.map(lambda value, stderr: value + z * stderr, values, stderrs)


def _for_each_entry(status: Array, values: PyTree) -> Array:
    entries = sum(x.size for x in jax.tree.leaves(values)) // status.size
    return jnp.repeat(status[..., None], entries, axis=-1)


def _entry_columns(
    name: str, status: Array, value: PyTree, stderr: PyTree, ends: tuple[PyTree, PyTree]
) -> Columns:
    def flat(tree: PyTree) -> np.ndarray:
        return np.hstack([np.reshape(x, (status.size, -1)) for x in jax.tree.leaves(tree)])

    return figure_columns(name, flat(value), flat(stderr), [flat(end) for end in ends])


@overload
def sensitivities(
    model_at: Callable[[Any], LossModel],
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
    model_at: Callable[[Any], LossModel],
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
    model_at: Callable[[Any], LossModel],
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
        found = _sensitivities(launch(2 * work, executor), family, leaves, task, key)
        found = shaped_like(structure, found)
        return dataclasses.replace(found, _entry_labels=labels.on(found.es))

    ask, aim = question_for(alpha)
    method = method or model._default_method(True)
    task, work = task_for(model, method, 0.5, key, n, block_size=block_size)
    # A model in NumPy is read in float64, for which its measure is traced on the way.
    question = (
        HostFunction("measure", ask)
        if isinstance(family, HostFunction)
        else asked_of(model, ask, aim)
    )
    answer, values, stderrs, terms, doubt = _of_measure(
        launch(2 * work, executor), family, leaves, task, question, aim, key
    )
    if (rows := rows_behind(model)) is not None:
        answer = answer.with_doubt(few_rows_doubt(rows, aim.tails.max()))
    estimate = risk_from(Answered(answer, (), task.method._rmse))
    value, stderr, terms = map(structure.unflatten, (values, stderrs, terms))
    return RiskSensitivities(
        jnp.where(estimate.ok, doubt, estimate.status), value, stderr, estimate, labels.on(value),
        _lane_errors={"value": LaneErrors(terms, stderr)},
    )  # fmt: skip


@launched
def _of_measure(
    engine: Engine,
    family: Family,
    params: list[Array],
    task: Task,
    question: Any,
    aim: Aim,
    key: PRNGKeyArray,
) -> MeasureSlopes:
    if isinstance(family, HostFunction):
        values = [in_float64(x) for x in params]
        return measure_differences_on_host(family, values, task, question, aim, key)
    family, params, question = without_derivative((family, params, question), SECOND_ORDER)
    answer, rows, has_jumps = differentiate_measure(
        engine, family, params, task, question, aim, key
    )
    is_finite = jnp.stack([jnp.isfinite(x[0]).all() for x in rows]).all()
    doubt = first_fault((~is_finite, Status.NAN_DERIVATIVE), (has_jumps, Status.LOSS_JUMPS))
    return MeasureSlopes.of(answer, rows, doubt)


@launched
def _sensitivities(
    engine: Engine, family: Family, params: list[Array], task: Task, key: PRNGKeyArray
) -> Sensitivities:
    if isinstance(family, HostFunction):
        values = [in_float64(x) for x in params]
        return Sensitivities(*differences_on_host(family, values, task, key))
    family, params, task = without_derivative((family, params, task), SECOND_ORDER)
    return differentiate(family, params, task.on(engine), key, may_jump=True)


def shaped_like(structure: Any, found: Sensitivities) -> Sensitivities:
    """Compiled code sees a list of arrays, and never the user's own containers."""
    lists = found.var, found.es, found.var_stderr, found.es_stderr
    return Sensitivities(found.status, *map(structure.unflatten, lists), found.estimate)  # pyright: ignore[reportCallIssue]


def differentiate(
    model_at: Callable[[list[Array]], LossModel],
    params: list[Array],
    task: Task,
    key: PRNGKeyArray,
    *,
    may_jump: bool,
) -> Sensitivities:
    """For a model in JAX, inside a compiled call. Each figure is a list like `params`."""
    run, jackknifed = _jackknifed(model_at, params, task, key)
    estimate, slopes = run.estimate, jax.vmap(Jackknifed.slopes)(jackknifed)
    levels, cuts = estimate.status.shape, np.cumsum([x.size for x in params])[:-1]

    def like_params(flat: Array, levels: tuple[int, ...] = levels) -> list[Array]:
        parts = zip(jnp.split(flat, cuts, axis=-1), params, strict=True)
        return [part.reshape((*levels, *x.shape)).astype(x.dtype) for part, x in parts]

    def has_jumps() -> Array:
        method, draws = task.method, run.replay.budget.draws
        size = min(task.request.budget.batch_size, method._largest_block(model_at(params), key))
        # A multilevel run has far more outer draws than it could afford at full inner counts.
        affordable = jnp.minimum(draws, estimate.cost.astype(float) / method._cost_of_a_draw(draws))
        engine = Engine(task.request.budget.engine.devices)
        budgets = (Budget.about(x, size, engine) for x in (draws, affordable))
        tail = task.request.level.ravel().tail(estimate.var.dtype)
        excess = Excess(estimate.var.ravel(), estimate.es.ravel(), tail)

        def source_at(params: list[Array]) -> Source:
            return method.source(model_at(params), run.plan, key, size)

        stderrs = like_params(slopes.es_stderr, tail.shape)
        return jumps(source_at, params, stderrs, excess, key, *budgets).reshape(levels)

    is_finite = (jnp.isfinite(slopes.var) & jnp.isfinite(slopes.es)).all(-1).reshape(levels)
    doubt = first_fault(
        (~is_finite, Status.NAN_DERIVATIVE), (may_jump and has_jumps(), Status.LOSS_JUMPS)
    )
    return Sensitivities(
        status=jnp.where(estimate.ok, doubt, estimate.status),
        var=like_params(slopes.var),
        es=like_params(slopes.es),
        var_stderr=like_params(above_rounding(slopes.var_stderr, slopes.var)),
        es_stderr=like_params(above_rounding(slopes.es_stderr, slopes.es)),
        estimate=estimate,
    )


def _jackknifed(
    model_at: Callable[[list[Array]], LossModel], params: list[Array], task: Task, key: PRNGKeyArray
) -> tuple[Run, Jackknifed]:
    """The run; and for each level the jackknife of the derivatives, with `params` as one vector.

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

    windows = run.replay.checked_windows(run.source)
    moments, sums = run.replay.sums(*eqx.partition(run.source, masks[0]), windows, True)
    rows = CHECKED_ROWS if isinstance(windows, CheckedWindow) else ROWS
    no_less = jnp.zeros((*moments.draws.shape, rows, len(less)), less.dtype)
    sums = jax.vmap(jax.vmap(jax.vmap(by_params)))(sums, no_less)
    found = jax.vmap(Jackknifed.of)(windows, moments, sums)

    nothing = jax.tree.map(jnp.zeros_like, moving)
    by_less = jax.vmap(by_params, (None, 0))(nothing, jnp.eye(len(less), dtype=less.dtype))[None]
    return run, found._replace(var=found.var - by_less, es=found.es - by_less)
