"""An input as it was read: its values, the labels of its axes, and how those are matched."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core._tables._cells import NUMBER

# An error lists this many labels, and counts the rest.
_MOST_QUOTED = 4

# Labels as plain text and numbers, which a static field can hold.
LabelKeys = tuple[Any, ...]


class Index(NamedTuple):
    """The labels along one axis of an input.

    Attributes:
        keys: A tuple, or a pandas index, which is left as it is since it may be very long.
        kind: The word for the axis in errors and headings: "index" or "column".
    """

    keys: Any
    kind: str = "index"

    @property
    def is_default(self) -> bool:
        """Whether it only counts 0, 1, 2, ..., as pandas does where it is given no labels."""
        keys = self.keys
        if any(name is not None for name in getattr(keys, "names", ())):
            return False
        first = keys[0] if len(keys) else None
        return isinstance(first, int | np.integer) and np.array_equal(keys, np.arange(len(keys)))

    def take(self, order: np.ndarray) -> Self:
        keys = self.keys
        taken = tuple(keys[i] for i in order) if isinstance(keys, tuple) else keys.take(order)
        return self._replace(keys=taken)

    def plain_keys(self) -> LabelKeys:
        """Text and numbers, which a file can hold and `jit` can hash. NaN is not equal to NaN."""
        keys = (x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in self.keys)
        return tuple(x if type(x) in (str, int, bool, float) and x == x else str(x) for x in keys)

    def texts(self) -> tuple[str, ...]:
        return tuple(map(str, self.keys))


def plain_labels(index: Index | None) -> LabelKeys | None:
    """None if there are no labels, or they only count from 0."""
    return None if index is None or index.is_default else index.plain_keys()


def places_of(name: str, keys: LabelKeys, other_name: str, other: LabelKeys) -> np.ndarray:
    """Where `keys` has each label of `other`. Labels that do not pair off are refused."""
    order = order_of(name, Index(keys), other_name, Index(other))
    return np.arange(len(keys)) if order is None else order


def order_of(name: str, index: Index, other_name: str, other: Index) -> np.ndarray | None:
    """Where `index` has each label of `other`, or None if they are in one order already."""
    given, wanted = _with_levels_of(index.keys, other.keys), other.keys
    are_pandas = hasattr(given, "get_indexer") and hasattr(wanted, "get_indexer")
    if given.equals(wanted) if are_pandas else list(given) == list(wanted):
        return None
    if are_pandas and given.nlevels == wanted.nlevels and given.is_unique and wanted.is_unique:
        order = given.get_indexer(wanted)
    else:
        places = {key: place for place, key in enumerate(given)}
        order = np.array([places.get(key, -1) for key in wanted], int)
    if np.array_equal(np.sort(order), np.arange(len(given))):
        return order
    axis = "columns" if "column" in (index.kind, other.kind) else "index"
    raise ValueError(
        f"`{name}` cannot be matched to `{other_name}` by {'its ' * (axis == 'index')}{axis}: "
        f"{_difference(name, list(given), other_name, list(wanted))}. Give both the same labels, "
        f"or pass `{name}` as a NumPy array to match by position."
    )


def check_rising(name: str, dates: Index | None) -> None:
    """Dates that are labelled by times or numbers must be in their order."""
    keys: Any = None if dates is None else dates.keys
    is_ordered = (
        hasattr(keys, "asi8") or getattr(getattr(keys, "dtype", None), "kind", "O") in "iuf"
    )
    if is_ordered and not keys.is_monotonic_increasing:
        raise ValueError(
            f"The dates of `{name}`, on its second axis, must rise as `times` do. Their labels are "
            f"{quoted(list(keys))}. Sort them, or pass a NumPy array to match by position."
        )


def _with_levels_of(keys: Any, other: Any) -> Any:
    names, wanted = (list(getattr(x, "names", ())) for x in (keys, other))
    are_swapped = names != wanted and len(set(names)) == len(names) > 1
    return keys.reorder_levels(wanted) if are_swapped and set(names) == set(wanted) else keys


def _difference(name: str, keys: list[Hashable], other_name: str, other: list[Hashable]) -> str:
    counts, other_counts = Counter(keys), Counter(other)
    facts = [
        f"only `{owner}` has {quoted(extra)}"
        for owner, own, rest in ((name, counts, other_counts), (other_name, other_counts, counts))
        if (extra := [key for key in own if key not in rest])
    ]
    repeated = [key for key, count in (counts | other_counts).items() if count > 1]
    return ", and ".join(facts) or f"their order differs, and they repeat {quoted(repeated)}"


def quoted(keys: Sequence[Hashable]) -> str:
    """The first few labels, for an error."""
    first = ", ".join(repr(key) if type(key) is str else str(key) for key in keys[:_MOST_QUOTED])
    return first + f" and {len(keys) - _MOST_QUOTED:,} more" * (len(keys) > _MOST_QUOTED)


class Labelled(NamedTuple):
    """What `read` returns.

    Attributes:
        name: The argument that it came in by.
        values: A NumPy array in the data's own precision, or the JAX array that was given.
        axes: For each axis its labels, or None.
        dims: The names that xarray gives its axes.
        time_kinds: Whether each cell was a `NUMBER`, a `DATE` or a `DURATION`.
            It broadcasts against `values`.
    """

    name: str
    values: Any
    axes: tuple[Index | None, ...]
    dims: tuple[Any, ...] | None = None
    time_kinds: Any = NUMBER

    def matched_to(self, other: "Labelled", axes: Sequence[int] | None = None) -> Self:
        """This input in the order of `other`, along each axis that both have labels for.

        `axes` says which axis of `other` each leading axis of this one runs along. By default
        first goes with first, and so on. Labels that do not pair off one to one are refused.
        """
        if axes is None:
            axes = range(min(len(self.axes), len(other.axes)))
        matched = self._with_dims_of(other, axes)
        for own, theirs in enumerate(axes):
            index, wanted = matched.axes[own], other.axes[theirs]
            if index is None or wanted is None:
                continue
            if (order := order_of(self.name, index, other.name, wanted)) is not None:
                matched = matched.reordered(own, order)
        return matched

    def reordered(self, axis: int, order: np.ndarray) -> Self:
        axis, time_kinds = axis % len(self.axes), self.time_kinds
        if (index := self.axes[axis]) is not None:
            index = index.take(order)
        if np.ndim(time_kinds):
            time_kinds = np.broadcast_to(time_kinds, self.values.shape).take(order, axis)
        axes = (*self.axes[:axis], index, *self.axes[axis + 1 :])
        return self._replace(values=self.values.take(order, axis), axes=axes, time_kinds=time_kinds)

    def _with_dims_of(self, other: "Labelled", axes: Sequence[int]) -> Self:
        if self.dims is None or other.dims is None:
            return self
        wanted = [other.dims[axis] for axis in axes]
        if set(wanted) <= set(self.dims):
            dims = (*wanted, *(dim for dim in self.dims if dim not in wanted))
            order = [self.dims.index(dim) for dim in dims]
            axes_in_order = tuple(self.axes[axis] for axis in order)
            return self._replace(values=self.values.transpose(order), axes=axes_in_order, dims=dims)
        if any(dim in other.dims and dim not in wanted for dim in self.dims[: len(wanted)]):
            raise ValueError(
                f"`{self.name}` has the dimensions {self.dims}, but must run along {tuple(wanted)} "
                f"of `{other.name}`. Transpose `{other.name}`, or choose another axis."
            )
        return self

    def array(self) -> jax.Array:
        """The values in JAX, which rounds them to its own precision."""
        values = self.values
        # JAX would wrap 64-bit integers round when it narrows them.
        is_whole = isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.size > 0
        if is_whole and max(int(values.max()), -int(values.min())) >= 2**31:
            values = values.astype(float)
        return jnp.asarray(values)


def matched(parts: Sequence[Labelled], leading: int | None = None) -> list[Labelled]:
    """`parts` in one order of labels, along their `leading` axes or along all of them.

    Each axis follows the first part that labels it.
    """
    done: list[Labelled] = []
    guides: list[Labelled] = []
    for part in parts:
        for guide in guides:
            shared = min(len(part.axes), len(guide.axes))
            part = part.matched_to(guide, range(min(shared, leading or shared)))
        labelled = {axis for axis, index in enumerate(part.axes[:leading]) if index is not None}
        known = {axis for x in guides for axis, index in enumerate(x.axes) if index is not None}
        if labelled - known or (part.dims and not any(guide.dims for guide in guides)):
            guides.append(part)
        done.append(part)
    return done


def matched_from_last(parts: Sequence[Labelled]) -> list[Labelled]:
    """`matched`, for inputs that broadcast together, so that their last axes pair off."""
    done: dict[int, Labelled] = {}
    for place, part in sorted(enumerate(parts), key=lambda pair: -len(pair[1].axes)):
        for guide in done.values():
            part = part.matched_to(guide, range(-len(part.axes), 0))
        done[place] = part
    return [done[place] for place in range(len(parts))]


def common_axes(parts: Sequence[Labelled], count: int) -> tuple[Index | None, ...]:
    """The labels of the first `count` axes of parts that are `matched`."""
    return tuple(
        next((x.axes[axis] for x in parts if axis < len(x.axes) and x.axes[axis] is not None), None)
        for axis in range(count)
    )
