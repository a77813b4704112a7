"""`Constraints`: a mandate's bounds, total and group limits, as a projection.

This file reads the limits, finds their entries by position or label, and checks that they can be
met. `_polytope.py` finds the nearest point.
"""

import functools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxrisk._core import (
    Index,
    LabelKeys,
    Labelled,
    TableLike,
    in_order_of,
    is_traced,
    namespace,
    places_of,
    plain_labels,
    quoted,
    read,
    to_float,
)
from jaxrisk._optimisers._polytope import Polytope, nearest_point

# Limits count as met to within this share of their size, as three bounds of 1/3 in float32 are.
_SLACK = 1e-7


class _SumLimit(NamedTuple):
    """The limits on the sum of a group, or of all the entries if `members` is None."""

    name: str
    members: LabelKeys | None
    low: Array | np.ndarray
    high: Array | np.ndarray


class Bound(eqx.Module):
    """One side's bounds: a number, a vector, or the `values` of the entries with these `keys`.

    Entries that a dict leaves out have no bound, so it `is_partial`. A series must list them all.
    """

    values: Array | np.ndarray
    keys: LabelKeys | None = eqx.field(static=True)
    is_partial: bool = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, given: TableLike | None, missing: float) -> Self:
        is_missing = given is None or (isinstance(given, Mapping) and not given)
        table = read(name, missing if is_missing else given)
        if table.values.ndim > 1:
            raise ValueError(
                f"`{name}` must be a number, or hold one for each entry, got shape "
                f"{table.values.shape}."
            )
        index, is_partial = (*table.axes, None)[0], isinstance(given, Mapping)
        keys = index.plain_keys() if index and is_partial else plain_labels(index)
        return cls(_numbers(table, missing), keys, is_partial)

    def for_entries(
        self, name: str, missing: float, count: int, labels: LabelKeys | None
    ) -> PyTree:
        xp = namespace(self.values)
        if self.keys is not None and self.is_partial:
            order = np.full(count, len(self.keys))
            order[_places(f"`{name}`", self.keys, count, labels)] = np.arange(len(self.keys))
            return xp.append(self.values, missing)[order]
        if self.keys is not None and labels is not None:
            return self.values[places_of(name, self.keys, "params", labels)]
        if self.values.shape not in ((), (count,)):
            raise ValueError(f"`{name}` has {len(self.values)} entries, and `params` has {count}.")
        return xp.broadcast_to(self.values, (count,))


