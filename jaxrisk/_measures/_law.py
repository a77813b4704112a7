"""A sample as a discrete law, and the error of any smooth function of that law.

A figure's influence function says how it moves with the mass at each loss. Its variance over the
draws is the figure's own (the delta method), and its mean under other parameters is the figure's
change. So a question gives only its values and their influence, and gets errors and derivatives.
"""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core import Status, first_fault
from jaxrisk._derivatives import HIGHEST
from jaxrisk._engine import lane_gaps
from jaxrisk._measures._histogram import Grid, Histogram
from jaxrisk._summaries import Cells, ratio, unit_for


class Law(NamedTuple):
    """Cells of losses, in rising order. An empty one lies among those that are filled.

    Attributes:
        bounds: The low and the high end of each cell.
        faults: As in `Histogram`.
        has_ratios: The weights are likelihood ratios, whose mean is known to be 1.
        lanes: By lane and cell, the sums of w and of w (loss - mean); and each lane's draws.
    """

    cells: Cells
    bounds: tuple[Array, Array]
    draws: Array
    faults: Array
    has_ratios: bool = False
    lanes: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, grid: Grid, histogram: Histogram, has_ratios: bool) -> Self:
        mass, first, second, square_mass = histogram.sums.sum(0).T
        offset, far = ratio(first, mass), jnp.full(1, jnp.inf, mass.dtype)
        bounds = jnp.concatenate([-far, grid.edges]), jnp.concatenate([grid.edges, far])
        mean = jnp.clip(grid.origins + offset * grid.unit, *bounds)
        mean = jnp.clip(
            mean,
            jnp.where(mass > 0, mean, jnp.inf).min(),
            jnp.where(mass > 0, mean, -jnp.inf).max(),
        )
        spread = jnp.sqrt(jnp.maximum(ratio(second, mass) - offset**2, 0)) * grid.unit
        cells, lanes = Cells(mean, mass, ratio(square_mass, mass), spread), None
        if len(histogram.draws) > 1:
            masses, firsts = histogram.sums[..., 0], histogram.sums[..., 1]
            lanes = masses, (firsts - masses * offset[None]) * grid.unit, histogram.draws
        return cls(cells, bounds, histogram.draws.sum(), histogram.faults, has_ratios, lanes)

    @property
    def probabilities(self) -> Float[Array, " cells"]:
        """Likelihood ratios are their own control variate, which leaves a far tail as it is."""
        mass = self.cells.mass
        lacking = (self.draws - mass.sum()) * self._control
        mass = mass * jnp.maximum(1 + lacking * (self.cells.weight - 1), 0.5)
        return mass / mass.sum()

    @property
    def counts(self) -> Float[Array, " cells"]:
        """How many draws of equal weight each cell is worth."""
        return ratio(self.cells.mass, self.cells.weight)

    @property
    def _control(self) -> Array:
        """One over the sum of w (w - 1), or 0 where the weights tell nothing."""
        excess = jnp.sum(self.cells.mass * (self.cells.weight - 1))
        return jnp.where(self.has_ratios & (excess > 1e-3 * self.draws), 1 / excess, 0)


class Reading(NamedTuple):
    """Some figures of a law.

    Attributes:
        values: They carry the derivatives by the question's own parameters.
        influence: The derivative by the probability of each cell, up to a constant.
        slopes: That of the influence by the loss, inside each cell.
        pathwise: The same, but with any jump of the influence smoothed out.
        least_stderr: An error that the influence does not show.
        blur: The error from the width of the cells.
    """

    values: Float[Array, " figures"]
    influence: Float[Array, "figures cells"]
    slopes: Float[Array, "figures cells"]
    pathwise: Float[Array, "figures cells"]
    least_stderr: Float[Array, " figures"]
    blur: Float[Array, " figures"]
    status: Int[Array, " figures"]


class Question(Protocol):
    @property
    def marks(self) -> Float[Array, " marks"]:
        """The losses at which the influence jumps, so that a bin must end there."""
        ...

    def read(self, law: Law) -> Reading: ...


