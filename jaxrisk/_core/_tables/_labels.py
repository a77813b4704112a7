"""The labels that a result carries, in a form that `jit` can hash and a file can hold."""

import datetime
import re
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int

from jaxrisk._core._tables._columns import Column
from jaxrisk._core._tables._labelled import Index, Labelled, order_of


class Labels(eqx.Module):
    """The labels of one axis of the input. A pandas MultiIndex has several levels.

    Attributes:
        places: For each figure, which label it has. It is an array, so that a result that is
            sliced, reordered or mapped keeps the right label on each figure.
        levels: For each level its heading, its pandas dtype, and its labels: numbers, or text.
    """

    places: Int[Array | np.ndarray, "..."]
    levels: tuple[tuple[str, str, tuple[Any, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, index: Index, shape: tuple[int, ...], axis: int) -> Self:
        """For figures of this `shape`, whose `axis` runs along `index`."""
        places = np.arange(len(index.keys), dtype=np.int32)
        along = places.reshape(-1, *[1] * (len(shape) - axis % len(shape) - 1))
        keys, count = index.keys, getattr(index.keys, "nlevels", 1)
        parts = [keys.get_level_values(level) for level in range(count)] if count > 1 else [keys]
        unnamed = "column" if index.kind == "column" else "label"
        levels = tuple(
            (_heading(part, f"{unnamed} {level}" if count > 1 else unnamed), *_plain(part))
            for level, part in enumerate(parts)
        )
        return cls(jax.device_put(np.broadcast_to(along, shape)), levels)

    def columns(self, repeats: int = 1) -> list[tuple[str, Column]]:
        """A column for each level, with its heading. Each figure takes `repeats` rows."""
        places = np.repeat(np.asarray(self.places).astype(int), repeats)
        return [
            (heading, Column({heading: np.array(labels, object)[places]}, str, True, dtype))
            for heading, dtype, labels in self.levels
        ]

    def arranged(self, given: Labelled, axis: int, owner: str) -> Labelled:
        """`given`, with its `axis` in the order of these labels if it has any of its own.

        The labels must run along the first axis of their result.
        """
        index = given.axes[axis]
        if index is None:
            return given
        texts = Labels.of(index, (len(index.keys),), 0).texts()
        own = self.texts().reshape(len(self.places), -1)[:, 0]
        order = order_of(given.name, Index(tuple(texts), index.kind), owner, Index(tuple(own)))
        return given if order is None else given.reordered(axis, order)

    def texts(self) -> np.ndarray:
        """The label of each figure, shaped like `places`."""
        rows = zip(*(labels for _, _, labels in self.levels), strict=True)
        texts = np.array([", ".join(map(str, row)) for row in rows], object)
        return np.asarray(texts[np.asarray(self.places).astype(int)], object)


def _heading(keys: Any, default: str) -> str:
    name = getattr(keys, "name", None)
    return default if name is None else str(name)


def _plain(keys: Any) -> tuple[str, tuple[Any, ...]]:
    dtype = str(getattr(keys, "dtype", ""))
    if dtype == "category":
        return _plain(keys.astype(keys.categories.dtype if not keys.hasnans else object))
    if dtype.startswith(("datetime64", "timedelta64", "period")):
        # A zone from dateutil prints as the path of its file.
        dtype = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", dtype)
        return dtype, tuple(x if isinstance(x, str) else "NaT" for x in keys.astype(str).tolist())
    if len(keys) and all(type(x) is datetime.date for x in keys):
        return "date", tuple(map(str, keys))
    return "", Index(keys).plain_keys()