class Constraints(eqx.Module):
    """Bounds on weights, on their total and on the sums of groups. Pass it as `projection=`.

    Called on a vector, a series or a dict of numbers, it gives the nearest point that meets them
    all. Limits that cannot all be met raise a `ValueError` that names them; traced ones give NaN.
    Labels are those of the parameters, or else of the model's noise, or else of the bounds.

    Args:
        lower: A number, a vector, a series, or a dict that bounds some of the entries. None, here
            and below, sets no limit.
        upper: Likewise.
        total: What the entries sum to.
        groups: A list of (members, low, high), or a dict of such by name. The members are
            positions, labels or a boolean mask. Groups may overlap.

    >>> limits = Constraints(lower=0.0, upper=0.5, total=1.0, groups=[([0, 1], None, 0.6)])
    >>> [round(float(weight), 2) for weight in limits([0.9, 0.3, 0.2, 0.0])]
    [0.5, 0.1, 0.3, 0.1]
    """

    _lower: Bound
    _upper: Bound
    # Of each group, and last of the total, whose members are None.
    _lows: Array | np.ndarray
    _highs: Array | np.ndarray
    _members: tuple[LabelKeys | None, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        lower: TableLike | None = None,
        upper: TableLike | None = None,
        total: ArrayLike | None = None,
        groups: Iterable[Sequence[Any]] | Mapping[Any, Sequence[Any]] = (),
    ) -> None:
        self._lower = Bound.of("lower", lower, -np.inf)
        self._upper = Bound.of("upper", upper, np.inf)
        named = groups.items() if isinstance(groups, Mapping) else enumerate(groups)
        sums = [_group(f"groups[{name!r}]", group) for name, group in named]
        if total is not None:
            low, high = _limit("total", total, -np.inf), _limit("total", total, np.inf)
            sums.append(_SumLimit("total", None, low, high))
        self._names, self._members = tuple(x.name for x in sums), tuple(x.members for x in sums)
        self._lows = read("groups", [x.low for x in sums]).values
        self._highs = read("groups", [x.high for x in sums]).values

        # Where the entries are known already, or do not matter, a conflict is refused here.
        bounds = self._lower, self._upper
        lengths = {len(bound.values) for bound in bounds if bound.values.ndim}
        is_by_position = all(type(key) is bool for keys in self._members for key in keys or ())
        if len(lengths) == 1 and is_by_position and all(bound.keys is None for bound in bounds):
            self._polytope(lengths.pop(), None)
        elif not lengths and not is_traced([bound.values for bound in bounds]):
            _check_order(self._lower.values[None], self._upper.values[None], None)

    def __call__(self, params: PyTree) -> PyTree:
        """The nearest point: a dict for a dict, and else an array in the order of `params`."""
        return self._nearest(params, None)

    def _nearest(self, params: PyTree, labels: LabelKeys | None) -> PyTree:
        """`labels` are those of the entries of `params`, if it has none of its own."""
        is_dict = isinstance(params, dict)
        is_vector = hasattr(params, "shape") or isinstance(params, list | tuple)
        table = read("params", params) if is_vector or is_dict else None
        if table is None or table.values.ndim != 1:
            raise ValueError(
                "`Constraints` serves one vector of weights, or a dict of single numbers, got "
                f"{jax.tree.map(np.shape, params)}. For a batch use `jax.vmap`, and for a part of "
                "the parameters a function such as `lambda p: p | {'w': limits(p['w'])}`."
            )
        labels = plain_labels(table.axes[0]) or labels
        vector = to_float(table.array())
        point = nearest_point(self._polytope(len(vector), labels), vector)
        return in_order_of(params, dict(zip(params, point, strict=True))) if is_dict else point

    def _polytope(self, count: int, labels: LabelKeys | None) -> Polytope:
        """The limits on so many entries. It refuses those that cannot all be met."""
        for keys in (self._lower.keys or (), self._upper.keys or ()):
            if labels is None and len(keys) == count and not _are_positions(keys, count):
                labels = keys
        members = np.zeros((len(self._members), count))
        for row, name, keys in zip(members, self._names, self._members, strict=True):
            row[slice(None) if keys is None else _places(f"`{name}`", keys, count, labels)] = 1
        limits = Polytope(
            self._lower.for_entries("lower", -np.inf, count, labels),
            self._upper.for_entries("upper", np.inf, count, labels),
            members, self._lows, self._highs,
        )  # fmt: skip
        if not is_traced(limits):
            # As bytes they can be hashed, so that a loop of calls solves one linear programme.
            _check_feasible(
                tuple(np.asarray(x, float).tobytes() for x in limits), self._names, labels
            )
        return limits


def _numbers(table: Labelled, missing: float) -> Array | np.ndarray:
    """Fixed limits stay in NumPy, so that they can be checked inside `jit` too."""
    if is_traced(table.values):
        return to_float(table.values)
    values = np.asarray(table.values, float)
    if np.any(is_bad := np.isnan(values) | (values == -missing)):
        raise ValueError(
            f"`{table.name}` holds {values[is_bad].flat[0]}, which nothing can meet. For no limit, "
            f"write None or {missing}."
        )
    return values


def _limit(name: str, value: TableLike | None, missing: float) -> Array | np.ndarray:
    table = read(name, missing if value is None else value)
    if table.values.ndim:
        raise ValueError(f"`{name}` must be one number, got shape {table.values.shape}.")
    return _numbers(table, missing)


def _group(name: str, group: Sequence[Any]) -> _SumLimit:
    if not isinstance(group, tuple | list) or len(group) != 3:
        raise TypeError(f"`{name}` must be (members, low, high), got {group!r:.200}.")
    members, low, high = group
    low, high = _limit(f"{name}[1]", low, -np.inf), _limit(f"{name}[2]", high, np.inf)
    if not is_traced((low, high)) and low > high:
        raise ValueError(
            f"`{name}` cannot be met: its low limit {low:g} is above its high, {high:g}."
        )
    if is_traced(members) or isinstance(members, slice):
        raise TypeError(
            f"The members of `{name}` must be a fixed list of positions or labels, or a mask, got "
            f"{members!r:.200}. Inside `jit`, write them as a list or a NumPy array."
        )
    listed: Any = [members] if isinstance(members, str | numbers.Number) else members
    keys = Index(tuple(listed.tolist() if hasattr(listed, "tolist") else listed)).plain_keys()
    if _is_mask(keys) and (labels := plain_labels(read(name, listed).axes[0])):
        keys = tuple(key for key, is_in in zip(labels, keys, strict=True) if is_in)
    return _SumLimit(name, keys, low, high)


