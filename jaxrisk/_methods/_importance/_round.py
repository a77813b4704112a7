"""One round of the pilot's evaluations: draws from the mixture, and then steps of the chains."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._methods._importance._arithmetic import capped_exp, dot, select_rows
from jaxrisk._methods._importance._chains import TailChains, explored
from jaxrisk._methods._importance._mixture import LEAST_PLAIN, Mixture, rows_of
from jaxrisk._methods._importance._plan import components_at
from jaxrisk._methods._importance._slopes import PointLoss
from jaxrisk._methods._importance._target import Target
from jaxrisk.noise import fold_in, random_uniform, sibling

# Exploration takes this share of the budget. A chain makes at most so many such draws for each
# entry of the noise, since a few entries are soon explored, and so many in all.
_TO_EXPLORE, _EXPLORATION_AN_ENTRY, _MOST_EXPLORATION = 1 / 16, 8, 256
# One exploration draw in so many moves all the normals together. Those serve only as outliers,
# since chains that began on them would crowd into the modes of that one direction.
_TOGETHER_EVERY = 8
# The deviation of a logistic variable whose law is nearest to a standard normal's.
_LOGISTIC_SCALE = 1.7


class Sizes(NamedTuple):
    """The draws in a round, those kept of the tail, the chains, and the steps that settle one."""

    draws: int
    kept: int
    chains: int
    steps: int

    @classmethod
    def of(cls, most: int, dimension: int) -> Self:
        """Wide noise needs more draws to fix a shift, as far as they fit in memory."""
        wanted = min(most, max(2048, 64 * dimension), max(256, 2**24 // dimension))
        draws = 1 << (wanted.bit_length() - 1)
        kept = min(max(draws, 256), max(1024, 1 << (16 * dimension - 1).bit_length()), 4096)
        chains = min(max(draws // 16, 32), 256)
        return cls(draws, kept, chains, 16 if dimension <= 8 or draws < 512 else 32)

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
    """For each chain, its exploration draw of the largest importance ratio, kept or not."""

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
    """Draws and chains go through one loop of batches, so that the loss is compiled once."""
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

        shifts = rows_of(mixture.shifts, components, 0)
        if space.normals < space.dimension:
            # An entry that is not a normal is widened by a shift at random.
            other = random_uniform(sibling(batch_key, np.uint32(2), 1), dice.shape, dtype)
            pushes = jnp.sqrt(widths**2 - 1) * jnp.log(other / (1 - other)) / _LOGISTIC_SCALE
            is_pushed = explores & (np.arange(space.dimension)[None] >= space.normals)
            shifts = jnp.where(is_pushed, pushes, shifts)
        drawing = mixture._replace(shares=jnp.where(is_draw, mixture.shares, 0))
        fresh = drawing.sample(space, space.parameters(shifts), components, randomness)
        together = explores & (jax.lax.rem(step, np.int32(_TOGETHER_EVERY)) == 1)
        proposed = jnp.where(
            explores,
            explored(space, fresh, widths, together),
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
        offered = jnp.where(is_draw | together, jnp.nan, losses)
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
