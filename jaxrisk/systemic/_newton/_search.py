"""Solve the sample-average problem without storing the sample.

A stage takes Newton steps on the first draws of the run, and makes them anew for each step. The
next stage has eight times the draws and starts so near its answer that one step is mostly enough.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._engine import Budget
from jaxrisk.systemic._losses import LossFunction, matmul
from jaxrisk.systemic._newton._blocks import Blocks
from jaxrisk.systemic._newton._pass import Point, take_pass
from jaxrisk.systemic._newton._quadratic import ridge
from jaxrisk.systemic._newton._trial import Trial, width_at
from jaxrisk.systemic._peaks import Peaks

# The first stage has at most this many draws, since it takes many passes.
_FIRST_DRAWS = 4096
# Enough for a median to land on an atom that holds three quarters of the draws.
_FEW_DRAWS = 63
# Limits on the passes of the first stage, which starts far off, and of each later one.
_MOST_FIRST_PASSES, _MOST_PASSES = 80, 24
# A mean gradient this many times the last stage's shows new draws far beyond the old ones.
_SWAMPING = 1e3
# A step has met a kink if it is so many window widths long, and the gradient falls by so many times
# what the curvature foretold. These limits and factors are all judgements.
_LONG_STEP, _KINK_SURPRISE = 1.5, 4
# A trust region grows to so many times a step that is accepted, or shrinks to this share of one.
_GROWTH, _SHRINKAGE = 3, 1 / 4


class Found(NamedTuple):
    """The `best` trial of the last stage with its `peaks`, and the members' `spread`."""

    best: Trial
    peaks: Peaks
    spread: Array
    cost: Array


class _Stage(NamedTuple):
    """Each member has a trust `radius`, and may have `met_kink` in the last step."""

    found: Found
    allocation: Array
    radius: Array
    met_kink: Array
    passes: Array
    starts: Array
    done: Array


