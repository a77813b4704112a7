"""The law that importance sampling draws from: a mixture of moves of the noise.

Each component shifts the noise, in standard coordinates, and scales its normals. Two also have a
*shape*, a law in place of standard normals, for tails that no few shifts cover: `Stretch` and
`LargeEntries`. A draw is weighted by the noise's density over that of the whole mixture, whichever
component it came from (Owen and Zhou, 2000). A share of plain draws bounds that weight, which is

    1 / (plain + (1 - plain) x the sum over k of share_k x density_k / the noise's density).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrisk._core import dot, stop_gradient
from jaxrisk._engine import DrawLane
from jaxrisk.noise import ShiftSpace, random_uniform

T = TypeVar("T")
Reshape = Callable[[Array], Array]

# Ratios of densities are held within exp(+-60), to leave room in float32, which ends at 88.
_LARGEST_LOG = 60.0
# Its multiples are spread most evenly round the unit interval.
_GOLDEN = (5**0.5 - 1) / 2
# Slopes guide a stretch if points of this weight have one. An axis then costs about so many degrees
# of freedom, in place of one for each entry.
_LEAST_WITH_SLOPES, _GUIDED_FREEDOM = 0.05, 4
# An axis is in the slopes' subspace if it has this share of the energy of a typical one there.
_LEAST_ENERGY = 1 / 8
# A large entry has moved by at least this many deviations.
_LEAST_LARGE = 2.0
# The mean number of large entries beside the first: to begin with, and at least.
_FIRST_OTHERS, _LEAST_OTHERS = 0.5, 0.1
# The least share of plain draws. No weight can exceed its inverse.
LEAST_PLAIN = 1 / 32
# The components that have a shape.
STRETCHED, WITH_LARGE = 0, 1
# With fewer normals, a few dozen shifts and scales fit whatever a shape would.
_NORMALS_FOR_SHAPES = 8
# Shares are whole numbers of this many parts. Under Sobol, each component then gets whole nets.
_PART_BITS = 10
_PARTS = 2**_PART_BITS
# The most axes of a stretch, and the most components. Beyond these entries there are half as many,
# since each costs a product with every draw.
_MOST_AXES, _ENTRIES_FOR_FEWER_AXES = 64, 512
_MOST_COMPONENTS, _ENTRIES_FOR_FEWER_COMPONENTS = 64, 256
# A narrow noise has room for so many components for each entry.
_COMPONENTS_AN_ENTRY = 8
# The least and the most of its rate of large moves that an entry takes from the mean rate.
_BORROWED = 0.15, 0.5
# Given shapes, the first shares of the stretch, of the large entries and of the noise itself.
_FIRST_SHARES = 0.4, 0.3, 0.3


def capped_exp(logs: Array) -> Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


def select_rows(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` along the first axis of each leaf."""

    def select(x: Array, y: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(1, x.ndim)), x, y)

    return jax.tree.map(select, chosen, other)


def running_sum(short: Array) -> Array:
    """`cumsum` as one small product, which compiles sooner."""
    return dot(jnp.asarray(np.tri(len(short)), short.dtype), short)


def priorities(weights: Array, turn: Array) -> Array:
    """The rows with the highest are a sample by weight (Duffield, Lund and Thorup, 2007).

    Rows come in no order that matters, so evenly spread numbers serve as their uniforms.
    """
    spread = jnp.asarray(np.arange(len(weights)) * _GOLDEN % 1, weights.dtype)
    uniforms = spread + turn.astype(weights.dtype) * 2**0.5
    return weights / (1 + 1e-6 - (uniforms - jnp.floor(uniforms)))


