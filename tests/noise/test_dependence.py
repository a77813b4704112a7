import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from jaxrisk import Model, methods, noise, var_es
from tests.truth import assert_within_errors, normal_var_es

N = 2**16
PAIR = [[1.0, 0.5], [0.5, 1.0]]


def test_a_singular_covariance_in_mixed_units_is_matched_by_label(key):
    root = np.array([[1e6, 0], [1e-3, 2e-3], [2e6, 0]])
    frame = pd.DataFrame(root @ root.T, index=list("abc"), columns=list("abc"))
    vector = noise.MultivariateNormal(frame[list("cab")], pd.Series({"b": 1.0, "c": 0.0, "a": 0.0}))
    draws, deviations = np.asarray(vector.sample(key, (N,)), float), np.sqrt(np.diag(frame))
    assert_within_errors(draws.mean(0), [0, 1, 0], deviations / N**0.5)
    assert_within_errors(np.cov(draws.T), frame, np.outer(deviations, deviations) * (2 / N) ** 0.5)
    x = draws[:5, :2] / deviations[:2]
    np.testing.assert_allclose(
        noise.MultivariateNormal(PAIR).log_prob(jnp.asarray(x, float)),
        stats.multivariate_normal(cov=PAIR).logpdf(x),
        rtol=1e-4,
    )


def test_the_derivative_by_a_correlation_holds_at_the_identity(key):
    def es(correlation):
        matrix = jnp.eye(2) + correlation * (1 - jnp.eye(2))
        return var_es(
            Model(jnp.sum, noise.Sobol(noise.MultivariateNormal(matrix))), 0.9, key=key, n=N
        ).es

    # The slope of each draw is its own loss over 2, so the error is that of half a plain ES.
    assert_within_errors(jax.grad(es)(0.0), normal_var_es(0.9)[1] / 2**0.5, 1.4 / N**0.5)


@pytest.mark.parametrize("df", [None, 1.0, 4.0])
def test_a_copula_has_its_marginals_and_its_joint_tail(df, key, standard_promotion):
    laws = [
        stats.lognorm(2.0),
        stats.gamma(0.5),
        stats.weibull_min(1.5),
        stats.genpareto(0.3, loc=-5),
        stats.beta(2, 3),
    ]
    given = [
        laws[0],
        noise.Gamma(concentration=0.5),
        dist.LogNormal(),
        *laws[3:],
        stats.nbinom(3, 0.2),
    ]
    laws[2] = stats.lognorm(1.0)
    draws = np.asarray(noise.Copula(0.5 + 0.5 * np.eye(6), given, df).sample(key, (N,)), float)
    for law, column in zip(laws, draws.T, strict=False):
        assert stats.kstest(column, law.cdf).pvalue > 1e-4
    assert_within_errors(np.mean(draws[:, 5] <= 10), stats.nbinom(3, 0.2).cdf(10), 0.5 / N**0.5)

    joint, edge = stats.multivariate_t(shape=PAIR, df=df or 1e6), stats.t.ppf(0.02, df or 1e6)
    both = joint.cdf([edge, edge], random_state=0, maxpts=10**5)
    assert_within_errors(
        np.mean((draws[:, 0] > laws[0].isf(0.02)) & (draws[:, 1] > laws[1].isf(0.02))),
        both,
        (both / N) ** 0.5,
    )


@pytest.mark.slow
def test_a_student_copula_works_with_sobol_points_and_importance_sampling(key):
    vector = noise.Sobol(noise.Copula(PAIR, stats.t(5), df=5))
    found = var_es(
        Model(jnp.sum, vector), 1 - 1e-6, key=key, n=N, method=methods.Importance()
    ).check()
    assert_within_errors(found.var, 3**0.5 * stats.t.isf(1e-6, 5), found.var_stderr)
    assert found.var_variance_ratio > 10_000


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: noise.MultivariateNormal([[1, 2], [2, 1]]), "least eigenvalue is -1"),
        (lambda: noise.MultivariateNormal([[1, 0], [0.5, 1]]), "must be symmetric"),
        (lambda: noise.MultivariateNormal([1, 2]), "square matrix"),
        (lambda: noise.Copula([[2, 0], [0, 1]], stats.norm()), "ones on its diagonal"),
        (lambda: noise.Copula([[1, 2], [2, 1]], stats.norm()), "`correlation` must be positive"),
        (lambda: noise.Copula(PAIR, [stats.norm()]), "a law for each of the 2"),
        (lambda: noise.Copula(PAIR, stats.gamma), "must be frozen"),
        (lambda: noise.Copula(PAIR, noise.Keys()), "by a quantile function"),
        (lambda: noise.Copula(PAIR, stats.norm(), df=0.5), "`df` must be"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_derivative_through_steps_is_refused(key):
    def mean(rate):
        return noise.Copula(PAIR, noise.Poisson(rate=rate)).sample(key, (4,)).mean()

    with pytest.raises(NotImplementedError, match="moves in steps"):
        jax.eval_shape(jax.grad(mean), 2.0)
