"""The losses that a nested model gives for finite numbers of inner draws."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import as_count, as_key, is_traced
from jaxrisk._engine import Batch
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner
from jaxrisk.nested._loss import check_nested
from jaxrisk.nested._model import NestedModel
from jaxrisk.noise import Keys, one_draw, refusing_scores
from jaxrisk.sa import check_draws


class CoupledPair(NamedTuple):
    """Two losses of one outer draw, whose difference is far less noisy than either.

    Attributes:
        fine: The loss from more inner draws.
        coarse: The loss from fewer.
        cost: How many cash flows the two took.
        weight: The outer draw's likelihood ratio, if it comes from another law than the model's.
    """

    fine: Array
    coarse: Array
    cost: Array
    weight: Array | None = None


class InnerMeans(eqx.Module):
    """The loss of a `NestedModel`, with its conditional mean replaced by a mean of inner draws.

    A key stands for a sequence of inner draws, of which a count takes the first. A count may be
    traced, and may differ from draw to draw. Losses have their derivatives by the model, forward
    and reverse. A `present` that is a model is drawn along with each inner draw.

    >>> means = nested.InnerMeans(cases.NestedOption().model())
    >>> blurred = Model(lambda draw: means.loss(*draw, 64), means.noise)
    >>> print(f"{var_es(blurred, 0.975, key=jax.random.key(0), n=2**18).es:.0f}")
    3
    """

    _model: NestedModel

    def __init__(self, model: NestedModel) -> None:
        check_nested(model)
        self._model = model._traced(jax.random.key(0))

    @property
    def noise(self) -> PyTree:
        """The noise of pairs (y, key): an outer draw, and the key of its inner draws."""
        return refusing_scores(self._model.outer), Keys()

    def loss(self, y: PyTree, key: PRNGKeyArray, count: int | Array) -> Array:
        """The loss at the outer draw `y`, from the first `count` inner draws."""
        inner = self._inner()
        return inner.loss(y, inner.mean(y, as_key(key), _as_count("count", count)))

    def pair(
        self, y: PyTree, key: PRNGKeyArray, fine: int | Array, coarse: int | Array
    ) -> CoupledPair:
        """The losses from the first `fine` and the first `coarse` inner draws, in one pass."""
        inner, key = self._inner(), as_key(key)
        counts = _as_count("fine", fine), _as_count("coarse", coarse)
        # The pass is as long as its first count.
        most, least = jnp.maximum(*counts), jnp.minimum(*counts)
        long, short = inner.means(y, key, most, least)
        fine_loss, coarse_loss = (
            inner.loss(
                y, inner.differentiable(jnp.where(count == most, long, short), y, key, count)
            )
            for count in counts
        )
        return CoupledPair(fine_loss, coarse_loss, most.astype(inner.dtype))

    def _inner(self) -> Inner:
        """It is made where it is used, since no two compile as one."""
        key = jax.random.key(0)
        return Inner.of(self._model._with_present_inside(key), key)

    def _check_draws(self, batches: Batch) -> None:
        advice = (
            "Each is an outer draw and the key of its inner draws. Run it on `kernel.noise`, or on "
            "a `Markov` or a `Stream` of outer draws that has `with_keys=True`."
        )
        check_draws(batches, one_draw((self._model.outer, Keys()), jax.random.key(0)), advice)


def _as_count(name: str, count: Any) -> Array:
    """A traced count is rounded up to a whole number, and to 1 at least."""
    if is_traced(count):
        return jnp.clip(jnp.ceil(count), 1, MOST_INNER_DRAWS).astype(jnp.int32)
    return jnp.int32(as_count(name, count, most=MOST_INNER_DRAWS))
