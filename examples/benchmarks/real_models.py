"""`var_es` on six models that people run, beside Numba and vectorised C on all cores, and NumPy.

Each rival draws its losses and partitions them. With `--chart PATH` the ratios are drawn too.
"""

import argparse
import functools

import jax
import numpy as np

import jaxrisk
from examples.benchmarks._other_models import one_normal
from examples.benchmarks._six_models import CASES, in_threads
from examples.benchmarks._vectorised import simulator_of
from examples.benchmarks.timing import print_machine, side_by_side, verdict

ALPHA, NUMPY_BLOCK = 0.99, 2**14


def by_partition(losses):
    rank = int(np.ceil(len(losses) * ALPHA)) - 1
    losses.partition(rank)
    return losses[rank], losses[rank:].mean()


def rivals_of(name, n=None):
    case, in_c = CASES[name](), simulator_of(name)
    n = n or case.n
    with_numba, rng = in_threads(case.with_numba), np.random.default_rng(0)

    def with_numpy():
        blocks = (case.with_numpy(rng, min(n, NUMPY_BLOCK)) for _ in range(0, n, NUMPY_BLOCK))
        return by_partition(np.concatenate(list(blocks)))

    return {
        "jaxrisk": lambda: jaxrisk.var_es(case.model, ALPHA, key=jax.random.key(0), n=n),
        "Numba": lambda: by_partition(with_numba(n)),
        "NumPy": with_numpy,
    } | ({"C": lambda: by_partition(in_c(n))} if in_c else {})


def draw_chart(times, path):
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
    for place, who in enumerate(("jaxrisk", "Numba", "NumPy")):
        speeds = [row["NumPy"] / row[who] for row in times.values()]
        bars = ax.barh(np.arange(len(times)) + 0.27 * (place - 1), speeds, 0.27, label=who)
        ax.bar_label(
            bars, [f"{1000 * row[who]:,.0f} ms" for row in times.values()], padding=3, fontsize=8
        )
    ax.set_yticks(range(len(times)), list(times))
    ax.set(xlabel="speed, over that of NumPy", xlim=(0, 1.12 * ax.get_xlim()[1]))
    ax.invert_yaxis()
    ax.legend()
    plt.savefig(path, dpi=110)


def main(n=None, names=tuple(CASES), rounds=7, chart=None):
    print_machine()
    times = {}
    for name in names:
        times[name] = row = side_by_side(rivals_of(name, n), rounds)
        print(f"{name}: " + ", ".join(f"{who} {1000 * t:,.0f} ms" for who, t in row.items()))
        verdict("  over Numba", row["Numba"] / row["jaxrisk"], least=1.2)
    ratios = [row["Numba"] / row["jaxrisk"] for row in times.values()]
    verdict("geometric mean over Numba", np.exp(np.mean(np.log(ratios))), least=2)

    if ratios := [row["C"] / row["jaxrisk"] for row in times.values() if "C" in row]:
        verdict("geometric mean over vectorised C", np.exp(np.mean(np.log(ratios))), least=0.5)

    key, models = jax.random.key(0), {names[0]: CASES[names[0]]().model, "one normal": one_normal()}
    for name, model in models.items():
        runs = {
            len(levels): functools.partial(jaxrisk.var_es, model, levels, key=key, n=n or 2**22)
            for levels in ([ALPHA], np.linspace(0.9, 0.999, 100))
        }
        one, hundred = side_by_side(runs, rounds).values()
        verdict(f"100 levels over one, on {name}", hundred / one, most=3)
    if chart:
        draw_chart(times, chart)
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chart")
    main(chart=parser.parse_args().chart)
