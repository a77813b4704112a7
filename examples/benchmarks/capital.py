"""A risk margin with a closed form: its error and coverage, and how time and memory grow."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from examples.benchmarks.timing import print_machine, verdict
from jaxrisk import Model, capital, noise

HURDLE, HORIZON = 0.1, 5.0


class RunOff(eqx.Module):
    """A lognormal book that runs off in a straight line, with a normal loss in proportion to it."""

    size: float = 1.0
    volatility: float = 0.2
    rate: float = 0.02

    def state_at(self, key, t):
        shock = self.volatility * jnp.sqrt(t) * noise.Normal().sample(key)
        return self.size * (1 - t / HORIZON) * jnp.exp(shock - self.volatility**2 * t / 2)

    def model_at(self, t, book):
        return Model(lambda x: book * x, noise.Normal())

    def discount(self, t, book):
        return jnp.exp(-self.rate * t)

    def exact(self, alpha):
        decay = (HURDLE + self.rate) * HORIZON
        annuity = HORIZON * (decay + np.expm1(-decay)) / decay**2
        return HURDLE * annuity * self.size * stats.norm.pdf(stats.norm.ppf(alpha)) / (1 - alpha)


def margin(book, seed, alpha=0.975, n_scenarios=1024, n=2048, **options):
    options = {"hurdle": HURDLE, "horizon": HORIZON, "discount": book.discount} | options
    key = jax.random.key(seed)
    return capital.risk_margin(
        book.model_at, book.state_at, alpha, key=key, n_scenarios=n_scenarios, n=n, **options
    )


def accuracy(book, runs, **options):
    """The relative root mean square error, and how often the 95% interval covers."""
    truth, results = book.exact(0.975), [margin(book, seed, **options) for seed in range(runs)]
    values, lows, highs = np.transpose([(each.value, *each.interval()) for each in results])
    return np.sqrt(np.mean((values / truth - 1) ** 2)), np.mean((lows < truth) & (truth < highs))


def cpu_seconds(book, n_scenarios):
    start = time.process_time()
    jax.block_until_ready(margin(book, 0, n_scenarios=n_scenarios))
    return time.process_time() - start


def working_bytes(book, n_scenarios):
    program = jax.jit(lambda seed: margin(book, seed, n_scenarios=n_scenarios)).lower(0).compile()
    return program.memory_analysis().temp_size_in_bytes


def main(runs=100, sizes=(1024, 10_240), rounds=3, memory=True, book=RunOff()):  # noqa: B008
    print_machine()
    errors = {}
    for times in ("stratified", "exponential"):
        errors[times], coverage = accuracy(book, runs, times=times, n_scenarios=sizes[0])
        print(f"{times} times: error {errors[times]:.2%}, coverage {coverage:.1%} of {runs} runs")
    verdict(f"Error from {sizes[0]:,} scenarios, %", 100 * errors["stratified"], most=2)

    few, many = np.min([[cpu_seconds(book, size) for size in sizes] for _ in range(rounds)], 0)
    print(f"CPU seconds: {few:.2f} for {sizes[0]:,} scenarios, {many:.2f} for {sizes[1]:,}")
    verdict("Time per scenario, many over few", many / few * sizes[0] / sizes[1], most=1.2)
    for size in sizes if memory else ():
        print(f"XLA's working memory for {size:,} scenarios: {working_bytes(book, size):,} bytes")
    return errors


if __name__ == "__main__":
    main()
