"""`var_es` as a plain call on a CPU: the run of `Method.run`, in programs that compile apart."""

import dataclasses
import functools
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, compiled_quickly
from jaxrisk._engine import (
    Budget,
    Driver,
    Engine,
    Launch,
    Loop,
    drive_in_threads,
    resumed_key,
    steps_a_job,
    work_of,
)
from jaxrisk._methods._method import Plain, Sampling, block_size_of, is_replicated
from jaxrisk._methods._pilot import Pilot, PlannedState, after_pilot, pilot_or_resumed
from jaxrisk._methods._request import Request
from jaxrisk._methods._resampled import rows_behind
from jaxrisk._methods._stream import driver_for, estimate_at, steps_of, wrong_state
from jaxrisk._methods._task import Task, judged
from jaxrisk._model import Model
from jaxrisk._summaries import TailEstimate, TailKernel, TailState


def suits_threads(launch: Launch, model: Any, task: Task, key: PRNGKeyArray, state: Any) -> bool:
    """A method that defines more than a `sampler` and a `plan` may not run as this file assumes."""
    own = type(task.method)
    is_usual = all(
        getattr(own, name) in (getattr(Sampling, name), getattr(Plain, name))
        for name in ("source", "run", "extrapolation", "cost_of_a_draw")
    )
    is_one_loss = isinstance(model, Model) and task.is_for_one_loss
    return is_usual and is_one_loss and launch.suits_threads((model, task, key, state))


def estimate_in_threads(
    launch: Launch, model: Model, task: Task, key: PRNGKeyArray, state: Any
) -> TailEstimate:
    method, request = task.method, task.request
    assert isinstance(method, Sampling)
    with launch.running((model, task, key, state)) as watch:
        request, pilot = request.on(Engine(watch=watch)), Pilot()
        if isinstance(state, PlannedState):
            pilot, state = Pilot(state.plan, state.pilot_cost, state.doubt), state.tail
        elif method.has_pilot:
            pilot, budget = _pilot(method, model, request, key, state)
            request = request._replace(budget=budget)
        if not isinstance(state, TailState | None):
            raise wrong_state(state)

        size = block_size_of(method, model, request, key)
        budget = steps_of(request)
        steps = steps_a_job(work_of(model, budget.batch_size), int(budget.steps))
        kernel = TailKernel(request.level, method.weighted, is_replicated(method, model.noise))
        run = kernel, model._dtype, request, key, state
        run_key = key if state is None else resumed_key(key, state.steps)
        make = _batches.bind(method, model, pilot.plan, run_key, size, budget.batch_size, steps)
        described = (None, None) if pilot.plan is None else (method, model.noise)
        finish = functools.partial(_finish, run, pilot, *described, rows_behind(model))
        return launch.awaited(drive_in_threads(make, steps, finish, driver_for, run), watch)


@compiled_quickly
def _pilot(
    method: Sampling, model: Model, request: Request, key: PRNGKeyArray, state: Any
) -> tuple[Pilot, Budget]:
    size = block_size_of(method, model, request, key)
    pilot, request, _ = pilot_or_resumed(method.plan, model, request, key, state, size)
    return pilot, request.budget


@functools.partial(compiled, one_thread=True)
def _batches(
    method: Sampling,
    model: Model,
    plan: PyTree,
    key: PRNGKeyArray,
    block_size: int,
    step_size: int,
    steps: int,
    first: Array,
) -> PyTree:
    """Those of so many `steps` from the `first` on, along a first axis."""
    source, blocks = method.source(model, plan, key, block_size), step_size // block_size
    batches = source._batch(key, first * blocks, steps * blocks)
    return jax.tree.map(lambda x: x.reshape(steps, step_size), batches)


@compiled_quickly
def _finish(
    run: Any, pilot: Pilot, method: Sampling | None, noise: PyTree, rows: Array | None, loop: Loop
) -> TailEstimate:
    driver: Driver = driver_for(*run)[0]
    end, kernel, request = driver.finish(loop), run[0], run[2]
    bare = estimate_at(driver, end)
    estimate = after_pilot(bare, pilot, pilot.cost)
    if method is not None:
        estimate = method._described(estimate, noise, run[3], lambda: kernel.gains(end.state, bare))
    return dataclasses.replace(judged(estimate, request, rows), alpha=request.level.alpha)
