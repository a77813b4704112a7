"""`var_es` and `empirical_var_es` beside their peers, on the loss (x^2 - 1) / 2 of one normal."""

import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxrisk
from examples.benchmarks.timing import print_machine, seconds, side_by_side, verdict
from jaxrisk import noise, tail

ALPHA, BLOCK = 0.975, 2**16


def loss(x):
    return 0.5 * (x * x - 1)


def numpy_partition(n):
    losses = loss(np.random.default_rng(0).standard_normal(n, dtype=np.float32))
    rank = int(np.ceil(n * ALPHA)) - 1
    losses.partition(rank)
    return losses[rank], losses[rank:].mean()


@numba.njit(fastmath=True)
def numba_recursion(rng, n):
    """One draw a step, from a start at the answer, with the cheapest steps: multiples of 1 / k."""
    var, es = 2.0, 2.9
    for k in range(n):
        x = rng.standard_normal()
        value, step = 0.5 * (x * x - 1), 1 / (k + 100)
        es -= step * (es - var - max(value - var, 0.0) / (1 - ALPHA))
        var -= step * (1 - (value > var) / (1 - ALPHA))
    return var, es


def draw_and_sum(draw, n):
    def add(key, total, block):
        return total + loss(draw(jax.random.fold_in(key, block))).sum(), None

    blocks = jnp.arange(n // BLOCK)
    return jax.jit(lambda key: jax.lax.scan(lambda *step: add(key, *step), 0.0, blocks)[0])


def main(n=2**25, stored=2**22, rounds=15):
    print_machine()
    key, model = jax.random.key(0), jaxrisk.Model(loss, noise.Normal())
    first_call = seconds(lambda: jaxrisk.var_es(model, ALPHA, key=key, n=n))

    jax_scan = draw_and_sum(lambda key: jax.random.normal(key, (BLOCK,)), n)
    our_scan = draw_and_sum(lambda key: model.noise.sample(key, (BLOCK,)), n)
    times = side_by_side(
        {
            "var_es": lambda: jaxrisk.var_es(model, ALPHA, key=key, n=n),
            "NumPy, draw and partition": lambda: numpy_partition(n),
            "Numba, published recursion": lambda: numba_recursion(np.random.default_rng(0), n),
            "scan that sums, jax.random.normal": lambda: jax_scan(key),
            "scan that sums, noise.Normal": lambda: our_scan(key),
            "recursive_var_es, 256 draws a step": lambda: tail.recursive_var_es(
                model, ALPHA, key=key, n=n, start=(2.0, 2.9), batch_size=256
            ),
        },
        rounds,
    )
    for name, time in times.items():
        print(f"{name:36} {n / time / 1e6:6.0f} million draws a second")
    print()
    for name, least in zip(list(times)[1:5], (2, 1, 0.8, 0.8), strict=True):
        verdict(f"var_es over {name}", times[name] / times["var_es"], least=least)
    verdict("first call, seconds", first_call, most=3)

    losses, quantile = model.sample(key, (stored,)), jax.jit(lambda x: jnp.quantile(x, ALPHA))
    ours, sorting, partition = side_by_side(
        {
            "ours": lambda: jaxrisk.empirical_var_es(losses, ALPHA),
            "sorting": lambda: quantile(losses),
            "partition": lambda: np.partition(np.asarray(losses), int(stored * ALPHA)),
        },
        max(1, rounds // 3),
    ).values()
    print(
        f"\nOn {stored:,} stored values: empirical_var_es {ours:.3f} s, "
        f"jnp.quantile {sorting:.3f} s, np.partition {partition:.3f} s"
    )
    verdict("empirical_var_es over jnp.quantile", sorting / ours, least=10)
    return times


if __name__ == "__main__":
    main()
