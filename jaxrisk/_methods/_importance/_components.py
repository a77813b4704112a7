"""Each component of a mixture, fitted to the points that it explains: the M step of EM."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._methods._importance._arithmetic import dot
from jaxrisk._methods._importance._mixture import STRETCHED, WITH_LARGE, Mixture
from jaxrisk._methods._importance._shapes import LargeEntries
from jaxrisk._methods._importance._shrinkage import shrunk
from jaxrisk.noise import ShiftSpace

# A narrower law gives uneven weights, and is safe only where many entries clearly share it.
_ENTRIES_TO_NARROW, _CLEARLY_NARROW = 16, 0.8
# In a corner, each of several entries is held to a narrow range, and a unit variance would multiply
# the weights' second moment by about 2 for each. An entry counts as held if its variance is under
# a half. It is then drawn with that variance and this margin, so that the weights stay small
# wherever the noise has any mass to speak of.
_ENTRIES_OF_A_CORNER, _HELD_VARIANCE, _CORNER_MARGIN = 3, 0.5, 0.2


class Particles(NamedTuple):
    """Points of the tail, with weights that sum to 1.

    Attributes:
        target_ratios: The density to be matched, over the noise's.
        slopes: The direction in which the loss rises at each, or 0. None if it has no gradient.
        too_wide: 1 for a chain that has yet to forget how wide it was drawn, and else 0.
        radius: About how far the tail lies from the centre.
    """

    points: Array
    standardised: Array
    weights: Array
    target_ratios: Array
    slopes: Array | None
    too_wide: Array
    radius: Array


def refitted(
    space: ShiftSpace,
    particles: Particles,
    mixture: Mixture,
    shares: Array,
    pulls: Array,
    turns: Array,
    stretch_freedom: Array,
) -> tuple[Mixture, Array, Array]:
    """The mixture with these `shares`, fitted under the rows of `pulls`.

    Also the degrees of freedom of each component, and those of the stretch, whose axes are dear to
    find and change only if it `turns`.
    """
    u, normals, index = particles.standardised, space.normals, np.arange(len(shares))
    means, noise = dot(pulls, u), jnp.sum(pulls**2, axis=1, keepdims=True)
    spreads = dot(pulls, u * u) - means**2
    known, freedom = _along_slopes(particles, pulls, means)
    shapes, common, moved = mixture.shapes, mixture.scales[STRETCHED, :1], jnp.zeros_like(means)
    if shapes:
        stretch, large = shapes
        z = (u - means[STRETCHED][None])[:, :normals]
        stretch, common, stretch_freedom = jax.lax.cond(
            turns & (shares[STRETCHED] > 0),
            lambda: stretch.refitted(z, pulls[STRETCHED], particles.slopes),
            lambda: (stretch, common[0], stretch_freedom),
        )
        even = LargeEntries.even(normals, jnp.maximum(particles.radius, 3))
        large, moves, large_freedom = jax.lax.cond(
            mixture.shares[WITH_LARGE] > 0,
            lambda: large.refitted(mixture.centred(WITH_LARGE, u), pulls[WITH_LARGE]),
            lambda: (even, jnp.zeros(normals, u.dtype), jnp.zeros((), u.dtype)),
        )
        has_large, shapes = (index == WITH_LARGE)[:, None], (stretch, large)
        moved = jnp.where(has_large, jnp.pad(moves, (0, space.dimension - normals))[None], 0)
        known = jnp.where(has_large, 0, known)
        freedom += jnp.where(index == STRETCHED, stretch_freedom, 0)
        freedom += jnp.where(index == WITH_LARGE, large_freedom, 0)

    typical = spreads.mean(1, keepdims=True)
    wide = jnp.maximum(jnp.maximum(spreads, 1), typical)
    (rest, squares), (shift_freedom, scale_freedom) = shrunk(
        jnp.stack([means - moved - known, spreads]),
        noise[None] * jnp.stack([wide, 2 * wide * jnp.maximum(typical, 1)]),
        1 + noise[None],
    )
    narrows = (typical < _CLEARLY_NARROW - 2 * noise) & (normals >= _ENTRIES_TO_NARROW)
    least = jnp.where(narrows, typical + 0.02, 1)
    is_held = squares + 4 * noise < _HELD_VARIANCE
    is_held &= jnp.sum(is_held, axis=1, keepdims=True) >= _ENTRIES_OF_A_CORNER
    least = jnp.where(is_held, jnp.minimum(least, squares + _CORNER_MARGIN), least)
    scales = jnp.sqrt(jnp.maximum(squares, least))[:, :normals]
    if shapes:
        scales = jnp.where((index == STRETCHED)[:, None], common, jnp.where(has_large, 1, scales))  # pyright: ignore[reportPossiblyUnboundVariable]
    scales = jnp.where(dot(pulls, particles.too_wide)[:, None] > 0.1, 1, scales)
    freedom += shift_freedom + scale_freedom / 2
    return Mixture(known + rest, shares, mixture.used, scales, shapes), freedom, stretch_freedom


def _along_slopes(particles: Particles, pulls: Array, means: Array) -> tuple[Array, Array]:
    """The part of each mean that the slopes account for, and its degrees of freedom.

    By Stein's identity a tail's mean lies along the mean of the normals to its edge, which the
    slopes give with far less noise. Whatever they miss, as at a jump, the points still give.
    """
    u, slopes = particles.standardised, particles.slopes
    if slopes is None:
        return jnp.zeros_like(means), jnp.zeros_like(means[:, 0])
    slope, lengths = dot(pulls, slopes), jnp.sum(slopes**2, axis=1)
    square = jnp.maximum(jnp.sum(slope**2, axis=1), 1e-12)
    # Of that square, `own` is owed to each slope meeting itself.
    own, mass = dot(pulls**2, lengths), jnp.maximum(dot(pulls, lengths), 1e-6)
    share = own / mass**2
    trust = jnp.clip(1 - (own - share * square) / jnp.maximum(1 - share, 1e-3) / square, 0, 1)
    inner = jnp.sum(means * slope, axis=1)
    factor = trust * jnp.maximum(inner, 0) / square
    turn = dot(pulls, jnp.sum(u * slopes, axis=1)) - inner
    return factor[:, None] * slope, factor * jnp.maximum(turn, 0)
