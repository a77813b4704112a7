import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, noise
from jaxrisk._core import compiled
from tests.truth import assert_within_errors, normal_var_es


def test_numpyro_distributions_mix_with_ours_in_tuples_and_dicts(key, standard_promotion):
    covariance = jnp.array([[1.0, 0.5], [0.5, 2.0]])
    parts = {"pair": dist.MultivariateNormal(jnp.ones(2), covariance), "rest": (noise.Normal(3),)}
    model = Model(lambda x: x["pair"].sum() + x["rest"][0].sum(), parts)
    estimate = jaxrisk.var_es(model, 0.99, key=key, n=1e5).check()
    var, es = normal_var_es(0.99, 2.0, math.sqrt(7))
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert estimate.cost == 100_000


def test_a_sampler_of_integers_is_a_model(key):
    model = Model.from_sampler(lambda key: jax.random.randint(key, (), 1, 11))
    estimate = jaxrisk.var_es(model, 0.75, key=key, n=2**14).check()
    assert estimate.var == 8
    assert_within_errors(estimate.es, 9.2, estimate.es_stderr)


def test_a_model_draws_losses(key):
    losses = Model(jnp.exp, noise.Normal()).sample(key, (50, 40))
    assert losses.shape == (50, 40)
    assert stats.kstest(np.ravel(losses), stats.lognorm(1).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (lambda x: jnp.tile(x, 2000), ValueError, "`loss` must give 1 to 4,096.*6,000.*add them"),
        (lambda x: x[:0], ValueError, "`loss` must give 1 to 4,096"),
        (lambda x: (x[0], x[1]), TypeError, "`loss` must return one number"),
        (lambda x: None, TypeError, "`loss` must return one number"),
        (lambda x: np.sum(np.exp(x)), TypeError, "cannot trace `loss`.*jax.numpy"),
        (lambda x: max(x[0], 0.0), TypeError, "cannot trace `loss`.*jnp.where"),
        (lambda x: x[x > 0].sum(), TypeError, "cannot trace `loss`"),
    ],
)
def test_a_bad_loss_is_named(key, loss, error, message):
    with pytest.raises(error, match=message):
        jaxrisk.var_es(Model(loss, noise.Normal(3)), 0.9, key=key)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(noise.Normal(), jnp.sum), "`loss` must be a function"),
        (lambda: Model(jnp.sum, noise.Normal), "class Normal"),
        (lambda: Model(jnp.sum, (noise.Normal(), 3)), "`noise` must have `sample"),
        (lambda: Model(jnp.sum, None), "`noise` must have `sample"),
        (lambda: Model.from_sampler(3), "`sample` must be a function"),
        (lambda: jaxrisk.var_es(jnp.sum, 0.9, key=jax.random.key(0)), "`model` must be"),
    ],
)
def test_a_bad_model_is_named(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.many_draws
def test_a_sum_that_one_release_of_jax_miscompiles_is_right_in_a_plain_call():
    rng = np.random.default_rng(0)
    shocks, notionals = rng.standard_normal((4096, 20, 3)), 100 * rng.standard_normal((20, 3))
    shocks, notionals = np.float32(shocks), np.float32(notionals)

    def exposure(market, x, xp=jnp):
        spot, volatility = market
        rates = spot * xp.cumprod(xp.exp(volatility * x / 2 - volatility**2 / 8), axis=-2)
        return xp.maximum((notionals * (rates - 1)).sum(-1), 0) @ np.full(20, 0.003, np.float32)

    @compiled
    def means(markets, shocks):
        return jax.vmap(lambda market: jax.vmap(exposure, (None, 0))(market, shocks).mean())(
            markets
        )

    market = np.ones(3, np.float32), np.float32([0.1, 0.15, 0.12])
    with jax.numpy_rank_promotion("allow"):
        found = means(tuple(np.stack([x] * 6) for x in market), shocks)
    np.testing.assert_allclose(found, exposure(market, shocks, np).mean(), rtol=1e-4)
