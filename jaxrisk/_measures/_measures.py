"""Risk measures, as functions of a discrete law."""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrisk._core import ScalarLike, as_floats, is_traced, read, stop_gradient

Atoms = Float[Array, " atoms"]
# Newton's method for an expectile gains about a factor of e in the tail's probability a step.
_NEWTON_STEPS = 30
# The exponential of this is near the end of float32.
_LARGEST_EXPONENT = 80


class Measure(eqx.Module):
    """The base of risk measures. Subclass it and define `value`, for `jaxrisk.risk`.

    Error bars and derivatives follow from those of `value`, so it must be written in JAX.

    Attributes:
        needs_light_tail: The measure is infinite on any tail that is heavier than an exponential.

    >>> class MeanPlusDeviation(measures.Measure):
    ...     def value(self, losses, probabilities):
    ...         mean = probabilities @ losses
    ...         return mean + jnp.sqrt(probabilities @ (losses - mean) ** 2)
    >>> print(f"{risk([1, 3], MeanPlusDeviation()).value:.1f}")
    3.0
    """

    needs_light_tail: ClassVar[bool] = False

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The measure of a law with these atoms, in rising order. Some have the probability 0."""
        raise NotImplementedError

    @property
    def tails(self) -> tuple[ScalarLike, ...]:
        """The probabilities of the tails that matter most, for importance sampling."""
        return 0.5, 0.1, 0.01, 1e-3, 1e-5


class Mean(Measure):
    """The expected loss, such as an expected exposure or a CVA.

    >>> print(f"{risk([1, 2, 6], measures.Mean()).value:.1f}")
    3.0
    """

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The mean, measured from a first guess so that a large offset costs no digits."""
        guess = stop_gradient(jnp.sum(probabilities * losses))
        return guess + jnp.sum(probabilities * (losses - guess))


class RangeVaR(Measure):
    """The mean of the quantiles between two levels (Cont, Deguest and Scandolo, 2010).

        RVaR = integral from lower to upper of VaR_u du / (upper - lower)

    With `upper` below 1 it is finite on any tail. With `upper` at 1 it is the ES.

    Attributes:
        lower: The lower confidence level.
        upper: The upper one.

    >>> print(f"{risk([1, 2, 3, 10], measures.RangeVaR(0.25, 0.75)).value:.1f}")
    2.5
    """

    lower: ScalarLike
    upper: ScalarLike

    def __init__(self, lower: ScalarLike, upper: ScalarLike) -> None:
        self.lower, self.upper = _number("lower", lower), _number("upper", upper)
        if not is_traced((lower, upper)) and not 0 <= self.lower < self.upper <= 1:
            raise ValueError(
                f"The levels must have 0 <= `lower` < `upper` <= 1, got {lower} and {upper}. "
                "Write 99% as 0.99."
            )

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The mean of the losses that lie between the levels."""
        least, most = (jnp.asarray(1 - x, losses.dtype) for x in (self.upper, self.lower))
        width = jnp.where((least >= 0) & (least < most) & (most <= 1), most - least, jnp.nan)
        return _distorted(
            lambda s: (jnp.clip(s, least, most) - least) / width, losses, probabilities
        )

    @property
    def tails(self) -> tuple[ScalarLike, ...]:
        """Those of the levels."""
        most = jnp.minimum(1 - self.lower, 0.9)
        return most, jnp.clip(1 - self.upper, most / 10, most)


class Distortion(Measure):
    """The mean under the survival function g(P(L > x)), where g rises from g(0) = 0 to g(1) = 1.

    A concave g gives a spectral measure, whose spectrum at the level u is g'(1 - u). Wang's (2000)
    premium has g(s) = Phi(Phi^-1(s) + price).

    Attributes:
        g: A function of one probability, written in JAX.

    >>> from jax.scipy.special import ndtr, ndtri
    >>> wang = measures.Distortion(lambda s: ndtr(ndtri(s) + 0.5))
    >>> print(f"{risk(Model(lambda x: x, noise.Normal()), wang, key=jax.random.key(0)).value:.2f}")
    0.50
    """

    g: Callable[[Array], Any]

    def __init__(self, g: Callable[[Array], Any]) -> None:
        if not callable(g):
            raise TypeError(f"`g` must be a function of a probability, got {g!r}.")
        self.g = g

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The mean of the losses under the distorted probabilities."""
        return _distorted(jax.vmap(self.g), losses, probabilities)

    def _check(self) -> None:
        points = np.concatenate([[0], np.geomspace(1e-6, 1, 62), [1]])
        values = jax.vmap(self.g)(jnp.asarray(points))
        if is_traced(values):
            return
        values = np.asarray(values, float)
        if not (abs(values[0]) < 1e-5 > abs(values[-1] - 1) and np.all(np.diff(values) > -1e-5)):
            raise ValueError(
                f"`g` must rise from g(0) = 0 to g(1) = 1. It has g(0) = {values[0]:g}, g(1) = "
                f"{values[-1]:g}, and a least step of {np.diff(values).min():g}. It takes the "
                "probability of the tail, not the level."
            )


