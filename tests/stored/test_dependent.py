"""Stored losses that depend on each other."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy import stats

from examples.benchmarks.history import garch, main, overlapping
from jaxrisk import Status, empirical_var_es, exceedance, measures, risk
from jaxrisk._summaries._stretches import PIECES, piece_of
from tests.truth import assert_rate, covered, mesh_of

ALPHA, DAYS = 0.975, 2500
ES = measures.RangeVaR(ALPHA, 1)
QUESTIONS = {
    "var_es": lambda x, w=None, **options: empirical_var_es(x, [0.9, ALPHA], w, **options),
    "exceedance": lambda x, w=None, **options: exceedance(x, [0.0, 1.5], w, **options),
    "risk": lambda x, w=None, **options: risk(x, ES, w, **options),
}
each_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)


@functools.cache
def series(name):
    """400 series, and the VaR and ES of their law, from series that are 20 times as long."""
    rng = np.random.default_rng(0)
    draw = overlapping if name == "overlapping" else lambda *x: garch(*x)[0]
    pooled = draw(rng, 20 * DAYS, 100)
    var = np.quantile(pooled, ALPHA)
    return draw(rng, DAYS, 400), var, pooled[pooled > var].mean()


def assert_same(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=2e-3, atol=1e-7), a, b)


@pytest.mark.parametrize("dependent", [True, None])
@pytest.mark.parametrize(("name", "least"), [("overlapping", 0.92), ("garch", 0.87)])
def test_var_and_es_are_covered(name, least, dependent):
    losses, var, es = series(name)
    estimate = empirical_var_es(losses, ALPHA, dependent=dependent)
    assert_rate(covered(estimate.interval().var, var), least, 0.97)
    assert_rate(covered(estimate.interval().es, es), least, 0.97)
    assert_rate(estimate.ok, 0.95, 1)
    promised = empirical_var_es(losses, ALPHA, dependent=False)
    assert_rate(covered(promised.interval().es, es), 0.5, 0.6)
    np.testing.assert_array_equal(promised.es, estimate.es)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("overlapping", 0.92), ("garch", 0.87)])
def test_curves_and_measures_are_covered(name, least):
    losses, var, es = series(name)
    losses = losses[:, :200]
    interval = exceedance(losses, var, dependent=True).interval()
    assert_rate(covered(interval.probability, 1 - ALPHA), least, 0.97)
    assert_rate(covered(interval.stop_loss, (es - var) * (1 - ALPHA)), least, 0.97)
    assert_rate(covered(risk(losses, ES, dependent=True).interval(), es), least, 0.97)


@pytest.mark.slow
def test_a_measure_with_no_slope_is_widened_too():
    losses, var, _ = series("overlapping")
    quantile = measures.Distortion(lambda s: jnp.where(s > 1 - ALPHA, 1.0, 0.0))
    assert_rate(covered(risk(losses[:, :200], quantile).interval(), var), 0.9, 0.97)


def test_the_error_is_that_of_the_closed_form():
    """Days k apart are normals of correlation 1 - k / 10, so the variance of a count is known."""
    days, lags = 2**17, np.arange(1, 10)
    both = 0.25 + np.arcsin(1 - lags / 10) / (2 * np.pi)
    stderr = np.sqrt((0.25 + 2 * np.sum(both - 0.25)) / days) / stats.norm.pdf(0)
    found = empirical_var_es(overlapping(np.random.default_rng(0), days, 40), 0.5).var_stderr
    found = np.asarray(found)
    # Student's allowance adds 8%, and keeping only a positive covariance 7% on average.
    assert np.mean(found) / stderr == pytest.approx(1.15, abs=4 * np.std(found / stderr) / 40**0.5)


@pytest.mark.parametrize("days", [300, 4000])
def test_independent_draws_are_seldom_widened(days):
    losses = np.random.default_rng(0).standard_t(4, (days, 1000))
    default, promised = (
        empirical_var_es(losses, [0.5, 0.9, 0.99], dependent=x) for x in (None, False)
    )
    assert_rate(default.es_stderr != promised.es_stderr, 0, 0.005)
    assert_rate(default.status != promised.status, 0, 0.001)


@each_question
def test_a_sorted_file_is_no_series(ask):
    losses = np.random.default_rng(0).standard_normal(DAYS)
    shards = np.sort(losses.reshape(2, -1)).ravel()
    for ordered in (np.sort(losses), np.sort(losses)[::-1], shards):
        # Only the lanes, which are stretches of the file, know its order.
        pair = ask(ordered), ask(losses, dependent=False)
        assert_same(*(dataclasses.replace(x, _lane_errors=None) for x in pair))
    assert np.all(ask(np.sort(losses), dependent=True).status == int(Status.FEW_CLUSTERS))


@each_question
def test_a_single_crisis_is_doubted(ask):
    losses = np.random.default_rng(0).normal(-3, 1, DAYS)
    losses[1000:1100] += 6
    assert np.ravel(ask(losses).status)[-1] == Status.FEW_CLUSTERS
    assert ask(losses, dependent=False).ok.all()


def test_the_es_has_one_error_bar_however_it_is_asked_for():
    losses, weights = series("garch")[0][:, :5], 0.9995 ** np.arange(DAYS)
    estimate = empirical_var_es(losses, ALPHA, weights, dependent=True)
    measured = risk(losses, ES, weights, dependent=True)
    assert_same(measured.interval(), estimate.interval().es)


def awkward_table():
    """A series, independent draws, a sorted file and a series with gaps; 8 divides no length."""
    losses = np.float32(series("overlapping")[0][:-1, :4])
    losses[:, 1] = np.random.default_rng(0).permutation(losses[:, 1])
    losses[:, 2].sort()
    losses[:400, 3] = losses[::7, 3] = np.nan
    return losses


@each_question
def test_one_answer_on_the_host_and_under_jit_and_vmap(ask):
    losses, weights = awkward_table(), np.float32(0.9995 ** np.arange(DAYS - 1))
    ask = functools.partial(ask, nan_policy="omit")
    assert_same(jax.jit(jax.vmap(ask, (1, None)))(losses, weights), ask(losses, weights))
    gaps = losses[:, 3]
    assert_same(ask(gaps), ask(gaps[~np.isnan(gaps)]))


@pytest.mark.slow
@pytest.mark.parametrize("dependent", [None, True])
def test_one_answer_on_a_mesh(dependent):
    ask = functools.partial(QUESTIONS["var_es"], nan_policy="omit", dependent=dependent)
    assert_same(ask(awkward_table(), mesh=mesh_of(2, 4)), ask(awkward_table()))
    losses = np.float32(series("garch")[0][:, 0])
    split = jax.device_put(losses, NamedSharding(Mesh(jax.devices()[:4], "a"), PartitionSpec("a")))
    for ask in QUESTIONS.values():
        assert_same(ask(split, dependent=dependent), ask(losses, dependent=dependent))


@given(st.integers(1, 2**30), st.integers(0, PIECES - 1))
def test_pieces_are_cut_exactly_in_int32(n, piece):
    ranks = np.clip(piece * n // PIECES + np.arange(-1, 3), 0, n - 1)
    found = jax.jit(piece_of)(jnp.asarray(ranks), jnp.int32(n))
    assert found.tolist() == [int(rank) * PIECES // n for rank in ranks]


@pytest.mark.slow
def test_the_benchmark():
    covered_shares, failed = main(count=100, lengths=(2500,), windows=(1000,))
    promised, _, widened = covered_shares[2500]["overlapping"]
    assert promised < 0.8 < widened
    assert failed[1000]["right, on GARCH"] < 0.1 < failed[1000]["constant, on GARCH"]


@pytest.mark.slow
def test_the_errors_are_those_of_a_block_bootstrap():
    bootstrap = pytest.importorskip("arch.bootstrap")
    sp500 = pytest.importorskip("arch.data.sp500")
    history = -100 * np.log(sp500.load()["Adj Close"]).diff().dropna().to_numpy()

    def ratio_of_errors(losses):
        blocks = bootstrap.StationaryBootstrap(100, losses, seed=0)
        es = blocks.apply(lambda x: np.sort(x)[-len(x) // 40 :].mean(), 400)
        return float(empirical_var_es(losses, ALPHA).es_stderr) / es.std()

    # Ours is wider by design: see the closed form above. The bootstrap's blocks cut clusters too.
    assert 1 < ratio_of_errors(history) < 1.5
    assert empirical_var_es(history, ALPHA).ok
    for name in ("overlapping", "garch"):
        assert 1 < np.mean([ratio_of_errors(x) for x in series(name)[0].T[:10]]) < 1.5
