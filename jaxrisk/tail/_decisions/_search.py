"""The search behind `minimize_es` and `minimize_under_es`.

It runs in rounds. In each the steps shrink, and the mean of the later half of the iterates is the
answer, whose gap is then measured. With a tolerance the rounds double until one is near enough.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrisk._engine import Batch, Glance
from jaxrisk.tail._decisions._batch_es import BatchES, OnBatch
from jaxrisk.tail._decisions._gap import PLACES_TRIED, gap_at
from jaxrisk.tail._decisions._merit import Merit, Prices
from jaxrisk.tail._decisions._steps import OptaxSteps, Slope, TunedSteps
from jaxrisk.tail._request import Tolerance
from jaxrisk.tail._summary._tally import ratio, unit_for

_FIRST_ROUND, _MOST_ROUNDS = 128, 24


class Rounds(NamedTuple):
    """The step at which each round ends, from 0 on, and the batches that measure its gap."""

    ends: Int[Array, " rounds"]
    checks: Int[Array, " rounds"]

    @classmethod
    def within(cls, batches: int, may_stop: bool) -> Self:
        """In NumPy. Steps and checks take just so many batches."""
        ends = [
            _FIRST_ROUND << k for k in range(_MOST_ROUNDS - 2) if _FIRST_ROUND << k <= batches / 3
        ]
        ends = [0, *(ends if may_stop else ends[-1:]), batches]
        checks = [0, *(max(2, min(steps // (5 * PLACES_TRIED), 256)) for steps in np.diff(ends))]
        ends[-1] -= sum(checks)
        room = 0, _MOST_ROUNDS - len(ends)
        padded = (
            np.pad(np.array(ends, np.int32), room, "edge"),
            np.pad(np.array(checks, np.int32), room),
        )
        return cls(*padded)  # pyright: ignore[reportArgumentType]


class Found(NamedTuple):
    """A round's answer. `prices` are in units of the objective, and `depths` are ES less VaR."""

    params: PyTree
    prices: Float[Array, " limits"]
    depths: Float[Array, " limits"]
    es_stderr: Float[Array, " limits"]
    gap: Array
    allowed_gap: Array
    is_near: Array
    batches: Array


class _Means(NamedTuple):
    """Over the iterates of one quarter of a round."""

    params: PyTree
    gradient: PyTree
    squares: PyTree
    weights: Array
    es: Array
    es_squares: Array
    depths: Array


class SearchState(NamedTuple):
    """`es` is that of the last batch, and stays NaN once a loss has been."""

    moving: Any
    prices: Prices
    es: Float[Array, " limits"]
    first_merit: Array
    quarters: _Means
    found: Found
    plans: list[PyTree]


