"""A mixture of shifts of a noise, and how it is fitted to draws from the tail."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.noise._space import ShiftSpace

MOST_SHIFTS = 16
# Shares are whole numbers of this many parts. Under Sobol, each shift then gets whole nets.
PART_BITS = 7
PARTS = 2**PART_BITS
# The least share of unshifted draws. No weight can exceed its inverse.
LEAST_PLAIN = 1 / 32
_EM_STEPS = 6
_PATIENCE = 2
_LARGEST_LOG = 60.0


class Mixture(NamedTuple):
    """The first `count` rows of `shifts`, in standard coordinates, with `shares` that sum to 1."""

    shifts: Array
    shares: Array
    count: Array

    @classmethod
    def single(cls, shift: Array) -> Self:
        shifts = jnp.zeros((MOST_SHIFTS, len(shift)), shift.dtype).at[0].set(shift)
        return cls(shifts, jnp.zeros(MOST_SHIFTS, shift.dtype).at[0].set(1), jnp.int32(1))

    def density_ratio(self, space: ShiftSpace, u: Array) -> Array:
        """Its density over the noise's own. The cost follows the number of shifts in use."""
        parameters = jax.vmap(space.parameters)(self.shifts)

        def add(k: Array, total: Array) -> Array:
            return total + self.shares[k] * capped_exp(space.log_ratio(parameters[k], u))

        return jax.lax.fori_loop(0, self.count, add, jnp.zeros(len(u), u.dtype))

    def rounded(self, plain: Array) -> tuple[Self, Array]:
        """Shares in whole parts beside a `plain` share; and for each part its shift, or -1."""
        free = jnp.round((1 - plain) * PARTS)
        used = jnp.arange(1, MOST_SHIFTS + 1, dtype=jnp.int32)
        floor = jnp.where(free > 0, jnp.minimum(used, self.count), 0).astype(free.dtype)
        # Every shift keeps at least one part.
        edges = floor + jnp.round(jnp.cumsum(self.shares) / self.shares.sum() * (free - floor[-1]))
        part = jnp.arange(PARTS, dtype=free.dtype)
        table = jnp.where(part < free, jnp.sum(part[:, None] >= edges[None], axis=1), -1)
        shares = jnp.diff(edges, prepend=jnp.zeros(1, edges.dtype)) / jnp.maximum(free, 1)
        return self._replace(shares=shares), table


class Particles(NamedTuple):
    """Equally likely draws from the law to be matched, which is the noise's times `target`.

    `noise` is each one's share of the variance of a mean over them.
    """

    u: Array
    target: Array
    noise: Array


def fit_mixture(
    space: ShiftSpace, particles: Particles, radius: Array, key: PRNGKeyArray
) -> Mixture:
    """Add shifts where the weights are worst, for as long as that clearly lowers the variance.

    Each try is settled by the EM algorithm, which minimises cross entropy (Rubinstein, 1997).
    `radius` is about how far the tail lies from the centre.
    """
    u = particles.u
    # A new shift must gain more than fitting its entries to noise would.
    least_gain = jnp.exp(-0.04 - u.shape[1] * jnp.sum(particles.noise))

    def with_new_shift(mixture: Mixture, burden: Array, key: PRNGKeyArray) -> Mixture:
        seed = u[jax.random.categorical(key, jnp.log(burden))]
        near = jnp.where(_dot(u, seed) >= radius**2 / 2, burden, 0)
        near = jnp.where((mixture.count == 0) | (near.sum() == 0), burden, near)
        share = 1 / (mixture.count + 1).astype(u.dtype)
        return Mixture(
            mixture.shifts.at[mixture.count].set(_dot(near, u) / near.sum()),
            (mixture.shares * (1 - share)).at[mixture.count].set(share),
            mixture.count + 1,
        )

    def attempt(search: _Search) -> _Search:
        trial = with_new_shift(search.best, search.burden, jax.random.fold_in(key, search.tries))
        trial, ratio = jax.lax.fori_loop(
            0, _EM_STEPS, lambda _, fit: _em_step(space, particles, fit[0]), (trial, search.burden)
        )
        burden = particles.target / (LEAST_PLAIN + ratio)
        better = (search.tries == 0) | (burden.sum() < least_gain * search.burden.sum())
        kept = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (trial, burden),
            (search.best, search.burden),
        )
        return _Search(*kept, search.tries + 1, jnp.where(better, 0, search.failures + 1))

    empty = jax.tree.map(jnp.zeros_like, Mixture.single(u[0]))
    return jax.lax.while_loop(
        lambda search: (search.failures < _PATIENCE) & (search.best.count < MOST_SHIFTS),
        attempt,
        _Search(empty, jnp.ones_like(particles.target), jnp.int32(0), jnp.int32(0)),
    ).best


class _Search(NamedTuple):
    best: Mixture
    # What each particle adds to the estimator's second moment.
    burden: Array
    tries: Array
    failures: Array


def _em_step(space: ShiftSpace, particles: Particles, mixture: Mixture) -> tuple[Mixture, Array]:
    """A better mixture, and the density ratio of the given one at the particles."""
    u = particles.u
    logs = jax.vmap(lambda shift: space.log_ratio(space.parameters(shift), u))(mixture.shifts)
    terms = mixture.shares[:, None] * capped_exp(logs)
    ratio = terms.sum(0)
    claims = terms / ratio[None]
    shares = jnp.maximum(claims.mean(1), 1e-30)
    means = _dot(claims, u) / (len(u) * shares[:, None])
    variances = _dot(claims**2, particles.noise) / shares / shares
    used = jnp.arange(MOST_SHIFTS, dtype=jnp.int32) < mixture.count
    shifts = jnp.where(used[:, None], jax.vmap(_shrunk)(means, variances), 0)
    return Mixture(shifts, jnp.where(used, shares, 0), mixture.count), ratio


def _shrunk(mean: Array, variance: Array) -> Array:
    """Keep the entries that stand out, and shrink the rest as James and Stein do.

    Noise of squared length s in a shift multiplies the weights' second moment by exp(s).
    """
    faint = mean**2 < 16 * variance
    length = jnp.sum(jnp.where(faint, mean**2, 0))
    excess = jnp.maximum(jnp.sum(faint.astype(mean.dtype)) - 2, 0) * variance
    return jnp.where(faint, jnp.where(length > excess, 1 - excess / length, 0) * mean, mean)


def capped_exp(logs: Array) -> Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")
