"""Kinds of tail that no one shift fits, in random directions, against quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from examples.benchmarks import hard_tails
from jaxrisk import Model, Status, cases, methods, noise, var_es
from tests.notebooks import run_notebook
from tests.truth import assert_rate, assert_within_errors, covered

pytestmark = [
    pytest.mark.slow,
    pytest.mark.many_draws,
    pytest.mark.usefixtures("standard_promotion"),
]


def by_conditioning(bend):
    """The survival function of u + bend(v), for independent normals."""
    v = np.linspace(-9, 9, 3601)
    return lambda x: stats.norm.sf(x - bend(v)) @ stats.norm.pdf(v) * (v[1] - v[0])


def kinds_for(rng, entries):
    """For each: a loss of a rotated draw, and its survival function."""
    strike, slope, bend = rng.uniform(3.5, 4.2), rng.uniform(10, 30), rng.uniform(0.3, 1)
    rank, modes = int(rng.integers(3, entries)), int(rng.integers(2, 7))
    return [
        (
            lambda y: y[0] + slope * jnp.maximum(y[1] - strike, 0),
            by_conditioning(lambda v: slope * np.maximum(v - strike, 0)),
        ),
        (lambda y: y[0] + bend * y[1] ** 2, by_conditioning(lambda v: bend * v**2)),
        (lambda y: jnp.sum(y**2 * (np.arange(entries) < rank)), stats.chi2(rank).sf),
        (
            lambda y: jnp.max(jnp.abs(y) * (np.arange(entries) < modes)),
            lambda x: -np.expm1(modes * np.log1p(-2 * stats.norm.sf(max(x, 1e-9)))),
        ),
    ]


def figures_of(survival, tail):
    var = optimize.brentq(lambda x: survival(x) - tail, 0.1, 300)
    return var, var + integrate.quad(survival, var, var + 100, points=[var + 1, var + 10])[0] / tail


@pytest.mark.parametrize("entries", [9, 40])
def test_no_run_that_is_ok_is_five_errors_off(entries):
    rng, oks = np.random.default_rng(entries), []
    for run in range(12):
        rotation, tail = stats.ortho_group.rvs(entries, random_state=rng), 10 ** rng.uniform(-7, -4)
        losses, survivals = zip(*kinds_for(rng, entries), strict=True)
        # An index steers the loss, so that all share one program.
        index = jnp.asarray(run % len(losses))
        model = Model(lambda x: jax.lax.switch(index, losses, rotation @ x), noise.Normal(entries))  # noqa: B023
        found = var_es(
            model, 1 - tail, key=jax.random.key(run), n=2**17, method=methods.Importance()
        )
        oks.append(bool(found.ok))
        if found.ok:
            errors = found.var_stderr, found.es_stderr
            assert_within_errors(
                [found.var, found.es], figures_of(survivals[index], tail), errors, 5
            )
            assert found.var_variance_ratio > 30
    assert sum(oks) >= 10


def runs_of(model, tail, count, n=2**17):
    return hard_tails.runs_of(model, tail, n, count)


def assert_honest(runs, figures, least_ok):
    """Enough runs are `ok`. Of those, none is five errors off, and the intervals cover."""
    assert_rate(runs.ok, least_ok, 1)
    found = (runs.var, runs.var_stderr), (runs.es, runs.es_stderr)
    for (value, stderr), ends, truth in zip(found, runs.interval(), figures, strict=True):
        assert_within_errors(value[runs.ok], truth, stderr[runs.ok], 5)
        if runs.ok.any():
            assert_rate(covered(ends, truth)[runs.ok], 0.95, 1)


BAND = stats.norm.sf(3.49) - stats.norm.sf(3.51)
SIGNS = np.array([1, -1, 1, 1, -1, -1, 1, -1, 1], np.float32)
# Small regions of nine factors, with their probabilities. In each, the loss is 50 higher.
REGIONS = {
    "corner": (lambda x: jnp.all(x > 0.6), stats.norm.sf(0.6) ** 9),
    "mixed corner": (lambda x: jnp.all(SIGNS * x > 0.6), stats.norm.sf(0.6) ** 9),
    "band": (lambda x: jnp.abs(x[0] - 3.5) < 0.01, BAND),
    "oblique band": (lambda x: jnp.abs((x[:4].sum() - x[4:].sum()) / 3 - 3.5) < 0.01, BAND),
}


@functools.cache
def runs_with_a_region(name, count=24):
    """The runs, and the true VaR and ES."""
    index, chance = jnp.asarray(list(REGIONS).index(name)), REGIONS[name][1]
    tests = [test for test, _ in REGIONS.values()]
    model = Model(lambda x: x[0] + 50 * jax.lax.switch(index, tests, x[1:]), noise.Normal(10))
    var = stats.norm.isf((1e-4 - chance) / (1 - chance))
    es = ((1 - chance) * stats.norm.pdf(var) + 50 * chance) / 1e-4
    return runs_of(model, 1e-4, count), (var, es)


@pytest.mark.parametrize(
    ("name", "least_ok"),
    [
        ("corner", 0.2),
        ("mixed corner", 0.2),
        ("band", 0.9),
        ("oblique band", 0),
    ],
)
def test_a_small_region_that_few_draws_have_met_is_weighed_or_doubted(name, least_ok):
    assert_honest(*runs_with_a_region(name), least_ok)


def test_the_runs_that_meet_no_large_weight_in_a_corner_have_wide_enough_error_bars():
    """They are the ones that are `ok`, and they lie low."""
    runs, (_, es) = runs_with_a_region("corner", 300)
    errors = ((runs.es - es) / runs.es_stderr)[runs.ok]
    assert_rate(runs.ok, 0.2, 1)
    assert np.sqrt(np.mean(errors**2)) < 1 + 3 / np.sqrt(2 * len(errors))


@pytest.mark.parametrize("name", ["corner", "mixed corner"])
def test_every_run_finds_a_corner_in_any_orthant(name):
    """Without the corner, the ES is 3.96 in place of 8.02."""
    runs, (_, es) = runs_with_a_region(name)
    assert np.all(runs.es > 5)
    assert_within_errors(runs.es[runs.ok], es, runs.es_stderr[runs.ok], 5)


def test_a_chi_square_in_an_oblique_subspace():
    axes = stats.ortho_group.rvs(100, random_state=1)[:30].astype(np.float32)
    runs = runs_of(Model(lambda x: jnp.sum((axes @ x) ** 2), noise.Normal(100)), 1e-6, 4)
    assert_honest(runs, figures_of(stats.chi2(30).sf, 1e-6), 0.95)


def test_the_largest_of_many_normals_is_not_doubted():
    scales = np.linspace(0.8, 1.2, 200)
    runs = runs_of(Model(lambda x: jnp.max(scales * x), noise.Normal(200)), 1e-4, 4)
    figures = figures_of(lambda x: -np.expm1(stats.norm.logcdf(x / scales).sum()), 1e-4)
    assert_honest(runs, figures, 0.95)


def test_no_claim_of_a_compound_poisson_sum_is_starved():
    book = cases.InsuranceBook(40, 1, 1.4)
    runs, figures = runs_of(book.model(), 1e-4, 5, 2**18), book.reference(0.9999)
    np.testing.assert_allclose(figures, [711.6, 940.6], rtol=2e-4)
    assert_honest(runs, figures, 0.95)


def test_a_pareto_tail_is_followed_far_out_and_doubted_if_it_has_no_mean():
    def pareto(index):
        index = jnp.asarray(index)
        return runs_of(Model(lambda e: jnp.exp(e / index), noise.Exponential()), 1e-3, 30)

    assert_honest(pareto(1.2), 1e3 ** (1 / 1.2) * np.array([1, 6]), 0.95)
    assert np.all(pareto(0.8).status == Status.HEAVY_TAIL)


def test_the_benchmark_on_one_large_entry_among_a_hundred():
    assert hard_tails.main(n=2**17, runs=4, peer_runs=1, names=["a sum of lognormals"])[0] > 300


def test_noises_with_a_quantile_function_gain(key):
    laws = stats.t(5), stats.gamma(2.0), stats.uniform(0, 10)
    parts = noise.StudentT(df=5), noise.Gamma(concentration=2.0), noise.Uniform(high=10)
    var, es = figures_of(lambda x: -np.expm1(sum(law.logcdf(x) for law in laws)), 1e-5)
    found = var_es(
        Model(lambda x: jnp.stack(x).max(), parts),
        1 - 1e-5,
        key=key,
        n=2**16,
        method=methods.Importance(),
    ).check()
    assert_within_errors(found.var, var, found.var_stderr)
    # The quadrature stops 100 beyond the VaR.
    assert_within_errors(
        found.es, es + laws[0].expect(lambda x: x - var - 100, lb=var + 100) / 1e-5, found.es_stderr
    )
    assert found.es_variance_ratio > 1000


def test_the_references_of_the_books_are_the_published_ones():
    np.testing.assert_allclose(
        cases.InsuranceBook(100, 1, 2).reference(0.999), [5853.1, 9470.7], rtol=1e-4
    )
    layer = cases.InsuranceBook(100, 1, 2, retentions=50, limits=1000)
    np.testing.assert_allclose(layer.reference(0.999), [1917.9, 2148.0], rtol=1e-4)


@pytest.mark.parametrize("name", ["credit_portfolio", "insurance_book"])
def test_the_notebooks_meet_their_references(name, tmp_path):
    run = run_notebook(name, tmp_path)
    estimate = run.parts.estimate
    assert_within_errors(estimate.es, run.reference[1], estimate.es_stderr)
    losses, law = run.book.distribution()
    beyond = 1 - np.cumsum(law) if name == "insurance_book" else law[::-1].cumsum()[::-1] - law
    truth, ok = (
        beyond[np.searchsorted(losses, run.curve.thresholds, "right") - 1],
        np.asarray(run.curve.ok),
    )
    assert ok.sum() >= 15
    assert_within_errors(
        run.curve.probability[ok], truth[ok], run.curve.probability_stderr[ok] + 0.003 * truth[ok]
    )
