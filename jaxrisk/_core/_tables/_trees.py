"""States and parameters: pytrees whose leaves may be tables."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PyTree

from jaxrisk._core._tables._columns import Columns, key_column
from jaxrisk._core._tables._labelled import Index, common_axes, matched
from jaxrisk._core._tables._labels import Labels
from jaxrisk._core._tables._reader import is_table, read
from jaxrisk._core._tables._row import HostRow, LabelledRow, RowLabels
from jaxrisk._core._tracing._traced import in_order_of

T = TypeVar("T")
EntryLabels = dict[str, tuple[Labels | None, ...]]

# What JAX and NumPy say when an array is indexed by text.
_TEXT_INDEX = ("string indexing", "non-tuple sequence", "valid indices")


class TreeLabels(NamedTuple):
    """By the path of each leaf that has any, the labels of the axes that a function sees."""

    axes: dict[str, tuple[Index | None, ...]]

    @classmethod
    def of(cls, name: str, tree: PyTree) -> Self:
        leaves = jax.tree.leaves_with_path(tree)
        return cls({path_of(at): read(name, x).axes for at, x in leaves if is_table(x)})

    def on(self, tree: PyTree) -> EntryLabels | None:
        """For a result's `tree`, whose leaves end with the axes that these labels are for."""
        found = {
            path: tuple(
                None if index is None or index.is_default else Labels.of(index, leaf.shape, axis)
                for axis, index in enumerate(self.axes[path], -len(self.axes[path]))
            )
            for at, leaf in jax.tree.leaves_with_path(tree)
            if (path := path_of(at)) in self.axes
        }
        return {path: axes for path, axes in found.items() if any(axes)} or None

    def run(self, task: Callable[[Callable[..., Any]], T], function: Callable[..., Any]) -> T:
        """`task(function)`, where `function` takes the tree last, and may read it by label.

        It is handed plain arrays, unless it turns out to need labels. Labels that are numbers
        cannot show that, so they are tried first: `row[5]` means what it means in pandas.
        """
        labels = self._rows()
        by_label = _reading(function, labels, LabelledRow)
        if any(row.has_numbers for row in labels.values()):
            try:
                found = task(by_label)
            except (KeyError, TypeError, ValueError):
                for row in labels.values():
                    row.check_within_reach()
                return task(function)
            for row in labels.values():
                row.check_unambiguous()
            return found
        try:
            return task(function)
        except (AttributeError, IndexError, TypeError) as error:
            names = {"loc", "iloc", "values"}.union(*(row.keys for row in labels.values()))
            is_by_text = any(text in str(error) for text in _TEXT_INDEX)
            if not (labels and (is_by_text or getattr(error, "name", None) in names)):
                raise
        return task(by_label)

    def on_host(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, for a tree of NumPy arrays, which it may read by label."""
        return _reading(function, self._rows(), HostRow.of)

    def _rows(self) -> dict[str, RowLabels]:
        return {
            path: RowLabels(_keys(axes[-1]))
            for path, axes in self.axes.items()
            if axes and axes[-1] is not None and not axes[-1].is_default
        }


def _reading(
    function: Callable[..., Any], labels: dict[str, RowLabels], row: Callable[[Any, RowLabels], Any]
) -> Callable[..., Any]:
    def labelled(path: KeyPath, leaf: Array) -> PyTree:
        return row(leaf, labels[at]) if (at := path_of(path)) in labels else leaf

    def by_label(*args: PyTree) -> Any:
        tree = jax.tree.map_with_path(labelled, args[-1])
        return function(*args[:-1], in_order_of(args[-1], tree))

    return by_label


def read_tree(
    name: str, tree: PyTree, leading: int
) -> tuple[PyTree, tuple[Index | None, ...], TreeLabels]:
    """The arrays of a pytree whose leaves share their `leading` axes, matched by label along them.

    Then come the labels of those axes, and of the others. A list counts as an array.
    """
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda x: isinstance(x, list))
    # Rows follow the user's first table, and JAX has sorted the dicts.
    order = _leaves_as_given(in_order_of(tree, structure.unflatten(range(len(leaves)))))
    given = [read(name + jax.tree_util.keystr(leaves[i][0]), leaves[i][1]) for i in order]
    in_order = matched(given, leading)
    parts = [in_order[i] for i in np.argsort(order)]
    rest = {path_of(at): part.axes[leading:] for (at, _), part in zip(leaves, parts, strict=True)}
    arrays = in_order_of(tree, structure.unflatten([part.array() for part in parts]))
    return arrays, common_axes(in_order, leading), TreeLabels(rest)


def entry_column(heading: str, tree: PyTree, leading: int, labels: EntryLabels | None) -> Columns:
    """The name of each entry of `tree`, for each place along its `leading` axes in turn."""
    names = []
    for at, leaf in jax.tree.leaves_with_path(tree):
        path, shape = path_of(at), leaf.shape[leading:]
        axes = (labels or {}).get(path, (None,) * len(shape))
        if not path and len(axes) == 1 and axes[0] is not None and len(axes[0].levels) == 1:
            return {heading: axes[0].columns()[0][1].named(heading)}
        texts = [
            np.indices(shape)[axis] if own is None else own.texts()[(0,) * leading]
            for axis, own in enumerate(axes)
        ]
        names += [
            path + f"[{', '.join(str(text[place]) for text in texts)}]" * bool(place)
            for place in np.ndindex(shape)
        ]
    return key_column(heading, np.tile(names, math.prod(jax.tree.leaves(tree)[0].shape[:leading])))


def path_of(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _leaves_as_given(tree: PyTree) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: type(x) is dict)
    return [
        leaf
        for node in nodes
        for leaf in (_leaves_as_given(list(node.values())) if type(node) is dict else [node])
    ]


def _keys(index: Index) -> tuple[Hashable, ...]:
    return tuple(key.item() if isinstance(key, np.number) else key for key in index.keys)
