"""A hash of traced functions and numbers, which is the same in every process.

A checkpoint may serve only the call that wrote it. That call is known by the SHA-256 of its
programs, options and arrays, with addresses and devices left out. A function that calls back to
Python is also tried on fixed arguments, since its trace does not show what Python will answer.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import PyTree

from jaxrisk._core._arrays import is_key, on_host
from jaxrisk._core._checks import is_traced
from jaxrisk._core._tracing._arguments import Fingerprinted, split
from jaxrisk._core._tracing._conversion import convert
from jaxrisk._core._tracing._program import Bind, Program
from jaxrisk._core._tracing._traced import Recorded, Traced

# The arguments on which such a function is tried. A change that shows on none of them is missed.
_TRIALS = 32
_PLACES = (jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.Device)


class _Digest(NamedTuple):
    text: str
    asks_the_host: bool


_OF_PROGRAMS: weakref.WeakKeyDictionary[Program, _Digest] = weakref.WeakKeyDictionary()


def fingerprint(arguments: PyTree) -> str:
    """It differs if any number, option or traced program does, but not with the devices."""
    skeleton, numbers = split(arguments)
    if is_traced(numbers):
        raise TypeError(
            "`checkpoint` writes to a file, so call this outside `jit`, `vmap` and `grad`."
        )
    if skeleton.unknown:
        found = skeleton.unknown[0]
        raise TypeError(
            "`checkpoint` cannot tell this call from another, since it holds "
            f"{found.rest if isinstance(found, Fingerprinted) else found!r}, which is not "
            "traced. Leave `checkpoint` out, and go on from a saved `state` instead."
        )
    nodes = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Traced))
    functions = [x for x in nodes if isinstance(x, Traced)]
    answers = [_answers(x) for x in functions if _digest(x.program).asks_the_host]
    return _digest((skeleton.structure, skeleton.leaves, numbers, answers)).text


def asks_the_host(tree: PyTree) -> bool:
    """Whether a traced function in `tree` calls back to Python for a value."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Traced))
    return any(isinstance(x, Traced) and _digest(x.program).asks_the_host for x in nodes)


def fingerprint_of_trace(traced: Traced) -> str | None:
    """None if it read a value that an outer transformation is tracing."""
    return None if is_traced(traced.constants) else _digest(traced).text


def _digest(value: object) -> _Digest:
    sha, asks_the_host = hashlib.sha256(), False
    for word in _words(value):
        if isinstance(word, _Digest):
            word, asks_the_host = word.text, asks_the_host or word.asks_the_host
        data = word.encode() if isinstance(word, str) else word
        sha.update(len(data).to_bytes(8))
        sha.update(data)
    return _Digest(sha.hexdigest(), asks_the_host)


def _words(value: object) -> Iterator[str | bytes | memoryview | _Digest]:
    if isinstance(value, bytes):
        yield value
    elif value is None or isinstance(value, int | float | complex | str | enum.Enum | np.dtype):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}"
        yield np.ravel(on_host(value)).view(np.uint8).data
    elif isinstance(value, Program):
        if value not in _OF_PROGRAMS:
            _OF_PROGRAMS[value] = _digest((value.inputs, value.equations, value.outputs))
        yield _OF_PROGRAMS[value]
    elif isinstance(value, Bind):
        yield _Digest(value.primitive.name, _asks_the_host(value))
        yield from _words(value.key)
    elif (parts := _parts(value)) is not None:
        yield f"{type(value).__name__} of {len(parts)}"
        for part in parts:
            yield from _words(part)
    elif isinstance(value, type | types.FunctionType | Primitive):
        yield getattr(value, "__qualname__", None) or repr(value)
    elif not isinstance(value, _PLACES):
        yield re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(_digest(x).text for x in value)
    if isinstance(value, jax.ShapeDtypeStruct):
        return [value.shape, str(value.dtype)]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if isinstance(value, Recorded):
        return list(convert(value.jaxpr))
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if dataclasses.is_dataclass(value) and not isinstance(value, (type, *_PLACES)):
        return [getattr(value, x.name) for x in dataclasses.fields(value) if x.compare]
    return None


def _asks_the_host(operation: Bind) -> bool:
    is_callback = operation.primitive.name in ("pure_callback", "io_callback")
    return is_callback and bool(operation.params["result_avals"])


def _answers(traced: Traced) -> list[str]:
    """What a function gives on a few fixed arguments. No trace shows what the host will answer."""
    rng = np.random.default_rng(0)

    def argument(like: jax.ShapeDtypeStruct, trial: int) -> Any:
        if is_key(like):
            return jax.random.split(jax.random.key(trial), like.shape)
        # Half lie between 0 and 1, where nearly any function is defined.
        wide = 3 * rng.standard_normal(like.shape)
        is_float = jnp.issubdtype(like.dtype, jnp.inexact)
        values = (wide if trial % 2 else rng.random(like.shape)) if is_float else abs(wide)
        return jnp.asarray(np.asarray(values).astype(like.dtype))

    def answer(trial: int) -> str:
        arguments = [argument(x, trial) for x in traced.signature.inputs if x is not None]
        try:
            return fingerprint(jax.block_until_ready(_call(traced, arguments)))
        except (jax.errors.JaxRuntimeError, ValueError):
            return "an error"

    return list(map(answer, range(_TRIALS)))


@eqx.filter_jit
def _call(traced: Traced, arguments: list[Any]) -> PyTree:
    return traced(*arguments)
