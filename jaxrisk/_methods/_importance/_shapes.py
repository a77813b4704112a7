"""Two laws that stand in for standard normals, in tails that no shift fits.

Each can `reshape` standard normals into its own draws, gives the `log_ratio` of its density to
theirs, and is `refitted` to weighted points, from which their shift has been taken.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrisk._methods._importance._arithmetic import capped_exp, dot

# Slopes guide a stretch if points of this weight have one. An axis then costs about so many degrees
# of freedom, in place of one for each entry.
_LEAST_WITH_SLOPES, _GUIDED_FREEDOM = 0.05, 4
# An axis is in the slopes' subspace if it has this share of the energy of a typical one there.
_LEAST_ENERGY = 1 / 8
# A large entry has moved by at least this many deviations.
_LEAST_LARGE = 2.0
# The mean number of large entries beside the first: to begin with, and at least.
_FIRST_OTHERS, _LEAST_OTHERS = 0.5, 0.1


class Stretch(NamedTuple):
    """Normals times `factors` along the orthonormal columns of `axes`.

    It fits a tail that lies in all directions of a subspace, as that of a short gamma book does.
    """

    axes: Float[Array, "normals rank"]
    factors: Float[Array, " rank"]

    @staticmethod
    def rank(entries: int) -> int:
        """How many axes it has."""
        return min(entries, 64 if entries <= 512 else 32)

    @classmethod
    def none(cls, entries: int, dtype: DTypeLike) -> Self:
        rank = cls.rank(entries)
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((entries, rank)))[0]
        return cls(jnp.asarray(axes, dtype), jnp.ones(rank, dtype))

    def reshape(self, normals: Array) -> Array:
        return normals + dot(dot(normals, self.axes) * (self.factors - 1)[None], self.axes.T)

    def log_ratio(self, z: Array) -> Array:
        squares = dot(z, self.axes) ** 2
        return jnp.sum(squares * (1 - self.factors**-2)[None] / 2 - jnp.log(self.factors)[None], 1)

    def refitted(self, z: Array, weights: Array, slopes: Array | None) -> tuple[Self, Array, Array]:
        """Also the scale of all entries, and the degrees of freedom that the axes took.

        Slopes of the loss show the axes with far less noise than the points do, since they need no
        weights. The points then give only a variance along each.
        """
        entries, axes = z.shape[1], self.axes
        rows = guides = z * jnp.sqrt(weights)[:, None]
        freedom, bulk, is_guided = jnp.asarray(entries, z.dtype), 0.5, False
        if slopes is not None:
            is_guided = dot(weights, jnp.sum(slopes**2, axis=1)) > _LEAST_WITH_SLOPES
            guides, bulk = jnp.where(is_guided, slopes, rows), jnp.where(is_guided, 0, bulk)
            freedom = jnp.where(is_guided, _GUIDED_FREEDOM, freedom)

        def iterate(_: Array, axes: Array) -> Array:
            # Taking off part of the bulk's variance lets the spikes outgrow it sooner.
            return jnp.linalg.qr(dot(guides.T, dot(guides, axes)) - bulk * axes)[0]

        if len(self.factors) < entries:
            axes = jax.lax.fori_loop(0, 3, iterate, axes)
        along = dot(guides, axes)
        energies, rotation = jnp.linalg.eigh(dot(along.T, along), symmetrize_input=False)
        axes = dot(axes, rotation)
        variances = jnp.sum(dot(rows, axes) ** 2, axis=0)
        variances = jnp.where(is_guided, _pooled(variances, energies, weights), variances)
        aspect = freedom * dot(weights, weights)
        spikes, common = _clear_spikes(variances, jnp.sum(rows**2), entries, aspect)
        stretch = type(self)(axes, jnp.sqrt(spikes))
        return stretch, jnp.sqrt(common), freedom * jnp.sum(1 - 1 / spikes)


def _pooled(variances: Array, energies: Array, weights: Array) -> Array:
    """The variances along the slopes' subspace, as near to their mean as their noise allows.

    Sampling alone spreads equal variances between the edges of Marchenko and Pastur, and an axis
    that is drawn too narrow costs far more than one too wide. `energies` are the slopes' sums of
    squares along the axes.
    """
    shares = energies / jnp.maximum(energies.sum(), 1e-30)
    dimension = 1 / jnp.maximum(dot(shares, shares), 1e-30)
    spread = jnp.minimum(jnp.sqrt(dimension * dot(weights, weights)), 0.5)
    pooled = jnp.clip(
        dot(shares, variances), variances / (1 + spread) ** 2, variances / (1 - spread) ** 2
    )
    return jnp.where(shares * dimension > _LEAST_ENERGY, pooled, variances)


def _clear_spikes(
    variances: Array, trace: Array, entries: int, aspect: Array
) -> tuple[Array, Array]:
    """The variance to use along each axis, over that of the bulk; and that of the bulk.

    Sampling alone spreads eigenvalues up to the edge of Marchenko and Pastur. Beyond it, they are
    too large and their axes are off, by the formulas of Paul (2007).
    """
    edge = 1.1 * (1 + jnp.sqrt(aspect)) ** 2

    def beside_spikes(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        seen = jnp.maximum(variances / fit[1], edge)
        middle = (seen + 1 - aspect) / 2
        excess = middle + jnp.sqrt(middle**2 - seen) - 1
        alignment = (1 - aspect / excess**2) / (1 + aspect / excess)
        spikes = jnp.where(seen > edge, 1 + excess * alignment, 1)
        return spikes, jnp.maximum((trace - fit[1] * jnp.sum(spikes - 1)) / entries, 1)

    return jax.lax.fori_loop(0, 6, beside_spikes, (variances, jnp.ones_like(trace)))


class LargeEntries(NamedTuple):
    """Normals of which each moves by `sizes` with the probability `rates`, and one for certain.

    The first row of each is for moves up, and the second for moves down. The certain move is picked
    in proportion to `rates`. It fits a tail that is made by one large claim among many, or a few.
    """

    rates: Float[Array, "2 normals"]
    sizes: Float[Array, "2 normals"]

    @classmethod
    def even(cls, entries: int, size: Array) -> Self:
        sizes = size * jnp.asarray(np.repeat([[1], [-1]], entries, axis=1), size.dtype)
        return cls(jnp.full_like(sizes, _FIRST_OTHERS / sizes.size), sizes)

    def reshape(self, normals: Array, dice: Float[Array, "draws normals+1"]) -> Array:
        ends = jnp.cumsum(self.rates.ravel())
        starts = jnp.pad(ends[:-1], (1, 0)).reshape(2, 1, -1)
        pick, dice = dice[None, :, :1] * ends[-1], dice[:, 1:]
        up, down = (starts < pick) & (pick <= ends.reshape(2, 1, -1))
        up, down = up | ((dice < self.rates[:1]) & ~down), down | (1 - dice < self.rates[1:])
        return normals + jnp.where(up, self.sizes[:1], jnp.where(down, self.sizes[1:], 0))

    def log_ratio(self, z: Array) -> Array:
        moves, totals = self._terms(z)
        moved = jnp.sum((moves[0] + moves[1]) / totals, axis=1)
        return jnp.sum(jnp.log(totals), axis=1) + jnp.log(moved / self.rates.sum())

    def refitted(self, z: Array, weights: Array) -> tuple[Self, Array, Array]:
        """After one step of EM. Also each entry's mean move, and the degrees of freedom."""
        (moves, totals), noise = self._terms(z), dot(weights, weights)
        alone = (moves[0] + moves[1]) / totals
        claims = moves / totals[None] * (1 + (1 - alone) / alone.sum(1, keepdims=True))[None]
        sums = dot(weights, jnp.concatenate([claims, claims * z[None]]))
        (rates, moved), (mean_rate, mean_move) = (
            x.reshape(2, 2, -1) for x in (sums, sums.mean(1, keepdims=True))
        )
        # Each entry borrows four draws from the others, and the more of its rate the fewer it has.
        sizes = (moved + 4 * noise * mean_move / (mean_rate + 1e-20)) / (rates + 4 * noise)
        signs = jnp.asarray([[1], [-1]], z.dtype)
        count = mean_rate.sum() * z.shape[1]
        borrowed = jnp.clip(z.shape[1] * noise / count, 0.15, 0.5)
        smooth = (1 - borrowed) * rates + borrowed * mean_rate + 1e-3 / rates.size
        smooth *= jnp.maximum(count - 1, _LEAST_OTHERS) / count
        # A float32 uniform meets these rates exactly.
        smooth = jnp.ceil(jnp.minimum(smooth, 0.49) * 2.0**22) * 2.0**-22
        fit = type(self)(smooth, signs * jnp.maximum(signs * sizes, _LEAST_LARGE))
        return fit, moved[0] + moved[1], jnp.sum(jnp.minimum(rates / noise, 1)) * (1 - borrowed)

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """Each entry's density over a normal's: the parts owed to either move, and the whole."""
        rates, sizes = self.rates[:, None], self.sizes[:, None]
        moves = rates * capped_exp(sizes * (z[None] - sizes / 2))
        return moves, moves[0] + moves[1] + (1 - rates[0] - rates[1])
