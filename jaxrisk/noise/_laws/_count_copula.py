"""Poisson counts joined by a Gaussian copula, calibrated on the host to a target correlation.

A count is the number of its thresholds that a standard normal passes. So the covariance of two
counts, equation (3.6) of Kaakai, Matoussi and Tamtalini (2024), is a sum of bivariate normal
probabilities. Mehler's formula turns that sum into a power series in the normals' correlation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special, stats

from jaxrisk._core import Labelled, TableLike, as_positive, is_traced, read
from jaxrisk.noise._laws._base import expand_like
from jaxrisk.noise._laws._multivariate import square_table

# Counts rarer than this are left out, at either end.
_RAREST = 1e-14
# The terms of Mehler's series, and the bisections of it, which leave an error of 1.5e-11.
_TERMS, _HALVINGS = 1024, 36
# A target may pass the range that can be reached by this much, as one rounded to float32 does.
_SLACK = 1e-6
# A table has about 15 sqrt(rate) thresholds for each member, so this bounds its size.
_MOST_RATE = 1e6
# Up to this many thresholds, going through them one by one beats a search.
_FEW = 64


def fit_copula(rate: Labelled, correlation: TableLike) -> tuple[np.ndarray, ...] | None:
    """The arguments of `joined_counts`, or None if the counts are independent."""
    given = read("correlation", correlation)
    if not is_traced(given.values):
        if given.values.shape == (rate.values.size,) * 2 and rate.values.ndim == 1:
            given = square_table("correlation", correlation).matched_to(rate, [0, 0])
        target = _as_target(given.values, rate.values.size)
        if not np.triu(target, 1).any():
            return None
        if not is_traced(rate.values):
            rates = as_rates(rate)
            least, thresholds = count_table(rates)
            return least, thresholds, square_root(calibrate(rates, thresholds, target))
    raise TypeError(
        "`correlation`, and the `rate` of correlated counts, must be fixed numbers, since the "
        "copula is calibrated before the run. Make the noise outside `jit`, `vmap` and `grad`."
    )


def joined_counts(
    least: Array, thresholds: Array, factor: Array, independent: Float[Array, "draws members"]
) -> Float[Array, "draws members"]:
    normals = jnp.matmul(independent, factor.T, precision="highest")
    if thresholds.shape[1] <= _FEW:
        passed = sum((normals > t).astype(least.dtype) for t in expand_like(normals, *thresholds.T))
    else:
        passed = jax.vmap(jnp.searchsorted, (0, -1), -1)(thresholds, normals)
    return expand_like(normals, least)[0] + jnp.asarray(passed, least.dtype)


def as_rates(rate: TableLike) -> np.ndarray:
    as_positive("rate", rate, or_zero=True)
    rates = np.atleast_1d(np.asarray(read("rate", rate).values, float))
    if rates.ndim != 1 or rates.size == 0 or rates.max() > _MOST_RATE:
        raise ValueError(
            f"`rate` must list one mean count for each member, at most {_MOST_RATE:g} if they are "
            f"correlated; got {rates}."
        )
    return rates


def _as_target(correlation: TableLike, members: int) -> np.ndarray:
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


def count_table(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member's least count, and in its row the normal thresholds of the counts above that."""
    least = np.maximum(stats.poisson.ppf(_RAREST, rates), 0)
    span = np.max(stats.poisson.isf(_RAREST, rates) - least)
    # Few lengths, since each compiles anew.
    length = 1 << int(np.ceil(np.log2(max(span, 8))))
    counts, rates = least[:, None] + np.arange(length), rates[:, None]
    below, above = stats.poisson.cdf(counts, rates), stats.poisson.sf(counts, rates)
    return least, np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))


def correlation_range(rates: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inequality (3.7): the correlations of countermonotone and of comonotone counts."""
    above = special.ndtr(-thresholds)
    means = above.sum(1)

    def overlaps(row: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """For each row of `chances`, the sum of min(p, q) over p in it and q in `row`."""
        rising = row[::-1]
        smaller = np.searchsorted(rising, chances)
        return np.sum(np.append(0, rising.cumsum())[smaller] + chances * (len(row) - smaller), 1)

    together = np.stack([overlaps(row, above) for row in above])
    apart = np.stack([row.sum() * len(row) - overlaps(row, 1 - above) for row in above])
    scale = np.sqrt(np.outer(rates, rates))
    low, high = (
        np.clip((x - np.outer(means, means)) / np.where(scale > 0, scale, np.inf), -1, 1)
        for x in (apart, together)
    )
    np.fill_diagonal(low, 1)
    np.fill_diagonal(high, 1)
    return low, high


def calibrate(rates: np.ndarray, thresholds: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The normals' correlation matrix that gives the counts the `target` one."""
    pairs = np.nonzero(np.triu(target, 1))
    matrix = np.eye(len(rates))
    wanted = target[pairs]
    low, high = (bound[pairs] for bound in correlation_range(rates, thresholds))
    for k in np.flatnonzero((wanted < low - _SLACK) | (wanted > high + _SLACK))[:1]:
        i, j = pairs[0][k], pairs[1][k]
        raise ValueError(
            f"`correlation` of {wanted[k]:g} cannot be reached by members {i} and {j}: counts with "
            f"rates {rates[i]:g} and {rates[j]:g} allow only {low[k]:.4f} to {high[k]:.4f}."
        )

    terms = _hermite_terms(thresholds)
    series = terms[:, pairs[0]] * terms[:, pairs[1]] / np.sqrt(rates[pairs[0]] * rates[pairs[1]])
    # What the series leaves out matters only next to -1 and 1, where the sums are known.
    even = (high + low) / 2 - series[1::2].sum(0)
    odd = (high - low) / 2 - series[::2].sum(0)
    found = np.zeros_like(wanted)
    for halving in range(1, _HALVINGS + 1):
        reached = found * np.polyval(series[::-1], found)
        reached += (even + odd * found) * found ** (4 * _TERMS)
        found += np.sign(wanted - reached) * 0.5**halving
    matrix[pairs] = matrix[pairs[::-1]] = found
    return matrix


def square_root(matrix: np.ndarray) -> np.ndarray:
    """F with F F' = `matrix`, its largest columns first, which suits Sobol points."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_SLACK * len(matrix):
        raise ValueError(
            "`correlation` can be reached by each pair of members, but not by all at once: the "
            f"Gaussian copula would need a matrix with the eigenvalue {values[0]:.3g}. "
            "Move the correlations toward zero."
        )
    factor = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


def _hermite_terms(thresholds: np.ndarray) -> np.ndarray:
    """Row j - 1 holds each count's coefficient on the j-th orthonormal Hermite polynomial."""
    at = np.clip(thresholds, -40, 40)
    previous, current, rows = np.zeros_like(at), stats.norm.pdf(at), []
    for j in range(1, _TERMS + 1):
        rows.append(current.sum(1) / np.sqrt(j))
        previous, current = current, (at * current - np.sqrt(j - 1) * previous) / np.sqrt(j)
    return np.array(rows)
