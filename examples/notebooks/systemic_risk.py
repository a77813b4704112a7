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
# Here we rerun their tables and figures with their recursion, beside the default.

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
import time

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import cases, sa, systemic

# The steps of a run; the runs for a table, for the law of the error, and for ten members; and the
# steps of the longest run that is timed.
n, runs, many_runs, ten_runs, longest = {
    "test": (4096, 8, 8, 2, 2**13),
    "cpu": (100_000, 32, 500, 4, 2**18),
    "large": (100_000, 1000, 10_000, 200, 2**22),
    "paper": (100_000, 200, 10_000, 16, 2**22),
}[SIZE]
CORRELATIONS = (0.5,) if SIZE == "test" else (-0.5, 0.0, 0.5)
key = jax.random.key(0)

# %% [markdown]
# ## The published scheme
#
# It wants a box that holds the answer, and a step c / k^γ. As in the paper, each run starts
# uniformly in the box, and its Polyak-Ruppert average is over a window of t = 10. The runs go side
# by side, under `vmap`. The default, `shortfall_allocation`, wants none of these.


# %%
def published(model, loss, c, gamma, runs=runs, n=n, box=(0.0, 2.0), members=2, **options):
    def one(key):
        allocation_key, multiplier_key, key = jax.random.split(key, 3)
        start = (
            jax.random.uniform(allocation_key, (members,), minval=box[0], maxval=box[1]),
            jax.random.uniform(multiplier_key, maxval=box[1]),
        )
        limits = {"box": box, "multiplier_bound": box[1], "start": start}
        step = sa.PowerDecay(c, gamma)
        return systemic.recursive_shortfall_allocation(
            model, loss, key=key, n=n, step_size=step, **limits, **options
        )

    return jax.vmap(one)(jax.random.split(key, runs))


@functools.partial(jax.jit, static_argnames=("runs", "points"))
def iterates_of(case, loss, c, gamma, runs, points=0, gain=None):
    """The last iterates alone, or their history. `jit` then leaves out the work of error bars."""
    history = jaxrisk.History(points, "linear") if points else None
    chains = published(case.model(), loss, c, gamma, runs, history=history, gain=gain)
    return chains.history if points else chains.last_iterate


def default(model, loss, runs=runs, n=n):
    each = [
        systemic.shortfall_allocation(model, loss, key=k, n=n) for k in jax.random.split(key, runs)
    ]
    return np.array([(x.allocation, x.allocation_stderr) for x in each]).swapaxes(0, 1)


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    print(*(f"| {' | '.join(map(str, row))} |" for row in rows), sep="\n", flush=True)


def spread(values, digits=4):
    """The median over the runs, and in brackets the distance between the quartiles."""
    low, median, high = np.quantile(values, (0.25, 0.5, 0.75))
    return f"{median:.{digits}f} ({high - low:.{digits}f})"


def band(ax, x, paths, label, color, filled=True):
    """The median over the runs, among nine tenths of them."""
    low, median, high = np.quantile(paths, (0.05, 0.5, 0.95), axis=0)
    if filled:
        ax.fill_between(x, low, high, color=color, alpha=0.25, linewidth=0)
    else:
        ax.plot(x, low, ":", x, high, ":", color=color)
    ax.plot(x, median, color=color, label=label)


# Each loss function and the constant c of its steps.
LOSSES = {
    "exponential": (systemic.ExponentialLoss(1.0, 1.0), 2.0),
    "quadratic": (systemic.QuadraticLoss(1.0), 6.0),
}

# %% [markdown]
# ## Tables 1, 3 and 4: intervals for two members
#
# The paper's intervals are too narrow by the root of c: its window holds t k^γ / c iterates, and
# its tables divide by t k^γ. The rows "as printed" do the same, and like the paper they keep the
# first steps in the covariance.

