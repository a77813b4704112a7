"""Simulators that JAX cannot trace."""

import multiprocessing
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk
from examples import parquet_summary
from examples.benchmarks import host as benchmark
from jaxrisk import History, Model, Status, StorageError, capital, methods, noise, var_es
from tests.compilations import compiles_nothing
from tests.methods import simulators
from tests.methods.simulators import Counted, Fatal, half_the_sum, normal
from tests.truth import (
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    normal_var_es,
)

N, ALPHA = 2**16, 0.975
VAR, ES = normal_var_es(ALPHA)
SAMPLER = Model.from_numpy_sampler(normal)
PRICER = Model.from_numpy(half_the_sum, noise.Normal(4))
ON_SOBOL = Model.from_numpy(half_the_sum, noise.Sobol(noise.Normal(4)))
SPAWN = multiprocessing.get_context("spawn")


def assert_right(estimate, alpha=ALPHA, **law):
    var, es = normal_var_es(alpha, **law)
    assert np.all(estimate.ok)
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)


def scaled(scale):
    return Model.from_numpy_sampler(lambda rng, n: rng.normal(0, scale, n))


@pytest.mark.parametrize(("model", "runs"), [(SAMPLER, 200), (ON_SOBOL, 40)])
def test_intervals_cover(model, runs):
    found = [
        var_es(model, 0.9, key=jax.random.key(i), n=2**12, block_size=2**11) for i in range(runs)
    ]
    var, es = normal_var_es(0.9)
    intervals = [x.interval() for x in found]
    assert_rate([[covered(x.var, var), covered(x.es, es)] for x in intervals], 0.93, 0.97)


def test_no_draw_is_padding_and_a_new_simulator_compiles_nothing(key):
    assert_right(var_es(SAMPLER, ALPHA, key=key, n=N))
    counted = Counted()
    with compiles_nothing():
        estimate = var_es(Model.from_numpy_sampler(counted), ALPHA, key=key, n=N + 7)
    assert counted.draws == estimate.cost == N + 7


def test_a_tolerance_a_history_a_bar_and_a_saved_state(key, capsys):
    first = var_es(SAMPLER, ALPHA, key=key, atol=0.05, history=History(4), progress=True)
    assert_right(first)
    assert 0.03 < 1.96 * first.es_stderr <= 0.05 and "var_es" in capsys.readouterr().err
    assert first.history.draws[-1] == first.cost and np.all(np.diff(first.history.draws) >= 0)
    assert_survives_saving(first)
    later = var_es(SAMPLER, ALPHA, key=key, n=N, state=first.state)
    assert_right(later)
    assert later.cost == first.cost + N


@pytest.mark.slow
def test_a_pricer_gains_from_sobol_points_and_from_importance_sampling(key):
    plain, even = (var_es(model, ALPHA, key=key, n=N) for model in (PRICER, ON_SOBOL))
    rare = var_es(PRICER, 0.99999, key=key, n=N, method=methods.Importance())
    assert_right(plain), assert_right(even), assert_right(rare, 0.99999)
    assert even.es_stderr < plain.es_stderr / 2 and rare.es_variance_ratio > 10_000


def test_large_units_keep_their_digits(key):
    model = Model.from_numpy_sampler(lambda rng, n: 1e12 + 1e9 * rng.standard_normal(n))
    assert_right(var_es(model, ALPHA, key=key, n=N), mean=1e12, sd=1e9)


def test_scenarios_from_a_data_frame_are_read_by_name(key):
    states = pd.DataFrame({"mean": [0.0, 1.0], "sd": [1.0, 2.0]}, index=["calm", "wild"])

    def model_at(row):
        return Model.from_numpy_sampler(lambda rng, n: rng.normal(row["mean"], row.sd, n))

    found = jaxrisk.conditional_var_es(model_at, states, ALPHA, key=key, n=N)
    assert_right(found, mean=states["mean"].to_numpy(), sd=states.sd.to_numpy())
    assert found.to_frame().index.get_level_values(0).tolist() == ["calm", "wild"]
    with ThreadPoolExecutor(2) as pool:
        again = jaxrisk.conditional_var_es(
            model_at, states, ALPHA, key=key, n=N, executor=pool, state=found.state
        )
    assert np.all(again.cost == 2 * N) and again.ok.all()


