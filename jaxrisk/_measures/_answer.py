"""A question's figures with their errors, from one law or from a combination of several."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import LaneErrors, Status, first_fault, stop_gradient
from jaxrisk._measures._law import Errors, Law, Question, Reading, length, with_faults
from jaxrisk._methods import BIAS_STDERRS, Extrapolation
from jaxrisk._summaries import is_unusable


class Answer(NamedTuple):
    """Each field but `cost` has an entry for each figure. `gaps` has one for each lane too.

    There are `gaps` only where the error bar comes from them. `lane_errors` serve `combine`.
    """

    values: Array
    stderr: Array
    skewness: Array
    bias: Array
    status: Array
    cost: Array
    gaps: Array | None
    lane_errors: LaneErrors | None = None
    # The largest error that the user has asked the method for.
    rmse: Array | None = None

    @classmethod
    def of(cls, question: Question, law: Law, replicated: bool = True) -> tuple[Self, Reading]:
        """With it comes the reading, whose influence is centred.

        If the law has lanes and they are `replicated`, the error bar comes from their spread.
        """
        reading = with_faults(law, question.read(law))
        values, reading = reading.values, stop_gradient(reading)
        errors = Errors.of(law, reading)
        stderr, skewness = jnp.maximum(errors.stderr, reading.least_stderr), errors.skewness
        gaps, lane_errors = errors.gaps if replicated else None, None
        if errors.gaps is not None:
            lane_errors = LaneErrors(
                errors.gaps, length(errors.gaps) if replicated else errors.stderr
            )
        if gaps is not None:
            # Where the influence sees less than the figure moves, so do the lanes.
            unseen = jnp.where(reading.least_stderr > 2 * errors.stderr, reading.least_stderr, 0)
            stderr, skewness = jnp.maximum(length(gaps), unseen), jnp.zeros_like(skewness)
        rounding = 2 * jnp.finfo(stderr.dtype).eps * jnp.abs(reading.values)
        stderr = jnp.where(stderr > 0, jnp.hypot(jnp.hypot(stderr, reading.blur), rounding), 0)
        stderr = jnp.where(reading.status == int(Status.INFINITE_LOSS), jnp.inf, stderr)
        stderr = jnp.where(is_unusable(reading.status), jnp.nan, stderr)
        answer = cls(
            values,
            stderr,
            skewness,
            jnp.zeros_like(stderr),
            reading.status,
            law.draws,
            gaps,
            lane_errors,
        )
        return answer, reading._replace(influence=errors.influence)

    def extrapolated(self, how: Extrapolation) -> Self:
        """From answers for each of its settings, along a first axis."""
        assert self.gaps is not None

        def combined(weights: Array, x: Array) -> Array:
            """Of differences from the first, so that what the settings share is not rounded."""
            changes = jnp.where(jnp.isfinite(x[:1]), x - x[:1], 0)
            return jnp.tensordot(weights.astype(x.dtype), changes, 1, precision="highest")

        values = self.values[0] + combined(how.weights, self.values)
        terms = self.gaps[0] + combined(how.weights, self.gaps)
        stderr, lane_errors = (
            jnp.maximum(length(terms), self.stderr[0]),
            LaneErrors(terms, length(terms)),
        )
        bias = combined(how.bias_weights, stop_gradient(self.values))
        allowed = stderr + BIAS_STDERRS * length(combined(how.bias_weights, self.gaps))
        doubt = first_fault((~(jnp.abs(bias) <= allowed), how.doubt))
        cost = self.cost[0] * jnp.asarray(how.cost_of_a_draw).astype(self.cost.dtype)
        status = jnp.where(self.status[0] > 0, self.status[0], doubt)
        return type(self)(
            values,
            stderr,
            self.skewness[0],
            bias,
            status,
            cost,
            self.gaps[0],
            lane_errors,
            how.rmse,
        )

    def with_doubt(self, doubt: Array) -> Self:
        overrides = is_unusable(doubt) & ~is_unusable(self.status)
        status = jnp.where((self.status == 0) | overrides, doubt, self.status)
        wipe = jnp.where(is_unusable(status), jnp.nan, jnp.ones_like(self.stderr))
        return self._replace(values=self.values * wipe, stderr=self.stderr * wipe, status=status)
