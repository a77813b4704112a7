import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrisk import Model, NestedModel, Status, methods, multilevel_var_es, nested, noise, var_es
from tests.compilations import compiles_nothing
from tests.nested.models import (
    OPTION,
    Kinked,
    assert_honest,
    figures,
    lognormal_var_es,
    model_of,
    over_keys,
    stderrs,
    truth_of,
)
from tests.truth import assert_rate, assert_within_errors, covered

pytestmark = pytest.mark.many_draws
KEY = jax.random.key(1)


@pytest.mark.slow
@pytest.mark.parametrize("focus", ["var", "es"])
@pytest.mark.parametrize(
    ("kind", "alpha", "rmse"),
    [("option", 0.975, 0.06), ("swap", 0.85, 10.0), ("skewed", 0.95, 0.03), ("jumps", 0.9, 0.02)],
)
def test_the_error_asked_for_is_delivered_and_intervals_cover(kind, alpha, rmse, focus):
    model, truth, count = model_of(kind), truth_of(kind, alpha), 20
    runs = over_keys(
        lambda k: multilevel_var_es(model, alpha, key=k, rmse=rmse, focus=focus), count
    )
    column = int(focus == "es")
    error = np.sqrt(np.mean((figures(runs) - truth[None])[:, column] ** 2)) / rmse
    allowance = 3 / np.sqrt(2 * count)
    assert 0.6 * (1 - allowance) <= error <= 1.1 * (1 + allowance)
    assert_rate(runs.ok, 0.97, 1)
    for ends, value in zip(runs.interval(), truth, strict=True):
        assert_rate(covered(ends, value), 0.93, 0.98)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "alpha", "rmse"),
    [
        (Kinked(jump=1, strike=2.33), 0.99, 0.03),
        (Kinked(slope=0, jump=10, strike=2), 0.99, 0.04),
        (Kinked(slope=0, jump=10, strike=2), 0.9, 0.3),
    ],
)
def test_intervals_cover_at_a_gap_and_on_an_atom(flow, alpha, rmse):
    runs = over_keys(lambda key: multilevel_var_es(flow.model(), alpha, key=key, rmse=rmse), 15)
    assert_honest(runs, flow.truth(alpha), 0.9)


@pytest.mark.slow
@pytest.mark.parametrize("beyond", [0.97, 1.1])
def test_intervals_cover_where_a_cap_begins_beside_the_level(beyond):
    # `beyond` is the cap's probability over the tail's.
    flow, alpha = Kinked(cap=stats.norm.isf(0.03 * beyond), inner_sd=0.6), 0.97
    runs = over_keys(lambda key: multilevel_var_es(flow.model(), alpha, key=key, rmse=0.004), 12)
    assert_honest(runs, flow.truth(alpha), 0.9)


@pytest.mark.slow
def test_the_es_covers_where_a_cap_holds_little_more_than_the_tail():
    # All of its excess over the VaR is inner noise, which the corrections hardly show.
    flow, alpha = Kinked(cap=stats.norm.isf(0.03 * 1.2), inner_sd=0.6), 0.97
    method = methods.Multilevel()
    runs = over_keys(lambda key: var_es(flow.model(), alpha, key=key, n=2**16, method=method), 30)
    assert_honest(runs, flow.truth(alpha), 0.9)


@pytest.mark.slow
def test_a_plan_that_extrapolates_on_an_atom_is_doubted():
    # Extrapolation takes the tail's probability below 2% just above 0. The VaR is 10.
    plan, flow = nested.Plan(2**16, [1, 1, 1], [1, 1, 2]), Kinked(slope=0, jump=10, strike=2)
    runs = over_keys(lambda key: multilevel_var_es(flow.model(), 0.98, key=key, plan=plan), 6)
    assert not np.any(runs.ok & (runs.var < 5))


def test_the_option_is_cheap_and_its_table_adds_up():
    estimate = multilevel_var_es(model_of("option"), 0.975, key=KEY, rmse=0.02).check()
    assert estimate.cost < 1.5e7
    table, weights = estimate.levels, estimate.plan.weights
    assert float(table.es @ weights) == pytest.approx(float(estimate.es), rel=1e-5)
    assert table.outer_draws[0] == estimate.plan.n
    assert np.all(np.diff(table.outer_draws) <= 0)
    assert "inner draws" in str(table)


def test_the_bias_of_a_short_plan_is_measured_and_flagged():
    estimate = multilevel_var_es(model_of("normal"), 0.9, key=KEY, plan=nested.Plan(2**17, [1] * 4))
    # The mean of 64 inner draws is normal too.
    blurred = truth_of("normal", 0.9) * np.sqrt(1 + 4 / 64)
    assert_within_errors(figures(estimate), blurred, stderrs(estimate))
    assert estimate.status == Status.INNER_BIAS
    assert 0.5 < estimate.es_bias / (blurred - truth_of("normal", 0.9))[1] < 2


def test_new_keys_plans_and_levels_compile_nothing():
    multilevel_var_es(model_of("option"), 0.9, key=KEY, rmse=0.1)
    with compiles_nothing():
        again = multilevel_var_es(model_of("swap"), 0.85, key=jax.random.key(2), rmse=20.0)
        multilevel_var_es(model_of("swap"), 0.85, key=KEY, plan=again.plan)


