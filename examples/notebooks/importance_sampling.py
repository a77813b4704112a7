# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Rare tails by importance sampling
#
# At 99.5%, only one plain draw in 200 says anything about the expected shortfall. Bardou, Frikha
# and Pagès (2008), *Computation of VaR and CVaR using stochastic approximations and unconstrained
# importance sampling*, shift the noise towards the tail and learn the shift as they go. Here we see
# what that gains, and then rerun their Tables 1 to 4.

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

import jaxrisk
from jaxrisk import cases, plot, sa, tail

# Draws for each estimate, plain draws for a reference, and how many of the portfolios to run. The
# published scheme takes one draw a step, so an accelerator gets only a finer reference.
n, n_plain, portfolios = {
    "test": (20_000, 400_000, 1),
    "cpu": (500_000, 10**7, 4),
    "large": (500_000, 10**9, 4),
    "paper": (500_000, 10**7, 4),
}[SIZE]
key, rough_key = jax.random.split(jax.random.key(0))

# %% [markdown]
# ## A short put
#
# `importance_var_es` needs no start, step or shift. Its variance ratios say how many plain draws
# each of its own is worth, for the VaR and for the ES.

# %%
put = cases.ShortPut()
estimate = jaxrisk.importance_var_es(put.model(), 0.995, key=key, n=n)
show(estimate)

# %% [markdown]
# The grey curve comes from as many plain draws. Its band widens as they thin out, which is where
# the ES is decided.

# %%
ax = plot.tail(put.model(), estimate, key=rough_key, n=n)
ax.set_title("The tail of a short put")
plt.savefig("importance_sampling.png", dpi=120)

# %% [markdown]
# ## The published scheme
#
# It needs a start and step sizes in the units of the loss, which we take from a rough run. It
# shifts a normal noise by translation, and the normal inverse Gaussian noise of the fourth
# portfolio by the Esscher transform.


# %%
def published(case, alpha, rough):
    depth, is_nig = float(rough.es - rough.var), isinstance(case, cases.NigCall)
    return tail.recursive_importance_var_es(
        case.model(),
        alpha,
        key=key,
        n=n,
        n_pilot=n // 5,
        method="esscher" if is_nig else "translation",
        start=(rough.var, rough.es),
        step_size=sa.PowerDecay(depth / 4, 0.75, 1000.0),
        es_step_size=sa.PowerDecay(1.0, 0.75, 1000.0),
        shift_step_size=sa.PowerDecay(2.0, 0.55, 1000.0),
        es_shift_step_size=sa.PowerDecay(depth**-2 if is_nig else 2.0, 0.55, 1000.0),
    )


def reference(case, alpha):
    if hasattr(case, "exact"):
        return case.exact(alpha)
    plain = jaxrisk.var_es(case.model(), alpha, key=rough_key, n=n_plain)
    return plain.var, plain.es


# %% [markdown]
# ## The paper's four tables
#
# Each cell is VaR / ES, then the two variance ratios. The paper's rows are those for 500,000 steps.
# It does not give all the parameters of portfolios 2 and 3, so there only the ratios compare. Its
# VaRs for the NIG call at 99% and 99.5% lie below the reference, which is by quadrature.

# %%
LEVELS = (0.95, 0.99, 0.995)
PAPER = {
    "1. Short put": [(24.6, 30.3, 7.7, 31.3), (34.2, 38, 14.6, 118.4), (37.3, 40.5, 15.5, 184)],
    "2. Options on five stocks": [
        (352.4, 439.6, 6.8, 17.3),
        (495.2, 563, 11.1, 27.7),
        (545.3, 608.4, 19.2, 37),
    ],
    "3. Spark spread": [(119.2, 150.4, 5, 9.2), (169.8, 195.7, 13.1, 18.6), (188.7, 212.8, 17, 29)],
    "4. NIG call": [(87.9, 215.6, 5, 57), (227, 518.9, 11.5, 68), (312.8, 741.8, 10, 123)],
}
CASES = (cases.ShortPut(), cases.OptionBook(), cases.SparkSpread(), cases.NigCall())


def cell(var, es, var_ratio, es_ratio, ok=True):
    return f"{var:7.1f} /{es:7.1f}  {var_ratio:5.1f} /{es_ratio:7.1f}{' ' if ok else '*'}"


def cell_of(result):
    ratios = result.var_variance_ratio, result.es_variance_ratio
    return cell(result.var, result.es, *ratios, bool(result.ok))


results = []
for case, (title, printed) in zip(CASES[:portfolios], PAPER.items(), strict=False):
    headings = ("paper", "published scheme", "importance_var_es")
    print(f"\n{title}\nalpha{''.join(f'{h:>33} ' for h in headings)}   reference VaR / ES")
    for alpha, row in zip(LEVELS, printed, strict=True):
        default = jaxrisk.importance_var_es(case.model(), alpha, key=key, n=n)
        rough = jaxrisk.importance_var_es(case.model(), alpha, key=rough_key, n=n)
        var, es = reference(case, alpha)
        cells = cell(*row), cell_of(published(case, alpha, rough)), cell_of(default)
        print(f"{alpha:<5}", *cells, f"{var:9.2f} /{es:7.2f}")
        results.append((default, es))
print(f"\n* not ok. The reference is exact for 1 and 4, and from {n_plain:,} draws for 2 and 3.")
