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
    stop_gradient,
    to_device,
    with_jacobian,
)
from jaxrisk._engine import Budget, Engine, Launch, Source, launched, stacked, total
from jaxrisk._measures._answer import Answer
from jaxrisk._measures._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk._measures._host_histogram import histograms_on_host
from jaxrisk._measures._law import Law, Question, linear_change
from jaxrisk._methods import Extrapolation, Method, Pilot, Request, Task, over_entries, pilot_key
from jaxrisk._model import Entries, HostModel, LossModel
from jaxrisk.noise import LANES

# From a dtype and a number of cells, the question with the user's functions traced for those.
Asking = Callable[[Any, int], Question]


class Aim(NamedTuple):
    """The probabilities of the tails that matter, and any losses at which bins must end."""

    tails: Array
    marks: Any


def answer_for_model(
    launch: Launch, model: LossModel, task: Task, ask: Asking, aim: Aim, key: PRNGKeyArray
) -> tuple[Answer, Entries]:
    """The answer, with a first axis for the loss's entries if it has any; and their layout.

    `model` is traced. That of the host is read in float64, and rounded at the end.
    """
    if not isinstance(model, HostModel):
        assert task.entries is not None
        return _simulated(
            launch, model, task, asked_of(model, ask, aim), aim.tails, key
        ), task.entries

    entries, grids, histograms, pilot, source = _on_host(launch, model, task, aim, key)
    with enable_x64():
        question = ask(np.dtype(float), len(grids[0].edges) + 1)
        pairs = zip(grids, histograms, strict=True)
        answers = [_read(question, *pair, source.weighted, source.replicated) for pair in pairs]
        answers = jax.device_get([after_pilot(x, jax.device_get(pilot)) for x in answers])
    return to_device(answers[0] if entries.is_one_loss else stacked(answers)), entries


def asked_of(model: LossModel, ask: Asking, aim: Aim) -> Question:
    """The question, for the dtype of a model in JAX and for the bins that its run will have."""
    shape = jax.ShapeDtypeStruct((2,), model._dtype)
    return ask(model._dtype, len(jax.eval_shape(Grid.of, shape, jnp.asarray(aim.marks)).edges) + 1)


@launched
def _on_host(engine: Engine, model: HostModel, task: Task, aim: Aim, key: PRNGKeyArray) -> Any:
    pilot, request = piloted(task.method, model, aim.tails, key, task.request)
    method, by_entry = task.method, not task.is_for_one_loss
    found = histograms_on_host(method, model, pilot.plan, request, aim.marks, key, by_entry)
    return *found, pilot, method.source(model, pilot.plan, key, request.budget.batch_size)


@compiled_quickly
def _read(
    question: Question, grid: Grid, histogram: Histogram, is_weighted: bool, replicated: bool
) -> Answer:
    return Answer.of(question, Law.of(grid, histogram, is_weighted), replicated)[0]


class Planned(NamedTuple):
    """What is fixed before the pass over a model's draws.

    Attributes:
        first: The source of the draws; for a biased method, that of its first setting.
        how: How a biased method combines its settings, or None.
    """

    pilot: Pilot
    budget: Budget
    how: Extrapolation | None
    first: Source
    grid: Grid

    @classmethod
    def of(
        cls, engine: Engine, model: LossModel, task: Task, aim: Aim, key: PRNGKeyArray
    ) -> "Planned":
        method = task.method
        request = task.request.on(engine).with_blocks_up_to(method.largest_block(model, key))
        pilot, request = piloted(method, model, aim.tails, key, request)
        budget, size = request.budget, request.budget.batch_size
        how = method.extrapolation(model, pilot.plan, key, budget)
        first = (
            method.source(model, pilot.plan, key, size)
            if how is None
            else how.source_at(how.settings[0])
        )
        losses = stop_gradient(first).block(key, jnp.int32(0))[0][:FIRST_DRAWS]
        grid = engine.pinned((key, budget.steps), Grid.of(losses, stop_gradient(aim.marks)))
        return cls(pilot, budget, how, first, grid)

    def histogram(self, source: Source, key: PRNGKeyArray, lanes: int, setting: Any) -> Histogram:
        """One pass over the draws, with sums for each of 32 `lanes`, or for 1."""
        still = stop_gradient(source)

        def terms(key: PRNGKeyArray, block: Array, count: Array) -> Histogram:
            return Histogram.of(self.grid, lanes, *weighted_block(still, key, block), count)

        return total(terms, key, self.budget, context=(self.grid, setting))


