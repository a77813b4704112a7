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
# *Learning value-at-risk and expected shortfall*. Here we rerun their Tables 2 to 5 on their
# Gaussian toy, by their own methods and by the default.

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
import itertools

import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy import special

from jaxrisk import cases, learn, plot

# Rows, columns and runs; and the epochs and the batches of the paper's methods. Its 2,000 epochs
# take days on a CPU, so fewer epochs come in smaller batches.
n, columns, runs, epochs, batch_size = {
    "test": (4096, 3, 1, 1, 2**10),
    "cpu": (2**17, 25, 1, 16, 2**10),
    "large": (2**19, 25, 3, 32, 2**11),
    "paper": (2**19, 25, 32, 2000, 2**15),
}[SIZE]
LEVELS = (0.9, 0.99) if SIZE == "test" else (0.9, 0.95, 0.98, 0.99, 0.995, 0.999)
# Table 4 compares each of these levels with the next.
LADDER = LEVELS if SIZE == "test" else (0.95, 0.96, 0.97, 0.98, 0.99, 0.995, 0.999)
options = {"ensemble": 1} if SIZE == "test" else {}

# %% [markdown]
# ## One fit for all levels
#
# Given the state, the loss is normal, with a mean and a deviation that are random polynomials of
# degree 2. So the true VaR and ES are known, and the fit is not told them.

# %%
case_key, test_key, *run_keys = jax.random.split(jax.random.key(0), 2 + runs)
case = cases.GaussianToy.draw(case_key, columns)
new, y1, y2 = case.sample(test_key, n)


def rows_of(run):
    """A run's training rows, and the key of its fits."""
    rows_key, key = jax.random.split(run_keys[run])
    return *case.sample(rows_key, n)[:2], key


defaults = [
    learn.fit_var_es_curve(x, y, (0.85, 0.999), key=key, **options)
    for x, y, key in map(rows_of, range(runs))
]
show(defaults[0])

# %% [markdown]
# On the left is the fit along one column of the state. In the middle is a check that needs no
# closed form: unseen losses should pass the VaR as often as expected, whether the VaR is low or
# high. At 99% they pass it a little too often, and the right shows where. The toy's deviation
# |Q(x)| has a kink at 0, which a smooth network rounds off. So its VaR is too high where the
# deviation is least and too low just beside, where a small error is a large share of a deviation.
# On the fewer rows of the size `cpu` the errors are larger, and the fit says `MISCALIBRATED`.

# %%
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
plot.bands(defaults[0], new, alpha=(0.9, 0.99), ax=left)
plot.calibration(defaults[0], new, y1, alpha=(0.9, 0.99), ax=middle)

# The toy's law gives each state's chance of passing the learnt VaR, with no noise.
centre = np.array(case.exact(new, 0.5)[0])
deviation = (np.array(case.exact(new, 0.99)[0]) - centre) / special.ndtri(0.99)
groups = np.array_split(np.argsort(deviation), 20)
for alpha in (0.9, 0.99):
    room = (np.array(defaults[0].var(new, alpha)) - centre) / np.maximum(deviation, 1e-6)
    ratios = np.array([special.ndtr(-room[group]).mean() for group in groups]) / (1 - alpha)
    right.plot([deviation[group].mean() for group in groups], ratios, "o-", markersize=4)
    print(
        f"At {alpha:.0%}, exceedances / expected: {ratios.mean():.2f}; by group:", ratios.round(2)
    )
right.axhline(1, linestyle=":", color="black")
right.set(xlabel="true deviation |Q(x)|, in 20 equal groups", ylabel="exceedances / expected")
plt.savefig("learning-toy.png", dpi=80)

# %% [markdown]
# ## The paper's methods
#
# Three of them learn a range of levels at once, and the fourth takes a fit for each level. All find
# the ES by regression on the last hidden layer. Table 5 also trains a network for the whole ES,
# with the true VaR in its targets (4.4). This is the slow cell.

# %%
MULTI = {
    "multi-alpha (I)": ("penalty", (0.85, 0.9999)),
    "multi-alpha (II)": ("plain", (0.85, 0.9999)),
    "multi-alpha (III)": ("increments", (0.85, 0.999)),
}


def on_true_var(x, y, alpha, **recipe):
    def true_var(state):
        return case.exact(state[None], alpha)[0][0]

    known = lambda state, y: y - true_var(state), lambda state, y: y + true_var(state)
    return learn.two_step_var_es(
        x, y, alpha, es_method="whole", var_transform=known, var_bound=0, **recipe
    )


# For each method and run, the fit that answers at each level.
fits, levels = {}, sorted({*LEVELS, *LADDER})
for run in range(runs):
    x, y, key = rows_of(run)
    recipe, found = {"key": key, "epochs": epochs, "batch_size": batch_size}, {}
    for name, (method, span) in list(MULTI.items())[2 if SIZE == "test" else 0 :]:
        fit = learn.multi_alpha_var_es(x, y, span, method=method, **recipe)
        found[name] = dict.fromkeys(levels, fit)
    found["single alpha"] = {a: learn.two_step_var_es(x, y, a, **recipe) for a in levels}
    found["network, true VaR"] = {a: on_true_var(x, y, a, **recipe) for a in LEVELS}
    found["default"] = dict.fromkeys(levels, defaults[run])
    for name, by_level in found.items():
        fits.setdefault(name, []).append(by_level)
    print(f"Run {run + 1} of {runs} is done.", flush=True)

