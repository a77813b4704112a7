"""Time to a given ES error at 99%, beside NumPy with plain draws and with SciPy's Sobol points.

Each method's error is its standard deviation over several seeds, at one size. The time for the
error of our best method is then scaled from that size by the square-root law. Sobol points can
beat that law, so SciPy's are run at the largest size that is practical, and its time is an upper
bound. Compilation is left out.
"""

import dataclasses
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxrisk
from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import Model, cases, noise

ALPHA = 0.99


class BasketPut(eqx.Module):
    """A short put on the mean of five stocks with correlation 0.5. It runs on NumPy or JAX."""

    def __call__(self, x, xp=jnp):
        own = 0.5**0.5
        drivers = own * x + (3**0.5 - own) * x.mean(-1, keepdims=True)
        return xp.maximum(100 - (100 * xp.exp(0.03 + 0.2 * drivers)).mean(-1), 0)

    def model(self):
        return Model(self, noise.Normal(5))


# The NumPy losses leave out the premiums, which are constants.
def put(x):
    return np.maximum(110 - 100 * np.exp(0.03 + 0.2 * x[:, 0]), 0)


def book(x):
    price = 100 * np.exp(0.0075 + 0.1 * x)
    return 10 * (np.maximum(price - 105, 0) + np.maximum(95 - price, 0)).sum(1)


def spark(x):
    fade, lag = np.exp(-12 / 365), np.subtract.outer(range(30), range(30))
    memory = np.tril(np.sqrt((1 - fade**2) / 24) * fade ** np.abs(lag)).astype(x.dtype).T
    own, other = x[:, ::2] @ memory, x[:, 1::2] @ memory
    power, cost = 40 * np.exp(own), 30 * np.exp(0.5 * (0.4 * own + 0.84**0.5 * other)) + 5
    growth = np.exp(0.05 * np.arange(29, -1, -1) / 365).astype(x.dtype)
    return (np.maximum(power - cost, 0) - np.maximum(power - 60, 0)) @ growth


def nig_call(x):
    rate = np.sqrt(2**2 - 0.2**2).item()
    y = x[:, 0] ** 2 / (0.8 * rate)
    stretch = 1 + y / 2 + np.sqrt(y + y**2 / 4)
    larger = special.ndtr(x[:, 2]) * (1 + stretch) > stretch
    variance = 0.8 / rate * np.where(larger, stretch, 1 / stretch)
    return 50 * np.maximum(np.exp(0.04 + 0.2 * variance + np.sqrt(variance) * x[:, 1]) - 0.6, 0)


PORTFOLIOS = {
    "put": (cases.ShortPut(), put, 1, 1000),
    "basket": (BasketPut(), lambda x: BasketPut()(x, np), 5, 100),
    "option book": (cases.OptionBook(), book, 5, None),
    "spark spread": (cases.SparkSpread(), spark, 60, None),
    "NIG call": (cases.NigCall(), nig_call, 3, None),
}


def by_partition(losses):
    rank = int(np.ceil(len(losses) * ALPHA)) - 1
    losses.partition(rank)
    return losses[rank] + (losses[rank:] - losses[rank]).sum(dtype=float) / (
        len(losses) * (1 - ALPHA)
    )


def error_and_time(es_of_seed, seeds):
    values, times = [], []
    for seed in range(seeds):
        start = time.perf_counter()
        values.append(float(es_of_seed(seed)))
        times.append(time.perf_counter() - start)
    return np.std(values, ddof=1), min(times[1:])


def compare(case, loss, width, n, seeds):
    model = case.model()
    on_sobol = dataclasses.replace(model, noise=noise.Sobol(model.noise))

    def plain(seed):
        draws = np.random.default_rng(seed).standard_normal((n, width), dtype=np.float32)
        return by_partition(loss(draws))

    def scipy_sobol(seed):
        points = stats.qmc.Sobol(width, rng=seed).random(n) + 2.0**-31
        return by_partition(loss(special.ndtri(points).astype(np.float32)))

    def ours(model):
        return lambda seed: (
            jaxrisk.importance_var_es(model, ALPHA, key=jax.random.key(seed), n=n).es
        )

    methods = {
        "NumPy": plain,
        "NumPy, SciPy's Sobol": scipy_sobol,
        "shifts": ours(model),
        "shifts and Sobol": ours(on_sobol),
    }
    return {name: error_and_time(method, seeds) for name, method in methods.items()}


def main(n=2**20, seeds=20, names=tuple(PORTFOLIOS)):
    print_machine()
    speedups = {}
    for name in names:
        case, loss, width, least = PORTFOLIOS[name]
        results = compare(case, loss, width, n if width < 10 else n // 4, seeds)
        work = {method: error**2 * took for method, (error, took) in results.items()}
        print(f"{name:22} ES error   seconds   speed to equal error, over NumPy")
        for method, (error, took) in results.items():
            print(f"  {method:20} {error:8.2e} {took:9.3f} {work['NumPy'] / work[method]:12,.0f}")
        speedups[name] = work["NumPy"] / work["shifts and Sobol"]
        if least:
            verdict("  shifts and Sobol over NumPy", speedups[name], least=least)
    return speedups


if __name__ == "__main__":
    main()
