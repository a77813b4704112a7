"""Second derivatives of VaR and ES, as products of the Hessian with a vector, in bounded memory.

With f the density of the loss at the VaR, and gradients taken by the parameters,

    Hessian of ES = E[Hessian of L | tail] + f Cov(gradient of L | L = VaR) / (1 - alpha).

The second term is from draws that cross the edge of the tail, which a derivative of each draw would
miss. Both come from one formula. Let v move along the tangent of the VaR, and w be a draw's weight.
To second order, ES moves as E[w psi(L - v)] / (1 - alpha) with psi(u) = u+, by Rockafellar and
Uryasev's formula. The VaR moves as E[w psi(L - v)] / f with the step psi(u) = 1{u > 0}. A kernel
stands in for each derivative of the step. As in `_window_check.py` it has three widths, and the
widest that agrees with the narrower ones is used.

A kink in the loss adds a term to the Hessian of L that no single draw shows. It is the difference
of a draw's gradient across a step, less the integral of its Hessian over that step. A smooth loss
has none. A short pilot finds a step over which a small share of the draws cross a kink.

A product costs a pass over the run's draws for each figure and level. Only the draws in the tail or
near the VaR are differentiated.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxrisk._core import along_tangent, bytes_per_item, depends_on, gradient_of, stored
from jaxrisk._derivatives._replay import against, fold_chunks, screened
from jaxrisk._derivatives._window import HIGHEST, Window
from jaxrisk._derivatives._window_check import NARROWINGS
from jaxrisk._engine import BLOCK_BYTES, Budget, Source, total, without_weightless
from jaxrisk._summaries import ratio
from jaxrisk.noise import LANES

# As shares of the widest kernel's.
_WIDTHS = 1 / np.array([1, *NARROWINGS])
# Two widths disagree if they differ by this many standard errors, which noise seldom reaches.
_DISAGREEMENT = 4.0
# In steps: the present parameters, the two ends of a step, and the nodes of Gauss's two-point rule.
_NODES = np.array([0, -1, 1, -(3**-0.5), 3**-0.5])
# The pilot tries this many steps on this many draws of the tail. They range over these shares of
# the size of the constants that move; float32 cannot resolve much less than the first.
_TRIAL_STEPS, _PILOT_DRAWS, _LEAST_STEP, _LARGEST_STEP = 32, 2000, 2.0**-14, 2.0**8
# A draw has crossed a kink if the trapezoid rule misses this share of the change in its slope, and
# this share of the slope itself. Up to there, Gauss's rule is good to 0.2% on an exponential.
_ROUGHNESS, _ROUNDING = 0.02, 1e-4
# The share of the rarer side's draws that may cross a kink: this factor over the cube root of their
# number, and at most the next. So many may always cross. All three were tuned.
_CROSSING_FACTOR, _MOST_CROSSING, _LEAST_CROSSINGS = 1.5, 0.25, 4


class Edge(NamedTuple):
    """The edge of one level's tail, for one figure.

    Attributes:
        is_var: The figure is the VaR, and else the ES.
        es_rule: `Rule.es`, the weights of the ES's first derivative on the rows of `window`.
        var_gradient: By the source's moving constants, as fitted at each width of the kernel.
    """

    is_var: Bool[Array, ""]
    window: Window
    es_rule: Float[Array, "5"]
    var_gradient: PyTree

    def wants(self, losses: Array) -> Array:
        return (losses > self.window.var) | self.window.holds(losses)

    def psi(self, losses: Array) -> tuple[Array, Array, Array]:
        """psi and its two derivatives; those with a row for each width of the kernel.

        For ES they are divided by n (1 - alpha). For the VaR, the sum of w psi' is yet to divide.
        """
        window = self.window
        widths = window.shorter_side * _WIDTHS.astype(losses.dtype)[:, None]
        gap, holds = losses - window.var, window.holds(losses)
        u = ratio(gap[None], widths)
        inside = holds[None] & (jnp.abs(u) < 1) & ~window.on_atom
        # Those of a local quadratic fit, to a density and to its slope.
        kernel = jnp.where(inside, ratio(9 / 8 - 15 / 8 * u * u, widths), 0)
        kernel_slope = jnp.where(inside, ratio(ratio(-1.5 * u, widths), widths), 0)

        # On an atom the ES takes its share of the ties, and the VaR moves as they do.
        in_tail = jnp.dot(
            self.es_rule, window.rows(losses, jnp.ones_like(losses))[0], precision=HIGHEST
        )
        of_es = (
            self.es_rule[0] * jnp.where(gap > 0, gap, 0),
            in_tail[None],
            self.es_rule[0] * kernel,
        )
        step, ties = (x.astype(gap.dtype) for x in ((gap > 0) & ~window.on_atom, holds[None]))
        of_var = step, jnp.where(window.on_atom, ties, kernel), kernel_slope
        value, slope, bend = (jnp.where(self.is_var, *x) for x in zip(of_var, of_es, strict=True))
        return value, slope, bend


def hessian_times(
    directions: PyTree,
    moving: Source,
    fixed: Source,
    edges: Edge,
    key: PRNGKeyArray,
    budget: Budget,
) -> PyTree:
    """For each of the `edges`, its figure's Hessian times its own direction.

    `moving` and `fixed` are the two halves of a partitioned source. `directions` and the result are
    shaped like `moving`, with the first axis of `edges` in front.
    """

    def products(_: Callable[..., PyTree], directions: PyTree) -> PyTree:
        def of_edge(pair: tuple[Edge, PyTree]) -> PyTree:
            return _product(moving, fixed, pair[0], pair[1], key, budget)

        return jax.lax.map(of_edge, (edges, directions))

    # Reverse mode cannot transpose a loop over the draws, and need not: a Hessian is symmetric.
    # This is JAX's way to say that a linear map is its own transpose. Nothing is solved.
    return jax.lax.custom_linear_solve(lambda x: x, directions, products, symmetric=True)


class _ProductSums(NamedTuple):
    """Sums over the draws, with a first axis for the widths of the kernel.

    Attributes:
        product: The Hessian times the direction, but for the VaR's own move.
        pull: What the VaR's gradient is to be multiplied by, and taken from `product`.
        mass: The sum of w psi'.
        crossing: The term from the edge of the tail, along the direction.
        noise: The variance of the difference in `crossing` between each two widths.
    """

    product: PyTree
    pull: Array
    mass: Array
    crossing: Array
    noise: Array


def _product(
    moving: Source, fixed: Source, edge: Edge, direction: PyTree, key: PRNGKeyArray, budget: Budget
) -> PyTree:
    """One figure's Hessian times one direction, which is scaled to a size of 1 on the way."""
    dtype = edge.window.var.dtype
    size = _largest(direction, dtype)
    direction = jax.tree.map(lambda d: ratio(d, size.astype(d.dtype)), direction)
    along = _Along(moving, fixed, edge, direction)
    step = along.step_for_kinks(key, budget) if along.bends(key) else None
    sums = total(lambda *place: along.terms(step, *place), key, budget)

    differences = jnp.abs(sums.crossing[:, None] - sums.crossing[None])
    differ = differences > _DISAGREEMENT * jnp.sqrt(sums.noise)
    width = jnp.where(differ[1, 2], 2, jnp.where(differ[0].any(), 1, 0))
    scale = jnp.where(edge.is_var, ratio(size, sums.mass[width]), size)
    scale = jnp.where(jnp.isnan(edge.window.var), jnp.nan, scale)

    def finished(product: Array, var_gradient: Array) -> Array:
        pull, factor = sums.pull[width].astype(product.dtype), scale.astype(product.dtype)
        return factor * (product[width] - pull * var_gradient[width])

    return jax.tree.map(finished, sums.product, edge.var_gradient)


