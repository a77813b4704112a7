"""The loop on the host: it folds the results of jobs in order, reports, saves and stops.

No program identifies a function in NumPy, so a checkpoint is known by what the function does. Each
job gives a mark of its losses. A run that goes on repeats its first job, and the one with the
largest loss, and refuses the file if a mark has changed.
"""

import contextlib
import contextvars
import dataclasses
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jaxrisk._core import CheckpointFile, fingerprint
from jaxrisk._engine._host._blocks import Blocks
from jaxrisk._engine._host._executors import in_order, workers_of
from jaxrisk._engine._monitor import Monitor

S = TypeVar("S")
# A job is called with no arguments, perhaps in another process. It gives a result and a mark.
Job = Callable[[], tuple[Any, np.ndarray | None]]
Witnesses = dict[int, np.ndarray]

_SECONDS_A_GLANCE = 0.25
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


def mark_of(*losses: np.ndarray) -> np.ndarray:
    """The largest loss, and then sums that any change of the losses would move."""
    flat = np.nan_to_num(np.concatenate([x.ravel() for x in losses]), posinf=0, neginf=0)
    return np.array([flat.max(), np.abs(flat).sum(), np.sum(np.abs(flat[1:] - flat[:-1]))])


class Recognised(Exception):
    """A finished scenario has shown that its model is the one in the checkpoint."""


class Folded(NamedTuple):
    state: Any
    blocks: int


@dataclasses.dataclass
class Farm:
    """Where the jobs of one call go, or those of one scenario of it, which has no `monitor`.

    Attributes:
        witnesses: Those of the first fold. If they are set beforehand, that fold only checks them.
        ended: It is set when the call ends, for the threads that wait on its behalf.
    """

    executor: Executor | None
    monitor: Monitor | None
    file: CheckpointFile | None
    window: int = 1
    witnesses: Witnesses | None = None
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
        add: Callable[[S, Any, int], S],
        start: S,
        *,
        context: Any,
        until: Callable[[S, int], bool] | None = None,
        glance: Callable[[S], dict[str, float]] = lambda state: {},
        unit: str = "draws",
        recognise: Callable[[S], None] | None = None,
    ) -> Folded:
        """`state = add(state, result, block)` for the result of each `job(block)`, in order.

        States and results must be what `save` takes. `context` tells this loop from the call's
        others. `until(state, blocks_done)` may end it early. `recognise` stands in for the marks.
        """
        is_first, self.has_folded = not self.has_folded, True
        if is_first and self.witnesses is not None:
            self._check(job, self.witnesses)
            raise Recognised
        name = fingerprint(context) if self.file and self.monitor else str(id(job))
        fresh = 0, start, {}, {}, False
        kept = fresh if self.monitor is None else self.monitor.saved.get(name, fresh)
        early = dict(kept[3])
        if kept is not fresh:
            self._check(job, kept[2] or {i: early[i][1] for i in sorted(early)[:1]})
            if recognise is not None:
                recognise(kept[1])
        numbers = range(kept[0], kept[0] if kept[4] else blocks.total)
        results = in_order(job, numbers, early, self.executor, self.window, self.ended)
        show = self._showing(name, unit, blocks, glance)
        try:
            with contextlib.closing(results):  # pyright: ignore[reportArgumentType]
                show(kept[0], kept[1], True)
                for block, (result, mark) in zip(numbers, results, strict=False):
                    state = add(kept[1], result, block)
                    stops = until is not None and until(state, block + 1)
                    left = {i: x for i, x in early.items() if i > block}
                    kept = block + 1, state, _with_mark(kept[2], block, mark), left, stops
                    self._keep(name, kept)
                    show(block + 1, state, stops or block + 1 == blocks.total)
                    if stops:
                        break
        except BaseException as error:
            if isinstance(error, BrokenExecutor) and self.file is None and self.monitor:
                error.add_note("With `checkpoint=`, the same call goes on from the finished work.")
            left = {i: x for i, x in early.items() if i >= kept[0]}
            if kept[0] or left:
                self._keep(name, (*kept[:3], left, kept[4]), at_once=True)
            raise
        if is_first:
            self.witnesses = kept[2]
        return Folded(kept[1], kept[0])

    def call(self, job: Callable[[], S]) -> S:
        """One small job, whose result is not kept."""
        (result,) = in_order(lambda _: job, range(1), {}, self.executor, 1, self.ended)
        return result

    def _check(self, job: Callable[[int], Job], witnesses: Witnesses) -> None:
        for block, mark in witnesses.items():
            again = None if mark is None else self.call(job(block))[1]
            if again is not None and not np.allclose(again, mark, rtol=1e-9, atol=0):
                assert self.file is not None
                raise self.file.refusal("this model does not give the losses that it was made from")

    def _keep(self, name: str, work: Any, *, at_once: bool = False) -> None:
        if self.monitor is not None and self.file is not None:
            self.monitor.is_halted = at_once
            self.monitor.keep(self.monitor.saved | {name: work})

    def _showing(
        self, name: str, unit: str, blocks: Blocks, glance: Callable[[Any], dict[str, float]]
    ) -> Callable[[int, Any, bool], None]:
        monitor, shown_at = self.monitor, -math.inf

        def show(done: int, state: Any, is_due: bool) -> None:
            nonlocal shown_at
            if monitor is None or not monitor.shows:
                return
            if is_due or time.monotonic() > shown_at + _SECONDS_A_GLANCE:
                figures = glance(state) if done else {}
                monitor.show(name, unit, blocks.start(done), blocks.n, figures)
                shown_at = time.monotonic()

        return show


def _with_mark(witnesses: Witnesses, block: int, mark: np.ndarray | None) -> Witnesses:
    """The marks of the first block, and of the one with the largest loss."""
    if mark is None or any(known[0] >= mark[0] for known in witnesses.values()):
        return witnesses
    return {i: x for i, x in witnesses.items() if i == 0} | {block: mark}
