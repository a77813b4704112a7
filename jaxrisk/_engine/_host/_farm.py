"""The one loop in Python: a fold over blocks, whose jobs run in threads or in any executor.

Jobs are handed out a few at a time and may end in any order, but their results are folded in the
order of the blocks, so no figure depends on timing. After each block the fold reports, saves and
asks whether to stop.

A checkpoint must refuse another model, and no program identifies a function in NumPy. So it is
known by what it does: each job gives a checksum of its losses. A run that goes on repeats two of
its jobs, the first and the one with the largest loss, and refuses the file if a checksum differs.
"""

import contextlib
import contextvars
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxrisk._core import CheckpointFile, fingerprint
from jaxrisk._engine._host._blocks import Blocks
from jaxrisk._engine._host._executors import in_order, workers_of
from jaxrisk._engine._monitor import SECONDS_A_REPORT, Monitor

S = TypeVar("S")
# A job is called with no arguments, perhaps in another process. It gives a result and a checksum.
JobResult = tuple[PyTree, np.ndarray | None]
Job = Callable[[], JobResult]
# By the number of the block.
Checksums = dict[int, np.ndarray]

_FARM: contextvars.ContextVar["Farm | None"] = contextvars.ContextVar("farm", default=None)


def current_farm() -> "Farm | None":
    """That of the call which is running on the host, if one is."""
    return _FARM.get()


@contextlib.contextmanager
def working_on(farm: "Farm | None") -> Iterator[None]:
    token = _FARM.set(farm)
    try:
        yield
    finally:
        _FARM.reset(token)


def checksum_of(*losses: np.ndarray) -> np.ndarray:
    """The largest loss, and then sums that any change of the losses would move."""
    flat = np.nan_to_num(np.concatenate([x.ravel() for x in losses]), posinf=0, neginf=0)
    return np.array([flat.max(), np.abs(flat).sum(), np.sum(np.abs(flat[1:] - flat[:-1]))])


class Recognised(Exception):
    """A finished scenario has shown that its model is the one in the checkpoint."""


class Folded(NamedTuple):
    """The last state of a fold, and how many blocks went into it."""

    state: PyTree
    blocks: int


class FoldProgress(NamedTuple):
    """How far a fold has got, which is what a checkpoint keeps of it.

    Attributes:
        blocks: How many have been folded into `state`.
        early: The results of later jobs that have ended already, by block.
        has_stopped: Whether `until` has ended the fold.
    """

    blocks: int
    state: PyTree
    checksums: Checksums
    early: dict[int, JobResult]
    has_stopped: bool


@dataclasses.dataclass
class Farm:
    """Where the jobs of one call go, or those of one scenario of it, which has no `monitor`.

    Attributes:
        window: The most jobs that are under way at once.
        checksums: Those of the first fold. If they are set beforehand, that fold only checks them.
        ended: It is set when the call ends, for the threads that wait on its behalf.
    """

    executor: Executor | None
    monitor: Monitor | None
    file: CheckpointFile | None
    window: int = 1
    checksums: Checksums | None = None
    has_folded: bool = False
    ended: threading.Event = dataclasses.field(default_factory=threading.Event)

    @classmethod
    def of(cls, executor: Executor | None, monitor: Monitor) -> Self:
        window = 1 if executor is None else 2 * workers_of(executor) + 2
        return cls(executor, monitor, monitor.file, window)

    def fold(
        self,
        job: Callable[[int], Job],
        blocks: Blocks,
        add: Callable[[S, PyTree, int], S],
        start: S,
        *,
        context: PyTree,
        until: Callable[[S, int], bool] | None = None,
        glance: Callable[[S], dict[str, float]] = lambda state: {},
        unit: str = "draws",
        recognise: Callable[[S], None] | None = None,
    ) -> Folded:
        """`state = add(state, result, block)` for the result of each `job(block)`, in order.

        States and results must be what `save` takes. `context` tells this loop from the call's
        others. `until(state, blocks_done)` may end it early. `recognise` replaces the checksums.
        """
        is_first, self.has_folded = not self.has_folded, True
        if is_first and self.checksums is not None:
            self._check(job, self.checksums)
            raise Recognised
        name = fingerprint(context) if self.file and self.monitor else str(id(job))
        fresh = FoldProgress(0, start, {}, {}, False)
        done = fresh if self.monitor is None else self.monitor.saved.get(name, fresh)
        early = dict(done.early)
        if done is not fresh:
            self._check(job, done.checksums or {i: early[i][1] for i in sorted(early)[:1]})
            if recognise is not None:
                recognise(done.state)
        numbers = range(done.blocks, done.blocks if done.has_stopped else blocks.total)
        results = in_order(job, numbers, early, self.executor, self.window, self.ended)
        show = self._showing(name, unit, blocks, glance)
        try:
            with contextlib.closing(results):
                show(done.blocks, done.state, True)
                for block, (result, checksum) in zip(numbers, results, strict=False):
                    state = add(done.state, result, block)
                    stops = until is not None and until(state, block + 1)
                    left = {i: x for i, x in early.items() if i > block}
                    checksums = _with_checksum(done.checksums, block, checksum)
                    done = FoldProgress(block + 1, state, checksums, left, stops)
                    self._keep(name, done)
                    show(block + 1, state, stops or block + 1 == blocks.total)
                    if stops:
                        break
        except BaseException as error:
            if isinstance(error, BrokenExecutor) and self.file is None and self.monitor:
                error.add_note("With `checkpoint=`, the same call goes on from the finished work.")
            left = {i: x for i, x in early.items() if i >= done.blocks}
            if done.blocks or left:
                self._keep(name, done._replace(early=left), at_once=True)
            raise
        if is_first:
            self.checksums = done.checksums
        return Folded(done.state, done.blocks)

    def call(self, job: Callable[[], S]) -> S:
        """One small job, whose result is not kept."""
        (result,) = in_order(lambda _: job, range(1), {}, self.executor, 1, self.ended)
        return result

    def _check(self, job: Callable[[int], Job], checksums: Mapping[int, np.ndarray | None]) -> None:
        for block, checksum in checksums.items():
            if checksum is None:
                continue
            again = self.call(job(block))[1]
            if again is not None and not np.allclose(again, checksum, rtol=1e-9, atol=0):
                assert self.file is not None
                raise self.file.refusal("this model does not give the losses that it was made from")

    def _keep(self, name: str, work: FoldProgress, *, at_once: bool = False) -> None:
        if self.monitor is not None and self.file is not None:
            self.monitor.is_halted = at_once
            self.monitor.keep(self.monitor.saved | {name: work})

    def _showing(
        self, name: str, unit: str, blocks: Blocks, glance: Callable[[PyTree], dict[str, float]]
    ) -> Callable[[int, Any, bool], None]:
        monitor, shown_at = self.monitor, -math.inf

        def show(done: int, state: PyTree, is_due: bool) -> None:
            nonlocal shown_at
            if monitor is None or not monitor.shows:
                return
            if is_due or time.monotonic() > shown_at + SECONDS_A_REPORT:
                figures = glance(state) if done else {}
                monitor.show(name, unit, blocks.start(done), blocks.n, figures)
                shown_at = time.monotonic()

        return show


def _with_checksum(checksums: Checksums, block: int, checksum: np.ndarray | None) -> Checksums:
    """The checksums of the first block, and of the one with the largest loss."""
    if checksum is None or any(known[0] >= checksum[0] for known in checksums.values()):
        return checksums
    return {i: x for i, x in checksums.items() if i == 0} | {block: checksum}
