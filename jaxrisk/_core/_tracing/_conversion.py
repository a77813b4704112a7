"""From a jaxpr to a `Program` and the constants that were taken out of it.

A user's function is traced at every call, so two traces must be compared to tell whether a compiled
program can serve again. Jaxprs compare by identity, and hold the numbers that the function read.
So each is copied, equation by equation, into a `Program` that compares by value, and its floats and
arrays become arguments. Loops, branches and the rules of derivatives are copied in the same way. A
new parameter then compiles nothing, and a new formula does.
"""

import warnings
import weakref
from collections.abc import Hashable, Sequence
from types import FunctionType
from typing import Any, cast

import jax
import jax.extend.core as jax_core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxrisk._core._arrays import is_key
from jaxrisk._core._checks import is_traced
from jaxrisk._core._jax import (
    as_plain,
    is_by_jax,
    is_jax_file,
    scan_counts,
    users_helpers,
)
from jaxrisk._core._tracing._caches import saw_helpers
from jaxrisk._core._tracing._program import (
    Bind,
    Call,
    Constant,
    CustomDerivative,
    Equation,
    Literal,
    Operand,
    Operation,
    Program,
    Remat,
    Scan,
    Switch,
    While,
    is_inexact,
)

# A derivative's rule calls its own function, and so has a rule in turn, without end.
_HIGHEST_DERIVATIVE = 2
# XLA turns these powers into products and roots, which are many times faster.
_CHEAP_EXPONENTS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)
# These hold jaxprs, which stay as they are and are compared by value. Most only combine numbers.
_KEPT_WHOLE = frozenset(
    {
        *("cond", "custom_linear_solve", "custom_vmap_call", "linear_call", "shard_map"),
        *("reduce", "reduce_window", "select_and_scatter", "pallas_call", "composite"),
        *("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"),
    }
)
_PROGRAMS_OF_JAX: weakref.WeakKeyDictionary[Jaxpr, Program] = weakref.WeakKeyDictionary()


def convert(closed: ClosedJaxpr | Jaxpr) -> tuple[Program, list[Any]]:
    """The program of a jaxpr, and the arrays that its `Constant` operands point to."""
    constants = _Constants()
    return _Converter(constants).program(closed), constants.arrays()


class _Constants:
    """Single numbers share one array for each dtype, since each argument slows a call."""

    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self.leaf_of_dtype: dict[np.dtype, int] = {}

    def add(self, value: Any, dtype: Any) -> Constant:
        if isinstance(value, jax.Array) or np.ndim(value):
            # The user may write to a NumPy array while the run still reads it.
            self.leaves.append(np.array(value, dtype) if isinstance(value, np.ndarray) else value)
            return Constant(len(self.leaves) - 1)
        leaf = self.leaf_of_dtype.setdefault(dtype, len(self.leaves))
        if leaf == len(self.leaves):
            self.leaves.append([])
        self.leaves[leaf].append(value)
        return Constant(leaf, len(self.leaves[leaf]) - 1)

    def arrays(self) -> list[Any]:
        with np.errstate(over="ignore"):
            packed = {i: np.array(self.leaves[i], dtype) for dtype, i in self.leaf_of_dtype.items()}
        return [packed.get(i, leaf) for i, leaf in enumerate(self.leaves)]


