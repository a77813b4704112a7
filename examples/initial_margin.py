"""Dynamic initial margin on a hundred swaps in ten economies, after Barrera et al. (2022).

It learns the margin by the paper's four methods and by the default, checks them against nested
simulation, prints the paper's Tables 6 to 8 beside ours, and draws its Figure 1. Errors are mean
squares over the variance of the benchmark. Times are CPU seconds, summed over the cores.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import capital, cases, plot

LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
# Each method's `learner`, and the `alpha` of each of its margins.
METHODS = {
    "multi-alpha (I)": ("penalty", [(0.85, 0.9999)]),
    "multi-alpha (II)": ("plain", [(0.85, 0.9999)]),
    "multi-alpha (III)": ("increments", [(0.85, 0.999)]),
    "single alpha": ("single", LEVELS),
    "default": ("default", [(0.85, 0.999)]),
}
# By time, method and level.
PAPER = {
    2.5: (
        (0.056, 0.058, 0.065, 0.109, 0.160, 0.265),
        (0.056, 0.057, 0.066, 0.107, 0.155, 0.261),
        (0.074, 0.116, 0.133, 0.102, 0.185, 0.128),
        (0.065, 0.066, 0.056, 0.070, 0.074, 0.134),
    ),
    5.0: (
        (0.069, 0.061, 0.072, 0.131, 0.166, 0.204),
        (0.069, 0.062, 0.072, 0.127, 0.162, 0.212),
        (0.068, 0.066, 0.065, 0.067, 0.123, 0.150),
        (0.066, 0.060, 0.057, 0.070, 0.095, 0.165),
    ),
    7.5: (
        (0.072, 0.073, 0.095, 0.122, 0.119, 0.292),
        (0.070, 0.071, 0.091, 0.118, 0.118, 0.296),
        (0.086, 0.079, 0.089, 0.090, 0.118, 0.157),
        (0.061, 0.061, 0.068, 0.082, 0.088, 0.119),
    ),
}
PAPER_SIZE = {"paths": 2**22, "outer": 2**14, "inner": 2**18, "every": 1, "runs": 1}
DRAWN_LEVELS = (0.9, 0.99, 0.999)
MOST_ROWS_KEPT = 2**23


def timed(function, *args, **options):
    start = time.process_time()
    result = jax.block_until_ready(function(*args, **options))
    return result, time.process_time() - start


def nested_margin(book, date, states, key, inner):
    # As an array, a new date compiles nothing.
    model_at = functools.partial(book.model_at, jnp.int32(date))
    return jaxrisk.conditional_var_es(model_at, states, LEVELS, key=key, n=inner, keep_state=False)


def learnt(method, rows_at, times, key, batch_size):
    """For each level, the margin that answers there."""
    learner, alphas = method
    options = {"learner": learner, "times": times, "key": key}
    if learner != "default":
        options["batch_size"] = batch_size
    margins = [capital.initial_margin(rows_at, alpha=alpha, **options) for alpha in alphas]
    return dict(zip(LEVELS, margins * (len(LEVELS) // len(margins)), strict=True))


def mean_squares(margins, years, states, nested):
    """The benchmark's noise adds to them, and is not taken off."""
    ours = np.stack([margins[alpha].at(years).var(states, alpha) for alpha in LEVELS], axis=1)
    return np.mean((ours - np.asarray(nested.var)) ** 2, 0) / np.var(nested.var, 0)


def print_table(years, errors, printed, nested):
    def cells(values):
        pairs = zip(np.median(values, 0), np.ptp(values, 0), strict=True)
        return [f"{median:.3f} ({span:.3f})" for median, span in pairs]

    rows, printed = [], dict(zip(METHODS, printed, strict=False))
    for name, values in errors.items():
        if name in printed:
            rows.append((name, "paper", *printed[name]))
        rows.append(("" if name in printed else name, "ours", *cells(values)))
    noise = np.mean(np.square(nested.var_stderr), 0) / np.var(nested.var, 0)
    rows.append(("the benchmark's noise", "", *(f"{x:.4f}" for x in noise)))
    print(f"\nAt {years:g} years: the median over the runs, and their range\n")
    for row in [("Method", "By", *LEVELS), ["---"] * (2 + len(LEVELS)), *rows]:
        print(f"| {' | '.join(map(str, row))} |")


def draw(figure, margins, unseen, benchmarks):
    shape = len(margins), len(DRAWN_LEVELS)
    _, axes = plt.subplots(
        *shape, figsize=(11, 2.4 * len(margins)), sharey="col", squeeze=False, layout="constrained"
    )
    for row, (name, by_level) in zip(axes, margins.items(), strict=True):
        for ax, alpha in zip(row, DRAWN_LEVELS, strict=True):
            plot.margin(by_level[alpha], unseen, alpha, nested=benchmarks, ax=ax)
            ax.set(title=f"{name}, {alpha:.1%}", xlabel="years", ylabel="margin")
            ax.get_legend().set_visible(ax is axes[0, 0])
    plt.savefig(figure, dpi=90)


def main(
    figure="learning-margin.png",
    paths=2**16,
    outer=2**10,
    inner=2**15,
    every=5,
    runs=3,
    seed=0,
    book=None,
    published=PAPER,
    methods=METHODS,
):
    book_key, unseen_key, nested_key, *run_keys = jax.random.split(jax.random.key(seed), 3 + runs)
    book = book or cases.SwapBook.draw(book_key)
    times = book.times[::every]
    if missed := sorted(set(published) - set(times)):
        raise ValueError(f"`every` of {every} skips the benchmarks at {missed} years.")
    # The paper takes 32 steps an epoch at each of its dates. This keeps its steps for each year.
    batch_size = max(paths // (32 * every), 64)

    def simulated(key, n):
        rows_at = book.paths(key, n)
        return lambda index: rows_at(every * index)

    unseen, states, benchmarks, nested_seconds = simulated(unseen_key, outer), {}, {}, []
    for years in published:
        index = list(times).index(years)
        states[years], key = unseen(index)[0], jax.random.fold_in(nested_key, index)
        benchmarks[years], took = timed(
            nested_margin, book, every * index, states[years], key, inner
        )
        nested_seconds.append(took)

    errors = {years: {name: [] for name in methods} for years in published}
    margins, seconds = {}, {}
    for run, (path_key, key) in enumerate(map(jax.random.split, run_keys)):
        rows_at = simulated(path_key, paths)
        if paths * len(times) <= MOST_ROWS_KEPT:
            rows_at = functools.cache(rows_at)
        for name, method in methods.items():
            margins[name], seconds[name] = timed(learnt, method, rows_at, times, key, batch_size)
            for years, nested in benchmarks.items():
                errors[years][name].append(
                    mean_squares(margins[name], years, states[years], nested)
                )
            print(f"Run {run + 1} of {runs}, {name}: {seconds[name]:,.0f} s", flush=True)
    for years, printed in published.items():
        print_table(years, errors[years], printed, benchmarks[years])

    # The quickest date is one that compiled nothing.
    whole = min(nested_seconds) / outer * paths * len(times)
    print(f"\nNested, all {paths:,} paths at {len(times)} dates would take {whole:,.0f} s.")
    draw(figure, margins, unseen, benchmarks)
    return margins, errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="the paper's sizes")
    for name in (*PAPER_SIZE, "seed"):
        parser.add_argument(f"--{name}", type=int, default=argparse.SUPPRESS)
    given = vars(parser.parse_args())
    main(**(PAPER_SIZE if given.pop("paper") else {}) | given)
