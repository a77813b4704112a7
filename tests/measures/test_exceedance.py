import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxrisk import Model, Status, exceedance, methods, noise, plot
from tests.compilations import compiles_nothing
from tests.truth import (
    LAWS,
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    law_model,
)

N = 2**14


def stop_loss_of_a_normal(x):
    return stats.norm.pdf(x) - x * stats.norm.sf(x)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("name", ["normal", "lognormal", "uniform"])
def test_intervals_cover(name):
    law, tails = LAWS[name], np.array([0.7, 0.1, 0.01])
    x, es = np.array([law.figures(1 - tail)[:2] for tail in tails]).T
    found = [exceedance(law_model(name), x, key=jax.random.key(i), n=N) for i in range(100)]
    intervals = [curve.interval() for curve in found]
    assert np.mean([curve.ok for curve in found]) > 0.98
    assert_rate([covered(ends.probability, tails) for ends in intervals], 0.94, 0.96)
    assert_rate([covered(ends.stop_loss, (es - x) * tails) for ends in intervals], 0.93, 0.96)
    with compiles_nothing():
        exceedance(law_model(name, 1.0, 2.0), x + 1, key=jax.random.key(0), n=N)


@pytest.mark.slow
@pytest.mark.many_draws
def test_one_run_holds_the_curve_out_to_a_billionth(key):
    tails = 10.0 ** -np.arange(1, 10)
    x, model = stats.norm.isf(tails), Model(lambda x: x.sum() / 2, noise.Normal(4))
    curve = exceedance(model, x, key=key, n=2**19, method=methods.Importance()).check()
    np.testing.assert_allclose(curve.probability, tails, rtol=0.04)
    assert_within_errors(curve.probability, tails, curve.probability_stderr)
    assert_within_errors(curve.stop_loss, stop_loss_of_a_normal(x), curve.stop_loss_stderr)
    assert curve.cost == 2**19
    assert_survives_saving(curve)

    by_loss, by_period = (plot.exceedance(curve, by=by) for by in ("probability", "return period"))
    np.testing.assert_allclose(by_loss.lines[0].get_ydata(), curve.probability)
    np.testing.assert_allclose(by_period.lines[0].get_xdata(), curve.return_period, rtol=1e-6)
    assert by_period.get_xscale() == by_loss.get_yscale() == "log"


def test_derivatives_by_the_loss_the_threshold_and_a_count(key):
    def figures(scale, x, rate):
        model = Model(lambda z: scale * z[0] + z[1], (noise.Normal(), noise.Poisson(rate=rate)))
        curve = exceedance(model, x, key=key, n=2**17)
        return jnp.stack([curve.probability, curve.stop_loss])

    def exact(scale, x, rate):
        counts = np.arange(40)
        chances, z = stats.poisson.pmf(counts, rate), (x - counts) / scale
        return np.array([chances @ stats.norm.sf(z), scale * chances @ stop_loss_of_a_normal(z)])

    at = np.array([1.5, 5.0, 2.0])
    truth = [(exact(*at + 1e-4 * e) - exact(*at - 1e-4 * e)) / 2e-4 for e in np.eye(3)]
    # 10,000 draws lie beyond the threshold, and each slope has a coefficient of variation near 1.5.
    assert_within_errors(
        jax.jacfwd(figures, (0, 1, 2))(*map(float, at)), truth, 0.015 * np.abs(truth)
    )


@given(
    st.lists(st.tuples(st.integers(-5, 5), st.integers(0, 3)), min_size=1),
    st.integers(-6, 6),
    st.sampled_from([1e-9, 1.0, 1e12]),
)
def test_stored_losses_are_exact_on_atoms_in_any_units(rows, threshold, unit):
    losses, weights = np.array([*rows, (0, 1)], float).T
    curve = exceedance(unit * losses, unit * threshold, weights)
    assert curve.probability == pytest.approx(
        np.average(losses > threshold, weights=weights), abs=1e-7
    )
    excess = np.average(np.maximum(losses - threshold, 0), weights=weights)
    assert curve.stop_loss == pytest.approx(unit * excess, rel=1e-6, abs=1e-30)


def test_a_table_keeps_its_labels_and_a_traced_sample_differentiates():
    table = pd.DataFrame(np.random.default_rng(0).normal(0, [1, 2], (N, 2)), columns=["a", "b"])
    curve = exceedance(table, [0.0, 1.0])
    assert curve.to_frame().loc[("b", 1.0), "probability"] == pytest.approx((table.b > 1).mean())
    slopes = jax.grad(lambda x: exceedance(x, 1.0).stop_loss)(jnp.asarray(table.a.to_numpy()))
    np.testing.assert_allclose(slopes, (table.a > 1) / N, atol=1e-9)


def test_faults_are_reported():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    assert exceedance(np.append(x, np.nan), 0).status == Status.NAN_LOSS
    assert exceedance(rng.random(N) ** -1.0, 10).status == Status.HEAVY_TAIL
    infinite, unseen = exceedance(np.append(x, np.inf), 0), exceedance(x, 9)
    assert infinite.status == Status.INFINITE_LOSS and infinite.stop_loss == np.inf
    assert infinite.probability == pytest.approx((np.sum(x > 0) + 1) / (N + 1))
    assert unseen.status == Status.FEW_TAIL_DRAWS


