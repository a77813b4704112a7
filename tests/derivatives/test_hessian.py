import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import Model, NestedModel, methods, noise, var_es
from tests.truth import assert_within_errors, mesh_of, normal_var_es

COVARIANCE = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, -0.3], [0.2, -0.3, 1.5]])
WEIGHTS = np.array([1.0, 0.5, 2.0])
KEYS = jax.random.split(jax.random.key(0), 12)


def figures(model, alpha, **options):
    estimate = var_es(model, alpha, **options)
    return jnp.stack([estimate.var, estimate.es])


def book(weights):
    return Model(lambda x: weights @ x, noise.MultivariateNormal(COVARIANCE))


def deviation_hessian():
    """That of the book's standard deviation, of which its VaR and ES are multiples."""
    exposure, variance = COVARIANCE @ WEIGHTS, WEIGHTS @ COVARIANCE @ WEIGHTS
    return (COVARIANCE - np.outer(exposure, exposure) / variance) / np.sqrt(variance)


def differences(exact, at, step=2e-3):
    """The Hessians of `exact(at)`, with its own axes in front."""
    units = step * np.eye(len(at))
    rows = [
        [
            exact(at + i + j) - exact(at + i - j) - exact(at - i + j) + exact(at - i - j)
            for j in units
        ]
        for i in units
    ]
    return np.moveaxis(rows, (0, 1), (-2, -1)) / (4 * step**2)


def normal_mixture(means, shares, alpha):
    """VaR and ES of a standard normal plus one of the `means`."""
    var = optimize.brentq(
        lambda v: shares @ stats.norm.sf(v - means) - (1 - alpha), -9, 40, xtol=1e-13
    )
    gaps = var - means
    return np.array(
        [var, var + shares @ (stats.norm.pdf(gaps) - gaps * stats.norm.sf(gaps)) / (1 - alpha)]
    )


def assert_unbiased(runs, truth):
    """The smoothing at the edge of the tail and at kinks may leave 2% of the largest entry."""
    runs = np.asarray(runs)
    bias = 0.02 * np.abs(truth).max((-2, -1), keepdims=True)
    assert_within_errors(
        runs.mean(0), truth, runs.std(0, ddof=1) / np.sqrt(len(runs)) + bias / 4 + 1e-6
    )


@pytest.mark.many_draws
def test_a_gaussian_book_is_within_five_percent(key):
    hessian = jax.jit(
        jax.hessian(lambda w, n: figures(book(w), 0.975, key=key, n=n)), static_argnums=1
    )
    of_var, of_es = hessian(WEIGHTS, 2**21)
    var, es = (unit * deviation_hessian() for unit in normal_var_es(0.975))
    np.testing.assert_allclose(of_es, es, rtol=0.05)
    np.testing.assert_allclose(of_es, of_es.T, rtol=1e-3)
    assert np.linalg.norm(of_var - var) < 0.15 * np.linalg.norm(var)


@pytest.mark.slow
def test_products_with_a_vector_agree_in_both_modes_on_a_mesh_and_keep_no_tape(key):
    vector = jnp.array([1.0, -2.0, 0.0])

    def gradient(w, n=2**18, **options):
        return jax.grad(lambda w: var_es(book(w), 0.9, key=key, n=n, **options).es)(w)

    def backward(w, n):
        return jax.grad(lambda w: gradient(w, n) @ vector)(w)

    forward = jax.jvp(lambda w: gradient(w, mesh=mesh_of(2)), (jnp.asarray(WEIGHTS),), (vector,))[1]
    program = jax.jit(backward, static_argnums=1).lower(WEIGHTS, 2**18).compile()
    # On a mesh the window's edges differ a little. The sampling error is ten times this.
    assert np.linalg.norm(forward - program(WEIGHTS)) < 2e-3 * np.linalg.norm(forward)
    # In the norm, since one entry is nearly zero.
    truth = normal_var_es(0.9)[1] * deviation_hessian() @ vector
    assert np.linalg.norm(forward - truth) < 0.05 * np.linalg.norm(truth)
    longest = jax.jit(backward, static_argnums=1).lower(WEIGHTS, 2**36).compile()
    assert longest.memory_analysis().temp_size_in_bytes < 2**26


def option_on_another_factor(p):
    grid = np.linspace(-8, 8, 200_001)
    shares = stats.norm.pdf(grid) * (grid[1] - grid[0])
    return normal_mixture(p[1] * np.maximum(grid - p[0], 0), shares, 0.975)


