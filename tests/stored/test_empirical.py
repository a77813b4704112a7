import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrisk import Status, empirical_var_es, exceedance, measures, risk
from jaxrisk._summaries._level import Level
from tests.truth import LAWS, assert_rate, covered, discrete_var_es, normal_var_es

nan, inf = np.nan, np.inf


SAMPLES = [
    ([1, 2, 3, 4, 100], 0.6, {}, 3, 52),
    ([1, 2, 3, 10], 0.6, {}, 3, 7.375),
    ([1, 2, 3, 4, 5], 0.99, {}, 5, 5),
    (range(1, 21), 0.9, {}, 18, 19.5),
    ([0] * 9 + [50], 0.8, {}, 0, 25),
    ([[1, 10], [2, 20], [3, 30], [4, 40]], 0.5, {}, [2, 20], [3.5, 35]),
    ([1, 2, 3, 99], 0.4, {"weights": [1, 1, 2, 0]}, 2, 17 / 6),
    ([1, 2, 3, nan], 0.4, {"weights": [1, 1, 2, 0]}, 2, 17 / 6),
    ([1, 2, 3, 4], 0.75, {"weights": [0.1] * 4}, 3, 4),
    ([1, 2, 3, 4, nan], 0.5, {}, nan, nan),
    ([1, 2, 3, 4, nan], 0.5, {"nan_policy": "omit"}, 2, 3.5),
    ([nan] * 5, 0.5, {"nan_policy": "omit"}, nan, nan),
    ([1, 2, inf], 0.5, {}, 2, inf),
    ([1, inf, inf], 0.5, {}, inf, inf),
    ([-inf, 2, 4], 0.5, {}, 2, 10 / 3),
    ([-inf, -inf, 4], 0.5, {}, -inf, -inf),
    ([1, 5, 5, 5], 0.75, {}, 5, 5),
    ([-0.0, 0.0, -0.0, 4], 0.5, {}, 0, 2),
    ([3 * 10**9, 1, 2, 3], 0.5, {}, 2, 1.5e9),
]


@pytest.mark.parametrize(("losses", "alpha", "options", "var", "es"), SAMPLES)
def test_samples_that_trap_other_libraries(losses, alpha, options, var, es):
    estimate = empirical_var_es(losses, alpha, **options)
    np.testing.assert_array_equal(estimate.var, var)
    np.testing.assert_allclose(estimate.es, es, rtol=1e-6)
    assert not estimate.ok.any()


def test_traced_samples_give_the_same():
    """They are padded with NaN to share one program."""
    padded = jax.jit(lambda *arguments: empirical_var_es(*arguments, nan_policy="omit"))
    for losses, alpha, options, var, es in SAMPLES:
        if np.ndim(losses) == 1 and not np.isnan(var):
            rest = 0, 20 - len(losses)
            losses = np.pad(np.float32(losses), rest, constant_values=nan)
            weights = options.get("weights") and np.pad(np.float32(options["weights"]), rest)
            estimate = padded(losses, alpha, weights)
            np.testing.assert_allclose([estimate.var, estimate.es], [var, es], rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_host_and_the_device_agree_on_error_bars(weighted):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(3000)
    table = np.float32([x, np.exp(x), x > 1.28, rng.random(3000) ** -2.0]).T
    weights = rng.random(3000, np.float32) if weighted else None
    host, device = (f(table, 0.9, weights) for f in (empirical_var_es, jax.jit(empirical_var_es)))
    assert host.status.tolist() == [Status.OK] * 3 + [Status.HEAVY_TAIL]
    assert host.var_stderr[2] > 0
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3), host, device)


