"""How a method whose losses are biased measures that bias: at several settings, on common draws.

A mean of K inner draws moves a figure by about c / K (Gordy and Juneja, 2010). So the figure f(K)
and f(K / 2), from the first half of the same draws, differ by the bias of f(K), and
2 f(K) - f(K / 2) has none to first order. This is Richardson's extrapolation. f(K / 4) then shows
whether the bias really falls like 1 / K. Each setting costs one pass over the outer draws.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core import Status, first_fault, stop_gradient
from jaxrisk._derivatives import Replay
from jaxrisk._engine import Source
from jaxrisk._methods._corrections import moved, with_fault
from jaxrisk._methods._request import Request
from jaxrisk._methods._stream import stream
from jaxrisk._summaries import TailEstimate

# A bias is doubted only if it exceeds the error bar by this many of its own standard errors.
BIAS_STDERRS = 2


class Extrapolation(NamedTuple):
    """A biased method's sources at several settings, all on the same draws, and how they combine.

    Let d be a figure at each setting less that at the first. `exceedance` and `risk` add
    `weights @ d` to the first, and report `bias_weights @ d` as the bias that is left. Their
    error bars count both. `var_es` corrects nothing, and widens its error bar by the whole bias,
    `(bias_weights - weights) @ d`.
    `Extrapolation.richardson` builds one for a bias like 1 / K, in K inner draws.

    Attributes:
        source_at: The source at one setting. That is a tracer, so mask draws and keep shapes.
        settings: An array with a row for each setting. The first must give the method's `source`.
        weights: One for each setting.
        bias_weights: One for each setting, or NaN if that bias is unknown, which is a `doubt`.
        doubt: The status of a figure whose bias outweighs its error bar, such as `INNER_BIAS`.
        cost_of_a_draw: What one draw costs, over all the settings.
        rmse: The largest error that the user has asked the method for, if any.
    """

    source_at: Callable[[Array], Source]
    settings: Array
    weights: Array
    bias_weights: Array
    doubt: Status
    cost_of_a_draw: Array
    rmse: Array | None = None

    @classmethod
    def richardson(cls, source_at: Callable[[Array], Source], n_inner: ArrayLike) -> Self:
        """For a bias that falls like 1 / `n_inner`, where a loss costs that many inner draws.

        `source_at(divisor)` must use the first 1 / `divisor` of them, for a divisor of 1, 2 and 4.
        """
        n_inner = jnp.asarray(n_inner, float)
        divisors, weights = jnp.asarray([1, 2, 4], jnp.int32), jnp.asarray([0.0, -1.0, 0.0])
        # If f(K) = f + c / K, then f(K / 4) - f(K) is three times f(K / 2) - f(K). What is
        # left over is three times the bias of a term in 1 / K^2, but under half that of an atom's
        # 1 / sqrt(K), so it is not scaled down.
        bias_weights = jnp.where(n_inner >= 4, jnp.asarray([0.0, 3.0, -1.0]), jnp.nan)
        cost = (1 + 1 / 2 + 1 / 4) * n_inner
        return cls(source_at, divisors, weights, bias_weights, Status.INNER_BIAS, cost)


def with_bias_checked(
    estimate: TailEstimate, how: Extrapolation, replay: Replay
) -> tuple[TailEstimate, Array]:
    """`estimate` with its bias counted as one more error, and the size of that for the ES.

    The bias is measured on the draws of `replay`.
    The figures stay those of the first setting, as its state and its derivatives are.
    """
    engine = dataclasses.replace(replay.budget.engine, watch=None)
    request = Request(replay.level, replay.budget.on(engine), True, None, None)

    def at(setting: Array) -> tuple[Array, Array]:
        """The VaR and the ES on a first axis, and their errors by lane."""
        found = stream(how.source_at(setting), request, replay.key, None)[0]
        assert found._lane_errors is not None
        terms = [found._lane_errors[name].terms for name in ("var", "es")]
        return jnp.stack([found.var, found.es]), jnp.stack(terms)

    def bias_in(x: Array) -> Array:
        weights = (how.bias_weights - how.weights).astype(x.dtype)
        return jnp.tensordot(weights, x - x[:1], 1, precision="highest")

    bias, by_lane = map(bias_in, stop_gradient(jax.lax.map(at, how.settings)))
    noise = jnp.sqrt(jnp.sum(by_lane**2, axis=-1))
    allowed = jnp.stack([estimate.var_stderr, estimate.es_stderr]) + BIAS_STDERRS * noise
    doubt = first_fault((~jnp.all(jnp.abs(bias) <= allowed, axis=0), how.doubt))
    zero, (var_size, es_size) = jnp.zeros_like(estimate.var), jnp.abs(jnp.nan_to_num(bias))
    return with_fault(moved(estimate, (zero, zero), (var_size, es_size)), doubt), es_size
