"""The power sums that stand for all the draws above a threshold."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import namespace


class Tally(NamedTuple):
    """Sums over draws, of weight w and excess e over the threshold."""

    mass: Array  # w
    excess: Array  # w e
    square_mass: Array  # w^2
    cross: Array  # w^2 e
    square: Array  # (w e)^2
    cube: Array  # (w e)^3
    plain_square: Array  # w e^2

    @classmethod
    def of_points(
        cls, values: Array, mass: Array, square_mass: Array, at: Array, unit: Array
    ) -> Self:
        """One tally per point. A point holds the draws at one value; `unit` scales the excess."""
        xp = namespace(values, mass)
        above = (values > at) & (mass > 0)
        mass, square_mass = xp.where(above, mass, 0), xp.where(above, square_mass, 0)
        zero = xp.zeros_like(mass)
        return cls(mass, zero, square_mass, zero, zero, zero, zero).lowered((values - at) / unit)

    def lowered(self, by: Array) -> Self:
        """The tally of the same draws over a lower threshold. `cube` is exact for equal weights."""
        by = namespace(by, self.mass).where(self.mass > 0, by, 0)
        cross = self.cross + by * self.square_mass
        square = self.square + by * (self.cross + cross)
        weight = ratio(self.square_mass, self.mass)
        cube = self.cube + weight * by * (3 * self.square + by * (2 * self.cross + cross))
        excess = self.excess + by * self.mass
        plain_square = self.plain_square + by * (self.excess + excess)
        return type(self)(self.mass, excess, self.square_mass, cross, square, cube, plain_square)

    def scaled(self, factor: Array) -> Self:
        """The tally of the same draws with each excess times `factor`."""
        powers = (0, 1, 0, 1, 2, 3, 2)
        return type(self)(*(x * factor**power for x, power in zip(self, powers, strict=True)))

    def summed(self) -> Self:
        """The total over the last axis."""
        return type(self)(*(x.sum(axis=-1) for x in self))

    @property
    def effective_draws(self) -> Array:
        return self.mass * ratio(self.mass, self.square_mass)

    def skewness(self, n: Array) -> Array:
        """That of the mean of w e over `n` draws."""
        mean = self.excess / n
        variance = self.square - mean * self.excess
        third = self.cube - 3 * mean * self.square + 2 * mean**2 * self.excess
        xp = namespace(third)
        skewness = ratio(third, variance) / xp.sqrt(variance)
        return xp.where(xp.isfinite(skewness), skewness, 0)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, or 0 where `bottom` is not positive."""
    return namespace(top, bottom).where(bottom > 0, top / bottom, 0)


def unit_for(size: Array) -> Array:
    """A power of two near `size`. An excess in this unit has powers that stay within range."""
    if namespace(size) is np:
        return np.ldexp(1.0, np.frexp(size)[1] - 1)  # pyright: ignore[reportReturnType]
    unit = jax.lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, mantissa_bits=0)
    return jnp.where((unit > 2.0**-120) & (unit < 2.0**120), unit, 1)
