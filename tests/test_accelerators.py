"""The public estimators that the contract suite leaves out lower for CUDA and TPU too."""

import operator
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Model, NestedModel, capital, measures, nested, noise, sa, systemic
from jaxrisk._core import enable_x64
from tests.accelerators import lowered, waits

PAIR = Model(lambda x: x, noise.Sobol(noise.Normal(2), ordering="pca"))
LOSS = systemic.QuadraticLoss()


def model_at(scale):
    return Model(lambda x: scale * x, noise.Normal())


def allocation_gradient(key):
    def risk(weight):
        loss = systemic.QuadraticLoss(weight)
        return systemic.shortfall_allocation(PAIR, loss, key=key, n=2**20).risk

    return jax.grad(risk)(0.5)


def robbins_monro(key):
    kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay())
    return sa.run(kernel, kernel.init(0.0), noise.Normal(), key=key, n=2**20)


CALLS = {
    "sensitivities": lambda key: jaxrisk.sensitivities(model_at, 1.0, 0.9, key=key),
    "contributions": lambda key: jaxrisk.contributions(PAIR, 0.9, key=key),
    "minimize_es": lambda key: jaxrisk.minimize_es(model_at, 1.0, 0.9, key=key),
    "shortfall_allocation": allocation_gradient,
    "recursive_shortfall_allocation": lambda key: systemic.recursive_shortfall_allocation(
        model_at(jnp.ones(2)), LOSS, key=key, n=2**20, box=(0, 2), multiplier_bound=2
    ),
    # On a grid it also works out `economic_capital`'s profile.
    "risk_margin": lambda key: capital.risk_margin(
        lambda t, s: model_at(s),
        lambda key, t: t,
        0.9,
        hurdle=0.1,
        horizon=2,
        times=[0, 1],
        key=key,
    ),
    "run": robbins_monro,
}


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_it_lowers_with_no_callback_and_in_full_precision(call, key):
    lowered(call, key)


def test_the_check_sees_a_callback_and_a_rough_product(key):
    def in_a_loop(function):
        return lambda x: jax.lax.fori_loop(0, 9, lambda _, x: function(x), x)

    with pytest.raises(AssertionError):
        lowered(in_a_loop(lambda x: x @ x), jnp.eye(3))
    with pytest.raises((AssertionError, NotImplementedError), match="callback"):
        lowered(in_a_loop(lambda x: jax.pure_callback(abs, x, x)), jnp.eye(3))


def on_a_gpu():
    """The sizes of an accelerator, on this backend. Programs traced with others must go."""
    jax.clear_caches()
    return mock.patch("jax.default_backend", return_value="gpu")


WIDE = np.linspace(0.5, 1.5, 3000, dtype=np.float32)
NESTED = NestedModel(lambda y, z: y + z, noise.Normal(), noise.Normal())
ES = operator.attrgetter("es", "es_stderr")
# Each gives a figure and its standard error.
SAME_DRAWS = {
    "var_es": lambda key: ES(jaxrisk.var_es(model_at(1.0), 0.9, key=key, n=300_000)),
    "risk": lambda key: operator.attrgetter("value", "stderr")(
        jaxrisk.risk(model_at(1.0), measures.Entropic(0.5), key=key, n=70_000)
    ),
    "multilevel": lambda key: ES(
        jaxrisk.multilevel_var_es(NESTED, 0.9, key=key, plan=nested.Plan(70_000, [1, 0.5, 0.25]))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", SAME_DRAWS.values(), ids=SAME_DRAWS)
def test_the_draws_are_the_same_on_any_backend(call, key):
    here, stderr = call(key)
    with on_a_gpu():
        there, _ = call(key)
    jax.clear_caches()
    # Other draws would come this near about one time in a hundred.
    assert abs(there - here) < stderr / 50


@pytest.mark.slow
def test_an_allocation_has_the_same_draws_on_any_backend(key):
    """Its solver starts elsewhere and stops within its tolerance, so the figures are only near."""

    def runs():
        keys = jax.random.split(key, 16)
        found = [systemic.shortfall_allocation(PAIR, LOSS, key=x, n=20_000) for x in keys]
        return np.array([(x.risk, x.risk_stderr) for x in found]).T

    here, stderr = runs()
    with on_a_gpu():
        there, _ = runs()
    jax.clear_caches()
    # On other draws each square would have a mean of 2, and pass less than once in 10,000.
    assert np.mean(((there - here) / stderr) ** 2) < 0.25


def test_the_draws_are_the_same_for_a_wide_loss_and_its_memory_is_bounded(key):
    def run(loss):
        return jax.jit(
            lambda key: jaxrisk.var_es(Model(loss, noise.Normal()), 0.9, key=key, n=2**18)
        )

    wide = run(lambda x: jnp.max(WIDE * jnp.abs(x)) / 1.5).lower(key).compile()
    assert wide.memory_analysis().temp_size_in_bytes < 2**23
    assert float(wide(key).es) == pytest.approx(float(run(jnp.abs)(key).es), rel=1e-5)


@pytest.mark.parametrize(("n", "most"), [(1e6, 40), (1e8, 200)])
def test_var_es_seldom_waits_for_the_host(n, most, key):
    with on_a_gpu():
        program = jax.make_jaxpr(lambda: jaxrisk.var_es(model_at(1.0), 0.975, key=key, n=n))()
    jax.clear_caches()
    # A step's loop makes one turn, and that of the first one more for each doubling of its rows.
    rows = min(n, 2**21) / 2048
    assert waits(program.jaxpr, turns=1) + 2 * np.ceil(np.log2(rows)) <= most


def test_a_recursion_never_waits_for_the_host(key):
    def run():
        return jaxrisk.tail.recursive_var_es(model_at(1.0), 0.975, key=key, n=2**15)

    with on_a_gpu():
        program = jax.make_jaxpr(run)()
    jax.clear_caches()
    assert waits(program.jaxpr, turns=2**15) == 0


def test_the_count_sees_each_kind_of_wait():
    def step(x, _):
        x = jax.lax.while_loop(lambda x: x < 9, lambda x: jax.lax.cond(x > 0, abs, abs, x + 1), x)
        return x, None

    program = jax.make_jaxpr(lambda: jax.lax.scan(step, 0, length=5))()
    assert waits(program.jaxpr, turns=3) == 5 * (4 + 3)


def test_no_float64_has_its_bits_cast(key):
    with enable_x64():
        losses = np.linspace(-1, 1, 100)
        text = jax.jit(lambda x: jaxrisk.empirical_var_es(x, 0.9)).lower(losses).as_text()
    assert not re.search(r"bitcast_convert.*f64", text)
