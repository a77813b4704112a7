"""Six more models, whose shapes differ from those of the six that have rivals."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import Model, noise

_rng = np.random.default_rng(1)


def _table(*shape):
    return (_rng.standard_normal(shape) / np.sqrt(shape[-1])).astype(np.float32)


def one_normal():
    return Model(jnp.exp, noise.Normal())


def factors():
    loadings, weights = _table(500, 40), _table(500)
    return Model(lambda z: weights @ jnp.expm1(0.2 * (loadings @ z)), noise.Normal(40))


def asian():
    def loss(z):
        return jnp.maximum(jnp.exp(jnp.cumsum(0.03 * z)).mean() - 1, 0)

    return Model(loss, noise.Normal(52))


def network():
    first, second, last = _table(64, 8), _table(64, 64), _table(64)
    return Model(lambda z: last @ jnp.tanh(second @ jnp.tanh(first @ z)), noise.Normal(8))


def history():
    weights = _table(30)
    return Model(lambda row: weights @ row, noise.Resample(_table(2500, 30)))


def worst_of():
    def step(spots, z):
        spots = spots * jnp.exp(0.05 * z)
        return spots, spots.min()

    def loss(z):
        return 1 - jax.lax.scan(step, jnp.ones(3), z)[1].min()

    return Model(loss, noise.Normal((12, 3)))


# Each with a number of draws that takes about a tenth of a second.
OTHER_MODELS = {
    "exp of one normal": (one_normal, 2**24),
    "500 assets on 40 factors": (factors, 2**17),
    "an Asian option, 52 dates": (asian, 2**19),
    "a network of 64 by 64": (network, 2**19),
    "resampled history, 30 assets": (history, 2**22),
    "the worst of three, 12 dates": (worst_of, 2**19),
}