# %%
PAPER = {
    ("exponential", -0.5): ((0.3772, 0.4047), (0.3679, 0.3949)),
    ("exponential", 0.0): ((0.4962, 0.5259), (0.4912, 0.5213)),
    ("exponential", 0.5): ((0.6194, 0.6629), (0.6203, 0.6665)),
    ("quadratic", -0.5): ((0.1790, 0.2089),),
    ("quadratic", 0.0): ((0.1963, 0.2303),),
    ("quadratic", 0.5): ((0.2415, 0.2769),),
}
intervals = {}
for name, (loss, c) in LOSSES.items():
    rows = []
    for rho in CORRELATIONS:
        case = cases.GaussianPair(rho)
        exact, chains = np.array(case.exact(loss)[0]), published(case.model(), loss, c, 0.7)
        whole = published(case.model(), loss, c, 0.7, burn_in=0)
        found = intervals[name, rho] = {
            "as printed": np.array([whole.allocation, whole.allocation_stderr / c**0.5]),
            "scheme": np.array([chains.allocation, chains.allocation_stderr]),
            "default": default(case.model(), loss),
        }
        ends = [(f"{(a + b) / 2:.4f}", f"{b - a:.4f}", "") for a, b in PAPER[name, rho]]
        first, second, *_ = *ends, ("", "", "")
        rows.append((rho, f"{exact[0]:.4f}", "paper", *first, *second))
        for by, (centre, stderr) in found.items():
            covers = np.mean(np.abs(centre - exact) <= 1.96 * stderr, axis=0)
            widths = np.median(2 * 1.96 * stderr, axis=0)
            each = [(spread(centre[:, i]), f"{widths[i]:.4f}", f"{covers[i]:.0%}") for i in (0, 1)]
            rows.append(("", "", by, *each[0], *each[1]))
    headings = "rho", "Exact", "By", "Member 1", "width", "covers", "Member 2", "width", "covers"
    table(f"95% intervals under the {name} loss", headings, rows)

# %% [markdown]
# ## Figures 1, 2 and 7: the paths of the iterates
#
# With γ = 0.7 the iterate stays noisy. Averaging mends that, and so does a smaller c. With γ = 1
# and c = 0.1 the steps add up to 1.2 in all, so runs stay spread over the box, which that row shows
# whole.


