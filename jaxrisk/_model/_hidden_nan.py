"""A loss that rests on a comparison with NaN is itself NaN, and every question then says so."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxrisk._core import (
    Traced,
    compiled_quickly,
    is_traced,
    may_hold,
    nan_if,
    stop_gradient,
    with_reversible_comparisons,
)
from jaxrisk.noise import LANES, sample

# With this many draws, a NaN that arises in one draw of a hundred is missed once in 30,000 calls.
_DRAWS = 1024


def with_nan_shown(function: Traced, noises: tuple[PyTree, ...], key: PRNGKeyArray) -> Traced:
    """`function` of a draw from each of the traced `noises`; or NaN always, if it hides a NaN."""

    def draws_may_be_nan() -> bool:
        parts = jax.tree.leaves(noises, is_leaf=lambda x: isinstance(x, Traced))
        return any(isinstance(x, Traced) or may_hold(np.isnan, x) for x in parts)

    reversible = with_reversible_comparisons(function, draws_may_be_nan)
    if reversible is None:
        return function
    hides = _hides_nan(reversible, noises, key)
    return nan_if(hides, function) if is_traced(hides) or hides else function


@compiled_quickly
def _hides_nan(
    reversible: Traced, noises: tuple[PyTree, ...], key: PRNGKeyArray
) -> Bool[Array, ""]:
    reversible, noises = stop_gradient((reversible, noises))

    def values(draw: PyTree, reverses: Array) -> Array:
        constants = [*reversible.constants[:-1], reverses]
        outputs = dataclasses.replace(reversible, constants=constants)(*draw)
        return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(outputs)])

    def rests_on_nan(draw: PyTree) -> Array:
        # One piece of code gives all three, so no rounding tells them apart. The last guards
        # against a callback that never gives the same value twice.
        switches = np.array([False, True, False])
        first, other, again = jax.lax.map(lambda reverses: values(draw, reverses), switches)
        return jnp.any((first != other) & (first == again))

    def in_batch(key: PRNGKeyArray) -> Array:
        return jnp.any(jax.vmap(rests_on_nan)(sample(noises, key, (LANES,))))

    # A few draws at a time, since one may be very wide.
    return jnp.any(jax.lax.map(in_batch, jax.random.split(key, _DRAWS // LANES)))
