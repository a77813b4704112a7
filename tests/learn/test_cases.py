"""The closed forms of the conditional cases."""

import jax
import numpy as np
import pytest

from jaxrisk import cases
from tests.truth import assert_within_errors


@pytest.mark.parametrize(
    "case",
    [
        cases.GaussianToy.draw(jax.random.key(0), 3),
        cases.InsuranceClaims(),
        cases.TradingDesk(),
        cases.OperationalLosses(),
    ],
    ids=lambda case: type(case).__name__,
)
def test_the_exact_figures_are_those_of_the_draws(case, key):
    x, y, _ = map(np.asarray, case.sample(key, 2**15))
    var, es = map(np.asarray, case.exact(x, 0.9))
    for ratio in ((y > var) / 0.1, np.maximum(y - var, 0) / 0.1 / (es - var)):
        assert_within_errors(ratio.mean(), 1, ratio.std() / np.sqrt(len(y)))
