"""Twin validation: the error of a fit, measured without knowing the truth."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import (
    Columns,
    LevelsLike,
    Result,
    Status,
    TableLike,
    critical_value,
    figure_columns,
    first_fault,
    key_column,
)
from jaxrisk._summaries import is_owed_to_one_draw
from jaxrisk.learn._data._checks import as_level
from jaxrisk.learn._validation._forecasts import ForecastLike, count_crossed, forecasts

# The ES error needs rows where both twins pass the VaR. With fewer than this it is doubted.
_FEWEST_PAIRS = 10


class TwinInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high)."""

    coverage_error: tuple[Array, Array]
    es_error: tuple[Array, Array]


class MeanSquare(NamedTuple):
    """An unbiased estimate of a squared error, which may be negative.

    Its variance grows by `dispersion` for each unit that the truth lies above it, as that of a
    count of rare events does.
    """

    value: Array
    stderr: Array
    dispersion: Array

    def root(self) -> Array:
        return jnp.sqrt(jnp.maximum(self.value, 0))

    def root_interval(self, z: float) -> tuple[Array, Array]:
        """The upper end solves (truth - value)^2 = z^2 variance(truth), as Wilson's does."""
        shift = z**2 * self.dispersion / 2
        high = self.value + shift + jnp.hypot(shift, z * self.stderr)
        low = self.value - z * self.stderr
        return jnp.sqrt(jnp.maximum(low, 0)), jnp.sqrt(jnp.maximum(high, 0))


class TwinValidation(Result):
    """The errors of a VaR and an ES function, as root mean squares over the states.

    Attributes:
        alpha: The level.
        coverage_error: That of P(Y > var(X) | X) - (1 - alpha). Compare it with 1 - alpha.
        es_error: That of es(X) - var(X) - E[(Y - var(X))+ | X] / (1 - alpha), in the units of the
            loss. It is the error of the ES, up to a term of second order in the error of the VaR.
        coverage_mean_square, es_mean_square: The squares, each with a `value` and a `stderr`.

    >>> case = cases.InsuranceClaims()
    >>> x, y1, y2 = case.sample(jax.random.key(0), 20_000)
    >>> errors = learn.twin_validate(case.exact(x, 0.8), x, y1, y2, 0.9)
    >>> print(f"{errors.coverage_error:.1f}")
    0.1
    """

    alpha: Array
    coverage_mean_square: MeanSquare
    es_mean_square: MeanSquare

    @property
    def coverage_error(self) -> Array:
        """The root mean square error of the probability of passing the VaR."""
        return self.coverage_mean_square.root()

    @property
    def es_error(self) -> Array:
        """The root mean square error of the ES."""
        return self.es_mean_square.root()

    def interval(self, confidence: float = 0.95) -> TwinInterval:
        """An interval that starts at zero says that the error is too small for the rows to see."""
        z = critical_value(confidence)
        squares = self.coverage_mean_square, self.es_mean_square
        return TwinInterval(*(square.root_interval(z) for square in squares))

    def _columns(self) -> Columns:
        columns = key_column("alpha", self.alpha)
        errors = {"coverage error": self.coverage_error, "ES error": self.es_error}
        for (name, error), (low, high) in zip(errors.items(), self.interval(), strict=True):
            columns |= figure_columns(name, error, None, (low, high))
        return columns


def twin_validate(
    fit: ForecastLike, x: Any, y1: TableLike, y2: TableLike, alpha: LevelsLike | None = None
) -> TwinValidation:
    """The errors of a VaR and an ES function, from two losses in each state.

    Given the state, the product of two independent copies has the square of their mean as its
    mean, so no nested simulation is needed (Barrera et al., 2022, section 3.5).

    Args:
        fit: A fit, or a pair (var, es) of functions of `x` or of their values. An ES below its
            VaR is `MISCALIBRATED`, and is refused in over a quarter of the rows.
        x: States that training has not seen.
        y1, y2: For each state two losses, independent given the state.
        alpha: The level. It may be left out for a fit at one level.

    A VaR that is in truth at 80% is passed twice as often as one at 90% should be:

    >>> case = cases.InsuranceClaims()
    >>> x, y1, y2 = case.sample(jax.random.key(0), 20_000)
    >>> errors = learn.twin_validate(case.exact(x, 0.8), x, y1, y2, 0.9)
    >>> print(f"{errors.coverage_error:.1f}")
    0.1
    """
    given = forecasts({"fit": fit}, x, alpha, y1=y1, y2=y2)
    level, (var, es) = as_level(given.levels), given.fits["fit"]
    if es is None or any(losses.ndim != 1 for losses in given.losses.values()):
        raise ValueError(
            "Twins need an ES beside the VaR in `fit`, and one loss for each row in `y1` and `y2`."
        )
    var, es, first, second = (part.astype(float) for part in (var, es, *given.losses.values()))
    twins, tail = np.stack([first, second]), 1 - level
    if np.array_equal(first, second) and np.ptp(first) > 0:
        raise ValueError(
            "`y1` and `y2` are equal. Simulate each state's loss twice, with different keys; for "
            "observed data use `backtest`."
        )
    # Models that were learnt apart may cross here and there. The errors measure that too.
    crossed = count_crossed(var, es, most=len(var) // 4)
    beyond = twins > var
    coverage, _ = _mean_product(beyond - tail, np.ones_like(var))
    es_misses = np.maximum(twins - var, 0) / tail - (es - var)
    es_square, largest_share = _mean_product(es_misses, np.abs(es - var))
    pairs = max(np.sum(beyond.all(0)), round(len(var) * tail**2, 6))
    status = first_fault(
        (crossed > 0, Status.MISCALIBRATED),
        (pairs < _FEWEST_PAIRS, Status.FEW_EXCEEDANCES),
        (is_owed_to_one_draw(largest_share), Status.HEAVY_TAIL),
    )
    return TwinValidation(status, jnp.asarray(level), coverage, es_square)


def _mean_product(misses: np.ndarray, size: np.ndarray) -> tuple[MeanSquare, float]:
    """The mean product of twin misses, and the share of its variance that one row holds.

    Most of the variance comes from the few rows where both twins pass the VaR, and a sample short
    of those understates it. So it is also worked out from single misses, which are many, as if
    they had one law once divided by `size`. The larger figure is used.
    """
    products, rows = misses[0] * misses[1], misses.shape[1]
    centred = products - products.mean()
    size = size + 0.1 * size.mean() if size.any() else np.ones_like(size)

    def moment(power: int) -> float:
        pooled = np.mean(size ** (2 * power)) * np.mean((misses / size) ** power) ** 2
        return max(float(np.mean(centred**power)), float(pooled))

    variance = moment(2)
    dispersion = moment(3) / variance / rows if variance > 0 else 0.0
    figures = products.mean(), math.sqrt(variance / rows), dispersion
    share = np.max(centred**2) / (rows * variance) if variance > 0 else 0.0
    return MeanSquare(*(jnp.asarray(float(x), float) for x in figures)), float(share)
