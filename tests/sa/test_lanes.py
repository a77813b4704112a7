"""`combine` on the results of the recursions, of chains, and of the allocations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk
from jaxrisk import Model, NestedModel, nested, noise, sa, systemic, tail
from tests.truth import assert_rate, covered, normal_var_es

pytestmark = [pytest.mark.slow, pytest.mark.many_draws]
ALPHA, TRADE, RUNS = 0.9, 0.3, 200
TRUTH = np.array(normal_var_es(ALPHA))
STEPS = {"step_size": sa.PowerDecay(1.0, 0.85, 100.0), "es_step_size": sa.PowerDecay(1.0, 1.0)}
LOSS = systemic.ExponentialLoss(0.0, 0.5)


def book(size):
    return Model(lambda x: x[0] + size * x[1], noise.Normal(2))


def members(size):
    """Under `LOSS` each holds a quarter of its variance."""
    return Model(lambda x: x[0] + size * x[1], noise.Normal((2, 2)))


def recursion(size, key):
    start = jnp.sqrt(1 + size**2) * TRUTH.astype("f")
    return tail.recursive_var_es(
        book(size), ALPHA, key=key, n=2**14, start=start, average="var", **STEPS
    )


def multilevel(size, key):
    model = NestedModel(lambda y, z: y[0] + size * y[1] + 0.05 * z, noise.Normal(2), noise.Normal())
    counts, start = [(2**13, 2), (2**11, 4)], jnp.sqrt(1 + size**2) * TRUTH.astype("f")
    return nested.recursive_multilevel_var_es(
        model, ALPHA, key=key, counts=counts, start=start, average="var", **STEPS
    )


def chains(size, key, power=0.7):
    kernel = sa.RobbinsMonro(lambda mean, x: mean - x**2, sa.PowerDecay(1.0, power))
    return sa.chains(kernel, kernel.init(0.0), book(size), key=key, n=256, count=40)


def allocation(size, key):
    return systemic.shortfall_allocation(members(size), LOSS, key=key, n=2**12)


def recursive_allocation(size, key):
    return systemic.recursive_shortfall_allocation(
        members(size), LOSS, key=key, n=2**14, box=(-1, 2), multiplier_bound=4, window=100,
        step_size=sa.PowerDecay(2.0, 0.8, 10.0),
    )  # fmt: skip


def var_and_es(x):
    return jnp.stack([x.var, x.es])


def cash(x):
    return jnp.append(x.allocation, x.risk)


# The run, its figures, their truth with no trade, and the power of the deviation that they go by.
CASES = {
    "recursion": (recursion, var_and_es, TRUTH, 1),
    "multilevel": (multilevel, var_and_es, TRUTH, 1),
    "chains": (chains, lambda x: x.mean[None], np.ones(1), 2),
    "allocation": (allocation, cash, np.array([0.25, 0.25, 0.5]), 2),
    "recursive allocation": (recursive_allocation, cash, np.array([0.25, 0.25, 0.5]), 2),
}


@pytest.mark.parametrize("name", CASES)
def test_a_difference_and_a_sum_cover_on_common_draws_and_on_independent_ones(name, key):
    run, figures, truth, power = CASES[name]

    def both_ways(a, b):
        return jnp.concatenate([figures(a) - figures(b), figures(a) + figures(b)])

    def one(key):
        sizes, keys = jnp.array([TRADE, 0, 0]), jax.random.split(key)[np.array([0, 0, 1])]
        runs = jax.lax.map(lambda x: run(*x), (sizes, keys))
        new, *olds = (jax.tree.map(lambda x, i=i: x[i], runs) for i in range(3))
        return [jaxrisk.combine(both_ways, new, old) for old in olds]

    factor = (1 + TRADE**2) ** (power / 2)
    truths = np.concatenate([(factor - 1) * truth, (factor + 1) * truth])
    for found in jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(key, RUNS)):
        ratio = found.stderr.mean(0) / np.sqrt(np.mean((found.value - truths[None]) ** 2, 0))
        assert_rate(covered(found.interval(), truths), 0.92, 0.97)
        # Counted at its worst, the error bar of a difference would be at least 1.4 times too wide.
        assert np.all((ratio > 0.8) & (ratio < 1.25)), ratio


def test_what_chains_add_for_their_start_does_not_cancel_in_a_difference(key):
    """An average of steps 1 / k may remember its start, and two runs need not share that bias."""

    def one(key):
        run = chains(0.0, key, power=1.0)
        spread = run.states.average.std(ddof=1) / np.sqrt(40, dtype="f")
        added = jnp.sqrt(jnp.maximum(run.stderr**2 - spread**2, 0))
        return added / spread, jaxrisk.combine(
            lambda a, b: a.mean - b.mean, run, run
        ).stderr / spread

    added, stderr = jax.jit(jax.vmap(one))(jax.random.split(key, RUNS))
    assert added.max() > 0.5
    np.testing.assert_allclose(stderr, 2 * added, atol=0.05)
