"""The kernel of `var_es`: VaR and ES from a stream of losses, in one pass and constant memory.

Sorting n losses takes memory for all of them. A Robbins-Monro recursion takes none, but needs a
step size that suits the density at the VaR. This kernel keeps only the draws that could still turn
out to be the VaR: those inside a bracket round it (`_bracket.py`), which closes each time the run
doubles. With t = 1 - alpha, the figures and their errors are

    VaR = the least loss with a mass of at most n t above it,
    ES = VaR + sum (L - VaR)+ / (n t),
    stderr of VaR = how far it moves as that mass moves by sqrt(n t (1 - t)),
    stderr of ES = sqrt(n Var (L - VaR)+) / (n t).

The ES is that of Rockafellar and Uryasev (2002), which is right on atoms too. The VaR's error comes
from order statistics, so it needs no density.

A block costs a few elementwise passes for each level (`_scan.py`). A closing or a reading costs
some hundreds of passes over the slots (`_select.py`), which only a short run notices.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxrisk._core import RunningSum, Status, first_fault
from jaxrisk._engine import (
    Batch,
    Devices,
    Glance,
    in_any_scenario,
    lane_gaps,
    lane_stderr,
    pooled_sums,
)
from jaxrisk._summaries._bracket import Bracket, mass_stderr
from jaxrisk._summaries._errors import (
    LEAST_PROBE_DRAWS,
    Figures,
    estimate_from,
    few_draws,
    figures_from,
    probe_masses,
    with_lane_errors,
    without_bias,
)
from jaxrisk._summaries._estimate import TailEstimate, progress_metrics
from jaxrisk._summaries._heavy import LARGEST_HARMLESS_SHARE, looks_heavy
from jaxrisk._summaries._level import Level
from jaxrisk._summaries._scan import MOST_ROWS, SLOTS, scan_rows, uniforms_for
from jaxrisk._summaries._tally import ratio
from jaxrisk.noise import LANES

T = TypeVar("T")

# Draws that merge in a slot raise the error of the tail's mass by about this factor.
_MERGE_NOISE = 1.03
# The share of the tail's mass that rounding in float32 may lose from a bracket's sums.
_MASS_ROUNDING = 1e-5


class TailState(eqx.Module):
    """All that a run keeps of its draws: about 29 kB a level in float32, whatever their number."""

    alpha: Array
    steps: Array
    draws: RunningSum
    brackets: Bracket


class TailKernel(eqx.Module):
    """Its batches are losses, or with `weighted` pairs of losses and likelihood ratios.

    With `replicated`, draws in a lane need not be independent: errors come from the lanes' spread.
    Else draw i of a batch is counted in lane i mod 32, and the lanes serve only `combine`.

    Attributes:
        lanes: 1 to go on from a state that has not kept its lanes apart: that of a `Summary`, or
            of an earlier release.
    """

    level: Level
    weighted: bool = eqx.field(static=True, default=False)
    replicated: bool = eqx.field(static=True, default=False)
    lanes: int = eqx.field(static=True, default=LANES)

    def init(self, dtype: jnp.dtype) -> TailState:
        alpha = self.level.alpha
        brackets = Bracket.empty(dtype, self.lanes, weighted=self.weighted)
        if alpha.ndim > 0:
            brackets = jax.tree.map(lambda x: jnp.broadcast_to(x, (alpha.size, *x.shape)), brackets)
        return TailState(alpha, jnp.int32(0), RunningSum.of(jnp.zeros(self.lanes, dtype)), brackets)

    def step(self, state: TailState, batch: Batch) -> TailState:
        losses, weights = batch.draws if self.weighted else (batch.draws, None)
        losses = _by_slot(losses, -jnp.inf, batch)
        weights = None if weights is None else _by_slot(weights, 0, batch)
        rows, dtype = len(losses), losses.dtype
        rows_before, draws_before = batch.index * rows, state.draws.value.sum()
        # Rows past the count are left out, as are those that pad the last group.
        filled = lax.div(batch.count + (SLOTS - 1), np.int32(SLOTS))
        groups = jax.tree.map(_in_groups, (losses, weights))

        def stage(carry: tuple[Array, Bracket]) -> tuple[Array, Bracket]:
            """Close the brackets if that is due, and absorb rows until it is due again."""
            start, brackets = carry
            stop = jnp.minimum(_next_closing(rows_before + start) - rows_before, rows)
            is_due = (start > 0) | (_next_closing(rows_before - 1) == rows_before)
            n = draws_before + jnp.minimum(batch.count, start * SLOTS).astype(dtype)

            def one(bracket: Bracket, tail: Array) -> Bracket:
                bracket = lax.cond(is_due, lambda x: x.tightened(tail, n), lambda x: x, bracket)
                return _absorb(bracket, groups, start, stop, state.steps * rows)

            return stop, self._for_each_level(one, brackets)

        _, brackets = lax.while_loop(
            lambda carry: (carry[0] == 0) | in_any_scenario(carry[0] < filled),
            stage,
            (jnp.int32(0), state.brackets),
        )
        lanes = np.arange(self.lanes, dtype=np.int32)
        in_lane = lax.div(batch.count + lanes[::-1], np.int32(len(lanes)))
        return TailState(
            state.alpha, state.steps + 1, state.draws.add(in_lane.astype(dtype)), brackets
        )

    def resumed(self, state: TailState) -> TailState:
        """The start of a further run. Its brackets close now, as a short run may never do it."""
        n = state.draws.value.sum()
        closed = self._for_each_level(lambda x, tail: x.tightened(tail, n), state.brackets)
        brackets = jax.tree.map(functools.partial(jnp.where, n > 0), closed, state.brackets)
        return dataclasses.replace(state, brackets=brackets)

    def record(self, state: TailState) -> TailEstimate:
        """The estimate so far."""
        lane_draws = state.draws.value
        figures = self._for_each_level(functools.partial(self._figures, lane_draws), state.brackets)
        if self.level.alpha.ndim > 0:
            figures = _in_order(figures, self.level.ravel().tail(lane_draws.dtype))
        degrees_of_freedom = LANES - 1 if self.replicated else math.inf
        return estimate_from(
            figures, self.level, lane_draws.sum(), degrees_of_freedom=degrees_of_freedom
        )

    def quantiles(self, state: TailState) -> Array:
        """The VaRs alone, one for each level. They compile far sooner than `record`."""
        n = state.draws.value.sum()
        return self._for_each_level(
            lambda bracket, tail: bracket.quantiles((n * tail)[None])[0], state.brackets
        )

    def glance(self, state: TailState) -> Glance:
        return progress_metrics(self.record(state))

    def share(self, state: TailState, devices: Devices) -> TailState:
        steps, draws = devices.on_lead((state.steps, state.draws))
        return TailState(state.alpha, steps, draws, state.brackets.shared(devices))

    def pool(self, state: TailState, devices: Devices) -> TailState:
        steps, draws = devices.sum(state.steps), pooled_sums(state.draws, devices)
        n = draws.value.sum()
        uniforms = uniforms_for(steps * devices.count + devices.index + 2**30, n.dtype)
        brackets = self._for_each_level(
            lambda bracket, tail: bracket.pooled(tail, n, uniforms, devices), state.brackets
        )
        return TailState(state.alpha, steps, draws, brackets)

    def gains(self, state: TailState, estimate: TailEstimate) -> tuple[Array, Array, Array]:
        """The effective draws beyond the VaR, and the factor by which each variance fell."""
        lane_draws = state.draws.value
        n = lane_draws.sum()

        def one(bracket: Bracket, tail: Array, var: Array, es_stderr: Array) -> tuple[Array, ...]:
            lanes, _ = bracket.split_at(var)
            above = lanes.summed()
            error = mass_stderr(above.mass, above.square_mass, n)
            if self.replicated:
                error = lane_stderr(lanes.mass, lane_draws)
            plain_es_stderr = (
                mass_stderr(above.excess, above.plain_square, n) * bracket.unit / (n * tail)
            )
            pairs = (mass_stderr(above.mass, above.mass, n), error), (plain_es_stderr, es_stderr)
            return above.effective_draws, *(jnp.where(a == b, 1, a / b) ** 2 for a, b in pairs)

        gains = self._for_each_level(one, state.brackets, estimate.var, estimate.es_stderr)
        return jax.tree.map(lambda x: x.reshape(estimate.var.shape), gains)

    def _for_each_level(self, function: Callable[..., T], brackets: PyTree, *figures: Array) -> T:
        per_level = self.level.tail(jax.tree.leaves(brackets)[0].dtype), *figures
        if self.level.alpha.ndim == 0:
            return function(brackets, *per_level)
        return jax.vmap(function)(brackets, *map(jnp.ravel, per_level))

    def _figures(self, lane_draws: Array, bracket: Bracket, tail: Array) -> Figures:
        """The figures at one level, by the formulas at the head of this file."""
        n = lane_draws.sum()
        tail_mass = n * tail
        errors, weights = bracket.mass_errors(tail, n)
        windows = _MERGE_NOISE * errors
        error, weight = windows[1], weights[1]
        if self.replicated:
            lanes, _ = bracket.split_at(bracket.quantiles(tail_mass[None])[0])
            error = lane_stderr(lanes.mass, lane_draws)
            windows = jnp.maximum(error, jnp.minimum(windows, LEAST_PROBE_DRAWS * weights))

        # Five quantiles: the VaR in the middle, and the ends of two of its confidence intervals.
        allowed = probe_masses(tail_mass, *windows)
        probes = bracket.quantiles(allowed if self.weighted else jnp.minimum(allowed, n - 1))
        lanes, on_var = bracket.split_at(probes[2])
        above = lanes.summed()
        if self.replicated:
            spread = lane_stderr(lanes.excess, lane_draws)
            skewness = jnp.sum(ratio(lanes.excess - lanes.excess.mean(), spread) ** 3)
        else:
            spread, skewness = mass_stderr(above.excess, above.square, n), above.skewness(n)

        tail_draws = jnp.minimum(tail_mass / weight, n - tail_mass)
        # If the quantile has left the bracket, the mass beyond the VaR is not the tail's.
        miss = jnp.maximum(above.mass - tail_mass, tail_mass - above.mass - on_var[0])
        heavy = looks_heavy(bracket.peaks, n)
        if self.weighted:
            # Bounded weights can be skewed enough to look heavy, and yet do no harm.
            heavy &= jnp.max(bracket.peaks) ** 2 > LARGEST_HARMLESS_SHARE * above.square
        status = first_fault(
            (jnp.isnan(above.excess), Status.NAN_LOSS),
            ((miss > _MASS_ROUNDING * tail_mass) & (probes[2] > -jnp.inf), Status.NOT_CONVERGED),
            (few_draws(tail_draws, above.effective_draws), Status.FEW_TAIL_DRAWS),
            (heavy, Status.HEAVY_TAIL),
        )
        scale = bracket.unit / tail_mass
        mass_error = error / tail_mass
        figures = figures_from(
            probes, above.excess * scale, spread * scale, skewness, mass_error, status,
            ratio(error, windows[1]),
        )  # fmt: skip
        if self.lanes == LANES:
            gaps = lane_gaps(jnp.stack([lanes.mass, lanes.excess * scale]), lane_draws)
            figures = with_lane_errors(figures, gaps, error, spread * scale, weight)
        return without_bias(figures, mass_error)


def _next_closing(rows: Array) -> Array:
    """The brackets close after 1, 4, 8, 16, ... rows of a run. To close after 2 gains nothing."""
    doubled = 1 << (32 - lax.clz(jnp.maximum(rows, 2)))
    return jnp.where(rows < 1, 1, doubled)


def _in_groups(rows: Array) -> Array:
    size = min(len(rows), MOST_ROWS)
    return jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, SLOTS)


def _absorb(
    bracket: Bracket, groups: tuple[Array, Array | None], start: Array, stop: Array, turn: Array
) -> Bracket:
    """The rows from `start` to `stop`. `turn` tells this step's random picks from the others'."""
    count, size = groups[0].shape[:2]

    def absorb(bracket: Bracket, group: tuple[Array, Array | None, Array]) -> tuple[Bracket, None]:
        losses, weights, first = group
        begin, end = jnp.clip(start - first, 0, size), jnp.clip(stop - first, 0, size)
        added = scan_rows(
            losses, weights, begin, end, bracket.ends, bracket.unit, bracket.peaks, turn + first
        )
        return bracket.absorb(added, uniforms_for(~(turn + first + begin), losses.dtype)), None

    return lax.scan(absorb, bracket, (*groups, size * jnp.arange(count, dtype=jnp.int32)))[0]


def _by_slot(x: Array, padding: float, batch: Batch) -> Array:
    """A block as rows of slots. A block too short to fill a row takes the slots in turn."""
    x = jnp.where(batch.valid, x, padding)
    if len(x) < SLOTS:
        start = (batch.index % (SLOTS // len(x))) * len(x)
        x = lax.dynamic_update_slice(jnp.full(SLOTS, padding, x.dtype), x, (start,))
    return x.reshape(-1, SLOTS)


def _in_order(figures: Figures, tails: Array) -> Figures:
    """Levels closer than the slots can tell apart must still give figures that rise with them."""
    lower = (tails[None, :] >= tails[:, None]) & (figures.status == int(Status.OK))[None, :]

    def raised(x: Array) -> Array:
        return jnp.maximum(x, jnp.max(jnp.where(lower, x[None, :], -jnp.inf), axis=1))

    return figures._replace(var=raised(figures.var), es=raised(figures.es))
