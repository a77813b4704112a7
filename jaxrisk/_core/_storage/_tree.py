"""A pytree as JSON and a list of arrays, and back.

A node of the JSON is None, a bool, an int, a string, or an object whose "is" gives its kind. What
is not jaxrisk's own is "foreign": only its leaves are kept, and `like` lends it its structure.
"""

import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk._core._storage import _arrays
from jaxrisk._core._storage._errors import StorageError
from jaxrisk._core._storage._names import class_named, is_ours, name_of

_PLAIN = (type(None), bool, int, str)
_SEQUENCES = {"tuple": tuple, "list": list}
_TOP = "value"


def encode(tree: PyTree) -> tuple[Any, list[np.ndarray]]:
    arrays: list[np.ndarray] = []

    def node(value: PyTree, place: str) -> Any:
        cls = type(value)
        if cls in _PLAIN or cls is np.str_:
            return value
        if _arrays.is_array(value):
            about, host = _arrays.describe(value, place)
            arrays.append(host)
            return {"is": "array", "index": len(arrays) - 1} | about
        if cls in (float, complex):
            # As text, since JSON has no NaN or infinity.
            return {"is": cls.__name__, "text": repr(value)}
        if isinstance(value, jax.tree_util.PyTreeDef):
            return {"is": "structure", "of": node(value.unflatten([0] * value.num_leaves), place)}
        if isinstance(value, enum.IntEnum) and is_ours(cls):
            return {"is": "enum", "class": name_of(cls), "value": int(value)}
        if (children := _children(value, place)) is None:
            return foreign(value, place)
        parts = [node(child, where) for where, child in children]
        if cls is dict:
            keys = [node(key, place) for key in cast(dict, value)]
            return {"is": "dict", "keys": keys, "values": parts}
        if cls in (tuple, list):
            return {"is": cls.__name__, "items": parts}
        fields = dict(zip(_field_names(cls), parts, strict=True))
        return {"is": "record", "class": name_of(cls), "fields": fields}

    def foreign(value: PyTree, place: str) -> Any:
        if jax.tree_util.all_leaves([value]) and not callable(value):
            raise TypeError(
                f"`{place}` is a {type(value).__name__}, which cannot be saved. A file holds "
                "pytrees of arrays, numbers and strings: convert it to one, or leave it out."
            )
        leaves = [node(leaf, place + path) for path, leaf in _stored_leaves(value)]
        return {"is": "foreign", "outline": _outline(value), "leaves": leaves}

    return node(tree, _TOP), arrays


def decode(root: Any, read: Callable[[int], bytes], like: PyTree) -> Any:
    templates = dict(_foreign_parts(like, _TOP))

    # A place is joined only when needed, or each level would hold a copy of every key above it.
    def value(node: Any, *place: str) -> Any:
        if type(node) in _PLAIN:
            return node
        match node["is"]:
            case "array":
                return _arrays.restore(node, read(node["index"]))
            case "float":
                return float(node["text"])
            case "complex":
                return complex(node["text"])
            case "structure":
                return jax.tree.structure(value(node["of"], *place))
            case "enum":
                return _member(class_named(node["class"]), node["value"])
            case "dict":
                keys = [value(key, *place) for key in node["keys"]]
                pairs = zip(keys, node["values"], strict=True)
                return {key: value(part, *place, f"[{key!r}]") for key, part in pairs}
            case "record":
                fields = {name: value(x, *place, f".{name}") for name, x in node["fields"].items()}
                return _build(class_named(node["class"]), fields)
            case "foreign":
                template = _template(node["outline"], "".join(place), templates)
                leaves = iter([value(leaf, *place) for leaf in node["leaves"]])
                return jax.tree.map(lambda x: next(leaves) if _is_stored(x) else x, template)
        items = (value(item, *place, f"[{i}]") for i, item in enumerate(node["items"]))
        return _SEQUENCES[node["is"]](items)

    return value(root, _TOP)


