"""What the built-in noises share: a shape, a dtype and parameters that broadcast."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk._core import TableLike, as_key, is_traced, matched_from_last, read, to_float
from jaxrisk.noise._generators._threefry import random_words
from jaxrisk.noise._generators._variates import normal_from_words

ShapeLike = int | Sequence[int]


class Elementwise(eqx.Module):
    """An array of independent entries from one family, each a function of standard normals.

    Attributes:
        shape: That of one draw. It is broadcast with the shapes of the parameters.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    _fills_the_line: ClassVar[bool] = False
    # How many normals, or random words, an entry takes.
    _words: ClassVar[int] = 1
    # Whether `_transform` takes random words too, which saves making normals of them.
    _reads_words: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        shape = (*sample_shape, *self.shape)
        # A short last axis would keep a CPU from vectorising the generator.
        is_alike = all(jnp.ndim(x) == 0 for x in jax.tree.leaves(self))
        return self._draw(as_key(key), (math.prod(shape),) if is_alike else shape).reshape(shape)

    def icdf(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The quantiles at the levels `u`."""
        z = jax.scipy.special.ndtri(jnp.asarray(u, self._working_dtype))
        unbounded = jnp.isinf(z) if self._fills_the_line else z == jnp.inf
        return jnp.where(unbounded, z.astype(self._dtype), self._from_standard(z))

    def _transform(self, *normals: Array) -> Array:
        """Draws from `_words` arrays of normals. Entries whose parameters are invalid are NaN."""
        raise NotImplementedError

    @property
    def _dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    @property
    def _one_draw(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self._dtype)

    @property
    def _working_dtype(self) -> np.dtype:
        return working_dtype(self._dtype)

    @property
    def _widened(self) -> Self:
        return jax.tree.map(lambda x: x.astype(self._working_dtype), self)

    @property
    def _normals_shape(self) -> tuple[int, ...]:
        return self.shape if self._words == 1 else (self._words, *self.shape)

    def _from_normals(self, z: Array) -> Array:
        return self._from_standard(*((z,) if self._words == 1 else jnp.unstack(z, axis=1)))

    def _from_standard(self, *normals: Array) -> Array:
        normals = tuple(z.astype(self._working_dtype) for z in normals)
        return self._widened._transform(*normals).astype(self._dtype)

    def _from_words(self, *words: Array) -> Array:
        if self._reads_words:
            return self._widened._transform(*words).astype(self._dtype)
        return self._from_standard(*(normal_from_words(x, self._working_dtype) for x in words))

    def _draw(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self._dtype == jnp.float64:
            return self._from_standard(*jax.random.normal(key, (self._words, *shape), jnp.float64))
        if self._words == 1:
            return self._from_words(random_words(key, shape))
        return self._from_words(*random_words(key, (self._words, *shape)))

    def _with(self, **parameters: Array) -> Self:
        """The same family with some other parameters, which may be batched."""

        def replaced(noise: Self) -> list[Array]:
            return [getattr(noise, name) for name in parameters]

        return eqx.tree_at(replaced, self, list(parameters.values()))

    def _set(
        self, shape: Any, dtype: DTypeLike | None, **given: TableLike
    ) -> dict[str, np.ndarray]:
        """Store the parameters in one dtype, and the shape that they broadcast to.

        Returns those that are not traced as they were stored, for checks of their range.
        """
        shape = (shape,) if isinstance(shape, numbers.Integral) else shape
        if not isinstance(shape, tuple | list) or not all(
            isinstance(length, numbers.Integral) and int(length) > 0 for length in shape
        ):
            raise TypeError(
                f"`shape` must be a tuple of positive integers, got {shape!r}. "
                f"Give parameters by name, as in `{next(iter(given))}=...`."
            )
        tables = matched_from_last([read(name, value) for name, value in given.items()])
        with np.errstate(over="ignore"):
            parameters = {table.name: to_float(table.array()) for table in tables}
        shapes = {name: value.shape for name, value in parameters.items()}
        try:
            self.shape = np.broadcast_shapes(tuple(map(int, shape)), *shapes.values())
        except ValueError as error:
            raise ValueError(
                f"`shape` {shape} and the parameters' shapes {shapes} must broadcast together."
            ) from error
        if dtype is None:
            # Plain Python numbers follow the arrays beside them.
            firm = [value.dtype for value in parameters.values() if not value.weak_type]
            dtype = np.result_type(*firm) if firm else float
        check_float_type(dtype)
        for name, value in parameters.items():
            setattr(self, name, value.astype(dtype))
        return {
            table.name: _as_stored(table.name, table.values, getattr(self, table.name).dtype)
            for table in tables
            if not is_traced(table.values)
        }


def _as_stored(name: str, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Rounded to `dtype`, in which a number that is too small is zero."""
    values, limits = np.asarray(values, float), jnp.finfo(dtype)
    if np.any(too_large := np.abs(values) > float(limits.max)):
        raise ValueError(
            f"`{name}` must be finite in {dtype}, got {values[too_large].flat[0]:g}. "
            "Use larger units, or float64."
        )
    return np.where(np.abs(values) < float(limits.tiny), 0, values.astype(dtype).astype(float))


def check_float_type(dtype: DTypeLike) -> None:
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"`dtype` must be a float type, got {dtype!r}.")


def require(
    fixed: dict[str, np.ndarray], name: str, holds: Callable[[np.ndarray], np.ndarray], wanted: str
) -> None:
    """Refuse the parameter `name`, unless it is traced or `holds` of all its entries."""
    if name in fixed and not np.all(good := holds(fixed[name])):
        value = np.broadcast_to(fixed[name], good.shape)[~good].flat[0]
        raise ValueError(f"`{name}` must be {wanted}, but in the noise's dtype it is {value:g}.")


def require_positive(fixed: dict[str, np.ndarray], *names: str) -> None:
    for name in names:
        require(fixed, name, lambda x: x > 0, "positive")


def working_dtype(dtype: DTypeLike) -> np.dtype:
    """Half precision is only for storing draws."""
    return np.dtype(np.float64 if np.dtype(dtype) == np.float64 else np.float32)


def nan_unless(valid: Array, x: Array) -> Array:
    """`x`, with NaN where the parameters behind it are not `valid`."""
    return jnp.where(expand_like(x, valid)[0], x, jnp.nan)


def is_positive(x: Array) -> Array:
    return (x > 0) & (x < jnp.inf)


def expand_like(x: Array, *parameters: Array) -> tuple[Array, ...]:
    """The parameters, with leading axes added up to the rank of `x`, as strict promotion asks."""
    return tuple(jnp.expand_dims(p, tuple(range(jnp.ndim(x) - p.ndim))) for p in parameters)
