"""Gradient descent in rounds, for all the learners.

The engine's driver takes the steps of a round in one compiled loop. Between rounds, a stopping rule
in Python looks at the model, and the journal may save the state. On a mesh each device takes its
share of every batch, and the gradients are pooled once a step.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum, compiled
from jaxrisk._engine import ALONE, Batch, Budget, Devices, Engine, Rows, drive, launched, set_free
from jaxrisk.learn._data._sources import RowSource
from jaxrisk.learn._networks import weights_of, with_weights
from jaxrisk.learn._training._journal import Journal


class Optimizer(Protocol):
    """An Optax optimiser as a pytree, whose `update` is also given the value of the objective."""

    def init(self, weights: PyTree, /) -> optax.OptState: ...

    def update(
        self, gradient: PyTree, state: optax.OptState, weights: PyTree, value: Array, /
    ) -> tuple[PyTree, optax.OptState]: ...


class Objective(Protocol):
    def mean_score(self, model: PyTree, rows: tuple, usual: Array | None) -> tuple[Array, Array]:
        """The mean score of some rows, and the mean of any size that they are weighed against.

        If they are only part of a batch, `usual` stands for that mean over the whole.
        """
        ...

    def penalty(self, model: PyTree) -> Array | float: ...


class TrainingState(NamedTuple):
    weights: PyTree
    average: PyTree
    optimizer: optax.OptState
    score: RunningSum
    usual: Array


class TrainingKernel(eqx.Module):
    """One gradient step, as a kernel for the driver.

    Attributes:
        model: A state's weights take the place of its own.
        forgetting: The share of each step in the moving average of the weights.
    """

    objective: Objective
    optimizer: Optimizer
    model: PyTree
    forgetting: float
    devices: Devices = eqx.field(static=True, default=ALONE)

    def step(self, state: TrainingState, batch: Batch) -> TrainingState:
        """Every batch is full. It holds a device's rows, and the weight of that device."""
        rows, weight = batch.draws
        alone = self.devices.count == 1

        def total(weights: PyTree) -> tuple[Array, PyTree]:
            model = with_weights(self.model, weights)
            # If rows came sorted by loss, a device's own mean would weigh them by their loss, and
            # shift the quantiles. That of the whole batch before costs no second exchange.
            means = self.objective.mean_score(model, rows, None if alone else state.usual)
            penalty = self.objective.penalty(model)
            return means[0] + penalty, (means, penalty)

        gradient, (means, penalty) = jax.grad(total, has_aux=True)(state.weights)
        if not alone:
            gradient, means = self._pooled((gradient, means), weight[0])
        score, usual = means
        # Optax raises floats to integer powers, which a user's strict promotion would refuse.
        with jax.numpy_dtype_promotion("standard"):
            updates, optimizer = self.optimizer.update(
                gradient, state.optimizer, state.weights, score + penalty
            )
        weights = optax.apply_updates(state.weights, updates)
        average = optax.incremental_update(weights, state.average, self.forgetting)
        return TrainingState(weights, average, optimizer, state.score.add(score), usual)

    def record(self, state: TrainingState) -> PyTree:
        return state.score.value

    def _pooled(self, summary: PyTree, weight: Array) -> PyTree:
        """The weighted mean over the devices, by one exchange."""
        vector, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(weight.dtype), summary))
        means = unravel(self.devices.sum(weight * vector))
        return jax.tree.map(lambda mean, own: mean.astype(own.dtype), means, summary)


def take_steps(
    kernel: TrainingKernel,
    state: TrainingState,
    source: RowSource,
    key: PRNGKeyArray,
    budget: Budget,
) -> tuple[TrainingState, Array]:
    """The state after `budget`, and whether it is finite. A round's first step clears the score."""
    parts, rest = source.parts, source.holding(())
    return source.sharding.run(_steps, parts, kernel, state, rest, key, budget)


