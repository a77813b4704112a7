"""The arrays of a `Summary`, and how losses get into them.

These are plain tuples, since building a module takes as long as reading a large batch.
"""

import functools
from types import ModuleType
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxrisk._core import AnyArray, RunningSum, Status, first_fault, namespace
from jaxrisk._summaries._batches import cells_of
from jaxrisk._summaries._cells import KEPT, Cells

# New cells wait unsorted in the room that is left, so that a small batch costs little.
_ROOM = 4 * KEPT
# The most that is taken at once: sorted on a device; and on the host, with weights and without.
_LARGEST_SORT, _MOST_WAITING, _LARGEST_BATCH = 2**18, 2**14, 2**20


class DigestOptions(NamedTuple):
    """`tails` holds 1 - alpha for each level. The others are those of `Summary.empty`."""

    tails: tuple[float, ...]
    normalize: bool
    shuffled: bool


class Digest(NamedTuple):
    """Cells in a room of fixed size, and the totals of all the losses that went into them."""

    cells: Cells
    used: AnyArray  # how many of the cells
    totals: AnyArray  # the number of losses and their mass; then what rounding took from each
    floor: AnyArray  # losses below it may have been counted and not kept
    fault: AnyArray

    @classmethod
    def empty(cls) -> Self:
        cells, zero = Cells(*np.zeros((4, 0))).padded(_ROOM), np.zeros((), np.int32)
        return cls(cells, zero, np.zeros((2, 2)), np.array(-np.inf), zero)

    @classmethod
    def of(cls, losses: np.ndarray, weights: np.ndarray | None, options: DigestOptions) -> Self:
        """Of one batch on the host. It is small to send, and serves only to be merged."""
        digest = cls.empty().with_losses(losses, weights, False, options)
        return digest._replace(cells=digest.filled)

    def compact(self, options: DigestOptions) -> Self:
        """On the host, in the least room that is the same for all. It serves only to be merged."""
        total = None if options.normalize else self.totals[0, 0]
        cells = self.filled.compressed(np.array(options.tails), total)
        return self._replace(cells=cells.padded(KEPT), used=np.asarray(len(cells.mean), np.int32))

    def on(self, xp: ModuleType) -> Self:
        """With its arrays in NumPy or in JAX, in the widest float that is to be had there."""
        if xp is np and type(self.floor) is np.ndarray and self.floor.dtype == np.float64:
            return self
        return jax.tree.map(lambda x: xp.asarray(x, float if x.dtype.kind == "f" else None), self)

    @property
    def filled(self) -> Cells:
        """On the host, without the empty cells."""
        if namespace(self.used) is np:
            return self.cells.at(slice(max(int(self.used), 1)))
        return self.cells

    def merged(self, other: "Digest", options: DigestOptions) -> Self:
        return self._with(options, other.filled, other.totals[0], other.fault, other.floor)

    def with_losses(
        self, losses: np.ndarray, weights: np.ndarray | None, omit_nan: bool, options: DigestOptions
    ) -> Self:
        """On the host."""
        draws, digest = len(losses), self
        if weights is not None or draws <= KEPT // 2:
            cells, totals, fault = _checked(losses.astype(float), weights, omit_nan)
            cells = cells.at(cells.mass > 0)
            digest = digest._with(options, cells.at(slice(_MOST_WAITING)), totals, fault)
            for start in range(_MOST_WAITING, len(cells.mean), _MOST_WAITING):
                digest = digest._with(options, cells.at(slice(start, start + _MOST_WAITING)))
            return digest
        for start in range(0, draws, _LARGEST_BATCH):
            batch = losses[start : start + _LARGEST_BATCH]
            cells, floor = cells_of(batch, options.tails, options.shuffled)
            if np.isnan(floor):
                digest = digest.with_losses(batch[~np.isnan(batch)], None, omit_nan, options)
                digest = digest._with(options, cells, fault=0 if omit_nan else int(Status.NAN_LOSS))
            else:
                digest = digest._with(options, cells, len(batch), floor=floor)
        return digest

    @functools.partial(jax.jit, static_argnums=(3, 4))
    def with_traced_losses(
        self, losses: AnyArray, weights: AnyArray | None, omit_nan: bool, options: DigestOptions
    ) -> Self:
        """In JAX."""

        def step(digest: Self, batch: tuple[AnyArray, AnyArray]) -> tuple[Self, None]:
            return digest._with(options, *_checked(*batch, omit_nan)), None

        digest, batch = self, (losses, weights)
        if whole := len(losses) // _LARGEST_SORT * _LARGEST_SORT:
            pieces = jax.tree.map(lambda x: x[:whole].reshape(-1, _LARGEST_SORT), batch)
            digest, _ = jax.lax.scan(step, digest, pieces)
        if len(losses) > whole:
            digest, _ = step(digest, jax.tree.map(lambda x: x[whole:], batch))
        return digest

    def _with(
        self,
        options: DigestOptions,
        new: Cells,
        totals: AnyArray = 0.0,
        fault: AnyArray = 0,
        floor: AnyArray = -np.inf,
    ) -> Self:
        """With `new` cells, which are compressed with the old ones if there is no room for them."""
        xp, size, used = namespace(self.used), len(new.mean), self.used
        if xp is np:
            totals, used = np.array([self.totals[0] + totals, self.totals[1]]), int(used)
        else:
            totals = xp.stack(jax.tree.leaves(RunningSum(*self.totals).add(totals)))

        def put(old: AnyArray, row: AnyArray) -> AnyArray:
            if xp is np:
                return np.concatenate([old[:used], row, old[used + size :]])
            return jax.lax.dynamic_update_slice(old, row, (used,))

        def appended() -> tuple[Cells, AnyArray]:
            return Cells(*map(put, self.cells, new)), xp.asarray(used + size, np.int32)

        def compressed() -> tuple[Cells, AnyArray]:
            total = None if options.normalize else totals[0, 0]
            cells = Cells.joined(self.filled, new).compressed(np.array(options.tails), total)
            return cells.padded(_ROOM), xp.asarray(len(cells.mean), np.int32)

        if xp is np:
            cells, filled = appended() if used + size <= _ROOM else compressed()
        elif size > _ROOM - KEPT:
            cells, filled = compressed()
        else:
            cells, filled = jax.lax.cond(used + size <= _ROOM, appended, compressed)
        floor, fault = xp.maximum(self.floor, floor), xp.maximum(self.fault, fault)
        return type(self)(cells, filled, totals, xp.asarray(floor), xp.asarray(fault, np.int32))


def _checked(
    losses: AnyArray, weights: AnyArray, omit_nan: bool
) -> tuple[Cells, AnyArray, AnyArray]:
    """A cell for each loss, the totals of the batch, and its fault."""
    xp = namespace(losses)
    weights = xp.ones_like(losses) if weights is None else weights
    is_good, is_nan = (weights >= 0) & (weights < np.inf), xp.isnan(losses)
    is_missing = is_nan & (weights != 0)
    fault = first_fault(
        (~is_good.all(), Status.BAD_WEIGHTS),
        (is_missing.any() & (not omit_nan), Status.NAN_LOSS),
        xp=xp,
    )
    cells = Cells.of_points(losses, xp.where(is_good & ~is_nan, weights, 0))
    return cells, xp.stack([(~is_missing).sum().astype(losses.dtype), cells.mass.sum()]), fault
