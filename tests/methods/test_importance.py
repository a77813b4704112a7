from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, optimize, stats

from jaxrisk import (
    History,
    Model,
    NestedModel,
    Status,
    exceedance,
    extend,
    importance_var_es,
    measures,
    methods,
    noise,
    risk,
    var_es,
)
from jaxrisk.cases import NigCall, ShortPut
from tests.truth import Law, assert_rate, assert_within_errors, covered, discrete_var_es

KEY = jax.random.key(0)
N = 2**17


def many_runs(model, alpha, runs, n=N):
    results = [importance_var_es(model, alpha, key=k, n=n) for k in jax.random.split(KEY, runs)]
    return jax.tree.map(lambda *x: np.stack(x), *results)


def assert_covers(runs, var, es):
    for ends, truth in zip(runs.interval(), (var, es), strict=True):
        assert_rate(covered(ends, truth), 0.95, 0.95)


def from_survival(survival, alpha):
    """VaR, ES, and the variance that one plain draw gives the ES."""
    var = optimize.brentq(lambda x: survival(x) - (1 - alpha), -10, 100)
    first, second = (
        integrate.quad(lambda e, k=k: k * e ** (k - 1) * survival(var + e), 0, 40, epsabs=0)[0]
        for k in (1, 2)
    )
    return var, var + first / (1 - alpha), (second - first**2) / (1 - alpha) ** 2


SHAPES = {
    "linear": lambda x: x.sum() / 20**0.5,
    "two_sided": lambda x: jnp.abs(x.sum()) / 20**0.5,
    "ten_modes": lambda x: jnp.abs(x[:5]).max(),
    "cliff": lambda x: jnp.maximum(x[0], -10 * x[0] - 30.7),
    "shell": lambda x: jnp.sum(x * x),
    "rare_payout": lambda x: jnp.maximum(x[3] - 4, 0),
    "nan_far_out": lambda x: jnp.where(x[1] > 7, jnp.nan, x[0]),
    "nan_nearby": lambda x: jnp.where(x[0] < -3.7, jnp.nan, x[0]),
}


def shaped(name):
    """Twenty normals. All shapes share one compiled program."""
    index, losses = jnp.asarray(list(SHAPES).index(name)), tuple(SHAPES.values())
    return Model(lambda x: jax.lax.switch(index, losses, x), noise.Normal(20))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "alpha", "survival", "least_gain"),
    [
        ("linear", 0.99999, stats.norm.sf, 30_000),
        ("two_sided", 0.9995, stats.halfnorm.sf, 800),
        ("ten_modes", 0.9995, lambda x: 1 - stats.halfnorm.cdf(x) ** 5, 500),
        ("cliff", 0.9995, lambda x: stats.norm.sf(x) + stats.norm.sf(x / 10 + 3.07), 500),
        ("shell", 0.99, stats.chi2(20).sf, 0.7),
        ("linear", 0.05, stats.norm.sf, 0.7),
    ],
)
@pytest.mark.many_draws
def test_it_finds_every_mode_and_is_never_much_worse(name, alpha, survival, least_gain):
    var, es, plain_variance = from_survival(survival, alpha)
    runs = many_runs(shaped(name), alpha, 16)
    assert_covers(runs, var, es)
    assert_rate(runs.ok, 0.99, 1)
    assert_within_errors(runs.es.mean(dtype=float), es, runs.es_stderr.mean() / 4)
    assert plain_variance / N / np.mean(runs.es_stderr**2) > least_gain
    gains = plain_variance / N / runs.es_stderr**2
    np.testing.assert_allclose(runs.es_variance_ratio, gains, rtol=0.25)
    assert np.all(runs.cost == N)


@pytest.mark.slow
@pytest.mark.many_draws
def test_it_reports_what_it_learnt():
    proposal = importance_var_es(shaped("two_sided"), 0.9995, key=KEY, n=N).proposal
    along = proposal.shifts.sum(1) / 20**0.5
    assert proposal.shares.sum() + proposal.plain == pytest.approx(1)
    for side in (along > 3, along < -3):
        assert 0.4 < proposal.shares[side].sum() < 0.6


