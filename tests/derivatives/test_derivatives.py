import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, noise, tail, var_es
from tests.truth import assert_within_errors, normal_var_es

KEY = jax.random.key(0)
N = 2**20


def figures(estimate):
    return jnp.stack([estimate.var, estimate.es])


def unit_figures(alpha):
    """Those of a standard normal, which are also their own derivatives by a scale."""
    return np.array(normal_var_es(alpha))


def unit_stderrs(alpha, n):
    var, es = unit_figures(alpha)
    mean, square = (es - var) * (1 - alpha), (1 + var**2 - var * es) * (1 - alpha)
    sds = (
        np.sqrt(alpha * (1 - alpha)) / stats.norm.pdf(var),
        np.sqrt(square - mean**2) / (1 - alpha),
    )
    return np.array(sds) / np.sqrt(n)


def by_alpha(alpha):
    var, es = unit_figures(alpha)
    return np.array([1 / stats.norm.pdf(var), (es - var) / (1 - alpha)])


def assert_by_alpha(value, alpha, n):
    """Both come from counts: of about half the tail's draws for VaR, and all of them for ES."""
    assert_within_errors(value / by_alpha(alpha), 1, np.sqrt(2 / (n * (1 - alpha))))


class Shifted(eqx.Module):
    shift: jax.Array

    def __call__(self, x):
        return x + self.shift


def test_fields_closures_noise_parameters_and_levels_all_differentiate():
    alpha = np.array([0.9, 0.99])

    def risk(shift, factor, scale, alpha):
        shifted = Shifted(shift)
        model = Model(lambda x: shifted(factor * x), noise.Normal(scale=scale))
        return figures(var_es(model, alpha, key=KEY, n=N))

    point = (1.0, 2.0, 3.0, jnp.asarray(alpha))
    by_shift, by_factor, by_scale, by_level = jax.jit(jax.jacrev(risk, range(4)))(*point)
    np.testing.assert_allclose(by_shift, 1, rtol=1e-4)
    assert_within_errors(by_factor / 3, unit_figures(alpha), unit_stderrs(alpha, N))
    assert_within_errors(by_scale / 2, unit_figures(alpha), unit_stderrs(alpha, N))
    assert_by_alpha(np.diagonal(by_level, axis1=1, axis2=2) / 6, alpha, N)
    assert by_level[1, 0, 1] == 0


@pytest.mark.slow
def test_forward_mode_under_vmap_on_a_sampler_with_a_while_loop():
    def risk(scale):
        def sample(key):
            start = (0, jax.random.normal(key))
            return jax.lax.while_loop(
                lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * scale), start
            )[1]

        return figures(var_es(Model.from_sampler(sample), 0.9, key=KEY, atol=0.02))

    scales = jnp.array([1.0, 2.0, jnp.nan])
    values, slopes = jax.vmap(lambda s: jax.jvp(risk, (s,), (jnp.ones(()),)))(scales)
    # The figures are homogeneous of degree two in the scale, draw by draw.
    assert_within_errors(slopes[:2], 2 * values[:2] / scales[:2, None], 0.002)
    assert np.isnan(slopes[2]).all()


@pytest.mark.slow
def test_conditional_figures_differentiate_by_states_and_shared_values():
    def risk(scales, shift):
        def model_at(scale):
            return Model(lambda x: shift + scale * x, noise.Normal())

        estimate = jaxrisk.conditional_var_es(model_at, scales, 0.9, key=KEY, n=2**17, chunk_size=2)
        return figures(estimate)

    by_scales, by_shift = jax.jacrev(risk, (0, 1))(jnp.array([1.0, 2.0, 3.0]), 0.5)
    own = np.diagonal(by_scales, axis1=1, axis2=2)
    assert_within_errors(own.T, unit_figures(0.9), unit_stderrs(0.9, 2**17))
    assert np.count_nonzero(by_scales) == 6
    np.testing.assert_allclose(by_shift, 1, rtol=1e-4)


