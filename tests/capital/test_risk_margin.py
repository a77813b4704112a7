"""One program serves all these tests: parameters steer the model."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from examples.benchmarks import capital as benchmark
from examples.benchmarks.capital import HORIZON, HURDLE
from jaxrisk import EstimateError, Status
from tests.capital.models import PARETO, TWO_POINT, Book

pytestmark = pytest.mark.many_draws
CHAINS = 128


def margin(book, seed=0, **options):
    return benchmark.margin(book, seed, **{"n_scenarios": CHAINS} | options)


def is_near(result, truth):
    return abs(result.value - truth) < 4 * result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "book", [Book(), Book(volatility=0.0, link=0.0)], ids=["outer noise", "inner noise alone"]
)
def test_intervals_cover_and_the_error_bar_is_the_error(book):
    runs = 30
    results, truth = [margin(book, seed) for seed in range(runs)], book.exact(0.975)
    values, stderrs, lows, highs = np.transpose(
        [(r.value, r.stderr, *r.interval()) for r in results]
    )
    assert np.sum((lows < truth) & (truth < highs)) >= stats.binom.ppf(0.001, runs, 0.95)
    assert abs(values.mean() - truth) < 4 * values.std() / runs**0.5
    assert abs(np.log(values.std() / stderrs.mean())) < 4 / (2 * runs) ** 0.5
    assert all(result.ok for result in results)


@pytest.mark.slow
def test_the_benchmark_finds_stratified_times_better_than_exponential():
    book = Book(link=0.0)
    errors = benchmark.main(4, (CHAINS, CHAINS), rounds=1, memory=False, book=book)
    assert errors["stratified"] < errors["exponential"] < 4 * (0.61 / 0.39 / CHAINS) ** 0.5


def test_the_closed_form_of_the_benchmark():
    book, es = benchmark.RunOff(), Book().es(0.975)
    area = integrate.quad(lambda t: np.exp(-0.12 * t) * (1 - t / 5), 0, 5)[0]
    assert book.exact(0.975) == pytest.approx(0.1 * es * area)


def test_a_grid_gives_the_left_sum_and_the_profile():
    book, dates = Book(link=0.0), np.array([0, 0.5, 2, 4])
    result = margin(book, times=dates, n_scenarios=CHAINS // 4).check()
    widths = np.diff(dates, append=HORIZON)
    assert is_near(result, book.es(0.975) * HURDLE * np.sum(widths * np.exp(-0.12 * dates)))
    profile = result.profile.check()
    assert profile.es.shape == (CHAINS // 4, 4) and result.cost == profile.cost == CHAINS * 2048
    assert np.all(np.abs(profile.mean - book.es(0.975)) < 4 * profile.stderr)
    # A scenario keeps its key from date to date.
    assert np.corrcoef(np.log(profile.es[:, 2:].T))[0, 1] > 0.9
    assert "90% band" in str(profile) and "risk margin" in str(result)


def test_an_infinite_horizon():
    book = Book(link=0.0, volatility=0.0)
    assert is_near(margin(book, horizon=np.inf).check(), book.exact(0.975, horizon=np.inf))


@pytest.mark.parametrize("size", [1e-12, 1e15])
def test_units_do_not_matter(size):
    scaled, plain = margin(Book(size=size)).check(), margin(Book())
    assert float(scaled.value) / size == pytest.approx(float(plain.value), rel=1e-3)
    assert float(scaled.stderr) / size == pytest.approx(float(plain.stderr), rel=1e-2)


@pytest.mark.parametrize("times", ["stratified", "exponential"])
def test_only_times_before_the_horizon_count(times):
    assert margin(Book(nan_after=HORIZON), times=times).ok
    broken = margin(Book(nan_after=2.0), times=times)
    assert broken.status == Status.NAN_LOSS and np.isnan(broken.value)
    with pytest.raises(EstimateError, match="NaN"):
        broken.check()


def test_a_nan_discount_is_reported():
    assert margin(Book(rate=np.nan)).status == Status.NAN_LOSS


def test_the_bias_of_short_chains_at_a_gap_is_reported():
    book = Book(volatility=0.0, link=0.0, law=TWO_POINT)
    result = margin(book)
    assert result.status == Status.SHORT_CHAINS
    assert 4 * result.stderr < book.annuity() - result.value < result.bias + 4 * result.stderr


def test_an_atom_at_the_var_has_no_bias():
    book = Book(law=TWO_POINT)
    result = margin(book, alpha=0.9).check()
    assert is_near(result, book.annuity() * 0.025 / 0.1) and result.bias == 0


def test_doubts_are_passed_on():
    assert margin(Book(), alpha=0.999).status == Status.FEW_TAIL_DRAWS
    assert margin(Book(law=PARETO), alpha=0.9).status == Status.HEAVY_TAIL
    assert margin(Book(link=0.0, volatility=8.0)).status == Status.FEW_SCENARIOS


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"hurdle": 0}, ValueError, "`hurdle` must be positive"),
        ({"horizon": [1, 2]}, ValueError, "`horizon` must be one number"),
        ({"alpha": 97.5}, ValueError, "0.975"),
        ({"n_scenarios": 1}, ValueError, "`n_scenarios`"),
        ({"n_scenarios": 2**30}, ValueError, "chains"),
        ({"n": 0.5}, ValueError, "`n`"),
        ({"discount": 0.02}, TypeError, "`discount` must be a function"),
        ({"discount": lambda t, w: jnp.ones(2)}, ValueError, "`discount` must return a scalar"),
        ({"times": "grid"}, ValueError, "`times` must be one of"),
        ({"times": [0, 2, 1]}, ValueError, "rising"),
        ({"times": [1, 2]}, ValueError, "start at 0"),
        ({"times": [0, 5]}, ValueError, "end before"),
        ({"estimator": "nested"}, TypeError, "`estimator`"),
        ({"n_inner": 8}, TypeError, "n_inner"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        margin(Book(), **options)
