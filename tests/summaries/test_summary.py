import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxrisk import Model, Status, Summary, empirical_var_es, methods, noise, var_es
from jaxrisk._core import enable_x64
from tests.compilations import compilations
from tests.stored.test_empirical import SAMPLES
from tests.truth import (
    LAWS,
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    normal_var_es,
)

LEVELS = [0.99, 0.999]


def exact(losses, alpha, weights=None):
    var = np.quantile(losses, alpha, method="inverted_cdf", weights=weights)
    excess = [np.average(np.maximum(losses - x, 0), weights=weights) for x in np.ravel(var)]
    return var, var + np.reshape(excess, np.shape(var)) / (1 - np.asarray(alpha))


def streamed(losses, alpha, size, **options):
    batches = np.split(losses, range(size, len(losses), size))
    return functools.reduce(Summary.add, batches, Summary.empty(alpha, **options))


def as_a_tree(summaries):
    half = len(summaries) // 2
    return as_a_tree(summaries[:half]).merge(as_a_tree(summaries[half:])) if half else summaries[0]


@pytest.mark.parametrize(("losses", "alpha", "options", "var", "es"), SAMPLES)
def test_small_samples_are_exact(losses, alpha, options, var, es):
    losses, options = np.array(losses, float), dict(options)
    weights = np.array(options.pop("weights", np.ones(len(losses))))
    for i, column in enumerate(losses.reshape(len(losses), -1).T):
        parts = [
            Summary.empty(alpha).add(x, w, **options) for x, w in zip(column, weights, strict=True)
        ]
        estimate = as_a_tree(parts).estimate()
        np.testing.assert_array_equal(estimate.var, np.ravel(var)[i])
        np.testing.assert_allclose(estimate.es, np.ravel(es)[i], rtol=1e-6)
        assert not estimate.ok


@pytest.fixture(scope="module")
def lognormal():
    losses = np.random.default_rng(0).lognormal(size=2**21)
    return losses, exact(losses, LEVELS)


ORDERS = {
    "drawn": lambda x: x,
    "rising": np.sort,
    "falling": lambda x: np.sort(x)[::-1],
    "stress first": lambda x: np.concatenate([x[x > 8], x[x <= 8]]),
    "outside in": lambda x: x[np.argsort(-np.abs(x - 10))],
}


@pytest.mark.parametrize("order", ORDERS)
def test_any_order_and_any_grouping(lognormal, order):
    losses, (var, es) = ORDERS[order](lognormal[0]), lognormal[1]
    edges = np.sort(np.random.default_rng(1).integers(0, len(losses), 40))
    shards = [Summary.empty(LEVELS).add(shard) for shard in np.split(losses, edges)]
    chain = functools.reduce(Summary.merge, shards)
    for summary in (streamed(losses, LEVELS, 10_000), as_a_tree(shards), chain):
        estimate = summary.estimate()
        np.testing.assert_allclose([estimate.var, estimate.es], [var, es], rtol=1e-3)
        assert estimate.ok.all() and estimate.cost == len(losses)
        whole = empirical_var_es(losses, LEVELS, dependent=False)
        np.testing.assert_allclose(estimate.es_stderr, whole.es_stderr, rtol=0.02)
        np.testing.assert_allclose(estimate.var_stderr, whole.var_stderr, rtol=0.25)


@pytest.mark.parametrize(("origin", "unit"), [(1e9, 1), (0, 1e-200), (0, 1e200), (-5, 1e-9)])
def test_any_origin_and_unit_at_low_levels_too(origin, unit):
    draws, alpha = np.random.default_rng(0).standard_normal(2**18), [0.001, 0.5, 0.99]
    with enable_x64():
        estimate = streamed(origin + unit * draws, alpha, 2**15).estimate()
    figures = (np.array([estimate.var, estimate.es]) - origin) / unit
    np.testing.assert_allclose(figures, exact(draws, alpha), atol=2e-3)
    assert np.all(np.asarray(estimate.status) == Status.OK)


def test_rounding_to_float32_widens_the_error_bar():
    estimate = (
        Summary.empty(0.9).add(1e9 + np.random.default_rng(0).normal(20, 1, 10**5)).estimate()
    )
    for interval, truth in zip(estimate.interval(), normal_var_es(0.9, 1e9 + 20), strict=True):
        assert covered(interval, truth)


