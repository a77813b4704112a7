"""Derivatives of VaR and ES with error bars, and a check of the window that gives the VaR's.

The derivative of the VaR is E[dL | L = VaR]. `Window` reads it from a quadratic in L, and so
assumes that this mean is smooth across the window. A kink beside the VaR breaks that, and so do
atoms. A jackknife cannot tell, since every lane has the same bias. So the same pass also sums:

- **Two narrower windows**, of a third and a ninth of the width. The widest window that agrees with
  all the narrower ones gives the figure (Lepski's method). What it still differs from its neighbour
  by, beyond noise, is added to the error bar.
- **Plain means, with no fit**: over the draws that tie with the VaR, and over those below and above
  it within the VaR's own confidence interval. If the VaR is an atom, the true VaR may be one of
  those others, whose derivative need not be near this one's. The error bar then reaches them.

This takes 14 sums for each parameter, where one window takes 5. All of it works in NumPy too.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core import AnyArray, critical_value, namespace, to_device
from jaxrisk._derivatives._jackknife import all_then_all_but_one, jackknife_stderr
from jaxrisk._derivatives._window import HIGHEST, Moments, Rule, Window, is_tie
from jaxrisk._summaries import FAR, NEAR, ratio
from jaxrisk.noise import LANES

T = TypeVar("T")

# The narrowest is about five standard errors of the VaR wide on each side, at 2,500 tail draws.
NARROWINGS = (3, 9)
# For each window, where the five sums of `Window.rows` stand. They share those over the tail.
_ROWS_OF_FITS = np.array([[0, 1, 2, 3, 4], [0, 5, 6, 7, 4], [0, 8, 9, 10, 4]])
_FIRST_ROW_OF_MEANS, CHECKED_ROWS = 11, 14
# The chance that noise alone narrows a window, for all the parameters together.
_FALSE_ALARMS = 1e-3
# A difference of up to this many of its standard errors is put down to noise.
_NOISE = 2.0
# The fewest draws that a quadratic is fitted to, and the fewest ties that make an atom.
_LEAST_FOR_A_FIT, _LEAST_FOR_AN_ATOM = 30, 8
# The fit's equations lose about two digits.
_ROUNDING = 100 * float(np.finfo(np.float32).eps)


class Slopes(NamedTuple):
    """Derivatives of VaR and ES and their standard errors. The last axis is for the parameters."""

    var: AnyArray
    es: AnyArray
    var_stderr: AnyArray
    es_stderr: AnyArray


class CheckedMoments(NamedTuple):
    """How many `draws` were made, and the sums over them of `CheckedWindow.moment_terms`."""

    draws: AnyArray
    sums: AnyArray

    @property
    def of_fits(self) -> list[Moments]:
        parts = (self.sums[..., 8 * i : 8 * i + 8] for i in range(3))
        return [Moments(self.draws, x[..., 0], x[..., 1], x[..., 2], x[..., 3:]) for x in parts]

    @property
    def masses(self) -> AnyArray:
        """The weight in each of the three windows, in the ties, and in the two sides."""
        return self.sums[..., 24:30]

    @property
    def effective_draws(self) -> AnyArray:
        """How many draws of equal weight each of those six is worth."""
        return self.masses * ratio(self.masses, self.sums[..., 30:])


class CheckedWindow(NamedTuple):
    """A `Window` with the sums that check it. It stands in for one in a pass over the draws.

    Attributes:
        reach: How far the VaR's confidence bounds lie from it, as in `ErrorShape.var_reach`.
    """

    widest: Window
    reach: AnyArray

    @property
    def var(self) -> AnyArray:
        return self.widest.var

    @property
    def fits(self) -> list[Window]:
        """The three windows. The narrow ones follow the shorter side, as the other may be a gap."""
        window, xp = self.widest, namespace(self.widest.var)
        down, up = window.var - window.low, window.high - window.var
        shorter = xp.where((down > 0) & (up > 0), xp.minimum(down, up), down + up)

        def narrowed(factor: int) -> Window:
            return window._replace(
                low=window.var - xp.minimum(down, shorter / factor),
                high=window.var + xp.minimum(up, shorter / factor),
                near_share=xp.minimum(window.near_share * factor, 1),
            )

        return [window, *map(narrowed, NARROWINGS)]

    def holds(self, losses: AnyArray) -> AnyArray:
        _, below, above = self._ties_and_sides(losses)
        return self.widest.holds(losses) | below | above

    def rows(self, losses: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The 14 sums over the draws, as their factors on dL and on dw."""
        xp = namespace(losses)
        (on_loss, on_weight), *narrow = (fit.rows(losses, weights) for fit in self.fits)
        means = xp.stack([xp.where(x, weights, 0) for x in self._ties_and_sides(losses)])
        extra = xp.concatenate([*(rows[1:4] for rows, _ in narrow), means])
        return xp.concatenate([on_loss, extra]), xp.concatenate([on_weight, xp.zeros_like(extra)])

    def moment_terms(self, losses: AnyArray, weights: AnyArray) -> AnyArray:
        """Those of each window; then w, and then w^2, in the windows, the ties and the sides."""
        xp, fits = namespace(losses), self.fits
        groups = [*(fit.holds(losses) for fit in fits), *self._ties_and_sides(losses)]
        masses = xp.stack([xp.where(x, weights, 0) for x in groups])
        terms = [fit.moment_terms(losses, weights) for fit in fits]
        return xp.concatenate([*terms, masses, masses**2])

    def moments(self, losses: AnyArray, weights: AnyArray, draws: AnyArray) -> CheckedMoments:
        return CheckedMoments(draws, self.moment_terms(losses, weights).sum(1))

    def rules(self, moments: CheckedMoments) -> Rule:
        """`Window.rule` for each window on a first axis, with weights on all the 14 sums."""
        rules = _stacked(list(map(Window.rule, self.fits, moments.of_fits)))
        spread = np.eye(CHECKED_ROWS, dtype=rules.var.dtype)[_ROWS_OF_FITS]
        var, es = (jnp.sum(x[..., None] * spread, axis=1) for x in rules[:2])
        return Rule(var, es, rules.var_by_alpha)

    def _ties_and_sides(self, losses: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Which losses tie with the VaR, and which lie within its bounds below and above it."""
        ties = is_tie(losses - self.var, self.var)
        # A bound is itself a loss, which must not be lost to rounding.
        slack = 4 * float(jnp.finfo(losses.dtype).eps) * (abs(self.var) + self.reach.max())
        gap = losses - self.var
        below = ~ties & (gap < 0) & (-gap <= self.reach[0] + slack)
        return ties, below, ~ties & (gap > 0) & (gap <= self.reach[3] + slack)


class Jackknifed(NamedTuple):
    """The 33 rows of each derivative, and the error of the VaR's that those rows do not show."""

    var: AnyArray
    es: AnyArray
    var_unseen: AnyArray

    @classmethod
    def of(cls, window: Window | CheckedWindow, moments: Any, sums: AnyArray) -> "Jackknifed":
        """For one level, from each lane's moments and its sums of `window.rows`.

        `sums` has the axes (lane, row, parameter).
        """
        xp = namespace(sums)
        moments, sums = jax.tree.map(all_then_all_but_one, (moments, sums))
        if isinstance(window, Window):
            var, es = _fitted([window], [moments], sums[None])
            return cls(var[0], es[0], xp.zeros_like(var[0, 0]))

        of_fits = xp.stack([sums[:, rows] for rows in _ROWS_OF_FITS])
        var, es = _fitted(window.fits, moments.of_fits, of_fits)
        draws, masses = (x.astype(sums.dtype) for x in (moments.effective_draws[0], moments.masses))
        means = ratio(sums[:, _FIRST_ROW_OF_MEANS:], masses[:, 3:, None])
        chosen, bias = _widest_that_agrees(var, draws[:3])
        other_atoms = _error_from_other_atoms(xp.moveaxis(means, 1, 0), draws[3:], window)
        return cls(var[chosen], es[0], xp.hypot(bias, other_atoms))

    def slopes(self) -> Slopes:
        var_stderr = namespace(self.var).hypot(jackknife_stderr(self.var), self.var_unseen)
        return Slopes(self.var[0], self.es[0], var_stderr, jackknife_stderr(self.es))


def _fitted(windows: list[Window], moments: list[Moments], sums: AnyArray) -> list[AnyArray]:
    """The derivatives of VaR and of ES, each with the axes (window, jackknife row, parameter)."""
    xp = namespace(sums)
    window, stacked = _stacked(windows), _stacked(moments)
    # JAX may have float32 alone, so the rule sees a window from its VaR, and in its own unit.
    unit = xp.maximum(window.high - window.var, window.var - window.low)
    unit = xp.where(unit > 0, unit, 1)
    low, high = (window.low - window.var) / unit, (window.high - window.var) / unit
    local = window._replace(low=low, var=xp.zeros_like(low), high=high), stacked
    rules = [xp.asarray(x, sums.dtype) for x in _rules(*(to_device(local) if xp is np else local))]
    # The last weight of the VaR's rule is one over a density, which has the loss's unit.
    rules[0] *= xp.where(np.arange(5)[None, None] == 4, unit[:, None, None], 1).astype(sums.dtype)
    usable = xp.where(xp.isnan(window.var), window.var, 1)[:, None, None].astype(sums.dtype)
    options = {} if xp is np else {"precision": HIGHEST}
    return [usable * xp.einsum("wgr,wgre->wge", rule, sums, **options) for rule in rules]


@jax.jit
@jax.vmap
def _rules(window: Window, moments: Moments) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(window.rule)(moments, jnp.arange(LANES + 1) > 0)[:2]


def _widest_that_agrees(fits: AnyArray, draws: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Which window to read, and the bias that it may have left. Each holds so many `draws`."""
    xp = namespace(fits)
    z = critical_value(1 - _FALSE_ALARMS / (3 * fits.shape[-1]), LANES - 1)

    def excess(wide: int, narrow: int, errors: float) -> AnyArray:
        # A narrow window may hold none of a rare position's losses, and then shows no noise itself.
        dilution = xp.sqrt(xp.maximum(ratio(draws[wide], draws[narrow]) - 1, 0))
        difference = fits[wide] - fits[narrow]
        noise = xp.maximum(jackknife_stderr(difference), dilution * jackknife_stderr(fits[wide]))
        beyond = _beyond(difference[0], errors * noise + _ROUNDING * abs(fits[wide, 0]))
        return xp.where(draws[narrow] >= _LEAST_FOR_A_FIT, beyond, 0)

    def differ(wide: int, narrow: int) -> AnyArray:
        return (excess(wide, narrow, z) > 0).any()

    chosen = xp.where(differ(1, 2), 2, xp.where(differ(0, 1) | differ(0, 2), 1, 0))
    return chosen, xp.where(chosen == 0, excess(0, 1, _NOISE), excess(1, 2, _NOISE))


def _error_from_other_atoms(means: AnyArray, draws: AnyArray, window: CheckedWindow) -> AnyArray:
    """A standard error that reaches the derivatives at the other atoms that may be the VaR.

    `means` are those over the ties, the side below and the side above, which hold so many `draws`.
    """
    xp = namespace(means)
    # The standard deviation of one draw's derivative.
    spreads = [jackknife_stderr(means[i]) * xp.sqrt(draws[i]) for i in range(3)]

    def of_side(side: int) -> AnyArray:
        difference = means[side] - means[0]
        noise = _NOISE * jackknife_stderr(difference) + _ROUNDING * abs(means[0, 0])
        # A side's draws vary far more than the ties do only if it holds atoms that are not alike.
        between_atoms = xp.where(spreads[side] > 3 * spreads[0], spreads[side], 0)
        distance = xp.hypot(_beyond(difference[0], noise), NEAR * between_atoms)
        # A side that the VaR's 95% interval does not reach is further off, in standard errors.
        errors = xp.where(is_tie(window.reach[side], window.var), FAR, NEAR)
        return xp.where(draws[side] > 0, distance / errors, 0)

    error = xp.maximum(of_side(1), of_side(2))
    return xp.where(draws[0] >= _LEAST_FOR_AN_ATOM, error, 0)


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *x: namespace(*x).stack(x), *trees)


def _beyond(difference: AnyArray, noise: AnyArray) -> AnyArray:
    """The part of a `difference` that is left when `noise` is taken out in quadrature."""
    xp = namespace(difference)
    return xp.sqrt(xp.maximum(abs(difference) - noise, 0)) * xp.sqrt(abs(difference) + noise)
