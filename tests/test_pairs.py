"""Every method with every question, on a normal loss, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from examples.antithetic import Antithetic
from examples.antithetic_inner import AntitheticInner
from jaxrisk import History, Model, NestedModel, capital, measures, methods, noise, systemic
from tests.compilations import compiles_nothing
from tests.truth import assert_within_errors, mesh_of, normal_var_es

N, ALPHA = 2**14, 0.9
VAR, ES = normal_var_es(ALPHA)
DRAWN = {"Plain": methods.Plain(), "Importance": methods.Importance(), "Antithetic": Antithetic()}
NESTED = {
    "Nested": methods.Nested(n_inner=16),
    "Regression": methods.Regression(n_inner=4),
    "Multilevel": methods.Multilevel(),
    "AntitheticInner": AntitheticInner(pairs=4),
}
METHODS = DRAWN | NESTED

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("standard_promotion")]


def model_for(method, loss, entries=()):
    """For a nested method, the same loss is seen only through inner noise."""
    if method not in NESTED:
        return Model(loss, noise.Normal(entries))
    return NestedModel(lambda y, z: loss(y + 0.2 * z), noise.Normal(entries), noise.Normal(entries))


def scaled(method):
    return lambda scale: model_for(method, lambda x: scale * x)


def scenarios(name, **options):
    found = jaxrisk.conditional_var_es(
        scaled(name), [1.0, 2.0], ALPHA, n=N, chunk_size=1, **options
    )
    return found, found.es, [ES, 2 * ES], found.es_stderr


def slopes(name, **options):
    found = jaxrisk.sensitivities(scaled(name), 2.0, ALPHA, n=N, **options)
    return found, [found.var, found.es], [VAR, ES], [found.var_stderr, found.es_stderr]


def parts(name, **options):
    found = jaxrisk.contributions(
        model_for(name, lambda x: jnp.array([3.0, 4.0]) * x, 2), ALPHA, n=N, **options
    )
    return found, found.es, ES * np.array([9, 16]) / 5, found.es_stderr


def curve(name, **options):
    found = jaxrisk.exceedance(scaled(name)(1.0), VAR, n=N, **options)
    errors = [found.probability_stderr, found.stop_loss_stderr]
    return found, [found.probability, found.stop_loss], [0.1, 0.1 * (ES - VAR)], errors


def entropic(name, **options):
    found = jaxrisk.risk(scaled(name)(1.0), measures.Entropic(0.5), n=N, **options)
    return found, found.value, 0.25, found.stderr


def least(name, **options):
    def model_at(hedge):
        return model_for(name, lambda x: x[0] + (hedge - 3) * x[1], 2)

    found = jaxrisk.minimize_es(model_at, 0.0, ALPHA, n=8 * N, batch_size=512, **options)
    return found, found.estimate.es, ES, found.estimate.es_stderr


def margin(name, **options):
    found = capital.risk_margin(
        lambda t, scale: scaled(name)(scale), lambda key, t: jax.random.uniform(key) + 0.5, ALPHA,
        hurdle=0.1, horizon=5.0, n_scenarios=24, n=4096, **options,
    )  # fmt: skip
    return found, found.value, ES * -np.expm1(-0.5), found.stderr


def allocation(name, **options):
    found = systemic.shortfall_allocation(
        model_for(name, lambda x: 0.5 * x, 2), systemic.ExponentialLoss(1.0, 1.0), n=N, **options
    )
    return found, found.allocation, [0.125, 0.125], found.allocation_stderr


QUESTIONS = [scenarios, slopes, parts, curve, entropic, least, margin, allocation]
REFUSED = {("Regression", allocation): "fits one number", ("Multilevel", allocation): "near a VaR"}
# Each question's own tests run these.
ELSEWHERE = {("Plain", question) for question in QUESTIONS} | {
    ("Antithetic", x) for x in (parts, least, margin, entropic)
}


@pytest.mark.parametrize(
    ("method", "question"),
    [(x, y) for x in METHODS for y in QUESTIONS if (x, y) not in ELSEWHERE],
)
def test_each_pair_is_right_or_refused_with_its_reason(method, question, key):
    ask = functools.partial(question, method, key=key, method=METHODS[method])
    if reason := REFUSED.get((method, question)):
        with pytest.raises(TypeError, match=reason):
            ask()
    else:
        found, value, truth, stderr = ask()
        found.check()
        assert_within_errors(value, truth, stderr)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_stops_records_saves_and_resumes_on_a_mesh(method, key, tmp_path):
    run = functools.partial(
        jaxrisk.var_es, scaled(method)(1.0), ALPHA, key=key, method=METHODS[method], atol=0.04,
        n=2**17, history=History(3), mesh=mesh_of(2), checkpoint=tmp_path / "run",
    )  # fmt: skip
    found = run().check()
    assert_within_errors([found.var, found.es], [VAR, ES], [found.var_stderr, found.es_stderr])
    assert 1.96 * found.es_stderr <= 0.04 and found.history.values.es.shape == (3,)
    assert run().es == found.es

    more = jaxrisk.var_es(
        scaled(method)(1.0), ALPHA, key=key, method=METHODS[method], n=2**15, state=found.state
    )
    assert more.cost > found.cost
    assert_within_errors(more.es, ES, more.es_stderr)


def test_a_curve_goes_on_from_its_checkpoint_on_a_mesh(key, tmp_path):
    found = curve("Plain", key=key, mesh=mesh_of(2), checkpoint=tmp_path / "run", block_size=1024)
    assert_within_errors(*found[1:])
    assert (
        curve("Plain", key=key, checkpoint=tmp_path / "run", block_size=1024)[0].probability
        == found[0].probability
    )


@pytest.mark.many_draws
def test_shifted_outer_draws_need_a_fifth_of_the_cash_flows(key):
    model = NestedModel(lambda y, z: y + z, noise.Normal(), noise.Normal())
    plain, shifted = (
        jaxrisk.var_es(
            model, 0.999, key=key, method=methods.Multilevel(rmse=0.005, outer=outer)
        ).check()
        for outer in (None, methods.Importance())
    )
    assert_within_errors([plain.es, shifted.es], normal_var_es(0.999)[1], 0.005)
    assert shifted.cost < plain.cost / 5


@pytest.mark.parametrize("kind", [methods.Nested, methods.Regression])
def test_the_other_nested_methods_shift_their_outer_draws_too(kind, key):
    found = jaxrisk.var_es(
        scaled("Nested")(1.0), 0.9999, key=key, n=N, method=kind(outer=methods.Importance())
    )
    assert_within_errors(found.check().es, normal_var_es(0.9999)[1], found.es_stderr)


def test_a_poor_fit_and_too_few_inner_draws_are_doubted_on_a_curve(key):
    model = NestedModel(lambda y, z: y[0] + y[1] + 3 * z, noise.Normal(2), noise.Normal())
    for method in (methods.Regression(factors=lambda y: y[0], n_inner=256), methods.Nested(4)):
        found = jaxrisk.exceedance(model, 2.0, key=key, n=2**16, method=method)
        assert (
            not found.ok
            or abs(found.probability - stats.norm.sf(2**0.5)) < 3 * found.probability_stderr
        )


def test_the_bias_of_a_users_nested_method_is_measured(key):
    """With 4 pairs, the mean of c (z^2 - 1) adds a variance of c^2 / 2 to the loss."""

    def estimate(size):
        model = NestedModel(lambda y, z: y + size * (z**2 - 1), noise.Normal(), noise.Normal())
        return jaxrisk.var_es(model, ALPHA, key=key, n=2**17, method=AntitheticInner(pairs=4))

    assert estimate(0.5).status == jaxrisk.Status.INNER_BIAS
    with compiles_nothing():
        slight = estimate(0.05).check()
    assert_within_errors([slight.var, slight.es], [VAR, ES], [slight.var_stderr, slight.es_stderr])
    assert slight.cost == 2**17 * 8 * (1 + 1.75)


def test_a_wrapped_estimator_has_its_bias_taken_off(key):
    def run(estimator):
        model = NestedModel(lambda y, z: y + 2 * z, noise.Normal(), noise.Normal())
        return capital.risk_margin(
            lambda t, state: model, lambda key, t: t, ALPHA, hurdle=0.1, horizon=5.0, key=key,
            n_scenarios=32, n=4096, estimator=estimator, n_inner=16,
        ).value  # fmt: skip

    # The bias is 12%, and what is left of it under 1%.
    for estimator in (
        functools.partial(jaxrisk.nested_var_es),
        lambda *x, **y: jaxrisk.nested_var_es(*x, **y),
    ):
        assert run(estimator) == pytest.approx(ES * -np.expm1(-0.5), rel=0.03)


def test_a_method_for_the_other_kind_of_model_is_refused(key):
    with pytest.raises(TypeError, match=r"must be a `jaxrisk.NestedModel`"):
        jaxrisk.var_es(scaled("Plain")(1.0), ALPHA, key=key, method=methods.Multilevel())
    with pytest.raises(TypeError, match="outer=Importance"):
        jaxrisk.var_es(scaled("Nested")(1.0), ALPHA, key=key, method=methods.Importance())
