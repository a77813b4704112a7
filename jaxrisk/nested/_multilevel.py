"""`multilevel_var_es`: the default estimator for nested losses."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._autodiff import held, with_jacobian
from jaxrisk._checks import as_key, as_positive, check_choice, is_traced
from jaxrisk._result import Status
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.nested._estimate import flag_bias, less_present, with_fault
from jaxrisk.nested._figures import Findings, MultilevelEstimate, read
from jaxrisk.nested._ladder import Source
from jaxrisk.nested._ladder_derivative import Replay, jacobian
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._plan import INNER_DRAWS, Plan
from jaxrisk.nested._planner import error_of, first_pilot, forecast
from jaxrisk.nested._present import Present, less_rough_present
from jaxrisk.nested._search import search
from jaxrisk.noise._sobol import uses_sobol
from jaxrisk.noise._threefry import fold_in
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._level import Level
from jaxrisk.tail._window import Window, half_width

_FOCI = ("var", "es")
_MOST_RUNS = 8
# A plan is trusted up to this many times the draws of the pilot behind it.
_TRUST = 48
_SOBOL_SPEED = 1.4


def multilevel_var_es(
    model: NestedModel,
    alpha: Any,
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
    """VaR and ES of a nested loss to a given error, with inner draws spent only where they matter.

    Every outer draw gets 8 inner draws. Those near the VaR may double theirs, level by level, and
    each level adds an unbiased correction. Pilots choose the levels and the draws on each.

    The planning needs values, so with `rmse` the call cannot be traced. With `plan` it works under
    `jit`, `vmap` and `grad`, and finds each scenario's VaR anew.

    Args:
        alpha: A level, or an array of levels. Each has a run of its own.
        rmse: The root mean square error wanted, bias included, in the units of the loss.
        focus: The figure that `rmse` is for, "es" or "var". The other has an error bar too.
        plan: In place of `rmse`, the `plan` of an earlier result.
        max_cost: Refuse an `rmse` that the pilot says would take more cash flows than this.

    >>> option = cases.NestedOption().model()
    >>> estimate = multilevel_var_es(option, 0.975, key=jax.random.key(0), rmse=0.01)
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}", bool(estimate.cost < 3e7))
    2.0 2.9 True
    """
    check_nested(model)
    check_choice("focus", focus, _FOCI)
    level, key = Level.of(alpha), as_key(key)
    if (rmse is None) == (plan is None):
        raise ValueError("Give exactly one of `rmse` and `plan`, such as `rmse=0.01`.")
    if plan is None:
        error, most = _number("rmse", rmse), _number("max_cost", max_cost)

        def run(launch: Launch, level: Level, index: tuple[int, ...]) -> MultilevelEstimate:
            return _planned(launch, model, level, key, error, _FOCI.index(focus), most)

    else:
        if not isinstance(plan, Plan) or plan.n.shape not in ((), level.alpha.shape):
            raise TypeError(
                "`plan` must be the `.plan` of an earlier result, for one level or for these, got "
                f"{plan!r}."
            )

        def run(launch: Launch, level: Level, index: tuple[int, ...]) -> MultilevelEstimate:
            return _run(
                launch, model, level, key, _entry(plan, index[: plan.n.ndim]), jnp.int32(_MOST_RUNS)
            )[0]

    shape = level.alpha.shape
    work = 0.0 if plan is None or is_traced(plan) else _work(model, plan)
    launch = Launch("multilevel_var_es", mesh, progress, checkpoint, work)
    with launch.monitored((model, level, key, rmse, focus, plan)) as launch:
        each = [run(launch, _entry(level, index), index) for index in np.ndindex(shape)]
    if not shape:
        return each[0]
    stacked = jax.tree.map(lambda *x: jnp.stack(x).reshape(*shape, *x[0].shape), *each)
    return dataclasses.replace(stacked, cost=stacked.cost.sum())


def _work(model: NestedModel, plan: Plan) -> float:
    return work_of(model.inner, np.sum(np.asarray(plan.n)) * 2 * INNER_DRAWS[0])


def _entry(tree: Any, index: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda x: x[index], tree) if index else tree


def _number(name: str, value: Any) -> float:
    if is_traced(value) or np.ndim(value) != 0:
        raise TypeError(f"`{name}` must be one fixed number, got {value!r}.")
    as_positive(name, value)
    return float(value)


def _planned(
    launch: Launch,
    model: NestedModel,
    level: Level,
    key: PRNGKeyArray,
    rmse: float,
    focus: int,
    max_cost: float,
) -> MultilevelEstimate:
    """Pilots of growing size, then a full run. One that falls short serves as another pilot."""
    if is_traced((level, key)):
        raise TypeError(_NEEDS_A_PLAN)
    alpha = float(level.alpha)
    tail = 1 - alpha - (0 if level.residual is None else float(level.residual))
    due, share, spent, is_pilot = first_pilot(tail), 1.0, 0.0, True
    for attempt in range(_MOST_RUNS):
        if spent + due.cost > max_cost:
            raise ValueError(
                f"An `rmse` of {rmse:g} at the level {alpha:.7g} would take about "
                f"{spent + due.cost:.2g} cash flows, and `max_cost` is {max_cost:.2g}. "
                "Ask for a larger `rmse`, or raise `max_cost`."
            )
        sized = dataclasses.replace(launch, work=work_of(model.inner, share * due.cost))
        estimate, findings = _run(sized, model, level, key, due.plan(share), jnp.int32(attempt))
        if is_traced(estimate):
            raise TypeError(_NEEDS_A_PLAN)
        seen, findings = jax.device_get((estimate, findings))
        spent += float(seen.cost)
        is_met = not is_pilot and error_of(seen, findings, focus) <= 1.05 * rmse
        if is_met or not np.isfinite(seen.es + seen.es_stderr):
            break
        # Sobol inner draws have a bias that falls too fast for the weights to cancel.
        extrapolate = not uses_sobol(model.inner)
        # Sobol points on both noises beat the square-root law. If not, the next run makes it up.
        speed = _SOBOL_SPEED if is_pilot and not extrapolate and uses_sobol(model.outer) else 1.0
        due = forecast(seen, findings, tail, rmse, focus, extrapolate, speed)
        is_pilot = due.n > _TRUST * seen.plan.n
        share = 1 / 16 if is_pilot else 1.0
    else:
        estimate = with_fault(estimate, jnp.int32(Status.TOLERANCE_NOT_REACHED))  # pyright: ignore[reportPossiblyUnboundVariable]
    return dataclasses.replace(estimate, cost=jnp.asarray(spent, estimate.cost.dtype))


_NEEDS_A_PLAN = (
    "`rmse` plans on values, and here they are traced. Call `multilevel_var_es` once outside "
    "`jit`, `vmap` and `grad`, and pass its result's `.plan` as `plan=`."
)


@launched
def _run(
    engine: Engine, model: NestedModel, level: Level, key: PRNGKeyArray, plan: Plan, attempt: Array
) -> tuple[MultilevelEstimate, Findings]:
    present_key, key = jax.random.split(fold_in(key, attempt))
    source, alpha = Source.of(model, key), level.alpha
    dtype = source.inner.dtype
    level, plan = held(level), engine.pinned(key, held(plan))
    tail = level.tail(dtype)
    shown = less_rough_present(engine, model.present, present_key, dtype)
    found = search(held(source), plan, tail, key, shown)
    estimate, findings = read(found, plan, level, source.replicated)

    aim, n = found.last.aim, found.last.n
    var = (estimate.var - aim.centre) / aim.unit
    reach = half_width(tail, n) * tail * (1 - tail) * findings.slope / aim.unit
    reach = jnp.maximum(reach, found.last.half_width / 8)
    replay = Replay(
        plan,
        aim,
        Window(var - reach, var, var + reach, tail, jnp.asarray(False)),
        jnp.stack([findings.slope, (estimate.es - estimate.var) / tail]),
        fold_in(key, found.rounds - 1),
        Budget.about(n, source.block_size, engine),
    )
    figures = jnp.stack([estimate.var, estimate.es])
    var, es = with_jacobian(figures, (source, alpha), eqx.Partial(jacobian, replay))
    present = Present.of(model.present, present_key, plan.n_present, dtype, engine)
    estimate = less_present(dataclasses.replace(estimate, alpha=alpha, var=var, es=es), present)
    levels, less = estimate.levels, held(present.mean)
    assert levels is not None
    levels = dataclasses.replace(
        levels, var=levels.var.at[0].add(-less), es=levels.es.at[0].add(-less)
    )
    estimate = dataclasses.replace(estimate, levels=levels)
    spread = present.stderr * jnp.sqrt(present.draws)
    return flag_bias(estimate), findings._replace(present_spread=spread)
