"""Functions of several results, with error bars that allow for common draws."""

import functools
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import (
    Model,
    NestedModel,
    Status,
    capital,
    combine,
    measures,
    methods,
    nested,
    noise,
    tail,
)
from tests.compilations import compiles_nothing
from tests.truth import assert_survives_saving, assert_within_errors, normal_var_es

ALPHA, N, RUNS = 0.95, 2**14, 600
VAR, ES = normal_var_es(ALPHA)
TRADE = 0.3
WITH_TRADE = np.hypot(1, TRADE)
NORMALS = noise.Normal(2)


def book(size, key, law=NORMALS, n=N, **options):
    return jaxrisk.var_es(Model(lambda x: x[0] + size * x[1], law), ALPHA, key=key, n=n, **options)


def assert_covers(combination, truth):
    """95% of the intervals cover, to within four standard errors of that share."""
    low, high = np.asarray(combination.interval())
    assert np.mean(combination.ok) > 0.95
    covered = np.mean((low <= truth) & (truth <= high), axis=0)
    assert_within_errors(covered, 0.95, np.sqrt(0.95 * 0.05 / len(low)))


def changes(a, b):
    return jnp.stack([a.es - b.es, a.var - b.var, a.es / b.es, a.es + b.es, a.es - a.var])


TRUE_CHANGES = [
    (WITH_TRADE - 1) * ES,
    (WITH_TRADE - 1) * VAR,
    WITH_TRADE,
    (WITH_TRADE + 1) * ES,
    WITH_TRADE * (ES - VAR),
]


@pytest.mark.many_draws
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": methods.Importance(), "n": 2**15}, marks=pytest.mark.slow),
        pytest.param({"law": noise.Sobol(NORMALS)}, marks=pytest.mark.slow),
    ],
    ids=["plain", "importance", "sobol"],
)
def test_intervals_cover_on_common_draws_and_on_independent_ones(options, key):
    def run(key):
        sizes, keys = jnp.array([TRADE, 0, 0]), jax.random.split(key)[np.array([0, 0, 1])]
        runs = jax.lax.map(lambda x: book(*x, **options), (sizes, keys))
        new, common, apart = (jax.tree.map(lambda x, i=i: x[i], runs) for i in range(3))
        return combine(changes, new, common), combine(changes, new, apart)

    common, apart = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, RUNS))
    assert_covers(common, np.array(TRUE_CHANGES))
    assert_covers(apart, np.array(TRUE_CHANGES))
    if not options:
        assert np.mean(common.stderr[:, 0]) < 0.5 * np.mean(apart.stderr[:, 0])


@pytest.mark.slow
@pytest.mark.many_draws
def test_intervals_cover_for_the_derivatives_of_var_and_es(key):
    """The two desks' errors are opposed, since their parts add up to a figure that is far surer."""
    desks = Model(lambda x: jnp.array([0.6, 0.8]) * x, NORMALS)

    def figures(parts):
        return jnp.stack([parts.es[0] / parts.es.sum(), parts.var[1] - parts.var[0]])

    def run(key):
        return combine(figures, jaxrisk.contributions(desks, ALPHA, key=key, n=N))

    found = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, RUNS))
    assert_covers(found, np.array([0.36, 0.28 * VAR]))


def stored(size, draws, **options):
    return jaxrisk.empirical_var_es(draws[..., 0] + size * draws[..., 1], ALPHA, axis=-1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [1, 10])
def test_intervals_cover_on_stored_losses(overlap):
    days = np.random.default_rng(0).standard_normal((RUNS, N + overlap - 1, 2), np.float32)
    draws = sum(days[:, i : i + N] for i in range(overlap)) / np.float32(overlap**0.5)
    pair = (stored(size, draws, dependent=overlap > 1 or None) for size in (TRADE, 0.0))
    assert_covers(jax.vmap(functools.partial(combine, changes))(*pair), np.array(TRUE_CHANGES))


