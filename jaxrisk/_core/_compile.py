"""The one wrapper round `jax.jit`, and a few questions about what a function compiles to."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array, PyTree

from jaxrisk._core._checks import is_traced
from jaxrisk._core._jax import cpu_options, equations_of, is_staging
from jaxrisk._core._tracing._arguments import Skeleton, split
from jaxrisk._core._tracing._caches import fresh_caches
from jaxrisk._core._tracing._traced import Recorded, Traced

P = ParamSpec("P")
T = TypeVar("T")

# A prime that is unlikely to be the length of an axis in anyone's model.
_PROBE_BATCH = 10_007


class compiled(Generic[P, T]):
    """Like `jax.jit`, but arrays and floats in the arguments are dynamic and all else is static.

    Pass a user's function through `trace_afresh` first. A function that was not traced cannot be
    looked up in a cache, so each call with one compiles anew.

    A plain call on a CPU gets XLA's options for it; JAX takes none in a call that is being traced.

    Args:
        quickly: Optimise less. It suits a program of many small kernels, which takes longer to
            compile than to run.
        one_thread: Keep each kernel on one thread, for a program that several threads run at once.
    """

    def __init__(
        self, function: Callable[P, T], *, quickly: bool = False, one_thread: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self._function: Callable[..., T] = function
        self._traits = quickly, one_thread
        self._jit = functools.cache(self._new_jit)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        skeleton, numbers = split((args, kwargs))
        return self._run(skeleton, is_being_traced(numbers), numbers)

    def bind(self, *fixed: PyTree) -> Callable[..., T]:
        """For many plain calls with these first arguments. The rest must be pytrees of arrays."""
        skeleton, numbers = split((fixed, {}))
        return functools.partial(self._run, skeleton, False, numbers)

    def _run(self, skeleton: Skeleton, is_traced: bool, numbers: list[PyTree], *rest: PyTree) -> T:
        has_options = on_cpu() and not is_traced
        if not skeleton.unknown:
            return self._jit(has_options)(skeleton, numbers, *rest)
        with fresh_caches():
            return self._new_jit(has_options)(skeleton, numbers, *rest)

    def _new_jit(self, has_options: bool) -> Callable[..., T]:
        def program(skeleton: Skeleton, numbers: list[PyTree], *rest: PyTree) -> T:
            args, kwargs = skeleton.filled(numbers)
            return self._function(*args, *rest, **kwargs)

        program.__name__ = self._function.__name__
        options = cpu_options(*self._traits) if has_options else None
        return jax.jit(program, static_argnums=0, compiler_options=options)


compiled_quickly = functools.partial(compiled, quickly=True)


def is_being_traced(arguments: PyTree) -> bool:
    """Whether this call is inside `jit` or a loop, or else `vmap` or `grad` moves its arguments."""
    return is_traced(arguments) or is_staging()


def on_cpu() -> bool:
    """A CPU is fastest on blocks that fit its cache, and an accelerator on far larger ones."""
    return jax.default_backend() == "cpu"


def stored(function: Callable[..., T], *arrays: Array) -> T:
    """`function(*arrays)`, written to memory once and not fused into the code that uses it.

    On a CPU, XLA works a cheap result out again for each use, and only a branch stops it.
    """
    # XLA cannot tell that this is false. And `vmap` never moves it, which would undo the branch.
    never = jax.lax.optimization_barrier(False)
    # Outside a trace nothing is fused, and the branch would compile at every call.
    if not (on_cpu() and is_traced(never)):
        return function(*arrays)
    return jax.lax.cond(
        never, lambda *x: jax.tree.map(jnp.zeros_like, function(*x)), function, *arrays
    )


def depends_on(function: Callable[[PyTree], PyTree], argument: PyTree) -> bool:
    """False if it is plain from its trace that `function` never reads `argument`."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    return _reaches_output(jaxpr, jaxpr.invars)


def inputs_read(function: Traced) -> list[bool]:
    """`depends_on`, for each array that a function from `trace` takes."""
    assert isinstance(function.program, Recorded)
    jaxpr = function.program.jaxpr
    return [_reaches_output(jaxpr, [variable]) for variable in jaxpr.invars]


def _reaches_output(jaxpr: Jaxpr, inputs: Sequence[Var]) -> bool:
    reached = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, jaxpr.outvars)))


def widest_bytes(function: Traced) -> int:
    """The size of the widest array that a function from `trace` makes."""
    assert isinstance(function.program, Recorded)
    equations = equations_of(function.program.jaxpr)
    arrays = (x.aval for equation in equations for x in equation.outvars)
    sizes = (x.size * x.dtype.itemsize for x in arrays if isinstance(x, jax.core.ShapedArray))
    return max(sizes, default=1)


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
