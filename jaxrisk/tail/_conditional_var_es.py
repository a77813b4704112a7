"""`conditional_var_es`: one independent run for each scenario."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor

import jax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Index,
    LevelsLike,
    ScalarLike,
    TreeLabels,
    as_count,
    as_key,
    in_order_of,
    read_tree,
)
from jaxrisk._engine import Engine, History, Launch, Rows, launched, map_scenarios, one_row_of
from jaxrisk._methods import Method, Task, task_for
from jaxrisk._model import Family, LossModel, check_model_at, traced_family
from jaxrisk._summaries import TailEstimate, progress_metrics

# The states of this many pairs of scenario and level take about 120 MB in float32.
_MOST_KEPT_STATES = 4096


def conditional_var_es(
    model_at: Callable[[PyTree], LossModel],
    states: PyTree,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    state: PyTree = None,
    history: History | None = None,
    block_size: int | None = None,
    chunk_size: int | None = None,
    keep_state: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> TailEstimate:
    """`var_es` of `model_at(s)` for each scenario `s`, on independent draws, in bounded memory.

    The result's arrays have the scenarios on their first axis. `n` and the tolerances hold for
    each scenario, and so does `status`. A `method` with a pilot runs one in each. Arguments that
    are not listed are those of `var_es`.

    Args:
        states: An array or a table with one scenario per row, or a tuple, dict or module of them.
            `model_at` may read a row of a table by position or by the names of its columns.
        chunk_size: Scenarios run at once. It changes no draw.
        keep_state: Whether the result can be resumed. By default it can, up to 4,096 pairs of
            scenario and level; beyond that its `state` is None, to save 29 kB a pair.
        mesh: Its devices share the scenarios. If their number divides evenly, the result is split
            over the devices too.

    >>> model_at = lambda scale: Model(lambda x: scale * x, noise.Normal())
    >>> estimate = conditional_var_es(model_at, [1, 2], 0.975, key=jax.random.key(0))
    >>> [round(float(es), 1) for es in estimate.es]
    [2.3, 4.7]
    """
    check_model_at(model_at)
    key, (states, count, index, labels) = as_key(key), _as_scenarios(states)
    one_row = in_order_of(states, one_row_of(states))
    family, model = traced_family(
        "model_at(state)", model_at, key, one_row, labels=labels,
        example=lambda: (jax.tree.map(lambda x: x[0], states),),
    )  # fmt: skip
    task, work = task_for(
        model, method, alpha, key, n, rtol=rtol, atol=atol, state=state, history=history,
        block_size=block_size,
    )  # fmt: skip
    if state is not None and state.steps.shape != (count,):
        raise ValueError(
            f"`state` is for scenarios of shape {state.steps.shape}, but `states` holds {count}."
        )
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    if keep_state is None:
        keep_state = state is not None or count * task.state_size(model) <= _MOST_KEPT_STATES
    launch = Launch("conditional_var_es", mesh, progress, checkpoint, count * work, executor)
    rows = Rows((jax.tree.leaves(states), state), count)
    return _conditional(
        launch.on_mesh_of(states), family, rows, task, key, chunk_size, bool(keep_state)
    )._labelled(index)


@launched
def _conditional(
    engine: Engine,
    family: Family,
    rows: Rows,
    task: Task,
    key: PRNGKeyArray,
    chunk_size: int | None,
    keep_state: bool,
) -> PyTree:
    def one(scenario: tuple[Array, PyTree, PyTree]) -> TailEstimate:
        number, outer_state, resumed = scenario
        estimate = task.estimate(family(outer_state), jax.random.fold_in(key, number), resumed)
        return estimate if keep_state else dataclasses.replace(estimate, state=None)

    scenarios = (rows.numbers(engine.devices), *rows.tree)
    estimates = map_scenarios(one, scenarios, rows.count, chunk_size, engine, progress_metrics)
    return Rows(estimates, rows.count)


def _as_scenarios(states: PyTree) -> tuple[PyTree, int, Index | None, TreeLabels]:
    if isinstance(states, tuple) and all(isinstance(x, int | float) for x in states):
        states = list(states)
    states, (index,), labels = read_tree("states", states, 1)
    shapes = [x.shape for x in jax.tree.leaves(states)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "`states` must hold arrays with one row per scenario, as many in each and at least "
            f"one. Its shapes are {shapes}."
        )
    return states, lengths.pop(), index, labels
