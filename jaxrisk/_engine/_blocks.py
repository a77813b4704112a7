"""How many draws to take at once."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import as_count, bytes_per_item, on_cpu
from jaxrisk._engine._budget import Budget
from jaxrisk._model import Model
from jaxrisk.noise import LANES, one_draw

LARGEST_BLOCK = 2**22


def block_bytes() -> int:
    """The most that the widest array of a block may take. A CPU is fastest inside its cache."""
    return 2**23 if on_cpu() else 2**28


def block_budget(n: Any, block_size: Any, *, may_stop: bool = False) -> Budget:
    """Few block sizes are used, since each compiles anew."""
    n = as_count("n", n)
    if block_size is not None:
        size = as_count("block_size", block_size, least=LANES, most=LARGEST_BLOCK)
        if size & (size - 1):
            raise ValueError(f"`block_size` must be a power of two, got {size}. Try 4096.")
        return Budget.of(n, size)
    sizes = [2**14] if may_stop else [2**14, 2**16]
    if not on_cpu():
        sizes += [2**17] if may_stop else [2**18, 2**20]
    smallest = min(2**11, max(LANES, 1 << (n - 1).bit_length()))
    return Budget.of(n, max((size for size in sizes if 4 * size <= n), default=smallest))


def fit_to_memory(budget: Budget, model: Model, key: PRNGKeyArray) -> Budget:
    """Smaller blocks, where one draw of the model is wide."""
    size = most_at_once(model.loss, one_draw(model.noise, key))
    return budget.in_batches_of(size) if size < budget.batch_size else budget


def most_at_once(function: Callable[[PyTree], PyTree], item: PyTree) -> int:
    """The largest power of two of items that `function` should be mapped over."""
    most = block_bytes() // bytes_per_item(function, item)
    return max(LANES, 1 << max(most.bit_length() - 1, 0))


def chains_at_once(chain: Callable[[PyTree], PyTree], item: PyTree) -> int:
    """How many whole runs to map over. Each holds several arrays as wide as its widest."""
    return max(1, block_bytes() // 8 // bytes_per_item(chain, item))
