"""Simulators in NumPy: the cost of streaming a cheap one, and two processes on a dear one."""

import math
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from scipy import stats

import jaxrisk
from examples.benchmarks.timing import print_machine, side_by_side, verdict

ALPHA = 0.99


def cheap(rng, n):
    return stats.gamma.rvs(2.0, size=n, random_state=rng)


def by_hand(n):
    losses, rank = cheap(np.random.default_rng(0), n), math.ceil(n * ALPHA) - 1
    losses.partition(rank)
    return losses[rank], losses[rank:].mean()


def put_on_a_tree(spot, steps=30, up=1.04):
    values = [max(100 - spot * up ** (2 * j - steps), 0) for j in range(steps + 1)]
    for step in range(steps - 1, -1, -1):
        held = ((a + b) / 2 for a, b in zip(values, values[1:], strict=False))  # noqa: RUF007
        values = [max(x, 100 - spot * up ** (2 * j - step)) for j, x in enumerate(held)]
    return values[0]


def dear(rng, n):
    return [put_on_a_tree(spot) for spot in (100 * np.exp(rng.normal(0, 0.1, n))).tolist()]


def run(simulate, n, executor=None):
    model = jaxrisk.Model.from_numpy_sampler(simulate)
    return jaxrisk.var_es(model, ALPHA, key=jax.random.key(0), n=n, executor=executor)


def peak_mebibytes(n):
    tracemalloc.start()
    run(cheap, n)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main(n=2**24, priced=2**15, rounds=5):
    print_machine()
    rivals = {"ours": lambda: run(cheap, n), "by hand": lambda: by_hand(n)}
    ours, theirs = side_by_side(rivals, rounds).values()
    verdict("a gamma sampler, over drawing and partitioning by hand", theirs / ours, least=0.9)
    peaks = [peak_mebibytes(size) for size in (n // 8, n)]
    print(f"NumPy's peak: {peaks[0]:.1f} MiB at {n // 8:,} draws, and {peaks[1]:.1f} MiB at {n:,}")

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rivals = {"one": lambda: run(dear, priced), "two": lambda: run(dear, priced, pool)}
        one, two = side_by_side(rivals, rounds).values()
    verdict("a pricer in pure Python, two processes over one", one / two, least=1.7)
    return peaks


if __name__ == "__main__":
    main()