def test_contributions_keep_the_names_of_the_columns(key):
    def positions(rng, n):
        return pd.DataFrame(rng.normal(0, [3, 4], (n, 2)), columns=["rates", "credit"])

    parts = jaxrisk.contributions(Model.from_numpy_sampler(positions), ALPHA, key=key, n=N).check()
    assert_within_errors(parts.es, ES * np.array([9, 16]) / 5, parts.es_stderr)
    assert_within_errors(parts.var, VAR * np.array([9, 16]) / 5, parts.var_stderr)
    assert "credit" in str(parts)


def test_differences_cover_and_follow_a_jump():
    def slopes(seed):
        return jaxrisk.sensitivities(scaled, 2.0, ALPHA, key=jax.random.key(seed), n=2**14)

    intervals = [slopes(seed).interval() for seed in range(40)]
    assert_rate([[covered(x.var, VAR), covered(x.es, ES)] for x in intervals], 0.93, 0.97)

    def digital(drift):
        return Model.from_numpy(lambda x: 1.0 * (x + drift > 3), noise.Normal())

    found = jaxrisk.sensitivities(digital, 0.5, 0.95, key=jax.random.key(0), n=2**18).check()
    assert_within_errors(found.es, stats.norm.pdf(2.5) / 0.05, found.es_stderr)


