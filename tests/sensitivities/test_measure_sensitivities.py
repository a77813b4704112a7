import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import (
    Model,
    NestedModel,
    Status,
    combine,
    measures,
    methods,
    noise,
    risk,
    sensitivities,
)
from tests.truth import (
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    mesh_of,
    normal_var_es,
)

N = 2**14
RANGE = (0.1 * normal_var_es(0.9)[1] - 0.01 * normal_var_es(0.99)[1]) / 0.09


def exposure(spot, barrier=np.inf):
    """That of a call struck at 100, which is knocked out if it ends above the barrier."""

    def loss(x):
        end = spot * jnp.exp(0.2 * x - 0.02)
        return jnp.where(end < barrier, jnp.maximum(end - 100, 0), 0)

    return Model(loss, noise.Normal())


def test_the_delta_of_a_call_is_right_and_that_of_a_barrier_option_is_doubted(key):
    def delta(barrier):
        return sensitivities(
            lambda p: exposure(p["spot"], barrier), {"spot": 100}, measures.Mean(), key=key, n=N
        )

    call = delta(np.inf).check()
    assert_within_errors(call.value["spot"], stats.norm.cdf(0.1), call.stderr["spot"])
    assert_within_errors(
        call.estimate.value, 100 * (2 * stats.norm.cdf(0.1) - 1), call.estimate.stderr
    )
    assert "spot" in str(call) and call.cost == N
    assert_survives_saving(call)
    # On common draws, the errors of a figure and of its copy cancel.
    assert combine(lambda a, b: a.value["spot"] - b.value["spot"], call, call).stderr < 1e-6
    # Only about ten draws pass the second barrier.
    assert delta(130.0).status == delta(188.0).status == Status.LOSS_JUMPS


@pytest.mark.slow
def test_intervals_cover_under_vmap_and_the_figures_are_those_of_grad():
    # This measure's error comes from its two quantiles too.
    measure, truth = measures.RangeVaR(0.9, 0.99), RANGE * np.array([0.6, 0.8])
    weights, keys = jnp.array([0.6, 0.8]), jax.random.split(jax.random.key(0), 100)

    def model_at(w):
        return Model(lambda x: w @ x, noise.Normal(2))

    def run(key):
        return sensitivities(model_at, weights, measure, key=key, n=N)

    found = jax.lax.map(run, keys, batch_size=4)
    assert np.mean(found.ok) > 0.97
    assert_rate(covered(found.interval(), truth), 0.95, 0.95)
    assert_within_errors(found.value.std(0) / found.stderr.mean(0), 1, np.sqrt(1 / 200))
    gradient = jax.grad(lambda w: risk(model_at(w), measure, key=keys[0], n=N).value)(weights)
    np.testing.assert_allclose(found.value[0], gradient, rtol=1e-4)


@pytest.mark.slow
def test_a_likelihood_ratio_differentiates_a_digital_on_a_mesh(key):
    def digital(drift):
        shock = noise.LikelihoodRatio(noise.Normal(loc=drift))
        return Model(lambda x: (x > 1).astype(float), shock)

    found = sensitivities(digital, 0.0, measures.Mean(), key=key, n=4 * N, mesh=mesh_of(2)).check()
    assert_within_errors(found.value, stats.norm.pdf(1), found.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("method", [methods.Importance(), methods.Nested(16)])
def test_other_methods(method, key):
    def model_at(scale):
        if isinstance(method, methods.Importance):
            return Model(lambda x: scale * x, noise.Normal())
        return NestedModel(lambda y, z: scale * (y + z), noise.Normal(), noise.Normal())

    found = sensitivities(model_at, 2.0, measures.Entropic(0.25), key=key, n=N, method=method)
    assert_within_errors(found.check().value, 0.5, found.stderr)


def test_on_the_host_differences_get_the_delta_of_a_barrier_option(key):
    def model_at(spot):
        def simulate(rng, n):
            end = spot * np.exp(0.2 * rng.standard_normal(n) - 0.02)
            return np.where(end < 130, np.maximum(end - 100, 0), 0)

        return Model.from_numpy_sampler(simulate)

    def price(spot):
        law = stats.lognorm(0.2, scale=spot * np.exp(-0.02))
        return law.expect(lambda end: end - 100, lb=100, ub=130)

    found = sensitivities(model_at, 100.0, measures.Mean(), key=key, n=16 * N).check()
    assert_within_errors(found.value, (price(100.01) - price(99.99)) / 0.02, found.stderr)
    assert found.stderr < 0.02


def test_a_class_and_a_second_derivative_are_refused(key):
    with pytest.raises(TypeError, match=r"Call it: `Mean\(\)`"):
        sensitivities(exposure, 100.0, measures.Mean, key=key)
    for figure in (
        lambda spot: sensitivities(exposure, spot, measures.Mean(), key=key).value,
        lambda spot: sensitivities(exposure, spot, 0.9, key=key).es,
    ):
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            jax.eval_shape(jax.grad(figure), 100.0)
