"""A loss that rests on a comparison with NaN is itself NaN, and every question then says so."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jaxrisk._core import (
    Traced,
    compiled_quickly,
    held,
    is_traced,
    may_hold,
    nan_if,
    with_reversible_comparisons,
)
from jaxrisk.noise import sample

_DRAWS = 256
# A model with traced parameters may be one of very many, each with a short run.
_DRAWS_IF_TRACED = 8


def with_nan_shown(function: Traced, noises: tuple[PyTree, ...], key: PRNGKeyArray) -> Traced:
    """`function` of a draw of each of the traced `noises`, tried out if it could hide a NaN."""

    def draws_may_be_nan() -> bool:
        parts = jax.tree.leaves(noises, is_leaf=lambda x: isinstance(x, Traced))
        return any(isinstance(x, Traced) or may_hold(np.isnan, x) for x in parts)

    reversible = with_reversible_comparisons(function, draws_may_be_nan)
    if reversible is None:
        return function
    count = _DRAWS_IF_TRACED if is_traced((function, noises)) else _DRAWS
    hides = _hides_nan(reversible, noises, key, count)
    return nan_if(hides, function) if is_traced(hides) or hides else function


@compiled_quickly
def _hides_nan(
    reversible: Traced, noises: tuple[PyTree, ...], key: PRNGKeyArray, count: int
) -> Bool[Array, ""]:
    reversible, draws = held(reversible), held(sample(held(noises), key, (count,)))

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

    return jnp.any(jax.lax.map(rests_on_nan, draws))