@pytest.mark.parametrize("stored", [False, True])
def test_an_empty_side_has_the_binomial_bound(stored, key):
    model = law_model("normal")
    source, run = (model.sample(key, (N,)), {}) if stored else (model, {"key": key, "n": N})
    curve = exceedance(source, [-6.0, 0.0, 6.0], **run)
    assert curve.status.tolist() == [Status.OK, Status.OK, Status.FEW_TAIL_DRAWS]
    for confidence in (0.95, 0.99):
        low, high = np.asarray(curve.interval(confidence).probability)[:, ::2]
        bounds = [stats.binomtest(k, N).proportion_ci(confidence) for k in (N, 0)]
        np.testing.assert_allclose(np.transpose([low, high]), bounds, rtol=1e-6)


def test_no_error_bar_is_finer_than_the_floats(key):
    """Float32 has steps of 1/16 at a million, and of 1 at ten million."""
    z = np.random.default_rng(0).standard_normal(2**18)
    for offset, x in [(1e6, 1.0), (1e6, 2.03), (1e7, 1.0), (-1e5, 0.0)]:
        for curve in (
            exceedance(np.float32(offset + z), offset + x),
            exceedance(law_model("normal", offset), offset + x, key=key, n=N),
        ):
            assert covered(curve.interval().probability, stats.norm.sf(x))
            assert covered(curve.interval().stop_loss, stop_loss_of_a_normal(x))
    # Whole numbers are exact in float32, and so are these losses in float64.
    for exact in (np.float32(1e6 + np.ceil(z)), 1e6 + z):
        curve = exceedance(exact, 1e6 + 1)
        assert curve.probability_stderr == pytest.approx(np.std(z > 1) / 2**9, rel=1e-3)


@pytest.mark.parametrize("cap", [0.3, 0.7])
def test_a_loss_does_not_pass_its_own_cap_in_another_dtype(cap):
    """In float32, 0.3 rounds up and 0.7 down."""
    losses = np.minimum(np.random.default_rng(0).standard_normal(N), cap)
    for dtype in (np.float16, np.float32, np.float64):
        for threshold in (cap, np.float32(cap), jnp.asarray(cap)):
            assert exceedance(losses.astype(dtype), threshold).probability == 0


@pytest.mark.parametrize("cap", [0.3, 0.7])
def test_nor_does_that_of_a_model_in_numpy(cap, key):
    def capped(rng, n):
        losses = np.minimum(rng.standard_normal(n), cap)
        return {"single": losses.astype(np.float32), "double": losses}

    curves = exceedance(Model.from_numpy_sampler(capped), [cap - 1e-6, cap], key=key, n=N)
    for curve in (curves["single"], curves["double"]):
        below, at = curve.probability
        assert at == 0
        assert_within_errors(below, stats.norm.sf(cap), curve.probability_stderr[0])


@pytest.mark.parametrize("call", [exceedance, jax.jit(exceedance, static_argnames="nan_policy")])
def test_missing_losses_can_be_left_out(call):
    losses = np.random.default_rng(0).standard_normal(N, np.float32)
    losses[:5000] = losses[::3] = np.nan
    whole, omitted = (
        exceedance(losses[~np.isnan(losses)], 1.0),
        call(losses, 1.0, nan_policy="omit"),
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), whole, omitted)
    assert call(losses * np.nan, 1.0, nan_policy="omit").status == Status.NAN_LOSS


def test_an_event_loss_table_gives_return_periods_in_years():
    rng = np.random.default_rng(0)
    losses, rates = rng.lognormal(size=5000), rng.dirichlet(np.ones(5000)) * 3
    curve = exceedance(losses, [2.0, 5.0], rates, events_per_year=rates.sum()).check()
    years = [1 / rates[losses > x].sum() for x in (2, 5)]
    np.testing.assert_allclose(curve.return_period, years, rtol=1e-6)
    np.testing.assert_allclose(curve.to_frame()["return period"], years, rtol=1e-6)
    drawn = plot.exceedance(curve, by="return period").lines[0].get_xdata()
    np.testing.assert_allclose(drawn, years, rtol=1e-6)
    assert_survives_saving(curve)


@pytest.mark.parametrize(
    ("model", "thresholds", "options", "message"),
    [
        (law_model("normal"), 1.0, {}, "`key` must be a JAX key"),
        (law_model("normal"), [1.0, np.nan], {}, "`thresholds` must be finite"),
        (law_model("normal"), 1.0, {"weights": [1.0]}, "`weights` are for stored losses"),
        ([1.0, 2.0], 1.0, {"n": 100}, "`n` is for a model"),
        (law_model("normal"), 1.0, {"dependent": True}, "`dependent` is for stored losses"),
        (law_model("normal"), 1.0, {"nan_policy": "omit"}, "`nan_policy` is for stored losses"),
        ([1.0, np.nan], 1.0, {"nan_policy": "raise"}, r"NaN at \[1\]"),
        ([1.0, 2.0], 1.0, {"dependent": "yes"}, "`dependent` must be True or False"),
        ([1.0, 2.0], 1.0, {"events_per_year": 0}, "`events_per_year` must be positive"),
        ([1.0, 2.0], 1.0, {"events_per_year": [1, 2]}, "`events_per_year` must be one"),
        (jnp.exp, 1.0, {}, "`model` must be a `jaxrisk.Model`"),
    ],
)
def test_bad_input_is_named(model, thresholds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        exceedance(model, thresholds, **options)


def test_a_second_derivative_is_refused_and_is_no_silent_zero():
    losses = jnp.linspace(-3, 3, 1000)
    with pytest.raises(NotImplementedError, match="second deriv"):
        jax.hessian(lambda threshold: exceedance(losses, threshold).stop_loss)(1.0)