def test_the_error_bar_includes_what_the_cells_lost():
    """Merging a summary with itself shrinks the sampling error, and leaves the other."""
    losses = np.sort(np.random.default_rng(0).lognormal(size=2**20))[::-1]
    alpha = [0.9, 0.95, 0.99, 0.995]
    summary = streamed(losses, alpha, 2**14)
    for _ in range(20):
        summary = summary.merge(summary)
    estimate, (var, _) = summary.estimate(), exact(losses, alpha)
    assert_within_errors(estimate.var, var, estimate.var_stderr)


@pytest.mark.parametrize("size", [900, 2**16])
def test_atoms_and_gaps_stay_exact(size):
    rng = np.random.default_rng(0)
    counts = 0.1 * rng.poisson(30, 2**18)
    capped = np.minimum(rng.lognormal(size=2**18), 13.3)
    apart = rng.random(2**18) + 1000 * (rng.random(2**18) < 0.01)
    with enable_x64():
        for losses, alpha in ((counts, 0.975), (capped, 0.999)):
            for ordered in (losses, np.sort(losses)):
                estimate = streamed(ordered, alpha, size).estimate()
                assert float(estimate.var) == exact(losses, alpha)[0]
                assert float(estimate.var_stderr) == 0
        for alpha in np.mean(apart < 2) + np.array([-2e-6, 2e-6]):
            estimate = streamed(np.sort(apart), alpha, size).estimate()
            assert float(estimate.var) == pytest.approx(exact(apart, alpha)[0], abs=0.01)


@pytest.mark.parametrize("options", [{}, {"normalize": False}])
def test_intervals_cover(options):
    rng, empty = np.random.default_rng(0), Summary.empty(0.95, **options)
    plain, shifted = [], []
    for draws in rng.standard_normal((150, 2, 6000)):
        plain.append(empty.add(np.exp(draws[0])).add(np.exp(draws[1])).estimate())
        x = draws.ravel() + 1
        shifted.append(empty.add(x, np.exp(0.5 - x)).estimate())
    for runs, truths in ((plain, LAWS["lognormal"].figures(0.95)), (shifted, normal_var_es(0.95))):
        estimate = jax.tree.map(lambda *x: np.stack(x), *runs)
        assert_rate(estimate.ok, 0.98, 1)
        for interval, truth in zip(estimate.interval(), truths, strict=False):
            assert_rate(covered(interval, truth), 0.95, 0.95)


def test_a_promise_of_shuffled_batches_is_checked(lognormal):
    losses, truth = lognormal
    estimate = streamed(losses, LEVELS, 2**16, shuffled=True).estimate().check()
    np.testing.assert_allclose([estimate.var, estimate.es], truth, rtol=1e-3)
    broken = streamed(ORDERS["stress first"](losses), LEVELS, 2**15, shuffled=True).estimate()
    assert np.all(broken.status == int(Status.NOT_SHUFFLED))


@pytest.mark.parametrize("shuffled", [False, True])
def test_faults_are_reported_and_survive_a_merge(shuffled):
    rng, empty = np.random.default_rng(0), Summary.empty(0.99, shuffled=shuffled)
    losses = rng.standard_normal(50_000)
    good = empty.add(losses)
    for status, summary in [
        (Status.OK, empty.add([]).add(np.append(losses, np.nan), nan_policy="omit")),
        (Status.OK, empty.add(np.append(losses, [-np.inf] * 9))),
        (Status.OK, empty.add([np.nan, 1], [0, 1])),
        (Status.NAN_LOSS, empty.add(np.append(losses, np.nan))),
        (Status.INFINITE_LOSS, empty.add(np.append(losses, np.inf))),
        (Status.BAD_WEIGHTS, empty.add([1, 2], [1, -1])),
        (Status.BAD_WEIGHTS, empty.add([1, 2], [1, np.nan])),
        (Status.HEAVY_TAIL, empty.add(rng.standard_t(1.5, 50_000))),
        (Status.HEAVY_TAIL, empty.add(rng.standard_t(1.5, 50_000), rng.random(50_000))),
    ]:
        assert good.merge(summary).estimate().status == status
        assert summary.merge(good).estimate().status == status
    assert empty.add(losses[:2000]).estimate().status == Status.FEW_TAIL_DRAWS
    assert empty.add([1, 2], [0, 0]).estimate().status == Status.BAD_WEIGHTS
    assert empty.estimate().status == Status.FEW_TAIL_DRAWS and np.isnan(empty.estimate().es)


