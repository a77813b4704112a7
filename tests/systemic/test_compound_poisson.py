import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxrisk import noise
from tests.truth import assert_within_errors

N = 2**15
RATES = np.array([0.4, 3.0, 1.5])
TARGET = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])


def count_correlation(rates, rho):
    """Equation (3.6), with the bivariate normal probabilities by quadrature."""
    a, b = (stats.norm.isf(stats.poisson.sf(np.arange(60), rate)) for rate in rates)

    def both_above(t):
        return stats.norm.pdf(a + t) @ stats.norm.sf(
            (b - rho * (a + t)[:, None]) / np.sqrt(1 - rho**2)
        ).sum(1)

    return (integrate.quad(both_above, 0, 15)[0] - np.prod(rates)) / np.sqrt(np.prod(rates))


@pytest.mark.parametrize(("rates", "target"), [([1, 3], 0.9), ([0.2, 2], -0.4), ([12, 1], 0.3)])
def test_the_copula_solves_the_calibration_equation(rates, target):
    rho = float(noise.CompoundPoisson(rate=rates, correlation=target).copula_correlation[0, 1])
    assert count_correlation(rates, rho) == pytest.approx(target, abs=2e-6)


def test_the_range_is_that_of_opposed_and_aligned_counts():
    u = (np.arange(2**16) + 0.5) / 2**16
    first, second = (np.searchsorted(stats.poisson.cdf(np.arange(30), r), u) for r in (0.4, 3))
    low, high = noise.CompoundPoisson.correlation_range([0.4, 3])
    assert low[0, 1] == pytest.approx(np.corrcoef(first, second[::-1])[0, 1], abs=2e-4)
    assert high[0, 1] == pytest.approx(np.corrcoef(first, second)[0, 1], abs=2e-4)
    with pytest.raises(ValueError, match=f"members 0 and 1.*{low[0, 1]:.4f} to {high[0, 1]:.4f}"):
        noise.CompoundPoisson(rate=[0.4, 3], correlation=0.95)
    twins = noise.CompoundPoisson(rate=[2, 2], correlation=1)
    assert twins.copula_correlation[0, 1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("rates", "jumps", "mean", "variance", "on_sobol"),
    [
        (RATES * 200, None, 1, 0, False),
        (RATES, noise.Normal(loc=[1, 2, -1], scale=0.5), np.array([1, 2, -1]), 0.25, True),
        (
            RATES,
            noise.Exponential(rate=[1, 2, 4]),
            1 / np.array([1, 2, 4]),
            [1, 1 / 4, 1 / 16],
            False,
        ),
        (RATES, noise.Uniform(), 1 / 2, 1 / 12, False),
        (RATES, noise.Gamma(concentration=3, rate=2), 1.5, 0.75, False),
    ],
)
def test_draws_have_the_compound_moments(rates, jumps, mean, variance, on_sobol, key):
    law = noise.CompoundPoisson(rate=rates, jumps=jumps, correlation=TARGET)
    law = noise.Sobol(law) if on_sobol else law
    draws = np.asarray(jax.jit(lambda key: law.sample(key, (N,)))(key), float) - rates * mean
    assert_within_errors(draws.mean(0), 0, draws.std(0) / N**0.5)
    spread, products = np.sqrt(rates) * mean, draws[:, None] * draws[:, :, None]
    exact = TARGET * np.outer(spread, spread) + np.diag(rates * variance)
    assert_within_errors(products.mean(0), exact, products.std(0) / N**0.5)


def test_one_rate_gives_a_scalar_draw_on_sobol_points_too(key):
    law = noise.Sobol(noise.CompoundPoisson(rate=0.1, jumps=noise.Uniform()))
    draws = np.asarray(jax.jit(lambda key: law.sample(key, (4096,)))(key))
    assert draws.shape == (4096,)
    assert_within_errors(draws.mean(), 0.05, np.sqrt(0.1 / 3 / 4096))


def test_derivatives_go_through_continuous_jumps_only(key):
    def mean(jumps):
        return noise.CompoundPoisson(rate=[2.0], jumps=jumps).sample(key, (N,)).mean()

    slope = jax.jit(jax.grad(lambda high: mean(noise.Uniform(high=high))))(3.0)
    assert_within_errors(slope, 1, np.sqrt(2 / 3 / N))
    with pytest.raises(NotImplementedError, match="through its score"):
        jax.eval_shape(jax.grad(lambda p: mean(noise.Bernoulli(probability=p))), 0.5)
    with pytest.raises(TypeError, match="fixed numbers"):
        jax.eval_shape(lambda rate: noise.CompoundPoisson(rate=[rate, 1], correlation=0.5), 1.0)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"correlation": -0.6}, ValueError, "not by all at once"),
        ({"correlation": np.eye(2)}, ValueError, "3 by 3"),
        ({"correlation": np.nan}, ValueError, "`correlation`"),
        ({"rate": [1, -1]}, ValueError, "`rate`"),
        ({"rate": [1, 1e9]}, ValueError, "at most"),
        ({"jumps": 1.0}, TypeError, "`jumps`"),
        ({"jumps": noise.Normal(2)}, ValueError, "each of the 3"),
    ],
)
def test_bad_arguments_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        noise.CompoundPoisson(**{"rate": [2, 2, 2]} | settings)
