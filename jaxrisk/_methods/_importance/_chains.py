"""Markov chains in the tail, whose moves ignore the proposal, and so can check it.

A chain begins with *exploration draws*, which are wider than the noise, so that they meet a far
mode in any direction and any dimension, behind a flat stretch of the loss too. Metropolis steps
then bring it to a typical point of the mode that it has found. They alternate between two moves
that keep the noise's law. One mixes a little new noise into every entry (preconditioned
Crank-Nicolson), and serves a mode in any direction. The other draws some entries afresh, and serves
a mode that hinges on a few entries, however thin it is in those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxrisk._core import depends_on, dot
from jaxrisk._methods._importance._mixture import (
    LEAST_PLAIN,
    Mixture,
    capped_exp,
    component_rows,
    components_at,
    select_rows,
)
from jaxrisk._methods._importance._target import Target
from jaxrisk.noise import ShiftSpace, fold_in, random_uniform, sibling

# The numbers here were tuned on the hard tails of the benchmarks, unless a comment derives them.

# Chain i explores in way i % 4. Ways 0 and 1 widen draw by draw and keep the first that passes,
# and so meet modes about as their masses say. Way 2 narrows, and keeps the largest loss. Way 3
# widens about two entries at a time.
_KINDS, _STEEPEST, _BY_ENTRY = 4, 2, 3
# Exploration draws have a deviation from the first of these to at least the second.
_LEAST_WIDTH, _MOST_WIDTH = 1.15, 3.0
# A move's step size is steered to this rate of acceptance, by this gain on its logarithm.
_ACCEPTANCE, _STEP_GAIN = 0.35, 0.5
# It starts at the first of these, and stays between the others. A step of 1 is a fresh draw.
_FIRST_STEP, _LEAST_STEP, _MOST_STEP = 0.5, 0.02, 0.9
# A half-space 8 deviations out allows steps of about 0.2. A mode that allows only these is thin.
_THIN_STEP = 0.05
# With fewer normals, draws fix a direction well enough without the loss's gradient.
_LEAST_NORMALS = 65
# Exploration takes this share of the budget. A chain makes at most so many such draws for each
# entry of the noise, since a few entries are soon explored, and so many in all.
_TO_EXPLORE, _EXPLORATION_AN_ENTRY, _MOST_EXPLORATION = 1 / 16, 8, 256
# One exploration draw in so many moves all the normals together. Those serve only as outliers,
# since chains that began on them would crowd into the modes of that one direction.
_TOGETHER_EVERY = 8
# The mean of a standard normal's absolute value.
_MEAN_SIZE = (2 / np.pi) ** 0.5
# A standard logistic variable, divided by this, is nearly a standard normal.
_LOGISTIC_SCALE = 1.7
# Toward a far tail, exploration reaches this many radii; and this many times that for one entry.
_WIDTH_IN_RADII, _SINGLE_WIDTH = 0.8, 1.5
# A round has these draws, or so many for each entry of a wide noise; but at most so many numbers.
_USUAL_DRAWS, _DRAWS_AN_ENTRY, _MOST_NUMBERS = 2048, 64, 2**24
# The points kept of the tail: at least, as a rule, for each entry of a wide noise, and at most.
_LEAST_KEPT, _USUAL_KEPT, _KEPT_AN_ENTRY, _MOST_KEPT = 256, 1024, 16, 4096
# There is a chain for so many draws of a round, within these bounds.
_DRAWS_A_CHAIN, _LEAST_CHAINS, _MOST_CHAINS = 16, 32, 256
# A chain settles in so many steps; or in half, on up to these entries or under these draws a round.
_SETTLING_STEPS, _FEW_ENTRIES, _FEW_DRAWS = 32, 8, 512


class TailChains(NamedTuple):
    """The chains. Each stays beyond the threshold of one level, once it has passed it.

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
        steps = jnp.full((len(losses), 2), _FIRST_STEP, losses.dtype)
        return cls(points, losses, steps, jnp.zeros(len(losses), bool))

    @property
    def is_in_thin_mode(self) -> Array:
        """Whether each can barely move all its entries at once, and so may be far from typical."""
        return self.steps[:, 0] < _THIN_STEP

    def widths(self, progress: Array, radius: Array, dice: Array) -> Array:
        """The deviation of each entry of an exploration draw, with `progress` from 0 to 1."""
        kind, most = self._kinds[:, None], jnp.maximum(_MOST_WIDTH, _WIDTH_IN_RADII * radius)
        progress = jnp.where(kind == _STEEPEST, 1 - progress, progress)
        widths = _LEAST_WIDTH * (most / _LEAST_WIDTH) ** progress
        single = jnp.where(dice < 2 / dice.shape[1], _SINGLE_WIDTH * most, 1)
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


