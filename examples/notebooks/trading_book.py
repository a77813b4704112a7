# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A trading book: ES by desk and horizon, a new trade, a hedge and a reverse stress test
#
# One run gives the ES of each desk at each liquidity horizon. From those we get the aggregate that
# Basel's market risk rules ask for, and what a new trade adds to it. Then we hedge the book by
# Newton's method, and ask which market moves make its tail. Each step is checked against plain
# NumPy. A check prints the largest gap among its figures. NumPy makes fewer draws, so most of a gap
# is its own noise.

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
import numpy as np
from scipy import optimize

import jaxrisk
from jaxrisk import noise, plot

n = {"test": 2**15, "cpu": 2**21, "large": 2**25, "paper": 2**25}[SIZE]
key, alpha = jax.random.key(0), 0.975

# %% [markdown]
# ## The book
#
# Five risk factors make correlated normal moves over ten days. Each has a liquidity horizon, which
# is the time that it would take to close a position in it. Three desks have deltas and gammas to
# them. The functions take `jax.numpy` or NumPy as `xp`, so that the checks price the same book.

# %%
FACTORS = ["large caps", "small caps", "rates", "credit", "currency"]
FACTOR_HORIZONS, HORIZONS = np.array([10, 20, 10, 40, 20]), np.array([10, 20, 40])
CORRELATION = 0.7 * np.eye(5) + 0.3
DELTAS = {
    "equities": np.array([4.0, 2.0, 0.0, 0.5, 1.0]),
    "rates": np.array([0.0, 0.0, -3.0, 1.0, 0.5]),
    "credit": np.array([0.5, 0.0, 1.0, 3.0, 0.0]),
}
GAMMAS = {"equities": -0.3, "rates": 0.1, "credit": -0.1}
NEW_TRADE = np.array([0.0, 0.0, 0.0, 0.3, -0.2])
moves = noise.MultivariateNormal(CORRELATION)


def desk_loss(desk, x):
    return -(x + GAMMAS[desk] * x**2 / 2) @ DELTAS[desk]


def book_loss(x):
    return sum(desk_loss(desk, x) for desk in DELTAS)


def by_horizon(loss, x, xp=jnp):
    """At each horizon, only the factors move whose own horizon is at least as long."""
    return xp.stack([loss(x * (horizon <= FACTOR_HORIZONS)) for horizon in HORIZONS], axis=-1)


def all_losses(x, xp=jnp):
    desks = {desk: by_horizon(lambda x, d=desk: desk_loss(d, x), x, xp) for desk in DELTAS}
    with_trade = by_horizon(lambda x: book_loss(x) - x @ NEW_TRADE, x, xp)
    return desks | {"book": by_horizon(book_loss, x, xp), "with the trade": with_trade}


plain_moves = np.random.default_rng(0).multivariate_normal(np.zeros(5), CORRELATION, min(n, 2**19))
checks = {}


def plain_es(losses):
    return np.sort(losses, axis=0)[int(alpha * len(losses)) :].mean(0)


def check(name, ours, stderr, theirs):
    """Keep the largest gap from NumPy's figures, in standard errors of that gap."""
    checks[name] = float(np.max(np.abs(ours - theirs) / stderr) / (1 + n / len(plain_moves)) ** 0.5)
    print(f"{name}: NumPy is within {checks[name]:.1f} standard errors")


# %% [markdown]
# ## ES by desk and liquidity horizon
#
# The loss is a dict of vectors, so one run gives all fifteen figures, from the same draws.

# %%
table = jaxrisk.var_es(jaxrisk.Model(all_losses, moves), alpha, key=key, n=n).check()
show(table)
plain = {name: plain_es(losses) for name, losses in all_losses(plain_moves, np).items()}
for name in ("equities", "book"):
    check(f"ES of {name}", table.es[name], table.es_stderr[name], plain[name])

ax = plot.profile(table["book"], HORIZONS)
ax.set(xlabel="liquidity horizon, in days", xticks=HORIZONS)
ax.figure.savefig("trading_book.png", dpi=120)

# %% [markdown]
# ## The aggregate, and a new trade
#
# The aggregate is the root of a sum of squares, in which each horizon's ES counts for the days that
# it adds. The new trade moves it by little, but the two aggregates share their draws, so the change
# is known far more precisely than either.


# %%
def aggregates(es):
    days = np.diff(HORIZONS, prepend=0) / HORIZONS[0]
    total = {name: (x**2 @ days) ** 0.5 for name, x in es.items()}
    return {
        "book": total["book"],
        "diversification": sum(total[desk] for desk in DELTAS) - total["book"],
        "added by the trade": total["with the trade"] - total["book"],
    }


totals = jaxrisk.combine(lambda table: aggregates(table.es), table).check()
show(totals)
for name, theirs in aggregates(plain).items():
    check(name, totals.value[name], totals.stderr[name], theirs)

# %% [markdown]
# ## A hedge by Newton's method
#
# We may trade futures on large caps and on credit. The ES has a gradient and a Hessian by the sizes
# of those trades, so a few Newton steps find the least ES. Far from it the ES is nearly a cone, and
# a full step overshoots, so we take the best of a step and its halvings.

# %%
FUTURES = np.eye(5)[[0, 3]]


def hedged(sizes):
    return jaxrisk.Model(lambda x: book_loss(x) - sizes @ FUTURES @ x, moves)


@jax.jit
def es(sizes):
    return jaxrisk.var_es(hedged(sizes), alpha, key=key, n=n).es


@jax.jit
def newton_step(sizes):
    return -jnp.linalg.solve(jax.hessian(es)(sizes), jax.grad(es)(sizes))


sizes = jnp.zeros(2)
for _ in range(5):
    step = newton_step(sizes)
    sizes = min((sizes + step / 2**halvings for halvings in range(6)), key=es)
    print(f"large caps {sizes[0]:.2f}, credit {sizes[1]:.2f}, ES {es(sizes):.3f}")

unhedged, future_losses = book_loss(plain_moves), -plain_moves @ FUTURES.T
least = optimize.minimize(
    lambda x: plain_es(unhedged + future_losses @ x), np.zeros(2), method="Powell", tol=1e-3
)
after = jaxrisk.var_es(hedged(sizes), alpha, key=jax.random.key(1), n=n).check()
check("the least ES", after.es, after.es_stderr, least.fun)

# %% [markdown]
# ## A reverse stress test
#
# Which moves make the tail of the book before the hedge? Here are the factors' means in the tail,
# and the likeliest move whose loss reaches the VaR.

# %%
stress = jaxrisk.tail_scenarios(jaxrisk.Model(book_loss, moves), alpha, key=key, n=n).check()
for factor, mean, likeliest in zip(FACTORS, stress.mean, stress.most_likely, strict=True):
    print(f"{factor:11} mean {mean:5.2f}   likeliest {likeliest:5.2f}")
in_tail = plain_moves[unhedged > np.quantile(unhedged, alpha)]
check("the mean in the tail", stress.mean, stress.mean_stderr, in_tail.mean(0))
