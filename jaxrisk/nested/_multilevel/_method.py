"""`methods.Multilevel`: multilevel Monte Carlo for the VaR and ES of a conditional mean.

The problem. The loss L = E[cash flow | y] is known only through a mean X_m of m inner draws. Its
noise widens the tail, and so biases VaR and ES by about 1 / m. Giving every outer draw enough inner
draws for an error e costs e^-3 cash flows.

The idea. Both figures follow from means E[f(L)], for f(L) = 1{L > x} and (L - x)+ with x near the
VaR. Let level l have m = 8 x 2^l inner draws, whose mean is X, with A and B the means of the old
and the new half. Each half is a mean of the level before, so the sum

    E[f(X at the last level)] = E[f(X at level 0)] + sum over l > 0 of E[f(X) - (f(A) + f(B)) / 2]

telescopes. A correction is zero unless A and B lie on either side of x, which is ever rarer. So it
need not be drawn for every outer draw. A draw goes on to the next level with a known chance, which
is small if its mean is already far from the VaR, and its correction is divided by that chance.
If the bias falls like 1 / m, the levels that are left out add up to as much as the last one, which
therefore gets a weight of 2 (Richardson-Romberg), except on an atom or with Sobol inner draws.

The source. The antithetic correction, and inner draws spent near the threshold, are those of Giles
and Haji-Ali (arXiv 1802.05016); see also Crépey, Frikha, Louzi and Spence (arXiv 2408.06531). Here
the choice of draws is random and weighted, and a grid of thresholds replaces their recursion.

The cost is about e^-2 cash flows under a smooth density, and more on an atom. Memory is bounded.

A *strand* is 8 inner draws, and a *lane* one of a block's 32 independent parts. An *attempt* runs
one plan, in *rounds*. A `Level` or `LevelState` is for a level alpha. The files:

    _plan        how many outer draws, and the chance of reaching each level
    _grid        the thresholds x, and how they close on the VaR
    _sampling    takes one block of outer draws up the levels
    _rounds      sums over blocks: short rounds that place the grid, and then the full one
    _estimate    turns those sums into figures, error bars and biases
    _planner     turns what a run found into the next plan
    _attempts    runs plans until the goal is met
    _derivative  draws the full round again, for derivatives
"""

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
    Call,
    Extrapolation,
    Request,
    Sampling,
    after_pilot,
    pilot_or_resumed,
    with_fields,
)
from jaxrisk.nested._loss import PILOT_INNER_DRAWS, NestedLoss
from jaxrisk.nested._method import NestedMethod, as_outer
from jaxrisk.nested._multilevel._attempts import resumed, run_each_alpha
from jaxrisk.nested._multilevel._derivative import MultilevelReplay
from jaxrisk.nested._multilevel._plan import LEVELS, Plan
from jaxrisk.nested._multilevel._planner import Goal
from jaxrisk.nested._multilevel._sampling import LevelSampler
from jaxrisk.nested._present import Liability, Present

_FOCI = ("var", "es")
# Shifted outer draws are mostly in the tail, so far fewer of them will do.
_WEIGHTED_DRAWS = 2**16
# About the cash flows for each outer draw, where only their number is known.
_TYPICAL_INNER_DRAWS = 32
# Plain means stand in for the levels: of up to this many inner draws in `source`, and of this many
# in the test for jumps. Both are judgements.
_MOST_IN_A_MEAN, _ROUGH_MEAN = 256, 16


class _RoughMeans(NamedTuple):
    """The plan of `outer`, marked so that `source` gives the means for the test for jumps."""

    outer: PyTree


