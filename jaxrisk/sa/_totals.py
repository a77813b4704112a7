"""Sums over a run's draws, for methods that need no state between blocks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive
from jaxrisk.sa._kernel import Batch
from jaxrisk.sa._sums import RunningSum

Terms = Callable[[PRNGKeyArray, Array, Array], PyTree]


class Largest(eqx.Module):
    """A term that is combined by its maximum, not its sum."""

    value: Array


def total(terms: Terms, key: PRNGKeyArray, budget: Budget) -> PyTree:
    """The sum over blocks of `terms(key, block, count)`, which draws for itself.

    Only the first `count` draws of a block may enter its terms.
    """
    # Tracing once for the shapes serves the loop too.
    terms = jax.jit(terms)
    shapes = jax.eval_shape(terms, key, jnp.int32(0), jnp.int32(0))

    def empty(x: Any) -> Any:
        if isinstance(x, Largest):
            return Largest(jnp.full(x.value.shape, -jnp.inf, x.value.dtype))
        return RunningSum.of(jnp.zeros(x.shape, x.dtype))

    kernel = _Totals(terms)
    return _map(lambda x: x.value, drive(kernel, _map(empty, shapes), kernel, key, budget).state)


class _Totals:
    """Both kernel and source. A batch holds only the run's key."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PRNGKeyArray:
        return key

    def step(self, state: PyTree, batch: Batch) -> PyTree:
        return _map(_added, state, self.terms(batch.draws, batch.index, batch.count))

    def record(self, state: PyTree) -> PyTree:
        return state


def _added(so_far: RunningSum | Largest, term: Any) -> RunningSum | Largest:
    if isinstance(so_far, Largest):
        return Largest(jnp.maximum(so_far.value, term.value))
    return so_far.add(term)


def _map(function: Callable[..., Any], tree: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(
        function, tree, *rest, is_leaf=lambda x: isinstance(x, RunningSum | Largest)
    )
