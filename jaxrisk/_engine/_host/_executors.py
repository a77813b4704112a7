"""Jobs done by any executor, a bounded number at a time, and read in their order."""

import concurrent.futures
import threading
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from typing import TypeVar

T = TypeVar("T")

# A guess, for an executor that does not say. Too many only hold some more results in memory.
_ASSUMED_WORKERS = 16
# How long a thread waits for a job before it looks whether its call has ended.
_SECONDS_A_WAIT = 0.1


class Abandoned(Exception):
    """The call that this work was for has ended."""


def check_executor(executor: object) -> None:
    if executor is None or isinstance(executor, Executor):
        return
    if hasattr(executor, "get_executor"):
        raise TypeError("`executor` is a Dask client. Pass `client.get_executor()`.")
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            "`executor` must be a `concurrent.futures.Executor`, such as "
            f"`ProcessPoolExecutor(4)`, got {executor!r}."
        )


def workers_of(executor: Executor) -> int:
    """The interface does not say, so this asks as the common pools are asked. No figure uses it."""
    for name in ("_max_workers", "num_workers"):
        if isinstance(count := getattr(executor, name, None), int) and count > 0:
            return count
    threads = getattr(getattr(executor, "_client", None), "nthreads", dict)()
    return sum(threads.values()) or _ASSUMED_WORKERS


def in_order(
    job: Callable[[int], Callable[[], T]],
    numbers: range,
    early: dict[int, T],
    executor: Executor | None,
    window: int,
    ended: threading.Event,
) -> Generator[T, None, None]:
    """The result of each job. Those in `early` are known, and those left over are put there."""
    running: dict[int, Future] = {}
    waiting = (number for number in numbers if number not in early)
    try:
        for number in numbers:
            if number in early:
                yield early[number]
            elif executor is None:
                yield job(number)()
            else:
                while len(running) < window and (later := next(waiting, None)) is not None:
                    running[later] = executor.submit(job(later))
                while not running[number].done():
                    if ended.is_set():
                        raise Abandoned
                    concurrent.futures.wait([running[number]], timeout=_SECONDS_A_WAIT)
                yield running[number].result()
                del running[number]
    finally:
        for number, future in running.items():
            if not future.done():
                future.cancel()
            elif not future.cancelled() and future.exception() is None:
                early[number] = future.result()
