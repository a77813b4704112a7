"""A stored sample that is traced, or that lies on accelerators. It is never sorted."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Status, first_fault, stop_gradient
from jaxrisk._derivatives import sample_figures
from jaxrisk._engine import Devices, Engine, Rows, launched
from jaxrisk._summaries import (
    PIECES,
    Figures,
    Level,
    Series,
    TailEstimate,
    TailStretches,
    Tally,
    by_stretches,
    estimate_from,
    figures_of,
    is_heavy,
    is_sorted,
    largest_share,
    peaks_of,
    pieces_of,
    probe_masses,
    quantiles_from_peaks,
    ratio,
    rests_on_one_weight,
    select,
    summed_by,
    sums_in_gaps,
    tail_ranks,
    total,
    unit_for,
    with_doubts,
)


@launched
def estimate_on_devices(
    engine: Engine,
    sample: Rows,
    given: Rows,
    level: Level,
    omit_nan: bool,
    smooth: bool | None,
    dependent: bool | None,
) -> TailEstimate:
    devices, losses, weights = engine.devices, jnp.moveaxis(sample.tree, sample.axis, -1), None
    if given.tree is not None:
        weights = jnp.moveaxis(given.tree, given.axis, -1).astype(losses.dtype)
        weights = jnp.broadcast_to(weights, losses.shape)
    is_real = jnp.ones(losses.shape[-1], bool)
    if sample.count % devices.count:
        is_real = sample.numbers(devices) < sample.count
    estimate = functools.partial(
        _differentiable, level, omit_nan, smooth, dependent, devices, is_real
    )
    for _ in range(losses.ndim - 1):
        estimate = jax.vmap(estimate)
    return estimate(losses, weights)


def _differentiable(
    level: Level,
    omit_nan: bool,
    smooth: bool | None,
    dependent: bool | None,
    devices: Devices,
    is_real: Array,
    losses: Array,
    weights: Array | None,
) -> TailEstimate:
    kept = is_real & ~jnp.isnan(losses) if omit_nan else is_real
    estimate = _of_sample(
        stop_gradient(level),
        kept,
        stop_gradient(losses),
        stop_gradient(weights),
        dependent,
        devices,
    )
    weights = jnp.ones_like(losses) if weights is None else weights
    unit = unit_for(devices.max(stop_gradient(jnp.max(weights))))
    weights = jnp.where(jnp.isnan(losses) | ~is_real, 0, weights / unit)
    var, es = sample_figures(
        (losses, weights, level.alpha.ravel()),
        estimate.var.ravel(),
        estimate.es.ravel(),
        stop_gradient(level).ravel().tail(losses.dtype),
        estimate.var_stderr.ravel() == 0,
        smooth,
        devices,
        None,
    )
    shape = level.alpha.shape
    return dataclasses.replace(
        estimate, alpha=level.alpha, var=var.reshape(shape), es=es.reshape(shape)
    )


def _of_sample(
    level: Level,
    kept: Array,
    losses: Array,
    weights: Array | None,
    dependent: bool | None,
    devices: Devices,
) -> TailEstimate:
    def anywhere(flags: Array) -> Array:
        return devices.sum(jnp.any(flags).astype(jnp.int32)) > 0

    bad_weights = False
    if weights is not None:
        bad_weights = anywhere(~(jnp.isfinite(weights) & (weights >= 0))) | ~anywhere(weights != 0)
        kept &= weights > 0
        weights = jnp.where(kept, weights / unit_for(devices.max(jnp.max(weights))), 0)
    losses = jnp.where(kept, losses, -jnp.inf)
    n = devices.sum(total(lambda x: x.astype(jnp.int32), kept))
    fault = first_fault(
        (bad_weights, Status.BAD_WEIGHTS), (anywhere(jnp.isnan(losses)) | (n == 0), Status.NAN_LOSS)
    )
    sample = _Unsorted.of(losses, weights, n, devices)
    stretches_above = _by_stretch(sample, kept, dependent)

    def at(level: Level) -> Figures:
        return figures_of(sample, level, stretches=stretches_above(sample.var(level)))

    figures = jax.lax.map(at, level.ravel())
    heavy = sample.has_heavy_tail(jnp.min(figures.var))
    return estimate_from(with_doubts(figures, fault, heavy), level, sample.draws)


def _by_stretch(
    sample: "_Unsorted", kept: Array, dependent: bool | None
) -> Callable[[Array], TailStretches]:
    """From a VaR, its tail by stretch. If `dependent` is None, a test decides that."""
    losses, devices, pieces = sample.losses, sample.devices, pieces_of(kept, sample.devices)
    is_mere_order = is_sorted(losses, kept, devices) if dependent is None else jnp.asarray(False)

    def summed(values: Array) -> Array:
        return devices.sum(summed_by(pieces, values, PIECES)).astype(losses.dtype)

    def counted(flags: Array) -> Array:
        return summed(flags.astype(jnp.int32))

    draws, weights = counted(kept), sample.weights
    series = Series(draws, by_stretches(draws if weights is None else summed(weights)))

    def above(var: Array) -> TailStretches:
        is_hit = losses > var
        hits, excess = counted(is_hit), jnp.where(is_hit, losses - var, 0)
        mass = hits if weights is None else summed(jnp.where(is_hit, weights, 0))
        excess = summed(excess if weights is None else weights * excess)
        return TailStretches.of(series, hits, mass, excess, dependent).unless(is_mere_order)

    return above


class _Unsorted(NamedTuple):
    """A `Sample` of `n` losses, which the `devices` share. Those left out are minus infinity."""

    losses: Array
    weights: Array | None
    n: Array
    devices: Devices
    draws: Array
    mass: Array
    square_mass: Array

    @classmethod
    def of(cls, losses: Array, weights: Array | None, n: Array, devices: Devices) -> Self:
        draws = mass = square_mass = n.astype(losses.dtype)
        if weights is not None:
            mass, square_mass = devices.sum((jnp.sum(weights), jnp.sum(weights**2)))
        return cls(losses, weights, n, devices, draws, mass, square_mass)

    def var(self, level: Level) -> Array:
        if self.weights is not None:
            return self._quantiles(self._allowed(level)[None])[0]
        return select(self.losses, (self.n - level.rank(self.n))[None], None, self.devices)[0]

    def tail_weight(self, level: Level) -> Array:
        if self.weights is None:
            return jnp.ones_like(self.mass)
        allowed, var = self._allowed(level), self.var(level)
        (mass, square_mass), on_var = self.devices.sum(
            [
                [jnp.sum(jnp.where(region, self.weights**power, 0)) for power in (1, 2)]
                for region in (self.losses > var, self.losses == var)
            ]
        )
        return (square_mass + jnp.maximum(allowed - mass, 0) * ratio(*on_var[::-1])) / allowed

    def probes(self, level: Level, error: Array) -> Array:
        allowed = probe_masses(self._allowed(level), error, error)
        if self.weights is not None:
            return self._quantiles(allowed)
        counts = allowed.astype(jnp.int32).at[2].set(self.n - level.rank(self.n))
        return select(self.losses, jnp.minimum(counts, self.n - 1), None, self.devices)

    def above(self, var: Array) -> tuple[Tally, Array]:
        weights = jnp.ones_like(self.losses) if self.weights is None else self.weights
        unit = unit_for(self.devices.max(jnp.max(self.losses)) - var)
        points = Tally.of_points(self.losses, weights, weights**2, var, unit)
        return self.devices.sum(points.summed()), unit

    def has_heavy_tail(self, var: Array) -> Array:
        losses, weights, devices = self.losses, self.weights, self.devices
        ranks, peaks = tail_ranks(self.draws), peaks_of(devices.gather(peaks_of(losses)))
        quantiles = quantiles_from_peaks(peaks, self.draws, ranks)
        if weights is None:
            return is_heavy(quantiles, ranks)
        in_gaps = devices.sum(sums_in_gaps(quantiles, losses, weights, jnp.ones_like(weights)))
        terms = weights * jnp.maximum(losses - var, 0)
        shares = (largest_share(x, devices=devices) for x in (weights, terms))
        return is_heavy(quantiles, ranks, ratio(*in_gaps)) | rests_on_one_weight(*shares)

    def _allowed(self, level: Level) -> Array:
        # The margin keeps a mass that meets the level but for rounding from missing it.
        dtype = self.losses.dtype
        return self.mass * level.tail(dtype) * (1 + 4 * jnp.finfo(dtype).eps)

    def _quantiles(self, allowed: Array) -> Array:
        assert self.weights is not None
        least = self.devices.min(jnp.min(jnp.where(self.weights > 0, self.losses, jnp.inf)))
        return jnp.maximum(select(self.losses, allowed, self.weights, self.devices), least)
