"""Laws with known VaR and ES, worked out by SciPy alone."""

import dataclasses
import functools
import tempfile
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxrisk
from jaxrisk import Model, noise


@dataclasses.dataclass(frozen=True)
class Law:
    """A continuous law, and a way to draw it from one standard normal and one Student t(4)."""

    scipy: object
    draw: Callable

    @functools.cache  # noqa: B019
    def figures(self, alpha):
        """VaR, ES, and the standard deviations that one draw gives their efficient estimators."""
        var, tail = self.scipy.ppf(alpha), 1 - alpha

        def moment(power):
            def integrand(t):
                return (self.scipy.isf(tail * np.exp(-t)) - var) ** power * np.exp(-t)

            return tail * integrate.quad(integrand, 0, 60, limit=200)[0]

        var_sd = np.sqrt(alpha * tail) / self.scipy.pdf(var)
        return var, var + moment(1) / tail, var_sd, np.sqrt(moment(2) - moment(1) ** 2) / tail


LAWS = {
    "normal": Law(stats.norm(), lambda z, t: z),
    "lognormal": Law(stats.lognorm(1.0), lambda z, t: jnp.exp(z)),
    "student": Law(stats.t(4), lambda z, t: t),
    "uniform": Law(stats.uniform(), lambda z, t: jax.scipy.special.ndtr(z)),
    "chi_square": Law(stats.chi2(1), lambda z, t: z * z),
    "left_skewed": Law(stats.weibull_max(0.5), lambda z, t: -(jax.scipy.special.log_ndtr(z) ** 2)),
}


def law_model(name, shift=0.0, scale=1.0):
    """All laws share one compiled program, which the index and the two floats steer."""
    index = jnp.asarray(list(LAWS).index(name))
    draws = tuple(law.draw for law in LAWS.values())
    return Model(
        lambda x: shift + scale * jax.lax.switch(index, draws, *x),
        (noise.Normal(), noise.StudentT(df=4.0)),
    )


def discrete_var_es(values, probabilities, alpha):
    values, probabilities = np.asarray(values, float), np.asarray(probabilities, float)
    var = values[np.argmax(np.cumsum(probabilities) >= alpha - 1e-12)]
    return var, var + probabilities @ np.maximum(values - var, 0) / (1 - alpha)


def normal_var_es(alpha, mean=0.0, sd=1.0):
    z = stats.norm.ppf(alpha)
    return mean + sd * z, mean + sd * stats.norm.pdf(z) / (1 - np.asarray(alpha))


def covered(interval, truth):
    low, high = (np.asarray(end, float) for end in interval)
    return (low <= truth) & (truth <= high)


def assert_rate(hits, low, high):
    """The true rate may lie in [low, high], allowing 3.5 standard errors for the count."""
    hits = np.asarray(hits)
    rate, runs = hits.mean(0), len(hits)
    assert np.all(rate >= low - 3.5 * np.sqrt(low * (1 - low) / runs)), rate
    assert np.all(rate <= high + 3.5 * np.sqrt(high * (1 - high) / runs)), rate


def assert_within_errors(value, truth, stderr, errors=4.0):
    value, truth, stderr = (np.asarray(x, float) for x in (value, truth, stderr))
    assert np.all(np.abs(value - truth) <= errors * stderr), (value, truth, stderr)


def mesh_of(*shape):
    """A mesh of the first virtual devices, as `jax.make_mesh` gives it to a user."""
    devices = jax.devices()[: int(np.prod(shape))]
    kinds = (jax.sharding.AxisType.Explicit,) * len(shape)
    return jax.make_mesh(shape, tuple("abc"[: len(shape)]), kinds, devices=devices)


def assert_survives_saving(value):
    with tempfile.TemporaryDirectory() as folder:
        jaxrisk.save(f"{folder}/value.jaxrisk", value)
        loaded = jaxrisk.load(f"{folder}/value.jaxrisk")
    assert jax.tree.structure(loaded) == jax.tree.structure(value)
    jax.tree.map(np.testing.assert_array_equal, loaded, value)
