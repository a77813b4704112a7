import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrisk import noise, sa
from jaxrisk.sa._optimizers import traced_optimizer, traced_schedule
from tests.compilations import compiles_nothing

START = {"w": np.array([1.0, -2.0], np.float32), "b": np.float32(3)}
OPTIMIZERS = {
    "adam": lambda rate: optax.adam(optax.cosine_decay_schedule(rate, 9)),
    "polyak": lambda rate: optax.polyak_sgd(max_learning_rate=rate),
    "plateau": lambda rate: optax.chain(optax.sgd(rate), optax.contrib.reduce_on_plateau(0.5, 1)),
    "multi_steps": lambda rate: optax.MultiSteps(optax.polyak_sgd(max_learning_rate=rate), 2),
    "lbfgs": lambda rate: optax.lbfgs(rate, linesearch=None),
}


def bowl(params):
    return jnp.sum(params["w"] ** 2) + 3 * params["b"] ** 2


def descend(optimizer):
    def step(_, carry):
        params, state = carry
        value, gradient = jax.value_and_grad(bowl)(params)
        updates, state = optimizer.update(gradient, state, params, value=value)
        return optax.apply_updates(params, updates), state

    return bowl(jax.lax.fori_loop(0, 6, step, (START, optimizer.init(START)))[0])


@pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_a_traced_optimizer_steps_as_optax_does_and_a_new_rate_compiles_nothing(make):
    run = jax.jit(descend)
    first = run(traced_optimizer(make(0.1), START, has_value=True))
    with compiles_nothing():
        second = run(traced_optimizer(make(0.05), START, has_value=True))
    with jax.numpy_dtype_promotion("standard"):
        np.testing.assert_allclose(second, jax.jit(lambda: descend(make(0.05)))(), rtol=1e-4)
    assert first != second


def test_optimizers_that_ask_for_what_is_not_there_are_refused_by_name(key):
    with pytest.raises(TypeError, match=r"`optimizer`.*lbfgs.*linesearch=None"):
        traced_optimizer(optax.lbfgs(), START, has_value=True)
    kernel = sa.RobbinsMonro(lambda p, x: p - x, optimizer=optax.polyak_sgd())
    with pytest.raises(TypeError, match=r"`optimizer` needs the value.*polyak_sgd"):
        sa.run(kernel, kernel.init(0.0), noise.Normal(), key=key, n=10)
    with pytest.raises(TypeError, match="`optimizer` must be from Optax"):
        sa.RobbinsMonro(None, optimizer=optax.adam)


def test_a_schedule_is_traced_part_by_part():
    fixed, falling = traced_schedule("step_size", (2, lambda k: 1 / (1 + k)))
    assert (fixed, falling(3)) == (2, 0.25)


def test_a_run_sees_what_its_kernel_and_its_rule_to_stop_read_just_now(key):
    class Adding:
        size, enough = 1, 10

        def step(self, total, batch):
            return total + self.size * jnp.ones((), jnp.float32)

    def run():
        until = lambda total: total >= kernel.enough  # noqa: E731
        return sa.run(kernel, 0, noise.Normal(), key=key, n=100, until=until)

    kernel = Adding()
    assert run().state == 10
    kernel.size, kernel.enough = 3, 20
    with compiles_nothing():
        end = run()
    assert (end.state, end.draws) == (21, 7)
