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
# capital and risk margin computations*, find both for a clearing house. Here we rerun their
# Algorithms 0 to 3 for both tables and both figures, in basis points of a leg.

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

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import capital, cases, nested, tail

# For each length of chain, the paths of the market; the runs for Table 1; and the paths and the
# draws that are sorted for Figure 2. The paper's sizes take many hours on a CPU.
paths_for, runs, (n_sorted, n_draws) = {
    "test": ({1024: 8}, 8, (8, 1024)),
    "cpu": ({10_000: 16}, 8, (64, 3200)),
    "large": ({10_000: 192, 100_000: 24, 500_000: 8}, 8, (1024, 3200)),
    "paper": ({10_000: 1024, 100_000: 1024, 500_000: 1024}, 64, (1024, 3200)),
}[SIZE]
LEVELS = (0.85, 0.955, 0.99)
STEP, HURDLE = 0.5, 0.1
path_key, key = jax.random.split(jax.random.key(0))

# %% [markdown]
# ## Four variants of the loss
#
# Nine members trade a swap and default by common shocks. The loss is what their margins fail to
# cover over a year. Three of the variants add the change in the CVA, which is the expected loss
# beyond that year: by a formula, by nested draws (Algorithm 1), or by regression (Algorithms 2 and
# 3).
#
# As in section 5.3.1, each chain starts at 0, takes the steps γ₀ (T - t) / T / (100 + k^0.75), and
# reports its last iterate. The paper does not give γ₀ or its counts of inner draws. We take γ₀ = 1
# with losses in legs, so the VaR's step in basis points is 10,000 times the ES's.

# %%
prompt = cases.ClearingHouse()
delayed = cases.ClearingHouse(booking_delay=prompt.liquidation)
times = jnp.arange(0, prompt.maturity, STEP)


def protocol(t):
    def step(count):
        return (1 - t / prompt.maturity) / (100 + (count.astype(float) + 1) ** 0.75)

    steps = {"step_size": lambda count: 1e4 * step(count), "es_step_size": step}
    return steps | {"average": "none", "es_at_new_var": True}


def without_cva(t, market, alpha, key, n):
    model = delayed.model_at(t, market, cva_terms=False)
    return tail.recursive_var_es(model, alpha, key=key, n=n, **protocol(t)).es


def explicit(t, market, alpha, key, n):
    return tail.recursive_var_es(prompt.model_at(t, market), alpha, key=key, n=n, **protocol(t)).es


def by_nesting(t, market, alpha, key, n):
    counts = {"n_inner": 32, "n_present": lambda k: k}
    model = prompt.nested_model_at(t, market)
    return nested.recursive_nested_var_es(model, alpha, key=key, n=n, **counts, **protocol(t)).es


def by_regression(t, market, alpha, key, n):
    fit_key, key = jax.random.split(key)
    how = {"n": min(n, 2**15), "n_inner": 1, "basis": prompt.basis, "truncation": 1e4}
    model = nested.regress(prompt.nested_model_at(t, market), key=fit_key, n_present=n, **how)
    return tail.recursive_var_es(model, alpha, key=key, n=n, **protocol(t)).es


# Each variant's house and algorithm, and then the same for the default, `capital.risk_margin`.
regression = {"estimator": jaxrisk.regression_var_es, "basis": prompt.basis, "n_inner": 4}
bare = functools.partial(delayed.model_at, cva_terms=False)
VARIANTS = {
    "(a) no CVA terms": (delayed, without_cva, bare, {}),
    "(b) explicit": (prompt, explicit, prompt.model_at, {}),
    "(c) nested": (prompt, by_nesting, prompt.nested_model_at, {"n_inner": 32}),
    "(d) regressed": (prompt, by_regression, prompt.nested_model_at, regression),
}


def on_paths(house, es_at, paths):
    """The ES at each date, by path. One key gives one path of the market."""

    def one(t, path_key, key):
        return es_at(t, house.state_at(path_key, t), key)

    keys = jax.random.split(path_key, paths), jax.random.split(key, (len(times), paths))
    at_date = jax.jit(jax.vmap(one, (None, 0, 0)))
    return np.array([at_date(t, keys[0], own) for t, own in zip(times, keys[1], strict=True)]).T


def kva(es):
    """The Riemann sum of section 5.3.1, for each path."""
    return es @ (HURDLE * STEP * np.exp(-(HURDLE + prompt.rate) * np.asarray(times)))


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


def spread(values, digits=0):
    """The median over the runs, and in brackets the distance between the quartiles."""
    low, median, high = np.quantile(values, (0.25, 0.5, 0.75))
    return f"{median:.{digits}f} ({high - low:.{digits}f})"


# %% [markdown]
# ## The chains
#
# This is the slow cell. The runs at time 0 and the paths go side by side, under `vmap`.