def _children(value: PyTree, place: str) -> list[tuple[str, PyTree]] | None:
    """The parts of a container that a file can describe in full, static fields included."""
    cls = type(value)
    if cls is dict:
        return [(f"{place}[{key!r}]", part) for key, part in value.items()]
    if cls in (tuple, list):
        return [(f"{place}[{i}]", part) for i, part in enumerate(value)]
    if is_ours(cls) and not issubclass(cls, enum.Enum):
        return [(f"{place}.{name}", getattr(value, name)) for name in _field_names(cls)]
    return None


def _field_names(cls: Any) -> list[str]:
    if issubclass(cls, tuple):
        return list(vars(cls)["_fields"])
    return [field.name for field in dataclasses.fields(cls)]


def _member(cls: type, number: int) -> enum.IntEnum:
    if not issubclass(cls, enum.IntEnum):
        raise TypeError(f"{cls.__name__} is not an enumeration")
    return cls(number)


def _build(cls: Any, fields: dict[str, PyTree]) -> Any:
    """An instance with these fields. As when JAX unflattens one, its `__init__` is not run."""
    if unknown := sorted(fields.keys() - set(_field_names(cls))):
        raise StorageError(
            f"its `{name_of(cls)}` has the field `{unknown[0]}`, which this release does not "
            "know. Upgrade jaxrisk to open it."
        )
    if issubclass(cls, tuple):
        return cls(**fields)
    built = object.__new__(cls)
    for field in dataclasses.fields(cls):
        found = fields.get(field.name, field.default)
        if found is dataclasses.MISSING:
            if field.default_factory is dataclasses.MISSING:
                raise KeyError(field.name)
            found = field.default_factory()
        object.__setattr__(built, field.name, found)
    return built


def _is_stored(leaf: object) -> bool:
    is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
    return is_shape or _arrays.is_array(leaf) or type(leaf) in (*_PLAIN, float, complex)


def _stored_leaves(value: PyTree) -> list[tuple[str, PyTree]]:
    leaves = jax.tree.leaves_with_path(value)
    return [(jax.tree_util.keystr(path), leaf) for path, leaf in leaves if _is_stored(leaf)]


def _outline(value: PyTree) -> list[str]:
    """Enough to tell whether a template fits: the name, then the path and shape of each leaf."""
    name = getattr(value, "__name__", type(value).__name__)
    # Only the names along a path are kept, since libraries change how they print it.
    leaves = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} of shape {np.shape(leaf)}"
        for path, leaf in jax.tree.leaves_with_path(value)
        if _is_stored(leaf)
    ]
    return [name, *leaves]


def _foreign_parts(value: PyTree, place: str) -> Iterator[tuple[str, PyTree]]:
    if (children := _children(value, place)) is not None:
        for where, child in children:
            yield from _foreign_parts(child, where)
    elif value is not None and not _is_stored(value):
        yield place, value


def _template(outline: list[str], place: str, templates: dict[str, PyTree]) -> Any:
    """The part of `like` at the same place, or else the one part that has this outline."""
    candidates = [templates[place]] if place in templates else list(templates.values())
    fitting = {id(part): part for part in candidates if _outline(part) == outline}
    structures = {jax.tree.structure(part) for part in fitting.values()}
    if len(fitting) == 1 or (len(structures) == 1 and len(outline) > 1):
        return next(iter(fitting.values()))
    problem = f"`{place}` is a `{outline[0]}`, which is not jaxrisk's own"
    if fitting:
        raise StorageError(
            f"{problem}, and several parts of `like` could be it. Pass as `like` a value with the "
            "whole structure of the one saved."
        )
    for found in (_outline(part) for part in candidates):
        if found[0] == outline[0]:
            pairs = zip([*outline, "no more"], [*found, "no more"], strict=False)
            saved, given = next(pair for pair in pairs if pair[0] != pair[1])
            raise StorageError(
                f"{problem}, and `like` does not fit it: the file has {saved} where `like` has "
                f"{given}. Build it with the arguments that the saved one had."
            )
    raise StorageError(f"{problem}, so the file has only its arrays. Pass one like it as `like=`.")
