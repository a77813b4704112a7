"""Shares, starts, limits and marginals are matched by label to the noise that they go with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk import Constraints, History, Model, minimize_es, noise, risk_budget, systemic
from jaxrisk._core import read
from jaxrisk._model import as_positions, matched_to_positions
from jaxrisk.noise import labels_of
from tests.truth import assert_survives_saving, assert_within_errors

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.usefixtures("standard_promotion")

VOLATILITIES = pd.Series({"stocks": 0.2, "bonds": 0.05, "gold": 0.1})
NAMES = list(VOLATILITIES.index)
COVARIANCE = pd.DataFrame(np.diag(VOLATILITIES**2), NAMES, NAMES)
IDENTITY = pd.DataFrame(np.eye(3), NAMES, NAMES)
HISTORY = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 3)), columns=NAMES) * VOLATILITIES
SHARES = pd.Series([0.7, 0.2, 0.1], NAMES).sort_index()
NOISES = {
    "table": lambda: noise.Resample(HISTORY),
    "covariance": lambda: noise.MultivariateNormal(COVARIANCE),
    "means": lambda: noise.MultivariateNormal(np.eye(3), VOLATILITIES),
    "scales": lambda: noise.Normal(loc=np.zeros(3), scale=VOLATILITIES),
    "sobol": lambda: noise.Sobol(noise.StudentT(df=5 + VOLATILITIES)),
    "copula": lambda: noise.Copula(IDENTITY, noise.Normal()),
    "marginals": lambda: noise.Copula(np.eye(3), dict.fromkeys(NAMES, noise.Normal())),
}


def matched(loss, source, shares, key):
    model = Model(loss, source)._traced(key, as_positions)
    places, _ = matched_to_positions(read("shares", shares), "unit_losses", model, key)
    return read("shares", shares).values[np.asarray(places)].tolist()


@pytest.mark.parametrize("name", NOISES)
def test_a_noise_keeps_its_labels(name):
    assert labels_of(NOISES[name]()) == tuple(NAMES)
    assert_survives_saving(NOISES[name]())


def test_a_position_has_the_label_of_the_one_entry_that_it_moves_with(key):
    table = NOISES["table"]()
    assert matched(lambda r: -r, table, SHARES, key) == [0.7, 0.2, 0.1]
    picked = lambda r: jnp.stack([r["gold"], r["stocks"], r["bonds"]])  # noqa: E731
    assert matched(picked, table, SHARES.to_dict(), key) == [0.1, 0.7, 0.2]
    scaled = NOISES["covariance"](), noise.Exponential()
    assert matched(lambda x: x[0] * x[1], scaled, SHARES, key) == [0.7, 0.2, 0.1]

    # Positions that mix the entries go in the order given, unless that is in doubt.
    assert matched(jnp.cumsum, table, SHARES[NAMES], key) == [0.7, 0.2, 0.1]
    assert matched(jnp.cumsum, table, SHARES.set_axis(list("abc")), key) == [0.2, 0.1, 0.7]
    with pytest.raises(ValueError, match="mix the noise's entries"):
        matched(jnp.cumsum, table, SHARES, key)
    with pytest.raises(ValueError, match="only `shares` has 'oil'"):
        matched(jnp.negative, table, SHARES.rename({"gold": "oil"}), key)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("shares", [SHARES, SHARES * [1, 0, 1]], ids=["positive", "zero"])
def test_a_budget_follows_its_labels_and_a_share_may_be_zero(shares, key):
    units = Model(lambda r: -r, NOISES["covariance"]())
    budget = risk_budget(units, 0.95, shares, key=key, n=2**22).check()
    exact = np.sqrt(shares) / VOLATILITIES
    exact = (exact / exact.sum())[NAMES]
    # Shares are within 3%, and go with the squares of the weights.
    np.testing.assert_allclose(budget.params, exact, rtol=0.02)
    np.testing.assert_allclose(budget.to_frame()["weight"][NAMES], exact, rtol=0.02)


@pytest.mark.slow
@pytest.mark.many_draws
def test_a_start_and_its_limits_follow_their_labels(key):
    limits = Constraints(lower=0, total=1, upper={"bonds": 0.5})
    exact = pd.Series({"stocks": 0.1, "bonds": 0.5, "gold": 0.4})

    def safest(start, limits=limits):
        return minimize_es(
            lambda w: Model(lambda r: -w @ r, NOISES["covariance"]()), start, 0.95, key=key,
            n=2**20, projection=limits, history=History(4),
        )  # fmt: skip

    best = safest(SHARES).check()
    np.testing.assert_allclose(best.params, exact[SHARES.index], atol=0.02)
    np.testing.assert_allclose(best.history.values["params"][-1], exact[SHARES.index], atol=0.05)
    with pytest.raises(ValueError, match="The labels are 'stocks', 'bonds', 'gold'"):
        safest(np.ones(3), Constraints(upper={"oil": 0.5}))


def test_a_loss_that_picks_its_columns_keeps_the_order_of_the_start(key):
    def first_weight_of(loss):
        """The label of the parameter that `model_at` is handed first."""
        seen = []

        def model_at(w):
            w["gold"]
            seen.append(w._labels.keys[0])
            return Model(lambda r: loss(w.values, r), NOISES["table"]())

        jax.eval_shape(lambda: minimize_es(model_at, SHARES, 0.95, key=key).params)
        return seen[-1]

    assert first_weight_of(lambda w, r: w @ r) == "stocks"
    assert first_weight_of(lambda w, r: w @ r[list(SHARES.index)]) == "bonds"


def test_marginals_and_correlations_follow_their_labels(key):
    centres = noise.Normal(loc=SHARES, scale=0.0)
    draw = jax.jit(noise.sample)(noise.Copula(IDENTITY, centres), key)
    np.testing.assert_allclose(draw, [0.7, 0.2, 0.1], rtol=1e-6)
    assert labels_of(centres) == tuple(SHARES.index)

    correlation = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], NAMES, NAMES)
    counts = [
        noise.CompoundPoisson(rate=[1, 2, 3], correlation=x).copula_correlation
        for x in (correlation.to_numpy(), correlation[sorted(NAMES)])
    ]
    np.testing.assert_array_equal(*counts)


def test_the_jumps_of_a_compound_poisson_follow_the_labels_of_its_rates(key):
    jumps = noise.Normal(loc=pd.Series({"b": 100.0, "a": 1.0}), scale=0.001)
    claims = noise.CompoundPoisson(rate=pd.Series({"a": 1.0, "b": 4.0}), jumps=jumps)
    draws = np.asarray(noise.sample(claims, key, (1024,)))
    assert_within_errors(draws.mean(0), [1, 400], draws.std(0) / 32)


def test_the_box_and_the_start_of_a_systemic_recursion_are_matched_by_label():
    covariance = pd.DataFrame(np.eye(2), index=["b", "a"], columns=["b", "a"])
    model = Model(lambda x: x, noise.MultivariateNormal(covariance))
    box = 0.0, pd.Series({"a": 2.0, "b": 8.0})
    kernel = systemic.Recursion(model, systemic.QuadraticLoss(), box=box, multiplier_bound=2)
    np.testing.assert_array_equal(kernel.init().chain.params[:2], [4, 1])
    start = pd.Series({"a": 0.5, "b": 7.0}), 1.0
    np.testing.assert_array_equal(kernel.init(start).chain.params[:2], [7, 0.5])