def test_the_host_compiles_nothing_and_changes_nothing():
    empty, rng = Summary.empty(LEVELS), np.random.default_rng(0)
    with compilations() as compiled:
        summary = empty.add(rng.random(17)).add(pd.Series(rng.random(54_321)))
        before = pickle.dumps(summary)
        summary.add(rng.random(333), rng.random(333)).merge(summary).estimate()
        empirical_var_es(rng.random((4321, 3)), LEVELS, rng.random(4321))
        assert isinstance(empirical_var_es(rng.random(70_001), 0.9).es, jax.Array)
    assert not compiled and pickle.dumps(summary) == before
    assert jax.tree.map(np.shape, summary) == jax.tree.map(np.shape, empty)
    assert pickle.loads(before).estimate().es.tolist() == summary.estimate().es.tolist()
    assert_survives_saving(summary)


@pytest.mark.many_draws
def test_in_a_scan_under_vmap_and_back_on_the_host():
    @jax.jit
    @jax.vmap
    def summarised(losses, weights):
        step = lambda summary, batch: (summary.add(*batch), None)  # noqa: E731
        summary = jax.lax.scan(step, Summary.empty(LEVELS), (losses, weights))[0]
        return summary, summary.estimate()

    rng = np.random.default_rng(0)
    x, ones = rng.lognormal(size=2**17).astype(np.float32), np.ones(2**17, np.float32)
    few = np.float32(np.arange(2**17) < 2000)
    rows = [
        (x, ones),
        (np.sort(x)[::-1] * 1e20, ones * 1e-25),
        (x, rng.random(2**17, np.float32)),
        (np.round(x), ones),
        (x, few),
        (np.float32(stats.t(1.5).rvs(2**17, random_state=0)), ones),
        (np.append(x[1:], np.float32("nan")), ones),
    ]
    summaries, estimate = summarised(
        *np.array(rows).swapaxes(0, 1).reshape(2, len(rows), -1, 2**12)
    )
    faults = [Status.FEW_TAIL_DRAWS, Status.HEAVY_TAIL, Status.NAN_LOSS]
    assert estimate.status[:, 0].tolist() == [Status.OK] * 4 + faults
    for i, (losses, weights) in enumerate(rows[:5]):
        truth = exact(losses.astype(float), LEVELS, weights.astype(float))
        on_host = jax.tree.map(lambda x, i=i: np.asarray(x)[i], summaries).estimate()
        for figures in ([estimate.var[i], estimate.es[i]], [on_host.var, on_host.es]):
            np.testing.assert_allclose(figures, truth, rtol=1e-5 if i > 2 else 2e-3)


def test_a_derivative_can_be_stopped():
    def es(scale):
        losses = jax.lax.stop_gradient(scale * jnp.arange(100.0))
        return scale * Summary.empty(0.9).add(losses).estimate().es

    assert jax.jit(jax.grad(es))(1.0) == pytest.approx(94.5)


@pytest.mark.parametrize("normalize", [True, False])
def test_the_figures_of_a_scan_have_derivatives_by_the_losses_and_the_weights(normalize, key):
    """The loss x + b y has the deviation s = sqrt(1 + b^2), and the weights shift x by m."""
    alpha, draws = 0.95, jax.random.normal(key, (16, 2, 8192))

    def figures(params):
        b, m = params

        def step(summary, draw):
            x, y = draw
            return summary.add(x + b * y, jnp.exp(m * x - m * m / 2)), None

        empty = Summary.empty(alpha, normalize=normalize)
        estimate = jax.lax.scan(step, empty, draws)[0].estimate()
        return jnp.stack([estimate.var, estimate.es])

    found = jax.jit(jax.jacrev(figures))(jnp.array([0.75, 0.0]))
    truth = [[0.6 * figure, 1] for figure in normal_var_es(alpha)]
    # Each is a mean of terms with a deviation of about 1 or 3, over 6,500 draws in the tail.
    assert_within_errors(found, truth, np.array([2, 3]) / 6500**0.5)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("kind", ["jax", "numpy"])
