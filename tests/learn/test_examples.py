"""The examples and the benchmark of the learners run, at a small size."""

import lightgbm
import numpy as np
import pytest

from examples import learning_full_size, sp500
from examples.benchmarks import learning
from jaxrisk import cases
from tests.notebooks import run_notebook

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("standard_promotion")]


def test_the_notebook(tmp_path):
    run = run_notebook("learning", tmp_path)
    # An error of 1 is that of the best constant. The others have one epoch.
    assert np.all(run.errors["default"] < 1)
    assert np.all(run.errors["network, true VaR"][:, 0] < 1e-8)
    assert np.all(run.by_rate["cosine decay"] != run.by_rate["constant"])
    assert np.all(run.crossings["default"] == 0)


def test_the_benchmark_on_the_toy():
    assert np.all(learning.against_the_paper(rows=4096, columns=3, ensemble=1) < 1)


def test_the_network_beats_historical_simulation_on_the_sp500(tmp_path):
    backtests = sp500.main(tmp_path / "sp500.png", ensemble=1, epochs=20)
    garch, historical = backtests["GARCH"], backtests["historical"]
    assert max(0, garch.score_difference) < historical.score_difference
    assert historical.clustering_p_value < 0.0025 < garch.clustering_p_value
    assert (tmp_path / "sp500.png").read_bytes().startswith(b"\x89PNG")


def on_one_thread(settings, *arguments, **options):
    return lightgbm.engine.train(settings | {"num_threads": 1}, *arguments, **options)


def test_the_comparison_with_lightgbm(monkeypatch):
    # These sizes share their programs with the tests of the margin. On so few rows LightGBM's
    # threads only wait for each other.
    monkeypatch.setattr(lightgbm, "train", on_one_thread)
    case = cases.InsuranceClaims(columns=5)
    assert learning.against_lightgbm(case, 4096, 0.95, 0, learning.TREES[:1], ensemble=1) < 1


@pytest.mark.slow
def test_the_fit_at_the_papers_size_runs_at_a_small_one():
    errors = learning_full_size.main(rows=2**12, epochs=4)
    assert errors.shape == (2,) and (errors < 10).all()
