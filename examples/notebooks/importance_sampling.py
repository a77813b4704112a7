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
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxrisk
from jaxrisk import cases, plot, sa, tail

# The rows' steps, the runs in each cell, plain draws for a reference, and how many books to run.
STEPS = (10_000, 100_000, 500_000)
steps, runs, n_plain, books = {
    "test": ((10_000,), 4, 400_000, 1),
    "cpu": ((100_000,), 8, 4 * 10**6, 4),
    "large": (STEPS, 256, 10**9, 5),
    "paper": (STEPS, 24, 10**7, 5),
}[SIZE]
n = steps[-1]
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
# As in section 5.1, everything starts at 0, the level rises in two stages, and one step 1 / (1000 +
# k)^γ serves all five recursions. The paper leaves γ open between 1/2 and 1; its figures are
# nearest with γ close to 1/2. Procedure (36) has no guiding VaR. The three levels and all the runs
# go side by side, under `vmap`.

# %%
LEVELS = (0.95, 0.99, 0.995)
STEP = sa.PowerDecay(1.0, 0.51, 1000.0)
keys = jax.random.split(key, runs)


def published(model, n, **options):
    def one(alpha, key):
        return tail.recursive_importance_var_es(
            model, alpha, key=key, n=n, step_size=STEP, **options
        )

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(jnp.array(LEVELS), keys)


def default(model, n):
    return [[jaxrisk.importance_var_es(model, a, key=k, n=n) for k in keys] for a in LEVELS]


NORMAL = {"section 5.1": {}, "procedure (36)": {"guided": False}}
NIG = {
    "translation": {"es_damping": "shift"},
    "translation, slow ES shift": {
        "es_damping": "shift",
        "es_shift_step_size": sa.PowerDecay(1e-5, 0.51, 1000.0),
    },
    "Esscher": {"method": "esscher"},
}

# %% [markdown]
# ## The paper's four tables
#
# The paper does not give all the parameters of portfolios 2 and 3. The strikes of the second are
# fitted to its VaR and ES, and of the third only the ratios compare. From the size `large` there is
# a fifth book. It loses on both sides of each stock, which no one shift can cover.

# %%
# By steps and then by level: VaR, ES, and their variance ratios.
PUT = (
    (24.6, 29.9, 5.5, 30.5), (34.4, 37.5, 11.1, 125.3), (37.8, 41.4, 13.4, 192.9),
    (24.6, 30.4, 6.6, 32.2), (34.18, 37.9, 11.5, 127.9), (37.3, 40.7, 15.1, 185),
    (24.6, 30.3, 7.7, 31.3), (34.2, 38, 14.6, 118.4), (37.3, 40.5, 15.5, 184),
)  # fmt: skip
OPTIONS = (
    (339, 440.5, 6.5, 14.9), (493.1, 561.4, 10.1, 24.3), (540.1, 606.4, 18.2, 37.9),
    (349.8, 439.7, 6.7, 17), (495.7, 563.8, 11.3, 28.6), (544.8, 607.8, 18.9, 40.3),
    (352.4, 439.6, 6.8, 17.3), (495.2, 563, 11.1, 27.7), (545.3, 608.4, 19.2, 37),
)  # fmt: skip
SPARK = (
    (115.7, 150.5, 3.4, 6.8), (169.4, 196, 8.4, 12.9), (186.3, 213.2, 13.5, 20.3),
    (118.7, 150.5, 4.5, 8.7), (169.4, 195.4, 12.6, 17.5), (188.8, 212.9, 15.6, 29.5),
    (119.2, 150.4, 5, 9.2), (169.8, 195.7, 13.1, 18.6), (188.7, 212.8, 17, 29),
)  # fmt: skip
TRANSLATED = (
    (85.8, 215.7, 5, 10), (217, 518, 6, 12), (304, 748, 8, 25),
    (87.2, 215.1, 5, 12), (218, 521, 5, 12), (303.5, 747.8, 7, 30),
    (87.9, 215.6, 5, 9), (227, 518.9, 5.5, 11.8), (312.8, 741.8, 6, 31),
)  # fmt: skip
TILTED = (
    ("", "", 4.2, 58.8), ("", "", 8, 60), ("", "", 8.9, 110),
    ("", "", 4.5, 60), ("", "", 8.2, 70), ("", "", 12, 100),
    ("", "", 5, 57), ("", "", 11.5, 68), ("", "", 10, 123),
)  # fmt: skip
BOOKS = [
    ("Table 1: a short put", put, NORMAL, {"paper": PUT}),
    (
        "Table 2: options on five stocks",
        cases.OptionBook(call_strike=120.0, put_strike=130.0),
        NORMAL,
        {"paper": OPTIONS},
    ),
    ("Table 3: a spark spread", cases.SparkSpread(), NORMAL, {"paper": SPARK}),
    (
        "Table 4: a call on NIG noise",
        cases.NigCall(),
        NIG,
        {"paper, translation": TRANSLATED, "paper, Esscher": TILTED},
    ),
    ("A two-sided book", cases.OptionBook(), {"section 5.1": {}}, {}),
]
FIELDS = ("var", "es", "var_variance_ratio", "es_variance_ratio", "ok")
HEADINGS = "VaR", "ES", "VaR ratio", "ES ratio", "Ran away", "`ok`"


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


