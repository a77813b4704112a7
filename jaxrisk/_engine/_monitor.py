"""The host's side of a run: one bar, one checkpoint and one Ctrl-C for all the loops of a call."""

import contextlib
import functools
import itertools
import threading
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from jaxrisk._core import CheckpointFile
from jaxrisk._engine._bar import Bar
from jaxrisk._engine._interrupt import Interrupt

# Often enough for a bar to look alive. A report takes about a millisecond.
SECONDS_A_REPORT = 0.25
# The stride between reports grows at most by this factor, so that one quick step misleads little.
_MOST_GROWTH = 16
# In steps. Added to a run's count of up to 2^30, it still fits an int32.
LONGEST_STRIDE = 2**29

MONITORS: dict[int, "Monitor"] = {}
_TICKETS = itertools.count()


class Monitor:
    """`saved` holds the last state of each loop, so that a second run replays the first.

    A compiled loop reaches it by callbacks. A loop in Python starts from its entry in `saved`, if
    there is one, and calls `keep` and `show` after each step.

    Attributes:
        is_waited_on: A plain call waits for the run, and can raise an error on its behalf.
        is_stopped: Ctrl-C or an error has asked the loops to end.
        is_halted: The state at that stop has been saved, and nothing later may replace it.
    """

    def __init__(self, method: str, shows: bool, file: CheckpointFile | None = None) -> None:
        self.shows, self.file, self.bar = shows, file, Bar(method)
        self.saved: dict[str, PyTree] = (file and file.read()) or {}
        self.last_reports: dict[str, tuple[float, int]] = {}
        self.is_lead = True
        self.is_waited_on = self.is_stopped = self.is_halted = False
        self.error: Exception | None = None
        self.interrupt = Interrupt()
        self.lock = threading.Lock()
        self.ticket = next(_TICKETS)
        MONITORS[self.ticket] = self

    @contextlib.contextmanager
    def watching(self, mesh: Mesh | None) -> Iterator[None]:
        """Round a plain call. The host of the mesh's first device draws and writes."""
        self.is_waited_on = True
        self.is_lead = mesh is None or mesh.devices.flat[0].process_index == jax.process_index()
        try:
            # A path that cannot be written should fail now, and not after an interval of work.
            self._write()
            with self.interrupt.listening():
                yield
            self._write()
        except KeyboardInterrupt:
            with self.lock:
                self._write()
            raise
        finally:
            del MONITORS[self.ticket]
            self.bar.close()

    def raise_if_stopped(self) -> None:
        """Once the program has returned, raise what stopped it, if anything did."""
        self.interrupt.is_armed = False
        if self.is_stopped or self.interrupt.was_pressed():
            raise self.error or KeyboardInterrupt()

    def stride_after(self, loop: str, steps: int, is_finished: bool) -> int:
        """As many steps as should take until the next report, or the next save."""
        now, (then, before) = time.monotonic(), self.last_reports.pop(loop, (0.0, steps))
        if not is_finished:
            self.last_reports[loop] = now, steps
        seconds = min(SECONDS_A_REPORT, self.file.every / 2 if self.file else np.inf)
        growth = min(seconds / max(now - then, 1e-6), _MOST_GROWTH)
        return int(np.clip((steps - before) * growth, 1, LONGEST_STRIDE))

    @property
    def is_save_due(self) -> bool:
        return self.file is not None and self.file.seconds_left <= 0

    def keep(self, saved: dict[str, PyTree]) -> None:
        """Replace all that was saved at one stroke, since Ctrl-C may come at any time."""
        self.saved = saved
        if self.is_halted or self.is_save_due:
            self._write()

    def show(
        self, loop: str, unit: str | None, done: int, total: int, figures: dict[str, float]
    ) -> None:
        if self.shows and self.is_lead:
            self.bar.show(loop, unit, done, total, figures)

    def end_loop(self) -> None:
        self.bar.loop = None
        if not self.is_waited_on:
            self.bar.close()

    def _write(self) -> None:
        if self.file is not None and self.is_lead:
            self.file.write(self.saved)


@functools.cache
def lasting_monitor(method: str) -> Monitor:
    """For a traced call, whose program may run at any later time."""
    return Monitor(method, shows=True)
