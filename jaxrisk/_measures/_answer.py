"""A question's figures with their errors, from one law or from a combination of several."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import LaneErrors, Status, dot, first_fault, root_sum_square, stop_gradient
from jaxrisk._measures._law import Errors, Law, Question, Reading, with_faults
from jaxrisk._methods import BIAS_STDERRS, Extrapolation, Pilot
from jaxrisk._summaries import is_unusable, starved_doubt, starved_factor

# A correction for bias of more standard errors than this is doubted. On generated models, smooth
# ones needed about 1 at most, and an atom within the inner noise of a threshold 4.7 or more.
_MOST_CORRECTION = 4
# The settings are too coarse for a figure if its `slope` at the first is this many times that at
# another. Smooth tails gave up to 1.1, and the atom of a cap that a fit had spread 1.6 or more.
_MOST_SHARPENING = 1.4


class Answer(NamedTuple):
    """A question's figures. Arrays have an entry for each figure, but for `cost` and `rmse`.

    Attributes:
        gaps: Each lane's part in the error, if the error bar comes from the lanes, and else None.
        lane_errors: What `combine` needs.
        rmse: The largest error that the user has asked the method for, if any.
        slope: The derivative by a shift of all the losses. For a probability it is the density.
        slope_stderr: A bound on its standard error.
    """

    values: Array
    stderr: Array
    skewness: Array
    bias: Array
    status: Array
    cost: Array
    gaps: Array | None
    lane_errors: LaneErrors | None = None
    rmse: Array | None = None
    slope: Array | None = None
    slope_stderr: Array | None = None

    @classmethod
    def of(cls, question: Question, law: Law, replicated: bool = True) -> tuple[Self, Reading]:
        """The answer, and the question's reading of the law with its influence centred.

        If the law has lanes and they are `replicated`, the error bar comes from their spread.
        """
        reading = with_faults(law, question.read(law))
        values, reading = reading.values, stop_gradient(reading)
        errors, status = Errors.of(law, reading), reading.status

        stderr, skewness = jnp.maximum(errors.stderr, reading.least_stderr), errors.skewness
        gaps, lane_errors = errors.gaps if replicated else None, None
        if gaps is not None:
            lane_errors = LaneErrors(gaps, root_sum_square(gaps))
            unseen = jnp.where(reading.is_blind(errors.stderr), reading.least_stderr, 0)
            stderr, skewness = jnp.maximum(lane_errors.stderr, unseen), jnp.zeros_like(skewness)
        elif errors.gaps is not None:
            lane_errors = LaneErrors(errors.gaps, errors.stderr)

        if law.has_ratios:
            status = jnp.where(status > 0, status, starved_doubt(errors.skewness))
            stderr *= starved_factor(errors.skewness)

        rounding = 2 * jnp.finfo(stderr.dtype).eps * jnp.abs(reading.values)
        stderr = jnp.where(stderr > 0, jnp.hypot(jnp.hypot(stderr, reading.blur), rounding), 0)
        stderr = jnp.where(status == int(Status.INFINITE_LOSS), jnp.inf, stderr)
        stderr = jnp.where(is_unusable(status), jnp.nan, stderr)
        no_bias = jnp.zeros_like(stderr)
        answer = cls(values, stderr, skewness, no_bias, status, law.draws, gaps, lane_errors)
        probabilities, weights = stop_gradient((law.probabilities, law.cells.weight))
        answer = answer._replace(
            slope=dot(reading.pathwise, probabilities),
            slope_stderr=jnp.sqrt(dot(reading.pathwise**2, probabilities * weights) / law.draws),
        )
        return answer, reading._replace(influence=errors.influence)

    def extrapolated(self, how: Extrapolation) -> Self:
        """One answer, from those at each of the settings of `how`, which lie along a first axis.

        The correction assumes a smooth loss. An atom or a rare inner cash flow leaves about as much
        bias as it takes off, which the settings hardly show. So the error bar counts it too.
        """
        assert self.lane_errors is not None
        gaps = self.lane_errors.terms

        def combined(weights: Array, x: Array) -> Array:
            """Of differences from the first, so that what the settings share is not rounded."""
            changes = jnp.where(jnp.isfinite(x[:1]), x - x[:1], 0)
            return jnp.tensordot(weights.astype(x.dtype), changes, 1, precision="highest")

        terms = gaps[0] + combined(how.weights, gaps)
        lane_errors = LaneErrors(terms, root_sum_square(terms))
        stderr = jnp.maximum(lane_errors.stderr, self.stderr[0])
        correction = combined(how.weights, self.values)
        bias = combined(how.bias_weights, stop_gradient(self.values))
        allowed = stderr + BIAS_STDERRS * root_sum_square(combined(how.bias_weights, gaps))
        is_small = (jnp.abs(bias) <= allowed) & (jnp.abs(correction) <= _MOST_CORRECTION * stderr)
        doubt = first_fault((~is_small | self._is_sharpest_at_first_setting(), how.doubt))
        return type(self)(
            values=self.values[0] + correction,
            stderr=jnp.hypot(stderr, jnp.nan_to_num(jnp.hypot(stop_gradient(correction), bias))),
            skewness=self.skewness[0],
            bias=bias,
            status=jnp.where(self.status[0] > 0, self.status[0], doubt),
            cost=self.cost[0] * jnp.asarray(how.cost_of_a_draw).astype(self.cost.dtype),
            gaps=gaps[0],
            lane_errors=lane_errors,
            rmse=how.rmse,
        )

    def _is_sharpest_at_first_setting(self) -> Array:
        assert self.slope is not None and self.slope_stderr is not None
        slopes = jnp.abs(self.slope)
        return slopes[0] - BIAS_STDERRS * self.slope_stderr[0] > _MOST_SHARPENING * slopes.min(0)

    def after(self, pilot: Pilot) -> Self:
        """With the cost and any doubt of the run's `pilot`."""
        answer = self._replace(cost=self.cost + jnp.asarray(pilot.cost).astype(self.cost.dtype))
        return answer if pilot.doubt is None else answer.with_doubt(jnp.asarray(pilot.doubt))

    def with_doubt(self, doubt: Array) -> Self:
        """With the status `doubt` where it had none. An unusable one wipes the figures."""
        overrides = is_unusable(doubt) & ~is_unusable(self.status)
        status = jnp.where((self.status == 0) | overrides, doubt, self.status)
        wipe = jnp.where(is_unusable(status), jnp.nan, jnp.ones_like(self.stderr))
        return self._replace(values=self.values * wipe, stderr=self.stderr * wipe, status=status)
