"""What the built-in noises share: a shape, a dtype and parameters that broadcast."""

import numbers
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_key
from jaxrisk.noise._threefry import random_words


class Elementwise(eqx.Module):
    """An array of independent entries from one family."""

    shape: tuple[int, ...] = eqx.field(static=True)
    _fills_the_line: ClassVar[bool] = False
    # A family with `_from_words` takes this many random words for each entry.
    _words: ClassVar[int] = 1

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        return self._draw(as_key(key), (*sample_shape, *self.shape))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return self._from_words(*random_words(key, (self._words, *shape)))  # pyright: ignore[reportAttributeAccessIssue]

    def _with(self, **parameters: Array) -> Self:
        """The same family with some other parameters, which may be batched."""

        def replaced(noise: Self) -> list[Array]:
            return [getattr(noise, name) for name in parameters]

        return eqx.tree_at(replaced, self, list(parameters.values()))

    def _set(self, shape: Any, dtype: DTypeLike | None, **parameters: Array) -> None:
        """Store the parameters in one dtype, and the shape that they broadcast to."""
        shape = (shape,) if isinstance(shape, numbers.Integral) else shape
        if not isinstance(shape, tuple | list) or not all(
            isinstance(length, numbers.Integral) and int(length) > 0 for length in shape
        ):
            raise TypeError(
                f"`shape` must be a tuple of positive integers, got {shape!r}. "
                f"Give parameters by name, as in `{next(iter(parameters))}=...`."
            )
        shapes = {name: value.shape for name, value in parameters.items()}
        try:
            full = np.broadcast_shapes(tuple(map(int, shape)), *shapes.values())
        except ValueError as error:
            raise ValueError(
                f"`shape` {shape} and the parameters' shapes {shapes} must broadcast together."
            ) from error
        if dtype is None:
            # Plain Python numbers follow the arrays beside them.
            firm = [value.dtype for value in parameters.values() if not value.weak_type]
            dtype = np.result_type(*firm) if firm else float
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"`dtype` must be a float type, got {dtype!r}.")
        self.shape = full
        for name, value in parameters.items():
            setattr(self, name, value.astype(dtype))


def against(x: Array, *parameters: Array) -> tuple[Array, ...]:
    """The parameters, with leading axes added to match `x`."""
    return tuple(jnp.expand_dims(p, tuple(range(jnp.ndim(x) - p.ndim))) for p in parameters)
