"""`importance_var_es`: the default estimator for rare tails."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_key
from jaxrisk._model import Model, check_model, traced_model
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk._table import shown
from jaxrisk.noise._lanes import LANES
from jaxrisk.noise._space import ShiftSpace
from jaxrisk.sa import History, Trace
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._derivative import with_derivatives
from jaxrisk.tail._errors import is_unusable
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._kernel import TailKernel, TailState
from jaxrisk.tail._mixture import PART_BITS, Mixture
from jaxrisk.tail._pilot import Plan, round_size, run_pilot
from jaxrisk.tail._simulator import DrawLane, Simulator
from jaxrisk.tail._streaming import Request, check_state, draws_for, stream

_LEAST_DRAWS = 4096


class Proposal(NamedTuple):
    """The law that was drawn from: the noise with its mean moved by one of several shifts.

    `shifts` is shaped like a draw of the noise with one more axis in front, and is None for parts
    that were not shifted. `shares` says how often each was used; most are 0. `plain` is the rest.
    """

    shifts: PyTree
    shares: Array
    plain: Array


class ImportanceState(eqx.Module):
    """A run's summary of its draws, and what its pilot learnt."""

    tail: TailState
    plan: Plan
    pilot_cost: Array


class ImportanceEstimate(TailEstimate):
    """A `TailEstimate` from importance sampling.

    Attributes:
        proposal: What was learnt.
        effective_sample_size: How many equally weighted draws beyond the VaR the run is worth.
        var_variance_ratio: The variance on plain draws over the variance here, at equal cost.
        es_variance_ratio: The same for ES.
    """

    proposal: Any = None
    effective_sample_size: Array | None = None
    var_variance_ratio: Array | None = None
    es_variance_ratio: Array | None = None

    def _columns(self) -> dict[str, list[str]]:
        ratios = zip(shown(self.var_variance_ratio), shown(self.es_variance_ratio), strict=True)
        return super()._columns() | {"variance ratios": [f"{v:.3g} / {e:.3g}" for v, e in ratios]}


