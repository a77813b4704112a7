"""A summary of a stream of losses that is sharp only where one quantile lies.

A bracket [low, high] holds the quantile with near certainty, and closes on it as draws come in.
Draws above it are kept as power sums, and draws on its ends are counted. Draws inside it are kept
as they are, in a fixed number of slots; when two meet in a slot, one of them stays, with the mass
of both. The quantile of this summary is always a loss that was drawn. No density is assumed, so
atoms and gaps need no care of their own.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import RunningSum
from jaxrisk._engine import ALONE, Devices, pooled_sums
from jaxrisk._summaries._scan import SLOTS, SlotSums
from jaxrisk._summaries._select import partial_sums, select
from jaxrisk._summaries._tally import Tally, ratio, unit_for

# The quantile leaves a bracket this many standard errors wide about once in ten million runs.
_STDERRS = 5.5
# Extra width, in draws, for when the tail holds too few for a normal approximation.
_SPARE_DRAWS = 6.0
_TALLY_ROWS = len(Tally._fields)


class Bracket(eqx.Module):
    """The summary for one level. Fields are few and wide, since each costs compile time.

    Attributes:
        ends: `low` and `high`.
        values: The loss in each slot.
        masses: For each slot the sum of weights w, and in a second row of w^2 if they vary.
        sums: By lane, the rows of the `Tally` above `high`; then those of `masses` for the
            draws on `low`, and on `high`. Slot i belongs to lane i mod their number.
        peaks: The largest draw that each slot has met.
        unit: The scale of the excess in `sums`.
    """

    ends: Array
    values: Array
    masses: Array
    sums: RunningSum
    peaks: Array
    unit: Array

    @classmethod
    def empty(cls, dtype: jnp.dtype, lanes: int, *, weighted: bool) -> Self:
        powers = 2 if weighted else 1
        nothing = jnp.full(SLOTS, -jnp.inf, dtype)
        return cls(
            ends=jnp.asarray(np.array([-np.inf, np.inf], dtype)),
            values=nothing,
            masses=jnp.zeros((powers, SLOTS), dtype),
            sums=RunningSum.of(jnp.zeros((_TALLY_ROWS + 2 * powers, lanes), dtype)),
            peaks=nothing,
            unit=jnp.ones((), dtype),
        )

    def absorb(self, added: SlotSums, uniforms: Array) -> Self:
        """Take in new draws. `uniforms` holds a number in [0, 1) for each slot."""
        on_low, inside, on_high, above = (added.masses[:, region] for region in range(4))
        masses = self.masses + inside
        # An arrival takes the slot in proportion to its mass, which keeps every count unbiased.
        values = jnp.where(uniforms * masses[0] < inside[0], added.arrival, self.values)
        # A slot seldom gets two large draws at once, so its cubes follow from these sums.
        cube = added.square * ratio(added.square, added.excess)
        tally = Tally(
            above[0], added.excess, above[-1], added.cross, added.square, cube, added.plain_square
        )
        sums = self.sums.add(self._by_lane([*tally, *on_low, *on_high]))
        return dataclasses.replace(self, values=values, masses=masses, sums=sums, peaks=added.peak)

    def quantiles(self, allowed: Array, devices: Devices = ALONE) -> Array:
        """The least losses with at most `allowed` mass above them, within the bracket."""
        sums = self.sums.value.sum(-1)
        beyond_slots = devices.sum(sums[0] + sums[_TALLY_ROWS + len(self.masses)])
        # The margin keeps a mass that is whole but for rounding from counting as exceeded.
        left = allowed * (1 + 2 * float(jnp.finfo(allowed.dtype).eps)) - beyond_slots
        found = select(self.values, left, self.masses[0], devices)
        return jnp.minimum(jnp.maximum(found, devices.max(self.ends[0])), devices.min(self.ends[1]))

    def split_at(self, loss: Array) -> tuple[Tally, Array]:
        """By lane, the draws above a loss in the bracket; and the total `masses` on it."""
        sums = self._sums_for(loss, loss, self.unit)
        return Tally(*sums[:_TALLY_ROWS]), sums[-len(self.masses) :].sum(-1)

    def mass_errors(self, tail: Array, n: Array, devices: Devices = ALONE) -> tuple[Array, Array]:
        """The standard error of a mass of `n tail`, and the typical weight sum w^2 / sum w in it.

        Each is a pair: for whether the quantile lies lower, and for whether it lies higher. They
        differ on an atom, whose own draws bear only on the first.
        """
        weights = jnp.ones(2, n.dtype)
        if len(self.masses) == 2:
            by_lane, on_var = self.split_at(self.quantiles((n * tail)[None], devices)[0])
            above, (mass, square_mass) = devices.sum((by_lane.summed(), on_var))
            mass, square_mass = mass + above.mass, square_mass + above.square_mass
            lower = jnp.where(mass > 0, square_mass / mass, 1)
            weights = jnp.stack(
                [lower, jnp.where(above.mass > 0, above.square_mass / above.mass, lower)]
            )
        return mass_stderr(n * tail, weights * n * tail, n), weights

    def tightened(self, tail: Array, n: Array, devices: Devices = ALONE) -> Self:
        """Close the bracket as far as `n` draws allow."""
        errors, weights = self.mass_errors(tail, n, devices)
        down, up = _STDERRS * errors + _SPARE_DRAWS * weights
        ends = self.quantiles(jnp.stack([n * tail + down, n * tail - up]), devices)
        low, high = ends
        heights = self.values
        if len(self.masses) == 2:
            # A vast loss of next to no weight would set a unit in which all squares underflow.
            shares = jnp.minimum(self.masses[0] / weights[0], 1)
            heights = jnp.where(shares > 0, heights * shares, -jnp.inf)
        top = jnp.maximum(devices.max(jnp.max(heights)), low)
        # The unit is free to change while there is nothing measured in it.
        is_free = devices.sum(self.sums.value[0].sum()) == 0
        unit = jnp.where(is_free, unit_for(jnp.maximum(jnp.abs(top), top - low)), self.unit)
        stays = (self.values > low) & (self.values < high)
        return dataclasses.replace(
            self,
            ends=ends,
            masses=jnp.where(stays[None], self.masses, 0),
            sums=RunningSum.of(self._sums_for(low, high, unit)),
            unit=unit,
        )

    def shared(self, devices: Devices) -> Self:
        """The same ends on every device, and the draws on the first."""
        masses, sums = devices.on_lead((self.masses, self.sums))
        return dataclasses.replace(self, masses=masses, sums=sums)

    def pooled(self, tail: Array, n: Array, uniforms: Array, devices: Devices) -> Self:
        """One bracket for the `n` draws of all the devices. Each has its own `uniforms`.

        Closing it first leaves few slots filled, so that little is lost where they meet.
        """
        own = self._in_common_unit(devices).tightened(tail, n, devices)
        # The first of exponential clocks to ring is picked in proportion to its rate.
        clocks = jnp.where(own.masses[0] > 0, -jnp.log1p(-uniforms) / own.masses[0], jnp.inf)
        picked = jnp.where(clocks == devices.min(clocks), own.values, -jnp.inf)
        values, peaks = devices.max((picked, own.peaks))
        sums, masses = pooled_sums((own.sums, RunningSum.of(own.masses)), devices)
        return dataclasses.replace(own, values=values, masses=masses.value, sums=sums, peaks=peaks)

    def _in_common_unit(self, devices: Devices) -> Self:
        has_draws = jnp.any(self.sums.value != 0) | jnp.any(self.masses > 0)
        unit = devices.max(jnp.where(has_draws, self.unit, 0))
        factor = jnp.where(has_draws, self.unit / unit, 1)
        tally = Tally(*self.sums.value[:_TALLY_ROWS]).scaled(factor)
        return dataclasses.replace(
            self,
            sums=RunningSum.of(self.sums.value.at[:_TALLY_ROWS].set(jnp.stack(tally))),
            peaks=self.peaks * factor if len(self.masses) == 2 else self.peaks,
            unit=jnp.where(unit > 0, unit, 1),
        )

    def _sums_for(self, low: Array, high: Array, unit: Array) -> Array:
        """What `sums` would hold if the bracket were a narrower one."""

        def of_points(values: Array, masses: Array) -> list[Array]:
            on_low = jnp.where(((values == low) & (low < high))[None], masses, 0)
            on_high = jnp.where((values == high)[None], masses, 0)
            return [*Tally.of_points(values, masses[0], masses[-1], high, unit), *on_low, *on_high]

        sums = self.sums.value
        lanes = sums.shape[1]
        on_ends = sums[_TALLY_ROWS:].reshape(2, -1, lanes)
        at_ends = jnp.stack(of_points(jnp.repeat(self.ends, lanes), jnp.hstack([*on_ends])))
        near = self._by_lane(of_points(self.values, self.masses))
        near += at_ends[:, :lanes] + at_ends[:, lanes:]
        far = jnp.stack(Tally(*sums[:_TALLY_ROWS]).lowered((self.ends[1] - high) / unit))
        return near + jnp.pad(far, ((0, len(sums) - _TALLY_ROWS), (0, 0)))

    def _by_lane(self, rows: list[Array]) -> Array:
        """For each row of slots, its sum over those of each lane."""
        shorter = jnp.stack([partial_sums(lambda x: x, row) for row in rows])
        return shorter.reshape(len(rows), -1, self.sums.value.shape[1]).sum(1)


def mass_stderr(mass: Array, square_mass: Array, n: Array) -> Array:
    """The standard error of a sum over `n` independent draws, from it and the sum of squares."""
    return jnp.sqrt(jnp.maximum(square_mass - mass * (mass / jnp.maximum(n, 1)), 0))
