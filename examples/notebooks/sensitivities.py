# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Sensitivities of VaR and ES
#
# How does the risk of a position move with the market? The estimators are JAX functions, so
# `jax.grad` answers that, for all parameters at once and with no bumping. Here we differentiate the
# VaR and ES of a short put, whose closed form tells us whether the answers are right.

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
from jaxrisk import plot
from jaxrisk.cases import ShortPut

n = {"test": 2**16, "cpu": 2**22, "large": 2**26, "paper": 2**26}[SIZE]
key, alpha = jax.random.key(0), 0.99

# %% [markdown]
# ## By `jax.grad`
#
# Write the model as a function of its parameters, which may be any pytree. The derivative of the ES
# is the mean derivative of the loss over the tail, and that of the VaR is its mean at the tail's
# edge.


# %%
def model_at(market):
    return ShortPut(**market).model()


def es(market):
    return jaxrisk.var_es(model_at(market), alpha, key=key, n=n).es


market = {"spot": 100.0, "volatility": 0.2}
by_grad = jax.jit(jax.grad(es))(market)
print({name: f"{slope:.5g}" for name, slope in by_grad.items()})

# %% [markdown]
# ## With error bars
#
# A gradient from draws is an estimate too. `sensitivities` gives the same derivatives with
# intervals, and with a status that warns of a loss that jumps.

# %%
greeks = jaxrisk.sensitivities(model_at, market, alpha, key=key, n=n).check()
show(greeks)

exact_var, exact_es = jax.jit(jax.jacfwd(lambda p: ShortPut(**p).exact(alpha)))(market)
for name in market:
    print(
        f"{name}: exact dVaR {exact_var[name]:.5g}, exact dES {exact_es[name]:.5g}, "
        f"dES by jax.grad {by_grad[name]:.5g}"
    )

# %% [markdown]
# ## What the slopes predict
#
# On the left is the tail that was differentiated. On the right are the exact figures as the
# volatility moves, and the tangents from our one run.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.tail(model_at(market), greeks.estimate, key=key, n=min(n, 2**20), ax=left)

volatility = np.linspace(0.05, 0.5, 50)
curves = jax.jit(jax.vmap(lambda v: ShortPut(**market | {"volatility": v}).exact(alpha)))(
    volatility
)
for label, field, curve in zip(("VaR", "ES"), ("var", "es"), curves, strict=True):
    value, slope = getattr(greeks.estimate, field), getattr(greeks, field)["volatility"]
    (line,) = right.plot(volatility, curve, label=f"{label}, exact")
    tangent = float(value) + float(slope) * (volatility - market["volatility"])
    right.plot(volatility, tangent, ":", color=line.get_color(), label=f"{label}, our tangent")
    right.plot(market["volatility"], value, "o", color=line.get_color())
right.set(xlabel="volatility", ylabel="loss")
right.legend(fontsize="small")
plt.savefig("sensitivities.png", dpi=120)
