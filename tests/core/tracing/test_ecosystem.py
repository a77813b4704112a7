"""Losses that call Diffrax and Optimistix, and laws and optimisers of other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from scipy import optimize, stats

import jaxrisk
from examples import diffrax_sde
from jaxrisk import Model, noise, sa
from tests.compilations import compilations
from tests.truth import assert_within_errors, normal_var_es

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_diffrax_sde_has_greeks_and_compiles_once():
    with compilations() as names:
        low, _ = diffrax_sde.main(n=2**14)
    assert names.count("jit(greeks)") == 1
    # At so low a volatility the rate's integral is all but normal, as it is in Vasicek's model.
    step = diffrax_sde.YEARS / diffrax_sde.STEPS
    weights = (1 - (1 - 0.5 * step) ** np.arange(diffrax_sde.STEPS)) / 0.5
    spread = 100 * np.exp(-0.04) * np.sqrt(0.04 * step * np.sum(weights**2))
    slope = normal_var_es(0.975, sd=spread)[1]
    # The square root's skew adds about a tenth.
    assert slope < low.check().es["volatility"] < 1.2 * slope


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_root_from_optimistix_is_a_loss(key):
    def loss(z):
        solver = optimistix.Newton(1e-4, 1e-4)
        return optimistix.root_find(lambda y, _: y**3 + y - z, solver, jnp.zeros(())).value

    found = jaxrisk.var_es(Model(loss, noise.Normal()), 0.9, key=key, n=2**14).check()
    truth = optimize.brentq(lambda y: y**3 + y - stats.norm.ppf(0.9), 0, 2)
    assert_within_errors(found.var, truth, found.var_stderr)


def test_a_loss_with_only_a_reverse_rule_has_every_derivative(key):
    @jax.custom_vjp
    def times(a, x):
        return a * x

    times.defvjp(lambda a, x: (a * x, (a, x)), lambda saved, g: (g * saved[1], g * saved[0]))

    def model_at(a):
        return Model(lambda x: times(a, x), noise.Normal())

    es = normal_var_es(0.9)[1]
    found = jaxrisk.sensitivities(model_at, 2.0, 0.9, key=key, n=2**14).check()
    assert_within_errors(found.es, es, found.es_stderr)

    def chances(model):
        return jaxrisk.exceedance(model, [1.0, 2.0, 3.0], key=key, n=2**14).probability

    plain = jax.jacrev(lambda a: chances(Model(lambda x: a * x, noise.Normal())))(2.0)
    np.testing.assert_allclose(jax.jacrev(lambda a: chances(model_at(a)))(2.0), plain, rtol=1e-3)


SCIPY_LAWS = {
    "truncated": stats.truncate(stats.Normal(), lb=0),
    "shifted and scaled": 2 * stats.Normal() + 1,
    "exponentiated": stats.exp(stats.Normal()),
    "of the new kind": stats.Normal(),
    "frozen": stats.gamma(2.0),
}


@pytest.mark.parametrize("law", SCIPY_LAWS.values(), ids=SCIPY_LAWS)
def test_a_scipy_law_is_a_noise_and_a_marginal(law, key):
    truth = (getattr(law, "icdf", None) or law.ppf)(0.9)
    for part in (law, noise.Copula(np.eye(1), [law])):
        found = jaxrisk.var_es(Model(jnp.sum, part), 0.9, key=key, n=2**13).check()
        assert_within_errors(found.var, truth, found.var_stderr)
    assert_within_errors(np.mean(noise.sample(law, key, (10**4,)) > truth), 0.1, 0.003)


def test_a_scipy_law_gives_the_jumps_of_a_compound_poisson_sum(key):
    sums = noise.CompoundPoisson(rate=3.0, jumps=stats.gamma(2.0)).sample(key, (10**4,))
    assert_within_errors(sums.mean(), 6, np.sqrt(3 * 6 / 10**4))


def test_lookahead_is_refused_with_its_cause(key):
    lookahead = optax.lookahead(optax.sgd(0.1), 5, 0.5)
    with pytest.raises(TypeError, match=r"`optax.lookahead`.*Pass the optimiser that it wraps"):
        sa.RobbinsMonro(lambda mean, x: mean - x, optimizer=lookahead).init(0.0)
    with pytest.raises(TypeError, match=r"`optax.lookahead`"):
        jaxrisk.minimize_es(
            lambda w: Model(lambda x: w * x, noise.Normal()), 1.0, 0.9, key=key, optimizer=lookahead
        )
