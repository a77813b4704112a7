"""`var_es` as a plain call on a CPU: the run of `Method._run`, in programs that compile apart."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import IN_ONE_THREAD, QUICKLY, bound, supported
from jaxrisk._engine import (
    Budget,
    Driver,
    Engine,
    Launch,
    Loop,
    block_bytes,
    drive_in_threads,
    resumed_key,
)
from jaxrisk._model import Model
from jaxrisk.noise import LANES
from jaxrisk.tail._method import Pilot, PlannedState, Sampling, after_pilot
from jaxrisk.tail._request import Request
from jaxrisk.tail._stream import driver_for, estimate_at, wrong_state
from jaxrisk.tail._summary._estimate import TailEstimate
from jaxrisk.tail._summary._kernel import TailKernel, TailState
from jaxrisk.tail._task import Task, judged

# The widest array of a group of lanes takes about this much.
_GROUP_BYTES = 2**16


def suits_threads(launch: Launch, model: Any, task: Task, key: PRNGKeyArray, state: Any) -> bool:
    """A method with a `source` of its own may not draw as its class attributes say."""
    method = task.method
    is_usual = (
        isinstance(method, Sampling) and type(method).source.__module__ == Sampling.__module__
    )
    return is_usual and isinstance(model, Model) and launch.suits_threads((model, task, key, state))


def estimate_in_threads(
    launch: Launch, model: Model, task: Task, key: PRNGKeyArray, state: Any
) -> TailEstimate:
    method, request, quickly = task.method, task.request, supported(QUICKLY)
    assert isinstance(method, Sampling)
    with launch.running((model, task, key, state)) as watch:
        request, pilot = request.on(Engine(watch=watch)), Pilot()
        if isinstance(state, PlannedState):
            pilot, state = Pilot(state.plan, state.pilot_cost, state.doubt), state.tail
        elif method._has_pilot:
            pilot, budget = bound(_pilot, quickly, method, model, request, key, state)()
            request = request._replace(budget=budget)
        if not isinstance(state, TailState | None):
            raise wrong_state(state)

        sizes = request._replace(
            level=None, tolerance=None, history=None, budget=request.budget.on(Engine())
        )  # pyright: ignore[reportArgumentType]
        make = bound(
            _blocks, supported(IN_ONE_THREAD), method, model, pilot.plan, sizes, donates=True
        )
        kernel = TailKernel(request.level, method.weighted, method._is_replicated(model.noise))
        run = kernel, model._dtype, request, key, state
        run_key = key if state is None else resumed_key(key, state.steps)
        batch = jax.ShapeDtypeStruct((request.budget.batch_size,), model._dtype)
        batch = (batch, batch) if method.weighted else batch
        described = (None, None) if pilot.plan is None else (method, model.noise)
        finish = bound(_finish, quickly, run, pilot, *described)
        return launch.awaited(
            drive_in_threads(make, batch, run_key, finish, driver_for, run), watch
        )


def _pilot(
    method: Sampling, model: Model, request: Request, key: PRNGKeyArray, state: Any
) -> tuple[Pilot, Budget]:
    size = method._block_size(model, request, key)
    pilot, request, _ = method._start(model, request, key, state, size)
    return pilot, request.budget


def _blocks(
    method: Sampling,
    model: Model,
    plan: PyTree,
    request: Request,
    rows: PyTree,
    key: PRNGKeyArray,
    first: Array,
    count: Array,
) -> PyTree:
    """`rows`, with the batches of `count` steps in the first ones."""
    most, step = method._most_at_once(model, key), request.budget.batch_size
    size = request.with_blocks_up_to(most).budget.batch_size
    lane_bytes, parts = block_bytes() // most * (size // LANES), step // size
    group = int(np.clip(_GROUP_BYTES // max(lane_bytes, 1), 1, LANES))
    source = method.source(model, plan, key, size)
    # The last step may end before its last block.
    blocks = jax.lax.min(count * parts, request.budget.in_batches_of(size).steps - first * parts)
    return source._fill(rows, key, first * parts, blocks, group)


def _finish(
    run: Any, pilot: Pilot, method: Sampling | None, noise: PyTree, loop: Loop
) -> TailEstimate:
    driver: Driver = driver_for(*run)[0]
    end, kernel, request = driver.finish(loop), run[0], run[2]
    bare = estimate_at(driver, end)
    estimate = after_pilot(bare, pilot, pilot.cost)
    if method is not None:
        estimate = method._described(estimate, noise, run[3], lambda: kernel.gains(end.state, bare))
    return dataclasses.replace(judged(estimate, request.tolerance), alpha=request.level.alpha)
