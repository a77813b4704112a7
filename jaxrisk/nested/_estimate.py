"""The result of the nested estimators."""

import dataclasses
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import Columns, Status, column, first_fault, stop_gradient
from jaxrisk._methods import moved, with_cost, with_fault
from jaxrisk._summaries import TailEstimate, TailInterval, ratio
from jaxrisk.nested._present import Present

# Where the true loss has an atom at the VaR, a nested run sees only 1 / 2.4 of its bias.
_LEFT_AT_AN_ATOM = 1.4

E = TypeVar("E", bound=TailEstimate)
N = TypeVar("N", bound="NestedEstimate")


class NestedEstimate(TailEstimate):
    """A `TailEstimate` of a nested loss. Its standard errors leave out the bias.

    Attributes:
        var_bias: An estimate of how far the VaR lies above the true one, on average.
        es_bias: The same for ES.
        cost: How many cash flows were drawn, those of the present liability included.

    >>> option, method = cases.NestedOption().model(), methods.Nested(n_inner=16)
    >>> estimate = var_es(option, 0.975, key=jax.random.key(0), method=method)
    >>> print(bool(estimate.es_bias > estimate.es_stderr), Status(int(estimate.status)).name)
    True INNER_BIAS
    """

    var_bias: Array | None = None
    es_bias: Array | None = None
    # `es_bias` is the leading term itself, and may be taken off. Else it gives only the size.
    _bias_is_leading: bool = eqx.field(static=True, default=False, kw_only=True)

    def interval(self, confidence: float = 0.95) -> TailInterval:
        """Confidence intervals for VaR and ES, which allow for the bias.

        The bias is known only roughly, so it counts as one more error of its size, on both sides.
        """
        if self.var_bias is None or self.es_bias is None:
            return super().interval(confidence)
        zero, sizes = jnp.zeros_like(self.var), stop_gradient((self.var_bias, self.es_bias))
        # An unknown bias is a matter for the status.
        var_size, es_size = (jnp.abs(jnp.nan_to_num(size)) for size in sizes)
        widened = moved(dataclasses.replace(self, history=None), (zero, zero), (var_size, es_size))
        return TailEstimate.interval(widened, confidence)

    def _columns(self) -> Columns:
        biases = {"VaR bias": self.var_bias, "ES bias": self.es_bias}
        return super()._columns() | column("biases", biases, "{:.2g} / {:.2g}")


def flag_bias(estimate: N) -> N:
    """Doubt `estimate` if a bias is unknown, or larger than its standard error and rounding."""
    assert estimate.var_bias is not None and estimate.es_bias is not None
    rounding = 4 * jnp.finfo(estimate.es.dtype).eps * jnp.abs(estimate.es)
    is_small = jnp.abs(estimate.var_bias) <= estimate.var_stderr + rounding
    is_small &= jnp.abs(estimate.es_bias) <= estimate.es_stderr + rounding
    return with_fault(estimate, first_fault((~is_small, Status.INNER_BIAS)))


def less_present(estimate: E, present: Present) -> E:
    """`estimate`, less the present liability, with its noise and its cost."""
    present = stop_gradient(present)
    estimate = moved(estimate, (-present.mean, -present.mean), (present.stderr, present.stderr))
    estimate = with_cost(estimate, present.draws)
    return with_fault(estimate, first_fault((~jnp.isfinite(present.mean), Status.NAN_LOSS)))


def less_inner_bias(estimate: TailEstimate, scale: Array) -> tuple[Array, Array]:
    """For a mean over many runs: the ES less what is known of its bias, and the bias that is left.

    `scale` is that of the tail at the VaR.
    """
    if not isinstance(estimate, NestedEstimate) or estimate.es_bias is None:
        return estimate.es, jnp.zeros_like(estimate.es)
    bias = stop_gradient(estimate.es_bias)
    if not estimate._bias_is_leading:
        return estimate.es, bias
    # The next term is smaller by about the bias over that scale.
    return estimate.es - bias, bias * jnp.minimum(ratio(bias, 2 * scale), _LEFT_AT_AN_ATOM)
