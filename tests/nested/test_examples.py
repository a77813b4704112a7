import numpy as np
import pytest

from examples import multilevel_figures
from examples.benchmarks import nested

pytestmark = pytest.mark.usefixtures("standard_promotion")


def test_the_figures(tmp_path):
    path = tmp_path / "figures.png"
    slopes = multilevel_figures.main(halvings=1, runs=2, n=2**12, path=path)
    assert len(slopes) == 6 and np.isfinite(list(slopes.values())).all()
    assert path.read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_and_its_peers():
    errors = nested.main(rmse=0.1, accuracy=1 / 64, runs=2, rounds=1, sobol=False)
    assert max(errors.values()) < 4 * 0.1