# %% [markdown]
# ## Errors against the truth
#
# Errors are divided by the spread of the true figure. The paper calls its errors RMSE, but they are
# probably mean squares, so ours are mean squares, and the default's roots are printed too. A cell
# has the median over the runs, and if there are several, their range in brackets. Only the size
# `paper` trains the paper's methods for as long as it does, so elsewhere their errors are larger.

# %%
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


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


def beside(title, headings, paper, ours, digits=3):
    """`ours` has an array by run and column for each method."""
    rows = []
    for name, values in ours.items():
        cells = zip(np.median(values, 0), np.ptp(values, 0), strict=True)
        form = "{:.{d}f} ({:.{d}f})" if runs > 1 else "{:.{d}f}"
        cells = [form.format(*cell, d=digits) for cell in cells]
        if name in paper:
            rows += [(name, "paper", *paper[name]), ("", "ours", *cells)]
        else:
            rows.append((name, "ours", *cells))
    table(title, ("Method", "By", *map(str, headings)), rows)


def mean_squares(by_level):
    """The errors of VaR and of ES at each level."""
    ours = np.array([by_level[alpha].var_es(new, alpha) for alpha in LEVELS])
    return (np.mean((ours - truth) ** 2, axis=-1) / truth.var(axis=-1)).T


truth = np.array([case.exact(new, alpha) for alpha in LEVELS])
errors = {name: np.array([mean_squares(run) for run in each]) for name, each in fits.items()}
errors["default, its root"] = errors["default"] ** 0.5
of_var = [name for name in errors if name != "network, true VaR"]
beside("Table 2: VaR", LEVELS, PAPER_VAR, {name: errors[name][:, 0] for name in of_var})
beside("Table 5: ES", LEVELS, PAPER_ES, {name: error[:, 1] for name, error in errors.items()})

# %% [markdown]
# ## The noise of a constant step
#
# Adam's last iterate is noisy, and the more so in batches smaller than the paper's. The same steps
# with a rate that decays to 0 show how much of the error that makes.


# %%
def with_cosine_decay(run, alpha):
    x, y, key = rows_of(run)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, epochs * n // batch_size))
    recipe = {"epochs": epochs, "batch_size": batch_size, "optimizer": optimizer}
    return learn.two_step_var_es(x, y, alpha, key=key, **recipe)


decayed = [with_cosine_decay(run, LEVELS[1]).var_es(new, LEVELS[1]) for run in range(runs)]
by_rate = {
    "constant": errors["single alpha"][:, :, 1],
    "cosine decay": np.mean((np.array(decayed) - truth[1]) ** 2, -1) / truth[1].var(-1),
}
beside(f"Single alpha at {LEVELS[1]:.0%}", ("VaR", "ES"), {}, by_rate)

# %% [markdown]
# ## Errors without the truth
#
# A real model has no closed form. Two independent losses in each state are enough to bound the
# error in the chance of passing the VaR. The table has the bound's square, in thousandths.

# %%
PAPER_TWINS = {
    "multi-alpha (I)": (3.79, 1.57, 0.46, 0.27, 0.21, 0.20),
    "multi-alpha (II)": (3.98, 1.57, 0.46, 0.29, 0.24, 0.23),
    "multi-alpha (III)": (4.28, 1.71, 0.57, 0.24, 0.08, 0.03),
    "single alpha": (3.43, 1.71, 0.66, 0.35, 0.20, 0.08),
}


def bound(fit, alpha):
    return learn.twin_validate(fit, new, y1, y2, alpha).interval().coverage_error[1]


show(learn.twin_validate(defaults[0], new, y1, y2, LEVELS[0]))
learnt = {name: fits[name] for name in of_var if name in fits}
bounds = {
    name: 1e3 * np.array([[bound(run[alpha], alpha) for alpha in LEVELS] for run in each]) ** 2
    for name, each in learnt.items()
}
beside("Table 3: the bound on the coverage error", LEVELS, PAPER_TWINS, bounds, digits=2)

# %% [markdown]
# ## Crossing quantiles
#
# Networks that are fitted level by level can put a higher level's VaR under a lower one's. The
# default's VaR rises with the level by construction. The table has the percentage of states.

# %%
PAPER_CROSSINGS = {
    "multi-alpha (I)": (0.0367, 0.0073, 0.0022, 0.0008, 0.0005, 0.0004),
    "multi-alpha (II)": (0.0405, 0.008, 0.0032, 0.002, 0.0017, 0.0016),
    "multi-alpha (III)": (1.196, 15.937, 1.638, 0.277, 0.016, 0.046),
    "single alpha": (33.668, 31.626, 27.233, 21.335, 25.198, 11.112),
}


def crossed(by_level):
    return 100 * np.mean(np.diff([by_level[a].var(new, a) for a in LADDER], axis=0) < 0, axis=1)


crossings = {name: np.array([crossed(run) for run in each]) for name, each in learnt.items()}
pairs = [f"{high} under {low}" for low, high in itertools.pairwise(LADDER)]
beside("Table 4: crossing quantiles", pairs, PAPER_CROSSINGS, crossings)
