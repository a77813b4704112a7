"""The default learner against the paper on its toy, and against LightGBM on three other models.

Errors are root mean squares over the spread of the true VaR, on fresh states. LightGBM gets a grid
of tree sizes, each stopped on a held-out tenth, and is credited with the one nearest the truth.
"""

import argparse
import time

import jax
import lightgbm
import numpy as np

from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import cases, learn

LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
PAPER_BEST = {
    "VaR": (0.016, 0.021, 0.029, 0.039, 0.051, 0.061),
    "ES": (0.021, 0.025, 0.031, 0.037, 0.057, 0.126),
}
CASES = (cases.InsuranceClaims(), cases.TradingDesk(), cases.OperationalLosses())
# The most leaves in a tree, and the fewest rows in a leaf.
TREES = ((4, 200), (8, 50), (8, 500), (31, 200))


def boosted(x, y, alpha, leaves, leaf_rows):
    settings = {"objective": "quantile", "alpha": alpha, "learning_rate": 0.05, "verbose": -1}
    settings |= {"num_leaves": leaves, "min_data_in_leaf": leaf_rows}
    held = len(x) // 10
    return lightgbm.train(
        settings,
        lightgbm.Dataset(x[held:], y[held:]),
        num_boost_round=3000,
        valid_sets=[lightgbm.Dataset(x[:held], y[:held])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )


def against_lightgbm(case, n, alpha, seed, trees=TREES, **options):
    train_key, test_key, key = jax.random.split(jax.random.key(seed), 3)
    x, y, _ = map(np.asarray, case.sample(train_key, n))
    new = np.asarray(case.sample(test_key, n)[0])[: 2**15]
    var, es = map(np.asarray, case.exact(new, alpha))

    def error(figure, truth):
        return np.sqrt(np.mean((np.asarray(figure) - truth) ** 2)) / truth.std()

    start = time.perf_counter()
    fit = learn.fit_var_es(x, y, alpha, key=key, **options)
    middle = time.perf_counter()
    models = [boosted(x, y, alpha, *tree) for tree in trees]
    end = time.perf_counter()
    ours, theirs = error(fit.var(new), var), min(error(m.predict(new), var) for m in models)
    print(
        f"{type(case).__name__}, {n:,} rows, {alpha:.1%}: ours {ours:.3f} "
        f"(ES {error(fit.es(new), es):.3f}, ok {fit.ok}) in {middle - start:.0f} s; "
        f"LightGBM {theirs:.3f} in {end - middle:.0f} s for {len(trees)} settings"
    )
    verdict("  ratio of the errors", ours / theirs, most=0.6)
    verdict("  ratio of the times", (middle - start) / (end - middle), most=1.5)
    return ours / theirs


def against_the_paper(seed=0, rows=2**19, columns=25, **options):
    case_key, train_key, test_key, key = jax.random.split(jax.random.key(seed), 4)
    case = cases.GaussianToy.draw(case_key, columns)
    x, y, _ = jax.block_until_ready(case.sample(train_key, rows))
    new = case.sample(test_key, rows)[0]
    start = time.perf_counter()
    fit = learn.fit_var_es_curve(x, y, (0.85, 0.999), key=key, **options)
    seconds = time.perf_counter() - start
    ours, truth = (np.array([f(new, alpha) for alpha in LEVELS]) for f in (fit.var_es, case.exact))
    errors = (np.mean((ours - truth) ** 2, axis=-1) / truth.var(axis=-1)).T
    for error, (name, best) in zip(errors, PAPER_BEST.items(), strict=True):
        verdict(f"{name}: largest mean square over the paper's best", max(error / best), most=0.5)
    verdict("Seconds", seconds, most=120)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("toy", "lightgbm"))
    parser.add_argument("--rows", type=int, default=2**17, help="for the LightGBM comparison")
    parser.add_argument("--alpha", type=float, default=0.975, help="likewise")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_machine()
    if arguments.only != "lightgbm":
        against_the_paper(seed=arguments.seed)
    if arguments.only != "toy":
        for case in CASES:
            against_lightgbm(case, arguments.rows, arguments.alpha, arguments.seed)