class Multilevel(NestedMethod):
    """Multilevel Monte Carlo, with inner draws spent only where they matter.

    Every outer draw gets 8 inner draws. Those near the VaR may double theirs, level by level, and
    each level adds the antithetic correction

        f(X) - (f(A) + f(B)) / 2

    over the chance of getting there, where X is the inner mean and A and B are those of its halves
    (Giles and Haji-Ali, arXiv 1802.05016). Pilots choose the levels and the draws on each, for an
    `rmse`, a tolerance, or else `n` outer draws: by default 2^20, or 2^16 if they are weighted.
    Each level alpha has a run of its own, and `var_es` returns a `MultilevelEstimate`.

    Args:
        rmse: The root mean square error wanted, bias included, in the units of the loss. It takes
            the place of `n`. Error bars are noisy, so one up to a quarter larger may pass.
        focus: The figure that `rmse` and the plan are for, "es" or "var". The other has an error
            bar too.
        plan: In place of `rmse`, the `plan` of an earlier result. There is then no pilot.
        max_cost: If a pilot forecasts more cash flows than this for a level alpha, the result is
            the pilot's, and is not `ok`. On an atom or a rare cash flow the forecast can be low.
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

    def source(self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """Plain means of inner draws, since levels are made for a VaR that stands still."""
        count = self._in_a_mean
        if isinstance(plan, _RoughMeans):
            plan, count = plan.outer, jnp.int32(_ROUGH_MEAN)
        return self._source_of_means(model, plan, key, block_size, lambda _: jnp.asarray(count))

    def cost_of_a_draw(self, n: Array) -> Array:
        return jnp.asarray(self._in_a_mean, float)

    def extrapolation(
        self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, budget: Budget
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

    def prepare(self, model: NestedLoss, call: Call, key: PRNGKeyArray) -> Self:
        """Put all that is asked into a `Goal` of arrays, so that new values compile nothing."""
        n = self._draws(call)
        is_exact = n == call.n and not call.may_stop
        outer_draws = (
            call.n if is_exact else min(call.n if call.may_stop else math.inf, _WEIGHTED_DRAWS)
        )
        # A plan that is given is run whatever it costs.
        max_cost = math.inf if self._plan is not None and not call.may_stop else self.max_cost
        blank = Plan._of(*(np.zeros(shape) for shape in ((), LEVELS, LEVELS, ())))
        goal = Goal(
            rmse=_as_real(math.inf if self.rmse is None else self.rmse),
            focus=jax.device_put(np.int32(_FOCI.index(self.focus))),
            n=_as_real(n),
            max_cost=_as_real(max_cost),
            plan=jax.tree.map(_as_real, blank if self._plan is None else self._plan),
        )
        # As under `Nested`, a plain mean has about the root of `n` inner draws.
        count = min(1 << math.ceil(math.log2(max(call.n, 64)) / 2), _MOST_IN_A_MEAN)
        prepared = super().prepare(model, call._replace(n=int(outer_draws)), key)
        return with_fields(
            prepared,
            rmse=None, focus=_FOCI[1], max_cost=None, _plan=None, _goal=goal,
            _outer_draws=_as_real(outer_draws), _in_a_mean=jnp.int32(count),
        )  # fmt: skip

    def work(self, model: NestedLoss, call: Call) -> float:
        if is_traced((self.max_cost, self._plan)):
            return 0.0
        if self.rmse is not None or call.may_stop:
            return work_of(model.inner, self.max_cost)
        n = self._draws(call)
        n = np.sum(np.asarray(self._plan.n)) if self._plan and math.isinf(n) else n
        return work_of(model.inner, n * _TYPICAL_INNER_DRAWS)

    def run(self, model: NestedLoss, request: Request, key: PRNGKeyArray, state: PyTree) -> Run:
        """The pilot of `outer`, and then the levels' own pilots and run."""
        goal, level, state = stop_gradient((self._goal, request.level, state))
        engine, size = request.budget.engine, request.budget.batch_size
        if goal.plan.n.shape not in ((), level.alpha.shape):
            raise _wrong_plan(goal.plan)
        pilot_size = min(size, self.largest_block(model, key))
        whole = Budget.about(jnp.asarray(self._outer_draws), pilot_size, engine)
        pilot, rest, state = pilot_or_resumed(
            self.outer.plan, model._stand_in(key), request._replace(budget=whole), key, state
        )
        block_size = size if request.fixed_block else None
        sampler = LevelSampler.of(model, self.outer, pilot.plan, key, block_size)
        if state is not None:
            state, level = resumed(state, level, sampler)
        pilot_cost = jnp.asarray(pilot.cost, float) * PILOT_INNER_DRAWS
        goal = goal._replace(
            n=goal.n - (whole.draws - rest.budget.draws),
            max_cost=goal.max_cost - pilot_cost,
            tolerance=stop_gradient(request.tolerance),
        )

        def draw_present(key: PRNGKeyArray, n: Array) -> Present:
            fixed = stop_gradient(model.present)
            return Present.with_derivative(fixed, key, n, sampler.dtype, engine)[0]

        shown = Liability(model.present, key, sampler.dtype, request).request_for_the_rest()
        estimate, full_rounds = run_each_alpha(
            stop_gradient(sampler), draw_present, goal, level, key, shown.budget.engine,
            request.history, state,
        )  # fmt: skip
        budget = Budget.about(full_rounds.n.max(), sampler.block_size, engine)
        reach = estimate._errors.var_reach
        replay = MultilevelReplay(
            level, estimate.var, jnp.bool_(False), key, budget, reach, full_rounds
        )
        n_present = full_rounds.plan.n_present.max()

        def less(jackknife: bool) -> Array:
            """Only its derivative is read, and so its value is never worked out."""
            unwatched = Engine(engine.devices)
            _, mean = Present.with_derivative(
                model.present, key, n_present, sampler.dtype, unwatched
            )
            return mean(jackknife)

        estimate = after_pilot(estimate, pilot, pilot_cost)
        plan = _RoughMeans(pilot.plan)
        return Run(estimate, sampler, stop_gradient(replay), plan, less, estimate.es_bias)


def _as_real(x: Any) -> Array:
    """In the default float. A plain number goes by way of NumPy, which compiles nothing."""
    real = jnp.result_type(float)
    return x.astype(real) if isinstance(x, jax.Array) else jax.device_put(np.asarray(x, real))


def _wrong_plan(plan: object) -> TypeError:
    given = f"one for levels of shape {plan.n.shape}" if isinstance(plan, Plan) else repr(plan)
    return TypeError(
        f"`plan` must be the `.plan` of an earlier result, for one level or for these, got {given}."
    )


def _number(name: str, value: Any) -> Any:
    if np.ndim(value) != 0:
        raise TypeError(f"`{name}` must be one fixed number, got {value!r}.")
    number = as_positive(name, value)
    return number if is_traced(value) else float(value)
