"""The labels of a noise's entries, which it keeps from the table or series that it was made of."""

from typing import Any

import jax

from jaxrisk._core import LabelKeys, Labelled, places_of, plain_labels
from jaxrisk.noise._protocol import NoisePart, is_sobol
from jaxrisk.noise._score import unwrapped


def labels_of(part: NoisePart) -> LabelKeys | None:
    """Those of a noise whose draw is a vector, or None."""
    part = unwrapped(part.noise if is_sobol(part) else part)
    labels = getattr(part, "_labels", None) or getattr(part, "columns", None)
    return labels if isinstance(labels, tuple) else None


def in_order_of_table(name: str, part: NoisePart, table: Labelled) -> Any:
    """A noise of independent entries, which follows the rows of `table` if both have labels."""
    labels, wanted = labels_of(part), plain_labels(table.axes[0])
    if labels is None or wanted is None or labels == wanted:
        return part
    order = places_of(name, labels, table.name, wanted)
    moved = jax.tree.map(lambda x: x[order] if x.shape == order.shape else x, part)
    # The map has made a copy, so the user's own noise keeps its labels.
    object.__setattr__(moved, "_labels", wanted)
    return moved
