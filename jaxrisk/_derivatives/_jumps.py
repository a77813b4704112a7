"""Whether the loss jumps as a parameter moves, so that the draws' derivatives miss a part.

To first order, a figure moves as the mean of a `Payoff` of the loss: for ES, the excess over the
VaR. There are two tests along each of a few directions in the parameters.

- **Common jumps, however small.** Over a small step, the change in a draw's payoff is the integral
  of its derivative, unless the loss jumps on the way. The test compares the sums of the two over a
  few thousand draws of the tail. It needs about twenty draws that jump.
- **Rare jumps, however few.** One draw proves a jump, if the change stays whole as its interval is
  narrowed a millionfold. The whole run is searched for such draws, over steps of up to forty times
  the parameter. A jump counts if the nearest ones lie scattered up to the parameter's present
  value, and are large enough for their share of the derivative to show against its error bar.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxrisk._core import Traced, along_tangent, has_forward_mode, stored
from jaxrisk._engine import Batch, Budget, Engine, Source, drive, map_in_pieces, total
from jaxrisk._summaries import ratio
from jaxrisk.noise import LANES

# Each direction costs a pass, so more parameters than this share directions.
_MOST_DIRECTIONS = 8
# The test of common jumps uses about so many draws of the tail, and a step of at most this share of
# each parameter. Some tens of draws then cross a threshold that lies within the tail.
_TAIL_DRAWS, _LARGEST_STEP = 4000, 0.01
# It finds a jump if its two sums differ by this many standard errors, which noise alone does about
# once in 100,000 times, and by this share of their size.
_SIGNIFICANT, _LEAST_MISSED_SHARE = 4.5, 0.01
# The two ends of a step, then the nodes of Gauss's two-point rule.
_NODES = np.array([-1, 1, -(3**-0.5), 3**-0.5])

# The search for rare jumps moves the draw with the largest payoff in each group of this many.
_GROUP = 8
# It tries these multiples of the small step, and narrows the interval of one draw in each lane.
_REACHES = np.array([1, 16, 256, 4096])
# Each round cuts the interval in five. Nine rounds leave a millionth, near the end of float32.
_PARTS, _ROUNDS = 5, 9
# Jumps are counted in bins of their distance, which doubles every four bins.
_BINS_A_DOUBLING = 4
_BINS = 1 + _BINS_A_DOUBLING * int(np.log2(_REACHES[-1]))
# If jumps lie scattered up to zero, more than this many are within twice the distance of the
# nearest in one run of 2^16. Many at one distance are a threshold that the parameter is clear of.
_MOST_SCATTERED = 16
# A jump counts if it is these shares of the bend that led to it, and of the tail's depth. Rounding
# inside a loss makes a staircase of smaller ones, which the derivative does see.
_LEAST_OF_A_BEND, _LEAST_OF_THE_DEPTH = 1 / 16, 0.01


class Payoff(Protocol):
    """For each figure, a continuous function of the loss whose mean moves as the figure does."""

    @property
    def depth(self) -> Float[Array, " figures"]:
        """The size of a move in the loss that matters."""
        ...

    @property
    def share(self) -> Float[Array, ""]:
        """The least share of the draws that a figure rests on."""
        ...

    def __call__(self, losses: Float[Array, " draws"]) -> Float[Array, "figures draws"]: ...


class Excess(NamedTuple):
    """The payoff of ES at each level, (L - VaR)+ / (1 - alpha)."""

    var: Float[Array, " levels"]
    es: Float[Array, " levels"]
    tail: Float[Array, " levels"]

    @property
    def depth(self) -> Array:
        return self.es - self.var

    @property
    def share(self) -> Array:
        return self.tail.min()

    def __call__(self, losses: Array) -> Array:
        over = losses[None] - self.var[:, None]
        return jnp.where(over > 0, over, 0) / self.tail[:, None]


def jumps(
    source_at: Callable[[list[Array]], Source],
    params: list[Array],
    stderrs: list[Array],
    payoff: Payoff,
    key: PRNGKeyArray,
    budget: Budget,
    searched: Budget,
) -> Bool[Array, " figures"]:
    """For each figure, whether a jump makes its derivative wrong along some direction.

    Args:
        source_at: The run's source of losses, at any values of `params`.
        stderrs: Those of the derivatives by `params`, with a first axis for the figures.
        budget: The most draws for the test of common jumps.
        searched: The draws to search for rare ones.
    """
    count = min(len(params), _MOST_DIRECTIONS)
    # Uneven lengths and signs, so that jumps in several parameters do not cancel.
    random = np.random.default_rng(0)
    factors = [random.uniform(0.5, 1, x.shape) * random.choice([-1, 1], x.shape) for x in params]

    def direction(group: Array) -> list[Array]:
        sizes = [
            jnp.where(x == 0, 1, x) * f.astype(x.dtype)
            for x, f in zip(params, factors, strict=True)
        ]
        return [jnp.where(group == i % count, size, 0) for i, size in enumerate(sizes)]

    def moved(group: Array, step: Array) -> Source:
        pairs = zip(params, direction(group), strict=True)
        return source_at([x + step.astype(x.dtype) * size for x, size in pairs])

    def stderr_along(group: Array) -> Array:
        pairs = zip(stderrs, direction(group), strict=True)
        terms = [(x * size[None]).reshape(len(x), -1).astype(steps.dtype) for x, size in pairs]
        return jnp.linalg.norm(jnp.hstack(terms), axis=1)

    groups = jnp.arange(count, dtype=jnp.int32)
    steps, is_common = jax.lax.map(
        lambda group: _common_jumps(lambda step: moved(group, step), payoff, key, budget), groups
    )
    missed = _missed_by_rare_jumps(source_at(params), moved, steps, payoff, key, searched)
    return (is_common | (missed > jax.vmap(stderr_along)(groups) / 2)).any(0)


def _common_jumps(
    moved: Callable[[Array], Source], payoff: Payoff, key: PRNGKeyArray, budget: Budget
) -> tuple[Array, Array]:
    """The step that was taken; and for each figure, whether its derivative is off by 1% or more."""
    needed = jnp.ceil(_TAIL_DRAWS / payoff.share / budget.batch_size)
    budget = budget.up_to(jnp.clip(needed, 2, 2**30).astype(jnp.int32))
    depth = payoff.depth
    start = jnp.zeros((), depth.dtype), jnp.zeros((4, len(depth)), depth.dtype)
    # The first block only sets the size of the step.
    budget = eqx.tree_at(lambda budget: budget.steps, budget, budget.steps + 1)
    end = drive(_Comparison(moved, payoff, key), start, None, key, budget.on(Engine()))
    step, (gap, square, size, rounding) = end.state
    allowed = jnp.maximum(_SIGNIFICANT * jnp.sqrt(square), _LEAST_MISSED_SHARE * size + rounding)
    return step, jnp.abs(gap) > allowed


class _Comparison(eqx.Module):
    """The kernel of the test of common jumps.

    A draw's gap is the change in its payoff over the step, less the integral of its derivative. The
    state is the step, and for each figure the sums of the gaps, of their squares, of the integrals'
    sizes, and of what rounding may have added to the gaps.
    """

    moved: Callable[[Array], Source]
    payoff: Payoff
    key: PRNGKeyArray

    def step(self, state: tuple[Array, Array], batch: Batch) -> tuple[Array, Array]:
        step, sums = state
        unit = jnp.where(self.payoff.depth > 0, self.payoff.depth, 1)[:, None]

        def payoff_and_slope(step: Array) -> tuple[Array, Array, Array, Array]:
            """In units of the depth: w payoff(L), its derivative, w payoff'(L), and L."""
            (draws, weights), (d_draws, d_weights) = _drawn(self.moved, step, self.key, batch.index)
            loss, d_loss = _loss_and_tangent(self.moved, step)
            losses, slopes = map_in_pieces(
                lambda x: _loss_and_slope(loss, d_loss, *x), (draws, d_draws)
            )
            values, rates = jax.jvp(self.payoff, (losses,), (jnp.ones_like(losses),))
            slopes = jnp.where(rates == 0, 0, rates * slopes[None])
            if weights is not None:
                slopes = slopes * weights[None] + values * d_weights[None]
                # A draw of no weight may have a loss that overflows.
                values, slopes, rates = (
                    jnp.where(weights[None] > 0, x, 0)
                    for x in (values * weights[None], slopes, rates * weights[None])
                )
            return values / unit, slopes / unit, rates, losses[None] / unit

        values, slopes, rates, losses = jax.vmap(payoff_and_slope)(step * _NODES.astype(step.dtype))
        integral = step * (slopes[2] + slopes[3])
        gap = values[1] - values[0] - integral
        # A step may take a draw out of the loss's domain.
        gap, integral = (jnp.where(jnp.isfinite(gap), x, 0) for x in (gap, integral))
        sizes = jnp.abs(values[0]) + jnp.where(rates[0] == 0, 0, jnp.abs(rates[0] * losses[0]))
        rounding = 4 * jnp.finfo(step.dtype).eps * jnp.where(gap == 0, 0, sizes)
        sums += jnp.stack([gap, gap**2, jnp.abs(integral), rounding]).sum(-1)

        # The first block has a step of zero. It sets one that moves the losses by a quarter of the
        # payoff's depth at most, over which Gauss's rule is as good as exact.
        speed = jnp.max(jnp.sqrt(ratio(jnp.sum(slopes[0] ** 2, -1), jnp.sum(rates[0] ** 2, -1))))
        first_step = jnp.where(speed > 0.25 / _LARGEST_STEP, 0.25 / speed, _LARGEST_STEP)
        return jnp.where(batch.index == 0, first_step, step), sums

    def record(self, state: tuple[Array, Array]) -> PyTree:
        return state


