"""What held-out rows say of a default model: when to stop, and whether to trust it."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import compiled
from jaxrisk.learn._curve import Curve
from jaxrisk.learn._data._passes import by_block
from jaxrisk.learn._data._row_sharding import RowSharding
from jaxrisk.learn._data._rows import Layout
from jaxrisk.learn._training._curve_objective import floored, pinball_losses
from jaxrisk.learn._training._rounds import TrainedRound
from jaxrisk.learn._validation._statistics import exceedance_p_value

# The thresholds in this file are heuristics.
# Training stops after this many rounds in which no model was kept.
_PATIENCE = 15
# Late rounds take smaller steps, so they are kept unless they are worse by so many standard errors.
_CLEARLY = 2.0
# A fitted VaR is never exactly on an atom, so losses this near, in standard units, count as ties.
_TIE = 0.02
# A fit is miscalibrated if its rate of exceedances is off by more than this share, at this p-value.
_HARMLESS_MISS, _SIGNIFICANCE = 0.25, 1e-4
# The far tail's factor is shrunk toward 1, as if this many more rows had borne the curve out.
_PRIOR_EXCEEDANCES = 5


class HeldOutScores(NamedTuple):
    """Each held-out row's pinball loss, and the spread that the model gave it."""

    pinball: np.ndarray
    spread: np.ndarray

    def behind(self, other: "HeldOutScores") -> float:
        """By how many standard errors these are worse.

        Both get the same weights, so the comparison is fair. A difference of pinball losses is
        bounded, so no heavy tail can sway it.
        """
        spread = self.spread + other.spread
        gaps = (self.pinball - other.pinball) / floored(spread, spread.mean())
        return float(gaps.mean() * np.sqrt(len(gaps)) / (gaps.std() + 1e-30))


class HeldOut(NamedTuple):
    """A `table` of standardised states with their losses last, and the `tails` to check."""

    table: Array
    tails: Array
    sharding: RowSharding

    def scores(self, curve: Curve) -> HeldOutScores:
        figures = self._figures(curve)[:, :2]
        # A model that overflows loses every comparison, without a warning from NumPy.
        return HeldOutScores(*np.where(np.isfinite(figures), figures, np.nan).T)

    def misses(self, curve: Curve) -> np.ndarray:
        """Each loss less its VaR, by row and level."""
        return self._figures(curve)[:, 2:]

    def _figures(self, curve: Curve) -> np.ndarray:
        return self.sharding.agreed(_figures(self.table, curve, self.tails)).astype(float)


class EarlyStopping(NamedTuple):
    """Follows one training. It keeps the latest model that is about as good as the best."""

    first: HeldOutScores
    best: HeldOutScores
    last: HeldOutScores
    kept: Curve
    kept_round: int = 0
    rounds: tuple[tuple[int, float, float], ...] = ()
    overflowed: bool = False

    @classmethod
    def of(cls, start: Curve, held_out: HeldOut) -> Self:
        scores = held_out.scores(start)
        return cls(scores, scores, scores, start)

    def after(self, round_: TrainedRound, held_out: HeldOut, /) -> Self:
        scores = held_out.scores(round_.model)
        if not (round_.finite and math.isfinite(score := float(scores.pinball.mean()))):
            return self._replace(overflowed=True)
        seen = self._replace(last=scores, rounds=(*self.rounds, (round_.rows, round_.score, score)))
        behind = scores.behind(self.best)
        if behind < 0:
            seen = seen._replace(best=scores)
        if behind < _CLEARLY:
            seen = seen._replace(kept=round_.model, kept_round=len(seen.rounds))
        return seen

    @property
    def stops(self) -> bool:
        return self.overflowed or len(self.rounds) - self.kept_round >= _PATIENCE

    @property
    def shown(self) -> dict[str, float]:
        return {"held-out score": float(self.last.pinball.mean())}

    @property
    def diverged(self) -> bool:
        """Whether it overflowed, or ended over twice as bad as it began on a typical row."""
        limit = 2 * np.median(self.first.pinball) + _TIE
        return self.overflowed or not np.median(self.last.pinball) <= limit


@compiled
def _figures(table: Array, curve: Curve, tails: Array) -> Array:
    """For each row: its pinball loss, its spread, and its loss less each VaR."""
    (medians, slopes), knots = curve.laws(table.T[:-1]), curve.knots
    gaps = table[:, -1] - medians
    pinball = pinball_losses(knots, gaps, slopes).sum(0)
    misses = gaps[None] - knots.rises(jnp.log1p(-tails) - jnp.log(tails), slopes)
    return jnp.vstack([pinball, knots.spread(slopes), misses]).T


def is_miscalibrated(misses: np.ndarray, level: float) -> bool:
    """Whether held-out losses less their VaR are positive clearly too often, or too seldom."""
    side, tail = (misses, 1 - level) if level >= 0.5 else (-misses, level)
    rows, above, near = len(side), int(np.sum(side > _TIE)), int(np.sum(side >= -_TIE))
    harmless = above <= (1 + _HARMLESS_MISS) * rows * tail <= (1 + _HARMLESS_MISS) ** 2 * near
    return not harmless and exceedance_p_value(above, near, rows, tail) < _SIGNIFICANCE


def with_far_tail_matched(curve: Curve, layout: Layout, z: Array, y: Array) -> Curve:
    """`curve`, with the mean loss beyond its last knot scaled to that of the rows.

    Quantiles say nothing of a rare, huge loss beyond them, which can make most of an ES. This is
    the paper's second step, with one coefficient.
    """
    rows = len(layout.order)

    def means_against(usual: float) -> np.ndarray:
        given = jax.device_put(np.asarray(usual, z.dtype))
        return (
            np.sum(list(by_block(layout.sharding, rows, _far_tail, (z, y), curve, given)), 0) / rows
        )

    # The first pass finds the usual spread, which the second weighs the rows against.
    means = means_against(means_against(1.0)[0])
    seen = rows * means[2] / (means[1] + 1e-30)
    due = rows / (1 + np.exp(float(np.asarray(curve.knots.logits)[-1])))
    factor = (seen + _PRIOR_EXCEEDANCES) / (due + _PRIOR_EXCEEDANCES)
    weight = jax.device_put(np.asarray(factor * float(curve.knots.far_weight), z.dtype))
    return eqx.tree_at(lambda c: c.knots.far_weight, curve, weight)


def _far_tail(counted: Array, block: tuple[Array, Array], curve: Curve, usual: Array) -> Array:
    """Sums of the spread, and with weights, of the excess over the last knot as due and as seen."""
    medians, slopes = curve.laws(block[0].T)
    spread = curve.knots.rises(curve.knots.logits[-1:], slopes)[0]
    excesses = curve.far_excess(slopes), jnp.maximum(block[1] - medians - spread, 0)
    terms = jnp.stack([spread, *(excess / floored(spread, usual) for excess in excesses)])
    return jnp.where(counted[None], terms, 0).sum(1)
