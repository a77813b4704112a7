import functools

import jax
import numpy as np
import pytest

from jaxrisk import multilevel_var_es, nested, nested_var_es, regression_var_es
from tests.nested.models import CAPITAL, capital_figures, capital_model, figures, over_keys, stderrs
from tests.truth import assert_within_errors, normal_var_es

ESTIMATORS = {
    "nested": functools.partial(nested_var_es, n=2**13, n_inner=32),
    "regression": functools.partial(regression_var_es, n=2**13),
    "multilevel": functools.partial(
        multilevel_var_es, plan=nested.Plan(2**13, [1, 0.5, 0.25], [1, 1, 2], 2**15)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_part_of_the_loss_and_the_level_have_their_derivatives(name):
    def run(p, alpha, key):
        estimate = ESTIMATORS[name](capital_model(p), alpha, key=key)
        return figures(estimate), (figures(estimate), stderrs(estimate))

    jacobian, count = jax.jit(jax.jacrev(run, (0, 1), has_aux=True)), 20
    (by_part, by_level), (values, errors) = over_keys(lambda k: jacobian(CAPITAL, 0.9, k), count)
    step = np.array(normal_var_es(np.array([0.8999, 0.9001])))
    # The loss has a deviation of 1.5, which the mean of 32 inner draws raises by this much.
    blur = 0.25 * 1.21 / 32 / 1.5**2
    for found, truth in (
        (values, capital_figures(CAPITAL)),
        (by_part, jax.jacrev(capital_figures)(CAPITAL)),
        (by_level, 1.5 * (step[:, 1] - step[:, 0]) / 0.0002),
    ):
        allowed = found.std(0, ddof=1) / np.sqrt(count) + (name == "nested") * 2 * blur + 1e-5
        assert_within_errors(found.mean(0), truth, allowed)
    # The error bar counts the present liability.
    assert_within_errors(values.std(0, ddof=1) / errors.mean(0), 1, np.sqrt(1 / (2 * count)))
