import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxrisk import Model, noise, var_es
from jaxrisk.noise._generators._sobol_points import _mirror, _mirrored_directions, sobol_words
from jaxrisk.noise._sobol import rotation
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

KEY = jax.random.key(0)


def test_the_unscrambled_points_are_scipys():
    directions, index = _mirror(_mirrored_directions(3000)), np.arange(1024)
    gray = (index ^ (index >> 1)).astype(np.uint32)
    words = np.bitwise_xor.reduce([np.outer((gray >> b) & 1, directions[b]) for b in range(10)])
    np.testing.assert_array_equal(words / 2**32, stats.qmc.Sobol(3000, scramble=False).random(1024))


def test_a_scrambling_is_a_net_and_each_point_is_uniform():
    def points(key):
        return sobol_words(key, jnp.uint32(2**20), 256, 3)

    runs = np.asarray(jax.jit(jax.vmap(points))(jax.random.split(KEY, 2000))) / 2**32
    for across in (1, 4, 16, 256):
        cells = np.floor(runs[0, :, 0] * across) * 256 + np.floor(runs[0, :, 1] * 256 / across)
        assert len(set(cells)) == 256
    assert stats.kstest(runs[:, 7, 2], "uniform").pvalue > 1e-3
    # Owen's scrambling leaves each point uniform in its own cell, on its own.
    assert_within_errors(runs[:, :, 1].mean(1).var() * 12 * 256**3, 1, np.sqrt(2 / 2000))


def test_each_kind_of_part_keeps_its_law(standard_promotion):
    laws = {
        "normal": (noise.Normal(loc=1), stats.norm(1)),
        "uniform": (noise.Uniform(), stats.uniform()),
        "exponential": (noise.Exponential(rate=2), stats.expon(scale=0.5)),
        "student": (noise.StudentT(df=3), stats.t(3)),
        "numpyro": (dist.Laplace(), stats.laplace()),
    }
    parts = {name: part for name, (part, _) in laws.items()}
    rest = noise.Resample([0, 1, 2]), noise.Bernoulli(probability=0.25)
    draws, (rows, flags) = jax.jit(lambda k: noise.Sobol((parts, rest)).sample(k, (4096,)))(KEY)
    for name, (_, law) in laws.items():
        # Independent draws would be this close about one time in a hundred.
        assert stats.kstest(draws[name], law.cdf).pvalue > 0.99
    np.testing.assert_allclose(np.bincount(rows.astype(int)), 4096 / 3, atol=2)
    assert flags.sum() == 1024


@pytest.mark.parametrize("steps", [1, 7, 64])
def test_path_orderings_are_rotations_with_the_broad_shape_first(steps):
    covariance = np.minimum.outer(*2 * [np.arange(1, steps + 1)])
    bridge, pca = rotation("bridge", steps), rotation("pca", steps)
    for matrix in (bridge, pca):
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(steps), atol=1e-12)
    np.testing.assert_allclose(bridge.sum(1), np.sqrt(steps) * np.eye(steps)[0], atol=1e-12)
    variances = (np.cumsum(pca, axis=1) ** 2).sum(1)
    np.testing.assert_allclose(variances, np.linalg.eigvalsh(covariance)[::-1])


@pytest.mark.slow
@pytest.mark.many_draws
def test_intervals_cover_and_a_path_gains_from_its_ordering():
    steps, alpha, n = 16, 0.95, 2**15
    model = Model(lambda x: jnp.cumsum(x).mean(), noise.Sobol(noise.Normal(steps), ordering="pca"))
    runs = jax.vmap(lambda key: var_es(model, alpha, key=key, n=n))(jax.random.split(KEY, 300))
    sd = np.linalg.norm(np.arange(1, steps + 1) / steps)
    var, es = normal_var_es(alpha, sd=sd)
    assert np.all(runs.ok)
    for ends, truth in zip(runs.interval(), (var, es), strict=True):
        assert_rate(covered(ends, truth), 0.95, 0.95)
    plain_variance = (2.47 * sd) ** 2 / n
    assert np.mean((runs.es - es) ** 2) < plain_variance / 30


def test_sobol_points_differentiate_beside_plain_noise():
    def es(scale):
        parts = noise.Sobol(noise.Normal(scale=scale)), noise.Normal(scale=0.1)
        return var_es(Model(sum, parts), 0.9, key=KEY, n=100_000).es

    exact = normal_var_es(0.9)[1] * 2 / np.hypot(2, 0.1)
    assert_within_errors(jax.grad(es)(2.0), exact, 0.05 / np.sqrt(10_000))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: noise.Sobol(noise.Keys()), "inverse CDF.*Keys"),
        (lambda: noise.Sobol(noise.Normal(4), ordering="random"), "`ordering` must be one of"),
        (lambda: noise.Sobol(noise.Normal(), ordering="pca"), "first axis is time"),
        (lambda: noise.Sobol(noise.Normal(30_000)), "needs 30,000"),
        (lambda: (noise.Sobol(noise.Normal()),) * 2, "several `Sobol`"),
    ],
)
def test_what_cannot_be_done_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        var_es(Model(lambda x: 0.0, make()), 0.9, key=KEY)


def test_every_one_of_thousands_of_dimensions_is_stratified():
    points = noise.Sobol(noise.Uniform(4096)).sample(KEY, (64,))
    cells = np.sort(np.floor(64 * np.asarray(points)), axis=0)
    assert (cells == np.arange(64)[:, None]).all()
