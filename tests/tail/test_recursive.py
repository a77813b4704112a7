import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import History, Model, Status, noise, sa, tail
from jaxrisk._core import enable_x64
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

NORMAL = Model(lambda x: x, noise.Normal())


@pytest.mark.parametrize(("batch_size", "two_scales"), [(1, False), (1, True), (5, False)])
def test_the_kernel_is_the_plain_loop(batch_size, two_scales):
    alpha, draws = 0.9, np.random.default_rng(0).standard_normal((500, batch_size))
    var, es, path, excesses = 0.5, 0.0, [], []
    for k, losses in enumerate(draws, start=1):
        step = 0.7 / (10 + k) ** 0.75
        excess = (np.exp(losses) - np.exp(var)) * (losses > var)
        es -= (1 / k if two_scales else step) * (es - np.exp(var) - excess.mean() / (1 - alpha))
        var -= step * (1 - np.mean(losses > var) / (1 - alpha))
        path.append((var, es))
        excesses.extend(excess)

    with enable_x64():
        kernel = tail.Recursion(
            alpha,
            sa.PowerDecay(0.7, 0.75, 10.0),
            es_step_size=sa.PowerDecay(1.0, 1.0) if two_scales else None,
            psi=jnp.exp,
        )
        state, _ = jax.lax.scan(
            lambda state, x: (kernel.step(state, sa.Batch(x)), None), kernel.init((0.5, 0)), draws
        )
        estimate = eqx.filter_jit(tail.Recursion.record)(kernel, state)
    np.testing.assert_allclose(state.chain.params, path[-1], rtol=1e-10)
    np.testing.assert_allclose([estimate.var, estimate.es], np.mean(path, axis=0), rtol=1e-10)
    online = np.std(excesses) / (1 - alpha) / np.sqrt(draws.size)
    np.testing.assert_allclose(estimate.es_stderr, online, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"average": "both"},
        {"average": "var", "es_step_size": sa.PowerDecay(1.0, 1.0)},
        {"average": "none", "es_step_size": sa.PowerDecay(1.0, 1.0)},
    ],
)
@pytest.mark.many_draws
def test_tuned_runs_cover(key, options):
    def run(key):
        return tail.recursive_var_es(
            NORMAL, 0.9, key=key, n=2**17, batch_size=8, start=(1.28, 1.75),
            step_size=sa.PowerDecay(1.0, 0.7, 100.0), **options,
        )  # fmt: skip

    estimate = jax.vmap(run)(jax.random.split(key, 200))
    assert_rate(estimate.ok, 0.98, 1)
    # A last iterate's error bar adds its known distance from the average, so it covers more.
    most = 1 if options["average"] == "none" else 0.95
    for ends, truth in zip(estimate.interval(), normal_var_es(0.9), strict=True):
        assert_rate(covered(ends, truth), 0.95, most)


@pytest.mark.slow
@pytest.mark.many_draws
def test_psi_history_and_resuming(key):
    options = {"key": key, "n": 2e5, "psi": jnp.square, "start": (1.3, 3.2), "burn_in": 5000}
    first = tail.recursive_var_es(NORMAL, 0.9, history=History(5), **options)
    assert first.history.values.es[-1] == first.es
    second = tail.recursive_var_es(NORMAL, 0.9, state=first.state, **options).check()
    truth = stats.norm.expect(np.square, lb=stats.norm.ppf(0.9), conditional=True)
    assert second.cost == 4e5
    assert_within_errors(second.es, truth, second.es_stderr)


@pytest.mark.parametrize(("shift", "scale"), [(50.0, 1.0), (-50.0, 1.0), (0.0, 1e3), (0.0, 1e-4)])
def test_a_poor_start_or_step_is_flagged(key, shift, scale):
    model = Model(lambda x: shift + scale * x, noise.Normal())
    assert tail.recursive_var_es(model, 0.975, key=key, n=1e5).status == Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": [0.9, 0.99]}, "`alpha` must be one level"),
        ({"average": True}, "`average` must be one of"),
        ({"start": 2.0}, "`start` must be a pair"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"burn_in": 100}, "`burn_in`"),
    ],
)
def test_bad_arguments_are_named(key, options, message):
    with pytest.raises(ValueError, match=message):
        tail.recursive_var_es(NORMAL, key=key, n=100, **{"alpha": 0.9} | options)


def test_the_es_can_step_with_the_new_var():
    draws, var, es = np.random.default_rng(0).standard_normal(300), 0.0, 0.0
    for loss in draws:
        var -= 0.05 * (1 - (loss > var) / 0.1)
        es -= 0.05 * (es - var - max(loss - var, 0) / 0.1)
    with enable_x64():
        kernel = tail.Recursion(0.9, 0.05, es_at_new_var=True)

        def step(state, losses):
            return kernel.step(state, sa.Batch(losses)), None

        end = jax.lax.scan(step, kernel.init(), draws[:, None])[0]
    np.testing.assert_allclose(end.chain.params, [var, es], rtol=1e-12)


@pytest.mark.many_draws
def test_the_bias_from_a_cold_start_is_measured_and_doubted(key):
    """The iterate leaves its start within a hundred steps, whose ES targets are far too high."""
    model, (_, es) = Model(lambda x: 10 + x, noise.Normal()), normal_var_es(0.99)
    kernel = tail.Recursion(
        0.99, sa.PowerDecay(0.03, 0.51, 1000.0), es_step_size=sa.PowerDecay(1.0, 1.0), average="var"
    )

    def run(key):
        state = sa.run(kernel, kernel.init(), model, key=key, n=2**15).state
        return kernel.record(state), kernel.bias(state).es

    found, bias = jax.jit(jax.vmap(run))(jax.random.split(key, 64))
    # Half the distance times the slope is exact on a parabola, and half the truth on a line.
    assert 0.5 < bias.mean() / (found.es.mean() - (10 + es)) < 1.1
    assert np.all(found.status == Status.NOT_CONVERGED)
