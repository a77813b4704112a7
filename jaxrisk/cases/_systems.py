"""The systems of Kaakai, Matoussi and Tamtalini (2024), section 3."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import integrate, optimize, stats

from jaxrisk._core import TableLike, as_count, as_floats, check_choice
from jaxrisk._model import Model
from jaxrisk.noise import CompoundPoisson, Exponential, Normal
from jaxrisk.systemic import ExponentialLoss, QuadraticLoss


class GaussianPair(eqx.Module):
    """Two members with normal losses.

    Attributes:
        correlation: That of the two losses.
        scale: Each member's standard deviation.
        mean: Each member's mean loss.

    >>> loss = systemic.ExponentialLoss(systemic_weight=1.0, risk_aversion=1.0)
    >>> allocation, multiplier = cases.GaussianPair().exact(loss)
    >>> print(allocation)
    [0.5 0.5]
    """

    correlation: Array
    scale: Array
    mean: Array

    def __init__(
        self, correlation: TableLike = 0.0, scale: TableLike = 1.0, mean: TableLike = 0.0
    ) -> None:
        self.correlation = as_floats("correlation", correlation).astype(float)
        self.scale = jnp.broadcast_to(as_floats("scale", scale).astype(float), (2,))
        self.mean = jnp.broadcast_to(as_floats("mean", mean).astype(float), (2,))

    def __call__(self, x: Array) -> Array:
        rho = self.correlation
        first, second = jnp.array([1, rho]), jnp.array([0, jnp.sqrt(1 - rho**2)])
        return self.mean + self.scale * (first * x[0] + second * x[1])

    def model(self) -> Model:
        """The two members' losses, as a vector."""
        return Model(self, Normal(2))

    def exact(self, loss_function: ExponentialLoss | QuadraticLoss) -> tuple[Array, Array]:
        """The allocation and the multiplier.

        For an exponential loss they are in closed form (Lemma 3.1), and differentiable. For a
        quadratic one they come from quadrature on the host.
        """
        if isinstance(loss_function, QuadraticLoss):
            return self._by_quadrature(
                float(loss_function.systemic_weight), float(loss_function.scale)
            )
        if not isinstance(loss_function, ExponentialLoss):
            raise TypeError(
                "`loss_function` must be an `ExponentialLoss` or a `QuadraticLoss` for exact "
                f"figures, got {type(loss_function).__name__}."
            )
        weight, aversion = loss_function.systemic_weight, loss_function.risk_aversion
        joint = weight * jnp.exp(self.correlation * aversion**2 * self.scale.prod())
        # The mean of exp(aversion (X_i - m_i)), which is the same for both members.
        own = (2 + weight) / (1 + jnp.sqrt(1 + (2 + weight) * joint))
        allocation = self.mean + aversion * self.scale**2 / 2 - jnp.log(own) / aversion
        return allocation, (1 + weight) / (aversion * (own + joint * own**2))

    def _by_quadrature(self, weight: float, unit: float) -> tuple[Array, Array]:
        """In a `unit` of money, the loss function's scale, it is the function of scale 1."""
        rho, scale = float(self.correlation), np.asarray(self.scale, float) / unit
        rest = np.sqrt(1 - rho**2)

        def excess(gap: np.ndarray) -> np.ndarray:
            return stats.norm.pdf(gap) - gap * stats.norm.sf(gap)

        def means(u: np.ndarray) -> tuple[np.ndarray, float]:
            """E[grad l] and E[l], with each member `u` standard deviations above its mean."""

            def when_short(over: float) -> np.ndarray:
                other = scale[::-1] * rest * excess((u[::-1] - rho * (u + over)) / rest)
                return np.outer([1, over], other * stats.norm.pdf(u + over))

            others, products = integrate.quad_vec(when_short, 0, np.inf)[0]
            squares = scale**2 * (stats.norm.sf(u) - u * excess(u))
            value = np.sum(squares / 2 - scale * u) + weight * scale[0] * products[0]
            return 1 + scale * excess(u) + weight * others, value

        def conditions(u: np.ndarray) -> list[float]:
            gradient, value = means(u)
            return [gradient[0] - gradient[1], value]

        root = optimize.root(conditions, np.sqrt(np.log1p(scale)) - 0.5)
        if not np.allclose(root.fun, 0, atol=1e-7 * scale.max()):
            raise RuntimeError(f"The quadrature found no allocation: {root.message}")
        return self.mean + jnp.asarray(unit * scale * root.x), jnp.asarray(1 / means(root.x)[0][0])


class CompoundPoissonSystem(eqx.Module):
    """Members whose losses are compound Poisson, with correlated counts (section 3.2.2).

    As in the paper, the mean counts are uniform on [1, 3], and `jumps` are "normal", with mean and
    variance 1, or "exponential", with rates uniform on [0.2, 1.2]. The paper does not print its
    random choices. Here they come from `seed`, and the counts have the correlations of two common
    factors, with loadings uniform on [0.1, 0.7] and on [-0.4, 0.4].

    Attributes:
        members: How many there are.
        jumps: "normal" or "exponential".
        seed: That of the random parameters.

    >>> cases.CompoundPoissonSystem(members=3).model().sample(jax.random.key(0), (5,)).shape
    (5, 3)
    """

    members: int = eqx.field(static=True, default=10)
    jumps: str = eqx.field(static=True, default="normal")
    seed: int = eqx.field(static=True, default=0)

    def __check_init__(self) -> None:
        as_count("members", self.members)
        check_choice("jumps", self.jumps, ("normal", "exponential"))

    def parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean counts, their correlation matrix, and the rates of exponential jumps."""
        uniform = np.random.default_rng(self.seed).uniform
        rates, jump_rates = uniform(1, 3, self.members), uniform(0.2, 1.2, self.members)
        loadings = uniform([0.1, -0.4], [0.7, 0.4], (self.members, 2))
        return rates, np.where(np.eye(self.members), 1, loadings @ loadings.T), jump_rates

    def model(self) -> Model:
        """The members' losses, as a vector."""
        rates, correlation, jump_rates = self.parameters()
        jumps = Normal(loc=1.0) if self.jumps == "normal" else Exponential(rate=jump_rates)
        return Model(jnp.asarray, CompoundPoisson(rate=rates, jumps=jumps, correlation=correlation))
