"""All the devices beside one of them, and what a bar and a checkpoint cost."""

import functools
import pathlib
import tempfile

import jax

import jaxrisk
from examples.benchmarks.families import ALPHA, basket, members, option
from examples.benchmarks.timing import print_machine, side_by_side, verdict
from jaxrisk import Model, noise, systemic


def one_normal():
    return Model(lambda x: 0.5 * (x * x - 1), noise.Normal())


CALLS = {
    "var_es, one normal": lambda n, **where: jaxrisk.var_es(one_normal(), ALPHA, n=4 * n, **where),
    "var_es, five stocks": lambda n, **where: jaxrisk.var_es(basket(), ALPHA, n=n, **where),
    "nested_var_es": lambda n, **where: jaxrisk.nested_var_es(
        option(), ALPHA, n=n // 16, n_inner=64, **where
    ),
    "conditional_var_es": lambda n, **where: jaxrisk.conditional_var_es(
        basket, [0.2] * 64, ALPHA, n=n // 64, **where
    ),
    "shortfall_allocation": lambda n, **where: systemic.shortfall_allocation(
        members(), systemic.ExponentialLoss(), n=n // 2, **where
    ),
}


def main(n=2**24, names=tuple(CALLS), rounds=7, watched=True):
    mesh = jaxrisk.all_devices()
    print_machine()
    key, gains = jax.random.key(0), []
    for name in names:
        run = functools.partial(CALLS[name], n, key=key)
        one, many = side_by_side({1: run, 2: functools.partial(run, mesh=mesh)}, rounds).values()
        gains.append(one / many)
        verdict(f"{name}, {mesh.size} devices over one", gains[-1], least=1.3)
    if watched:
        with tempfile.TemporaryDirectory() as folder:
            path = pathlib.Path(folder) / "run.jaxrisk"
            run = functools.partial(CALLS[names[0]], 3 * n, key=key)

            def saving():
                path.unlink(missing_ok=True)
                return run(progress=True, checkpoint=jaxrisk.Checkpoint(path, every=0.5))

            plain, slowed = side_by_side({1: run, 2: saving}, rounds).values()
        print(f"A bar and two saves a second take {slowed / plain:.2f} times as long.")
    return gains


if __name__ == "__main__":
    main()
