"""A start that is a series, matched by label to the noise that the model multiplies it with."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import TreeLabels, path_of, places_of, plain_labels
from jaxrisk._model import LossModel, Model, family_of_parameters, noise_labels
from jaxrisk.noise import Resample, parts_of


class Reordering(NamedTuple):
    """The permutations that put the parameters in the order of the noise's labels.

    Attributes:
        orders: By the path of each series that has those labels in another order, where it has
            each of them.
    """

    orders: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, labels: TreeLabels, model: LossModel, model_at: Callable[[PyTree], Any],
        params: PyTree, key: PRNGKeyArray,
    ) -> Self:  # fmt: skip
        """`model` has the shapes of `model_at(params)`, and `labels` are those of `params`."""
        orders = {}
        for path, axes in labels.axes.items():
            own = plain_labels(axes[0]) if len(axes) == 1 else None
            wanted = own and noise_labels(model, len(own))
            if own and wanted and own != wanted and len(set(own) & set(wanted)) == len(own):
                orders[path] = places_of("params", own, "noise", wanted)
        # A loss that picks the noise's entries by label has chosen an order of its own.
        return cls({} if orders and _reads_by_label(model_at, params, key, labels) else orders)

    def labels(self, labels: TreeLabels) -> TreeLabels:
        """Those of the parameters, in the noise's order."""
        moved = {
            path: tuple(index and index.take(order) for index in labels.axes[path])
            for path, order in self.orders.items()
        }
        return TreeLabels(labels.axes | moved)

    def to_model(self, params: PyTree) -> PyTree:
        return self._taken(params, self.orders)

    def to_user(self, params: PyTree) -> PyTree:
        return self._taken(params, {path: np.argsort(x) for path, x in self.orders.items()})

    @staticmethod
    def _taken(params: PyTree, orders: dict[str, np.ndarray]) -> PyTree:
        def taken(at: KeyPath, x: Array) -> Array:
            return x[..., orders[path]] if (path := path_of(at)) in orders else x

        return jax.tree.map_with_path(taken, params) if orders else params


def _reads_by_label(
    model_at: Callable[[PyTree], Any], params: PyTree, key: PRNGKeyArray, labels: TreeLabels
) -> bool:
    """Whether the loss fails once its noise has lost its labels."""

    def without_labels(params: PyTree) -> Model:
        model = model_at(params)
        parts, structure = parts_of(model.noise)
        bare = (Resample(part.data) if isinstance(part, Resample) else part for part in parts)
        return Model(model.loss, structure.unflatten(bare))

    with contextlib.suppress(AttributeError, IndexError, TypeError):
        family_of_parameters(without_labels, params, key, labels)
        return False
    return True
