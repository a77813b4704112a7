# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Nested losses by multilevel simulation
#
# When a loss is itself a price, each outer scenario needs inner draws to value it. Too few of them
# bias VaR and ES, and enough of them are dear. Crépey, Frikha and Louzi (2024), *A multilevel
# stochastic approximation algorithm for value-at-risk and expected shortfall estimation*, run most
# scenarios cheaply and correct them with a few dear ones. Here we rerun their Algorithms 1 to
# 3 on both cases, beside the default.

# %%
# If jaxrisk is missing, it comes from SOURCE: a wheel, a checkout, or "git+" and a git URL.
# On Colab, leave SOURCE empty to be asked for the wheel.
SOURCE = ""

import builtins, importlib.util, os, subprocess, sys  # fmt: skip

import jax

if getattr(importlib.util.find_spec("jaxrisk"), "origin", None) is None:
    try:
        sources = [SOURCE] if SOURCE else importlib.import_module("google.colab").files.upload()
    except ImportError:
        raise RuntimeError("jaxrisk is not installed. Fill in SOURCE, and run again.") from None
    # The pin keeps the JAX that is here, which on Colab is built for its accelerator.
    pip = [sys.executable, "-m", "pip", "install", *sources, f"jax=={jax.__version__}"]
    if (done := subprocess.run([*pip, "matplotlib"], capture_output=True, text=True)).returncode:
        raise RuntimeError(f"pip could not install jaxrisk:\n{done.stderr}")
    importlib.invalidate_caches()

show = getattr(builtins, "display", print)  # a notebook shows a result as a table
SIZE = os.environ.get("JAXRISK_SIZE") or ("cpu" if jax.default_backend() == "cpu" else "large")
if SIZE not in ("test", "cpu", "large", "paper"):
    raise ValueError(f"JAXRISK_SIZE must be test, cpu, large or paper, got {SIZE!r}.")

# %%
import functools
import time

import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import cases, nested, plot, sa, tail

# How many of the paper's accuracies to run, the runs at each, the steps and the runs of Figure 1,
# and the most cash flows for all the runs at one point. Dearer points are left out.
points, runs, (n_bias, bias_runs), most = {
    "test": (2, 4, (2**11, 4), 1e7),
    "cpu": (5, 32, (10**6, 16), 6e9),
    "large": (5, 200, (10**6, 200), 1e12),
    "paper": (5, 200, (10**6, 200), np.inf),
}[SIZE]
ACCURACIES = 1 / 2.0 ** np.arange(5, 5 + points)
keys = jax.random.split(jax.random.key(0), runs)

# %% [markdown]
# ## The cases
#
# The paper has two, an option and a swap, and both have a closed form to measure errors by. Its
# runs start next to the answer. That and the constants K of their counts are from the authors'
# program.


# %%
def over(scale, offset):
    """The step scale / (offset + k)."""
    return sa.PowerDecay(float(scale), 1.0, float(offset))


OPTION = {
    "case": cases.NestedOption(),
    "alpha": 0.975,
    "start": (2.0, 2.9),
    "constant": {"var": 1, "es": 100},
    "moment": 11,
    "exact": {"var": over(1, 100), "es": over(0.1, 25_000)},
    "nested": {"var": over(1, 100), "es": over(0.1, 25_000)},
    # Table 1: for each accuracy, the inner draws of level 0, and the step's scale and offset.
    "multilevel": {
        "var": ((16, 2, 2500), (32, 2, 4000), (32, 0.75, 9000), (32, 0.25, 1e4), (32, 0.09, 1e4)),
        "es": ((16, 0.1, 1e4), (32, 0.1, 1e4), (32, 0.1, 1e4), (32, 0.1, 2e4), (32, 0.1, 2.5e4)),
    },
    # The default is asked for an error of this many times the accuracy.
    "unit": 4.0,
}
SWAP = {
    "case": cases.NestedSwap(),
    "alpha": 0.85,
    "start": (200.0, 330.0),
    "constant": {"var": 1, "es": 20},
    "moment": 4,
    "exact": {"var": over(100, 0), "es": over(100, 0)},
    "nested": {"var": over(50, 0), "es": over(50, 0)},
    # Table 3.
    "multilevel": {
        "var": ((8, 6, 10), (16, 20, 500), (16, 21, 1000), (16, 20, 2000), (16, 21, 3000)),
        "es": ((8, 5, 10), (16, 20, 500), (16, 20, 500), (16, 20, 750), (32, 50, 2000)),
    },
    "unit": 800.0,
}
LAST_ITERATE = {"es_step_size": over(1, 0), "average": "none"}
option, alpha = OPTION["case"], OPTION["alpha"]

