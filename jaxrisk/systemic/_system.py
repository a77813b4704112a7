"""A model of the members' losses and a loss function, traced."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxrisk._core import TableLike, to_float
from jaxrisk._model import LossModel
from jaxrisk.systemic._constructions import prepared
from jaxrisk.systemic._losses import LossFunction

# A Newton step inverts a matrix with a row for each member, and a pass sums several such matrices.
MOST_MEMBERS = 2048


class System(eqx.Module):
    """The model's loss is a vector of floats, and all that it and `loss` read are pytree leaves."""

    model: Any
    loss: LossFunction
    members: int = eqx.field(static=True)
    dtype: jnp.dtype = eqx.field(static=True)

    @classmethod
    def of(
        cls, model: LossModel, loss_function: Callable[[Array], ArrayLike], key: PRNGKeyArray
    ) -> Self:
        model = model._traced(key, _as_vector)
        vector = model._loss_shapes
        return cls(
            model, prepared(loss_function, vector.size, vector.dtype), vector.size, vector.dtype
        )


def _as_vector(name: str, losses: TableLike) -> Array:
    try:
        vector = jnp.asarray(losses)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must return one number for each member, got a {type(losses).__name__} that "
            "is not a vector. Join the members' losses with `jnp.hstack`."
        ) from error
    if vector.ndim > 1 or not 1 <= vector.size <= MOST_MEMBERS:
        raise ValueError(
            f"`{name}` must return a vector of 1 to {MOST_MEMBERS:,} members' losses for one draw "
            f"of noise, got shape {vector.shape}. Flatten it, or add members up into groups."
        )
    if jnp.iscomplexobj(vector):
        raise TypeError(f"`{name}` must be real, but it is complex. Take its real part.")
    return to_float(vector.reshape(-1))
