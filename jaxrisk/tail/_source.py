"""Weighted losses in blocks, any of which can be drawn again."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, stored, trace
from jaxrisk._model import Model
from jaxrisk.noise import LANES, Normal, one_draw, over_lanes, over_parts

# From a key and the numbers of a block and of a lane: that lane's noise, and its weights or None.
DrawLane = Callable[
    [PRNGKeyArray, Int[Array, ""], Int[Array, ""]], tuple[PyTree, Float[Array, " draws"] | None]
]


class Source(eqx.Module):
    """What a method hands to a question. It is a pytree, and derivatives reach its leaves.

    A block has 32 lanes, which are independent of each other.

    Attributes:
        draw: `draw(key, block, lane)` gives a lane's noise, and its weights or None.
        loss: The loss of one draw of that noise.
        weighted: The weights are likelihood ratios. Else they are 1, and matter only by their
            derivative.
        replicated: Draws in a lane depend on each other, so errors come from the lanes' spread.
    """

    draw: Traced
    loss: Traced
    block_size: int = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    replicated: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        draw: DrawLane,
        loss: Callable[[PyTree], Any],
        key: PRNGKeyArray,
        block_size: int,
        *,
        weighted: bool = False,
        replicated: bool = False,
    ) -> Self:
        """From any functions. `draw` makes `block_size` / 32 draws, along a first axis."""
        place = key, jnp.int32(0), jnp.int32(0)
        traced = trace("noise", draw, *place)
        draws, weights = jax.eval_shape(lambda: traced(*place))
        lengths = {x.shape[:1] for x in jax.tree.leaves((draws, weights))}
        if lengths != {(block_size // LANES,)} or (weighted and weights is None):
            raise ValueError(
                f"`method` must draw {block_size // LANES} rows for a lane, with a weight for each "
                f"if it is `weighted`. It gave {(draws, weights)}."
            )
        if not isinstance(loss, Traced):
            one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
            loss = trace("loss", loss, one)
        return cls(traced, loss, block_size, weighted, replicated)

    @property
    def dtype(self) -> jnp.dtype:
        return self.loss.dtype

    def block(
        self, key: PRNGKeyArray, block: Int[Array, ""]
    ) -> tuple[Float[Array, "draws ..."], Float[Array, " draws"] | None]:
        """A block's losses and their weights. A run that ends inside it takes the first ones."""
        draws, weights = self._draw_lanes(key, block, jnp.arange(LANES, dtype=jnp.int32))
        by_lane = jax.vmap(self.loss)(draws), weights

        def interleaved(x: Array) -> Array:
            return x.reshape(LANES, -1, *x.shape[1:]).swapaxes(0, 1).reshape(x.shape)

        return jax.tree.map(interleaved, by_lane) if self.replicated else by_lane

    def _draw_lanes(
        self, key: PRNGKeyArray, block: Array, lanes: Array
    ) -> tuple[PyTree, Array | None]:
        """The noise and weights of some lanes, end to end."""
        draws, weights = over_lanes(lambda lane: self.draw(key, block, lane), lanes)
        return draws, None if weights is None else weights.astype(self.dtype)

    def _places(self, lanes: Array) -> Array:
        """Where the draws of `_draw_lanes` stand in their block."""
        within = jnp.arange(self.block_size // LANES, dtype=jnp.int32)[None]
        if self.replicated:
            return (within * LANES + lanes[:, None]).ravel()
        return (lanes[:, None] * within.size + within).ravel()

    def _draw_block(
        self, key: PRNGKeyArray, block: Array, size: int
    ) -> Array | tuple[Array, Array]:
        """A batch for the driver: the losses, with their weights if it is `weighted`.

        Its `size` may be that of several blocks.
        """
        if size == self.block_size:
            return self._as_batch(*self.block(key, block))
        parts = size // self.block_size
        numbers = block * parts + jnp.arange(parts, dtype=jnp.int32)
        batches = jax.lax.map(lambda number: self._as_batch(*self.block(key, number)), numbers)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), batches)

    def _fill(self, rows: Any, key: PRNGKeyArray, first: Array, count: Array, group: int) -> Any:
        """`rows`, with the batches of `count` blocks from `first` on written at their start.

        They are those of `_draw_block`, but made a `group` of lanes at a time, inside the cache.
        """
        groups, size, shape = (
            LANES // group,
            self.block_size // LANES,
            jax.tree.leaves(rows)[0].shape,
        )

        def draw(turn: Array) -> tuple[PyTree, Array | None]:
            block, start = jax.lax.div(turn, np.int32(groups)), jax.lax.rem(turn, np.int32(groups))
            if group > 1:
                lanes = start * group + np.arange(group, dtype=np.int32)
                return self._draw_lanes(key, first + block, lanes)
            draws, weights = self.draw(key, first + block, start)
            return draws, None if weights is None else weights.astype(self.dtype)

        def put(turn: Array, rows: Any) -> Any:
            def written(all: Array, x: Array) -> Array:
                if not self.replicated:
                    return jax.lax.dynamic_update_slice(all, x[None], (turn, np.int32(0)))
                place = turn // groups, np.int32(0), turn % groups * group
                return jax.lax.dynamic_update_slice(all, x.reshape(group, size).T[None], place)

            draws, weights = stored(turn < 0, draw, turn)
            return jax.tree.map(written, rows, self._as_batch(jax.vmap(self.loss)(draws), weights))

        layout = (-1, size, LANES) if self.replicated else (-1, group * size)
        rows = jax.tree.map(lambda x: x.reshape(layout), rows)
        rows = jax.lax.fori_loop(np.int32(0), count * groups, put, rows)
        return jax.tree.map(lambda x: x.reshape(shape), rows)

    def _as_batch(self, losses: PyTree, weights: Array | None) -> Any:
        if not self.weighted or weights is None:
            return losses
        return jax.tree.map(lambda x: without_weightless(x, weights), losses), weights


def without_weightless(losses: Array, weights: Array) -> Array:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    return jnp.where(weights < 1e-23, -jnp.inf, losses)


def on_standard_normals(model: Model, key: PRNGKeyArray) -> Model:
    """The same traced model, with each `Normal`'s mean and scale applied inside the loss.

    A loss is differentiated at the tail's draws alone, but a noise at all of them.
    """

    def standard(part: Any) -> Any:
        return Normal(part.shape, dtype=part.loc.dtype) if type(part) is Normal else part

    def placed(part: Any, x: PyTree) -> PyTree:
        return part._place(x) if type(part) is Normal else x

    def loss(x: PyTree) -> Any:
        return model.loss(over_parts(placed, model.noise, x))

    return Model(trace("loss", loss, one_draw(model.noise, key)), over_parts(standard, model.noise))
