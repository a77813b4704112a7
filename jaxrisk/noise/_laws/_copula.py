"""Any marginals, tied together by a Gaussian or a Student copula."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    Index,
    LabelKeys,
    Labelled,
    ScalarLike,
    TableLike,
    as_floats,
    as_key,
    is_traced,
    plain_labels,
    without_derivative,
)
from jaxrisk.noise._adapters._scipy import Tabulated
from jaxrisk.noise._adapters._traced import may_have_normals, traced_noise
from jaxrisk.noise._generators._variates import FLOAT64_REACH
from jaxrisk.noise._laws._continuous import Gamma, Normal, StudentT
from jaxrisk.noise._laws._labels import in_order_of_table, labels_of
from jaxrisk.noise._laws._multivariate import MultivariateNormal, square_table
from jaxrisk.noise._protocol import (
    NoisePart,
    from_normals,
    is_noise,
    is_scipy,
    name_of,
    normals_shape,
    one_draw,
)
from jaxrisk.noise._quantiles._surface import chebyshev_sum
from jaxrisk.noise._score import uses_scores

# The terms of the polynomial in `_normal_scores`.
_TERMS = 20
_NO_DERIVATIVE = (
    "A marginal of this `Copula` moves in steps, so its draws have no derivative by its own "
    "parameters or by the copula's. Take differences on one key."
)


class Copula(eqx.Module):
    """A vector whose entries have these `marginals`, and the ranks of correlated normals.

    With `df` they have the ranks of a Student vector, whose extremes come together. Draws have
    derivatives by the correlation, by `df` and by the parameters of continuous marginals.

    Args:
        correlation: A matrix or a data frame. It may be singular.
        marginals: A list with a law for each entry, or a dict that is matched to the correlation's
            labels. Or one law for all, or one whose draw is the whole vector, which is matched too
            if its parameters are series. A law is a noise with a quantile function, a NumPyro
            distribution with `icdf`, or a frozen SciPy law.
        df: The degrees of freedom of a Student copula, at least 1.

    >>> from scipy import stats
    >>> lines = noise.Copula([[1, 0.5], [0.5, 1]], [stats.lognorm(1.0), noise.Exponential()], df=4)
    >>> lines.sample(jax.random.key(0), (3,)).shape
    (3, 2)
    """

    marginals: list[NoisePart]
    df: Array | None
    _normal: MultivariateNormal

    def __init__(
        self, correlation: TableLike, marginals: PyTree, df: ScalarLike | None = None
    ) -> None:
        table = square_table("correlation", correlation)
        if not is_traced(table.values) and not np.allclose(np.diag(table.values), 1, atol=1e-6):
            raise ValueError(
                f"`correlation` must have ones on its diagonal, got {np.diag(table.values)}. "
                "Divide a covariance by the deviations."
            )
        own = _labels_of_marginals(marginals)
        if own and len(own) == len(table.values) and plain_labels(table.axes[0]) is None:
            table = table._replace(axes=(Index(own), Index(own)))
        self._normal = MultivariateNormal(table)
        self.marginals = [_as_marginal(law) for law in _in_order(marginals, table)]
        self.df = None if df is None else as_floats("df", df).astype(self._normal.loc.dtype)
        if self.df is not None and (
            self.df.ndim or not (is_traced(df) or 1 <= float(df or 0) < np.inf)
        ):
            raise ValueError(
                f"`df` must be one finite number of at least 1, got {df}. Leave it out for a "
                "Gaussian copula."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one draw."""
        return self._normal.shape

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        standard, key = Normal(self._normals_shape, dtype=self._normal.loc.dtype), as_key(key)
        draws = traced_noise(self, key)._from_normals(
            standard.sample(key, (math.prod(sample_shape),))
        )
        return draws.reshape(*sample_shape, *self.shape)

    @property
    def _labels(self) -> LabelKeys | None:
        return self._normal._labels

    @property
    def _one_draw(self) -> jax.ShapeDtypeStruct:
        return self._normal._one_draw

    @property
    def _normals_shape(self) -> tuple[int, ...]:
        """A Student copula's first normal gives its common scale."""
        return (self.shape[0] + (self.df is not None),)

    def _leading_first(self, z: Array) -> Array:
        first = int(self.df is not None)
        return jnp.hstack([z[:, :first], self._normal._leading_first(z[:, first:])])

    def _from_normals(self, z: Array) -> Array:
        z = z.astype(self._normal.loc.dtype)
        scores = self._normal._from_normals(z[:, int(self.df is not None) :])
        if self.df is not None:
            mixing = Gamma(concentration=self.df / 2, rate=self.df / 2)._from_standard(-z[:, 0])
            scores = _normal_scores(scores * jax.lax.rsqrt(mixing)[:, None], self.df)
        if len(self.marginals) > 1:
            columns = zip(self.marginals, jnp.unstack(scores, axis=1), strict=True)
            return jnp.stack([_quantiles(*pair) for pair in columns], axis=1)
        if normals_shape(self.marginals[0]) == ():
            return _quantiles(self.marginals[0], scores.ravel()).reshape(scores.shape)
        return _quantiles(self.marginals[0], scores)


