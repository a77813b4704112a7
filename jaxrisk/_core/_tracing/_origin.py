"""Whose Python code made a jaxpr. JAX's own reads nothing that a user can change."""

import contextlib
import functools
import os
import weakref
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Jaxpr


def _folder(file: Any, levels: int = 1) -> str:
    return os.sep.join(file.split(os.sep)[:-levels]) + os.sep


_JAX = (_folder(jax.__file__), contextlib.__file__, functools.__file__)
_LIBRARIES = (*_JAX, _folder(eqx.__file__), _folder(__file__, 3))
_BY_JAX: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def is_by_jax(jaxpr: Jaxpr) -> bool:
    if (known := _BY_JAX.get(jaxpr)) is None:
        known = _BY_JAX[jaxpr] = _ran_only(_JAX, jaxpr) and all(
            # JAX wraps some of a user's functions in its own, and those show only further in.
            is_by_jax(inner)
            for equation in jaxpr.eqns
            for inner in _inner_jaxprs(tuple(equation.params.values()))
            if inner.debug_info.func_filename
        )
    return known


def is_by_user(jaxpr: Jaxpr) -> bool:
    """Whether any code ran in it but that of JAX, Equinox and jaxrisk."""
    return not _ran_only(_LIBRARIES, jaxpr)


def is_jax_file(name: str | None) -> bool:
    return (name or "").startswith(_JAX)


def _ran_only(places: tuple[str, ...], jaxpr: Jaxpr) -> bool:
    files = {jaxpr.debug_info.func_filename or places[0]}
    if not all(name.startswith(places) for name in files):
        return False
    for equation in jaxpr.eqns:
        if (traceback := equation.source_info.traceback) is not None:
            files.update(code.co_filename for code in traceback.raw_frames()[0])
    return all(name.startswith(places) for name in files)


def _inner_jaxprs(value: Any) -> list[Jaxpr]:
    if isinstance(value, tuple):
        return [inner for part in value for inner in _inner_jaxprs(part)]
    value = getattr(value, "jaxpr", value)
    return [value] if isinstance(value, Jaxpr) else []