def _missed_by_rare_jumps(
    source: Source,
    moved: Callable[[Array, Array], Source],
    steps: Float[Array, " directions"],
    payoff: Payoff,
    key: PRNGKeyArray,
    budget: Budget,
) -> Float[Array, "directions figures"]:
    """About how much of each derivative lies in jumps, whatever their signs."""

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> tuple[Array, Array]:
        lanes = jnp.arange(LANES, dtype=jnp.int32)
        draws, weights = stored(lambda: source._draw_lanes(key, block, lanes))
        losses = source._losses(draws)
        weights = jnp.ones_like(losses) if weights is None else weights
        weights = jnp.where(source._places(lanes) < count, weights, 0)
        places = _best_of_each(
            _weighed(payoff(losses), weights).max(0), max(len(losses) // _GROUP, LANES)
        )
        probes = jax.tree.map(lambda x: x[places], _Probes(draws, None, losses, weights))

        def along(group_and_step: tuple[Array, Array]) -> tuple[Array, Array]:
            group, step = group_and_step

            def source_at(steps: Array) -> Source:
                return moved(group, steps * step)

            zero = jnp.zeros_like(step)
            d_draws = jax.tree.map(lambda x: x[places], _drawn(source_at, zero, key, block)[1][0])
            line = _LossAlongTangent(*_loss_and_tangent(source_at, zero))
            return _jumps_by_distance(line, probes._replace(d_draws=d_draws), payoff)

        return jax.lax.map(along, (jnp.arange(len(steps), dtype=jnp.int32), steps))

    counts, sizes = total(terms, key, budget)
    # The jumps within twice the distance of the nearest give their density at distance zero.
    nearest = jnp.argmax(sizes > 0, axis=-1, keepdims=True)
    last = jnp.where(nearest == 0, 0, nearest + _BINS_A_DOUBLING)
    is_near = jnp.arange(_BINS, dtype=last.dtype)[None, None] <= last
    count, size = (jnp.sum(jnp.where(is_near, x, 0), axis=-1) for x in (counts, sizes))
    last = last[..., 0]
    is_scattered = (last == 0) | ((count <= _MOST_SCATTERED) & (last < _BINS))
    span = 2 * steps[:, None] * 2 ** (last.astype(steps.dtype) / _BINS_A_DOUBLING)
    return jnp.where(is_scattered, size / span / budget.draws.astype(size.dtype), 0)


class _Probes(NamedTuple):
    """Some draws, with their tangents along a direction, and their losses and weights."""

    draws: PyTree
    d_draws: PyTree
    losses: Array
    weights: Array


class _LossAlongTangent(NamedTuple):
    """The loss, as its constants and the draw move along their tangents.

    A draw that is differentiated by its score has no tangent, so it stays put, and cannot jump.
    """

    loss: Traced
    d_loss: Traced

    def __call__(self, steps: Array, x: PyTree, dx: PyTree) -> Array:
        loss, x = along_tangent((self.loss, x), (self.d_loss, dx), steps)
        return loss(x)


def _jumps_by_distance(
    line: _LossAlongTangent, probes: _Probes, payoff: Payoff
) -> tuple[Array, Array]:
    """By figure and by bin of distance: how many draws jump, and by how much in weighted payoff."""
    dtype = probes.losses.dtype

    def effect(probes: _Probes, change: Array) -> Array:
        return _weighed(payoff(probes.losses + change) - payoff(probes.losses), probes.weights)

    def within(ends: Array) -> tuple[Array, Array]:
        def losses_at(steps: Array) -> Array:
            return map_in_pieces(lambda x: line(steps, *x), (probes.draws, probes.d_draws))

        # A second difference is the jump, if there is one on either side, plus some curvature.
        searched, reach = ends
        bend = (jax.lax.map(losses_at, jnp.stack([-reach, reach])) - probes.losses[None]).sum(0)
        places = _best_of_each(effect(probes, bend).max(0), LANES)
        suspects, bend = jax.tree.map(lambda x: x[places], (probes, bend))
        at, jump = map_in_pieces(
            lambda x: _narrowed(lambda steps: line(steps, *x), reach),
            (suspects.draws, suspects.d_draws),
        )
        is_new = (jnp.abs(jump) > _LEAST_OF_A_BEND * jnp.abs(bend)) & (jnp.abs(at) >= searched)
        is_jump = is_new[None] & (jnp.abs(jump)[None] > _LEAST_OF_THE_DEPTH * payoff.depth[:, None])
        sizes = jnp.where(is_jump, effect(suspects, jnp.sign(at) * jump), 0)
        bins = jnp.ceil(_BINS_A_DOUBLING * jnp.log2(jnp.maximum(jnp.abs(at), 1)))
        in_bin = bins[None, :, None] == jnp.arange(_BINS).astype(dtype)[None, None]
        counts = (in_bin & is_jump[..., None]).astype(dtype).sum(1)
        return counts, jnp.where(in_bin, sizes[..., None], 0).sum(1)

    ends = np.column_stack([[0, *_REACHES[:-1]], _REACHES]).astype(dtype)
    counts, sizes = jax.lax.map(within, ends)
    return counts.sum(0), sizes.sum(0)


def _narrowed(loss_at: Callable[[Array], Array], reach: Array) -> tuple[Array, Array]:
    """Where in (-`reach`, `reach`) a function is least smooth, and by how much it jumps there."""

    def narrow(_: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, _ = found
        cuts = jnp.linspace(low, high, _PARTS + 1, dtype=reach.dtype)
        losses = jax.vmap(loss_at)(cuts)
        # The median change is that of the smooth part.
        changes = jnp.diff(losses) - jnp.sort(jnp.diff(losses))[_PARTS // 2]
        part = jnp.argmax(jnp.abs(changes))
        rounding = 16 * jnp.finfo(losses.dtype).eps * jnp.abs(losses).max()
        jump = jnp.where(jnp.abs(changes[part]) > rounding, changes[part], 0)
        return cuts[part], cuts[part + 1], jump

    low, high, jump = jax.lax.fori_loop(0, _ROUNDS, narrow, (-reach, reach, jnp.zeros_like(reach)))
    return (low + high) / 2, jump


def _weighed(values: Float[Array, "figures draws"], weights: Array) -> Array:
    """The sizes of the weighted `values`. One that is not finite tells nothing, and counts as 0."""
    sizes = jnp.abs(values) * weights[None]
    return jnp.where(jnp.isfinite(sizes), sizes, 0)


def _best_of_each(scores: Array, groups: int) -> Array:
    """The place of the highest score in each of so many interleaved groups."""
    rows = jnp.argmax(scores.reshape(-1, groups), axis=0).astype(jnp.int32)
    return rows * groups + jnp.arange(groups, dtype=jnp.int32)


def _drawn(
    moved: Callable[[Array], Source], step: Array, key: PRNGKeyArray, block: Array
) -> tuple[PyTree, PyTree]:
    """A block's draws and weights at a `step`, and the derivatives of their floats by it."""

    def draw(step: Array) -> tuple[PyTree, PyTree]:
        lanes = jnp.arange(LANES, dtype=jnp.int32)
        # Fused with the loss and its slope, the generator can take LLVM minutes to compile.
        drawn = stored(lambda: moved(step)._draw_lanes(key, block, lanes))
        return eqx.partition(drawn, eqx.is_inexact_array)

    smooth, tangents, rigid = jax.jvp(draw, (step,), (jnp.ones_like(step),), has_aux=True)
    return eqx.combine(smooth, rigid), tangents


def _loss_and_tangent(moved: Callable[[Array], Source], step: Array) -> tuple[Traced, Traced]:
    return eqx.filter_jvp(lambda step: moved(step).loss, (step,), (jnp.ones_like(step),))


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
