"""Correlated normals."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrisk._core import (
    LabelKeys,
    Labelled,
    TableLike,
    as_key,
    is_traced,
    namespace,
    plain_labels,
    read,
    stop_gradient,
    to_float,
)
from jaxrisk.noise._laws._continuous import Normal

_HIGHEST = jax.lax.Precision.HIGHEST


class MultivariateNormal(eqx.Module):
    """A normal vector with this `covariance`, which may be singular, and the mean `loc`.

    Draws have derivatives by both. Data frames are matched by label, and a draw follows the order
    of the covariance's rows. Under `Sobol`, the principal components get the most even points.

    Attributes:
        loc: The mean of each entry.

    >>> pair = noise.MultivariateNormal([[1.0, 0.8], [0.8, 1.0]])
    >>> draws = pair.sample(jax.random.key(0), (100_000,))
    >>> print(f"{jnp.corrcoef(draws.T)[0, 1]:.1f}")
    0.8
    """

    loc: Float[Array, " entries"]
    _root: Float[Array, "entries entries"]
    _axes: Float[Array, "entries entries"]
    _labels: LabelKeys | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, covariance: TableLike, loc: TableLike = 0.0) -> None:
        table = square_table("covariance", covariance)
        mean = read("loc", loc)
        if mean.values.shape not in ((), table.values.shape[:1]):
            raise ValueError(
                f"`loc` must be a number or have shape {table.values.shape[:1]}, like a row of "
                f"`covariance`, got {mean.values.shape}."
            )
        self._root, self._axes = root_of(table)
        self._labels = plain_labels(table.axes[0] or (*mean.axes, None)[0])
        mean = mean.matched_to(table).array().astype(self._root.dtype)
        self.loc = jnp.broadcast_to(mean, self._root.shape[:1])

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one draw."""
        return self.loc.shape

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + self.shape`."""
        standard = Normal(self.shape, dtype=self.loc.dtype)
        draws = self._from_normals(standard.sample(as_key(key), (math.prod(sample_shape),)))
        return draws.reshape(*sample_shape, *self.shape)

    def log_prob(self, x: Array) -> Array:
        """The log density of each vector on the last axis. The covariance must not be singular."""
        rows = x.reshape(-1, len(self.loc)) - self.loc[None]
        squares = jnp.sum(jnp.linalg.solve(self._root, rows.T) ** 2, axis=0)
        scale = jnp.linalg.slogdet(self._root)[1] + len(self.loc) * math.log(2 * math.pi) / 2
        return (-squares / 2 - scale).reshape(x.shape[:-1])

    @property
    def _one_draw(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.loc.dtype)

    @property
    def _normals_shape(self) -> tuple[int, ...]:
        return self.shape

    def _from_normals(self, z: Array) -> Array:
        return self.loc[None] + jnp.dot(z.astype(self.loc.dtype), self._root.T, precision=_HIGHEST)

    def _leading_first(self, z: Array) -> Array:
        return jnp.dot(z, self._axes.T.astype(z.dtype), precision=_HIGHEST)


def square_table(name: str, matrix: TableLike) -> Labelled:
    """`matrix`, with its columns in the order of its rows. Labelled columns alone label both."""
    if isinstance(matrix, Labelled):
        return matrix
    table = read(name, matrix)
    shape = table.values.shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"`{name}` must be a square matrix, got shape {shape}.")
    rows, columns = table.axes
    if rows is None or rows.is_default:
        return table._replace(axes=(columns, columns))
    if columns is None or columns.is_default:
        return table._replace(axes=(rows, rows))
    return table.matched_to(table._replace(dims=None), (0, 0))


def root_of(table: Labelled) -> tuple[Array, Array]:
    """A matrix R with R R' = the table, and the axes of its correlation, from the largest down.

    R is the deviations times the symmetric root of the correlation, which moves smoothly with the
    matrix, and is as precise for a small variance as for a large one.
    """
    dtype, fixed = to_float(table.array()).dtype, not is_traced(table.values)
    matrix = np.asarray(table.values, float) if fixed else table.values.astype(dtype)
    xp, given = namespace(matrix), np.result_type(table.values.dtype, np.float32)
    slack = 8 * len(matrix) * max(float(np.finfo(given).eps), 1e-12)
    if fixed and not np.isfinite(matrix).all():
        raise ValueError(f"`{table.name}` must be finite, but it holds NaN or infinity.")

    variances = xp.diag(matrix)
    units = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation = matrix / units[:, None] / units[None]
    still = correlation if fixed else stop_gradient(correlation)
    lopsided = xp.abs(still - still.T).max()
    correlation = (correlation + correlation.T) / 2
    values, axes = xp.linalg.eigh((still + still.T) / 2)
    is_valid = (lopsided <= max(slack, 1e-6)) & (values[0] >= -slack) & (variances.min() >= 0)
    if fixed and not is_valid:
        if lopsided > max(slack, 1e-6):
            raise ValueError(f"`{table.name}` must be symmetric. Pass the matrix, not its root.")
        raise ValueError(
            f"`{table.name}` must be positive semidefinite, but its least eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.4g}. No variables have these correlations; replace "
            "the matrix by the nearest one that is valid."
        )

    roots = xp.sqrt(xp.where(values > slack / 8, values, 0))
    root = (axes * roots[None]) @ axes.T if fixed else _symmetric_root(correlation, roots, axes)
    root = xp.where(is_valid, xp.where(variances > 0, units, 0)[:, None] * root, np.nan)
    return jnp.asarray(root, dtype), jnp.asarray(axes[:, ::-1], dtype)


@jax.custom_jvp
def _symmetric_root(matrix: Array, roots: Array, axes: Array) -> Array:
    """Its derivative holds where eigenvalues repeat, unlike that of `eigh`."""
    return jnp.dot(axes * roots[None], axes.T, precision=_HIGHEST)


@_symmetric_root.defjvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    _, roots, axes = primals
    sums = roots[:, None] + roots[None]
    change = jnp.linalg.multi_dot([axes.T, tangents[0], axes], precision=_HIGHEST)
    change *= jnp.where(sums > 0, 1 / sums, 0)
    change = jnp.linalg.multi_dot([axes, change, axes.T], precision=_HIGHEST)
    return _symmetric_root(*primals), change
