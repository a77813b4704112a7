"""The law that importance sampling draws from: a mixture of moves of the noise."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrisk._methods._importance._arithmetic import capped_exp, dot
from jaxrisk._methods._importance._shapes import LargeEntries, Stretch
from jaxrisk.noise import ShiftSpace, random_uniform

# The least share of plain draws. No weight can exceed its inverse.
LEAST_PLAIN = 1 / 32
# The components that have a shape.
STRETCHED, WITH_LARGE = 0, 1
# With fewer normals, a few dozen shifts and scales fit whatever a shape would.
_NORMALS_FOR_SHAPES = 8


class Mixture(NamedTuple):
    """Components that move the noise by `shifts`, in standard coordinates, and scale its normals.

    `shares` sum to 1, and are 0 from row `used` on. The first two components draw from the `shapes`
    in place of standard normals, if there are any. `scales` is None in files of the first release,
    which moved each noise in its own coordinates.
    """

    shifts: Float[Array, "components entries"]
    shares: Float[Array, " components"]
    used: Int[Array, ""]
    scales: Any = None
    shapes: tuple[Stretch, LargeEntries] | None = None

    @classmethod
    def first(cls, space: ShiftSpace, radius: Array) -> Self:
        """The noise itself; and for half the draws, wider or with an entry out at `radius`."""
        normals, dtype = space.normals, space.dtype
        room = min(8 * space.dimension, 64 if space.dimension <= 256 else 32)
        shares, scales, shapes = np.zeros(room, dtype), np.ones((room, normals), dtype), None
        shares[1:3] = 0.5
        if normals >= _NORMALS_FOR_SHAPES:
            shapes = Stretch.none(normals, dtype), LargeEntries.even(normals, radius)
        else:
            scales[1] = 2
        shifts, scales = jnp.zeros((room, space.dimension), dtype), jnp.asarray(scales)
        if shapes:
            shares[:3] = 0.4, 0.3, 0.3
            scales = scales.at[STRETCHED].set(jnp.sqrt(1 + radius * (2 / normals) ** 0.5))
        return cls(shifts, jnp.asarray(shares), jnp.int32(room), scales, shapes)

    def log_ratios(self, space: ShiftSpace, points: Array) -> Float[Array, "components draws"]:
        """The log of each component's density over the noise's."""
        logs = _log_ratios(space, space.parameters(self.shifts), self.scales, points)
        return logs + self._shape_log_ratios(space, points, len(logs))

    def density_ratio(self, space: ShiftSpace, parameters: Array, points: Array) -> Array:
        """Its density over the noise's own. The cost follows the components in use."""
        size = 1 if space.dimension == 1 else 8 if self.shapes else 2
        of_shapes = self._shape_log_ratios(space, points, size)

        def add(chunk: Array, total: Array) -> Array:
            shares, *rows = (
                jax.lax.dynamic_slice_in_dim(x, chunk * size, size)
                for x in (self.shares, parameters, self.scales)
            )
            logs = _log_ratios(space, rows[0], rows[1], points)
            terms = shares[:, None] * capped_exp(logs + jnp.where(chunk == 0, of_shapes, 0))
            return sum(terms, total)

        chunks = jax.lax.div(self.used + (size - 1), np.int32(size))
        return jax.lax.fori_loop(0, chunks, add, jnp.zeros(len(points), space.dtype))

    def sample(
        self, space: ShiftSpace, parameters: Array, components: Array, randomness: list[Any]
    ) -> Array:
        """A point from each of the `components`, of which one past the last is the noise itself.

        `parameters` has a row for each point.
        """
        z = space.standard_normals(randomness, len(components))
        if self.shapes:
            stretch, large = self.shapes

            def with_large(z: Array) -> Array:
                dice = random_uniform(randomness[-1], (len(z), z.shape[1] + 1), z.dtype)
                return large.reshape(z, dice)

            for k, reshape in ((STRETCHED, stretch.reshape), (WITH_LARGE, with_large)):

                def reshaped(z: Array, k: int = k, reshape: Any = reshape) -> Array:
                    return jnp.where((components == k)[:, None], reshape(z), z)

                z = jax.lax.cond(self.shares[k] > 0, reshaped, lambda z: z, z)
        z = z * rows_of(self.scales, components, 1) + parameters[:, : space.normals]
        return space.points(z, parameters, randomness)

    def centred(self, k: int, points: Array) -> Array:
        """The normals of `points`, less the shift of component `k`."""
        return (points - self.shifts[k : k + 1])[:, : self.scales.shape[1]]

    def _shape_log_ratios(self, space: ShiftSpace, points: Array, rows: int) -> Array:
        """What the shapes add to the log ratios of the first `rows` components."""
        if not self.shapes:
            return jnp.zeros((), space.dtype)

        def of_shape(k: int, shape: Stretch | LargeEntries) -> Array:
            return jax.lax.cond(
                self.shares[k] > 0,
                lambda: shape.log_ratio(self.centred(k, points) / self.scales[k : k + 1]),
                lambda: jnp.zeros(len(points), space.dtype),
            )

        logs = jnp.stack([of_shape(k, shape) for k, shape in enumerate(self.shapes)])
        return jnp.pad(logs, ((0, rows - len(logs)), (0, 0)))


def rows_of(table: Array, components: Array, plain: float) -> Array:
    """The row of each component. One past the last has the value `plain` throughout."""
    padded = jnp.pad(table, ((0, 1), (0, 0)), constant_values=plain)
    return padded.at[components].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _log_ratios(space: ShiftSpace, parameters: Array, scales: Array, points: Array) -> Array:
    logs = space.log_ratios(parameters, points)
    if not space.normals:
        return jnp.asarray(logs)
    z, shifts = points[:, : space.normals], parameters[:, : space.normals]
    slopes, bends = shifts / scales**2, (1 - scales**-2) / 2
    logs -= jnp.sum(shifts * slopes / 2 + jnp.log(scales), axis=1, keepdims=True)
    if space.normals == 1:
        return logs + z.T * (slopes + bends * z.T)
    return logs + dot(slopes, z.T) + dot(bends, (z * z).T)
