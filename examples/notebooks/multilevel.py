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
# scenarios cheaply and correct them with a few dear ones. Here we redraw their figures of the bias,
# and of cost against error.

# %%
# Where to get jaxrisk if it is missing: the path of a checkout or a wheel, or "git+" and a git URL.
SOURCE = ""

# %%
import builtins
import importlib.metadata
import importlib.util
import os
import subprocess
import sys

# A folder that is merely named jaxrisk, such as a checkout, has no origin.
if getattr(importlib.util.find_spec("jaxrisk"), "origin", None) is None:
    if not SOURCE:
        raise RuntimeError("jaxrisk is not installed. Fill in SOURCE above, and run again.")
    # The pins keep the JAX that is here, which on Colab is built for its accelerator.
    present = filter(importlib.util.find_spec, ("jax", "jaxlib"))
    pins = [f"{name}=={importlib.metadata.version(name)}" for name in present]
    command = [sys.executable, "-m", "pip", "install", SOURCE, "matplotlib", *pins]
    pip = subprocess.run(command, capture_output=True, text=True)
    if pip.returncode:
        raise RuntimeError(f"pip could not install {SOURCE}:\n{pip.stderr}")
    importlib.invalidate_caches()

import jax

# A notebook has `display`, which shows a result as a table.
show = getattr(builtins, "display", print)
SIZE = os.environ.get("JAXRISK_SIZE") or ("cpu" if jax.default_backend() == "cpu" else "large")
if SIZE not in ("test", "cpu", "large", "paper"):
    raise ValueError(f"JAXRISK_SIZE must be test, cpu, large or paper, got {SIZE!r}.")
print(f"Backend: {jax.default_backend()}. Size: {SIZE}.")

# %%
import functools

import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import cases, plot

# How often the error is halved, the runs at each error, and the outer draws that measure a bias.
halvings, runs, n = {
    "test": (1, 2, 2**12),
    "cpu": (4, 40, 2**19),
    "large": (4, 100, 2**22),
    "paper": (4, 200, 2**22),
}[SIZE]

# %% [markdown]
# ## The case
#
# The paper has two, an option and a swap, and both have a closed form to measure errors by. Set
# `name` to choose.

# %%
# The case, its level, the largest error asked for, and the nested scheme's counts at that error.
CASES = {
    "option": (cases.NestedOption(), 0.975, 0.08, (15_000, 72)),
    "swap": (cases.NestedSwap(), 0.85, 16.0, (800, 320)),
}
name = os.environ.get("JAXRISK_CASE", "option")
case, alpha, largest, (outer, inner) = CASES[name]
model, truth = case.model(), np.array(jax.jit(case.exact)(alpha))
key = jax.random.key(0)
print(f"Exact VaR {truth[0]:.4f} and ES {truth[1]:.4f}, at {alpha:.1%}")

# %% [markdown]
# ## The bias of plain nesting
#
# Inner noise spreads the loss, so both figures come out too high, by an amount in proportion to 1 /
# inner draws. Each run estimates its own bias, with no use of the closed form.

# %%
counts = np.array([inner // k for k in (8, 4, 2, 1)])
biased = [
    jaxrisk.nested_var_es(model, alpha, key=key, n=n, n_inner=int(k), block_size=2048)
    for k in counts
]
show(biased[0])

_, ax = plt.subplots(layout="constrained")
for i, (label, field) in enumerate((("VaR", "var"), ("ES", "es"))):
    values, stderrs, biases = np.array(
        [[getattr(run, field + part) for run in biased] for part in ("", "_stderr", "_bias")]
    )
    ax.errorbar(1 / counts, values - truth[i], 1.96 * stderrs, fmt="o", color=f"C{i}", label=label)
    ax.plot(1 / counts, biases, "--", color=f"C{i}", label=f"{label}, the run's own estimate")
ax.set(xlabel="1 / inner draws", ylabel="bias, with 95% interval", title="Weak error", xlim=0)
ax.legend(fontsize="small")
plt.savefig("multilevel_bias.png", dpi=120)

# %% [markdown]
# ## One multilevel run
#
# `multilevel_var_es` takes the error that you want and plans the rest. Each level doubles the inner
# draws, for fewer and fewer scenarios, and takes off about half of the bias that is left.

# %%
estimate = jaxrisk.multilevel_var_es(model, alpha, key=key, rmse=largest / 2 ** (halvings - 1))
show(estimate)
show(estimate.plan)
show(estimate.levels)
plot.levels(estimate).set_title("One multilevel run")
plt.savefig("multilevel_levels.png", dpi=120)

# %% [markdown]
# ## Cost against error
#
# With the loss in closed form, cost grows as error^-2, and with plain nesting as error^-3. The
# multilevel scheme should come near the first. We count cost in cash flows, where the paper has
# seconds. This is the slow cell.

# %%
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
_, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, focus, label, value in zip(axes, ("var", "es"), ("VaR", "ES"), truth, strict=True):
    planned = functools.partial(multilevel, focus=focus)
    for scheme, runs_at in {"exact": exact, "nested": nested, "multilevel": planned}.items():
        each = [runs_at(2**k) for k in range(halvings + 1)]
        cost = np.mean([[run.cost for run in row] for row in each], axis=1)
        figures = np.array([[getattr(run, focus) for run in row] for row in each])
        error = np.sqrt(np.mean((figures - value) ** 2, axis=1))
        # The error is the noisy one of the two, so it is regressed on the cost.
        slopes[label, scheme] = slope = 1 / np.polyfit(np.log(cost), np.log(error), 1)[0]
        print(f"{label:3} {scheme:10} slope {slope:.2f}", flush=True)
        ax.loglog(error, cost, "o-", label=f"{scheme}, slope {slope:.2f}")
    ax.set(xlabel="root mean square error", ylabel="cash flows", title=label)
    ax.legend(fontsize="small")
plt.savefig("multilevel_cost.png", dpi=120)
