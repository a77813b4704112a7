"""`Method.run` as a plain call on a CPU, in programs that compile apart.

The pilot and the blocks of losses depend on the model. The summary and its reading do not, so they
compile once in a process. `_engine/_threads.py` says why threads make the blocks.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, compiled_quickly
from jaxrisk._engine import (
    ENTRY_AXIS,
    Budget,
    Driver,
    Engine,
    Fold,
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
from jaxrisk._model import LossModel, Model
from jaxrisk._summaries import TailEstimate, TailKernel, TailState


def suits_threads(
    launch: Launch, model: LossModel, task: Task, key: PRNGKeyArray, state: PyTree
) -> bool:
    """A method that defines more than a `sampler` and a `plan` may not run as this file assumes."""
    own = type(task.method)
    is_usual = all(
        getattr(own, name) in (getattr(Sampling, name), getattr(Plain, name))
        for name in ("source", "run", "extrapolation", "cost_of_a_draw")
    )
    return is_usual and isinstance(model, Model) and launch.suits_threads((model, task, key, state))


def estimate_in_threads(
    launch: Launch, model: LossModel, task: Task, key: PRNGKeyArray, state: PyTree
) -> TailEstimate:
    """`task.estimate`, for a call that `suits_threads`."""
    method, request, entries = task
    assert isinstance(method, Sampling) and isinstance(model, Model) and entries is not None
    count, axis = (None, None) if entries.is_one_loss else (entries.size, ENTRY_AXIS)
    with launch.running((model, task, key, state)) as watch:
        request, pilot = request.on(Engine(watch=watch, entry_axis=axis)), Pilot()
        state = entries.joined("state", state)
        if isinstance(state, PlannedState):
            pilot, state = Pilot(state.plan, state.pilot_cost, state.doubt), state.tail
        elif method.has_pilot:
            pilot, budget = _pilot(method, model, request, key, state)
            request = request._replace(budget=budget)
        if not isinstance(state, TailState | None):
            raise wrong_state(state)

        block_size, budget = block_size_of(method, model, request, key), steps_of(request)
        step_size = budget.batch_size
        steps = steps_a_job(
            work_of(model, step_size) + step_size * ((count or 1) - 1), int(budget.steps)
        )
        run_key = key if state is None else resumed_key(key, np.ravel(state.steps)[0])
        sizes = _Sizes(block_size, step_size, steps, count)
        make = _batches.bind(method, model, pilot.plan, run_key, sizes)

        kernel = TailKernel(request.level, method.weighted, is_replicated(method, model.noise))
        fold = Fold(driver_for, (kernel, model._dtype, request, key), state, count)
        loop = drive_in_threads(fold, make, steps, step_size)
        described = (None, None) if pilot.plan is None else (method, model.noise)
        estimate = launch.awaited(_finish(fold, loop, pilot, *described, rows_behind(model)), watch)
    return entries.results(estimate, lambda estimate, labels: estimate._labelled(*labels))


class _Sizes(NamedTuple):
    """The draws of a block and of a step, the steps of a job, and any entries of the loss."""

    block: int
    step: int
    steps: int
    entries: int | None


@compiled_quickly
def _pilot(
    method: Sampling, model: Model, request: Request, key: PRNGKeyArray, state: PyTree
) -> tuple[Pilot, Budget]:
    size = block_size_of(method, model, request, key)
    pilot, request, _ = pilot_or_resumed(method.plan, model, request, key, state, size)
    return pilot, request.budget


@functools.partial(compiled, one_thread=True)
def _batches(
    method: Sampling, model: Model, plan: PyTree, key: PRNGKeyArray, sizes: _Sizes, first: Array
) -> PyTree:
    """Those of one job, from step `first` on. Their axes are any entries, the step and the draw."""

    def of_model(model: Model) -> PyTree:
        source, blocks = method.source(model, plan, key, sizes.block), sizes.step // sizes.block
        batches = source._batch(key, first * blocks, sizes.steps * blocks)
        return jax.tree.map(lambda x: x.reshape(sizes.steps, sizes.step), batches)

    if sizes.entries is None:
        return of_model(model)
    places = jnp.arange(sizes.entries, dtype=jnp.int32)
    return jax.vmap(lambda place: of_model(model._entry(place, key)))(places)


@compiled_quickly
def _finish(
    fold: Fold, loop: Loop, pilot: Pilot, method: Sampling | None, noise: PyTree, rows: Array | None
) -> TailEstimate:
    kernel, _, request, key = fold.arguments

    def finish(driver: Driver, _: PyTree, loop: Loop) -> TailEstimate:
        end = driver.finish(loop)
        bare = estimate_at(driver, end)
        estimate = after_pilot(bare, pilot, pilot.cost)
        if method is not None:
            estimate = method._described(
                estimate, noise, key, lambda: kernel.gains(end.state, bare)
            )
        return dataclasses.replace(judged(estimate, request, rows), alpha=request.level.alpha)

    return fold.each(finish, loop)