class Stretch(NamedTuple):
    """Normals times `factors` along the orthonormal columns of `axes`.

    It fits a tail that lies in all directions of a subspace, as that of a short gamma book does.
    """

    axes: Float[Array, "normals rank"]
    factors: Float[Array, " rank"]

    @staticmethod
    def rank(entries: int) -> int:
        """How many axes it has."""
        return min(entries, _MOST_AXES // (1 if entries <= _ENTRIES_FOR_FEWER_AXES else 2))

    @classmethod
    def none(cls, entries: int, dtype: DTypeLike) -> Self:
        rank = cls.rank(entries)
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((entries, rank)))[0]
        return cls(jnp.asarray(axes, dtype), jnp.ones(rank, dtype))

    def reshape(self, normals: Array) -> Array:
        return normals + dot(dot(normals, self.axes) * (self.factors - 1)[None], self.axes.T)

    def log_ratio(self, z: Array) -> Array:
        """The log of its density over that of standard normals."""
        squares = dot(z, self.axes) ** 2
        return jnp.sum(squares * (1 - self.factors**-2)[None] / 2 - jnp.log(self.factors)[None], 1)

    def refitted(self, z: Array, weights: Array, slopes: Array | None) -> tuple[Self, Array, Array]:
        """The stretch of the points `z`, the scale of all entries, and the degrees of freedom.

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
    # The edge is blurred in a finite sample, so it is given a tenth more.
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
        """The log of its density over that of standard normals."""
        moves, totals = self._terms(z)
        moved = jnp.sum((moves[0] + moves[1]) / totals, axis=1)
        return jnp.sum(jnp.log(totals), axis=1) + jnp.log(moved / self.rates.sum())

    def refitted(self, z: Array, weights: Array) -> tuple[Self, Array, Array]:
        """Itself after a step of EM, each entry's mean move, and the degrees of freedom."""
        (moves, totals), inverse_size = self._terms(z), dot(weights, weights)
        alone = (moves[0] + moves[1]) / totals
        posteriors = moves / totals[None] * (1 + (1 - alone) / alone.sum(1, keepdims=True))[None]
        sums = dot(weights, jnp.concatenate([posteriors, posteriors * z[None]]))
        (rates, moved), (mean_rate, mean_move) = (
            x.reshape(2, 2, -1) for x in (sums, sums.mean(1, keepdims=True))
        )
        # Each entry borrows four draws from the others, and the more of its rate the fewer it has.
        prior = 4 * inverse_size
        sizes = (moved + prior * mean_move / (mean_rate + 1e-20)) / (rates + prior)
        signs = jnp.asarray([[1], [-1]], z.dtype)
        count = mean_rate.sum() * z.shape[1]
        borrowed = jnp.clip(z.shape[1] * inverse_size / count, *_BORROWED)
        smooth = (1 - borrowed) * rates + borrowed * mean_rate + 1e-3 / rates.size
        smooth *= jnp.maximum(count - 1, _LEAST_OTHERS) / count
        # A float32 uniform meets these rates exactly.
        smooth = jnp.ceil(jnp.minimum(smooth, 0.49) * 2.0**22) * 2.0**-22
        fit = type(self)(smooth, signs * jnp.maximum(signs * sizes, _LEAST_LARGE))
        degrees = jnp.sum(jnp.minimum(rates / inverse_size, 1)) * (1 - borrowed)
        return fit, moved[0] + moved[1], degrees

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """Each entry's density over a normal's: the parts owed to either move, and the whole."""
        rates, sizes = self.rates[:, None], self.sizes[:, None]
        moves = rates * capped_exp(sizes * (z[None] - sizes / 2))
        return moves, moves[0] + moves[1] + (1 - rates[0] - rates[1])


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
        """The noise itself, a wider one, and given shapes one with an entry out at `radius`."""
        normals, dtype = space.normals, space.dtype
        most = _MOST_COMPONENTS // (1 if space.dimension <= _ENTRIES_FOR_FEWER_COMPONENTS else 2)
        room = min(_COMPONENTS_AN_ENTRY * space.dimension, most)
        shares, scales, shapes = np.zeros(room, dtype), np.ones((room, normals), dtype), None
        shares[1:3] = 0.5
        if normals >= _NORMALS_FOR_SHAPES:
            shapes = Stretch.none(normals, dtype), LargeEntries.even(normals, radius)
        else:
            scales[1] = 2
        shifts, scales = jnp.zeros((room, space.dimension), dtype), jnp.asarray(scales)
        if shapes:
            shares[:3] = _FIRST_SHARES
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

                def reshaped(z: Array, k: int = k, reshape: Reshape = reshape) -> Array:
                    return jnp.where((components == k)[:, None], reshape(z), z)

                z = jax.lax.cond(self.shares[k] > 0, reshaped, lambda z: z, z)
        z = z * component_rows(self.scales, components, 1) + parameters[:, : space.normals]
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


def component_rows(table: Array, components: Array, plain: float) -> Array:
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
        """A function that gives a lane's `size` draws of the noise, with their weights."""
        mixture, plain, fixed = self.mixture, self.plain, stop_gradient(space)
        parameters = fixed.parameters(mixture.shifts)
        table = components_at((np.arange(_PARTS) + 0.5) / _PARTS, mixture.shares, plain)
        by_part = component_rows(parameters, table, 0)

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
