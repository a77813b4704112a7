"""Regressors: from an outer draw to standardised factors, and from those to a default basis."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import is_key

MOST_FACTORS = 256
_MOST_MONOMIALS = 330
_KNOTS = np.linspace(-2.25, 2.25, 7)


def as_vector(name: str, tree: PyTree, dtype: jnp.dtype) -> Array:
    leaves = jax.tree.leaves(tree)
    if not leaves or not all(eqx.is_array_like(x) and not is_key(x) for x in leaves):
        raise TypeError(
            f"`{name}` must give numbers to regress on, got {jax.tree.map(type, tree)}. If an "
            "outer draw is a key, pass `factors=` a function from it to the state."
        )
    return jnp.concatenate([jnp.ravel(jnp.asarray(x)).astype(dtype) for x in leaves])


class Scaling(eqx.Module):
    """Centres columns and gives them unit spread. A constant column is only centred."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        centre = rows[0] + jnp.mean(rows - rows[:1], axis=0)
        gaps = rows - centre[None]
        largest = jnp.max(jnp.abs(gaps), axis=0)
        largest = jnp.where(largest > 0, largest, 1)
        spread = largest * jnp.sqrt(jnp.mean((gaps / largest[None]) ** 2, axis=0))
        return cls(centre, jnp.where(spread > 0, spread, 1))

    def __call__(self, x: Array) -> Array:
        return (x - self.centre) / self.spread


def default_basis(factors: Array, targets: Array) -> Callable[[Array], list[Array]]:
    """A basis for standardised factors, from a pilot's rows of them. It gives groups of regressors.

    It has their monomials up to the highest degree, at most 3, that keeps them few, and a cubic
    spline in each. One more follows the direction of the linear fit, as a basket's kink does.
    """
    count = factors.shape[1]
    if count > MOST_FACTORS:
        raise ValueError(
            f"The default basis takes up to {MOST_FACTORS} factors, and an outer draw has {count}. "
            "Pass `factors=` a function that keeps those that matter, or a `network`."
        )
    degree = max(d for d in (1, 2, 3) if math.comb(count + d, d) <= _MOST_MONOMIALS)
    knots = _KNOTS if count <= 8 else _KNOTS[1::2] if count <= 32 else _KNOTS[:0]
    direction = jnp.linalg.lstsq(factors, targets, rcond=1e-4)[0]
    direction /= Scaling.of(jnp.dot(factors, direction, precision="highest")).spread

    def basis(u: Array) -> list[Array]:
        terms = [_spline(u, knots, (1, 2, 3))]
        for size in range(2, degree + 1):
            mixed = itertools.combinations_with_replacement(range(count), size)
            if columns := [c for c in mixed if len(set(c)) > 1]:
                picked = (u[np.array(picks)] for picks in zip(*columns, strict=True))
                terms.append(functools.reduce(jnp.multiply, picked))
        if count > 1:
            index = jnp.dot(u, direction, precision="highest")[None]
            terms.append(_spline(index, _KNOTS, (2, 3)))
        return terms

    return basis


def _spline(u: Array, knots: np.ndarray, powers: tuple[int, ...]) -> Array:
    """Those powers of each entry, and its cubes beyond each knot on the outer side."""
    rows = [(0, 1, -np.inf, power) for power in powers]
    rows += [(knot, -1 if knot < 0 else 1, 0, 3) for knot in knots]
    knot, side, floor, power = np.array(rows, u.dtype).T[..., None]
    x = jnp.maximum(side * (u[None] - knot), floor)
    return (x * jnp.where(power > 1, x, 1) * jnp.where(power > 2, x, 1)).ravel()