def explored(space: ShiftSpace, fresh: Array, widths: Array, step: Array) -> Array:
    """The exploration draws of a `step`, from `fresh` points whose normals are standard.

    A corner, where each of many factors has moved a little, is rare under a wider normal, since
    some entry nearly always stays near zero. So every other step gets its width by pushing each
    entry away from zero. And now and then all move by one amount, to a corner of very many.
    """
    z, widths = fresh[:, : space.normals], widths[:, : space.normals]
    # With this push the mean square is that of the width.
    pushes = jnp.sqrt(widths**2 - 1 + _MEAN_SIZE**2) - _MEAN_SIZE
    wide = jnp.where(step & 1 == 0, z + jnp.sign(z) * pushes, widths * z)
    common = z.sum(1, keepdims=True) / max(space.normals, 1) ** 0.5
    normals = jnp.where(_moves_together(step), z + common, wide)
    return jnp.hstack([normals, fresh[:, space.normals :]])


def _moves_together(step: Array) -> Array:
    return jax.lax.rem(step, np.int32(_TOGETHER_EVERY)) == 1


def unseen_shares(importance_ratios: Array, draws: Array) -> Array:
    """For each count of `draws`, the share of chains that stand where under two of them fall.

    Each chain in the tail stands for an equal share of it. Where the target's density is its
    importance ratio times the proposal's, that share gets so many times fewer draws.
    """
    is_in = importance_ratios > 0
    shares = jnp.where(is_in, 1 / jnp.sum(is_in.astype(importance_ratios.dtype)), 0)
    visits = jnp.where(is_in, shares / importance_ratios, 0)
    is_worse = importance_ratios[None] >= importance_ratios[:, None]
    as_bad = dot(is_worse.astype(shares.dtype), visits)
    return dot((draws[:, None] * as_bad[None] < 2).astype(shares.dtype), shares)


class PointLoss(NamedTuple):
    """The loss at points of a `space`. It is worked out `at_once` at a time, a power of two."""

    space: ShiftSpace
    loss: Callable[[PyTree], Array]
    at_once: int

    def __call__(self, points: Array, randomness: list[Any]) -> Array:
        draws, _ = self.space.draws(points, randomness)
        return self._in_chunks(jax.vmap(self.loss), draws).astype(points.dtype)

    def wants_slopes(self, key: PRNGKeyArray) -> bool:
        """Whether the noise is wide enough for slopes to help, and the loss has any."""
        space = self.space
        if space.normals < max(_LEAST_NORMALS, space.dimension):
            return False
        try:
            # A loss that only jumps has no slope that depends on the point.
            return depends_on(
                lambda x: self.slopes(x, key), jnp.zeros((2, space.dimension), space.dtype)
            )
        except (ValueError, TypeError, NotImplementedError):  # a callback, or a `while_loop`
            return False

    def slopes(self, points: Array, key: PRNGKeyArray) -> Array:
        """The direction in which the loss rises at each point; 0 where there is none."""
        randomness = self.space.randomness(key)

        def total(points: Array) -> Array:
            return jnp.sum(jax.vmap(self.loss)(self.space.draws(points, randomness)[0]))

        slopes = self._in_chunks(jax.grad(total), points)
        slopes /= jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
        slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    def _in_chunks(self, function: Callable[[PyTree], Array], rows: PyTree) -> Array:
        count = len(jax.tree.leaves(rows)[0])
        if count <= self.at_once:
            return function(rows)
        chunks = jax.tree.map(lambda x: x.reshape(-1, self.at_once, *x.shape[1:]), rows)
        results = jax.lax.map(function, chunks)
        return results.reshape(count, *results.shape[2:])


