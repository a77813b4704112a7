"""`methods.Multilevel`: the default method for nested losses."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import Status, as_positive, check_choice, first_fault, is_traced, stop_gradient
from jaxrisk._derivatives import Run
from jaxrisk._engine import Budget, Engine, History, Source, Trace, work_of
from jaxrisk._methods import (
    Call,
    Extrapolation,
    Request,
    Sampling,
    after_pilot,
    check_fits,
    pilot_or_resumed,
    with_fault,
    with_fields,
    wrong_state,
)
from jaxrisk._summaries import Level
from jaxrisk.nested._estimate import flag_bias, less_present
from jaxrisk.nested._loss import PILOT_INNER_DRAWS
from jaxrisk.nested._method import NestedMethod, as_outer
from jaxrisk.nested._multilevel._derivative import FullRound, MultilevelReplay
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate, Statistics, read
from jaxrisk.nested._multilevel._plan import LEVELS, Plan
from jaxrisk.nested._multilevel._planner import Attempt, Goal, Verdict, first_attempt, judge
from jaxrisk.nested._multilevel._rounds import Bracketing, RoundSums, run_plan, select
from jaxrisk.nested._multilevel._sampling import LevelSampler, round_keys
from jaxrisk.nested._present import Liability, Present
from jaxrisk.noise import LANES, fold_in

_FOCI = ("var", "es")
# Shifted outer draws are mostly in the tail, so far fewer of them will do.
_WEIGHTED_DRAWS = 2**16
# About the cash flows for each outer draw, where only their number is known.
_TYPICAL_INNER_DRAWS = 32
# Plain means of inner draws stand in for the levels: in a search, and in the test for jumps.
_MOST_IN_A_MEAN, _ROUGH_MEAN = 256, 16
_MOST_ATTEMPTS = 8
_LEAST_PRESENT_DRAWS = 1024


class _RoughMeans(NamedTuple):
    """The plan of a finished run. Its source serves only to tell whether the loss jumps."""

    outer: PyTree


class Multilevel(NestedMethod):
    """Multilevel Monte Carlo, with inner draws spent only where they matter.

    Every outer draw gets 8 inner draws. Those near the VaR may double theirs, level by level, and
    each level adds the antithetic correction

        f(X) - (f(A) + f(B)) / 2

    over the chance of getting there, where X is the inner mean and A and B are those of its halves
    (Giles and Haji-Ali, arXiv 1802.05016). Pilots choose the levels and the draws on each, for an
    `rmse`, a tolerance, or else `n` outer draws, 2^20 by default. Each level alpha has a run of its
    own, and `var_es` returns a `MultilevelEstimate`.

    Args:
        rmse: The root mean square error wanted, bias included, in the units of the loss. It takes
            the place of `n`.
        focus: The figure that `rmse` and the plan are for, "es" or "var". The other has an error
            bar too.
        plan: In place of `rmse`, the `plan` of an earlier result. There is then no pilot.
        max_cost: The most cash flows for each level alpha. If a pilot shows that the run would take
            more, the result is the pilot's, and is not `ok`.
        outer: How the outer noise is drawn, such as `Importance()` for a rare tail.

    >>> option, method = cases.NestedOption().model(), methods.Multilevel(rmse=0.01)
    >>> estimate = var_es(option, 0.975, key=jax.random.key(0), method=method)
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}", bool(estimate.cost < 3e7))
    2.0 2.9 True
    """

    rmse: float | Float[Array, ""] | None
    focus: str = eqx.field(static=True)
    max_cost: float | Float[Array, ""]
    _plan: Plan | None
    _goal: Goal | None = eqx.field(repr=False)
    # The size of `outer`'s pilot, and the inner draws in a plain mean.
    _outer_draws: Array | None = eqx.field(repr=False)
    _in_a_mean: Array | None = eqx.field(repr=False)
    only_for_tails: ClassVar[str | None] = "it spends its inner draws near a VaR"

    def __init__(
        self,
        rmse: float | Float[Array, ""] | None = None,
        focus: str = "es",
        plan: Plan | None = None,
        max_cost: float = 1e10,
        outer: Sampling | None = None,
    ) -> None:
        check_choice("focus", focus, _FOCI)
        if rmse is not None and plan is not None:
            raise ValueError("Give `rmse` or `plan`, not both: a plan says how many draws to make.")
        if not isinstance(plan, Plan | None):
            raise _wrong_plan(plan)
        self.rmse = None if rmse is None else _number("rmse", rmse)
        self.focus, self._plan, self.max_cost = focus, plan, _number("max_cost", max_cost)
        self.outer = as_outer(outer)
        self._goal = self._outer_draws = self._in_a_mean = None

    def source(self, model: Any, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """Plain means of inner draws, since levels are made for a VaR that stands still."""
        count = self._in_a_mean
        if isinstance(plan, _RoughMeans):
            plan, count = plan.outer, jnp.int32(_ROUGH_MEAN)
        return self._source_of_means(model, plan, key, block_size, lambda _: jnp.asarray(count))

    def cost_of_a_draw(self, n: Array) -> Array:
        return jnp.asarray(self._in_a_mean, float)

    def extrapolation(
        self, model: Any, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation:
        count = jnp.asarray(self._in_a_mean)
        how = self._extrapolation_of_means(model, plan, key, budget, lambda _: count)
        return how._replace(rmse=self._goal and self._goal.rmse)

    def _draws(self, call: Call) -> float:
        """The outer draws or their limit; infinite where `rmse` or `plan` decides."""
        if call.may_stop or (call.is_given and self.rmse is None):
            return call.n
        if self.rmse is not None or self._plan is not None:
            return math.inf
        return min(call.n, _WEIGHTED_DRAWS) if self.outer.weighted else call.n

    def prepare(self, model: Any, call: Call, key: PRNGKeyArray) -> Self:
        n, real = self._draws(call), jnp.result_type(float)
        is_exact = n == call.n and not call.may_stop
        outer_draws = (
            call.n if is_exact else min(call.n if call.may_stop else math.inf, _WEIGHTED_DRAWS)
        )
        # A plan that is given is run whatever it costs.
        max_cost = math.inf if self._plan is not None and not call.may_stop else self.max_cost
        rmse, n, max_cost = (
            x.astype(real) if eqx.is_array(x) else np.asarray(x, real)  # pyright: ignore[reportAttributeAccessIssue]
            for x in (math.inf if self.rmse is None else self.rmse, n, max_cost)
        )
        blank = Plan._of(*(np.zeros(shape, real) for shape in ((), LEVELS, LEVELS, ())))
        focus = np.asarray(_FOCI.index(self.focus), np.int32)
        plan = blank if self._plan is None else jax.tree.map(lambda x: x.astype(real), self._plan)
        goal = Goal(rmse, focus, n, max_cost, plan)  # pyright: ignore[reportArgumentType]
        count = min(1 << math.ceil(math.log2(max(call.n, 64)) / 2), _MOST_IN_A_MEAN)
        prepared = super().prepare(model, call._replace(n=int(outer_draws)), key)
        return with_fields(
            prepared,
            rmse=None, focus=_FOCI[1], max_cost=None, _plan=None, _goal=jax.device_put(goal),
            _outer_draws=jnp.asarray(outer_draws, real), _in_a_mean=jnp.int32(count),
        )  # fmt: skip

    def work(self, model: Any, call: Call) -> float:
        if is_traced((self.max_cost, self._plan)):
            return 0.0
        if self.rmse is not None or call.may_stop:
            return work_of(model.inner, self.max_cost)
        n = self._draws(call)
        n = np.sum(np.asarray(self._plan.n)) if self._plan and math.isinf(n) else n
        return work_of(model.inner, n * _TYPICAL_INNER_DRAWS)

    def run(self, model: Any, request: Request, key: PRNGKeyArray, state: Any) -> Run:
        goal, engine, level = (
            stop_gradient(self._goal),
            request.budget.engine,
            stop_gradient(request.level),
        )
        if goal.plan.n.shape not in ((), level.alpha.shape):
            raise _wrong_plan(goal.plan)
        size = min(request.budget.batch_size, self.largest_block(model, key))
        whole = request._replace(budget=Budget.about(jnp.asarray(self._outer_draws), size, engine))
        pilot, rest, state = pilot_or_resumed(
            self.outer.plan, model._stand_in(key), whole, key, stop_gradient(state)
        )
        block_size = request.budget.batch_size if request.fixed_block else None
        sampler = LevelSampler.of(model, self.outer, pilot.plan, key, block_size)
        if state is not None:
            state = _with_lanes(state, sampler)
            level = _level_of(state, level, sampler)
        pilot_cost = jnp.asarray(pilot.cost, float) * PILOT_INNER_DRAWS
        goal = goal._replace(
            n=goal.n - (whole.budget.draws - rest.budget.draws),
            max_cost=goal.max_cost - pilot_cost,
            tolerance=stop_gradient(request.tolerance),
        )

        def draw_present(key: PRNGKeyArray, n: Array) -> Present:
            return Present.with_derivative(
                stop_gradient(model.present), key, n, sampler.dtype, engine
            )[0]

        shown = Liability(model.present, key, sampler.dtype, request).request_for_the_rest()
        estimate, full_rounds = run_levels(
            stop_gradient(sampler),
            draw_present,
            goal,
            level,
            key,
            shown.budget.engine,
            request.history,
            state,
        )
        budget = Budget.about(full_rounds.n.max(), sampler.block_size, engine)
        replay = MultilevelReplay(level, estimate.var, jnp.bool_(False), key, budget, full_rounds)
        assert estimate.plan is not None

        n = estimate.plan.n_present.max()

        def less(jackknife: bool) -> Array:
            """Only its derivative is read, and so its value is never worked out."""
            unwatched = Engine(engine.devices)
            return Present.with_derivative(model.present, key, n, sampler.dtype, unwatched)[1](
                jackknife
            )

        estimate = after_pilot(estimate, pilot, pilot_cost)
        return Run(estimate, sampler, stop_gradient(replay), _RoughMeans(pilot.plan), less)


class LevelState(NamedTuple):
    """What the run at one level alpha keeps."""

    plan: Plan
    found: Bracketing
    present: Present

    @classmethod
    def cold(cls, plan: Plan, sampler: LevelSampler) -> Self:
        zero = jnp.zeros((), sampler.dtype)
        return cls(plan, Bracketing.cold(sampler), Present(zero, zero, zero))


class MultilevelState(eqx.Module):
    """All that a run keeps of its draws: about 10 kB a level alpha in float32.

    Attributes:
        steps: The rounds made so far.
        refused_cost: For each level alpha, the cost for which `max_cost` stopped it, or else 0.
    """

    alpha: Array
    steps: Array
    by_level: LevelState
    refused_cost: Array


def run_levels(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: MultilevelState | None,
) -> tuple[MultilevelEstimate, FullRound]:
    """The levels run one after another, in one compiled loop."""
    shape, count = level.alpha.shape, level.alpha.size

    def at_level(number: Array, level: Level, plan: PyTree, before: LevelState | None) -> Any:
        own_key = fold_in(key, number)
        n = jnp.where(goal.has_error | jnp.isfinite(goal.n), goal.n, plan.n.astype(goal.n.dtype))
        own_goal = goal._replace(plan=plan, n=n)
        end = run_to_goal(sampler, draw_present, own_goal, level, own_key, engine, history, before)
        n = end.state.found.sums.draws
        if before is not None:
            # The derivative of a resumed run is that of its new draws.
            is_added = (end.state.found.first_round < before.found.rounds) & (
                n > before.plan.n.astype(n.dtype)
            )
            n = jnp.where(is_added, n - before.found.sums.draws, n)
        full_round = FullRound.of(
            end.state.plan, end.state.found, end.statistics, level.tail(sampler.dtype), own_key, n
        )
        return end.estimate, end.state, end.verdict.refused_cost, full_round

    def by_level(x: Array, axes: int) -> Array:
        return jnp.broadcast_to(x, (*shape, *x.shape[axes:])).reshape(count, *x.shape[axes:])

    plan = jax.tree.map(lambda x: by_level(x, goal.plan.n.ndim), goal.plan)
    rows = jnp.arange(count, dtype=jnp.int32), level.ravel(), plan, state and state.by_level
    estimate, kept, refused_cost, full_round = _map(lambda row: at_level(*row), rows, count)

    def shaped(estimate: MultilevelEstimate, axis: int) -> MultilevelEstimate:
        def reshaped(x: Array) -> Array:
            x = jnp.moveaxis(x, 0, axis)
            return x.reshape(*x.shape[:axis], *shape, *x.shape[axis + 1 :])

        return dataclasses.replace(jax.tree.map(reshaped, estimate), cost=estimate.cost.sum(0))

    along = estimate.history
    estimate = dataclasses.replace(
        shaped(dataclasses.replace(estimate, history=None), 0),
        state=MultilevelState(level.alpha, kept.found.rounds.sum(), kept, refused_cost),
        history=along and Trace(along.draws.sum(0), shaped(along.values, 1)),
    )
    return estimate, full_round


def _map(function: Callable[[PyTree], PyTree], rows: PyTree, count: int) -> PyTree:
    """`lax.map`, with no loop to compile for a single row."""
    if count > 1:
        return jax.lax.map(function, rows)
    return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))


class Outcome(NamedTuple):
    """The last attempt. `rows` are its sums along the history."""

    state: LevelState
    rows: RoundSums | None
    estimate: MultilevelEstimate
    statistics: Statistics
    verdict: Verdict


def run_to_goal(
    sampler: LevelSampler,
    draw_present: Callable[[PRNGKeyArray, Array], Present],
    goal: Goal,
    level: Level,
    key: PRNGKeyArray,
    engine: Engine,
    history: History | None,
    state: LevelState | None,
) -> Outcome:
    """`draw_present(key, n)` estimates the present liability."""
    tail, no = level.tail(sampler.dtype), jnp.bool_(False)
    if state is None:
        due = first_attempt(goal, tail, sampler.weighted)
        state = LevelState.cold(due.plan, sampler)
    else:
        # The first attempt draws nothing, and is only judged against the new goal.
        due, goal = Attempt(state.plan, no, ~no, no), goal._replace(n=goal.n + state.plan.n)

    def read_with_present(state: LevelState) -> tuple[MultilevelEstimate, Statistics]:
        estimate, statistics = read(state.found, state.plan, level, sampler)
        estimate, table = less_present(estimate, state.present), estimate.levels
        assert table is not None
        less = jnp.zeros_like(table.es).at[0].set(state.present.mean)
        table = dataclasses.replace(table, var=table.var - less, es=table.es - less)
        return flag_bias(dataclasses.replace(estimate, levels=table)), statistics

    @jax.jit
    def attempt(count: Array, due: Attempt, state: LevelState, rows: RoundSums | None) -> Outcome:
        due = engine.pinned((key, state.found.rounds, count), due)
        found, rows = run_plan(
            sampler, due.plan, tail, key, engine, state.found, due.adds, history, rows
        )
        kept = select(due.adds, state.present, jax.tree.map(jnp.zeros_like, state.present))
        n_present = due.plan.n_present - kept.draws.astype(float)
        n_present = jnp.where(due.adds, jnp.maximum(n_present, _LEAST_PRESENT_DRAWS), n_present)
        new = draw_present(round_keys(key, found.rounds)[2], n_present)
        has_drawn = found.rounds > state.found.rounds
        # The estimate's cost counts the draws behind its present liability, but not earlier ones.
        found = found._replace(cost=found.cost + state.present.draws - kept.draws)
        state = LevelState(due.plan, found, select(has_drawn, new.pooled_with(kept), kept))
        estimate, statistics = read_with_present(state)
        verdict = judge(goal, due, estimate, statistics, state.present, tail, sampler)
        return Outcome(state, rows, estimate, statistics, verdict)

    def go_on(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        count, last = carry
        # Under `vmap`, a scenario that has finished must not make the run that it has declined.
        nothing = Attempt(last.state.plan, no, ~no, no)
        due = select(last.verdict.is_worth_another, last.verdict.next, nothing)
        return count + 1, attempt(count, due, last.state, last.rows)

    rows = history and jax.tree.map(
        lambda x: jnp.broadcast_to(x, (history.points, *x.shape)), RoundSums.empty(sampler)
    )
    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, jnp.int32(0), due, state, rows))
    start = start._replace(
        state=state, rows=rows, verdict=Verdict(no, ~no, due, jnp.zeros((), float))
    )
    _, end = jax.lax.while_loop(
        lambda carry: carry[1].verdict.is_worth_another & (carry[0] < _MOST_ATTEMPTS),
        go_on,
        (jnp.int32(0), start),
    )
    shortfall = first_fault((~end.verdict.is_met, Status.TOLERANCE_NOT_REACHED))
    estimate = with_fault(end.estimate, shortfall)
    if end.rows is not None:
        trace = _history(end.rows, end.state, lambda state: read_with_present(state)[0])
        estimate = dataclasses.replace(estimate, history=trace)
    return end._replace(estimate=estimate, rows=None)


def _history(
    rows: RoundSums, end: LevelState, figures: Callable[[LevelState], MultilevelEstimate]
) -> Trace:
    """The estimate along the full round. Its last row is the result."""
    found = end.found

    def at(sums: RoundSums, is_last: Array) -> tuple[Array, MultilevelEstimate]:
        sums = select(is_last | (sums.draws == 0), found.sums, sums)
        cost = found.cost - (found.sums.cost - sums.cost)
        so_far = end._replace(found=found._replace(sums=sums, cost=cost))
        return sums.draws.astype(float), figures(so_far)

    points = len(rows.masses)
    return Trace(*jax.vmap(at)(rows, jnp.arange(points) == points - 1))


def _with_lanes(state: Any, sampler: LevelSampler) -> Any:
    """A state of an earlier release gets empty lanes, which then count only its new draws."""
    if not isinstance(state, MultilevelState) or sampler.replicated:
        return state
    sums = state.by_level.found.sums
    if sums.lanes is not None:
        return state
    empty = sums._replace(lanes=jnp.zeros((len(sums.masses), 3, LANES), sums.masses.dtype))
    return eqx.tree_at(lambda x: x.by_level.found.sums, state, empty)


def _level_of(state: Any, level: Level, sampler: LevelSampler) -> Level:
    """The level of a run that goes on from `state`. One that is not the state's is NaN."""
    if not isinstance(state, MultilevelState):
        raise wrong_state(state)
    first = jax.tree.map(lambda x: x[0], state.by_level)
    check_fits(first, lambda: LevelState.cold(first.plan, sampler))
    alpha = jnp.where(level.alpha == state.alpha, state.alpha, jnp.nan)
    return eqx.tree_at(lambda level: level.alpha, level, alpha)


def _wrong_plan(plan: Any) -> TypeError:
    given = f"one for levels of shape {plan.n.shape}" if isinstance(plan, Plan) else repr(plan)
    return TypeError(
        f"`plan` must be the `.plan` of an earlier result, for one level or for these, got {given}."
    )


def _number(name: str, value: Any) -> Any:
    if np.ndim(value) != 0:
        raise TypeError(f"`{name}` must be one fixed number, got {value!r}.")
    number = as_positive(name, value)
    return number if is_traced(value) else float(value)
