"""The stages of one call, as the engine's monitor saves them and shows them."""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk._core import fingerprint
from jaxrisk._engine import Launch, Monitor
from jaxrisk.learn._data._row_sharding import RowSharding
from jaxrisk.learn._networks import Network, TracedNetwork, map_nodes

T = TypeVar("T")
# The bar counts whole units, and this many make it full.
_FULL_BAR = 10**6


class NetworkArrays(NamedTuple):
    """What a file keeps of a user's network. The call that goes on from it brings the rest."""

    arrays: list[Any]


@dataclasses.dataclass
class _Stage:
    """A stage under way. It fills the bar from `start` for `width`; `call` hashes its inputs."""

    name: str
    start: float
    width: float
    call: str = ""
    network: Network = None
    parts: int = 0
    filled: float = 0.0


class Journal:
    """A call is a tree of stages. A finished one keeps its result, and drops those of its parts.

    To go on, the call starts again, and each stage that was finished returns at once.
    """

    def __init__(self, monitor: Monitor, sharding: RowSharding) -> None:
        self._monitor, self._sharding = monitor, sharding
        self._stages = [_Stage("", 0.0, 1.0)]
        self._scores: dict[str, float] = {}

    def stage(
        self,
        work: Callable[[], T],
        share: float = 1.0,
        inputs: Callable[[], PyTree] | None = None,
        network: Network = None,
    ) -> T:
        """`work()`, unless it is done. It takes `share` of the time of the stage that it is in.

        Work that was saved from other `inputs()` is refused. `network` is the one that it trains.
        A part takes both from its stage.
        """
        outer, file = self._stages[-1], self._monitor.file
        stage = _Stage(
            name=f"{outer.name}/{outer.parts}",
            start=outer.start + outer.width * outer.filled,
            width=outer.width * share,
            call=fingerprint(inputs()) if inputs and file else outer.call,
            network=outer.network if network is None else network,
        )
        outer.parts, outer.filled = outer.parts + 1, outer.filled + share
        if (result := self._recalled(stage)) is None:
            self._stages.append(stage)
            result = work()
            self._stages.pop()
            self._keep(stage, stage.name, result, 1.0)
        return result

    def note(self, state: PyTree, done: float, scores: dict[str, float]) -> None:
        """Keep the state of the stage under way, of which the share `done` is behind."""
        self._scores = scores
        self._keep(self._stages[-1], f"{self._stages[-1].name}/state", state, done)

    def noted(self) -> Any:
        """The last state of the stage under way, if an earlier call began it."""
        return self._recalled(self._stages[-1], "/state")

    def stride_after(self, steps: int) -> int:
        """How many steps to take before the next note. All processes get the same answer."""
        stride = self._monitor.stride_after(self._stages[-1].name, steps, False)
        return int(self._sharding.agreed(np.int32(stride)))

    def _keep(self, stage: _Stage, name: str, value: PyTree, done: float) -> None:
        if self._monitor.file is not None:
            saved = self._monitor.saved
            others = {k: v for k, v in saved.items() if not k.startswith(f"{stage.name}/")}
            self._monitor.keep(others | {name: (stage.call, done, _packed(value))})
        filled = round(_FULL_BAR * (stage.start + stage.width * done))
        self._monitor.show("training", None, filled, _FULL_BAR, self._scores)

    def _recalled(self, stage: _Stage, ending: str = "") -> Any:
        file, entry = self._monitor.file, self._monitor.saved.get(stage.name + ending)
        if file is None or entry is None:
            return None
        call, _, value = entry
        if call != stage.call:
            raise file.refusal()
        return _unpacked(value, stage.network)


@contextlib.contextmanager
def open_journal(launch: Launch, sharding: RowSharding) -> Iterator[Journal]:
    # Each stage checks its own inputs, since some are read only when their turn comes.
    with dataclasses.replace(launch, mesh=sharding.mesh).watching("stages") as monitor:
        # Processes that went on from different places would wait on each other for ever.
        places = [(name, done) for name, (_, done, _) in sorted(monitor.saved.items())]
        if monitor.file and not sharding.all_hold(zlib.crc32(repr(places).encode())):
            raise monitor.file.refusal(
                "the processes do not all find the same file there. Put `checkpoint` on a disk "
                "that they share, or copy it to each"
            )
        yield Journal(monitor, sharding)


def _packed(work: PyTree) -> PyTree:
    return map_nodes(work, TracedNetwork, lambda x: NetworkArrays(jax.tree.leaves(x.weights)))


def _unpacked(work: PyTree, network: Network) -> PyTree:
    def unpack(packed: NetworkArrays) -> TracedNetwork:
        weights = jax.tree.structure(network.weights).unflatten(packed.arrays)
        return TracedNetwork(weights, network.program)

    return map_nodes(work, NetworkArrays, unpack)
