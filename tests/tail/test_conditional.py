import numpy as np
import pandas as pd
import pytest

from jaxrisk import Model, conditional_var_es, noise
from tests.truth import assert_within_errors, normal_var_es


def model_at(state):
    return Model(lambda x: state["mean"] + x, noise.Normal(scale=state["sd"]))


@pytest.mark.slow
def test_each_scenario_has_its_own_law_and_draws_whatever_the_chunks(key):
    states = {"mean": [0.0, 0, 5, -5, 100], "sd": pd.Series([1.0, 1.0, 2.0, 0.1, 30.0])}
    alpha = np.array([0.9, 0.975])
    options = {"key": key, "n": 20_000}
    estimate = conditional_var_es(model_at, states, alpha, **options).check()
    var, es = normal_var_es(alpha, *(np.array(x)[:, None] for x in states.values()))
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert np.all(estimate.es[0] != estimate.es[1])
    assert "[4, 1]" in str(estimate)

    chunked = conditional_var_es(model_at, states, alpha, chunk_size=2, keep_state=False, **options)
    assert chunked.state is None
    np.testing.assert_allclose(chunked.es, estimate.es, rtol=1e-6)

    resumed = conditional_var_es(model_at, states, alpha, state=estimate.state, **options).check()
    assert np.all(resumed.cost == 40_000)
    assert_within_errors(resumed.es, es, resumed.es_stderr)


@pytest.mark.slow
def test_each_scenario_stops_at_its_own_tolerance(key):
    states = {"mean": [0.0, 0.0], "sd": [1, 4]}
    estimate = conditional_var_es(model_at, states, 0.9, key=key, atol=0.02).check()
    assert np.all(1.96 * estimate.es_stderr <= 0.02)
    assert estimate.cost[1] > 8 * estimate.cost[0]


@pytest.mark.parametrize(
    ("function", "states", "message"),
    [
        (model_at, {"mean": [0, 1], "sd": [1]}, "`states` must hold arrays with one row"),
        (model_at, [], "`states` must hold arrays with one row"),
        (model_at, 3.0, "`states` must hold arrays with one row"),
        (lambda state: state, [1.0], r"`model_at\(state\)` must be a `jaxrisk.Model`"),
        (Model(abs, noise.Normal()), [1.0], "`model_at` must be a function"),
    ],
)
def test_bad_input_is_named(key, function, states, message):
    with pytest.raises((TypeError, ValueError), match=message):
        conditional_var_es(function, states, 0.9, key=key)
