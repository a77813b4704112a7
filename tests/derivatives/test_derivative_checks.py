"""What a derivative assumes is checked: no jump in the loss, and no kink or atom at the VaR."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import Model, Status, contributions, noise, sensitivities, var_es
from tests.truth import assert_rate, assert_within_errors, covered

N = 2**18
SIZES, DEFAULTS = np.array([1.03, 2.71, 3.14, 4.67, 5.3]), np.array([0.05, 0.03, 0.02, 0.04, 0.01])


def over_keys(run, count):
    return jax.tree.map(lambda *x: np.stack(x), *(run(jax.random.key(i)) for i in range(count)))


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(
    ("level", "offset", "size", "status"),
    [
        (4.0, 0.0, 100.0, Status.LOSS_JUMPS),
        # The parameter is small beside the spread of what it is compared with.
        (0.1, 3.9, 100.0, Status.LOSS_JUMPS),
        (4.0, 0.0, 0.0, Status.OK),
        # A threshold that no draw comes near.
        (10.0, 0.0, 100.0, Status.OK),
    ],
)
def test_a_rare_jump_is_found_and_a_far_one_is_not(level, offset, size, status):
    def model_at(b):
        return Model(lambda x: x[0] + size * (x[1] > b + offset).astype(float), noise.Normal(2))

    found = over_keys(lambda key: sensitivities(model_at, level, 0.99, key=key, n=N), 5)
    assert np.all(found.estimate.ok) and np.all(found.status == status)


@pytest.mark.slow
def test_a_pole_where_a_parameter_changes_sign_is_no_jump():
    def model_at(scale):
        return Model(lambda x: x / scale, noise.Normal())

    assert np.all(over_keys(lambda key: sensitivities(model_at, 2.0, 0.9, key=key, n=2**11), 20).ok)


def kinked(strike, blur):
    def positions(x):
        return jnp.stack([x[0] + blur * x[1], 3 * jnp.maximum(x[0] - strike, 0) - blur * x[1]])

    return Model(positions, noise.Normal(2))


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(("strike", "blur"), [(2.4, 0.0), (2.25, 0.0), (2.4, 0.1)])
def test_a_kink_beside_the_var_is_inside_the_error_bar(strike, blur):
    var = stats.norm.ppf(0.99)
    truth = np.array([var, 3 * max(var - strike, 0)])
    found = over_keys(lambda key: contributions(kinked(strike, blur), 0.99, key=key, n=N), 40)
    assert np.all(found.ok)
    # The second entry can be exactly zero, and rounded in the sum that it is a part of.
    assert_within_errors(found.var, truth, found.var_stderr + 1e-6, errors=5)
    assert_rate(covered(found.interval().var, truth)[:, 0], 0.95, 1)
    # One wide window is 0.018 off.
    assert np.all(np.abs(found.var.mean(0) - truth) < 0.009)


def exact_parts(alpha):
    """E[L_i | L = VaR] of the five loans, whose sums all differ."""
    states = np.array(list(itertools.product([0, 1], repeat=5)))
    states = states[np.argsort(states @ SIZES)]
    below = np.cumsum(np.where(states, DEFAULTS, 1 - DEFAULTS).prod(1))
    return SIZES * states[np.argmax(below >= alpha)]


@pytest.mark.slow
@pytest.mark.many_draws
def test_contributions_on_atoms_are_those_of_the_atom_or_reach_it():
    model = Model(lambda x: SIZES * x.astype(float), noise.Bernoulli(probability=DEFAULTS))
    # The second level lies at the edge of the atom, so the sample's VaR is often the next one.
    levels = np.array([0.998, 0.99826])
    found = over_keys(lambda key: contributions(model, levels, key=key, n=N), 20)
    truth = np.stack([exact_parts(alpha) for alpha in levels])
    np.testing.assert_allclose(truth[0], [0, 2.71, 0, 4.67, 0])
    assert np.all(found.ok) and np.any(np.abs(found.var[:, 1] - truth[1]) > 1)
    assert_within_errors(found.var, truth, found.var_stderr + 1e-5)
    np.testing.assert_allclose(np.median(found.var[:, 0], axis=0), truth[0], atol=1e-5)


def test_the_gradient_on_an_atom_beside_others_is_that_of_the_atom(key):
    def var(sizes):
        model = Model(lambda x: sizes @ x.astype(float), noise.Bernoulli(probability=DEFAULTS))
        estimate = var_es(model, 0.998, key=key, n=N // 2)
        return estimate.var, estimate.var_stderr

    slopes, stderr = jax.grad(var, has_aux=True)(jnp.asarray(SIZES))
    assert stderr > 0
    np.testing.assert_allclose(slopes, [0, 1, 0, 1, 0], atol=1e-5)


def test_the_same_checks_on_the_host(key):
    def loans(rng, n):
        return SIZES * (rng.random((n, 5)) < DEFAULTS)

    def options(rng, n):
        x = rng.standard_normal(n)
        return np.column_stack([x, 3 * np.maximum(x - 2.4, 0)])

    for simulate, alpha, truth in (
        (loans, 0.998, exact_parts(0.998)),
        (options, 0.99, [2.3263, 0]),
    ):
        found = contributions(Model.from_numpy_sampler(simulate), alpha, key=key, n=N).check()
        assert_within_errors(found.var, truth, found.var_stderr + 1e-5)

    def default_at(probability):
        return Model.from_numpy_sampler(
            lambda rng, n: rng.standard_normal(n) + 100 * (rng.random(n) < probability)
        )

    for seed in range(5):
        found = sensitivities(default_at, 2e-5, 0.99, key=jax.random.key(seed), n=N)
        assert found.status == Status.FEW_TAIL_DRAWS


@pytest.mark.slow
@pytest.mark.many_draws
def test_a_cap_or_an_atom_within_the_error_of_the_var_is_inside_the_error_bar():
    """The loss is flat from `start` for a `length`, so a shift does not move it there."""
    alpha = 0.98

    def slopes(key, start, length):
        def model_at(shift):
            def loss(x):
                return jnp.minimum(x + shift, start) + jnp.maximum(x + shift - start - length, 0)

            return Model(loss, noise.Normal())

        return sensitivities(model_at, 0.0, alpha, key=key, n=N // 2)

    # The flat part begins just below the true VaR, or just above it.
    for share, length in itertools.product([1.01, 0.99], [1e3, 0.3]):
        start = stats.norm.isf(share * (1 - alpha))
        var = float(share < 1)
        es = max(1 - share, 0) + stats.norm.sf(start + length) / (1 - alpha)
        found = over_keys(functools.partial(slopes, start=start, length=length), 10)
        assert np.all(found.ok)
        assert_within_errors(found.var, var, found.var_stderr + 1e-6, errors=5)
        assert_within_errors(found.es, es, found.es_stderr + 1e-6, errors=5)


@pytest.mark.slow
@pytest.mark.many_draws
def test_an_atom_is_told_from_rounding_where_the_var_is_sure_to_a_few_floats(key):
    """At these offsets, floats are as far apart as the VaR's error."""
    alpha, start = 0.9, stats.norm.isf(0.12)

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1))
    def slopes(shift, alpha, offset, length):
        def loss(x):
            beyond = jnp.maximum(x + shift - start - length, 0)
            return offset + (jnp.minimum(x + shift, start) + beyond)

        return var_es(Model(loss, noise.Normal()), alpha, key=key, n=N).var

    # One in 200 of the ties lies just off the atom, and has been rounded on to it.
    np.testing.assert_allclose(slopes(0.0, alpha, 4000.0, 0.4), [0, 0], atol=0.01)
    by_alpha = 1 / stats.norm.pdf(stats.norm.ppf(alpha))
    np.testing.assert_allclose(slopes(0.0, alpha, 30_000.0, 0.0), [1, by_alpha], rtol=0.1)
