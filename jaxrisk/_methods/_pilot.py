"""What a method learns before a run, and how a result keeps it for a later one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient
from jaxrisk._engine import Budget, Trace
from jaxrisk._methods._corrections import with_cost, with_fault
from jaxrisk._methods._request import Request
from jaxrisk._methods._stream import wrong_state
from jaxrisk._model import LossModel
from jaxrisk._summaries import TailEstimate, starved_doubt, starved_factor
from jaxrisk.noise import fold_in

E = TypeVar("E", bound=TailEstimate)


class Pilot(NamedTuple):
    """What a method learns before a run.

    Attributes:
        plan: Any pytree of arrays. It carries no derivative, and a run's `state` keeps it.
        cost: The evaluations of the loss that it took. With a `plan`, they count towards `n`.
        doubt: A `Status` code for the run, if the pilot has found a fault, and else 0. The run
            is then also doubted if a few draws carry its variance. None skips both checks.
    """

    plan: PyTree = None
    cost: Int[Array, ""] | int = 0
    doubt: Int[Array, ""] | None = None


class PlannedState(eqx.Module):
    """A run's summary of its draws, and what its pilot learnt."""

    tail: PyTree
    plan: PyTree
    pilot_cost: Array
    doubt: Array | None = None

    @property
    def alpha(self) -> Array:
        return self.tail.alpha

    @property
    def steps(self) -> Array:
        return self.tail.steps


def pilot_or_resumed(
    plan: Callable[[Any, Array, PRNGKeyArray, Budget], Pilot],
    model: LossModel,
    request: Request,
    key: PRNGKeyArray,
    state: PyTree,
    block_size: int | None = None,
) -> tuple[Pilot, Request, PyTree]:
    """The pilot of `state`, or else of `plan`; the request less its cost; and the summary."""
    if isinstance(state, PlannedState):
        return stop_gradient(Pilot(state.plan, state.pilot_cost, state.doubt)), request, state.tail
    tails = stop_gradient(request.level).ravel().tail(model._dtype)
    budget = request.budget if block_size is None else request.budget.in_batches_of(block_size)
    pilot = stop_gradient(plan(stop_gradient(model), tails, pilot_key(key), budget))
    if not isinstance(pilot, Pilot):
        raise TypeError(f"A method's `plan` must return an `extend.Pilot`, got {pilot!r}.")
    if pilot.plan is None:
        return pilot, request, state
    if state is not None:
        raise wrong_state(state)
    cost = jnp.asarray(pilot.cost, jnp.int32)
    return pilot._replace(cost=cost), request._replace(budget=request.budget.less(cost)), None


def pilot_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key of a run's pilot. No lane's key is folded from the same word."""
    return fold_in(key, jnp.asarray(np.uint32(2**32 - 2)))


def after_pilot(estimate: E, pilot: Pilot, cost: Array | int) -> E:
    """`estimate`, with the pilot's `cost` and doubt, and with its plan in the state."""
    if pilot.plan is not None:
        state = PlannedState(estimate.state, pilot.plan, jnp.asarray(pilot.cost), pilot.doubt)
        estimate = dataclasses.replace(estimate, state=state)
        estimate = with_cost(estimate, jnp.asarray(cost), pilot.cost)
    if pilot.doubt is None:
        return estimate
    # A pilot that checks its plan has the run's own draws check it too.
    estimate = with_fault(estimate, pilot.doubt)
    return with_fault(_widened(estimate), starved_doubt(estimate._errors.es_skewness))


def _widened(estimate: E) -> E:
    """`estimate` and its history, with error bars that allow for large weights not yet met."""
    errors, history = estimate._errors, estimate.history
    factor = starved_factor(errors.es_skewness)
    return dataclasses.replace(
        estimate,
        var_stderr=estimate.var_stderr * factor,
        es_stderr=estimate.es_stderr * factor,
        history=history and Trace(history.draws, _widened(history.values)),
        _errors=dataclasses.replace(errors, var_reach=errors.var_reach * factor[..., None]),
    )