class _Block(NamedTuple):
    """A block's draws and weights, with their tangents. A draw that is left out has a NaN loss."""

    draws: PyTree
    d_draws: PyTree
    weights: Array
    d_weights: Array
    losses: Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Along:
    """The passes over the draws, for one figure and one direction.

    A draw is x, the gradient of its loss is g, and dx and dg are their tangents in the direction.
    """

    moving: Source
    fixed: Source
    edge: Edge
    direction: Source

    @property
    def source(self) -> Source:
        return eqx.combine(self.moving, self.fixed)

    @property
    def noise_moves(self) -> bool:
        return bool(jax.tree.leaves(self.moving.draw))

    def bends(self, key: PRNGKeyArray) -> bool:
        """False if the loss is plainly linear in all that moves, as in the sizes of positions."""
        block = jax.eval_shape(self._block, key, jnp.int32(0), jnp.int32(0))
        x = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), block.draws)
        return depends_on(lambda at: self._gradient(at, x), self._point(x))

    def step_for_kinks(self, key: PRNGKeyArray, budget: Budget) -> Array:
        """A step along the direction for the term from kinks, or 0 if no draw meets one."""
        dtype, tail = self.edge.window.var.dtype, self.edge.window.tail
        size = _largest(jax.tree.map(jnp.multiply, self.moving, self.direction), dtype)
        size = jnp.where(size > 0, size, 1)
        least, largest = _LEAST_STEP * size, _LARGEST_STEP * jnp.maximum(size, 1)
        steps = least * (largest / least) ** np.linspace(0, 1, _TRIAL_STEPS, dtype=dtype)

        needed = jnp.clip(jnp.ceil(_PILOT_DRAWS / tail / budget.batch_size), 1, 2**30)
        if self.source.weighted:
            # Most of such draws are in the tail, however rare it is.
            needed = jnp.minimum(needed, np.ceil(8 * _PILOT_DRAWS / budget.batch_size).item())
        pilot = budget.up_to(needed.astype(jnp.int32))
        crossed = total(lambda *place: self._crossings(steps, *place), key, pilot)

        # The draws on the rarer side of the kinks set the scale on which their density changes.
        # That density has a kink itself, so the bias is linear in the share of them that cross,
        # and the best share falls as the cube root of their number.
        rarer = crossed[-1].min()
        in_run = jnp.maximum(rarer * (budget.draws / pilot.draws).astype(dtype), 1)
        share = jnp.minimum(_CROSSING_FACTOR * in_run ** (-1 / 3), _MOST_CROSSING)
        allowed = jnp.maximum(rarer * share, _LEAST_CROSSINGS)
        step = jnp.where(crossed.max(1) <= allowed, steps, 0).max()
        return jnp.where(crossed[-1].max() > 0, step, 0)

    def terms(
        self, step: Array | None, key: PRNGKeyArray, number: Array, count: Array
    ) -> _ProductSums:
        """Those of one block. `step` is that of `step_for_kinks`, or None for a linear loss."""
        block, edge = self._block(key, number, count), self.edge
        dtype = block.losses.dtype
        d_var = jax.vmap(lambda x: _inner(x, self.direction, dtype))(edge.var_gradient)

        def factors(losses: Array, weights: Array, d_weights: Array, slopes: Array) -> list[Array]:
            """w psi', its tangent, and the term that `crossing` sums."""
            _, first, second = edge.psi(losses)
            gain = slopes[None] - d_var[:, None]
            edge_term = weights[None] * second * gain
            return [weights[None] * first, d_weights[None] * first + edge_term, edge_term * gain]

        def add(
            carry: tuple[_ProductSums, PyTree], places: Array, real: Array
        ) -> tuple[_ProductSums, PyTree]:
            chunk = _picked(block, places, real)
            found = jax.vmap(lambda x, dx: self._derivatives(step, x, dx))(
                chunk.draws, chunk.d_draws
            )
            slopes, (g, g_x), (dg, dg_x) = screened(found, real, chunk.losses > edge.window.var)
            p, dp, crossing = factors(chunk.losses, chunk.weights, chunk.d_weights, slopes)
            product = jax.tree.map(lambda g, dg: _weighed(dp, g) + _weighed(p, dg), g, dg)
            noise = jnp.sum((crossing[:, None] - crossing[None]) ** 2, axis=-1)
            new = _ProductSums(product, dp.sum(1), p.sum(1), crossing.sum(1), noise)
            by_draw = jax.tree.map(
                lambda x, new: x.at[places].set(new), carry[1], (slopes, g_x, dg_x)
            )
            return jax.tree.map(jnp.add, carry[0], new), by_draw

        widths, x = len(_WIDTHS), jax.tree.map(jnp.zeros_like, self._point(block.draws)[1])
        product = jax.tree.map(lambda c: jnp.zeros((widths, *c.shape), c.dtype), self.moving.loss)
        zeros = jnp.zeros(widths, dtype)
        start = _ProductSums(product, zeros, zeros, zeros, jnp.zeros((widths, widths), dtype))
        sums, (slopes, g_x, dg_x) = fold_chunks(
            add, (start, (jnp.zeros_like(block.losses), x, x)), *self._chunks(block)
        )

        def through_noise(p: Array, dp: Array, first: Array, d_var: Array) -> PyTree:
            """The tangent of the gradient by the noise's constants, through draws and weights."""

            def gradient(at: PyTree, p: Array, g_x: PyTree, on_weights: Array) -> PyTree:
                on_draws = jax.tree.map(lambda g: against(p, g).astype(g.dtype) * g, g_x)
                pull_back = jax.vjp(lambda at: self._draw(at, key, number)[0], at)[1]
                return pull_back((on_draws, on_weights))[0]

            at = self.moving.draw, p, g_x, edge.psi(block.losses)[0]
            tangents = self.direction.draw, dp, dg_x, first * (slopes - d_var)
            return jax.jvp(gradient, at, tangents)[1]

        by_noise = self.moving.draw
        if self.noise_moves:
            p, dp, _ = factors(block.losses, block.weights, block.d_weights, slopes)
            by_noise = jax.vmap(through_noise)(p, dp, edge.psi(block.losses)[1], d_var)
        product = eqx.tree_at(lambda s: (s.draw, s.loss), self.moving, (by_noise, sums.product))
        return sums._replace(product=product)

    def _crossings(self, steps: Array, key: PRNGKeyArray, number: Array, count: Array) -> Array:
        """For each step, backwards and forwards, how many of a block's draws meet a kink in it."""
        block = self._block(key, number, count)

        def add(counts: Array, places: Array, real: Array) -> Array:
            chunk = _picked(block, places, real)

            def slopes_at(step: Array) -> tuple[Array, Array]:
                def of_draw(x: PyTree, dx: PyTree) -> tuple[Array, Array]:
                    g, dg = self._gradient_at(step, x, dx)
                    tangent = self.direction.loss, dx
                    return _inner(g, tangent, step.dtype), _inner(dg, tangent, step.dtype)

                return jax.vmap(of_draw)(chunk.draws, chunk.d_draws)

            signed = jnp.stack([-steps, steps], axis=1).ravel()
            slopes, bends = jax.lax.map(slopes_at, jnp.pad(signed, (1, 0)))
            usable = real & jnp.isfinite(slopes[0] + bends[0])
            change, half = slopes[1:] - slopes[:1], signed[:, None] / 2
            sizes = jnp.where(usable, jnp.abs(slopes[0]), 0)
            scale = jnp.abs(change) + jnp.abs(half) * (jnp.abs(bends[1:]) + jnp.abs(bends[:1]))
            allowed = _ROUGHNESS * scale + _ROUNDING * (sizes + sizes.mean())[None]
            # The trapezoid rule on the second derivative misses the change in slope at a kink.
            is_rough = ~(jnp.abs(change - half * (bends[1:] + bends[:1])) <= allowed) & usable[None]
            has_crossed = jax.lax.cummax(is_rough.astype(steps.dtype).reshape(len(steps), 2, -1))
            return counts + has_crossed.sum(-1)

        return fold_chunks(add, jnp.zeros((len(steps), 2), steps.dtype), *self._chunks(block))

    def _derivatives(
        self, step: Array | None, x: PyTree, dx: PyTree
    ) -> tuple[Array, PyTree, PyTree]:
        """One draw's slope along the direction, its gradient, and the tangent of that gradient."""
        dtype = self.edge.window.var.dtype
        if step is None:
            g, dg = self._gradient_at(jnp.zeros((), dtype), x, dx)
            return _inner(g, (self.direction.loss, dx), dtype), g, dg

        def with_kinks(g: Array, dg: Array) -> Array:
            # The change in the gradient across the step, less Gauss's integral of its tangent.
            kinks = (g[2] - g[1]) / (2 * step.astype(g.dtype)) - (dg[3] + dg[4]) / 2
            return dg[0] + jnp.where((step > 0) & jnp.isfinite(kinks), kinks, 0)

        gs, dgs = jax.vmap(lambda t: self._gradient_at(t, x, dx))(step * _NODES.astype(dtype))
        g = jax.tree.map(lambda g: g[0], gs)
        return _inner(g, (self.direction.loss, dx), dtype), g, jax.tree.map(with_kinks, gs, dgs)

    def _gradient_at(self, step: Array, x: PyTree, dx: PyTree) -> tuple[PyTree, PyTree]:
        """A draw's gradient and its tangent, a `step` along the direction."""
        tangent = self.direction.loss, dx
        at = along_tangent(self._point(x), tangent, step)
        return jax.jvp(lambda at: self._gradient(at, x), (at,), (tangent,))

    def _gradient(self, at: PyTree, x: PyTree) -> PyTree:
        def loss(at: PyTree) -> Array:
            return eqx.combine(at[0], self.fixed.loss)(eqx.combine(at[1], x))

        return gradient_of(loss, at)

    def _point(self, x: PyTree) -> PyTree:
        """What a loss is differentiated by: its moving constants, and the draw if that moves."""
        return self.moving.loss, eqx.filter(x, eqx.is_inexact_array if self.noise_moves else False)

    def _chunks(self, block: _Block) -> tuple[Array, int]:
        """Which draws to differentiate, and how many at once. Many directions may run together."""
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), block.draws)
        width = bytes_per_item(lambda x: self._gradient(self._point(x), x), one)
        size = min(BLOCK_BYTES // (8 * len(_NODES) * width), len(block.losses) // 64)
        return self.edge.wants(block.losses), max(size, 1)

    def _draw(self, at: PyTree, key: PRNGKeyArray, number: Array) -> tuple[PyTree, PyTree]:
        """The floats of a block's draws with their weights, and the rest, for these constants."""
        source = eqx.tree_at(lambda s: s.draw, self.source, eqx.combine(at, self.fixed.draw))
        lanes = jnp.arange(LANES, dtype=jnp.int32)
        draws, weights = stored(lambda: source._draw_lanes(key, number, lanes))
        smooth, rigid = eqx.partition(draws, eqx.is_inexact_array)
        ones = jnp.ones(source.block_size, source.dtype)
        return (smooth, ones if weights is None else weights), rigid

    def _block(self, key: PRNGKeyArray, number: Array, count: Array) -> _Block:
        (smooth, weights), (d_smooth, d_weights), rigid = jax.jvp(
            lambda at: self._draw(at, key, number),
            (self.moving.draw,),
            (self.direction.draw,),
            has_aux=True,
        )
        source, draws = self.source, eqx.combine(smooth, rigid)
        valid = source._places(jnp.arange(LANES, dtype=jnp.int32)) < count
        losses = without_weightless(jnp.where(valid, source._losses(draws), jnp.nan), weights)
        return _Block(draws, self._point(d_smooth)[1], weights, d_weights, losses)


def _picked(block: _Block, places: Array, real: Array) -> _Block:
    chunk = jax.tree.map(lambda x: x[places], block)
    return chunk._replace(losses=jnp.where(real, chunk.losses, jnp.nan))


def _weighed(factors: Float[Array, "widths draws"], per_draw: Array) -> Array:
    return jnp.tensordot(factors.astype(per_draw.dtype), per_draw, 1, precision=HIGHEST)


def _inner(a: PyTree, b: PyTree, dtype: jnp.dtype) -> Array:
    terms = jax.tree.map(lambda x, y: jnp.sum(x * y).astype(dtype), a, b)
    return sum(jax.tree.leaves(terms), jnp.zeros((), dtype))


def _largest(tree: PyTree, dtype: jnp.dtype) -> Array:
    return jnp.stack([jnp.abs(x).max(initial=0).astype(dtype) for x in jax.tree.leaves(tree)]).max()
