"""Derivatives of VaR and ES together with their standard errors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    EntryLabels,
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
    held,
    in_order_of,
    key_column,
)
from jaxrisk._engine import Budget, Engine, Launch, launched
from jaxrisk._model import (
    Family,
    HostFunction,
    LossModel,
    check_model_at,
    family_of_parameters,
    in_float64,
)
from jaxrisk.noise import LANES
from jaxrisk.tail._derivatives._jumps import jumps
from jaxrisk.tail._host._differences import differences_on_host
from jaxrisk.tail._importance._method import Importance
from jaxrisk.tail._method import Method
from jaxrisk.tail._summary._estimate import TailEstimate, TailInterval
from jaxrisk.tail._task import Task, spelt_out, task_for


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
        z = critical_value(confidence, LANES - 1)

        def ends(values: PyTree, stderrs: PyTree) -> tuple[PyTree, PyTree]:
            low = jax.tree.map(lambda value, stderr: value - z * stderr, values, stderrs)
            return low, jax.tree.map(lambda value, stderr: value + z * stderr, values, stderrs)

        return TailInterval(ends(self.var, self.var_stderr), ends(self.es, self.es_stderr))

    def _row_status(self) -> Array:
        per_level = sum(x.size for x in jax.tree.leaves(self.es)) // self.status.size
        return jnp.repeat(self.status[..., None], per_level, axis=-1)

    def _columns(self) -> Columns:
        def flat(tree: PyTree) -> Any:
            return np.hstack([np.reshape(x, (self.status.size, -1)) for x in jax.tree.leaves(tree)])

        interval, levels = self.interval(), self.status.ndim
        columns = key_column("alpha", np.repeat(self.estimate.alpha, self._row_status().shape[-1]))
        columns |= entry_column("by", self.es, levels, self._entry_labels)
        for name, value, stderr, ends in (
            ("dVaR", self.var, self.var_stderr, interval.var),
            ("dES", self.es, self.es_stderr, interval.es),
        ):
            columns |= figure_columns(name, flat(value), flat(stderr), [flat(end) for end in ends])
        return columns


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
) -> Sensitivities:
    """The derivatives of `var_es(model_at(params), ...)` by `params`, with standard errors.

    The figures are those of `jax.grad`. Their errors come from a jackknife over 32 parts of the
    run. If the loss jumps as a parameter moves, the status is `LOSS_JUMPS`. A model in NumPy gets
    central differences on common draws. Arguments that are not listed are those of `var_es`.

    Args:
        params: A number, an array, a series, or a pytree of them. In a module, only floats count.
        importance: Short for `method=methods.Importance()`.

    >>> model_at = lambda p: Model(lambda x: p["mean"] + p["sd"] * x, noise.Normal())
    >>> greeks = sensitivities(model_at, {"mean": 0, "sd": 2}, 0.975, key=jax.random.key(0))
    >>> print(f"{greeks.es['mean']:.1f} {greeks.es['sd']:.1f}")
    1.0 2.3
    """
    check_model_at(model_at)
    key, method = as_key(key), spelt_out(method, importance, Importance())
    labels = TreeLabels.of("params", params)
    family, model, floats = family_of_parameters(
        model_at, in_order_of(params, as_parameters(params)), key, labels, serves_host=True
    )
    task, work = task_for(model, method, alpha, key, n, block_size=block_size)
    launch = Launch("sensitivities", mesh, progress, checkpoint, 2 * work, executor)
    leaves, structure = jax.tree.flatten(floats)
    found = shaped_like(structure, _sensitivities(launch, family, leaves, task, key))
    return dataclasses.replace(found, _entry_labels=labels.on(found.es))


@launched
def _sensitivities(
    engine: Engine, family: Family, params: list[Array], task: Task, key: PRNGKeyArray
) -> Sensitivities:
    if isinstance(family, HostFunction):
        values = [in_float64(x) for x in params]
        return Sensitivities(*differences_on_host(family, values, task, key))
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
    level = task.request.level

    def figures(params: list[Array]) -> tuple[tuple[Array, Array], Any]:
        run = task.run(model_at(params), key)
        return run.figures(level.alpha, jackknife=True), held((run.estimate, run.plan, run.replay))

    (d_var, d_es), (estimate, plan, replay) = jax.jacrev(figures, has_aux=True)(params)

    def stderr(rows: Array) -> Array:
        return math.sqrt(LANES - 1) * jnp.std(rows[1:] - rows[:1], axis=0)

    def has_jumps() -> Array:
        size = min(
            task.request.budget.batch_size, task.method._largest_block(model_at(params), key)
        )
        budget = Budget.about(replay.budget.draws, size, Engine())
        tail = held(level).tail(estimate.var.dtype)

        def source_at(params: list[Array]) -> Any:
            return task.method.source(model_at(params), plan, key, size)

        return jumps(source_at, params, estimate, tail, key, budget)

    levels = estimate.status.ndim
    finite = [jnp.isfinite(x[0]).all(tuple(range(levels, x.ndim - 1))) for x in d_var + d_es]
    doubt = first_fault(
        (~functools.reduce(jnp.logical_and, finite), Status.NAN_DERIVATIVE),
        (may_jump and has_jumps(), Status.LOSS_JUMPS),
    )
    return Sensitivities(
        status=jnp.where(estimate.ok, doubt, estimate.status),
        var=[rows[0] for rows in d_var],
        es=[rows[0] for rows in d_es],
        var_stderr=list(map(stderr, d_var)),
        es_stderr=list(map(stderr, d_es)),
        estimate=estimate,
    )