# %%
def paths(case, loss, c, gamma):
    """The steps, and the first member's iterate there, by run."""
    trace = iterates_of(case, loss, c, gamma, min(runs, 64), min(n // 2, 2000))
    return np.array(trace.draws[0]), np.array(trace.values["params"][..., 0])


def averaged(steps, iterates, c):
    """The mean over each step's window, of the iterates that the history holds."""
    first = np.searchsorted(steps, steps - np.minimum(10 * steps**0.7 / c, steps / 2))
    sums, last = np.pad(iterates.cumsum(1, float), ((0, 0), (1, 0))), np.arange(len(steps)) + 1
    return (sums[:, last] - sums[:, first]) / (last - first)


panels = [("exponential", 2.0), ("exponential", 0.1), ("quadratic", 6.0)]
_, axes = plt.subplots(3, len(CORRELATIONS), figsize=(10, 8), squeeze=False, layout="constrained")
for row, (name, c) in zip(axes, panels, strict=True):
    for ax, rho in zip(row, CORRELATIONS, strict=True):
        case, loss = cases.GaussianPair(rho), LOSSES[name][0]
        steps, iterates = paths(case, loss, c, 0.7)
        lines = {
            "iterate, γ = 0.7": iterates,
            "its average": averaged(steps, iterates, c),
            "iterate, γ = 1": paths(case, loss, c, 1.0)[1],
        }
        is_slow = c < 1
        for i, (label, values) in enumerate(lines.items()):
            # A band as wide as the box is drawn by its edges, so that it hides nothing.
            band(ax, steps[::20], values[:, ::20], label, f"C{i}", filled=not (is_slow and i == 2))
        exact = float(case.exact(loss)[0][0])
        ax.axhline(exact, color="black", linestyle="--", linewidth=0.8)
        ends = (-0.05, 2.05) if is_slow else (exact - 0.3, exact + 0.3)
        ax.set(title=f"{name}, c = {c:g}, ρ = {rho:g}", ylim=ends)
        ax.set_xticks([0, n // 2, n])
axes[0, 0].legend(fontsize="small")
plt.setp(axes[-1], xlabel="steps")
plt.savefig("systemic-paths.png", dpi=90)

# %% [markdown]
# ## Figure 4: the estimated covariance along a run
#
# It is A⁻¹ Σ A⁻ᵀ, from the online estimates of Proposition 2.10, with no step left out. A key gives
# the same draws however long the run is, so shorter runs are the starts of the longest.

# %%
case, (loss, c) = cases.GaussianPair(0.0), LOSSES["exponential"]
lengths, variances = np.linspace(0, n, 3 if SIZE == "test" else 21)[1:].astype(int), []
for length in lengths.tolist():
    chains = published(case.model(), loss, c, 0.7, min(runs, 64), length, burn_in=0)
    inverse = np.linalg.inv(chains.jacobian)
    variances.append(np.einsum("rij,rjk,rik->ir", inverse, chains.field_covariance, inverse))

# The limit, from many draws at the exact root.
root = jnp.append(*case.exact(loss))
draws = case.model().sample(key, (40 * n,))


def field(z, x):
    value, slopes = jax.value_and_grad(loss)(x - z[:-1])
    return jnp.append(z[-1] * slopes - 1, value)


fields = jax.vmap(field, (None, 0))
inverse = np.linalg.inv(jax.jacfwd(lambda z: fields(z, draws).mean(0))(root))
limit = np.diag(inverse @ np.cov(fields(root, draws).T) @ inverse.T)

_, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for i, ax in enumerate(axes):
    band(ax, lengths, np.array(variances)[:, i].T, "online estimate", "C0")
    ax.axhline(limit[i], color="black", linestyle="--", linewidth=0.8, label="limit")
    ax.set(title=f"Variance for member {i + 1}", xlabel="steps", ylim=(0, 3 * limit[i]))
axes[0].legend(fontsize="small")
plt.savefig("systemic-covariance.png", dpi=90)

# %% [markdown]
# ## Figures 5, 6, 8 and 9: the law of the last iterate's error

# %%
_, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
rows, printed = [], iter((0.08, 0.02, 0.2, 0.04))
for row, (name, (loss, c)) in zip(axes, LOSSES.items(), strict=True):
    for ax, gamma in zip(row, (0.7, 1.0), strict=False):
        last = np.array(iterates_of(case, loss, c, gamma, many_runs))
        errors = last[:, :2] - np.array(case.exact(loss)[0])
        scaled = errors * n ** (gamma / 2)
        # A few runs start far out and are slow to come back, so the quartiles set the scale.
        low, centre, high = np.quantile(scaled, (0.25, 0.5, 0.75))
        width = (high - low) / 1.349
        grid = centre + width * np.linspace(-4, 4, 41)
        ax.hist(scaled, grid, density=True, histtype="step", label=["member 1", "member 2"])
        normal = np.exp(-(((grid - centre) / width) ** 2) / 2) / (width * (2 * np.pi) ** 0.5)
        ax.plot(grid, normal, "k--", linewidth=0.8, label="normal")
        ax.set(title=f"{name}, γ = {gamma:g}", xlabel="error x steps^(γ / 2)")
        row[2].plot(np.sort(errors[:, 0]), np.linspace(0, 1, many_runs), label=f"γ = {gamma:g}")
        ends = np.quantile(errors[:, 0], (0.05, 0.95))
        rows.append((name, gamma, next(printed), f"{ends[1] - ends[0]:.3f}"))
    row[2].set(title=f"{name}: distribution", xlabel="error of member 1", xlim=(-0.2, 0.2))
    row[2].legend(fontsize="small")
axes[0, 0].legend(fontsize="small")
plt.savefig("systemic-errors.png", dpi=90)
table("The width that holds 90% of the errors", ("Loss", "γ", "Paper", "Scheme"), rows)

# %% [markdown]
# ## Remark 2.4: a gain matrix
#
# With γ = 1 the error depends on c. A matrix Γ in its place does better, and Γ = -A⁻¹ gives the
# last iterate the least variance there is, that of Figure 4. A is unknown, so here it is the
# `jacobian` of one earlier run. The paper does not run this.

# %%
case, (loss, c) = cases.GaussianPair(0.0), LOSSES["exponential"]
gain = -np.linalg.inv(published(case.model(), loss, c, 0.7, min(runs, 64)).jacobian[0])
gains = {
    "0.1 / k": 0.1 * np.eye(3),
    "2 / k": 2 * np.eye(3),
    "6 / k": 6 * np.eye(3),
    "-A⁻¹ / k": gain,
}
rows, widths = [], {}
for label, matrix in gains.items():
    errors = np.array(iterates_of(case, loss, 1.0, 1.0, 2 * runs, gain=matrix) - root[None])
    widths[label] = np.ptp(np.quantile(errors, (0.05, 0.95), axis=0), axis=0)
    rows.append((label, *(f"{x:.4f}" for x in widths[label])))
least = 2 * 1.645 * np.sqrt(limit / n)
rows.append(("the least possible", *(f"{x:.4f}" for x in least)))
table("The width that holds 90% of the errors", ("Step", "Member 1", "Member 2", "λ"), rows)

# %% [markdown]
# ## Section 2.5: Esscher tilts
#
# Each entry of the field H gets its own tilted law of the noise, and each tilt descends that
# entry's variance. That need not help the allocation: on common draws the entries' errors
# partly cancel, and on separate ones they do not. The paper does not run this either.

# %%
case = cases.GaussianPair(0.5)
exact, rows, tilted = np.array(case.exact(loss)[0]), [], {}
tilts = {"tilt_bound": 1.5, "tilt_step_size": sa.PowerDecay(0.1, 0.7, 100.0)}
for label, options in {"plain": {}, "tilted": tilts}.items():
    chains = tilted[label] = published(case.model(), loss, c, 0.7, min(runs, 64), **options)
    centre, stderr = np.array([chains.allocation, chains.allocation_stderr])
    variances = np.median(np.diagonal(chains.field_covariance, axis1=1, axis2=2), axis=0)
    width, covers = np.median(2 * 1.96 * stderr), np.mean(np.abs(centre - exact) <= 1.96 * stderr)
    shown = ", ".join(f"{x:.2f}" for x in variances), spread(centre[:, 0]), f"{width:.4f}"
    shares = f"{covers:.0%}", f"{np.mean(chains.ok):.0%}"
    rows.append((label, *shown, *shares, f"{np.mean(chains.cost):,.0f}"))
headings = "Draws", "Variances of H", "Member 1", "width", "covers", "`ok`", "Evaluations"
table(f"Esscher tilts, where each member needs {exact[0]:.4f}", headings, rows)
print("The median tilts:", np.median(tilted["tilted"].tilts, axis=0).round(2), sep="\n")

# %% [markdown]
# ## Figure 3 and Table 2: time against error
#
# The error is the mean absolute one over the runs. The time is that of one run alone, once
# compiled.

# %%
case, (loss, c) = cases.GaussianPair(0.5), LOSSES["exponential"]
exact, few = np.array(case.exact(loss)[0]), min(runs, 32)
lengths = [longest >> shift for shift in (10, 8, 6, 4, 2, 0) if longest >> shift >= 2**11]
timed = {
    "scheme, γ = 1": lambda runs, n: published(case.model(), loss, c, 1.0, runs, n).last_iterate,
    "default": lambda runs, n: default(case.model(), loss, runs, n)[0],
}
_, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
rows = []
for name, run in timed.items():
    errors, seconds = [], []
    for length in lengths:
        errors.append(np.abs(np.array(run(few, length))[:, :2] - exact).mean())
        np.array(run(1, length))
        start = time.perf_counter()
        np.array(run(1, length))
        seconds.append(time.perf_counter() - start)
    ax.loglog(errors, seconds, "o-", label=name)
    ends = zip(lengths[-3:], errors[-3:], seconds[-3:], strict=True)
    rows += [(name, f"{k:,}", f"{error:.5f}", f"{took:.3f}") for k, error, took in ends]
ax.set(xlabel="mean absolute error", ylabel="seconds")
ax.tick_params("x", which="both", labelrotation=45)
ax.legend(fontsize="small")
plt.savefig("systemic-time.png", dpi=90)
table("Time against error", ("By", "Draws", "Error", "Seconds"), rows)

# %% [markdown]
# ## Figures 10 to 13: ten members with compound Poisson losses
#
# Each member suffers a random number of jumps, and those numbers are correlated. With a systemic
# weight of 0 the loss function looks at each member alone. With 1 it also charges for losing
# together, which raises the total. The paper does not print its random parameters, so these are
# ours. Bars are medians over the runs, and whiskers hold nine tenths of them.

# %%
_, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
allocations, rows, members = {}, [], np.arange(1, 11)
for row, jumps in zip(
    axes, ("normal",) if SIZE == "test" else ("normal", "exponential"), strict=False
):
    model = cases.CompoundPoissonSystem(jumps=jumps).model()
    correlations = np.corrcoef(model.sample(key, (n,)).T)
    image = row[0].imshow(correlations, vmin=0, vmax=0.4, extent=(0.5, 10.5, 10.5, 0.5))
    plt.colorbar(image, extend="both")
    row[0].set(title=f"Correlations, {jumps} jumps")
    for ax, weight in zip(row[1:], (0.0, 1.0), strict=True):
        loss = systemic.QuadraticLoss(weight)
        chains = published(model, loss, 6.0, 0.7, ten_runs, box=(-20.0, 20.0), members=10)
        found = allocations[jumps, weight] = {
            "scheme": np.array([chains.allocation, chains.allocation_stderr]),
            "default": default(model, loss, ten_runs),
        }
        for side, (by, (centre, stderr)) in zip((-0.2, 0.2), found.items(), strict=True):
            low, median, high = np.quantile(centre, (0.05, 0.5, 0.95), axis=0)
            ax.bar(members + side, median, 0.4, yerr=(median - low, high - median), label=by)
            width = f"{np.median(2 * 1.96 * stderr):.2f}"
            ok = f"{np.mean(chains.ok):.0%}" if by == "scheme" else ""
            rows.append((jumps, f"{weight:g}", by, spread(centre.sum(1), 2), width, ok))
        ax.set(title=f"Systemic weight {weight:g}", xlabel="member", xticks=members)
axes[0, 1].legend(fontsize="small")
plt.savefig("systemic-ten.png", dpi=90)
table("Ten members", ("Jumps", "Weight", "By", "Total", "A member's interval, width", "`ok`"), rows)