@pytest.mark.many_draws
def test_a_var_on_an_atom_below_a_rare_payout():
    estimate = importance_var_es(shaped("rare_payout"), 0.999, key=KEY, n=N).check()
    assert estimate.var == 0
    es = (stats.norm.pdf(4) - 4 * stats.norm.sf(4)) / 0.001
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert estimate.es_stderr < 0.01 * es


@pytest.mark.many_draws
def test_nan_counts_where_the_noise_goes_but_not_where_only_the_pilots_chains_do():
    assert importance_var_es(shaped("nan_far_out"), 0.9999, key=KEY, n=N).ok
    assert importance_var_es(shaped("nan_nearby"), 0.9999, key=KEY, n=N).status == Status.NAN_LOSS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "var_ratio", "es_ratio"),
    [(0.95, 9.98, 38.9), (0.99, 38.1, 151.3), (0.995, 69.4, 277.7)],
)
@pytest.mark.many_draws
def test_the_put_comes_near_the_best_single_shift(alpha, var_ratio, es_ratio):
    runs = many_runs(ShortPut().model(), alpha, 60)
    assert_covers(runs, *map(float, ShortPut().exact(alpha)))
    assert 0.8 < np.median(runs.var_variance_ratio) / var_ratio < 1
    assert 0.8 < np.median(runs.es_variance_ratio) / es_ratio < 1


@pytest.mark.slow
@pytest.mark.many_draws
def test_a_tilt_repairs_the_infinite_variance_of_the_nig_call():
    alpha = [0.95, 0.995]
    var, es = np.transpose([NigCall().exact(a) for a in alpha])
    np.testing.assert_allclose([var, es], [[87.980, 362.635], [213.557, 731.078]], rtol=1e-5)
    runs = many_runs(NigCall().model(), alpha, 60, n=2**15)
    assert_covers(runs, var, es)
    assert np.all(runs.ok)


@pytest.mark.slow
@pytest.mark.many_draws
def test_sobol_points_and_shifts_multiply_their_gains():
    var, es = map(float, ShortPut().exact(0.99))
    runs = many_runs(Model(ShortPut(), noise.Sobol(noise.Normal())), 0.99, 100, n=2**15)
    assert_covers(runs, var, es)
    plain_variance = 2900 / 2**15
    assert np.mean((runs.es - es) ** 2) < plain_variance / 1e4


@pytest.mark.slow
def test_tilted_translated_and_idle_parts_together(standard_promotion):
    pair = dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.5], [0.5, 2]]))
    parts = {"claims": noise.Exponential(3), "pair": pair, "idle": noise.Uniform()}
    model = Model(lambda x: x["claims"].sum() + x["pair"].sum() + 0 * x["idle"], parts)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    var, es, _ = from_survival(
        lambda x: weights @ stats.gamma(3).sf(x - 2 * nodes) / weights.sum(), 0.9999
    )
    estimate = importance_var_es(model, 0.9999, key=KEY, n=N).check()
    assert_within_errors(
        [estimate.var, estimate.es], [var, es], [estimate.var_stderr, estimate.es_stderr]
    )
    assert estimate.es_variance_ratio > 1000
    shifts = jax.tree.map(
        lambda x: np.tensordot(estimate.proposal.shares, x, 1), estimate.proposal.shifts
    )
    assert abs(shifts["idle"]) < 0.5 < np.linalg.norm(shifts["pair"])


@pytest.mark.slow
def test_defaults_in_a_credit_portfolio():
    model = Model(jnp.sum, noise.Bernoulli(100, probability=0.01))
    var, es = discrete_var_es(range(101), stats.binom(100, 0.01).pmf(range(101)), 0.99995)
    estimate = importance_var_es(model, 0.99995, key=KEY, n=N).check()
    assert estimate.var == var
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert estimate.es_variance_ratio > 500


