"""The steps of `minimize_es`: the gradient of a batch's ES, and the default optimiser."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._model import Model, traced_model
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._score import with_scores
from jaxrisk.sa import Batch, RobbinsMonro, RobbinsMonroState
from jaxrisk.sa._devices import Devices
from jaxrisk.sa._watch import Glance
from jaxrisk.tail._level import Level


class Descent(eqx.Module):
    """It draws for itself, as the noise may depend on the parameters.

    Its state is the chain's, and the ES of the last batch, which stays NaN once a loss has been.
    """

    model_of: Callable[[PyTree], Model]
    chain: RobbinsMonro
    level: Level
    key: PRNGKeyArray
    size: int
    worst: int
    devices: Devices

    def step(
        self, state: tuple[RobbinsMonroState, Array], batch: Batch
    ) -> tuple[RobbinsMonroState, Array]:
        own = jax.value_and_grad(self._own_part)(state[0].params, batch.index)
        es, gradient = self.devices.sum(own)
        return self.chain.move(state[0], gradient), jnp.where(
            jnp.isnan(state[1]), state[1], es.astype(float)
        )

    def _own_part(self, params: PyTree, block: Array) -> Array:
        """This device's part of the batch's ES."""
        devices, key = self.devices, self.key
        size = -(-self.size // devices.count)
        if devices.count > 1:
            key = jax.random.fold_in(key, devices.index)
        model = traced_model(self.model_of(params), key)
        draws, weights = with_scores(model.noise, draw_block(model.noise, key, block, size))
        losses = jax.lax.stop_gradient(jax.vmap(model.loss)(draws))
        is_drawn = devices.index * size + jnp.arange(size, dtype=jnp.int32) < self.size
        # Only the worst draws are differentiated: it is cheaper, and no other NaN leaks in.
        top, places = jax.lax.top_k(jnp.where(is_drawn, losses, -jnp.inf), min(self.worst, size))
        edge, ranked = top, jnp.arange(len(top), dtype=jnp.int32)
        if devices.count > 1:
            edge, ranked = jax.lax.top_k(devices.gather(top), self.worst)
            ranked -= devices.index * len(top)
        ranks = jnp.arange(len(top), dtype=jnp.int32)
        counts = ranks < jnp.sum((ranked >= 0) & (ranked < len(top)), dtype=jnp.int32)
        places = jnp.where(counts, places, places[0])
        worst = jax.vmap(model.loss)(jax.tree.map(lambda x: x[places], draws))
        excess = worst - edge[-1]
        if weights is not None:
            excess *= weights[places].astype(excess.dtype)
        tail_draws = self.size * self.level.tail(excess.dtype)
        # The last of the worst is the threshold, which every excess is measured from.
        threshold = worst - (worst - edge[-1]) * (self.worst / tail_draws)
        terms = excess / tail_draws + jnp.where(ranks == ranked[-1], threshold, 0)
        return jnp.where(jnp.isnan(losses).any(), jnp.nan, jnp.sum(jnp.where(counts, terms, 0)))

    def glance(self, state: tuple[RobbinsMonroState, Array]) -> Glance:
        return {"ES": state[1]}

    def record(self, state: tuple[RobbinsMonroState, Array]) -> dict[str, PyTree]:
        return {"params": state[0].params, "es": state[1]}


def default_optimizer(
    params: PyTree, steps: Array, *, isotropic: bool
) -> optax.GradientTransformation:
    def decay(count: Any) -> Array:
        return (1 + jnp.cos(jnp.pi * count.astype(float) / steps.astype(float))) / 2

    def norm(tree: PyTree) -> Array:
        return jnp.sqrt(sum(jnp.sum(x.astype(float) ** 2) for x in jax.tree.leaves(tree)))

    size = norm(params)
    if not isotropic:
        typical = size / math.sqrt(sum(x.size for x in jax.tree.leaves(params)))
        # Adam's own guard against zero would stall it on losses in small units.
        return optax.adam(lambda count: 0.02 * jnp.maximum(typical, 1) * decay(count), eps=1e-30)

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        count, usual = state
        usual += (norm(updates) - usual) * jnp.maximum(1 / (count + 1).astype(float), 0.02)
        step = (
            0.5 * jnp.where(size > 0, size, 1) * decay(count) ** 2 / jnp.where(usual > 0, usual, 1)
        )
        return jax.tree.map(lambda g: -step.astype(g.dtype) * g, updates), (count + 1, usual)

    return optax.GradientTransformation(lambda params: (jnp.int32(0), jnp.zeros((), float)), update)