# %%
first_year, processes = {}, {}
for name, (house, algorithm, *_) in VARIANTS.items():
    start = house.state_at(path_key, 0.0)
    for n, paths in paths_for.items():
        chain = functools.partial(algorithm, 0.0, start, n=n)
        chains = jax.jit(jax.vmap(jax.vmap(chain, (0, None)), (None, 0)))
        first_year[name, n] = np.array(chains(jnp.array(LEVELS), jax.random.split(key, runs)))

        def es_at(t, market, key, algorithm=algorithm, n=n):
            return algorithm(t, market, LEVELS[0], key, n)

        processes[name, n] = on_paths(house, es_at, paths)
        print(f"{name}: chains of {n:,} steps are done.", flush=True)

# %% [markdown]
# ## The default
#
# `capital.risk_margin` needs no step or start, and gives error bars. It draws as much as the
# shortest chains above.

# %%
results, (n, paths) = {}, next(iter(paths_for.items()))
for name, (house, _, model_at, options) in list(VARIANTS.items())[: 2 if SIZE == "test" else None]:
    results[name] = capital.risk_margin(
        model_at,
        house.state_at,
        LEVELS,
        hurdle=HURDLE,
        horizon=house.maturity,
        discount=house.discount,
        times=times,
        key=key,
        n_scenarios=paths,
        n=n,
        **options,
    )
show(results["(b) explicit"])

# %% [markdown]
# ## The paper's tables
#
# Table 1 has medians over the runs, with the distance between their quartiles. Table 2 and the
# default have standard errors.

# %%
# For each length of chain: the four variants' ES at 85%, the ES at the two higher levels, the KVAs.
PAPER = {
    10_000: ((311.23, 248.05, 253.11, 259.13), 924.72, 2406.77, (66.70, 32.62, 34.71, 37.31)),
    100_000: ((296.24, 202.27, 207.81, 211.32), 858.72, 2347.83, (57.54, 24.09, 26.85, 29.11)),
    500_000: ((287.85, 200.12, 206.05, 209.37), 849.12, 2327.45, (54.89, 23.57, 25.08, 28.76)),
}
es_rows, kva_rows = [], []
for n, paths in paths_for.items():
    lowest, middle, highest, kvas = PAPER.get(n, PAPER[10_000])
    for i, printed in enumerate((lowest, [middle] * 4, [highest] * 4)):
        es_rows.append((f"{n:,}", LEVELS[i], "paper", *printed))
        es_rows.append(("", "", "scheme", *(spread(first_year[v, n][:, i]) for v in VARIANTS)))
    sums = [kva(processes[name, n]) for name in VARIANTS]
    ours = [f"{x.mean():.1f} ± {x.std(ddof=1) / paths**0.5:.1f}" for x in sums]
    kva_rows += [(f"{n:,}", "paper", "1,024", *kvas), ("", "scheme", f"{paths:,}", *ours)]

# All scenarios start from one state, so the first date's mean pools their draws.
for i, alpha in enumerate(LEVELS):
    ours = [f"{x.profile.mean[0, i]:.0f} ± {x.profile.stderr[0, i]:.0f}" for x in results.values()]
    es_rows.append(("", alpha, "default", *ours))
ours = [f"{x.value[0]:.1f} ± {x.stderr[0]:.1f}" for x in results.values()]
kva_rows.append(("", "default", f"{max(paths_for.values()):,}", *ours))
table("Table 1: ES over the first year", ("Steps", "alpha", "By", *VARIANTS), es_rows)
table("Table 2: KVA at 85%", ("Steps", "By", "Paths", *VARIANTS), kva_rows)

# %% [markdown]
# ## Capital through time
#
# All paths start from one state, so at first only the noise of the chains sets them apart. Then
# they spread, while the swap runs off. Figure 1 has the shortest and the longest chains.


# %%
def draw(ax, es, title):
    ax.plot(times, es[:64].T, color="C0", alpha=0.25, linewidth=0.7)
    ax.plot(times, es.mean(0), color="black", label=f"mean of {len(es):,} paths")
    ax.set(title=title, xlabel="years", ylabel="ES at 85%")
    ax.legend(fontsize="small")


panels = [(name, n) for name in VARIANTS for n in sorted({min(paths_for), max(paths_for)})]
rows = len(panels) // 2
_, axes = plt.subplots(rows, 2, figsize=(9, 2.5 * rows), sharey=True, layout="constrained")
for ax, (name, n) in zip(axes.flat, panels, strict=True):
    draw(ax, processes[name, n], f"{name}, {n:,} steps")
plt.savefig("capital-chains.png", dpi=90)

# %% [markdown]
# Figure 2 checks the first two variants by storing and sorting.

# %%
_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, (name, (house, _, model_at, _)) in zip(axes, VARIANTS.items(), strict=False):

    def by_sorting(t, market, key, model_at=model_at):
        losses = jnp.sort(model_at(t, market).sample(key, (n_draws,)))
        return losses[round(LEVELS[0] * n_draws) :].mean()

    es = on_paths(house, by_sorting, n_sorted)
    draw(ax, es, f"{name}, sorted")
    print(f"KVA by sorting, {name}: {kva(es).mean():.1f} ± {kva(es).std() / n_sorted**0.5:.1f}")
plt.savefig("capital-sorted.png", dpi=90)
