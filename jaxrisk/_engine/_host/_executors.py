"""Jobs done by any executor, a bounded number at a time, and read in their order."""

import concurrent.futures
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

_ASSUMED_WORKERS = 16


class Abandoned(Exception):
    """The call that this work was for has ended."""


def check_executor(executor: Any) -> None:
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
    job: Callable[[int], Callable[[], Any]],
    numbers: range,
    early: dict[int, Any],
    executor: Executor | None,
    window: int,
    ended: threading.Event,
) -> Iterator[Any]:
    """The result of each job. Those in `early` are known, and those left over are put there."""
    flying: dict[int, Future] = {}
    waiting = (number for number in numbers if number not in early)
    try:
        for number in numbers:
            if number in early:
                yield early[number]
            elif executor is None:
                yield job(number)()
            else:
                while len(flying) < window and (later := next(waiting, None)) is not None:
                    flying[later] = executor.submit(job(later))
                while not flying[number].done():
                    if ended.is_set():
                        raise Abandoned
                    concurrent.futures.wait([flying[number]], timeout=0.1)
                yield flying[number].result()
                del flying[number]
    finally:
        for number, future in flying.items():
            if not future.done():
                future.cancel()
            elif not future.cancelled() and future.exception() is None:
                early[number] = future.result()
