"""Sums of a Poisson number of jumps, with counts that are correlated between members."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._autodiff import without_derivative
from jaxrisk._checks import as_key, as_positive, is_traced
from jaxrisk.noise._base import against
from jaxrisk.noise._continuous import Exponential, Gamma, Normal
from jaxrisk.noise._count_copula import calibrate, correlation_range, count_table, square_root
from jaxrisk.noise._protocol import is_noise, one_draw
from jaxrisk.noise._score import uses_scores

_MOST_RATE = 1e6
# Up to this many counts, going through them one by one beats a search or a gamma draw.
_FEW = 64
_NO_DERIVATIVE = (
    "`CompoundPoisson` has derivatives only by the parameters of continuous jumps: its counts move "
    "in steps. Take differences on one key."
)


class CompoundPoisson(eqx.Module):
    """For each member, the sum of a Poisson number of independent jumps.

    A Gaussian copula joins the counts (Kaakai, Matoussi and Tamtalini, 2024, section 3.2.2). It is
    calibrated when the noise is made, so `rate` and `correlation` cannot be traced.

    Args:
        rate: Each member's mean count: its intensity times the horizon. At most 10^6. One number
            gives a scalar draw.
        jumps: A noise for one jump: a scalar, or an entry for each member. By default each jump
            is 1, so a draw is the counts.
        correlation: The target for the counts: a matrix, or one number for all pairs. A target
            outside `correlation_range(rate)` is refused.

    >>> claims = noise.CompoundPoisson(rate=[1, 3], jumps=noise.Exponential(), correlation=0.5)
    >>> print(f"{claims.copula_correlation[0, 1]:.3f}")
    0.547
    """

    jumps: Any
    _least: Array
    _thresholds: Array
    _factor: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _most: int = eqx.field(static=True)

    def __init__(
        self,
        *,
        rate: Any,
        jumps: Any = None,
        correlation: Any = 0.0,
        dtype: DTypeLike | None = None,
    ) -> None:
        if is_traced((rate, correlation)):
            raise TypeError(
                "`rate` and `correlation` must be fixed numbers, since the copula is calibrated "
                "before the run. Make the noise outside `jit`, `vmap` and `grad`. For a derivative "
                "by a rate, draw a `noise.Poisson` count and a fixed number of jumps, and keep the "
                "first `count` of them in the loss."
            )
        rates = _as_rates(rate)
        jump_dtype = _checked_jumps(jumps, len(rates))
        dtype = jump_dtype if dtype is None else dtype
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(f"`dtype` must be a float type, got {dtype!r}.")
        least, thresholds = count_table(rates)
        factor = square_root(calibrate(rates, thresholds, _as_target(correlation, len(rates))))
        self.jumps, self.shape = jumps, np.shape(rate)
        self._least, self._thresholds, self._factor = (
            jnp.asarray(x, dtype) for x in (least, thresholds, factor)
        )
        length = thresholds.shape[1]
        self._most = length * (1 + int(np.ceil(least.max() / length)))

    @staticmethod
    def correlation_range(rate: Any) -> tuple[np.ndarray, np.ndarray]:
        """Matrices of the least and the greatest correlation that each pair of counts can have."""
        rates = _as_rates(rate)
        return correlation_range(rates, count_table(rates)[1])

    @property
    def copula_correlation(self) -> Array:
        """The correlation matrix of the normals behind the counts."""
        return jnp.matmul(self._factor, self._factor.T, precision="highest")

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        return self._sums(as_key(key), sample_shape).reshape((*sample_shape, *self.shape))

    def _sums(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Array:
        count_key, key = jax.random.split(key)
        counts, jumps = self._counts(self._standard.sample(count_key, sample_shape)), self._jumps
        if jumps is None:
            return counts
        if isinstance(jumps, Normal):
            return _normal_sum(jumps, counts, self._standard.sample(key, sample_shape))
        if isinstance(jumps, Gamma) or (isinstance(jumps, Exponential) and self._most > _FEW):
            return _gamma_sum(jumps, counts, key)
        shape = sample_shape if one_draw(jumps, key).shape else counts.shape
        keys = jax.random.split(key, self._most)
        return self._one_by_one(counts, lambda k: jumps.sample(keys[k], shape))

    @property
    def _words(self) -> int:
        """How many Sobol dimensions a member takes."""
        if self.jumps is None or isinstance(self.jumps, Normal):
            return 1 + (self.jumps is not None)
        if not hasattr(self.jumps, "_from_words") or hasattr(self.jumps, "_by_row"):
            raise TypeError(
                f"`Sobol` cannot draw {type(self.jumps).__name__} jumps. Take the `Sobol` off."
            )
        return 1 + self._most * self.jumps._words

    def _from_words(self, *words: Array) -> Array:
        by_member = (x.reshape(len(x), -1) for x in words)
        return self._sums_from_words(*by_member).reshape(words[0].shape)

    def _sums_from_words(self, count_words: Array, *words: Array) -> Array:
        counts, jumps = self._counts(self._standard._from_words(count_words)), self._jumps
        if jumps is None:
            return counts
        if isinstance(jumps, Normal):
            return _normal_sum(jumps, counts, self._standard._from_words(*words))
        by_jump = jnp.stack(words).reshape(self._most, -1, *counts.shape)
        return self._one_by_one(counts, lambda k: jumps._from_words(*by_jump[k]))

    @property
    def _standard(self) -> Normal:
        return Normal(len(self._least), dtype=self._least.dtype)

    @property
    def _jumps(self) -> Any:
        moves_in_steps = uses_scores(self.jumps)
        return without_derivative(self.jumps, _NO_DERIVATIVE) if moves_in_steps else self.jumps

    def _counts(self, independent: Array) -> Array:
        least, thresholds, factor = without_derivative(
            (self._least, self._thresholds, self._factor), _NO_DERIVATIVE
        )
        normals = jnp.matmul(independent, factor.T, precision="highest")
        if thresholds.shape[1] <= _FEW:
            passed = sum((normals > t).astype(least.dtype) for t in against(normals, *thresholds.T))
        else:
            passed = jax.vmap(jnp.searchsorted, (0, -1), -1)(thresholds, normals)
        return against(normals, least)[0] + jnp.asarray(passed, least.dtype)

    def _one_by_one(self, counts: Array, jump: Callable[[Array], Array]) -> Array:
        def add(k: Array, total: Array) -> Array:
            return total + jnp.where(k.astype(total.dtype) < counts, jump(k).astype(total.dtype), 0)

        return jax.lax.fori_loop(0, self._most, add, jnp.zeros_like(counts))


def _normal_sum(jumps: Normal, counts: Array, standard: Array) -> Array:
    loc, scale = (x.astype(counts.dtype) for x in against(counts, jumps.loc, jumps.scale))
    return counts * loc + jnp.sqrt(counts) * scale * standard


def _gamma_sum(jumps: Gamma | Exponential, counts: Array, key: PRNGKeyArray) -> Array:
    each = jumps.concentration if isinstance(jumps, Gamma) else jnp.ones(())
    each, rate = (x.astype(counts.dtype) for x in against(counts, each, jumps.rate))
    total = jax.random.gamma(key, jnp.maximum(counts, 1) * each, dtype=counts.dtype)
    return jnp.where(counts > 0, total / rate, 0)


def _as_rates(rate: Any) -> np.ndarray:
    as_positive("rate", rate, or_zero=True)
    rates = np.atleast_1d(np.asarray(rate, float))
    if rates.ndim != 1 or rates.size == 0 or rates.max() > _MOST_RATE:
        raise ValueError(
            f"`rate` must list one mean count for each member, at most {_MOST_RATE:g}; got {rate}."
        )
    return rates


def _checked_jumps(jumps: Any, members: int) -> DTypeLike:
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


def _as_target(correlation: Any, members: int) -> np.ndarray:
    target = np.asarray(correlation, float)
    if target.ndim == 0:
        target = np.where(np.eye(members), 1, target)
    if (
        target.shape != (members, members)
        or not np.allclose(target, target.T, rtol=0, atol=1e-6)
        or not np.allclose(np.diag(target), 1)
    ):
        raise ValueError(
            f"`correlation` must be a number, or a symmetric {members} by {members} matrix with "
            f"ones on its diagonal; got {correlation}."
        )
    return target