def spread(values, digits=1):
    """The median over the runs, and in brackets the distance between the quartiles."""
    low, median, high = np.quantile(values, (0.25, 0.5, 0.75))
    return f"{median:.{digits}f} ({high - low:.{digits}f})"


def cells(var, es, var_ratio, es_ratio, ok):
    """A shift that has run away gives no ratio, and if it overflows, no figures either."""
    finite = [x[np.isfinite(x)] for x in (var, es, var_ratio, es_ratio)]
    shown = [spread(x) if len(x) > runs / 2 else "none" for x in finite]
    return *shown, runs - len(finite[-1]), int(ok.sum())


def reference(case):
    if hasattr(case, "exact"):
        return np.array([case.exact(alpha) for alpha in LEVELS])
    plain = jaxrisk.var_es(case.model(), LEVELS, key=rough_key, n=n_plain)
    return np.stack([plain.var, plain.es], axis=1)


# %%
results = {}
for title, case, schemes, printed in BOOKS[:books]:
    model, rows, truth = case.model(), [], reference(case)
    for count in steps if printed else steps[-1:]:
        # For each scheme, an array by field, level and run.
        figures = results[title, count] = {}
        for name, options in schemes.items():
            chains = published(model, count, **options)
            figures[name] = np.array([getattr(chains, field) for field in FIELDS])
        each = default(model, count)
        figures["default"] = np.array([[[getattr(r, f) for r in x] for x in each] for f in FIELDS])
        for i, alpha in enumerate(LEVELS):
            place = 3 * STEPS.index(count) + i
            block = [(name, *paper[place], "", "") for name, paper in printed.items()]
            block += [(name, *cells(*x[:, i])) for name, x in figures.items()]
            rows += [(f"{count:,}", alpha, *block[0])] + [("", "", *row) for row in block[1:]]
    table(title, ("Steps", "alpha", "By", *HEADINGS), rows)
    print("\nThe reference VaR / ES:", ", ".join(f"{v:.1f} / {e:.1f}" for v, e in truth))

# %% [markdown]
# ## Two stages, and the Ψ-CVaR
#
# The paper describes three more parts, and runs none of them. Here they are at 99%, with the same
# steps and cold start. With `n_pilot`, a first stage learns the shifts and the second freezes them,
# so that a draw costs two evaluations and not six. With `psi`, the second figure is
# E[Ψ(L) | L ≥ VaR] in place of the ES. The square gives the tail's second moment. Under the paper's
# one step its shift often runs away, so that shift gets a step 100 times smaller.


# %%
def at_99(model, n, **options):
    """The runs' figures by field, and the evaluations of one run."""
    chains = jax.vmap(
        lambda key: tail.recursive_importance_var_es(
            model, 0.99, key=key, n=n, step_size=STEP, **options
        )
    )(keys)
    return np.array([getattr(chains, field) for field in FIELDS]), float(chains.cost[0])


def compare(title, found):
    rows = [(name, *cells(*figures), f"{cost:,.0f}") for name, (figures, cost) in found.items()]
    table(title, ("By", *HEADINGS, "Evaluations"), rows)


SLOW_SHIFT = {"es_shift_step_size": sa.PowerDecay(0.01, 0.51, 1000.0)}
on_the_put = {"two stages": at_99(put.model(), n, n_pilot=n // 5)}
if SIZE != "test":
    on_the_put["one stage"] = at_99(put.model(), n)
    squared = {"n_pilot": n // 5, "psi": jnp.square, **SLOW_SHIFT}
    on_the_put["two stages, Ψ(L) = L²"] = at_99(put.model(), n, **squared)
compare("The short put", on_the_put)
tail_draws = stats.norm.ppf(0.01 * (np.arange(10**5) + 0.5) / 10**5)
print(f"\nBy quadrature, E[L² | L ≥ VaR] is {np.mean(np.square(put(tail_draws))):.1f}.")

# %% [markdown]
# ## A Girsanov drift in a small basis
#
# On a path, the shift is a drift with one entry for each date, and each entry adds noise. Section
# 4.2 keeps it constant over stretches of time. Its example is a strip of short calls, one for each
# date. Ours has 50 dates in a year, on the put's stock, struck at the spot. The loss at the
# opposite drift is 0 here, and so damps nothing: the ES's drift needs the smaller step again.


# %%
def strip_of_calls(normals):
    """The mean payoff, with interest to the end of the year."""
    step = 1 / len(normals)
    log_prices = jnp.cumsum((0.05 - 0.2**2 / 2) * step + 0.2 * step**0.5 * normals)
    interest = jnp.exp(0.05 * (1 - step * jnp.arange(1.0, len(normals) + 1)))
    return jnp.mean(interest * jnp.maximum(100 * jnp.exp(log_prices) - 100, 0))


strip = jaxrisk.Model(strip_of_calls, jaxrisk.noise.Normal(50))
bases = {"5 stretches": 5} | ({} if SIZE == "test" else {"1 stretch": 1, "all 50 dates": None})
on_the_strip = {
    name: at_99(strip, min(n, 100_000), basis=basis, **SLOW_SHIFT) for name, basis in bases.items()
}
compare("A strip of calls", on_the_strip)
plain = jaxrisk.var_es(strip, 0.99, key=rough_key, n=n_plain)
show(plain)
