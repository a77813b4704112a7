"""`backtest`: how VaR and ES forecasts fared on observed losses, as a validator reports it.

It has Basel's traffic light, Kupiec's test of the number of breaches, Christoffersen's test
of their independence, a test of the ES after Acerbi and Szekely, and Diebold and Mariano's
comparison of two forecasts by their scores. `_statistics.py` holds the formulas. Each desk and
level takes a few passes over its days, on the host.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrisk._core import (
    Columns,
    LevelsLike,
    Result,
    Status,
    TableLike,
    as_count,
    as_decimals,
    column,
    critical_value,
    figure_columns,
    first_fault,
    key_column,
    to_device,
)
from jaxrisk._summaries import clustering_p_value, stderr_of_mean
from jaxrisk.learn._validation import _statistics as statistics
from jaxrisk.learn._validation._forecasts import (
    Forecast,
    ForecastLike,
    breaches,
    count_crossed,
    forecasts,
)

# A learner doubts a fit with fewer rows than this due beyond its VaR.
FEWEST_EXCEEDANCES = 10
# A backtest needs as many as Basel's window has: 250 days at 99%.
_FEWEST_DUE = 2.5


class _Check(NamedTuple):
    """A test that decides the status: the level that its p-value must reach, and what it finds."""

    significance: float
    finding: str


# Counts are whole, so each test rejects less often than its level. In all they reject about 1%.
_CHECKS = {
    "p_value": _Check(0.005, "Losses pass the VaR too often or too seldom for its level."),
    "independence_p_value": _Check(0.0025, "A breach tells whether the next day has one."),
    "clustering_p_value": _Check(0.0025, "The breaches come in clusters."),
    "es_p_value": _Check(0.0025, "The ES is too low for the losses beyond the VaR."),
}
_ADVICE = (
    "Check that the forecasts follow the volatility, and that they and the losses have one sign "
    "and one unit. If the losses span several days and overlap, pass `horizon=`."
)


class BacktestInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high)."""

    rate: tuple[Array, Array]
    es_ratio: tuple[Array, Array]


