"""What one pass says: a Newton step, its errors, and whether it can be taken on trust."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import LaneErrors
from jaxrisk._summaries import LEAST_TAIL_DRAWS
from jaxrisk.noise import LANES
from jaxrisk.systemic._losses import matmul
from jaxrisk.systemic._newton._pass import Moments, Point
from jaxrisk.systemic._newton._quadratic import Quadratic, leans_on, ridge

# A last step of z standard errors, over which the curvature changes by a share r, is off by
# about z r / 2 of them. This bounds z r.
_TOLERANCE = 0.4
# No step is the last if it changes a member's gradient by more than this share.
_MOST_DRIFT = 0.25
# Curvature that grows by this factor from stage to stage is an atom's. It would grow by the root
# of 8 for an atom alone, and not at all for a density.
_PINNING = 1.5


def width_at(spread: Array, n: Array) -> Array:
    """About two standard errors of an allocation from `n` draws, but well above rounding."""
    share = jnp.clip(3 / jnp.sqrt(n), float(jnp.finfo(spread.dtype).eps) ** 0.5, 0.5)
    return spread * share.astype(spread.dtype)


class Trial(eqx.Module):
    """An allocation that has been tried, and the Newton step from it.

    Attributes:
        covariance: That of the allocation, the multiplier and the risk after the `step`.
        settled: The step is so short that it can be taken with no further pass.
        lanes: The part of those errors that comes from the draws, by lane.
        price: The cash that a unit of the mean loss function above zero is charged in a search.
        is_flat: The allocation is not unique.
        is_thin: Too few draws make up the mean of the gradient.
    """

    point: Point
    model: Quadratic
    step: Array
    covariance: Array
    lanes: LaneErrors
    price: Array
    settled: Array
    is_finite: Array
    is_flat: Array
    is_thin: Array

    @classmethod
    def before_any(cls, start: Array) -> Self:
        members, zeros, zero = len(start), jnp.zeros_like(start), jnp.zeros((), start.dtype)
        model = Quadratic.flat(start)
        covariance = jnp.zeros((members + 2, members + 2), start.dtype)
        no = jnp.asarray(False)
        lanes = LaneErrors(jnp.zeros((members + 2, LANES), start.dtype), covariance[0])
        point = Point(start, zero, zeros)
        return cls(point, model, zeros, covariance, lanes, zero, no, ~no, no, no)

    @classmethod
    def of(
        cls, point: Point, moments: Moments, spread: Array, last: Self, earlier: Self, smooth: bool
    ) -> Self:
        """`last` is the best trial so far, and `earlier` that of the stage before."""
        model = Quadratic.of(point, moments)
        damping = ridge(model, spread)
        inverse = model.inverse(damping)
        step, stretch = model.step(inverse)
        rounding = _rounding(point, model, spread)
        # Curvature that grows as the window narrows is an atom on a kink, blurred by the dither.
        pinned = (
            (model.own > _PINNING * earlier.model.own) & (earlier.model.slope > 0) & (not smooth)
        )
        blur = rounding**2 + jnp.where(pinned, point.width**2, 0)
        eps = float(jnp.finfo(step.dtype).eps)
        covariance, lanes = moments.errors_through(model.influence(inverse))
        covariance += jnp.diag(jnp.hstack([blur, (eps / model.slope) ** 2, blur.sum()]))
        errors = jnp.sqrt(jnp.abs(jnp.diag(covariance)))

        # What the step leaves undone. It matters for a figure that the draws hardly move.
        drift = jnp.abs(matmul(model.curvature, step))
        undone = jnp.append(matmul(inverse[:-1, :-1], drift**2), drift.max() ** 2 / model.slope) / 2
        covariance += jnp.diag(jnp.pad(undone**2, (0, 1)))

        bent = (
            jnp.abs(step) / spread + drift + (0 if smooth else _change(last.model.own, model.own))
        )
        close = jnp.abs(step) * jnp.minimum(bent, 1) <= _TOLERANCE * errors[:-2] + 4 * rounding
        is_flat = leans_on(damping, inverse)
        # Where cash moves freely between members, only the conditions themselves can be judged.
        noise = jnp.sqrt(jnp.abs(jnp.diag(moments.covariance))) / model.slope
        balanced = jnp.all(jnp.abs(model.contrasts) <= noise[:-2] + 16 * eps)
        balanced &= jnp.abs(model.value) <= errors[-1]
        settled = jnp.where(is_flat, balanced, jnp.all(close) & (drift.max() < _MOST_DRIFT))

        is_finite = jnp.isfinite(moments.covariance.sum() + moments.curvature.sum())
        is_thin = jnp.max(noise[:-1]) ** 2 > 1 / LEAST_TAIL_DRAWS
        price = 2 * jnp.maximum(1 + stretch, 1) / model.slope
        settled &= is_finite & (model.slope > 0)
        return cls(
            point, model, step, covariance, lanes, price, settled, is_finite, is_flat, is_thin
        )

    @property
    def allocation(self) -> Array:
        return self.point.allocation + jnp.where(self.settled, self.step, 0)

    @property
    def figures(self) -> Array:
        multiplier = self.model.multiplier(jnp.where(self.settled, self.step, 0))
        return jnp.hstack([self.allocation, multiplier, self.allocation.sum()])

    @property
    def stderr(self) -> Array:
        return jnp.sqrt(jnp.abs(jnp.diag(self.covariance)[:-2]))

    def improves_on(self, other: Self) -> Array:
        """By the exact penalty: the cash, plus a price on any mean loss function above zero."""

        def excess(trial: Trial) -> Array:
            return jnp.maximum(trial.model.value * trial.model.slope, 0)

        cash = jnp.sum(self.point.allocation - other.point.allocation)
        gain = other.price * (excess(other) - excess(self)) - cash
        usable = self.is_finite & (self.model.slope > 0)
        return usable & (self.settled | (gain > 0))


def _rounding(point: Point, model: Quadratic, spread: Array) -> Array:
    """The least error of each member's cash, from that of its losses and of the loss function."""
    bend = jnp.maximum(model.own.max(), 1e-3 / spread.max())
    return float(jnp.finfo(bend.dtype).eps) / 2 * (jnp.abs(point.allocation) + spread + 1 / bend)


def _change(old: Array, new: Array) -> Array:
    """The share by which a curvature has changed, less the tenth that noise explains."""
    change = jnp.where(old == new, 0, jnp.abs((new - old) / jnp.maximum(old, new)))
    return jnp.maximum(change - 0.1, 0)
