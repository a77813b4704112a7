"""The sum of a random number of jumps, drawn one after another."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient
from jaxrisk.noise._generators._threefry import fold_in
from jaxrisk.noise._laws._base import expand_like, nan_unless
from jaxrisk.noise._laws._continuous import Exponential, Gamma, Normal
from jaxrisk.noise._protocol import NoisePart, one_draw
from jaxrisk.noise._quantiles._surface import in_own_loop
from jaxrisk.noise._score import Weighted, with_scores

# The draws that share a queue, the jumps that a step makes for each, and the least that it makes.
_SHARING, _WIDTH, _LEAST_STEP = 4, 4, 16


def in_one_draw(jumps: NoisePart) -> bool:
    """Whether a sum of such jumps is of their own family."""
    return type(jumps) in (Normal, Gamma, Exponential)


def sum_in_one_draw(jumps: Normal | Gamma | Exponential, counts: Array, z: Array) -> Array:
    jumps = jax.tree.map(lambda x: expand_like(counts, x.astype(counts.dtype))[0], jumps)
    if isinstance(jumps, Normal):
        return jumps._with(loc=counts * jumps.loc)._place(jnp.sqrt(counts) * z)
    each = jumps.concentration if isinstance(jumps, Gamma) else 1
    total = Gamma(concentration=jnp.maximum(counts, 1) * each, rate=jumps.rate)._from_standard(z)
    return total * jnp.minimum(counts, 1)


def sum_of_jumps(
    jumps: NoisePart, counts: Float[Array, "draws members"], key: PRNGKeyArray, most: int
) -> Weighted:
    """The sums of `counts` jumps, and weights that carry the jumps' scores.

    The loop stops at the largest count. Reverse mode needs a fixed length, so a derivative goes on
    to `most`, a bound on the counts. If that is 0, for unknown, there is only forward mode.
    """
    return _with_fixed_length_derivative(jumps, stop_gradient(counts), key, most)


@eqx.filter_custom_jvp
def _with_fixed_length_derivative(
    jumps: NoisePart, counts: Array, key: Array, most: int
) -> Weighted:
    return _summed(jumps, counts, key, 0)


@_with_fixed_length_derivative.def_jvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> Any:
    jumps, *rest = primals
    moves = jax.tree.map(lambda _, d: d is not None, jumps, tangents[0])
    moving, fixed = eqx.partition(jumps, moves)
    return jax.jvp(lambda x: _summed(eqx.combine(x, fixed), *rest), (moving,), (tangents[0],))


def sum_of_first(
    counts: Float[Array, "draws members"],
    jumps: Float[Array, "draws jumps members"],
    weights: Array | None,
) -> Weighted:
    """The sums of the first `counts` jumps, and the product of their weights of 1."""
    taken = jnp.arange(jumps.shape[1], dtype=counts.dtype)[None, :, None] < counts[:, None]
    sums = jnp.where(taken, jumps.astype(counts.dtype), 0).sum(1)
    if weights is None:
        return sums, None
    scores = weights.reshape(*jumps.shape[:2], -1).astype(counts.dtype) - 1
    used = taken if scores.shape == taken.shape else taken.any(2, keepdims=True)
    return sums, 1 + jnp.where(used, scores, 0).sum((1, 2))


def _summed(jumps: NoisePart, counts: Array, key: PRNGKeyArray, most: int) -> Weighted:
    """A few draws take their jumps in turn from one queue, which evens out the queues' lengths."""
    draws, members = counts.shape
    sharing = math.gcd(draws, _SHARING)
    queues = draws // sharing
    whole = jnp.where(counts > 0, counts, 0).astype(jnp.int32).reshape(sharing, queues * members)
    ends = jnp.cumsum(whole, axis=0)
    starts, width = ends - whole, max(_WIDTH * sharing, -(-_LEAST_STEP // (queues * members)))
    size = width * queues * members // math.prod(one_draw(jumps, key).shape)

    def own_sums(step: Array, values: Array) -> Array:
        rows = values.astype(counts.dtype).reshape(width, -1)
        return in_own_loop(_sums_between, rows, step * width, starts, ends)

    def step_sums(step: Array) -> Weighted:
        values, weights = with_scores(jumps, lambda x: x.sample(fold_in(key, step), (size,)))
        if weights is None:
            return own_sums(step, values), None
        if size == values.size:
            return own_sums(step, values), own_sums(step, weights - 1)
        # One score serves a jump of all the members, and a draw takes it once if it uses any.
        place = step * width + jnp.arange(width, dtype=jnp.int32).reshape(-1, 1, 1)
        used = ((starts[None] <= place) & (place < ends[None])).reshape(width, -1, queues, members)
        scores = jnp.where(used.any(3), weights.reshape(width, 1, queues) - 1, 0).sum(0)
        return own_sums(step, values), scores.astype(counts.dtype)

    def add(step: Array, state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        # Kahan's sum, since a total of many jumps would round each new one away.
        (total, lost, scores), (sums, step_scores) = state, step_sums(step)
        new = total + (sums + lost)
        lost = jnp.where(jnp.isfinite(new), stop_gradient((sums + lost) - (new - total)), 0)
        return new, lost, None if scores is None else scores + step_scores

    zeros, scores = jax.tree.map(jnp.zeros_like, jax.eval_shape(step_sums, jnp.int32(0)))
    if most:
        steps, body = np.int32(-(-most * sharing // width)), jax.checkpoint(add)
    else:
        steps, body = (_greatest(ends[-1]) + (width - 1)) // width, add
    total, _, scores = jax.lax.fori_loop(np.int32(0), steps, body, (zeros, zeros, scores))
    if most:
        total *= nan_unless(ends <= most * sharing, jnp.ones_like(total))
    weights = None if scores is None else 1 + scores.reshape(draws, -1).sum(1)
    return total.reshape(draws, members), weights


def _sums_between(rows: Array, first: Array, starts: Array, ends: Array) -> Array:
    low, high = starts - first, ends - first
    terms = (jnp.where((low <= i) & (i < high), rows[i : i + 1], 0) for i in range(len(rows)))
    return functools.reduce(jnp.add, terms)


@jax.custom_batching.custom_vmap
def _greatest(lengths: Array) -> Array:
    """Over the axes of `vmap` too, since a loop with one length for each row is far slower."""
    return lengths.max()


@_greatest.def_vmap
def _(size: int, batched: Any, lengths: Array) -> tuple[Array, bool]:
    return _greatest(lengths), False
