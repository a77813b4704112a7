"""The figures of Crépey, Frikha and Louzi (2024): weak error, and cost against error.

Cost is counted in cash flows, where the paper has seconds. Pass "swap" for their second case.
"""

import functools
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


def main(name="option", halvings=4, runs=40, n=2**19, path="multilevel.png"):
    case, alpha, largest, (outer, inner) = CASES[name]
    model, truth = case.model(), np.array(case.exact(alpha))
    figure, ((weak, table), costs) = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
    weak_error(weak, model, alpha, truth, n, [inner // k for k in (8, 4, 2, 1)])
    example = jaxrisk.multilevel_var_es(model, alpha, key=jax.random.key(0), rmse=largest / 8)
    plot.levels(example, table).set_title("One multilevel run")

    keys = jax.random.split(jax.random.key(1), runs)

    @functools.cache
    def exact(finer):
        sizes = {"n": outer * finer**2, "block_size": 2048}
        return [jaxrisk.var_es(case.exact_model(), alpha, key=key, **sizes) for key in keys]

    @functools.cache
    def nested(finer):
        # It is too slow to follow the others to the end.
        sizes = {"n": outer * finer**2 // 16, "n_inner": inner * finer // 4, "block_size": 2048}
        return [jaxrisk.nested_var_es(model, alpha, key=key, **sizes) for key in keys]

    def multilevel(finer, focus):
        aim = {"rmse": largest / finer, "focus": focus}
        return [jaxrisk.multilevel_var_es(model, alpha, key=key, **aim) for key in keys]

    slopes = {}
    for ax, focus, label, value in zip(costs, ("var", "es"), ("VaR", "ES"), truth, strict=True):
        planned = functools.partial(multilevel, focus=focus)
        for scheme, runs_at in {"exact": exact, "nested": nested, "multilevel": planned}.items():
            each = [runs_at(2**k) for k in range(halvings + 1)]
            cost = np.mean([[run.cost for run in row] for row in each], axis=1)
            figures = np.array([[getattr(run, focus) for run in row] for row in each])
            error = np.sqrt(np.mean((figures - value) ** 2, axis=1))
            # The error is the noisy one of the two, so it is regressed on the cost.
            slope = 1 / np.polyfit(np.log(cost), np.log(error), 1)[0]
            slopes[label, scheme] = slope
            print(f"{label:3} {scheme:10} slope {slope:.2f}", flush=True)
            ax.loglog(error, cost, "o-", label=f"{scheme}, slope {slope:.2f}")
        ax.set(xlabel="root mean square error", ylabel="cash flows", title=label)
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=120)
    plt.close(figure)
    return slopes


if __name__ == "__main__":
    main(*sys.argv[1:2])
