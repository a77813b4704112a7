"""Curves, measures and sensitivities of nested losses that are not smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import NestedModel, Status, measures, methods, noise
from tests.truth import assert_rate, assert_within_errors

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


@pytest.mark.parametrize("method", [methods.Nested(), methods.Regression()])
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


@pytest.mark.parametrize("method", [methods.Nested(), methods.Multilevel(), methods.Regression()])
def test_a_derivative_on_an_atom_that_inner_noise_has_blurred_is_not_trusted(method, key):
    """The loss is flat from 1.83 to 1.98, and the VaR lies there, so a shift does not move it."""

    def model_at(shift):
        return seen_through_noise(lambda y: y + shift - jnp.clip(y + shift - 1.83, 0, 0.15), 0.8)

    found = jaxrisk.sensitivities(model_at, 0.0, ALPHA, key=key, n=2**14, method=method)
    assert not found.ok or abs(found.var) < 4 * found.var_stderr


def test_the_derivative_by_a_factor_that_a_fit_omits_has_an_honest_error_bar(key):
    """The run's tail does not depend on the second factor, so its figure is 0."""

    def model_at(loading):
        return NestedModel(
            lambda y, z: y[0] + loading * y[1] + 0.5 * z, noise.Normal(2), noise.Normal()
        )

    method, loading = methods.Regression(factors=lambda y: y[0]), 0.04
    found = jaxrisk.sensitivities(model_at, loading, ALPHA, key=key, n=2**20, method=method).check()
    z = stats.norm.ppf(ALPHA)
    truth = np.array([z, stats.norm.pdf(z) / (1 - ALPHA)]) * loading / np.hypot(1, loading)
    errors = np.array([found.var_stderr, found.es_stderr])
    assert np.all(np.abs(np.array([found.var, found.es]) - truth) < errors)
    # The bias counts twice, and sampling adds less than that again.
    assert np.all(errors < 4 * truth)


def test_contributions_are_doubted_where_the_fit_misses_a_cap(key):
    def positions(y, z):
        return jnp.stack([y + 0.4 * z, jnp.minimum(1.9 - y, 0)])

    model = NestedModel(positions, noise.Normal(), noise.Normal())
    found = jaxrisk.contributions(model, 0.95, key=key, n=2**16, method=methods.Regression())
    errors = np.abs(found.var[0] - stats.norm.ppf(0.95)) / found.var_stderr[0]
    assert found.status == Status.POOR_FIT or errors < 4


def test_the_derivative_of_a_measure_counts_its_correction(key):
    """Noise carries capped losses into the range, where they do not follow the shift."""

    def model_at(shift):
        return seen_through_noise(lambda y: jnp.minimum(y + shift, 2.0), inner_sd=0.6)

    measure = measures.RangeVaR(0.9, 0.97)
    found = jaxrisk.sensitivities(
        model_at, 0.0, measure, key=key, n=2**16, method=methods.Nested(32)
    )
    assert_within_errors(found.value, 1, found.stderr)


class Deviation(measures.Measure):
    def value(self, losses, probabilities):
        return jnp.sqrt(probabilities @ (losses - probabilities @ losses) ** 2)


def test_a_smooth_loss_is_not_doubted_for_a_slope_that_is_only_noise(key):
    """A deviation has no slope, and few draws give the density at a far threshold."""
    model, thresholds = seen_through_noise(lambda y: y, 0.5), jnp.linspace(-2.7, 2.7, 28)

    def figures(key):
        curve = jaxrisk.exceedance(model, thresholds, key=key, n=2**14)
        return curve.ok, jaxrisk.risk(model, Deviation(), key=key, n=2**14).ok

    for ok in jax.lax.map(figures, jax.random.split(key, 40)):
        assert_rate(ok, 0.95, 1)


def test_contributions_are_doubted_where_the_fit_has_spread_an_atom(key):
    """The VaR is at the atom's low end, and its contribution is the mean over the whole atom."""
    low, high = 2.15, 2.5

    def positions(y, z):
        return jnp.stack([y + 0.4 * z, low - jnp.clip(y, low, high)])

    model = NestedModel(positions, noise.Normal(), noise.Normal())
    found = jaxrisk.contributions(model, 0.985, key=key, n=2**16, method=methods.Regression())
    errors = np.abs(found.var[0] - stats.truncnorm.mean(low, high)) / found.var_stderr[0]
    assert found.status == Status.POOR_FIT or errors < 4


@pytest.mark.slow
def test_a_bend_stands_for_a_narrow_atom_that_the_levels_cannot_resolve(key):
    """The worst case known: the narrow windows alone leave a fifth of these five errors off."""
    low, high = 1.9, 2.1

    def model_at(shift):
        return seen_through_noise(lambda y: y + shift - jnp.clip(y + shift, low, high), 0.4)

    @jax.jit
    def is_far_off(y, key):
        options = {"key": key, "n": 2**16, "method": methods.Multilevel()}
        found = jaxrisk.sensitivities(model_at, 0.0, jax.scipy.stats.norm.cdf(y), **options)
        return found.ok & (jnp.abs(found.var - (y < low)) > 5 * found.var_stderr)

    places = jnp.tile(jnp.array([1.85, 1.95, 2.05]), 60)
    # The bound is the share that docs/benchmarks.md admits to, 8 of 120, on other keys.
    assert_rate(list(map(is_far_off, places, jax.random.split(key, len(places)))), 0, 0.07)
