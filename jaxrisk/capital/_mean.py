"""A weighted mean of capital over scenarios, with its error bar, its bias and its status.

Each scenario's figure holds its own chains' noise, so their spread counts outer and inner noise.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import (
    LANES,
    Columns,
    LaneErrors,
    Result,
    Status,
    column,
    critical_value,
    figure_columns,
    first_fault,
    key_column,
    stop_gradient,
)
from jaxrisk._summaries import is_unusable, ratio, skewed_interval, unit_for
from jaxrisk.capital._chains import Chains

# This and the shares below are judgements. With fewer scenarios, a skewed mean is far from normal.
_LEAST_SCENARIOS = 16
# Among thousands of chains some raise a false alarm. Doubt passes on from this share of capital.
_MOST_DOUBTFUL_SHARE = 0.25
# A short chain seldom sees that its tail is heavy, so that doubt needs a smaller share.
_MOST_HEAVY_SHARE = 0.05
# Of the variance: what one scenario may make, and the noise of one chain whose tail looks heavy.
_MOST_SCENARIO_SHARE = 0.7
_MOST_CHAIN_SHARE = 0.1


class ScenarioMean(Result):
    """What the results that average over scenarios share.

    Attributes:
        alpha: The levels.
        stderr: The standard error of the mean.
        bias: The likely size of its bias, which `stderr` leaves out.
        cost: The sum of the chains' costs.
    """

    alpha: Array
    stderr: Array
    bias: Array
    cost: Array
    _mean: Array
    _skewness: Array
    _degrees_of_freedom: int = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval (low, high), which allows for the scenarios' skew (Hall, 1992)."""
        z = critical_value(confidence, self._degrees_of_freedom)
        return skewed_interval(z, self._mean, self.stderr, self._skewness)

    def _columns_for(self, name: str) -> Columns:
        return (
            key_column("alpha", self.alpha)
            | figure_columns(name, self._mean, self.stderr, self.interval(0.95))
            | column("bias", self.bias, "{:.2g}")
        )


def pair_of(count: int) -> Array:
    """Each scenario's stratum. Strata hold two, and the last holds three if `count` is odd."""
    return jnp.minimum(jnp.arange(count, dtype=jnp.int32) // 2, count // 2 - 1)


def mean_over_scenarios(
    chains: Chains,
    weights: Array,
    alpha: Array,
    *,
    paired: bool = False,
    totals: Array | None = None,
) -> dict[str, Any]:
    """The fields of a `ScenarioMean`, for the sum over dates of `weights` times capital.

    `chains` and `weights` lead with the axes (scenario, date). A chain of weight 0 is ignored.
    Where the chains are only a part of each scenario's figure, `totals` holds those figures, and
    the chains give only the bias, the doubts and the cost.
    """
    weights = jnp.expand_dims(weights.astype(chains.es.dtype), range(2, chains.es.ndim))

    def weighted(x: Array) -> Array:
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(x), 0, x)

    totals = weighted(chains.es).sum(1) if totals is None else totals
    mean, count, runs = totals.mean(0), len(totals), len(weights)
    terms, noises, chain_biases, inner_biases = stop_gradient(
        [weighted(x) for x in (chains.es, chains.es_stderr, chains.chain_bias, chains.inner_bias)]
    )
    gaps = stop_gradient(totals - mean[None])
    unit = unit_for(jnp.max(jnp.abs(gaps), 0))
    gaps /= unit[None]
    square = jnp.sum(gaps**2, 0)
    variance = _within_pairs(gaps) if paired else square * (count / (count - 1))
    stderr = unit * jnp.sqrt(variance) / count

    chain_bias = jnp.abs(chain_biases).sum(1).mean(0)
    inner_bias = jnp.abs(inner_biases.sum(1).mean(0))
    rounding = 16 * jnp.finfo(mean.dtype).eps * jnp.abs(terms).sum(1).mean(0)
    is_biased = ~(chain_bias + inner_bias <= stderr + rounding)
    is_lopsided = (jnp.max(gaps**2, 0) > _MOST_SCENARIO_SHARE * square) & (stderr > rounding)
    own = first_fault(
        (~jnp.isfinite(mean + stderr), Status.INFINITE_LOSS),
        (is_biased & (chain_bias < inner_bias), Status.INNER_BIAS),
        (is_biased, Status.SHORT_CHAINS),
        (is_lopsided | (min(count, runs) < _LEAST_SCENARIOS), Status.FEW_SCENARIOS),
    )
    doubts = jnp.where(weights == 0, 0, chains.doubt)
    doubts = jnp.where(jnp.isfinite(weights), doubts, int(Status.NAN_LOSS))
    is_lumpy = jnp.max(jnp.abs(noises), (0, 1)) > _MOST_CHAIN_SHARE**0.5 * runs * stderr
    passed = _passed_on(doubts, terms, is_lumpy)
    status = jnp.where(passed > 0, passed, own)

    wipe = jnp.where(is_unusable(status), jnp.nan, jnp.ones_like(stderr))
    return {
        "status": status,
        "alpha": alpha,
        "stderr": stderr * wipe,
        "bias": (chain_bias + inner_bias) * wipe,
        "cost": chains.cost.sum(),
        "_mean": mean * wipe,
        "_skewness": ratio(jnp.sum(gaps**3, 0), square**1.5),
        "_lane_errors": _by_lane(gaps * unit[None] / count, stderr, paired),
    }


