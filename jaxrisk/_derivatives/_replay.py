"""A second pass over a run's draws, which sums their derivatives and keeps no tape.

A draw depends only on the key, its block and its lane, so it can be made again. The pass works out
every loss, but differentiates only those in the tail or in the window round the VaR. It sums their
gradients with the factors of `Window.rows`. Memory is that of one block, whatever the run's length.

Gradients are taken by the *constants* of the source: the arrays that its traced loss and noise
read. JAX's chain rule carries them on to the user's parameters.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import bytes_per_item, gradient_of, stop_gradient, stored
from jaxrisk._derivatives._window import (
    BODY_TAIL,
    HIGHEST,
    Moments,
    Window,
    edge_tails,
    half_width,
    has_ties,
    is_on_atom,
    near_share,
)
from jaxrisk._derivatives._window_check import CheckedWindow
from jaxrisk._engine import (
    BLOCK_BYTES,
    Budget,
    Engine,
    Source,
    drive,
    in_any_scenario,
    map_in_pieces,
    total,
    without_weightless,
)
from jaxrisk._summaries import Level, TailEstimate, TailKernel, ratio
from jaxrisk.noise import LANES

T = TypeVar("T")

# Ties are an atom if there are so many, and their share of the tail would cover this many floats of
# the window. Rounding alone gives about two. Both numbers are judgements.
_LEAST_TIES, _FLOATS_IN_AN_ATOM = 8, 64


class Replay(eqx.Module):
    """How to make a finished run's draws again. All of it is held constant.

    This one replays a `Source`. A method with draws of another kind overrides both functions.

    Attributes:
        on_atom: Whether each VaR is an atom of the losses.
        budget: The draws that the run made.
        var_reach: How far each VaR's confidence bounds lie from it, as in `ErrorShape`.
    """

    level: Level
    var: Array
    on_atom: Array
    key: PRNGKeyArray
    budget: Budget
    var_reach: Array

    @classmethod
    def of(
        cls, estimate: TailEstimate, level: Level, key: PRNGKeyArray, budget: Budget
    ) -> "Replay":
        reach = estimate._errors.var_reach
        on_atom = is_on_atom(estimate.var, estimate.var_stderr, reach)
        return stop_gradient(Replay(level, estimate.var, on_atom, key, budget, reach))

    def windows(self, source: PyTree) -> Window:
        """A window for each level. Its edges are quantiles, from a short run on the first draws."""
        tail = self.level.ravel().tail(source.dtype)
        n = self.budget.draws.astype(tail.dtype)
        # Enough draws to put each edge eight standard errors from the VaR.
        needed = jnp.max(64 / (half_width(tail, n) ** 2 * tail * (1 - tail)))
        steps = jnp.minimum(jnp.ceil(needed / source.block_size), 2**30).astype(jnp.int32)
        tails = jnp.column_stack([edge_tails(tail, n), tail, jnp.full_like(tail, BODY_TAIL)])
        kernel = TailKernel(Level.of_tail(tails), weighted=source.weighted)
        budget = self.budget.up_to(jnp.maximum(steps, 1)).on(Engine(self.budget.engine.devices))
        state = drive(kernel, kernel.init(tail.dtype), source, self.key, budget).state
        low, high, _, body = kernel.quantiles(state).reshape(-1, 4).T
        window = Window(
            low, self.var.ravel(), high, tail, self.on_atom.ravel(), near_share(tail, n)
        )

        # A very precise run has bounds within a few floats of the VaR even on an atom. The third
        # quantile's bracket has counted the ties, whose mass tells an atom from rounding.
        at_var = jax.tree.map(lambda x: x[2::4], state.brackets)
        ties = jax.vmap(lambda bracket, var: bracket.split_at(var)[1])(at_var, window.var)
        mass, draws = ties[:, 0], ties[:, 0] * ratio(ties[:, 0], ties[:, -1])
        share = mass / (state.draws.value.sum() * tail)
        reach = self.var_reach.reshape(-1, 4)
        is_atom = has_ties(window.var, reach) & (draws >= _LEAST_TIES)
        is_atom &= share * (high - low) > _FLOATS_IN_AN_ATOM * jnp.spacing(jnp.abs(window.var))
        return window._replace(on_atom=window.on_atom | is_atom).with_smear(body, reach)

    def checked_windows(self, source: PyTree) -> CheckedWindow:
        """`windows`, with the sums that check them."""
        return CheckedWindow(self.windows(source), self.var_reach.reshape(-1, 4))

    def sums(
        self, moving: PyTree, fixed: PyTree, windows: PyTree, by_lane: bool
    ) -> tuple[PyTree, PyTree]:
        """The moments, and the sums of `Window.rows` by the constants in `moving`.

        `moving` and `fixed` are the two halves of a partitioned source. Both results lead with the
        axes (level, group), and the sums then have one for their row. There is one group, or
        `by_lane` one for each lane.
        """
        lanes = jnp.arange(LANES, dtype=jnp.int32).reshape(LANES if by_lane else 1, -1)
        return total(_Gradients(moving, fixed, windows, lanes).terms, self.key, self.budget)

    def sums_times(
        self, factor: Callable[[PyTree], Array], moving: Source, fixed: Source, windows: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`sums` by lane, with the weight of each draw times its `factor`."""
        lanes = jnp.arange(LANES, dtype=jnp.int32)[:, None]
        return total(_Gradients(moving, fixed, windows, lanes, factor).terms, self.key, self.budget)


