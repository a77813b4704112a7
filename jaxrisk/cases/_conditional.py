"""Losses whose VaR and ES given a state are known in closed form, to try learners on."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._model import Model
from jaxrisk.noise import Normal


class ConditionalCase(eqx.Module):
    """A state, and a loss that rises with one standard normal shock.

    Attributes:
        columns: The length of a state.
    """

    columns: eqx.AbstractVar[int]

    @abc.abstractmethod
    def state(self, normals: Array) -> Array:
        """One state, from `columns` standard normals."""

    @abc.abstractmethod
    def loss(self, x: Array, shock: Array) -> Array:
        """The loss in one state."""

    @abc.abstractmethod
    def _mean_beyond(self, x: Array, shock: Array) -> Array:
        """The mean loss in one state, given a shock above this one."""

    def __call__(self, draw: tuple[Array, Array]) -> tuple[Array, Array]:
        x = self.state(draw[0])
        return x, self.loss(x, draw[1])

    def simulator(self) -> Model:
        """Fresh rows, for the learners."""
        return Model(self, (Normal(self.columns), Normal()))

    @eqx.filter_jit
    def sample(self, key: PRNGKeyArray, n: int) -> tuple[Array, Array, Array]:
        """`n` states, and for each two losses that are independent given the state."""
        normals = jax.random.normal(key, (n, self.columns + 2))
        x = jax.vmap(self.state)(normals[:, 2:])
        return x, jax.vmap(self.loss)(x, normals[:, 0]), jax.vmap(self.loss)(x, normals[:, 1])

    def exact(self, x: Any, alpha: float | Array) -> tuple[Array, Array]:
        """VaR and ES at one level, for each row of `x`."""
        return self._exact(jnp.asarray(x), jnp.asarray(1 - alpha))

    @eqx.filter_jit
    def _exact(self, x: Array, tail: Array) -> tuple[Array, Array]:
        shock = -ndtri(tail)
        return jax.vmap(lambda row: (self.loss(row, shock), self._mean_beyond(row, shock)))(x)


class GaussianToy(ConditionalCase):
    """Section 6 of Barrera et al. (2022): Y is N(P(X), Q(X)^2), with X standard normal.

    P and Q are polynomials of degree 2. Each is held as an upper triangle, whose entry (i, j) is
    the coefficient of x_i x_j, with x_0 = 1.

    Attributes:
        mean: The coefficients of P.
        deviation: The coefficients of Q.

    >>> toy = cases.GaussianToy.draw(jax.random.key(0), columns=3)
    >>> x, y, twin = toy.sample(jax.random.key(1), 10_000)
    >>> print(f"{(y > toy.exact(x, 0.9)[0]).mean():.1f}")
    0.1
    """

    mean: Array
    deviation: Array

    @classmethod
    def draw(cls, key: PRNGKeyArray, columns: int = 25) -> Self:
        """The paper's case, with standard normal coefficients."""
        return cls(*jnp.triu(jax.random.normal(key, (2, columns + 1, columns + 1))))

    @property
    def columns(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The length of a state."""
        return len(self.mean) - 1

    def state(self, normals: Array) -> Array:
        return normals

    def loss(self, x: Array, shock: Array) -> Array:
        terms = jnp.concatenate([jnp.ones(1, x.dtype), x])
        mean, deviation = (
            jnp.sum(terms * jnp.matmul(triangle, terms, precision="highest"))
            for triangle in (self.mean, self.deviation)
        )
        return mean + jnp.abs(deviation) * shock

    def _mean_beyond(self, x: Array, shock: Array) -> Array:
        return self.loss(x, norm.pdf(shock) / ndtr(-shock))


class InsuranceClaims(ConditionalCase):
    """Lognormal claims, with a log deviation from 0.3 to 0.9.

    The columns are the sum insured, an age in whole years, a coastal flag, a building's height and
    a deductible. Any others are idle.

    >>> x, y, twin = cases.InsuranceClaims().sample(jax.random.key(0), 1000)
    >>> x.shape, y.shape
    ((1000, 12), (1000,))
    """

    columns: int = eqx.field(static=True, default=12)

    def state(self, normals: Array) -> Array:
        z = normals
        coastal = jnp.where(z[2] > 0.5, 1, 0).astype(z.dtype)
        live = [2e5 * jnp.exp(0.5 * z[0]), jnp.floor(18 + 62 * ndtr(z[1])), coastal]
        return _with_idle([*live, 12 + 3 * z[3], 2000 * ndtr(z[4])], z)

    def loss(self, x: Array, shock: Array) -> Array:
        median, width = self._law(x)
        return median * jnp.exp(width * shock) - x[4]

    def _mean_beyond(self, x: Array, shock: Array) -> Array:
        median, width = self._law(x)
        return median * jnp.exp(width**2 / 2) * ndtr(width - shock) / ndtr(-shock) - x[4]

    def _law(self, x: Array) -> tuple[Array, Array]:
        insured, age, coastal, height = x[:4]
        median = 0.6 * insured**0.75 * (1 + ((age - 45) / 40) ** 2) * (1 + 0.3 * coastal)
        return median, 0.3 + 0.6 * jax.nn.sigmoid((height - 12) / 3 + coastal - 0.5)


class TradingDesk(ConditionalCase):
    """Tukey's g-and-h losses, with a skew g from 0.05 to 0.55 and a tail weight h up to 0.2.

    The columns are a volatility, a position, a spread in basis points, a momentum and the days to
    an expiry. Any others are idle.

    >>> x, y, twin = cases.TradingDesk().sample(jax.random.key(0), 1000)
    >>> x.shape, y.shape
    ((1000, 20), (1000,))
    """

    columns: int = eqx.field(static=True, default=20)

    def state(self, normals: Array) -> Array:
        z = normals
        live = [0.2 * jnp.exp(0.3 * z[0]), 5e6 * z[1], 120 + 25 * (0.6 * z[0] + 0.8 * z[2])]
        return _with_idle([*live, 0.01 * z[3], jnp.ceil(90 * ndtr(z[4]))], z)

    def loss(self, x: Array, shock: Array) -> Array:
        centre, scale, g, h = self._law(x)
        return centre + scale * jnp.expm1(g * shock) / g * jnp.exp(h * shock**2 / 2)

    def _mean_beyond(self, x: Array, shock: Array) -> Array:
        centre, scale, g, h = self._law(x)
        root = jnp.sqrt(1 - h)
        tilted = jnp.exp(g**2 / (2 * (1 - h))) * ndtr(g / root - root * shock)
        return centre + scale * (tilted - ndtr(-root * shock)) / (g * root * ndtr(-shock))

    def _law(self, x: Array) -> tuple[Array, Array, Array, Array]:
        volatility, position, spread, momentum, days = x[:5]
        scale = volatility / 16 * jnp.hypot(position, 3e6)
        skew = 0.3 + 0.25 * jnp.tanh((spread - 120) / 30)
        return -0.5 * position * momentum, scale, skew, 0.2 * jnp.exp(-days / 40)


class OperationalLosses(ConditionalCase):
    """Generalised Pareto losses, with a shape from 0 to 0.35 and a scale that has a step.

    The columns are a revenue, a month, an audit score and a head count. Any others are idle.

    >>> x, y, twin = cases.OperationalLosses().sample(jax.random.key(0), 1000)
    >>> x.shape, y.shape
    ((1000, 10), (1000,))
    """

    columns: int = eqx.field(static=True, default=10)

    def state(self, normals: Array) -> Array:
        z = normals
        live = [1e9 * (1 + 4 * ndtr(z[0])), jnp.ceil(12 * ndtr(z[1])), 100 * ndtr(z[2])]
        return _with_idle([*live, jnp.round(800 * jnp.exp(0.4 * z[3]))], z)

    def loss(self, x: Array, shock: Array) -> Array:
        scale, shape = self._law(x)
        return 10 * x[3] + scale * jnp.expm1(-shape * log_ndtr(-shock)) / shape

    def _mean_beyond(self, x: Array, shock: Array) -> Array:
        scale, shape = self._law(x)
        return 10 * x[3] + (self.loss(x, shock) - 10 * x[3] + scale) / (1 - shape)

    def _law(self, x: Array) -> tuple[Array, Array]:
        revenue, month, audit, staff = x[:4]
        season = 1 + 0.25 * jnp.sin(jnp.pi * month / 6)
        scale = 0.5 * jnp.sqrt(revenue) * season * jnp.where(staff > 1000, 1.4, 1)
        return scale, 0.35 * jax.nn.sigmoid((50 - audit) / 15)


def _with_idle(live: list[Array], normals: Array) -> Array:
    """The live columns, then idle ones in units from a hundredth to ten thousand."""
    idle = normals[len(live) :]
    units = jnp.asarray([100.0 ** (i % 4 - 1) for i in range(len(idle))], idle.dtype)
    return jnp.concatenate([jnp.stack(live), units * (3 + idle)])