def _by_lane(gaps: Array, stderr: Array, paired: bool) -> dict[str, LaneErrors]:
    """For `combine`, the scenarios or their strata are dealt into the lanes in turn."""
    count = len(gaps)
    # The difference within a stratum has the variance of its sum, and a mean of zero.
    terms = gaps[0 : count - 1 : 2] - gaps[1:count:2] if paired else gaps
    if len(terms) < LANES:
        return {}
    lanes = jax.ops.segment_sum(terms, jnp.arange(len(terms), dtype=jnp.int32) % LANES, LANES)
    unbiasing = 1.0 if paired else (LANES / (LANES - 1)) ** 0.5
    return {"_mean": LaneErrors(unbiasing * jnp.moveaxis(lanes, 0, -1), stderr)}


def _within_pairs(gaps: Array) -> Array:
    """An unbiased estimate of the variance of the sum, where each stratum is sampled apart."""
    count = len(gaps)
    even = count - 3 * (count % 2)
    variance = jnp.sum((gaps[0:even:2] - gaps[1:even:2]) ** 2, 0)
    return variance + 3 * jnp.var(gaps[even:], 0, ddof=1) if count % 2 else variance


def _passed_on(doubts: Array, terms: Array, is_lumpy: Array) -> Array:
    """The status that the chains give their mean.

    One unusable chain is enough. Other doubts must be about a fair share of the capital.
    """
    doubts, sizes = (jax.lax.collapse(x, 0, 2) for x in (doubts, jnp.abs(terms)))
    fatal = jnp.max(jnp.where(is_unusable(doubts), doubts, 0), 0)
    # Where no chain has seen a loss, each counts alike.
    sizes = jnp.where(sizes.sum(0, keepdims=True) > 0, sizes, 1)
    shares = sizes / sizes.sum(0, keepdims=True)
    # A rare loss also looks heavy to a short chain, but its noise is spread over all the chains.
    looks_heavy = doubts == int(Status.HEAVY_TAIL)
    is_heavy = is_lumpy & (jnp.where(looks_heavy, shares, 0).sum(0) > _MOST_HEAVY_SHARE)
    is_doubtful = (doubts > 0) & ~looks_heavy
    is_shared = jnp.where(is_doubtful, shares, 0).sum(0) > _MOST_DOUBTFUL_SHARE
    shared = jnp.max(jnp.where(is_doubtful, doubts, 0), 0)
    rest = jnp.where(is_shared, shared, first_fault((is_heavy, Status.HEAVY_TAIL)))
    return jnp.where(fatal > 0, fatal, rest)