def _is_mask(keys: LabelKeys) -> bool:
    return bool(keys) and all(type(key) is bool for key in keys)


def _are_positions(keys: LabelKeys, count: int) -> bool:
    return all(type(key) is int and -count <= key < count for key in keys)


def _places(name: str, keys: LabelKeys, count: int, labels: LabelKeys | None) -> list[int]:
    """Where the entries with these labels, these positions or this mask stand."""
    if _is_mask(keys):
        if len(keys) != count:
            raise ValueError(f"The mask of {name} has {len(keys)} entries, and `params` {count}.")
        return np.flatnonzero(keys).tolist()
    positions = [key % count for key in keys] if _are_positions(keys, count) else None
    if labels is not None and all(labels.count(key) == 1 for key in keys):
        places = [labels.index(key) for key in keys]
        if positions is not None and positions != places:
            raise ValueError(
                f"{name} is ambiguous, since {quoted(keys)} are both positions and labels. Give "
                "the entries labels that are text, or give a group as a boolean mask."
            )
        return places
    if positions is not None:
        return positions
    if labels is None:
        unknown = [key for key in keys if not _are_positions((key,), count)]
        raise ValueError(
            f"{name} names {quoted(unknown)}, but `params` has {count} entries and no labels. "
            "Give positions, or pass `params` as a series."
        )
    unknown = [key for key in keys if labels.count(key) != 1]
    raise ValueError(
        f"{name} names {quoted(unknown)}, which must each be the label of one entry. The labels "
        f"are {quoted(labels)}."
    )


def _check_order(lower: Any, upper: Any, labels: Sequence[Any] | None) -> None:
    for i in np.flatnonzero(lower > upper)[:1]:
        entry = "" if labels is None else f" for entry {labels[i]!r}"
        raise ValueError(f"`lower` of {lower[i]:g} is above `upper` of {upper[i]:g}{entry}.")


@functools.lru_cache(16)
def _check_feasible(
    arrays: tuple[bytes, ...], names: tuple[str, ...], labels: LabelKeys | None
) -> None:
    """Refuse limits that conflict.

    Each is dropped in turn, unless the rest could then be met. That leaves a conflict in which
    every limit has a part (Chinneck's deletion filter).
    """
    # It is slow to import, and nothing else needs it.
    from scipy import optimize

    lower, upper, members, lows, highs = map(np.frombuffer, arrays)
    members = members.reshape(len(lows), len(lower))
    _check_order(lower, upper, labels or range(len(lower)))
    sizes = np.abs(np.concatenate([lower, upper, lows, highs]))
    sum_sizes = sizes[2 * len(lower) :]
    unit = next((x for s in (sum_sizes, sizes) if (x := s[s < np.inf].max(initial=0))), 1.0)

    def can_be_met(kept: list[str]) -> bool:
        rows = np.array([name in kept for name in names], bool)
        # SciPy takes arrays for these limits, though its types say floats.
        sums: list[Any] = [lows[rows] / unit - _SLACK, highs[rows] / unit + _SLACK]
        ends: list[Any] = [
            lower / unit if "lower" in kept else -np.inf,
            upper / unit if "upper" in kept else np.inf,
        ]
        bounds = optimize.Bounds(*ends)
        groups = [optimize.LinearConstraint(members[rows], *sums)] if rows.any() else []
        # With no integers it solves a linear programme. Status 2 says that it is infeasible.
        return optimize.milp(np.zeros(len(lower)), constraints=groups, bounds=bounds).status != 2

    conflict = ["lower", "upper", *names]
    if not names or can_be_met(conflict):
        return
    for name in tuple(conflict):
        if not can_be_met(rest := [other for other in conflict if other != name]):
            conflict = rest
    ranges = {
        name: f" of {low:g}" if low == high else f" from {low:g} to {high:g}"
        for name, low, high in zip(names, lows, highs, strict=True)
    }
    listed = ", ".join(f"`{name}`{ranges.get(name, '')}" for name in conflict)
    raise ValueError(
        f"No {len(lower)} weights meet these limits together: {listed}. Loosen one of them."
    )
