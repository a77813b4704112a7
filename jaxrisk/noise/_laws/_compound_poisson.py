"""Sums of a Poisson number of jumps, with counts that are correlated between members."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrisk._core import TableLike, as_key, is_traced, read, stop_gradient, without_derivative
from jaxrisk.noise._adapters._traced import traced_noise
from jaxrisk.noise._generators._threefry import keys_from_numbers, split_key
from jaxrisk.noise._laws._base import check_float_type, nan_unless
from jaxrisk.noise._laws._continuous import Normal
from jaxrisk.noise._laws._count_copula import (
    as_rates,
    correlation_range,
    count_table,
    fit_copula,
    joined_counts,
)
from jaxrisk.noise._laws._discrete import Poisson
from jaxrisk.noise._laws._jump_sums import in_one_draw, sum_in_one_draw, sum_of_first, sum_of_jumps
from jaxrisk.noise._laws._labels import in_order_of_table
from jaxrisk.noise._protocol import NoisePart, from_normals, is_noise, normals_shape, one_draw
from jaxrisk.noise._score import Weighted, product_of, refusing_scores, with_scores

# How many jumps of each member have normals of their own: at most, and if the rate is traced.
_MOST_LISTED, _LISTED_IF_TRACED = 2048, 256
_NO_DERIVATIVE = (
    "Correlated counts have no derivative by `rate` or `correlation`, since their copula is "
    "calibrated before the run. Take differences on one key."
)


class CompoundPoisson(eqx.Module):
    """For each member, the sum of a Poisson number of independent jumps.

    A Gaussian copula joins the counts (Kaakai, Matoussi and Tamtalini, 2024, section 3.2.2). It is
    calibrated when the noise is made, so `correlation` cannot be traced, and `rate` only if there
    is no correlation. The derivative by the rate is then the score of the counts.

    Args:
        rate: Each member's mean count: its intensity times the horizon. One number gives a
            scalar draw. Correlated counts have rates of at most 10^6.
        jumps: A noise for one jump: a scalar, or an entry for each member. By default each jump
            is 1, so a draw is the counts.
        correlation: The target for the counts: a matrix, or one number for all pairs. A target
            outside `correlation_range(rate)` is refused.

    Attributes:
        shape: That of one draw, which is that of `rate`.

    >>> claims = noise.CompoundPoisson(rate=[1, 3], jumps=noise.Exponential(), correlation=0.5)
    >>> print(f"{claims.copula_correlation[0, 1]:.3f}")
    0.547
    """

    jumps: NoisePart
    # The copula of correlated counts. Independent ones have a `rate` instead.
    _least: Array | None
    _thresholds: Array | None
    _factor: Array | None
    shape: tuple[int, ...] = eqx.field(static=True)
    # A bound on the counts, or 0 if none is known.
    _most: int = eqx.field(static=True)
    rate: Array | None = None

    def __init__(
        self,
        *,
        rate: TableLike,
        jumps: NoisePart = None,
        correlation: TableLike = 0.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        rates = read("rate", rate)
        if rates.values.ndim == 1:
            jumps = in_order_of_table("jumps", jumps, rates)
        self.jumps, self.shape = jumps, rates.values.shape
        if len(self.shape) > 1 or self._members == 0:
            raise ValueError(f"`rate` must list one mean count for each member, got {rate}.")
        jump_dtype = _checked_jumps(jumps, self._members)
        check_float_type(dtype := jump_dtype if dtype is None else dtype)
        copula = fit_copula(rates, correlation)
        self._least, self._thresholds, self._factor = (
            (None,) * 3 if copula is None else (jnp.asarray(x, dtype) for x in copula)
        )
        self.rate = Poisson(rate=rates, dtype=dtype).rate if copula is None else None
        known = stop_gradient(rates.values) if is_traced(rates.values) else rates.values
        largest = None if is_traced(known) else float(np.max(known))
        # Few bounds, since each compiles anew.
        self._most = 0 if largest is None else 1 << math.ceil(math.log2(_bound(max(0, largest))))

    @staticmethod
    def correlation_range(rate: TableLike) -> tuple[np.ndarray, np.ndarray]:
        """Matrices of the least and the greatest correlation that each pair of counts can have."""
        rates = as_rates(rate)
        return correlation_range(rates, count_table(rates)[1])

    @property
    def copula_correlation(self) -> Float[Array, "members members"]:
        """The correlation matrix of the normals behind the counts."""
        if self._factor is None:
            return jnp.eye(self._members, dtype=self._dtype)
        return jnp.matmul(self._factor, self._factor.T, precision="highest")

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        noise = refusing_scores(traced_noise(self, key))
        sums, _ = noise._scored_sample(as_key(key), math.prod(sample_shape))
        return sums.reshape((*sample_shape, *self.shape))

    def _scored_sample(self, key: PRNGKeyArray, size: int) -> Weighted:
        (count_key, key), standard = split_key(key, 2), Normal(self._members, dtype=self._dtype)
        counts, weights = self._counts(standard.sample(count_key, (size,)))
        if self.jumps is None:
            return self._shaped(counts, counts), weights
        if in_one_draw(self.jumps):
            sums = sum_in_one_draw(self.jumps, counts, standard.sample(key, (size,)))
            return self._shaped(counts, sums), weights
        sums, jump_weights = sum_of_jumps(traced_noise(self.jumps, key), counts, key, self._most)
        return self._shaped(counts, sums), product_of(weights, jump_weights)

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        """One normal for each count, then those of each member's first jump, second jump, ..."""
        if self.jumps is None or in_one_draw(self.jumps):
            return (self._members * (1 if self.jumps is None else 2),)
        if (each := normals_shape(self.jumps)) is None:
            return None
        shared = math.prod(one_draw(self.jumps, jax.random.key(0)).shape)
        return (self._members + self._listed * math.prod(each) * self._members // shared,)

    def _from_normals(self, z: Array) -> Array:
        return refusing_scores(self)._scored_from_normals(z)[0]

    def _scored_from_normals(self, z: Array) -> Weighted:
        counts, weights = self._counts(z[:, : self._members])
        if self.jumps is None:
            return self._shaped(counts, counts), weights
        if in_one_draw(self.jumps):
            sums = sum_in_one_draw(self.jumps, counts, z[:, self._members :].astype(self._dtype))
            return self._shaped(counts, sums), weights
        sums, jump_weights = sum_of_first(counts, *self._listed_jumps(z))
        weights = product_of(weights, jump_weights)
        if self._listed != self._most:
            # The jumps past the list are drawn from a key, which the digits of two normals make.
            keys, left = keys_from_numbers(z[:, 0], z[:, -1]), (counts - self._listed)[:, None]
            rest, jump_weights = jax.vmap(
                lambda left, key: sum_of_jumps(self.jumps, left, key, self._most)
            )(left, keys)
            sums += rest[:, 0]
            weights = product_of(weights, None if jump_weights is None else jump_weights[:, 0])
        elif self.rate is not None:
            # A rate that was replaced after the noise was made may have outgrown the list.
            sums = nan_unless(_bound(self.rate) <= self._most + 1, sums)
        return self._shaped(counts, sums), weights

    def _listed_jumps(self, z: Array) -> Weighted:
        each = z[:, self._members :].reshape(-1, *(normals_shape(self.jumps) or ()))
        jumps, weights = with_scores(self.jumps, lambda jumps: from_normals(jumps, each))
        return jumps.reshape(len(z), self._listed, self._members), weights

    def _counts(self, z: Array) -> Weighted:
        if self.rate is not None:
            counts = Poisson(self._members, rate=0.0, dtype=self._dtype)._with(rate=self.rate)
            return with_scores(counts, lambda counts: counts._from_normals(z))
        least, thresholds, factor = without_derivative(
            (self._least, self._thresholds, self._factor), _NO_DERIVATIVE
        )
        return joined_counts(least, thresholds, factor, z.astype(self._dtype)), None

    def _shaped(self, counts: Array, sums: Array) -> Array:
        return nan_unless(counts >= 0, sums).reshape(len(sums), *self.shape)

    def _refusing_scores(self, message: str) -> Self:
        if self.rate is None:
            return self
        return eqx.tree_at(lambda noise: noise.rate, self, without_derivative(self.rate, message))

    @property
    def _one_draw(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self._dtype)

    @property
    def _members(self) -> int:
        return math.prod(self.shape)

    @property
    def _listed(self) -> int:
        return min(self._most, _MOST_LISTED) or _LISTED_IF_TRACED

    @property
    def _dtype(self) -> np.dtype:
        return jax.tree.leaves((self.rate, self._least))[0].dtype


def _bound(rate: Any) -> Any:
    """A count that is passed less often than a normal passes 8, by Cornish and Fisher."""
    return rate + 8 * rate**0.5 + 10.5


def _checked_jumps(jumps: NoisePart, members: int) -> DTypeLike:
    """The dtype that the jumps call for."""
    if jumps is None:
        return float
    if not is_noise(jumps) or hasattr(jumps, "_draw_lane"):
        raise TypeError(
            f"`jumps` must be one noise with independent draws, got {jumps!r}. "
            "Try `noise.Exponential(rate=2.0)`; a `Sobol` goes round the whole."
        )
    draw = one_draw(jumps, jax.random.key(0))
    if draw.shape not in ((), (members,)):
        raise ValueError(
            f"`jumps` must draw a scalar or one entry for each of the {members} rates, "
            f"got shape {draw.shape}."
        )
    return draw.dtype if draw.dtype.kind == "f" else float
