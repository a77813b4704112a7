"""Steps of gradient descent, as a kernel of the driver. Devices exchange one vector a step."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum
from jaxrisk._engine import ALONE, Batch, Budget, Devices, Engine, Rows, drive, launched
from jaxrisk.learn._data._sources import RowSource
from jaxrisk.learn._networks import with_weights


class Objective(Protocol):
    def mean_score(self, model: Any, rows: tuple, usual: Array | None) -> tuple[Array, Array]:
        """Of some rows. Second is the mean of any size that they are weighed against.

        If they are only part of a batch, `usual` stands for that mean over the whole.
        """
        ...

    def penalty(self, model: Any) -> Array | float: ...


class TrainingState(NamedTuple):
    weights: PyTree
    average: PyTree
    optimizer: optax.OptState
    score: RunningSum
    usual: Array


class TrainingKernel(eqx.Module):
    """A state's weights take the place of those in `model`."""

    objective: Objective
    optimizer: Any
    model: PyTree
    forgetting: float
    devices: Devices = eqx.field(static=True, default=ALONE)

    def step(self, state: TrainingState, batch: Batch) -> TrainingState:
        """Every batch is full. It holds a device's rows, and the weight of that device."""
        rows, weight = batch.draws
        alone = self.devices.count == 1

        def total(weights: PyTree) -> tuple[Array, tuple[Any, Any]]:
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
