"""`conditional_var_es`: one independent run for each scenario."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_array, as_count, as_key
from jaxrisk._compile import bytes_per_item, compiled, trace
from jaxrisk._model import Model, check_model, check_model_at
from jaxrisk.sa import History
from jaxrisk.tail._blocks import block_bytes
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._kernel import TailState
from jaxrisk.tail._streaming import Request, check_state, run_model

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
) -> TailEstimate:
    """`var_es` of `model_at(s)` for each scenario `s`, on independent draws, in bounded memory.

    The result's arrays have the scenarios on their first axis. `n` and the tolerances hold for
    each scenario, and so does `status`. Arguments that are not listed are those of `var_es`.

    Args:
        states: An array with one scenario per row, or a tuple, dict or module of such arrays.
        chunk_size: Scenarios run at once. It changes no draw.
        keep_state: Whether the result can be resumed. By default it can, up to 4,096 pairs of
            scenario and level; beyond that its `state` is None, to save 27 kB a pair.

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
    return _conditional(model_at, states, request, as_key(key), state, chunk_size, keep_state)


@compiled
def _conditional(
    model_at: Callable[[Any], Model],
    states: PyTree,
    request: Request,
    key: PRNGKeyArray,
    state: TailState | None,
    chunk_size: int | None,
    keep_state: bool,
) -> TailEstimate:
    def one(scenario: tuple[Array, PyTree, TailState | None]) -> TailEstimate:
        number, outer_state, resumed = scenario
        model = model_at(outer_state)
        check_model(model, "model_at(state)")
        estimate = run_model(model, request, jax.random.fold_in(key, number), resumed)
        return estimate if keep_state else dataclasses.replace(estimate, state=None)

    count = len(jax.tree.leaves(states)[0])
    scenarios = (jnp.arange(count, dtype=jnp.int32), states, state)
    first = jax.tree.map(lambda x: x[0], scenarios)
    traced = trace("model_at", one, first)
    # A chain holds several arrays as wide as its widest.
    size = chunk_size or max(1, block_bytes() // 8 // bytes_per_item(traced, first))
    return _map_in_chunks(traced, scenarios, count, size)


def _map_in_chunks(function: Callable[[Any], Any], rows: PyTree, count: int, size: int) -> PyTree:
    """Like `lax.map` with a batch size, which would compile a second time for the remainder."""
    chunks = -(-count // size)
    size = -(-count // chunks)
    padded = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    mapped = jax.lax.map(jax.vmap(function), jax.tree.map(lambda x: x[padded], rows))
    return jax.tree.map(lambda x: x.reshape(chunks * size, *x.shape[2:])[:count], mapped)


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
