"""A user's own method is known by what it traces to at the moment of the call."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import fingerprint_of_trace, trace_afresh
from jaxrisk._engine import Budget, block_budget
from jaxrisk._methods._request import Call
from jaxrisk._model import LossModel

# A source is traced at this size and at the run's, in case it differs between them.
_LEAST_BLOCK = 2**6


def fingerprint_of(method: Any, model: LossModel, call: Call, key: PRNGKeyArray) -> str | None:
    """Of all that `method` does in compiled code, for the run's block size and for a small one.

    With None, the call is compiled anew, and raises there whatever went wrong here.
    """
    arrays, rest = _parted(method)
    usual = block_budget(call.n, None, may_stop=call.may_stop).batch_size

    def draws(arrays: list[Array], model: LossModel, budget: Budget, key: PRNGKeyArray) -> PyTree:
        own, model = rest(arrays), model._mapped(_total, key)
        pilot = own.plan(model, jnp.full(1, 0.01, model._dtype), key, budget)
        sources = [own.source(model, pilot.plan, key, n) for n in (_LEAST_BLOCK, block)]
        if (how := own.extrapolation(model, pilot.plan, key, budget)) is not None:
            sources.append(how.source_at(jnp.asarray(how.settings)[budget.steps]))
            how = how._replace(source_at=None, doubt=int(how.doubt))
        kinds = [(source.weighted, source.replicated) for source in sources]
        blocks = [source.block(key, budget.steps) for source in sources]
        return pilot, how, kinds, blocks, own.cost_of_a_draw(budget.draws), largest

    try:
        largest = method.largest_block(model, key)
        block = min(usual, largest)
        traced = trace_afresh("method", draws, arrays, model, Budget.of(block, block), key)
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


def _total(losses: PyTree) -> Array:
    """One loss, from a model that may have one for each position."""
    return jnp.stack([x.sum() for x in jax.tree.leaves(losses)]).sum()
