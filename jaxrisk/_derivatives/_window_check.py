"""Derivatives of VaR and ES with error bars, and a check of the window that gives the VaR's.

The derivative of the VaR is E[dL | L = VaR]. `Window` reads it from a quadratic in L, and so
assumes that this mean is smooth across the window. A kink beside the VaR breaks that, and so do
atoms. A jackknife cannot tell, since every lane has the same bias. So the same pass also sums:

- **Two narrower windows**, of a third and a ninth of the width. The widest window that agrees with
  all the narrower ones gives the figure (Lepski's method). That test misses a bias of two or three
  standard errors. So what the figure differs by from a line in the next window is an error too.
- **Plain means, with no fit**: over the draws that tie with the VaR, and over the two *sides*,
  which are the draws below and above it within the VaR's own confidence bounds. The true VaR may
  lie in either side. If a kink, an atom or a cap gives a side another derivative than the figure,
  the error bar is widened to reach it. So is that of the ES, for the share of the tail in doubt.

This takes 14 sums for each parameter, where one window takes 5. All of it works in NumPy too.
"""

from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import AnyArray, critical_value, namespace, to_device
from jaxrisk._derivatives._jackknife import all_then_all_but_one, jackknife_stderr
from jaxrisk._derivatives._window import HIGHEST, ROWS, Moments, Rule, Window, is_tie
from jaxrisk._summaries import FAR, NEAR, ratio
from jaxrisk.noise import LANES

T = TypeVar("T")

# The narrowest is about five standard errors of the VaR wide on each side, at 2,500 tail draws.
NARROWINGS = (3, 9)
# For each window, where the five sums of `Window.rows` stand. They share those over the tail.
ROWS_OF_FITS = np.array([[0, 1, 2, 3, 4], [0, 5, 6, 7, 4], [0, 8, 9, 10, 4]])
# For each group of draws, the row that sums w dL over it.
_ROWS_OF_MEANS = np.array([1, 5, 8, 11, 12, 13])
CHECKED_ROWS = 14
# The chance that noise alone fails a check, for all the parameters together. It is a judgement.
_FALSE_ALARMS = 1e-3
# A difference of up to this many of its standard errors is put down to noise.
NOISE_STDERRS = 2.0
# The fewest draws that a quadratic is fitted to, and the fewest that show a mean and a spread.
_LEAST_FOR_A_FIT, _LEAST_FOR_A_MEAN = 30, 8
# A group's derivatives vary this many times more than another's only if it mixes unlike draws.
_MIXED_SPREAD = 3
# The fit's equations lose about two digits.
_ROUNDING = 100 * float(np.finfo(np.float32).eps)
# The groups of draws whose weights are summed: the three windows from the widest, and then these.
_WIDEST, _TIES, BELOW, ABOVE = 0, 3, 4, 5
# `CheckedWindow.moment_terms` has 8 sums for each window, and then 3 for each of those 6 groups.
_MASSES, _SIZES, _SQUARES = (slice(start, start + 6) for start in (24, 30, 36))


