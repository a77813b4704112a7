"""What is estimated: a loss as a function of noise."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import to_float
from jaxrisk._compile import Traced, trace
from jaxrisk.noise import Keys, sample
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._protocol import check_noise, one_draw


class Model(eqx.Module):
    """A loss simulator: `loss(x)` is the loss for one draw `x` of `noise`. Larger is worse.

    `loss` is any callable that JAX can trace: a function, a closure or an Equinox module.

    >>> model = Model(lambda x: jnp.exp(x).sum(), noise.Normal((5,)))
    >>> model.sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    loss: Callable[[Any], Any]
    noise: PyTree

    def __check_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(
                f"`loss` must be a function of one draw of noise, got {self.loss!r}. "
                "Write `Model(loss, noise)`; for stored losses use `empirical_var_es`."
            )
        check_noise("noise", self.noise)

    @classmethod
    def from_sampler(cls, sample: Callable[[PRNGKeyArray], Any]) -> "Model":
        """A model from `sample(key) -> loss`. General, but slower than keeping the noise apart."""
        if not callable(sample):
            raise TypeError(f"`sample` must be a function of a key, got {sample!r}.")
        return cls(sample, Keys())

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Losses, with `sample_shape` as their leading axes."""
        losses = jax.vmap(self.loss)(sample(self.noise, key, (math.prod(sample_shape),)))
        return losses.reshape((*sample_shape, *losses.shape[1:]))

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> Array:
        """The losses of one block of a run."""
        return jax.vmap(self.loss)(draw_block(self.noise, key, block, size))


def check_model(model: Any, name: str = "model") -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"`{name}` must be a `jaxrisk.Model`, got {type(model).__name__}. Wrap a loss with "
            "`Model(loss, noise)` or a sampler with `Model.from_sampler(sample)`; for stored "
            "losses use `empirical_var_es`."
        )


def check_model_at(model_at: Any) -> None:
    if not callable(model_at):
        raise TypeError(
            f"`model_at` must be a function that returns a model, got {type(model_at).__name__}. "
            "Write `lambda p: Model(...)`."
        )


def traced_model(model: Model, key: PRNGKeyArray) -> Model:
    """`model` with its loss traced once, checked to be a scalar, and given a float type."""
    return Model(traced_scalar("loss", model.loss, one_draw(model.noise, key)), model.noise)


def traced_scalar(name: str, function: Callable[..., Any], *draws: PyTree) -> Traced:
    def scalar(*draws: PyTree) -> Array:
        value = function(*draws)
        if not isinstance(value, int | float) and not eqx.is_array(value):
            raise TypeError(f"`{name}` must return one number, got {type(value).__name__}.")
        if jnp.shape(value) != ():
            raise ValueError(
                f"`{name}` must return a scalar for one draw of noise, got shape "
                f"{jnp.shape(value)}. Sum over positions with `.sum()`; jaxrisk maps over draws "
                "itself."
            )
        if jnp.iscomplexobj(value):
            raise TypeError(f"`{name}` must be real, but it is complex. Take its real part.")
        return to_float(jnp.asarray(value))

    return trace(name, scalar, *draws)
