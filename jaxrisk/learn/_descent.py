"""Steps of gradient descent, as a kernel of the driver. Devices exchange one vector a step."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import compiled
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._sources import Source
from jaxrisk.sa import Batch, RunningSum
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive


class Objective(Protocol):
    def mean_score(self, model: Any, rows: tuple, usual: Array | None) -> tuple[Array, Array]:
        """Of some rows. Second is the mean of any size that they are weighed against.

        If they are only part of a batch, `usual` stands for that mean over the whole.
        """
        ...

    def penalty(self, model: Any) -> Array | float: ...


class DescentState(NamedTuple):
    weights: PyTree
    average: PyTree
    optimizer: optax.OptState
    score: RunningSum
    usual: Array


class Descent(eqx.Module):
    """The kernel. `fixed` is the part of the model that is not trained."""

    objective: Objective
    optimizer: Any
    fixed: PyTree
    forgetting: float
    devices: Devices

    def step(self, state: DescentState, batch: Batch) -> DescentState:
        """Every batch is full. It holds a device's rows, and the weight of that device."""
        rows, weight = batch.draws
        alone = self.devices.mesh is None

        def total(weights: PyTree) -> tuple[Array, tuple[Array, Array]]:
            model = eqx.combine(weights, self.fixed)
            # If rows came sorted by loss, a device's own mean would weigh them by their loss, and
            # shift the quantiles. That of the whole batch before costs no second exchange.
            means = self.objective.mean_score(model, rows, None if alone else state.usual)
            return means[0] + self.objective.penalty(model), means

        summary = jax.grad(total, has_aux=True)(state.weights)
        if not alone:
            summary = self._pooled(summary, weight[0])
        gradient, (score, usual) = summary
        # Optax raises floats to integer powers, which a user's strict promotion would refuse.
        with jax.numpy_dtype_promotion("standard"):
            updates, optimizer = self.optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        average = optax.incremental_update(weights, state.average, self.forgetting)
        return DescentState(weights, average, optimizer, state.score.add(score), usual)

    def record(self, state: DescentState) -> PyTree:
        return state.score.value

    def _pooled(self, summary: PyTree, weight: Array) -> PyTree:
        """The weighted mean over the devices, by one exchange."""
        vector, unravel = ravel_pytree(jax.tree.map(lambda x: x.astype(weight.dtype), summary))
        means = unravel(self.devices.sum(weight * vector))
        return jax.tree.map(lambda mean, own: mean.astype(own.dtype), means, summary)


@compiled
def take_steps(
    kernel: Descent, state: DescentState, source: Source, key: PRNGKeyArray, budget: Budget
) -> tuple[DescentState, Array]:
    """The state after `budget`, and whether it is finite. A round's first step clears the score."""
    state = state._replace(score=state.score.replace(source.step == 0, jnp.zeros_like(state.usual)))

    def on_device(own: PyTree) -> DescentState:
        return drive(kernel, state, source.holding(own), source.stream(key), budget).state

    end = kernel.devices.each(on_device, source.parts)
    finite = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves((end.score.value, end.average))]
    return end, jnp.all(jnp.stack(finite))