class Expectile(Measure):
    """The e with level E[(L - e)+] = (1 - level) E[(e - L)+] (Newey and Powell, 1987).

    From the level 1/2 on, where it is the mean, it is coherent.

    Attributes:
        level: A number between 0 and 1, such as 0.99.

    >>> print(f"{risk([0, 1], measures.Expectile(0.9)).value:.1f}")
    0.9
    """

    level: ScalarLike

    def __init__(self, level: ScalarLike) -> None:
        self.level = _number("level", level)
        if not is_traced(level) and not 0 < self.level < 1:
            raise ValueError(f"`level` must lie strictly between 0 and 1, got {level}. Try 0.99.")

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The root, which Newton's method ends on since the equation is piecewise linear."""
        above, below = (jnp.asarray(x, losses.dtype) for x in (self.level, 1 - self.level))

        def improved(root: Array) -> Array:
            weights = probabilities * jnp.where(losses > root, above, below)
            return root + jnp.sum(weights * (losses - root)) / weights.sum()

        root = stop_gradient(jnp.sum(probabilities * losses))
        root = jax.lax.fori_loop(
            0, _NEWTON_STEPS, lambda _, root: stop_gradient(improved(root)), root
        )
        return jnp.where((above > 0) & (below > 0), improved(stop_gradient(root)), jnp.nan)

    @property
    def tails(self) -> tuple[ScalarLike, ...]:
        """It rests on the mean, and on a tail a few times as likely as 1 - `level`."""
        return 0.9, jnp.minimum(4 * (1 - self.level), 0.5)


class Entropic(Measure):
    """log E[exp(risk_aversion L)] / risk_aversion, the exponential certainty equivalent.

    Attributes:
        risk_aversion: A positive number, in units of one over the loss.

    >>> print(f"{risk([1e4, 1e4 + 1], measures.Entropic(1.0)).value - 1e4:.2f}")
    0.62
    """

    risk_aversion: ScalarLike

    needs_light_tail: ClassVar[bool] = True

    def __init__(self, risk_aversion: ScalarLike) -> None:
        self.risk_aversion = _number("risk_aversion", risk_aversion)
        if not is_traced(risk_aversion) and not 0 < self.risk_aversion < np.inf:
            raise ValueError(f"`risk_aversion` must be positive and finite, got {risk_aversion}.")

    def value(self, losses: Atoms, probabilities: Atoms) -> Float[Array, ""]:
        """The measure, taken from a first guess so that nothing overflows or loses digits."""
        rate = jnp.asarray(self.risk_aversion, losses.dtype)
        rate, top = jnp.where(rate > 0, rate, jnp.nan), stop_gradient(losses[-1])
        guess = stop_gradient(top + jax.nn.logsumexp(rate * (losses - top), b=probabilities) / rate)
        growth = jnp.expm1(jnp.minimum(rate * (losses - guess), _LARGEST_EXPONENT))
        return guess + jnp.log1p(jnp.sum(probabilities * growth)) / rate


def _distorted(g: Callable[[Array], Array], losses: Atoms, probabilities: Atoms) -> Array:
    """The mean of the losses, once their survival function has been put through `g`."""
    survival = jnp.cumsum(probabilities[:0:-1])[::-1]
    # `g` may have an infinite slope at either end.
    is_inside = (survival > 0) & (survival < 1)
    distorted = g(jnp.where(is_inside, survival, 0.5)).astype(losses.dtype)
    distorted = jnp.where(is_inside, distorted, (survival > 0).astype(losses.dtype))
    weights = -jnp.diff(jnp.pad(distorted, 1, constant_values=(1, 0)))
    pivot = stop_gradient(jnp.sum(weights * losses))
    return pivot + jnp.sum(weights * (losses - pivot))


def _number(name: str, value: Any) -> Any:
    """A fixed number stays in Python, so that 1 - level loses no digit."""
    if np.ndim(value) != 0 or not (is_traced(value) or isinstance(value, numbers.Real | Array)):
        raise TypeError(f"`{name}` must be one number, got {value!r}. Use `jax.vmap` for several.")
    return as_floats(name, value) if is_traced(value) else float(read(name, value).values)
