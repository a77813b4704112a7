"""Split a value into its numbers and a hashable skeleton, looking inside plain functions.

`jax.jit` knows a function by its identity. A lambda built anew then compiles anew, and a function
whose global has changed returns stale figures. Here a function is known by its code and by the
values that it reads, and the numbers among those values become arguments of the compiled program.
"""

import dataclasses
import dis
import functools
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Longer lists of numbers are constants: as arguments they would be passed one by one.
_LONGEST_LIFTED_LIST = 64


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """What is left of a value without its numbers. Equal skeletons trace to equal programs."""

    kind: str
    identity: Hashable = None
    parts: tuple["Skeleton", ...] = ()
    source: Any = dataclasses.field(default=None, compare=False)
    # A list or dict that the function itself writes to.
    is_log: bool = False


def split(value: Any, *, lift_host_numbers: bool) -> tuple[Skeleton, list[Any]]:
    """JAX arrays always leave the skeleton; Python floats and NumPy arrays do so on request."""
    splitter = _Splitter(lift_host_numbers)
    return splitter.tree(value), splitter.numbers


def join(skeleton: Skeleton, numbers: Iterator[Any]) -> Any:
    """The inverse of `split`."""
    if skeleton.kind == "number":
        return next(numbers)
    parts = [join(part, numbers) for part in skeleton.parts]
    match skeleton.kind:
        case "tree":
            return jax.tree.unflatten(skeleton.source, parts)
        case "partial":
            function, args, keywords = parts[0]
            return functools.partial(function, *args, **keywords)
        case "function":
            return _rebuild_function(skeleton.source, *parts)
        case _:
            return skeleton.source


class _Splitter:
    def __init__(self, lift_host_numbers: bool) -> None:
        self.lift_host_numbers = lift_host_numbers
        self.numbers: list[Any] = []
        self.open_functions: list[types.FunctionType] = []

    def tree(self, value: Any) -> Skeleton:
        leaves, structure = jax.tree.flatten(value, is_leaf=_is_long_list)
        return Skeleton("tree", structure, tuple(map(self.leaf, leaves)), structure)

    def leaf(self, value: Any) -> Skeleton:
        if isinstance(value, jax.Array) or (self.lift_host_numbers and _is_host_number(value)):
            self.numbers.append(value)
            return Skeleton("number")
        if type(value) is functools.partial:
            return Skeleton("partial", None, (self.tree((value.func, value.args, value.keywords)),))
        if isinstance(value, types.FunctionType) and self.can_open(value):
            return self.function(value)
        return Skeleton("constant", _fingerprint(value), source=value)

    def can_open(self, function: types.FunctionType) -> bool:
        if function in self.open_functions or _names_used(function.__code__)[1]:
            return False
        return function.__closure__ is not None or not _is_installed(function)

    def function(self, function: types.FunctionType) -> Skeleton:
        self.open_functions.append(function)
        read = () if _is_installed(function) else _names_used(function.__code__)[0]
        names = [name for name in read if name in function.__globals__]
        values = [_cell_value(cell) for cell in function.__closure__ or ()]
        values += [function.__globals__[name] for name in names]
        parts = (self.tree((function.__defaults__, function.__kwdefaults__)),)
        only_reads = not _edits_containers(function.__code__)
        parts += tuple(self.captured(value, only_reads) for value in values)
        self.open_functions.pop()
        # The skeleton is cached, so it must not hold the function and with it the function's data.
        source = (function.__code__, function.__globals__, names)
        return Skeleton("function", (function.__code__, id(function.__globals__)), parts, source)

    def captured(self, value: Any, only_reads: bool) -> Skeleton:
        try:
            leaves = jax.tree.leaves(value)
        except (TypeError, ValueError):  # a dict whose keys have no order
            leaves = []
        holds_model = any(
            isinstance(leaf, jax.Array) or _is_host_number(leaf) or callable(leaf)
            for leaf in leaves
        )
        if isinstance(value, list | dict) and not holds_model:
            # The function may write to it, as to a log, so it must get the original.
            contents = tuple(map(_fingerprint, leaves)) if only_reads else None
            return Skeleton("constant", (id(value), contents), source=value, is_log=not only_reads)
        return self.tree(value)


def _rebuild_function(source: Any, defaults: Any, *values: Any) -> types.FunctionType:
    code, namespace, names = source
    n_cells = len(code.co_freevars)
    if names:
        namespace = namespace | dict(zip(names, values[n_cells:], strict=True))
    cells = tuple(types.CellType(value) for value in values[:n_cells])
    function = types.FunctionType(code, namespace, None, defaults[0], cells)
    function.__kwdefaults__ = defaults[1]
    return function


@functools.lru_cache(maxsize=4096)
def _names_used(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The globals that `code` reads, and whether it assigns to any name outside itself."""
    read: set[str] = set()
    writes = False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.add(instruction.argval)
        writes |= instruction.opname in ("STORE_GLOBAL", "STORE_ATTR") or (
            instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        )
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            inner_read, inner_writes = _names_used(inner)
            read.update(inner_read)
            writes |= inner_writes
    return tuple(sorted(read)), writes


@functools.lru_cache(maxsize=4096)
def _edits_containers(code: types.CodeType) -> bool:
    """Whether `code` may change a list or dict itself, so that a change says nothing new."""
    if {"append", "extend", "update", "setdefault", "pop"} & set(code.co_names):
        return True
    return any(step.opname == "STORE_SUBSCR" for step in dis.get_instructions(code)) or any(
        _edits_containers(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)
    )


def _cell_value(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the enclosing function has not assigned it yet
        return None


def _is_installed(function: types.FunctionType) -> bool:
    return function.__code__.co_filename.startswith(_INSTALLED)


def _is_host_number(value: Any) -> bool:
    return isinstance(value, float | np.floating) or (
        type(value) is np.ndarray and value.dtype.kind in "biuf"
    )


def _is_long_list(value: Any) -> bool:
    return (
        type(value) in (list, tuple)
        and len(value) > _LONGEST_LIFTED_LIST
        and all(isinstance(item, int | float) for item in value)
    )


def is_table(value: Any) -> bool:
    return isinstance(value, np.ndarray) or hasattr(type(value), "to_numpy")


def contents_of(table: Any) -> tuple[Any, ...]:
    """The cells and labels of an array or a data frame, by value."""
    array = np.asarray(table)
    # With a column of text, every cell is an object, whose bytes are only its address.
    cells = repr(array.tolist()) if array.dtype == object else array.tobytes()
    labels = tuple(contents_of(np.asarray(axis)) for axis in getattr(table, "axes", ()))
    return array.shape, str(array.dtype), cells, labels


def _fingerprint(value: Any, depth: int = 2) -> Hashable:
    """A key that changes when a constant does: by value for data, by attributes for objects."""
    if _is_long_list(value):
        return tuple(value)
    if isinstance(value, types.ModuleType | type | types.FunctionType):
        return value
    if isinstance(value, jax.Array):
        return id(value)
    if is_table(value):
        # A table has more to it than its cells and labels.
        return None if isinstance(value, np.ndarray) else id(value), hash(contents_of(value))
    if isinstance(value, list | set | tuple) and depth >= 0:
        return type(value), tuple(_fingerprint(item, depth - 1) for item in value)
    owner = value.__self__ if isinstance(value, types.MethodType) else value
    attributes = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
    watched = tuple(
        _fingerprint(attribute, depth - 1)
        for attribute in attributes.values()
        if depth > 0 and not isinstance(attribute, int)  # integer attributes are often counters
    )
    try:
        hash(value)
    except TypeError:
        return id(value), watched
    return type(value), value, watched
