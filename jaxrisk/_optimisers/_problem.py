"""From the arguments of a search to its result."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    LabelKeys,
    ScalarLike,
    Status,
    Traced,
    TreeLabels,
    as_count,
    as_key,
    as_parameters,
    first_fault,
    in_order_of,
    is_traced,
    on_host,
    plain_labels,
    stop_gradient,
    trace_afresh,
    without_derivative,
)
from jaxrisk._engine import Budget, Engine, History, Launch, Trace, check_history, drive, launched
from jaxrisk._methods import Method, Sampling, Task, Tolerance, task_for
from jaxrisk._model import (
    Family,
    LossModel,
    check_model_at,
    family_of_parameters,
    noise_labels,
    traced_scalar,
    with_floats,
)
from jaxrisk._optimisers._batch_es import BatchES
from jaxrisk._optimisers._constraints import Constraints
from jaxrisk._optimisers._merit import Merit
from jaxrisk._optimisers._reordering import Reordering
from jaxrisk._optimisers._search import Found, Rounds, Search
from jaxrisk._optimisers._steps import OptaxSteps, TunedSteps, adam_for
from jaxrisk._summaries import Level, TailEstimate
from jaxrisk.noise import LANES
from jaxrisk.sa import RobbinsMonro, TracedOptimizer, traced_optimizer

ModelAt = Callable[[PyTree], LossModel]

# The sizes here are heuristics. With 100 draws in its tail, a batch's ES is too low by about 0.5%
# of ES - VaR.
_TAIL_DRAWS_A_STEP = 100
# A pilot puts a tenth or more of its weighted draws to use in the tail, whatever the level.
_AIMED_DRAWS_A_STEP = 1024
# A search with fewer steps is refused, and so is a larger batch, which would fill the memory.
_LEAST_STEPS, _MOST_DRAWS_A_STEP = 8, 2**24
# The default `n`, about 2,000 steps at 97.5%; and its limit when a tolerance ends the search.
_DEFAULT_DRAWS, _MOST_FOR_A_TOLERANCE = 2**23, 2**27
# With a tolerance, the final figures take at most this many batches.
_FINAL_BATCHES = 128
# More parameters than this are taken for those of a network.
_MOST_TUNED = 2000
_NO_DERIVATIVE = (
    "A search cannot be differentiated. The derivative of the least ES is that of `var_es` with "
    "the best parameters held fixed: find them first, then differentiate `var_es`."
)


class Solution(NamedTuple):
    """What `solve` returns.

    Attributes:
        estimates: The figures of each ES at the answer, on draws that the search did not use.
        fault: The `Status` code of the search itself.
        objective: Its value at the answer, if there is one beside the ES.
    """

    found: Found
    estimates: list[TailEstimate]
    fault: Array
    cost: Array
    history: Trace | None
    objective: Array | None


class _Problem(eqx.Module):
    families: list[Family]
    tasks: list[Task]
    merit: Merit
    optimizer: TracedOptimizer | None
    projection: Traced | None
    rounds: Rounds
    budget: Budget
    tolerance: Tolerance | None
    history: History | None
    in_tails: tuple[int, ...] = eqx.field(static=True)
    is_network: bool = eqx.field(static=True)


def solve(
    name: str,
    risks: list[tuple[ModelAt, Any]],
    params: PyTree,
    objective: Callable[[PyTree], ScalarLike] | None,
    limits: Array | None,
    *,
    key: PRNGKeyArray,
    n: int | float | None,
    method: Method | None,
    rtol: ScalarLike | None,
    atol: ScalarLike | None,
    optimizer: optax.GradientTransformation | None,
    projection: Callable[[PyTree], PyTree] | None,
    batch_size: int | None,
    history: History | None,
    **where: Any,
) -> Solution:
    """`risks` holds a `model_at` and a level for each ES. `where` holds the rest of a `Launch`."""
    check_history(history)
    for model_at, _ in risks:
        check_model_at(model_at)
    batch_size = batch_size_for(batch_size, [alpha for _, alpha in risks], method)
    if not (projection is None or callable(projection)):
        raise TypeError(f"`projection` must be a function of the parameters, got {projection!r}.")

    tolerance, tails = Tolerance.of(rtol, atol), [1 - float(alpha) for _, alpha in risks]
    default = _DEFAULT_DRAWS if tolerance is None else _MOST_FOR_A_TOLERANCE
    n = as_count("n", default if n is None else n)
    final = n // 8 if tolerance is None else min(n // 8, _FINAL_BATCHES * batch_size)
    batches = (n - final) // batch_size
    if batches < _LEAST_STEPS:
        aim = "" if _is_aimed(method) else " For a far level, pass `method=methods.Importance()`."
        raise ValueError(
            f"`n` of {n:,} gives only {batches} steps of {batch_size:,} draws. "
            f"Raise it to {1000 * batch_size:,} or so, or lower `batch_size`.{aim}"
        )
    rounds = Rounds.within(batches)

    key, labels = as_key(key), TreeLabels.of("params", params)
    params = in_order_of(params, as_parameters(params))
    _check_start(eqx.filter(params, eqx.is_inexact_array))
    first = family_of_parameters(risks[0][0], params, key, labels)
    if isinstance(projection, Constraints):
        entries = _entry_labels(params, labels, first[1])
        projection = functools.partial(projection._nearest, labels=entries)
    # The search runs in the order of the model's noise. A projection keeps that of the start.
    order = Reordering.of(labels, first[1], risks[0][0], params, key)
    params, labels = order.to_model(params), order.labels(labels)
    floats, rest = eqx.partition(params, eqx.is_inexact_array)
    families, tasks, work = [], [], 0.0
    for model_at, alpha in risks:
        is_traced_already = model_at is risks[0][0] and not order.orders
        family, model, _ = (
            first if is_traced_already else family_of_parameters(model_at, params, key, labels)
        )
        task, own_work = task_for(model, method, alpha, key, n - batches * batch_size)
        families, tasks, work = [*families, family], [*tasks, task], work + own_work * n / final

    merit = Merit()
    if objective is not None and limits is not None:

        def traced(objective: Callable[[PyTree], ScalarLike]) -> Traced:
            return traced_scalar(
                "objective", lambda x: objective(with_floats(params, x, rest)), floats
            )

        merit = Merit(labels.run(traced, objective), limits.astype(float))
    modules = jax.tree.leaves(params, is_leaf=lambda x: isinstance(x, eqx.Module))
    problem = _Problem(
        families,
        tasks,
        merit,
        None if optimizer is None else traced_optimizer(optimizer, floats, has_value=True),
        None if projection is None else _traced_projection(projection, floats, order),
        jax.device_put(rounds),
        Budget.of(int(rounds.ends[-1]) * batch_size, batch_size),
        tolerance,
        history,
        tuple(min(batch_size, math.ceil(batch_size * tail - 1e-6)) for tail in tails),
        any(isinstance(x, eqx.Module) and callable(x) for x in modules)
        or sum(x.size for x in jax.tree.leaves(floats)) > _MOST_TUNED,
    )
    solution = _solve(Launch(name, work=work, **where), problem, floats, key)
    whole, trace = order.to_user(with_floats(params, solution.found.params, rest)), solution.history
    if trace is not None and order.orders:
        recorded = order.to_user(trace.values["params"])
        trace = eqx.tree_at(lambda trace: trace.values["params"], trace, recorded)
    return solution._replace(found=solution.found._replace(params=whole), history=trace)


def _entry_labels(params: PyTree, labels: TreeLabels, model: LossModel) -> LabelKeys | None:
    """Of parameters that are one vector: their own, or else those of the model's noise."""
    if getattr(params, "ndim", None) != 1:
        return None
    return plain_labels(labels.axes.get("", (None,))[0]) or noise_labels(model, len(params))


