"""Derivatives of VaR and ES together with their standard errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_key, as_parameters, check_flag
from jaxrisk._model import Model, check_model, check_model_at, traced_model
from jaxrisk._result import Result, Status, critical_value, first_fault
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk._table import figure_columns, shown
from jaxrisk.noise._lanes import LANES
from jaxrisk.noise._space import ShiftSpace
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._derivative import Found, figures
from jaxrisk.tail._estimate import TailEstimate, TailInterval
from jaxrisk.tail._importance import largest_round, run_own_pilot, shifted_simulator
from jaxrisk.tail._jumps import jumps
from jaxrisk.tail._simulator import Simulator
from jaxrisk.tail._streaming import Request, draws_for, simulator_for, stream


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

    @property
    def alpha(self) -> Array:
        return self.estimate.alpha

    @property
    def cost(self) -> Array:
        """That of the estimate. The derivatives make its draws once more."""
        return self.estimate.cost

    def interval(self, confidence: float = 0.95) -> TailInterval:
        """Confidence intervals; `low` and `high` are pytrees too."""
        z = critical_value(confidence, LANES - 1)

        def ends(values: PyTree, stderrs: PyTree) -> tuple[PyTree, PyTree]:
            low = jax.tree.map(lambda value, stderr: value - z * stderr, values, stderrs)
            return low, jax.tree.map(lambda value, stderr: value + z * stderr, values, stderrs)

        return TailInterval(ends(self.var, self.var_stderr), ends(self.es, self.es_stderr))

    def _row_status(self) -> Array:
        per_level = sum(x.size for x in jax.tree.leaves(self.es)) // self.status.size
        return jnp.repeat(self.status[..., None], per_level, axis=-1)

    def _columns(self) -> dict[str, list[str]]:
        def flat(tree: PyTree) -> Any:
            return np.hstack([np.reshape(x, (self.status.size, -1)) for x in jax.tree.leaves(tree)])

        names = [
            jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(i)) if i else "")
            for path, leaf in jax.tree.leaves_with_path(self.es)
            for i in np.ndindex(leaf.shape[self.status.ndim :])
        ]
        interval, alpha = self.interval(), np.repeat(self.estimate.alpha, len(names))
        columns = {"alpha": [f"{a:.7g}" for a in shown(alpha)]}
        columns["by"] = shown(np.tile(names, self.status.size)).tolist()
        for name, value, stderr, ends in (
            ("dVaR", self.var, self.var_stderr, interval.var),
            ("dES", self.es, self.es_stderr, interval.es),
        ):
            columns |= figure_columns(name, flat(value), flat(stderr), [flat(end) for end in ends])
        return columns


def sensitivities(
    model_at: Callable[[Any], Model],
    params: PyTree,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Sensitivities:
    """The derivatives of `var_es(model_at(params), ...)` by `params`, with standard errors.

    The figures are those of `jax.grad`. Their errors come from a jackknife over 32 parts of the
    run. If the loss jumps as a parameter moves, the status is `LOSS_JUMPS`.

    Args:
        params: A number, an array, or a pytree of them. In a module, only floats count.
        importance: For a rare tail, draw as `importance_var_es` does.

    >>> model_at = lambda p: Model(lambda x: p["mean"] + p["sd"] * x, noise.Normal())
    >>> greeks = sensitivities(model_at, {"mean": 0, "sd": 2}, 0.975, key=jax.random.key(0))
    >>> print(f"{greeks.es['mean']:.1f} {greeks.es['sd']:.1f}")
    1.0 2.3
    """
    check_model_at(model_at)
    request = Request.of(alpha, n, block_size=block_size)
    launch = Launch("sensitivities", mesh, progress, checkpoint, work_of(None, draws_for(n)))
    return _sensitivities(
        launch,
        model_at,
        as_parameters(params),
        request,
        as_key(key),
        pilot_round_for(importance, n),
    )


def pilot_round_for(importance: Any, n: Any) -> int | None:
    check_flag("importance", importance)
    return largest_round(n) if importance else None


def differentiate(
    model_at: Callable[[Any], Model],
    params: PyTree,
    request: Request,
    key: PRNGKeyArray,
    pilot_round: int | None,
    may_jump: bool = True,
) -> Sensitivities:
    params, rest = eqx.partition(params, eqx.is_inexact_array)

    def model_of(params: PyTree) -> Model:
        model = model_at(eqx.combine(params, rest))
        check_model(model, "model_at(params)")
        return model

    plan, pilot_cost = None, 0
    if pilot_round is not None:
        pilot_key, key = jax.random.split(key)
        model = traced_model(model_of(params), key)
        space, request = ShiftSpace.of(model.noise, key), request.fitted_to(model, key)
        plan, pilot_cost, request = run_own_pilot(model, space, request, pilot_key, pilot_round)

    def prepared(params: PyTree) -> tuple[Simulator, Request]:
        if plan is None:
            return simulator_for(model_of(params), request, key)
        model = traced_model(model_of(params), key)
        space, size = ShiftSpace.of(model.noise, key), request.budget.batch_size
        return shifted_simulator(model, space, plan, key, size)[0], request

    def run(params: PyTree) -> tuple[tuple[Array, Array], tuple[TailEstimate, Found]]:
        simulator, fitted = prepared(params)
        estimate, found = stream(simulator, fitted, key, None, plan and plan.met_nan)
        return figures((simulator, request.level.alpha), found, True), (estimate, found)

    (d_var, d_es), (estimate, found) = jax.jacrev(run, has_aux=True)(params)

    def stderr(rows: Array) -> Array:
        return math.sqrt(LANES - 1) * jnp.std(rows[1:] - rows[:1], axis=0)

    levels = estimate.status.ndim
    leaves = jax.tree.leaves((d_var, d_es))
    finite = [jnp.isfinite(x[0]).all(tuple(range(levels, x.ndim - 1))) for x in leaves]
    doubt = first_fault(
        (~functools.reduce(jnp.logical_and, finite), Status.NAN_DERIVATIVE),
        (may_jump and jumps(lambda p: prepared(p)[0], params, found), Status.LOSS_JUMPS),
    )
    return Sensitivities(
        status=jnp.where(estimate.ok, doubt, estimate.status),
        var=jax.tree.map(lambda rows: rows[0], d_var),
        es=jax.tree.map(lambda rows: rows[0], d_es),
        var_stderr=jax.tree.map(stderr, d_var),
        es_stderr=jax.tree.map(stderr, d_es),
        estimate=dataclasses.replace(
            estimate, cost=estimate.cost + jnp.asarray(pilot_cost, estimate.cost.dtype)
        ),
    )


@launched
def _sensitivities(
    engine: Engine,
    model_at: Callable[[Any], Model],
    params: PyTree,
    request: Request,
    key: PRNGKeyArray,
    pilot_round: int | None,
) -> Sensitivities:
    return differentiate(model_at, params, request.on(engine), key, pilot_round)
