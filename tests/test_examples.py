"""Every example and benchmark runs, at a small size. No time is checked here."""

import subprocess

import numpy as np
import pytest
from scipy import stats

from examples import antithetic, antithetic_inner, deep_hedging, min_es_portfolio, summary_in_a_scan
from examples.benchmarks import __main__ as all_benchmarks
from examples.benchmarks import (
    _six_models,
    accuracy,
    chains,
    constraints,
    decisions,
    families,
    first_call,
    gradient,
    many_figures,
    memory,
    rare_tails,
    real_models,
    scaling,
    speed,
    traced,
)
from tests.notebooks import run_notebook
from tests.truth import assert_within_errors, normal_var_es

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("standard_promotion")]


def test_the_sensitivities_notebook(tmp_path):
    run = run_notebook("sensitivities", tmp_path)
    for name, slope in run.by_grad.items():
        assert slope == pytest.approx(float(run.greeks.es[name]), rel=1e-4)
        assert_within_errors(slope, run.exact_es[name], run.greeks.es_stderr[name])


def test_the_portfolio_reaches_the_linear_programme():
    reached, least = min_es_portfolio.main(n=2**21, days=500)
    # A thousandth is far inside the error of an ES from 500 days.
    assert least * (1 - 1e-5) <= reached <= least * 1.001


@pytest.mark.many_draws
def test_the_network_hedges_better_than_delta():
    network, delta = deep_hedging.main(n=2**20)
    assert network.es < delta.es - 4 * np.hypot(network.es_stderr, delta.es_stderr)


def test_the_importance_sampling_notebook(tmp_path):
    run = run_notebook("importance_sampling", tmp_path)
    (figures,) = run.results.values()
    assert list(figures) == ["section 5.1", "procedure (36)", "default"]
    # A cold start leaves a bias of a few percent at 10,000 steps.
    for by_field in figures.values():
        np.testing.assert_allclose(np.median(by_field[:2], axis=-1).T, run.truth, rtol=0.05)
    two_stages, drifted = run.on_the_put["two stages"][0], run.on_the_strip["5 stretches"][0]
    # The VaR's variance ratio: frozen shifts, and a drift in a basis, gain on plain draws.
    assert min(np.median(two_stages[2]), np.median(drifted[2])) > 1


def test_the_speed_benchmark_and_its_peers(capsys):
    speed.main(n=2**16, stored=2**10, rounds=1)
    assert capsys.readouterr().out.count("target") == 6
    for var, es in (
        speed.numpy_partition(2**20),
        speed.numba_recursion(np.random.default_rng(0), 2**20),
    ):
        assert_within_errors([var, es], [2.011943, 2.901128], np.array([5.7, 8.0]) / 2**10)


def test_the_rare_tails_benchmark_and_its_peers(key):
    assert rare_tails.main(n=2**12, seeds=3, names=["put"])["put"] > 0
    x = np.random.default_rng(0).standard_normal((50_000, 60))
    for case, loss, width, _ in rare_tails.PORTFOLIOS.values():
        ours, theirs = np.asarray(case.model().sample(key, (50_000,))), loss(x[:, :width])
        # The peers leave out a constant, so compare the chance of passing a shifted quantile.
        edge = np.quantile(theirs, 0.95) - np.median(theirs) + np.median(ours)
        assert_within_errors(np.mean(ours > edge), 0.05, np.sqrt(3 * 0.05 / 50_000))


def test_the_other_benchmarks():
    assert gradient.main(n=2**9, models=[gradient.scales_of_the_noise], rounds=1)[0] > 0
    assert 0 < memory.main(runs=[("one normal", memory.one_normal, 2**12)])[0] < np.inf
    errors = accuracy.main(n=2**15, runs=20, names=["uniform"])[:, 1:3]
    assert_within_errors(errors, 1, np.sqrt(1 / 40))


def test_the_benchmarks_of_families_and_devices(key, capsys):
    assert np.all(np.array(families.main(n=2**14, names=["var_es"], rounds=1))[:, :4] > 0)
    assert scaling.main(n=2**9, names=["var_es, one normal"], rounds=1)[0] > 0
    assert "8 devices over one" in capsys.readouterr().out


def test_one_command_runs_every_benchmark(monkeypatch):
    def failing_on_speed(command):
        return subprocess.CompletedProcess(command, command[-1] == speed.__name__)

    monkeypatch.setattr(subprocess, "run", failing_on_speed)
    assert {"families", "scaling", "speed"} < set(all_benchmarks.NAMES)
    assert all_benchmarks.main() == ["speed"]


def test_a_nested_method_of_the_users_own():
    paired = antithetic_inner.main(n=2**16)[1].check()
    truth = np.exp(1 / 50 + 1 / 8) * stats.norm.cdf(0.5 - stats.norm.ppf(0.975)) / 0.025
    assert_within_errors(paired.es, truth, paired.es_stderr)


def test_a_method_and_a_loop_of_the_users_own():
    plain, paired = antithetic.main(n=2**15)
    assert_within_errors(paired.value, plain.value, plain.stderr)
    assert paired.stderr < plain.stderr / 2
    hedge, estimate = summary_in_a_scan.main(steps=200)
    assert hedge == pytest.approx(0.8, abs=0.02)
    assert_within_errors(estimate.es, normal_var_es(0.95, sd=0.6)[1], estimate.es_stderr)


@pytest.mark.parametrize("name", _six_models.CASES)
def test_the_rivals_on_real_models_draw_the_same_law(name):
    ours, *theirs = (run() for run in real_models.rivals_of(name, 2**14).values())
    for var, es in theirs:
        assert_within_errors(
            [var, es], [ours.var, ours.es], 2**0.5 * np.array([ours.var_stderr, ours.es_stderr])
        )


def test_the_benchmark_of_chains_and_its_rivals(capsys):
    chains.main(count=8, n=2**10, rounds=1)
    assert capsys.readouterr().out.count("target") == 4
    volatilities = np.full(64, 0.3, np.float32)
    var = np.exp(0.3 * normal_var_es(0.975)[0])
    for rival in (chains.numba_recursions, chains.numba_partitions):
        found = rival(volatilities, 2**17)[:, 0]
        # The recursion's average still holds a little of its start.
        assert abs(found.mean() - var) < found.std() + 0.002


def test_the_benchmark_of_many_figures_and_its_rival():
    ours, _, (_, es) = (call() for call in many_figures.main(n=2**12, rounds=1).values())
    assert_within_errors(es, ours.es, 2**0.5 * ours.es_stderr)


def test_the_benchmark_of_traced_calls():
    assert min(traced.main(n=2**12, names=["the worst of three, 12 dates"], rounds=1)) > 0


def test_the_benchmarks_of_real_models_and_first_calls(tmp_path):
    names = list(_six_models.CASES)[:1]
    real_models.main(n=2**14, names=names, rounds=1, chart=tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
    assert min(first_call.main(n=2**9, names=names, calls=[])[0]) > 0


def test_the_benchmark_of_constraints():
    assert max(constraints.main(assets=40, n=2**20, rounds=1).values()) < 1


@pytest.mark.filterwarnings("ignore")
def test_the_benchmark_of_decisions():
    assert min(decisions.main(days=0, assets=50, scenarios=3000).values()) > 0.9
