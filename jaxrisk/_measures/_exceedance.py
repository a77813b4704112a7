"""`exceedance`: the probability of passing each of many thresholds, and the stop-loss beyond it.

A bin ends at each threshold x, so both figures are exact for the draws. They are means, of 1{L > x}
and of (L - x)+, and those are their influence functions. The first has no slope to give a
derivative, so a kernel estimate of the density at x stands in for it.
"""

import functools
import math
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk._core import (
    AnyArray,
    CheckpointLike,
    Columns,
    Labelled,
    LaneErrors,
    Result,
    Status,
    as_positive,
    column,
    critical_value,
    dot,
    figure_columns,
    first_fault,
    first_order_only,
    is_traced,
    key_column,
    namespace,
    read,
    stop_gradient,
    to_float,
)
from jaxrisk._measures._asking import Answered, answered
from jaxrisk._measures._histogram import rounded_to
from jaxrisk._measures._law import Aim, Law, Reading
from jaxrisk._methods import Method
from jaxrisk._summaries import cells_look_heavy, few_draws, ratio

# The influence is a table with a row for each threshold and about as many cells.
_MOST_THRESHOLDS = 4096
# For a pilot that cannot aim at thresholds.
_TAILS = (0.1, 0.01, 0.001)
# The density's kernel is this wide times draws^(-1/7), and at most the second number, in units of
# the loss over which the odds fall e-fold. Both were tuned. It is cut off at so many widths.
_KERNEL_WIDTH, _WIDEST_KERNEL, _KERNEL_REACH = 1.3, 0.7, 9
# The log odds of a float32 probability.
_MOST_LOG_ODDS = 80


class ExceedanceInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high).

    Attributes:
        probability: For P(L > threshold).
        stop_loss: For E[(L - threshold)+].
    """

    probability: tuple[Array, Array]
    stop_loss: tuple[Array, Array]


class Exceedance(Result):
    """The tail beyond each threshold. Arrays have the axes of `thresholds`, after any of a table.

    Attributes:
        thresholds: As they were given.
        probability: P(L > threshold).
        stop_loss: E[(L - threshold)+].
        probability_stderr: The standard error of the probability.
        stop_loss_stderr: That of the stop-loss.
        probability_bias: What a nested method may have left of its bias, and else 0.
        stop_loss_bias: The same for the stop-loss.
        cost: How many losses or cash flows were drawn.
        events_per_year: The number that was given, for each threshold, or None.

    >>> curve = exceedance(list(range(1000)), [899.5], events_per_year=2.0)
    >>> print(f"{curve.probability[0]:.2f} {curve.stop_loss[0]:.1f} {curve.return_period[0]:.1f}")
    0.10 5.0 5.0
    """

    thresholds: Array
    probability: Array
    stop_loss: Array
    probability_stderr: Array
    stop_loss_stderr: Array
    probability_bias: Array
    stop_loss_bias: Array
    cost: Array
    _degrees_of_freedom: float = eqx.field(static=True)
    events_per_year: Array | None = None

    @property
    def return_period(self) -> Array:
        """The mean time between losses beyond the threshold: 1 / (events a year x probability).

        Without `events_per_year` it is counted in draws, which are years if the loss is a year's.
        """
        rate = 1 if self.events_per_year is None else self.events_per_year
        return 1 / (rate * self.probability)

    def interval(self, confidence: float = 0.95) -> ExceedanceInterval:
        """Confidence intervals, symmetric in the probability's log odds and the stop-loss's log.

        Where no draw has passed a threshold, or all have, the probability has the binomial bound of
        Clopper and Pearson. Where none has, nothing bounds the stop-loss from above.
        """
        z = critical_value(confidence, self._degrees_of_freedom)
        p, mean = self.probability, self.stop_loss
        odds = jnp.exp(z * ratio(self.probability_stderr, p * (1 - p)))
        factor = jnp.exp(z * ratio(self.stop_loss_stderr, mean))
        # Where one side is empty, the standard error is one over the number of draws.
        unseen = -jnp.expm1(math.log((1 - confidence) / 2) * self.probability_stderr)
        low = jnp.where(p == 1, 1 - unseen, p / (p + (1 - p) * odds))
        high = jnp.where(p == 0, jnp.where(unseen > 0, unseen, 1), p / (p + (1 - p) / odds))
        return ExceedanceInterval(
            (low, high),
            (mean / factor, jnp.where(p == 0, jnp.inf, mean * factor)),
        )

    def _columns(self) -> Columns:
        interval, in_years = self.interval(), self.events_per_year is not None
        return (
            key_column("threshold", self.thresholds)
            | figure_columns("probability", self.probability, self.probability_stderr, interval[0])
            | (column("return period", self.return_period, "{:.4g}") if in_years else {})
            | figure_columns("stop-loss", self.stop_loss, self.stop_loss_stderr, interval[1])
        )

    def _advice(self, code: Status) -> str:
        return _ADVICE.get(code, code.message)


_ADVICE = {
    Status.FEW_TAIL_DRAWS: (
        "Too few draws fell on one side of the threshold for the error bars to hold. Take a "
        "threshold nearer the middle. For a model, raise `n` or use `method=methods.Importance()`."
    ),
    Status.HEAVY_TAIL: (
        "The tail looks too heavy to have a finite variance, so the stop-loss's error bar is "
        "void. The probability and its error bar still hold."
    ),
    Status.TOLERANCE_NOT_REACHED: "The mean excess has a larger error than `rmse`. Raise `n`.",
}


def exceedance(
    model: Any,
    thresholds: Float[ArrayLike, "*thresholds"] | Any,
    weights: Any = None,
    *,
    events_per_year: Float[ArrayLike, ""] | None = None,
    dependent: bool | None = None,
    nan_policy: str = "propagate",
    key: PRNGKeyArray | None = None,
    n: int | float | None = None,
    method: Method | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> Exceedance:
    """P(L > x) and the stop-loss E[(L - x)+] at each threshold x, with error bars, in one pass.

    With `methods.Importance()`, one run holds a whole curve out to probabilities of 1e-9 and less.
    Both figures have derivatives, by the model's parameters and by the thresholds. Arguments that
    are not listed are those of `var_es`.

    Args:
        model: A model, which needs a `key`. Or stored losses: a vector, or a table of columns.
        thresholds: A number or an array, in any order; at most 4,096.
        weights: For stored losses, as in `empirical_var_es`.
        events_per_year: If each loss is that of one event, the mean number of events in a year.
            Return periods are then in years. For an event loss table, pass the events' yearly
            rates as `weights`, and their sum here.
        dependent: For stored losses, as in `empirical_var_es`.
        nan_policy: Likewise.

    >>> curve = exceedance(Model(lambda x: x, noise.Normal()), [1.0, 2.0], key=jax.random.key(0))
    >>> [round(float(p), 2) for p in curve.probability]
    [0.16, 0.02]
    """
    given = read("thresholds", thresholds)
    marks = given.values.ravel()
    if not 0 < marks.size <= _MOST_THRESHOLDS:
        raise ValueError(f"`thresholds` must hold 1 to 4,096 numbers, got {marks.size:,}.")
    if not is_traced(marks):
        marks = _as_written(np.asarray(marks))
        if not np.isfinite(marks).all():
            raise ValueError(f"`thresholds` must be finite, got {marks[~np.isfinite(marks)][0]}.")
    rate = None if events_per_year is None else _checked_rate(events_per_year)

    found = answered(
        "exceedance", model, lambda dtype, cells: _Thresholds.of(marks, dtype),
        Aim(jnp.asarray(_TAILS), marks), marks, weights, dependent, nan_policy,
        key=key, n=n, method=method, block_size=block_size, mesh=mesh, progress=progress,
        checkpoint=checkpoint, executor=executor,
    )  # fmt: skip
    return found.results(functools.partial(_curve, given, rate))


def _curve(given: Labelled, rate: Array | None, found: Answered) -> Exceedance:
    """The result, from the answer at the `given` thresholds."""

    def halves(x: Array) -> list[Array]:
        shape = *x.shape[:-1], *given.values.shape
        return [half.reshape(shape) for half in jnp.split(x, 2, axis=-1)]

    answer, lane_errors = found.answer, None
    if answer.lane_errors is not None:
        terms = (
            jnp.moveaxis(x, 0, -1) for x in halves(jnp.moveaxis(answer.lane_errors.terms, -1, 0))
        )
        parts = map(LaneErrors, terms, halves(answer.lane_errors.stderr))
        lane_errors = dict(zip(("probability", "stop_loss"), parts, strict=True))
    (probability, stop_loss), stderrs, biases, statuses = map(
        halves, (first_order_only(answer.values), answer.stderr, answer.bias, answer.status)
    )
    status = jnp.where(statuses[0] > 0, *statuses)
    return Exceedance(
        status=found.status_with(status, ratio(stderrs[1], stop_gradient(probability))),
        thresholds=jnp.broadcast_to(to_float(given.array()), status.shape),
        probability=probability,
        stop_loss=stop_loss,
        probability_stderr=stderrs[0],
        stop_loss_stderr=stderrs[1],
        probability_bias=biases[0],
        stop_loss_bias=biases[1],
        cost=answer.cost,
        events_per_year=None if rate is None else jnp.full_like(probability, rate),
        _degrees_of_freedom=found.degrees_of_freedom,
        _lane_errors=lane_errors,
    )._labelled(*found.columns, *given.axes)


def _as_written(marks: np.ndarray) -> np.ndarray:
    """In float64. A float32 that is the rounding of a short decimal stands for that decimal."""
    exact = marks.astype(float)
    if marks.dtype != np.float32:
        return exact
    decimals = np.char.mod("%.6g", exact).astype(float)
    return np.where(decimals.astype(np.float32) == marks, decimals, exact)


def _checked_rate(events_per_year: Any) -> Array:
    rate = as_positive("events_per_year", events_per_year)
    if rate.ndim != 0 or not (is_traced(events_per_year) or np.isfinite(events_per_year)):
        raise ValueError(
            f"`events_per_year` must be one finite number, got {events_per_year}. Pass the rates "
            "of single events as `weights`, and their sum here."
        )
    return rate


class _Thresholds(NamedTuple):
    """The `Question` of `exceedance`. Its figures are the probabilities, and then the stop-losses.

    `spacing` is the distance between the floats at each mark, in the type of the losses.
    """

    marks: Float[Array, " thresholds"]
    spacing: Float[Array, " thresholds"]

    @classmethod
    def of(cls, marks: AnyArray, dtype: DTypeLike) -> Self:
        xp, marks = namespace(marks), rounded_to(dtype, marks)
        size = xp.abs(stop_gradient(marks) if is_traced(marks) else marks)
        spacing = size - xp.nextafter(size, xp.zeros_like(size))
        return cls(jnp.asarray(marks), jnp.asarray(spacing))

    def read(self, law: Law) -> Reading:
        marks, p, means = stop_gradient(self.marks), law.probabilities, law.cells.mean
        above = (law.bounds[0][None] >= marks[:, None]).astype(p.dtype)
        excess = above * (means[None] - marks[:, None])
        beyond, below = (_effective_draws(law, side) for side in (above, 1 - above))
        density = _density_weights(law, marks, jnp.minimum(beyond, below))

        influence = jnp.concatenate([above, excess])
        pathwise = jnp.concatenate([density, above])
        values, falls = (dot(x, p) for x in (influence, pathwise))
        values = values.at[: len(marks)].set(jnp.where(below == 0, 1, values[: len(marks)]))
        # This is zero, and carries the derivative by the thresholds.
        values -= falls * jnp.tile(self.marks - marks, 2)

        few = few_draws(beyond, below)
        heavy = cells_look_heavy(law.cells, law.draws, marks.min(), not law.has_ratios)
        of_probability = first_fault((few, Status.FEW_TAIL_DRAWS))
        of_stop_loss = first_fault((few, Status.FEW_TAIL_DRAWS), (heavy, Status.HEAVY_TAIL))
        status = jnp.concatenate([of_probability, of_stop_loss])

        # A side that no draw has reached may still hold about as much as one draw does.
        one_draw = 1 / _effective_draws(law, jnp.ones_like(above[:1]))
        unseen = jnp.where((beyond == 0) | (below == 0), one_draw, 0)
        least_stderr = jnp.concatenate([unseen, jnp.zeros_like(unseen)])
        # Rounding moves losses across a threshold, and may have moved the threshold itself.
        moved = _mass_of_the_next_float(law, marks, self.spacing)
        blur = jnp.concatenate([moved, stop_gradient(values[: len(marks)]) * self.spacing / 2])
        slopes = jnp.concatenate([0 * above, above])
        return Reading(values, influence, slopes, pathwise, least_stderr, blur, status)


def _mass_of_the_next_float(law: Law, marks: Array, spacing: Array) -> Array:
    """The probability of the float next above each mark, from the first filled cell above it.

    A smooth law has its density times the spacing there, which is about what rounding carries
    across the mark. A law whose own atoms are further apart than its floats has none.
    """
    is_above = (law.bounds[0][None] >= marks[:, None]) & (law.cells.mass > 0)[None]
    first = jnp.argmax(is_above, axis=1)
    distance, spread = law.cells.mean[first] - marks, law.cells.spread[first]
    # An even cell starts 1.73 standard deviations below its mean; the rest is room for noise.
    starts_there = is_above.any(1) & (distance - 3 * spread <= 2.5 * spacing)
    floats = jnp.maximum(2 * ratio(distance, spacing) - 1, 1)
    return jnp.where(starts_there & (spacing > 0), law.probabilities[first] / floats, 0)


def _effective_draws(law: Law, among: Array) -> Array:
    """Kish's effective number of draws, in the cells that each row of `among` marks with a 1."""
    mass = dot(among, law.cells.mass)
    shares = ratio(among * law.cells.mass[None], mass[:, None])
    return ratio(mass, dot(shares, law.cells.weight))


def _density_weights(law: Law, marks: Array, draws: Array) -> Array:
    """By mark and cell, a Gaussian kernel of the fourth order. `draws` lie on its rarer side."""
    p, means = law.probabilities, law.cells.mean
    from_top, from_bottom = jnp.cumsum(p[::-1])[::-1] - p / 2, jnp.cumsum(p) - p / 2
    log_odds = jax.lax.cummax(
        jnp.clip(jnp.log(from_bottom) - jnp.log(from_top), -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    )
    at = jnp.interp(marks, means, log_odds)
    scale = jnp.interp(at + 0.5, log_odds, means) - jnp.interp(at - 0.5, log_odds, means)
    width = (scale * jnp.minimum(_KERNEL_WIDTH * draws ** (-1 / 7), _WIDEST_KERNEL))[:, None]
    u = jnp.clip(ratio(means[None] - marks[:, None], width), -_KERNEL_REACH, _KERNEL_REACH)
    kernel = jnp.where(jnp.abs(u) < _KERNEL_REACH, (3 - u * u) * jnp.exp(-u * u / 2), 0)
    return jnp.where(draws[:, None] > 0, ratio(kernel, width * math.sqrt(8 * math.pi)), 0)
