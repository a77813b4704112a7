"""Keep JAX's caches from answering for a user's function.

JAX knows a function that it has traced for `jit`, `scan` or `cond` by its identity, and does not
run it again when a value that it reads has changed. Under a new value of a user context it does.
But then it also traces all of `jax.numpy` again, and never frees those traces. So a value is kept
for as long as JAX holds no trace of a user's code under it, which for most losses is for ever, and
now and then the traces under old values are evicted.
"""

import contextlib
import functools
import gc
import inspect
import itertools
import threading
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr

from jaxrisk._core._tracing._origin import is_by_user

_CONTEXT = jax.make_user_context()
_UNUSED_VALUES = itertools.count()
# An eviction searches the whole heap, and so waits until this many values have been used.
VALUES_BETWEEN_EVICTIONS = 128


class _Generation(threading.local):
    """A value of the context, and the traces of users' code that were made under it.

    `sources` holds the file and line of each function traced since the last eviction.
    """

    def __init__(self) -> None:
        self.depth, self.age = 0, 0
        self.sources: set[tuple[str | None, int | None]] = set()
        self.renew()

    def renew(self) -> None:
        self.value, self.age = next(_UNUSED_VALUES), self.age + 1
        self.traces: weakref.WeakSet[Jaxpr] = weakref.WeakSet()


_GENERATION = _Generation()


@contextlib.contextmanager
def bypassing_caches() -> Iterator[None]:
    """Inside, JAX runs each of a user's functions again the first time that it meets it."""
    generation = _GENERATION
    if not generation.depth:
        if generation.age >= VALUES_BETWEEN_EVICTIONS:
            _evict(generation.sources)
            generation.age, generation.sources = 0, set()
        gc.collect(0)
    if generation.traces:
        generation.renew()
    # While the collector rests, all that is made here stays in its youngest generation. That is
    # the one place where every trace shows, even one that JAX inlines or takes only a shape from.
    was_collecting, collections = gc.isenabled(), gc.get_stats()
    gc.disable()
    generation.depth += 1
    try:
        with _CONTEXT(generation.value):
            yield
    finally:
        generation.depth -= 1
        made = [x for x in gc.get_objects(0) if type(x) is Jaxpr]
        generation.traces.update(filter(is_by_user, made))
        generation.sources.update(
            (x.debug_info.func_filename, x.debug_info.func_lineno) for x in made
        )
        if gc.get_stats() != collections:
            generation.renew()
        if was_collecting:
            gc.enable()


def _evict(sources: set[tuple[str | None, int | None]]) -> None:
    kinds = (types.FunctionType, functools.partial)
    for function in [x for x in gc.get_objects() if type(x) in kinds]:
        if weakref.getweakrefcount(function) and _source_of(function) in sources:
            # With an option of its own, this shares no compiled program that the call would drop.
            jax.jit(function, compiler_options={"unused": True}).clear_cache()  # pyright: ignore[reportAttributeAccessIssue]


def _source_of(function: Any) -> tuple[str, int] | None:
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    return code and (code.co_filename, code.co_firstlineno)
