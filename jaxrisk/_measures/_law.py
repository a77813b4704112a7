"""A sample as a discrete law, and the error of any smooth function of that law.

A figure T of a law has an *influence function* phi(x): how T moves as mass is put at the loss x
(Hampel, 1974). On n draws of weights w, to first order,

    error of T = mean of w phi(L),        derivative of T = mean of w phi'(L) dL + phi(L) dw.

So a question gives only its values and their influence, and gets error bars and derivatives from
here. Both are sums over the law's cells, and cost nothing beside the pass that filled those.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxrisk._core import AnyArray, Status, dot, first_fault
from jaxrisk._engine import lane_gaps
from jaxrisk._measures._histogram import Grid, Histogram
from jaxrisk._summaries import Cells, ratio, unit_for

# Likelihood ratios whose variance is below this are too even to serve as a control variate.
_LEAST_RATIO_VARIANCE = 1e-3


class Lanes(NamedTuple):
    """A law's draws, lane by lane.

    Attributes:
        masses: The sum of the weights w in each cell.
        offsets: That of w times the distance of the loss from the cell's mean.
        weights: The typical weight, sum w^2 / sum w.
    """

    masses: Float[Array, "lanes cells"]
    offsets: Float[Array, "lanes cells"]
    weights: Float[Array, "lanes cells"]
    draws: Float[Array, " lanes"]


class Law(NamedTuple):
    """Cells of losses, in rising order. An empty one lies among those that are filled.

    Attributes:
        bounds: The low and the high end of each cell.
        faults: As in `Histogram`.
        has_ratios: The weights are likelihood ratios, whose mean is known to be 1.
        lanes: None if the draws were not kept apart by lane.
    """

    cells: Cells
    bounds: tuple[Array, Array]
    draws: Array
    faults: Array
    has_ratios: bool = False
    lanes: Lanes | None = None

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
            masses, firsts, _, squares = jnp.moveaxis(histogram.sums, -1, 0)
            offsets = (firsts - masses * offset[None]) * grid.unit
            lanes = Lanes(masses, offsets, ratio(squares, masses), histogram.draws)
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
    def counts_for_cubes(self) -> Float[Array, " cells"]:
        """`counts`, for a sum of third powers. A cell's lanes show any few large weights in it."""
        if self.lanes is None:
            return self.counts
        weight = self.cells.weight
        relative = ratio(self.lanes.weights, weight[None])
        return ratio(jnp.sum(self.lanes.masses * relative**2, axis=0), weight)

    @property
    def _control(self) -> Array:
        """One over the sum of w (w - 1), or 0 where the weights tell nothing."""
        excess = jnp.sum(self.cells.mass * (self.cells.weight - 1))
        is_useful = self.has_ratios & (excess > _LEAST_RATIO_VARIANCE * self.draws)
        return jnp.where(is_useful, 1 / excess, 0)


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

    def is_blind(self, stderr: Array) -> Bool[Array, " figures"]:
        """Whether the influence, which gives this `stderr`, misses most of a figure's error."""
        return self.least_stderr > 2 * stderr


class Question(Protocol):
    """What is asked of a law. It is a pytree, whose leaves are its parameters."""

    @property
    def marks(self) -> Float[Array, " marks"]:
        """The losses at which the influence jumps, so that a bin must end there."""
        ...

    def read(self, law: Law) -> Reading: ...


# From a dtype and a number of cells, the question with the user's functions traced for those.
Asking = Callable[[DTypeLike, int], Question]


class Aim(NamedTuple):
    """The probabilities of the tails that matter to a question, and its `marks` as they came."""

    tails: Array
    marks: AnyArray


def at_marks(ask: Asking, given: DTypeLike, dtype: DTypeLike) -> Question:
    """A question with marks, asked in the type that the losses were `given` in, and then widened.

    A float32 loss that is capped at 0.3 lies above the float64 0.3, but not above its own.
    """
    return jax.tree.map(lambda x: x.astype(dtype), ask(given, 0))


class Errors(NamedTuple):
    """The errors of a `Reading`, by the delta method.

    Attributes:
        influence: Centred, so that a figure's error is the mean of w times it.
        gaps: Each lane's part in the error, if the law has lanes.
    """

    influence: Float[Array, "figures cells"]
    stderr: Float[Array, " figures"]
    skewness: Float[Array, " figures"]
    gaps: Float[Array, "figures lanes"] | None

    @classmethod
    def of(cls, law: Law, reading: Reading) -> Self:
        _, mass, weight, spread = law.cells
        influence = jnp.where(mass[None] > 0, reading.influence, 0)
        influence -= dot(influence, law.probabilities)[:, None]
        level = dot(influence, mass * weight)[:, None] * law._control
        influence = jnp.where(mass[None] > 0, influence - level, 0)

        # What each draw of a cell adds to the error, at the cell's mean and for its spread.
        terms = weight[None] * influence + level
        within = weight[None] * reading.slopes * spread[None]
        unit = unit_for(jnp.max(jnp.abs(terms) + jnp.abs(within), axis=1, keepdims=True))
        variance = dot((terms / unit) ** 2 + (within / unit) ** 2, law.counts)
        stderr = jnp.sqrt(variance) * unit[:, 0] / mass.sum()
        skewness = ratio(dot((terms / unit) ** 3, law.counts_for_cubes), variance**1.5)

        gaps = None
        if law.lanes is not None:
            sums = dot(influence, law.lanes.masses.T) + dot(reading.slopes, law.lanes.offsets.T)
            gaps = lane_gaps(sums, law.lanes.draws) / mass.sum()
        return cls(influence, stderr, skewness, gaps)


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
    reading: Reading, means: Array, cells: Array, losses: Array, weights: Array
) -> Float[Array, " figures"]:
    """A sum over draws whose derivative, over the total weight, is that of the figures.

    `cells` says where each draw lies, and `means` are those cells' own. A draw of no weight adds
    nothing, whatever its loss.
    """
    offsets = jnp.where((weights > 0) & jnp.isfinite(losses), losses - means[cells], 0)
    terms = jnp.stack([weights, weights * offsets], axis=1)
    sums = jax.ops.segment_sum(terms, cells, len(means))
    return dot(reading.influence, sums[:, 0]) + dot(reading.pathwise, sums[:, 1])