@launched
def _simulated(
    engine: Engine,
    model: LossModel,
    task: Task,
    question: Question,
    tails: Array,
    key: PRNGKeyArray,
) -> Answer:
    def answer(model: LossModel, request: Request, _: None) -> Answer:
        planned = Planned.of(request.budget.engine, model, task, Aim(tails, question.marks), key)
        return _of_plan(planned, question, key)

    if task.entries is None or task.entries.is_one_loss:
        return answer(model, task.request.on(engine), None)
    return over_entries(answer, model, task.request.on(engine), key, task.entries.size)


def _of_plan(planned: Planned, question: Question, key: PRNGKeyArray) -> Answer:
    if (how := planned.how) is None:
        answer = _of_source(planned.first, question, planned, key, planned.first.replicated, 0)
    else:

        def of_setting(setting: Array) -> Answer:
            return _of_source(how.source_at(setting), question, planned, key, True, setting)

        answer = jax.lax.map(of_setting, how.settings).extrapolated(how)
    return after_pilot(answer, planned.pilot)


def piloted(
    method: Method, model: LossModel, tails: Array, key: PRNGKeyArray, request: Any
) -> tuple[Pilot, Any]:
    """The pilot, and the request less its cost."""
    tails = stop_gradient(tails).astype(model._dtype)
    pilot = stop_gradient(method.plan(stop_gradient(model), tails, pilot_key(key), request.budget))
    return pilot, request._replace(budget=request.budget.less(jnp.asarray(pilot.cost, jnp.int32)))


def after_pilot(answer: Answer, pilot: Pilot) -> Answer:
    answer = answer._replace(cost=answer.cost + jnp.asarray(pilot.cost).astype(answer.cost.dtype))
    return answer if pilot.doubt is None else answer.with_doubt(jnp.asarray(pilot.doubt))


def _of_source(
    source: Source,
    question: Question,
    planned: Planned,
    key: PRNGKeyArray,
    replicated: bool,
    setting: Any,
) -> Answer:
    grid, budget = planned.grid, planned.budget
    histogram = planned.histogram(source, key, LANES, setting)
    law = Law.of(grid, histogram, source.weighted)
    answer, reading = Answer.of(question, law, replicated)
    scale = jnp.where(jnp.isnan(reading.values), jnp.nan, 1 / law.cells.mass.sum())[:, None]
    tables = reading.influence * scale, reading.pathwise * scale, law.cells.mean
    jacobian = eqx.Partial(_jacobian, grid, tables, key, budget.on(Engine(budget.engine.devices)))
    change = with_jacobian(jnp.zeros_like(answer.values), source, jacobian)
    return answer._replace(values=answer.values + change)


def weighted_block(source: Source, key: PRNGKeyArray, block: Array) -> tuple[Array, Array]:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    losses, weights = source.block(key, block)
    return losses, jnp.ones_like(losses) if weights is None else jnp.where(
        weights < 1e-23, 0, weights
    )


def _jacobian(
    grid: Grid, tables: Any, key: PRNGKeyArray, budget: Budget, moving: PyTree, fixed: PyTree
) -> PyTree:
    def change(key: PRNGKeyArray, block: Array, count: Array, moving: PyTree) -> Array:
        losses, weights = weighted_block(eqx.combine(moving, fixed), key, block)
        weights = jnp.where(jnp.arange(len(losses), dtype=jnp.int32) < count, weights, 0)
        return linear_change(*tables, grid.bins_of(stop_gradient(losses)), losses, weights)  # pyright: ignore[reportCallIssue]

    def terms(*place: Array) -> PyTree:
        of_block = functools.partial(change, *place)
        has_few_inputs = sum(x.size for x in jax.tree.leaves(moving)) < len(tables[0])
        if has_few_inputs and has_forward_mode(of_block, moving):
            return jax.jacfwd(of_block)(moving)
        return gradient_of(of_block, moving)

    return total(terms, key, budget)
