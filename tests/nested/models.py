"""Nested models with known figures. They share one compiled program, which an index steers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxrisk import Model, NestedModel, cases, noise
from tests.truth import discrete_var_es, normal_var_es

OPTION, SWAP = cases.NestedOption(), cases.NestedSwap()


def lognormal_var_es(alpha, sd=0.5):
    law = stats.lognorm(sd)
    return law.ppf(alpha), law.mean() * stats.norm.cdf(sd - stats.norm.ppf(alpha)) / (1 - alpha)


def steps_var_es(alpha):
    return discrete_var_es([0, 1, 2], np.diff(stats.norm.cdf([-np.inf, 1, 2, np.inf])), alpha)


def steps(y):
    return jnp.where(y > 1, 1.0, 0.0) + jnp.where(y > 2, 1.0, 0.0)


# Each is a cash flow of one outer and three inner normals, and its figures at a level.
KINDS = {
    "option": (lambda y, z: OPTION(y, z[0]), OPTION.exact),
    "swap": (lambda y, z: SWAP(y, z), SWAP.exact),
    "skewed": (lambda y, z: jnp.exp(0.5 * y + 0.8 * z[0] - 0.32), lognormal_var_es),
    "normal": (lambda y, z: y + 2 * z[0], normal_var_es),
    # Four in five first strands see no jump at all.
    "jumps": (lambda y, z: y + 10 * (jnp.where(z[0] > 2, 1.0, 0.0) - 0.02275013), normal_var_es),
    "ignored": (lambda y, z: y, normal_var_es),
    "atoms": (lambda y, z: steps(y), steps_var_es),
    "nan": (lambda y, z: jnp.where(z[0] > 3, jnp.nan, y), None),
}


def model_of(kind, shift=0.0, scale=1.0):
    index = jnp.asarray(list(KINDS).index(kind))
    flows = tuple(flow for flow, _ in KINDS.values())
    return NestedModel(
        lambda y, z: shift + scale * jax.lax.switch(index, flows, y, z),
        noise.Normal(),
        noise.Normal(3),
    )


def truth_of(kind, alpha):
    return np.array(KINDS[kind][1](alpha), float)


CAPITAL = jnp.array([1.0, 1.0, 0.0, 1.0, 0.5, 2.0, 0.3])


def capital_model(p):
    """Every part of the economic capital loss, each with a parameter of its own. It is normal."""
    return NestedModel(
        lambda y, z: p[0] * (y["rate"] + z[0]) + z[1],
        {"rate": noise.Normal(scale=p[1])},
        (noise.Normal(loc=p[2]), noise.Bernoulli(probability=p[6])),
        realised=lambda y: p[3] * y["rate"],
        discount=p[4],
        present=Model(lambda x: p[5] + 4 * x, noise.Normal()),
    )


def capital_figures(p, alpha=0.9):
    standard = jnp.asarray(normal_var_es(alpha), p.dtype)
    return p[4] * (p[0] * p[2] + p[6]) - p[5] + (p[3] + p[4] * p[0]) * p[1] * standard


def figures(estimate):
    return jnp.stack([estimate.var, estimate.es], axis=-1)


def stderrs(estimate):
    return jnp.stack([estimate.var_stderr, estimate.es_stderr], axis=-1)


def over_keys(run, count):
    results = jax.device_get([run(key) for key in jax.random.split(jax.random.key(0), count)])
    return jax.tree.map(lambda *x: np.stack(x), *results)
