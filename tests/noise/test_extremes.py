"""Every noise at the ends of its range, in float32, and those of other libraries."""

import importlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxrisk import Model, contributions, noise, sensitivities, var_es
from jaxrisk._core import enable_x64
from jaxrisk.noise._generators import _sobol_points
from tests.truth import assert_within_errors, normal_var_es

N, LEVELS = 2**17, np.array([0.001, 0.1, 0.5, 0.9, 0.999])


def nig(steepness, asymmetry):
    ours = noise.NormalInverseGaussian(steepness=steepness, asymmetry=asymmetry)
    return ours, stats.norminvgauss(steepness, asymmetry)


EXTREMES = [
    *((noise.Poisson(rate=x), stats.poisson(x)) for x in (1e-3, 0.7, 30.0, 6e5, 1e7)),
    *((noise.CompoundPoisson(rate=x), stats.poisson(x)) for x in (1e-3, 1e7)),
    *((noise.Gamma(concentration=x), stats.gamma(x)) for x in (0.1, 1.0, 40.0, 1e7)),
    *((noise.StudentT(df=x), stats.t(x)) for x in (0.5, 2.0, 1e8)),
    *((noise.Bernoulli(probability=x), stats.bernoulli(x)) for x in (1e-4, 1 - 1e-4)),
    *((noise.Exponential(rate=x), stats.expon(scale=1 / x)) for x in (1e-30, 1e30)),
    *((noise.Normal(scale=x), stats.norm(0, x)) for x in (1e-30, 1e30)),
    (noise.Uniform(low=-1e30, high=1e30), stats.uniform(-1e30, 2e30)),
    nig(0.05, 0.0),
    nig(20.0, 15.0),
]


@pytest.mark.parametrize(("ours", "law"), EXTREMES)
def test_draws_follow_scipys_law(ours, law, key):
    draws = np.asarray(jax.jit(lambda ours: ours.sample(key, (N,)))(ours))
    edges = np.quantile(draws.astype(float), LEVELS, method="inverted_cdf").astype(draws.dtype)
    # A draw stands for all that rounds to it.
    truth = law.cdf(
        edges.astype(float) + (np.abs(np.spacing(edges)) / 2 if edges.dtype.kind == "f" else 0)
    )
    assert_within_errors(
        (draws[:, None] <= edges).mean(0), truth, np.sqrt(truth * (1 - truth) / N) + 1 / N, 4.5
    )


@pytest.mark.many_draws
def test_many_normals_at_once_are_normal_and_independent_far_out(key):
    draws = np.asarray(jax.jit(lambda: noise.Normal().sample(key, (2**24,)))(), float)
    edges = np.array([-4.5, -3, -1, -1e-3, 1e-3, 2, 4.5])
    truth = stats.norm.cdf(edges)
    assert_within_errors(
        [np.mean(draws < x) for x in edges], truth, np.sqrt(truth * (1 - truth) / 2**24)
    )
    first, second = draws.reshape(2, -1)
    assert_within_errors(
        [np.mean(first * second), np.mean(first**2 * second**2) - 1],
        0,
        np.array([1, 8**0.5]) / 2**11.5,
    )


def test_a_large_poisson_rate_has_the_right_var(key):
    found = var_es(Model(lambda count: count, noise.Poisson(rate=1e7)), 0.995, key=key).check()
    assert_within_errors(found.var, 10_008_146, found.var_stderr)


def test_a_model_too_wide_for_its_budget_is_refused(key):
    for width in (512, 8192):
        with pytest.raises(ValueError, match="`n` is too large for a model this wide"):
            var_es(Model(jnp.sum, noise.Normal(width)), 0.99, key=key, n=2**40)


@pytest.mark.slow
def test_derivatives_hold_with_a_key_whose_draws_change_under_vmap():
    key, (_, es) = jax.random.key(0, impl="rbg"), normal_var_es(0.975)
    slope = sensitivities(
        lambda s: Model.from_sampler(lambda k: s * jax.random.normal(k)),
        1.0,
        0.975,
        key=key,
        n=2**15,
    ).check()
    assert_within_errors(slope.es, es, slope.es_stderr)
    parts = contributions(
        Model.from_sampler(lambda k: jax.random.normal(k, (2,))), 0.975, key=key, n=2**15
    )
    assert_within_errors(parts.es, es / 2**0.5, parts.es_stderr)


@pytest.mark.slow
def test_a_mixture_is_differentiated_by_its_score(key, standard_promotion):
    def model_at(p):
        shares, scales = dist.Categorical(jnp.stack([1 - p, p])), jnp.array([1.0, 4.0])
        return Model(lambda x: x, dist.MixtureSameFamily(shares, dist.Normal(0.0, scales)))

    slope = sensitivities(model_at, 0.05, 0.975, key=key, n=2**18).check()
    assert_within_errors(slope.es, 28.19, slope.es_stderr)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "library", ["distrax", "tensorflow_probability.substrates.jax.distributions"]
)
def test_distrax_and_tensorflow_probability(library, key, standard_promotion):
    law = importlib.import_module(library).Laplace(0.0, 1.0)
    found = var_es(Model(lambda x: x, law), 0.9, key=key, n=2**14).check()
    assert_within_errors(found.es, 1 + np.log(5), found.es_stderr)


def test_sobol_points_outlive_a_move_of_scipys_table():
    read = _sobol_points._mirrored_directions.__wrapped__
    with mock.patch.object(_sobol_points, "_TABLE", "moved.npz"):
        elsewhere = read(50)
        with (
            mock.patch("scipy.stats.qmc.Sobol") as engine,
            pytest.raises(RuntimeError, match="cannot find"),
        ):
            engine.return_value._sv, engine.return_value.random.return_value = (
                (),
                np.zeros((64, 50)),
            )
            read(50)
    np.testing.assert_array_equal(elsewhere, read(50))


def test_counts_past_float32_are_refused_and_right_in_float64(key):
    with pytest.raises(ValueError, match="float64 holds more"):
        noise.Poisson(rate=3e9)
    with enable_x64():
        estimate = var_es(Model(lambda x: x, noise.Poisson(rate=3e9)), 0.995, key=key, n=N)
    assert_within_errors(float(estimate.var), 3_000_141_085, float(estimate.var_stderr))
