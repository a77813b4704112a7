"""`shortfall_allocation` beside its peers at equal error, and its cost from 2 to 100 members."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from examples.benchmarks import memory
from examples.benchmarks.timing import print_machine, seconds, side_by_side, verdict
from jaxrisk import Model, cases, noise, systemic

# The case of the paper's table 2.
CORRELATION, EXACT = 0.5, 0.636416
FACTOR = np.linalg.cholesky([[1, CORRELATION], [CORRELATION, 1]])


def ours(key, n, model=None):
    model = model or cases.GaussianPair(CORRELATION).model()
    return systemic.shortfall_allocation(model, systemic.ExponentialLoss(1.0, 1.0), key=key, n=n)


def python_loop(random, n, runs=()):
    """The published recursion with steps 2 / k. `runs` makes many at once, to measure its error."""
    z = random.uniform(0, 2, (3, *runs))
    for k in range(1, n + 1):
        own = np.exp(FACTOR @ random.standard_normal((2, *runs)) - z[:2])
        joint = own[0] * own[1]
        value = (own[0] + own[1] + joint - 3) / 2
        field = np.concatenate([z[2] * (own + joint) / 2 - 1, [value]])
        z = np.clip(z + 2 / k * field, 0, 2)
    return z[:2]


def slsqp(random, n):
    """The sample-average problem on stored draws, given to SciPy as it is written."""
    losses = random.standard_normal((n, 2)) @ FACTOR.T

    def slack(m):
        x = losses - m
        return -np.mean(np.exp(x).sum(1) + np.exp(x.sum(1)) - 3) / 2

    constraint = {"type": "ineq", "fun": slack}
    return optimize.minimize(np.sum, np.zeros(2), constraints=constraint, method="SLSQP").x


def tuned_slsqp(random, n):
    """The same, with a row for each member, and exact gradients that share the value's work."""
    losses, known = FACTOR @ random.standard_normal((2, n)), {}

    def means(m):
        if (place := m.tobytes()) not in known:
            own = np.exp(losses - m[:, None])
            known[place] = own.mean(1), own[0] @ own[1] / n
        return known[place]

    constraint = {
        "type": "ineq",
        "fun": lambda m: (3 - means(m)[0].sum() - means(m)[1]) / 2,
        "jac": lambda m: (means(m)[0] + means(m)[1]) / 2,
    }
    return optimize.minimize(
        np.sum, np.zeros(2), jac=np.ones_like, constraints=constraint, method="SLSQP"
    ).x


def draws_for(error, estimates, n):
    """The draws that reach `error`, from estimates on `n` draws, by the square-root law."""
    return round(n * np.mean((np.asarray(estimates, float) - EXACT) ** 2) / error**2)


def against_peers(error=2e-3, trial=2**15, runs=400, rounds=5):
    random, key = np.random.default_rng(0), jax.random.key(0)
    n = draws_for(error, [ours(k, trial).allocation for k in jax.random.split(key, runs)], trial)
    stored = draws_for(error, [tuned_slsqp(random, trial) for _ in range(runs)], trial)
    # The recursion forgets its start slowly, so a short trial would overstate its error.
    steps = draws_for(error, python_loop(random, 8 * trial, (runs // 2,)), 8 * trial)
    print(f"Draws for an error of {error:g}: {n:,} here, {stored:,} stored, {steps:,} in the loop")
    verdict("error over that of the sample-average problem", (n / stored) ** 0.5, most=1.2)

    # Sobol points do not follow the square-root law, so double them until they reach the error.
    even = Model(cases.GaussianPair(CORRELATION), noise.Sobol(noise.Normal(2)))
    points, keys = 2**12, jax.random.split(key, runs // 4)
    while draws_for(error, [ours(k, points, even).allocation for k in keys], points) > points:
        points *= 2

    methods = {
        "plain draws": lambda: ours(key, n),
        f"{points:,} Sobol points": lambda: ours(key, points, even),
    }
    peers = {"SLSQP": lambda: slsqp(random, n), "tuned SLSQP": lambda: tuned_slsqp(random, n)}
    times = side_by_side(methods | peers, rounds)
    # Every step of the loop takes as long, so a tenth of them are timed.
    times["the Python loop"] = 10 * seconds(lambda: python_loop(random, steps // 10))
    print(", ".join(f"{name} {1000 * took:,.0f} ms" for name, took in times.items()))
    for method in methods:
        for peer, least in {"the Python loop": 500, "SLSQP": 3, "tuned SLSQP": 3}.items():
            verdict(f"{method}, speed over {peer}", times[peer] / times[method], least=least)
    return n, stored, steps


def one_factor(members):
    scales = jnp.linspace(0.5, 2, members)
    return Model(lambda x: scales * (0.6 * x[0] + 0.8 * x[1:]), noise.Normal(members + 1))


def growth(n=2**19, sizes=(2, 10, 30, 100), rounds=2):
    print(f"\nThe quadratic loss on {n:,} draws\nmembers  first call, s  warm, ms  cost / n")
    estimates = []
    for members in sizes:

        def call(members=members):
            model, loss = one_factor(members), systemic.QuadraticLoss(0.5)
            return systemic.shortfall_allocation(model, loss, key=jax.random.key(0), n=n)

        first, warm = seconds(call), min(seconds(call) for _ in range(rounds))
        estimates.append(call().check())
        print(f"{members:7} {first:14.1f} {1000 * warm:9.0f} {estimates[-1].cost / n:9.2f}")
    return estimates


if __name__ == "__main__":
    print_machine()
    against_peers()
    growth()
    memory.main([("two members", ours, 2**20), ("two members", ours, 2**27)])
