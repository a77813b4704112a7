"""How a run lays out its draws: in blocks, each made of independent lanes.

Lane k of every block, taken together, is one replicate of the run. Replicates are independent
even where the draws inside one are not, so their spread gives an error bar when no formula does.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import LANES
from jaxrisk.noise._generators._threefry import fold_in
from jaxrisk.noise._protocol import NoisePart, keys_for, parts_of, sample_part

# A lane's key is folded from one 32-bit word.
MAX_BLOCKS = 2**32 // LANES
# The generator is slow on lanes of fewer draws than this.
_SHORTEST_LANE = 256


def lanes_in(block_size: int) -> int:
    """The number of lanes of a block that needs no error bar: as many as stay long enough."""
    return math.gcd(block_size, LANES, 1 << max((block_size // _SHORTEST_LANE).bit_length() - 1, 0))


def lane_key(key: PRNGKeyArray, block: Array, lane: Array) -> PRNGKeyArray:
    return fold_in(key, block.astype(jnp.uint32) * LANES + lane.astype(jnp.uint32))


def draw_lane(noise: PyTree, key: PRNGKeyArray, block: Array, lane: Array, size: int) -> PyTree:
    """The `size` draws of one lane of one block. They carry no score."""
    parts, structure = parts_of(noise)

    def draw(part: NoisePart, part_key: PRNGKeyArray) -> PyTree:
        if hasattr(part, "_draw_lane"):
            return part._draw_lane(part_key, block, lane, size)
        return sample_part(part, lane_key(part_key, block, lane), (size,))

    return structure.unflatten(list(map(draw, parts, keys_for(parts, key))))


def over_lanes(draw: Callable[[Array], PyTree], lanes: Array) -> PyTree:
    """The draws of `draw(lane)`, end to end."""
    by_lane = jax.vmap(draw)(lanes)
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), by_lane)


def draw_block(noise: PyTree, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
    """The `size` draws of block number `block` of a run."""
    if hasattr(noise, "_draw_block"):
        return noise._draw_block(key, block, size)
    lanes = jnp.arange(lanes_in(size), dtype=jnp.int32)
    return over_lanes(lambda lane: draw_lane(noise, key, block, lane, size // len(lanes)), lanes)