class Search(eqx.Module):
    """Newton's method in a trust region, stage by stage, on the draws of `blocks`."""

    loss: LossFunction
    blocks: Blocks
    key: PRNGKeyArray
    budget: Budget

    def run(self) -> Found:
        spread, largest = self._survey()
        found = Found(
            Trial.before_any(largest),
            Peaks.none(len(spread), self.budget.batch_size, spread.dtype),
            spread,
            self._stored,
        )
        first = jnp.ceil(jnp.log2(self.budget.draws / _FIRST_DRAWS) / 3).astype(jnp.int32)
        first = jnp.maximum(first, 1)
        return jax.lax.fori_loop(
            jnp.int32(0), first + 1, lambda i, x: self._stage(x, first - i, i == 0), found
        )

    @property
    def _stored(self) -> Array:
        return self.budget.up_to(jnp.int32(1)).draws

    @property
    def _typical(self) -> Array:
        """Each member's median over a few draws. An atom that holds most of them lies there."""
        return jnp.median(self.blocks.first.losses[:_FEW_DRAWS], axis=0)

    def _survey(self) -> tuple[Array, Array]:
        """Each member's spread, and its largest loss: a start where nothing overflows."""
        losses = self.blocks.first.losses
        drawn = jnp.arange(len(losses)).astype(float) < self.budget.draws
        known = drawn[:, None] & jnp.isfinite(losses)
        largest = jnp.max(losses, 0, where=known, initial=-jnp.inf)
        below = losses - largest[None]
        spread = jnp.abs(below - below.mean(0, where=known, keepdims=True)).mean(0, where=known)
        widest = jnp.max(spread, where=spread > 0, initial=0)
        widest = jnp.where(widest > 0, widest, 1)
        return jnp.where(spread > 0, jnp.maximum(spread, 1e-5 * widest), widest / 100), largest

    def _stage(self, found: Found, to_come: Array, is_first: Array) -> Found:
        """Passes until a trial settles, in the stage that has `to_come` more after it."""
        earlier, spread = found.best, found.spread
        budget = self.budget.up_to(((self.budget.steps - 1) >> jnp.minimum(3 * to_come, 30)) + 1)
        width = width_at(spread, self.budget.draws / 8.0 ** to_come.astype(float))
        # Losses that are mostly zero have a spread far below the error of their allocation, and so
        # narrow a window would hold no draw. It widens to that error, but keeps clear of the atom.
        clear = jnp.abs(earlier.allocation - self._typical) / 8
        width = jnp.fmax(width, jnp.minimum(earlier.stderr / 8**0.5, clear))
        most = jnp.where(is_first, _MOST_FIRST_PASSES, _MOST_PASSES)

        def one_pass(stage: _Stage) -> _Stage:
            best, opens = stage.found.best, stage.passes == 0
            slope = jnp.where(opens & (stage.starts > 0), 0, best.model.slope)
            place = to_come, stage.starts, stage.passes
            point = budget.engine.pinned(place, Point(stage.allocation, slope, width))
            moments, peaks = take_pass(self.loss, self.blocks, point, self.key, budget)
            trial = Trial.of(point, moments, spread, best, earlier, self.loss._is_smooth)

            # New draws far beyond the old ones: go back to a start that is safe for them too.
            swamped = ~trial.is_finite | (trial.model.slope > _SWAMPING * slope)
            restarts = opens & swamped & (stage.starts == 0) & ~(is_first & trial.is_finite)
            accepted = opens | trial.improves_on(best)
            met_kink = _stepped_over_kink(best, trial) & ~opens & (not self.loss._is_smooth)
            radius = jnp.where(opens, stage.radius, _next_radius(stage, accepted, met_kink))
            best, peaks = _choose(accepted, (trial, peaks), (best, stage.found.peaks))

            return _Stage(
                Found(best, peaks, spread, stage.found.cost + (budget.draws - self._stored)),
                jnp.where(restarts, peaks.largest_losses, _within(radius, best, spread)),
                jnp.where(restarts, spread.max(), radius),
                met_kink,
                jnp.where(restarts, 0, stage.passes + 1),
                stage.starts + restarts.astype(jnp.int32),
                ~restarts & (best.settled | ~best.is_finite | (stage.passes + 1 >= most)),
            )

        radius = jnp.where(earlier.settled, 2 * earlier.stderr + width, spread.max())
        zero = jnp.int32(0)
        no_kinks = jnp.zeros(len(spread), bool)
        stage = _Stage(found, earlier.allocation, radius, no_kinks, zero, zero, ~earlier.is_finite)
        return jax.lax.while_loop(lambda stage: ~stage.done, one_pass, stage).found


def _stepped_over_kink(old: Trial, new: Trial) -> Array:
    """For each member, whether its gradient has fallen by far more than its curvature foretold.

    An atom on a kink has all its curvature within the blur, and a longer step does not see it.
    """
    step, before, after = new.point.allocation - old.point.allocation, old.model, new.model
    fall = 1 + before.contrasts - (1 + after.contrasts) * after.slope / before.slope
    foretold = matmul(before.curvature, step)
    surprise = (fall - foretold) * jnp.sign(step)
    is_long = jnp.abs(step) > _LONG_STEP * new.point.width
    return is_long & (surprise > _KINK_SURPRISE * (jnp.abs(foretold) + before.own * jnp.abs(step)))


def _next_radius(stage: _Stage, accepted: Array, met_kink: Array) -> Array:
    """A member that steps over a kink closes in on it by bisection, and holds no other back."""
    best = stage.found.best.point
    step = jnp.abs(stage.allocation - best.allocation)
    reach = jnp.max(step / stage.radius)
    wider = jnp.where(stage.met_kink, 1, jnp.maximum(_GROWTH * reach, 1))
    factor = jnp.where(accepted, wider, jnp.where(met_kink.any(), 1, _SHRINKAGE * reach))
    return jnp.where(met_kink, jnp.maximum(step / 2, best.width), stage.radius * factor)


def _within(radius: Array, trial: Trial, spread: Array) -> Array:
    """The next allocation to try: a step that is damped, member by member, to stay in reach."""
    model = trial.model
    damping = jnp.maximum(jnp.abs(model.contrasts) / radius - model.own, 0)
    step = model.step(model.inverse(ridge(model, spread) + damping))[0]
    return trial.point.allocation + step / jnp.maximum(jnp.max(jnp.abs(step) / radius), 1)


def _choose(condition: Array, chosen: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)