def test_capital_and_its_margin(key, standard_promotion):
    def model_at(t, scale):
        return scaled(scale)

    def state_at(key, t):
        return jnp.exp(0.1 * jax.random.normal(key) - 0.005)

    options = {"key": key, "n_scenarios": 32, "n": 4096}
    profile = capital.economic_capital(model_at, state_at, ALPHA, times=[0.0], **options).check()
    assert_within_errors(profile.mean, ES, profile.stderr)
    margin = capital.risk_margin(
        model_at, state_at, ALPHA, hurdle=0.1, horizon=5, **options
    ).check()
    assert_within_errors(margin.value, ES * -np.expm1(-0.5), margin.stderr)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_comes_through_and_the_checkpoint_keeps_the_work(error, key, tmp_path):
    def run(simulate):
        model = Model.from_numpy_sampler(simulate)
        return var_es(model, ALPHA, key=key, n=N, checkpoint=tmp_path / "run")

    with pytest.raises(error, match="the pricer broke"):
        run(Counted(3 * N // 4, error))
    with pytest.raises(StorageError, match="does not give the losses"):
        run(Counted(scale=1.001))
    rest = Counted()
    assert run(rest).es == var_es(SAMPLER, ALPHA, key=key, n=N).es
    assert rest.draws < N // 2


@pytest.mark.slow
def test_processes_give_the_same_figure_and_a_dead_worker_loses_no_work(key, tmp_path):
    (flag := tmp_path / "flag").touch()
    model, path = Model.from_numpy_sampler(Fatal(flag)), tmp_path / "run"
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(BrokenExecutor):
        var_es(model, ALPHA, key=key, n=N, executor=pool, checkpoint=path)
    ((done, *_),) = jaxrisk.load(path)["work"].values()
    assert done > 10
    flag.unlink()
    with ProcessPoolExecutor(2, SPAWN) as pool:
        finished = var_es(model, ALPHA, key=key, n=N, executor=pool, checkpoint=path)
        priced = var_es(PRICER, ALPHA, key=key, n=N, executor=pool)
    assert finished.es == var_es(SAMPLER, ALPHA, key=key, n=N).es
    assert priced.es == var_es(PRICER, ALPHA, key=key, n=N).es


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_figure(key):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        found = var_es(scaled(1.0), ALPHA, key=key, n=N, executor=client.get_executor())
        with pytest.raises(TypeError, match="get_executor"):
            var_es(SAMPLER, ALPHA, key=key, executor=client)
    assert found.es == var_es(SAMPLER, ALPHA, key=key, n=N).es


def test_the_tasks_in_flight_are_bounded(key):
    class Watched(ThreadPoolExecutor):
        def submit(self, job):
            futures.append(super().submit(job))
            waiting.append(sum(not x.done() for x in futures))
            return futures[-1]

    futures, waiting = [], []
    with Watched(2) as pool:
        var_es(SAMPLER, ALPHA, key=key, n=N, block_size=256, executor=pool)
    assert len(futures) == N // 256 and max(waiting) <= 6


@pytest.mark.slow
def test_workers_that_hold_other_state_are_refused(key, monkeypatch):
    model = Model.from_numpy_sampler(simulators.scaled)
    with ProcessPoolExecutor(1, SPAWN) as pool:
        assert_right(var_es(model, ALPHA, key=key, n=N, executor=pool))
        monkeypatch.setattr(simulators, "VOLATILITY", 2.0)
        with pytest.raises(ValueError, match="other losses in the workers"):
            var_es(model, ALPHA, key=key, n=N, executor=pool)


@pytest.mark.parametrize("small", [0.1, 0.5])
def test_a_seed_that_was_left_in_is_refused(small, key):
    def simulate(rng, n):
        return stats.norm.rvs(size=n, random_state=42) + small * rng.standard_normal(n)

    with pytest.raises(ValueError, match="fixed seed"):
        var_es(Model.from_numpy_sampler(simulate), 0.999, key=key, n=2**24)


@pytest.mark.slow
@pytest.mark.parametrize(
    "simulate",
    [
        lambda rng, n: stats.norm.ppf((np.arange(n) + rng.random(n)) / n),
        lambda rng, n: np.resize([0.0, 3.0, 1.0], n) + 0.1 * rng.standard_normal(n),
        lambda rng, n: stats.norm.ppf(stats.qmc.Sobol(2, seed=rng).random(n)).sum(1),
        lambda rng, n: rng.random(n) < 0.01,
    ],
    ids=["strata", "turns", "sobol", "rare"],
)
def test_blocks_with_a_pattern_that_is_meant_are_not_refused(simulate, key):
    for one in jax.random.split(key, 8):
        assert var_es(Model.from_numpy_sampler(simulate), ALPHA, key=one, n=2**13).cost == 2**13


def test_a_nan_is_reported(key):
    with_nan = Model.from_numpy(lambda x: np.where(x > 3, np.nan, x), noise.Normal())
    assert var_es(with_nan, ALPHA, key=key, n=N).status == Status.NAN_LOSS


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda rng, n: rng.normal(size=(2, n)), {}, r"first axis.*shape \(2, 128\)"),
        (lambda rng, n: rng.normal(size=10), {}, r"each of the 128 draws.*shape \(10,\)"),
        (lambda rng, n: np.arange(n), {}, "did not use the generator"),
        (normal, {"method": methods.Importance()}, r"Model.from_numpy\(price, noise\)"),
        (normal, {"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_bad_input_is_named(model, options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        var_es(Model.from_numpy_sampler(model), ALPHA, key=key, **options)


def test_each_kind_of_model_points_to_the_other(key):
    with pytest.raises(TypeError, match=r"Model.from_numpy"):
        var_es(Model(lambda x: np.exp(x), noise.Normal()), ALPHA, key=key)
    with pytest.raises(TypeError, match=r"jaxrisk.sensitivities"):
        jax.grad(
            lambda s: var_es(Model.from_numpy(lambda x: s * x, noise.Normal()), ALPHA, key=key).es
        )(1.0)
    with pytest.raises(TypeError, match="cannot be used inside `jit`"):
        jax.jit(lambda key: var_es(SAMPLER, ALPHA, key=key))(key)
    with pytest.raises(TypeError, match="needs a loss that JAX can trace"):
        jaxrisk.minimize_es(scaled, 1.0, ALPHA, key=key)
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="pass `mesh=`"):
        var_es(Model(jnp.exp, noise.Normal()), ALPHA, key=key, executor=pool)


@pytest.mark.slow
def test_the_quantlib_book_agrees_with_plain_draws(standard_promotion):
    from examples import quantlib_book

    estimate = quantlib_book.main(n=2**12).check()
    root = np.linalg.cholesky([[0.05**2, -0.004], [-0.004, 0.12**2]])
    losses = quantlib_book.losses(np.random.default_rng(0).standard_normal((50_000, 2)) @ root.T)
    assert_within_errors(np.mean(losses > float(estimate.var)), 1e-3, np.sqrt(1e-3 / 50_000))


def test_the_parquet_file():
    estimate, scales = parquet_summary.main(rows=2**18), np.array([[1.0], [1.0], [3.0], [0.5]])
    beyond = stats.lognorm.sf(np.asarray(estimate.var) / scales, 1).mean(0)
    assert_within_errors(beyond, [0.01, 0.001], np.sqrt(np.array([0.01, 0.001]) / 2**18))


@pytest.mark.slow
def test_the_benchmark_and_its_memory():
    small, large = benchmark.main(n=2**23, priced=256, rounds=1)
    assert large < 1.5 * small


def test_further_blocks_of_noise_compile_nothing(key):
    model = Model.from_numpy(lambda x: x, noise.Normal())
    var_es(model, 0.975, key=key, n=2**12, block_size=2**10)
    with compiles_nothing():
        var_es(model, 0.975, key=key, n=2**14, block_size=2**10)
