import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import History, Model, Status, nested, nested_var_es, noise, sa, var_es
from tests.nested.models import (
    CAPITAL,
    OPTION,
    Kinked,
    capital_figures,
    capital_model,
    figures,
    model_of,
    over_keys,
    stderrs,
    truth_of,
)
from tests.truth import assert_rate, assert_within_errors, covered

KEY, N = jax.random.key(0), 2**13


def run(kind, key=KEY, n=N, n_inner=32, **options):
    return nested_var_es(model_of(kind), 0.9, key=key, n=n, n_inner=n_inner, **options)


@pytest.mark.slow
@pytest.mark.many_draws
@pytest.mark.parametrize("n_inner", [13, 48])
def test_errors_hold_for_the_blurred_figures_and_intervals_for_the_true_ones(n_inner):
    runs = over_keys(lambda key: run("normal", key, n_inner=n_inner), 100)
    truth = truth_of("normal", 0.9)
    blurred = truth * np.sqrt(1 + 4 / n_inner)
    for ends, value in zip(jaxrisk.TailEstimate.interval(runs), blurred, strict=True):
        assert_rate(covered(ends, value), 0.95, 0.95)
    for ends, value in zip(runs.interval(), truth, strict=True):
        assert_rate(covered(ends, value), 0.95, 1)
    # The estimate is right to first order in the inner mean's variance.
    biases = np.array([runs.var_bias.mean(), runs.es_bias.mean()])
    np.testing.assert_allclose(biases, blurred - truth, rtol=4 / n_inner + 0.1)
    assert np.all(runs.status == Status.INNER_BIAS) and np.all(runs.cost == N * n_inner)


def test_ignored_inner_noise_has_no_bias_and_one_inner_draw_an_unknown_one():
    exact = run("atoms").check()
    assert exact.var == 1 and exact.var_bias == exact.es_bias == 0
    single = run("normal", n_inner=1)
    assert single.status == Status.INNER_BIAS and np.isnan(single.es_bias)
    assert run("nan").status == Status.NAN_LOSS


@pytest.mark.many_draws
@pytest.mark.parametrize("n_inner", [64, 65])
def test_inner_means_that_are_mostly_zero_show_their_bias(n_inner):
    flow = Kinked(slope=0, inner_sd=0, rare=1e4)
    np.testing.assert_allclose(flow.truth(0.99), [4.80, 7.25], rtol=1e-3)
    runs = over_keys(
        lambda key: nested_var_es(flow.model(), 0.99, key=key, n=2**15, n_inner=n_inner), 4
    )
    assert np.all(runs.status == Status.INNER_BIAS) and np.all(runs.var_bias < 0)
    # Nearly all of this ES is bias.
    assert_within_errors(runs.es - runs.es_bias, flow.truth(0.99)[1], runs.es_stderr)


@pytest.mark.many_draws
@pytest.mark.parametrize(
    "flow",
    [
        # The ES's error bar is so wide that only the VaR's bias outweighs its own.
        Kinked(slope=0, jump=1e4, strike=2.6, inner_sd=0, rare=1e4),
        Kinked(slope=0, jump=100, strike=2.6, inner_sd=0.1),
    ],
)
def test_a_var_that_only_inner_noise_has_placed_is_doubted(flow):
    runs = over_keys(lambda key: nested_var_es(flow.model(), 0.99, key=key, n=2**15, n_inner=64), 4)
    assert not runs.ok.any() and np.all(np.abs(runs.var_bias) > runs.var_stderr)


@pytest.mark.many_draws
def test_an_atom_within_the_inner_noise_of_the_var_is_doubted():
    # The cap's probability is the tail's, so the VaR is the cap. Inner noise moves it down.
    flow = Kinked(cap=stats.norm.ppf(0.97), inner_sd=0.4)
    runs = over_keys(lambda key: nested_var_es(flow.model(), 0.97, key=key, n=2**15, n_inner=64), 4)
    assert not runs.ok.any()
    assert_within_errors(runs.var - runs.var_bias, flow.cap, np.abs(runs.var_bias), 1)


@pytest.mark.slow
def test_counts_may_grow_and_a_resumed_run_goes_on_with_them():
    def go(state=None):
        return nested_var_es(
            capital_model(CAPITAL), [0.5, 0.9], key=KEY, n=N, n_inner=lambda k: k / 64 + 2,
            n_present=N, state=state, history=History(3),
        )  # fmt: skip

    first = go()
    second = go(first.state).check()
    assert second.cost == np.ceil(np.arange(1, 2 * N + 1) / 64 + 2).sum() + 2 * N
    assert_within_errors(figures(second)[1], capital_figures(CAPITAL), stderrs(second)[1])
    # The present liability's error dominates, and it too falls.
    np.testing.assert_allclose(second.es_stderr / first.es_stderr, 0.5**0.5, rtol=0.1)
    np.testing.assert_array_equal(second.history.values.es[-1], second.es)
    with pytest.raises(TypeError, match="same estimator"):
        var_es(Model(abs, noise.Normal()), [0.5, 0.9], key=KEY, state=first.state)


