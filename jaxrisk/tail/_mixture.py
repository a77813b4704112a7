"""A mixture of shifts of a noise, and how it is fitted to draws from the tail."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.noise._space import ShiftSpace

# Shares are whole numbers of this many parts. Under Sobol, each shift then gets whole nets.
PART_BITS = 7
PARTS = 2**PART_BITS
# The least share of unshifted draws. No weight can exceed its inverse.
LEAST_PLAIN = 1 / 32
_EM_STEPS = 6
_PATIENCE = 3
_LARGEST_LOG = 60.0


class Mixture(NamedTuple):
    """The first `used` rows of `shifts`, in standard coordinates, with `shares` that sum to 1."""

    shifts: Array
    shares: Array
    used: Array

    @classmethod
    def single(cls, shift: Array) -> Self:
        room = min(32, 8 * len(shift))
        shifts = jnp.zeros((room, len(shift)), shift.dtype).at[0].set(shift)
        return cls(shifts, jnp.zeros(room, shift.dtype).at[0].set(1), jnp.int32(1))

    def density_ratio(self, space: ShiftSpace, u: Array) -> Array:
        """Its density over the noise's own. The cost follows the number of shifts in use."""
        parameters = jax.vmap(space.parameters)(self.shifts)

        def add(k: Array, total: Array) -> Array:
            return total + self.shares[k] * capped_exp(space.log_ratio(parameters[k], u))

        return jax.lax.fori_loop(0, self.used, add, jnp.zeros(len(u), u.dtype))

    def rounded(self, plain: Array) -> tuple[Self, Array]:
        """Shares in whole parts beside a `plain` share; and for each part its shift, or -1."""
        free = jnp.round((1 - plain) * PARTS)
        used = jnp.arange(1, len(self.shares) + 1, dtype=jnp.int32)
        floor = jnp.where(free > 0, jnp.minimum(used, self.used), 0).astype(free.dtype)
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
    """Add shifts where the weights are worst, for as long as the fit clearly gains.

    Each try is settled by the EM algorithm, which minimises cross entropy. `radius` is about how
    far the tail lies from the centre.
    """
    u = particles.u

    def with_new_shift(fit: _Fit, key: PRNGKeyArray) -> _Fit:
        mixture, burden = fit.mixture, fit.burden
        seed = u[jax.random.categorical(key, jnp.log(burden))]
        near = jnp.where(
            _dot(u, seed) >= jnp.maximum(radius, _dot(seed, seed) ** 0.5 / 2) * radius / 2,
            burden,
            0,
        )
        near = jnp.where((mixture.used == 0) | (near.sum() == 0), burden, near)
        share = 1 / (mixture.used + 1).astype(u.dtype)
        shifts = mixture.shifts.at[mixture.used].set(_dot(near, u) / near.sum())
        shares = (mixture.shares * (1 - share)).at[mixture.used].set(share)
        return fit._replace(mixture=Mixture(shifts, shares, mixture.used + 1))

    def attempt(search: tuple[_Fit, Array, Array]) -> tuple[_Fit, Array, Array]:
        best, tries, failures = search
        trial = with_new_shift(best, jax.random.fold_in(key, tries))
        trial = jax.lax.fori_loop(
            0, _EM_STEPS, lambda _, fit: _em_step(space, particles, fit.mixture), trial
        )
        # The likelihood sees one more of many modes; the variance sees a small one left out.
        better = (trial.score > best.score + 0.02) | (trial.burden.sum() < best.burden.sum() / 2)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, best)
        return best, tries + 1, jnp.where(better, 0, failures + 1)

    def goes_on(search: tuple[_Fit, Array, Array]) -> Array:
        mixture = search[0].mixture
        return (search[2] < _PATIENCE) & (mixture.used < len(mixture.shares))

    empty = jax.tree.map(jnp.zeros_like, Mixture.single(u[0]))
    start = _Fit(empty, jnp.ones_like(particles.target), jnp.asarray(-jnp.inf, u.dtype))
    return jax.lax.while_loop(goes_on, attempt, (start, jnp.int32(0), jnp.int32(0)))[0].mixture


class _Fit(NamedTuple):
    mixture: Mixture
    # What each particle adds to the estimator's second moment.
    burden: Array
    # The mean log likelihood, less what fitting to noise would gain (Akaike).
    score: Array


def _em_step(space: ShiftSpace, particles: Particles, mixture: Mixture) -> _Fit:
    """A better mixture, with the burden and score of the given one."""
    u = particles.u
    logs = jax.vmap(lambda shift: space.log_ratio(space.parameters(shift), u))(mixture.shifts)
    terms = mixture.shares[:, None] * capped_exp(logs)
    ratio = terms.sum(0)
    claims = terms / ratio[None]
    shares = jnp.maximum(claims.mean(1), 1e-15)
    means = _dot(claims, u) / (len(u) * shares[:, None])
    variances = _dot(claims**2, particles.noise) / shares**2
    # A tilt widens some laws, and their means are the noisier for it.
    spreads = _dot(claims, u * u) / (len(u) * shares[:, None]) - means**2
    spreads = jnp.maximum(jnp.maximum(spreads, 1), spreads.mean(1, keepdims=True))
    shifts, freedom = jax.vmap(_shrunk)(means, variances[:, None] * spreads)
    used = jnp.arange(len(shares), dtype=jnp.int32) < mixture.used
    shares = jnp.where(used, shares, 0)
    return _Fit(
        Mixture(jnp.where(used[:, None], shifts, 0), shares, mixture.used),
        particles.target / (LEAST_PLAIN + ratio),
        jnp.mean(jnp.log(LEAST_PLAIN + ratio)) - jnp.sum(shares * freedom * variances),
    )


def _shrunk(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Keep the entries that stand out, and shrink the rest to their average, by James and Stein.

    Noise of squared length s in a shift multiplies the weights' second moment by exp(s). Also
    returns the degrees of freedom that are left.
    """
    faint = ((mean - mean.mean()) ** 2 < 14 * variance).astype(mean.dtype)
    count = jnp.maximum(faint.sum(), 1)
    average = jnp.sum(faint * mean) / count
    length = jnp.sum(faint * (mean - average) ** 2)
    excess = jnp.maximum(count - 3, 0) * jnp.sum(faint * variance) / count
    kept = 1 - faint * jnp.where(length > excess, excess / length, 1)
    return average + kept * (mean - average), kept.sum() + 1


def capped_exp(logs: Array) -> Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision="highest")
