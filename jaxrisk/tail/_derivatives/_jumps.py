"""Whether the derivatives of the draws account for how the tail moves.

Over a small step in the parameters, the change in a draw's excess over the VaR is the integral of
its derivative, unless the loss jumps on the way. The test compares the two, draw by draw.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, has_forward_mode, stored
from jaxrisk._engine import Batch, Budget, Engine, drive, map_in_pieces
from jaxrisk.noise import LANES
from jaxrisk.tail._source import Source
from jaxrisk.tail._summary._estimate import TailEstimate
from jaxrisk.tail._summary._tally import ratio

_MOST_DIRECTIONS = 8
_TAIL_DRAWS = 4000
_LARGEST_STEP = 0.01
# The two ends of a step, then the nodes of Gauss's two-point rule.
_NODES = np.array([-1, 1, -(3**-0.5), 3**-0.5])


def jumps(
    source_at: Callable[[PyTree], Source],
    params: PyTree,
    estimate: TailEstimate,
    tail: Array,
    key: PRNGKeyArray,
    budget: Budget,
) -> Array:
    """For each level, whether the derivative along some direction is off by 1% or more."""
    leaves, structure = jax.tree.flatten(params)
    count = min(len(leaves), _MOST_DIRECTIONS)
    # Uneven lengths and signs, so that jumps in several parameters do not cancel.
    random = np.random.default_rng(0)
    factors = [random.uniform(0.5, 1, x.shape) * random.choice([-1, 1], x.shape) for x in leaves]

    def along(group: Array) -> Array:
        def moved(step: Array) -> Source:
            def move(i: int, x: Array) -> Array:
                size = jnp.where(x == 0, 1, x) * factors[i].astype(x.dtype)
                return x + jnp.where(group == i % count, step, 0).astype(x.dtype) * size

            return source_at(structure.unflatten([move(i, x) for i, x in enumerate(leaves)]))

        return _jumps_along(moved, estimate, tail.ravel(), key, budget)

    return jax.lax.map(along, jnp.arange(count)).any(0).reshape(estimate.var.shape)


def _jumps_along(
    moved: Callable[[Array], Source],
    estimate: TailEstimate,
    tail: Array,
    key: PRNGKeyArray,
    budget: Budget,
) -> Array:
    var, depth = estimate.var.ravel(), (estimate.es - estimate.var).ravel()
    needed = jnp.ceil(_TAIL_DRAWS / jnp.min(tail) / budget.batch_size)
    budget = budget.up_to(jnp.clip(needed, 2, 2**30).astype(jnp.int32))
    kernel = _Comparison(moved, var, depth, key)
    start = jnp.zeros((), var.dtype), jnp.zeros((4, len(var)), var.dtype)
    # The first block only sets the size of the step.
    budget = eqx.tree_at(lambda budget: budget.steps, budget, budget.steps + 1)
    _, (gap, square, size, rounding) = drive(kernel, start, None, key, budget.on(Engine())).state
    return (jnp.abs(gap) > 4.5 * jnp.sqrt(square)) & (jnp.abs(gap) > 0.01 * size + rounding)


class _Comparison(eqx.Module):
    """Its state is the step in the parameters, and four sums per level."""

    moved: Callable[[Array], Source]
    var: Array
    depth: Array
    key: PRNGKeyArray

    def step(self, state: tuple[Array, Array], batch: Batch) -> tuple[Array, Array]:
        step, sums = state

        def draw(step: Array) -> tuple[PyTree, PyTree]:
            lanes = jnp.arange(LANES, dtype=jnp.int32)
            # Fused with the loss and its slope, the generator can take LLVM minutes to compile.
            drawn = stored(
                batch.index < 0, lambda: self.moved(step)._draw_lanes(self.key, batch.index, lanes)
            )
            return eqx.partition(drawn, eqx.is_inexact_array)

        def excess_and_slope(step: Array) -> tuple[Array, Array]:
            one = jnp.ones_like(step)
            smooth, (d_draws, d_weights), rigid = jax.jvp(draw, (step,), (one,), has_aux=True)
            draws, weights = eqx.combine(smooth, rigid)
            loss, d_loss = eqx.filter_jvp(lambda step: self.moved(step).loss, (step,), (one,))
            losses, slopes = map_in_pieces(
                lambda x: _loss_and_slope(loss, d_loss, *x), (draws, d_draws)
            )
            over, slopes = losses[None] - self.var[:, None], slopes[None]
            if weights is None:
                return jnp.where(over > 0, over, 0), jnp.where(over > 0, slopes, 0)
            slopes = slopes * weights[None] + over * d_weights[None]
            return jnp.where(over > 0, over * weights[None], 0), jnp.where(over > 0, slopes, 0)

        values, slopes = jax.vmap(excess_and_slope)(step * _NODES.astype(step.dtype))
        unit = jnp.where(self.depth > 0, self.depth, 1)[:, None]
        integral = step * (slopes[2] + slopes[3]) / unit
        gap = (values[1] - values[0]) / unit - integral
        hits = (values[0] > 0).astype(step.dtype)
        rounding = (
            hits * jnp.finfo(step.dtype).eps * (values[0] + jnp.abs(self.var)[:, None]) / unit
        )
        sums += jnp.stack([gap, gap**2, jnp.abs(integral), 4 * rounding]).sum(-1)

        # The first block has a step of zero. It sets one that moves the losses by a quarter of the
        # tail's depth at most, over which Gauss's rule is as good as exact.
        speed = jnp.max(jnp.sqrt(ratio(jnp.sum((slopes[0] / unit) ** 2, -1), hits.sum(-1))))
        first_step = jnp.where(speed > 0.25 / _LARGEST_STEP, 0.25 / speed, _LARGEST_STEP)
        return jnp.where(batch.index == 0, first_step, step), sums

    def record(self, state: tuple[Array, Array]) -> PyTree:
        return state


def _loss_and_slope(loss: Traced, d_loss: Traced, x: PyTree, dx: PyTree) -> tuple[Array, Array]:
    """The loss of one draw, and its derivative as the loss's constants and the draw move."""
    moves = jax.tree.map(lambda _, d: d is not None, (loss, x), (d_loss, dx))
    moving, fixed = eqx.partition((loss, x), moves)

    def value(moving: PyTree) -> Array:
        loss, x = eqx.combine(moving, fixed)
        return loss(x)

    if has_forward_mode(value, moving):
        return jax.jvp(value, (moving,), ((d_loss, dx),))
    at, gradient = jax.value_and_grad(value)(moving)
    terms = jax.tree.map(lambda g, d: jnp.sum(g * d).astype(at.dtype), gradient, (d_loss, dx))
    return at, sum(jax.tree.leaves(terms), jnp.zeros_like(at))
