import pytest

from examples.benchmarks import nested
from tests.notebooks import run_notebook

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("standard_promotion")]


def test_the_notebook(tmp_path):
    slopes = run_notebook("multilevel", tmp_path, figures=3).slopes
    assert len(slopes) == 4
    # Cash flows against the accuracy asked for.
    assert slopes["option", "var", "exact, Algorithm 1"][3] == pytest.approx(-2)
    assert slopes["option", "var", "nested, Algorithm 2"][3] == pytest.approx(-3)


def test_the_benchmark_and_its_peers():
    errors = nested.main(rmse=0.1, accuracy=1 / 64, runs=2, rounds=1, sobol=False)
    assert max(errors.values()) < 4 * 0.1
