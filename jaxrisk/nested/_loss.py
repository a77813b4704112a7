"""The terms of a nested loss: all that the methods need to know of a `NestedModel`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, trace
from jaxrisk._model import LossModel, Model
from jaxrisk.noise import one_draw

# A pilot's loss is a mean over this many inner draws, the same for each outer draw.
PILOT_INNER_DRAWS = 32


class NestedLoss(LossModel):
    """The base of `NestedModel`, which describes the fields and chooses among the methods."""

    cashflow: Callable[[PyTree, PyTree], PyTree]
    outer: PyTree
    inner: PyTree
    realised: Any = eqx.field(default=0.0, kw_only=True)
    discount: Any = eqx.field(default=1.0, kw_only=True)
    present: Any = eqx.field(default=0.0, kw_only=True)

    def _with_present_inside(self, key: PRNGKeyArray) -> Self:
        """Of a traced model: the same loss, with the present liability among the other terms."""
        y, present = one_draw(self.outer, key), self.present
        if not isinstance(present, Model):
            realised = trace("realised", lambda y: self.realised(y) - present, y)
            return dataclasses.replace(self, realised=realised, present=0.0)

        def cashflow(y: PyTree, draws: PyTree) -> Array:
            return self.discount(y) * self.cashflow(y, draws[0]) - present.loss(draws[1])

        inner = self.inner, present.noise
        return type(self)(
            trace("cashflow", cashflow, y, one_draw(inner, key)),
            self.outer,
            inner,
            realised=self.realised,
            discount=trace("discount", lambda y: jnp.ones((), self._dtype), y),
        )

    @property
    def _outer_noise(self) -> PyTree:
        return self.outer

    @property
    def _loss_shapes(self) -> PyTree:
        return cast(Traced, self.cashflow).output

    @property
    def _dtype(self) -> jnp.dtype:
        return cast(Traced, self.cashflow).dtype


def check_nested(model: object, since: str = "") -> None:
    if not isinstance(model, NestedLoss):
        hint = "Its loss can be drawn, so use `var_es`, with no `method` or with `Importance()`."
        if not isinstance(model, Model):
            hint = "Write `NestedModel(cashflow, outer, inner)`."
        raise TypeError(
            f"{since}`model` must be a `jaxrisk.NestedModel`, got {type(model).__name__}. {hint}"
        )
