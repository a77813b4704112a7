"""A file that a run rewrites as it goes, and that only the same call may go on from."""

import dataclasses
import hashlib
import math
import numbers
import os
import pathlib
import time
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _capture
from jaxrisk._checks import is_traced
from jaxrisk._storage._errors import StorageError
from jaxrisk._storage._file import as_path, load, save


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Ask a run to save its work to `path`, at most `every` seconds apart.

    The same call then goes on from that file, on any number of devices. A path alone, passed as
    `checkpoint=`, saves every minute.
    """

    path: str | os.PathLike[str]
    every: float = 60.0

    def __post_init__(self) -> None:
        as_path(self.path, "Checkpoint('run.jaxrisk', every=60)")
        if not (isinstance(self.every, numbers.Real) and 0 <= self.every < math.inf):
            raise ValueError(f"`every` must be a number of seconds, got {self.every!r}. Try 60.")


CheckpointLike = Checkpoint | str | os.PathLike[str] | None


def as_checkpoint(checkpoint: Any) -> Checkpoint | None:
    if isinstance(checkpoint, str | os.PathLike):
        return Checkpoint(checkpoint)
    if not isinstance(checkpoint, Checkpoint | None):
        raise TypeError(
            "`checkpoint` must be a path, or like `jaxrisk.Checkpoint(path, every=60)`, got "
            f"{checkpoint!r}."
        )
    return checkpoint


class CheckpointFile:
    """The checkpoint of one call: a `method` on `arguments`, which must not include its mesh."""

    def __init__(self, checkpoint: Checkpoint, method: str, arguments: Any) -> None:
        self.path, self.every = pathlib.Path(checkpoint.path).expanduser(), checkpoint.every
        self.call = {"method": method, "arguments": _digest(arguments)}
        self.written_at = time.monotonic()

    def read(self) -> Any:
        """The work that was saved, or None if there is none yet."""
        if not self.path.exists():
            return None
        saved, method = load(self.path), self.call["method"]
        if not (isinstance(saved, dict) and saved.keys() == {*self.call, "work"}):
            problem = "it is not a checkpoint. For a saved state, pass `state=jaxrisk.load(path)`"
        elif not saved["work"]:
            # A call that failed before it began must not stand in the way of its correction.
            return None
        elif saved["method"] != method:
            problem = f"it is from `{saved['method']}`, and this call is to `{method}`"
        elif saved["arguments"] != self.call["arguments"]:
            problem = "it is from a call with another model, level, key, budget or option"
        else:
            return saved["work"]
        raise StorageError(
            f"Cannot go on from {self.path}: {problem}. The file is unchanged. To start afresh, "
            "delete it or choose another `checkpoint`."
        )

    @property
    def seconds_left(self) -> float:
        return self.written_at + self.every - time.monotonic()

    def write(self, work: Any) -> None:
        self.written_at = time.monotonic()
        save(self.path, self.call | {"work": work})


def _digest(arguments: Any) -> str:
    """The same in every process, for the same numbers and the same code."""
    skeleton, arrays = _capture.split(arguments, lift_host_numbers=True)
    if is_traced(arrays):
        raise TypeError(
            "`checkpoint` writes to a file, so call this outside `jit`, `vmap`, `grad`."
        )
    digest = hashlib.sha256(repr(list(_outline(skeleton))).encode())
    for array in arrays:
        digest.update(repr((np.shape(array), str(jnp.result_type(array)))).encode())
        digest.update(_entries(array).tobytes())
    return digest.hexdigest()


def _entries(array: Any) -> np.ndarray:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        from jax.experimental import multihost_utils

        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def _outline(skeleton: _capture.Skeleton) -> Iterator[Any]:
    source = skeleton.source
    if skeleton.kind == "function":
        yield from _code_outline(source[0])
    elif skeleton.kind == "tree":
        yield from _tree_outline(source)
    elif skeleton.kind == "constant" and not skeleton.is_log:
        yield _constant_outline(source)
    for part in skeleton.parts:
        yield from _outline(part)


def _code_outline(code: types.CodeType) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_outline(constant)
        else:
            yield _constant_outline(constant)


def _tree_outline(structure: Any) -> Iterator[Any]:
    if node := structure.node_data():
        yield node[0].__name__, _constant_outline(node[1])
    for child in structure.children():
        yield from _tree_outline(child)


def _constant_outline(value: Any) -> Any:
    """Plain data by its value; any other object by its name, since its `repr` holds an address."""
    if isinstance(value, tuple | list):
        return [_constant_outline(item) for item in value]
    if isinstance(value, numbers.Number | str | np.dtype | None):
        return repr(value)
    if _capture.is_table(value):
        return _capture.contents_of(value)
    return getattr(value, "__name__", type(value).__name__)
