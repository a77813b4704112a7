"""The bias of an inner mean, read from how its two parts differ.

The bias of E[(X - t)+] falls like 1 / count, so it is about what halving the count would add:

    b(t) = E[((X + D - t)+ + (X - D - t)+) / 2 - (X - t)+] = E[(|D| - |X - t|)+] / 2

Here X is the mean of the inner draws, and D a difference of its parts with the same variance.
Then the ES's bias is b(VaR) / (1 - alpha), and the VaR's is -b'(VaR) over the density.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum
from jaxrisk.nested._inner import Inner
from jaxrisk.tail import ratio


class NestedDraw(NamedTuple):
    """X, D, and the number of inner draws."""

    loss: Array
    gap: Array
    cost: Array


def nested_draw(inner: Inner, y: PyTree, key: PRNGKeyArray, count: Array) -> NestedDraw:
    split = count // 2
    mean, first = inner.means(y, key, count, split)
    whole, part = count.astype(inner.dtype), split.astype(inner.dtype)
    gap = inner.terms(y)[1] * (first - mean) * jnp.sqrt(part / (whole - part))
    return NestedDraw(inner.loss(y, mean), jnp.where(split > 0, gap, jnp.nan), whole)


class _BiasSums(NamedTuple):
    above: Array
    excess: Array
    below: Array
    shortfall: Array
    draws: Array
    bias: Array
    bias_drop: Array
    near: Array


def no_bias_sums(shape: tuple[int, ...], dtype: jnp.dtype) -> RunningSum:
    return RunningSum.of(jnp.zeros((*shape, len(_BiasSums._fields)), dtype))


def add_bias_terms(
    sums: RunningSum, draws: NestedDraw, valid: Array, var: Array, weights: Array | None = None
) -> RunningSum:
    """Add a batch, for the present estimate `var`: one number, or one for each draw."""
    valid &= jnp.isfinite(var) & jnp.isfinite(draws.loss)
    offset = draws.loss - var

    def summed(*terms: Array) -> Array:
        rows = jnp.stack([x.astype(var.dtype) for x in terms])
        return jnp.sum(
            jnp.where(valid[None], rows if weights is None else rows * weights[None], 0), 1
        )

    def bias_at(shift: Array | float) -> Array:
        return jnp.maximum(jnp.abs(draws.gap) - jnp.abs(offset - shift), 0) / 2

    sides = summed(offset > 0, jnp.maximum(offset, 0), offset < 0, jnp.maximum(-offset, 0))
    above, excess, below, shortfall = sums.value[:4] + sides
    # The slope is taken over about one e-fold of the density.
    reach = jnp.minimum(ratio(excess, above), ratio(shortfall, below)) / 2
    rest = summed(valid, bias_at(0), bias_at(-reach) - bias_at(reach), jnp.abs(offset) <= reach)
    return sums.add(jnp.concatenate([sides, rest]))


def biases(sums: RunningSum, tail: Array) -> tuple[Array, Array]:
    """Those of the VaR and the ES."""
    total = _BiasSums(*jnp.moveaxis(sums.value, -1, 0))
    return ratio(total.bias_drop, total.near), total.bias / (total.draws * tail)
