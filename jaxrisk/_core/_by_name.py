"""The result for a dict of losses: one ordinary result under each name."""

from collections.abc import Hashable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrisk._core._checks import is_traced
from jaxrisk._core._result import EstimateError, Result
from jaxrisk._core._tables._columns import Column, Columns
from jaxrisk._core._tables._printing import Table, Tabular


class ResultsByName(Tabular):
    """A result for each entry of a dict, in the order of that dict.

    `results["rates"]` is an ordinary result. Any field of those is a dict here, so `results.es` is
    `{"rates": ..., "credit": ...}`. That holds for `ok` too: to test them all, call `check()`.

    >>> model = Model(lambda x: {"rates": x[0], "credit": 2 * x[1]}, noise.Normal(2))
    >>> results = var_es(model, 0.975, key=jax.random.key(0))
    >>> print(results.keys(), f"{results['credit'].es:.1f}")
    ('rates', 'credit') 4.7
    """

    _names: tuple[Hashable, ...] = eqx.field(static=True)
    _results: tuple["Result | ResultsByName", ...]

    @classmethod
    def of(cls, results: PyTree) -> Any:
        """From a dict of results, or of such dicts. A single result is returned as it is."""
        if type(results) is not dict:
            return results
        return cls(tuple(results), tuple(map(cls.of, results.values())))

    def keys(self) -> tuple[Hashable, ...]:
        """The names."""
        return self._names

    def items(self) -> list[tuple[Hashable, Any]]:
        """Pairs of a name and its result."""
        return list(zip(self._names, self._results, strict=True))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __getitem__(self, name: Hashable) -> Any:
        if name not in self._names:
            raise KeyError(f"{name!r} is not one of {list(self._names)}.")
        return self._results[self._names.index(name)]

    def __getattr__(self, field: str) -> dict[Hashable, Any]:
        if field.startswith("_"):
            raise AttributeError(field)
        return {name: getattr(result, field) for name, result in self.items()}

    def interval(self, confidence: float = 0.95) -> Any:
        """As for one result, with a dict in the place of each array."""
        intervals = [result.interval(confidence) for _, result in self.items()]
        return jax.tree.map(
            lambda *ends: dict(zip(self._names, ends, strict=True)),
            *intervals,
            is_leaf=lambda x: type(x) is dict,
        )

    def check(self) -> Self:
        """Return the results if all are `ok`; else raise `EstimateError`. Not for use in `jit`."""
        if is_traced(self):
            self._results[0].check()
        if faults := self._faults():
            raise EstimateError("\n".join(faults))
        return self

    def _faults(self) -> list[str]:
        return [f"{name}: {fault}" for name, result in self.items() for fault in result._faults()]

    def _table(self) -> Table:
        tables = [result._table().columns for result in self._results]
        rows = [next(iter(columns.values())).rows for columns in tables]
        heading = "name"
        while any(heading in columns for columns in tables):
            heading = "outer " + heading
        names = np.repeat(np.array([str(name) for name in self._names], object), rows)
        keys = {heading: Column({heading: names}, str, True)}
        return Table(keys | _end_to_end(tables, rows), self._faults())


def _end_to_end(tables: list[Columns], rows: list[int]) -> Columns:
    """The rows of all the tables. Where one lacks a key, such as a position, it is left blank."""
    first = {heading: part for columns in tables for heading, part in columns.items()}
    joined: Columns = {}
    for heading in sorted(first, key=lambda x: not first[x].is_key or x == "alpha"):
        parts = [columns.get(heading) for columns in tables]
        names = first[heading].values.keys()
        if all(part is not None and part.values.keys() == names for part in parts):
            values = {x: np.concatenate([part.values[x] for part in parts if part]) for x in names}
            joined[heading] = first[heading]._replace(values=values)
        else:
            cells = [
                [""] * count if part is None else part.cells(count)
                for part, count in zip(parts, rows, strict=True)
            ]
            texts = np.concatenate([np.array(x, object) for x in cells])
            joined[heading] = Column({heading: texts}, str, True)
    return joined
