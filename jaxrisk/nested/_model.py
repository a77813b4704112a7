"""A loss that is itself a conditional expectation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import PyTree

from jaxrisk._model import Model, check_model
from jaxrisk.noise._protocol import check_noise
from jaxrisk.noise._sobol import uses_sobol


class NestedModel(eqx.Module):
    """The loss E[cashflow(y, z) | y], for independent draws y of `outer` and z of `inner`.

    With the keywords it is the economic capital loss of Barrera et al. (2018), equation (2.1):

        L = realised(y) + discount(y) E[cashflow(y, z) | y] - E[present]

    Args:
        cashflow: A scalar function of one outer and one inner draw. Each may be a pytree.
        outer, inner: Noises, or tuples or dicts of them. Either may be a `noise.Sobol`.
        realised: The loss up to the horizon, a function of y. By default 0.
        discount: The discount factor from the horizon, a number or a function of y. By default 1.
        present: The liability now: a number, or a `Model` whose mean it is. By default 0.
    """

    cashflow: Callable[[Any, Any], Any]
    outer: PyTree
    inner: PyTree
    realised: Any = eqx.field(default=0.0, kw_only=True)
    discount: Any = eqx.field(default=1.0, kw_only=True)
    present: Any = eqx.field(default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        if not callable(self.cashflow):
            raise TypeError(
                f"`cashflow` must be a function of an outer and an inner draw, got "
                f"{self.cashflow!r}. Write `NestedModel(cashflow, outer, inner)`."
            )
        for name in ("outer", "inner"):
            check_noise(name, getattr(self, name))
            uses_sobol(getattr(self, name))
        for name in ("realised", "discount"):
            value = getattr(self, name)
            if not (callable(value) or _is_number(value)):
                raise TypeError(
                    f"`{name}` must be a number or a function of an outer draw, got {value!r}."
                )
        if not _is_number(self.present):
            check_model(self.present, "present")


def check_nested(model: Any) -> None:
    if not isinstance(model, NestedModel):
        hint = "Its loss can be drawn, so use `var_es`."
        if not isinstance(model, Model):
            hint = "Write `NestedModel(cashflow, outer, inner)`."
        raise TypeError(
            f"`model` must be a `jaxrisk.NestedModel`, got {type(model).__name__}. {hint}"
        )


def _is_number(value: Any) -> bool:
    return eqx.is_array_like(value) and getattr(value, "shape", ()) == ()
