import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

from examples.benchmarks.capital import HORIZON, HURDLE
from jaxrisk import Model, noise

NORMAL, TWO_POINT, PARETO = 0.0, 1.0, 2.0


class Book(eqx.Module):
    """A lognormal book. Its discount factor moves with it, by `link`."""

    size: float = 1.0
    volatility: float = 0.2
    rate: float = 0.02
    link: float = -0.3
    law: float = NORMAL
    nan_after: float = np.inf

    def state_at(self, key, t):
        return jnp.sqrt(t) * noise.Normal().sample(key)

    def model_at(self, t, w):
        scale = self.size * jnp.exp(self.volatility * w - self.volatility**2 * t / 2)
        scale = jnp.where(t > self.nan_after, jnp.nan, scale)

        def loss(x):
            falls = (x > float(stats.norm.ppf(0.975))).astype(x.dtype)
            other = jnp.where(self.law == PARETO, jnp.exp(x**2 / 2.5), falls)
            return scale * jnp.where(self.law == NORMAL, x, other)

        return Model(loss, noise.Normal())

    def discount(self, t, w):
        return jnp.exp(self.link * w - (self.rate + self.link**2 / 2) * t)

    def es(self, alpha):
        return self.size * stats.norm.pdf(stats.norm.ppf(alpha)) / (1 - alpha)

    def annuity(self, hurdle=HURDLE, horizon=HORIZON):
        decay = hurdle + self.rate - self.link * self.volatility
        return hurdle * integrate.quad(lambda t: np.exp(-decay * t), 0, horizon)[0]

    def exact(self, alpha, **terms):
        return self.es(alpha) * self.annuity(**terms)
