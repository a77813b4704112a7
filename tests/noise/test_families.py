import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxrisk import noise
from jaxrisk._core import enable_x64
from jaxrisk.noise._generators._threefry import fold_in, random_words
from jaxrisk.noise._generators._variates import normal_from_words

CONTINUOUS = [
    (lambda: noise.Normal(loc=1, scale=2), stats.norm(1, 2)),
    (lambda: noise.Uniform(low=-1, high=3), stats.uniform(-1, 4)),
    (lambda: noise.Exponential(rate=2), stats.expon(scale=0.5)),
    (lambda: noise.Gamma(concentration=0.7, rate=2), stats.gamma(0.7, scale=0.5)),
    (lambda: noise.StudentT(df=2.5), stats.t(2.5)),
]


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("make", "law"), CONTINUOUS)
def test_continuous_noises_follow_their_laws(key, make, law, x64):
    with enable_x64(x64):
        ours = make()
        draws = jax.jit(lambda key: ours.sample(key, (50_000,)))(key)
        assert draws.dtype == (jnp.float64 if x64 else jnp.float32)
        assert stats.kstest(draws, law.cdf).pvalue > 1e-3
        levels = np.array([0.01, 0.4, 0.99])
        points = law.ppf(levels)
        density = jax.jit(lambda x: ours.log_prob(x))(points)
        np.testing.assert_allclose(density, law.logpdf(points), atol=2e-5)
        if hasattr(ours, "icdf"):
            np.testing.assert_allclose(jax.jit(lambda u: ours.icdf(u))(levels), points, rtol=1e-5)


@pytest.mark.parametrize(
    ("ours", "law"),
    [
        (noise.Bernoulli(probability=0.2), stats.bernoulli(0.2)),
        (noise.Poisson(rate=3), stats.poisson(3)),
        (noise.Resample([0, 1, 1, 1]), stats.bernoulli(0.75)),
    ],
)
def test_discrete_noises_follow_their_laws(key, ours, law):
    draws = np.asarray(jax.jit(lambda key: ours.sample(key, (50_000,)))(key))
    for value in (0, 1):
        assert stats.binomtest(int(np.sum(draws == value)), 50_000, law.pmf(value)).pvalue > 1e-3
        if hasattr(ours, "log_prob"):
            assert ours.log_prob(jnp.float32(value)) == pytest.approx(law.logpmf(value), rel=1e-5)


def test_parameters_broadcast_and_parts_are_independent(key):
    pair = (noise.Normal(loc=[0, 10], scale=np.array([[1], [2], [3]])), noise.Normal())
    table, single = jax.jit(lambda key: noise.sample(pair, key, (10_000,)))(key)
    assert table.shape == (10_000, 3, 2)
    assert stats.kstest(table[:, 2, 1], stats.norm(10, 3).cdf).pvalue > 1e-3
    assert stats.pearsonr(table[:, 0, 0], single).pvalue > 1e-3


def test_the_generator_gives_the_bits_of_jax_random(key):
    np.testing.assert_array_equal(random_words(key, (7, 3)), jax.random.bits(key, (7, 3)))
    assert fold_in(key, jnp.uint32(2**31 + 5)) == jax.random.fold_in(key, np.uint32(2**31 + 5))
    other = jax.random.key(0, impl="rbg")
    np.testing.assert_array_equal(random_words(other, (4,)), jax.random.bits(other, (4,)))


def test_float32_normals_are_accurate_out_to_the_last_word():
    lower = np.unique(np.geomspace(1, 2**30, 2000).astype(np.uint32)) - 1
    words = np.concatenate([lower, ~lower])
    draws = jax.jit(normal_from_words, static_argnums=1)(words, jnp.float32)
    np.testing.assert_allclose(draws, special.ndtri((words + 0.5) / 2**32), rtol=1e-6)
    assert draws.max() > 6.3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: noise.Normal(0.5), "`shape`.*loc="),
        (lambda: noise.Normal(scale=-1), "`scale` must be zero or positive"),
        (lambda: noise.Normal(3, loc=[1, 2]), "must broadcast"),
        (lambda: noise.Bernoulli(probability=5), "`probability` must be at most 1"),
        (lambda: noise.Resample([]), "`data`"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
