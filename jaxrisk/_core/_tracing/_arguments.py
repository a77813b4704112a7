"""The arguments of a compiled call, split into their numbers and a hashable skeleton.

`jax.jit` needs to be told which arguments are static. Here arrays and floats are always dynamic,
so that new values compile nothing, and the skeleton of all else is the key of the compile cache.
"""

import dataclasses
import enum
import functools
import types
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_PLAIN = (
    *(int, str, bytes, float, enum.Enum, np.dtype, np.integer, np.bool_, type),
    *(jax.ShapeDtypeStruct, jax.sharding.Mesh),
)


class Extensible(eqx.Module):
    """The base of classes that users subclass, and whose methods compiled code calls.

    A user's subclass is known by a `_fingerprint` of what its methods trace to at each call.
    """

    _fingerprint: str | None = eqx.field(default=None, static=True, init=False, repr=False)


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """A user's subclass in a skeleton.

    Attributes:
        fingerprint: The hash of what its methods traced to, or None if that is not known.
        layout: The structure of its JAX arrays, which have left with the numbers.
        plain: Its Python numbers and other hashable leaves.
        rest: The object without its arrays, to be filled again.
    """

    fingerprint: str | None
    layout: Any
    plain: tuple[Hashable, ...]
    rest: Extensible = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree, with None for each number. Equal ones trace alike, if nothing is `unknown`."""

    structure: Any
    leaves: tuple[Any, ...]
    # True and 1 are equal, and yet trace to other programs.
    kinds: tuple[type, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.structure, self.leaves, self.kinds))

    @functools.cached_property
    def unknown(self) -> list[Any]:
        """The leaves that may do something else at the next call, and still compare equal."""
        return [x for x in self.leaves if x is not None and not _is_known(x)]

    def filled(self, numbers: Sequence[PyTree]) -> PyTree:
        given = iter(numbers)

        def leaf(x: Any) -> Any:
            if isinstance(x, Fingerprinted):
                return eqx.combine(x.layout.unflatten(next(given)), x.rest)
            return next(given) if x is None else x

        return self.structure.unflatten(map(leaf, self.leaves))


def split(tree: PyTree) -> tuple[Skeleton, list[PyTree]]:
    """Arrays and floats leave the skeleton. `Skeleton.filled` puts them back."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_users_subclass)
    kept, numbers = [], []
    for leaf in leaves:
        if isinstance(leaf, jax.Array | np.ndarray | float | np.floating):
            numbers.append(leaf)
            leaf = None
        elif isinstance(leaf, Extensible):
            arrays, rest = eqx.partition(leaf, lambda x: isinstance(x, jax.Array))
            arrays, layout = jax.tree.flatten(arrays)
            numbers.append(arrays)
            plain = tuple(x for x in jax.tree.leaves(rest) if isinstance(x, _PLAIN))
            leaf = Fingerprinted(leaf._fingerprint, layout, plain, rest)
        kept.append(leaf)
    return Skeleton(structure, tuple(kept), tuple(map(type, kept))), numbers


def is_users_subclass(value: object) -> bool:
    return isinstance(value, Extensible) and not _is_ours(type(value))


def _is_ours(value: object) -> bool:
    return str(value.__module__).startswith("jaxrisk.")


def _is_known(leaf: object) -> bool:
    if isinstance(leaf, types.FunctionType):
        return _is_ours(leaf) and leaf.__closure__ is None
    return bool(leaf.fingerprint) if isinstance(leaf, Fingerprinted) else isinstance(leaf, _PLAIN)
