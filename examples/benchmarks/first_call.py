"""The wait for a first answer, at 2^18 draws. Each group of rows runs in a fresh process."""

import multiprocessing

import jax
import jax.numpy as jnp

import jaxrisk
from examples.benchmarks._six_models import CASES
from examples.benchmarks.timing import print_machine, seconds, verdict
from jaxrisk import cases, methods, noise

ALPHA, BLOCK = 0.99, 2**12


def of_models(names, n):
    """For each model in turn: its first `var_es`, and the first bare block of its draws."""
    key, rows = jax.block_until_ready(jax.random.key(0)), []
    jax.jit(jnp.sin)(jnp.ones(3))
    for name in names:
        model = CASES[name]().model
        first = seconds(lambda model=model: jaxrisk.var_es(model, ALPHA, key=key, n=n))
        block = jax.jit(lambda key, model=model: model.sample(key, (BLOCK,)))
        rows.append((first, seconds(lambda block=block: block(key))))
    return rows


def basket(scale=0.2):
    return jaxrisk.Model(lambda x: 5 - jnp.exp(scale * x).sum(), noise.Normal(5))


def by(method, model=basket):
    return lambda key, n: jaxrisk.var_es(model(), ALPHA, key=key, n=n, method=method)


def option():
    return cases.NestedOption().model()


CALLS = {
    "a gradient": lambda key, n: jax.grad(
        lambda scale: jaxrisk.var_es(basket(scale), ALPHA, key=key, n=n).es
    )(0.2),
    "Importance": by(methods.Importance()),
    "Nested": by(methods.Nested(n_inner=16), option),
    "Regression": by(methods.Regression(), option),
    "Multilevel": by(methods.Multilevel(), option),
}


def of_call(name, n):
    key = jax.block_until_ready(jax.random.key(0))
    return seconds(lambda: CALLS[name](key, n))


def afresh(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main(n=2**18, names=tuple(CASES), calls=tuple(CALLS)):
    rows = afresh(of_models, names, n)
    for place, (name, (first, block)) in enumerate(zip(names, rows, strict=True)):
        print(f"{name}: {first:.2f} s, where a block alone takes {block:.2f} s")
        verdict("  ratio", first / block, most=2.5 if place else 5)
    for name in calls:
        verdict(f"{name}, first in its process, seconds", afresh(of_call, name, n), most=3.5)
    print()
    print_machine()
    return rows


if __name__ == "__main__":
    main()
