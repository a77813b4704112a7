"""Confidence levels, kept to more digits than float32 holds.

In float32, 1 - 0.99999 is off by 0.14%, and 20 x 0.9 is not 18.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxrisk._core import AnyArray, LevelsLike, RunningSum, as_floats, is_traced, read

# A float32 level that is the rounding of a decimal of six places is taken to mean that decimal.
_DECIMALS = 10**6


class Level(eqx.Module):
    """The level meant is `alpha + residual`. With no residual it is worked out from `alpha`."""

    alpha: Array
    residual: Array | None

    @classmethod
    def of(cls, alpha: LevelsLike) -> Self:
        array = as_floats("alpha", alpha)
        if is_traced(alpha):
            _check_levels(np.full(array.shape, 0.5))
            return cls(array, None)
        given = np.asarray(alpha)
        exact = given.astype(float)
        _check_levels(exact)
        if given.dtype.itemsize < 8:
            return cls(array, None)
        residual = exact - exact.astype(array.dtype)
        return cls(array, jnp.asarray(residual.astype(array.dtype)))

    @classmethod
    def of_tail(cls, tail: Array) -> Self:
        alpha = 1 - tail
        return cls(alpha, (1 - jax.lax.optimization_barrier(alpha)) - tail)

    def ravel(self) -> Self:
        return jax.tree.map(jnp.ravel, self)

    def tail(self, dtype: DTypeLike) -> Array:
        """1 - alpha."""
        residual, _ = self._residual_and_slack()
        wide = jnp.float64 if jnp.dtype(dtype) == jnp.float64 else self.alpha.dtype
        return (1 - self.alpha.astype(wide) - residual.astype(wide)).astype(dtype)

    @property
    def is_bad(self) -> Array:
        return ~((self.alpha > 0) & (self.tail(self.alpha.dtype) > 0))

    def rank(self, n: Array) -> Array:
        """ceil(n alpha), where a product that is whole but for the rounding of alpha is whole."""
        alpha = jax.lax.stop_gradient(self.alpha)
        residual, slack = self._residual_and_slack()
        size = n.astype(alpha.dtype)
        product = _exact_product(n, alpha)
        whole = jnp.round(product.high)
        rest = (product.high - whole) + (product.low + size * residual)
        rest -= jnp.minimum(size * slack, 0.5)
        return jnp.clip(whole.astype(jnp.int32) + jnp.ceil(rest).astype(jnp.int32), 1, n)

    def _residual_and_slack(self) -> tuple[Array, Array]:
        """The residual, and how far `alpha + residual` may still be from what was meant."""
        alpha = jax.lax.stop_gradient(self.alpha)
        if alpha.dtype == jnp.float64:
            return jnp.zeros_like(alpha), alpha * 2.0**-51
        fine = alpha * 2.0**-44
        if self.residual is not None:
            return self.residual, fine
        # A float32 that is the rounding of a short decimal stands for that decimal.
        rounding = (jnp.nextafter(alpha, jnp.float32(2)) - alpha) / 2
        scaled = _exact_product(jnp.int32(_DECIMALS), alpha)
        gap = ((jnp.round(scaled.high) - scaled.high) - scaled.low) / _DECIMALS
        is_decimal = (jnp.abs(gap) <= rounding) & (alpha < 1)
        return jnp.where(is_decimal, gap, 0), jnp.where(is_decimal, fine, rounding)


class FixedLevel(NamedTuple):
    """Levels that are known in float64. `beyond` is 1 - alpha, or at most `slack` less."""

    alpha: AnyArray
    beyond: AnyArray
    slack: AnyArray

    @classmethod
    def of(cls, alpha: LevelsLike) -> Self:
        if is_traced(alpha):
            raise TypeError(
                "`alpha` must be fixed here, but it is traced. Close over it, or mark it static "
                "in `jax.jit`."
            )
        given = np.asarray(read("alpha", alpha).values)
        exact = given.astype(float)
        _check_levels(exact)
        slack = exact * 2.0**-51
        if given.dtype.itemsize < 8:
            decimal = np.round(exact * _DECIMALS) / _DECIMALS
            is_decimal = (decimal.astype(given.dtype) == given) & (decimal < 1)
            slack = np.where(is_decimal, slack, np.spacing(given).astype(float) / 2)
            exact = np.where(is_decimal, decimal, exact)
        return cls(exact, 1 - exact, slack)

    def each(self) -> list[Self]:
        return [type(self)(*row) for row in zip(*map(np.ravel, self), strict=True)]

    def tail(self, dtype: DTypeLike) -> AnyArray:
        return self.beyond.astype(dtype)

    @property
    def is_bad(self) -> bool:
        return False

    def rank(self, n: AnyArray) -> AnyArray:
        """As `Level.rank`."""
        return np.clip(np.ceil(n * self.alpha - np.minimum(n * self.slack, 0.5)), 1, n)


def _check_levels(alpha: np.ndarray) -> None:
    if alpha.size == 0:
        raise ValueError("`alpha` is empty. Give at least one level, such as 0.975.")
    for bad in alpha[~((alpha > 0) & (alpha < 1))][:1]:
        hint = f"Write {bad:g}% as {bad / 100:g}." if 1 < bad < 100 else "Try 0.975."
        raise ValueError(f"`alpha` must lie strictly between 0 and 1, got {bad:g}. {hint}")


def _exact_product(n: Array, x: Array) -> RunningSum:
    """An int32 times a float, from pieces so short that their products do not round."""
    if x.dtype == jnp.float64:
        return RunningSum.of(n.astype(x.dtype) * x)
    leading = jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=11)
    high = low = jnp.zeros_like(x)
    for mask in (0x7F000000, 0xFFF000, 0xFFF):
        for piece in (leading, x - leading):
            step = RunningSum.of(high).add((n & mask).astype(x.dtype) * piece)
            high, low = step.high, low + step.low
    return RunningSum(high, low)
