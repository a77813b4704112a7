import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

from jaxrisk import Model, noise, sa
from tests.truth import assert_within_errors


class Counter(eqx.Module):
    """Counts valid draws, and sums them."""

    def step(self, state, batch):
        return state + jnp.stack(
            [batch.count.astype(float), jnp.sum(batch.draws, where=batch.valid)]
        )

    def record(self, state):
        return state[0]


@pytest.mark.parametrize(("n", "batch_size"), [(1, 1), (5000, 1), (10_001, 7), (70_000, 8192)])
def test_a_run_uses_exactly_n_draws(key, n, batch_size):
    end = sa.run(Counter(), jnp.zeros(2), noise.Uniform(), key=key, n=n, batch_size=batch_size)
    assert end.state[0] == end.draws == n
    assert_within_errors(end.state[1], n / 2, np.sqrt(n / 12))


@pytest.mark.parametrize(
    ("history", "draws"),
    [
        (sa.History(4), [10, 100, 1000, 9995]),
        (sa.History(4, "linear"), [2500, 5000, 7500, 9995]),
    ],
)
def test_history_is_thinned(key, history, draws):
    end = sa.run(
        Counter(), jnp.zeros(2), noise.Uniform(), key=key, n=9995, batch_size=10, history=history
    )
    assert end.history.draws.tolist() == end.history.values.tolist() == draws


def test_each_scenario_stops_on_its_own(key):
    def run(enough):
        return sa.run(
            Counter(), jnp.zeros(2), noise.Uniform(), key=key, n=1000,
            until=lambda state: state[0] >= enough, history=sa.History(4),
        )  # fmt: skip

    end = jax.vmap(run)(jnp.array([5.0, 100.0, 1e6]))
    assert end.state[:, 0].tolist() == end.draws.tolist() == [5, 104, 1000]
    assert end.history.values.tolist() == [[1, 5, 5, 5], [1, 10, 100, 104], [1, 10, 100, 1000]]


def test_averaging_finds_an_expectile_at_the_efficient_rate(key):
    def field(e, x):
        return jnp.where(x > e, 0.9, 0.1) * (e - x)

    def expect(f):
        return stats.norm.expect(f, lb=-9, ub=9)

    root = optimize.brentq(lambda e: expect(lambda x: np.where(x > e, 0.9, 0.1) * (e - x)), 0, 2)
    slope = 0.9 * stats.norm.sf(root) + 0.1 * stats.norm.cdf(root)
    spread = np.sqrt(expect(lambda x: (np.where(x > root, 0.9, 0.1) * (root - x)) ** 2))
    kernel = sa.RobbinsMonro(field, sa.PowerDecay(4.0, 0.7), burn_in=100)
    run = lambda key: sa.run(kernel, kernel.init(0), noise.Normal(), key=key, n=2e5, batch_size=20)  # noqa: E731
    errors = (jax.vmap(run)(jax.random.split(key, 100)).state.average - root) / (spread / slope)
    assert_within_errors(np.sqrt(np.mean(errors**2) * 2e5), 1, np.sqrt(1 / 200))


def test_an_optax_optimiser_and_projection_drive_a_pytree(key, standard_promotion):
    kernel = sa.RobbinsMonro(
        lambda params, x: {"free": params["free"] - x, "held": params["held"] + x},
        optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 2000)),
        projection=optax.projections.projection_non_negative,
        burn_in=1000,
    )
    source = Model(lambda x: x + 2, noise.Normal())
    end = sa.run(
        kernel, kernel.init({"free": 0, "held": 1}), source, key=key, n=2e5, batch_size=100
    )
    assert end.state.params["held"] == 0
    assert_within_errors(end.state.average["free"], 2, 1e5**-0.5)


def test_steps_below_float32_spacing_still_add_up(key):
    kernel = sa.RobbinsMonro(lambda p, x: -jnp.ones(()), 2.0**-30)
    end = sa.run(kernel, kernel.init(1.0), noise.Normal(), key=key, n=2**16)
    assert end.state.params == 1 + 2.0**-14


def test_running_sums_pass_two_to_the_24_and_keep_infinity():
    def total(term):
        start = sa.RunningSum.of(jnp.float32(2**24))
        return jax.lax.fori_loop(0, 1000, lambda _, s: s.add(term), start).value

    assert jax.jit(total)(1.0) == jax.jit(lambda: total(1.0))() == 2**24 + 1000
    assert jax.jit(total)(np.inf) == np.inf


def test_bad_arguments_are_named(key):
    with pytest.raises(ValueError, match="exactly one"):
        sa.RobbinsMonro(lambda p, x: p)
    with pytest.raises(TypeError, match="optimizer="):
        sa.RobbinsMonro(lambda p, x: p, optax.sgd(0.1))
    kernel = sa.RobbinsMonro(lambda p, x: x, 0.1)
    with pytest.raises(ValueError, match="`field` must return the shapes"):
        sa.run(kernel, kernel.init(0.0), noise.Normal(2), key=key, n=10)
    with pytest.raises(ValueError, match="more draws a step"):
        sa.run(kernel, kernel.init(0.0), noise.Normal(), key=key, n=2**35)
