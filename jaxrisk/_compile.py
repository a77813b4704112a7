"""Compile and cache a plain call, and trace a user's function just once."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk import _capture

P = ParamSpec("P")
T = TypeVar("T")

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
# A prime that is unlikely to be the length of an axis in anyone's model.
_PROBE_BATCH = 10_007


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `jax.jit`, but every number in the arguments is dynamic and all else is static."""

    def program(skeleton: _capture.Skeleton, numbers: list[Any]) -> T:
        args, kwargs = _capture.join(skeleton, iter(numbers))
        return cast(Callable[..., T], function)(*args, **kwargs)

    program.__name__ = function.__name__
    jitted = jax.jit(program, static_argnums=0)
    need_host_numbers: set[int] = set()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        skeleton, numbers = _capture.split((args, kwargs), lift_host_numbers=True)
        if hash(skeleton) not in need_host_numbers:
            try:
                return jitted(skeleton, numbers)
            except (TypeError, ValueError, IndexError):
                # The user's code may hand a number to `math`, NumPy or an `if`. Try again with
                # such numbers as constants; a real fault is raised again there.
                pass
        result = jitted(*_capture.split((args, kwargs), lift_host_numbers=False))
        need_host_numbers.add(hash(skeleton))
        return result

    return call


def on_cpu() -> bool:
    """A CPU is fastest on blocks that fit its cache, and an accelerator on far larger ones."""
    return jax.default_backend() == "cpu"


class Traced(eqx.Module):
    """A function as a pytree: all that it closed over is in `constants`, open to derivatives."""

    constants: list[Array]
    jaxpr: jax_core.Jaxpr = eqx.field(static=True)
    output: Any = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        """That of its first output."""
        return self.jaxpr.outvars[0].aval.dtype  # pyright: ignore[reportAttributeAccessIssue]

    def __call__(self, *args: PyTree) -> PyTree:
        evaluate = jax_core.jaxpr_as_fun(jax_core.ClosedJaxpr(self.jaxpr, self.constants))
        return jax.tree.unflatten(self.output, evaluate(*jax.tree.leaves(args)))


def trace(name: str, function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """Trace `function` on the shapes of `args`. `name` is the argument that it came in by."""
    try:
        closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
    except _TRACING_ERRORS as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it needs the value of a traced array "
            f"({type(error).__name__}). Use `jax.numpy` in place of NumPy and `math`, and "
            "`jnp.where` in place of `if`, `max` and boolean masks. Turn a pandas column into an "
            "array first, with `jnp.asarray`."
        ) from error
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(output))


def stored(never: Array, function: Callable[..., T], *arrays: Array) -> T:
    """`function(*arrays)`, kept apart from what follows. `never` is false, but XLA cannot tell.

    On a CPU, only such a branch stops XLA from fusing a result into each of its uses.
    """
    return jax.lax.cond(
        never, lambda *x: jax.tree.map(jnp.zeros_like, function(*x)), function, *arrays
    )


def bytes_per_item(function: Callable[[PyTree], PyTree], item: PyTree) -> int:
    """The size of the widest array that `function` makes per item when mapped over a batch."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_PROBE_BATCH, *x.shape), x.dtype), item)
    sizes = (
        math.prod(array.shape) * array.dtype.itemsize // _PROBE_BATCH
        for array in _arrays(jax.make_jaxpr(jax.vmap(function))(batch).jaxpr)
        if _PROBE_BATCH in getattr(array, "shape", ())
    )
    return max(sizes, default=1)


def _arrays(jaxpr: jax_core.Jaxpr) -> Iterator[Any]:
    yield from (variable.aval for variable in jaxpr.invars)
    for equation in jaxpr.eqns:
        yield from (variable.aval for variable in equation.outvars)
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if isinstance(inner, jax_core.ClosedJaxpr):
                    yield from _arrays(inner.jaxpr)
                elif isinstance(inner, jax_core.Jaxpr):
                    yield from _arrays(inner)
