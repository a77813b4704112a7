# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Learning VaR and ES as functions of a state
#
# With one loss for each state, and no nested simulation, a neural network can learn VaR and ES in
# every state. That is the subject of Barrera, Crépey, Gobet, Nguyen and Saadeddine (2022),
# *Learning value-at-risk and expected shortfall*. Here one default fit of all levels meets their
# Gaussian toy, and their Tables 2 to 5.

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
import time

import matplotlib.pyplot as plt
import numpy as np

from jaxrisk import cases, learn, plot

# Rows, columns, and the epochs of the paper's own methods: its 2,000 take hours on a CPU.
n, columns, published_epochs = {
    "test": (4096, 3, 1),
    "cpu": (2**19, 25, 0),
    "large": (2**19, 25, 100),
    "paper": (2**19, 25, 2000),
}[SIZE]
methods = {} if SIZE == "test" else {"(I)": "penalty", "(II)": "plain", "(III)": "increments"}
options = {"ensemble": 1} if SIZE == "test" else {}
seed = int(os.environ.get("JAXRISK_SEED", 0))

# %% [markdown]
# ## One fit for all levels
#
# Given the state, the loss is normal, with a mean and a deviation that are random polynomials of
# degree 2. So the true VaR and ES are known, and the fit is not told them.

# %%
case_key, train_key, test_key, key = jax.random.split(jax.random.key(seed), 4)
case = cases.GaussianToy.draw(case_key, columns)
x, y, _ = jax.block_until_ready(case.sample(train_key, n))
new, y1, y2 = case.sample(test_key, n)

start = time.perf_counter()
fit = learn.fit_var_es_curve(x, y, (0.85, 0.999), key=key, progress=True, **options)
seconds = time.perf_counter() - start
show(fit)
print(f"One fit took {seconds:.0f} s, compiling included.")

# %% [markdown]
# On the left is the fit along one column of the state. On the right is a check that needs no closed
# form: unseen losses should pass the VaR as often as expected, whether the VaR is low or high.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.bands(fit, new, alpha=(0.9, 0.99), ax=left)
plot.calibration(fit, new, y1, alpha=(0.9, 0.99), ax=right)
plt.savefig("learning.png", dpi=120)

# %% [markdown]
# ## Errors against the truth
#
# Errors are divided by the spread of the true figure. The paper calls its errors RMSE, but they are
# probably mean squares, so both are printed; `docs/benchmarks.md` has the evidence. If
# `published_epochs` is above zero, the paper's own methods run too.

# %%
LEVELS = (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
PAPER_VAR = {
    "multi-alpha (I)": (0.018, 0.023, 0.029, 0.039, 0.060, 0.151),
    "multi-alpha (II)": (0.019, 0.024, 0.031, 0.042, 0.065, 0.161),
    "multi-alpha (III)": (0.025, 0.029, 0.037, 0.043, 0.051, 0.061),
    "single alpha": (0.016, 0.021, 0.032, 0.044, 0.062, 0.612),
}
PAPER_ES = {
    "multi-alpha (I)": (0.022, 0.025, 0.031, 0.037, 0.068, 1.900),
    "multi-alpha (II)": (0.023, 0.026, 0.032, 0.041, 0.082, 2.382),
    "multi-alpha (III)": (0.030, 0.036, 0.043, 0.050, 0.057, 0.126),
    "single alpha": (0.021, 0.025, 0.034, 0.045, 0.062, 0.536),
    "network, true VaR": (0.034, 0.041, 0.054, 0.076, 0.106, 0.408),
}


def mean_squares(fits):
    """The errors of VaR and of ES at each level, given a fit for each level."""
    ours = np.array([fit.var_es(new, alpha) for fit, alpha in zip(fits, LEVELS, strict=True)])
    truth = np.array([case.exact(new, alpha) for alpha in LEVELS])
    return (np.mean((ours - truth) ** 2, axis=-1) / truth.var(axis=-1)).T


def print_table(title, paper, ours, digits=4):
    print(f"\n{title:<46}" + "".join(f"{alpha:>9}" for alpha in LEVELS))
    for name, row in ({f"paper, {name}": row for name, row in paper.items()} | ours).items():
        print(f"  {name:<44}" + "".join(f"{cell:9.{digits}f}" for cell in row))


fits = {"default": [fit] * len(LEVELS)}
if published_epochs:
    recipe = {"key": key, "epochs": published_epochs, "progress": True}
    for name, method in methods.items():
        one = learn.multi_alpha_var_es(x, y, (0.85, 0.999), method=method, **recipe)
        fits[f"multi-alpha {name}"] = [one] * len(LEVELS)
    fits["single alpha"] = [learn.two_step_var_es(x, y, alpha, **recipe) for alpha in LEVELS]

errors = {name: mean_squares(by_level) for name, by_level in fits.items()}
for i, (title, paper) in enumerate({"Table 2: VaR": PAPER_VAR, "Table 5: ES": PAPER_ES}.items()):
    squares = {f"ours, {name}, mean square": error[i] for name, error in errors.items()}
    print_table(title, paper, squares | {"ours, default, its root": errors["default"][i] ** 0.5})

# %% [markdown]
# ## Errors without the truth
#
# A real model has no closed form. Two independent losses in each state are enough to measure the
# error all the same.

# %%
PAPER_TWINS = {"best": (0.00343, 0.00157, 0.00046, 0.00024, 0.00008, 0.00003)}

twins = [learn.twin_validate(fit, new, y1, y2, alpha) for alpha in LEVELS]
show(twins[0])
bounds = np.array([twin.interval().coverage_error[1] for twin in twins])
ours = {"ours, default, mean square": bounds**2, "ours, default, its root": bounds}
print_table("Table 3: upper bound on the coverage error", PAPER_TWINS, ours, digits=6)

# %% [markdown]
# ## Crossing quantiles
#
# Networks that are fitted level by level can put a higher level's VaR under a lower one's. The
# default's VaR rises with the level by construction.

# %%
PAPER_CROSSINGS = {"multi-alpha (I)": 4e-6, "(II)": 1.6e-5, "(III)": 4.6e-4, "single alpha": 0.11}

print("Table 4: the share of states where the VaR at 99.9% is under that at 99.5%")
print("  paper:", ", ".join(f"{name} {share:g}" for name, share in PAPER_CROSSINGS.items()))
for name, (*_, lower, higher) in fits.items():
    crossed = np.less(higher.var(new, 0.999), lower.var(new, 0.995))
    print(f"  ours, {name}: {crossed.mean():g}")
