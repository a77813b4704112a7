"""One pass over the draws at a fixed allocation: the sums that a Newton step needs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import LaneErrors, RunningSum, map_sums
from jaxrisk._engine import Batch, Budget, Devices, drive, lane_gaps, pooled_sums
from jaxrisk.noise import LANES
from jaxrisk.systemic._losses import LossFunction, matmul, over_members
from jaxrisk.systemic._newton._blocks import Blocks
from jaxrisk.systemic._peaks import Peaks

# Edgeworth's (2 z^2 + 1) / (6 z) at 95%, doubled: 32 draws show about half of a long tail's skew.
_WIDENING = 1.48


class Point(NamedTuple):
    """Where a pass looks: the `allocation`, a guess at the mean `slope`, and the kinks' `width`."""

    allocation: Array
    slope: Array
    width: Array

    def net(self, losses: Array, valid: Array) -> Array:
        """The net losses, with a row for each member. Those that pad a batch are zero."""
        return jnp.where(valid[None], losses.T - self.allocation[:, None], 0)

    def blurred(self, loss: LossFunction, net: Array, dither: Array) -> Array:
        return net if loss._is_smooth else net + self.width[:, None] * dither.T

    def terms(self, values: Array, gradients: Array) -> list[Array]:
        """Rows whose means are near zero at the optimum, so that their squares keep their digits.

        They are each member's gradient less the members' mean, that mean less `slope`, and l.
        """
        mean = over_members(gradients)[None] / len(gradients)
        return [gradients - mean, mean - self.slope, values[None]]


class Moments(NamedTuple):
    """The `means` of `Point.terms`, the `covariance` of those means, and the mean Hessian.

    `gaps` holds each lane's part in the error of each mean. If the lanes are `replicated`, as on
    Sobol points, the draws within one are not independent, and the errors come from `gaps` alone.
    """

    means: Array
    covariance: Array
    curvature: Array
    gaps: Array
    replicated: bool

    def errors_through(self, influence: Array) -> tuple[Array, LaneErrors]:
        """The covariance of the figures `influence @ means`, and their errors by lane."""
        gaps = matmul(influence, self.gaps)
        if self.replicated:
            # A lane's error comes mostly from its largest draw, so 32 of them are often skewed, and
            # their spread too small. Widen it to the longer side of an Edgeworth interval.
            size = jnp.linalg.norm(gaps, axis=1, keepdims=True)
            skewness = jnp.sum((gaps / jnp.where(size > 0, size, 1)) ** 3, axis=1, keepdims=True)
            gaps *= 1 + _WIDENING * jnp.abs(skewness)
            covariance = matmul(gaps, gaps.T)
        else:
            covariance = matmul(matmul(influence, self.covariance), influence.T)
        return covariance, LaneErrors(gaps, jnp.sqrt(jnp.abs(jnp.diag(covariance))))


class _Summary(NamedTuple):
    """Sums of the terms and 1, by lane; of their products, on independent draws; of the Hessian."""

    lanes: Array
    products: Array | None
    curvature: Array
    curvature_draws: Array


class _Kernel(eqx.Module):
    """It sums a pass. With `may_thin`, a dear Hessian is taken on only some of the draws."""

    loss: LossFunction
    point: Point
    replicated: bool = eqx.field(static=True)
    may_thin: bool = eqx.field(static=True)

    def summary(self, batch: Batch, net: Array) -> _Summary:
        loss, valid = self.loss, batch.valid[None]
        x = self.point.blurred(loss, net, batch.draws.dither)
        terms = self.point.terms(loss._values(x), loss._gradients(x))
        weights = batch.draws.weights
        if weights is not None:
            terms = [term * weights[None] for term in terms]
        rows = jnp.where(valid, jnp.concatenate([*terms, jnp.ones_like(x[:1])]), 0)
        lanes = rows.reshape(len(rows), -1, LANES).sum(1)
        products = None if self.replicated else matmul(rows, rows.T)
        used = loss._curvature_draws(*x.shape) if self.may_thin else batch.size
        counted = jnp.where(batch.valid, 1 if weights is None else weights, 0)[:used].astype(
            x.dtype
        )
        # Fewer draws need a wider window to meet a kink as often.
        width = self.point.width * (batch.size / used) ** 0.5
        return _Summary(
            lanes, products, loss._curvature(x[:, :used], width, counted), counted.sum()
        )

    def step(self, state: tuple[_Summary, Peaks], batch: Batch) -> tuple[_Summary, Peaks]:
        sums, peaks = state
        losses, dither, weights = batch.draws
        # Else XLA keeps the members as the last axis, which it cannot vectorise.
        net = jax.lax.optimization_barrier(self.point.net(losses, batch.valid))
        sums = map_sums(RunningSum.add, sums, self.summary(batch, net))
        values = self.loss._values(net)
        if weights is not None:
            # Kept with the chance of its weight, a shifted draw has the tail of a plain one.
            kept = (jnp.abs(dither[:, :1]) < weights[:, None]) | ~jnp.isfinite(losses)
            losses, values = jnp.where(kept, losses, -jnp.inf), values * weights
        return sums, peaks.after(batch, losses.T, values)

    def record(self, state: tuple[_Summary, Peaks]) -> None:
        return None

    def glance(self, state: tuple[_Summary, Peaks]) -> dict[str, Array]:
        return {"risk": self.point.allocation.sum()}

    def share(self, state: tuple[_Summary, Peaks], devices: Devices) -> tuple[_Summary, Peaks]:
        return devices.on_lead(state[0]), state[1]

    def pool(self, state: tuple[_Summary, Peaks], devices: Devices) -> tuple[_Summary, Peaks]:
        return pooled_sums(state[0], devices), Peaks(devices.max_or_nan(state[1].groups))


def take_pass(
    loss: LossFunction,
    blocks: Blocks,
    point: Point,
    key: PRNGKeyArray,
    budget: Budget,
    *,
    may_thin: bool = True,
    place: Array | int = 0,
) -> tuple[Moments, Peaks]:
    """The moments at `point` over the draws of `budget`, and the largest of those draws.

    `place` tells the pass from another at the same point, for a checkpoint.
    """
    replicated, members, dtype = blocks.source.replicated, len(point.width), point.width.dtype
    rows = members + 3
    shapes = (rows, LANES), None if replicated else (rows, rows), (members, members), ()
    empty = _Summary._make(None if x is None else jnp.zeros(x, dtype) for x in shapes)
    zeros = jax.tree.map(RunningSum.of, empty)
    start = zeros, Peaks.none(members, budget.batch_size, dtype)
    kernel = _Kernel(loss, point, replicated, may_thin)
    sums, peaks = drive(kernel, start, blocks, key, budget, context=(point, jnp.int32(place))).state
    lanes, products, curvature, curvature_draws = map_sums(lambda total: total.value, sums)

    n = budget.draws.astype(dtype)
    gaps = lane_gaps(lanes[:-1], lanes[-1]) / n
    if replicated:
        means, covariance = lanes[:-1].sum(1) / n, matmul(gaps, gaps.T)
    else:
        means = products[:-1, -1] / n
        covariance = (products[:-1, :-1] / n - jnp.outer(means, means)) / (n - 1)
    return Moments(means, covariance, curvature / curvature_draws, gaps, replicated), peaks