def test_the_published_recursion_has_true_derivatives_too():
    def risk(scale, psi=None):
        model = Model(lambda x: scale * x, noise.Normal())
        options = {"start": (1.3, 1.7), "burn_in": 10_000, "psi": psi}
        return figures(tail.recursive_var_es(model, 0.9, key=KEY, n=2**17, **options))

    assert_within_errors(jax.jacfwd(risk)(1.0), unit_figures(0.9), unit_stderrs(0.9, 2**17))
    with pytest.raises(NotImplementedError, match="psi"):
        jax.jacfwd(risk)(1.0, jnp.square)


def test_atoms_and_nan_derivatives_outside_the_tail():
    def risk(size, level, strike, alpha):
        # Below the strike, the unused branch has a NaN derivative.
        model = Model(
            lambda x: level + jnp.where(x > strike, size * jnp.sqrt(x - strike) ** 2, 0),
            noise.Normal(),
        )
        return figures(var_es(model, alpha, key=KEY, n=N))

    jacobian = jax.jit(jax.jacrev(risk, (0, 1, 2, 3)))
    # The VaR is just above the atom at zero, which must stay out of the fit.
    by_size, by_level, by_strike, _ = jacobian(1.0, 0.0, 1.9, 0.975)
    assert_within_errors(by_size, unit_figures(0.975) - 1.9, unit_stderrs(0.975, N))
    np.testing.assert_allclose([by_level, by_strike], [[1, 1], [-1, -1]], rtol=1e-3)
    # The VaR is on the atom.
    _, by_level, by_strike, by_level_of_var = jacobian(1.0, 0.0, 2.5, 0.975)
    rate = stats.norm.sf(2.5)
    assert by_strike[0] == by_level_of_var[0] == 0
    np.testing.assert_allclose(by_level, 1, rtol=1e-4)
    assert_within_errors(by_strike[1], -rate / 0.025, np.sqrt(rate / N) / 0.025)


def test_a_plain_call_holds_no_replay_and_a_gradient_no_tape():
    def es(weights, n):
        return var_es(Model(lambda x: weights @ x, noise.Normal(50)), 0.9, key=KEY, n=n).es

    weights = jnp.ones(50)
    assert "cumsum" not in jax.jit(es, static_argnums=1).lower(weights, N).as_text()
    gradient = jax.jit(jax.grad(es), static_argnums=1).lower(weights, 2**36)
    assert "cumsum" in gradient.as_text()
    assert gradient.compile().memory_analysis().temp_size_in_bytes < 2**26


@pytest.mark.parametrize(
    ("losses", "alpha", "of_var", "of_es"),
    [
        ([1, 5, 5, 5], 0.75, [0, 1 / 3, 1 / 3, 1 / 3], [0, 1 / 3, 1 / 3, 1 / 3]),
        ([1, 2, 3, 10], 0.6, [0, 0, 1, 0], [0, 0, 0.375, 0.625]),
        ([1, np.nan, 3, 10], 0.5, [0, 0, 1, 0], [0, 0, 1 / 3, 2 / 3]),
    ],
)
def test_small_samples_have_exact_derivatives(losses, alpha, of_var, of_es):
    jacobian = jax.jacrev(lambda x: figures(jaxrisk.empirical_var_es(x, alpha, nan_policy="omit")))
    np.testing.assert_allclose(jacobian(jnp.array(losses, float)), [of_var, of_es], atol=1e-6)


def test_large_samples_estimate_the_derivatives_of_the_law():
    x = np.random.default_rng(0).standard_normal((N, 2)).astype(np.float32)
    direction = np.array([0.6, 0.8])

    def risk(direction, mean, alpha):
        weights = jnp.exp(mean * (x @ jnp.array([0.6, 0.8])))
        return figures(jaxrisk.empirical_var_es(x @ direction, alpha, weights))

    by_direction, by_mean, by_level = jax.jacfwd(risk, (0, 1, 2))(direction, 0.0, 0.9)
    # About 80,000 draws carry each derivative, with a spread below 1, or 1.5 for the fit.
    assert_within_errors(by_direction, np.outer(unit_figures(0.9), direction), 1.5 / np.sqrt(8e4))
    assert_within_errors(by_mean, 1, 3 / np.sqrt(8e4))
    assert_by_alpha(by_level, 0.9, N)
