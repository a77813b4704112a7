"""The result of every VaR and ES estimator."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import (
    Columns,
    Result,
    critical_value,
    figure_columns,
    key_column,
)
from jaxrisk._engine import Trace

# The VaR's error is read off the sample at these many standard errors of the tail's mass.
NEAR, FAR = critical_value(0.95), 4.0
# Hall's correction is a series in the skewness, and a sample's is too noisy to trust beyond this.
_MOST_SKEW = 0.4
# Between the probes, a quantile function that is this many times as steep as inside them has leapt.
_JUMP = 3
# Below this, a float32 `alpha` holds under three digits of 1 - alpha.
_LEAST_TAIL_IN_ALPHA = 5e-5


class TailInterval(NamedTuple):
    """Confidence intervals, each a pair (low, high).

    Attributes:
        var: That of the VaR.
        es: That of the ES.
    """

    var: tuple[Array, Array]
    es: tuple[Array, Array]


class ErrorShape(eqx.Module):
    """What intervals need beyond a standard error.

    `var_reach` holds the distances from the VaR down to its bounds at `FAR` and `NEAR`, then up to
    those at `NEAR` and `FAR`. `tail` is 1 - alpha, with the digits that `alpha` has no room for.
    """

    var_reach: Array
    es_skewness: Array
    degrees_of_freedom: float = eqx.field(static=True, default=math.inf)
    tail: Array | None = None


class TailEstimate(Result):
    """VaR and ES with their errors. Arrays have the axes of any scenarios, then those of `alpha`.

    Attributes:
        alpha: The confidence level.
        var: The lower quantile, inf{x : P(L <= x) >= alpha}.
        es: VaR + E[(L - VaR)+] / (1 - alpha).
        var_stderr: The standard error of `var`.
        es_stderr: The standard error of `es`.
        cost: How many losses the figures used. It has no axes for the levels.
        state: Pass it as `state=` to go on. None where a method cannot resume.
        history: The estimate along the run, if one was asked for.
    """

    alpha: Array
    var: Array
    es: Array
    var_stderr: Array
    es_stderr: Array
    cost: Array
    _errors: ErrorShape
    state: PyTree = None
    history: Trace | None = None

    @classmethod
    def _extending(cls, estimate: "TailEstimate", **fields: PyTree) -> Self:
        known = {f.name: getattr(estimate, f.name) for f in dataclasses.fields(estimate)}
        return cls(**known | fields)

    def interval(self, confidence: float = 0.95) -> TailInterval:
        """Confidence intervals for VaR and ES. They are not symmetric.

        The VaR's comes from order statistics, so it holds on atoms and gaps. The ES's allows for
        the skew of the tail (Hall, 1992).
        """
        z = critical_value(confidence, self._errors.degrees_of_freedom)
        return _interval(z, self.var, self.es, self.es_stderr, self._errors)

    def _exact_alpha(self) -> np.ndarray:
        """In float64, by way of the shortest decimals. In float32, 1 - 1e-9 is 1."""
        alpha = np.asarray(self.alpha).astype(str).astype(float)
        if self._errors.tail is None:
            return alpha
        tail = np.asarray(self._errors.tail)
        from_tail = 1 - np.char.mod("%.6g", tail).astype(float)
        return np.where(tail < _LEAST_TAIL_IN_ALPHA, from_tail, alpha)

    def _columns(self) -> Columns:
        interval = self.interval(0.95)
        return (
            key_column("alpha", self._exact_alpha(), "{:.15g}")
            | figure_columns("VaR", self.var, self.var_stderr, interval.var)
            | figure_columns("ES", self.es, self.es_stderr, interval.es)
        )


def progress_metrics(estimate: PyTree) -> dict[str, Array]:
    """What a progress bar shows."""
    return {"VaR": estimate.var, "ES": estimate.es}


def is_jump(near: Array, far: Array) -> Array:
    """Whether the quantile function leaps between the two probes, as it does over a gap."""
    return far > _JUMP * near * (FAR / NEAR)


def _reach(near: Array, far: Array, z: float) -> Array:
    """The distance to the VaR's bound at `z` standard errors, from those at `NEAR` and `FAR`."""
    if z <= NEAR:
        return near * (z / NEAR)
    if z >= FAR:
        return far * (z / FAR)
    return jnp.where(is_jump(near, far), far, near + (far - near) * ((z - NEAR) / (FAR - NEAR)))


@functools.partial(jax.jit, static_argnums=0)
def _interval(
    z: float, var: Array, es: Array, es_stderr: Array, errors: ErrorShape
) -> TailInterval:
    far_down, near_down, near_up, far_up = jnp.moveaxis(errors.var_reach, -1, 0)
    return TailInterval(
        var=(var - _reach(near_down, far_down, z), var + _reach(near_up, far_up, z)),
        es=skewed_interval(z, es, es_stderr, errors.es_skewness),
    )


@functools.partial(jax.jit, static_argnums=0)
def skewed_interval(z: float, mean: Array, stderr: Array, skewness: Array) -> tuple[Array, Array]:
    """Hall's cubic maps the quantiles of a studentised mean to the normal ones, -`z` and `z`."""
    skewness = jnp.clip(skewness, -_MOST_SKEW, _MOST_SKEW)

    def end(z: float) -> Array:
        centred = z - skewness / 6
        root = jnp.cbrt(1 + skewness * centred)
        return mean - stderr * (3 * centred / (root**2 + root + 1))

    return end(z), end(-z)
