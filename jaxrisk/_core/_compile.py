"""Compile and cache a plain call."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core._checks import is_traced
from jaxrisk._core._jax import equations_of
from jaxrisk._core._tracing._arguments import Skeleton, split
from jaxrisk._core._tracing._caches import fresh_caches

P = ParamSpec("P")
T = TypeVar("T")

# A prime that is unlikely to be the length of an axis in anyone's model.
_PROBE_BATCH = 10_007
# XLA's older code generator for CPUs takes under half the time for each kernel. Its code is as
# fast for plain arithmetic, but slower for some joins and branches.
QUICKLY = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# By default XLA uses half of each vector register, where a CPU has those of 512 bits.
WIDELY = {"xla_cpu_prefer_vector_width": 512}
# For a program that runs in each of several threads at once.
IN_ONE_THREAD = WIDELY | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}


def compiled_quickly(function: Callable[P, T]) -> Callable[P, T]:
    """`compiled`, for a program of many small kernels, whose time goes on compiling."""
    usual, quick = compiled(function), compiled(function, QUICKLY)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        is_plain = supported(QUICKLY) and not is_being_traced((args, kwargs))
        return (quick if is_plain else usual)(*args, **kwargs)

    return call


def is_being_traced(arguments: PyTree) -> bool:
    # Inside `jit` even a sum of constants is traced; `vmap` and `grad` show in the arguments.
    return is_traced([jnp.add(np.int32(0), np.int32(1)), arguments])


def compiled(function: Callable[P, T], options: dict[str, Any] | None = None) -> Callable[P, T]:
    """Like `jax.jit`, but arrays and floats in the arguments are dynamic and all else is static.

    Pass a user's function through `trace_afresh` first. One that is not traced is never looked up
    in a cache, and so is compiled for at every call. JAX takes compiler `options` only in a call
    that is not being traced.
    """

    def program(skeleton: Skeleton, numbers: list[Any]) -> T:
        args, kwargs = skeleton.filled(numbers)
        return cast(Callable[..., T], function)(*args, **kwargs)

    program.__name__ = function.__name__
    jitted = jax.jit(program, static_argnums=0, compiler_options=options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        skeleton, numbers = split((args, kwargs))
        if not skeleton.unknown:
            return jitted(skeleton, numbers)
        with fresh_caches():
            return jax.jit(functools.partial(program, skeleton), compiler_options=options)(numbers)

    return call


def bound(
    function: Callable[..., T], options: dict[str, Any], *fixed: Any, donates: bool = False
) -> Callable[..., T]:
    """`compiled`, with its first arguments bound. It is quick to call, with pytrees of arrays.

    If it `donates`, the result takes over the memory of the first of those.
    """
    skeleton, numbers = split(fixed)
    if skeleton.unknown:
        program = functools.partial(_with_fixed(function), skeleton)
        return functools.partial(jax.jit(program, compiler_options=options), numbers)
    jitted = _jitted(function, tuple(options.items()), donates)
    return functools.partial(jitted, _HashedOnce(skeleton), numbers)


def is_new(function: Any, example: PyTree) -> bool:
    """A guess at whether a function from `bound` has yet to compile, for arguments like these."""
    known = function.args[0]
    shapes = tuple((x.shape, x.dtype) for x in jax.tree.leaves(example))
    return not isinstance(known, _HashedOnce) or next(_calls(known.hash, shapes)) == 0


@functools.lru_cache(maxsize=256)
def _calls(*traits: Any) -> Iterator[int]:
    return itertools.count()


class _HashedOnce:
    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton, self.hash, self.filled = skeleton, hash(skeleton), skeleton.filled

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if not (
            isinstance(other, _HashedOnce)
            and (self.skeleton is other.skeleton or self.skeleton == other.skeleton)
        ):
            return False
        # The next comparison then takes no time.
        self.skeleton = other.skeleton
        return True


def _with_fixed(function: Callable[..., T]) -> Callable[..., T]:
    def program(skeleton: Any, numbers: list[Any], *rest: Any) -> T:
        return function(*skeleton.filled(numbers), *rest)

    program.__name__ = function.__name__
    return program


@functools.cache
def _jitted(
    function: Callable[..., T], options: tuple[tuple[str, Any], ...], donates: bool
) -> Callable[..., T]:
    return jax.jit(
        _with_fixed(function),
        static_argnums=0,
        donate_argnums=(2,) * donates,
        compiler_options=dict(options),
    )


def supported(options: dict[str, Any]) -> dict[str, Any]:
    """`options`, on a CPU and a version of XLA where they were measured; else none."""
    return options if on_cpu() and (0, 10) <= jax.__version_info__ < (0, 11) else {}


def on_cpu() -> bool:
    """A CPU is fastest on blocks that fit its cache, and an accelerator on far larger ones."""
    return jax.default_backend() == "cpu"


def stored(never: Array, function: Callable[..., T], *arrays: Array) -> T:
    """`function(*arrays)`, kept apart from what follows. `never` is false, but XLA cannot tell.

    On a CPU, only such a branch stops XLA from fusing a result into each of its uses.
    """
    # Outside a trace nothing is fused, and the branch would compile at every call.
    if not (on_cpu() and is_traced(never)):
        return function(*arrays)
    return jax.lax.cond(
        never, lambda *x: jax.tree.map(jnp.zeros_like, function(*x)), function, *arrays
    )


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """False if it is plain from its trace that `function` never reads `argument`."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    reached = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, jaxpr.outvars)))


def bytes_per_item(function: Callable[[PyTree], PyTree], item: PyTree) -> int:
    """The size of the widest array that `function` makes per item when mapped over a batch."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_PROBE_BATCH, *x.shape), x.dtype), item)
    jaxpr = jax.make_jaxpr(jax.vmap(function))(batch).jaxpr
    variables = [*jaxpr.invars, *(x for equation in equations_of(jaxpr) for x in equation.outvars)]
    arrays: list[Any] = [variable.aval for variable in variables]
    sizes = (
        math.prod(array.shape) * array.dtype.itemsize // _PROBE_BATCH
        for array in arrays
        if _PROBE_BATCH in getattr(array, "shape", ())
    )
    return max(sizes, default=1)
