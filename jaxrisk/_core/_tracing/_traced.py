"""A user's function as a pytree, whose leaves are all the numbers that it read.

A function means what it means in Python at the moment of the call, so `trace_afresh` runs it at
every call. What it closed over becomes the leaves of a `Traced`, where `grad` and `vmap` reach
them. The rest is a `Program`, by which the compiled code of an earlier call is found again.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as jax_core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core._jax import as_plain, users_helpers
from jaxrisk._core._tracing._caches import bypassing_caches, saw_helpers
from jaxrisk._core._tracing._conversion import convert
from jaxrisk._core._tracing._program import Constants, Program

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
# Below about a megabyte, copying an array for each call of a program costs less than the call.
_LARGE_BYTES = 2**20
# On a CPU, XLA shares the memory of a NumPy array that starts at a multiple of this many bytes.
_ALIGNMENT = 64


@dataclasses.dataclass(frozen=True)
class Signature:
    """The leaves that go in and come out. A `ShapeDtypeStruct` stands for each that is an array."""

    inputs: tuple[jax.ShapeDtypeStruct | None, ...]
    outputs: tuple[Any, ...]
    structure: Any


@dataclasses.dataclass(frozen=True)
class Recorded:
    """A jaxpr as it is, in the place of a `Program`. It is equal only to itself."""

    jaxpr: jax_core.Jaxpr

    def __call__(self, constants: Constants, *args: Any) -> list[Any]:
        closed = jax_core.ClosedJaxpr(self.jaxpr, list(constants.values()))
        return jax_core.jaxpr_as_fun(closed)(*args)


class Traced(eqx.Module):
    """A function as a pytree: all that it closed over is in `constants`, open to derivatives."""

    constants: list[Array | np.ndarray]
    program: Program | Recorded = eqx.field(static=True)
    signature: Signature = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        """That of its first output."""
        return jax.tree.leaves(self.output)[0].dtype

    @property
    def output(self) -> PyTree:
        """What it returns, with a `ShapeDtypeStruct` for each array."""
        return self.signature.structure.unflatten(self.signature.outputs)

    def __call__(self, *args: PyTree) -> PyTree:
        arrays = iter(self.program(dict(enumerate(self.constants)), *self.inputs(args)))
        return self.signature.structure.unflatten(
            jnp.asarray(next(arrays)) if isinstance(x, jax.ShapeDtypeStruct) else x
            for x in self.signature.outputs
        )

    def inputs(self, args: PyTree) -> list[Any]:
        """The arrays in `args`, as the program takes them."""
        leaves, wanted = jax.tree.leaves(args), [x for x in self.signature.inputs if x is not None]
        if len(leaves) == len(self.signature.inputs):
            leaves = [
                x for x, at in zip(leaves, self.signature.inputs, strict=True) if at is not None
            ]
        if [np.shape(x) for x in leaves] != [x.shape for x in wanted]:
            raise TypeError(
                f"A function that was traced for the shapes {[x.shape for x in wanted]} was called "
                f"with {[np.shape(x) for x in leaves]}."
            )
        return [
            x if getattr(x, "dtype", None) == at.dtype else jnp.asarray(x, at.dtype)
            for x, at in zip(leaves, wanted, strict=True)
        ]


def trace_afresh(name: str, function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """What a user's `function` does just now, on the shapes of `args`. It came in as `name`.

    Two results have the same static part, and so share a compiled program, if they differ only in
    arrays and floats. Leaves of `args` that are neither are handed to `function` as they are.
    """
    match function:
        case Traced(program=Program()) if function.signature.inputs == _inputs_of(args):
            return function
    with bypassing_caches(), full_precision():
        closed, signature = _record(name, function, args)
        saw_helpers(users_helpers(closed.jaxpr))
        pairs = zip(closed.jaxpr.constvars, closed.consts, strict=True)
        outermost = [_on_device_if_large(as_plain(x), variable.aval) for variable, x in pairs]
        program, constants = convert(jax_core.ClosedJaxpr(closed.jaxpr, outermost))
    # An array that a `jit` inside the function has kept to itself comes to light only now.
    return Traced([_on_device_if_large(x, x) for x in constants], program, signature)


def _on_device_if_large(constant: Any, like: Any) -> Any:
    """A large NumPy array as a JAX array with the dtype of `like`, for the price of one copy.

    The copy is made at each trace, since the user may have changed the array in place. Left in
    NumPy, it would be copied again by every compiled program that a run calls.
    """
    if not isinstance(constant, np.ndarray) or constant.nbytes < _LARGE_BYTES:
        return constant
    size = constant.size * like.dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    copy = memory[start : start + size].view(like.dtype).reshape(constant.shape)
    copy[...] = constant
    with jax.ensure_compile_time_eval():
        return jax.device_put(copy)


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Products in all the digits of their dtype, unless the user has chosen a precision.

    By default an accelerator rounds their factors to TF32 or bfloat16, which ruins a hedged book.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    return jax.default_matmul_precision(chosen or "highest")


def trace(name: str, function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """A closure of our own as a pytree, inside a compiled call.

    It is cheaper than `trace_afresh`, but no two results are equal, so it cannot key a cache.
    """
    closed, signature = _record(name, function, args)
    return Traced(list(closed.consts), Recorded(closed.jaxpr), signature)


def in_order_of(model: PyTree, tree: PyTree) -> PyTree:
    """`tree`, with its dicts in the order of those in `model`. JAX sorts their keys."""
    if type(model) is dict and type(tree) is dict and model.keys() == tree.keys():
        return {name: in_order_of(part, tree[name]) for name, part in model.items()}
    nodes = jax.tree.leaves(model, is_leaf=lambda x: type(x) is dict)
    if type(model) is not type(tree) or not any(type(x) is dict for x in nodes):
        return tree
    parts, structure = _children(tree)
    models = _children(model)[0]
    return (
        structure.unflatten(map(in_order_of, models, parts)) if len(models) == len(parts) else tree
    )


def _children(tree: PyTree) -> tuple[list[PyTree], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda x: x is not tree)


def _is_number(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float | complex | jax.ShapeDtypeStruct)


def _shape_of(x: Any) -> jax.ShapeDtypeStruct:
    aval = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    dtype = jax.dtypes.canonicalize_dtype(aval.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(aval.shape, dtype)


def _inputs_of(args: Sequence[PyTree]) -> tuple[jax.ShapeDtypeStruct | None, ...]:
    # An integer inside an argument may be a size, but one that is a whole argument is a count.
    return tuple(
        _shape_of(x) if _is_number(x) or (x is arg and type(x) is int) else None
        for arg in args
        for x in jax.tree.leaves(arg)
    )


def _record(
    name: str, function: Callable[..., PyTree], args: tuple[PyTree, ...]
) -> tuple[jax_core.ClosedJaxpr, Signature]:
    leaves, structure = jax.tree.flatten(args)
    inputs, signatures = _inputs_of(args), []

    def flat(*arrays: Array) -> list[Any]:
        given = iter(arrays)
        filled = [x if at is None else next(given) for x, at in zip(leaves, inputs, strict=True)]
        outputs, tree = jax.tree.flatten(function(*in_order_of(args, structure.unflatten(filled))))
        numbers = [not isinstance(x, int | str) for x in outputs]
        for x, is_number in zip(outputs, numbers, strict=True):
            if is_number and not _is_number(x):
                raise TypeError(f"`{name}` must return arrays or numbers, got {x!r}.")
        shapes = (_shape_of(x) if n else x for x, n in zip(outputs, numbers, strict=True))
        signatures.append(Signature(inputs, tuple(shapes), tree))
        return [x for x, is_number in zip(outputs, numbers, strict=True) if is_number]

    weak = (getattr(x, "weak_type", not hasattr(x, "dtype")) for x in leaves)
    shapes = [
        at.update(weak_type=is_weak)
        for at, is_weak in zip(inputs, weak, strict=True)
        if at is not None
    ]
    try:
        closed = jax.make_jaxpr(flat)(*shapes)
    except _TRACING_ERRORS as error:
        raise TypeError(
            f"JAX cannot trace `{name}`: it needs the value of a traced array "
            f"({type(error).__name__}). Use `jax.numpy` in place of NumPy and `math`, and "
            "`jnp.where` in place of `if`, `max` and boolean masks. Turn a pandas column into an "
            "array first, with `jnp.asarray`. To keep a simulator in NumPy, SciPy, Numba or "
            "QuantLib as it is, use `Model.from_numpy` or `Model.from_numpy_sampler`."
        ) from error
    return closed, signatures[0]
