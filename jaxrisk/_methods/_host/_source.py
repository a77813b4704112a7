"""Weighted losses in blocks, which are worked out on the host and can be drawn again."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import compiled, on_host
from jaxrisk._engine import LEAST_WEIGHT, Blocks, Budget, Folded, Job, checksum_of, current_farm
from jaxrisk._methods._host._checks import COMPARED_LOSSES, SeedCheck, check_workers_agree
from jaxrisk._methods._method import Sampling
from jaxrisk._model import ONE_LOSS, Entries, HostBatch, HostModel, Model
from jaxrisk.noise import LANES

# From a block's losses and their weights or None, a few numbers. It must be fit to pickle, and
# must use NumPy alone, since it runs where the losses are made.
Reduce = Callable[..., PyTree]


class HostSource(NamedTuple):
    """What a method hands to a question for a model in NumPy. Row i of a block is in lane i % 32.

    Attributes:
        draws: For a pricer: the method, a traced model whose loss is its draw, and the plan.
        block_size: How many draws of the noise JAX makes at once.
        by_entry: The loss may be an array or a dict. Its losses then have a column for each entry.
    """

    model: HostModel
    draws: tuple[Sampling, Model, PyTree] | None
    block_size: int
    weighted: bool
    replicated: bool
    by_entry: bool = False

    def total(self, terms: Reduce, key: PRNGKeyArray, blocks: Blocks, context: PyTree) -> PyTree:
        """The sum over blocks of `terms(losses, weights)`."""
        return total_over([self], terms, key, blocks, context).value

    def batches(self, key: PRNGKeyArray, blocks: Blocks) -> Callable[[int], HostBatch]:
        """From the number of a block, the work that a worker needs for it."""
        words, seeded, priced = on_host(key), self.model._seeded, self.model._priced

        @functools.lru_cache(maxsize=1)
        def drawn(number: int) -> PyTree:
            assert self.draws is not None
            # An integer that is not in an array would be static, and compile for each block.
            block = _draw(*self.draws, key, np.asarray(number, np.int32), self.block_size)
            return jax.tree.map(np.asarray, block)

        def batch(block: int) -> HostBatch:
            start, stop, size = blocks.start(block), blocks.start(block + 1), self.block_size
            if self.draws is None:
                return seeded(words, block, stop - start)

            def rows_of(number: int) -> PyTree:
                rows = slice(max(start - number * size, 0), stop - number * size)
                return jax.tree.map(lambda x: x[rows], drawn(number))

            parts = map(rows_of, range(start // size, (stop - 1) // size + 1))
            draws, weights = jax.tree.map(lambda *x: np.concatenate(x, dtype=float), *parts)
            return priced(draws, weights if self.weighted else None, stop - start)

        return batch


class Reduced(NamedTuple):
    """What a worker sends back for a block.

    Attributes:
        value: What `reduce` made of its losses.
        entries: The layout of the loss.
        first_losses: Those that `SeedCheck` reads, if they were asked for.
    """

    value: PyTree
    entries: Entries
    first_losses: np.ndarray | None = None


def reduced(
    reduce: Reduce,
    batches: list[HostBatch],
    *,
    by_entry: bool = False,
    with_checksum: bool = False,
    with_first_losses: bool = False,
) -> tuple[Reduced, np.ndarray | None]:
    """All that a worker does: `reduce(losses, weights, ...)`, with a pair for each batch."""
    found = (batch.entries() if by_entry else (ONE_LOSS, batch.losses()) for batch in batches)
    layouts, losses = zip(*found, strict=True)
    with np.errstate(all="ignore"):
        top = losses[0][:COMPARED_LOSSES]
        first_losses = top.reshape(len(top), -1).sum(1) if with_first_losses else None
        checksum = checksum_of(*losses) if with_checksum else None
        pairs = map(_without_weightless, losses, (batch.weights for batch in batches))
        value = reduce(*itertools.chain.from_iterable(pairs))
    return Reduced(value, layouts[0], first_losses), checksum


def fold(
    sources: list[HostSource],
    reduce: Reduce,
    key: PRNGKeyArray,
    blocks: Blocks,
    add: Callable[[PyTree, Reduced, int], PyTree],
    context: PyTree,
    until: Callable[[PyTree, int], bool] | None = None,
    glance: Callable[[PyTree], dict[str, float]] = lambda state: {},
) -> Folded:
    """`Farm.fold` of each block, `reduced`. A state is None at first, and then has `entries`."""
    farm, batches = current_farm(), [source.batches(key, blocks) for source in sources]
    assert farm is not None
    if not farm.has_folded:
        few = sources[0].batches(key, Blocks.even(LANES, LANES))
        check_workers_agree(farm, lambda: few(0))
    model = sources[0].model
    seed_check, is_sampler = SeedCheck(model._function.name), model.noise is None

    def job(block: int) -> Job:
        return functools.partial(
            reduced,
            reduce,
            [batch(block) for batch in batches],
            by_entry=sources[0].by_entry,
            with_checksum=farm.file is not None,
            with_first_losses=is_sampler and not seed_check.has_passed,
        )

    def checked_add(state: PyTree, result: Reduced, block: int) -> PyTree:
        if result.first_losses is not None:
            seed_check.see(result.first_losses)
        if state is not None and result.entries is not state.entries:
            state.entries.check_same(seed_check.name, result.entries)
        return add(state, result._replace(first_losses=None), block)

    context = on_host(key), tuple(blocks), context
    return farm.fold(job, blocks, checked_add, None, context=context, until=until, glance=glance)


def total_over(
    sources: list[HostSource], terms: Reduce, key: PRNGKeyArray, blocks: Blocks, context: PyTree
) -> Reduced:
    """The sum over blocks of `terms(losses, weights, ...)`, with a pair for each source."""

    def add(sums: Reduced | None, new: Reduced, block: int) -> Reduced:
        if sums is None:
            return new
        with np.errstate(all="ignore"):
            return new._replace(value=jax.tree.map(np.add, sums.value, new.value))

    return fold(sources, terms, key, blocks, add, context).state


def by_lane(values: np.ndarray) -> np.ndarray:
    """The sum over each lane's rows, which lie along the last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
    return np.pad(values, padding).reshape(*values.shape[:-1], -1, LANES).sum(-2)


def draws_in(budget: Budget) -> int:
    """`budget.draws`, exactly."""
    return (int(budget.steps) - 1) * budget.batch_size + int(budget.last)


def _without_weightless(
    losses: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A shifted draw may land where the noise all but never goes, and its loss overflow there."""
    if weights is None or not (is_lost := weights < LEAST_WEIGHT).any():
        return losses, weights
    return np.where(is_lost, 0, losses.T).T, np.where(is_lost, 0, weights)


@compiled
def _draw(
    method: Sampling, model: Model, plan: PyTree, key: PRNGKeyArray, block: ArrayLike, size: int
) -> tuple[PyTree, Array | None]:
    return method.source(model, plan, key, size).block(key, jnp.asarray(block))