class Errors(NamedTuple):
    """`influence` is centred, so that a figure's error is the mean of w times it."""

    influence: Float[Array, "figures cells"]
    stderr: Float[Array, " figures"]
    skewness: Float[Array, " figures"]
    gaps: Float[Array, "figures lanes"] | None

    @classmethod
    def of(cls, law: Law, reading: Reading) -> Self:
        _, mass, weight, spread = law.cells
        influence = jnp.where(mass[None] > 0, reading.influence, 0)
        influence -= _dot(influence, law.probabilities)[:, None]
        level = _dot(influence, mass * weight)[:, None] * law._control
        influence = jnp.where(mass[None] > 0, influence - level, 0)

        # What each draw of a cell adds to the error, at the cell's mean and for its spread.
        terms = weight[None] * influence + level
        within = weight[None] * reading.slopes * spread[None]
        unit = unit_for(jnp.max(jnp.abs(terms) + jnp.abs(within), axis=1, keepdims=True))
        variance = _dot((terms / unit) ** 2 + (within / unit) ** 2, law.counts)
        stderr = jnp.sqrt(variance) * unit[:, 0] / mass.sum()
        skewness = ratio(_dot((terms / unit) ** 3, law.counts), variance**1.5)

        gaps = None
        if law.lanes is not None:
            masses, offsets, draws = law.lanes
            sums = _dot(influence, masses.T) + _dot(reading.slopes, offsets.T)
            gaps = lane_gaps(sums, draws) / mass.sum()
        return cls(influence, stderr, skewness, gaps)


def length(gaps: Float[Array, "figures lanes"]) -> Float[Array, " figures"]:
    """The root of the sum of squares, which neither overflows nor underflows."""
    unit = unit_for(jnp.max(jnp.abs(gaps), axis=-1))
    return unit * jnp.sqrt(jnp.sum((gaps / unit[..., None]) ** 2, axis=-1))


def with_faults(law: Law, reading: Reading) -> Reading:
    """A NaN loss wipes every figure, and an infinite one those that grow with it."""
    has_nan, low, high = law.faults > 0
    filled = law.cells.mass > 0
    first, last = jnp.argmax(filled), len(filled) - 1 - jnp.argmax(filled[::-1])
    falls: Bool[Array, " figures"] = low & (reading.slopes[:, first] != 0)
    rises: Bool[Array, " figures"] = high & (reading.slopes[:, last] != 0)
    values = reading.values + jnp.where(rises, jnp.inf, 0) - jnp.where(falls, jnp.inf, 0)
    is_void = ~(law.cells.mass.sum() > 0) | ~jnp.isfinite(law.cells.mass.sum())
    fault = first_fault(
        (has_nan, Status.NAN_LOSS),
        (is_void, Status.BAD_WEIGHTS),
        (jnp.isnan(reading.values), Status.NAN_LOSS),
        (~jnp.isfinite(values), Status.INFINITE_LOSS),
    )
    return reading._replace(
        values=values * jnp.where(has_nan | is_void, jnp.nan, jnp.ones_like(values)),
        status=jnp.where(fault > 0, fault, reading.status),
    )


def linear_change(
    influence: Array, pathwise: Array, means: Array, cells: Array, losses: Array, weights: Array
) -> Float[Array, " figures"]:
    """A sum over draws whose derivative, over the total weight, is that of the figures.

    `cells` says where each draw lies. One of no weight adds nothing, whatever its loss.
    """
    offsets = jnp.where((weights > 0) & jnp.isfinite(losses), losses - means[cells], 0)
    terms = jnp.stack([weights, weights * offsets], axis=1)
    sums = jax.ops.segment_sum(terms, cells, len(means))
    return _dot(influence, sums[:, 0]) + _dot(pathwise, sums[:, 1])


def _dot(a: Array, b: Array) -> Array:
    return jnp.dot(a, b, precision=HIGHEST)
