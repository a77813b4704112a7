"""The figures of Crépey, Frikha and Louzi (2024): weak error, and cost against error.

Cost is counted in cash flows, where the paper has seconds. Pass "swap" for their second case.
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import cases, plot

# The case, its level, the largest error asked for, and the nested scheme's counts at that error.
CASES = {
    "option": (cases.NestedOption(), 0.975, 0.08, (15_000, 72)),
    "swap": (cases.NestedSwap(), 0.85, 16.0, (800, 320)),
}


def weak_error(ax, model, alpha, truth, n, counts):
    runs = [
        jaxrisk.nested_var_es(model, alpha, key=jax.random.key(0), n=n, n_inner=k, block_size=2048)
        for k in counts
    ]
    for i, (label, name) in enumerate((("VaR", "var"), ("ES", "es"))):
        values, stderrs, biases = np.array(
            [[getattr(run, name + part) for run in runs] for part in ("", "_stderr", "_bias")]
        )
        steps = 1 / np.array(counts)
        ax.errorbar(steps, values - truth[i], 1.96 * stderrs, fmt="o", color=f"C{i}", label=label)
        ax.plot(steps, biases, "--", color=f"C{i}", label=f"{label}, the run's own estimate")
    ax.set(xlabel="1 / inner draws", ylabel="bias", title="Weak error", xlim=0)
    ax.legend(fontsize="small")


def cost_and_error(estimate_at, focus, truth, runs):
    each = [estimate_at(key) for key in jax.random.split(jax.random.key(1), runs)]
    errors = np.array([getattr(estimate, focus) for estimate in each]) - truth
    return np.mean([estimate.cost for estimate in each]), np.sqrt(np.mean(errors**2))


def main(name="option", halvings=3, runs=40, n=2**19, path="multilevel.png"):
    case, alpha, largest, (outer, inner) = CASES[name]
    model, truth = case.model(), np.array(case.exact(alpha))
    figure, ((weak, table), costs) = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    weak_error(weak, model, alpha, truth, n, [inner // k for k in (8, 4, 2, 1)])
    example = jaxrisk.multilevel_var_es(model, alpha, key=jax.random.key(0), rmse=largest / 8)
    plot.levels(example, table).set_title("One multilevel run")

    def exact(key, finer, focus):
        return jaxrisk.var_es(
            case.exact_model(), alpha, key=key, n=outer * finer**2, block_size=2048
        )

    def nested(key, finer, focus):
        counts = {"n": outer * finer**2, "n_inner": inner * finer}
        return jaxrisk.nested_var_es(model, alpha, key=key, block_size=2048, **counts)

    def multilevel(key, finer, focus):
        return jaxrisk.multilevel_var_es(model, alpha, key=key, rmse=largest / finer, focus=focus)

    slopes = {}
    for ax, focus, label, value in zip(costs, ("var", "es"), ("VaR", "ES"), truth, strict=True):
        for scheme in (exact, nested, multilevel):
            # The nested scheme is too slow to follow the others to the end.
            finers = 2.0 ** np.arange(halvings + (1 if scheme is nested else 2))
            finers = finers / 2 if scheme is nested else finers
            cost, error = np.transpose(
                [
                    cost_and_error(lambda key: scheme(key, finer, focus), focus, value, runs)  # noqa: B023
                    for finer in finers
                ]
            )
            # The error is the noisy one of the two, so it is regressed on the cost.
            slope = 1 / np.polyfit(np.log(cost), np.log(error), 1)[0]
            slopes[label, scheme.__name__] = slope
            print(f"{label:3} {scheme.__name__:10} slope {slope:.2f}", flush=True)
            ax.loglog(error, cost, "o-", label=f"{scheme.__name__}, slope {slope:.2f}")
        ax.set(xlabel="root mean square error", ylabel="cash flows", title=label)
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=120)
    plt.close(figure)
    return slopes


if __name__ == "__main__":
    main(*sys.argv[1:2])