class CheckedMoments(NamedTuple):
    """How many `draws` were made, and the sums over them of `CheckedWindow.moment_terms`."""

    draws: AnyArray
    sums: AnyArray

    @property
    def of_fits(self) -> list[Moments]:
        """Those of each window, which take eight sums."""
        parts = (self.sums[..., 8 * i : 8 * i + 8] for i in range(3))
        return [Moments(self.draws, x[..., 0], x[..., 1], x[..., 2], x[..., 3:]) for x in parts]

    @property
    def masses(self) -> AnyArray:
        """The weight in each group: the three windows, the ties, and the two sides."""
        return self.sums[..., _MASSES]

    @property
    def effective_draws(self) -> AnyArray:
        """How many draws of equal weight each of those six is worth, by Kish's formula.

        It takes the weights' sizes, since those of a multilevel run have both signs.
        """
        sizes = self.sums[..., _SIZES]
        return sizes * ratio(sizes, self.sums[..., _SQUARES])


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
        down, up, shorter = window.var - window.low, window.high - window.var, window.shorter_side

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
        """Those of each window; then w, |w| and w^2 in the windows, the ties and the sides."""
        xp, fits = namespace(losses), self.fits
        groups = [*(fit.holds(losses) for fit in fits), *self._ties_and_sides(losses)]
        masses = xp.stack([xp.where(x, weights, 0) for x in groups])
        terms = [fit.moment_terms(losses, weights) for fit in fits]
        return xp.concatenate([*terms, masses, abs(masses), masses**2])

    def moments(self, losses: AnyArray, weights: AnyArray, draws: AnyArray) -> CheckedMoments:
        return CheckedMoments(draws, self.moment_terms(losses, weights).sum(1))

    def rules(self, moments: CheckedMoments) -> Rule:
        """`Window.rule` for each window on a first axis, with weights on all the 14 sums."""
        rules = _stacked(list(map(Window.rule, self.fits, moments.of_fits)))
        spread = np.eye(CHECKED_ROWS, dtype=rules.var.dtype)[ROWS_OF_FITS]
        var, es = (jnp.sum(x[..., None] * spread, axis=1) for x in rules[:2])
        return Rule(var, es, rules.var_by_alpha)

    def _ties_and_sides(self, losses: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Which losses tie with the VaR, and which lie within its bounds below and above it."""
        ties = self.widest.ties(losses)
        # A bound is itself a loss, which must not be lost to rounding.
        slack = 4 * float(jnp.finfo(losses.dtype).eps) * (abs(self.var) + self.reach.max())
        gap = losses - self.var
        below = ~ties & (gap < 0) & (-gap <= self.reach[0] + slack)
        return ties, below, ~ties & (gap > 0) & (gap <= self.reach[3] + slack)


def row_count(window: Window | CheckedWindow) -> int:
    """How many sums `window.rows` gives."""
    return CHECKED_ROWS if isinstance(window, CheckedWindow) else ROWS


class Jackknifed(NamedTuple):
    """The derivatives of VaR and ES. The last axis of each field is for the parameters.

    Attributes:
        var: The 33 rows of a jackknife.
        es: Likewise.
        var_unseen: The standard error that those rows do not show, to be added in quadrature.
        es_unseen: Likewise.
    """

    var: AnyArray
    es: AnyArray
    var_unseen: AnyArray
    es_unseen: AnyArray

    @classmethod
    def of(
        cls, window: Window | CheckedWindow, moments: Moments | CheckedMoments, sums: AnyArray
    ) -> Self:
        """For one level, from each lane's moments and its sums of `window.rows`.

        `sums` has the axes (lane, row, parameter).
        """
        xp = namespace(sums)
        moments, sums = jax.tree.map(all_then_all_but_one, (moments, sums))
        if isinstance(window, Window):
            assert isinstance(moments, Moments)
            var, es = _fitted([window], [moments], sums[None])
            return cls(var[0], es[0], xp.zeros_like(var[0, 0]), xp.zeros_like(es[0, 0]))

        assert isinstance(moments, CheckedMoments)
        of_fits = xp.stack([sums[:, rows] for rows in ROWS_OF_FITS])
        # The sides show dL alone, so they are compared with a fit that leaves out the sum of dw.
        without_scores = xp.where(np.arange(5)[None, None, :, None] == 4, 0, of_fits)
        both = _fitted(window.fits, moments.of_fits, xp.concatenate([of_fits, without_scores], -1))
        (fits, pathwise), (es, _) = xp.split(both[0], 2, -1), xp.split(both[1][0], 2, -1)
        moments = CheckedMoments(*(x.astype(sums.dtype) for x in moments))
        draws = moments.effective_draws[0]
        chosen = _widest_that_agrees(fits, draws)
        var, narrower = fits[chosen], xp.minimum(chosen + 1, len(NARROWINGS))
        line = lines_of(moments, sums)[narrower, 0]
        bias = xp.where(draws[narrower] >= _LEAST_FOR_A_FIT, abs(pathwise[chosen, 0] - line), 0)

        # An atom that is narrower than the VaR's confidence interval shows only in the ties.
        on_ties, is_atom = _mean_of_ties(pathwise[chosen, 0], moments, sums)
        tail_mass = moments.draws * window.widest.tail.astype(sums.dtype)
        unfilled = 1 - moments.of_fits[_WIDEST].above / tail_mass
        es = xp.where(is_atom, es + unfilled[:, None] * (on_ties - pathwise[_WIDEST]), es)
        var, bias = xp.where(is_atom, on_ties, var), xp.where(is_atom, 0, bias)
        figure = xp.where(is_atom, on_ties[0], pathwise[chosen, 0])

        var_least, es_least = _errors_from_sides(
            figure, pathwise[_WIDEST, 0], window, moments, sums
        )
        # A part of the tail that no draw has reached may still hold about as much as one draw does.
        tail_draws = tail_mass[0] * ratio(draws[_WIDEST], abs(moments.masses[0, _WIDEST]))
        es_least = xp.maximum(es_least, ratio(abs(es[0]), tail_draws))
        var_unseen = xp.maximum(bias, beyond(var_least, jackknife_stderr(var)))
        return cls(var, es, var_unseen, beyond(es_least, jackknife_stderr(es)))

    def widened(self, var_error: Array, es_error: Array) -> Self:
        """With further errors that the jackknife does not show."""
        var, es = jnp.hypot(self.var_unseen, var_error), jnp.hypot(self.es_unseen, es_error)
        return self._replace(var_unseen=var, es_unseen=es)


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


def _widest_that_agrees(fits: AnyArray, draws: AnyArray) -> AnyArray:
    """Which of the three `fits` to read. `draws` says how many each window holds."""
    xp = namespace(fits)
    z = critical_value(1 - _FALSE_ALARMS / (3 * fits.shape[-1]), LANES - 1)

    def differ(wide: int, narrow: int) -> AnyArray:
        # A narrow window may hold none of a rare position's losses, and then shows no noise itself.
        dilution = xp.sqrt(xp.maximum(ratio(draws[wide], draws[narrow]) - 1, 0))
        difference = fits[wide] - fits[narrow]
        noise = xp.maximum(jackknife_stderr(difference), dilution * jackknife_stderr(fits[wide]))
        is_clear = abs(difference[0]) > z * noise + _ROUNDING * abs(fits[wide, 0])
        return is_clear.any() & (draws[narrow] >= _LEAST_FOR_A_FIT)

    return xp.where(differ(1, 2), 2, xp.where(differ(0, 1) | differ(0, 2), 1, 0))


def lines_of(moments: CheckedMoments, sums: AnyArray) -> AnyArray:
    """For each window, the value of `Moments.line` at the VaR. All have the rows of a jackknife."""
    pairs = zip(moments.of_fits, ROWS_OF_FITS, strict=True)
    return namespace(sums).stack([own.line(sums[:, rows])[0] for own, rows in pairs])


def means_and_spreads(moments: CheckedMoments, sums: AnyArray) -> tuple[AnyArray, AnyArray]:
    """In each group, the jackknife of the mean derivative, and the deviation of one draw's."""
    means = ratio(sums[:, _ROWS_OF_MEANS], moments.masses[..., None])
    return means, jackknife_stderr(means) * moments.effective_draws[0][:, None] ** 0.5


def _mean_of_ties(
    figure: AnyArray, moments: CheckedMoments, sums: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The jackknife of the mean derivative on the VaR, and whether it clearly is not `figure`."""
    xp, draws = namespace(sums), moments.effective_draws[0, _TIES]
    means, spreads = means_and_spreads(moments, sums)
    z = critical_value(1 - _FALSE_ALARMS / len(figure), LANES - 1)
    noise = ratio(xp.maximum(spreads[_TIES], spreads[_WIDEST]), xp.sqrt(draws))
    is_clear = abs(means[0, _TIES] - figure) > z * noise + _ROUNDING * abs(figure)
    return means[:, _TIES], is_clear.any() & (draws >= _LEAST_FOR_A_MEAN)


def _errors_from_sides(
    figure: AnyArray,
    widest: AnyArray,
    window: CheckedWindow,
    moments: CheckedMoments,
    sums: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """The least standard errors for VaR and ES that allow for a true VaR in either side.

    `figure` is the pathwise part of the VaR's derivative, and `widest` the same from the widest
    window. `moments` and `sums` have the rows of a jackknife.
    """
    xp, masses, draws = namespace(sums), moments.masses, moments.effective_draws[0][:, None]
    means, spreads = means_and_spreads(moments, sums)
    least_spread = xp.where(draws >= _LEAST_FOR_A_MEAN, spreads, np.inf)[_TIES:].min(0)
    is_atom = draws[_TIES] >= _LEAST_FOR_A_MEAN
    z = critical_value(1 - _FALSE_ALARMS / (2 * len(figure)), LANES - 1)

    def of_side(side: int, reach: AnyArray, mass_beyond: AnyArray) -> AnyArray:
        # A side may hold none of a rare position's losses, and then shows no noise itself.
        noise = ratio(xp.maximum(spreads[side], spreads[_WIDEST]), xp.sqrt(draws[side]))
        difference, rounding = means[0, side] - figure, _ROUNDING * abs(figure)
        # Beside an atom one draw shows another atom. Elsewhere the difference must be clear.
        is_clear = abs(difference) > z * noise + rounding
        # The mean of a mixed side lies short of the derivative of its far part.
        mixed = xp.where(spreads[side] > _MIXED_SPREAD * least_spread, spreads[side], 0)
        # A narrow atom puts all the window's unlike draws in one side. With the geometric mean of
        # the two spreads, this is about the likelihood-ratio test of their Poisson count.
        of_count = xp.sqrt(noise) * xp.sqrt(ratio(spreads[_WIDEST], xp.sqrt(draws[side])))
        is_clear |= (mixed > 0) & (abs(means[0, side] - widest) > z * of_count + rounding)
        is_clear &= draws[side] >= _LEAST_FOR_A_MEAN
        distance = xp.hypot(beyond(difference, NOISE_STDERRS * noise + rounding), NEAR * mixed)
        distance = xp.where(xp.where(is_atom, draws[side] > 0, is_clear), distance, 0)
        # A side that the VaR's 95% interval does not reach is further off, in standard errors.
        of_var = distance / xp.where(is_tie(reach, window.var), FAR, NEAR)
        # The side's draws may be a part of the true tail, or not, as far as its mass is uncertain.
        share_in_doubt = NEAR * jackknife_stderr(mass_beyond / moments.draws) / window.widest.tail
        return xp.stack([of_var, of_var * share_in_doubt]).astype(sums.dtype)

    above = moments.of_fits[_WIDEST].above
    var, es = xp.maximum(
        of_side(BELOW, window.reach[1], above + masses[:, _TIES]),
        of_side(ABOVE, window.reach[2], above),
    )
    return var, es


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *x: namespace(*x).stack(x), *trees)


def beyond(difference: AnyArray, noise: AnyArray) -> AnyArray:
    """The part of a `difference` that is left when `noise` is taken out in quadrature."""
    xp = namespace(difference)
    return xp.sqrt(xp.maximum(abs(difference) - noise, 0)) * xp.sqrt(abs(difference) + noise)
