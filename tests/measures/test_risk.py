import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import ndtr, ndtri
from scipy import special, stats

from jaxrisk import Model, Status, empirical_var_es, exceedance, measures, noise, risk
from tests.compilations import compiles_nothing
from tests.truth import (
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    normal_var_es,
)

N = 2**14
GRID = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)


def wang(price):
    return measures.Distortion(lambda s: ndtr(ndtri(s) + price))


def scaled(scale=1.0, shift=0.0):
    return Model(lambda x: shift + scale * x, noise.Normal())


# Each with its value on a standard normal.
MEASURES = {
    "range": (
        measures.RangeVaR(0.9, 0.99),
        (0.1 * normal_var_es(0.9)[1] - 0.01 * normal_var_es(0.99)[1]) / 0.09,
    ),
    "wang": (wang(0.5), 0.5),
    "expectile": (measures.Expectile(0.99), stats.expectile(GRID, 0.99)),
    "mean": (measures.Mean(), 0.0),
    "entropic": (measures.Entropic(0.8), 0.4),
}
each_measure = pytest.mark.parametrize(("measure", "truth"), MEASURES.values(), ids=MEASURES)


@pytest.mark.slow
@each_measure
def test_intervals_cover(measure, truth):
    found = jax.lax.map(
        lambda key: risk(scaled(), measure, key=key, n=N), jax.random.split(jax.random.key(0), 200)
    )
    assert found.ok.mean() > 0.98
    assert_rate(covered(found.interval(), truth), 0.94, 0.96)
    assert_within_errors(np.std(found.value) / np.mean(found.stderr), 1, np.sqrt(1 / 400))


@pytest.mark.slow
def test_stored_losses_are_exact():
    rng = np.random.default_rng(0)
    x, w = rng.gamma(2.0, size=1000), rng.random(1000)
    assert risk(x, measures.Expectile(0.9), w).value == pytest.approx(
        stats.expectile(x, 0.9, weights=w)
    )
    assert risk(x, measures.RangeVaR(0.2, 0.7)).value == pytest.approx(np.sort(x)[200:700].mean())
    top, es = risk(x, measures.RangeVaR(0.9, 1), w), empirical_var_es(x, 0.9, w)
    assert top.value == pytest.approx(float(es.es)) and top.stderr == pytest.approx(
        float(es.es_stderr), rel=0.01
    )
    assert_survives_saving(top)
    # No exponential of these losses is a float.
    large = risk(1e6 + x, measures.Entropic(3.0))
    assert large.value == pytest.approx(
        1e6 + (special.logsumexp(3 * x) - np.log(1000)) / 3, abs=0.1
    )


@pytest.mark.slow
@given(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6), st.floats(0.5, 0.98))
def test_shifting_scaling_and_order(shift, scale, level):
    x = np.random.default_rng(0).lognormal(size=500)
    for kind in (measures.Expectile, lambda level: measures.RangeVaR(level, 0.995)):
        value, close = float(risk(x, kind(level)).value), 1e-5 * (abs(shift) + scale)
        assert risk(shift + scale * x, kind(level)).value == pytest.approx(
            shift + scale * value, abs=close
        )
        assert risk(x, kind(level + 0.01)).value >= value


def test_large_units_a_far_mode_and_new_parameters(key):
    found = risk(scaled(1e5, 1e8), measures.Entropic(1e-5), key=key, n=N).check()
    assert_within_errors(found.value, 1e8 + 0.5e5, found.stderr)
    with compiles_nothing():
        risk(scaled(2.0, 1.0), measures.Entropic(0.3), key=key, n=N)

    mixed = Model(
        lambda x: 1000 * x[0].astype(float) + x[1],
        (noise.Bernoulli(probability=0.1), noise.Normal()),
    )
    found = risk(mixed, measures.RangeVaR(0.95, 1), key=key, n=2**16).check()
    assert_within_errors(found.value, 1000 + normal_var_es(0.5)[1], found.stderr)
    assert found.stderr < 0.03


def test_derivatives_by_the_model_the_measure_and_stored_losses(key):
    def entropic(scale, aversion):
        return risk(scaled(scale), measures.Entropic(aversion), key=key, n=2**18).value

    # The value is aversion scale^2 / 2, and one draw's slope has a deviation of about 2.
    assert_within_errors(jax.grad(entropic, (0, 1))(1.0, 0.8), [0.8, 0.5], 2 / 2**9)
    slopes = jax.grad(lambda x: risk(x, measures.RangeVaR(0.25, 0.75)).value)(
        jnp.array([10.0, 2, 1, 3])
    )
    np.testing.assert_allclose(slopes, [0, 0.5, 0, 0.5], atol=1e-6)


