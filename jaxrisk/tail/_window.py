"""The one rule for derivatives of VaR and ES, as weights on the derivatives of the draws.

With dL a draw's derivative, w its weight, e = (L - VaR)+ and f the density at the VaR:

    dVaR = E[dL | L = VaR] + E[dw 1{L > VaR}] / f
    dES  = a + (E[w (dL - a) 1{L > VaR}] + E[dw e]) / (1 - alpha),    a = E[dL | L = VaR]

The second line is the derivative of the Rockafellar-Uryasev formula, so it holds on atoms too. The
conditional mean comes from a quadratic fitted to the draws in a window round the VaR.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.tail._tally import ratio

HIGHEST = jax.lax.Precision.HIGHEST
# The sums of `Window.rows`.
ROWS = 5


class Moments(NamedTuple):
    """Sums of weights: of all draws, above the VaR and the ends of `near`, and of w u^k, k < 5."""

    draws: Array
    above: Array
    above_low: Array
    from_high: Array
    powers: Array

    @classmethod
    def none(cls, dtype: jnp.dtype) -> "Moments":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, zero, jnp.zeros(5, dtype))


class Rule(NamedTuple):
    """dVaR = `var` @ sums + `var_by_alpha` dalpha, for the sums of `Window.rows`; likewise dES."""

    var: Array
    es: Array
    var_by_alpha: Array


def half_width(tail: Array, n: Array) -> Array:
    """Half the window, in log odds. It shrinks fast enough for the fit's bias to stay hidden."""
    return jnp.minimum(5 * (n * tail * (1 - tail)) ** -0.2, 1)


def near_share(tail: Array, n: Array) -> Array:
    """The part of the window that gives the density. It has no fit to take out a bend's bias."""
    return jnp.minimum(3 * (n * tail * (1 - tail)) ** (-1 / 3) / half_width(tail, n), 1)


def edge_tails(tail: Array, n: Array) -> Array:
    """The tail probabilities at the low and the high edge, on a new last axis."""
    odds = tail / (1 - tail)
    stretch = jnp.exp(half_width(tail, n))
    edges = jnp.stack([odds * stretch, odds / stretch], axis=-1)
    return edges / (1 + edges)


class Window(NamedTuple):
    """The losses strictly between two quantiles, and those on the VaR. An edge's atom is out."""

    low: Array
    var: Array
    high: Array
    tail: Array
    on_atom: Array
    near_share: Array | float = 1.0

    @property
    def near(self) -> tuple[Array, Array]:
        """The ends of the stretch round the VaR over which the density is counted."""
        down, up = self.var - self.low, self.high - self.var
        even = self.near_share * jnp.sqrt(down) * jnp.sqrt(up)
        # An atom beside the VaR can close one side.
        even = jnp.where(even > 0, even, jnp.inf)
        return self.var - jnp.minimum(even, down), self.var + jnp.minimum(even, up)

    def holds(self, losses: Array) -> Array:
        # A loss worked out again may differ in its last bits.
        ties = jnp.abs(losses - self.var) <= 2 * jnp.finfo(losses.dtype).eps * jnp.abs(self.var)
        return ties | ((losses > self.low) & (losses < self.high) & ~self.on_atom)

    def position(self, losses: Array) -> Array:
        """u: the distance from the VaR, over that of the farther edge."""
        reach = jnp.maximum(self.high - self.var, self.var - self.low)
        return ratio(losses - self.var, jnp.where(self.on_atom, 0, reach))

    def moments(self, losses: Array, weights: Array, draws: Array) -> Moments:
        u = jnp.where(self.holds(losses), self.position(losses), 0)
        inside = jnp.where(self.holds(losses), weights, 0)
        masses = (losses > self.var, losses > self.near[0], losses >= self.near[1])
        terms = [jnp.where(mask, weights, 0) for mask in masses] + [inside * u**k for k in range(5)]
        sums = jnp.stack(terms).sum(1)
        return Moments(draws, sums[0], sums[1], sums[2], sums[3:])

    def rows(self, losses: Array, weights: Array) -> tuple[Array, Array]:
        """Five sums over the draws, as their factors on dL and on dw."""
        above, zero = losses > self.var, jnp.zeros_like(losses)
        u = jnp.where(self.holds(losses), self.position(losses), 0)
        inside = jnp.where(self.holds(losses), weights, 0)
        on_loss = [jnp.where(above, weights, 0), inside, inside * u, inside * u * u, zero]
        on_weight = [
            jnp.where(above, losses - self.var, 0),
            zero,
            zero,
            zero,
            above.astype(u.dtype),
        ]
        return jnp.stack(on_loss), jnp.stack(on_weight)

    def rule(self, moments: Moments, follow_var: Array | bool = False) -> Rule:
        """`follow_var` reads the fit where these moments alone would put the VaR."""
        n, tail = moments.draws, self.tail

        def log_odds(mass: Array) -> Array:
            return jnp.log(jnp.maximum(mass, tail / 2)) - jnp.log(jnp.maximum(n - mass, 0.5))

        # Quantiles are nearly linear in the log odds, in both tails.
        slope = ratio(
            self.near[1] - self.near[0], log_odds(moments.above_low) - log_odds(moments.from_high)
        )
        by_alpha = jnp.where(self.on_atom, 0, slope / (tail * (1 - tail)))
        unfilled = 1 - moments.above / (n * tail)
        at = jnp.where(follow_var, self.position(self.var - unfilled * tail * by_alpha), 0)

        # A slight ridge leaves the plain mean where the window holds one value.
        m1, m2, m3, m4 = ratio(moments.powers[1:], moments.powers[:1])
        ridge = 1e-5
        a, b, c = m2 - m1 * m1 + ridge, m3 - m1 * m2, m4 - m2 * m2 + ridge
        first, second = at - m1, at * at - m2
        linear = (c * first - b * second) / (a * c - b * b)
        square = (a * second - b * first) / (a * c - b * b)
        zero = jnp.zeros_like(tail)
        fit = jnp.stack([zero, 1 - linear * m1 - square * m2, linear, square, zero])
        fit = ratio(fit, moments.powers[:1])
        return Rule(
            fit.at[4].set(by_alpha / n), (fit * unfilled).at[0].set(1 / (n * tail)), by_alpha
        )