@launched
def _steps(
    engine: Engine,
    parts: Rows,
    kernel: TrainingKernel,
    state: TrainingState,
    source: RowSource,
    key: PRNGKeyArray,
    budget: Budget,
) -> tuple[TrainingState, Array]:
    state = state._replace(score=state.score.replace(source.step == 0, jnp.zeros_like(state.usual)))
    kernel = dataclasses.replace(kernel, devices=engine.devices)
    # The budget knows of no other devices, so each takes every step, on rows of its own.
    own, key = source.holding(parts.tree), source.stream(key, engine.devices)
    end = drive(kernel, state, own, key, budget).state
    finite = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves((end.score.value, end.average))]
    return end, jnp.all(jnp.stack(finite))


# So that the rows of a round can be counted in an int32.
_MOST_ROWS_A_ROUND = 2**21


class Schedule(NamedTuple):
    """`rounds` of `steps` batches. With `averaged`, a round gives a moving mean of the weights.

    It does not depend on the devices, so a training can go on with others.
    """

    batch_size: int
    steps: int
    rounds: int
    averaged: bool

    @classmethod
    def of(cls, rows: int, batch_size: int, rounds: int, *, averaged: bool) -> "Schedule":
        """About `rounds` rounds, which take `rows` rows in all, rounded up to whole rounds."""
        total = -(-rows // batch_size)
        steps = max(1, min(total // rounds, _MOST_ROWS_A_ROUND // batch_size))
        return cls(batch_size, steps, -(-total // steps), averaged)


class TrainedRound(NamedTuple):
    """The model after `rows` rows, the round's mean score, and whether all is finite."""

    model: PyTree
    rows: int
    score: float
    finite: bool


class StoppingRule(Protocol):
    """What a learner makes of the rounds so far. It is a pytree that a file can hold."""

    def after(self, round_: TrainedRound, evidence: Any, /) -> Self: ...

    @property
    def stops(self) -> bool: ...

    @property
    def shown(self) -> dict[str, float]: ...


J = TypeVar("J", bound=StoppingRule)


class Training(NamedTuple):
    """One network's training. `optimizer` is ours, or is traced for the weights of the model."""

    objective: Objective
    optimizer: Optimizer
    source: RowSource
    schedule: Schedule
    key: PRNGKeyArray

    def run(self, model: PyTree, rule: J, evidence: Any, journal: Journal) -> J:
        """The `rule` once it has stopped the training of `model`, or seen all of it."""
        schedule, sharding = self.schedule, self.source.sharding
        forgetting = 1 / schedule.steps if schedule.averaged else 1.0
        kernel = TrainingKernel(self.objective, self.optimizer, model, forgetting)
        arrays, structure = jax.tree.flatten(self._first_state(model))
        steps, rows, arrays, rule = journal.noted() or (0, 0, arrays, rule)
        state = sharding.copied(structure.unflatten(arrays))
        share, total = sharding.share(schedule.batch_size), schedule.steps * schedule.rounds
        while steps < total and not rule.stops:
            # How a round is cut up changes nothing in its result.
            round_, step = divmod(steps, schedule.steps)
            count = min(journal.stride_after(steps), schedule.steps - step)
            source, budget = self.source.at(round_, step, rows), Budget.of(count * share, share)
            state, finite = jax.block_until_ready(
                take_steps(kernel, state, source, self.key, budget)
            )
            steps, rows = steps + count, rows + count * share * sharding.count
            if step + count == schedule.steps:
                model = with_weights(model, set_free(state.average, None))
                score = float(state.score.value) / schedule.steps
                rule = rule.after(TrainedRound(model, rows, score, bool(finite)), evidence)
            journal.note((steps, rows, jax.tree.leaves(state), rule), steps / total, rule.shown)
        return rule

    def _first_state(self, model: PyTree) -> TrainingState:
        weights = weights_of(model)
        # That of the last layer, and so of the rows. A user's network may have another.
        dtype = list(weights.values())[-1].dtype
        zero, one = jax.device_put((np.zeros((), dtype), np.ones((), dtype)))
        optimizer = _start(self.optimizer, weights)
        return TrainingState(weights, weights, optimizer, RunningSum(zero, zero), one)


@compiled
def _start(optimizer: Optimizer, weights: PyTree) -> optax.OptState:
    return optimizer.init(weights)
