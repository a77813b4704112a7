"""The one rule for derivatives of VaR and ES, as weights on the derivatives of the draws.

With dL a draw's derivative, w its weight, e = (L - VaR)+ and f the density at the VaR:

    dVaR = E[dL | L = VaR] + E[dw 1{L > VaR}] / f
    dES  = a + (E[w (dL - a) 1{L > VaR}] + E[dw e]) / (1 - alpha),    a = E[dL | L = VaR]

The second line is the derivative of the Rockafellar-Uryasev formula, so it holds on atoms too. The
terms in dw are those of the likelihood-ratio method, for parameters that move the weights.

No draw lies on the VaR, so the conditional mean comes from a quadratic in L that is fitted to the
draws in a window round it. The fit is linear in the dL. So a pass over the draws keeps only five
sums of them (`Window.rows`) and a few sums of weights (`Moments`), and `Window.rule` then says
how to weigh the five.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import AnyArray, namespace
from jaxrisk._summaries import ratio

HIGHEST = jax.lax.Precision.HIGHEST
# The sums of `Window.rows`.
ROWS = 5
# It leaves the plain mean where the window holds one value, and is lost beside any real spread.
_RIDGE = 1e-5
# Rounding inside a loss, as where a reinsurer's recovery cancels a claim, smears an atom. It is
# allowed this many epsilons of the way down to the quantile with the second tail.
# Both are judgements.
_EPSILONS_OF_A_SMEAR, BODY_TAIL = 64, 0.9


class Moments(NamedTuple):
    """Sums of the draws' weights w.

    Attributes:
        draws: The number of all the draws.
        above: The sum of w above the VaR.
        above_low: That above the low end of `Window.near`.
        from_high: That from its high end on.
        powers: Inside the window, the sums of w u^k for k < 5, where u is the `position`.
    """

    draws: AnyArray
    above: AnyArray
    above_low: AnyArray
    from_high: AnyArray
    powers: AnyArray

    def line(self, sums: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The least squares of dL on the position u: its value at the VaR, and its slope.

        `sums` are those of `Window.rows`, with a last axis for the parameters.
        """
        mass, first, second = (self.powers[..., k, None] for k in range(3))
        total, moment, centre = sums[..., 1, :], sums[..., 2, :], ratio(first, mass)
        slope = ratio(moment - centre * total, second - centre * first + _RIDGE * mass)
        return ratio(total, mass) - slope * centre, slope


class Rule(NamedTuple):
    """dVaR = `var` @ sums + `var_by_alpha` dalpha, for the sums of `Window.rows`; likewise dES."""

    var: Array
    es: Array
    var_by_alpha: Array


def half_width(tail: Array, n: Array) -> Array:
    """Half the window, in log odds, for `n` draws.

    The power makes the fit's bias fall faster than its noise. The factor was tuned.
    """
    return namespace(tail, n).minimum(5 * (n * tail * (1 - tail)) ** -0.2, 1)


def near_share(tail: AnyArray, n: AnyArray) -> AnyArray:
    """The part of the window that gives the density.

    It has no fit to take out a bend's bias, so it shrinks faster. The factor was tuned.
    """
    share = 3 * (n * tail * (1 - tail)) ** (-1 / 3) / half_width(tail, n)
    return namespace(share).minimum(share, 1)


def edge_tails(tail: AnyArray, n: AnyArray) -> AnyArray:
    """The tail probabilities at the low and the high edge, on a new last axis."""
    xp, odds = namespace(tail, n), tail / (1 - tail)
    stretch = xp.exp(half_width(tail, n))
    edges = xp.stack([odds * stretch, odds / stretch], axis=-1)
    return edges / (1 + edges)


def is_tie(gap: AnyArray, var: AnyArray) -> AnyArray:
    """Whether a loss this far from the VaR is the VaR. A second pass may round it otherwise."""
    return abs(gap) <= 2 * float(jnp.finfo(gap.dtype).eps) * abs(var)


def has_ties(var: AnyArray, var_reach: AnyArray) -> AnyArray:
    """Whether so many draws tie with the VaR that an end of its 95% interval is the VaR itself."""
    return is_tie(var_reach[..., 1], var) | is_tie(var_reach[..., 2], var)


def is_on_atom(var: AnyArray, var_stderr: AnyArray, var_reach: AnyArray) -> AnyArray:
    """Whether the VaR's bounds show that it is an atom.

    Rounding makes ties too, but then all the bounds lie within a few floats of the VaR.
    """
    return (var_stderr == 0) | (has_ties(var, var_reach) & ~is_tie(var_reach.max(-1) / 8, var))