def test_a_users_measure_and_one_with_no_slope(key):
    class Deviation(measures.Measure):
        def value(self, losses, probabilities):
            return jnp.sqrt(probabilities @ (losses - probabilities @ losses) ** 2)

    found = risk(scaled(2.0), Deviation(), key=key, n=N).check()
    assert_within_errors(found.value, 2, found.stderr)
    assert found.stderr == pytest.approx(2 / np.sqrt(2 * N), rel=0.05)

    var = risk(
        scaled(), measures.Distortion(lambda s: jnp.where(s > 0.05, 1.0, 0.0)), key=key, n=2**17
    )
    assert var.stderr == pytest.approx(
        np.sqrt(0.05 * 0.95 / 2**17) / stats.norm.pdf(1.645), rel=0.5
    )
    assert_within_errors(var.value, stats.norm.ppf(0.95), var.stderr)


@pytest.mark.parametrize(
    ("law", "measure", "status"),
    [
        (stats.t(4), measures.Entropic(0.01), Status.INFINITE_MOMENT),
        (stats.lognorm(1.2), measures.Entropic(0.01), Status.INFINITE_MOMENT),
        (stats.expon(), measures.Entropic(0.2), Status.OK),
        (stats.pareto(0.9), measures.Expectile(0.9), Status.HEAVY_TAIL),
        (stats.pareto(0.9), measures.RangeVaR(0.9, 0.99), Status.OK),
        (stats.norm(), measures.RangeVaR(0.99999, 0.999999), Status.FEW_TAIL_DRAWS),
    ],
)
def test_a_measure_that_is_infinite_or_unseen_is_doubted(law, measure, status):
    assert risk(law.rvs(2**16, random_state=0), measure).status == status


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(("measure", "truth"), [(measures.Entropic(2.0), 1), (wang(2.0), 2)])
def test_a_steep_measure_of_a_light_tail_is_right_or_short_of_draws(measure, truth):
    def runs(n):
        found = [risk(scaled(), measure, key=jax.random.key(i), n=n) for i in range(10)]
        return jax.tree.map(lambda *x: np.stack(x), *found)

    few, many = runs(2**18), runs(2**20)
    for found in (few, many):
        assert set(found.status.tolist()) <= {Status.OK, Status.FEW_TAIL_DRAWS}
        assert_within_errors(found.value[found.ok], truth, found.stderr[found.ok])
    assert many.ok.mean() >= 0.5


def test_a_steep_measure_with_no_variance_and_a_mean_of_rare_losses_are_doubted():
    rng, n = np.random.default_rng(0), 2**16
    assert risk(rng.exponential(size=n), measures.Entropic(0.8)).status == Status.HEAVY_TAIL
    assert risk(-rng.pareto(0.9, n), measures.Mean()).status == Status.HEAVY_TAIL
    for losses, status in ((10, Status.FEW_TAIL_DRAWS), (100, Status.OK)):
        found = risk(np.arange(n) < losses, measures.Mean())
        assert found.status == status and found.value == pytest.approx(losses / n)


def test_a_second_derivative_is_refused_where_the_first_reads_no_parameter(key):
    measure, rows = measures.RangeVaR(0.975, 0.9999), jnp.ones((8, 2))

    def linear(weights):
        return Model(lambda x: x @ weights, noise.Normal(2))

    for figure in (
        lambda w: risk(linear(w), measure, key=key).value,
        lambda w: risk(rows @ w, measure).value,
        lambda w: risk(rows[:, 0], measures.Expectile(w[0] / 2)).value,
        lambda w: exceedance(linear(w), 1.0, key=key).stop_loss,
    ):
        with pytest.raises(NotImplementedError, match="no second derivatives"):
            jax.eval_shape(jax.hessian(jax.jit(figure)), jnp.ones(2))


def test_faults_and_bad_input():
    x = np.arange(1000.0)
    assert risk(np.append(x, np.nan), measures.Expectile(0.9)).status == Status.NAN_LOSS
    assert risk(np.append(x, np.inf), measures.Expectile(0.9)).value == np.inf
    assert risk(np.append(x, np.inf), measures.RangeVaR(0.2, 0.7)).ok
    for make, message in [
        (lambda: measures.RangeVaR(0.99, 0.9), "`lower` < `upper`"),
        (lambda: measures.Expectile(99), "`level` must lie"),
        (lambda: measures.Entropic(-1), "`risk_aversion` must be positive"),
        (lambda: risk(x, measures.Distortion(lambda s: 1 - s)), "`g` must rise"),
        (lambda: risk(x, 0.99), "`measure` must be one of"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            make()
