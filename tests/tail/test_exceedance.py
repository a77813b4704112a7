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
    assert unseen.status == Status.FEW_TAIL_DRAWS and unseen.interval().probability[1] == 1


@pytest.mark.parametrize(
    ("model", "thresholds", "options", "message"),
    [
        (law_model("normal"), 1.0, {}, "`key` must be a JAX key"),
        (law_model("normal"), [1.0, np.nan], {}, "`thresholds` must be finite"),
        (law_model("normal"), 1.0, {"weights": [1.0]}, "`weights` are for stored losses"),
        ([1.0, 2.0], 1.0, {"n": 100}, "`n` is for a model"),
        (jnp.exp, 1.0, {}, "`model` must be a `jaxrisk.Model`"),
    ],
)
def test_bad_input_is_named(model, thresholds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        exceedance(model, thresholds, **options)
