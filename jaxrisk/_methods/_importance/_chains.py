"""Markov chains in the tail that owe nothing to the proposal, and so can check it.

A chain begins with *exploration draws*, which are wider than the noise, so that they meet a far
mode in any direction and any dimension, behind a flat stretch of the loss too. Metropolis steps
then bring it to a typical point of the mode that it has found. They alternate between two moves
that keep the noise's law. One mixes a little new noise into every entry (preconditioned
Crank-Nicolson), and serves a mode in any direction. The other draws some entries afresh, and serves
a mode that hinges on a few entries, however thin it is in those.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrisk._methods._importance._arithmetic import dot
from jaxrisk._methods._importance._target import Target
from jaxrisk.noise import ShiftSpace

# The chains take turns among four ways to explore. The first two widen draw by draw and keep the
# first that passes, and so meet modes about as their masses say. The third narrows, and keeps the
# largest loss. The fourth widens about two entries at a time.
_KINDS, _STEEPEST, _BY_ENTRY = 4, 2, 3
# Exploration draws have a deviation from the first of these to at least the second.
_LEAST_WIDTH, _MOST_WIDTH = 1.15, 3.0
# A move's step size is steered to this rate of acceptance, by this gain on its logarithm.
_ACCEPTANCE, _STEP_GAIN = 0.35, 0.5
_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.5, 0.02, 0.9
# A half-space 8 deviations out allows steps of about 0.2. A mode that allows only these is thin.
_THIN_STEP = 0.05


class TailChains(NamedTuple):
    """Each stays beyond the threshold of one level, once it has passed it.

    If none of a chain's exploration draws passes, it goes on from a point of the pilot's.

    Attributes:
        steps: For each of the two moves, the root of the share of new noise in it.
        has_found: Whether one of its exploration draws has passed.
    """

    points: Float[Array, "chains entries"]
    losses: Float[Array, " chains"]
    steps: Float[Array, "chains 2"]
    has_found: Bool[Array, " chains"]

    @classmethod
    def at(cls, points: Array, losses: Array) -> Self:
        """New chains at these points."""
        steps = jnp.full((len(losses), 2), _FIRST_STEP, losses.dtype)
        return cls(points, losses, steps, jnp.zeros(len(losses), bool))

    @property
    def is_in_thin_mode(self) -> Array:
        """Whether each can barely move all its entries at once, and so may be far from typical."""
        return self.steps[:, 0] < _THIN_STEP

    def widths(self, progress: Array, radius: Array, dice: Array) -> Array:
        """The deviation of each entry of an exploration draw, with `progress` from 0 to 1."""
        kind, most = self._kinds[:, None], jnp.maximum(_MOST_WIDTH, 0.8 * radius)
        progress = jnp.where(kind == _STEEPEST, 1 - progress, progress)
        widths = _LEAST_WIDTH * (most / _LEAST_WIDTH) ** progress
        single = jnp.where(dice < 2 / dice.shape[1], 1.5 * most, 1)
        return jnp.where(kind == _BY_ENTRY, single, widths)

    def moved(self, space: ShiftSpace, fresh: Array, move: Array, dice: Array) -> Array:
        """The points that the `move`, 0 or 1, proposes. `dice` has a uniform for each entry."""
        step = self.steps[:, move][:, None]
        # An entry that is not a normal may be a count, so it is only ever drawn afresh.
        mixes = (move == 0) & (np.arange(space.dimension)[None] < space.normals)
        redrawn = jnp.where(dice < step**2, fresh, self.points)
        return jnp.where(mixes, jnp.sqrt(1 - step**2) * self.points + step * fresh, redrawn)

    def after(
        self,
        points: Array,
        losses: Array,
        target: Target,
        explores: Array,
        move: Array,
        uniforms: Array,
    ) -> Self:
        """With those of the proposed points that they accept. A NaN loss is never accepted."""
        levels = np.arange(len(losses)) * len(target.thresholds) // len(losses)
        levels = len(target.thresholds) - 1 - levels
        thresholds, with_atom = target.thresholds[levels], target.has_rare_atom[levels]
        passes = (losses > thresholds) | ((losses == thresholds) & with_atom)
        climbs = losses >= self.losses
        finds = passes & (~self.has_found | (climbs & (self._kinds == _STEEPEST)))
        # The moves keep the noise's law, so Metropolis' ratio is that of the target's factors.
        new, old = jnp.split(target(jnp.concatenate([losses, self.losses])), 2)
        accepts = jnp.where(explores, finds, climbs | (passes & (uniforms * old <= new)))
        factors = jnp.exp(_STEP_GAIN * (accepts.astype(losses.dtype) - _ACCEPTANCE))
        steered = jnp.clip(self.steps * factors[:, None], _LEAST_STEP, _MOST_STEP)
        is_steered = ~explores & (np.arange(2, dtype=np.int32) == move)
        return type(self)(
            jnp.where(accepts[:, None], points, self.points),
            jnp.where(accepts, losses, self.losses),
            jnp.where(is_steered[None], steered, self.steps),
            self.has_found | accepts,
        )

    @property
    def _kinds(self) -> np.ndarray:
        return np.arange(len(self.losses)) % _KINDS


def explored(space: ShiftSpace, fresh: Array, widths: Array, together: Array) -> Array:
    """Exploration draws, from `fresh` points whose normals are standard.

    With `together`, the normals all move by one amount in place of being widened. That meets a
    corner where many factors have gone one way, which is rare at any width of each.
    """
    z, widths = fresh[:, : space.normals], widths[:, : space.normals]
    common = z.sum(1, keepdims=True) / max(space.normals, 1) ** 0.5
    return jnp.hstack([jnp.where(together, z + common, widths * z), fresh[:, space.normals :]])


def unseen_shares(importance_ratios: Array, draws: Array) -> Array:
    """For each count of `draws`, the share of chains that stand where so many would hardly come.

    Each chain in the tail stands for an equal share of it. Where the target's density is its
    importance ratio times the proposal's, that share gets so many times fewer draws.
    """
    is_in = importance_ratios > 0
    shares = jnp.where(is_in, 1 / jnp.sum(is_in.astype(importance_ratios.dtype)), 0)
    visits = jnp.where(is_in, shares / importance_ratios, 0)
    is_worse = importance_ratios[None] >= importance_ratios[:, None]
    as_bad = dot(is_worse.astype(shares.dtype), visits)
    return dot((draws[:, None] * as_bad[None] < 2).astype(shares.dtype), shares)