class _Converter:
    """With no `constants` to move them to, numbers stay in the program and are compared by value.

    `order` counts the rules of derivatives that it is inside. In JAX's own code it is None.
    """

    def __init__(self, constants: _Constants | None, order: int | None = 0) -> None:
        self.constants, self.order = constants, order
        self.seen: dict[Jaxpr | ClosedJaxpr, Program] = {}

    def program(self, source: Jaxpr | ClosedJaxpr) -> Program:
        if source not in self.seen:
            jaxpr, consts = getattr(source, "jaxpr", source), getattr(source, "consts", ())
            self.seen[source] = self._program(jaxpr, consts)
        return self.seen[source]

    def _program(self, jaxpr: Any, consts: Sequence[Any]) -> Program:
        # A jaxpr that comes with no values for its constants takes them as inputs.
        variables = [*jaxpr.constvars[len(consts) :], *jaxpr.invars]
        places: dict[Any, Operand] = {x: i for i, x in enumerate(variables)}
        for variable, value in zip(jaxpr.constvars, consts, strict=False):
            places[variable] = self._number(value, variable.aval, True)
        exponents = _exponents(jaxpr)

        def operand(x: Any, equation: JaxprEqn | None = None, position: int = 0) -> Operand:
            if not isinstance(x, jax_core.Literal):
                return places[x]
            is_exponent = id(x) in exponents and not np.ndim(x.val)
            is_cheap = is_exponent and np.asarray(x.val) in _CHEAP_EXPONENTS
            is_parameter = not is_cheap and _is_parameter(x, equation, position)
            return self._number(x.val, x.aval, is_parameter)

        equations, count = [], len(variables)
        for equation in jaxpr.eqns:
            operands = tuple(operand(x, equation, i) for i, x in enumerate(equation.invars))
            equations.append(Equation(self._operation(equation), operands, len(equation.outvars)))
            for variable in equation.outvars:
                places[variable], count = count, count + 1
        inputs = tuple(_type_of(x.aval) for x in variables)
        return Program.of(inputs, tuple(equations), tuple(map(operand, jaxpr.outvars)))

    def _number(self, value: Any, aval: Any, is_parameter: bool) -> Operand:
        if self.constants is None or not is_parameter or aval.dtype == jax.dtypes.float0:
            return Literal((aval.dtype, self._key(value)), value)
        return self.constants.add(as_plain(value), aval.dtype)

    def _operation(self, equation: JaxprEqn) -> Operation:
        p = equation.params
        match equation.primitive.name:
            case "jit" if not p["jaxpr"].consts and is_by_jax(p["jaxpr"].jaxpr):
                return Call(_program_of_jax(p["jaxpr"].jaxpr), p["name"])
            case "jit":
                return Call(self.program(p["jaxpr"]), None)
            case "closed_call":
                return Call(self.program(p["call_jaxpr"]), None)
            case "remat2" | "checkpoint":
                return Remat(self.program(p["jaxpr"]), bool(p["prevent_cse"]), p["policy"])
            case "scan":
                options = p["length"], p["reverse"], p["unroll"]
                return Scan(self.program(p["jaxpr"]), *scan_counts(equation), *options)
            case "while":
                test, body = self.program(p["cond_jaxpr"]), self.program(p["body_jaxpr"])
                return While(test, body, p["cond_nconsts"], p["body_nconsts"])
            case "cond" if p.get("branches_platforms") is None:
                return Switch(tuple(map(self.program, p["branches"])))
            case "custom_jvp_call" | "custom_vjp_call":
                return self._custom_derivative(equation)
            case "custom_vmap_call" if (rule := _fixed_rule_of_ours(p["rule"])) is not None:
                return Bind(equation.primitive, (self._key(p["call"]), rule), p)
            case name if name not in _KEPT_WHOLE and any(map(_is_body, p.values())):
                warnings.warn(
                    f"jaxrisk does not know the primitive `{name}` of JAX {jax.__version__}. It "
                    "runs as it is, but a new number inside it compiles again, and a NaN that a "
                    "comparison hides there is not found. Try a newer jaxrisk.",
                    stacklevel=1,
                )
        return Bind(equation.primitive, tuple((x, self._key(p[x])) for x in sorted(p)), p)

    def _custom_derivative(self, equation: JaxprEqn) -> Operation:
        p, reverse = equation.params, equation.primitive.name == "custom_vjp_call"
        arguments = list(enumerate(equation.invars))[p["num_consts"] :]
        moving = tuple(i for i, x in arguments if is_inexact(x.aval))
        rule_info = p["bwd" if reverse else "jvp_jaxpr_fun"].debug_info
        rule, order = None, self.order
        if _is_rule_of_jax(rule_info.func_filename, p["call_jaxpr"].jaxpr):
            order = None
        if order is not None and order < _HIGHEST_DERIVATIVE:
            rule = _traced_rule(equation, moving, reverse)
        # A rule that asks which tangents are zero has no one trace, so it is left to JAX.
        if order is not None and not p["symbolic_zeros"] and (rule or order >= _HIGHEST_DERIVATIVE):
            rule = rule and _Converter(self.constants, order + 1).program(rule)
            return CustomDerivative(self.program(p["call_jaxpr"]), rule, moving, reverse)
        key = (
            _Converter(None, order).program(p["call_jaxpr"]),
            rule and _Converter(None, _HIGHEST_DERIVATIVE).program(rule),
            rule_info.func_name,
            p["num_consts"],
        )
        return Bind(equation.primitive, key, p)

    def _key(self, value: Any) -> Hashable:
        """Data and programs by value, and other objects as they compare themselves."""
        if value is None or type(value) in (int, str):
            return value
        if isinstance(value, tuple | list):
            return tuple(map(self._key, value))
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _Converter(None, self.order).program(value)
        if isinstance(value, jax.Array) and not is_traced(value):
            if is_key(value):
                with jax.ensure_compile_time_eval():
                    return value.dtype, self._key(jax.random.key_data(value))
            value = np.asarray(value)
        if isinstance(as_plain(value), bool | float | complex | np.ndarray):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return cast(Hashable, value)


