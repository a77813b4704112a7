"""Ctrl-C as a request to stop. An exception would leave the devices running."""

import contextlib
import signal
import socket
import threading
from collections.abc import Iterator
from types import FrameType


class Interrupt:
    """Until it `is_armed`, and on a second press, Ctrl-C raises as usual."""

    def __init__(self) -> None:
        self.is_armed = self._was_handled = False
        self._signals: socket.socket | None = None

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        # The main thread may be blocked inside XLA, where no handler runs. Python still writes
        # each signal to this pair, which any thread can read.
        reader, writer = socket.socketpair()
        with reader, writer:
            reader.setblocking(False)
            writer.setblocking(False)
            earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
            signal.signal(signal.SIGINT, self._handle)
            self._signals = reader
            try:
                yield
            finally:
                self._signals = None
                signal.signal(signal.SIGINT, signal.default_int_handler)
                signal.set_wakeup_fd(earlier)

    def was_pressed(self) -> bool:
        with contextlib.suppress(OSError):
            if self._signals is not None and signal.SIGINT in self._signals.recv(4096):
                return True
        return self._was_handled

    def _handle(self, number: int, frame: FrameType | None) -> None:
        is_second, self._was_handled = self._was_handled, True
        if is_second or not self.is_armed:
            raise KeyboardInterrupt