def _is_aimed(method: Method | None) -> bool:
    """Whether a pilot steers its draws into the tail."""
    return isinstance(method, Sampling) and method.weighted and method.has_pilot


def batch_size_for(given: int | None, levels: list[Any], method: Method | None) -> int:
    """The draws of a step: those `given`, or else enough for the highest of these levels."""
    if any(is_traced(alpha) or Level.of(alpha).alpha.ndim != 0 for alpha in levels):
        raise ValueError(
            "`alpha` must be one fixed level here. Close over it, or loop over levels."
        )
    tail = 1 - max(map(float, levels))
    usual = LANES * math.ceil(_TAIL_DRAWS_A_STEP / tail / LANES - 1e-6)
    least = math.ceil(1 / tail - 1e-6)
    if _is_aimed(method):
        usual, least = min(usual, _AIMED_DRAWS_A_STEP), min(least, LANES)
    if given is None and usual > _MOST_DRAWS_A_STEP:
        raise ValueError(
            f"`alpha` leaves a tail of {tail:.2g}, which is too rare for a search on plain draws. "
            "Pass `method=methods.Importance()`."
        )
    size = usual if given is None else given
    return as_count("batch_size", size, least=least, most=_MOST_DRAWS_A_STEP)


def _check_start(floats: PyTree) -> None:
    for path, x in jax.tree.leaves_with_path(floats):
        if not is_traced(x) and not np.isfinite(values := on_host(x)).all():
            raise ValueError(
                f"`params{jax.tree_util.keystr(path)}` must be finite, since the search starts "
                f"there, but it holds {values[~np.isfinite(values)].flat[0]}."
            )


