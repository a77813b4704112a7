"""Runs on eight virtual devices. The contract suite also takes each estimator to three."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from scipy import stats

import jaxrisk
from jaxrisk import Model, NestedModel, capital, nested, noise, sa, systemic
from jaxrisk._engine._budget import Budget
from jaxrisk._engine._launch import Launch, launched
from jaxrisk._engine._totals import total
from tests.truth import (
    assert_rate,
    assert_survives_saving,
    assert_within_errors,
    covered,
    mesh_of,
    normal_var_es,
)

MESH = mesh_of(2, 4)


def scaled(scale, cell=0.0):
    """A normal loss, rounded to whole cells if they have a size."""

    def loss(x):
        return scale * jnp.where(cell > 0, cell * jnp.round(x / cell), x)

    return Model(loss, noise.Normal())


def assert_covers(interval, truth):
    assert_rate(covered(interval, truth), 0.95, 0.95)


def split(array):
    return jax.device_put(jnp.asarray(array), NamedSharding(MESH, PartitionSpec(MESH.axis_names)))


@pytest.mark.slow
@pytest.mark.many_draws
def test_intervals_cover_and_lose_nothing_on_smooth_losses_and_atoms(key):
    runs, n = 200, 11 * 2**14 + 5

    @jax.vmap
    def run(key, scale, cell):
        return jaxrisk.var_es(scaled(scale, cell), 0.975, key=key, n=n, mesh=MESH)

    keys, ones = jax.random.split(key, runs), jnp.ones(runs)
    smooth, (var, es) = run(keys, 1e-9 * ones, 0 * ones).check(), normal_var_es(0.975)
    assert np.all(smooth.cost == n)
    assert_covers(smooth.interval().var, 1e-9 * var)
    assert_covers(smooth.interval().es, 1e-9 * es)
    least = np.sqrt(0.975 * 0.025 / n) / stats.norm.pdf(var)
    assert_within_errors(np.std(1e9 * smooth.var) / least, 1, np.sqrt(0.5 / runs))

    lumpy, beyond = run(keys, ones, ones).check(), np.arange(2.5, 9)
    assert np.all(lumpy.var == 2)
    assert_covers(lumpy.interval().es, 2 + stats.norm.sf(beyond).sum() / 0.025)


def test_devices_exchange_nothing_while_they_draw(key):
    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "while":
                yield str(equation.params["body_jaxpr"])
            if equation.primitive.name == "scan":
                yield str(equation.params["jaxpr"])
            for inner in equation.params.values():
                if hasattr(inner, "eqns"):
                    yield from loops(inner)

    call = jax.make_jaxpr(lambda key: jaxrisk.var_es(scaled(1.0), 0.9, key=key, mesh=MESH))
    drawing, *later = loops(call(key))
    assert "axis_index" in drawing and not re.search("psum|pmax|pmin|all_gather", drawing)
    assert any("psum" in body for body in later)


@pytest.mark.slow
def test_a_tolerance_a_history_and_a_state_from_other_devices(key):
    model, alpha = Model(lambda x: x, noise.Sobol(noise.Normal())), [0.9, 0.999]
    options = {"key": key, "block_size": 2**9, "history": jaxrisk.History(6)}
    first = jaxrisk.var_es(model, alpha, n=2**22, rtol=2e-3, mesh=MESH, **options).check()
    assert first.cost < 2**22 and first.history.draws[-1] == first.cost
    assert first.history.draws[0] == 8 * 2**9
    np.testing.assert_array_equal(first.history.draws, first.history.values.cost)
    assert_survives_saving(first)
    more = jaxrisk.var_es(model, alpha, key=key, n=2**16, state=first.state).check()
    assert more.cost == first.cost + 2**16
    for estimate in (first, more):
        assert_within_errors(estimate.es, normal_var_es(np.array(alpha))[1], estimate.es_stderr)


@pytest.mark.slow
def test_derivatives_and_their_errors(key):
    greeks = jaxrisk.sensitivities(scaled, 2.0, 0.975, key=key, n=100_000, mesh=MESH).check()
    assert_survives_saving(greeks)
    var, es = normal_var_es(0.975)
    assert_within_errors(greeks.var, var, greeks.var_stderr)
    assert_within_errors(greeks.es, es, greeks.es_stderr)
    # The loss is linear in its scale, so the derivative has the figure's own relative error.
    assert_within_errors(2 * greeks.es_stderr / greeks.estimate.es_stderr, 1, np.sqrt(1 / 62))


def test_an_allocation_and_its_gradient(key):
    def run(mean):
        model = Model(lambda x: x + mean, noise.Normal(2))
        loss = systemic.ExponentialLoss(0.0, 1.0)
        estimate = systemic.shortfall_allocation(model, loss, key=key, n=50_001, mesh=MESH)
        return estimate.risk, estimate

    gradient, estimate = jax.grad(run, has_aux=True)(jnp.zeros(2))
    assert_within_errors(estimate.check().allocation, 0.5, estimate.allocation_stderr)
    # The error of log(mean(exp(X))), less what the two members share.
    assert estimate.risk_stderr == pytest.approx(np.sqrt(2 * (np.e - 1) / 50_001), rel=0.2)
    np.testing.assert_allclose(gradient, 1, rtol=1e-3)
    assert_survives_saving(estimate)


@pytest.mark.slow
def test_a_multilevel_gradient_with_a_present_liability(key):
    def es(scale):
        present = Model(lambda x: scale + x, noise.Normal())
        model = NestedModel(lambda y, z: scale * y + z / 4, *2 * [noise.Normal()], present=present)
        plan = nested.Plan(2**17, [1, 0.5, 0.25])
        estimate = jaxrisk.multilevel_var_es(model, 0.9, key=key, plan=plan, mesh=MESH)
        return estimate.es, estimate

    slope, estimate = jax.grad(es, has_aux=True)(1.0)
    assert float(estimate.levels.es.sum()) == pytest.approx(float(estimate.es), rel=1e-4)
    assert_within_errors([estimate.es, slope], normal_var_es(0.9)[1] - 1, estimate.es_stderr)


def test_split_scenarios_stay_split(key):
    scales = np.arange(1.0, 17.0)
    estimate = jaxrisk.conditional_var_es(scaled, split(scales), 0.9, key=key, n=2**12)
    for leaf in jax.tree.leaves(estimate):
        assert len(leaf.addressable_shards[0].data) == 2
    estimate = jax.device_get(estimate.check())
    assert_within_errors(estimate.es, scales * normal_var_es(0.9)[1], estimate.es_stderr)
    assert len(set(estimate.es / scales)) == 16


def test_split_losses_give_the_exact_figures_and_are_never_gathered():
    losses = np.random.default_rng(0).standard_normal(2**20).astype(np.float32)

    def es(losses):
        return jaxrisk.empirical_var_es(losses, 0.875, mesh=MESH).es

    with jax.set_mesh(MESH):
        program = jax.jit(jax.value_and_grad(es)).lower(split(losses)).compile()
        value, gradient = program(split(losses))
    assert f"[{2**20}]" not in program.as_text().partition("\n")[2]
    assert gradient.sharding.is_equivalent_to(split(losses).sharding, 1)
    worst = np.sort(losses)[-(2**17) :]
    assert float(value) == pytest.approx(worst.mean(dtype=float), rel=1e-5)
    np.testing.assert_allclose(np.asarray(gradient) * 2**17, losses >= worst[0], atol=1e-3)


def test_capital_on_scenarios_that_do_not_divide(key):
    states = np.arange(1.0, 39.0).reshape(19, 2)
    profile = capital.economic_capital(
        lambda t, s: scaled(s), states, 0.9, times=[0, 1], key=key, n=2**12, mesh=MESH
    )
    assert_within_errors(profile.es, states * normal_var_es(0.9)[1], profile.es_stderr)
    assert profile.cost == 38 * 2**12
    assert_survives_saving(profile)


@pytest.mark.slow
@pytest.mark.usefixtures("standard_promotion")
def test_the_least_es(key):
    def model_at(w):
        return Model(lambda x: w * x[0] + 2 * (1 - w) * x[1], noise.Normal(2))

    options = {"n": 2**19, "batch_size": 1003, "history": jaxrisk.History(3)}
    best = jaxrisk.minimize_es(model_at, 0.3, 0.9, key=key, mesh=MESH, **options).check()
    assert_survives_saving(best)
    least, stderr = np.sqrt(0.8) * normal_var_es(0.9)[1], best.estimate.es_stderr
    assert_within_errors(best.estimate.es, least, stderr)
    assert_within_errors(best.history.values["es"][-1], least, stderr * np.sqrt(2**16 / 1003))


def test_a_recursion_takes_the_same_steps_as_on_one_device(key):
    kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay())
    one, many = (
        sa.run(kernel, kernel.init(0.0), noise.Uniform(), key=key, n=50_001, mesh=mesh)
        for mesh in (None, MESH)
    )
    chex.assert_trees_all_close(one.state.average, many.state.average, rtol=1e-6)
    assert many.draws == 50_001
    assert_survives_saving(many)


def test_a_single_block_is_drawn_where_the_budget_is_a_constant(key):
    @launched
    def draws(engine, key):
        return total(lambda key, block, count: count.astype(float), key, Budget.of(5, 8).on(engine))

    assert draws(Launch("draws", MESH), key) == 5


def test_all_devices_leaves_a_chosen_count_alone():
    assert jaxrisk.all_devices().size == 8


def test_a_bad_mesh_is_refused(key):
    with pytest.raises(TypeError, match=r"`mesh`.*all_devices"):
        jaxrisk.var_es(scaled(1.0), 0.9, key=key, mesh=jax.devices())