class Backtest(Result):
    """How forecasts fared. Arrays have the axes of any desks, then those of `alpha`.

    It is `MISCALIBRATED` if `p_value` is under 0.5%, or if `independence_p_value`,
    `clustering_p_value` or `es_p_value` is under 0.25%. Right forecasts fail about 1% of the time.
    The figures of the ES are NaN for a VaR alone.

    Attributes:
        exceedances: How many of the `rows` losses passed their VaR.
        alpha: The level of each forecast.
        rows: How many losses were tested.
        p_value: Of that count, by the exact two-sided binomial test.
        kupiec_p_value: Of that count, by Kupiec's likelihood ratio.
        independence_p_value: Of Christoffersen's test that an exceedance does not make one in the
            next row more or less likely. It has a meaning only for rows in time order.
        conditional_coverage_p_value: Of his joint test of the count and of independence.
        clustering_p_value: Of a test for clusters over weeks and months, which his test misses.
        es_p_value: Of Acerbi and Szekely's minimally biased test that the ES is not too low.
        es_ratio: Over the exceedances, the sum of loss - VaR over that of ES - VaR. Above 1, the
            ES was too low. An ES equal to the VaR allows no exceedance, and gives infinity.
        es_ratio_stderr: Its standard error.
        score: The mean of `var_score`. Between forecasts of the same losses, lower is better.
        score_difference: With `against`, the mean score of the forecast less that of the other, so
            it is negative if the forecast is the better. The score is FZ0 if both have an ES, and
            else `var_score`.
        score_difference_stderr: Its standard error, which allows for dependent days.
        score_difference_p_value: Of the two-sided test that both are equally good.

    >>> result = learn.backtest((48.0, None), None, jnp.arange(1000.0) % 50, 0.99)
    >>> print(f"{result.rate:.2f}", result.zone, result.ok)
    0.02 amber True
    """

    alpha: Array
    rows: Array
    exceedances: Array
    p_value: Array
    independence_p_value: Array
    es_ratio: Array
    es_ratio_stderr: Array
    score: Array
    # Files of earlier releases lack the rest.
    kupiec_p_value: Array | None = None
    conditional_coverage_p_value: Array | None = None
    clustering_p_value: Array | None = None
    es_p_value: Array | None = None
    score_difference: Array | None = None
    score_difference_stderr: Array | None = None
    score_difference_p_value: Array | None = None
    _design_effect: Array | None = None

    @property
    def rate(self) -> Array:
        """The share of exceedances, which should be near 1 - alpha."""
        return self.exceedances.astype(float) / self.rows.astype(float)

    @property
    def zone(self) -> Any:
        """Basel's traffic light: "green", "amber" or "red", or a NumPy array of those.

        For 250 days at 99%, amber starts at 5 exceedances and red at 10.
        """
        tails = 1 - as_decimals(self.alpha)
        places = np.vectorize(statistics.zone)(*self._effective_counts(), tails)
        zones = np.array(statistics.ZONES)[places]
        return str(zones) if zones.ndim == 0 else zones

    def interval(self, confidence: float = 0.95) -> BacktestInterval:
        """Clopper and Pearson's for the rate, and Student's on a log scale for the ratio."""
        count, rows = self._effective_counts()
        z = np.vectorize(critical_value)(confidence, np.maximum(count - 1, 1))
        ratio, stderr = np.asarray(self.es_ratio, float), np.asarray(self.es_ratio_stderr, float)
        factor = np.exp(z * stderr / ratio)
        rate = statistics.rate_interval(count, rows, confidence)
        ends = to_device((rate, (ratio / factor, ratio * factor)))
        return BacktestInterval(*cast(tuple[tuple[Array, Array], ...], ends))

    def _effective_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The exceedances and the rows, as so many independent days."""
        effect = 1.0 if self._design_effect is None else np.asarray(self._design_effect, float)
        return np.asarray(self.exceedances) / effect, np.asarray(self.rows) / effect

    def _columns(self) -> Columns:
        def p_column(heading: str, values: Array | None) -> Columns:
            return {} if values is None else column(heading, values, "{:.2g}")

        rate, es_ratio = self.interval()
        counts = {"exceedances": self.exceedances, "rows": self.rows}
        columns = (
            key_column("alpha", self.alpha)
            | column("exceedances", counts, "{} of {}")
            | figure_columns("rate", self.rate, None, rate)
            | column("zone", self.zone)
            | p_column("p", self.p_value)
            | p_column("Kupiec p", self.kupiec_p_value)
            | p_column("independence p", self.independence_p_value)
            | p_column("conditional coverage p", self.conditional_coverage_p_value)
            | p_column("clustering p", self.clustering_p_value)
        )
        if self.es_p_value is None or not np.isnan(self.es_p_value).all():
            columns |= figure_columns("ES ratio", self.es_ratio, self.es_ratio_stderr, es_ratio)
            columns |= p_column("ES p", self.es_p_value)
        difference, stderr = self.score_difference, self.score_difference_stderr
        if difference is not None and stderr is not None:
            reach = critical_value(0.95) * stderr
            ends = difference - reach, difference + reach
            columns |= figure_columns("score difference", difference, stderr, ends)
        return columns

    def _advice(self, code: Status) -> str:
        if code == Status.FEW_EXCEEDANCES:
            return (
                "So few exceedances are due that the tests could find no fault. Take a longer "
                "history, or a lower level."
            )
        findings = [
            check.finding
            for name, check in _CHECKS.items()
            if (p := getattr(self, name)) is not None and np.any(np.asarray(p) < check.significance)
        ]
        return " ".join([*findings, _ADVICE])


def backtest(
    fit: ForecastLike,
    x: Any,
    y: TableLike,
    alpha: LevelsLike | None = None,
    *,
    horizon: int = 1,
    against: ForecastLike | None = None,
) -> Backtest:
    """Compare forecasts with losses that they have not seen, and whose rows are in time order.

    Args:
        fit: The forecasts: a fit, a `TailEstimate`, or a pair (var, es) of functions of `x` or of
            their values. For a VaR alone, `es` is None. Values have the axes of `y`, then those of
            `alpha`; one that never changes may leave out the rows. An ES below its VaR is refused.
        x: The states, which only a fit and functions need. Else it may be None.
        y: The losses: one for each row, or a table with a column for each desk.
        alpha: A level or a list of them. It may be left out for an estimate, or a fit at one level.
        horizon: How many rows each loss spans: 10 for ten-day losses that are taken every day.
        against: Other forecasts, in any form that `fit` takes, to compare these with.

    >>> losses = jnp.arange(1000.0) % 50
    >>> result = learn.backtest((48.0, None), None, losses, 0.98)
    >>> int(result.exceedances), result.zone
    (20, 'green')
    """
    fits = {"fit": fit} if against is None else {"fit": fit, "against": against}
    given = forecasts(fits, x, alpha, y=y)
    losses = given.losses["y"]
    horizon = as_count("horizon", horizon, most=len(losses) // 2)
    for name, (var, es) in given.fits.items():
        if es is not None:
            count_crossed(var, es, most=0, name=name)

    def of_series(desk: tuple[int, ...], place: tuple[int, ...]) -> Backtest:
        own, *other = jax.tree.map(lambda x: x[:, *desk, *place], list(given.fits.values()))
        return _of_series(losses[:, *desk], float(given.levels[place]), horizon, own, *other)

    desks, levels = losses.shape[1:], given.levels.shape
    results = [of_series(desk, place) for desk in np.ndindex(desks) for place in np.ndindex(levels)]
    stacked = jax.tree.map(lambda *x: np.reshape(x, (*desks, *levels)), *results)
    return to_device(stacked)._labelled(*given.axes[1:])


def _of_series(
    losses: np.ndarray, level: float, horizon: int, own: Forecast, other: Forecast | None = None
) -> Backtest:
    """The result for one desk at one level, in Python's numbers."""
    beyond, ties = breaches(losses, own.var)
    rows, count, tail = len(losses), int(beyond.sum()), 1 - level
    effect = statistics.design_effect(beyond, tail, horizon)
    above, on_or_above, days = (x / effect for x in (count, count + int(ties.sum()), rows))
    # On an atom at the VaR, any of the ties may stand for a breach.
    kupiec = statistics.kupiec_statistic(np.clip(days * tail, above, on_or_above), days, tail)
    independence = statistics.independence_statistic(beyond, horizon)
    figures: dict[str, Any] = {
        "p_value": statistics.exceedance_p_value(above, on_or_above, days, tail),
        "kupiec_p_value": special.chdtrc(1, kupiec),
        "independence_p_value": special.chdtrc(1, independence),
        "conditional_coverage_p_value": special.chdtrc(2, kupiec + independence),
        "clustering_p_value": statistics.without_overlap(clustering_p_value, beyond, horizon),
        "score": np.mean(_scores(losses, own.var, None, tail)),
        **dict.fromkeys(("es_ratio", "es_ratio_stderr", "es_p_value"), math.nan),
    }
    if own.es is not None:
        excess = np.subtract(losses, own.var, dtype=float) * beyond
        gap = np.maximum(np.subtract(own.es, own.var, dtype=float), 0)
        ratio = statistics.es_ratio(excess, gap, beyond, horizon)
        figures["es_ratio"], figures["es_ratio_stderr"] = ratio
        figures["es_p_value"] = statistics.es_p_value(excess, gap, tail, horizon)
    if other is not None:
        figures |= _comparison(losses, own, other, tail)

    fails = any(figures[name] < check.significance for name, check in _CHECKS.items())
    status = first_fault(
        (fails, Status.MISCALIBRATED),
        (round(rows * tail, 6) < _FEWEST_DUE, Status.FEW_EXCEEDANCES),
        xp=np,
    )
    figures |= {"alpha": level, "rows": rows, "exceedances": count, "_design_effect": float(effect)}
    return Backtest(status, **figures)


