"""A loss that is an array, or a dict of arrays, each of whose entries gets figures of its own.

Inside a run the entries lie along one axis, in the order of `jax.tree.leaves`. `Entries` remembers
what the user wrote, and gives the results that shape again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import (
    AnyArray,
    Index,
    Labelled,
    Labels,
    ResultsByName,
    is_traced,
    matched,
    namespace,
    read,
)

# A block of each entry's losses is held at once, which takes 1 GB at this many in float32.
MOST_ENTRIES = 4096

# The keys that lead through nested dicts to one array.
DictPath = tuple[Any, ...]


class LossArray(NamedTuple):
    """One array of a draw's loss.

    Attributes:
        path: The keys that lead to it through dicts.
        labels: For each axis, the `levels` of its `Labels`, or None. Only a table has any.
    """

    path: DictPath
    shape: tuple[int, ...]
    labels: tuple[Any, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[Labels | None]:
        labels = self.labels or (None,) * len(self.shape)
        return [
            None if levels is None else Labels(np.arange(size, dtype=np.int32), levels)
            for levels, size in zip(labels, self.shape, strict=True)
        ]


class Entries(eqx.Module):
    """The layout of one draw's loss. It has no leaves, and can be saved.

    Attributes:
        arrays: In the order of `jax.tree.leaves`, which sorts the keys of a dict.
        written: Their paths, in the order in which the user wrote them.
    """

    arrays: tuple[LossArray, ...] = eqx.field(static=True)
    written: tuple[DictPath, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, loss: PyTree) -> Self:
        """From the value that the function `name` gave for one draw."""
        return cls._checked(name, loss, [LossArray(at, np.shape(x)) for at, x in _sorted(loss)])

    @classmethod
    def of_rows(cls, name: str, losses: PyTree) -> tuple["Entries", list[Labelled]]:
        """From `losses` with a row for each draw. With it come their arrays, matched by row.

        A table with one column counts as a vector, and so does a dict of one.
        """
        leaves = _sorted(losses)
        parts = matched([read(name + "".join(f"[{x!r}]" for x in at), x) for at, x in leaves], 1)
        shapes = [part.values.shape for part in parts]
        if len({shape[:1] for shape in shapes}) > 1:
            raise ValueError(f"`{name}` must have as many rows in each array, got shapes {shapes}.")
        if len(shapes) == 1 and math.prod(shapes[0][1:]) == 1:
            return ONE_LOSS, parts
        arrays = [
            LossArray(at, part.values.shape[1:], tuple(map(_levels_of, part.axes[1:])))
            for (at, _), part in zip(leaves, parts, strict=True)
        ]
        return cls._checked(name, losses, arrays), parts

    @classmethod
    def _checked(cls, name: str, loss: PyTree, arrays: list[LossArray]) -> Self:
        entries = cls(tuple(arrays), tuple(at for at, _ in _as_written(loss)))
        if not 0 < entries.size <= MOST_ENTRIES or not all(x.size for x in arrays):
            raise ValueError(
                f"`{name}` must give 1 to {MOST_ENTRIES:,} losses for a draw, and no empty array. "
                f"It gives {entries.size:,}. If they are positions of one book, add them up; else "
                "split them over several calls with the same key."
            )
        return entries

    @property
    def size(self) -> int:
        return sum(array.size for array in self.arrays)

    @property
    def is_one_loss(self) -> bool:
        """Whether the loss is a single number. Its figures then have no axis for the entries."""
        return self.arrays == ONE_LOSS.arrays

    @property
    def shapes(self) -> PyTree:
        """As an error message shows them."""
        return self._nested([list(array.shape) for array in self.arrays])

    def check_same(self, name: str, later: "Entries") -> None:
        """The function `name`, in NumPy, could give another layout at each call."""
        if later.arrays != self.arrays:
            raise ValueError(
                f"`{name}` must give the same losses at every call, with labels in one order. "
                f"It gave {self.shapes}, and then {later.shapes}."
            )

    def columns(self, name: str, given: "Entries", parts: Sequence[Labelled]) -> AnyArray:
        """The `parts` of `of_rows` side by side, in the order of this layout's labels."""
        if [x[:2] for x in given.arrays] != [x[:2] for x in self.arrays]:
            raise ValueError(
                f"`{name}` must be shaped like the earlier losses. One draw of those had the shape "
                f"{self.shapes}, and one of these has {given.shapes}."
            )
        columns = []
        for array, part in zip(self.arrays, parts, strict=True):
            for axis, labels in enumerate(array.axes, 1):
                part = part if labels is None else labels.arranged(part, axis, "the earlier losses")
            columns.append(part.values.reshape(-1, array.size))
        return columns[0] if len(columns) == 1 else namespace(*columns).concatenate(columns, axis=1)

    def results(self, figures: PyTree, result_of: Callable[[Any, list[Labels | None]], Any]) -> Any:
        """`result_of(part, labels)` for each array of the loss, under its name if it has one.

        The leaves of `figures` lead with the entries' axis, and those of `part` with the array's.
        """
        if self.is_one_loss:
            return result_of(figures, [])

        def part(array: LossArray, end: int, x: Any) -> Any:
            # Outside a trace, JAX would compile a program for each slice.
            is_on_device = isinstance(x, jax.Array) and not is_traced(x)
            rows = (np.asarray(x) if is_on_device else x)[end - array.size : end]
            rows = rows.reshape((*array.shape, *x.shape[1:]))
            return jax.device_put(rows) if is_on_device else rows

        ends = np.cumsum([array.size for array in self.arrays])
        results = [
            result_of(jax.tree.map(functools.partial(part, array, end), figures), array.axes)
            for array, end in zip(self.arrays, ends, strict=True)
        ]
        return ResultsByName.of(self._nested(results))

    def joined(self, name: str, parts: PyTree) -> PyTree:
        """The inverse of `results`, for the argument `name`, such as the states of some results."""
        if parts is None or (self.is_one_loss and type(parts) is not dict):
            return parts
        given = dict(_as_written(parts))
        if given.keys() != set(self.written) or any(
            np.shape(x)[: len(array.shape)] != array.shape
            for array in self.arrays
            for x in jax.tree.leaves(given[array.path])
        ):
            raise ValueError(f"`{name}` must come from a loss of the same shape, {self.shapes}.")

        def end_to_end(*leaves: Any) -> Any:
            pairs = zip(self.arrays, leaves, strict=True)
            rows = [x.reshape(array.size, *x.shape[len(array.shape) :]) for array, x in pairs]
            return (jnp if is_traced(rows) else np).concatenate(rows)

        return jax.tree.map(end_to_end, *(given[array.path] for array in self.arrays))

    def _nested(self, values: list[Any]) -> PyTree:
        """A value for each of the `arrays`, in dicts like the user's."""
        by_path = {array.path: value for array, value in zip(self.arrays, values, strict=True)}
        root: dict[Any, Any] = {}
        for path in self.written:
            *outer, name = None, *path
            within = functools.reduce(lambda node, key: node.setdefault(key, {}), outer, root)
            within[name] = by_path[path]
        return root[None]


