"""Keep JAX's caches from answering for a user's helper functions.

JAX knows a function that it has traced for `jit`, `scan` or `cond` by its identity, and does not
run it again when a value that it reads has changed. Under a new value of a user context it does.
So losses are traced under a context whose value is renewed once a user's helper has been seen
under it. A loss with no such helper renews nothing, and finds `jax.numpy` already traced.

JAX never frees the traces under an old value. Those are evicted now and then, by a search of the
garbage collector's objects, which only losses with helpers bring about.
"""

import contextlib
import functools
import gc
import inspect
import itertools
import threading
import types
import weakref
from collections.abc import Iterable, Iterator

import jax
from jax.extend.core import Jaxpr

from jaxrisk._core._jax import is_jax_file

_CONTEXT = jax.make_user_context()
_UNUSED_VALUES = itertools.count()
# A search takes about a tenth of a second, which this many calls share.
RENEWALS_BETWEEN_EVICTIONS = 128


class _Context(threading.local):
    """This thread's value of the context, and where the helpers since the last eviction begin."""

    def __init__(self) -> None:
        self.value, self.renewals, self.depth = next(_UNUSED_VALUES), 0, 0
        self.helpers: set[tuple[str | None, int | None]] = set()

    def renew(self) -> None:
        self.value, self.renewals = next(_UNUSED_VALUES), self.renewals + 1


_STATE = _Context()


@contextlib.contextmanager
def bypassing_caches() -> Iterator[None]:
    """Inside, JAX holds no trace of a user's function. Tell `saw_helpers` what it then traced."""
    if not _STATE.depth and _STATE.renewals >= RENEWALS_BETWEEN_EVICTIONS:
        _evict(_STATE.helpers)
        _STATE.renewals, _STATE.helpers = 0, set()
    _STATE.depth += 1
    try:
        with _CONTEXT(_STATE.value):
            yield
    except BaseException:
        # No jaxpr is left to show what was traced.
        _STATE.renew()
        raise
    finally:
        _STATE.depth -= 1


@contextlib.contextmanager
def fresh_caches() -> Iterator[None]:
    """`bypassing_caches`, for a caller that does not see what is traced."""
    with bypassing_caches():
        yield
    _STATE.renew()


def saw_helpers(helpers: Iterable[Jaxpr]) -> None:
    """Note jaxprs of a user's code that JAX may now hold."""
    if sources := {(x.debug_info.func_filename, x.debug_info.func_lineno) for x in helpers}:
        _STATE.helpers |= sources
        _STATE.renew()


def _evict(helpers: set[tuple[str | None, int | None]]) -> None:
    """Drop the traces of these helpers, and of JAX's own functions."""
    kinds = (types.FunctionType, functools.partial)
    for function in [x for x in gc.get_objects() if type(x) in kinds]:
        source = _source_of(function) if weakref.getweakrefcount(function) else None
        if source and (source in helpers or is_jax_file(source[0])):
            # With an option of its own, this shares no compiled program that the call would drop.
            jax.jit(function, compiler_options={"unused": True}).clear_cache()  # pyright: ignore[reportAttributeAccessIssue]


def _source_of(function: object) -> tuple[str, int] | None:
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function) if callable(function) else None, "__code__", None)
    return code and (code.co_filename, code.co_firstlineno)
