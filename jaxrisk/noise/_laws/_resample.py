"""Rows of a table as a noise: historical simulation, and scenarios with probabilities.

Rows with weights are drawn by inversion, from one standard normal each: the line is cut so that
each row's piece has its probability. Normals keep their digits in both tails, so a tiny probability
at either end holds in float32, and Sobol points and importance sampling work as for any noise.
"""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from jaxrisk._core import (
    AnyArray,
    LabelKeys,
    Labelled,
    TableLike,
    as_floats,
    as_key,
    check_flag,
    is_traced,
    namespace,
    read,
    stop_gradient,
    without_derivative,
)
from jaxrisk.noise._generators._variates import normal_from_words, normal_tail
from jaxrisk.noise._laws._base import nan_unless
from jaxrisk.noise._laws._continuous import Normal
from jaxrisk.noise._protocol import parts_of, without_sobol
from jaxrisk.noise._score import Weighted, refusing_scores, unit_weights


class Resample(eqx.Module):
    """Rows of `data`, drawn with replacement: historical simulation.

    The loss of a `Model` may read a row of a table by the names of its `columns`. If a model draws
    nothing else, a tail with fewer than 25 rows due in it is `FEW_TAIL_DRAWS`, whatever `n` is.

    Args:
        data: An array or a table, with a row for each scenario.
        weights: One for each row, zero or positive, of any total. They are kept as probabilities,
            and a derivative by them is the score of the row that was drawn.
        exact: The rows are the whole law, as a list of scenarios is, and not a sample from it. So
            a tail of few rows is not doubted.

    Attributes:
        columns: The labels of the columns of `data`, if it has any.

    >>> crash = noise.Resample([0.0, 100.0], [0.99, 0.01], exact=True)
    >>> print(f"{var_es(Model(lambda x: x, crash), 0.9, key=jax.random.key(0)).check().es:.0f}")
    10
    """

    data: Array
    columns: LabelKeys | None = eqx.field(static=True, default=None)
    weights: Array | None = None
    exact: bool = eqx.field(static=True, default=False)
    # With weights: the rows in the order of their pieces, and the normals that part those.
    _order: Array | None = None
    _cuts: Array | None = None

    def __init__(
        self, data: TableLike, weights: TableLike | None = None, *, exact: bool = False
    ) -> None:
        check_flag("exact", exact)
        table = read("data", data)
        self.data, index = as_floats("data", table), table.axes[1] if len(table.axes) == 2 else None
        self.columns = None if index is None or index.is_default else index.plain_keys()
        if self.data.ndim == 0 or self.data.shape[0] == 0:
            raise ValueError(f"`data` must have at least one row, got shape {self.data.shape}.")
        self.exact, self.weights, self._order, self._cuts = bool(exact), None, None, None
        if weights is not None:
            probabilities = _probabilities(read("weights", weights), table)
            # Single numbers are taken in rising order, so that the draw is their quantile function.
            xp = namespace(table.values, probabilities)
            order = xp.argsort(table.values) if self.data.ndim == 1 else xp.arange(len(self.data))
            self.weights, self._order = jnp.asarray(probabilities), jnp.asarray(order, jnp.int32)
            self._cuts = stop_gradient(jnp.asarray(_cuts(xp.asarray(probabilities)[order])))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Rows, with `sample_shape` as their leading axes."""
        if self.weights is None:
            return self.data[jax.random.randint(as_key(key), sample_shape, 0, len(self.data))]
        draws, _ = refusing_scores(self)._scored_sample(as_key(key), math.prod(sample_shape))
        return draws.reshape((*sample_shape, *self.data.shape[1:]))

    @property
    def _normals_shape(self) -> tuple[int, ...]:
        return ()

    def _from_normals(self, z: Array) -> Array:
        """Single numbers are taken in rising order, so that this is their quantile function."""
        if self.weights is not None:
            return refusing_scores(self)._scored_from_normals(z)[0]
        rows, last = jnp.sort(self.data) if self.data.ndim == 1 else self.data, len(self.data) - 1
        from_end = jnp.minimum((normal_tail(z) * len(rows)).astype(jnp.int32), last)
        return rows[jnp.where(z > 0, last - from_end, from_end)]

    def _from_words(self, words: Array) -> Array:
        if self.weights is not None:
            return self._from_normals(normal_from_words(words, self.weights.dtype))
        # The high word of words x rows, from 16-bit halves: exact without 64-bit integers.
        (high, low), (many, few) = (words >> 16, words & 0xFFFF), divmod(len(self.data), 2**16)
        middle = high * few + ((low * few) >> 16)
        return self.data[high * many + (middle >> 16) + (((middle & 0xFFFF) + low * many) >> 16)]

    @property
    def _scored_sample(self) -> Callable[[PRNGKeyArray, int], Weighted]:
        """Runs look for this method to learn whether draws carry a score. Equal rows have none."""
        if self.weights is None:
            raise AttributeError("Rows without weights have no score.")
        standard = Normal(dtype=self.weights.dtype)
        return lambda key, size: self._scored_from_normals(standard.sample(key, (size,)))

    def _scored_from_normals(self, z: Array) -> Weighted:
        assert self.weights is not None and self._order is not None and self._cuts is not None
        rows = self._order[jnp.searchsorted(stop_gradient(self._cuts), z.astype(self._cuts.dtype))]
        draws = nan_unless(~jnp.isnan(self.weights[0]), self.data[rows])
        return draws, unit_weights(jnp.log(self.weights[rows])).astype(draws.dtype)

    def _refusing_scores(self, message: str) -> Self:
        if self.weights is None:
            return self
        return eqx.tree_at(lambda x: x.weights, self, without_derivative(self.weights, message))


def resampled_rows(noise: PyTree) -> Array | None:
    """How many rows of equal weight a noise's sample is worth, if it draws nothing else."""
    parts = parts_of(without_sobol(noise))[0]
    if len(parts) != 1 or not isinstance(part := parts[0], Resample) or part.exact:
        return None
    if part.weights is None:
        return jnp.asarray(float(len(part.data)))
    return 1 / jnp.sum(stop_gradient(part.weights) ** 2)


def _probabilities(given: Labelled, table: Labelled) -> AnyArray:
    """The weights over their total: fixed ones in float64, and NaN for bad traced ones."""
    if given.values.shape != (len(table.values),):
        raise ValueError(
            f"`weights` must have one entry for each of the {len(table.values):,} rows of `data`, "
            f"got shape {given.values.shape}."
        )
    given = given.matched_to(table, [0])
    if is_traced(given.values):
        weights = as_floats("weights", given)
        return nan_unless(jnp.all((weights >= 0) & (weights < jnp.inf)), weights / weights.sum())
    weights = np.asarray(given.values, float)
    if not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise ValueError(
            "`weights` must be finite, zero or positive, and not all zero. They run from "
            f"{weights.min():g} to {weights.max():g}."
        )
    return weights / weights.sum()


def _cuts(probabilities: AnyArray) -> AnyArray:
    """The normal quantile after each row, from the nearer end. The last is infinite."""
    xp = namespace(probabilities)
    probabilities, ndtri = (
        (probabilities, special.ndtri)
        if xp is np
        else (stop_gradient(probabilities), jax_special.ndtri)
    )
    below, above = xp.cumsum(probabilities), xp.cumsum(probabilities[::-1])[::-1]
    above = xp.append(above[1:], 0)
    return xp.where(below < above, ndtri(below), -ndtri(above))
