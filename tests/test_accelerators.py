"""The public estimators that the contract suite leaves out lower for CUDA and TPU too."""

import jax
import jax.numpy as jnp
import pytest

import jaxrisk
from jaxrisk import Model, capital, noise, sa, systemic
from jaxrisk._engine._blocks import block_budget, fit_to_memory
from tests.accelerators import lowered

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


def test_blocks_follow_the_backend_and_the_draw_and_can_be_set(key, monkeypatch):
    def size(width, block_size=None):
        model = Model(jnp.sum, noise.Normal(width))
        return fit_to_memory(block_budget(2**30, block_size), model, key).batch_size

    on_cpu = size(1), size(1000)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert on_cpu[1] < on_cpu[0] < size(1) and on_cpu[1] < size(1000) < size(1)
    assert size(1, 64) == 64
