"""`conditional_var_es`: one independent run for each scenario."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_array, as_count, as_key
from jaxrisk._compile import trace
from jaxrisk._model import Model, check_model, check_model_at
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.sa import History
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._mesh import Rows
from jaxrisk.sa._scenarios import map_scenarios
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._blocks import chains_at_once
from jaxrisk.tail._estimate import TailEstimate, glance_at
from jaxrisk.tail._kernel import TailState
from jaxrisk.tail._streaming import Request, check_state, draws_for, run_model

# The states of this many pairs of scenario and level take about 110 MB in float32.
_MOST_KEPT_STATES = 4096


def conditional_var_es(
    model_at: Callable[[Any], Model],
    states: PyTree,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    state: TailState | None = None,
    history: History | None = None,
    block_size: int | None = None,
    chunk_size: int | None = None,
    keep_state: bool | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> TailEstimate:
    """`var_es` of `model_at(s)` for each scenario `s`, on independent draws, in bounded memory.

    The result's arrays have the scenarios on their first axis. `n` and the tolerances hold for
    each scenario, and so does `status`. Arguments that are not listed are those of `var_es`.

    Args:
        states: An array with one scenario per row, or a tuple, dict or module of such arrays.
        chunk_size: Scenarios run at once. It changes no draw.
        keep_state: Whether the result can be resumed. By default it can, up to 4,096 pairs of
            scenario and level; beyond that its `state` is None, to save 27 kB a pair.
        mesh: Its devices share the scenarios. If their number divides evenly, the result is split
            over the devices too.

    >>> model_at = lambda scale: Model(lambda x: scale * x, noise.Normal())
    >>> estimate = conditional_var_es(model_at, [1, 2], 0.975, key=jax.random.key(0))
    >>> [round(float(es), 1) for es in estimate.es]
    [2.3, 4.7]
    """
    check_model_at(model_at)
    states, count = _as_scenarios(states)
    request = Request.of(alpha, n, rtol, atol, history, block_size)
    check_state(state, request.level)
    if state is not None and state.steps.shape != (count,):
        raise ValueError(
            f"`state` is for scenarios of shape {state.steps.shape}, but `states` holds {count}."
        )
    if chunk_size is not None:
        chunk_size = as_count("chunk_size", chunk_size)
    if keep_state is None:
        keep_state = state is not None or count * request.level.alpha.size <= _MOST_KEPT_STATES
    work = work_of(None, count * draws_for(n, rtol, atol))
    launch = Launch("conditional_var_es", mesh, progress, checkpoint, work).on_mesh_of(states)
    rows = Rows((states, state), count)
    return _conditional(launch, model_at, rows, request, as_key(key), chunk_size, bool(keep_state))


@launched
def _conditional(
    engine: Engine,
    model_at: Callable[[Any], Model],
    rows: Rows,
    request: Request,
    key: PRNGKeyArray,
    chunk_size: int | None,
    keep_state: bool,
) -> Any:
    def one(scenario: tuple[Array, PyTree, TailState | None]) -> TailEstimate:
        number, outer_state, resumed = scenario
        model = model_at(outer_state)
        check_model(model, "model_at(state)")
        estimate = run_model(model, request, jax.random.fold_in(key, number), resumed)
        return estimate if keep_state else dataclasses.replace(estimate, state=None)

    scenarios = (rows.numbers(engine.devices), *rows.tree)
    first = jax.tree.map(lambda x: x[0], scenarios)
    traced = trace("model_at", one, first)
    size = chunk_size or chains_at_once(traced, first)
    return Rows(map_scenarios(traced, scenarios, rows.count, size, engine, glance_at), rows.count)


def _as_scenarios(states: PyTree) -> tuple[PyTree, int]:
    def is_rows(x: Any) -> bool:
        return isinstance(x, list)

    if isinstance(states, tuple) and all(isinstance(x, int | float) for x in states):
        states = list(states)
    states = jax.tree.map(lambda x: as_array("states", x), states, is_leaf=is_rows)
    shapes = [x.shape for x in jax.tree.leaves(states)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "`states` must hold arrays with one row per scenario, as many in each and at least "
            f"one. Its shapes are {shapes}."
        )
    return states, lengths.pop()
