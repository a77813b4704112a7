"""A question about the law of a model's loss, by any method, in one pass over its draws."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    compiled_quickly,
    enable_x64,
    gradient_of,
    has_forward_mode,
    held,
    to_device,
    with_jacobian,
)
from jaxrisk._engine import Budget, Engine, Launch, launched, total
from jaxrisk._model import HostModel, LossModel
from jaxrisk.noise import LANES
from jaxrisk.tail._host._histogram import histogram_on_host
from jaxrisk.tail._law._answer import Answer
from jaxrisk.tail._law._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk.tail._law._law import Law, Question, linear_change
from jaxrisk.tail._method import Method, Pilot, pilot_key
from jaxrisk.tail._source import Source
from jaxrisk.tail._task import Task

# From a dtype and a number of cells, the question with the user's functions traced for those.
Asking = Callable[[Any, int], Question]


class Aim(NamedTuple):
    """The probabilities of the tails that matter, and any losses at which bins must end."""

    tails: Array
    marks: Any


def answer_for_model(
    launch: Launch, model: LossModel, task: Task, ask: Asking, aim: Aim, key: PRNGKeyArray
) -> Answer:
    """`model` is traced. That of the host is read in float64, and rounded at the end."""
    if not isinstance(model, HostModel):
        shape = jax.ShapeDtypeStruct((2,), model._dtype)
        cells = len(jax.eval_shape(Grid.of, shape, jnp.asarray(aim.marks)).edges) + 1
        return _simulated(launch, model, task, ask(model._dtype, cells), aim.tails, key)

    grid, histogram, pilot, is_weighted = _on_host(launch, model, task, aim, key)
    with enable_x64():
        question = ask(np.dtype(float), len(grid.edges) + 1)
        answer = _read(question, grid, histogram, is_weighted)
        answer = jax.device_get(_after_pilot(answer, jax.device_get(pilot)))
    return to_device(answer)


@launched
def _on_host(engine: Engine, model: HostModel, task: Task, aim: Aim, key: PRNGKeyArray) -> Any:
    pilot, request = _piloted(task.method, model, aim.tails, key, task.request)
    return (
        *histogram_on_host(task.method, model, pilot.plan, request, aim.marks, key),
        pilot,
        task.method.method.weighted,  # pyright: ignore[reportAttributeAccessIssue]
    )  # pyright: ignore[reportAttributeAccessIssue]


@compiled_quickly
def _read(question: Question, grid: Grid, histogram: Histogram, is_weighted: bool) -> Answer:
    return Answer.of(question, Law.of(grid, histogram, is_weighted))[0]


@launched
def _simulated(
    engine: Engine,
    model: LossModel,
    task: Task,
    question: Question,
    tails: Array,
    key: PRNGKeyArray,
) -> Answer:
    method = task.method
    request = task.request.on(engine).with_blocks_up_to(method._largest_block(model, key))
    pilot, request = _piloted(method, model, tails, key, request)
    budget, size = request.budget, request.budget.batch_size
    how = method._extrapolation(model, pilot.plan, key, budget)
    first = method.source(model, pilot.plan, key, size) if how is None else how.first

    losses = held(first).block(key, jnp.int32(0))[0][:FIRST_DRAWS]
    grid = engine.pinned((key, budget.steps), Grid.of(losses, held(question.marks)))
    if how is None:
        answer = _of_source(first, question, grid, key, budget, first.replicated, 0)
    else:

        def of_setting(setting: Array) -> Answer:
            return _of_source(how.source_at(setting), question, grid, key, budget, True, setting)

        answer = jax.lax.map(of_setting, how.settings).extrapolated(how)
    return _after_pilot(answer, pilot)


def _piloted(
    method: Method, model: LossModel, tails: Array, key: PRNGKeyArray, request: Any
) -> tuple[Pilot, Any]:
    """The pilot, and the request less its cost."""
    tails = held(tails).astype(model._dtype)
    pilot = held(method.plan(held(model), tails, pilot_key(key), request.budget))
    return pilot, request._replace(budget=request.budget.less(jnp.asarray(pilot.cost, jnp.int32)))


def _after_pilot(answer: Answer, pilot: Pilot) -> Answer:
    answer = answer._replace(cost=answer.cost + jnp.asarray(pilot.cost).astype(answer.cost.dtype))
    return answer if pilot.doubt is None else answer.with_doubt(jnp.asarray(pilot.doubt))


def _of_source(
    source: Source,
    question: Question,
    grid: Grid,
    key: PRNGKeyArray,
    budget: Budget,
    by_lane: bool,
    setting: Any,
) -> Answer:
    still = held(source)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> Histogram:
        return Histogram.of(grid, LANES if by_lane else 1, *_block(still, key, block), count)

    law = Law.of(grid, total(terms, key, budget, context=(grid, setting)), source.weighted)
    answer, reading = Answer.of(question, law)
    scale = jnp.where(jnp.isnan(reading.values), jnp.nan, 1 / law.cells.mass.sum())[:, None]
    tables = reading.influence * scale, reading.pathwise * scale, law.cells.mean
    jacobian = eqx.Partial(_jacobian, grid, tables, key, budget.on(Engine(budget.engine.devices)))
    change = with_jacobian(jnp.zeros_like(answer.values), source, jacobian)
    return answer._replace(values=answer.values + change)


def _block(source: Source, key: PRNGKeyArray, block: Array) -> tuple[Array, Array]:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    losses, weights = source.block(key, block)
    return losses, jnp.ones_like(losses) if weights is None else jnp.where(
        weights < 1e-23, 0, weights
    )


def _jacobian(
    grid: Grid, tables: Any, key: PRNGKeyArray, budget: Budget, moving: PyTree, fixed: PyTree
) -> PyTree:
    def change(key: PRNGKeyArray, block: Array, count: Array, moving: PyTree) -> Array:
        losses, weights = _block(eqx.combine(moving, fixed), key, block)
        weights = jnp.where(jnp.arange(len(losses), dtype=jnp.int32) < count, weights, 0)
        return linear_change(*tables, grid.bins_of(held(losses)), losses, weights)  # pyright: ignore[reportCallIssue]

    def terms(*place: Array) -> PyTree:
        of_block = functools.partial(change, *place)
        has_few_inputs = sum(x.size for x in jax.tree.leaves(moving)) < len(tables[0])
        if has_few_inputs and has_forward_mode(of_block, moving):
            return jax.jacfwd(of_block)(moving)
        return gradient_of(of_block, moving)

    return total(terms, key, budget)
