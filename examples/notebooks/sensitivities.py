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
