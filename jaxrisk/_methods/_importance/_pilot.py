"""The pilot of importance sampling: rounds of draws that climb into the tail, and their check.

This is the cross-entropy method. Each round draws from the mixture fitted so far, raises the
thresholds as far as the draws allow, and adds the draws beyond them to a sample of the tail, to
which the mixture is fitted anew. It costs from a tenth to a half of the run.

Draws from a mixture cannot show what it misses, so once the thresholds are reached, Markov chains
check each mixture. What they measure is the *importance ratio*, the target's density over the
mixture's. A part of the tail with the share s and the ratio r gets n s / r of a run's n draws.

One point with a large ratio may be all that was ever seen of a mode, and is too little to fit to.
So the worst points seen, by any draw or chain, are each given chains of their own, as in splitting.
Those spread over the mode, and join the next fit. Draws from that mixture then weigh the mode, and
it stays or proves negligible. The pilot ends on a mixture that it has checked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import Status, first_fault
from jaxrisk._engine import without_weightless
from jaxrisk._methods._importance._chains import (
    Outliers,
    PointLoss,
    Schedule,
    Sizes,
    TailChains,
    evaluate_round,
    unseen_shares,
)
from jaxrisk._methods._importance._fit import Particles, fit_mixture
from jaxrisk._methods._importance._mixture import (
    LEAST_PLAIN,
    ImportancePlan,
    Mixture,
    Stretch,
    capped_exp,
    dot,
    select_rows,
)
from jaxrisk._methods._importance._target import TailSample, Target, radius_of
from jaxrisk._methods._pilot import Pilot
from jaxrisk._summaries import select
from jaxrisk.noise import sibling

_MOST_CLIMBS, _MOST_ROUNDS = 12, 24
# The shares of the budget that may go on the climb, on improving a sound mixture, and on refits.
_TO_CLIMB, _TO_IMPROVE, _TO_REFIT = 0.25, 0.3, 0.5
# The pilot climbs no further than this, toward a threshold that the loss may never reach.
_DEEPEST = 1e-14
# A chain with a lower importance ratio is in a mode that has been drawn from and is negligible.
_NEGLIGIBLE = 0.1
# A share of the tail below this moves no figure: the best runs have errors of a few thousandths.
_NEGLIGIBLE_SHARE = 1e-4
# The run drops draws whose weight is under 1e-23. If a fiftieth of the mean excess, and so this
# share of the target, lies within a factor of 1,000 of that, the ES rests on what cannot be drawn.
_EDGE_RATIO, _MOST_AT_THE_EDGE = 1e20, 0.003
# The loss's gradient is taken at so many points a round, and so many show if it has a low rank.
_MOST_SLOPES, _SLOPES_FOR_A_RANK = 1024, 128
# Under the best shift for a half-space, the mean importance ratio is about the tail's radius.
# A fit whose mean passes this many radii is uneven.
_UNEVEN_RADII = 20
# A chain joins the fit if its importance ratio is this many times the mean.
_JOINING_RATIO = 4
# The chains that join have up to this weight in the fit, beside 1 for the sample of the tail.
_WEIGHT_OF_CHAINS = 0.5
# A mixture is good enough once its mean log importance ratio is within the first of these of a
# best shift's, or has fallen by less than the second in a round.
_NEAR_BEST, _LEAST_PROGRESS = 0.15, 0.1
# One chain in this many may be moved to a point that the mixture misses.
_SPLITTING_STRIDE = 4
# This many moved chains that the run could not reach, even once they have settled, are a doubt.
_STRANDED_CHAINS = 2


class _Marks(NamedTuple):
    """What has happened to each chain.

    Attributes:
        is_moved: It was put on a point that the mixture missed, and so stands for no known share.
        is_new: It began in the last round, and has yet to forget how wide it was drawn.
        has_joined: It has been in a fit.
        is_cleared: Its mode has since proved negligible.
    """

    is_moved: Array
    is_new: Array
    has_joined: Array
    is_cleared: Array


class _State(NamedTuple):
    mixture: Mixture
    sample: TailSample
    target: Target
    chains: TailChains
    marks: _Marks
    schedule: Schedule
    # The mean log importance ratio, if the mixture was fitted to the tail alone. Else infinite.
    divergence: Array
    is_settled: Array
    has_slopes: Array
    nan_mass: Array
    # The share of the target that lies almost too far out to be weighted.
    at_the_edge: Array
    plain: Array
    is_unsound: Array
    rounds: Array
    cost: Array
    goes_on: Array


class Climb(NamedTuple):
    """A pilot for the `goals`: tail probabilities, or if `in_loss_units` thresholds.

    On a mesh, every device runs the same pilot.
    """

    loss: PointLoss
    goals: Array
    in_loss_units: bool
    budget: Array
    sizes: Sizes
    key: PRNGKeyArray

    def run(self) -> Pilot:
        end = jax.lax.while_loop(
            lambda state: state.goes_on, lambda x: self._round(x), self._first()
        )
        # Chains may go where the loss is not defined. That matters only if the noise goes there.
        met_nan = end.nan_mass > _NEGLIGIBLE_SHARE * self._least_tail(end.target)
        doubt = first_fault(
            (met_nan, Status.NAN_LOSS),
            ((end.at_the_edge > _MOST_AT_THE_EDGE) & (not self.in_loss_units), Status.HEAVY_TAIL),
            (end.is_unsound, Status.NOT_CONVERGED),
        )
        return Pilot(ImportancePlan.of(end.mixture, end.plain, met_nan), end.cost, doubt)

    def _first(self) -> _State:
        space, sizes, ones = self.loss.space, self.sizes, jnp.ones_like(self.goals)
        sample = TailSample.empty(sizes.kept, space)
        target = Target(ones * jnp.inf, ones > 0, ones, ones)
        none, zero = jnp.zeros(sizes.chains, bool), jnp.zeros_like(self.budget)
        no, exploring = jnp.asarray(False), sizes.exploration(self.budget, space.dimension)
        return _State(
            mixture=Mixture.first(space, self._reach(target)),
            sample=sample,
            target=target,
            chains=TailChains.at(sample.points[: sizes.chains], sample.losses[: sizes.chains]),
            marks=_Marks(none, ~none, none, none),
            schedule=Schedule(jnp.int32(0), jnp.int32(0), exploring),
            divergence=zero + jnp.inf,
            is_settled=no,
            has_slopes=~no,
            nan_mass=zero,
            at_the_edge=zero,
            plain=zero,
            is_unsound=no,
            rounds=jnp.int32(0),
            cost=jnp.int32(0),
            goes_on=~no,
        )

    def _round(self, state: _State) -> _State:
        space, sizes, mixture, dtype = self.loss.space, self.sizes, state.mixture, self.budget.dtype
        key, schedule = sibling(self.key, state.rounds + 1, 0), state.schedule
        points, losses, chains, outliers = evaluate_round(
            self.loss, sizes, mixture, state.chains, schedule, state.target,
            self._reach(state.target), key,
        )  # fmt: skip
        cost = state.cost + sizes.draws + sizes.chains * (schedule.due - schedule.taken)
        left, has_chains = self.budget - cost.astype(dtype), schedule.due > 0

        # The new draws join the sample of the tail, and the thresholds rise.
        logs = mixture.log_ratios(space, jnp.concatenate([points, chains.points]))
        ratios, at_chains = jnp.split(dot(mixture.shares, capped_exp(logs)), [sizes.draws])
        ratios = LEAST_PLAIN + (1 - LEAST_PLAIN) * ratios
        nan_mass = jnp.mean(jnp.where(jnp.isnan(losses), 1 / ratios, 0))
        losses = without_weightless(jnp.where(jnp.isnan(losses), -jnp.inf, losses), 1 / ratios)
        pool = state.sample.pooled(points, losses, state.target(losses), ratios)
        target, is_deep = self._target(pool)
        chain_targets, target_ratios = jnp.split(
            target(jnp.concatenate([chains.losses, pool.losses])), [sizes.chains]
        )
        pool = pool._replace(target_ratios=target_ratios)
        has_halved = target.probabilities.min() <= state.target.probabilities.min() / 2
        is_there = is_deep | ((state.rounds > 1) & ~has_halved)
        in_pool = jnp.where(pool.weights > 0, pool.target_ratios / pool.ratios, 1)
        divergence, variance, if_plain = dot(
            jnp.stack([jnp.log(in_pool), in_pool, pool.target_ratios]), pool.weights
        )
        plain = _plain_share(target, variance, if_plain)

        # The chains check the mixture that those draws came from.
        marks = state.marks
        on_chains = jnp.where(has_chains, chain_targets / (plain + (1 - plain) * at_chains), 0)
        seems_negligible = marks.has_joined & (on_chains < _NEGLIGIBLE) & (on_chains > 0)
        # A chain that could not leave its wide start says nothing of its mode's typical points.
        is_stuck = seems_negligible & chains.is_in_thin_mode & ~marks.is_cleared
        is_cleared = marks.is_cleared | (seems_negligible & ~is_stuck)
        on_chains = jnp.where(is_cleared & (on_chains > 0), 1, on_chains)
        on_chains = jnp.where(is_stuck, 2 * left, on_chains)
        misses, needs_refit = self._check(on_chains, marks.is_moved, variance, left)
        joining = _JOINING_RATIO * jnp.minimum(variance, _UNEVEN_RADII * target.radius)

        # Beyond this ratio, a part of the tail as large as the run's error gets less than one draw.
        limit = jnp.maximum(jnp.sqrt(jnp.maximum(left, 0) * variance), joining)
        # The weights of the first, wide draws say little. Later a light point is in a known mode.
        counts = (schedule.taken == 0) | (pool.weights > _NEGLIGIBLE_SHARE)
        seen = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            outliers,
            Outliers(chains.points, chains.losses, on_chains),
            Outliers(pool.points, pool.losses, jnp.where(counts & has_chains, in_pool, 0)),
        )
        worst = seen.importance_ratios.max()
        needs_refit |= worst > left
        # Moved chains that settle where the mixture is missing are that mode's best sample.
        stays = (on_chains > limit) | (marks.is_moved & marks.has_joined & ~is_cleared)
        joins = stays | (needs_refit & (on_chains > joining))

        def affords(share: float) -> Array:
            another = sizes.draws + sizes.chains * sizes.steps
            return cost.astype(dtype) + another <= share * self.budget

        is_best = divergence < jnp.log(target.radius + 1) + _NEAR_BEST
        is_best |= divergence > state.divergence - _LEAST_PROGRESS
        improves = (~(state.is_settled & is_best) | (worst > limit)) & affords(_TO_IMPROVE)
        must = (needs_refit | ~is_there) & affords(_TO_REFIT)
        goes_on = ~has_chains | ((improves | must) & (state.rounds + 1 < _MOST_ROUNDS))
        starts = is_there | ~affords(_TO_CLIMB) | (state.rounds + 1 >= _MOST_CLIMBS)

        sample = pool.thinned(sizes.kept, state.rounds)
        state = _State(
            mixture=mixture,
            sample=sample,
            target=target,
            chains=chains,
            marks=marks._replace(has_joined=marks.has_joined | joins, is_cleared=is_cleared),
            schedule=schedule._replace(taken=schedule.due),
            divergence=jnp.where(state.is_settled, divergence, jnp.inf),
            is_settled=is_there & ~needs_refit,
            has_slopes=state.has_slopes,
            nan_mass=jnp.maximum(state.nan_mass, nan_mass),
            at_the_edge=jnp.sum(jnp.where(pool.ratios > _EDGE_RATIO, pool.weights, 0)),
            plain=plain,
            is_unsound=misses | ~is_there,
            rounds=state.rounds + 1,
            cost=cost,
            goes_on=goes_on,
        )
        state = self._refitted(state, joins, chain_targets, starts & ~has_chains, key)
        return self._with_next_chains(state, seen, limit, stays, starts)

    def _with_next_chains(
        self, state: _State, seen: Outliers, limit: Array, stays: Array, starts: Array
    ) -> _State:
        """With the chains of the next round, and their steps.

        Until the chains have begun, they wait on points of the sample. Later, some are moved to the
        points `seen` whose importance ratios pass the `limit`, but for each that `stays`.
        """
        sizes, marks, schedule = self.sizes, state.marks, state.schedule
        has_chains, index = schedule.taken > 0, np.arange(sizes.chains, dtype=np.int32)
        ratios, rows = jax.lax.top_k(seen.importance_ratios, sizes.chains // _SPLITTING_STRIDE)
        missed = jnp.sum(ratios > limit, dtype=jnp.int32)
        rows = rows[jax.lax.rem(index // _SPLITTING_STRIDE, jnp.maximum(missed, 1))]
        moves = (index % _SPLITTING_STRIDE == 0) & (missed > 0) & ~stays

        moved = TailChains.at(seen.points[rows], seen.losses[rows])
        waiting = TailChains.at(state.sample.points[index], state.sample.losses[index])
        chains = select_rows(moves, moved, state.chains)
        is_new = moves | ~has_chains
        more = jnp.where(missed > 0, sizes.steps, sizes.steps // 2)
        more = jnp.where(has_chains, more, jnp.where(starts, schedule.exploring + sizes.steps, 0))
        return state._replace(
            chains=jax.tree.map(lambda x, y: jnp.where(has_chains, x, y), chains, waiting),
            marks=_Marks(
                marks.is_moved | moves, is_new, marks.has_joined & ~moves, marks.is_cleared & ~moves
            ),
            schedule=schedule._replace(due=schedule.taken + more.astype(jnp.int32)),
        )

    def _target(self, pool: TailSample) -> tuple[Target, Array]:
        """At the goals if enough draws pass them, and whether they do. Else as high as they go."""
        losses, masses = pool.losses, pool.masses
        wanted = self.goals if self.in_loss_units else select(losses, self.goals, masses)
        enough = max(24, self.sizes.draws // 16)
        highest, _ = jax.lax.top_k(jnp.where(masses > 0, losses, -jnp.inf), enough)
        is_deep = wanted.max() <= highest[max(16, enough // 4)]
        target = Target.of(
            jnp.where(is_deep, wanted, jnp.minimum(wanted, highest[-1])), losses, masses
        )
        return target, is_deep | (target.probabilities.min() < _DEEPEST)

    def _check(
        self, importance_ratios: Array, is_moved: Array, variance: Array, left: Array
    ) -> tuple[Array, Array]:
        """Whether the run would miss a part of the tail that matters; and whether to refit.

        It is refitted for a part that a quarter of the run, or 2^15 draws, would barely reach. A
        share is allowed for if it is that of one chain, or within the run's relative error.
        """
        draws = jnp.stack([left, jnp.minimum(left / 4, 2**15)])
        unseen = unseen_shares(jnp.where(is_moved, 0, importance_ratios), draws)
        allowed = 1.5 / jnp.sum(~is_moved).astype(left.dtype)
        allowed += jnp.minimum(jnp.sqrt(variance / left), 0.05)
        stranded = jnp.sum(is_moved & (importance_ratios > left)) >= _STRANDED_CHAINS
        return (unseen[0] > allowed) | stranded, unseen[1] > allowed

    def _refitted(
        self, state: _State, joins: Array, chain_targets: Array, starts: Array, key: PRNGKeyArray
    ) -> _State:
        """With a mixture fitted to the sample and to the chains that join, if the pilot goes on."""
        space, sample, count = self.loss.space, state.sample, self.sizes.chains
        points = jnp.concatenate([state.chains.points, sample.points])
        # The mass of a chain's mode is not known until it has been drawn from.
        of_chains = joins.astype(space.dtype) * (_WEIGHT_OF_CHAINS / count)
        weights = jnp.concatenate([of_chains, sample.tempered_weights()])
        slopes = None
        if self.sizes.kept >= 512 and self.loss.wants_slopes(key):
            state, slopes = self._slopes(state, points, starts, sibling(key, np.uint32(1), 1))
        particles = Particles(
            points,
            space.standardise(points),
            weights / weights.sum(),
            jnp.concatenate([chain_targets, sample.target_ratios]),
            slopes,
            jnp.pad(state.marks.is_new.astype(space.dtype), (0, len(points) - count)),
            state.target.radius,
        )
        fitted, ratios = fit_mixture(space, particles, state.mixture, state.goes_on)
        is_sound = jnp.isfinite(ratios.sum() + jnp.sum(fitted.shifts) + fitted.shares[0])
        mixture, ratios = jax.lax.cond(
            is_sound, lambda: (fitted, ratios[count:]), lambda: (state.mixture, sample.ratios)
        )
        return state._replace(mixture=mixture, sample=sample._replace(ratios=ratios))

    def _slopes(
        self, state: _State, points: Array, starts: Array, key: PRNGKeyArray
    ) -> tuple[_State, Array]:
        """At the chains and at the heaviest points, for as long as the loss has any."""
        some, asks = points[: min(_MOST_SLOPES, self.sizes.kept)], state.has_slopes & state.goes_on
        slopes = jax.lax.cond(
            asks, lambda: self.loss.slopes(some, key), lambda: jnp.zeros_like(some)
        )
        # Where the tail's edge curves round the centre, a slope only repeats its point, unless the
        # slopes keep to a subspace. Their mean squared cosine is one over its dimension.
        few = slopes[self.sizes.chains :][:_SLOPES_FOR_A_RANK]
        cosines = dot(few, few.T) * (1 - jnp.eye(len(few), dtype=few.dtype))
        in_a_subspace = jnp.mean(cosines**2) * Stretch.rank(some.shape[1]) > 1
        furthest = jnp.maximum(self._reach(state.target) + 3, points.shape[1] ** 0.5 / 2)
        is_useful = (jnp.sum(some * slopes, axis=1) < furthest) | in_a_subspace
        is_useful |= np.arange(len(some)) < self.sizes.chains
        cost = state.cost + len(some) * asks.astype(jnp.int32)
        # A loss that is flat so far may have slopes where the chains go.
        has_slopes = jnp.any(slopes != 0) | starts
        slopes = jnp.pad(
            jnp.where(is_useful[:, None], slopes, 0), ((0, len(points) - len(some)), (0, 0))
        )
        return state._replace(cost=cost, has_slopes=has_slopes), slopes

    def _least_tail(self, target: Target) -> Array:
        """The least tail probability, or a guess at it."""
        goal = 1e-4 if self.in_loss_units else self.goals.min()
        return jnp.minimum(target.probabilities.min(), goal)

    def _reach(self, target: Target) -> Array:
        return radius_of(self._least_tail(target))


def _plain_share(target: Target, variance: Array, if_plain: Array) -> Array:
    """From the second moments under the mixture and on plain draws.

    Weights only add noise to a level that most draws pass, and an uneven fit needs more of a guard.
    """
    is_shallow = (target.probabilities > 0.6) & (target.mean_excesses > 0)
    plain = jnp.where(variance > _UNEVEN_RADII * target.radius, 1 / 8, LEAST_PLAIN)
    plain = jnp.where(is_shallow.any() | (variance > if_plain), 1 / 2, plain)
    return jnp.where(is_shallow.all(), 1, plain).astype(variance.dtype)
