"""Thousands of short runs side by side, on the loss exp(volatility x) of one normal x.

The rivals in Numba run on all cores, and give no error bars.
"""

import functools

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxrisk
from examples.benchmarks._six_models import f32, normal, u64
from examples.benchmarks.timing import print_machine, side_by_side, verdict
from jaxrisk import capital, nested, noise, systemic, tail

ALPHA, BARE_BLOCK = 0.975, 256
parallel = numba.njit(parallel=True, fastmath=True, error_model="numpy")


def model_at(volatility):
    return jaxrisk.Model(lambda x: jnp.exp(volatility * x), noise.Normal())


@parallel
def numba_recursions(volatilities, n):
    """The averaged iterates of the published recursion, with its steps worked out once."""
    steps, out = ((1001 + np.arange(n)) ** -0.75).astype(f32), np.empty((len(volatilities), 2))
    for i in numba.prange(len(volatilities)):
        state, var, es, var_sum, es_sum = u64(i), f32(0), f32(0), 0.0, 0.0
        for step in steps:
            x, state = normal(state)
            loss = np.exp(volatilities[i] * x)
            es -= step * (es - var - max(loss - var, f32(0)) * f32(1 / (1 - ALPHA)))
            var -= step * (f32(1) - f32(loss > var) * f32(1 / (1 - ALPHA)))
            var_sum, es_sum = var_sum + var, es_sum + es
        out[i] = var_sum / n, es_sum / n
    return out


@parallel
def numba_losses(volatilities, n):
    out = np.empty((len(volatilities), n), f32)
    for i in numba.prange(len(volatilities)):
        state = u64(i)
        for k in range(n):
            x, state = normal(state)
            out[i, k] = np.exp(volatilities[i] * x)
    return out


def numba_partitions(volatilities, n):
    losses, rank = numba_losses(volatilities, n), int(np.ceil(n * ALPHA)) - 1
    losses.partition(rank)
    return np.stack([losses[:, rank], losses[:, rank:].mean(1)], axis=1)


@functools.partial(jax.jit, static_argnums=2)
def bare_scan(volatility, key, n):
    """The last iterates alone."""

    def step(iterate, given):
        (var, es), (loss, size) = iterate, given
        var_field, target = 1 - (loss > var) / (1 - ALPHA), jnp.maximum(loss - var, 0) / (1 - ALPHA)
        return (var - size * var_field, es - size * (es - var - target)), None

    def block(iterate, number):
        x = noise.Normal().sample(jax.random.fold_in(key, number), (BARE_BLOCK,))
        sizes = (1001.0 + number * BARE_BLOCK + jnp.arange(BARE_BLOCK)) ** -0.75
        return jax.lax.scan(step, iterate, (jnp.exp(volatility * x), sizes))[0], None

    return jax.lax.scan(block, (0.0, 0.0), jnp.arange(n // BARE_BLOCK))[0]


def other_schemes(n):
    """Each takes a key, and makes `n` steps."""
    inner = jaxrisk.NestedModel(lambda y, z: y + z, noise.Normal(), noise.Normal())
    pair, loss = jaxrisk.Model(lambda x: x, noise.Normal(2)), systemic.ExponentialLoss(1.0, 1.0)
    return {
        "importance recursion": lambda key: (
            tail.recursive_importance_var_es(model_at(0.3), ALPHA, key=key, n=n).es
        ),
        "nested recursion, 8 inner draws": lambda key: (
            nested.recursive_nested_var_es(inner, ALPHA, key=key, n=n, n_inner=8).es
        ),
        "multilevel recursion, 8 and 16": lambda key: (
            nested.recursive_multilevel_var_es(
                inner, ALPHA, key=key, counts=[(n // 2, 8), (n // 2, 16)]
            ).es
        ),
        "systemic recursion, 2 members": lambda key: (
            systemic.recursive_shortfall_allocation(
                pair, loss, key=key, n=n, box=(0, 2), multiplier_bound=2
            ).risk
        ),
    }


def capital_calls(count, n, key):
    def state_at(key, t):
        return 0.3 * jnp.exp(0.1 * jax.random.normal(key))

    arguments = lambda t, volatility: model_at(volatility), state_at, ALPHA
    options = {"key": key, "n": n, "n_scenarios": count}
    return {
        "economic_capital": lambda: capital.economic_capital(*arguments, times=[1.0], **options),
        "risk_margin": lambda: capital.risk_margin(*arguments, hurdle=0.1, horizon=5, **options),
    }


def timed(calls, draws, rounds):
    times = side_by_side(calls, rounds)
    for name, time in times.items():
        print(f"{name:36} {draws / time / 1e6:7.1f} million draws a second")
    return list(times.values())


def main(count=4096, n=8192, rounds=5):
    print_machine()
    key, volatilities = jax.random.key(0), np.linspace(0.1, 0.5, count, dtype=f32)
    keys = jax.random.split(key, count)

    def over_chains(estimator):
        def run(volatility, key):
            estimate = estimator(model_at(volatility), ALPHA, key=key, n=n)
            return estimate.var, estimate.es, estimate.var_stderr, estimate.es_stderr, estimate.ok

        return functools.partial(jax.jit(jax.vmap(run)), volatilities, keys)

    calls = {
        "vmap of recursive_var_es": over_chains(tail.recursive_var_es),
        "the recursion in Numba": lambda: numba_recursions(volatilities, n),
        "conditional_var_es": lambda: jaxrisk.conditional_var_es(
            model_at, volatilities, ALPHA, key=key, n=n
        ),
        "vmap of var_es": over_chains(jaxrisk.var_es),
        "Numba and a partition": lambda: numba_partitions(volatilities, n),
    }
    recursions, in_numba, conditional, mapped, partitions = timed(calls, count * n, rounds)
    steps = 128 * n
    calls = {
        "one chain": lambda: tail.recursive_var_es(model_at(0.3), ALPHA, key=key, n=steps),
        "a bare scan": lambda: bare_scan(0.3, key, steps),
    }
    one, bare = timed(calls, steps, rounds)

    fewer = max(count // 4, 2)
    schemes = other_schemes(n // 4).items()
    calls = {name: functools.partial(jax.jit(jax.vmap(x)), keys[:fewer]) for name, x in schemes}
    timed(calls, fewer * n // 4, rounds)
    timed(capital_calls(2 * fewer, n, key), 2 * fewer * n, rounds)

    print()
    verdict("vmap of recursive_var_es, over Numba", in_numba / recursions, least=1)
    verdict("one chain's time, over a bare scan's", one / bare, most=3)
    verdict("conditional_var_es, over Numba and a partition", partitions / conditional, least=1)
    verdict("vmap of var_es, over the same", partitions / mapped, least=0.7)


if __name__ == "__main__":
    main()
