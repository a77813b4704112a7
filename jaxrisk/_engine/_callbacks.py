"""What a compiled loop calls on the host.

A compiled program can hold no Python object, so it carries a number, its `ticket`, by which each of
these callbacks finds the call's `Monitor`. Every device calls them, and only the first, which
`is_lead`, shows or saves anything. A loop's `name` is the bytes of all that tells it from others.
"""

import contextlib
import hashlib
from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike

from jaxrisk._engine._monitor import LONGEST_STRIDE, MONITORS, Monitor


def on_report(
    unit: str,
    names: tuple[str, ...],
    ticket: ArrayLike,
    is_lead: ArrayLike,
    name: ArrayLike,
    steps: ArrayLike,
    row: ArrayLike,
) -> np.ndarray:
    """The next stride, and whether to send a snapshot. The least over the devices holds."""
    stride, wants_snapshot = LONGEST_STRIDE, True
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead):
            done, total, is_finished, *figures = np.asarray(row).tolist()
            loop = _loop_named(name)
            stride = monitor.stride_after(loop, int(np.asarray(steps)), bool(is_finished))
            wants_snapshot = bool(is_finished) or monitor.is_save_due
            if monitor.shows and not monitor.is_stopped:
                monitor.show(
                    loop, unit, round(done), round(total), dict(zip(names, figures, strict=True))
                )
                if is_finished:
                    monitor.end_loop()
    return np.array(
        [0 if monitor is None or monitor.is_stopped else stride, wants_snapshot], np.int32
    )


def on_recall(size: int, ticket: ArrayLike, is_lead: ArrayLike, name: ArrayLike) -> np.ndarray:
    """A byte that says whether there is a snapshot, and then its bytes."""
    found = np.zeros(size + 1, np.uint8)
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead) and _loop_named(name) in monitor.saved:
            found[0], found[1:] = 1, monitor.saved[_loop_named(name)]
    return found


def on_keep(
    ticket: ArrayLike, is_lead: ArrayLike, name: ArrayLike, snapshot: ArrayLike, stride: ArrayLike
) -> np.ndarray:
    """Save a snapshot, and give back the `stride`, which is 0 if the run is to stop."""
    with _monitor_of(ticket) as monitor:
        if monitor and monitor.file is not None and np.asarray(is_lead) and not monitor.is_halted:
            # Loops after a stopped one work from unfinished figures, so nothing more may be kept.
            monitor.is_halted = bool(np.asarray(stride) == 0)
            monitor.keep(monitor.saved | {_loop_named(name): np.array(snapshot)})
    return np.asarray(stride)


def on_pin(ticket: ArrayLike, is_lead: ArrayLike, name: ArrayLike, value: ArrayLike) -> np.ndarray:
    """The value that an earlier try left under this name, or else `value`, which is then kept."""
    pinned = np.array(value)
    with _monitor_of(ticket) as monitor:
        if monitor is not None and np.asarray(is_lead) and not monitor.is_halted:
            pinned = monitor.saved.setdefault(_loop_named(name), pinned)
    return pinned


def on_stop(ticket: ArrayLike) -> np.ndarray:
    """Note that another host has stopped the run."""
    with _monitor_of(ticket) as monitor:
        if monitor is not None:
            monitor.is_stopped = True
    return np.zeros((), np.int32)


@contextlib.contextmanager
def _monitor_of(ticket: ArrayLike) -> Iterator[Monitor | None]:
    """None once its call has been left. An error stops the run, and the caller raises it."""
    monitor = MONITORS.get(int(np.asarray(ticket)))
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


def _loop_named(name: ArrayLike) -> str:
    return hashlib.sha256(np.asarray(name).tobytes()).hexdigest()[:32]
