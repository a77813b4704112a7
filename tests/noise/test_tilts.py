import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import noise
from jaxrisk.noise._shifts import Shiftable

NIG = noise.NormalInverseGaussian(steepness=2, asymmetry=0.2, scale=0.8, loc=0.04)


def test_nig_draws_and_density_are_scipys(key):
    law = stats.norminvgauss(1.6, 0.16, 0.04, 0.8)
    draws = np.asarray(jax.jit(lambda key: NIG.sample(key, (100_000,)))(key))
    edges = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4])
    expected = len(draws) * np.diff([0, *law.cdf(edges), 1])
    assert stats.chisquare(np.bincount(np.searchsorted(edges, draws)), expected).pvalue > 1e-3
    points = np.array([-30.0, -1, 0.04, 2, 50])
    density = jax.jit(lambda x: NIG.log_prob(x))(points)
    np.testing.assert_allclose(density, law.logpdf(points), rtol=1e-5)
    with pytest.raises(ValueError, match="`asymmetry`"):
        noise.NormalInverseGaussian(steepness=1, asymmetry=-1)


@pytest.mark.parametrize(
    ("base", "tilted"),
    [
        (noise.Normal(loc=1, scale=2), stats.norm(3, 2)),
        (noise.Exponential(rate=2), stats.expon(scale=1 / 1.5)),
        (noise.Gamma(concentration=3, rate=2), stats.gamma(3, scale=1 / 1.5)),
        (noise.Bernoulli(probability=0.5), stats.bernoulli(1 / (1 + np.exp(-0.5)))),
        (noise.Poisson(rate=3), stats.poisson(3 * np.exp(0.5))),
        (NIG, stats.norminvgauss(1.6, 0.56, 0.04, 0.8)),
    ],
)
def test_a_tilt_multiplies_the_density_by_its_exponential(key, base, tilted):
    @jax.jit
    def work_out(theta, x):
        shiftable = Shiftable.of(base, key)
        mean = jax.grad(base.cumulant)(theta)
        by_cumulant = base.log_prob(x) + theta * x - base.cumulant(theta)
        closed = getattr(base, "_tilt_for_mean", shiftable._search_tilt)(mean)
        return base.tilt(theta).log_prob(x), by_cumulant, mean, closed, shiftable._search_tilt(mean)

    density = (getattr(tilted, "logpmf", None) or tilted.logpdf)(1.0)
    expected = density, density, tilted.mean(), 0.5, 0.5
    np.testing.assert_allclose(work_out(jnp.float32(0.5), jnp.float32(1)), expected, rtol=2e-4)
