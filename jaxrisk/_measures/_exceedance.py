"""`exceedance`: the probability of passing each of many thresholds, and the stop-loss beyond it."""

import functools
import math
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    Labelled,
    LaneErrors,
    Result,
    Status,
    as_positive,
    column,
    critical_value,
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
from jaxrisk._derivatives import HIGHEST
from jaxrisk._measures._asking import Answered, answered
from jaxrisk._measures._law import Law, Reading
from jaxrisk._measures._simulated import Aim
from jaxrisk._methods import Method
from jaxrisk._summaries import LEAST_TAIL_DRAWS, has_heavy_tail, ratio

_MOST_THRESHOLDS = 4096
# For a pilot that cannot aim at thresholds.
_TAILS = (0.1, 0.01, 0.001)


class ExceedanceInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high)."""

    probability: tuple[Array, Array]
    stop_loss: tuple[Array, Array]


class Exceedance(Result):
    """The tail beyond each threshold. Arrays have the axes of `thresholds`, after any of a table.

    Attributes:
        probability: P(L > threshold).
        stop_loss: E[(L - threshold)+].
        probability_bias: What a nested method may have left of its bias, and else 0.
        stop_loss_bias: The same for the stop-loss.
        cost: How many losses or cash flows were drawn.
        events_per_year: The number that was given, for each threshold, or None.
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
        """Even in the log odds of the probability, and in the log of the stop-loss.

        Where no draw has passed a threshold, or all have, the probability has the binomial bound of
        Clopper and Pearson. Where none has, nothing bounds the stop-loss from above.
        """
        z, p, mean = (
            critical_value(confidence, self._degrees_of_freedom),
            self.probability,
            self.stop_loss,
        )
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
    (probability, stop_loss), stderrs, statuses = map(
        halves, (first_order_only(answer.values), answer.stderr, answer.status)
    )
    status = jnp.where(statuses[0] > 0, *statuses)
    return Exceedance(
        found.status_with(status, ratio(stderrs[1], stop_gradient(probability))),
        jnp.broadcast_to(to_float(given.array()), status.shape),
        probability, stop_loss, *stderrs, *halves(answer.bias), answer.cost,  # pyright: ignore[reportCallIssue]
        _degrees_of_freedom=found.degrees_of_freedom,
        _lane_errors=lane_errors,
        events_per_year=None if rate is None else jnp.full_like(probability, rate),
    )._labelled(*found.columns, *given.axes)  # fmt: skip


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
    """Its figures are the probabilities, and then the stop-losses.

    `spacing` is the distance between the floats at each mark, in the type of the losses.
    """

    marks: Float[Array, " thresholds"]
    spacing: Float[Array, " thresholds"]

    @classmethod
    def of(cls, marks: Any, dtype: Any) -> Self:
        xp, limits = namespace(marks), jnp.finfo(dtype)
        with np.errstate(over="ignore"):
            marks = xp.clip(marks.astype(dtype), limits.min, limits.max).astype(dtype)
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
        values, falls = (jnp.dot(x, p, precision=HIGHEST) for x in (influence, pathwise))
        values = values.at[: len(marks)].set(jnp.where(below == 0, 1, values[: len(marks)]))
        values -= falls * jnp.tile(self.marks - marks, 2)

        least = LEAST_TAIL_DRAWS - 0.01
        few = (beyond < least) | ((below > 0) & (below < least))
        cells = law.cells.at(slice(None, None, -1))
        heavy = has_heavy_tail(cells, law.draws, marks.min(), not law.has_ratios)
        status = first_fault((few, Status.FEW_TAIL_DRAWS), (heavy, Status.HEAVY_TAIL))

        # A side that no draw has reached may still hold about as much as one draw does.
        one_draw = 1 / _effective_draws(law, jnp.ones_like(above[:1]))
        unseen = jnp.where((beyond == 0) | (below == 0), one_draw, 0)
        least_stderr = jnp.concatenate([unseen, jnp.zeros_like(unseen)])
        # Rounding moves losses across a threshold, and may have moved the threshold itself.
        moved = _mass_of_the_next_float(law, marks, self.spacing)
        blur = jnp.concatenate([moved, stop_gradient(values[: len(marks)]) * self.spacing / 2])
        slopes = jnp.concatenate([0 * above, above])
        return Reading(values, influence, slopes, pathwise, least_stderr, blur, jnp.tile(status, 2))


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
    mass = jnp.dot(among, law.cells.mass, precision=HIGHEST)
    shares = ratio(among * law.cells.mass[None], mass[:, None])
    return ratio(mass, jnp.dot(shares, law.cells.weight, precision=HIGHEST))


def _density_weights(law: Law, marks: Array, draws: Array) -> Array:
    """A kernel of the fourth order round each mark, as wide as part of an e-fold of the odds."""
    p, means = law.probabilities, law.cells.mean
    from_top, from_bottom = jnp.cumsum(p[::-1])[::-1] - p / 2, jnp.cumsum(p) - p / 2
    log_odds = jax.lax.cummax(jnp.clip(jnp.log(from_bottom) - jnp.log(from_top), -80, 80))
    at = jnp.interp(marks, means, log_odds)
    scale = jnp.interp(at + 0.5, log_odds, means) - jnp.interp(at - 0.5, log_odds, means)
    width = (scale * jnp.minimum(1.3 * draws ** (-1 / 7), 0.7))[:, None]
    u = jnp.clip(ratio(means[None] - marks[:, None], width), -9, 9)
    kernel = jnp.where(jnp.abs(u) < 9, (3 - u * u) * jnp.exp(-u * u / 2), 0)
    return jnp.where(draws[:, None] > 0, ratio(kernel, width * math.sqrt(8 * math.pi)), 0)