# %% [markdown]
# ## One run of the default
#
# `multilevel_var_es` takes the error that you want and plans the rest. Each level doubles the inner
# draws, for fewer and fewer scenarios, and takes off about half of the bias that is left.

# %%
estimate = jaxrisk.multilevel_var_es(option.model(), alpha, key=keys[0], rmse=4 * ACCURACIES[-1])
show(estimate)
show(estimate.plan)
show(estimate.levels)
plot.levels(estimate).set_title("One multilevel run")
plt.savefig("multilevel-levels.png", dpi=90)

# %% [markdown]
# ## Figure 1: the bias of plain nesting
#
# Inner noise spreads the loss, so both figures come out too high, by an amount in proportion to
# h = 1 / inner draws. The default, `nested_var_es`, estimates its own bias from one run. The
# paper's step is so small that the VaR gets less than half way from its start to its limit.

# %%
counts, truth = np.array([10, 20, 50, 100, 200]), np.array(option.exact(alpha))
biases, own = [], []
for count in counts.tolist():
    how = {"n": n_bias, "n_inner": count}
    scheme = {"start": OPTION["start"], "step_size": over(0.1, 1e4), **LAST_ITERATE}
    run = functools.partial(nested.recursive_nested_var_es, option.model(), alpha, **how, **scheme)
    chains = jax.vmap(run)(key=keys[:bias_runs])
    biases.append(np.array([chains.var, chains.es]) - truth[:, None])
    default = jaxrisk.nested_var_es(option.model(), alpha, key=keys[0], **how)
    own.append((default.var_bias, default.es_bias))

_, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, scale, label in zip(axes, (counts**0, counts), ("bias", "bias / h"), strict=True):
    for i, name in enumerate(("VaR", "ES")):
        low, median, high = scale * np.quantile(np.array(biases)[:, i], (0.25, 0.5, 0.75), axis=1)
        bars = median - low, high - median
        ax.errorbar(1 / counts, median, bars, fmt="o", color=f"C{i}", label=f"{name}, Algorithm 2")
        by_default = scale * np.array(own)[:, i]
        ax.plot(1 / counts, by_default, "--", color=f"C{i}", label=f"{name}, default's estimate")
    ax.set(xlabel="h", ylabel=label, xlim=0)
axes[0].legend(fontsize="small")
plt.savefig("multilevel-bias.png", dpi=90)

# %% [markdown]
# ## Figures 2 and 3: cost against error
#
# With the loss in closed form, cost grows as error^-2, and with plain nesting as error^-3. The
# multilevel scheme should come between. Each function below gives the cash flows of one run, and
# the run as a function of its key.


# %%
def exact(setup, focus, point):
    n = round(setup["constant"][focus] / ACCURACIES[point] ** 2)
    how = {"n": n, "step_size": setup["exact"][focus], "start": setup["start"], **LAST_ITERATE}
    model = setup["case"].exact_model()
    return n, functools.partial(tail.recursive_var_es, model, setup["alpha"], **how)


def plainly_nested(setup, focus, point):
    inner = round(1 / ACCURACIES[point])
    n = setup["constant"][focus] * inner**2
    how = {"n": n, "n_inner": inner, "step_size": setup["nested"][focus], "start": setup["start"]}
    run = functools.partial(nested.recursive_nested_var_es, setup["case"].model(), setup["alpha"])
    return n * inner, functools.partial(run, **how, **LAST_ITERATE)


def multilevel(setup, focus, point):
    first, scale, offset = setup["multilevel"][focus][point]
    # Theorem 3.9 has the step's scale as a factor, but the paper's slopes are those without it.
    counts = nested.published_counts(
        ACCURACIES[point],
        focus=focus,
        first_inner=first,
        constant=setup["constant"][focus],
        moment=setup["moment"],
    )
    how = {"counts": counts, "step_size": over(scale, offset), "start": setup["start"]}
    run = functools.partial(nested.recursive_multilevel_var_es, setup["case"].model())
    return sum(n * k for n, k in counts), functools.partial(run, setup["alpha"], **how)


