import jax
import numpy as np
import pytest

from jaxrisk import cases
from tests.truth import assert_within_errors


def test_the_put_has_its_known_figures():
    var, es = cases.ShortPut().exact(np.array([0.95, 0.99, 0.995]))
    np.testing.assert_allclose(var, [24.61923, 34.06832, 37.21783], rtol=2e-6)
    np.testing.assert_allclose(es, [30.38287, 38.19506, 40.89319], rtol=2e-6)


@pytest.mark.parametrize("case", [cases.ShortPut(), cases.OptionBook(), cases.SparkSpread()])
def test_premiums_are_fair(key, case):
    losses = np.asarray(jax.jit(lambda key: case.model().sample(key, (200_000,)))(key), float)
    assert_within_errors(losses.mean(), 0, losses.std() / np.sqrt(len(losses)))
