"""A model of the members' losses and a loss function, traced and cut into blocks."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk._checks import to_float
from jaxrisk._compile import trace
from jaxrisk._model import Model
from jaxrisk.noise._bits import random_uniform
from jaxrisk.noise._lanes import LANES
from jaxrisk.noise._protocol import one_draw
from jaxrisk.systemic._constructions import prepared
from jaxrisk.systemic._losses import LossFunction
from jaxrisk.tail._simulator import Simulator

MOST_MEMBERS = 2048


class System(eqx.Module):
    """`model.loss` gives a vector of floats, and all that it and `loss` read are pytree leaves."""

    model: Model
    loss: LossFunction
    members: int = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, loss_function: Any, key: PRNGKeyArray) -> Self:
        draw = one_draw(model.noise, key)
        losses = trace("loss", lambda x: _as_vector(model.loss(x)), draw)
        vector = jax.eval_shape(losses, draw)
        loss = prepared(loss_function, vector.size, vector.dtype)
        return cls(Model(losses, model.noise), loss, vector.size, vector.dtype)


def _as_vector(losses: Any) -> Array:
    try:
        vector = jnp.asarray(losses)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`loss` must return one number for each member, got a {type(losses).__name__} that "
            "is not a vector. Join the members' losses with `jnp.hstack`."
        ) from error
    if vector.ndim > 1 or not 1 <= vector.size <= MOST_MEMBERS:
        raise ValueError(
            f"`loss` must return a vector of 1 to {MOST_MEMBERS:,} members' losses for one draw of "
            f"noise, got shape {vector.shape}. Flatten it, or add members up into groups."
        )
    if jnp.iscomplexobj(vector):
        raise TypeError("`loss` must be real, but it is complex. Take its real part.")
    return to_float(vector.reshape(-1))


class Blocks(eqx.Module):
    """The source of a pass. It keeps the losses of the `first` block, which is read most often.

    With each loss comes a `dither` in (-1, 1). A little of it is added, which spreads out atoms.
    Else the optimality conditions have no root when the optimum puts an atom on a kink.
    """

    simulator: Simulator
    dither: Array
    first: Array

    @classmethod
    def of(cls, system: System, key: PRNGKeyArray, dither_key: PRNGKeyArray, size: int) -> Self:
        simulator = Simulator.of(system.model, key, size)
        half = 2 * random_uniform(dither_key, (size // 2, system.members), system.dtype) - 1
        first = weighted_block(held(simulator), key, jnp.int32(0))[0]
        return cls(simulator, jnp.concatenate([half, -half]), first)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> tuple[Array, Array]:
        losses = jax.lax.cond(
            block == 0, lambda: self.first, lambda: weighted_block(self.simulator, key, block)[0]
        )
        return losses, self.dither


def weighted_block(
    simulator: Simulator, key: PRNGKeyArray, block: Array
) -> tuple[Array, Array | None]:
    """A block's losses, and any weights of 1 that carry the score of the noise."""
    draws, weights = simulator.draw_lanes(key, block, jnp.arange(LANES, dtype=jnp.int32))

    def interleaved(x: Array) -> Array:
        return x.reshape(LANES, -1, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)

    by_lane: PyTree = jax.vmap(simulator.loss)(draws), weights
    return jax.tree.map(interleaved, by_lane) if simulator.replicated else by_lane
