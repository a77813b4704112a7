"""Start an estimator's program: on one device or a mesh, watched from the host or not."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PyTree

from jaxrisk import _capture
from jaxrisk._checks import check_flag, check_mesh, is_traced
from jaxrisk._compile import compiled
from jaxrisk._storage._checkpoint import CheckpointFile, as_checkpoint
from jaxrisk.noise._protocol import parts_of
from jaxrisk.sa._mesh import Rows, on_mesh, set_free
from jaxrisk.sa._monitor import Monitor, lasting_monitor
from jaxrisk.sa._watch import Engine, Watch

P = ParamSpec("P")
T = TypeVar("T")

# A plain call that draws this many numbers takes a second or more, so it listens for Ctrl-C.
_LONG_WORK = 2**28
_UNKNOWN_WIDTH = 16
_WORK_OF_A_STEP = 100


@dataclasses.dataclass(frozen=True)
class Launch:
    """The arguments that every estimator shares. `work` is about how many numbers it will draw."""

    method: str
    mesh: Mesh | None = None
    progress: bool = False
    checkpoint: Any = None
    work: float = 0.0
    monitor: Monitor | None = None

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        check_flag("progress", self.progress)
        as_checkpoint(self.checkpoint)

    def on_mesh_of(self, inputs: PyTree) -> Self:
        """With no `mesh`, inputs that are split over devices bring their own."""
        for x in jax.tree.leaves(inputs) if self.mesh is None else ():
            sharding = None if is_traced(x) else getattr(x, "sharding", None)
            if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
                return dataclasses.replace(self, mesh=sharding.mesh)
        return self

    @contextlib.contextmanager
    def monitored(self, arguments: Any) -> Iterator[Self]:
        """Programs that are started inside share one bar and one checkpoint."""
        checkpoint = as_checkpoint(self.checkpoint)
        if self.monitor or not (self.progress or checkpoint or self.work >= _LONG_WORK):
            yield self
        elif _is_being_traced(arguments):
            if checkpoint:
                raise TypeError(
                    "`checkpoint` writes to a file as the run goes. Call the estimator outside "
                    "`jit`, `vmap` and `grad`: it compiles itself."
                )
            monitor = lasting_monitor(self.method) if self.progress else None
            yield dataclasses.replace(self, monitor=monitor, work=0)
        else:
            file = checkpoint and CheckpointFile(checkpoint, self.method, arguments)
            monitor = Monitor(self.method, bool(self.progress), file)
            lead = None if self.mesh is None else self.mesh.devices.flat[0].process_index
            with monitor.watching(writes=lead in (None, jax.process_index())):
                yield dataclasses.replace(self, monitor=monitor)


def work_of(noise: PyTree, n: Any) -> float:
    """About how many numbers `n` draws of a noise or a model hold, without tracing it."""
    if noise is None:
        return float(n) * _UNKNOWN_WIDTH

    def width(part: Any) -> float:
        if hasattr(part, "noise"):
            return work_of(part.noise, 1)
        shape = getattr(part, "shape", None)
        return math.prod(shape) if isinstance(shape, tuple) else _UNKNOWN_WIDTH

    return float(n) * sum(map(width, parts_of(noise)[0]))


def small_batch_work(noise: PyTree, n: Any, batch_size: Any) -> float:
    return work_of(noise, n) + _WORK_OF_A_STEP * float(n) / float(batch_size)


def launched(body: Callable[Concatenate[Engine, P], T]) -> Callable[Concatenate[Launch, P], T]:
    """Like `compiled`, for a program that takes an `Engine` where its caller gives a `Launch`."""

    @functools.wraps(body)
    def program(mesh: Mesh | None, watch: Watch | None, arguments: tuple[Any, ...]) -> Any:
        if mesh is not None:
            return on_mesh(body, mesh, watch, arguments)
        result = body(Engine(watch=watch), *arguments)  # pyright: ignore[reportCallIssue]
        return result.tree if isinstance(result, Rows) else result

    start = compiled(program)

    def call(launch: Launch, /, *arguments: Any) -> Any:
        with launch.monitored(arguments) as launch:
            monitor, watch = launch.monitor, None
            if monitor is not None:
                ticket, offset = jnp.int32(monitor.ticket), jnp.float32(0)
                watch = Watch(ticket, offset, monitor.shows, monitor.file is not None)
            result = start(launch.mesh, watch, set_free(arguments, launch.mesh))
            if monitor is not None and not is_traced(result):
                # Python runs its signal handlers between naps, but not inside a blocking wait.
                while not all(x.is_ready() for x in jax.tree.leaves(result)):
                    time.sleep(0.002)
                jax.block_until_ready(result)
                monitor.raise_if_stopped()
            return result

    return call  # pyright: ignore[reportReturnType]


def _is_being_traced(arguments: Any) -> bool:
    # Inside `jit` even a sum of constants is traced; `vmap` and `grad` show in the arguments.
    return is_traced([jnp.int32(0) + 1, _capture.split(arguments, lift_host_numbers=False)[1]])
