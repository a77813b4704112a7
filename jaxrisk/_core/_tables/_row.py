"""A row of a table, for a user's function that reads it by label."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np


class RowLabels:
    """The labels of a row. It notes the integers that it is asked for, which may be positions."""

    def __init__(self, keys: tuple[Any, ...]) -> None:
        self.keys, self.asked = keys, set[int]()
        self.has_numbers = any(isinstance(key, int | float) for key in keys)

    def place(self, label: Any) -> int:
        if (count := self.keys.count(label)) != 1:
            raise KeyError(f"{count or 'No'} labels are {label!r}, among {self.keys!r:.200}.")
        return self.keys.index(label)

    def check_within_reach(self) -> None:
        """JAX would read a position beyond the end as the last one."""
        for key in sorted(key for key in self.asked if not -len(self.keys) <= key < len(self.keys)):
            raise KeyError(
                f"`row[{key}]` is no position, and the function cannot be run with the labels "
                f"{self.keys!r:.200}. For the row as a plain array, write `row.values`."
            )

    def check_unambiguous(self) -> None:
        if all(-len(self.keys) <= key < len(self.keys) for key in self.asked):
            for key in sorted(key for key in self.asked if self.place(key) != key):
                raise ValueError(
                    f"`row[{key}]` is ambiguous, since {key} is both a position and one of the "
                    f"labels {self.keys!r:.200}. Write `row.loc[{key}]` or `row.iloc[{key}]`."
                )


@jax.tree_util.register_pytree_node_class
class LabelledRow:
    """An array whose last axis is read by label, as `row["vol"]`, `row.vol` or `row.loc[5]`.

    In arithmetic and in `jax.numpy` it acts as its `values`.
    """

    # Makes NumPy leave `array * row` to the reflected operators.
    __array_ufunc__ = None

    def __init__(self, values: Any, labels: RowLabels) -> None:
        self.values, self._labels = values, labels

    def __getitem__(self, key: Any) -> Any:
        is_whole = isinstance(key, int | np.integer)
        if isinstance(key, slice | jax.Array) or (is_whole and not self._labels.has_numbers):
            return self.values[key]
        if is_whole:
            self._labels.asked.add(int(key))
        return self._by_label(key)

    def _by_label(self, key: Any) -> Any:
        place = self._labels.place
        return self.values[..., np.array([*map(place, key)]) if type(key) is list else place(key)]

    @property
    def loc(self) -> Any:
        if self.values.ndim != 1:
            raise TypeError("`loc` is for one row. Take a table's column as `table[label]`.")
        return _Indexer(self._by_label)

    @property
    def iloc(self) -> Any:
        return self.values

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name] if name in self._labels.keys else getattr(self.values, name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def tree_flatten(self) -> tuple[tuple[Any], RowLabels]:
        return (self.values,), self._labels

    @classmethod
    def tree_unflatten(cls, labels: RowLabels, leaves: tuple[Any]) -> Self:
        return cls(leaves[0], labels)


class _Indexer:
    def __init__(self, find: Callable[[Any], Any]) -> None:
        self._find = find

    def __getitem__(self, key: Any) -> Any:
        return self._find(key)


def _on_values(operation: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        arrays = [x.values if isinstance(x, LabelledRow) else x for x in operands]
        return operation(*arrays[:: -1 if reflected else 1])

    return method


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(LabelledRow, f"__{_name}__", _on_values(getattr(operator, _name)))
    setattr(LabelledRow, f"__r{_name}__", _on_values(getattr(operator, _name), reflected=True))
for _name in ("neg", "abs", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(LabelledRow, f"__{_name}__", _on_values(getattr(operator, _name)))


class HostRow(np.ndarray):
    """A NumPy array that is also read as a `LabelledRow` is. What is made from it is plain."""

    _labels: RowLabels | None = None

    @classmethod
    def of(cls, values: np.ndarray, labels: RowLabels) -> Self:
        row = values.view(cls)
        row._labels = labels
        return row

    def __getitem__(self, key: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        names = key if type(key) is list else [key]
        if self._labels is None or not all(isinstance(x, str | int | np.integer) for x in names):
            return np.asarray(self)[key]
        if not (self._labels.has_numbers or any(isinstance(x, str) for x in names)):
            return np.asarray(self)[key]
        return LabelledRow(np.asarray(self), self._labels)[key]

    def __getattr__(self, name: str) -> Any:
        if self._labels is None:
            raise AttributeError(name)
        return getattr(LabelledRow(np.asarray(self), self._labels), name)

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __array_wrap__(self, array: Any, context: Any = None, is_scalar: bool = False) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return np.asarray(array)[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return HostRow.of, (np.asarray(self), self._labels)
