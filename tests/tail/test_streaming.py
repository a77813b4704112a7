import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrisk
from jaxrisk import History, Model, Status, noise, plot, var_es
from jaxrisk._core import enable_x64
from jaxrisk._summaries._kernel import TailKernel
from jaxrisk._summaries._level import Level
from jaxrisk.sa import Batch, RunningSum
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

KEY = jax.random.key(0)


def normal(shift=0.0, scale=1.0, above=np.inf, becomes=0.0):
    return Model(lambda x: jnp.where(x > above, becomes, shift + scale * x), noise.Normal())


def assert_right(estimate, alpha, sd=1.0):
    var, es = normal_var_es(alpha, sd=sd)
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)


@given(
    shift=st.floats(-100, 100),
    scale=st.floats(-9, 12).map(lambda power: 10.0**power),
    alpha=st.lists(st.floats(0.01, 0.99), min_size=3, max_size=3).map(sorted),
)
def test_shifting_scaling_and_order(shift, scale, alpha):
    base = var_es(normal(), alpha, key=KEY, n=2**15).check()
    moved = var_es(normal(shift * scale, scale), alpha, key=KEY, n=2**15).check()
    assert_within_errors(moved.var / scale - shift, base.var, base.var_stderr, errors=0.5)
    assert_within_errors(moved.es / scale - shift, base.es, base.es_stderr, errors=0.1)
    assert np.all(moved.es >= moved.var)
    assert np.all(np.diff([moved.var, moved.es]) >= 0)


@pytest.mark.parametrize("size", [32, 2048, 2**19])
def test_the_kernel_agrees_with_sorting_the_same_draws(size):
    n = max(size, 2**15) - 13
    losses = np.random.default_rng(0).lognormal(size=n + 13).astype(np.float32)
    losses[n:] = np.nan
    kernel = TailKernel(Level.of(0.95))
    step, state = jax.jit(TailKernel.step), kernel.init(jnp.float32)
    for index, block in enumerate(losses.reshape(-1, size)):
        state = step(kernel, state, Batch(block, min(size, n - index * size), index))
    estimate = jax.jit(TailKernel.record)(kernel, state).check()
    var = np.quantile(losses[:n], 0.95, method="inverted_cdf")
    es = var + np.maximum(losses[:n] - var, 0).mean(dtype=float) / 0.05
    assert estimate.cost == n
    assert estimate.var in losses
    # Merging slots adds a fifth of a standard error to the VaR, and far less to the ES.
    assert_within_errors(estimate.var, var, estimate.var_stderr / 5)
    assert_within_errors(estimate.es, es, estimate.es_stderr / 20)


def test_counts_keep_growing_past_float32():
    first = var_es(normal(), 0.975, key=KEY, n=2**15)
    far = eqx.tree_at(lambda s: s.draws, first.state, RunningSum.of(jnp.full(32, 2.0**31)))
    later = var_es(normal(), 0.975, key=KEY, n=2**15, state=far)
    assert float(later.cost) == 2**36 + 2**15


@pytest.mark.slow
@pytest.mark.many_draws
def test_resuming_adds_new_draws_even_with_the_same_key():
    def twenty_short_runs(key):
        state = TailKernel(Level.of(0.9)).init(jnp.float32)

        def resume(state, _):
            estimate = var_es(normal(), 0.9, key=key, n=1000, state=state)
            return estimate.state, (estimate.cost, estimate.interval())

        return jax.tree.map(lambda x: x[-1], jax.lax.scan(resume, state, length=20)[1])

    cost, interval = jax.jit(jax.vmap(twenty_short_runs))(jax.random.split(KEY, 200))
    assert np.all(cost == 20_000)
    for ends, truth in zip(interval, normal_var_es(0.9), strict=True):
        assert_rate(covered(ends, truth), 0.95, 0.95)


def test_a_state_that_does_not_fit_is_refused_or_flagged():
    state = var_es(normal(), 0.975, key=KEY, n=2**15).state
    with pytest.raises(ValueError, match="`state` was made for other levels"):
        var_es(normal(), 0.99, key=KEY, state=state)
    with pytest.raises(TypeError, match="`state` must come from"):
        var_es(normal(), 0.975, key=KEY, state=3)
    with enable_x64(), pytest.raises(ValueError, match="`state`"):
        var_es(normal(), 0.975, key=KEY, state=state)
    for shift in (-1.0, 1.0):
        other = var_es(normal(shift), 0.975, key=KEY, n=2**15, state=state)
        assert other.status == Status.NOT_CONVERGED
    traced = jax.jit(lambda alpha: var_es(normal(), alpha, key=KEY, n=2**15, state=state).status)
    assert traced(0.97501) == Status.BAD_LEVEL


def test_a_tolerance_stops_the_run_soon_after_it_is_met():
    sd = np.sqrt(0.975 * 0.025) / stats.norm.pdf(1.96)
    for options, width in (({"rtol": 0.003}, 0.003 * 1.96), ({"atol": 0.01}, 0.01 * sd / 3.2)):
        estimate = var_es(normal(), 0.975, key=KEY, **options).check()
        assert_right(estimate, 0.975)
        assert 0.7 < estimate.cost / (1.96 * sd / width) ** 2 < 1.5
    short = var_es(normal(), 0.975, key=KEY, n=2**16, atol=1e-4)
    assert short.status == Status.TOLERANCE_NOT_REACHED
    assert_right(short, 0.975)
    assert var_es(normal(above=2.0, becomes=np.nan), 0.975, key=KEY, rtol=1e-9).cost == 2**14


