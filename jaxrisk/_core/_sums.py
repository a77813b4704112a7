"""Sums that keep growing where plain float32 would stall."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


class RunningSum(eqx.Module):
    """A sum in two floats: `high` holds it rounded, `low` what the rounding lost (Kahan, Knuth).

    Attributes:
        high: The sum, rounded to its dtype.
        low: The rounding error so far, which goes into the next term.

    >>> total = sa.RunningSum.of(jnp.float32(2**24)).add(1.0).add(1.0)
    >>> int(total.value) - 2**24
    2
    """

    high: Array
    low: Array

    @classmethod
    def of(cls, start: Array) -> Self:
        """A sum that holds `start`."""
        return cls(start, jnp.zeros_like(start))

    @property
    def value(self) -> Array:
        """The sum so far."""
        return self.high

    def add(self, term: Array | float) -> Self:
        """The sum with `term` added, by Knuth's two-sum."""
        term = term + self.low
        high = self.high + term
        taken = high - self.high
        lost = (self.high - (high - taken)) + (term - taken)
        return type(self)(high, jnp.where(jnp.isfinite(high), lost, 0))

    def replace(self, where: Array, value: Array) -> Self:
        """Start again from `value` where the mask holds."""
        return type(self)(jnp.where(where, value, self.high), jnp.where(where, 0, self.low))


def map_sums(function: Callable[..., Any], sums: PyTree, *rest: PyTree) -> PyTree:
    """`jax.tree.map`, with each running sum as one leaf."""
    return jax.tree.map(function, sums, *rest, is_leaf=lambda x: isinstance(x, RunningSum))
