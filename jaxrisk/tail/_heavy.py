"""Whether a tail looks too heavy to have a variance."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.tail._select import select

_RANKS = 2.0 ** np.arange(10, 2, -1)
_OUTER_RANK = 128
_MOST_PEAKS = 2**14


def looks_heavy(peaks: Array, n: Array) -> Array:
    """Judge from `peaks`, the largest draws of equal groups that hold `n` draws in all.

    In a tail of shape s, the gap between the quantiles with 2r and r draws above them grows like
    r^-s, in any units and from any origin. The variance is infinite from s = 1/2, and Student's
    t(4) has 1/4. The bar is at 0.41, or higher where noise could lift 0.28 to it. The outermost
    gaps must grow too, or a rare bounded loss beside a narrow body would count as heavy.
    """
    shape, information = tail_shapes(peaks, n)
    bar = jnp.stack([jnp.maximum(0.41, 0.28 + 4.0 / jnp.sqrt(information[0])), 0.1])
    return jnp.all(shape > bar)


def tail_shapes(peaks: Array, n: Array) -> tuple[Array, Array]:
    """The shape from all the gaps and from the outer ones, and one over the variance of each."""
    ranks = jnp.asarray(_RANKS, peaks.dtype)
    # A group shows only its largest draw, so fewer peaks than draws lie above a quantile.
    shown = len(peaks) * -np.expm1(-_RANKS / len(peaks))
    quantiles = select(peaks, jnp.asarray(np.round(shown), peaks.dtype))
    gaps = quantiles[1:] - quantiles[:-1]
    usable = (gaps > 0) & (gaps < jnp.inf) & (16 * ranks[:-1] <= n)

    # Weighted least squares of the log gaps on the log ranks: all of them, then the outer ones.
    x = -np.log(_RANKS[1:] / _OUTER_RANK)
    weights = np.stack([_RANKS[1:], _RANKS[1:] * (_RANKS[:-1] <= _OUTER_RANK)])
    design = jnp.asarray(weights[None] * np.stack([x**0, x, x**2, x**0, x])[:, None], peaks.dtype)
    one, y = usable.astype(peaks.dtype), jnp.log(jnp.where(usable, gaps, 1))
    w, wx, wxx, wy, wxy = jnp.sum(design * jnp.stack([one, one, one, y, y])[:, None], axis=-1)
    information = wxx - wx * wx / w
    shape = (wxy - wx * wy / w) / information
    # Coarse atoms leave few gaps, and say nothing of the shape.
    known = information > jnp.asarray([20.0, 10.0], peaks.dtype)
    return jnp.where(known, shape, jnp.nan), information


def peaks_of(values: Array) -> Array:
    """Group maxima for `looks_heavy`. The groups interleave, so sorted values serve as well."""
    while len(values) > _MOST_PEAKS:
        padded = jnp.pad(values, (0, -len(values) % 4), constant_values=-jnp.inf)
        values = functools.reduce(jnp.maximum, jnp.split(padded, 4))
    return values
