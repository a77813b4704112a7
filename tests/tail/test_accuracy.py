"""Errors and coverage of the default estimator over many runs, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, Status, noise
from tests.truth import LAWS, assert_rate, covered, discrete_var_es, law_model

N, RUNS = 2**17, 150
pytestmark = pytest.mark.many_draws


def many_runs(model, alpha, runs=RUNS):
    return jaxrisk.conditional_var_es(
        lambda _: model, np.zeros(runs), alpha, key=jax.random.key(1), n=N, keep_state=False
    )


@pytest.mark.parametrize(
    ("name", "alpha", "shift", "scale"),
    [
        ("normal", 0.975, -5000.0, 1.0),
        ("normal", 0.05, 0.0, 1e-9),
        ("lognormal", 0.999, 0.0, 1e12),
        ("student", 0.975, 0.0, 1.0),
        ("uniform", 0.99, 3.0, 1.0),
        ("chi_square", 0.5, 0.0, 1.0),
        ("left_skewed", 0.9, 0.0, 1e6),
    ],
)
def test_a_cold_start_is_efficient_and_covers(name, alpha, shift, scale):
    estimate = many_runs(law_model(name, shift, scale), alpha)
    var, es, var_sd, es_sd = scale * np.array(LAWS[name].figures(alpha))
    assert_rate(estimate.ok, 0.995, 1)
    for figure, stderr, truth, sd in (
        (estimate.var, estimate.var_stderr, shift + var, var_sd),
        (estimate.es, estimate.es_stderr, shift + es, es_sd),
    ):
        squares = (np.asarray(figure, float) - truth) ** 2 * N / sd**2
        assert squares.mean() <= 1.05**2 + 3.5 * stats.sem(squares)
        assert_rate(np.abs(np.asarray(figure, float) - truth) <= 1.96 * stderr, 0.93, 0.97)
    for confidence in (0.8, 0.95, 0.99):
        for ends, truth in zip(estimate.interval(confidence), (var, es), strict=True):
            assert_rate(covered(ends, shift + truth), confidence, confidence)


def stepped(values, probabilities, spread=0.0):
    """Atoms, each smeared upward over `spread`. All such models share one compiled program."""
    pad = 12 - len(values)
    edges = np.cumsum(np.pad(probabilities, (0, pad)))[:-1]
    steps = np.diff(np.pad(np.asarray(values, float), (0, pad), mode="edge"))
    first = float(values[0])
    return Model(
        lambda u: first + jnp.sum(jnp.where(u[0] > edges, steps, 0)) + spread * u[1],
        noise.Uniform(2),
    )


@pytest.mark.parametrize(
    ("values", "probabilities", "alpha"),
    [
        ([0, 1e6], [0.995, 0.005], 0.99),
        ([0, 1, 5, 20], [0.9, 0.06, 0.03, 0.01], 0.975),
        ([-7.25, -3.5], [0.6, 0.4], 0.5),
        (range(12), np.diff([0, *stats.poisson(2).cdf(range(11)), 1]), 0.99),
    ],
)
def test_a_var_on_an_atom_is_that_atom(values, probabilities, alpha):
    estimate = many_runs(stepped(values, probabilities), alpha)
    var, es = discrete_var_es(values, probabilities, alpha)
    assert np.all(estimate.var == var)
    assert np.all(estimate.var_stderr == 0)
    assert np.all(estimate.ok)
    assert_rate(covered(estimate.interval().es, es), 0.95, 0.95)


def test_a_constant_loss_is_exact():
    estimate = many_runs(stepped([3.5], [1.0]), 0.975).check()
    assert np.all((estimate.var == 3.5) & (estimate.es == 3.5) & (estimate.es_stderr == 0))


@pytest.mark.parametrize("stderrs", [-3, -1, 0, 1, 3])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_a_gap_beside_the_var(stderrs, spread):
    alpha = 0.95
    upper = 1 - alpha + stderrs * np.sqrt(alpha * (1 - alpha) / N)
    estimate = many_runs(stepped([0, 100], [1 - upper, upper], spread), alpha)
    levels = alpha + (1 - alpha) * np.append(0, (np.arange(10**6) + 0.5) / 10**6)
    high = 100 + spread * (1 - (1 - levels) / upper)
    quantiles = np.where(levels <= 1 - upper + 1e-12, spread * levels / (1 - upper), high)
    var, es = quantiles[0], quantiles[1:].mean()
    assert np.all((estimate.var <= spread) | (estimate.var >= 100))
    assert_rate(covered(estimate.interval().var, var), 0.95, 1)
    assert_rate(covered(estimate.interval().es, es), 0.95, 1)
    assert np.all(estimate.ok)


@pytest.mark.parametrize(("df", "least", "most"), [(1.0, 0.99, 1), (1.5, 0.99, 1), (4.0, 0, 0.005)])
def test_tails_with_no_variance_are_flagged(df, least, most):
    estimate = many_runs(Model(lambda x: 1e4 + x, noise.StudentT(df=df)), 0.975, runs=100)
    assert_rate(estimate.status == int(Status.HEAVY_TAIL), least, most)
    assert np.isfinite(estimate.es).all()


def test_a_rare_bounded_jump_is_not_a_heavy_tail():
    estimate = many_runs(stepped([0, 1000], [0.997, 0.003], spread=1.0), 0.975)
    assert np.all(estimate.ok)