@dataclasses.dataclass(frozen=True, eq=False)
class _Gradients:
    """The terms of `Replay.sums`. It makes the draws itself, to differentiate the drawing too.

    `lanes` has a row for each group whose sums are kept apart.
    """

    moving: Source
    fixed: Source
    windows: Window | CheckedWindow
    lanes: Array
    factor: Callable[[PyTree], Array] | None = None

    def terms(self, key: PRNGKeyArray, block: Array, count: Array) -> tuple[Moments, Source]:
        return _map_rows(lambda lanes: self._of_group(lanes, key, block, count), self.lanes, axis=1)

    def _of_group(
        self, lanes: Array, key: PRNGKeyArray, block: Array, count: Array
    ) -> tuple[Moments, Source]:
        source = eqx.combine(self.moving, self.fixed)

        def draw(moving_draw: PyTree) -> tuple[PyTree, PyTree]:
            moved = eqx.tree_at(lambda s: s.draw, source, eqx.combine(moving_draw, source.draw))
            # Else XLA makes the draws once for the losses and again for the gradients, in fused
            # kernels that can take LLVM minutes to compile.
            drawn = stored(lambda: moved._draw_lanes(key, block, lanes))
            return eqx.partition(drawn, eqx.is_inexact_array)

        (smooth, weights), pull_back, (rigid, _) = jax.vjp(draw, self.moving.draw, has_aux=True)
        valid = source._places(lanes) < count
        losses = jnp.where(valid, source._losses(eqx.combine(smooth, rigid)), jnp.nan)
        mass = jnp.ones_like(losses) if weights is None else weights
        losses = without_weightless(losses, mass)
        if self.factor is not None:
            mass *= map_in_pieces(self.factor, eqx.combine(smooth, rigid))
        noise_moves = bool(jax.tree.leaves(self.moving.draw))

        def gradient(x: PyTree) -> tuple[PyTree, PyTree]:
            def loss(moving: tuple[PyTree, PyTree]) -> Array:
                return eqx.combine(moving[0], source.loss)(eqx.combine(moving[1], x))

            moving_x = eqx.filter(x, eqx.is_inexact_array if noise_moves else False)
            return gradient_of(loss, (self.moving.loss, moving_x))

        def of_level(window: Window) -> tuple[Moments, Source]:
            moments, by_loss, by_draw = self._sum_gradients(
                gradient, eqx.combine(smooth, rigid), window, losses, mass
            )

            def through_noise(on_loss: Array, on_weight: Array) -> PyTree:
                scaled = jax.tree.map(lambda g: g * against(on_loss, g).astype(g.dtype), by_draw)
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
        fits = BLOCK_BYTES // (bytes_per_item(gradient, one) * len(self.lanes))
        size = max(1, min(fits, len(wanted) // 32))
        zero = jnp.zeros((), losses.dtype)

        def add_chunk(carry: PyTree, place: Array, real: Array) -> PyTree:
            moments, by_loss, by_draw = carry
            picked = jnp.where(real, losses[place], jnp.nan), mass[place]
            rows = window.rows(*picked)[0]
            moments = jax.tree.map(jnp.add, moments, window.moments(*picked, zero))

            chunk = jax.tree.map(lambda x: x[place], draws)
            of_loss, of_draw = screened(jax.vmap(gradient)(chunk), real, picked[0] > window.var)

            def add(so_far: Array, g: Array) -> Array:
                return so_far + jnp.tensordot(rows.astype(g.dtype), g, 1, precision=HIGHEST)

            by_draw = jax.tree.map(lambda all, g: all.at[place].set(g), by_draw, of_draw)
            return moments, jax.tree.map(add, by_loss, of_loss), by_draw

        shapes, rows = jax.eval_shape(gradient, one), jax.eval_shape(window.rows, losses, mass)[0]
        by_loss, by_draw = (
            jax.tree.map(lambda x, n=n: jnp.zeros((n, *x.shape), x.dtype), part)
            for part, n in zip(shapes, (len(rows), len(wanted)), strict=True)
        )
        no_moments = jax.tree.map(
            jnp.zeros_like, jax.eval_shape(window.moments, losses, mass, zero)
        )
        return fold_chunks(add_chunk, (no_moments, by_loss, by_draw), wanted, size)


def fold_chunks(add: Callable[[T, Array, Array], T], start: T, wanted: Array, size: int) -> T:
    """Fold `add(carry, places, real)` over the places where `wanted` holds, `size` at a time.

    The last chunk is padded with places past the end, for which `real` is false.
    """
    ranks = jnp.cumsum(wanted.astype(jnp.int32))

    def add_chunk(loop: tuple[Array, T]) -> tuple[Array, T]:
        rank = loop[0] + jnp.arange(1, size + 1, dtype=jnp.int32)
        return loop[0] + size, add(loop[1], jnp.searchsorted(ranks, rank), rank <= ranks[-1])

    def goes_on(loop: tuple[Array, T]) -> Array:
        # A chunk past the end changes nothing, so under `vmap` no carry need be held still.
        return in_any_scenario(loop[0] < ranks[-1])

    return jax.lax.while_loop(goes_on, add_chunk, (jnp.int32(0), start))[1]


def screened(gradients: PyTree, real: Array, in_tail: Array) -> PyTree:
    """A chunk's gradients, with zeros for padding. Only the tail may pass on a NaN or infinity."""

    def of_leaf(g: Array) -> Array:
        return jnp.where(against(real, g) & (against(in_tail, g) | jnp.isfinite(g)), g, 0)

    return jax.tree.map(of_leaf, gradients)


def _map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, axis: int) -> PyTree:
    """`vmap`, but not over a single row: an axis of length one slows XLA's sums severalfold."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function, out_axes=axis)(rows)
    result = function(jax.tree.map(lambda x: x[0], rows))
    return jax.tree.map(lambda x: jnp.expand_dims(x, axis), result)


def against(per_draw: Array, array: Array) -> Array:
    """A value for each draw, with axes added to broadcast against an `array` of draws."""
    return jnp.expand_dims(per_draw, range(1, array.ndim))
