"""Tests, at a search's answer, of the two things that its steps take on trust.

The gradient of the draws is that of the ES only if the loss is continuous in the parameters. And
projected steps come to rest at the optimum only if the projection gives the nearest allowed point.
All parameters here are flat vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._optimisers._review import Projection, Vector
from jaxrisk._summaries import ratio

# The sizes and thresholds in this file are heuristics.
# The test for jumps takes three steps of up to this share of each parameter, on so many batches.
_STEP, _BATCHES = 0.05, 16
# This many halvings leave a step of 1e-5 of a parameter, which float32 still resolves.
_HALVINGS = 12
# Jumps matter if they make up this share of the tail's change, and one is this share of ES - VaR.
_MATERIAL = 0.01
# In units of the dtype's epsilon, a change of the loss that rounding alone may make.
_ROUNDINGS = 16
# A projection may be off by this share of the parameters' length, as an iterative one is.
_PROJECTION_ERROR = 3e-5
# It is tried after a short and a long step, of these shares of the parameters' length. Rivals to
# the point that it gives lie at these shares of its distance from the end of the step.
_TRIAL_STEPS, _RIVAL_MOVES = (0.01, 0.3), (0.1, -0.1, 0.01, -0.01)


def uneven_signs(like: Vector, seed: int = 0) -> Vector:
    """A fixed direction, with entries of 0.5 to 1 in size, along which no symmetry holds."""
    random = np.random.default_rng(seed)
    signs = random.choice([-1, 1], like.shape)
    return jnp.asarray(random.uniform(0.5, 1, like.shape) * signs, like.dtype)


def size_of(x: Vector) -> Vector:
    """Each parameter's size, or 1 where it is zero."""
    return jnp.where(x == 0, 1, jnp.abs(x))


class _Suspect(NamedTuple):
    """The draw that is likeliest to jump, and the `trend` of its loss over a step, jumps aside."""

    jump: Array
    trend: Array
    batch: Array
    place: Array


def loss_jumps(
    losses_at: Callable[[Vector, Array], tuple[Array, Array]], x: Vector, var: Array, depth: Array
) -> Array:
    """Whether losses in the tail jump as the parameters pass `x`.

    `losses_at(params, i)` gives the losses and weights of batch i. Over three short steps, the
    middle change of a smooth or kinked loss lies between the other two, and a jump does not. The
    draw that strays furthest is then bisected, which tells a jump from a steep slope.
    """
    step = _STEP * size_of(x) * uneven_signs(x)

    def tail_at(t: Array, batch: Array) -> tuple[Array, Array]:
        losses, weights = losses_at(x + t.astype(x.dtype) * step, batch)
        return jnp.maximum(losses.astype(float), var), weights.astype(float)

    def scan(batch: Array, state: tuple[Array, _Suspect]) -> tuple[Array, _Suspect]:
        totals, suspect = state
        tails, weights = jax.lax.map(lambda t: tail_at(t, batch), jnp.arange(4.0) - 1.5)
        changes = jnp.diff(tails, axis=0)
        before, middle, after = jnp.where(jnp.isfinite(changes).all(0)[None], changes, 0)
        trend = jnp.clip(middle, jnp.minimum(before, after), jnp.maximum(before, after))
        jumps = jnp.abs(middle - trend)
        totals += jnp.sum(weights[:1] * jnp.stack([jumps, jnp.abs(middle)]), axis=1)
        place = jnp.argmax(jumps).astype(jnp.int32)
        new = _Suspect(jumps[place], trend[place], batch, place)
        is_larger = new.jump > suspect.jump
        return totals, jax.tree.map(lambda a, b: jnp.where(is_larger, a, b), new, suspect)

    zero, first = jnp.zeros(()), jnp.int32(0)
    start = jnp.zeros(2), _Suspect(zero, zero, first, first)
    (jumped, changed), suspect = jax.lax.fori_loop(first, jnp.int32(_BATCHES), scan, start)

    def halve(ends: Array, _: None) -> tuple[Array, Array]:
        places = jnp.stack([ends[0], ends.mean(), ends[1]])
        tails = jax.lax.map(lambda t: tail_at(t, suspect.batch)[0][suspect.place], places)
        left, right = jnp.abs(jnp.diff(tails - suspect.trend * places))
        return jnp.where(left > right, places[:2], places[1:]), jnp.maximum(left, right)

    jump = jax.lax.scan(halve, jnp.array([-0.5, 0.5]), length=_HALVINGS)[1][-1]
    rounding = _ROUNDINGS * float(jnp.finfo(x.dtype).eps) * jnp.abs(var)
    is_jump = (jump > suspect.jump / 2) & (jump > _MATERIAL * depth + rounding)
    return is_jump & (jumped > _MATERIAL * changed)


def misses_nearest(project: Projection, x: Vector, gradient: Vector) -> Array:
    """Whether the projection holds `x` back, and fails to give the nearest allowed point.

    It fails if it allows a point that is nearer to a step from `x` than the one that it gives.
    That shows a fault whether or not the allowed set is convex.
    """
    length = jnp.linalg.norm(x)
    length = jnp.where(length > 0, length, 1)

    def unit(vector: Vector) -> Vector:
        vector = ratio(vector, jnp.max(jnp.abs(vector)))
        return ratio(vector, jnp.linalg.norm(vector))

    def after_a_step(share: Array) -> tuple[Array, Array]:
        wanted = x - share * length * unit(gradient)
        given = project(wanted)
        miss, spread = wanted - given, jnp.abs(unit(given))
        distance = jnp.linalg.norm(miss)
        # Moves in proportion to the parameters leave those at zero there, along the set's edge.
        ways = [miss, given - x, uneven_signs(x), spread * given]
        ways += [spread * uneven_signs(x, seed) for seed in (1, 2)]
        moves = jnp.stack([size * unit(way) for way in ways for size in _RIVAL_MOVES])
        rivals = jax.lax.map(project, given[None] + distance * moves) - given[None]
        nearer = jnp.sum(rivals * ratio(miss[None] - rivals / 2, distance), axis=1)
        return distance > share * length / 10, jnp.any(nearer > _PROJECTION_ERROR * length)

    is_blocked, is_beaten = jax.lax.map(after_a_step, jnp.array(_TRIAL_STEPS, x.dtype))
    return is_blocked[0] & is_beaten.any()
