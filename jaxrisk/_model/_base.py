"""What questions ask of any kind of model, and the forms that a loss may take."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import to_float
from jaxrisk._model._entries import Entries, as_vector, check_losses

# Takes the name of a user's function and what it returned. Gives that value, checked and as floats.
Form = Callable[[str, PyTree], PyTree]
T = TypeVar("T")


def as_scalar(name: str, value: PyTree) -> Array:
    """The `Form` of a loss that is one number."""
    if not isinstance(value, int | float) and not eqx.is_array(value):
        raise TypeError(f"`{name}` must return one number, got {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"`{name}` must return a scalar for one draw of noise, got shape {jnp.shape(value)}. "
            "Sum over positions with `.sum()`; jaxrisk maps over draws itself."
        )
    return as_positions(name, value)


def as_positions(name: str, value: PyTree) -> PyTree:
    """The `Form` of a loss that is any pytree of real arrays."""
    if any(jnp.iscomplexobj(x) for x in jax.tree.leaves(value)):
        raise TypeError(f"`{name}` must be real, but it is complex. Take its real part.")
    return jax.tree.map(lambda x: to_float(jnp.asarray(x)), value)


class LossModel(eqx.Module):
    """The base of `Model` and `NestedModel`."""

    def _traced(self, key: PRNGKeyArray, form: Form = as_scalar) -> Self:
        """The model as it is at this moment: a pytree of arrays, whose losses have that `form`."""
        raise NotImplementedError

    def _traced_with_entries(self, key: PRNGKeyArray) -> tuple[Self, Entries | None]:
        """`_traced`, for a loss that may be an array or a dict of them; and its layout.

        That is None where only a run can show it.
        """
        layouts = []

        def form(name: str, value: PyTree) -> PyTree:
            check_losses(name, value)
            layouts.append(Entries.of(name, value))
            return as_positions(name, value)

        return self._traced(key, form), layouts[0]

    def _entry(self, place: Array, key: PRNGKeyArray) -> Self:
        """Of a traced model: the traced model of one entry of its loss."""
        return self._mapped(lambda losses: as_vector(losses)[place], key)

    def _mapped(self, linear: Callable[[PyTree], PyTree], key: PRNGKeyArray) -> Self:
        """Of a traced model: the traced model of a `linear` function of its loss."""
        raise NotImplementedError

    def _either(self, in_jax: T, on_host: T) -> T:
        """Of a question's two ways to run, that which this model's losses take."""
        return in_jax

    def _stand_in(self, key: PRNGKeyArray) -> Any:
        """Of a traced model: a `Model` on its outer noise, near enough to steer a pilot."""
        return self

    @property
    def _outer_noise(self) -> PyTree:
        """The noise of which each draw gives one loss."""
        raise NotImplementedError

    @property
    def _loss_shapes(self) -> PyTree:
        """Of a traced model: the shapes and dtypes of one loss."""
        raise NotImplementedError

    @property
    def _dtype(self) -> jnp.dtype:
        """Of a traced model: that of its loss."""
        raise NotImplementedError

    def _default_method(self, for_means: bool) -> Any:
        """The method of a call that names none. None stands for plain draws."""
        return None


def check_any_model(model: object, name: str = "model") -> None:
    """Refuse all but a `Model`, a `NestedModel` and a model in NumPy."""
    if not isinstance(model, LossModel):
        raise TypeError(
            f"`{name}` must be a `jaxrisk.Model` or a `jaxrisk.NestedModel`, got "
            f"{type(model).__name__}. Wrap a loss with `Model(loss, noise)` or a sampler with "
            "`Model.from_sampler(sample)`; for stored losses use `empirical_var_es`."
        )
