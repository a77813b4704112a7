"""The pilot of importance sampling: rounds of draws that climb into the tail, and their check.

This is the cross-entropy method. Each round draws from the mixture fitted so far, raises the
thresholds as far as the draws allow, and adds the draws beyond them to a sample of the tail, to
which the mixture is fitted anew. The *goals* are the tails that were asked for, where the
thresholds stop. The pilot may take half the draws of a short run, and takes few of a long one.

Draws from a mixture cannot show what it misses, so once the thresholds are reached, Markov chains
check each mixture. What they measure is the *importance ratio*, the target's density over the
mixture's. A part of the tail with the share s and the ratio r gets n s / r of a run's n draws.
Bare `ratios` are the mixture's density over the noise's, and `target_ratios` the target's. The
*radius* is how many standard deviations out the tail lies, and *slopes* are unit gradients.

One point with a large ratio may be all that was ever seen of a mode, and is too little to fit to.
So the worst points seen, by any draw or chain, are each given chains of their own, as in splitting.
Those spread over the mode, and join the next fit. Draws from that mixture then weigh the mode, and
it stays or proves negligible. The pilot ends on a mixture that it has checked.

`Climb._round` is the place to start. The pilot ends when neither the chains nor the gain of the
last fit call for another round, or when its rounds or its share of the draws run out. If it is then
short of the goals, or the run would miss a part of the tail, the result is `NOT_CONVERGED`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import Status, dot, first_fault
from jaxrisk._engine import without_weightless
from jaxrisk._methods._importance._chains import (
    Outliers,
    PilotRound,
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
    select_rows,
)
from jaxrisk._methods._importance._target import TailSample, Target, radius_of
from jaxrisk._methods._pilot import Pilot
from jaxrisk._summaries import select
from jaxrisk.noise import sibling

# The numbers here were tuned on the hard tails of the benchmarks, unless a comment derives them.

# The most rounds before the chains start, and in all.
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
# In a refit, a chain joins if its importance ratio is this many times the mean.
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
# A threshold goes no higher than leaves a sixteenth of a round's draws beyond it, or at least the
# first of these numbers. The goal counts as reached with a quarter of that, or at least the second.
_ELITE_DRAWS, _DRAWS_AT_THE_GOAL = 24, 16
# The mixture is refitted for a part of the tail that a quarter of the run would barely reach, or so
# many draws. A part may go unseen if it is within the run's relative error, up to this share.
_DRAWS_TO_REACH, _MOST_UNSEEN_SHARE = 2**15, 0.05
# A sample of fewer points is too small for slopes to pay.
_LEAST_KEPT_FOR_SLOPES = 512
# Thresholds come with no probabilities, so their tail is taken to be at least this rare.
_GUESSED_TAIL = 1e-4
# Weights only add noise to a level that this share of plain draws passes.
_SHALLOW = 0.6
# The shares of plain draws in the run: after an uneven fit, and where weights may do harm.
_PLAIN_IF_UNEVEN, _PLAIN_IF_HARMFUL = 1 / 8, 1 / 2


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
    """The pilot between two rounds.

    Attributes:
        divergence: The mean log importance ratio, or infinity unless the last round was settled.
        is_settled: The goals were reached, and the chains asked for no refit.
        has_slopes: The loss's gradient is still worth asking for.
        nan_mass: The largest probability of a NaN loss that a round has measured.
        at_the_edge: The share of the target that lies almost too far out to be weighted.
        plain: The share of the run to draw from the noise itself.
        is_unsound: A run on this mixture would miss a part of the tail.
    """

    mixture: Mixture
    sample: TailSample
    target: Target
    chains: TailChains
    marks: _Marks
    schedule: Schedule
    divergence: Array
    is_settled: Array
    has_slopes: Array
    nan_mass: Array
    at_the_edge: Array
    plain: Array
    is_unsound: Array
    rounds: Array
    cost: Array
    goes_on: Array


class _Sampled(NamedTuple):
    """What a round's draws show of the mixture that they came from.

    Attributes:
        pool: The sample of the tail, with those draws.
        target: With its thresholds raised.
        is_there: They have reached the goals, or rise no further.
        nan_mass: The probability of a NaN loss.
        in_pool: The importance ratio of each point of the pool.
        divergence: The mean of its logarithm.
        second_moment: Its mean, which is the relative second moment of one draw.
        plain: As in `_State`.
        chain_targets: The target's density over the noise's, at each chain.
        on_chains: The importance ratio at each chain, or 0 before they have begun.
    """

    pool: TailSample
    target: Target
    is_there: Array
    nan_mass: Array
    in_pool: Array
    divergence: Array
    second_moment: Array
    plain: Array
    chain_targets: Array
    on_chains: Array


class _Verdict(NamedTuple):
    """What the chains say of a mixture.

    Attributes:
        seen: The points of the round that may lie in a mode that it misses.
        limit: The importance ratio above which such a point is given chains of its own.
        stays: The chains that are not to be moved.
        joins: The chains that join the next fit.
        misses: A run on this mixture would miss a part of the tail.
    """

    marks: _Marks
    seen: Outliers
    limit: Array
    stays: Array
    joins: Array
    misses: Array
    needs_refit: Array


class Climb(NamedTuple):
    """A pilot for the `goals`: tail probabilities, or if `in_loss_units` thresholds.

    `budget` is the draws of the pilot and the run together. On a mesh, every device runs the same
    pilot.
    """

    loss: PointLoss
    goals: Array
    in_loss_units: bool
    budget: Array
    sizes: Sizes
    key: PRNGKeyArray

    def run(self) -> Pilot:
        """The last mixture, as a plan; with the cost, and any doubt."""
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
        """Draw from the mixture, check it, and refit it if the pilot is to go on."""
        sizes, schedule, dtype = self.sizes, state.schedule, self.budget.dtype
        key, has_chains = sibling(self.key, state.rounds + 1, 0), schedule.due > 0
        drawn = evaluate_round(
            self.loss, sizes, state.mixture, state.chains, schedule, state.target,
            self._reach(state.target), key,
        )  # fmt: skip
        cost = state.cost + sizes.draws + sizes.chains * (schedule.due - schedule.taken)
        found = self._sampled(state, drawn)
        verdict = self._verdict(state, drawn, found, self.budget - cost.astype(dtype))

        def affords(share: float) -> Array:
            another = sizes.draws + sizes.chains * sizes.steps
            return cost.astype(dtype) + another <= share * self.budget

        is_best = found.divergence < jnp.log(found.target.radius + 1) + _NEAR_BEST
        is_best |= found.divergence > state.divergence - _LEAST_PROGRESS
        has_outlier = verdict.seen.importance_ratios.max() > verdict.limit
        improves = (~(state.is_settled & is_best) | has_outlier) & affords(_TO_IMPROVE)
        must = (verdict.needs_refit | ~found.is_there) & affords(_TO_REFIT)
        starts = found.is_there | ~affords(_TO_CLIMB) | (state.rounds + 1 >= _MOST_CLIMBS)

        pool = found.pool
        state = state._replace(
            sample=pool.thinned(sizes.kept, state.rounds),
            target=found.target,
            chains=drawn.chains,
            marks=verdict.marks,
            schedule=schedule._replace(taken=schedule.due),
            divergence=jnp.where(state.is_settled, found.divergence, jnp.inf),
            is_settled=found.is_there & ~verdict.needs_refit,
            nan_mass=jnp.maximum(state.nan_mass, found.nan_mass),
            at_the_edge=jnp.sum(jnp.where(pool.ratios > _EDGE_RATIO, pool.weights, 0)),
            plain=found.plain,
            is_unsound=verdict.misses | ~found.is_there,
            rounds=state.rounds + 1,
            cost=cost,
            goes_on=~has_chains | ((improves | must) & (state.rounds + 1 < _MOST_ROUNDS)),
        )
        state = self._refitted(state, verdict.joins, found.chain_targets, starts & ~has_chains, key)
        return self._with_next_chains(state, verdict, starts)

    def _sampled(self, state: _State, drawn: PilotRound) -> _Sampled:
        """The new draws join the sample of the tail, and the thresholds rise."""
        mixture, chains, losses = state.mixture, drawn.chains, drawn.losses
        logs = mixture.log_ratios(self.loss.space, jnp.concatenate([drawn.points, chains.points]))
        ratios, at_chains = jnp.split(dot(mixture.shares, capped_exp(logs)), [self.sizes.draws])
        ratios = LEAST_PLAIN + (1 - LEAST_PLAIN) * ratios
        nan_mass = jnp.mean(jnp.where(jnp.isnan(losses), 1 / ratios, 0))
        losses = without_weightless(jnp.where(jnp.isnan(losses), -jnp.inf, losses), 1 / ratios)
        pool = state.sample.pooled(drawn.points, losses, state.target(losses), ratios)
        target, is_deep = self._target(pool)
        chain_targets, target_ratios = jnp.split(
            target(jnp.concatenate([chains.losses, pool.losses])), [self.sizes.chains]
        )
        pool = pool._replace(target_ratios=target_ratios)
        has_halved = target.probabilities.min() <= state.target.probabilities.min() / 2
        in_pool = jnp.where(pool.weights > 0, pool.target_ratios / pool.ratios, 1)
        divergence, second_moment, if_plain = dot(
            jnp.stack([jnp.log(in_pool), in_pool, pool.target_ratios]), pool.weights
        )
        plain = _plain_share(target, second_moment, if_plain)
        on_chains = chain_targets / (plain + (1 - plain) * at_chains)
        return _Sampled(
            pool=pool,
            target=target,
            is_there=is_deep | ((state.rounds > 1) & ~has_halved),
            nan_mass=nan_mass,
            in_pool=in_pool,
            divergence=divergence,
            second_moment=second_moment,
            plain=plain,
            chain_targets=chain_targets,
            on_chains=jnp.where(state.schedule.due > 0, on_chains, 0),
        )

    def _verdict(self, state: _State, drawn: PilotRound, found: _Sampled, left: Array) -> _Verdict:
        """The chains check the mixture, for a run of the draws that are `left`."""
        marks, chains, pool, on_chains = state.marks, drawn.chains, found.pool, found.on_chains
        seems_negligible = marks.has_joined & (on_chains < _NEGLIGIBLE) & (on_chains > 0)
        # A chain that could not leave its wide start says nothing of its mode's typical points.
        is_stuck = seems_negligible & chains.is_in_thin_mode & ~marks.is_cleared
        is_cleared = marks.is_cleared | (seems_negligible & ~is_stuck)
        on_chains = jnp.where(is_cleared & (on_chains > 0), 1, on_chains)
        on_chains = jnp.where(is_stuck, 2 * left, on_chains)
        misses, needs_refit = self._misses(on_chains, marks.is_moved, found.second_moment, left)
        uneven = _UNEVEN_RADII * found.target.radius
        joining = _JOINING_RATIO * jnp.minimum(found.second_moment, uneven)

        # Beyond this ratio, a part of the tail as large as the run's error gets less than one draw.
        limit = jnp.maximum(jnp.sqrt(jnp.maximum(left, 0) * found.second_moment), joining)
        # The weights of the first, wide draws say little. Later a light point is in a known mode.
        counts = (state.schedule.taken == 0) | (pool.weights > _NEGLIGIBLE_SHARE)
        in_pool = jnp.where(counts & (state.schedule.due > 0), found.in_pool, 0)
        seen = jax.tree.map(
            lambda *parts: jnp.concatenate(parts),
            drawn.outliers,
            Outliers(chains.points, chains.losses, on_chains),
            Outliers(pool.points, pool.losses, in_pool),
        )
        needs_refit |= seen.importance_ratios.max() > left
        # Moved chains that settle where the mixture is missing are that mode's best sample.
        stays = (on_chains > limit) | (marks.is_moved & marks.has_joined & ~is_cleared)
        joins = stays | (needs_refit & (on_chains > joining))
        marks = marks._replace(has_joined=marks.has_joined | joins, is_cleared=is_cleared)
        return _Verdict(marks, seen, limit, stays, joins, misses, needs_refit)

    def _with_next_chains(self, state: _State, verdict: _Verdict, starts: Array) -> _State:
        """With the chains of the next round, and their steps.

        Until the pilot `starts` them, the chains wait on points of the sample. Later, some are
        moved to the points that the mixture misses.
        """
        seen = verdict.seen
        sizes, marks, schedule = self.sizes, state.marks, state.schedule
        has_chains, index = schedule.taken > 0, np.arange(sizes.chains, dtype=np.int32)
        ratios, rows = jax.lax.top_k(seen.importance_ratios, sizes.chains // _SPLITTING_STRIDE)
        missed = jnp.sum(ratios > verdict.limit, dtype=jnp.int32)
        rows = rows[jax.lax.rem(index // _SPLITTING_STRIDE, jnp.maximum(missed, 1))]
        moves = (index % _SPLITTING_STRIDE == 0) & (missed > 0) & ~verdict.stays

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
        """The target at the goals, or else as high as enough draws go; and whether it is there."""
        losses, masses = pool.losses, pool.masses
        wanted = self.goals if self.in_loss_units else select(losses, self.goals, masses)
        enough = max(_ELITE_DRAWS, self.sizes.draws // 16)
        highest, _ = jax.lax.top_k(jnp.where(masses > 0, losses, -jnp.inf), enough)
        is_deep = wanted.max() <= highest[max(_DRAWS_AT_THE_GOAL, enough // 4)]
        target = Target.of(
            jnp.where(is_deep, wanted, jnp.minimum(wanted, highest[-1])), losses, masses
        )
        return target, is_deep | (target.probabilities.min() < _DEEPEST)

    def _misses(
        self, importance_ratios: Array, is_moved: Array, second_moment: Array, left: Array
    ) -> tuple[Array, Array]:
        """Whether the run would miss a part of the tail that matters; and whether to refit.

        The run has so many draws `left`. A share of 1.5 chains is allowed, so one alone passes.
        """
        draws = jnp.stack([left, jnp.minimum(left / 4, _DRAWS_TO_REACH)])
        unseen = unseen_shares(jnp.where(is_moved, 0, importance_ratios), draws)
        allowed = 1.5 / jnp.sum(~is_moved).astype(left.dtype)
        allowed += jnp.minimum(jnp.sqrt(second_moment / left), _MOST_UNSEEN_SHARE)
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
        if self.sizes.kept >= _LEAST_KEPT_FOR_SLOPES and self.loss.wants_slopes(key):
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
        """The loss's slopes at the chains and the heaviest points, for as long as it has any."""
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
        goal = _GUESSED_TAIL if self.in_loss_units else self.goals.min()
        return jnp.minimum(target.probabilities.min(), goal)

    def _reach(self, target: Target) -> Array:
        """About how many standard deviations out the rarest tail lies."""
        return radius_of(self._least_tail(target))


def _plain_share(target: Target, second_moment: Array, if_plain: Array) -> Array:
    """The share of the run to draw from the noise itself, as a defence (Hesterberg, 1995).

    It takes the second moments under the mixture and on plain draws. An uneven fit needs more.
    """
    is_shallow = (target.probabilities > _SHALLOW) & (target.mean_excesses > 0)
    plain = jnp.where(second_moment > _UNEVEN_RADII * target.radius, _PLAIN_IF_UNEVEN, LEAST_PLAIN)
    plain = jnp.where(is_shallow.any() | (second_moment > if_plain), _PLAIN_IF_HARMFUL, plain)
    return jnp.where(is_shallow.all(), 1, plain).astype(second_moment.dtype)
