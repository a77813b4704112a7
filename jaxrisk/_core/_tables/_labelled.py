"""An input as it was read: its values, and the labels of its axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core._tables._cells import NUMBER
from jaxrisk._core._tables._index import Index, order_of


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
    """`parts` in one order, along their `leading` axes or all. Each axis follows the first part
    that labels it."""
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
