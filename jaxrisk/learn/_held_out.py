"""What held-out rows say of a default model: when to stop, and whether to trust it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.learn._backtest import exceedance_p_value
from jaxrisk.learn._curve import Curve
from jaxrisk.learn._curve_objective import floored, pinball_parts
from jaxrisk.learn._fit import over_rows

_PATIENCE = 15
# Standard errors. Late rounds take smaller steps, so they are kept unless they are clearly worse.
_CLEARLY = 2.0
# In standard units. A fitted VaR is never exactly on an atom, so losses this near count as ties.
_TIE = 0.02
_SIGNIFICANCE = 1e-4
# The share by which an exceedance rate may be off, however many rows prove it.
_HARMLESS_MISS = 0.25
_PRIOR_EXCEEDANCES = 5


class _Marks(NamedTuple):
    """Each held-out row's pinball loss, and the spread that the model gave it."""

    pinball: np.ndarray
    spread: np.ndarray

    def behind(self, other: "_Marks") -> float:
        """By how many standard errors these are worse.

        Both get the same weights, so the comparison is fair. A difference of pinball losses is
        bounded, so no heavy tail can sway it.
        """
        spread = self.spread + other.spread
        gaps = (self.pinball - other.pinball) / floored(spread, spread)
        return float(gaps.mean() * np.sqrt(len(gaps)) / (gaps.std() + 1e-30))


class Watch:
    """Follows one training. It keeps the latest model that is about as good as the best."""

    def __init__(self, start: Curve, z: np.ndarray, y: np.ndarray) -> None:
        self._table = jax.device_put(np.column_stack([z, y]))
        self._first = self._best = self._last = self._marks(start)
        self._rounds = 0
        self.kept, self.kept_round = start, 0

    def see(self, curve: Curve) -> float:
        """Take the model of the next round, and return its held-out score."""
        self._last = self._marks(curve)
        self._rounds += 1
        behind = self._last.behind(self._best)
        if behind < 0:
            self._best = self._last
        if behind < _CLEARLY:
            self.kept, self.kept_round = curve, self._rounds
        return self.score

    @property
    def score(self) -> float:
        return float(self._last.pinball.mean())

    @property
    def overfits(self) -> bool:
        return self._rounds - self.kept_round >= _PATIENCE

    @property
    def ran_away(self) -> bool:
        """Whether the last model is over twice as bad as the first, on a typical row."""
        return not np.median(self._last.pinball) <= 2 * np.median(self._first.pinball) + _TIE

    def _marks(self, curve: Curve) -> _Marks:
        pinball, spread = (np.asarray(x, float) for x in over_rows(_mark, self._table, curve))
        # A model that overflows loses every comparison, without a warning from NumPy.
        return _Marks(*(np.where(np.isfinite(x), x, np.nan) for x in (pinball, spread)))


def _mark(row: Array, curve: Curve) -> tuple[Array, Array]:
    pinball, _, spread = pinball_parts(curve, row[:-1], row[-1])
    return jnp.sum(pinball), spread


def is_miscalibrated(misses: np.ndarray, level: float) -> bool:
    """Whether held-out losses less their VaR are positive clearly too often, or too seldom."""
    side, tail = (misses, 1 - level) if level >= 0.5 else (-misses, level)
    rows, above, near = len(side), int(np.sum(side > _TIE)), int(np.sum(side >= -_TIE))
    harmless = above <= (1 + _HARMLESS_MISS) * rows * tail <= (1 + _HARMLESS_MISS) ** 2 * near
    return not harmless and exceedance_p_value(above, near, rows, tail) < _SIGNIFICANCE


def with_far_tail_matched(curve: Curve, z: np.ndarray, y: np.ndarray) -> Curve:
    """`curve`, with the mean loss beyond its last knot scaled to that of the rows.

    Quantiles say nothing of a rare, huge loss beyond them, which can make most of an ES. This is
    the paper's second step, with one coefficient.
    """
    last, expected, spread = (np.asarray(x, float) for x in over_rows(_far_tail, z, curve))
    weights = 1 / floored(spread, spread)
    typical = np.mean(weights * expected) + 1e-30
    seen = np.sum(weights * np.maximum(y - last, 0)) / typical
    due = len(y) / (1 + np.exp(float(curve.knots.logits[-1])))
    factor = (seen + _PRIOR_EXCEEDANCES) / (due + _PRIOR_EXCEEDANCES)
    weight = jax.device_put(np.asarray(factor * float(curve.knots.far_weight), z.dtype))
    return eqx.tree_at(lambda c: c.knots.far_weight, curve, weight)


def _far_tail(z: Array, curve: Curve) -> tuple[Array, Array, Array]:
    median, slopes = curve.law(z)
    last = median + jnp.sum(slopes * curve.knots.reach(curve.knots.logits[-1]))
    return last, curve.far_excess(slopes), last - median