@pytest.mark.parametrize(
    ("model", "alpha", "status"),
    [
        (normal(), 0.9999, Status.FEW_TAIL_DRAWS),
        (normal(), 0.0001, Status.FEW_TAIL_DRAWS),
        (normal(scale=0.0, above=3.5, becomes=1.0), 0.9, Status.FEW_TAIL_DRAWS),
        (normal(above=3.5, becomes=np.inf), 0.9, Status.INFINITE_LOSS),
        (normal(above=-1.0, becomes=np.inf), 0.9, Status.INFINITE_LOSS),
    ],
)
def test_doubtful_figures_stand(model, alpha, status):
    estimate = var_es(model, alpha, key=KEY, n=2**15)
    assert estimate.status == status
    assert estimate.es >= estimate.var
    with pytest.raises(jaxrisk.EstimateError, match=status.name):
        estimate.check()


def test_one_nan_among_a_block_of_losses_is_found_wherever_it_falls():
    kernel = TailKernel(Level.of(0.9))
    losses = np.random.default_rng(0).standard_normal(2**13).astype(np.float32)

    def status(place):
        batch = Batch(jnp.asarray(losses).at[place].set(jnp.nan))
        return kernel.record(kernel.step(kernel.init(jnp.float32), batch)).status

    assert np.all(jax.jit(jax.vmap(status))(jnp.array([0, 2047, 2048, 8191])) == Status.NAN_LOSS)


def test_history_ends_at_the_result_and_plots():
    alpha = np.array([0.9, 0.99])
    estimate = var_es(normal(), alpha, key=KEY, n=1e6, history=History(8))
    history = estimate.history
    assert np.all(np.diff(history.draws) > 0)
    np.testing.assert_array_equal(history.values.cost, history.draws)
    np.testing.assert_array_equal(history.values.es[-1], estimate.es)
    assert_right(history.values, alpha)
    ax = plot.convergence(estimate)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), history.values.es[:, 1])
    assert len(ax.collections) == 4
    with pytest.raises(ValueError, match="no history"):
        plot.convergence(history.values)


@pytest.mark.slow
def test_wide_draws_come_in_small_blocks_and_memory_is_flat():
    model = Model(jnp.sum, noise.Normal(1000))
    run = jax.jit(lambda key: var_es(model, 0.9, key=key, n=70_001)).lower(KEY).compile()
    assert run.memory_analysis().temp_size_in_bytes < 2**25
    estimate = run(KEY)
    assert estimate.cost == 70_001
    assert_right(estimate, 0.9, sd=np.sqrt(1000))

    def temporary_bytes(n):
        run = jax.jit(lambda key: var_es(normal(), 0.9, key=key, n=n)).lower(KEY).compile()
        return run.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(2**36) <= temporary_bytes(2**22) < 2**21


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "`n` must be a whole number from 1"),
        ({"n": 10.5}, "`n` must be a whole number"),
        ({"n": 1e15}, "`n` must be a whole number"),
        ({"n": "many"}, "`n` must be a whole number"),
        ({"rtol": -0.1}, "`rtol`"),
        ({"atol": [1, 2]}, "`atol` must be one number"),
        ({"history": True}, "`history`"),
        ({"block_size": 1000}, "`block_size` must be a power of two"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        var_es(normal(), 0.9, key=KEY, **options)


def test_results_refuse_what_needs_values():
    estimate = var_es(normal(), 0.975, key=KEY, n=2**15)
    with pytest.raises(TypeError, match=r"read `\.ok`"):
        jax.jit(lambda estimate: estimate.check())(estimate)
    with pytest.raises(ValueError, match="`confidence`"):
        estimate.interval(95)


@pytest.mark.parametrize("offset", [1e4, 1e6])
def test_no_error_bar_is_finer_than_the_dtype_of_the_losses(offset):
    estimate = var_es(Model(lambda x: offset + x, noise.Normal()), 0.975, key=KEY, n=2**15)
    var, es = normal_var_es(0.975)
    assert_within_errors(estimate.var, offset + var, estimate.var_stderr)
    assert_within_errors(estimate.es, offset + es, estimate.es_stderr)
    low, high = np.asarray(estimate.interval(0.9999).var, float)
    assert low <= offset + var <= high


def test_a_far_level_is_printed_with_its_digits_and_too_many_levels_are_refused():
    estimate = var_es(normal(), [0.975, 1 - 1e-9], key=KEY, n=2**10)
    assert [row.split()[0] for row in str(estimate).splitlines()[1:3]] == ["0.975", "0.999999999"]
    with pytest.raises(ValueError, match="10,000 levels, over the limit of 4,096"):
        var_es(normal(), np.linspace(0.5, 0.99, 10_000), key=KEY)
