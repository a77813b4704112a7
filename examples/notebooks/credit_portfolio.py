# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The capital of a loan book
#
# A bank holds capital against the loss that it expects once in a thousand years. Here that is
# found for the 1,000 loans of Glasserman and Li (2005), which default together through ten common
# factors. Plain draws would spend 999 in 1,000 on years that do not matter.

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
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import cases, methods, plot

n = {"test": 2**14, "cpu": 2**17, "large": 2**20, "paper": 2**20}[SIZE]
book = cases.CreditPortfolio(100, 3) if SIZE == "test" else cases.CreditPortfolio()
options = {"key": jax.random.key(0), "n": n, "method": methods.Importance()}

# %% [markdown]
# ## Capital, and each obligor's part of it
#
# The model gives the loss on each loan. `contributions` returns the VaR and ES of their total, and
# the parts that add up to them. The reference is an exact convolution given the factors.

# %%
levels = [0.995, 0.999]
parts = jaxrisk.contributions(book.by_loan(), levels, **options)
show(parts.estimate)
reference = book.reference(levels)
print(f"Reference: VaR {reference[0]}, ES {reference[1].round(1)}")

# %% [markdown]
# ## The whole curve
#
# One run gives the probability of passing each loss, far beyond the levels above.

# %%
curve = jaxrisk.exceedance(book.model(), np.linspace(0.1, 2, 20) * reference[0][1], **options)
losses, law = book.distribution()

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
shown = losses <= curve.thresholds[-1]
left.plot(
    losses[shown], (law[::-1].cumsum()[::-1] - law)[shown], ":", color="0.3", label="reference"
)
plot.exceedance(curve, ax=left)
right.plot(parts.es[1] / book.exposures, ".", markersize=3)
right.set(xlabel="obligor", ylabel="ES contribution at 99.9%, per unit of exposure")
plt.savefig("credit_portfolio.png", dpi=120)
