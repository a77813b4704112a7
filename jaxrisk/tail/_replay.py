"""A second pass over a run's draws, which sums their derivatives and keeps no tape."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import gradient_of
from jaxrisk._compile import bytes_per_item
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import in_any_scenario
from jaxrisk.sa._totals import total
from jaxrisk.tail._blocks import block_bytes
from jaxrisk.tail._simulator import Simulator, without_weightless
from jaxrisk.tail._window import HIGHEST, ROWS, Moments, Window


def replay(
    moving: Simulator,
    fixed: Simulator,
    windows: Window,
    key: PRNGKeyArray,
    budget: Budget,
    *,
    by_lane: bool,
) -> tuple[Moments, Simulator]:
    """The moments and the sums of `Window.rows`, by the constants in `moving`.

    `moving` and `fixed` are the two halves of a partitioned simulator. Both results have the
    leading axes (level, group of lanes); the sums then have one for their row.
    """
    lanes = jnp.arange(LANES, dtype=jnp.int32).reshape(LANES if by_lane else 1, -1)
    return total(_Replay(moving, fixed, windows, lanes).terms, key, budget)


@dataclasses.dataclass(frozen=True, eq=False)
class _Replay:
    """It makes the draws itself, to differentiate the drawing."""

    moving: Simulator
    fixed: Simulator
    windows: Window
    lanes: Array

    def terms(self, key: PRNGKeyArray, block: Array, count: Array) -> tuple[Moments, Simulator]:
        return _map_rows(lambda lanes: self._of_group(lanes, key, block, count), self.lanes, axis=1)

    def _of_group(
        self, lanes: Array, key: PRNGKeyArray, block: Array, count: Array
    ) -> tuple[Moments, Simulator]:
        simulator = eqx.combine(self.moving, self.fixed)

        def draw(moving_draw: PyTree) -> tuple[PyTree, PyTree]:
            moved = eqx.tree_at(
                lambda s: s.draw, simulator, eqx.combine(moving_draw, simulator.draw)
            )
            return eqx.partition(moved.draw_lanes(key, block, lanes), eqx.is_inexact_array)

        (smooth, weights), pull_back, (rigid, _) = jax.vjp(draw, self.moving.draw, has_aux=True)
        # Else XLA makes the draws once for the losses and again for the gradients.
        smooth = jax.lax.optimization_barrier(smooth)
        valid = simulator.places(lanes) < count
        losses = jnp.where(valid, jax.vmap(simulator.loss)(eqx.combine(smooth, rigid)), jnp.nan)
        mass = jnp.ones_like(losses) if weights is None else weights
        losses = without_weightless(losses, mass)
        noise_moves = bool(jax.tree.leaves(self.moving.draw))

        def gradient(x: PyTree) -> tuple[PyTree, PyTree]:
            def loss(moving: tuple[PyTree, PyTree]) -> Array:
                return eqx.combine(moving[0], simulator.loss)(eqx.combine(moving[1], x))

            moving_x = eqx.filter(x, eqx.is_inexact_array if noise_moves else False)
            return gradient_of(loss, (self.moving.loss, moving_x))

        def of_level(window: Window) -> tuple[Moments, Simulator]:
            moments, by_loss, by_draw = self._sum_gradients(
                gradient, eqx.combine(smooth, rigid), window, losses, mass
            )

            def through_noise(on_loss: Array, on_weight: Array) -> PyTree:
                scaled = jax.tree.map(lambda g: g * _against(on_loss, g).astype(g.dtype), by_draw)
                return pull_back((scaled, None if weights is None else on_weight))[0]

            by_noise = (
                jax.vmap(through_noise)(*window.rows(losses, mass))
                if noise_moves
                else self.moving.draw
            )
            sums = eqx.tree_at(lambda s: (s.draw, s.loss), self.moving, (by_noise, by_loss))
            return moments._replace(draws=jnp.sum(valid.astype(losses.dtype))), sums

        return _map_rows(of_level, self.windows, axis=0)

    def _sum_gradients(
        self,
        gradient: Callable[[PyTree], tuple[PyTree, PyTree]],
        draws: PyTree,
        window: Window,
        losses: Array,
        mass: Array,
    ) -> tuple[Moments, PyTree, PyTree]:
        """The moments, the rows @ the gradients by the loss's constants, and each by its draw.

        Only the draws in the window or beyond, a few in a hundred, are read, a chunk at a time.
        """
        wanted = (losses > window.var) | window.holds(losses)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), draws)
        fits = block_bytes() // (bytes_per_item(gradient, one) * len(self.lanes))
        size = max(1, min(fits, len(wanted) // 32))
        ranks, zero = jnp.cumsum(wanted.astype(jnp.int32)), jnp.zeros((), losses.dtype)

        def add_chunk(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            done, moments, by_loss, by_draw = carry
            rank = done + jnp.arange(1, size + 1, dtype=jnp.int32)
            place, real = jnp.searchsorted(ranks, rank), rank <= ranks[-1]
            picked = jnp.where(real, losses[place], jnp.nan), mass[place]
            rows = window.rows(*picked)[0]
            moments = jax.tree.map(jnp.add, moments, window.moments(*picked, zero))

            def cleaned(g: Array) -> Array:
                # Only a draw in the tail may pass on a NaN or an infinity.
                trusted = _against(picked[0] > window.var, g) | jnp.isfinite(g)
                return jnp.where(_against(real, g) & trusted, g, 0)

            chunk = jax.tree.map(lambda x: x[place], draws)
            of_loss, of_draw = jax.tree.map(cleaned, jax.vmap(gradient)(chunk))

            def add(so_far: Array, g: Array) -> Array:
                return so_far + jnp.tensordot(rows.astype(g.dtype), g, 1, precision=HIGHEST)

            by_draw = jax.tree.map(lambda all, g: all.at[place].set(g), by_draw, of_draw)
            return done + size, moments, jax.tree.map(add, by_loss, of_loss), by_draw

        shapes = jax.eval_shape(gradient, one)
        by_loss, by_draw = (
            jax.tree.map(lambda x, n=n: jnp.zeros((n, *x.shape), x.dtype), part)
            for part, n in zip(shapes, (ROWS, len(wanted)), strict=True)
        )
        start = (jnp.int32(0), Moments.none(losses.dtype), by_loss, by_draw)
        # A chunk past the end changes nothing, so under `vmap` no carry need be held still.
        return jax.lax.while_loop(lambda c: in_any_scenario(c[0] < ranks[-1]), add_chunk, start)[1:]


def _map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, axis: int) -> PyTree:
    """`vmap`, but not over a single row: an axis of length one slows XLA's sums severalfold."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function, out_axes=axis)(rows)
    result = function(jax.tree.map(lambda x: x[0], rows))
    return jax.tree.map(lambda x: jnp.expand_dims(x, axis), result)


def _against(per_draw: Array, array: Array) -> Array:
    return jnp.expand_dims(per_draw, range(1, array.ndim))
