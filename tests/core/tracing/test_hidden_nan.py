"""A comparison turns a NaN into False. A loss that rests on one must not pass as sound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Model, NestedModel, Status, noise, var_es

pytestmark = pytest.mark.usefixtures("standard_promotion")
MISSING = np.array([1.0, np.nan, 2.0], np.float32)


def correlations(last):
    return jnp.array([[1, 0.9, 0.9], [0.9, 1, last], [0.9, last, 1]])


def defaults(factor, z):
    return jnp.where(factor @ z < -2, 1e6, 0.0).sum()


def test_defaults_on_a_failed_cholesky_factor_are_doubted_and_a_constant_is_not(key):
    def run(last, size=1.0):
        factor = jnp.linalg.cholesky(correlations(last))
        model = Model(lambda z: size * defaults(factor, z), noise.Normal(3))
        return var_es(model, 0.975, key=key, n=2**13)

    assert run(0.6).status == Status.NAN_LOSS
    assert "comparison that meets a NaN" in str(run(0.6))
    assert run(0.8).check().var >= 1e6
    assert run(0.8, size=0.0).check().es == 0
    assert jax.jit(jax.vmap(run))(np.array([0.6, 0.8])).status.tolist() == [Status.NAN_LOSS, 0]


def barrier(z):
    def step(hit, x):
        return hit | (x * jnp.sqrt(-(z[0] ** 2)) > 1), None

    return jax.lax.scan(step, False, z)[0] * 1.0


HIDING = {
    "factor made inside": lambda z: z[0] + defaults(jnp.linalg.cholesky(correlations(0.6)), z),
    "in some draws": lambda z: jnp.where(jnp.log(z[0] + 1.5) < 0, 1.0, 0.0),
    "missing threshold": lambda z: jnp.sum(z > MISSING),
    "in a scan": barrier,
    "rating": lambda z: jnp.searchsorted(np.array([-1.0, 1.0]), z[0] * MISSING[1]),
}
SOUND = {
    "unused branch": lambda z: jnp.where(z[0] > 0, jnp.log(z[0]), 0.0),
    "guarded": lambda z: jnp.where((z[0] > 0) & (jnp.log(z[0]) > -1), 1.0, 0.0),
    "isnan": lambda z: jnp.sum(jnp.where(jnp.isnan(MISSING), 0, z > MISSING)),
    "mask of constants": lambda z: jnp.where(jnp.asarray(MISSING) > 0, MISSING, 0) @ z,
    "nan_to_num": lambda z: jnp.sum(jnp.nan_to_num(z * MISSING) > 1),
    "nansum": lambda z: jnp.nansum(z * MISSING),
}


@pytest.mark.parametrize("name", [*HIDING, *SOUND])
def test_only_a_nan_that_decides_the_loss_shows(name, key):
    traced = Model((HIDING | SOUND)[name], noise.Normal(3))._traced(key)
    assert np.isnan(jax.jit(traced.loss.__call__)(np.ones(3, np.float32))) == (name in HIDING)


def test_a_nan_in_the_noise_or_in_a_cash_flow_shows(key):
    rows = noise.Resample(np.ones(3))
    rows = jax.tree.map(lambda x: x * np.nan, rows)
    assert np.isnan(Model(lambda x: x > 0, rows)._traced(key).loss(1.0))
    nested = NestedModel(lambda y, z: y + z > MISSING[1], noise.Normal(), noise.Normal())
    assert np.isnan(nested._traced(key).cashflow(1.0, 1.0))


def test_a_nan_in_one_draw_of_a_hundred_is_found_alike_with_a_traced_parameter(key):
    def status(limit, key):
        model = Model(lambda z: z + jnp.where(jnp.log(limit - z) < 0, 10, 0), noise.Normal())
        return var_es(model, 0.95, key=key, n=2**11).status

    traced = jax.jit(jax.vmap(status))(jnp.full(40, 2.33), jax.random.split(key, 40))
    assert np.all(traced == Status.NAN_LOSS) and status(2.33, key) == Status.NAN_LOSS
