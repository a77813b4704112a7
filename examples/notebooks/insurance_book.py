# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The capital of an insurer
#
# Solvency II asks for the loss of one year in 200. This book has three lines, each with a Poisson
# number of lognormal claims. Its bad years are made by one large claim, which importance sampling
# finds for itself.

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
import numpy as np

import jaxrisk
from jaxrisk import cases, methods, plot

n = {"test": 2**14, "cpu": 2**17, "large": 2**20, "paper": 2**20}[SIZE]
book = cases.InsuranceBook(rates=[2, 1, 0.5]) if SIZE == "test" else cases.InsuranceBook()
lines = ["motor", "property", "liability"]
options = {"key": jax.random.key(0), "n": n, "method": methods.Importance()}

# %% [markdown]
# ## Capital, and each line's part of it
#
# The model gives the claims of each line. `contributions` returns the VaR and ES of their total,
# and the parts that add up to them. The reference is a Fourier transform of the claims' law.

# %%
levels = [0.995, 0.999]
parts = jaxrisk.contributions(book.by_line(), levels, **options)
show(parts.estimate)
reference = book.reference(levels)
print(f"Reference: VaR {reference[0].round(1)}, ES {reference[1].round(1)}")

# %% [markdown]
# ## The curve, by return period
#
# Catastrophe modellers read the loss against the years that pass, on average, until it is exceeded.

# %%
curve = jaxrisk.exceedance(book.model(), np.geomspace(0.2, 10, 20) * reference[0][0], **options)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.exceedance(curve, by="return period", ax=left)
right.bar(lines, parts.es[0], yerr=2 * parts.es_stderr[0])
right.set(ylabel="ES contribution at 99.5%")
plt.savefig("insurance_book.png", dpi=120)