@pytest.mark.slow
def test_derivatives_by_the_loss_and_by_normal_and_tilted_noise():
    def figures(factor, scale, rate):
        parts = noise.Normal(scale=scale), noise.Exponential(rate=rate)
        model = Model(lambda x: factor * x[0] + x[1], parts)
        estimate = importance_var_es(model, 0.9999, key=KEY, n=2**20)
        return jnp.stack([estimate.var, estimate.es])

    def exact(sd, rate):
        return np.array(Law(stats.exponnorm(1 / (sd * rate), scale=sd), None).figures(0.9999)[:2])

    by_factor, by_scale, by_rate = jax.jacfwd(figures, (0, 1, 2))(1.0, 1.0, 2.0)
    by_sd = (exact(1.001, 2) - exact(0.999, 2)) / 0.002
    # Some 50,000 effective draws carry each, with a spread of 1, or 4 for the score.
    assert_within_errors([by_factor, by_scale], by_sd, 1.5 / np.sqrt(5e4))
    assert_within_errors(by_rate, (exact(1, 2.001) - exact(1, 1.999)) / 0.002, 4 / np.sqrt(5e4))


@pytest.mark.slow
def test_a_resumed_run_skips_the_pilot_and_stops_at_a_tolerance():
    model = ShortPut().model()
    first = importance_var_es(model, 0.99, key=KEY, n=N)
    later = importance_var_es(
        model, 0.99, key=KEY, atol=0.02, state=first.state, history=History(3)
    )
    np.testing.assert_array_equal(later.proposal.shifts, first.proposal.shifts)
    assert later.ok
    assert 0.017 < 1.96 * later.var_stderr <= 0.02
    assert_within_errors(later.es, ShortPut().exact(0.99)[1], later.es_stderr)
    assert later.history.values.cost[-1] == later.cost
    with pytest.raises(ValueError, match="`state` is for a noise of 1 entries"):
        importance_var_es(shaped("linear"), 0.99, key=KEY, state=first.state)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model.from_sampler(jax.random.normal), {}, "`from_sampler` hides.*`cumulant` and `tilt`"),
        (Model(jnp.sum, dist.Dirichlet(np.ones(1))), {}, "can be shifted: it is Dirichlet"),
        (Model(abs, noise.Normal()), {"n": 100}, "`n` must be a whole number from 4096"),
        (Model(abs, noise.Normal()), {"state": 1}, "`state` must come from"),
    ],
)
def test_what_cannot_be_done_is_named(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        importance_var_es(model, 0.99, key=KEY, **options)


class OneSided(extend.Sampling):
    """Three draws in four are shifted up by 3, and its pilot sees nothing wrong with that."""

    weighted: ClassVar[bool] = True

    def plan(self, model, tails, key, budget):
        return extend.Pilot(jnp.asarray(3.0), doubt=jnp.int32(0))

    def sampler(self, normal, shift, key, size):
        def draw(key, block, lane):
            z, pick = extend.draw_lane((normal, noise.Uniform()), key, block, lane, size)
            z += jnp.where(pick < 0.75, shift, 0)
            return z, 1 / (0.25 + 0.75 * jnp.exp(shift * (z - shift / 2)))

        return draw


@pytest.mark.slow
@pytest.mark.parametrize("question", ["var_es", "exceedance", "risk", "outer"])
def test_every_question_doubts_a_run_whose_variance_comes_from_a_few_large_weights(question):
    """With the second mode, a sixth of the tail is left to some five draws of the weight 4."""
    for second, status in ((-3.45, Status.NOT_CONVERGED), (-10.0, Status.OK)):

        def loss(x, second=second):
            return jnp.maximum(x, 3 + jnp.tanh(jnp.asarray(second) - x))

        model, options = Model(loss, noise.Normal()), {"key": KEY, "n": N // 2}
        if question == "outer":
            nested = NestedModel(lambda y, z: loss(y) + 0.01 * z, noise.Normal(), noise.Normal())
            found = var_es(nested, 0.9984, method=methods.Nested(4, outer=OneSided()), **options)
        else:
            ask, setting = {
                "var_es": (var_es, 0.9984),
                "exceedance": (exceedance, 3.0),
                "risk": (risk, measures.RangeVaR(0.9984, 1.0)),
            }[question]
            found = ask(model, setting, method=OneSided(), **options)
        assert found.status == status
