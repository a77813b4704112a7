"""What every estimator promises."""

import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Model, NestedModel, Status, nested, noise, tail
from jaxrisk._core import enable_x64
from tests.accelerators import lowered
from tests.compilations import compiles_nothing
from tests.truth import assert_survives_saving, assert_within_errors, mesh_of, normal_var_es

N = 2**14


def plain(estimator):
    return lambda model, alpha, key, **where: estimator(model, alpha, key=key, n=N, **where)


def conditional(model, alpha, key, **where):
    both = jaxrisk.conditional_var_es(lambda _: model, [0, 1], alpha, key=key, n=N, **where)
    return jax.tree.map(lambda x: x[1], both)


def empirical(model, alpha, key, **where):
    return jaxrisk.empirical_var_es(model.sample(key, (N,)), alpha, **where)


def recursive(model, alpha, key, scheme=tail.recursive_var_es, **where):
    return scheme(model, alpha, key=key, n=4 * N, start=(1.3, 1.7), burn_in=N, **where)


def on_inner_means(estimator, **options):
    """The same loss, seen only through inner noise."""

    def run(model, alpha, key, **where):
        inner = noise.Normal(scale=0.25, dtype=model.noise.loc.dtype)
        blurred = NestedModel(lambda y, z: model.loss(y) + z, model.noise, inner)
        return estimator(blurred, alpha, key=key, **options, **where)

    return run


ESTIMATORS = {
    "var_es": plain(jaxrisk.var_es),
    "conditional": conditional,
    "empirical": empirical,
    "recursive": recursive,
    "importance": plain(jaxrisk.importance_var_es),
    "recursive_importance": functools.partial(recursive, scheme=tail.recursive_importance_var_es),
    "nested": on_inner_means(jaxrisk.nested_var_es, n=N, n_inner=16),
    "regression": on_inner_means(jaxrisk.regression_var_es, n=N, n_inner=2),
    "multilevel": on_inner_means(jaxrisk.multilevel_var_es, plan=nested.Plan(N, [1, 0.5, 0.25])),
    "recursive_nested": on_inner_means(
        nested.recursive_nested_var_es, n=4 * N, n_inner=16, start=(1.3, 1.7), burn_in=N
    ),
    "recursive_multilevel": on_inner_means(
        nested.recursive_multilevel_var_es,
        counts=[(2 * N, 8), (N, 16)],
        start=(1.3, 1.7),
        step_size=jaxrisk.sa.PowerDecay(1.0, 1.0, 1000.0),
    ),
}
pytestmark = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


class Linear(eqx.Module):
    scale: float = 1.0
    nan_above: float = np.inf

    def __call__(self, x):
        return jnp.where(x > self.nan_above, jnp.nan, self.scale * x)


def model_of(loss=None, dtype=None):
    return Model(loss or Linear(), noise.Normal(dtype=dtype))


def assert_right(estimate, alpha=0.9):
    var, es = normal_var_es(alpha)
    assert estimate.check() is estimate
    assert_within_errors(estimate.var, var, estimate.var_stderr)
    assert_within_errors(estimate.es, es, estimate.es_stderr)
    assert 0 < estimate.es_stderr < 0.05


def test_plain_calls_are_right_repeatable_and_compiled_once(estimator, key):
    def counted(scale):
        return model_of(lambda x: scale * x)

    first = estimator(counted(1.0), 0.9, key)
    assert_right(first)
    assert first.var.dtype == first.es_stderr.dtype == jnp.float32
    chex.assert_trees_all_equal(first, estimator(counted(1.0), 0.9, key))
    chex.assert_trees_all_equal(first, estimator(counted(1.0), 0.9, jax.random.PRNGKey(0)))
    assert estimator(counted(1.0), 0.9, jax.random.key(1)).es != first.es
    with compiles_nothing():
        other = estimator(counted(1.5), 0.8, key)
    assert other.es != first.es
    assert "ES 95% interval" in str(first)
    assert_survives_saving(first)


@pytest.mark.slow
def test_on_a_mesh_under_jit_and_vmap_in_float64_a_fault_stays_in_its_scenario(estimator, key):
    @jax.jit
    @jax.vmap
    def run(nan_above, alpha):
        return estimator(model_of(Linear(1.0, nan_above)), alpha, key, mesh=mesh_of(3))

    with enable_x64():
        result = run(np.array([np.inf, 3.0, np.inf, np.inf]), np.array([0.9, 0.9, 97.5, 0.0]))
        result = jax.device_get(result)
        assert_right(jax.tree.map(lambda x: x[0], result))
    assert result.var.dtype == result.es_stderr.dtype == jnp.float64
    assert result.status.tolist() == [Status.OK, Status.NAN_LOSS, *2 * [Status.BAD_LEVEL]]
    assert np.isnan([result.var[1:], result.es[1:], result.es_stderr[1:]]).all()
    with pytest.raises(jaxrisk.EstimateError, match=r"NAN_LOSS \(1 of 4, first at \[1\]\)"):
        result.check()


def test_it_lowers_for_accelerators_and_float32_stays_where_float64_is_on(estimator, key):
    with enable_x64():
        narrow = lowered(lambda key: estimator(model_of(dtype=jnp.float32), 0.9, key), key)
    assert narrow.var.dtype == narrow.es.dtype == narrow.es_stderr.dtype == jnp.float32


@pytest.mark.parametrize(
    ("alpha", "message"),
    [(97.5, "`alpha`.*97.5.*0.975"), (1, "`alpha`"), (0.0, "`alpha`"), (np.nan, "`alpha`")],
)
def test_a_bad_level_is_refused(estimator, key, alpha, message):
    with pytest.raises(ValueError, match=message):
        estimator(model_of(), alpha, key)


def test_a_seed_is_not_a_key(estimator):
    with pytest.raises(TypeError, match=r"`key`.*jax.random.key"):
        estimator(model_of(), 0.9, 0)
