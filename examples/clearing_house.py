"""The clearing house of Barrera et al. (2018): its Tables 1 and 2, and its Figure 1.

Figures are in basis points of a leg. Pass --paper for the paper's sizes, which take many hours on
a CPU. It needs Matplotlib and tqdm.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxrisk
from jaxrisk import capital, cases, plot

LEVELS = (0.85, 0.955, 0.99)
# The paper's ES at the three levels and its KVA at 85%, from its longest chains.
PAPER = {
    "no CVA terms": ((287.85, 849.12, 2327.45), 54.89),
    "explicit": ((200.12, 849.12, 2327.45), 23.57),
    "nested": ((206.05, 849.12, 2327.45), 25.08),
    "regressed": ((209.37, 849.12, 2327.45), 28.76),
}


def margins(n_scenarios, n, step, levels, names):
    prompt = cases.ClearingHouse()
    delayed = cases.ClearingHouse(booking_delay=prompt.liquidation)
    regression = {"estimator": jaxrisk.regression_var_es, "basis": prompt.basis, "n_inner": 4}
    # As an array, the switch lets the first two share one compiled program.
    variants = {
        "no CVA terms": (
            delayed,
            functools.partial(delayed.model_at, cva_terms=jnp.array(False)),
            {},
        ),
        "explicit": (prompt, functools.partial(prompt.model_at, cva_terms=jnp.array(True)), {}),
        "nested": (prompt, prompt.nested_model_at, {"n_inner": 32}),
        "regressed": (prompt, prompt.nested_model_at, regression),
    }
    results = {}
    for name in tqdm(names, desc="variants"):
        house, model_at, options = variants[name]
        margin = capital.risk_margin(
            model_at,
            house.state_at,
            levels,
            hurdle=0.1,
            horizon=house.maturity,
            discount=house.discount,
            times=np.arange(0, house.maturity, step),
            key=jax.random.key(0),
            n_scenarios=n_scenarios,
            n=n,
            **options,
        )
        results[name] = jax.block_until_ready(margin)
    return results


def print_row(name, level, value, result, index, paper):
    stderr, bias, status = (
        np.asarray(x)[index] for x in (result.stderr, result.bias, result.status)
    )
    figures = f"{np.asarray(value)[index]:9.2f}{stderr:8.2f}{bias:8.2f}{paper:9.2f}"
    print(f"{name:13}{level:6.1%}{figures}  {jaxrisk.Status(status).name.lower()}")


def main(
    n_scenarios=32, n=2**12, step=0.5, levels=LEVELS, names=tuple(PAPER), path="clearing_house.png"
):
    results = margins(n_scenarios, n, step, levels, names)
    heading = f"{'':13}{'level':>6}{'ours':>9}{'stderr':>8}{'bias':>8}{'paper':>9}  status"
    # All scenarios start from one state, so the first date's mean pools their chains.
    print(f"\nTable 1: ES over the first year\n{heading}")
    for i, level in enumerate(levels):
        for name, margin in results.items():
            print_row(name, level, margin.profile.mean, margin.profile, (0, i), PAPER[name][0][i])
    print(f"\nTable 2: KVA\n{heading}")
    for name, margin in results.items():
        print_row(name, levels[0], margin.value, margin, 0, PAPER[name][1])

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharey=True, layout="constrained")
    for ax, (name, margin) in zip(axes.flat, results.items(), strict=False):
        plot.capital(margin.profile, ax, level=0).set_title(name)
    figure.savefig(path, dpi=120)
    plt.close(figure)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="1,024 scenarios of 500,000 draws")
    main(1024, 500_000) if parser.parse_args().paper else main()
