"""Exceedance tests, for observed data with one loss in each state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxrisk._core import (
    Columns,
    Result,
    Status,
    column,
    critical_value,
    figure_columns,
    first_fault,
    key_column,
)
from jaxrisk.learn._validation._forecasts import count_crossed, forecasts

FEWEST_EXCEEDANCES = 10
_SIGNIFICANCE = 0.01


class BacktestInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high)."""

    rate: tuple[Array, Array]
    es_ratio: tuple[Array, Array]


class Backtest(Result):
    """How forecasts fared. It is `MISCALIBRATED` if `p_value` is under 1%, or `es_ratio` infinite.

    Attributes:
        exceedances: How many of the `rows` losses passed their VaR.
        p_value: Of that count, by the exact two-sided binomial test.
        independence_p_value: Of Christoffersen's test that an exceedance does not make one in the
            next row more or less likely. It has a meaning only for rows in time order.
        es_ratio: Over the exceedances, the sum of loss - VaR over that of ES - VaR. Above 1, the
            ES was too low. An ES equal to the VaR allows no exceedance, and gives infinity.
        score: The mean of `var_score`. Between forecasts of the same losses, lower is better.
    """

    alpha: Array
    rows: Array
    exceedances: Array
    p_value: Array
    independence_p_value: Array
    es_ratio: Array
    es_ratio_stderr: Array
    score: Array

    @property
    def rate(self) -> Array:
        """The share of exceedances, which should be near 1 - alpha."""
        return self.exceedances.astype(float) / self.rows.astype(float)

    def interval(self, confidence: float = 0.95) -> BacktestInterval:
        """Clopper and Pearson's for the rate, and Student's on a log scale for the ratio."""
        count = int(self.exceedances)
        z = critical_value(confidence, max(count - 1, 1))
        low, high = rate_interval(count, int(self.rows), confidence)
        factor = jnp.exp(z * self.es_ratio_stderr / self.es_ratio)
        return BacktestInterval(
            (jnp.asarray(low), jnp.asarray(high)), (self.es_ratio / factor, self.es_ratio * factor)
        )

    def _columns(self) -> Columns:
        rate, es_ratio = self.interval()
        counts = {"exceedances": self.exceedances, "rows": self.rows}
        return (
            key_column("alpha", self.alpha)
            | column("exceedances", counts, "{} of {}")
            | figure_columns("rate", self.rate, None, rate)
            | column("p", self.p_value, "{:.2g}")
            | column("independence p", self.independence_p_value, "{:.2g}")
            | figure_columns("ES ratio", self.es_ratio, self.es_ratio_stderr, es_ratio)
        )


def backtest(fit: Any, x: Any, y: Any, alpha: Any = None) -> Backtest:
    """Compare forecasts with losses that training has not seen.

    Args:
        fit: A fit, or a pair (var, es) of functions of `x` or of their values. With values, `x`
            may be None. An ES below its VaR is refused.
        alpha: The level. It may be left out for a fit at one level.

    >>> losses = jnp.arange(1000.0) % 50
    >>> int(learn.backtest((jnp.full(1000, 48.0), 49.0), None, losses, 0.98).exceedances)
    20
    """
    level, (var, es, losses) = forecasts(fit, x, alpha, y=y)
    tail = 1 - level
    count_crossed(var, es, most=0)
    beyond = losses > var
    rows, count = len(var), int(beyond.sum())
    p_value = exceedance_p_value(count, int(np.sum(losses >= var)), rows, tail)
    ratio = _ratio((losses - var)[beyond], (es - var)[beyond])
    status = first_fault(
        (p_value < _SIGNIFICANCE or ratio[0] == np.inf, Status.MISCALIBRATED),
        (round(rows * tail, 6) < FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
    )
    score = np.mean(var + np.maximum(losses - var, 0) / tail)
    figures = level, rows, count, p_value, _independence_p_value(beyond), *ratio, score
    return Backtest(status, *(jax.device_put(np.asarray(figure)) for figure in figures))


def exceedance_p_value(above: int, at_or_above: int, rows: int, tail: float) -> float:
    """Two-sided. On an atom, a true VaR has too few losses above it only if ties are left out."""
    too_many = special.bdtrc(above - 1, rows, tail) if above else 1.0
    return min(1.0, 2 * float(too_many), 2 * float(special.bdtr(at_or_above, rows, tail)))


def rate_interval(count: Any, rows: Any, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    critical_value(confidence)
    outside = (1 - confidence) / 2
    low = special.betaincinv(np.maximum(count, 1), rows - count + 1, outside)
    high = special.betaincinv(count + 1, np.maximum(rows - count, 1), 1 - outside)
    return np.where(count > 0, low, 0.0), np.where(count < rows, high, 1.0)


def _ratio(seen: np.ndarray, forecast: np.ndarray) -> tuple[float, float]:
    if len(seen) < 2:
        return np.nan, np.nan
    if forecast.sum() <= 0:
        return np.inf, np.nan
    ratio = seen.sum() / forecast.sum()
    return ratio, np.std(seen - ratio * forecast, ddof=1) / np.sqrt(len(seen)) / forecast.mean()


def _independence_p_value(beyond: np.ndarray) -> float:
    """The likelihood ratio test on the table of one row's outcome against the next one's."""
    table = np.bincount(2 * beyond[:-1] + beyond[1:], minlength=4).reshape(2, 2)
    expected = np.outer(table.sum(1), table.sum(0)) / table.sum()
    return float(special.chdtrc(1, max(2 * special.rel_entr(table, expected).sum(), 0)))
