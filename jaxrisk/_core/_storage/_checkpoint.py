"""A file that a run rewrites as it goes, and that only the same call may go on from."""

import dataclasses
import math
import numbers
import os
import pathlib
import time

from jaxtyping import PyTree

from jaxrisk._core._storage._errors import StorageError
from jaxrisk._core._storage._file import as_path, load, save
from jaxrisk._core._tracing._fingerprint import fingerprint

_OTHER_CALL = (
    "it is from a call with another model, level, key, budget or option, or from another release "
    "of jaxrisk or JAX"
)
# It marks the way that draws are cut into blocks, and changes when that does.
_BY_PROGRAM = "blocks 2, program "
_EARLIER_RELEASE = (
    "it is from the first release of jaxrisk or another early one, which made other draws from the "
    "same key. Finish the call with that release"
)
_FROM_ITS_STATE = (
    "; or call `var_es` with `state=jaxrisk.load(path)` in place of `checkpoint`, which adds `n` "
    "new draws to those in the file"
)


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Ask a run to save its work to `path`, at most `every` seconds apart.

    The same call then goes on from that file, on any number of devices. A path alone, passed as
    `checkpoint=`, saves every minute.

    Attributes:
        path: The file. Its folder must exist.
        every: The most seconds between two saves.

    >>> Checkpoint("run.jaxrisk", every=300).every
    300
    """

    path: str | os.PathLike[str]
    every: float = 60.0

    def __post_init__(self) -> None:
        as_path(self.path, "Checkpoint('run.jaxrisk', every=60)")
        if not (isinstance(self.every, numbers.Real) and 0 <= self.every < math.inf):
            raise ValueError(f"`every` must be a number of seconds, got {self.every!r}. Try 60.")


CheckpointLike = Checkpoint | str | os.PathLike[str] | None


def as_checkpoint(checkpoint: object) -> Checkpoint | None:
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

    def __init__(self, checkpoint: Checkpoint, method: str, arguments: PyTree) -> None:
        self.path, self.every = pathlib.Path(checkpoint.path).expanduser(), checkpoint.every
        self.call = {"method": method, "arguments": _BY_PROGRAM + fingerprint(arguments)}
        self.written_at = time.monotonic()

    def read(self) -> PyTree:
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
        elif not str(saved["arguments"]).startswith(_BY_PROGRAM):
            problem = _EARLIER_RELEASE + _FROM_ITS_STATE * (method == "var_es")
        elif saved["arguments"] != self.call["arguments"]:
            problem = _OTHER_CALL
        else:
            return saved["work"]
        raise self.refusal(problem)

    def refusal(self, problem: str = _OTHER_CALL) -> StorageError:
        return StorageError(
            f"Cannot go on from {self.path}: {problem}. The file is unchanged. To start afresh, "
            "delete it or choose another `checkpoint`."
        )

    @property
    def seconds_left(self) -> float:
        return self.written_at + self.every - time.monotonic()

    def write(self, work: PyTree) -> None:
        self.written_at = time.monotonic()
        save(self.path, self.call | {"work": work})
