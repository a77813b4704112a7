# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Economic capital and the risk margin
#
# Economic capital at a date is the ES of the next year's loss, given the state of the market then.
# The risk margin, or KVA, is the cost of holding that capital until the book runs off. Barrera,
# Crépey, Diallo, Fort, Gobet and Stazhynski (2018), *Stochastic approximation schemes for economic
# capital and risk margin computations*, find both for a clearing house. Here we rerun their Tables
# 1 and 2 and their Figure 1, in basis points of a leg.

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

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

import jaxrisk
from jaxrisk import capital, cases, plot

# Scenarios, and the draws for each at each date. The paper's take many hours on a CPU.
n_scenarios, n = {
    "test": (16, 1024),
    "cpu": (32, 2**12),
    "large": (256, 2**14),
    "paper": (1024, 500_000),
}[SIZE]
levels = (0.85,) if SIZE == "test" else (0.85, 0.955, 0.99)
step = 0.5  # Years between dates.

# %% [markdown]
# ## Four variants of the loss
#
# Nine members trade a swap and default by common shocks. The loss is what their margins fail to
# cover over a year. Three of the variants add the change in the CVA, which is the expected loss
# beyond that year: by a formula, by nested draws, or by regression.

# %%
prompt = cases.ClearingHouse()
delayed = cases.ClearingHouse(booking_delay=prompt.liquidation)
regression = {"estimator": jaxrisk.regression_var_es, "basis": prompt.basis, "n_inner": 4}
# As an array, the switch lets the first two share one compiled program.
variants = {
    "no CVA terms": (delayed, functools.partial(delayed.model_at, cva_terms=jnp.array(False)), {}),
    "explicit": (prompt, functools.partial(prompt.model_at, cva_terms=jnp.array(True)), {}),
    "nested": (prompt, prompt.nested_model_at, {"n_inner": 32}),
    "regressed": (prompt, prompt.nested_model_at, regression),
}

results = {}
for name in tqdm(list(variants)[: 2 if SIZE == "test" else None], desc="variants"):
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
show(results["explicit"])

# %% [markdown]
# ## The paper's tables
#
# The three ways to find the CVA should agree with each other. With CVA terms our figures at 85% lie
# well above the paper's, and we cannot say why. `docs/benchmarks.md` sets ours against independent
# references, and lists where the models may differ.

# %%
# The paper's ES at the three levels and its KVA at 85%, from its longest chains.
PAPER = {
    "no CVA terms": ((287.85, 849.12, 2327.45), 54.89),
    "explicit": ((200.12, 849.12, 2327.45), 23.57),
    "nested": ((206.05, 849.12, 2327.45), 25.08),
    "regressed": ((209.37, 849.12, 2327.45), 28.76),
}


def print_row(name, level, value, result, index, paper):
    stderr, bias, status = (
        np.asarray(x)[index] for x in (result.stderr, result.bias, result.status)
    )
    figures = f"{np.asarray(value)[index]:9.2f}{stderr:8.2f}{bias:8.2f}{paper:9.2f}"
    print(f"{name:13}{level:6.1%}{figures}  {jaxrisk.Status(status).name.lower()}")


heading = f"{'':13}{'level':>6}{'ours':>9}{'stderr':>8}{'bias':>8}{'paper':>9}  status"
# All scenarios start from one state, so the first date's mean pools their chains.
print(f"\nTable 1: ES over the first year\n{heading}")
for i, level in enumerate(levels):
    for name, margin in results.items():
        print_row(name, level, margin.profile.mean, margin.profile, (0, i), PAPER[name][0][i])
print(f"\nTable 2: KVA\n{heading}")
for name, margin in results.items():
    print_row(name, levels[0], margin.value, margin, 0, PAPER[name][1])

# %% [markdown]
# ## Capital through time
#
# All scenarios start from one state, so at first only the noise of the draws sets them apart. Then
# they spread, while the swap runs off.

# %%
_, axes = plt.subplots(len(results) // 2, 2, figsize=(10, 7), sharey=True, layout="constrained")
for ax, (name, margin) in zip(axes.flat, results.items(), strict=True):
    plot.capital(margin.profile, levels[0], ax=ax).set_title(name)
plt.savefig("economic_capital.png", dpi=120)
