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
from jaxrisk import cases, nested, noise, plot, sa, tail

# How many of the paper's accuracies to run, and the runs at each; the steps and the runs of Figure
# 1; and the cash flows of one run past which a point is left out.
points, runs, (n_bias, bias_runs), most = {
    "test": (2, 4, (2**11, 4), 1e7),
    "cpu": (3, 32, (2 * 10**5, 16), 3e7),
    "large": (5, 200, (10**6, 200), 1.9e8),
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
    "model": cases.NestedOption().model(),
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
    # The same law as the case's model, with three scalar noises, which a CPU vectorises better.
    "model": jaxrisk.NestedModel(cases.NestedSwap(), noise.Normal(), (noise.Normal(),) * 3),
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
    run = functools.partial(nested.recursive_nested_var_es, setup["model"], setup["alpha"])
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
    run = functools.partial(nested.recursive_multilevel_var_es, setup["model"])
    return sum(n * k for n, k in counts), functools.partial(run, setup["alpha"], **how)


def by_default(setup, focus, point):
    """It plans its own cost, so that is known only after a run."""
    aim = {"rmse": setup["unit"] * ACCURACIES[point], "focus": focus}
    return None, functools.partial(jaxrisk.multilevel_var_es, setup["model"], setup["alpha"], **aim)


def measured(scheme, setup, focus, point):
    """The mean cash flows of a run, and the figure of each run. None if it is too dear."""
    cost, run = scheme(setup, focus, point)
    flows = float(run(key=keys[0]).cost) if cost is None else cost
    if flows > most:
        return None
    if cost is None:
        each = [run(key=key) for key in keys]
        return np.mean([x.cost for x in each]), np.array([getattr(x, focus) for x in each])
    return cost, np.array(getattr(jax.vmap(run)(key=keys), focus))


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


# %% [markdown]
# This is the slow cell. The paper's slopes are those of seconds, which depend on the program, so we
# fit those of cash flows. The last cell has the seconds. The swap is run from the size `large`.

# %%
SCHEMES = {
    "nested, Algorithm 2": plainly_nested,
    "multilevel, Algorithm 3": multilevel,
    "exact, Algorithm 1": exact,
    "default": by_default,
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


slopes, reached = {}, {}
CASES = {"option": OPTION} if SIZE in ("test", "cpu") else {"option": OPTION, "swap": SWAP}
FIGURES = {"var": "VaR"} if SIZE == "test" else {"var": "VaR", "es": "ES"}
for name, setup in CASES.items():
    _, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    rows, truth = [], np.array(setup["case"].exact(setup["alpha"]))
    for i, (focus, label) in enumerate(FIGURES.items()):
        for j, (title, scheme) in enumerate(SCHEMES.items()):
            found = [x for point in range(points) if (x := measured(scheme, setup, focus, point))]
            cost, asked = np.array([flows for flows, _ in found]), ACCURACIES[: len(found)]
            error = np.sqrt([np.mean((figures - truth[i]) ** 2) for _, figures in found])
            axes[i].loglog(error, cost, "o-", label=title)
            reached[name, focus, title] = error
            by_error, by_accuracy = slope(cost, error), slope(cost, asked)
            slopes[name, focus, title] = by_error, by_accuracy
            paper = (*PAPER[name][i], ("", ""))[j]
            last = f"1/{1 / asked[-1]:.0f}", f"{error[-1]:.3g}", f"{cost[-1]:.1e}"
            both = paper[0], f"{by_error:.2f}", paper[1], f"{by_accuracy:.2f}"
            rows.append((label, title, *both, *last))
        axes[i].set(title=f"{label} of the {name}", xlabel="root mean square error")
        axes[i].tick_params("x", which="both", labelrotation=45)
    axes[0].legend(fontsize="small")
    axes[0].set_ylabel("cash flows of one run")
    plt.savefig(f"multilevel-{name}.png", dpi=90)
    by = "By error: paper", "ours", "By accuracy: paper", "ours"
    table(f"Slopes on the {name}", ("", "Scheme", *by, "Finest", "its error", "its flows"), rows)

# %% [markdown]
# ## Algorithm 3 from other starts
#
# The runs above start 0.012 from the option's VaR, and the tuned steps of Table 1 are so small that
# the iterates hardly leave the start. Here the same counts run from further off, with those steps
# and with the larger ones of Algorithm 2, which do forget the start.

# %%
point = max(points - 2, 0)
_, tuned = multilevel(OPTION, "var", point)
truth, rows, from_afar = np.array(option.exact(alpha)), [], {}
for label, step in {"Table 1": tuned.keywords["step_size"], "1 / (100 + k)": over(1, 100)}.items():
    for first in (2.0, 1.8, 2.2, 0.0):
        run = functools.partial(tuned, start=(first, OPTION["start"][1]), step_size=step)
        chains = from_afar[label, first] = jax.vmap(run)(key=keys[:32])
        errors = np.sqrt(np.mean((np.array([chains.var, chains.es]).T - truth) ** 2, axis=0))
        shown = f"{np.median(chains.var):.3f}", *(f"{x:.3f}" for x in errors)
        covers = np.abs(np.array(chains.var) - truth[0]) <= 1.96 * np.array(chains.var_stderr)
        rows.append((label, first, *shown, covers.sum(), int(chains.ok.sum())))
headings = "Steps", "Start", "Median VaR", "VaR error", "ES error", "VaR covered", "`ok`"
table(f"At the accuracy 1/{1 / ACCURACIES[point]:.0f}", headings, rows)

# %% [markdown]
# ## Seconds
#
# Every method is timed in the same way: one plain call with one key, the best of three once it is
# compiled.


# %%
def seconds(run):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(run(key=keys[0]))
        times.append(time.perf_counter() - start)
    return min(times[1:])


rows = []
for (name, focus, title), error in reached.items():
    took = [seconds(SCHEMES[title](CASES[name], focus, point)[1]) for point in range(len(error))]
    fitted = f"{slope(took, error):.2f}", f"{slope(took, ACCURACIES[: len(error)]):.2f}"
    rows.append((name, FIGURES[focus], title, *fitted, f"{error[-1]:.3g}", f"{took[-1]:.3g}"))
headings = "Case", "", "Scheme", "By error", "By accuracy", "Finest error", "its seconds"
table("Slopes of seconds", headings, rows)
