"""A loss that is itself a conditional expectation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, as_floats, trace
from jaxrisk._model import Form, Model, as_scalar, check_model, traced_as, with_nan_shown
from jaxrisk.nested._inner import Inner
from jaxrisk.nested._loss import PILOT_INNER_DRAWS, NestedLoss
from jaxrisk.nested._multilevel._method import Multilevel
from jaxrisk.nested._nested_means import Nested
from jaxrisk.noise import check_noise, draw_as_written, one_draw, traced_noise, uses_sobol


class NestedModel(NestedLoss):
    """The loss E[cashflow(y, z) | y], for independent draws y of `outer` and z of `inner`.

    With the keywords it is the economic capital loss of Barrera et al. (2018), equation (2.1):

        L = realised(y) + discount(y) E[cashflow(y, z) | y] - E[present]

    Args:
        cashflow: A function of one outer and one inner draw. Each may be a pytree.
            For `contributions` and allocations it gives a value for each position or member.
        outer, inner: Noises, or tuples or dicts of them. Either may be a `noise.Sobol`.
        realised: The loss up to the horizon, a function of y. By default 0.
        discount: The discount factor from the horizon, a number or a function of y. By default 1.
        present: The liability now: a number, or a `Model` whose mean it is. By default 0.

    >>> model = NestedModel(lambda y, z: y + z, noise.Normal(), noise.Normal())
    >>> print(f"{var_es(model, 0.975, key=jax.random.key(0)).es:.1f}")
    2.3
    """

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
            is_wide = name == "discount" and eqx.is_array(value) and value.size > 1
            if is_wide or not (callable(value) or _is_number(value)):
                raise TypeError(
                    f"`{name}` must be a number or a function of an outer draw, got {value!r}."
                )
        if not _is_number(self.present):
            check_model(self.present, "present")

    def _traced(self, key: PRNGKeyArray, form: Form = as_scalar) -> "NestedModel":
        outer, inner = traced_noise((self.outer, self.inner), key)
        y, z = draw_as_written((self.outer, self.inner), (outer, inner), key)

        def traced(
            form: Form, name: str, function: Callable[..., PyTree], *draws: PyTree
        ) -> Traced:
            fresh, noises = traced_as(form, name, function, *draws), (outer, inner)[: len(draws)]
            return fresh if isinstance(function, Traced) else with_nan_shown(fresh, noises, key)

        cashflow = traced(form, "cashflow", self.cashflow, y, z)

        def like_flows(name: str, value: object) -> PyTree:
            return _shaped_like(
                cashflow.output, name, value if _is_zero(value) else form(name, value)
            )

        def as_factor(name: str, value: object) -> Array:
            return as_scalar(name, value).astype(cashflow.dtype)

        if isinstance(self.present, Model):
            present = self.present._traced(key, lambda _, value: like_flows("present", value))
        else:
            present = like_flows("present", _constant("present", self.present))
        return NestedModel(
            cashflow,
            outer,
            inner,
            realised=traced(like_flows, "realised", _function("realised", self.realised), y),
            discount=traced(as_factor, "discount", _function("discount", self.discount), y),
            present=present,
        )

    def _mapped(self, linear: Callable[[PyTree], PyTree], key: PRNGKeyArray) -> "NestedModel":
        y, z, present = one_draw(self.outer, key), one_draw(self.inner, key), self.present
        return NestedModel(
            trace("cashflow", lambda y, z: linear(self.cashflow(y, z)), y, z),
            self.outer,
            self.inner,
            realised=trace("realised", lambda y: linear(self.realised(y)), y),
            discount=self.discount,
            present=present._mapped(linear, key) if isinstance(present, Model) else linear(present),
        )

    def _stand_in(self, key: PRNGKeyArray) -> Model:
        """A plain model for a pilot: a mean of a few inner draws, the same for each outer draw."""
        inner, count = Inner.of(self._with_present_inside(key), key), jnp.int32(PILOT_INNER_DRAWS)

        def loss(y: PyTree) -> Array:
            return inner.loss(y, inner.mean(y, key, count))

        return Model(trace("cashflow", loss, one_draw(self.outer, key)), self.outer)

    def _default_method(self, for_means: bool) -> Nested | Multilevel:
        return Nested() if for_means else Multilevel()


def _is_number(value: PyTree) -> bool:
    """One number, or one for each position."""
    leaves = jax.tree.leaves(value)
    return bool(leaves) and not isinstance(value, Model) and all(map(eqx.is_array_like, leaves))


def _is_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def _constant(name: str, value: object) -> Any:
    return as_floats(name, value) if isinstance(value, list) else value


def _function(name: str, term: object) -> Callable[[PyTree], PyTree]:
    return term if callable(term) else lambda y: _constant(name, term)


def _shaped_like(flows: PyTree, name: str, value: PyTree) -> PyTree:
    if _is_zero(value):
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), flows)
    wanted, given = (jax.tree.map(lambda x: list(x.shape), tree) for tree in (flows, value))
    if wanted != given:
        raise ValueError(
            f"`{name}` must be 0, or have a value for each position of `cashflow`, whose shapes "
            f"are {wanted}. Its own are {given}."
        )
    return jax.tree.map(lambda x, like: x.astype(like.dtype), value, flows)
