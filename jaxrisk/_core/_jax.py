"""All that jaxrisk knows of JAX's insides, and all that differs between its versions.

Nothing else in the package tests a version of JAX. `tests/core/tracing/test_primitives.py` fails
when a new version changes what is assumed here.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.experimental
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive

# It left `jax.experimental` in JAX 0.8.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

P = ParamSpec("P")
T = TypeVar("T")

_SETTINGS = {
    "jax_enable_x64": enable_x64,
    "jax_numpy_dtype_promotion": jax.numpy_dtype_promotion,
    "jax_numpy_rank_promotion": jax.numpy_rank_promotion,
    "jax_default_matmul_precision": jax.default_matmul_precision,
    "jax_default_device": jax.default_device,
}
# XLA refuses an option that it does not know, so versions from this one on are given none.
_FIRST_NOT_MEASURED = (0, 13)
# On a CPU this release hands sums to the YNNPACK library, which gets some of them wrong without a
# word, as JAX's bug 39103 reports. It is left the matrix products alone.
_MISCOMPILES_SUMS = (0, 10, 2) <= jax.__version_info__ < (0, 11)
_CONSTANT = np.zeros((), np.int32)
_JAX_FILES = (os.path.dirname(jax.__file__) + os.sep, contextlib.__file__, functools.__file__)
_OUR_FILES = (*_JAX_FILES, os.path.dirname(os.path.dirname(__file__)) + os.sep)
_IS_BY_JAX: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def cpu_options(quickly: bool, one_thread: bool) -> dict[str, Any]:
    """XLA's options for a program on a CPU. A version that was not measured may not know them."""
    if jax.__version_info__ >= _FIRST_NOT_MEASURED:
        return {}
    # By default XLA uses half of each vector register, where a CPU has those of 512 bits.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if _MISCOMPILES_SUMS:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if quickly:
        options["xla_backend_optimization_level"] = 1
        if jax.__version_info__ < (0, 11):
            # The older code generator takes under half the time for each kernel.
            options["xla_cpu_use_fusion_emitters"] = False
    if one_thread:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_multi_thread_eigen"] = False
    return options


def with_callers_settings(function: Callable[P, T]) -> Callable[P, T]:
    """For another thread, which does not inherit what the caller has set in a `with` block."""
    settings = [(setting, getattr(jax.config, name)) for name, setting in _SETTINGS.items()]

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call


def is_staging() -> bool:
    """Whether JAX is recording a program, as in `jit`. There even a constant comes out traced."""
    return is_tracer(jax.numpy.add(_CONSTANT, _CONSTANT))


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_plain(constant: Any) -> Any:
    """A jaxpr's constant as an array of JAX or NumPy, or a number. JAX 0.7 wraps NumPy's."""
    is_wrapped = hasattr(constant, "__array__") and not isinstance(constant, jax.Array | np.ndarray)
    return np.asarray(constant) if is_wrapped else constant


def bind(primitive: Primitive, params: Mapping[str, Any], args: Sequence[Any]) -> Sequence[Any]:
    """The outputs of a recorded equation, on other arguments."""
    bound: Any = primitive.get_bind_params(dict(params))
    # Before JAX 0.9.2 the functions inside a primitive came apart from its other parameters.
    functions, bound = bound if isinstance(bound, tuple) else ((), bound)
    result = primitive.bind(*functions, *args, **bound)
    return result if primitive.multiple_results else [result]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are constants, and how many are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()  # from JAX 0.11
    return len(constants), len(carried)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs among an equation's parameters, such as the body of a loop."""

    def within(value: object) -> Iterator[Jaxpr]:
        if isinstance(value, tuple):
            for part in value:
                yield from within(part)
        elif isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value

    return within(tuple(equation.params.values()))


def equations_of(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Its equations, and those of all the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations_of(inner)


def holds_reverse_rule(jvp: Jaxpr) -> bool:
    """Whether the jaxpr of a `jvp` has met a `custom_vjp`. JAX says so only when it is lowered."""
    return any(equation.primitive.name == "custom_lin" for equation in equations_of(jvp))


def is_jax_file(name: str | None) -> bool:
    return (name or "").startswith(_JAX_FILES)


def is_by_jax(jaxpr: Jaxpr) -> bool:
    """Whether only JAX's own code made it. That code reads nothing that a user can change."""
    if (known := _IS_BY_JAX.get(jaxpr)) is None:
        known = _IS_BY_JAX[jaxpr] = _ran_only(_JAX_FILES, jaxpr)
    return known


def users_helpers(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The jaxprs inside it that JAX may have cached, and that ran a user's code."""
    for equation in jaxpr.eqns:
        for inner in inner_jaxprs(equation):
            if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
                yield from users_helpers(inner)  # JAX runs these functions at every call.
            elif not (is_by_jax(inner) or _ran_only(_OUR_FILES, inner)):
                yield inner
                yield from users_helpers(inner)


def _ran_only(files: tuple[str, ...], jaxpr: Jaxpr) -> bool:
    """Whether all the Python that made `jaxpr` lies in these files and folders."""
    function = jaxpr.debug_info.func_filename, jaxpr.debug_info.func_lineno
    # It calls a user's functions, and one that returns a constant leaves no frame.
    is_piecewise = jaxpr.debug_info.func_name == "_piecewise"
    if is_piecewise or not (function[0] or files[0]).startswith(files):
        return False
    for equation in jaxpr.eqns:
        traceback = equation.source_info.traceback
        for code in () if traceback is None else traceback.raw_frames()[0]:
            if not code.co_filename.startswith(files):
                return False
            # Older versions of JAX go on to the frames that called the function.
            if (code.co_filename, code.co_firstlineno) == function:
                break
        # JAX wraps some of a user's functions in its own, and those show only further in.
        named = (x for x in inner_jaxprs(equation) if x.debug_info.func_filename)
        if not all(_ran_only(files, inner) for inner in named):
            return False
    return True
