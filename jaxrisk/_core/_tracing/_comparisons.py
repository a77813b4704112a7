"""Find a loss that rests on a comparison with NaN, and so looks like an ordinary number.

A comparison with NaN answers False, so `jnp.where(x > limit, cost, 0)` turns a failed `x` into a
loss of 0. To see that, the program is copied with a switch that gives such comparisons the other
answer. If the loss changes with the switch, it rested on a NaN. A NaN that is masked, or found by
`isnan`, changes nothing.

One pass over the program marks each value that varies with the draw, and each that may be NaN. Only
a comparison with both marks gets the switch, so most losses need no copy and pay nothing more.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core._checks import is_traced
from jaxrisk._core._tracing._program import (
    Bind,
    Call,
    Constant,
    Constants,
    CustomDerivative,
    Equation,
    Literal,
    Operand,
    Operation,
    Program,
    Remat,
    Scan,
    Switch,
    is_inexact,
)
from jaxrisk._core._tracing._traced import Traced

# An array is tested in pieces that fit the cache, so that no mask as large as itself is made.
_AT_ONCE = 2**16
_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
# JAX's other functions compare NaN on purpose.
_COMPARING_FUNCTIONS = ("digitize", "heaviside", "bernoulli")
# These make no NaN from finite numbers.
_TOTAL = {
    *("add", "add_any", "sub", "mul", "neg", "abs", "sign", "max", "min", "clamp", "square"),
    *("integer_pow", "exp", "expm1", "tanh", "logistic", "erf", "erfc", "sin", "cos", "floor"),
    *("dot_general", "reduce_sum", "reduce_max", "reduce_min", "cumsum", "cummax", "cummin"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "split"),
    *("concatenate", "stack", "unstack", "pad", "rev", "iota", "copy", "stop_gradient"),
    *("convert_element_type", "select_n", "eq", "ne", "and", "or", "not"),
}


class _Mark(enum.Flag):
    """What is known of a value: that it depends on the draw, and that it may be NaN."""

    NONE = 0
    VARIES = enum.auto()
    MAY_BE_NAN = enum.auto()


@dataclasses.dataclass(frozen=True)
class _Reversible(Operation):
    """A comparison whose last operand asks it for the other answer wherever it meets a NaN."""

    compare: Bind

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        left, right, reverses = args
        (answer,) = self.compare(constants, left, right)
        return [answer ^ (reverses & (jnp.isnan(left) | jnp.isnan(right)))]


@dataclasses.dataclass(frozen=True)
class _ReversibleSearch(Operation):
    """`searchsorted`, which puts a NaN last. Its last operand asks it to put one first."""

    search: Call

    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        *operands, reverses = args
        (places,), is_nan = self.search(constants, *operands), jnp.isnan(operands[1])
        is_nan = is_nan if is_nan.shape == places.shape else is_nan.any()
        return [jnp.where(reverses & is_nan, 0, places)]


@dataclasses.dataclass(frozen=True)
class _NanIf(Operation):
    def __call__(self, constants: Constants, *args: Array) -> Sequence[Array]:
        condition, value = args[0], jnp.asarray(args[1])
        if not is_inexact(value):
            return [value]
        return [value + jnp.where(condition, jnp.nan, 0).astype(value.dtype)]


def with_reversible_comparisons(
    function: Traced, inputs_may_be_nan: Callable[[], bool]
) -> Traced | None:
    """A copy whose last constant is the switch; or None if no comparison can meet a NaN.

    A comparison of constants alone is left as it is, since that is how missing data are masked.
    `inputs_may_be_nan()` is asked only if it matters.
    """
    program, switch = function.program, Constant(len(function.constants))
    if not isinstance(program, Program):
        return None

    def rewritten(mark: _Mark, suspects: frozenset[int]) -> Program:
        return _rewrite(program, (mark,) * len(program.inputs), suspects, switch)[0]

    worst = _Mark.VARIES | _Mark.MAY_BE_NAN
    if rewritten(worst, program.leaves) is program:
        return None
    suspects = frozenset(i for i, x in enumerate(function.constants) if may_hold(_not_finite, x))
    copy = rewritten(worst if inputs_may_be_nan() else _Mark.VARIES, suspects)
    if copy is program:
        return None
    return Traced([*function.constants, np.zeros((), bool)], copy, function.signature)


def nan_if(condition: Array, function: Traced) -> Traced:
    """`function`, whose floats are all NaN if `condition` holds."""
    program, flag = function.program, Constant(len(function.constants))
    assert isinstance(program, Program)
    first = len(program.inputs) + sum(equation.n_results for equation in program.equations)
    last = tuple(Equation(_NanIf(), (flag, x), 1) for x in program.outputs)
    outputs = tuple(range(first, first + len(last)))
    program = Program.of(program.inputs, program.equations + last, outputs)
    return Traced([*function.constants, condition], program, function.signature)


def may_hold(test: Callable[[np.ndarray], np.ndarray], array: Any) -> bool:
    """Whether a float passes `test`, or might: it is traced, or lies with another process."""
    if not is_inexact(array):
        return False
    if is_traced(array) or (isinstance(array, jax.Array) and not array.is_fully_addressable):
        return True
    flat = np.ravel(np.asarray(array), "K")
    return any(test(flat[i : i + _AT_ONCE]).any() for i in range(0, flat.size, _AT_ONCE))


def _not_finite(array: np.ndarray) -> np.ndarray:
    return ~np.isfinite(array)


@functools.lru_cache(maxsize=256)
def _rewrite(
    program: Program, inputs: tuple[_Mark, ...], suspects: frozenset[int], switch: Constant
) -> tuple[Program, tuple[_Mark, ...]]:
    """The program with its doubtful comparisons made reversible, and the marks of its outputs."""
    marks, equations = list(inputs), []

    def mark_of(x: Operand) -> _Mark:
        if isinstance(x, int):
            return marks[x]
        is_suspect = may_hold(np.isnan, x.value) if isinstance(x, Literal) else x.leaf in suspects
        return _Mark.MAY_BE_NAN if is_suspect else _Mark.NONE

    def inside(body: Program, given: Sequence[_Mark]) -> tuple[Program, tuple[_Mark, ...]]:
        return _rewrite(body, tuple(given), suspects, switch)

    for operation, operands, n_results in program.equations:
        given = [mark_of(x) for x in operands]
        joint = _joined(given)
        results = [joint | _Mark.MAY_BE_NAN] * n_results
        match operation:
            case Bind(primitive) if primitive.name in _COMPARISONS:
                results = [joint & _Mark.VARIES]
                if joint == _Mark.VARIES | _Mark.MAY_BE_NAN:
                    operation, operands = _Reversible(operation), (*operands, switch)
            case Bind(primitive) if primitive.name in _TOTAL:
                results = [joint] * n_results
            case Call(_, "searchsorted"):
                results = [joint & _Mark.VARIES]
                if joint == _Mark.VARIES | _Mark.MAY_BE_NAN:
                    operation, operands = _ReversibleSearch(operation), (*operands, switch)
            case Call(body, name) if name and not name.lstrip("_").startswith(_COMPARING_FUNCTIONS):
                results = inside(body, given)[1]
            case Call(body) | Remat(body) | CustomDerivative(body):
                body, results = inside(body, given)
                operation = dataclasses.replace(operation, body=body)
            case Switch(branches):
                bodies, ends = zip(*(inside(body, given[1:]) for body in branches), strict=True)
                results = [_joined([given[0], *x]) for x in zip(*ends, strict=True)]
                operation = Switch(bodies)
            case Scan(body, n_fixed, n_carried):
                before = None
                while given != before:
                    before, (body, results) = list(given), inside(operation.body, given)
                    for i in range(n_carried):
                        given[n_fixed + i] |= results[i]
                operation = dataclasses.replace(operation, body=body)
        # A `while_loop` is left alone: with the other answer it might never end.
        equations.append(Equation(operation, operands, n_results))
        marks += results
    copy = Program.of(program.inputs, tuple(equations), program.outputs)
    return copy, tuple(map(mark_of, program.outputs))


def _joined(marks: Sequence[_Mark]) -> _Mark:
    return functools.reduce(_Mark.__or__, marks, _Mark.NONE)