class _Identity:
    """A key for an object that has no hash. It equals only a key for that same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _is_body(parameter: object) -> bool:
    if isinstance(parameter, tuple):
        return bool(parameter) and all(map(_is_body, parameter))
    return isinstance(parameter, Jaxpr | ClosedJaxpr)


def _type_of(aval: Any) -> tuple[tuple[int, ...], Any]:
    return getattr(aval, "shape", ()), getattr(aval, "dtype", None)


def _program_of_jax(jaxpr: Jaxpr) -> Program:
    if jaxpr not in _PROGRAMS_OF_JAX:
        _PROGRAMS_OF_JAX[jaxpr] = _Converter(None, None).program(jaxpr)
    return _PROGRAMS_OF_JAX[jaxpr]


def _is_rule_of_jax(file: str | None, body: Jaxpr) -> bool:
    """Whether a rule from `file` belongs to one of JAX's own functions, such as `relu`."""
    if not (is_jax_file(file) and is_by_jax(body)):
        return False
    # `defjvps` wraps anyone's rules in a function from a file of its own.
    found = (getattr(x, body.debug_info.func_name, None) for x in (jax.nn, jax.scipy.special))
    return file == body.debug_info.func_filename or any(type(x) is jax.custom_jvp for x in found)


def _fixed_rule_of_ours(wrapped: object) -> FunctionType | None:
    """The function behind a `custom_vmap` rule, if it is jaxrisk's and closes over nothing.

    JAX wraps a rule anew at each call, so no two are equal. A rule is traced only once it is
    needed, and a user's may by then read other values, so its function does not identify it.
    """
    rule = getattr(wrapped, "__wrapped__", None)
    if not isinstance(rule, FunctionType) or rule.__closure__:
        return None
    is_ours = str(rule.__module__).startswith("jaxrisk.")
    return rule if is_ours else None


def _exponents(jaxpr: Jaxpr) -> set[int]:
    """The identities of the operands that are, or are cast and broadcast to, an exponent."""
    found: set[int] = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        if name == "pow":
            found.add(id(equation.invars[1]))
        elif (
            name in ("convert_element_type", "broadcast_in_dim")
            and id(equation.outvars[0]) in found
        ):
            found.add(id(equation.invars[0]))
    return found


def _is_parameter(literal: Any, equation: JaxprEqn | None, position: int) -> bool:
    """Whether a literal may well change from call to call, and XLA gains little by knowing it."""
    if np.ndim(literal.val) or is_inexact(literal.aval):
        return True
    return equation is not None and _makes_float(equation, position)


def _makes_float(equation: JaxprEqn, position: int) -> bool:
    """Whether an integer is only turned into a float, as a notional is and an index is not."""
    if equation.primitive.name == "convert_element_type":
        return is_inexact(equation.outvars[0].aval)
    if equation.primitive.name != "jit":
        return False
    body = equation.params["jaxpr"].jaxpr
    uses = ((e, i) for e in body.eqns for i, x in enumerate(e.invars) if x is body.invars[position])
    return all(_makes_float(*use) for use in uses)


def _traced_rule(equation: JaxprEqn, moving: tuple[int, ...], reverse: bool) -> ClosedJaxpr | None:
    """The `rule` of a `CustomDerivative`, or None if it cannot be traced by itself."""
    bind = Bind(equation.primitive, None, equation.params)

    def rule(args: list[Any], changes: list[Any]) -> Any:
        def floats(*moved: Any) -> list[Any]:
            given = dict(enumerate(args)) | dict(zip(moving, moved, strict=True))
            return list(filter(is_inexact, bind({}, *given.values())))

        at = [args[i] for i in moving]
        return jax.vjp(floats, *at)[1](changes) if reverse else jax.jvp(floats, at, changes)[1]

    def shapes(variables: Any) -> list[Any]:
        return [jax.ShapeDtypeStruct(*_type_of(x.aval)) for x in variables]

    changing = equation.outvars if reverse else [equation.invars[i] for i in moving]
    try:
        changes = list(filter(is_inexact, shapes(changing)))
        closed = jax.make_jaxpr(rule)(shapes(equation.invars), changes)
    except Exception:  # The rule is the user's. It raises again if a derivative is ever asked for.
        return None
    saw_helpers(users_helpers(closed.jaxpr))
    return None if is_traced(closed.consts) else closed