def test_a_sorted_file_has_no_lanes_to_mislead():
    losses = np.sort(np.random.default_rng(0).standard_normal(N))
    for dependent in (None, False):
        estimate = jaxrisk.empirical_var_es(losses, ALPHA, dependent=dependent)
        np.testing.assert_allclose(combine(lambda x: x.es, estimate).stderr, estimate.es_stderr)


@pytest.mark.slow
def test_intervals_cover_on_a_model_in_numpy(key):
    model = Model.from_numpy_sampler(
        lambda rng, n: rng.standard_normal((n, 2)) @ np.array([[1, 1], [TRADE, 0]])
    )
    runs = [jaxrisk.var_es(model, ALPHA, key=one, n=N) for one in jax.random.split(key, 200)]
    pair = (jax.tree.map(lambda *x, i=i: np.array(x)[:, i], *runs) for i in range(2))
    assert_covers(jax.vmap(functools.partial(combine, changes))(*pair), np.array(TRUE_CHANGES))


@pytest.mark.slow
@pytest.mark.many_draws
def test_intervals_cover_across_questions_on_the_same_draws(key):
    pair = Model(lambda x: x[0] + jnp.array([TRADE, 0]) * x[1], NORMALS)

    def figures(estimate, mean, curve):
        chances = curve.probability[0] / curve.probability[1]
        return jnp.stack(
            [estimate.es[0] - 2 * mean.value[0], mean.value[0] - mean.value[1], chances]
        )

    def run(key):
        options = {"key": key, "n": N}
        mean, curve = (
            jaxrisk.risk(pair, measures.Mean(), **options),
            jaxrisk.exceedance(pair, 1.0, **options),
        )
        return combine(figures, jaxrisk.var_es(pair, ALPHA, **options), mean, curve)

    truth = [WITH_TRADE * ES, 0, stats.norm.sf(1 / WITH_TRADE) / stats.norm.sf(1)]
    assert_covers(jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, RUNS)), truth)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("times", ["stratified", [0.0]], ids=["stratified", "grid"])
def test_intervals_cover_for_the_capital_that_a_trade_adds(times, key):
    def margin(size, key):
        return capital.risk_margin(
            lambda t, scale: Model(lambda x: scale * (x[0] + size * x[1]), NORMALS),
            lambda key, t: 0.5 + jax.random.uniform(key),
            ALPHA, hurdle=0.1, horizon=1, times=times, key=key, n_scenarios=64, n=2**11,
        )  # fmt: skip

    def run(key):
        both = jax.lax.map(lambda size: margin(size, key), jnp.array([TRADE, 0]))
        return combine(lambda both: both.value[0] - both.value[1], both), both.stderr[0]

    added, stderr = jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(key, 200))
    years = 1 - np.exp(-0.1) if times == "stratified" else 0.1
    assert_covers(added, years * (WITH_TRADE - 1) * ES)
    assert np.mean(added.stderr) < 0.3 * np.mean(stderr)


@pytest.mark.slow
@pytest.mark.many_draws
def test_intervals_cover_for_multilevel_runs(key):
    def run(size, key):
        model = NestedModel(lambda y, z: y[0] + size * y[1] + z / 4, NORMALS, noise.Normal())
        plan = nested.Plan(N, [1, 0.5, 0.25])
        return jaxrisk.multilevel_var_es(model, ALPHA, key=key, plan=plan)

    keys, sizes = jnp.tile(jax.random.split(key, 200), 2), jnp.repeat(jnp.array([TRADE, 0]), 200)
    runs = jax.jit(lambda rows: jax.lax.map(lambda x: run(*x), rows))((sizes, keys))
    pair = (jax.tree.map(lambda x, i=i: np.split(np.asarray(x), 2)[i], runs) for i in range(2))
    found = jax.vmap(functools.partial(combine, changes))(*pair)
    assert_covers(found, np.array(TRUE_CHANGES))
    # Two runs share their draws only if they end in the same round, as most do.
    assert np.median(found.stderr[:, 0]) < np.mean(runs.es_stderr)


