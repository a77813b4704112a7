"""Searches on Gaussian books, against SLSQP on the closed form of their ES."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from jaxrisk import Model, Status, minimize_es, minimize_under_es, noise, plot, risk_budget
from tests.compilations import compiles_nothing
from tests.truth import assert_survives_saving, assert_within_errors, normal_var_es

KEY, ASSETS, SIMPLEX = jax.random.key(0), 30, optax.projections.projection_simplex
RNG = np.random.default_rng(7)
LOADINGS, MEANS = RNG.normal(0.06, 0.05, (ASSETS, 3)), RNG.uniform(0.02, 0.12, ASSETS)
COVARIANCE = LOADINGS @ LOADINGS.T + np.diag(RNG.uniform(0.05, 0.3, ASSETS) ** 2)
EQUAL = np.full(ASSETS, 1 / ASSETS)

pytestmark = [pytest.mark.usefixtures("standard_promotion"), pytest.mark.many_draws]


def book(weights):
    return Model(lambda returns: -weights @ returns, noise.MultivariateNormal(COVARIANCE, MEANS))


def es_of(weights):
    weights = np.asarray(weights, float)
    return normal_var_es(0.95, -MEANS @ weights, np.sqrt(weights @ COVARIANCE @ weights))[1]


def least(objective, limit=None):
    constraints = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    constraints += [{"type": "ineq", "fun": lambda w: limit - es_of(w)}] * (limit is not None)
    options = {"bounds": [(0, 1)] * ASSETS, "constraints": constraints, "tol": 1e-11}
    return optimize.minimize(objective, EQUAL, options={"maxiter": 500}, **options).fun


def shortfall(weights):
    return -MEANS @ weights


LEAST_ES = least(es_of)


@pytest.mark.slow
def test_a_tolerance_stops_the_search_and_a_poor_one_is_not_ok():
    best = minimize_es(book, EQUAL, 0.95, key=KEY, rtol=0.01, projection=SIMPLEX).check()
    assert es_of(best.params) <= 1.01 * LEAST_ES and best.cost < 2**22
    with compiles_nothing():
        minimize_es(book, EQUAL, 0.95, key=KEY, rtol=0.02, projection=SIMPLEX)
    short = minimize_es(book, EQUAL, 0.95, key=KEY, rtol=1e-6, n=2**21, projection=SIMPLEX)
    assert short.status == Status.TOLERANCE_NOT_REACHED

    slow = minimize_es(
        book, EQUAL, 0.95, key=KEY, n=2**19, projection=SIMPLEX, optimizer=optax.sgd(1e-4)
    )
    assert slow.status == Status.NOT_CONVERGED
    assert 0.3 < slow.gap / (es_of(slow.params) - LEAST_ES) < 1.2


def test_each_parameter_may_have_a_unit_of_its_own_and_no_minimum_is_not_ok():
    units, covariance = 10.0 ** np.linspace(-4, 4, 5), COVARIANCE[:6, :6]

    def hedged(carry):
        def model_at(sizes):
            return Model(
                lambda r: 1e3 * r[0] - (sizes * units) @ (r[1:] + carry),
                noise.MultivariateNormal(covariance),
            )

        return minimize_es(model_at, np.zeros(5), 0.95, key=KEY, n=2**21)

    def deviation(hedge):
        return np.sqrt(np.r_[1e3, -hedge] @ covariance @ np.r_[1e3, -hedge])

    best, exact = hedged(0.0).check(), 1e3 * np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    assert deviation(np.asarray(best.params) * units) < 1.001 * deviation(exact)
    assert not hedged(5.0).ok


@pytest.mark.slow
def test_a_frontier_with_its_prices_and_a_limit_that_cannot_be_met():
    def best_at(limit):
        return minimize_under_es(
            shortfall, book, EQUAL, 0.95, limit=limit, key=KEY, n=2**22, projection=SIMPLEX
        )

    limits = np.array([0.8 * LEAST_ES, 1.4 * LEAST_ES, 2.5 * LEAST_ES, 5.0])
    found = jax.vmap(best_at)(jnp.asarray(limits))
    reached, exact = (
        np.array(list(map(es_of, found.params))),
        [least(shortfall, x) for x in limits[1:]],
    )
    assert found.status.tolist() == [Status.LIMIT_NOT_MET, 0, 0, 0]
    np.testing.assert_allclose(found.objective[1:], exact, rtol=0.01)
    np.testing.assert_allclose(reached[:3], [LEAST_ES, *limits[1:3]], rtol=0.01)
    assert_within_errors(found.estimate.es, reached, found.estimate.es_stderr)
    prices = [
        (least(shortfall, 0.999 * x) - least(shortfall, x)) / (0.001 * x) for x in limits[1:3]
    ]
    np.testing.assert_allclose(found.shadow_price, [np.inf, *prices, 0], rtol=0.1)

    np.testing.assert_allclose(
        plot.frontier(found, as_gain=True).lines[0].get_ydata(), -found.objective[1:]
    )
    assert "shadow price" in str(found)
    assert_survives_saving(found)


@pytest.mark.slow
def test_several_limits_on_other_models_and_levels():
    def desk(i):
        return lambda sizes: Model(lambda x: sizes[i] * x, noise.Normal())

    levels, limits = [0.9, 0.95], np.array([1e6, 3e6])
    best = minimize_under_es(
        lambda x: -x[0] - 2 * x[1],
        [desk(0), desk(1)],
        [0.0, 0.0],
        levels,
        limit=limits,
        key=KEY,
        n=2**21,
    ).check()
    unit_es = normal_var_es(np.array(levels))[1]
    np.testing.assert_allclose(best.params, limits / unit_es, rtol=0.01)
    np.testing.assert_allclose(best.shadow_price, [1, 2] / unit_es, rtol=0.05)
    assert len(best.to_frame()) == 2


@pytest.mark.slow
def test_risk_budgets_on_thirty_assets():
    units = Model(lambda r: -r, noise.MultivariateNormal(COVARIANCE, MEANS / 4))
    shares = np.linspace(1, 3, ASSETS)
    budget = risk_budget(units, 0.95, shares, key=KEY).check()
    w = np.asarray(budget.params, float)
    parts = w * (normal_var_es(0.95)[1] * COVARIANCE @ w / np.sqrt(w @ COVARIANCE @ w) - MEANS / 4)
    np.testing.assert_allclose(parts / parts.sum(), shares / shares.sum(), rtol=0.03)
    assert_within_errors(budget.shares, parts / parts.sum(), budget.shares_stderr, 4.5)
    assert w.min() > 0 and w.sum() == pytest.approx(1, abs=1e-5)
    assert len(budget.to_frame()) == ASSETS


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="map over `limit`"):
        minimize_under_es(shortfall, book, EQUAL, 0.95, limit=[0.1, 0.2], key=KEY)
    with pytest.raises(ValueError, match="`objective` must return a scalar"):
        minimize_under_es(jnp.negative, book, EQUAL, 0.95, limit=0.1, key=KEY)
    with pytest.raises(ValueError, match="`projection` must keep"):
        minimize_es(book, EQUAL, 0.95, key=KEY, projection=jnp.sum)
    with pytest.raises(TypeError, match=r"line search of `optax.lbfgs`"):
        minimize_es(book, EQUAL, 0.95, key=KEY, optimizer=optax.lbfgs())
    with pytest.raises(ValueError, match="must give a vector"):
        risk_budget(book(EQUAL), 0.95, key=KEY)
    with pytest.raises(TypeError, match="`unit_losses` is a model in NumPy"):
        risk_budget(Model.from_numpy(np.asarray, noise.Normal(2)), 0.95, key=KEY)
