"""One program serves all but the derivatives: parameters steer the model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from examples.benchmarks import capital as benchmark
from examples.benchmarks.capital import HORIZON, HURDLE
from jaxrisk import EstimateError, Model, Status, capital, noise

pytestmark = pytest.mark.many_draws
CHAINS = 128
NORMAL, TWO_POINT, PARETO = 0.0, 1.0, 2.0


class Book(eqx.Module):
    """A lognormal book. Its discount factor moves with it, by `link`."""

    size: float = 1.0
    volatility: float = 0.2
    rate: float = 0.02
    link: float = -0.3
    law: float = NORMAL
    nan_after: float = np.inf

    def state_at(self, key, t):
        return jnp.sqrt(t) * noise.Normal().sample(key)

    def model_at(self, t, w):
        scale = self.size * jnp.exp(self.volatility * w - self.volatility**2 * t / 2)
        scale = jnp.where(t > self.nan_after, jnp.nan, scale)

        def loss(x):
            falls = (x > float(stats.norm.ppf(0.975))).astype(x.dtype)
            other = jnp.where(self.law == PARETO, jnp.exp(x**2 / 2.5), falls)
            return scale * jnp.where(self.law == NORMAL, x, other)

        return Model(loss, noise.Normal())

    def discount(self, t, w):
        return jnp.exp(self.link * w - (self.rate + self.link**2 / 2) * t)

    def es(self, alpha):
        return self.size * stats.norm.pdf(stats.norm.ppf(alpha)) / (1 - alpha)

    def annuity(self, hurdle=HURDLE, horizon=HORIZON):
        decay = hurdle + self.rate - self.link * self.volatility
        return hurdle * integrate.quad(lambda t: np.exp(-decay * t), 0, horizon)[0]

    def exact(self, alpha, **terms):
        return self.es(alpha) * self.annuity(**terms)


def margin(book, seed=0, **options):
    return benchmark.margin(book, seed, **{"n_scenarios": CHAINS} | options)


def is_near(result, truth):
    return abs(result.value - truth) < 4 * result.stderr


@pytest.mark.parametrize(
    "book", [Book(), Book(volatility=0.0, link=0.0)], ids=["outer noise", "inner noise alone"]
)
def test_intervals_cover_and_the_error_bar_is_the_error(book):
    runs = 50
    results, truth = [margin(book, seed) for seed in range(runs)], book.exact(0.975)
    values, stderrs, lows, highs = np.transpose(
        [(r.value, r.stderr, *r.interval()) for r in results]
    )
    assert np.sum((lows < truth) & (truth < highs)) >= stats.binom.ppf(0.001, runs, 0.95)
    assert abs(values.mean() - truth) < 4 * values.std() / runs**0.5
    assert abs(np.log(values.std() / stderrs.mean())) < 4 / (2 * runs) ** 0.5
    assert all(result.ok for result in results)


def test_the_benchmark_finds_stratified_times_better_than_exponential():
    book = Book(link=0.0)
    errors = benchmark.main(8, (CHAINS, CHAINS), rounds=1, memory=False, book=book)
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
    assert scaled.value / size == pytest.approx(plain.value, rel=1e-3)
    assert scaled.stderr / size == pytest.approx(plain.stderr, rel=1e-2)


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


def test_derivatives_under_jit_with_a_legacy_key():
    at = np.array([1.0, 0.2, 0.02, -0.3, 0.9, HURDLE, HORIZON])

    def exact(p):
        return Book(*p[:4]).exact(p[4], hurdle=p[5], horizon=p[6])

    def value(p, key):
        book = Book(*p[:4])
        return capital.risk_margin(
            book.model_at, book.state_at, p[4], hurdle=p[5], horizon=p[6], key=key,
            discount=book.discount, n_scenarios=33, n=2048,
        ).value  # fmt: skip

    gradient, runs = jax.jit(jax.grad(value)), 12
    found = np.array([gradient(jnp.asarray(at), jax.random.PRNGKey(i)) for i in range(runs)])
    truth = [(exact(at + step) - exact(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]
    assert np.all(np.abs(found.mean(0) - truth) < 4.5 * found.std(0, ddof=1) / runs**0.5)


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