def _traced_projection(
    projection: Callable[[PyTree], PyTree], floats: PyTree, order: Reordering
) -> Traced:
    def checked(params: PyTree) -> PyTree:
        projected = projection(order.to_user(params))
        shapes = [jax.tree.map(jnp.shape, x) for x in (params, projected)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"`projection` must keep the parameters' shapes, {shapes[0]}, got {shapes[1]}."
            )
        projected = jax.tree.map(lambda x, y: jnp.asarray(x).astype(y.dtype), projected, params)
        return order.to_model(projected)

    return trace_afresh("projection", checked, floats)


@functools.partial(launched, quickly=True)
def _solve(engine: Engine, problem: _Problem, params: PyTree, key: PRNGKeyArray) -> Solution:
    search_key, final_key = jax.random.split(key)
    given = problem, params
    detached, params = stop_gradient(given)
    budget, was_finite = detached.budget, _is_finite(params)
    params = params if detached.projection is None else detached.projection(params)

    def batch_es(family: Family, task: Task, in_tail: int) -> BatchES:
        method, level, pilot = task.method, task.request.level, task.request.budget
        sizes = budget.batch_size, in_tail, engine.devices
        risk = BatchES(family, method, None, pilot, level, search_key, *sizes)
        if isinstance(method, Sampling) and method.has_pilot:
            return risk
        return dataclasses.replace(risk, plan=risk.plan_at(params, pilot), pilot=None)

    steps, optimizer = TunedSteps(detached.projection), detached.optimizer
    if optimizer is None and detached.is_network and detached.projection is None:
        optimizer = adam_for(params, budget.steps)
    if optimizer is not None:
        steps = OptaxSteps(RobbinsMonro(None, optimizer=optimizer, projection=detached.projection))  # pyright: ignore[reportArgumentType]
    risks = list(map(batch_es, detached.families, detached.tasks, detached.in_tails))
    search = Search(
        risks, detached.merit, steps, detached.projection, detached.rounds, detached.tolerance
    )
    end = drive(
        search, search.init(params), None, search_key, budget.on(engine), detached.history,
        detached.tolerance and search.is_done,
    )  # fmt: skip

    # It depends on all that the search read, so a derivative is refused, and is never taken for 0.
    found = end.state.found
    best = without_derivative((found.params, given), _NO_DERIVATIVE)[0]
    estimates = [
        task.on(engine).estimate(family(best), jax.random.fold_in(final_key, i))
        for i, (family, task) in enumerate(zip(detached.families, detached.tasks, strict=True))
    ]
    var, es = stop_gradient(([x.var for x in estimates], [x.es for x in estimates]))
    short = Status.NOT_CONVERGED if detached.tolerance is None else Status.TOLERANCE_NOT_REACHED
    fault = first_fault(
        (was_finite & ~_is_finite(params), Status.LIMIT_NOT_MET),
        (~_is_finite((found.params, end.state.moving.params)), Status.NAN_DERIVATIVE),
        (jnp.isnan(end.state.es).any(), Status.NAN_LOSS),
        (search.projection_fails(end.state), Status.PROJECTION_ACTIVE),
        (search.jump_misleads(end.state, var, es), Status.LOSS_JUMPS),
        # A flat place that the search has come down to is a minimum, as far as it can tell.
        (found.is_flat & ~found.has_gained, Status.NOT_UNIQUE),
        (~(found.gap <= found.allowed_gap), short),
    )
    cost = found.batches * budget.batch_size + estimates[0].cost.astype(float)
    objective = detached.merit.objective and detached.merit.objective(best)
    return Solution(found._replace(params=best), estimates, fault, cost, end.history, objective)


def _is_finite(params: PyTree) -> Array:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(params)]).all()