def measured(scheme, setup, focus, point):
    """The cash flows and the seconds of one run, and the figure of each. None if too dear."""
    if scheme is None:
        aim = {"rmse": setup["unit"] * ACCURACIES[point], "focus": focus}
        run = functools.partial(jaxrisk.multilevel_var_es, setup["case"].model(), setup["alpha"])
        run(key=keys[0], **aim)
        start = time.perf_counter()
        each = jax.block_until_ready([run(key=key, **aim) for key in keys])
        cost, figures = np.mean([x.cost for x in each]), [getattr(x, focus) for x in each]
    else:
        cost, run = scheme(setup, focus, point)
        if cost * runs > most:
            return None
        chains = jax.jit(jax.vmap(lambda key: getattr(run(key=key), focus))).lower(keys).compile()
        start = time.perf_counter()
        figures = chains(keys).block_until_ready()
    return cost, (time.perf_counter() - start) / runs, np.array(figures)


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


# %% [markdown]
# This is the slow cell. The paper's slopes are those of seconds, which depend on the program, so we
# fit those of cash flows too. A run's seconds are its share of all the runs side by side.

# %%
SCHEMES = {
    "nested, Algorithm 2": plainly_nested,
    "multilevel, Algorithm 3": multilevel,
    "exact, Algorithm 1": exact,
    "default": None,
}
# Tables 2 and 4: for VaR and for ES, each scheme's slopes by error and by accuracy.
PAPER = {
    "option": (((-3.08, -2.98), (-2.76, -3.05), (-1.99, -2.0)),
               ((-2.95, -2.98), (-2.64, -2.9), (-1.85, -2.0))),
    "swap": (((-3.75, -3.0), (-4.5, -2.93), (-1.57, -2.0)),
             ((-3.11, -3.0), (-2.35, -2.51), (-1.99, -2.0))),
}  # fmt: skip


def slope(cost, error):
    # The error is the noisy one of the two, so it is regressed on the cost.
    return 1 / np.polyfit(np.log(cost), np.log(error), 1)[0]


slopes = {}
for name, setup in {"option": OPTION, "swap": SWAP}.items():
    _, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    rows, truth = [], np.array(setup["case"].exact(setup["alpha"]))
    for i, (focus, label) in enumerate({"var": "VaR", "es": "ES"}.items()):
        for j, (title, scheme) in enumerate(SCHEMES.items()):
            # The smallest size runs one of the four panels.
            if SIZE == "test" and (name, focus) != ("option", "var"):
                continue
            found = [x for point in range(points) if (x := measured(scheme, setup, focus, point))]
            cost, seconds, figures = map(np.array, zip(*found, strict=True))
            error, asked = np.sqrt(np.mean((figures - truth[i]) ** 2, 1)), ACCURACIES[: len(cost)]
            axes[0, i].loglog(error, seconds, "o-", label=title)
            axes[1, i].loglog(asked, seconds, "o-")
            fitted = [slope(y, x) for x in (error, asked) for y in (seconds, cost)]
            slopes[name, focus, title] = fitted
            paper, ours = (*PAPER[name][i], ("", ""))[j], [f"{x:.2f}" for x in fitted]
            last = f"1/{1 / asked[-1]:.0f}", f"{error[-1]:.3g}", f"{cost[-1]:.1e}"
            rows.append((label, title, paper[0], *ours[:2], paper[1], *ours[2:], *last))
        axes[0, i].set(title=f"{label} of the {name}", xlabel="root mean square error")
        axes[1, i].set(xlabel="accuracy asked for")
        axes[1, i].set_xticks(ACCURACIES, [f"1/{1 / x:.0f}" for x in ACCURACIES])
        axes[1, i].set_xticks([], minor=True)
    if rows:
        axes[0, 0].legend(fontsize="small")
        plt.setp(axes[:, 0], ylabel="seconds")
        plt.savefig(f"multilevel-{name}.png", dpi=90)
        by = [
            x for word in ("error", "accuracy") for x in (f"By {word}: paper", "seconds", "flows")
        ]
        headings = "", "Scheme", *by, "Finest accuracy", "its error", "its flows"
        table(f"Slopes on the {name}", headings, rows)
