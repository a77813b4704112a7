"""A nested model with a skewed loss, skewed inner noise, and figures in closed form."""

import equinox as eqx
import jax.numpy as jnp
from scipy import stats

from jaxrisk import NestedModel, noise


class Skewed(eqx.Module):
    """The loss is shift + scale exp(outer y). Inner draws multiply it by a lognormal of mean 1."""

    outer: float = 0.5
    inner: float = 0.8
    shift: float = 0.0
    scale: float = 1.0
    nan_above: float = float("inf")

    def __call__(self, y, z):
        flow = jnp.exp(self.outer * y + self.inner * z - self.inner**2 / 2)
        return jnp.where(y > self.nan_above, jnp.nan, self.shift + self.scale * flow)

    def model(self):
        return NestedModel(self, noise.Normal(), noise.Normal())

    def exact(self, alpha):
        z = stats.norm.ppf(alpha)
        var = stats.lognorm(self.outer).ppf(alpha)
        es = stats.lognorm(self.outer).mean() * stats.norm.cdf(self.outer - z) / (1 - alpha)
        return self.shift + self.scale * var, self.shift + self.scale * es
