"""Derivatives of a multilevel run: the one rule, on its weighted points, in a second climb."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import gradient_of
from jaxrisk.nested._inner import STRAND
from jaxrisk.nested._ladder import Aim, Source, Tile, Visit, climb
from jaxrisk.nested._plan import Plan
from jaxrisk.nested._round import ladder_keys
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._totals import total
from jaxrisk.tail._window import HIGHEST, ROWS, Moments, Window


class Replay(NamedTuple):
    """The full round of a run. `window` is in the units of `aim`; `by_alpha` in the loss's."""

    plan: Plan
    aim: Aim
    window: Window
    by_alpha: Array
    key: PRNGKeyArray
    budget: Budget


def jacobian(run: Replay, inputs: PyTree, fixed: PyTree) -> PyTree:
    """Of (VaR, ES), by the source's constants and by alpha."""
    (moving, alpha), source = inputs, eqx.combine(inputs, fixed)[0]
    by_source = moving
    if jax.tree.leaves(moving):
        moments, sums = total(
            lambda *block: _block_sums(run, moving, source, *block), run.key, run.budget
        )
        rule = run.window.rule(moments)
        # The rule's sums on dw come in the units of the window.
        factors = jnp.stack(
            [rule.var.at[4].set(run.by_alpha[0] / (run.aim.unit * moments.draws)), rule.es]
        )
        factors *= jnp.where(jnp.isnan(run.window.var), jnp.nan, 1)
        by_source = jax.tree.map(
            lambda x: jnp.tensordot(factors.astype(x.dtype), x, 1, precision=HIGHEST), sums
        )
    return by_source, None if alpha is None else run.by_alpha.astype(alpha.dtype)


def _block_sums(
    run: Replay, moving: Source, source: Source, key: PRNGKeyArray, block: Array, count: Array
) -> tuple[Moments, Source]:
    outer_key, inner_key = ladder_keys(key)
    dtype, window = source.inner.dtype, run.window

    def draw(moving_outer: PyTree) -> tuple[PyTree, PyTree]:
        drawn = eqx.combine(moving_outer, source.outer)(outer_key, block)
        return eqx.partition(drawn, eqx.is_inexact_array)

    (smooth, scores), pull_back, (rigid, _) = jax.vjp(draw, moving.outer, has_aux=True)
    noise_moves = bool(jax.tree.leaves(moving.outer))

    def rows_like(x: Array) -> Array:
        return jnp.zeros((ROWS, *x.shape), x.dtype)

    def visit(carry: PyTree, notes: PyTree, chunk: Visit) -> tuple[PyTree, PyTree]:
        moments, by_inner, by_y, by_score = carry
        points = [jnp.where(chunk.gain > 0, x, -jnp.inf) for x in chunk.points]
        zero = jnp.zeros((), dtype)
        new = window.moments(jnp.concatenate(points), jnp.concatenate(chunk.weights), zero)
        (whole, old, fresh), on_scores = zip(*map(window.rows, points, chunk.weights), strict=True)
        on_halves = whole / 2 + old, jnp.where(chunk.level > 0, whole / 2 + fresh, whole / 2)
        of_inner, of_y = _gradients(moving, source, chunk.tile, chunk.level, on_halves, noise_moves)
        by_y = jax.tree.map(lambda x, g: x.at[:, chunk.tile.places].add(g), by_y, of_y)
        if by_score is not None:
            terms = sum(x * w[None] for x, w in zip(on_scores, chunk.weights, strict=True))
            by_score = by_score.at[:, chunk.places].add(
                (terms * run.aim.unit).astype(by_score.dtype)
            )
        moments, by_inner = jax.tree.map(jnp.add, (moments, by_inner), (new, of_inner))
        return (moments, by_inner, by_y, by_score), notes

    start = (
        Moments.none(dtype)._replace(draws=count.astype(dtype)),
        jax.tree.map(rows_like, moving.inner),
        *jax.tree.map(rows_like, eqx.filter((smooth, scores), noise_moves)),
    )
    y = eqx.combine(smooth, rigid)
    moments, by_inner, *by_draws = climb(
        source, y, run.plan, run.aim, inner_key, block, count, visit, start
    )
    by_outer = jax.vmap(pull_back)(tuple(by_draws))[0] if noise_moves else moving.outer
    return moments, eqx.tree_at(lambda s: (s.inner, s.outer), moving, (by_inner, by_outer))


def _gradients(
    moving: Source,
    source: Source,
    tile: Tile,
    level: Array,
    on_halves: tuple[Array, Array],
    noise_moves: bool,
) -> tuple[PyTree, PyTree]:
    """The gradients of a chunk's two half means, times their factors: in sum, and by row's draw."""
    due = 1 << level
    # Level 0 has one strand, which stands for both halves.
    old, fresh = (x[:, tile.owner] * 2 / (STRAND * due).astype(x.dtype) for x in on_halves)
    moving_y = eqx.filter(tile.y, eqx.is_inexact_array if noise_moves else False)

    def gradient(y: PyTree, moving_y: PyTree, key: PRNGKeyArray, strand: Array) -> PyTree:
        def strand_sum(moved: tuple[PyTree, PyTree]) -> Array:
            inner, at = eqx.combine(moved, (source.inner, y))
            return STRAND * inner.loss(at, inner.strand(at, key, strand).mean())

        return gradient_of(strand_sum, (moving.inner, moving_y))

    def add(strands: Array, counts: Array, sums: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        factors = jnp.where(counts[None], jnp.where((strands < due // 2)[None], old, fresh), 0)
        matters = jnp.any(factors != 0, axis=0)

        def cleaned(g: Array) -> Array:
            return jnp.where(jnp.expand_dims(matters, range(1, g.ndim)), g, 0)

        of_inner, of_y = jax.tree.map(
            cleaned, jax.vmap(gradient)(tile.y, moving_y, tile.keys, strands)
        )
        terms = (
            jax.tree.map(
                lambda g: jnp.tensordot(factors.astype(g.dtype), g, 1, precision=HIGHEST), of_inner
            ),
            jax.tree.map(
                lambda g: jnp.expand_dims(factors.astype(g.dtype), range(2, g.ndim + 1)) * g[None],
                of_y,
            ),
        )
        return jax.tree.map(jnp.add, sums, terms)

    start = jax.tree.map(lambda x: jnp.zeros((ROWS, *x.shape), x.dtype), (moving.inner, moving_y))
    return tile.over_strands(add, start, jnp.int32(0), due)
