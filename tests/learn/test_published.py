"""The paper's methods and scoring functions."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxrisk
from jaxrisk import Status, learn
from jaxrisk._core import enable_x64
from jaxrisk.learn._networks import Dense, Perceptron, on_device
from jaxrisk.learn._published._recipe import Regressor
from jaxrisk.learn._published._two_step import _Squares
from tests.learn.laws import COEFFICIENTS, LEVELS, NEW, RECIPE, X, Y, assert_learnt
from tests.truth import normal_var_es


def test_each_score_is_least_at_the_truth():
    y = stats.norm(3).ppf((np.arange(20_000) + 0.5) / 20_000)
    var, es = normal_var_es(0.9, mean=3)
    scores = {
        "var": lambda v, e: learn.var_score(y, v, 0.9) + (e - es) ** 2,
        "moved": lambda v, e: learn.var_score(y, v, 0.9, transform=jnp.arcsinh) + (e - es) ** 2,
        "es": lambda v, e: learn.es_score(y, var, e, 0.9) + (v - var) ** 2,
        "convex": lambda v, e: learn.es_score(y, var, e, 0.9, convex=jnp.exp) + (v - var) ** 2,
        "joint": lambda v, e: learn.joint_score(y, v, e, 0.9),
        "fz0": lambda v, e: learn.joint_score(
            y, v, e, 0.9, transform=jnp.zeros_like, convex=lambda e: -jnp.log(e)
        ),
    }
    with enable_x64():
        means = jax.jit(lambda p: [score(*p).mean() for score in scores.values()])
        for i, name in enumerate(scores):
            least = optimize.minimize(lambda p, i=i: means(p)[i], [4.0, 5.0], method="Nelder-Mead")
            np.testing.assert_allclose(least.x, [var, es], atol=2e-3, err_msg=name)
        assert means(np.array([var, es]))[0] == pytest.approx(es, abs=1e-3)


def test_scores_refuse_a_column_against_a_row():
    with pytest.raises(ValueError, match="every loss against every forecast"):
        learn.var_score(Y, Y[:, None], 0.9)


@pytest.mark.parametrize("es_method", ["regression", "network", "whole"])
def test_two_steps(es_method, tmp_path):
    fit = learn.two_step_var_es(X, Y, 0.9, es_method=es_method, **RECIPE).check()
    jaxrisk.save(tmp_path / "fit", fit)
    assert_learnt(jaxrisk.load(tmp_path / "fit").var_es(NEW), 0.9, COEFFICIENTS)
    is_frozen = np.all(fit.networks[0].layers[0].weight == fit.networks[1].layers[0].weight)
    assert is_frozen == (es_method == "regression")


def test_transforms_are_undone_and_bounds_hold():
    squash = lambda x, y: jnp.tanh((y - 2 * x[0]) / 4), lambda x, f: 2 * x[0] + 4 * jnp.arctanh(f)
    options = RECIPE | {"var_transform": squash, "es_scale": lambda x: 1 / (2 + jnp.tanh(x[1]))}
    assert_learnt(learn.two_step_var_es(X, Y, 0.9, **options).var_es(NEW), 0.9, COEFFICIENTS)
    var, es = learn.two_step_var_es(X, Y, 0.9, var_bound=0.2, es_bound=0.1, **options).var_es(NEW)
    assert np.max(var - 2 * NEW[:, 0]) == pytest.approx(4 * np.arctanh(0.2), abs=1e-5)
    assert 0 < np.max((es - var) / (2 + np.tanh(NEW[:, 1]))) <= 0.1 + 1e-5
    with pytest.raises(ValueError, match="must undo the first"):
        learn.two_step_var_es(X, Y, 0.9, **options | {"var_transform": (squash[0],) * 2})
    with pytest.raises(ValueError, match="`es_scale` must be positive"):
        learn.two_step_var_es(X, Y, 0.9, **options | {"es_scale": lambda x: x[0]})


def test_the_joint_loss():
    assert_learnt(learn.joint_var_es(X, Y, 0.9, **RECIPE).check().var_es(NEW), 0.9, COEFFICIENTS)


@pytest.mark.parametrize("method", ["penalty", "plain", "increments"])
def test_many_levels(method):
    fit = learn.multi_alpha_var_es(X, Y, LEVELS, method=method, knots=6, **RECIPE).check()
    # Each of the five increments has a last layer of its own.
    coefficients = COEFFICIENTS + 5 * 17 * (method == "increments")
    for alpha in (0.82, 0.9, 0.95):
        assert_learnt(fit.var_es(NEW, alpha), alpha, coefficients)


def test_the_penalty_stops_quantiles_from_crossing():
    def crossings(penalty):
        # With no noise all the true quantiles are equal, so only the penalty orders them.
        fit = learn.multi_alpha_var_es(X, X[:, 0] ** 2, LEVELS, penalty=penalty, knots=6, **RECIPE)
        return np.mean(fit.var(NEW, 0.86) < fit.var(NEW, 0.85))

    assert crossings(1.0) < crossings(0.0)


@pytest.mark.parametrize("rate", [1e3, 1e38])
def test_divergence_is_reported_and_leaves_no_nan(rate):
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, 60 * 16))
    fit = learn.two_step_var_es(X, Y, 0.9, **RECIPE | {"optimizer": optimizer})
    assert fit.status == Status.DIVERGED
    assert np.isfinite(fit.var_es(NEW)).all()


@pytest.mark.parametrize(
    ("method", "alpha"), [(learn.two_step_var_es, 0.9), (learn.multi_alpha_var_es, (0.85, 0.95))]
)
def test_a_warm_start_keeps_what_was_learnt(method, alpha):
    first = method(X, Y, alpha, **RECIPE)
    still = RECIPE | {"epochs": 1, "optimizer": optax.sgd(0.0)}
    np.testing.assert_allclose(
        method(X, Y, alpha, start=first, **still).var(NEW, 0.9), first.var(NEW, 0.9), atol=1e-5
    )
    with pytest.raises(ValueError, match="same method"):
        learn.multi_alpha_var_es(X, Y, (0.85, 0.95), method="increments", start=first, **still)


def test_a_known_var_is_kept_and_only_the_es_is_learnt():
    known = (lambda x, y: y - x[0], lambda x, y: y + x[0])
    losses = X[:, 0] + np.random.default_rng(0).standard_normal(len(X)) - stats.norm.ppf(0.9)
    fit = learn.two_step_var_es(
        X, losses, 0.9, es_method="network", var_transform=known, var_bound=0, **RECIPE
    )
    var, es = fit.var_es(NEW)
    np.testing.assert_allclose(var, NEW[:, 0], atol=1e-5)
    gap = np.diff(normal_var_es(0.9))[0]
    stderr = np.std(np.maximum(losses - X[:, 0], 0) / 0.1) / len(X) ** 0.5
    assert abs(np.mean(es - var) - gap) < 4 * stderr
    assert set(fit.history.network.tolist()) == {0}


def test_the_whole_es_is_not_handed_the_known_var():
    known = {"var_transform": (lambda x, y: y - x[0], lambda x, y: y + x[0]), "var_bound": 0}
    options = RECIPE | known | {"epochs": 1, "optimizer": optax.sgd(0.0), "es_method": "whole"}
    # Untrained, its network is a constant: the mean of the targets of (4.4).
    var, es = learn.two_step_var_es(X, Y, 0.9, **options).var_es(NEW)
    targets = X[:, 0] + np.maximum(Y - X[:, 0], 0) / 0.1
    np.testing.assert_allclose(es, np.maximum(var, targets.mean()), rtol=1e-4)
    with pytest.raises(ValueError, match="does not learn"):
        learn.two_step_var_es(X, Y, 0.9, es_bound=1.0, **options)


def test_a_two_step_fit_from_the_second_release_gives_its_figures():
    saved = jaxrisk.load(pathlib.Path(__file__).parents[1] / "files" / "two-step-fit.jaxrisk")
    np.testing.assert_allclose(saved["fit"].var_es(saved["x"]), saved["figures"], rtol=1e-4)


def test_a_fit_that_misses_its_level_on_its_own_rows_is_doubted():
    fit = learn.two_step_var_es(X, Y + 50, 0.9, var_bound=50.0, **RECIPE)
    assert np.mean(fit.var(X) < Y + 50) > 0.2
    assert fit.status == Status.MISCALIBRATED


def test_a_batch_that_is_scored_in_pieces_has_the_gradient_of_the_whole():
    rng = np.random.default_rng(0)
    z, y = rng.standard_normal((1536, 3)).astype("f"), rng.standard_normal(1536).astype("f")
    model = Regressor(Perceptron.drawn(rng, 3, 4), Dense.drawn(rng, (4, 1)))
    model = on_device(model, np.dtype("f"))

    def whole(model):
        return jnp.mean((jax.vmap(model)(z)[:, 0] - y) ** 2)

    def in_pieces(model):
        return _Squares().mean_score(model, (z, y), None)[0]

    found, due = (jax.jit(jax.value_and_grad(score))(model) for score in (in_pieces, whole))
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(due), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)
