import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jaxrisk import Model, noise, sa
from jaxrisk._core import enable_x64
from jaxrisk.cases import NigCall, ShortPut
from jaxrisk.tail import recursive_importance_var_es
from tests.truth import assert_rate, assert_within_errors, covered, normal_var_es

KEY = jax.random.key(0)


def draws_of_2000_steps():
    """Such a run draws for 128 steps at a time."""
    with enable_x64():
        blocks = [noise.draw_block(noise.Normal(), KEY, jnp.int32(i), 128) for i in range(16)]
        return np.concatenate(blocks)


def test_the_adaptive_scheme_is_the_plain_loop():
    def loss(x):
        return 1 + x

    draws = draws_of_2000_steps()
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

    with enable_x64():
        estimate = recursive_importance_var_es(
            Model(loss, noise.Normal()), 0.9, key=KEY, n=2000,
            moving_level=lambda count: jnp.where(count < 1000, 0.5, 0.9),
        )  # fmt: skip
    np.testing.assert_allclose([estimate.var, estimate.es], np.mean(path, axis=0), rtol=1e-9)
    np.testing.assert_allclose(estimate.proposal, [theta, mu], rtol=1e-9)
    assert float(estimate.cost) == 6 * 2000


@pytest.mark.slow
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
    # No single shift gains more than 38.9.
    assert np.isnan(wild.es_variance_ratio).sum() > 10
    assert np.nanmax(wild.es_variance_ratio) < 2 * 38.9


@pytest.mark.slow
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


def test_procedure_36_with_the_damping_of_section_5_2_is_the_plain_loop():
    draws = draws_of_2000_steps()
    var = es = theta = mu = 0.0
    path = []
    for k, x in enumerate(draws[:2000], start=1):
        var_weight, es_weight = (np.exp(-s * x - s**2 / 2) for s in (theta, mu))
        var, es, theta, mu = np.array([var, es, theta, mu]) - (1000 + k) ** -0.75 * np.array([
            1 - (x + theta > var) * var_weight / 0.1,
            es - var - max(x + mu - var, 0) * es_weight / 0.1,
            (x - theta > var) * (2 * theta - x) / (1 + abs(theta)),
            max(x - mu - var, 0) ** 2 * (2 * mu - x) / (1 + abs(mu)),
        ])  # fmt: skip
        path.append((var, es))

    with enable_x64():
        estimate = recursive_importance_var_es(
            Model(lambda x: x, noise.Normal()), 0.9, key=KEY, n=2000, guided=False,
            es_damping="shift",
        )  # fmt: skip
    np.testing.assert_allclose([estimate.var, estimate.es], np.mean(path, axis=0), rtol=1e-9)
    np.testing.assert_allclose(estimate.proposal, [theta, mu], rtol=1e-9)
    assert float(estimate.cost) == 4 * 2000


def test_procedure_36_in_two_stages_goes_on_from_its_pilot():
    estimate = recursive_importance_var_es(
        Model(lambda x: x, noise.Normal()), 0.9, key=KEY, n=60_000, n_pilot=20_000, guided=False
    ).check()
    errors = np.array([estimate.var_stderr, estimate.es_stderr])
    assert_within_errors([estimate.var, estimate.es], normal_var_es(0.9), errors)
    assert estimate.var_variance_ratio > 1


@pytest.mark.slow
@pytest.mark.many_draws
def test_the_shift_stalls_short_of_the_printed_ratio():
    """At 99.5% the paper prints an ES ratio of 184 for the put."""
    put, edge = ShortPut(), stats.norm.ppf(0.005)
    x = np.linspace(-9, edge, 20_001)
    excess = np.asarray(jax.vmap(put)(x), float) - float(put.exact(0.995)[0])

    def ratio(shift):
        mean, plain, shifted = (
            integrate.trapezoid(terms * stats.norm.pdf(x), x)
            for terms in (excess, excess**2, excess**2 * np.exp(shift**2 / 2 - shift * x))
        )
        return (plain - mean**2) / (shifted - mean**2)

    needed = optimize.brentq(lambda shift: ratio(shift) - 184, -3, 0)
    # The shift moves only on draws beyond the VaR of the law that is shifted the other way.
    assert 500_000 * stats.norm.cdf(edge + needed) < 1

    def run(key):
        step = sa.PowerDecay(1.0, 0.51, 1000.0)
        return recursive_importance_var_es(put.model(), 0.995, key=key, n=500_000, step_size=step)

    shift = np.median(jax.vmap(run)(jax.random.split(KEY, 8)).proposal.es)
    assert needed < shift < -1
    assert ratio(shift) < 184 / 3
