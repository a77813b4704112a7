"""`methods.Importance`: the method for rare tails."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import (
    Columns,
    Status,
    as_count,
    column,
    first_fault,
    stop_gradient,
)
from jaxrisk._engine import Budget, DrawLane, most_at_once
from jaxrisk._methods._corrections import with_fault
from jaxrisk._methods._importance._chains import PointLoss, Sizes
from jaxrisk._methods._importance._pilot import Climb
from jaxrisk._methods._method import Sampling, with_fields
from jaxrisk._methods._pilot import Pilot
from jaxrisk._methods._request import Call
from jaxrisk._summaries import TailEstimate, is_unusable
from jaxrisk.noise import ShiftSpace, one_draw

_LEAST_DRAWS = 4096
# Where one draw makes the share s of the ES's variance, the ES has a skewness of s^1.5. Beyond
# this, or s = 0.55, the run has met a part of the tail that the proposal starves.
_MOST_SKEWNESS = 0.4


class Proposal(NamedTuple):
    """The law that was drawn from: the noise with its centre moved by one of several shifts.

    `shifts` is shaped like a draw of the noise with one more axis in front, and is None for parts
    that were not shifted. `shares` says how often each was used; most are 0. `plain` is the rest.
    A component may also be wider than the noise, or have large entries, which this does not show.
    """

    shifts: PyTree
    shares: Array
    plain: Array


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

    def _columns(self) -> Columns:
        ratios = {
            "VaR variance ratio": self.var_variance_ratio,
            "ES variance ratio": self.es_variance_ratio,
        }
        return super()._columns() | column("variance ratios", ratios, "{:.3g} / {:.3g}")


class Importance(Sampling):
    """Learn where the tail is, and draw mostly from there.

    A pilot climbs into the tail and fits a mixture of up to 64 moves of the noise: shifts, wider
    laws, and single large entries. Chains that owe nothing to the mixture then look for parts of
    the tail that it misses. It is refitted, or else the result is not `ok`. The rest of `n` is
    drawn from it, and each draw is weighted by its likelihood ratio. Levels share the draws.

    The noise must have a quantile function, or `cumulant` and `tilt`, or a `log_prob` on the whole
    real line. In a tuple or dict, other parts are drawn as they are. `n` is at least 4,096, and a
    resumed run skips the pilot. `var_es` returns an `ImportanceEstimate`.

    >>> model, method = Model(lambda x: x, noise.Normal()), methods.Importance()
    >>> estimate = var_es(model, 0.99999, key=jax.random.key(0), n=2**17, method=method)
    >>> print(f"{estimate.es:.2f}", bool(estimate.es_variance_ratio > 10_000))
    4.48 True
    """

    _largest_round: int = eqx.field(static=True, repr=False)
    _thresholds: Array | None = eqx.field(repr=False)
    weighted: ClassVar[bool] = True

    def __init__(self) -> None:
        self._largest_round, self._thresholds = 128, None

    def plan(
        self, model: Any, tails: Float[Array, " levels"], key: PRNGKeyArray, budget: Budget
    ) -> Pilot:
        """Run the pilot."""
        in_loss_units = self._thresholds is not None
        model, goals = stop_gradient(
            (model, tails if self._thresholds is None else self._thresholds)
        )
        space = ShiftSpace.of(model.noise, key)
        at_once = min(budget.batch_size, most_at_once(model.loss, one_draw(model.noise, key)))
        loss = PointLoss(space, model.loss, at_once)
        sizes = Sizes.of(self._largest_round, space.dimension)
        goals, draws = jnp.ravel(goals).astype(space.dtype), budget.draws.astype(space.dtype)
        return Climb(loss, goals, in_loss_units, draws, sizes, key).run()

    def sampler(self, noise: PyTree, plan: PyTree, key: PRNGKeyArray, size: int) -> DrawLane:
        """Draws from the pilot's mixture, with their likelihood ratios."""
        plan, space = plan.on(noise, key)
        return plan.sampler(space, size)

    def prepare(self, model: Any, call: Call, key: PRNGKeyArray) -> Self:
        """Choose the size of the pilot's rounds, and aim at any thresholds."""
        # A round takes at most a 32nd of the budget. It grows by fours, since each size compiles.
        n = as_count("n", call.n, least=1 if call.resumes else _LEAST_DRAWS)
        most = 128 * 4 ** min(4, ((max(n, _LEAST_DRAWS) // _LEAST_DRAWS).bit_length() - 1) // 2)
        return with_fields(
            super().prepare(model, call, key), _largest_round=most, _thresholds=call.thresholds
        )

    def _described(
        self, estimate: TailEstimate, noise: PyTree, key: PRNGKeyArray, gains: Callable[[], Any]
    ) -> TailEstimate:
        is_uneven = jnp.abs(estimate._errors.es_skewness) > _MOST_SKEWNESS
        estimate = with_fault(estimate, first_fault((is_uneven, Status.NOT_CONVERGED)))
        plan, space = estimate.state.plan.on(noise, key)
        used = 1 - estimate.state.pilot_cost.astype(estimate.cost.dtype) / estimate.cost
        draws, var_ratio, es_ratio = (
            jnp.where(is_unusable(estimate.status), jnp.nan, x) for x in gains()
        )
        mixture, shifts = plan.mixture, space.in_noise_units(plan.mixture.shifts)
        return ImportanceEstimate._extending(
            estimate,
            proposal=Proposal(shifts, mixture.shares * (1 - plan.plain), plan.plain),
            effective_sample_size=draws,
            var_variance_ratio=var_ratio * used,
            es_variance_ratio=es_ratio * used,
        )