class Sizes(NamedTuple):
    """The draws in a round, those kept of the tail, the chains, and the steps that settle one."""

    draws: int
    kept: int
    chains: int
    steps: int

    @classmethod
    def of(cls, most: int, dimension: int) -> Self:
        """For rounds of at `most` so many draws. A wide noise needs more, as far as memory goes."""
        fits = max(_LEAST_KEPT, _MOST_NUMBERS // dimension)
        wanted = min(most, max(_USUAL_DRAWS, _DRAWS_AN_ENTRY * dimension), fits)
        draws = 1 << (wanted.bit_length() - 1)
        to_keep = max(_USUAL_KEPT, 1 << (_KEPT_AN_ENTRY * dimension - 1).bit_length())
        kept = min(max(draws, _LEAST_KEPT), to_keep, _MOST_KEPT)
        chains = min(max(draws // _DRAWS_A_CHAIN, _LEAST_CHAINS), _MOST_CHAINS)
        is_small = dimension <= _FEW_ENTRIES or draws < _FEW_DRAWS
        return cls(draws, kept, chains, _SETTLING_STEPS // 2 if is_small else _SETTLING_STEPS)

    def exploration(self, budget: Array, dimension: int) -> Array:
        """How many exploration draws each chain makes."""
        most = max(min(_EXPLORATION_AN_ENTRY * dimension, _MOST_EXPLORATION), self.steps)
        return jnp.clip(_TO_EXPLORE * budget / self.chains, self.steps, most).astype(jnp.int32)


class Schedule(NamedTuple):
    """Each chain's steps: those `taken`, the total that is `due`, and how many only explore."""

    taken: Array
    due: Array
    exploring: Array


class Outliers(NamedTuple):
    """Points that the mixture may miss.

    A `PilotRound` has one for each chain: its exploration draw of the largest importance ratio,
    whether the chain kept it or not.
    """

    points: Array
    losses: Array
    importance_ratios: Array


class PilotRound(NamedTuple):
    """The draws from the mixture, and the chains after their steps."""

    points: Array
    losses: Array
    chains: TailChains
    outliers: Outliers


def evaluate_round(
    loss: PointLoss,
    sizes: Sizes,
    mixture: Mixture,
    chains: TailChains,
    schedule: Schedule,
    target: Target,
    radius: Array,
    key: PRNGKeyArray,
) -> PilotRound:
    """A round's draws and the chains' steps. One loop makes both, so the loss is compiled once."""
    space, size = loss.space, sizes.chains
    batches, dtype = sizes.draws // size, space.dtype
    places = (np.arange(sizes.draws) + 0.5) / sizes.draws
    table = components_at(places, mixture.shares, LEAST_PLAIN).reshape(batches, size)

    def evaluate(batch: Array, found: PilotRound) -> PilotRound:
        step, batch_key = schedule.taken + batch - batches, fold_in(key, batch)
        is_draw, chains, move = batch < batches, found.chains, step & 1
        explores = ~is_draw & (step < schedule.exploring)
        components = jnp.where(is_draw, table[jnp.minimum(batch, batches - 1)], len(mixture.shares))
        randomness = space.randomness(batch_key)
        dice = random_uniform(
            sibling(batch_key, np.uint32(1), 1), (size, space.dimension + 1), dtype
        )
        uniforms, dice = dice[:, 0], dice[:, 1:]
        progress = step.astype(dtype) / (schedule.exploring - 1).astype(dtype)
        widths = chains.widths(progress, radius, dice)

        shifts = component_rows(mixture.shifts, components, 0)
        if space.normals < space.dimension:
            # An entry that is not a normal is widened by a shift at random.
            other = random_uniform(sibling(batch_key, np.uint32(2), 1), dice.shape, dtype)
            pushes = jnp.sqrt(widths**2 - 1) * jnp.log(other / (1 - other)) / _LOGISTIC_SCALE
            is_pushed = explores & (np.arange(space.dimension)[None] >= space.normals)
            shifts = jnp.where(is_pushed, pushes, shifts)
        drawing = mixture._replace(shares=jnp.where(is_draw, mixture.shares, 0))
        fresh = drawing.sample(space, space.parameters(shifts), components, randomness)
        proposed = jnp.where(
            explores,
            explored(space, fresh, widths, step),
            chains.moved(space, fresh, move, dice),
        )
        points = jnp.where(is_draw, fresh, proposed)
        losses = loss(points, randomness)

        def with_outliers(kept: Outliers) -> Outliers:
            ratios = dot(mixture.shares, capped_exp(mixture.log_ratios(space, points)))
            ratios = target(losses) / (LEAST_PLAIN + ratios)
            is_worse = ratios > kept.importance_ratios
            return select_rows(is_worse, Outliers(points, losses, ratios), kept)

        # The chains' points are written to a spare last row.
        row = jnp.minimum(batch, batches)
        offered = jnp.where(is_draw | (explores & _moves_together(step)), jnp.nan, losses)
        return PilotRound(
            jax.lax.dynamic_update_index_in_dim(found.points, points, row, 0),
            jax.lax.dynamic_update_index_in_dim(found.losses, losses, row, 0),
            chains.after(points, offered, target, explores | is_draw, move, uniforms),
            jax.lax.cond(explores, with_outliers, lambda kept: kept, found.outliers),
        )

    points = jnp.zeros((batches + 1, size, space.dimension), dtype)
    none = Outliers(points[0], points[0, :, 0] - jnp.inf, points[0, :, 0])
    end = jax.lax.fori_loop(
        0, batches + schedule.due - schedule.taken, evaluate,
        PilotRound(points, points[..., 0], chains, none),
    )  # fmt: skip
    return end._replace(
        points=end.points[:-1].reshape(sizes.draws, -1), losses=end.losses[:-1].ravel()
    )
