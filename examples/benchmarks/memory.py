"""The peak memory that a call adds to a fresh process, compilation included. Linux only."""

import multiprocessing
import pathlib
import re
import time

import jax
import jax.numpy as jnp

import jaxrisk
from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import Model, noise


def one_normal(key, n):
    return jaxrisk.var_es(Model(lambda x: x, noise.Normal()), 0.975, key=key, n=n)


def scenarios(key, n):
    def model_at(scale):
        return Model(lambda x: scale * x, noise.Normal())

    return jaxrisk.conditional_var_es(model_at, jnp.linspace(1, 2, 2048), 0.975, key=key, n=n)


def wide(key, n):
    return jaxrisk.var_es(Model(jnp.sum, noise.Normal(1000)), 0.975, key=key, n=n)


def gradient(key, n):
    def es(weights):
        return jaxrisk.var_es(
            Model(lambda x: weights @ x, noise.Normal(1000)), 0.975, key=key, n=n
        ).es

    return jax.grad(es)(jnp.ones(1000))


RUNS = (
    ("one normal", one_normal, 2**22),
    ("one normal", one_normal, 2**30),
    ("2,048 scenarios", scenarios, 2**18),
    ("1,000 dimensions", wide, 2**20),
    ("gradient by 1,000 weights", gradient, 2**17),
    ("gradient by 1,000 weights", gradient, 2**21),
)


def kibibytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())[1])


def measure(function, n):
    key = jax.block_until_ready(jax.random.key(0))
    before, start = kibibytes("VmRSS"), time.perf_counter()
    jax.block_until_ready(function(key, n))
    added = kibibytes("VmHWM") - before
    return added / 1024, time.perf_counter() - start


def main(runs=RUNS):
    print_machine()
    peaks = []
    for name, function, n in runs:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            added, took = pool.apply(measure, (function, n))
        verdict(f"{name}, n = {n:,} in {took:.0f} s, MiB added", added, most=500)
        peaks.append(added)
    return peaks


if __name__ == "__main__":
    main()
