"""The projected Robbins-Monro recursion of Kaakai, Matoussi and Tamtalini (2024).

Its iterate z is the allocation m and then the multiplier lambda, and it seeks the root of the mean
of H(X, z) = (lambda grad l(X - m) - 1, l(X - m)).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import RunningSum, map_sums
from jaxrisk._engine import Batch, Trace
from jaxrisk.sa import RobbinsMonro, RobbinsMonroState
from jaxrisk.systemic._estimate import AllocationEstimate
from jaxrisk.systemic._losses import matmul
from jaxrisk.systemic._peaks import Peaks
from jaxrisk.systemic._published._tilts import Tilting
from jaxrisk.systemic._system import System


class RecursiveAllocationEstimate(AllocationEstimate):
    """The average over the window, and what else the published scheme finds.

    Attributes:
        last_iterate: The Robbins-Monro estimate: the allocation, then the multiplier.
        field_covariance: Sigma_n of equation (2.11).
        jacobian: A_n of equation (2.12).
        box: The bounds (low, high) on the iterate at the end.
        tilts: With importance sampling, the d + 1 Esscher parameters, along a first axis.
        history: The iterate `params` and its `average` along the run, if asked for.
    """

    last_iterate: Array
    field_covariance: Array
    jacobian: Array
    box: tuple[Array, Array]
    tilts: PyTree
    history: Trace | None


class Box(eqx.Module):
    """The compact sets. With `growth`, the set after k exits is `growth(k)` times the first."""

    low: Array
    high: Array
    growth: Callable[[Array], Any] | None

    def after(self, exits: Array) -> tuple[Array, Array]:
        if self.growth is None:
            return self.low, self.high
        factor = jnp.asarray(self.growth(exits.astype(self.low.dtype)), self.low.dtype)
        margin = (self.high - self.low) * (factor - 1) / 2
        return (self.low - margin).at[-1].set(0), self.high + margin


class Online(NamedTuple):
    """Sums over the draws after the burn-in: of 1, of H H', and of H's forward differences."""

    draws: Array
    squares: Array
    differences: Array


class Window(NamedTuple):
    """Sums over the averaging window: of 1, of H, and of the part of H that projection undid."""

    draws: Array
    field: Array
    undone: Array


class RecursionState(NamedTuple):
    chain: RobbinsMonroState
    tilts: RobbinsMonroState | None
    exits: Array
    online: Online
    window: Window
    peaks: Peaks


class Recursion(eqx.Module):
    """Equation (2.2), or with `tilting` (2.21). Then a batch holds keys, and else losses."""

    system: System
    chain: RobbinsMonro
    box: Box
    tilting: Tilting | None
    difference: Array
    burn_in: Array

    def init(self, start: Array, batch_size: int) -> RecursionState:
        zero, vector = jnp.zeros((), start.dtype), jnp.zeros_like(start)
        matrix = jnp.diag(vector)
        return RecursionState(
            self.chain.init(start),
            self.tilting and self.tilting.init(len(start)),
            jnp.int32(0),
            jax.tree.map(RunningSum.of, Online(zero, matrix, matrix)),
            jax.tree.map(RunningSum.of, Window(zero, vector, vector)),
            Peaks.none(len(start) - 1, batch_size, start.dtype),
        )

    def step(self, state: RecursionState, batch: Batch) -> RecursionState:
        z, tilts, losses = state.chain.params, state.tilts, batch.draws
        if self.tilting is None or tilts is None:
            fields = plain = self.field(losses, z)
        else:
            draws = self.tilting.plain_draws(batch.draws)
            losses = jax.vmap(self.system.model.loss)(draws)
            plain = self.field(losses, z)
            fields = self.tilting.fields(tilts, batch.draws, lambda x: self._of_noise(x, z))
            tilts = self.tilting.learn(tilts, batch, draws, plain)

        count, mean = batch.count.astype(z.dtype), batch.mean(fields)
        chain, exits, undone = self._move(state, mean)
        nudged = z[None] + self.difference * jnp.eye(len(z), dtype=z.dtype)
        differences = jax.vmap(self.field, (None, 0), 2)(losses, nudged) - plain[..., None]
        counted = jnp.where(batch.valid[:, None], fields, 0)
        online = Online(
            count, matmul(counted.T, counted), batch.mean(differences) * count / self.difference
        )
        recent, averaged = batch.index >= self.burn_in, batch.index >= self.chain.burn_in
        return RecursionState(
            chain,
            tilts,
            exits,
            _add(state.online, online, recent),
            _add(state.window, Window(count, count * mean, count * undone), averaged),
            state.peaks.after(batch, losses.T, jnp.where(recent, fields[:, -1], -jnp.inf)),
        )

    def record(self, state: RecursionState) -> dict[str, Array]:
        return self.chain.record(state.chain)

    def glance(self, state: RecursionState) -> dict[str, Array]:
        return {"risk": state.chain.average[:-1].sum()}

    def field(self, losses: Array, z: Array) -> Array:
        """H, with a row for each row of `losses`."""
        loss, x = self.system.loss, losses.T - z[:-1, None]
        # A gradient may overflow while the multiplier rests at zero.
        pull = jnp.where(z[-1] == 0, 0, z[-1] * loss._gradients(x))
        return jnp.vstack([pull - 1, loss._values(x)]).T

    def _of_noise(self, draws: PyTree, z: Array) -> Array:
        return self.field(jax.vmap(self.system.model.loss)(draws), z)

    def _move(self, state: RecursionState, mean: Array) -> tuple[RobbinsMonroState, Array, Array]:
        """The chain after a step, the exits so far, and the part of `mean` that was undone."""
        z, (low, high) = state.chain.params, self.box.after(state.exits)
        projected = dataclasses.replace(self.chain, projection=lambda z: jnp.clip(z, low, high))
        chain, free = projected.move(state.chain, -mean), self.chain.move(state.chain, -mean).params
        held_back = free != chain.params
        undone = jnp.where(held_back, mean * (1 - (chain.params - z) / (free - z)), 0)
        # No larger set would let the multiplier below zero.
        leaves = jnp.any(held_back[:-1]) | (free[-1] > high[-1])
        return chain, state.exits + leaves.astype(jnp.int32), undone


def _add(sums: PyTree, terms: PyTree, counts: Array) -> PyTree:
    return map_sums(lambda total, term: total.add(jnp.where(counts, term, 0)), sums, terms)
