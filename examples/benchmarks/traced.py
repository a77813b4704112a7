"""`var_es` inside the user's `jit` beside the plain call, on a dozen models; and a short call."""

import functools

import jax

import jaxrisk
from examples.benchmarks._other_models import OTHER_MODELS, one_normal
from examples.benchmarks._six_models import CASES
from examples.benchmarks.timing import print_machine, side_by_side, verdict

ALPHA, SHORT_RUN = 0.99, 1024


def model_and_draws(name):
    if name in CASES:
        return CASES[name]()[:2]
    make, n = OTHER_MODELS[name]
    return make(), n


def estimate(model, n, key):
    return jaxrisk.var_es(model, ALPHA, key=key, n=n)


def main(n=None, names=(*CASES, *OTHER_MODELS), rounds=5):
    print_machine()
    key, ratios = jax.random.key(0), []
    for name in names:
        model, draws = model_and_draws(name)
        run = functools.partial(estimate, model, n or draws)
        calls = {"plain": functools.partial(run, key), "jit": functools.partial(jax.jit(run), key)}
        plain, inside = side_by_side(calls, rounds).values()
        ratios.append(inside / plain)
        print(f"{name}: plain {1000 * plain:.0f} ms, inside jit {1000 * inside:.0f} ms")
        verdict("  ratio", ratios[-1], most=2)
    short = {"short": functools.partial(estimate, one_normal(), SHORT_RUN, key)}
    seconds = side_by_side(short, 10 * rounds)["short"]
    verdict(f"a warm call of {SHORT_RUN:,} draws, ms", 1000 * seconds, most=3)
    return ratios


if __name__ == "__main__":
    main()