def _comparison(
    losses: np.ndarray, own: Forecast, other: Forecast, tail: float
) -> dict[str, float]:
    """Diebold and Mariano's test on the daily differences of two forecasts' scores."""
    is_joint = own.es is not None and other.es is not None
    first, second = (
        _scores(losses, var, es if is_joint else None, tail) for var, es in (own, other)
    )
    difference, stderr = float(np.mean(first - second)), stderr_of_mean(first - second)
    p_value = 2 * special.ndtr(-abs(difference) / stderr) if stderr > 0 else float(difference == 0)
    return {
        "score_difference": difference,
        "score_difference_stderr": stderr,
        "score_difference_p_value": float(p_value),
    }


def _scores(losses: np.ndarray, var: np.ndarray, es: np.ndarray | None, tail: float) -> np.ndarray:
    """Each day's `var_score`, or with an ES its FZ0 score, whose differences have no units."""
    score = var + np.maximum(np.subtract(losses, var, dtype=float), 0) / tail
    if es is None:
        return score
    if not es.min() > 0:
        raise ValueError(
            f"`against` compares by the FZ0 score, which needs a positive ES, but one is "
            f"{es.min():g}. To compare the VaRs alone, pass `against=(var, None)`."
        )
    return score / es + np.log(es, dtype=float) - 1
