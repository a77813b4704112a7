"""`methods.Importance`: the method for rare tails.

Plain draws reach a tail of probability p once in 1 / p times. Draws from another density q, each
weighted by the likelihood ratio w = noise / q, give the same means, and can reach it every other
time. A draw's relative second moment is the mean, under the ideal density, of the *importance
ratio*: that density over q. So q must cover every part of the tail that matters.

`_target.py` has the ideal density, and `_mixture.py` the family of q. `_pilot.py` climbs into the
tail by the cross-entropy method (Rubinstein and Kroese, 2004), with the EM fit of `_fit.py`, and
the chains of `_chains.py` look for what the fit misses. The run itself is the last check: it is
doubted if a few of its draws carry its variance.

A *point* is a draw of the noise laid out as one vector by `ShiftSpace`, and an *entry* is one of
its coordinates. A *level* is a level alpha, and a *mode* a separate region of the tail.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import Columns, as_count, column, stop_gradient
from jaxrisk._engine import Budget, DrawLane, most_at_once
from jaxrisk._methods._importance._chains import PointLoss, Sizes
from jaxrisk._methods._importance._pilot import Climb
from jaxrisk._methods._method import Sampling, with_fields
from jaxrisk._methods._pilot import Pilot
from jaxrisk._methods._request import Call
from jaxrisk._summaries import TailEstimate, is_unusable, starved_factor
from jaxrisk.noise import ShiftSpace, one_draw

# A round is held to a 32nd of `n`, rounded down to 128 x 4^k for k up to 4, as each size compiles.
_SMALLEST_ROUND, _MOST_GROWTH, _LEAST_DRAWS = 128, 4, 4096


class Proposal(NamedTuple):
    """The law that was drawn from: the noise with its centre moved by one of several shifts.

    A component may also be wider than the noise, or have large entries, which this does not show.

    Attributes:
        shifts: Shaped like a draw of the noise, with one more axis in front. It is None for parts
            that were not shifted.
        shares: How often each shift was used. Most are 0.
        plain: The share of the draws that came from the noise itself.
    """

    shifts: PyTree
    shares: Array
    plain: Array


class ImportanceEstimate(TailEstimate):
    """A `TailEstimate` from importance sampling.

    Attributes:
        proposal: The law that was drawn from, with its `shifts`, `shares` and `plain` share.
        effective_sample_size: How many equally weighted draws beyond the VaR the run is worth.
        var_variance_ratio: The variance on plain draws over the variance here, at equal cost.
        es_variance_ratio: The same for ES.

    >>> model, method = Model(lambda x: x, noise.Normal()), methods.Importance()
    >>> estimate = var_es(model, 0.99999, key=jax.random.key(0), n=2**17, method=method)
    >>> print(f"{estimate.proposal.shares @ estimate.proposal.shifts:.0f}")
    4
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
    laws, and single large entries. Markov chains, whose moves ignore it, then look for parts of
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
        self._largest_round, self._thresholds = _SMALLEST_ROUND, None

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
        n = as_count("n", call.n, least=1 if call.resumes else _LEAST_DRAWS)
        growth = ((max(n, _LEAST_DRAWS) // _LEAST_DRAWS).bit_length() - 1) // 2
        most = _SMALLEST_ROUND * 4 ** min(_MOST_GROWTH, growth)
        return with_fields(
            super().prepare(model, call, key), _largest_round=most, _thresholds=call.thresholds
        )

    def _described(
        self, estimate: TailEstimate, noise: PyTree, key: PRNGKeyArray, gains: Callable[[], Any]
    ) -> TailEstimate:
        plan, space = estimate.state.plan.on(noise, key)
        used = 1 - estimate.state.pilot_cost.astype(estimate.cost.dtype) / estimate.cost
        # The ratios are those of the error bars as they are reported.
        widening = starved_factor(estimate._errors.es_skewness)
        draws, var_ratio, es_ratio = (
            jnp.where(is_unusable(estimate.status), jnp.nan, x) for x in gains()
        )
        mixture, shifts = plan.mixture, space.in_noise_units(plan.mixture.shifts)
        return ImportanceEstimate._extending(
            estimate,
            proposal=Proposal(shifts, mixture.shares * (1 - plan.plain), plan.plain),
            effective_sample_size=draws,
            var_variance_ratio=var_ratio * (used / widening**2),
            es_variance_ratio=es_ratio * (used / widening**2),
        )
