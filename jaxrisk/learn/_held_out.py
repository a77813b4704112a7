"""What held-out rows say of a default model: when to stop, and whether to trust it."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.learn._backtest import exceedance_p_value
from jaxrisk.learn._curve import Curve
from jaxrisk.learn._curve_objective import floored, pinball_parts
from jaxrisk.learn._devices import Devices
from jaxrisk.learn._passes import over_rows
from jaxrisk.learn._rows import Layout
from jaxrisk.learn._training import Round

_PATIENCE = 15
# Standard errors. Late rounds take smaller steps, so they are kept unless they are clearly worse.
_CLEARLY = 2.0
# In standard units. A fitted VaR is never exactly on an atom, so losses this near count as ties.
_TIE = 0.02
_SIGNIFICANCE = 1e-4
# The share by which an exceedance rate may be off, however many rows prove it.
_HARMLESS_MISS = 0.25
_PRIOR_EXCEEDANCES = 5


class Marks(NamedTuple):
    """Each held-out row's pinball loss, and the spread that the model gave it."""

    pinball: np.ndarray
    spread: np.ndarray

    def behind(self, other: "Marks") -> float:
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
    devices: Devices

    def marks(self, curve: Curve) -> Marks:
        figures = self._figures(curve)[:, :2]
        # A model that overflows loses every comparison, without a warning from NumPy.
        return Marks(*np.where(np.isfinite(figures), figures, np.nan).T)

    def misses(self, curve: Curve) -> np.ndarray:
        """Each loss less its VaR, by row and level."""
        return self._figures(curve)[:, 2:]

    def _figures(self, curve: Curve) -> np.ndarray:
        return self.devices.agreed(over_rows(_mark, self.table, curve, self.tails)).astype(float)


class Watch(NamedTuple):
    """Follows one training. It keeps the latest model that is about as good as the best."""

    first: Marks
    best: Marks
    last: Marks
    kept: Curve
    kept_round: int = 0
    rounds: tuple[tuple[int, float, float], ...] = ()
    overflowed: bool = False

    @classmethod
    def of(cls, start: Curve, held_out: HeldOut) -> Self:
        marks = held_out.marks(start)
        return cls(marks, marks, marks, start)

    def after(self, round_: Round, held_out: HeldOut, /) -> Self:
        marks = held_out.marks(round_.model)
        if not (round_.finite and math.isfinite(score := float(marks.pinball.mean()))):
            return self._replace(overflowed=True)
        seen = self._replace(last=marks, rounds=(*self.rounds, (round_.rows, round_.score, score)))
        behind = marks.behind(self.best)
        if behind < 0:
            seen = seen._replace(best=marks)
        if behind < _CLEARLY:
            seen = seen._replace(kept=round_.model, kept_round=len(seen.rounds))
        return seen

    @property
    def stops(self) -> bool:
        return self.overflowed or len(self.rounds) - self.kept_round >= _PATIENCE

    @property
    def shown(self) -> dict[str, float]:
        return {"held_out": float(self.last.pinball.mean())}

    @property
    def diverged(self) -> bool:
        """Whether it overflowed, or ended over twice as bad as it began on a typical row."""
        limit = 2 * np.median(self.first.pinball) + _TIE
        return self.overflowed or not np.median(self.last.pinball) <= limit


def _mark(row: Array, curve: Curve, tails: Array) -> Array:
    z, y = row[:-1], row[-1]
    pinball, _, spread = pinball_parts(curve, z, y)
    return jnp.concatenate([jnp.stack([jnp.sum(pinball), spread]), y - curve(z, tails)[0]])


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
    # The first pass finds the usual spread, which the second weighs the rows against.
    usual = layout.mean(_far_tail, (z, y), curve, jax.device_put(np.ones((), z.dtype)))[0]
    means = layout.mean(_far_tail, (z, y), curve, jax.device_put(np.asarray(usual, z.dtype)))
    seen = len(layout.order) * means[2] / (means[1] + 1e-30)
    due = len(layout.order) / (1 + np.exp(float(np.asarray(curve.knots.logits)[-1])))
    factor = (seen + _PRIOR_EXCEEDANCES) / (due + _PRIOR_EXCEEDANCES)
    weight = jax.device_put(np.asarray(factor * float(curve.knots.far_weight), z.dtype))
    return eqx.tree_at(lambda c: c.knots.far_weight, curve, weight)


def _far_tail(z: Array, y: Array, curve: Curve, usual: Array) -> Array:
    """The spread, and with weights, the excess over the last knot as expected and as seen."""
    median, slopes = curve.law(z)
    spread = jnp.sum(slopes * curve.knots.reach(curve.knots.logits[-1]))
    excesses = curve.far_excess(slopes), jnp.maximum(y - median - spread, 0)
    return jnp.stack([spread, *(excess / floored(spread, usual) for excess in excesses)])
