"""The ES of one small batch of draws, as a function of the parameters.

With the batch's own VaR as its threshold, the objective of Rockafellar and Uryasev is the weighted
mean of the worst losses, where those on the VaR count in part. That threshold is the objective's
minimiser, so the gradient holds it fixed, and only the draws in the tail are differentiated. A
batch costs one loss for each draw, and one gradient for each draw in the tail.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import depends_on, stop_gradient
from jaxrisk._engine import ALONE, Budget, Devices, Source, without_weightless
from jaxrisk._methods import Method, pilot_key
from jaxrisk._summaries import Level, ratio, select
from jaxrisk.noise import LANES


class BatchFigures(NamedTuple):
    """A batch's ES; its `depth`, ES - VaR; and the effective number of its draws in the tail."""

    es: Array
    depth: Array
    tail_draws: Array

    def unbiased(self) -> Self:
        """A small batch's ES is too low by about its depth over twice its tail draws."""
        return self._replace(es=self.es + ratio(self.depth, 2 * self.tail_draws))


class BatchES(eqx.Module):
    """One ES of a search. It makes its own draws, since the noise may depend on the parameters.

    Attributes:
        model_of: From the parameters, the traced model.
        plan: What the method's pilot has chosen.
        pilot: The budget of a pilot that must follow the parameters, if the method has one.
        size: The draws of a batch, on all the devices.
        in_tail: How many of them lie in the tail, if they are not weighted.
    """

    model_of: Callable[[PyTree], Any]
    method: Method
    plan: PyTree
    pilot: Budget | None
    level: Level
    key: PRNGKeyArray
    size: int
    in_tail: int
    devices: Devices

    def plan_at(self, params: PyTree, budget: Budget) -> PyTree:
        model = self.model_of(params)
        tails = self.level.tail(model._dtype)[None]
        return self.method.plan(model, tails, pilot_key(self.key), budget).plan

    def on(self, params: PyTree, batch: Array) -> "OnBatch":
        """The ES on one batch, at these parameters and at any others."""
        moves = depends_on(lambda params: self._source(params).draw.constants, params)
        return OnBatch(
            self, batch, None if moves else stop_gradient(self._drawn(self._source(params), batch))
        )

    def losses_near(self, centre: PyTree, params: PyTree, batch: Array) -> tuple[Array, Array]:
        """The losses and weights of a whole batch, on every device.

        Where there are weights the noise is that of `centre`, since they carry its derivative.
        """
        alone = dataclasses.replace(self, devices=ALONE)
        source = alone._source(params)
        draws, weights = alone._drawn(source, batch)
        if weights is None:
            losses = source._losses(draws)
            return losses, jnp.ones_like(losses)
        draws, weights = alone._drawn(alone._source(centre), batch)
        assert weights is not None
        return without_weightless(source._losses(draws), weights), weights

    def _source(self, params: PyTree) -> Source:
        size = LANES * -(-self.size // (LANES * self.devices.count))
        return self.method.source(self.model_of(params), self.plan, self.key, size)

    def _drawn(self, source: Source, batch: Array) -> tuple[PyTree, Array | None]:
        block = batch * self.devices.count + self.devices.index
        return source._draw_lanes(self.key, block, jnp.arange(LANES, dtype=jnp.int32))

    def _own_part(
        self, params: PyTree, batch: Array, drawn: Any, is_differentiated: bool = True
    ) -> tuple[Array, tuple[Array, Array]]:
        """This device's part of the ES; then the VaR, and its part of the squared tail shares."""
        devices, source = self.devices, self._source(params)
        size, lanes = source.block_size, jnp.arange(LANES, dtype=jnp.int32)
        draws, weights = drawn or self._drawn(source, batch)
        losses = stop_gradient(source._losses(draws))
        weights = jnp.ones_like(losses) if weights is None else weights
        is_drawn = source._places(lanes) * devices.count + devices.index < self.size
        losses = jnp.where(is_drawn, without_weightless(losses, weights), -jnp.inf)

        # Only the worst draws are differentiated: it is cheaper, and no other NaN leaks in.
        count = size if source.weighted else min(self.in_tail, size)
        # Barriers keep XLA from sorting all the losses. One around both would crash it on a mesh.
        top, places = map(jax.lax.optimization_barrier, jax.lax.top_k(losses, count))
        mass = jnp.where(top > -jnp.inf, stop_gradient(weights[places]), 0)
        tail_mass = self.size * self.level.tail(losses.dtype)
        everyones, masses = devices.gather((top, mass))
        edge = top[-1]
        if source.weighted or devices.count > 1:
            # The margin keeps rounding from moving the VaR to the next draw.
            edge = select(everyones, tail_mass[None] * (1 - 1e-6), masses)[0]
        above, tied = (
            jnp.sum(jnp.where(x, masses, 0)) for x in (everyones > edge, everyones == edge)
        )
        shares = jnp.where(
            top == edge, mass * ratio(tail_mass - above, tied), jnp.where(top > edge, mass, 0)
        )

        worst = top
        if is_differentiated:
            places = jnp.where(shares > 0, places, places[0])
            worst = jax.vmap(source.loss)(jax.tree.map(lambda x: x[places], draws))
            # This term is zero. Its gradient is the likelihood-ratio part: excess times score.
            worst += stop_gradient(worst - edge) * (
                weights[places] / stop_gradient(weights[places]) - 1
            )
        es = jnp.sum(jnp.where(shares > 0, shares * worst, 0)) / tail_mass
        es = jnp.where(jnp.isnan(losses).any(), jnp.nan, es)
        squares = jnp.sum((shares / tail_mass) ** 2)
        return es.astype(float), (edge.astype(float), squares.astype(float))


class OnBatch(NamedTuple):
    """`drawn` holds the batch's noise and weights, unless those move with the parameters."""

    risk: BatchES
    batch: Array
    drawn: tuple[PyTree, Array | None] | None

    def figures(self, params: PyTree) -> BatchFigures:
        own_part = self.risk._own_part(params, self.batch, self.drawn, is_differentiated=False)
        return self._pooled(*own_part)

    def figures_and_gradient(self, params: PyTree) -> tuple[BatchFigures, PyTree]:
        """The gradient is that of the ES."""
        differentiated = jax.value_and_grad(self.risk._own_part, has_aux=True)
        own_part, gradient = differentiated(params, self.batch, self.drawn)
        return self._pooled(*own_part), self.risk.devices.sum(gradient)

    def _pooled(self, es: Array, rest: tuple[Array, Array]) -> BatchFigures:
        var, squares = rest
        es, squares = self.risk.devices.sum((es, squares))
        return BatchFigures(es, es - var, ratio(jnp.ones_like(squares), squares))