class Window(NamedTuple):
    """The losses strictly between two quantiles, and those on the VaR. An edge's atom is out.

    All but `rule` work in NumPy too.

    Attributes:
        tail: 1 - alpha.
        on_atom: The VaR is an atom, and the window holds only the losses that tie with it.
        near_share: As from the function of that name.
        smear: How far from the VaR rounding may have put the losses of its atom.
    """

    low: Array
    var: Array
    high: Array
    tail: Array
    on_atom: Array
    near_share: Array | float = 1.0
    smear: Array | float = 0.0

    def with_smear(self, body: AnyArray, var_reach: AnyArray) -> Self:
        """With an atom's `smear`, from the quantile `body` at `BODY_TAIL` and the VaR's bounds.

        Else the tail would be those of the atom's losses that happened to be rounded up.
        """
        xp, eps = namespace(self.var), float(jnp.finfo(self.var.dtype).eps)
        smear = _EPSILONS_OF_A_SMEAR * eps * xp.where(xp.isfinite(body), self.var - body, 0)
        on_atom = self.on_atom | (has_ties(self.var, var_reach) & (var_reach.max(-1) <= smear))
        smear = xp.where(on_atom, xp.maximum(smear, 2 * eps * abs(self.var)), 0)
        return self._replace(on_atom=on_atom, smear=smear)

    @property
    def near(self) -> tuple[Array, Array]:
        """The ends of the stretch round the VaR over which the density is counted."""
        xp, down, up = namespace(self.var), self.var - self.low, self.high - self.var
        even = self.near_share * xp.sqrt(down) * xp.sqrt(up)
        # An atom beside the VaR can close one side.
        even = xp.where(even > 0, even, xp.inf)
        return self.var - xp.minimum(even, down), self.var + xp.minimum(even, up)

    @property
    def shorter_side(self) -> Array:
        """The distance to the nearer edge; or to the other, if an atom has closed one side."""
        xp, down, up = namespace(self.var), self.var - self.low, self.high - self.var
        return xp.where((down > 0) & (up > 0), xp.minimum(down, up), down + up)

    def holds(self, losses: Array) -> Array:
        return self.ties(losses) | ((losses > self.low) & (losses < self.high) & ~self.on_atom)

    def ties(self, losses: AnyArray) -> AnyArray:
        return is_tie(losses - self.var, self.var) | (abs(losses - self.var) <= self.smear)

    def is_above(self, losses: AnyArray) -> AnyArray:
        return losses - self.var > self.smear

    def position(self, losses: AnyArray) -> AnyArray:
        """u: the distance from the VaR, over that of the farther edge."""
        xp = namespace(self.var)
        reach = xp.maximum(self.high - self.var, self.var - self.low)
        return ratio(losses - self.var, xp.where(self.on_atom, 0, reach))

    def moment_terms(self, losses: AnyArray, weights: AnyArray) -> AnyArray:
        """What each draw adds to the fields of `Moments` after the first, one to a row."""
        xp, (u, inside) = namespace(losses), self._inside(losses, weights)
        masses = (self.is_above(losses), losses > self.near[0], losses >= self.near[1])
        terms = [xp.where(mask, weights, 0) for mask in masses] + [inside * u**k for k in range(5)]
        return xp.stack(terms)

    def moments(self, losses: Array, weights: Array, draws: Array) -> Moments:
        sums = self.moment_terms(losses, weights).sum(1)
        return Moments(draws, sums[0], sums[1], sums[2], sums[3:])

    def rows(self, losses: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Five sums over the draws, as their factors on dL and on dw.

        The first is over the tail, the next three are for the fit, and the last is the tail's mass.
        """
        xp, (u, inside) = namespace(losses), self._inside(losses, weights)
        above, zero = self.is_above(losses), xp.zeros_like(losses)
        on_loss = [xp.where(above, weights, 0), inside, inside * u, inside * u * u, zero]
        on_weight = [xp.where(above, losses - self.var, 0), zero, zero, zero, above.astype(u.dtype)]
        return xp.stack(on_loss), xp.stack(on_weight)

    def _inside(self, losses: Array, weights: Array) -> tuple[Array, Array]:
        """The positions and the weights, or 0 outside the window."""
        xp, holds = namespace(losses), self.holds(losses)
        return xp.where(holds, self.position(losses), 0), xp.where(holds, weights, 0)

    def rule(self, moments: Moments, follow_var: Array | bool = False) -> Rule:
        """The weights on the sums of `rows` that give the derivatives.

        `follow_var` reads the fit where these moments alone would put the VaR. A jackknife needs
        that, or it would miss the part of the error that comes from the VaR's own.
        """
        n, tail = moments.draws, self.tail

        def log_odds(mass: Array) -> Array:
            return jnp.log(jnp.maximum(mass, tail / 2)) - jnp.log(jnp.maximum(n - mass, 0.5))

        # Quantiles are nearly linear in the log odds, in both tails.
        slope = ratio(
            self.near[1] - self.near[0], log_odds(moments.above_low) - log_odds(moments.from_high)
        )
        by_alpha = jnp.where(self.on_atom, 0, slope / (tail * (1 - tail)))
        # The share of the tail that lies on the VaR itself.
        unfilled = 1 - moments.above / (n * tail)
        at = jnp.where(follow_var, self.position(self.var - unfilled * tail * by_alpha), 0)

        # Least squares of dL on u and u^2, whose covariance is [[a, b], [b, c]], read `at` a point.
        m1, m2, m3, m4 = ratio(moments.powers[1:], moments.powers[:1])
        a, b, c = m2 - m1 * m1 + _RIDGE, m3 - m1 * m2, m4 - m2 * m2 + _RIDGE
        first, second = at - m1, at * at - m2
        linear = (c * first - b * second) / (a * c - b * b)
        square = (a * second - b * first) / (a * c - b * b)
        zero = jnp.zeros_like(tail)
        fit = jnp.stack([zero, 1 - linear * m1 - square * m2, linear, square, zero])
        fit = ratio(fit, moments.powers[:1])
        return Rule(
            fit.at[4].set(by_alpha / n), (fit * unfilled).at[0].set(1 / (n * tail)), by_alpha
        )