def test_host_data_is_rounded_once():
    losses = 1e9 + np.arange(100_000.0) / 1000
    losses[::7] = nan
    kept = np.sort(losses[~np.isnan(losses)] - 1e9)
    estimate = empirical_var_es(losses, 0.5, nan_policy="omit")
    assert estimate.es == np.float32(1e9 + kept[len(kept) // 2 :].mean())
    assert estimate.cost == len(kept) and estimate.es.dtype == np.float32


@pytest.mark.parametrize("n", [500, 1000, 4000])
def test_small_heavy_samples_are_flagged_and_light_ones_are_not(n):
    uniform = np.random.default_rng(0).random((n, 300))
    assert np.all(empirical_var_es(uniform**-2.0, 0.95).status == int(Status.HEAVY_TAIL))
    rng = np.random.default_rng(1)
    light = [rng.normal, rng.exponential, rng.lognormal, lambda size: rng.standard_t(4, size)]
    light += [lambda size: rng.poisson(3, size), lambda size: uniform + 1e3 * (uniform < 0.03)]
    for draw in light:
        assert_rate(
            empirical_var_es(draw(size=uniform.shape), 0.9).status == int(Status.HEAVY_TAIL),
            0,
            0.002,
        )


@pytest.mark.parametrize("written", [float, np.float32, "traced"])
def test_ranks_are_exact_where_the_product_rounds_badly(written):
    levels = ["0.07", "0.1", "0.55", "0.9", "0.95", "0.975", "0.999", "0.99999"]
    sizes = [1, 20, 100, 1000, 10**5, 2**24 + 1, 40_000_000, 10**9 + 7]
    alpha = np.array(levels, np.float32 if written == "traced" else written)
    if written == "traced":
        ranks = jax.jit(lambda a, n: jax.vmap(Level.of(a).rank)(n))(alpha, jnp.array(sizes))
    else:
        ranks = jax.jit(lambda a, n: jax.vmap(a.rank)(n))(Level.of(alpha), jnp.array(sizes))
    assert ranks.tolist() == [[math.ceil(n * Fraction(a)) for a in levels] for n in sizes]


def test_fractions_that_floats_cannot_hold_keep_their_rank():
    for dtype in (np.float32, np.float64):
        level = Level.of(np.array([1 / 3, 2 / 3, 5 / 6], dtype))
        assert jax.jit(lambda level: level.rank(jnp.int32(6)))(level).tolist() == [2, 4, 5]


@pytest.mark.many_draws
def test_past_two_to_the_24_values():
    n = 2**24 + 2**22 + 1
    losses = np.arange(n, dtype=np.int32) - 2**24
    estimate = empirical_var_es(losses, 0.9)
    var = losses[math.ceil(n * Fraction("0.9")) - 1]
    assert float(estimate.var) == var
    excess = np.maximum(losses - var, 0).sum(dtype=float) / (0.1 * n)
    assert estimate.es == pytest.approx(var + excess, rel=1e-6)


@given(
    losses=st.lists(st.integers(-50, 50), min_size=12, max_size=12),
    weights=st.lists(st.integers(0, 4), min_size=12, max_size=12).filter(any),
    percents=st.lists(st.integers(1, 99), min_size=3, max_size=3).map(sorted),
)
def test_weights_match_the_definition(losses, weights, percents):
    alpha = np.array(percents) / 100
    estimate = empirical_var_es(losses, alpha, weights)
    order = np.argsort(losses)
    law = np.array(losses)[order], np.array(weights)[order] / sum(weights)
    var, es = np.transpose([discrete_var_es(*law, a) for a in alpha])
    np.testing.assert_array_equal(estimate.var, var)
    np.testing.assert_allclose(estimate.es, es, atol=1e-4)
    assert np.all(estimate.es >= estimate.var)


def test_axes_and_containers():
    table = np.random.default_rng(0).integers(0, 99, (4, 2))
    expected = np.quantile(table, 0.5, axis=0, method="inverted_cdf")
    frames = pd.DataFrame(table), pd.DataFrame(table).astype("Int64")
    for losses in (table, table.tolist(), table.astype(float), *frames):
        np.testing.assert_array_equal(empirical_var_es(losses, 0.5).var, expected)
    across = empirical_var_es(table.T, [0.25, 0.5, 0.75], [1, 1, 1, 1], axis=-1)
    assert across.var.shape == (2, 3)
    np.testing.assert_array_equal(across.var[:, 1], expected)
    assert float(empirical_var_es(table, 0.5, axis=None).var) == np.sort(table, None)[3]
    masked = np.ma.masked_equal([1, 2, 3, 4, 999], 999)
    for losses in (masked, pd.Series([1, 2, 3, 4, None], dtype="Int64")):
        assert empirical_var_es(losses, 0.5, nan_policy="omit").es == 3.5


@pytest.mark.many_draws
def test_intervals_cover():
    draws = np.random.default_rng(0).standard_normal((4000, 1000))
    var, es, _, _ = LAWS["lognormal"].figures(0.9)
    interval = empirical_var_es(np.exp(draws), 0.9).interval()
    assert_rate(covered(interval.var, var), 0.95, 0.95)
    assert_rate(covered(interval.es, es), 0.95, 0.95)

    shifted = draws + 0.7
    interval = empirical_var_es(shifted, 0.9, np.exp(-0.7 * shifted)).interval()
    for ends, truth in zip(interval, normal_var_es(0.9), strict=True):
        assert_rate(covered(ends, truth), 0.95, 0.95)


def test_heavy_tails_are_flagged_in_any_order():
    rng = np.random.default_rng(0)
    draws = np.stack([rng.standard_t(1.5, 2**17), rng.standard_t(4, 2**17)], axis=1)
    for losses in (draws, np.sort(draws, axis=0)):
        assert empirical_var_es(losses, 0.975).status.tolist() == [Status.HEAVY_TAIL, Status.OK]


STORED_QUESTIONS = {
    "var_es": lambda losses, weights: empirical_var_es(losses, 0.95, weights),
    "traced": jax.jit(lambda losses, weights: empirical_var_es(losses, 0.95, weights)),
    "exceedance": lambda losses, weights: exceedance(losses, 2.0, weights),
    "risk": lambda losses, weights: risk(losses, measures.RangeVaR(0.95, 1), weights),
}


@pytest.mark.parametrize("ask", STORED_QUESTIONS.values(), ids=STORED_QUESTIONS)
def test_weights_make_a_tail_heavy_only_if_they_grow_along_it(ask):
    rng, days = np.random.default_rng(0), 8312
    light, borderline = (np.float32(rng.standard_t(df, (days, 20))) for df in (4, 2.2))
    plain, weighted = ask(borderline, None), ask(borderline, np.ones_like(light))
    assert 0 < plain.ok.mean() < 1
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4), plain, weighted)
    fading = np.ones_like(light) * 0.9995 ** np.arange(days)[:, None]
    assert_rate(ask(light, fading).ok, float(ask(light, None).ok.mean()), 1)

    # Draws of Pareto(4) that stand for Pareto(2.5), and of Pareto(1) that stand for Pareto(3).
    uniform = rng.random(light.shape, np.float32) + np.float32(1e-8)
    assert_rate(ask(uniform**-0.25, uniform ** (-1.5 / 4)).ok, 0, 0.1)
    assert ask(1 / uniform, uniform**2).ok.all()


@pytest.mark.parametrize(
    ("losses", "options", "message"),
    [
        ([], {}, "`losses` must be an array of one or more"),
        (["a", "b"], {}, "`losses` must be a rectangular array of numbers"),
        ([[1, 2], [3]], {}, "`losses` must be a rectangular array of numbers"),
        ([1, 2], {"weights": [1, -1]}, "`weights` must be zero or positive"),
        ([1, 2], {"weights": [0, 0]}, "`weights` must be finite and not all zero"),
        ([1, 2], {"weights": [1, 1, 1]}, "`weights` must have shape"),
        ([1, 2], {"axis": 1}, "`axis`"),
        ([1, 2], {"nan_policy": "drop"}, "`nan_policy` must be one of"),
        ([1, nan], {"nan_policy": "raise"}, r"NaN at \[1\]"),
    ],
)
def test_bad_input_is_named(losses, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        empirical_var_es(losses, 0.5, **options)


def test_traced_negative_weights_give_nan():
    estimate = jax.jit(empirical_var_es)(jnp.arange(4.0), 0.5, jnp.array([1.0, -1, 1, 1]))
    assert estimate.status == Status.BAD_WEIGHTS
    assert np.isnan(estimate.es)
