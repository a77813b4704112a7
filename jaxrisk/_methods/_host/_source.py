"""Weighted losses in blocks, which are worked out on the host and can be drawn again."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, on_host
from jaxrisk._engine import Blocks, Budget, Folded, Job, checksum_of, current_farm
from jaxrisk._methods._host._checks import HEAD, SeedCheck, check_workers_agree
from jaxrisk._model import Entries, HostBatch, HostModel, Model
from jaxrisk.noise import LANES

# From a block's losses and their weights or None, a few numbers. It must be fit to pickle, and
# must use NumPy alone, since it runs where the losses are made.
Reduce = Callable[..., Any]


class HostSource(NamedTuple):
    """What a method hands to a question for a model in NumPy. Row i of a block is in lane i % 32.

    Attributes:
        draws: For a pricer: the method, a traced model whose loss is its draw, and the plan.
        block_size: How many draws of the noise JAX makes at once.
        by_entry: The loss may be an array or a dict. Its losses then have a column for each entry,
            and what is made of them comes with their layout.
    """

    model: HostModel
    draws: tuple[Any, Model, PyTree] | None
    block_size: int
    weighted: bool
    replicated: bool
    by_entry: bool = False

    def total(self, terms: Reduce, key: PRNGKeyArray, blocks: Blocks, context: Any) -> PyTree:
        """The sum over blocks of `terms(losses, weights)`."""
        return total_over([self], terms, key, blocks, context)

    def batches(self, key: PRNGKeyArray, blocks: Blocks) -> Callable[[int], HostBatch]:
        words = on_host(key)

        @functools.lru_cache(maxsize=1)
        def drawn(number: int) -> PyTree:
            assert self.draws is not None
            # An integer that is not in an array would be static, and compile for each block.
            block = _draw(*self.draws, key, np.asarray(number, np.int32), self.block_size)  # pyright: ignore[reportArgumentType]
            return jax.tree.map(np.asarray, block)

        def batch(block: int) -> HostBatch:
            start, stop, size = blocks.start(block), blocks.start(block + 1), self.block_size
            if self.draws is None:
                return self.model._seeded(words, block, stop - start)

            def rows_of(number: int) -> PyTree:
                rows = slice(max(start - number * size, 0), stop - number * size)
                return jax.tree.map(lambda x: x[rows], drawn(number))

            parts = map(rows_of, range(start // size, (stop - 1) // size + 1))
            draws, weights = jax.tree.map(lambda *x: np.concatenate(x, dtype=float), *parts)
            return self.model._priced(draws, weights if self.weighted else None, stop - start)

        return batch


def fold(
    sources: list[HostSource],
    reduce: Reduce,
    key: PRNGKeyArray,
    blocks: Blocks,
    add: Callable[[Any, Any, int], Any],
    start: Any,
    context: Any,
    **options: Any,
) -> Folded:
    """`Farm.fold` of `reduce(losses, weights, ...)`, which gets a pair for each source."""
    farm, batches = current_farm(), [source.batches(key, blocks) for source in sources]
    assert farm is not None

    model = sources[0].model
    if not farm.has_folded:
        few = sources[0].batches(key, Blocks.even(LANES, LANES))
        check_workers_agree(farm, lambda: few(0))
    seed_check = SeedCheck(model._function.name)

    def job(block: int) -> Job:
        parts = [batch(block) for batch in batches]
        work = reduced_by_entry if sources[0].by_entry else reduced
        return functools.partial(_with_head, work, reduce, parts, farm.file is not None)

    def checked_add(state: Any, result: tuple[Any, np.ndarray], block: int) -> Any:
        if model.noise is None:
            seed_check.see(result[1])
        return add(state, result[0], block)

    context = on_host(key), tuple(blocks), context
    return farm.fold(job, blocks, checked_add, start, context=context, **options)


def _with_head(work: Callable[..., Any], reduce: Reduce, *arguments: Any) -> tuple[Any, Any]:
    """The result of `work(reduce, *arguments)` with the block's first losses, and its checksum."""
    heads: list[np.ndarray] = []

    def noting(losses: np.ndarray, *rest: Any) -> Any:
        heads.append(losses[:HEAD].reshape(len(losses[:HEAD]), -1).sum(1))
        return reduce(losses, *rest)

    result, checksum = work(noting, *arguments)
    return (result, heads[-1]), checksum


def total_over(
    sources: list[HostSource], terms: Reduce, key: PRNGKeyArray, blocks: Blocks, context: Any
) -> PyTree:
    def add(sums: PyTree, new: PyTree, block: int) -> PyTree:
        with np.errstate(all="ignore"):
            return new if sums is None else jax.tree.map(np.add, sums, new)

    return fold(sources, terms, key, blocks, add, None, context).state


def reduced(reduce: Reduce, batches: list[HostBatch], with_checksum: bool) -> tuple[Any, Any]:
    """All that a worker does."""
    pairs = [(batch.losses(), batch.weights) for batch in batches]
    with np.errstate(all="ignore"):
        checksum = checksum_of(*(losses for losses, _ in pairs)) if with_checksum else None
        return reduce(*(x for pair in pairs for x in _without_weightless(*pair))), checksum


def reduced_by_entry(
    reduce: Reduce, batches: list[HostBatch], with_checksum: bool
) -> tuple[tuple[Entries, Any], Any]:
    """`reduced`, for one batch whose loss may be an array or a dict."""
    (batch,) = batches
    entries, columns = batch.entries()
    with np.errstate(all="ignore"):
        result = reduce(*_without_weightless(columns, batch.weights))
        return (entries, result), checksum_of(columns) if with_checksum else None


def by_lane(values: np.ndarray) -> np.ndarray:
    """The sum over each lane's rows, which lie along the last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
    return np.pad(values, padding).reshape(*values.shape[:-1], -1, LANES).sum(-2)


def draws_in(budget: Budget) -> int:
    return (int(budget.steps) - 1) * budget.batch_size + int(budget.last)


def _without_weightless(losses: np.ndarray, weights: np.ndarray | None) -> tuple[Any, Any]:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    if weights is None or not (is_lost := weights < 1e-23).any():
        return losses, weights
    return np.where(is_lost, 0, losses.T).T, np.where(is_lost, 0, weights)


@compiled
def _draw(
    method: Any, model: Model, plan: PyTree, key: PRNGKeyArray, block: Array, size: int
) -> tuple[PyTree, Array | None]:
    return method.source(model, plan, key, size).block(key, block)
