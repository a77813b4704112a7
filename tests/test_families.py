"""The quick start and one call of each family. CI also compiles them as a user does."""

import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, NestedModel, capital, learn, measures, methods, noise, sa, systemic, tail
from tests.truth import assert_within_errors, normal_var_es

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("standard_promotion")]

ALPHA, KEY = 0.9, jax.random.key(0)
RUN = {"key": KEY, "n": 2**15}
VAR, ES = normal_var_es(ALPHA)
NESTED = NestedModel(lambda y, z: y + 0.1 * z, noise.Normal(), noise.Normal())


def scaled(scale=1.0):
    return Model(lambda x: scale * x, noise.Normal())


def test_the_quick_start_prints_a_table_and_saves_a_plot(tmp_path):
    script = pathlib.Path(__file__).parents[1] / "examples" / "quickstart.py"
    output = subprocess.check_output([sys.executable, script], cwd=tmp_path, text=True)
    assert output.count(" ok\n") == 3
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


SHORTFALLS = {
    "importance": lambda: jaxrisk.var_es(scaled(), ALPHA, method=methods.Importance(), **RUN),
    "nested": lambda: jaxrisk.var_es(NESTED, ALPHA, method=methods.Nested(16), **RUN),
    "regression": lambda: jaxrisk.var_es(NESTED, ALPHA, method=methods.Regression(), **RUN),
    "multilevel": lambda: jaxrisk.var_es(NESTED, ALPHA, **RUN),
    "scenarios": lambda: jaxrisk.conditional_var_es(scaled, [1.0, 1.0], ALPHA, **RUN),
    "sensitivities": lambda: jaxrisk.sensitivities(scaled, 2.0, ALPHA, **RUN),
    "recursion": lambda: tail.recursive_var_es(scaled(), ALPHA, start=(VAR, ES), **RUN),
    "host": lambda: jaxrisk.var_es(Model.from_numpy(lambda x: x, noise.Normal()), ALPHA, **RUN),
    "capital": lambda: capital.economic_capital(
        lambda t, s: scaled(s), np.ones((16, 1)), ALPHA, times=[0], **RUN
    ),
    "search": lambda: (
        jaxrisk.minimize_es(
            lambda w: Model(lambda x: x[0] + w * x[1], noise.Normal(2)), 1.0, ALPHA, key=KEY
        ).estimate
    ),
}


@pytest.mark.parametrize("call", SHORTFALLS.values(), ids=SHORTFALLS)
def test_an_expected_shortfall(call):
    found = call()
    assert_within_errors(found.es, ES, found.es_stderr)


def test_a_measure_and_a_curve():
    found = jaxrisk.risk(scaled(), measures.Entropic(0.5), **RUN).check()
    assert_within_errors(found.value, 0.25, found.stderr)
    curve = jaxrisk.exceedance(scaled(), 1.0, **RUN).check()
    assert_within_errors(curve.probability, stats.norm.sf(1), curve.probability_stderr)


def test_an_allocation():
    pair, loss = Model(lambda x: x, noise.Normal(2)), systemic.ExponentialLoss(0.0, 1.0)
    found = systemic.shortfall_allocation(pair, loss, **RUN).check()
    assert_within_errors(found.allocation, 0.5, found.allocation_stderr)


def test_a_root_and_its_gradient():
    kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))

    def mean(loc):
        return sa.run(kernel, kernel.init(0.0), noise.Normal(loc=loc), **RUN).state.params

    value, slope = jax.value_and_grad(mean)(jnp.float32(3))
    assert_within_errors(value, 3, RUN["n"] ** -0.5)
    assert float(slope) == pytest.approx(1, rel=1e-3)


def test_a_fit():
    x, shock = np.random.default_rng(0).standard_normal((2, 2**13), np.float32)
    fit = learn.fit_var_es(x[:, None], x + shock, ALPHA, key=KEY).check()
    assert_within_errors(np.mean(x + shock > fit.var(x[:, None])), 0.1, 0.3 / len(x) ** 0.5)
