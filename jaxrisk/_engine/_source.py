"""Weighted losses in blocks, any of which can be drawn again."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, inputs_read, rematerialised, stored, trace
from jaxrisk._engine._blocks import map_in_pieces, most_at_once, one_row_of
from jaxrisk._model import Model
from jaxrisk.noise import LANES, Normal, one_draw, over_lanes, over_parts

# From a key and the numbers of a block and of a lane: that lane's noise, and its weights or None.
DrawLane = Callable[
    [PRNGKeyArray, Int[Array, ""], Int[Array, ""]], tuple[PyTree, Float[Array, " draws"] | None]
]

_LANES = np.int32(LANES)
# A draw of less weight is left out. The square of such a weight is zero in float32.
LEAST_WEIGHT = 1e-23


class Source(eqx.Module):
    """A method's losses, in blocks. Build it with `Source.of`. Derivatives reach its leaves.

    A block has 32 lanes, which are independent of each other.

    Attributes:
        draw: `draw(key, block, lane)` gives a lane's noise, and its weights or None.
        loss: The loss of one draw of that noise.
        block_size: The draws of a block.
        weighted: The weights are likelihood ratios. Else they are 1, and matter only by their
            derivative.
        replicated: Draws in a lane depend on each other, so errors come from the lanes' spread.
    """

    draw: Traced
    loss: Traced
    block_size: int = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)
    replicated: bool = eqx.field(static=True)
    # How many draws go through the loss together.
    _at_once: int = eqx.field(static=True, init=False, repr=False)

    def __post_init__(self) -> None:
        self._at_once = most_at_once(self.loss, one_row_of(self.draw.output[0]))

    @classmethod
    def of(
        cls,
        draw: DrawLane,
        loss: Callable[[PyTree], PyTree],
        key: PRNGKeyArray,
        block_size: int,
        *,
        weighted: bool = False,
        replicated: bool = False,
    ) -> Self:
        """From any functions. `draw` makes `block_size` / 32 draws, along a first axis.

        `key` serves only to trace them. Set `replicated` yourself if the noise is a `Sobol`.
        """
        traced = traced_draw(draw, key)
        draws, weights = traced.output
        lengths = {x.shape[:1] for x in jax.tree.leaves((draws, weights))}
        if lengths != {(block_size // LANES,)} or (weighted and weights is None):
            raise ValueError(
                f"`method` must draw {block_size // LANES} rows for a lane, with a weight for each "
                f"if it is `weighted`. It gave {(draws, weights)}."
            )
        loss = loss if isinstance(loss, Traced) else trace("loss", loss, one_row_of(draws))
        return cls(traced, loss, block_size, weighted, replicated)

    @property
    def dtype(self) -> jnp.dtype:
        """That of the losses."""
        return self.loss.dtype

    def block(
        self, key: PRNGKeyArray, block: Int[Array, ""]
    ) -> tuple[Float[Array, "draws ..."], Float[Array, " draws"] | None]:
        """A block's losses and their weights. A run that ends inside it takes the first ones."""
        return self._blocks(key, block, 1)

    def _blocks(self, key: PRNGKeyArray, first: Array, count: int) -> tuple[Array, Array | None]:
        """The losses and weights of `count` blocks, end to end.

        They are made a group of lanes at a time, so that the noise never leaves the cache.
        """
        lane_size, lanes = self.block_size // LANES, count * LANES
        group = max(1, self._at_once // lane_size)
        group = lanes if group >= lanes else math.gcd(group, lanes)

        # These lie in one block, so that what its lanes share, such as Sobol points, is made once.
        in_a_block = math.gcd(group, LANES)

        def draw(number: Array) -> tuple[PyTree, Array | None]:
            block, lane = first + lax.div(number, _LANES), lax.rem(number, _LANES)
            return _joined(lambda lane: self.draw(key, block, lane), lane, in_a_block, 1)

        def of_group(turn: Array) -> tuple[Array, Array | None]:
            draws, weights = stored(
                lambda: _joined(draw, turn * group, group // in_a_block, in_a_block)
            )
            return self._losses(draws), None if weights is None else weights.astype(self.dtype)

        def in_order(x: Array) -> Array:
            x = x.reshape(count, LANES, lane_size, *x.shape[2:])
            return lax.collapse(x.swapaxes(1, 2) if self.replicated else x, 0, 3)

        turns = jnp.arange(lanes // group, dtype=jnp.int32)
        return jax.tree.map(in_order, lax.map(rematerialised(of_group), turns))

    def _losses(self, draws: PyTree) -> Array:
        """The loss of each draw, in bounded memory however wide the loss is."""
        return map_in_pieces(self.loss, draws, self._at_once)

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
        count = size // self.block_size
        return self._batch(key, block * count, count)

    def _batch(self, key: PRNGKeyArray, first: Array, count: int) -> Array | tuple[Array, Array]:
        losses, weights = self._blocks(key, first, count)
        if not self.weighted or weights is None:
            return losses
        return jax.tree.map(lambda x: without_weightless(x, weights), losses), weights


def traced_draw(draw: DrawLane, key: PRNGKeyArray) -> Traced:
    """`draw`, traced. It raises if `draw` gives no pair, or plainly repeats its draws."""
    traced = trace("noise", draw, key, jnp.int32(0), jnp.int32(0))
    if not isinstance(traced.output, tuple | list) or len(traced.output) != 2:
        raise TypeError(
            "A method's `draw` must return a pair: the draws, and their weights or None. "
            f"It gave {traced.output}."
        )
    is_random, *reads_place = inputs_read(traced)
    if is_random and not all(reads_place):
        raise ValueError(
            "A method's `draw` ignores `block` or `lane`. Its `key` is the same for all of them, "
            "so it would repeat its draws. Use `extend.draw_lane`, or fold both into the key."
        )
    return traced


def _joined(draw: Callable[[Array], PyTree], first: Array, count: int, stride: int) -> PyTree:
    """The draws at `count` lane numbers, end to end. An axis of length one would slow them."""
    if count == 1:
        return draw(first)
    return over_lanes(draw, first + stride * np.arange(count, dtype=np.int32))


def without_weightless(losses: Array, weights: Array) -> Array:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    return jnp.where(weights < LEAST_WEIGHT, -jnp.inf, losses)


def on_standard_normals(model: Model, key: PRNGKeyArray) -> Model:
    """The same traced model, with each `Normal`'s mean and scale applied inside the loss.

    A loss is differentiated at the tail's draws alone, but a noise at all of them.
    """

    def standard(part: PyTree) -> PyTree:
        return Normal(part.shape, dtype=part.loc.dtype) if type(part) is Normal else part

    def placed(part: PyTree, x: PyTree) -> PyTree:
        return part._place(x) if type(part) is Normal else x

    def loss(x: PyTree) -> PyTree:
        return model.loss(over_parts(placed, model.noise, x))

    return Model(trace("loss", loss, one_draw(model.noise, key)), over_parts(standard, model.noise))