class Search(eqx.Module):
    risks: list[BatchES]
    merit: Merit
    steps: TunedSteps | OptaxSteps
    project: Callable[[PyTree], PyTree]
    rounds: Rounds
    tolerance: Tolerance | None

    def init(self, params: PyTree) -> SearchState:
        zero, each = jnp.zeros((), float), jnp.zeros(len(self.risks))
        means = _Means(params, params, params, each, each, each, each)
        return SearchState(
            self.steps.init(params),
            Prices(each, each, each),
            each,
            zero,
            jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), means),
            Found(params, each, each, each, zero, zero, zero > 0, zero),
            jax.tree.map(jnp.zeros_like, jax.eval_shape(self._plans_at, params)),
        )

    def step(self, state: SearchState, batch: Batch) -> SearchState:
        index, params, ends = batch.index, state.moving.params, self.rounds.ends
        which = jnp.sum(ends <= index, dtype=jnp.int32)
        done, length = index - ends[which - 1], ends[which] - ends[which - 1]
        share, span = (done.astype(float) + 0.5) / length.astype(float), length.astype(float)
        rate = jnp.maximum(span / 16, 4) ** -jnp.maximum((share - 0.2) / 0.8, 0)

        # A tail moves with the parameters, so a pilot runs again before the iterates are averaged.
        is_due = (index == 0) | (done == length // 3)
        plans = jax.lax.cond(is_due, lambda: self._plans_at(params), lambda: state.plans)
        batches = [risk.on(params, 2 * index) for risk in self._under(plans)]
        es, var, slopes = zip(*(x.value_and_gradient(params) for x in batches), strict=True)
        es, depths, slopes = self._unbiased(es, var), jnp.stack(es) - jnp.stack(var), list(slopes)
        first = self.merit.first_prices(params, es, depths, slopes)
        prices = jax.tree.map(lambda a, b: jnp.where(index == 0, a, b), first, state.prices)
        value = self.merit.value(params, es, prices)
        gradient, weights = self.merit.gradient(params, es, slopes, prices)

        scale = 1.0 if self.merit.objective is None else prices.scale
        unit = jnp.sum(prices.values * prices.units)
        slope = Slope(
            value / scale,
            jax.tree.map(lambda g: g / jnp.asarray(scale).astype(g.dtype), gradient),
            lambda params: self._merit_on(batches, prices, params) / scale,
            jnp.where(unit > 0, unit, jnp.abs(value) + 1e-10) / scale,
        )
        squares = jax.tree.map(
            lambda g: (g / jnp.asarray(slope.unit * scale).astype(g.dtype)) ** 2, gradient
        )
        new = _Means(params, gradient, squares, weights, es, (es - state.es) ** 2 / 2, depths)
        state = SearchState(
            self.steps.move(state.moving, slope, rate),
            self.merit.next_prices(prices, es, depths, rate),
            jnp.where(jnp.isnan(state.es), state.es, es),
            jnp.where(index == 0, value, state.first_merit),
            _averaged(state.quarters, new, done, length),
            state.found,
            plans,
        )
        found = jax.lax.cond(
            done + 1 == length, lambda: self._found(state, which), lambda: state.found
        )
        return state._replace(found=found)

    def is_done(self, state: SearchState) -> Array:
        return state.found.is_near | jnp.isnan(state.es).any()

    def glance(self, state: SearchState) -> Glance:
        return {"ES": state.es}

    def record(self, state: SearchState) -> dict[str, PyTree]:
        es = state.es if len(self.risks) > 1 else state.es[0]
        return {"params": state.moving.params, "es": es}

    def _plans_at(self, params: PyTree) -> list[PyTree]:
        return [risk.pilot and risk.plan_at(params, risk.pilot) for risk in self.risks]

    def _under(self, plans: list[PyTree]) -> list[BatchES]:
        pairs = zip(self.risks, plans, strict=True)
        return [
            dataclasses.replace(risk, plan=plan) if risk.pilot else risk for risk, plan in pairs
        ]

    def _unbiased(self, es: Any, var: Any) -> Array:
        """A small batch's ES is too low by about its mean excess over twice its tail draws."""
        lifts = np.array([0.5 / risk.in_tail for risk in self.risks], jnp.result_type(float))
        return jnp.stack(es) + (jnp.stack(es) - jax.lax.stop_gradient(jnp.stack(var))) * lifts * (
            self.merit.objective is not None
        )

    def _merit_on(self, batches: list[OnBatch], prices: Prices, params: PyTree) -> Array:
        es, var = zip(*(batch.value(params) for batch in batches), strict=True)
        return self.merit.value(params, self._unbiased(es, var), prices)

    def _found(self, state: SearchState, which: Array) -> Found:
        means, merit, ends = (
            jax.tree.map(lambda x: x.mean(0), state.quarters),
            self.merit,
            self.rounds.ends,
        )
        halves = tuple(jax.tree.map(lambda x, i=i: x[i], state.quarters.params) for i in range(2))
        prices = state.prices._replace(logs=jnp.log(means.weights / state.prices.guesses + 1e-30))
        unit = jnp.sum(prices.values * prices.units)

        def natural(g: Array, square: Array) -> Array:
            return -ratio(g / unit.astype(g.dtype), 64 * square)

        total = sum(jnp.sum(x).astype(float) for x in jax.tree.leaves(means.squares))
        directions = (
            jax.tree.map(jnp.subtract, means.params, state.found.params),
            jax.tree.map(natural, means.gradient, means.squares),
            jax.tree.map(lambda g: natural(g, total.astype(g.dtype)), means.gradient),  # pyright: ignore[reportAttributeAccessIssue]
        )
        checked = jnp.sum(
            jnp.where(jnp.arange(len(ends)) < which, self.rounds.checks, 0), dtype=jnp.int32
        )

        def merit_on(i: Array) -> Callable[[PyTree], Array]:
            batches = [
                risk.on(means.params, 2 * (checked + i) + 1) for risk in self._under(state.plans)
            ]
            return functools.partial(self._merit_on, batches, prices)

        gap = gap_at(
            merit_on, self.project, (halves[0], halves[1]), directions, self.rounds.checks[which],
            unit_for(unit + jnp.sum(means.weights * jnp.abs(means.es))),
        )  # fmt: skip

        params, steps = self.project(means.params), (ends[which] - ends[which - 1]).astype(float)
        es_stderr = jnp.sqrt(means.es_squares / (steps / 2))
        if merit.objective is None or merit.limits is None:
            size, is_within = means.es.sum(), True
            usual = 0.05 * means.depths.sum() + 1e-3 * jnp.abs(state.first_merit - size)
        else:
            size, slack = merit.objective(params).astype(float), merit.limits - means.es
            gap += jnp.sum(means.weights * jnp.maximum(slack - 2 * es_stderr, 0))
            usual = 0.01 * jnp.maximum(jnp.abs(size), 5 * jnp.sum(means.weights * means.depths))
            usual += 1e-4 * jnp.abs(state.first_merit - size)
            is_within = jnp.all(slack > -2 * es_stderr)
        allowed = usual
        if self.tolerance is not None:
            relative, absolute = (x.astype(float) for x in self.tolerance)
            allowed = absolute + relative * jnp.abs(size)
            if merit.objective is not None:
                is_within &= jnp.sum(means.weights * es_stderr) <= allowed / 2
        # A gap is only estimated, so a search goes on until it is well inside.
        is_near = (gap <= allowed / 2) & is_within & (self.tolerance is not None)
        batches = (ends[which] + checked + self.rounds.checks[which]).astype(float)
        return Found(params, means.weights, means.depths, es_stderr, gap, allowed, is_near, batches)


def _averaged(quarters: _Means, new: _Means, done: Array, length: Array) -> _Means:
    """With `new` in the mean of the third or the fourth quarter of a round, if it lies there."""
    starts = jnp.stack([length // 2, length - (length + 3) // 4])
    is_in = (done >= starts) & (done < jnp.stack([starts[1], length]))
    shares = jnp.where(is_in, 1 / (done - starts + 1).astype(float), 0)

    def moved(means: Array, x: Array) -> Array:
        share = jnp.expand_dims(shares, range(1, means.ndim)).astype(x.dtype)
        return jnp.where(
            share == 1, x[None], jnp.where(share > 0, means + share * (x[None] - means), means)
        )

    return jax.tree.map(moved, quarters, new)
