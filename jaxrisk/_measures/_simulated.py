"""A question about the law of a model in JAX, by any method, in one pass over its draws.

The losses are binned as they are drawn, so memory does not grow with their number. A method with a
bias makes one pass for each of its settings. A derivative, if JAX asks for one, is a second pass.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import gradient_of, has_forward_mode, stop_gradient, with_jacobian
from jaxrisk._engine import Budget, Engine, Launch, Source, launched, total, without_weightless
from jaxrisk._measures._answer import Answer
from jaxrisk._measures._histogram import FIRST_DRAWS, Grid, Histogram
from jaxrisk._measures._law import Aim, Asking, Law, Question, Reading, linear_change
from jaxrisk._methods import Extrapolation, Method, Pilot, Request, Task, over_entries, pilot_key
from jaxrisk._model import Entries, LossModel
from jaxrisk.noise import LANES


def answer_in_jax(
    launch: Launch, model: LossModel, task: Task, ask: Asking, aim: Aim, key: PRNGKeyArray
) -> tuple[Answer, Entries]:
    """The answer, with a first axis for the loss's entries if it has any; and their layout."""
    assert task.entries is not None
    return _simulated(launch, model, task, asked_of(model, ask, aim), aim.tails, key), task.entries


def asked_of(model: LossModel, ask: Asking, aim: Aim) -> Question:
    """The question, for the dtype of a traced model and for the bins that its run will have."""
    shape = jax.ShapeDtypeStruct((2,), model._dtype)
    return ask(model._dtype, len(jax.eval_shape(Grid.of, shape, jnp.asarray(aim.marks)).edges) + 1)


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
        return planned.answer(question, key)

    if task.entries is None or task.entries.is_one_loss:
        return answer(model, task.request.on(engine), None)
    return over_entries(answer, model, task.request.on(engine), key, task.entries.size)


def piloted(
    method: Method, model: LossModel, tails: Array, key: PRNGKeyArray, request: Request
) -> tuple[Pilot, Request]:
    """The method's pilot for these `tails`, and the request less its cost."""
    tails = stop_gradient(tails).astype(model._dtype)
    pilot = stop_gradient(method.plan(stop_gradient(model), tails, pilot_key(key), request.budget))
    return pilot, request._replace(budget=request.budget.less(jnp.asarray(pilot.cost, jnp.int32)))


class Planned(NamedTuple):
    """What is fixed before the pass over a model's draws.

    Attributes:
        budget: The draws that the pilot has left.
        how: How a biased method combines its settings, or None.
        first: The source of the draws; for a biased method, that of its first setting.
    """

    pilot: Pilot
    budget: Budget
    how: Extrapolation | None
    first: Source
    grid: Grid
    cost_of_a_draw: Array | float

    @classmethod
    def of(cls, engine: Engine, model: LossModel, task: Task, aim: Aim, key: PRNGKeyArray) -> Self:
        """Run the pilot, and lay out the bins from the first block."""
        method = task.method
        request = task.request.on(engine).with_blocks_up_to(method.largest_block(model, key))
        pilot, request = piloted(method, model, aim.tails, key, request)
        budget = request.budget
        how = method.extrapolation(model, pilot.plan, key, budget)
        if how is None:
            first = method.source(model, pilot.plan, key, budget.batch_size)
        else:
            first = how.source_at(how.settings[0])
        losses = stop_gradient(first).block(key, jnp.int32(0))[0][:FIRST_DRAWS]
        grid = engine.pinned((key, budget.steps), Grid.of(losses, stop_gradient(aim.marks)))
        return cls(pilot, budget, how, first, grid, method.cost_of_a_draw(budget.draws))

    @property
    def unwatched(self) -> Budget:
        """The same draws, for a later pass that has no part in the bar or the checkpoint."""
        return self.budget.on(Engine(self.budget.engine.devices))

    def histogram(self, source: Source, key: PRNGKeyArray, setting: ArrayLike) -> Histogram:
        """One pass over the draws, with sums for each lane."""
        still = stop_gradient(source)

        def terms(key: PRNGKeyArray, block: Array, count: Array) -> Histogram:
            return Histogram.of(self.grid, LANES, *weighted_block(still, key, block), count)

        return total(terms, key, self.budget, context=(self.grid, setting))

    def answer(self, question: Question, key: PRNGKeyArray) -> Answer:
        """The answer, whose values carry their derivatives by the model."""

        def of_source(source: Source, setting: ArrayLike) -> Answer:
            law = Law.of(self.grid, self.histogram(source, key, setting), source.weighted)
            answer, reading = Answer.of(question, law, source.replicated)
            scale = jnp.where(jnp.isnan(reading.values), jnp.nan, 1 / law.cells.mass.sum())[:, None]
            per_draw = reading._replace(
                influence=reading.influence * scale, pathwise=reading.pathwise * scale
            )
            jacobian = eqx.Partial(
                _jacobian, self.grid, per_draw, law.cells.mean, key, self.unwatched
            )
            change = with_jacobian(jnp.zeros_like(answer.values), source, jacobian)
            return answer._replace(values=answer.values + change)

        if (how := self.how) is None:
            answer = of_source(self.first, 0)
            cost = answer.cost * jnp.asarray(self.cost_of_a_draw).astype(answer.cost.dtype)
            return answer._replace(cost=cost).after(self.pilot)
        answers = jax.lax.map(lambda x: of_source(how.source_at(x), x), how.settings)
        return answers.extrapolated(how).after(self.pilot)


def weighted_block(source: Source, key: PRNGKeyArray, block: Array) -> tuple[Array, Array]:
    """A block's losses and weights. A weight that the engine would drop is 0."""
    losses, weights = source.block(key, block)
    if weights is None:
        return losses, jnp.ones_like(losses)
    return losses, jnp.where(without_weightless(weights, weights) == -jnp.inf, 0, weights)


def summed_jacobian(
    change: Callable[[Array, Array, Array], Array],
    outputs: int,
    grid: Grid,
    key: PRNGKeyArray,
    budget: Budget,
    moving: Source,
    fixed: Source,
) -> PyTree:
    """The Jacobian of the sum over blocks of `change(bins, losses, weights)`, by `moving`.

    `moving` and `fixed` are the two halves of a partitioned source. `change` has so many `outputs`.
    """

    def of_block(key: PRNGKeyArray, block: Array, count: Array, moving: Source) -> Array:
        losses, weights = weighted_block(eqx.combine(moving, fixed), key, block)
        weights = jnp.where(jnp.arange(len(losses), dtype=jnp.int32) < count, weights, 0)
        return change(grid.bins_of(stop_gradient(losses)), losses, weights)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> PyTree:
        of_moving = functools.partial(of_block, key, block, count)
        has_few_inputs = sum(x.size for x in jax.tree.leaves(moving)) < outputs
        if has_few_inputs and has_forward_mode(of_moving, moving):
            return jax.jacfwd(of_moving)(moving)
        return gradient_of(of_moving, moving)

    return total(terms, key, budget)


def _jacobian(
    grid: Grid,
    reading: Reading,
    means: Array,
    key: PRNGKeyArray,
    budget: Budget,
    moving: Source,
    fixed: Source,
) -> PyTree:
    change = functools.partial(linear_change, reading, means)
    return summed_jacobian(change, len(reading.values), grid, key, budget, moving, fixed)
