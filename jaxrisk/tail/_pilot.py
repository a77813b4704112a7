"""The pilot of `importance_var_es`: rounds of draws that climb into the tail.

Each round draws from the noise itself, from scouts that push single entries far out, and from the
mixture fitted so far. All rounds are pooled, weighted by the density of their sum, and the mixture
is fitted anew to a deeper tail. Scouts find the modes that a climb from the centre would miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk.noise._protocol import keys_for
from jaxrisk.noise._space import ShiftSpace
from jaxrisk.sa import Batch
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive
from jaxrisk.tail._mixture import LEAST_PLAIN, Mixture, Particles, capped_exp, fit_mixture
from jaxrisk.tail._select import select
from jaxrisk.tail._tally import ratio

MOST_ROUNDS = 8
_FIRST_TAIL = 0.05
_DEEPENING = 0.02
# Least rounds after the level is reached: one to refine the fit, one to judge it on new draws.
_EXTRA_ROUNDS = 2
_PLAIN, _SCOUTS = 0.1, 0.3
# The weight of the excess, against that of the mere event, in the law to be matched.
_ES_SHARE = 0.15
_PLAIN_CHOICES = (LEAST_PLAIN, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1.0)


class Plan(NamedTuple):
    """What a pilot learns. `plain` is the share of unshifted draws."""

    mixture: Mixture
    plain: Array
    met_nan: Array


def round_size(most: int, dimension: int) -> int:
    """Wide noise needs more draws to fix a shift, as far as the pool fits in memory."""
    wanted = max(4096, 32 * dimension)
    fits = max(256, 2**25 // (MOST_ROUNDS * dimension))
    return 1 << (min(most, wanted, fits).bit_length() - 1)


def run_pilot(
    space: ShiftSpace,
    loss: Callable[[PyTree], Array],
    tails: Array,
    key: PRNGKeyArray,
    size: int,
    at_once: int,
) -> tuple[Plan, Array]:
    """The plan, and the draws that it took. The loss is worked out `at_once` draws at a time."""
    kernel = _Pilot(space, loss, tails, key, size, min(size, at_once))
    budget = Budget.of(MOST_ROUNDS * size, size)
    end = drive(kernel, kernel.init(), None, key, budget, until=lambda pool: pool.finished)
    return end.state.plan, end.spent.steps * size


class _Pool(NamedTuple):
    """Every draw so far, by round; and the mixture that each round drew from."""

    u: Array
    losses: Array
    scout_ratio: Array
    mixtures: Mixture
    plan: Plan
    finished: Array


class _Pilot(eqx.Module):
    """One step is one round. On a mesh, every device runs the same pilot."""

    space: ShiftSpace
    loss: Callable[[PyTree], Array]
    tails: Array
    key: PRNGKeyArray
    size: int
    at_once: int

    def init(self) -> _Pool:
        dtype, dimension = self.tails.dtype, self.space.dimension
        centred = Mixture.single(jnp.zeros(dimension, dtype))
        per_draw = jnp.zeros((MOST_ROUNDS, self.size), dtype)
        return _Pool(
            u=jnp.zeros((MOST_ROUNDS, self.size, dimension), dtype),
            losses=per_draw - jnp.inf,
            scout_ratio=per_draw,
            mixtures=jax.tree.map(lambda x: jnp.zeros((MOST_ROUNDS, *x.shape), x.dtype), centred),
            plan=Plan(centred, jnp.ones((), dtype), jnp.asarray(False)),
            finished=jnp.asarray(False),
        )

    def record(self, pool: _Pool) -> PyTree:
        return pool.plan

    def step(self, pool: _Pool, batch: Batch) -> _Pool:
        keys = jax.random.split(jax.random.fold_in(self.key, batch.index), 4)
        choice_key, draw_key, resample_key, fit_key = keys
        mixture, done = pool.plan.mixture, batch.index + 1
        new = (*self._draw(mixture, choice_key, draw_key), mixture)
        kept = jax.tree.map(lambda old, x: old.at[batch.index].set(x), pool[:4], new)
        pool = _Pool._make((*kept, pool.plan, pool.finished))

        u, losses = pool.u.reshape(-1, pool.u.shape[-1]), pool.losses.ravel()
        weights, by_mixture = self._weights(pool, done)
        nan_mass = jnp.sum(jnp.where(jnp.isnan(losses), weights, 0))
        losses = jnp.where(jnp.isnan(losses), -jnp.inf, losses)
        depth = _FIRST_TAIL * _DEEPENING ** batch.index.astype(u.dtype)
        tails = jnp.maximum(self.tails, jnp.where(done >= MOST_ROUNDS - _EXTRA_ROUNDS, 0, depth))
        events, excesses = jax.vmap(_integrands, (None, None, 0))(
            losses, weights, select(losses, tails, weights)
        )
        target = jnp.mean((1 - _ES_SHARE) * events + _ES_SHARE * excesses, axis=0)
        particles = self._resample(u, target, weights, resample_key)
        fitted = fit_mixture(self.space, particles, _radius(jnp.min(tails)), fit_key)

        mass = target * weights
        is_even = mass.sum() ** 2 > self.size / 4 * jnp.sum(mass**2)
        is_deep = depth <= 1.01 * jnp.min(self.tails) * _DEEPENING**_EXTRA_ROUNDS
        finished = (is_even & is_deep) | (done == MOST_ROUNDS)
        # The last round judges the mixture that it drew from, so it must not replace it.
        keep = finished | ~jnp.isfinite(fitted.shifts.sum() + fitted.shares.sum())
        mixture = jax.tree.map(lambda old, new: jnp.where(keep, old, new), mixture, fitted)
        integrands = jnp.concatenate([events, excesses]).reshape(-1, MOST_ROUNDS, self.size)
        plain = _best_plain_share(
            integrands[:, batch.index], by_mixture[batch.index], pool.scout_ratio[batch.index]
        )
        # Many shifts, or uneven weights, suggest a tail that the mixture covers only in part.
        plain = jnp.where(is_even & (mixture.used <= 4), plain, jnp.maximum(plain, 1 / 8))
        # Scouts may go where the loss is not defined. That matters only if the noise goes there.
        met_nan = nan_mass > 1e-4 * jnp.min(self.tails)
        return pool._replace(plan=Plan(mixture, plain, met_nan), finished=finished)

    def _draw(
        self, mixture: Mixture, choice_key: PRNGKeyArray, draw_key: PRNGKeyArray
    ) -> tuple[Array, Array, Array]:
        """A round's coordinates, its losses, and the scouts' density ratio there."""
        space, dtype = self.space, self.tails.dtype
        push = _radius(jnp.min(self.tails)) * jnp.asarray(space.factorises, dtype)
        up, down = space.parameters(push), space.parameters(-push)
        rate = min(1 / 3, 0.75 / space.dimension)
        dice = jax.random.uniform(choice_key, (self.size, space.dimension), dtype)
        scouts = jnp.where(dice < rate, up[None], jnp.where(dice > 1 - rate, down[None], 0))

        # The draws of each kind come in fixed proportions, spread evenly over the round.
        place = (jnp.arange(self.size, dtype=dtype)[:, None] + 0.5) / self.size
        edges = _PLAIN + _SCOUTS + (1 - _PLAIN - _SCOUTS) * jnp.cumsum(mixture.shares)
        which = jnp.minimum(jnp.sum(place > edges[None], axis=1, dtype=jnp.int32), mixture.used - 1)
        fitted = jax.vmap(space.parameters)(mixture.shifts)[which]
        parameters = jnp.where(
            place < _PLAIN, 0, jnp.where(place < _PLAIN + _SCOUTS, scouts, fitted)
        )

        draws, u, _ = space.draw(parameters, keys_for(space.parts, draw_key))
        chunks = jax.tree.map(lambda x: x.reshape(-1, self.at_once, *x.shape[1:]), draws)
        losses = jax.lax.map(jax.vmap(self.loss), chunks).ravel()
        pushed = sum(capped_exp(space.entry_log_ratios(side, u)) for side in (up, down))
        return u, losses, capped_exp(jnp.sum(jnp.log(1 - 2 * rate + rate * pushed), axis=1))

    def _weights(self, pool: _Pool, done: Array) -> tuple[Array, Array]:
        """The pool's weights, which sum to about 1; and the last mixture's ratio, by round."""
        u = pool.u.reshape(-1, pool.u.shape[-1])

        def add(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            last = jax.tree.map(lambda x: x[index], pool.mixtures).density_ratio(self.space, u)
            return sums[0] + _round_ratio(last, pool.scout_ratio.ravel()), last

        total, last = jax.lax.fori_loop(0, done, add, (jnp.zeros_like(u[:, 0]),) * 2)
        drawn = jnp.arange(len(u), dtype=jnp.int32) < done * self.size
        return jnp.where(drawn, 1 / (self.size * total), 0), last.reshape(MOST_ROUNDS, -1)

    def _resample(self, u: Array, target: Array, weights: Array, key: PRNGKeyArray) -> Particles:
        count = min(self.size, max(1024, 16 * u.shape[1]))
        # A few large weights would leave too few distinct particles to fit to, so cap them.
        hits = jnp.sum((target * weights > 0).astype(u.dtype))
        mass = jnp.minimum(target * weights, jnp.maximum(3 / hits, 1 / (100 + 20 * u.shape[1])))
        edges = jnp.cumsum(mass)
        comb = (jnp.arange(count, dtype=u.dtype) + jax.random.uniform(key, (), u.dtype)) / count
        picks = jnp.searchsorted(edges, comb * edges[-1])
        share = mass[picks] / edges[-1]
        return Particles(u[picks], target[picks], jnp.maximum(share, 1 / count) / count)


def _radius(tail: Array) -> Array:
    """About how many standard deviations out a tail lies."""
    return jnp.sqrt(jnp.maximum(-2 * jnp.log(tail) - 3.5, 2))


def _round_ratio(by_mixture: Array, by_scouts: Array) -> Array:
    return _PLAIN + _SCOUTS * by_scouts + (1 - _PLAIN - _SCOUTS) * by_mixture


def _integrands(losses: Array, weights: Array, threshold: Array) -> tuple[Array, Array]:
    """What VaR and ES average, each scaled to a mean of 1."""
    above = losses > threshold
    # On the topmost atom, the tail is that atom.
    event = jnp.where(above.any(), above, losses == threshold).astype(losses.dtype)
    excess = jnp.where(above & jnp.isfinite(losses - threshold), losses - threshold, 0)
    event, mean_excess = ratio(event, jnp.sum(weights * event)), jnp.sum(weights * excess)
    return event, jnp.where(mean_excess > 0, excess / mean_excess, event)


def _best_plain_share(integrands: Array, by_mixture: Array, by_scouts: Array) -> Array:
    """The share of unshifted draws with the least variance, judged on one round.

    A figure that would do worse than on plain draws weighs much more than one that does better.
    """
    weights = 1 / (len(by_mixture) * _round_ratio(by_mixture, by_scouts))
    shares = jnp.array(_PLAIN_CHOICES, by_mixture.dtype)[:, None]
    inverse = 1 / (shares + (1 - shares) * by_mixture[None])
    scaled = integrands / jnp.max(integrands, axis=1, keepdims=True).clip(1e-30)
    mean = jnp.dot(scaled, weights, precision="highest")
    second = jnp.dot(scaled**2 * weights[None], inverse.T, precision="highest")
    variance = jnp.maximum(second - (mean**2)[:, None], 0.01 * second)
    logs = jnp.where(variance[:, -1:] > 0, jnp.log(variance / variance[:, -1:]), 0)
    return shares[jnp.argmin(jnp.sum(logs + 10 * jnp.maximum(logs - 0.2, 0), axis=0)), 0]