@pytest.mark.many_draws
def test_algorithm_1_with_a_running_present_liability_covers():
    def go(key):
        return nested.recursive_nested_var_es(
            capital_model(CAPITAL), 0.9, key=key, n=2**13, n_inner=lambda k: 2 * k**0.3,
            n_present=lambda k: 2 * k, start=(0, 0.8), burn_in=20, batch_size=32,
            step_size=sa.PowerDecay(1.0, 0.6, 10.0),
        )  # fmt: skip

    runs = over_keys(go, 100)
    for ends, value in zip(runs.interval(), capital_figures(CAPITAL), strict=True):
        assert_rate(covered(ends, value), 0.93, 0.98)


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_published_multilevel_scheme_covers_and_flags_a_cold_start():
    counts = nested.published_counts(1 / 64, first_inner=16, constant=40)

    def go(key, start=(2.0, 2.9), step_size=sa.PowerDecay(2.0, 1.0, 100.0)):  # noqa: B008
        return nested.recursive_multilevel_var_es(
            OPTION.model(), 0.975, key=key, counts=counts, start=start, step_size=step_size
        )

    runs = over_keys(go, 30)
    # Given y, the mean of 64 cash flows is a scaled noncentral chi-square.
    y = np.random.default_rng(0).standard_normal(2**22)
    losses = np.sort(np.random.default_rng(1).noncentral_chisquare(64, 64 * y**2) / 128 - 1)
    tail = losses[-len(y) // 40 :]
    for ends, value in zip(runs.interval(), (tail[0], tail.mean()), strict=True):
        assert_rate(covered(ends, value), 0.92, 0.99)
    assert np.all(runs.cost == np.prod(counts, axis=1).sum())
    assert go(KEY, (0.0, 0.0), sa.PowerDecay(0.1, 1.0, 1e4)).status == Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("concentration", "flips"),
    [
        ("moments", lambda h: h ** (4 / 10)),
        ("gaussian", lambda h: np.sqrt(-h * np.log(h))),
        ("lipschitz", np.sqrt),
    ],
)
@pytest.mark.parametrize("power", [0.75, 1.0])
def test_published_counts_solve_their_optimisation(concentration, flips, power):
    options = {"first_inner": 8, "constant": 3.0, "step_scale": 2.0, "moment": 4}
    counts = nested.published_counts(
        1 / 256, focus="var", concentration=concentration, step_power=power, **options
    )
    outer, h = np.array(counts, float)[:, 0], 1 / np.array(counts)[:, 1]
    assert h[-1] == 1 / 256
    variances = 2.0 * outer**-power * flips(h)
    assert variances.sum() == pytest.approx(1 / 256**2 / 3.0, rel=1e-3)
    # At the optimum, each level's variance is in proportion to its cost.
    np.testing.assert_allclose(variances / (outer / h), variances[0] / (outer / h)[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("first_inner", "moment", "printed"),
    [((16, 32, 32, 32, 32), 11, -3.05), ((8, 16, 16, 16, 16), 4, -2.93)],
)
def test_counts_without_the_scale_of_the_step_give_the_printed_slopes(first_inner, moment, printed):
    accuracies = 1 / 2.0 ** np.arange(5, 10)
    costs = [
        np.prod(nested.published_counts(x, focus="var", first_inner=k, moment=moment), 1).sum()
        for x, k in zip(accuracies, first_inner, strict=True)
    ]
    # The printed slopes are of seconds, so only their first decimal is compared.
    assert np.polyfit(np.log(accuracies), np.log(costs), 1)[0] == pytest.approx(printed, abs=0.05)


def test_the_published_multilevel_scheme_refuses_bad_counts():
    with pytest.raises(ValueError, match="inner draws that rise"):
        nested.recursive_multilevel_var_es(OPTION.model(), 0.9, key=KEY, counts=[(9, 8), (9, 8)])


def test_the_cases_have_the_published_figures():
    np.testing.assert_allclose(truth_of("option", 0.975), [2.011943, 2.901128], rtol=1e-5)
    np.testing.assert_allclose(truth_of("swap", 0.85), [219.6363, 333.9136], rtol=1e-4)
    assert jnp.isfinite(jax.grad(lambda h: type(OPTION)(h).exact(0.9)[1])(0.5))


def test_results_and_states_survive_a_file(tmp_path):
    first = run("normal")
    jaxrisk.save(tmp_path / "run", (first, nested.Plan(100, [1, 0.5])))
    again, plan = jaxrisk.load(tmp_path / "run")
    chex.assert_trees_all_equal(again, first)
    assert plan.survival[1] == 0.5
