"""A traced function without its numbers. Equal programs are one object, so they compile once.

JAX compares jaxprs by identity, and writes Python floats into them. So a user's loss that is traced
again would compile again, even if only a parameter has changed. A `Program` is the same list of
equations as a hashable value, in which each float and array is a `Constant`: a place in a list that
is passed at each call. `_conversion.py` makes one from a jaxpr.

Calling a program replays its equations under whatever JAX is tracing. A primitive with a body, such
as `scan` or `cond`, has an `Operation` of its own here, which replays it by JAX's public function.
"""

import dataclasses
import functools
import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array

from jaxrisk._core._jax import bind

Constants = Mapping[int, Any]


class Constant(NamedTuple):
    """One of the arrays that come with a program, or one `entry` of it."""

    leaf: int
    entry: int | None = None


@dataclasses.dataclass(frozen=True)
class Literal:
    """A value that is part of the program, such as an index."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


# An integer counts the program's inputs, and then the outputs of its equations.
Operand = int | Constant | Literal


class Operation:
    """What an equation does with its operands."""

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        raise NotImplementedError

    def programs(self) -> Iterator["Program"]:
        for value in vars(self).values():
            for part in value if isinstance(value, tuple) else (value,):
                if isinstance(part, Program):
                    yield part


class Equation(NamedTuple):
    operation: Operation
    operands: tuple[Operand, ...]
    n_results: int


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """`inputs` holds the shape and dtype of each argument. Make one with `Program.of`."""

    inputs: tuple[tuple[tuple[int, ...], Any], ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Operand, ...]

    @classmethod
    def of(cls, *fields: Any) -> "Program":
        return _PROGRAMS.setdefault(fields, cls(*fields))

    def __call__(self, constants: Constants, *args: Array) -> list[Array]:
        values = list(args)
        for operation, operands, _ in self.equations:
            values += operation(constants, *(read(x, values, constants) for x in operands))
        return [read(x, values, constants) for x in self.outputs]

    @functools.cached_property
    def leaves(self) -> frozenset[int]:
        """The constants that it reads, itself or through the programs inside it."""
        operands = [*self.outputs, *(x for equation in self.equations for x in equation.operands)]
        inner = (p.leaves for equation in self.equations for p in equation.operation.programs())
        return frozenset(x.leaf for x in operands if isinstance(x, Constant)).union(*inner)

    @functools.cached_property
    def jitted(self) -> Any:
        # JAX's caches hold a function weakly, and the trace of a method would be lost at once.
        return jax.jit(lambda constants, *args: self(constants, *args))


_PROGRAMS: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def read(operand: Operand, values: Sequence[Any], constants: Constants) -> Any:
    if isinstance(operand, int):
        return values[operand]
    if isinstance(operand, Literal):
        return operand.value
    if operand.entry is None:
        return constants[operand.leaf]
    entry = jax.lax.index_in_dim(constants[operand.leaf], operand.entry, keepdims=False)
    return jax.lax.stop_gradient(entry)


def _read_by(operation: Operation, constants: Constants) -> Constants:
    return {leaf: constants[leaf] for program in operation.programs() for leaf in program.leaves}


@dataclasses.dataclass(frozen=True)
class Bind(Operation):
    """A primitive, as JAX recorded it. `key` stands for its `params` in comparisons."""

    primitive: Primitive
    key: Hashable
    params: dict[str, Any] = dataclasses.field(compare=False)

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        return bind(self.primitive, self.params, args)

    def programs(self) -> Iterator[Program]:
        return iter(())


@dataclasses.dataclass(frozen=True)
class Call(Operation):
    """A `jit`. `name` is that of the function if it is JAX's own, and else None."""

    body: Program
    name: str | None

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        return self.body.jitted(_read_by(self, constants), *args)


@dataclasses.dataclass(frozen=True)
class Remat(Operation):
    body: Program
    prevent_cse: bool
    policy: Any

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        body = functools.partial(self.body, constants)
        return jax.checkpoint(body, prevent_cse=self.prevent_cse, policy=self.policy)(*args)  # pyright: ignore[reportPrivateImportUsage]


@dataclasses.dataclass(frozen=True)
class Scan(Operation):
    body: Program
    n_fixed: int
    n_carried: int
    length: int
    reverse: bool
    unroll: int | bool

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        fixed, rest = args[: self.n_fixed], list(args[self.n_fixed :])

        def step(carry: list[Array], xs: list[Array]) -> tuple[list[Array], list[Array]]:
            out = self.body(constants, *fixed, *carry, *xs)
            return out[: self.n_carried], out[self.n_carried :]

        start, xs = rest[: self.n_carried], rest[self.n_carried :]
        carry, ys = jax.lax.scan(step, start, xs, self.length, self.reverse, self.unroll)
        return [*carry, *ys]


@dataclasses.dataclass(frozen=True)
class While(Operation):
    test: Program
    body: Program
    n_test: int
    n_body: int

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        n_fixed = self.n_test + self.n_body
        return jax.lax.while_loop(
            lambda carry: self.test(constants, *args[: self.n_test], *carry)[0],
            lambda carry: self.body(constants, *args[self.n_test : n_fixed], *carry),
            list(args[n_fixed:]),
        )


@dataclasses.dataclass(frozen=True)
class Switch(Operation):
    branches: tuple[Program, ...]

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        branches = [functools.partial(branch, constants) for branch in self.branches]
        return jax.lax.switch(args[0], branches, *args[1:])


@dataclasses.dataclass(frozen=True)
class CustomDerivative(Operation):
    """A `custom_jvp`, or in `reverse` a `custom_vjp`, with a rule for the arguments `moving`.

    The `rule` takes the arguments, and then their tangents or the cotangents of the float outputs.
    It gives the tangents of the float outputs, or the cotangents of the arguments.
    """

    body: Program
    rule: Program | None
    moving: tuple[int, ...]
    reverse: bool

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        def body(constants: Constants, args: Sequence[Any]) -> list[Array]:
            return self.body(constants, *args)

        def jvp(primals: tuple[Constants, Any], tangents: Any) -> tuple[list[Any], list[Any]]:
            out = function(*primals)
            changes = iter(self._apply_rule(*primals, [tangents[1][i] for i in self.moving]))
            return out, [
                next(changes) if is_inexact(x) else np.zeros(np.shape(x), jax.dtypes.float0)
                for x in out
            ]

        def backward(saved: tuple[Constants, Any], cotangents: list[Any]) -> tuple[None, tuple]:
            pulled = self._apply_rule(*saved, list(filter(is_inexact, cotangents)))
            return None, tuple(map(dict(zip(self.moving, pulled, strict=True)).get, range(n_args)))

        n_args = len(args)
        if self.reverse:
            function = jax.custom_vjp(body)
            function.defvjp(lambda *primals: (body(*primals), primals), backward)
        else:
            function = jax.custom_jvp(body)
            function.defjvp(jvp)
        return function(_read_by(self, constants), args)

    def _apply_rule(self, constants: Constants, args: Any, changes: list[Any]) -> list[Array]:
        if self.rule is None:
            raise NotImplementedError(
                "jaxrisk keeps a `custom_jvp` or `custom_vjp` rule up to second derivatives, and "
                "this is a third. Take finite differences, with the same key."
            )
        return self.rule(constants, *args, *changes)


def is_inexact(x: Any) -> bool:
    return jnp.issubdtype(x.dtype if hasattr(x, "dtype") else type(x), jnp.inexact)
