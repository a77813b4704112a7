# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Systemic shortfall risk
#
# How much cash does a system of members with losses $X$ need, and who should hold it? Kaakai,
# Matoussi and Tamtalini (2024), *Estimation of systemic shortfall risk measure using stochastic
# algorithms*, take the least total that a loss function $\ell$ accepts:
#
# $$\min \; m_1 + \dots + m_d \quad \text{such that} \quad E[\ell(X - m)] \le 0$$
#
# Here we rerun their tables for two members, and then allocate among ten.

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
import matplotlib.pyplot as plt

from jaxrisk import cases, plot, sa, systemic

# Draws for two members and for ten, and the laws of the ten members' jumps. The published scheme
# takes one draw a step, so an accelerator gets more draws only for the ten.
n_pair, n_ten, jump_laws = {
    "test": (10_000, 2**13, ["normal"]),
    "cpu": (100_000, 100_000, ["normal", "exponential"]),
    "large": (100_000, 2**22, ["normal", "exponential"]),
    "paper": (100_000, 100_000, ["normal", "exponential"]),
}[SIZE]

# %% [markdown]
# ## Two members with normal losses
#
# The more they lose together, the more cash each needs. The published scheme wants a box that holds
# the answer, and a step size; the default, `shortfall_allocation`, wants neither. The tables give
# 95% intervals for the first member, beside the exact figure.

# %%
# Each loss function, the constant of the paper's steps, and its intervals for the first member.
TABLES = {
    "Exponential loss (tables 1 and 3)": (
        systemic.ExponentialLoss(1.0, 1.0),
        2.0,
        {-0.5: (0.3772, 0.4047), 0.0: (0.4962, 0.5259), 0.5: (0.6194, 0.6629)},
    ),
    "Quadratic loss (table 4)": (
        systemic.QuadraticLoss(1.0),
        6.0,
        {-0.5: (0.1790, 0.2089), 0.0: (0.1963, 0.2303), 0.5: (0.2415, 0.2769)},
    ),
}


def first_interval(estimate):
    low, high = estimate.interval(0.95).allocation
    return f"[{low[0]:.4f}, {high[0]:.4f}]{' ' if estimate.ok else '*'}"


rows, keys = [], iter(jax.random.split(jax.random.key(0), 6))
for title, (loss, constant, printed) in TABLES.items():
    print(f"\n{title}: 95% intervals from {n_pair:,} draws; * is not ok")
    print(f"{'rho':>5} {'exact':>7}  {'paper':17} {'published scheme':18} default")
    for correlation, (low, high) in printed.items():
        case, key = cases.GaussianPair(correlation), next(keys)
        published = systemic.recursive_shortfall_allocation(
            case.model(),
            loss,
            key=key,
            n=n_pair,
            box=(0, 2),
            multiplier_bound=2,
            step_size=sa.PowerDecay(constant, 0.7),
        )
        default = systemic.shortfall_allocation(case.model(), loss, key=key, n=n_pair)
        exact = case.exact(loss)[0]
        print(
            f"{correlation:5} {exact[0]:7.4f}  [{low:.4f}, {high:.4f}] ",
            f"{first_interval(published)}  {first_interval(default)}",
        )
        rows.append((exact, published, default))

# %% [markdown]
# ## Ten members with compound Poisson losses
#
# Each member suffers a random number of jumps, and those numbers are correlated. With a systemic
# weight of 0 the loss function looks at each member alone. With 1 it also charges for losing
# together, which raises the total. The paper does not print its random parameters, so these are
# ours.

# %%
allocations = {}
for jumps in jump_laws:
    model = cases.CompoundPoissonSystem(jumps=jumps).model()
    allocations[jumps] = {
        f"systemic weight {weight}": systemic.shortfall_allocation(
            model, systemic.QuadraticLoss(weight), key=jax.random.key(0), n=n_ten
        )
        for weight in (0, 1)
    }
    for name, estimate in allocations[jumps].items():
        print(f"\nCompound Poisson losses with {jumps} jumps, {name}")
        show(estimate)

# %%
for jumps, estimates in allocations.items():
    plot.allocation(estimates).set_title(f"Ten members, {jumps} jumps")
    plt.savefig(f"allocation_{jumps}.png", dpi=120)
