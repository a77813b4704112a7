"""The host's side of a watched run: it paces the reports, draws the bar and saves the work."""

import contextlib
import functools
import hashlib
import itertools
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk._storage._checkpoint import CheckpointFile
from jaxrisk.sa._bar import open_bar
from jaxrisk.sa._interrupt import Interrupt

_SECONDS_A_REPORT = 0.25
_MOST_GROWTH = 16
_LONGEST_STRIDE = 2**29

_MONITORS: dict[int, "Monitor"] = {}
_TICKETS = itertools.count()


class Monitor:
    """`saved` holds the last snapshot of each loop, so that a second run replays the first."""

    def __init__(self, method: str, shows: bool, file: CheckpointFile | None = None) -> None:
        self.method, self.shows, self.file = method, shows, file
        self.saved: dict[str, np.ndarray] = (file and file.read()) or {}
        self.last_reports: dict[str, tuple[float, int]] = {}
        self.bar: Any = None
        self.shown_loop: str | None = None
        self.is_waited_on = self.is_stopped = self.is_halted = False
        self.error: Exception | None = None
        self.interrupt = Interrupt()
        self.lock = threading.Lock()
        self.ticket = next(_TICKETS)
        _MONITORS[self.ticket] = self

    @contextlib.contextmanager
    def watching(self, writes: bool) -> Iterator[None]:
        """Round a plain call. Of several hosts, one `writes` the file."""
        self.is_waited_on = True
        try:
            # A path that cannot be written should fail now, and not after an interval of work.
            if writes and self.file:
                self.file.write(self.saved)
            with self.interrupt.listening():
                yield
            if writes and self.file:
                self.file.write(self.saved)
        finally:
            del _MONITORS[self.ticket]
            self._close_bar()

    def raise_if_stopped(self) -> None:
        self.interrupt.is_armed = False
        if self.is_stopped or self.interrupt.was_pressed():
            raise self.error or KeyboardInterrupt()

    def stride_after(self, loop: str, steps: int, is_finished: bool) -> int:
        """As many steps as should take until the next report, or the next save."""
        now, (then, before) = time.monotonic(), self.last_reports.pop(loop, (0.0, steps))
        if not is_finished:
            self.last_reports[loop] = now, steps
        seconds = min(_SECONDS_A_REPORT, self.file.every / 2 if self.file else np.inf)
        growth = min(seconds / max(now - then, 1e-6), _MOST_GROWTH)
        return int(np.clip((steps - before) * growth, 1, _LONGEST_STRIDE))

    def show(
        self, loop: str, unit: str, done: float, total: float, figures: dict[str, float]
    ) -> None:
        if self.bar is None:
            self.bar = open_bar(self.method, unit, total)
        if loop != self.shown_loop:
            self.shown_loop, self.bar.unit = loop, f" {unit}"
            self.bar.initial = 0
            self.bar.reset(total)
            # Work that a checkpoint held must not count towards the rate.
            self.bar.n = self.bar.last_print_n = self.bar.initial = done
        known = (f"{name} {x:.5g}" for name, x in figures.items() if done and np.isfinite(x))
        self.bar.set_postfix_str(", ".join(known), refresh=False)
        self.bar.update(min(done, total) - self.bar.n)

    def end_loop(self) -> None:
        self.shown_loop = None
        if not self.is_waited_on:
            self._close_bar()

    def _close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


@functools.cache
def lasting_monitor(method: str) -> Monitor:
    """For a traced call, whose program may run at any later time."""
    return Monitor(method, shows=True)


def on_report(
    unit: str, names: tuple[str, ...], ticket: Any, is_lead: Any, name: Any, steps: Any, row: Any
) -> np.ndarray:
    """The next stride, and whether to send a snapshot. The least over the devices holds."""
    stride, wants_snapshot = _LONGEST_STRIDE, True
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead):
            done, total, is_finished, *figures = np.asarray(row).tolist()
            loop = _loop_named(name)
            stride = monitor.stride_after(loop, int(np.asarray(steps)), bool(is_finished))
            wants_snapshot = bool(is_finished or (monitor.file and monitor.file.seconds_left <= 0))
            if monitor.shows and not monitor.is_stopped:
                monitor.show(
                    loop, unit, round(done), round(total), dict(zip(names, figures, strict=True))
                )
                if is_finished:
                    monitor.end_loop()
    return np.array(
        [0 if monitor is None or monitor.is_stopped else stride, wants_snapshot], np.int32
    )


def on_recall(size: int, ticket: Any, is_lead: Any, name: Any) -> np.ndarray:
    """A byte that says whether there is a snapshot, and then its bytes."""
    found = np.zeros(size + 1, np.uint8)
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead) and _loop_named(name) in monitor.saved:
            found[0], found[1:] = 1, monitor.saved[_loop_named(name)]
    return found


def on_keep(ticket: Any, is_lead: Any, name: Any, snapshot: Any, is_last: Any) -> None:
    with _monitor_of(ticket) as monitor:
        if monitor is None or monitor.file is None or not np.asarray(is_lead) or monitor.is_halted:
            return
        monitor.saved[_loop_named(name)] = np.array(snapshot)
        # Loops after a stopped one work from unfinished figures, so nothing more may be kept.
        monitor.is_halted = bool(np.asarray(is_last))
        if monitor.is_halted or monitor.file.seconds_left <= 0:
            monitor.file.write(monitor.saved)


def on_pin(ticket: Any, is_lead: Any, name: Any, value: Any) -> np.ndarray:
    pinned = np.array(value)
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead) and not monitor.is_halted:
            pinned = monitor.saved.setdefault(_loop_named(name), pinned)
    return pinned


def on_stop(ticket: Any) -> np.ndarray:
    with _monitor_of(ticket) as monitor:
        if monitor is not None:
            monitor.is_stopped = True
    return np.zeros((), np.int32)


@contextlib.contextmanager
def _monitor_of(ticket: Any) -> Iterator[Monitor | None]:
    """None once its call has been left. An error stops the run, and the caller raises it."""
    monitor = _MONITORS.get(int(np.asarray(ticket)))
    if monitor is None:
        yield None
        return
    with monitor.lock:
        monitor.interrupt.is_armed = True
        monitor.is_stopped |= monitor.interrupt.was_pressed()
        try:
            yield monitor
        except Exception as error:
            # With no caller to raise it, a stop would pass unfinished figures off as whole.
            monitor.error, monitor.shows = error, False
            monitor.is_stopped = monitor.is_halted = monitor.is_waited_on


def _loop_named(name: Any) -> str:
    return hashlib.sha256(np.asarray(name).tobytes()).hexdigest()[:32]
