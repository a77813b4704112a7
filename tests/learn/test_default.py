"""`fit_var_es` and `fit_var_es_curve`."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxrisk
from jaxrisk import Model, Status, learn, noise
from jaxrisk._core import enable_x64
from tests.learn.laws import (
    LEVELS,
    NEW,
    ROWS,
    X,
    Y,
    assert_learnt,
    curve,
    exact,
    fit_one,
    simulate,
    watched_steps,
)


@pytest.mark.parametrize("alpha", [0.8, 0.9, 0.975, 0.99])
def test_a_curve_is_right_at_each_level(alpha):
    assert_learnt(curve().check().var_es(NEW, alpha), alpha)


def test_one_level_is_right_and_repeatable_with_either_kind_of_key():
    fit = fit_one(X, Y).check()
    assert_learnt((fit.var(NEW), fit.es(NEW)), 0.95)
    assert eqx.tree_equal(fit, fit_one(X, Y, key=jax.random.PRNGKey(0)))
    assert fit.var(NEW)[0] != fit_one(X, Y, key=jax.random.key(1)).var(NEW)[0]
    assert str(fit).split()[-6:-2] == ["0.95", "4,096", "3", "1"]


def test_the_history_shows_the_training():
    history = jax.device_get(curve().history)
    assert history.network[history.kept].tolist() == [0, 1]
    assert np.all(history.held_out_score[history.kept] < history.held_out_score[0])


def test_a_new_level_compiles_nothing(caplog):
    fit_one(X, Y, 0.95, epochs=1)
    with jax.log_compiles():
        fit_one(2 * X, Y + 1, 0.9, epochs=2)
    assert "Compiling" not in caplog.text


def test_the_shape_of_the_tail_follows_the_state():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(ROWS) < 0.5, X[:, 1:]]).astype(np.float32)
    laws = stats.uniform(0, 2), stats.expon()
    y = np.where(x[:, 0], *(law.rvs(ROWS, rng) for law in laws[::-1])).astype(np.float32)
    fit = learn.fit_var_es_curve(x, y, (0.5, 0.99), key=jax.random.key(0), ensemble=2)
    states = np.zeros_like(NEW)
    states[1, 0] = 1
    middle, high, top = (np.asarray(fit.var(states, a))[:2] for a in (0.5, 0.9, 0.99))
    # A location and a scale would give both states one ratio. The true ones are 0.22 and 1.43.
    light, heavy = (top - high) / (high - middle)
    assert light < 0.6 < 1 < heavy


def test_quantiles_never_cross_and_es_is_never_below_var_at_any_input():
    sizes = np.geomspace(1e-3, 1e300, len(NEW))[:, None]
    for states in (NEW, NEW * sizes, NEW * sizes**0.02):
        var, es = map(np.asarray, curve().var_es(states, np.linspace(*LEVELS, 300)))
        assert np.isfinite(es).all()
        assert np.all(np.diff(var) >= 0)
        assert np.all(es >= var)


def test_es_is_the_mean_of_the_quantiles_above():
    levels = np.linspace(*LEVELS, 300)
    var, es = map(np.asarray, curve().var_es(NEW, levels))
    between = (1 - levels[0]) * es[:, 0] - (1 - levels[-1]) * es[:, -1]
    np.testing.assert_allclose(np.trapezoid(var, levels), between, atol=1e-4)


def test_predictions_go_through_jit_vmap_and_grad():
    fit, expected = curve(), np.asarray(curve().es(NEW, 0.9))
    slopes_of = jax.vmap(jax.value_and_grad(lambda x, fit, a: fit.es(x, a)), (0, None, None))
    values, slopes = map(np.asarray, jax.jit(slopes_of)(NEW, fit, 0.9))
    np.testing.assert_allclose(values, expected, atol=1e-4)
    step = np.float32([0.01, 0, 0])
    differences = np.asarray(fit.es(NEW + step, 0.9) - fit.es(NEW - step, 0.9)) / 0.02
    assert np.median(np.abs(differences - slopes[:, 0])) < 1e-3
    assert np.isnan(jax.jit(slopes_of)(NEW, fit, 0.995)[0]).all()


def test_shapes():
    def shape(x, alpha):
        return jax.eval_shape(lambda x: curve().var(x, alpha), x).shape

    assert shape(NEW[0], 0.9) == ()
    assert shape(NEW[:0], 0.9) == (0,)
    assert shape(NEW.reshape(2, 256, 3), [0.9, 0.95]) == (2, 256, 2)


def test_a_data_frame_with_raw_integer_and_constant_columns():
    def frame(x):
        stamp, count = 1.7e9 + x[:, 0].astype(float), np.round(1e4 * x[:, 1]).astype(int)
        return pd.DataFrame({"stamp": stamp, "count": count, "desk": 7})

    fit = fit_one(frame(X), pd.Series(5e6 + 1e5 * Y.astype(float))).check()
    assert_learnt([(figure - 5e6) / 1e5 for figure in fit.var_es(frame(NEW))], 0.95)
    moved = frame(NEW).assign(desk=9)[["desk", "stamp", "count"]]
    chex.assert_trees_all_equal(fit.var(moved), fit.var(frame(NEW)))
    with pytest.raises(ValueError, match=r"columns.*'time'.*trained on.*'stamp'"):
        fit.var(frame(NEW).rename(columns={"stamp": "time"}))


def test_a_constant_loss_is_learnt_exactly():
    var, es = fit_one(X, np.full(ROWS, 2.5, np.float32), epochs=5).check().var_es(NEW)
    assert np.all(np.array([var, es]) == 2.5)


def test_an_atom_at_the_var_and_a_rare_huge_loss():
    y = np.zeros(ROWS, np.float32)
    y[:8] = 1000
    var, es = fit_one(X, y).check().var_es(NEW)
    truth = y.mean() / 0.05
    assert np.abs(var).max() < 0.05 * truth
    assert abs(es.mean() - truth) < truth / np.sqrt(8)


def test_one_dimensional_x_in_float64():
    x, y = X[:1000, 0].astype(float), Y[:1000].astype(float)
    with enable_x64():
        fit = fit_one(x.tolist(), y.tolist(), 0.9).check()
        var = fit.var(NEW[:, 0])
        assert (var.dtype, var.shape) == (jnp.float64, (512,))
        chex.assert_trees_all_equal(var, fit.var(NEW[:, :1]))
        assert jax.eval_shape(fit.var, 0.5).shape == ()
    assert np.corrcoef(var, exact(NEW, 0.9)[0])[0, 1] > 0.95


@pytest.mark.many_draws
def test_a_simulator_gives_fresh_rows(key):
    fit = learn.fit_var_es(Model(simulate, noise.Normal(4)), alpha=0.95, key=key, n=2**17)
    assert_learnt(fit.check().var_es(NEW), 0.95, coefficients=8)


def test_a_warm_start_keeps_what_was_learnt_and_moves_to_new_rows(tmp_path):
    jaxrisk.save(tmp_path / "fit", curve())
    start = jaxrisk.load(tmp_path / "fit")
    chex.assert_trees_all_equal(start.var_es(NEW, 0.9), curve().var_es(NEW, 0.9))
    assert_learnt(fit_one(X, Y, start=start, epochs=2).var_es(NEW), 0.95)
    with pytest.raises(AssertionError):
        assert_learnt(fit_one(X, Y, epochs=2).var_es(NEW), 0.95)
    moved = fit_one(X, 50 * Y + 7, start=start).check()
    assert_learnt([(figure - 7) / 50 for figure in moved.var_es(NEW)], 0.95)


@pytest.mark.usefixtures("standard_promotion")
def test_an_equinox_network_and_an_optax_optimiser(key, tmp_path):
    network = eqx.nn.MLP(3, 8, 16, 1, jax.nn.silu, key=key)
    options = {"network": network, "optimizer": optax.adamw(0.01), "checkpoint": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt), watched_steps(stop_at=9):
        fit_one(X, Y, **options)
    fit = fit_one(X, Y, **options).check()
    assert eqx.tree_equal(fit_one(X, Y, **options), fit)
    assert_learnt(fit.var_es(NEW), 0.95, coefficients=32)
    jaxrisk.save(tmp_path / "fit", fit)
    assert eqx.tree_equal(jaxrisk.load(tmp_path / "fit", like=network).networks, fit.networks)

    for rate in (1e3, 1e38):
        wild = fit_one(X, Y, network=network, optimizer=optax.adamw(rate))
        assert np.isfinite(wild.var_es(NEW)).all()
        chex.assert_tree_all_finite(eqx.filter(wild, eqx.is_array))
        with pytest.raises(jaxrisk.EstimateError, match=r"DIVERGED.*learning rate"):
            wild.check()


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
def test_a_flax_network(tmp_path):
    from flax import nnx

    class Network(nnx.Module):
        def __init__(self, seed):
            rngs = nnx.Rngs(seed)
            self.linear = nnx.Linear(3, 16, rngs=rngs)
            self.norm = nnx.BatchNorm(16, rngs=rngs)
            self.dropout = nnx.Dropout(0.5, rngs=rngs)

        def __call__(self, x):
            return self.dropout(nnx.silu(self.norm(self.linear(x))))

    network = Network(0)
    before = np.array(network.linear.kernel[...])
    fit_one(X, Y, network=network, checkpoint=tmp_path / "run")
    fit = fit_one(X, Y, network=Network(0), checkpoint=tmp_path / "run").check()
    assert_learnt(fit.var_es(NEW), 0.95, coefficients=32)
    (trained,) = fit.networks
    assert np.all(network.linear.kernel[...] == before)
    assert np.all(trained.linear.kernel[...] != before)
    assert np.all(trained.norm.var[...] == 1)
    jaxrisk.save(tmp_path / "fit", fit)
    chex.assert_trees_all_equal(
        jaxrisk.load(tmp_path / "fit", like=Network(1)).es(NEW), fit.es(NEW)
    )


def test_doubtful_fits_are_flagged():
    assert fit_one(X, Y, 0.999, epochs=20).status == Status.FEW_EXCEEDANCES
    # One epoch from a law for normal losses cannot learn such skewed ones.
    skewed = np.random.default_rng(0).exponential(size=ROWS).astype(np.float32)
    stale = fit_one(X, skewed**3, 0.6, start=curve(), epochs=1, ensemble=5)
    assert stale.status == Status.MISCALIBRATED