@pytest.mark.slow
def test_a_combination_can_be_combined_saved_and_differentiated(key):
    def added(size):
        return combine(lambda a, b: a.es - b.es, book(size, key), book(0.0, key))

    first, without = added(TRADE), book(0.0, key)
    again = combine(lambda d, b: d.value + b.es, first, without)
    direct = combine(lambda a: a.es, book(TRADE, key))
    np.testing.assert_allclose(again.stderr, direct.stderr, rtol=1e-3)
    assert "95% interval" in str(first.check())
    assert_survives_saving(first)
    with compiles_nothing():
        added(0.4)
    slope = jax.grad(lambda size: added(size).value)(TRADE)
    # The slope is the mean of the trade's factor over the draws in the tail.
    assert_within_errors(slope, ES * TRADE / WITH_TRADE, 1 / np.sqrt(N * (1 - ALPHA)))


def test_results_may_come_in_lists_and_values_in_a_dict(key):
    def both(books):
        return {"total": sum(x.es for x in books), "each": jnp.stack([x.es for x in books])}

    result = combine(both, [book(TRADE, key), book(0.0, key)]).check()
    assert list(result.value) == ["total", "each"]
    assert_within_errors(result.value["total"], TRUE_CHANGES[3], result["total"].stderr)
    low, high = result.interval()
    assert np.all(low["each"] < high["each"])
    assert list(result.to_frame().index.get_level_values("name")) == ["total", "each", "each"]


@pytest.mark.slow
def test_an_error_that_has_no_lanes_is_counted_at_its_worst(key):
    # So short a recursion has not been round its lanes.
    estimate = tail.recursive_var_es(Model(lambda x: x, noise.Normal()), ALPHA, key=key, n=2**12)
    gap = combine(lambda x: x.es - 2 * x.var, estimate)
    np.testing.assert_allclose(gap.stderr, estimate.es_stderr + 2 * estimate.var_stderr, rtol=1e-5)


def test_a_doubt_passes_on_and_a_function_that_bends_is_doubted(key):
    good, other = book(0.0, key), book(0.0, jax.random.key(1))
    assert combine(lambda a, b: a.es - b.es, good, book(0.0, key, n=256)).status == (
        Status.FEW_TAIL_DRAWS
    )
    for bends in (lambda a, b: 1 / (a.es - b.es), lambda a, b: (a.es - b.es) ** 2):
        assert combine(bends, good, other).status == Status.NOT_SMOOTH
    assert combine(lambda a, b: jnp.maximum(a.es, b.var), good, other).ok


def test_a_figure_on_an_atom_has_no_error(key):
    model = Model(lambda x: jnp.floor(x), noise.Normal())
    twice = combine(lambda x: 2 * x.var, jaxrisk.var_es(model, ALPHA, key=key, n=N)).check()
    assert (twice.value, twice.stderr) == (2 * np.floor(stats.norm.ppf(ALPHA)), 0)


def test_a_result_of_an_earlier_release_is_refused_by_name(key):
    path = pathlib.Path(__file__).parents[1] / "files" / "every-kind-2.jaxrisk"
    old = jaxrisk.load(path)["results"]["var_es"]
    with pytest.raises(ValueError, match=r"Result 2, a `TailEstimate`, was saved by an earlier"):
        combine(lambda a, b: a.es - b.es, book(0.0, key), old)


def test_bad_arguments_are_refused(key):
    estimate = book(0.0, key)
    with pytest.raises(TypeError, match="`function` must be a function"):
        combine(estimate, estimate)
    with pytest.raises(TypeError, match="a bare array has no error bar"):
        combine(lambda x: x, estimate.es)
    with pytest.raises(TypeError, match="return floats"):
        combine(lambda x: x.es > 1, estimate)
