"""How draws are cut into blocks, and how many of them are worked on at once.

The block fixes the draws, so its size follows `n` and the noise alone. The backend and the loss
decide only how many blocks a step takes, and how many draws go through the loss together.
"""

import math
from collections.abc import Callable

import jax
from jaxtyping import PyTree

from jaxrisk._core import as_count, bytes_per_item, is_staging, on_cpu, rematerialised
from jaxrisk._engine._budget import Budget
from jaxrisk.noise import LANES

# The largest that a user may ask for. Counts within it are exact in float32.
LARGEST_BLOCK = 2**22
# The most that a block's noise may take: a lane of it then fits a CPU's second-level cache.
BLOCK_BYTES = 2**23
# Few sizes are used, since each compiles anew. A run has four blocks at least of any but the first.
_BLOCK_SIZES = (2**11, 2**14, 2**16)
# The draws of a step. An accelerator needs this many to hide the wait for the host after each.
_CPU_STEP, _ACCELERATOR_STEP = 2**16, 2**21
# With more, a wide model, whose blocks are small, would take long over each step.
_MOST_BLOCKS_A_STEP = 32


def working_bytes() -> int:
    """The size to aim at for the widest array in use. A CPU is fastest inside its cache."""
    return 2**19 if on_cpu() else 2**28


def block_budget(n: float, block_size: int | None, *, may_stop: bool = False) -> Budget:
    """`n` draws in blocks. A run that `may_stop` has smaller ones, so that it can stop sooner."""
    n = as_count("n", n)
    if block_size is None:
        smallest = min(_BLOCK_SIZES[0], max(LANES, 1 << (n - 1).bit_length()))
        sizes = _BLOCK_SIZES[1:2] if may_stop else _BLOCK_SIZES[1:]
        size = max((size for size in sizes if 4 * size <= n), default=smallest)
    else:
        size = as_count("block_size", block_size, least=LANES, most=LARGEST_BLOCK)
        if size & (size - 1):
            raise ValueError(f"`block_size` must be a power of two, got {size}. Try 4096.")
    at_once = 1 if block_size else blocks_a_step(size, -(-n // size))
    # A plain call keeps the length as an argument, so that another `n` need not compile again.
    return Budget.of(n, size, at_once=at_once, has_fixed_length=is_staging())


def blocks_a_step(size: int, blocks: int | None = None) -> int:
    """How many of so many `blocks` to take together, in steps that are about equally full."""
    step = _CPU_STEP if on_cpu() else _ACCELERATOR_STEP
    most = max(1, min(step // size, _MOST_BLOCKS_A_STEP))
    if blocks is None or blocks > 4 * most:
        return most
    even = math.ceil(blocks / math.ceil(blocks / most))
    # Three binary digits waste a fifth at most, and leave few sizes to compile.
    unit = 1 << max(even.bit_length() - 3, 0)
    return unit * math.ceil(even / unit)


def largest_block(draw: PyTree) -> int:
    """The most draws that a block may hold, from the shapes of one."""
    width = max((x.size * x.dtype.itemsize for x in jax.tree.leaves(draw)), default=1)
    return max(LANES, power_of_two_within(BLOCK_BYTES // max(width, 1)))


def most_at_once(function: Callable[[PyTree], PyTree], item: PyTree) -> int:
    """The largest power of two of items that `function` should be mapped over."""
    return max(LANES, power_of_two_within(working_bytes() // bytes_per_item(function, item)))


def map_in_pieces(
    function: Callable[[PyTree], PyTree], rows: PyTree, most: int | None = None
) -> PyTree:
    """`jax.vmap(function)(rows)`, `most` rows at a time. Reverse mode works each out again."""
    count = len(jax.tree.leaves(rows)[0])
    if most is None:
        most = most_at_once(function, one_row_of(rows))
    if count <= most:
        return jax.vmap(function)(rows)
    return jax.lax.map(rematerialised(function), rows, batch_size=most)


def one_row_of(rows: PyTree) -> PyTree:
    """The shapes and dtypes of one row of these arrays."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)


def power_of_two_within(count: int) -> int:
    """The largest that is at most `count`, or 1."""
    return 1 << max(count.bit_length() - 1, 0)
