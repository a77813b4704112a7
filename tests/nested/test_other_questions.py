"""Curves, measures and sensitivities of nested losses that are not smooth."""

import jax.numpy as jnp
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import NestedModel, Status, measures, methods, noise
from tests.truth import assert_within_errors

pytestmark = [
    pytest.mark.slow,
    pytest.mark.many_draws,
    pytest.mark.usefixtures("standard_promotion"),
]
ALPHA = 0.97


def seen_through_noise(loss, inner_sd=0.5):
    return NestedModel(lambda y, z: loss(y) + inner_sd * z, noise.Normal(), noise.Normal())


def test_a_measure_of_a_rare_inner_cash_flow_is_doubted(key):
    """Extrapolation takes off only half of its bias, and the rest is six standard errors."""
    paid = 1 / stats.norm.sf(2.5)
    model = NestedModel(lambda y, z: jnp.where(z > 2.5, paid * y, 0), *[noise.Normal()] * 2)
    found = jaxrisk.risk(model, measures.RangeVaR(ALPHA, 0.9925), key=key, n=2**14)
    assert found.status == Status.INNER_BIAS


FIT_HIDES_THE_ATOM = pytest.mark.xfail(
    reason="A smooth fit spreads the cap's atom, and is ok at 0.09 for 0.119.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize(
    "method", [methods.Nested(), pytest.param(methods.Regression(), marks=FIT_HIDES_THE_ATOM)]
)
def test_a_threshold_within_the_inner_noise_of_a_cap_is_doubted(method, key):
    model = seen_through_noise(lambda y: jnp.minimum(y, 1.2), inner_sd=0.9)
    found = jaxrisk.exceedance(model, jnp.array([0.0, 1.18]), key=key, n=2**14, method=method)
    assert not found.ok[1]
    assert_within_errors(found.probability[0], 0.5, found.probability_stderr[0])


@pytest.mark.parametrize("method", [methods.Nested(), methods.Multilevel()])
def test_a_jump_that_few_outer_draws_are_near_is_found(method, key):
    def model_at(shift):
        return seen_through_noise(lambda y: y + shift + 3 * (y + shift > 2.3))

    found = jaxrisk.sensitivities(model_at, 0.0, ALPHA, key=key, n=2**14, method=method)
    assert found.estimate.ok and found.status == Status.LOSS_JUMPS


def test_a_kink_below_a_multilevel_var_stays_out_of_its_derivative(key):
    def model_at(shift):
        return seen_through_noise(lambda y: y + shift + 11 * jnp.maximum(y + shift - 1.7, 0))

    found = jaxrisk.sensitivities(model_at, 0.0, ALPHA, key=key, n=2**16).check()
    assert_within_errors([found.var, found.es], 12, [found.var_stderr, found.es_stderr])
