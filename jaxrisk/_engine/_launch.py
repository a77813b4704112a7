"""Start an estimator's program: on one device or a mesh, watched from the host or not.

An estimator is a Python function that checks its arguments and traces the model, and a program that
does the rest. The first hands the second a `Launch`, with the user's `mesh`, `progress`,
`checkpoint` and `executor`. `launched` compiles the program, and gives it an `Engine` instead.
For a model in NumPy, Python runs the same program, and its loops hand their blocks to a `Farm`.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, Concatenate, ParamSpec, Self, SupportsFloat, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PyTree

from jaxrisk._core import (
    CheckpointFile,
    CheckpointLike,
    as_checkpoint,
    asks_the_host,
    check_flag,
    check_mesh,
    compiled,
    is_being_traced,
    is_traced,
    on_cpu,
)
from jaxrisk._engine._host._executors import check_executor
from jaxrisk._engine._host._farm import Farm, working_on
from jaxrisk._engine._mesh import Rows, on_mesh, set_free
from jaxrisk._engine._monitor import MONITORS, Monitor, lasting_monitor
from jaxrisk._engine._watch import Engine, Watch
from jaxrisk._model import CANNOT_TRACE, HostFunction
from jaxrisk.noise import parts_of

P = ParamSpec("P")
T = TypeVar("T")

# A plain call that draws this many numbers takes a second or more, so it listens for Ctrl-C.
LONG_WORK = 2**28
# Rough guesses, which decide only whether a run counts as long: the numbers in a draw of unknown
# shape, and the time of a recursion's step, in numbers drawn.
_UNKNOWN_WIDTH = 16
_WORK_OF_A_STEP = 100
# The most that a wait for Ctrl-C adds to a call of a second or more.
_SECONDS_A_NAP = 0.002


@dataclasses.dataclass(frozen=True)
class Launch:
    """The arguments that every estimator shares. `work` is about how many numbers it will draw."""

    method: str
    mesh: Mesh | None = None
    progress: bool = False
    checkpoint: CheckpointLike = None
    work: float = 0.0
    executor: Executor | None = None
    monitor: Monitor | None = None

    def __post_init__(self) -> None:
        check_mesh(self.mesh)
        check_executor(self.executor)
        check_flag("progress", self.progress)
        as_checkpoint(self.checkpoint)

    def on_mesh_of(self, inputs: PyTree) -> Self:
        """With no `mesh`, inputs that are split over devices bring their own."""
        for x in jax.tree.leaves(inputs) if self.mesh is None else ():
            sharding = None if is_traced(x) else getattr(x, "sharding", None)
            if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
                return dataclasses.replace(self, mesh=sharding.mesh)
        return self

    def suits_threads(self, arguments: PyTree) -> bool:
        """Whether it is a plain call on one CPU device, whose functions any thread may run."""
        if self.mesh is not None or not on_cpu() or is_being_traced(arguments):
            return False
        arrays = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array))
        is_free = not jax.sharding.get_abstract_mesh().axis_names and not any(
            x.committed for x in arrays
        )
        is_debugged = jax.config.values["jax_disable_jit"] or jax.config.values["jax_debug_nans"]
        return is_free and not is_debugged and not asks_the_host(arguments)

    @contextlib.contextmanager
    def running(self, arguments: PyTree) -> Iterator[Watch | None]:
        """Round the programs of a model in JAX. They report to the host through the watch."""
        if self.executor is not None:
            raise TypeError(
                "`executor` runs models in NumPy, from `Model.from_numpy` or `from_numpy_sampler`, "
                "and this one is in JAX. To share it among devices, pass `mesh=`."
            )
        # A simulator on the host may itself call an estimator.
        with working_on(None), self.monitored(arguments) as launch:
            if (monitor := launch.monitor) is None:
                yield None
            else:
                ticket, offset = jnp.int32(monitor.ticket), jnp.float32(0)
                yield Watch(ticket, offset, monitor.shows, monitor.file is not None)

    def awaited(self, result: T, watch: Watch | None) -> T:
        """`result`, unless its run was stopped."""
        if watch is not None and not is_traced((result, watch)):
            # Python runs its signal handlers between naps, but not inside a blocking wait.
            while not all(x.is_ready() for x in jax.tree.leaves(result)):
                time.sleep(_SECONDS_A_NAP)
            jax.block_until_ready(result)
            MONITORS[int(watch.ticket)].raise_if_stopped()
        return result

    @contextlib.contextmanager
    def monitored(self, arguments: PyTree) -> Iterator[Self]:
        """Programs that are started inside share one bar and one checkpoint."""
        checkpoint = as_checkpoint(self.checkpoint)
        if self.monitor or not (self.progress or checkpoint or self.work >= LONG_WORK):
            yield self
        elif is_being_traced(arguments):
            if checkpoint:
                raise TypeError(
                    "`checkpoint` writes to a file as the run goes. Call the estimator outside "
                    "`jit`, `vmap` and `grad`: it compiles itself."
                )
            monitor = lasting_monitor(self.method) if self.progress else None
            yield dataclasses.replace(self, monitor=monitor, work=0)
        else:
            with self.watching(arguments) as monitor:
                yield dataclasses.replace(self, monitor=monitor)

    @contextlib.contextmanager
    def watching(self, arguments: PyTree) -> Iterator[Monitor]:
        """The monitor of a plain call, which a loop in Python reports to directly."""
        if self.monitor is not None:
            yield self.monitor
            return
        checkpoint = as_checkpoint(self.checkpoint)
        file = checkpoint and CheckpointFile(checkpoint, self.method, arguments)
        monitor = Monitor(self.method, bool(self.progress), file)
        with monitor.watching(self.mesh):
            yield monitor


def work_of(noise: PyTree, n: SupportsFloat) -> float:
    """About how many numbers `n` draws of a noise or a model hold, without tracing it."""
    if noise is None:
        return float(n) * _UNKNOWN_WIDTH

    def width(part: object) -> float:
        if (inside := getattr(part, "noise", None)) is not None:
            return work_of(inside, 1)
        shape = getattr(part, "shape", None)
        return math.prod(shape) if isinstance(shape, tuple) else _UNKNOWN_WIDTH

    return float(n) * sum(map(width, parts_of(noise)[0]))


def small_batch_work(noise: PyTree, n: float, batch_size: float) -> float:
    """`work_of`, for a recursion, whose steps count as well."""
    return work_of(noise, n) + _WORK_OF_A_STEP * float(n) / float(batch_size)


def launched(
    body: Callable[Concatenate[Engine, P], T], *, quickly: bool = False
) -> Callable[Concatenate[Launch, P], T]:
    """Like `compiled`, for a program that takes an `Engine` where its caller gives a `Launch`."""

    @functools.wraps(body)
    def program(mesh: Mesh | None, watch: Watch | None, arguments: tuple[Any, ...]) -> Any:
        if mesh is not None:
            return on_mesh(body, mesh, watch, arguments)
        result = body(Engine(watch=watch), *arguments)  # pyright: ignore[reportCallIssue]
        return result.tree if isinstance(result, Rows) else result

    usual, quick = compiled(program), compiled(program, quickly=True)

    def call(launch: Launch, /, *arguments: PyTree) -> Any:
        if any(isinstance(x, HostFunction) for x in jax.tree.leaves(arguments)):
            return _on_host(launch, functools.partial(program, None, None), arguments)
        with launch.running(arguments) as watch:
            start = quick if quickly or _has_many_kernels(arguments) else usual
            return launch.awaited(
                start(launch.mesh, watch, set_free(arguments, launch.mesh)), watch
            )

    return call  # pyright: ignore[reportReturnType]


def _on_host(launch: Launch, program: Callable[[Any], T], arguments: tuple[Any, ...]) -> T:
    """The same program, run by Python. Its loops find the farm, and hand their blocks to it."""
    if is_being_traced(arguments):
        raise TypeError(CANNOT_TRACE)
    if launch.mesh is not None:
        raise TypeError(
            "`mesh` shares out a model in JAX, and this one is in NumPy. To use more processes, "
            "pass `executor=`, such as a `ProcessPoolExecutor`."
        )
    named = jax.tree.map(lambda x: x.name if isinstance(x, HostFunction) else x, arguments)
    with launch.watching(named) as monitor, working_on(Farm.of(launch.executor, monitor)):
        return program(arguments)


def _has_many_kernels(arguments: PyTree) -> bool:
    """An argument that brings many small kernels says so in `_has_many_kernels`."""

    def asks(x: object) -> bool:
        return getattr(type(x), "_has_many_kernels", False)

    return any(map(asks, jax.tree.leaves(arguments, is_leaf=asks)))
