import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk import Model, noise, sa
from jaxrisk.cases import NigCall, ShortPut
from jaxrisk.tail import recursive_importance_var_es
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

KEY = jax.random.key(0)


def test_the_adaptive_scheme_is_the_plain_loop():
    def loss(x):
        return 1 + x

    with jax.enable_x64():
        draws = np.asarray(noise.draw_block(noise.Normal(), KEY, jnp.int32(0), 4096))
    guide = var = es = theta = mu = 0.0
    path = []
    for k, x in enumerate(draws[:2000], start=1):
        step, level = 1 / (1000 + k) ** 0.75, 0.5 if k <= 1000 else 0.9
        var_weight, es_weight = (np.exp(-s * x - s**2 / 2) for s in (theta, mu))
        guide, var, es, theta, mu = np.array([guide, var, es, theta, mu]) - step * np.array([
            1 - (loss(x) > guide) / (1 - level),
            1 - (loss(x + theta) > var) * var_weight / 0.1,
            es - var - max(loss(x + mu) - var, 0) * es_weight / 0.1,
            (loss(x - theta) > guide) * (2 * theta - x) / (1 + abs(theta)),
            max(loss(x - mu) - guide, 0) ** 2 * (2 * mu - x) / (1 + loss(-mu) ** 2),
        ])  # fmt: skip
        path.append((var, es))

    with jax.enable_x64():
        estimate = recursive_importance_var_es(
            Model(loss, noise.Normal()), 0.9, key=KEY, n=2000,
            moving_level=lambda count: jnp.where(count < 1000, 0.5, 0.9),
        )  # fmt: skip
    np.testing.assert_allclose([estimate.var, estimate.es], np.mean(path, axis=0), rtol=1e-9)
    np.testing.assert_allclose(estimate.proposal, [theta, mu], rtol=1e-9)
    assert float(estimate.cost) == 6 * 2000


@pytest.mark.many_draws
def test_two_stages_cover_on_the_put():
    var, es = map(float, ShortPut().exact(0.95))

    def run(key, es_shift_scale):
        return recursive_importance_var_es(
            ShortPut().model(), 0.95, key=key, n=2**17, n_pilot=2**15, start=(var, es),
            batch_size=16, step_size=sa.PowerDecay(4.0, 0.7, 100.0),
            shift_step_size=sa.PowerDecay(10.0, 0.6, 100.0),
            es_shift_step_size=sa.PowerDecay(es_shift_scale, 0.6, 1000.0),
        )  # fmt: skip

    over_keys, keys = jax.vmap(run, (0, None)), jax.random.split(KEY, 150)
    runs = over_keys(keys, 3.0)
    assert_rate(runs.ok, 0.95, 1)
    for ends, truth in zip(runs.interval(), (var, es), strict=True):
        assert_rate(covered(ends, truth), 0.95, 0.95)
    assert np.median(runs.es_variance_ratio) > 8

    # Steps this large throw the shift past the tail, and the status must say so.
    wild = over_keys(keys, 50.0)
    wrong = np.abs(wild.es - es) > 5 * wild.es_stderr
    assert wrong.sum() > 10
    assert not np.any(wrong & wild.ok)


@pytest.mark.parametrize("method", ["translation", "esscher"])
@pytest.mark.many_draws
def test_the_nig_call_with_psi(method):
    var, _ = NigCall().exact(0.95)
    estimate = recursive_importance_var_es(
        NigCall().model(), 0.95, key=KEY, n=2**19, method=method, batch_size=32, start=(var, 0.2),
        psi=lambda loss: jnp.where(loss > NigCall().exact(0.99)[0], 1.0, 0.0), guide_start=var,
        step_size=sa.PowerDecay(100.0, 0.7, 100.0), es_step_size=sa.PowerDecay(1.0, 0.7),
        shift_step_size=sa.PowerDecay(10.0, 0.6, 100.0),
    )  # fmt: skip
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, 0.01 / 0.05, estimate.es_stderr)
    assert estimate.var_variance_ratio > 2


def test_a_girsanov_drift_stays_in_its_basis():
    var, es = normal_var_es(0.95)
    model = Model(lambda x: x[:8].sum() / 8**0.5, noise.Normal(16))
    estimate = recursive_importance_var_es(
        model, 0.95, key=KEY, n=2**18, basis=2, start=(var, es), batch_size=16,
        shift_step_size=sa.PowerDecay(10.0, 0.6, 100.0),
    )  # fmt: skip
    drift = np.asarray(estimate.proposal.var)
    np.testing.assert_allclose(drift, np.repeat(drift[[0, 8]], 8), atol=1e-6)
    assert drift[0] > 4 * abs(drift[8])
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    theta = np.linalg.norm(drift)
    best = 0.0475 / (np.exp(theta**2) * stats.norm.sf(var + theta) - 0.0025)
    assert 0.7 * best < estimate.var_variance_ratio < 1.05 * best


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (noise.Keys(), {}, "`from_sampler` model lacks"),
        (noise.Exponential(), {}, "whole real line, which Exponential lacks"),
        (noise.StudentT(df=3), {"method": "esscher"}, "`cumulant` and `tilt`"),
        (noise.Normal(), {"method": "tilt"}, "`method` must be one of"),
        (noise.Normal(), {"basis": 2}, "first axis is time"),
        (noise.Normal(4), {"basis": np.ones((4, 2))}, "independent columns"),
        (noise.Normal(), {"n_pilot": 100}, "`n_pilot`"),
    ],
)
def test_what_cannot_be_done_is_named(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        recursive_importance_var_es(Model(lambda x: 0.0, source), 0.9, key=KEY, n=100, **options)