@given(st.sampled_from([1e-15, 1e-4, 1.0, 3e6, 1e15]), st.floats(-1e3, 1e3))
def test_any_units_and_origin_will_do(scale, shift):
    model = model_of("normal", scale * shift, scale)
    estimate = multilevel_var_es(model, 0.9, key=KEY, rmse=0.05 * scale).check()
    assert estimate.es >= estimate.var
    expected = scale * (shift + truth_of("normal", 0.9))
    assert_within_errors(figures(estimate), expected, stderrs(estimate))


@pytest.mark.parametrize(("kind", "alpha"), [("ignored", 0.99), ("atoms", 0.9), ("atoms", 0.995)])
def test_inner_noise_that_the_cash_flow_ignores_adds_no_bias(kind, alpha):
    estimate = multilevel_var_es(model_of(kind), alpha, key=KEY, rmse=0.02).check()
    assert_within_errors(figures(estimate), truth_of(kind, alpha), stderrs(estimate))
    assert abs(estimate.es_bias) < estimate.es_stderr / 1000


@pytest.mark.slow
def test_each_level_of_an_array_has_its_own_plan():
    levels, model = np.array([0.2, 0.95]), model_of("normal")
    first = multilevel_var_es(model, levels, key=KEY, rmse=0.03).check()
    again = multilevel_var_es(model, levels, key=KEY, plan=first.plan)
    assert first.plan.n[0] < first.plan.n[1] and first.cost.shape == ()
    for estimate in (first, again):
        assert_within_errors(figures(estimate), truth_of("normal", levels).T, stderrs(estimate))


def test_a_nan_cash_flow_ends_the_first_pilot():
    estimate = multilevel_var_es(model_of("nan"), 0.9, key=KEY, rmse=1e-3)
    assert estimate.status == Status.NAN_LOSS and np.isnan(estimate.es) and estimate.cost < 1e6


@pytest.mark.slow
def test_sobol_points_on_both_noises_cover_at_less_cost():
    model = NestedModel(OPTION, noise.Sobol(noise.Normal()), noise.Sobol(noise.Normal()))
    runs = over_keys(lambda k: multilevel_var_es(model, 0.975, key=k, rmse=0.02), 40)
    for ends, value in zip(runs.interval(), truth_of("option", 0.975), strict=True):
        assert_rate(covered(ends, value), 0.93, 0.98)
    assert np.sqrt(np.mean((runs.es - value) ** 2)) <= 0.02 * 1.1 * (1 + 3 / np.sqrt(80))
    plain = multilevel_var_es(model_of("option"), 0.975, key=KEY, rmse=0.02)
    assert runs.cost.mean() < plain.cost / 2


def test_too_small_an_error_is_refused_with_its_cost():
    with pytest.raises(ValueError, match=r"would take about \S+e\+1[345] cash flows.*max_cost"):
        multilevel_var_es(model_of("option"), 0.975, key=KEY, rmse=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of `rmse` and `plan`"),
        ({"rmse": 0}, "`rmse` must be positive"),
        ({"rmse": [0.1, 0.2]}, "`rmse` must be one fixed number"),
        ({"rmse": 0.1, "focus": "cvar"}, "`focus` must be one of"),
        ({"plan": {"n": 3}}, "`plan` must be the `.plan`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        multilevel_var_es(model_of("option"), 0.9, key=KEY, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nested.Plan(100, [0.5, 0.2]), "must start at 1"),
        (lambda: nested.Plan(100, [1, 0.2, 0.4]), "fall towards 0"),
        (lambda: nested.Plan(100, [1, 1], [1]), "one number a level"),
        (lambda: NestedModel(1.0, noise.Normal(), noise.Normal()), "`cashflow` must be a function"),
        (lambda: NestedModel(max, noise.Normal(), 3), "`inner` must have `sample"),
        (lambda: dataclasses.replace(model_of("swap"), discount=jnp.ones(2)), "`discount` must be"),
        (lambda: dataclasses.replace(model_of("swap"), present=max), "`present` must be a"),
        (lambda: multilevel_var_es(Model(abs, noise.Normal()), 0.9, key=KEY), "use `var_es`"),
        (
            lambda: multilevel_var_es(
                NestedModel(jnp.add, noise.Normal(), noise.Normal(2)), 0.9, key=KEY, rmse=1
            ),
            "`cashflow` must return a scalar",
        ),
        (
            lambda: var_es(NestedModel(jnp.add, noise.Normal(), noise.Normal(2)), 0.9, key=KEY),
            "Multilevel, which fits its draws to one tail, but the loss has 2 entries",
        ),
    ],
)
def test_bad_models_and_plans_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_worst_of_many_runs_keeps_its_word():
    model = NestedModel(
        lambda y, z: 100 * jnp.exp(0.3 * y + 0.6 * z - 0.18), noise.Normal(), noise.Normal()
    )
    keys, (_, es) = jax.random.split(jax.random.key(20261221), 300), lognormal_var_es(0.95, 0.3)
    runs = [multilevel_var_es(model, 0.95, key=key, rmse=1.0) for key in keys]
    ok, found, stderr = (
        np.array([getattr(x, name) for x in runs]) for name in ("ok", "es", "es_stderr")
    )
    assert ok.mean() > 0.98 and stderr[ok].max() <= 1.25  # the slack that the manual states
    assert_within_errors(found[ok], 100 * es, 1, 4.5)