def importance_var_es(
    model: Model,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    state: ImportanceState | None = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> ImportanceEstimate:
    """`var_es` for rare tails: it learns where the tail is, and draws mostly from there.

    A short pilot fits a mixture of up to 32 shifts of the noise, enough for a tail with several
    modes. A share of the draws stays unshifted, which bounds the weights. The rest of `n` is drawn
    from that mixture, and each draw is weighted by its likelihood ratio. Levels share the draws.

    The noise must have `cumulant` and `tilt`, or a `log_prob` on the whole real line. In a tuple or
    dict, parts with neither are drawn as they are. The arguments are those of `var_es`; `n` is at
    least 4,096, and a resumed run skips the pilot.

    >>> model = Model(lambda x: x, noise.Normal())
    >>> estimate = importance_var_es(model, 0.99999, key=jax.random.key(0), n=2**17)
    >>> print(f"{estimate.es:.2f}", bool(estimate.es_variance_ratio > 10_000))
    4.48 True
    """
    check_model(model)
    request = Request.of(alpha, n, rtol, atol, history, block_size)
    if state is not None:
        if not isinstance(state, ImportanceState):
            raise TypeError(
                f"`state` must come from `importance_var_es`, got {type(state).__name__}."
            )
        check_state(state.tail, request.level)
    most = largest_round(n, resumed=state is not None)
    work = work_of(model, draws_for(n, rtol, atol))
    launch = Launch("importance_var_es", mesh, progress, checkpoint, work)
    return _importance(launch, model, request, as_key(key), state, most)


def largest_round(n: Any, *, resumed: bool = False) -> int:
    """A round takes at most a 32nd of the budget. It grows by fours, since each size compiles."""
    if resumed:
        return 0
    n = as_count("n", 2**20 if n is None else n, least=_LEAST_DRAWS)
    return 128 * 4 ** min(4, ((n // _LEAST_DRAWS).bit_length() - 1) // 2)


@launched
def _importance(
    engine: Engine,
    model: Model,
    request: Request,
    key: PRNGKeyArray,
    state: ImportanceState | None,
    most: int,
) -> ImportanceEstimate:
    pilot_key, key = jax.random.split(key)
    model = traced_model(model, key)
    request, space = request.on(engine).fitted_to(model, key), ShiftSpace.of(model.noise, key)
    if state is None:
        plan, pilot_cost, request = run_own_pilot(model, space, request, pilot_key, most)
    else:
        plan, pilot_cost = held((state.plan, state.pilot_cost))
        if plan.mixture.shifts.shape[1:] != (space.dimension,):
            raise ValueError(
                f"`state` is for a noise of {plan.mixture.shifts.shape[-1]} entries, and `model` "
                f"has {space.dimension}. Start again without `state`."
            )
    simulator, mixture = shifted_simulator(model, space, plan, key, request.budget.batch_size)
    estimate, found = stream(simulator, request, key, state and state.tail, plan.met_nan)
    shares = mixture.shares * (1 - plan.plain)
    proposal = Proposal(held(space).in_noise_units(mixture.shifts), shares, plan.plain)
    estimate = _with_diagnostics(estimate, simulator, request, proposal, plan, pilot_cost)
    return with_derivatives(estimate, simulator, request.level.alpha, found)


def run_own_pilot(
    model: Model, space: ShiftSpace, request: Request, key: PRNGKeyArray, most: int
) -> tuple[Plan, Array, Request]:
    """Run the pilot on a traced model. Returns its plan, its cost, and the request less that."""
    model, space, level = held((model, space, request.level))
    at_once = request.budget.batch_size
    tails = level.ravel().tail(Simulator.dtype_of(model.loss))
    plan, cost = run_pilot(
        space, model.loss, tails, key, round_size(most, space.dimension), at_once
    )
    return plan, cost, request._replace(budget=request.budget.less(cost))


def shifted_simulator(
    model: Model, space: ShiftSpace, plan: Plan, key: PRNGKeyArray, size: int
) -> tuple[Simulator, Mixture]:
    """The simulator of a traced model under `plan`, and the mixture that it draws from."""
    mixture, table = plan.mixture.rounded(plan.plain)
    draw = _draw_from(space, mixture, table, plan.plain, size // LANES)
    return Simulator.of(model, key, size, draw), mixture


def _draw_from(
    space: ShiftSpace, mixture: Mixture, table: Array, plain: Array, size: int
) -> DrawLane:
    parameters = jax.vmap(space.parameters)(mixture.shifts)
    by_part = jnp.where(table[:, None] < 0, 0, parameters[table])

    def draw(key: PRNGKeyArray, block: Array, lane: Array) -> tuple[PyTree, Array]:
        words, randomness = space.lane_randomness(key, block, lane, size)
        draws, u, ones = space.draw(by_part[words >> np.uint32(32 - PART_BITS)], randomness)
        ratio = plain + (1 - plain) * mixture.density_ratio(held(space), held(u))
        return draws, ones / ratio

    return draw


def _with_diagnostics(
    estimate: TailEstimate,
    simulator: Simulator,
    request: Request,
    proposal: Proposal,
    plan: Plan,
    pilot_cost: Array,
) -> ImportanceEstimate:
    kernel = TailKernel(held(request.level), True, simulator.replicated)
    extra = pilot_cost.astype(estimate.cost.dtype)
    used = estimate.cost / (estimate.cost + extra)
    draws, var_ratio, es_ratio = (
        jnp.where(is_unusable(estimate.status), jnp.nan, x)
        for x in kernel.gains(estimate.state, estimate)
    )
    history = estimate.history
    if history is not None:
        along = dataclasses.replace(history.values, cost=history.values.cost + extra)
        history = Trace(history.draws + extra.astype(history.draws.dtype), along)
    return ImportanceEstimate._extending(
        estimate,
        cost=estimate.cost + extra,
        state=ImportanceState(estimate.state, plan, pilot_cost),
        history=history,
        proposal=proposal,
        effective_sample_size=draws,
        var_variance_ratio=var_ratio * used,
        es_variance_ratio=es_ratio * used,
    )
