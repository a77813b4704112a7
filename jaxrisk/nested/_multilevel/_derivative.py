"""Derivatives of a multilevel run.

The derivatives of VaR and ES are sums over the draws of a function of the loss times the loss's
derivative (`Window.rows`). Those sums telescope over the levels as any other does. So the full
round is drawn again, with the same draws going on, and each level adds its terms at X, A and B.
Nothing of the first pass is stored.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import gradient_of
from jaxrisk._derivatives import (
    HIGHEST,
    CheckedWindow,
    Replay,
    Window,
    half_width,
    near_share,
    row_count,
)
from jaxrisk._engine import Budget, total
from jaxrisk.nested._inner import STRAND
from jaxrisk.nested._multilevel._estimate import Statistics
from jaxrisk.nested._multilevel._grid import Grid
from jaxrisk.nested._multilevel._plan import Plan
from jaxrisk.nested._multilevel._rounds import Bracketing
from jaxrisk.nested._multilevel._sampling import Chunk, LevelSampler, climb, round_keys
from jaxrisk.noise import LANES


class FullRound(NamedTuple):
    """The round that gave the figures at one level alpha, with `n` outer draws to make again."""

    plan: Plan
    grid: Grid
    window: Window
    key: PRNGKeyArray
    number: Array
    n: Array

    @classmethod
    def of(
        cls,
        plan: Plan,
        found: Bracketing,
        statistics: Statistics,
        tail: Array,
        key: PRNGKeyArray,
        n: Array,
    ) -> Self:
        # How many plain outer draws the round is worth, which sets the width of the window.
        worth = statistics.tail_draws / tail * (n / found.sums.draws)
        reach = half_width(tail, worth) * tail * (1 - tail) * statistics.slope
        reach, var = jnp.maximum(reach, found.grid.unit * found.grid.cell), statistics.var
        near = near_share(tail, worth)
        window = Window(var - reach, var, var + reach, tail, jnp.bool_(False), near, 0 * near)
        return cls(plan, found.grid, window, key, found.first_round, n)


class MultilevelReplay(Replay):
    """`full_rounds` has a first axis for the levels alpha."""

    full_rounds: FullRound

    def windows(self, source: PyTree) -> Window:
        return self.full_rounds.window

    def sums(
        self, moving: PyTree, fixed: PyTree, windows: Window | CheckedWindow, by_lane: bool
    ) -> tuple[PyTree, PyTree]:
        def of_level(level: tuple[FullRound, Window | CheckedWindow]) -> PyTree:
            full, window = level
            gradients = _Gradients(moving, eqx.combine(moving, fixed), full, window, by_lane)
            budget = Budget.about(full.n, fixed.block_size, self.budget.engine)
            return total(gradients.terms, full.key, budget, context=(full.number, full.grid))

        return jax.lax.map(of_level, (self.full_rounds, windows))


@dataclasses.dataclass(frozen=True, eq=False)
class _Gradients:
    """The terms of a block. They lead with an axis for the lanes, of length 1 unless `by_lane`.

    `moving` holds those leaves of `sampler` that are differentiated by.
    """

    moving: LevelSampler
    sampler: LevelSampler
    full: FullRound
    window: Window | CheckedWindow
    by_lane: bool

    @property
    def rows(self) -> int:
        return row_count(self.window)

    @property
    def groups(self) -> int:
        return LANES if self.by_lane else 1

    @property
    def noise_moves(self) -> bool:
        return bool(jax.tree.leaves(self.moving.outer))

    def terms(self, key: PRNGKeyArray, block: Array, count: Array) -> tuple[PyTree, LevelSampler]:
        keys, full = round_keys(key, self.full.number), self.full
        draws = self.sampler.draw_block(keys.outer, block)
        zero = jnp.zeros(1, self.sampler.dtype)
        nothing = self.window.moments(zero, zero, zero[0])
        start = (
            _zeros(nothing, self.groups),
            _zeros(self.moving.inner, self.groups, self.rows),
            *_zeros(
                eqx.filter(draws, eqx.is_inexact_array if self.noise_moves else False), self.rows
            ),
        )
        moments, by_inner, *by_draws = climb(
            self.sampler, draws, full.plan, full.grid, keys.inner, block, count, self._add, start
        )
        by_outer = self.moving.outer
        if self.noise_moves:
            by_outer = self._through_noise(tuple(by_draws), keys.outer, block)
        return moments, eqx.tree_at(lambda s: (s.inner, s.outer), self.moving, (by_inner, by_outer))

    def _add(self, carry: PyTree, extras: Array, chunk: Chunk) -> tuple[PyTree, Array]:
        """Add the window's moments, and the gradients by the inner model, by y and by weights."""
        moments, by_inner, by_y, by_weight = carry
        real, grid, window = chunk.gain > 0, self.full.grid, self.window
        points = [jnp.where(real, grid.centre + grid.unit * x, -jnp.inf) for x in chunk.points]
        gains = [chunk.gain * factor for factor in chunk.factors]
        weights = [gain * chunk.likelihood_ratio for gain in gains]
        is_new = (real & (chunk.level == 0)).astype(grid.unit.dtype)
        if self.by_lane:
            each = jax.vmap(window.moments)(jnp.stack(points, 1), jnp.stack(weights, 1), is_new)
            lanes = self.sampler.in_lanes(chunk.places)
            new = jax.tree.map(lambda x: jnp.tensordot(lanes.T, x, 1, precision=HIGHEST), each)
        else:
            new = window.moments(jnp.concatenate(points), jnp.concatenate(weights), is_new.sum())
            new = jax.tree.map(lambda x: x[None], new)

        (whole, old, fresh), on_weights = zip(*map(window.rows, points, weights), strict=True)
        # X is the mean of A and B, so half of its factor goes to each.
        on_halves = whole / 2 + old, jnp.where(chunk.level > 0, whole / 2 + fresh, whole / 2)
        of_inner, of_y = self._of_halves(chunk, on_halves)
        by_y = jax.tree.map(lambda x, g: x.at[:, chunk.layout.places].add(g), by_y, of_y)
        if by_weight is not None:
            terms = sum(x * w[None] for x, w in zip(on_weights, gains, strict=True))
            by_weight = by_weight.at[:, chunk.places].add(terms)
        moments, by_inner = jax.tree.map(jnp.add, (moments, by_inner), (new, of_inner))
        return (moments, by_inner, by_y, by_weight), extras

    def _of_halves(self, chunk: Chunk, on_halves: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        """The gradients of a chunk's two half means, times their factors: in sum, and by row."""
        layout, due = chunk.layout, 1 << chunk.level
        # Level 0 has one strand, which stands for both halves.
        old, fresh = (x[:, layout.owner] * 2 / (STRAND * due).astype(x.dtype) for x in on_halves)
        moving_y = eqx.filter(layout.y, eqx.is_inexact_array if self.noise_moves else False)
        lanes = self.sampler.in_lanes(layout.places).T[:, None] if self.by_lane else 1

        def gradient(y: PyTree, moving_y: PyTree, key: PRNGKeyArray, strand: Array) -> PyTree:
            def strand_sum(moved: tuple[PyTree, PyTree]) -> Array:
                inner, at = eqx.combine(moved, (self.sampler.inner, y))
                return STRAND * inner.loss(at, inner.strand(at, key, strand).mean())

            return gradient_of(strand_sum, (self.moving.inner, moving_y))

        def add(strands: Array, counts: Array, sums: PyTree) -> PyTree:
            factors = jnp.where(counts[None], jnp.where((strands < due // 2)[None], old, fresh), 0)
            matters = jnp.any(factors != 0, axis=0)

            def cleaned(g: Array) -> Array:
                return jnp.where(jnp.expand_dims(matters, range(1, g.ndim)), g, 0)

            def by_group(g: Array) -> Array:
                grouped = (factors[None] * lanes).astype(g.dtype)
                return jnp.tensordot(grouped, cleaned(g), 1, precision=HIGHEST)

            def by_row(g: Array) -> Array:
                rows = jnp.expand_dims(factors.astype(g.dtype), range(2, g.ndim + 1))
                return rows * cleaned(g)[None]

            of_inner, of_y = jax.vmap(gradient)(layout.y, moving_y, layout.keys, strands)
            terms = jax.tree.map(by_group, of_inner), jax.tree.map(by_row, of_y)
            return jax.tree.map(jnp.add, sums, terms)

        start = _zeros(self.moving.inner, self.groups, self.rows), _zeros(moving_y, self.rows)
        return layout.over_strands(add, start, jnp.int32(0), due)

    def _through_noise(self, by_draws: PyTree, key: PRNGKeyArray, block: Array) -> PyTree:
        """From rows of gradients by the outer draws and their weights to those by the noise."""

        def of_group(lanes: Array, rows: PyTree) -> PyTree:
            def draw(moving: PyTree) -> PyTree:
                outer = eqx.combine(moving, self.sampler.outer)
                moved = dataclasses.replace(self.sampler, outer=outer)
                return eqx.filter(moved.draw_block(key, block, lanes), eqx.is_inexact_array)

            return jax.vmap(jax.vjp(draw, self.moving.outer)[1])(rows)[0]

        lanes = jnp.arange(LANES, dtype=jnp.int32)
        if not self.by_lane:
            return jax.tree.map(lambda x: x[None], of_group(lanes, by_draws))
        rows = jax.tree.map(lambda x: x.reshape(self.rows, LANES, -1, *x.shape[2:]), by_draws)
        return jax.vmap(of_group, (0, 1))(lanes[:, None], rows)


def _zeros(tree: PyTree, *axes: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros((*axes, *x.shape), x.dtype), tree)
