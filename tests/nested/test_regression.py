import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

from jaxrisk import NestedModel, Status, combine, nested, noise, regression_var_es
from tests.nested.models import (
    OPTION,
    Kinked,
    assert_honest,
    figures,
    model_of,
    over_keys,
    stderrs,
    truth_of,
)
from tests.truth import assert_rate, assert_within_errors, covered

KEY, N = jax.random.key(0), 2**14


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(("kind", "alpha"), [("option", 0.95), ("swap", 0.85), ("skewed", 0.95)])
def test_the_default_basis_covers(kind, alpha):
    runs = over_keys(lambda key: regression_var_es(model_of(kind), alpha, key=key, n=N), 60)
    assert_rate(runs.ok, 0.98, 1)
    for ends, value in zip(runs.interval(), truth_of(kind, alpha), strict=True):
        assert_rate(covered(ends, value), 0.94, 0.96)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(
    "flow",
    [Kinked(kink=20, strike=3.2), Kinked(kink=2, strike=2), Kinked(jump=0.3, strike=2.4)],
)
def test_a_fit_that_bends_at_the_var_is_read_in_a_narrower_window(flow):
    runs = over_keys(lambda key: regression_var_es(flow.model(), 0.99, key=key), 10)
    assert_honest(runs, flow.truth(0.99), 0.8)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize(("alpha", "strike"), [(0.97, 2.5), (0.989, 2.36)])
def test_a_far_kink_does_not_widen_the_window_until_it_shows_no_trend(alpha, strike):
    flow = Kinked(kink=13, strike=strike, inner_sd=0.7)
    runs = over_keys(lambda key: regression_var_es(flow.model(), alpha, key=key, n=2**16), 40)
    assert_honest(runs, flow.truth(alpha), 0)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("n_fit", [2**13, 2**16])
def test_a_check_that_meets_few_payments_or_none_allows_for_more(n_fit):
    # The tail's draws meet about 2 payments in the smaller check, and 19 in the larger.
    flow = Kinked(inner_sd=0.1, rare=300)
    runs = over_keys(
        lambda key: regression_var_es(flow.model(), 0.95, key=key, n=2**16, n_fit=n_fit), 60
    )
    assert_honest(runs, flow.truth(0.95), 0.5)


@pytest.mark.slow
@pytest.mark.many_draws
def test_corrections_on_common_draws_cancel_in_a_difference():
    def run(key):
        low, high = (
            regression_var_es(model_of("normal", scale=x), 0.95, key=key, n=N) for x in (1.0, 1.1)
        )
        return combine(lambda a, b: figures(a) - figures(b), high, low), stderrs(low)

    differences, alone = over_keys(run, 60)
    truth = 0.1 * truth_of("normal", 0.95)
    assert_rate(covered(differences.interval(), truth[None]), 0.95, 0.99)
    # The true error of the difference is a tenth of either's. Counted at worst, it is twice theirs.
    assert np.all(np.median(differences.stderr / alone, axis=0) < 0.5)


def test_ignored_inner_noise_fits_and_a_nan_is_named():
    estimate = regression_var_es(model_of("ignored"), 0.95, key=KEY, n=N).check()
    assert_within_errors(figures(estimate), truth_of("ignored", 0.95), stderrs(estimate))
    assert regression_var_es(model_of("nan"), 0.95, key=KEY, n=N).status == Status.NAN_LOSS


def published(square=1.0, hidden=0.0, truncation=1e9, key=KEY):
    """Collinear regressors in raw units, on the first of two factors."""
    model = NestedModel(
        lambda y, z: OPTION(y[0], z) + hidden * jnp.maximum(y[1] - 2, 0),
        noise.Normal(2),
        noise.Normal(),
    )
    return regression_var_es(
        model, 0.95, key=key, n=N, n_fit=N, n_inner=4, factors=lambda y: 100 + 10 * y[0],
        basis=lambda s: (s, 2 * s - 7, square * s**2, 5), truncation=truncation, debias=False,
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_published_form_covers_with_collinear_regressors():
    runs = over_keys(lambda key: published(key=key), 100)
    assert_rate(runs.ok, 0.98, 1)
    for ends, value in zip(runs.interval(), truth_of("option", 0.95), strict=True):
        assert_rate(covered(ends, value), 0.95, 0.999)


def test_a_poor_basis_a_missing_factor_and_a_tight_truncation_are_caught():
    linear = published(square=0.0)
    assert linear.status == Status.POOR_FIT
    # It misses all of the loss's variance. The twins' product has a deviation of about 2.
    assert_within_errors(linear.fit_error**2, 0.5, 2 / np.sqrt(N))
    assert published(hidden=10.0).status == Status.POOR_FIT
    cut = published(truncation=1.5)
    assert cut.status == Status.POOR_FIT and cut.es <= 1.5


def test_the_default_basis_follows_a_kink_across_factors():
    def call(y, z):
        return jnp.maximum(y.sum() / 2 + 0.3 * z - 1, 0)

    def mean(x):
        return 0.3 * stats.norm.pdf((x - 1) / 0.3) + (x - 1) * stats.norm.cdf((x - 1) / 0.3)

    fitted = nested.regress(NestedModel(call, noise.Normal(4), noise.Normal()), key=KEY, n=N)
    edge = stats.norm.ppf(0.95)
    es = integrate.quad(lambda x: mean(x) * stats.norm.pdf(x), edge, 9)[0] / 0.05
    losses = np.sort(fitted.sample(KEY, (N,)))[-N // 20 :]
    assert_within_errors(losses.mean(), es, np.sqrt(2 * losses.var() / len(losses)))


@pytest.mark.usefixtures("standard_promotion")
def test_a_network_learns_the_mean():
    network = eqx.nn.MLP(1, "scalar", 16, 1, jax.nn.silu, key=KEY)
    estimate = regression_var_es(OPTION.model(), 0.95, key=KEY, n=N, n_fit=4 * N, network=network)
    assert estimate.ok and estimate.fit_error < 0.1
    assert_within_errors(figures(estimate), truth_of("option", 0.95), stderrs(estimate))


@pytest.mark.parametrize(
    ("outer", "options", "message"),
    [
        (noise.Normal(), {"n_inner": 1}, "`n_inner` must be a whole number from 2"),
        (noise.Normal(), {"basis": 3}, "`basis` must be a function"),
        (noise.Normal(), {"basis": abs, "network": abs}, "at most one of"),
        (noise.Normal(), {"optimizer": optax.sgd(0.1)}, "trains a `network`"),
        (noise.Normal(), {"network": eqx.nn.Linear(3, 1, key=KEY)}, "vector of the 1 factors"),
        (noise.Normal(300), {}, "up to 256 factors"),
        (noise.Keys(), {}, "pass `factors=`"),
    ],
)
def test_bad_arguments_are_named(outer, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        regression_var_es(
            NestedModel(lambda y, z: z, outer, noise.Normal()), 0.9, key=KEY, **options
        )
