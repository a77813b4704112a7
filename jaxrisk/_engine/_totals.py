"""Sums over a run's draws, for methods that need no state between blocks."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum, on_cpu
from jaxrisk._engine._blocks import blocks_a_step
from jaxrisk._engine._budget import Budget
from jaxrisk._engine._devices import Devices
from jaxrisk._engine._driver import drive
from jaxrisk._engine._history import History, Trace
from jaxrisk._engine._kernel import Batch
from jaxrisk._engine._watch import Glance

Terms = Callable[[PRNGKeyArray, Array, Array], PyTree]


class Largest(eqx.Module):
    """A term that is combined by its maximum, not its sum."""

    value: Array


def total(
    terms: Terms,
    key: PRNGKeyArray,
    budget: Budget,
    *,
    context: PyTree = (),
    glance: Callable[[PyTree], Glance] = lambda sums: {},
) -> PyTree:
    """The sum over blocks of `terms(key, block, count)`, which draws for itself.

    Only the first `count` draws of a block may enter its terms. `context` is that of `drive`, and
    a bar shows `glance` of the sums so far.
    """
    return total_with_history(terms, key, budget, None, context=context, glance=glance)[0]


def total_with_history(
    terms: Terms,
    key: PRNGKeyArray,
    budget: Budget,
    history: History | None,
    *,
    context: PyTree = (),
    glance: Callable[[PyTree], Glance] = lambda sums: {},
) -> tuple[PyTree, Trace | None]:
    """`total`, and the sums along the way."""
    # A CPU is fastest on one block at a time.
    if not on_cpu() and history is None:
        parts = blocks_a_step(budget.batch_size, budget.length)
        terms, budget = _of_several_blocks(terms, budget.batch_size, parts), budget.joined(parts)
    # Tracing once for the shapes serves the loop too.
    terms = jax.jit(terms)
    shapes = jax.eval_shape(terms, key, jnp.int32(0), jnp.int32(0))

    def empty(x: Array | Largest) -> RunningSum | Largest:
        if isinstance(x, Largest):
            return Largest(jnp.full(x.value.shape, -jnp.inf, x.value.dtype))
        return RunningSum.of(jnp.zeros(x.shape, x.dtype))

    kernel = _Totals(terms, key, glance)
    end = drive(kernel, _map(empty, shapes), None, key, budget, history, context=context)
    return kernel.record(end.state), end.history


def _of_several_blocks(terms: Terms, size: int, parts: int) -> Terms:
    def combined(x: Array | Largest) -> Array | Largest:
        return Largest(x.value.max(0)) if isinstance(x, Largest) else x.sum(0)

    def joined(key: PRNGKeyArray, step: Array, count: Array) -> PyTree:
        blocks = jnp.arange(parts, dtype=jnp.int32)
        counts = jnp.clip(count - blocks * size, 0, size)
        return _map(combined, jax.vmap(terms, (None, 0, 0))(key, step * parts + blocks, counts))

    return joined


class _Totals(NamedTuple):
    terms: Terms
    key: PRNGKeyArray
    of_sums: Callable[[PyTree], Glance]

    def step(self, state: PyTree, batch: Batch) -> PyTree:
        return _map(_added, state, self.terms(self.key, batch.draws, batch.count))

    def record(self, state: PyTree) -> PyTree:
        return _map(lambda x: x.value, state)

    def glance(self, state: PyTree) -> Glance:
        return self.of_sums(self.record(state))

    def share(self, state: PyTree, devices: Devices) -> PyTree:
        return _map(lambda x: x if isinstance(x, Largest) else devices.on_lead(x), state)

    def pool(self, state: PyTree, devices: Devices) -> PyTree:
        sums, largest = eqx.partition(state, lambda x: isinstance(x, RunningSum), is_leaf=_is_term)
        largest = jax.tree.map(devices.max_or_nan, largest)
        return eqx.combine(pooled_sums(sums, devices), largest, is_leaf=_is_term)


def pooled_sums(sums: PyTree, devices: Devices) -> PyTree:
    """Running sums, added over the devices in one exchange."""
    return _map(RunningSum.of, devices.sum(_map(lambda x: x.high + x.low, sums)))


def _added(so_far: RunningSum | Largest, term: PyTree) -> RunningSum | Largest:
    if isinstance(so_far, Largest):
        return Largest(jnp.maximum(so_far.value, term.value))
    return so_far.add(term)


def _is_term(x: object) -> bool:
    return isinstance(x, RunningSum | Largest)


def _map(function: Callable[..., PyTree], tree: PyTree, *rest: PyTree) -> PyTree:
    return jax.tree.map(function, tree, *rest, is_leaf=_is_term)
