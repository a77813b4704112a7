"""The work of one call so far, for its checkpoint and its progress bar."""

import contextlib
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxrisk._checks import check_flag
from jaxrisk._storage import StorageError
from jaxrisk._storage._checkpoint import CheckpointFile, as_checkpoint
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._sharded import no_mesh
from jaxrisk.sa._bar import open_bar

T = TypeVar("T")
_BAR = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class NetworkArrays(NamedTuple):
    """What a file keeps of a user's network. The call that goes on from it brings the rest."""

    arrays: list[Any]


class _Stage:
    """A stage under way, which fills the bar from `start` for `width`."""

    def __init__(self, name: str, start: float, width: float) -> None:
        self.name, self.start, self.width = name, start, width
        self.parts, self.filled = 0, 0.0


class Journal:
    """A call is a tree of stages. A finished one keeps its result, and drops those of its parts.

    To go on, the call starts again, and each stage that was finished returns at once.
    """

    def __init__(self, method: str, progress: Any, checkpoint: Any) -> None:
        check_flag("progress", progress)
        self._method, self._shown = method, progress and jax.process_index() == 0
        self._checkpoint = as_checkpoint(checkpoint)
        self._file: CheckpointFile | None = None
        self._bar: Any = None
        self._compiled = False
        self._network: Any = None
        # Replaced and never changed, so that it is whole whenever Ctrl-C comes.
        self._work: dict[str, Any] = {}
        self._stages = [_Stage("", 0.0, 1.0)]
        self._noted_at = time.monotonic()

    def run(
        self, work: Callable[[], T], arguments: Callable[[], Any], network: Any, devices: Devices
    ) -> T:
        """The whole call. `arguments()` tell it from others, and `network` is the user's."""
        self._network = network
        if self._checkpoint is not None:
            with no_mesh():
                self._file = CheckpointFile(self._checkpoint, self._method, arguments())
                self._work = self._unpacked(self._file.read() or {})
                self._check_shared(self._file, devices)
        if "/0" in self._work:
            return self._work["/0"]
        self._write()
        with self._open_bar():
            try:
                result = self.stage(work)
            except KeyboardInterrupt:
                self._write()
                raise
        self._write()
        return result

    def stage(self, work: Callable[[], T], share: float = 1.0) -> T:
        """`work()`, unless it is done. It takes `share` of the time of the stage that it is in."""
        outer = self._stages[-1]
        start = outer.start + outer.width * outer.filled
        stage = _Stage(f"{outer.name}/{outer.parts}", start, outer.width * share)
        outer.parts, outer.filled = outer.parts + 1, outer.filled + share
        if not (earlier := stage.name in self._work):
            self._stages.append(stage)
            result = work()
            self._stages.pop()
            rest = {k: v for k, v in self._work.items() if not k.startswith(f"{stage.name}/")}
            self._keep(rest | {stage.name: result})
        self._fill(stage.start + stage.width, earlier)
        return self._work[stage.name]

    def note(self, state: PyTree, done: float, **scores: float) -> None:
        """Keep the state of the stage under way, of which the share `done` is behind."""
        stage = self._stages[-1]
        self._keep(self._work | {f"{stage.name}/state": (state, done)})
        if self._bar is not None:
            text = (f"{name.replace('_', '-')} score {x:.5g}" for name, x in scores.items())
            self._bar.set_postfix_str(", ".join(text), refresh=False)
        self._fill(stage.start + stage.width * done, untimed=not self._compiled)
        self._compiled = True

    def noted(self) -> Any:
        """The last state of the stage under way, if an earlier call began it."""
        stage = self._stages[-1]
        state, done = self._work.get(f"{stage.name}/state", (None, 0.0))
        self._fill(stage.start + stage.width * done, untimed=True)
        return state

    def _check_shared(self, file: CheckpointFile, devices: Devices) -> None:
        """Processes that went on from different places would wait on each other for ever."""
        places = [(k, v[1] if k.endswith("state") else 1) for k, v in sorted(self._work.items())]
        if not devices.all_hold(zlib.crc32(repr(places).encode())):
            raise StorageError(
                f"Cannot go on from {file.path}: the processes do not all find the same file "
                "there. Put `checkpoint` on a disk that they share, or copy it to each."
            )

    def _keep(self, work: dict[str, Any]) -> None:
        self._work, earlier, self._noted_at = work, self._noted_at, time.monotonic()
        # Now, if the next chance would come too late.
        if self._file is not None and self._file.seconds_left <= self._noted_at - earlier:
            self._write()

    def _write(self) -> None:
        if self._file is not None and jax.process_index() == 0:
            self._file.write(self._packed(self._work))

    def _packed(self, work: PyTree) -> PyTree:
        def is_network(node: Any) -> bool:
            return node is not None and type(node) is type(self._network)

        def pack(node: Any) -> Any:
            arrays = jax.tree.leaves(eqx.filter(node, eqx.is_array))
            return NetworkArrays(arrays) if is_network(node) else node

        return work if self._network is None else jax.tree.map(pack, work, is_leaf=is_network)

    def _unpacked(self, work: PyTree) -> PyTree:
        def unpack(node: Any) -> Any:
            if not isinstance(node, NetworkArrays):
                return node
            arrays = iter(node.arrays)
            return jax.tree.map(lambda x: next(arrays) if eqx.is_array(x) else x, self._network)

        return jax.tree.map(unpack, work, is_leaf=lambda node: isinstance(node, NetworkArrays))

    @contextlib.contextmanager
    def _open_bar(self) -> Iterator[None]:
        if not self._shown:
            yield
            return
        with open_bar(self._method, "%", 100) as self._bar:
            self._bar.bar_format, self._bar.dynamic_miniters = _BAR, False
            self._bar.refresh()
            yield

    def _fill(self, share: float, untimed: bool) -> None:
        if (bar := self._bar) is None or (percent := min(100 * share, 100)) <= bar.n:
            return
        if untimed:
            # Neither the work of an earlier call nor compiling says how much time is left.
            bar.n = bar.last_print_n = bar.initial = percent
            bar.unpause()
        else:
            bar.update(percent - bar.n)
