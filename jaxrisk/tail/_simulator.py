"""A model, traced and cut into blocks, in the form that the kernels and their derivatives read."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._compile import Traced, trace
from jaxrisk._model import Model
from jaxrisk.noise import Normal
from jaxrisk.noise._lanes import LANES, draw_lane, over_lanes
from jaxrisk.noise._protocol import over_parts
from jaxrisk.noise._score import with_scores
from jaxrisk.noise._sobol import uses_sobol

DrawLane = Callable[[PRNGKeyArray, Array, Array], tuple[PyTree, Array | None]]


class Simulator(eqx.Module):
    """`draw(key, block, lane)` gives a lane's noise, and its weights or None.

    Attributes:
        weighted: The weights are likelihood ratios. Else they are 1, and matter only by their
            derivative.
        replicated: Draws in a lane are not independent, so blocks must interleave their lanes.
    """

    draw: Traced
    loss: Traced
    block_size: int = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    replicated: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: Model, key: PRNGKeyArray, block_size: int, weighted_draw: DrawLane | None = None
    ) -> Self:
        """From a model with a traced loss. `weighted_draw` stands in for its noise."""

        def draw(key: PRNGKeyArray, block: Array, lane: Array) -> tuple[PyTree, Array | None]:
            draws = draw_lane(model.noise, key, block, lane, block_size // LANES)
            return with_scores(model.noise, draws)

        assert isinstance(model.loss, Traced)
        traced = trace("noise", weighted_draw or draw, key, jnp.int32(0), jnp.int32(0))
        return cls(
            traced, model.loss, block_size, weighted_draw is not None, uses_sobol(model.noise)
        )

    @property
    def dtype(self) -> jnp.dtype:
        return self.dtype_of(self.loss)

    @staticmethod
    def dtype_of(traced_loss: Any) -> jnp.dtype:
        return traced_loss.dtype

    def draw_lanes(
        self, key: PRNGKeyArray, block: Array, lanes: Array
    ) -> tuple[PyTree, Array | None]:
        """The noise and weights of some lanes, end to end."""
        draws, weights = over_lanes(lambda lane: self.draw(key, block, lane), lanes)
        return draws, None if weights is None else weights.astype(self.dtype)

    def places(self, lanes: Array) -> Array:
        """Where the draws of `draw_lanes` stand in their block."""
        within = jnp.arange(self.block_size // LANES, dtype=jnp.int32)[None]
        if self.replicated:
            return (within * LANES + lanes[:, None]).ravel()
        return (lanes[:, None] * within.size + within).ravel()

    def _draw_block(
        self, key: PRNGKeyArray, block: Array, size: int
    ) -> Array | tuple[Array, Array]:
        """A block's losses, with their weights if it is `weighted`."""
        draws, weights = self.draw_lanes(key, block, jnp.arange(LANES, dtype=jnp.int32))
        losses = jax.vmap(self.loss)(draws)
        batch = losses
        if self.weighted and weights is not None:
            batch = without_weightless(losses, weights), weights
        if self.replicated:
            return jax.tree.map(lambda x: x.reshape(LANES, -1).T.reshape(size), batch)
        return batch


def without_weightless(losses: Array, weights: Array) -> Array:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    return jnp.where(weights < 1e-23, -jnp.inf, losses)


def on_standard_normals(model: Model) -> Model:
    """The same model, with each `Normal`'s mean and scale applied inside the loss.

    A loss is differentiated at the tail's draws alone, but a noise at all of them.
    """

    def standard(part: Any) -> Any:
        return Normal(part.shape, dtype=part.loc.dtype) if type(part) is Normal else part

    def placed(part: Any, x: PyTree) -> PyTree:
        return part._place(x) if type(part) is Normal else x

    def loss(x: PyTree) -> Any:
        return model.loss(over_parts(placed, model.noise, x))

    return Model(loss, over_parts(standard, model.noise))