def option_on_the_same_factor(p):
    (var, es), strike = normal_var_es(0.975), p[0]
    return np.array(
        [var, es + p[1] * (stats.norm.pdf(strike) - strike * stats.norm.sf(strike)) / 0.025]
    )


@pytest.mark.slow
@pytest.mark.many_draws
def test_a_kink_adds_its_term_even_beside_the_var():
    @jax.jit
    @jax.hessian
    def hessian(p, factor, key):
        model = Model(lambda x: x[0] + p[1] * jnp.maximum(x[factor] - p[0], 0), noise.Normal(2))
        return figures(model, 0.975, key=key, n=2**18)

    for at, factor, exact in (
        ([1.0, 1.0], 1, option_on_another_factor),
        ([0.0, 0.3], 1, option_on_another_factor),
        ([2.05, 3.0], 0, option_on_the_same_factor),
    ):
        runs = np.array([hessian(jnp.array(at), factor, key) for key in KEYS])
        truth = differences(exact, np.array(at))
        assert_unbiased(runs[:, 1], truth[1])
        if factor == 1:
            assert_unbiased(runs[:, 0], truth[0])


@pytest.mark.slow
@pytest.mark.many_draws
def test_by_a_probability_and_a_smooth_parameter_of_the_noise():
    @jax.jit
    @jax.hessian
    def hessian(p, key):
        parts = (
            noise.Bernoulli(probability=p[0]),
            noise.Uniform(low=p[1], high=p[1] + 1e-3),
            noise.Normal(),
        )
        model = Model(lambda x: x[0] * jnp.exp(x[1]) + x[2], parts)
        return figures(model, 0.95, key=key, n=2**18)

    def exact(p):
        return normal_mixture(np.array([0, np.exp(p[1] + 5e-4)]), np.array([1 - p[0], p[0]]), 0.95)

    at = np.array([0.2, 0.3])
    assert_unbiased([hessian(jnp.asarray(at), key) for key in KEYS], differences(exact, at))


@pytest.mark.slow
def test_in_a_scan_forward_mode_is_right_and_reverse_mode_is_refused(key):
    def total(figure):
        return lambda w: jax.lax.map(lambda size: figure(size * w), jnp.array([1.0, 2.0])).sum()

    def es(w):
        return var_es(book(w), 0.9, key=key, n=2**17).es

    truth = 3 * normal_var_es(0.9)[1] * deviation_hessian()
    found = jax.jacfwd(jax.jacfwd(total(es)))(WEIGHTS)
    assert np.linalg.norm(found - truth) < 0.1 * np.linalg.norm(truth)

    rows, measure = jnp.ones((8, 3)), jaxrisk.measures.Expectile(0.9)
    with pytest.raises(NotImplementedError, match=r"reverse mode through `lax.scan`.*jacfwd"):
        jax.eval_shape(jax.hessian(total(es)), WEIGHTS)
    for figure in (
        lambda w: jaxrisk.risk(book(w), measure, key=key).value,
        lambda w: jaxrisk.risk(rows @ w, measure).value,
        lambda w: jaxrisk.empirical_var_es(rows @ w, 0.5).es,
    ):
        with pytest.raises(NotImplementedError, match="no second derivatives of this figure"):
            jax.eval_shape(jax.hessian(total(figure)), WEIGHTS)


@pytest.mark.slow
def test_what_has_no_second_derivative_is_refused(key):
    def plain(scale, alpha=0.9):
        return var_es(Model(lambda x: scale * x, noise.Normal()), alpha, key=key).es

    def nested(scale):
        model = NestedModel(lambda y, z: scale * y + z, noise.Normal(), noise.Normal())
        return var_es(model, 0.9, key=key, method=methods.Nested(4)).es

    for derivative, message in (
        (jax.hessian(lambda alpha: plain(1.0, alpha)), "involve `alpha`"),
        (jax.jacfwd(lambda scale: jax.grad(plain, 1)(scale, 0.9)), "involve `alpha`"),
        (jax.jacfwd(lambda alpha: jax.grad(plain)(1.0, alpha)), "involve `alpha`"),
        (jax.hessian(nested), "no second derivatives"),
        (jax.jacfwd(jax.hessian(plain)), "no third derivatives"),
        (jax.hessian(lambda s: jaxrisk.empirical_var_es(s * jnp.arange(9.0), 0.5).es), "no second"),
        (jax.hessian(lambda a: jaxrisk.empirical_var_es(jnp.arange(9.0), a).es), "no second"),
    ):
        with pytest.raises(NotImplementedError, match=message):
            jax.eval_shape(derivative, 0.9)
