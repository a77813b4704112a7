import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, NestedModel, capital, noise
from jaxrisk._core import enable_x64

DATES = [0, 1]
ES = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


def model_at(t, scale):
    """The true loss is normal, with this scale."""
    return NestedModel(lambda y, z: scale * (y + (1 + t) * z), noise.Normal(), noise.Normal())


def test_the_nested_bias_is_removed(key):
    profile = capital.economic_capital(
        model_at, lambda key, t: 1.0, 0.9, times=DATES, key=key, n_scenarios=16, n=2048, n_inner=24
    )
    left_in = ES * (np.sqrt(1 + 4 / 24) - 1)
    assert left_in > 8 * profile.stderr[1] and profile.bias[1] < left_in / 4
    assert np.all(np.abs(np.asarray(profile.mean) - ES) < 4 * profile.stderr + profile.bias)


def test_nested_noises_may_resample_tables_that_depend_on_the_scenario(key):
    normals = jnp.asarray(stats.norm.ppf((np.arange(2**15) + 0.5) / 2**15), jnp.float32)

    def resampled_at(t, scale):
        outer, inner = noise.Resample(scale * normals), noise.Resample(jnp.full(4, scale))
        return NestedModel(lambda y, z: y + z, outer, inner)

    profile = capital.economic_capital(
        resampled_at, np.full((16, 1), 3.0), 0.9, times=[0], key=key, n=2048, n_inner=4
    )
    assert abs(float(profile.mean[0]) - 3 * (ES + 1)) < 4 * profile.stderr[0]


@pytest.mark.slow
def test_the_regression_route(key):
    profile = capital.economic_capital(
        model_at, np.full((16, 1), 3.0), 0.9, times=[0], key=key, n=2048,
        estimator=jaxrisk.regression_var_es, basis=lambda y: y, n_inner=8,
    ).check()  # fmt: skip
    assert abs(float(profile.mean[0]) - 3 * ES) < 4 * profile.stderr[0]


def test_stored_scenarios_in_chunks_and_float64(key):
    def by_sorting(model, alpha, *, key, n):
        return jaxrisk.empirical_var_es(jax.vmap(model.loss)(jnp.arange(1.0, n + 1)), alpha)

    def scaled_at(t, state):
        return Model(lambda x: state["scale"] * x + t, noise.Normal())

    scales = np.random.default_rng(0).uniform(1, 2, (17, 2))
    with enable_x64(True):
        profile = capital.economic_capital(
            scaled_at, {"scale": scales}, 0.9, times=DATES, key=key, n=400,
            estimator=by_sorting, chunk_size=4,
        )  # fmt: skip
        band = np.asarray(profile.band(0.5))
    truth = 380.5 * scales + DATES
    np.testing.assert_allclose(profile.es, truth, rtol=1e-12)
    np.testing.assert_allclose(profile.mean, truth.mean(0), rtol=1e-12)
    np.testing.assert_allclose(profile.stderr, stats.sem(truth), rtol=1e-12)
    np.testing.assert_allclose(band, np.sort(truth, 0)[[4, 12]], rtol=1e-12)
    with pytest.raises(ValueError, match="`share`"):
        profile.band(90)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"state_at": np.ones((8, 3))}, ValueError, "2 dates"),
        ({"n_scenarios": 9}, ValueError, "8 scenarios are stored"),
        ({"times": 1.0}, ValueError, "list of dates"),
        ({"model_at": lambda t, state: state}, TypeError, "must be a `jaxrisk.Model`"),
        ({"model_at": None}, TypeError, "`model_at` must be a function"),
        ({"state_at": lambda key, t: np.sqrt(t)}, TypeError, "cannot trace `state_at`"),
    ],
)
def test_bad_arguments(key, change, error, words):
    arguments = {"model_at": model_at, "state_at": np.ones((8, 2)), "times": DATES} | change
    with pytest.raises(error, match=words):
        capital.economic_capital(alpha=0.9, key=key, **arguments)