def _quantiles(law: NoisePart, z: Array) -> Array:
    if not (normals_shape(law) == z.shape[1:] == one_draw(law, jax.random.key(0)).shape):
        raise _no_quantile(law)
    if uses_scores(law):
        law, z = without_derivative((law, z), _NO_DERIVATIVE)
    return from_normals(law, z).astype(z.dtype)


def _normal_scores(t: Array, df: Array) -> Array:
    """The normals with the ranks of these Student draws.

    They are nearly u = sqrt(df log(1 + t^2 / df)), and a polynomial in u gives the factor left.
    """

    def nearly(t: Array) -> Array:
        square = jnp.clip(t * t / df, 1e-20, float(jnp.finfo(t.dtype).max))
        return t * jnp.sqrt(jnp.log1p(square) / square)

    nodes = FLOAT64_REACH * (1 + np.polynomial.chebyshev.chebpts1(_TERMS).astype(t.dtype)) / 2
    nodes = jnp.asarray(nodes)
    known = nearly(StudentT(df=jnp.where(df >= 1, df, jnp.nan))._from_standard(nodes))
    angles = jnp.arccos(2 * known / (1.001 * known[-1]) - 1)
    basis = jnp.cos(angles[:, None] * jnp.arange(_TERMS, dtype=t.dtype)[None])
    terms = jnp.linalg.solve(basis, nodes / known)
    u = nearly(t)
    return u * chebyshev_sum(terms, jnp.minimum(2 * jnp.abs(u) / (1.001 * known[-1]) - 1, 1))


def _is_by_label(marginals: object) -> bool:
    """Whether it is a dict or a pandas series of laws."""
    return isinstance(marginals, Mapping) or hasattr(marginals, "to_dict")


def _labels_of_marginals(marginals: PyTree) -> LabelKeys | None:
    if _is_by_label(marginals):
        return plain_labels(Index(tuple(marginals.keys())))
    return labels_of(marginals)


def _in_order(marginals: PyTree, table: Labelled) -> list[Any]:
    count = len(table.values)
    if is_noise(marginals):
        return [in_order_of_table("marginals", marginals, table)]
    if _is_by_label(marginals):
        laws = dict(marginals.items())
        places = Labelled("marginals", np.arange(len(laws)), (Index(tuple(laws)),))
        if table.axes[0] is not None and not table.axes[0].is_default:
            places = places.matched_to(table)
        marginals = [list(laws.values())[i] for i in places.values]
    if not isinstance(marginals, list | tuple) or len(marginals) != count:
        raise ValueError(
            f"`marginals` must hold a law for each of the {count} rows of `correlation`, got "
            f"{marginals!r:.200}."
        )
    return list(marginals)


def _as_marginal(law: NoisePart) -> Any:
    if is_scipy(law):
        return Tabulated.of(law)
    if not (is_noise(law) and may_have_normals(law)):
        raise _no_quantile(law)
    return law


def _no_quantile(law: NoisePart) -> TypeError:
    return TypeError(
        f"Each of `marginals` must draw one number by a quantile function, and {name_of(law)} does "
        "not. Take a noise like `noise.Gamma`, a distribution with `icdf`, or a frozen SciPy law."
    )
