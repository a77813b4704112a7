"""What is estimated: a loss as a function of noise."""

import math
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Index, Traced, TreeLabels, full_precision, path_of, trace, trace_afresh
from jaxrisk._model._base import Form, LossModel, as_scalar, check_any_model
from jaxrisk._model._hidden_nan import with_nan_shown
from jaxrisk._model._host import HostModel, needs_tracing
from jaxrisk.noise import (
    Keys,
    Resample,
    check_noise,
    draw_as_written,
    draw_block,
    one_draw,
    sample,
    traced_noise,
)


class Model(LossModel):
    """A loss simulator: `loss(x)` is the loss for one draw `x` of `noise`. Larger is worse.

    Attributes:
        loss: Any callable that JAX can trace: a function, a closure or an Equinox module. For
            `var_es`, `exceedance` and `risk` it may return an array or a dict of losses.
        noise: One of `jaxrisk.noise`, or a tuple or dict of them. A draw has the same structure.

    >>> model = Model(lambda x: jnp.exp(x).sum(), noise.Normal((5,)))
    >>> model.sample(jax.random.key(0), (3,)).shape
    (3,)
    """

    loss: Callable[[PyTree], PyTree]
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
        """A model from `sample(key) -> loss`. It is general, but slower than a separate noise.

        >>> model = Model.from_sampler(lambda key: jax.random.normal(key, (4,)).sum())
        >>> model.sample(jax.random.key(0), (3,)).shape
        (3,)
        """
        if not callable(sample):
            raise TypeError(f"`sample` must be a function of a key, got {sample!r}.")
        return cls(sample, Keys())

    @staticmethod
    def from_numpy_sampler(simulate: Callable[[np.random.Generator, int], Any]) -> HostModel:
        """A model from `simulate(rng, n) -> n losses`, which JAX need not be able to trace.

        Each block of a run gets a generator of its own, which is derived from the key.

        >>> model = Model.from_numpy_sampler(lambda rng, n: rng.standard_normal(n))
        >>> print(f"{var_es(model, 0.975, key=jax.random.key(0)).es:.1f}")
        2.3
        """
        if not callable(simulate):
            raise TypeError(
                f"`simulate` must be a function of a generator and a count, got {simulate!r}."
            )
        return HostModel(simulate, None)

    @staticmethod
    def from_numpy(price: Callable[[PyTree], PyTree], noise: PyTree) -> HostModel:
        """A model from `price(x)`, which gives a loss for each row of a NumPy batch of `noise`.

        jaxrisk makes the draws, so Sobol points and importance sampling work. `x` is in float64.

        >>> model = Model.from_numpy(lambda x: x.sum(axis=1) / 2, noise.Normal(4))
        >>> print(f"{var_es(model, 0.975, key=jax.random.key(0)).es:.1f}")
        2.3
        """
        if not callable(price):
            raise TypeError(f"`price` must be a function of a batch of noise, got {price!r}.")
        check_noise("noise", noise)
        return HostModel(price, noise)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Losses, with `sample_shape` as their leading axes."""
        with full_precision():
            draws = sample(self.noise, key, (math.prod(sample_shape),))
            losses = self._labels().run(lambda loss: jax.vmap(loss)(draws), self.loss)
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), losses)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        """The losses of one block of a run."""
        return jax.vmap(self.loss)(draw_block(self.noise, key, block, size))

    def _traced(self, key: PRNGKeyArray, form: Form = as_scalar) -> "Model":
        noise = traced_noise(self.noise, key)
        draw = draw_as_written(self.noise, noise, key)
        loss = self._labels().run(lambda loss: traced_as(form, "loss", loss, draw), self.loss)
        if not isinstance(self.loss, Traced):
            loss = with_nan_shown(loss, (noise,), key)
        return Model(loss, noise)

    def _labels(self) -> TreeLabels:
        """The columns of the tables that are resampled. A traced loss has no use for them."""
        parts = jax.tree.leaves_with_path(self.noise, is_leaf=lambda x: isinstance(x, Resample))
        return TreeLabels(
            {
                path_of(at): (Index(part.columns),)
                for at, part in parts
                if isinstance(part, Resample) and part.columns and not isinstance(self.loss, Traced)
            }
        )

    def _mapped(self, linear: Callable[[PyTree], PyTree], key: PRNGKeyArray) -> "Model":
        loss = trace("loss", lambda x: linear(self.loss(x)), one_draw(self.noise, key))
        return Model(loss, self.noise)

    @property
    def _outer_noise(self) -> PyTree:
        return self.noise

    @property
    def _loss_shapes(self) -> PyTree:
        return cast(Traced, self.loss).output

    @property
    def _dtype(self) -> jnp.dtype:
        return cast(Traced, self.loss).dtype


def check_traceable_model(model: object, name: str) -> None:
    """Refuse all but a model that JAX can trace: a `Model` or a `NestedModel`."""
    check_any_model(model, name)
    if isinstance(model, HostModel):
        raise needs_tracing(name)


def check_model(model: object, name: str = "model") -> None:
    """Refuse all but a `Model`."""
    if isinstance(model, HostModel):
        raise needs_tracing(name)
    if not isinstance(model, Model):
        raise TypeError(
            f"`{name}` must be a `jaxrisk.Model`, got {type(model).__name__}. Wrap a loss with "
            "`Model(loss, noise)` or a sampler with `Model.from_sampler(sample)`; for stored "
            "losses use `empirical_var_es`."
        )


def check_model_at(model_at: object) -> None:
    if not callable(model_at):
        raise TypeError(
            f"`model_at` must be a function that returns a model, got {type(model_at).__name__}. "
            "Write `lambda p: Model(...)`."
        )


def traced_model(model: Model, key: PRNGKeyArray) -> Model:
    """`model` as it is just now, as arrays and programs. Its loss is a scalar of a float type."""
    return model._traced(key)


def traced_as(form: Form, name: str, function: Callable[..., Any], *draws: PyTree) -> Traced:
    """`trace_afresh`, for a function whose value must have that `form`."""
    if isinstance(function, Traced) and form is as_scalar:
        is_scalar = getattr(function.output, "shape", None) == ()
        if is_scalar and function.dtype in (jnp.float32, jnp.float64):
            return trace_afresh(name, function, *draws)
    return trace_afresh(name, lambda *draws: form(name, function(*draws)), *draws)


def traced_scalar(name: str, function: Callable[..., Any], *draws: PyTree) -> Traced:
    return traced_as(as_scalar, name, function, *draws)