ONE_LOSS = Entries((LossArray((), ()),), ((),))


def check_losses(name: str, loss: PyTree) -> None:
    """A function that JAX traces gives a number, an array, or a dict of those."""
    for _, value in _as_written(loss):
        if not isinstance(value, int | float) and not eqx.is_array(value):
            raise TypeError(
                f"`{name}` must return one number, an array or a dict of those, got "
                f"{type(value).__name__}. Join several losses with `jnp.stack`, or name them in a "
                "dict."
            )


def as_vector(loss: PyTree) -> Array:
    """All the entries of one draw's loss, in the widest of their dtypes."""
    leaves = jax.tree.leaves(loss)
    dtype = np.result_type(*(x.dtype for x in leaves))
    return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in leaves])


def _as_written(tree: PyTree) -> list[tuple[DictPath, PyTree]]:
    """All that is not a dict, with the keys that lead to it."""
    if type(tree) is not dict:
        return [((), tree)]
    return [((key, *at), x) for key, part in tree.items() for at, x in _as_written(part)]


def _sorted(tree: PyTree) -> list[tuple[DictPath, PyTree]]:
    return sorted(_as_written(tree), key=lambda pair: pair[0])


def _levels_of(index: Index | None) -> Any:
    return (
        None
        if index is None or index.is_default
        else Labels.of(index, (len(index.keys),), 0).levels
    )
