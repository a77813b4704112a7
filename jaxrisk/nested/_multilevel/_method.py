"""`methods.Multilevel`: the default method for nested losses."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import as_positive, check_choice, is_traced, stop_gradient
from jaxrisk._derivatives import Run
from jaxrisk._engine import Budget, Engine, Source, work_of
from jaxrisk._methods import (
    Extrapolation,
    Request,
    Sampling,
    Size,
    after_pilot,
    check_fits,
    wrong_state,
)
from jaxrisk._summaries import Level
from jaxrisk.nested._method import NestedMethod, as_outer
from jaxrisk.nested._model import PILOT_INNER_DRAWS
from jaxrisk.nested._multilevel._attempts import LevelState
from jaxrisk.nested._multilevel._derivative import MultilevelReplay
from jaxrisk.nested._multilevel._plan import LEVELS, Plan
from jaxrisk.nested._multilevel._planner import Goal
from jaxrisk.nested._multilevel._run import MultilevelState, run_levels
from jaxrisk.nested._multilevel._sampler import LevelSampler
from jaxrisk.nested._present import Liability, Present
from jaxrisk.noise import LANES

_FOCI = ("var", "es")
# Shifted outer draws are mostly in the tail, so far fewer of them will do.
_WEIGHTED_DRAWS = 2**16
# About the cash flows for each outer draw, where only their number is known.
_TYPICAL_INNER_DRAWS = 32
# Plain means of inner draws stand in for the levels: in a search, and in the test for jumps.
_MOST_IN_A_MEAN, _ROUGH_MEAN = 256, 16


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
    _only_for_tails: ClassVar[str | None] = "it spends its inner draws near a VaR"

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

    def _cost_of_a_draw(self, n: Array) -> Array:
        return jnp.asarray(self._in_a_mean, float)

    def _extrapolation(
        self, model: Any, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation:
        count = jnp.asarray(self._in_a_mean)
        return self._extrapolation_of_means(model, plan, key, budget, lambda _: count)

    @property
    def _rmse(self) -> Array | float:
        return math.inf if self._goal is None else self._goal.rmse

    def _draws(self, size: Size) -> float:
        """The outer draws or their limit; infinite where `rmse` or `plan` decides."""
        if size.may_stop or (size.is_given and self.rmse is None):
            return size.n
        if self.rmse is not None or self._plan is not None:
            return math.inf
        return min(size.n, _WEIGHTED_DRAWS) if self.outer.weighted else size.n

    def _prepared(self, model: Any, size: Size, key: PRNGKeyArray) -> Self:
        n, real = self._draws(size), jnp.result_type(float)
        is_exact = n == size.n and not size.may_stop
        outer_draws = (
            size.n if is_exact else min(size.n if size.may_stop else math.inf, _WEIGHTED_DRAWS)
        )
        # A plan that is given is run whatever it costs.
        max_cost = math.inf if self._plan is not None and not size.may_stop else self.max_cost
        rmse, n, max_cost = (
            x.astype(real) if eqx.is_array(x) else np.asarray(x, real)  # pyright: ignore[reportAttributeAccessIssue]
            for x in (math.inf if self.rmse is None else self.rmse, n, max_cost)
        )
        blank = Plan._of(*(np.zeros(shape, real) for shape in ((), LEVELS, LEVELS, ())))
        focus = np.asarray(_FOCI.index(self.focus), np.int32)
        plan = blank if self._plan is None else jax.tree.map(lambda x: x.astype(real), self._plan)
        goal = Goal(rmse, focus, n, max_cost, plan)  # pyright: ignore[reportArgumentType]
        count = min(1 << math.ceil(math.log2(max(size.n, 64)) / 2), _MOST_IN_A_MEAN)
        prepared = super()._prepared(model, size._replace(n=int(outer_draws)), key)
        return prepared._with(
            rmse=None, focus=_FOCI[1], max_cost=None, _plan=None, _goal=jax.device_put(goal),
            _outer_draws=jnp.asarray(outer_draws, real), _in_a_mean=jnp.int32(count),
        )  # fmt: skip

    def _work(self, model: Any, size: Size) -> float:
        if is_traced((self.max_cost, self._plan)):
            return 0.0
        if self.rmse is not None or size.may_stop:
            return work_of(model.inner, self.max_cost)
        n = self._draws(size)
        n = np.sum(np.asarray(self._plan.n)) if self._plan and math.isinf(n) else n
        return work_of(model.inner, n * _TYPICAL_INNER_DRAWS)

    def _run(self, model: Any, request: Request, key: PRNGKeyArray, state: Any) -> Run:
        goal, engine, level = (
            stop_gradient(self._goal),
            request.budget.engine,
            stop_gradient(request.level),
        )
        if goal.plan.n.shape not in ((), level.alpha.shape):
            raise _wrong_plan(goal.plan)
        size = min(request.budget.batch_size, self._largest_block(model, key))
        whole = request._replace(budget=Budget.about(jnp.asarray(self._outer_draws), size, engine))
        pilot, rest, state = self.outer._start(
            model._stand_in(key), whole, key, stop_gradient(state)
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
