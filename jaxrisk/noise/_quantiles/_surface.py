"""Smooth functions of a parameter and a draw, fitted once on the host and evaluated without loops.

The parameter's range is cut into cells, with a short polynomial in each. That gives the Chebyshev
coefficients of a polynomial in the draw, so each draw costs only a chain of multiply-adds.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxrisk._core import stored
from jaxrisk.noise._laws._base import expand_like

# A last axis of this length is vectorised well enough to be left where it is.
_LONG_ENOUGH = 64


def fit_surface(
    function: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    cells: int,
    degrees: tuple[int, int],
) -> Float[np.ndarray, "powers terms cells"]:
    """Interpolate `function(cell, position, x)`, for a position in [0, 1] and x in (-1, 1)."""
    within = np.polynomial.chebyshev.chebpts2(degrees[0] + 1)
    x = np.polynomial.chebyshev.chebpts1(degrees[1] + 1)
    cell = np.arange(cells)[:, None, None]
    values = function(*np.broadcast_arrays(cell, (cell + (within[:, None] + 1) / 2) / cells, x))
    by_power = np.linalg.solve(np.vander(within, increasing=True), values)
    by_term = by_power @ np.linalg.inv(np.polynomial.chebyshev.chebvander(x, degrees[1])).T
    return np.moveaxis(by_term, 0, -1)


def coefficients_at(table: np.ndarray, position: Array) -> Float[Array, "terms ..."]:
    """The Chebyshev coefficients at each `position`, from a table that `fit_surface` made."""
    cells = table.shape[-1]
    cell = jnp.clip((position * cells).astype(jnp.int32), 0, cells - 1)
    within = (2 * (position * cells - cell.astype(position.dtype)) - 1)[None]
    rows = jnp.take(jnp.asarray(table, position.dtype), cell, axis=-1, mode="clip")
    return functools.reduce(lambda total, row: total * within + row, jnp.unstack(rows)[::-1])


def chebyshev_sum(coefficients: Float[Array, "terms ..."], x: Array) -> Array:
    """Clenshaw's recurrence, on even and odd terms apart: two short chains beat one long one."""
    terms, step = jnp.unstack(coefficients), 4 * x * x - 2

    def last_two(terms: Sequence[Array]) -> tuple[Array, Array | int]:
        current, previous = terms[-1], 0
        for term in terms[-2::-1]:
            current, previous = step * current + (term - previous), current
        return current, previous

    even, odd = last_two(terms[::2]), last_two(terms[1::2])
    return (even[0] - step / 2 * even[1]) + x * (odd[0] - odd[1])


def entry_by_entry(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """`function(parameter, x)`, written for arrays of one rank, for a parameter that broadcasts.

    The longer axis is put last, which is the only one that a CPU vectorises. A derivative keeps one
    slope for each argument and entry, and not every step of a long polynomial.
    """

    def laid_out(*arguments: Array) -> Array:
        parameter, x = arguments
        if parameter.size == 1:
            return function(parameter.ravel(), x.ravel()).reshape(x.shape)
        row = jnp.broadcast_to(parameter, x.shape[x.ndim - parameter.ndim :]).reshape(1, -1)
        rows = x.reshape(x.size // row.size, row.size)
        if row.size < min(len(rows), _LONG_ENOUGH):
            return function(row.T, rows.T).T.reshape(x.shape)
        return function(row, rows).reshape(x.shape)

    wrapped = jax.custom_jvp(laid_out)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        changes, value = [], None
        for i, tangent in enumerate(tangents):
            if not isinstance(tangent, SymbolicZero):
                value, slope = jax.jvp(
                    lambda x, i=i: laid_out(*primals[:i], x, *primals[i + 1 :]),
                    (primals[i],),
                    (jnp.ones_like(primals[i]),),
                )
                changes.append(slope * expand_like(slope, tangent)[0])
        value = laid_out(*primals) if value is None else value
        return value, functools.reduce(jnp.add, changes, jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return functools.wraps(function)(jax.jit(wrapped))


def in_own_loop(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, fused with nothing: a CPU overlaps the turns of short loops only."""
    return stored(jax.jit(function), *arrays)