def test_a_run_goes_on_from_a_summary(kind, shuffled, key):
    model = Model(lambda x: x, noise.Normal())
    if kind == "numpy":
        model = Model.from_numpy_sampler(lambda rng, n: rng.standard_normal(n))
    earlier = np.random.default_rng(0).standard_normal(2**20)
    summary = streamed(earlier, LEVELS, 2**17, shuffled=shuffled)
    barely = var_es(model, LEVELS, key=key, n=64, state=summary).check()
    np.testing.assert_allclose([barely.var, barely.es], exact(earlier, LEVELS), atol=2e-3)
    np.testing.assert_allclose(barely.es_stderr, summary.estimate().es_stderr, rtol=0.02)
    more = var_es(model, LEVELS, key=key, n=2**20, state=barely.state).check()
    assert more.cost == 2**21 + 64
    truth = normal_var_es(np.array(LEVELS))
    assert_within_errors([more.var, more.es], truth, [more.var_stderr, more.es_stderr])


def test_a_run_heeds_what_its_summary_has_seen_or_refuses_it(key):
    run = functools.partial(var_es, Model(lambda x: x, noise.Normal()), LEVELS, key=key, n=64)
    losses, empty = np.random.default_rng(0).standard_t(1.5, 2**17), Summary.empty(LEVELS)
    assert np.all(run(state=empty.add(losses)).status == Status.HEAVY_TAIL)
    assert run(state=empty).cost == 64
    for unfit in (empty.add(losses, np.abs(losses)), empty.add([1.0, np.nan])):
        with pytest.raises(ValueError, match="cannot go on"):
            run(state=unfit)
    with pytest.raises(TypeError, match="no `method`"):
        run(state=empty, method=methods.Importance())
    with pytest.raises(ValueError, match="other levels"):
        run(state=Summary.empty([0.9, 0.95]))


@pytest.mark.slow
def test_a_run_goes_on_from_a_summary_of_a_dict(key):
    model = Model(lambda x: {"a": x, "b": 2 * x}, noise.Normal())
    summary = Summary.empty(0.9).add(model.sample(key, (2**14,)))
    found = var_es(model, 0.9, key=key, n=2**14, state=summary).check()["b"]
    assert found.cost == 2**15
    assert_within_errors(found.es, 2 * normal_var_es(0.9)[1], found.es_stderr)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.add([1.0]).add(np.ones((3, 2))), r"`losses` must be shaped like the earlier"),
        (lambda s: s.add([1, 2], [1]), "`weights` must have shape"),
        (lambda s: s.merge(Summary.empty(0.5)), "`other` has alpha=0.5"),
        (lambda s: s.merge([1.0]), "`other` must be a `Summary`"),
        (lambda s: s.empty(99), "Write 99% as 0.99"),
        (lambda s: jax.eval_shape(s.empty, 0.9), "`alpha` must be fixed"),
        (lambda s: jax.tree.map(lambda x: x[None], s).add([1]), "a batch of summaries"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(Summary.empty(0.9))


@pytest.mark.slow
def test_the_benchmark_of_stored_losses(capsys):
    from examples.benchmarks import stored

    assert max(stored.main(n=2**16, sizes=[2**14], rounds=1)) < 0.002
    assert capsys.readouterr().out.count("target") == 7


def test_weights_that_decay_with_age_do_not_make_a_tail_look_heavy():
    samples, weights = np.random.default_rng(0).standard_t(4, (50, 8312)), 0.9995 ** np.arange(8312)
    statuses = [int(Summary.empty(0.95).add(x, weights).estimate().status) for x in samples]
    exact = empirical_var_es(samples, 0.95, weights, axis=1, dependent=False).status
    assert statuses == exact.tolist() and np.mean(exact == Status.HEAVY_TAIL) < 0.1
