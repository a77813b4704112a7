"""Derivatives through a run, against differences on the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrisk import History, Model, noise, sa, tail
from jaxrisk._core import enable_x64
from tests.truth import assert_within_errors, normal_var_es

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("standard_promotion")


def robbins_monro(step, start, scale, **options):
    kernel = sa.RobbinsMonro(lambda x, z: jnp.tanh(x - z), sa.PowerDecay(step, 0.7))
    return sa.run(kernel, kernel.init(start), noise.Normal(scale=scale), key=KEY, n=300, **options)


def with_adam(step, start, decay):
    kernel = sa.RobbinsMonro(lambda x, z: x - z, optimizer=optax.adam(step / 10, b1=decay))
    return sa.run(kernel, kernel.init(start), noise.Normal(), key=KEY, n=300).state.average


def on_a_chain(step, start, memory):
    kernel = sa.RobbinsMonro(lambda x, z: x - z**2, step / 10)
    draws = sa.Markov(lambda x, z: memory * x + z, start, noise.Normal())
    return sa.run(kernel, kernel.init(0.0), draws, key=KEY, n=300).state.average


def published(step, start, es_start):
    model, steps = Model(lambda x: x, noise.Normal()), sa.PowerDecay(step, 0.75, 100.0)
    found = tail.recursive_var_es(
        model, 0.9, key=KEY, n=300, step_size=steps, start=(start, es_start)
    )
    return found.var + 2 * found.es


RUNS = {
    "average": lambda *x: robbins_monro(*x).state.average,
    "history": lambda *x: robbins_monro(*x, history=History(5)).history.values["params"].sum(),
    "until": lambda *x: robbins_monro(*x, until=lambda state: state.steps > 99).state.params,
    "adam": with_adam,
    "markov": on_a_chain,
    "recursive_var_es": published,
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_both_modes_give_the_derivative_of_the_finite_run(run):
    with enable_x64():
        at, function = np.array([0.8, 1.3, 0.6]), jax.jit(lambda x: run(*x))
        slopes = [(function(at + h) - function(at - h)) / 2e-7 for h in 1e-7 * np.eye(3)]
        assert np.all(np.abs(slopes) > 1e-6)
        for derivative in (jax.grad, jax.jacfwd):
            np.testing.assert_allclose(derivative(function)(at), slopes, rtol=1e-4, atol=1e-8)


def test_reverse_mode_keeps_far_less_than_a_state_a_step():
    def error(step):
        kernel = sa.RobbinsMonro(lambda x, z: x - z, step)
        end = sa.run(kernel, kernel.init(jnp.zeros(100)), noise.Normal(100), key=KEY, n=2**24)
        return jnp.sum(end.state.average**2)

    program = jax.jit(jax.grad(error)).lower(0.1).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2**24 * 1600 / 1000


@pytest.mark.many_draws
def test_by_the_losses_the_kernels_var_has_the_derivative_of_its_limit():
    kernel, truth = tail.Recursion(0.9, sa.PowerDecay(1.0, 0.8, 1000.0)), normal_var_es(0.9)

    def figures(scale, key):
        end = sa.run(kernel, kernel.init(truth), noise.Normal(scale=scale), key=key, n=2**16)
        return jnp.stack(kernel.figures(end.state))

    slopes = jax.vmap(jax.jacfwd(figures), (None, 0))(1.0, jax.random.split(KEY, 16))
    # The ES's is that of the finite run, which starts where the scale does not move it.
    assert_within_errors(slopes[:, 0], truth[0], slopes[:, 0].std())
    assert 0.9 * truth[1] < slopes[:, 1].mean() < truth[1]
