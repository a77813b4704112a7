"""The Gaussian toy of Barrera et al. (2022), with their Tables 2 to 5 beside one default fit.

Errors are divided by the spread of the true figure. The paper calls its errors RMSE, but they are
probably mean squares (see docs/learning.md), so both are printed. `--published EPOCHS` also runs
its own methods; it used 2,000 epochs, which take hours on a CPU.
"""

import argparse
import time

import jax
import numpy as np

from jaxrisk import cases, learn

LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
PAPER_VAR = {
    "multi-alpha (I)": (0.018, 0.023, 0.029, 0.039, 0.060, 0.151),
    "multi-alpha (II)": (0.019, 0.024, 0.031, 0.042, 0.065, 0.161),
    "multi-alpha (III)": (0.025, 0.029, 0.037, 0.043, 0.051, 0.061),
    "single alpha": (0.016, 0.021, 0.032, 0.044, 0.062, 0.612),
}
PAPER_ES = {
    "multi-alpha (I)": (0.022, 0.025, 0.031, 0.037, 0.068, 1.900),
    "multi-alpha (II)": (0.023, 0.026, 0.032, 0.041, 0.082, 2.382),
    "multi-alpha (III)": (0.030, 0.036, 0.043, 0.050, 0.057, 0.126),
    "single alpha": (0.021, 0.025, 0.034, 0.045, 0.062, 0.536),
    "network, true VaR": (0.034, 0.041, 0.054, 0.076, 0.106, 0.408),
}
PAPER_TWINS = {"best": (0.00343, 0.00157, 0.00046, 0.00024, 0.00008, 0.00003)}
PAPER_CROSSINGS = {"multi-alpha (I)": 4e-6, "(II)": 1.6e-5, "(III)": 4.6e-4, "single alpha": 0.11}
METHODS = {"(I)": "penalty", "(II)": "plain", "(III)": "increments"}


def mean_squares(case, fits, x):
    """The errors of VaR and of ES at each level, given a fit for each level."""
    ours = np.array([fit.var_es(x, alpha) for fit, alpha in zip(fits, LEVELS, strict=True)])
    truth = np.array([case.exact(x, alpha) for alpha in LEVELS])
    return (np.mean((ours - truth) ** 2, axis=-1) / truth.var(axis=-1)).T


def published(x, y, key, epochs):
    options = {"key": key, "epochs": epochs, "progress": True}
    for name, method in METHODS.items():
        fit = learn.multi_level_var_es(x, y, (0.85, 0.999), method=method, **options)
        yield f"multi-alpha {name}", [fit] * len(LEVELS)
    yield "single alpha", [learn.two_step_var_es(x, y, alpha, **options) for alpha in LEVELS]


def print_table(title, paper, ours, digits=4):
    print(f"\n{title:<46}" + "".join(f"{alpha:>9}" for alpha in LEVELS))
    for name, row in ({f"paper, {name}": row for name, row in paper.items()} | ours).items():
        print(f"  {name:<44}" + "".join(f"{cell:9.{digits}f}" for cell in row))


def main(n=2**19, columns=25, published_epochs=0, seed=0, **options):
    case_key, train_key, test_key, key = jax.random.split(jax.random.key(seed), 4)
    case = cases.GaussianToy.draw(case_key, columns)
    x, y, _ = jax.block_until_ready(case.sample(train_key, n))
    new, y1, y2 = case.sample(test_key, n)

    start = time.perf_counter()
    fit = learn.fit_var_es_curve(x, y, (0.85, 0.999), key=key, progress=True, **options)
    seconds = time.perf_counter() - start
    print(f"{fit}\nOne fit took {seconds:.0f} s, compiling included.")

    fits = {"default": [fit] * len(LEVELS)}
    if published_epochs:
        fits |= dict(published(x, y, key, published_epochs))
    errors = {name: mean_squares(case, by_level, new) for name, by_level in fits.items()}
    for i, (title, paper) in enumerate(
        {"Table 2: VaR": PAPER_VAR, "Table 5: ES": PAPER_ES}.items()
    ):
        squares = {f"ours, {name}, mean square": error[i] for name, error in errors.items()}
        print_table(
            title, paper, squares | {"ours, default, its root": errors["default"][i] ** 0.5}
        )

    twins = [learn.twin_validate(fit, new, y1, y2, alpha) for alpha in LEVELS]
    bounds = np.array([twin.interval().coverage_error[1] for twin in twins])
    ours = {"ours, default, mean square": bounds**2, "ours, default, its root": bounds}
    print_table("Table 3: upper bound on the coverage error", PAPER_TWINS, ours, digits=6)

    print("\nTable 4: the share of states where the VaR at 99.9% is under that at 99.5%")
    print("  paper:", ", ".join(f"{name} {share:g}" for name, share in PAPER_CROSSINGS.items()))
    for name, (*_, lower, higher) in fits.items():
        print(f"  ours, {name}: {np.mean(higher.var(new, 0.999) < lower.var(new, 0.995)):g}")
    return errors["default"], seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--published", type=int, default=0, metavar="EPOCHS")
    main(published_epochs=parser.parse_args().published)
