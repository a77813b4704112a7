"""What a pilot leaves to the run, and the run's draws from it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient
from jaxrisk._engine import DrawLane
from jaxrisk._methods._importance._arithmetic import running_sum
from jaxrisk._methods._importance._mixture import Mixture, rows_of
from jaxrisk.noise import ShiftSpace

# Shares are whole numbers of this many parts. Under Sobol, each component then gets whole nets.
_PART_BITS = 10
_PARTS = 2**_PART_BITS


class ImportancePlan(NamedTuple):
    """The `mixture` is drawn from but for the `plain` share.

    `met_nan` says whether the loss is NaN often enough to matter.
    """

    mixture: Mixture
    plain: Array
    met_nan: Array

    @classmethod
    def of(cls, mixture: Mixture, plain: Array, met_nan: Array) -> Self:
        """With the components in use at the front, and shares in whole parts: at least one each."""
        keeps_place = np.arange(len(mixture.shares)) < len(mixture.shapes or ())
        is_kept = (mixture.shares > 0) | keeps_place
        _, order = jax.lax.top_k(is_kept.astype(jnp.float32), len(is_kept))
        shares = mixture.shares[order]
        count, total = running_sum((shares > 0).astype(shares.dtype)), running_sum(shares)
        parts = jnp.where(count[-1] <= 8, _PARTS / 8, _PARTS).astype(shares.dtype)
        free = jnp.round((1 - plain) * parts)
        edges = count + jnp.round(total / total[-1] * jnp.maximum(free - count[-1], 0))
        whole = jnp.diff(edges, prepend=jnp.zeros(1, edges.dtype)) / edges[-1]
        shifts = jnp.where(shares[:, None] > 0, mixture.shifts[order], 0)
        used = jnp.sum(is_kept, dtype=jnp.int32)
        return cls(
            Mixture(shifts, whole, used, mixture.scales[order], mixture.shapes), plain, met_nan
        )

    def on(self, noise: PyTree, key: PRNGKeyArray) -> tuple[Self, ShiftSpace]:
        """The plan as this release draws from it, and the space that it moves."""
        mixture = self.mixture
        space = ShiftSpace.of(noise, key, through_normals=mixture.scales is not None)
        if mixture.scales is None:
            mixture = mixture._replace(scales=mixture.shifts[:, :0])
        sizes = mixture.shifts.shape[-1], mixture.scales.shape[-1]
        if sizes != (space.dimension, space.normals):
            raise ValueError(
                f"`state` is for a noise of {sizes[0]} entries, and `model` has "
                f"{space.dimension}, or entries of another kind. Start again without `state`."
            )
        plan = self if mixture is self.mixture else self.of(mixture, self.plain, self.met_nan)
        return stop_gradient(plan), space

    def sampler(self, space: ShiftSpace, size: int) -> DrawLane:
        mixture, plain, fixed = self.mixture, self.plain, stop_gradient(space)
        parameters = fixed.parameters(mixture.shifts)
        table = components_at((np.arange(_PARTS) + 0.5) / _PARTS, mixture.shares, plain)
        by_part = rows_of(parameters, table, 0)

        def draw(key: PRNGKeyArray, block: Array, lane: Array) -> tuple[PyTree, Array]:
            words, randomness = fixed.lane_randomness(key, block, lane, size)
            parts = words >> np.uint32(32 - _PART_BITS)
            points = mixture.sample(fixed, by_part[parts], table[parts], randomness)
            draws, ones = space.draws(points, randomness)
            ratio = mixture.density_ratio(fixed, parameters, points)
            return draws, ones / (plain + (1 - plain) * ratio)

        return draw


def components_at(places: np.ndarray, shares: Array, plain: Array | float) -> Array:
    """For places in (0, 1), the component whose share holds each; one past the last, if plain."""
    edges = running_sum(shares) * (1 - plain)
    return jnp.sum(places.astype(edges.dtype)[:, None] >= edges[None], axis=1, dtype=jnp.int32)
