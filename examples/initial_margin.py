"""Dynamic initial margin on a hundred swaps in ten economies, after Barrera et al. (2022).

It learns the margin at 100 dates, checks it against nested simulation and by twin validation,
prints the paper's Tables 6 to 8 beside ours, and draws its Figure 1. Errors are divided by the
spread of the benchmark. The paper calls its errors RMSE, but they are probably mean squares (see
docs/learning.md), so both are printed. Times are CPU seconds, summed over the cores.
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import jaxrisk
from jaxrisk import capital, cases, learn, plot

LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
# By time: at each level, the least error of the paper's four methods.
PAPER_BEST = {
    2.5: (0.056, 0.057, 0.056, 0.070, 0.074, 0.128),
    5.0: (0.066, 0.060, 0.057, 0.067, 0.095, 0.150),
    7.5: (0.061, 0.061, 0.068, 0.082, 0.088, 0.119),
}
PAPER_SIZE = {"paths": 2**22, "outer": 2**14, "inner": 2**18, "twins": 2**22}


def timed(function, *args, **options):
    start = time.process_time()
    result = jax.block_until_ready(function(*args, **options))
    return result, time.process_time() - start


def nested_margin(book, date, states, key, inner):
    # As an array, a new date compiles nothing.
    model_at = functools.partial(book.model_at, jnp.int32(date))
    return jaxrisk.conditional_var_es(model_at, states, LEVELS, key=key, n=inner, keep_state=False)


def error_rows(learnt, nested):
    """The benchmark's noise adds to the mean square, and is not taken off."""
    truth = np.asarray(nested.var, float)
    squares, spread = (np.asarray(learnt) - truth) ** 2, (truth - truth.mean(0)) ** 2
    variance = spread.mean(0)
    mean_square = squares.mean(0) / variance
    influence = (squares - mean_square[None] * spread) / variance
    return {
        "our mean square": mean_square,
        "its standard error": influence.std(0) / len(truth) ** 0.5,
        "the benchmark's noise in it": np.mean(np.asarray(nested.var_stderr) ** 2, 0) / variance,
        "its root": mean_square**0.5,
        "root over the mean margin": squares.mean(0) ** 0.5 / truth.mean(0),
        "share of benchmarks ok": np.mean(np.asarray(nested.ok), 0),
    }


def twin_rows(fit, states, first, second):
    twins = [learn.twin_validate(fit, states, first, second, alpha) for alpha in LEVELS]
    errors = np.array([(twin.coverage_error, twin.interval().coverage_error[1]) for twin in twins])
    errors = np.where([[bool(twin.ok)] for twin in twins], errors, np.nan)
    error, bound = errors.T / (1 - np.array(LEVELS))
    return {"twin coverage error / (1 - alpha)": error, "its upper bound; nan: too few": bound}


def print_rows(title, rows):
    print(f"\n{title:<36}" + "".join(f"{alpha:>8}" for alpha in LEVELS))
    for name, row in rows.items():
        print(f"  {name:<34}" + "".join(f"{cell:8.4f}" for cell in row))


def main(
    figure="initial_margin.png",
    paths=2**15,
    outer=2**9,
    inner=2**15,
    twins=2**16,
    every=1,
    seed=0,
    book=None,
    published=PAPER_BEST,
):
    keys = jax.random.split(jax.random.key(seed), 7)
    book = book or cases.SwapBook.draw(keys[0])
    times = book.times[::every]
    if missed := sorted(set(published) - set(times)):
        raise ValueError(f"`every` of {every} skips the benchmarks at {missed} years.")

    def simulated(key, n):
        rows_at = book.paths(key, n)
        return lambda index: rows_at(every * index)

    margin, learning = timed(
        capital.initial_margin,
        simulated(keys[1], paths),
        alpha=(0.85, 0.999),
        times=times,
        key=keys[2],
        progress=True,
    )
    print(f"{int(margin.ok.sum())} of {len(times)} dates are ok.")

    unseen, twinned = simulated(keys[3], outer), simulated(keys[4], twins)
    benchmarks, tables, seconds = {}, {}, []
    for years, best in tqdm(published.items(), desc="benchmark", unit="date"):
        index, fit = margin.times.index(years), margin.at(years)
        date = every * index
        states, key = unseen(index)[0], jax.random.fold_in(keys[5], date)
        benchmarks[years], took = timed(nested_margin, book, date, states, key, inner)
        seconds.append(took)
        tables[years] = {"the paper's best": best}
        tables[years] |= error_rows(fit.var(states, LEVELS), benchmarks[years])
        states, first = twinned(index)
        tables[years] |= twin_rows(fit, states, first, book.advance(keys[6], date, states)[1])
    for years, rows in tables.items():
        print_rows(f"At {years:g} years", rows)

    # The quickest date is one that compiled nothing.
    whole = min(seconds) / outer * paths * len(times)
    print(
        f"\nSimulating and learning {paths:,} paths at {len(times)} dates took {learning:,.0f} s."
        f"\nNested, {outer:,} paths of {inner:,} draws took {min(seconds):,.1f} s at one date, so "
        f"all paths and dates would take {whole:,.0f} s."
    )
    plot.margin(margin, unseen, (0.9, 0.99, 0.999), nested=benchmarks).figure.savefig(figure)
    return margin, tables


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="the paper's sizes")
    parser.add_argument("--every", type=int, default=1, help="learn one date in this many")
    for name in (*PAPER_SIZE, "seed"):
        parser.add_argument(f"--{name}", type=int, default=argparse.SUPPRESS)
    given = vars(parser.parse_args())
    main(**(PAPER_SIZE if given.pop("paper") else {}) | given)
