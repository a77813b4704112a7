"""A user's own method is known by what it traces to at the moment of the call."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import fingerprint_of_trace, trace_afresh
from jaxrisk._engine import Budget, block_budget, largest_block
from jaxrisk._methods._request import Size
from jaxrisk._model import Model
from jaxrisk.noise import one_draw

_LEAST_BLOCK = 2**6


def fingerprint_of(method: Any, model: Model, size: Size, key: PRNGKeyArray) -> str | None:
    """Of the pilot and the draws of `method`, for the run's block size and for a small one.

    With None, the call is compiled anew, and raises there whatever went wrong here.
    """
    arrays, rest = _parted(method)
    usual = block_budget(size.n, None, may_stop=size.may_stop).batch_size

    def draws(arrays: list[Array], noise: PyTree, budget: Budget, key: PRNGKeyArray) -> PyTree:
        own, simple = rest(arrays), Model(_total, noise)._traced(key)
        pilot = own.plan(simple, jnp.full(1, 0.01, simple._dtype), key, budget)
        sources = [own.source(simple, pilot.plan, key, n) for n in (_LEAST_BLOCK, block)]
        kinds = [(source.weighted, source.replicated) for source in sources]
        return pilot, kinds, [source.block(key, budget.steps) for source in sources]

    try:
        block = min(usual, largest_block(one_draw(model.noise, key)))
        traced = trace_afresh("method", draws, arrays, model.noise, Budget.of(block, block), key)
    except Exception:
        return None
    return fingerprint_of_trace(traced)


def _parted(method: Any) -> tuple[list[Array], Any]:
    """Its JAX arrays, and a function that puts others in their place."""
    leaves, structure = jax.tree.flatten(method)

    def filled(arrays: list[Array]) -> Any:
        given = iter(arrays)
        return structure.unflatten(next(given) if isinstance(x, jax.Array) else x for x in leaves)

    return [x for x in leaves if isinstance(x, jax.Array)], filled


def _total(draw: PyTree) -> Array:
    """A loss for any noise. The model's own is traced apart."""
    numbers = (x for x in jax.tree.leaves(draw) if jnp.issubdtype(x.dtype, jnp.number))
    return sum((x.astype(float).sum() for x in numbers), jnp.zeros(()))
