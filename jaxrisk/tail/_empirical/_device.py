"""A stored sample that is traced, or that lies on accelerators. It is never sorted."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Status, first_fault, held
from jaxrisk._engine import Devices, Engine, Rows, launched
from jaxrisk.tail._derivatives._stored import sample_figures
from jaxrisk.tail._summary._errors import estimate_from, probe_masses
from jaxrisk.tail._summary._estimate import TailEstimate
from jaxrisk.tail._summary._heavy import looks_heavy, peaks_of
from jaxrisk.tail._summary._level import Level
from jaxrisk.tail._summary._sample import figures_of, with_doubts
from jaxrisk.tail._summary._select import select, total
from jaxrisk.tail._summary._tally import Tally, ratio, unit_for


@launched
def estimate_on_devices(
    engine: Engine, sample: Rows, given: Rows, level: Level, omit_nan: bool, smooth: bool | None
) -> TailEstimate:
    devices, losses, weights = engine.devices, jnp.moveaxis(sample.tree, sample.axis, -1), None
    if given.tree is not None:
        weights = jnp.moveaxis(given.tree, given.axis, -1).astype(losses.dtype)
        weights = jnp.broadcast_to(weights, losses.shape)
    is_real = jnp.ones(losses.shape[-1], bool)
    if sample.count % devices.count:
        is_real = sample.numbers(devices) < sample.count
    estimate = functools.partial(_differentiable, level, omit_nan, smooth, devices, is_real)
    for _ in range(losses.ndim - 1):
        estimate = jax.vmap(estimate)
    return estimate(losses, weights)


def _differentiable(
    level: Level,
    omit_nan: bool,
    smooth: bool | None,
    devices: Devices,
    is_real: Array,
    losses: Array,
    weights: Array | None,
) -> TailEstimate:
    kept = is_real & ~jnp.isnan(losses) if omit_nan else is_real
    estimate = _of_sample(held(level), kept, held(losses), held(weights), devices)
    weights = jnp.ones_like(losses) if weights is None else weights
    unit = unit_for(devices.max(held(jnp.max(weights))))
    weights = jnp.where(jnp.isnan(losses) | ~is_real, 0, weights / unit)
    var, es = sample_figures(
        (losses, weights, level.alpha.ravel()),
        estimate.var.ravel(),
        estimate.es.ravel(),
        held(level).ravel().tail(losses.dtype),
        estimate.var_stderr.ravel() == 0,
        smooth,
        devices,
    )
    shape = level.alpha.shape
    return dataclasses.replace(
        estimate, alpha=level.alpha, var=var.reshape(shape), es=es.reshape(shape)
    )


def _of_sample(
    level: Level, kept: Array, losses: Array, weights: Array | None, devices: Devices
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
    figures = jax.lax.map(functools.partial(figures_of, sample), level.ravel())
    heights = losses
    if weights is not None:
        heights = weights * jnp.maximum(losses - jnp.min(figures.var), 0)
    heavy = looks_heavy(peaks_of(devices.gather(peaks_of(heights))), n.astype(losses.dtype))
    return estimate_from(with_doubts(figures, fault, heavy), level, sample.draws)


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

    def tail_weight(self, level: Level) -> Array:
        if self.weights is None:
            return jnp.ones_like(self.mass)
        allowed = self._allowed(level)
        var = self._quantiles(allowed[None])[0]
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

    def _allowed(self, level: Level) -> Array:
        # The margin keeps a mass that meets the level but for rounding from missing it.
        dtype = self.losses.dtype
        return self.mass * level.tail(dtype) * (1 + 4 * jnp.finfo(dtype).eps)

    def _quantiles(self, allowed: Array) -> Array:
        assert self.weights is not None
        least = self.devices.min(jnp.min(jnp.where(self.weights > 0, self.losses, jnp.inf)))
        return jnp.maximum(select(self.losses, allowed, self.weights, self.devices), least)
