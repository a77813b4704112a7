"""Six models that people run, each written three ways: for jaxrisk, for NumPy and for Numba.

The Numba simulators are as fast as we could make them: float32, `fastmath`, `prange`, and an
inlined generator for each thread, whose normals come from the ziggurat.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import special

import jaxrisk
from jaxrisk import noise

f32, u64 = np.float32, np.uint64
fast = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", forceinline=True)


class Case(NamedTuple):
    model: jaxrisk.Model
    n: int
    with_numpy: Callable  # (rng, n) -> losses
    with_numba: Callable  # (seed, out) fills `out` with losses


def _ziggurat(layers=256, edge=3.6541528853610088, area=0.00492867323399):
    """The widths of Marsaglia and Tsang's layers, from the base up, and the density at each."""
    widths = [area / math.exp(-(edge**2) / 2), edge]
    while len(widths) < layers:
        widths.append(
            math.sqrt(-2 * math.log(area / widths[-1] + math.exp(-(widths[-1] ** 2) / 2)))
        )
    widths = np.array([*widths, 0], f32)
    return widths, np.exp(-(widths**2) / 2)


WIDTHS, HEIGHTS = _ziggurat()


@inlined
def word(state):
    """SplitMix64. Its one word of state stays in a register."""
    state += u64(0x9E3779B97F4A7C15)
    z = (state ^ (state >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31)), state


@inlined
def uniform(state):
    bits, state = word(state)
    return (f32(np.int32(bits >> u64(41))) + f32(0.5)) * f32(2.0**-23), state


@fast
def _normal_at_an_edge(x, layer, state):
    u, state = uniform(state)
    if layer > 0:
        height = HEIGHTS[layer] + u * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        return x, height < math.exp(f32(-0.5) * x * x), state
    while True:
        beyond = -math.log(u) / WIDTHS[1]
        v, state = uniform(state)
        if f32(-2) * math.log(v) > beyond * beyond:
            return math.copysign(WIDTHS[1] + beyond, x), True, state
        u, state = uniform(state)


@inlined
def normal(state):
    while True:
        bits, state = word(state)
        layer = bits & u64(255)
        x = f32(np.int32(bits >> u64(32))) * f32(2.0**-31) * WIDTHS[layer]
        if abs(x) < WIDTHS[layer + u64(1)]:
            return x, state
        x, is_kept, state = _normal_at_an_edge(x, layer, state)
        if is_kept:
            return x, state


@inlined
def gamma(shape, state):
    """Marsaglia and Tsang's method."""
    d = shape - f32(1 / 3)
    while True:
        x, state = normal(state)
        u, state = uniform(state)
        v = f32(1) + x / math.sqrt(f32(9) * d)
        v, square = v * v * v, x * x
        if v > 0 and (
            u < f32(1) - f32(0.0331) * square * square
            or math.log(u) < f32(0.5) * square + d * (f32(1) - v + math.log(v))
        ):
            return d * v, state


def in_threads(fill):
    """A function of `n` that shares the losses among Numba's threads."""

    @numba.njit(parallel=True, fastmath=True)
    def run(seeds, out):
        for i in numba.prange(len(out)):
            fill(seeds[i], out[i])
        return out.ravel()

    threads = numba.get_num_threads()
    seeds = np.random.SeedSequence(0).generate_state(threads, u64)
    return lambda n: run(seeds, np.empty((threads, n // threads), f32))


_rng = np.random.default_rng(0)
VOLS = _rng.uniform(0.15, 0.4, 10).astype(f32)
ROOT = (VOLS[:, None] * np.linalg.cholesky(0.6 * np.eye(10) + 0.4)).astype(f32)
DRIFTS = (-(VOLS**2) / 2).astype(f32)
HOLDINGS = _rng.uniform(50, 150, 10).astype(f32)


def stocks():
    def loss(z):
        return HOLDINGS @ (1 - jnp.exp(DRIFTS + ROOT @ z))

    def with_numpy(rng, n):
        return (1 - np.exp(DRIFTS + rng.standard_normal((n, 10), f32) @ ROOT.T)) @ HOLDINGS

    @fast
    def with_numba(state, out):
        z = np.empty(10, f32)
        for k in range(len(out)):
            total = f32(0)
            for i in range(10):
                z[i], state = normal(state)
                x = DRIFTS[i]
                for j in range(i + 1):
                    x += ROOT[i, j] * z[j]
                total += HOLDINGS[i] * (f32(1) - math.exp(x))
            out[k] = total

    return Case(jaxrisk.Model(loss, noise.Normal(10)), 2**22, with_numpy, with_numba)


STEPS = 64
DT, KAPPA, THETA, XI, RHO = (f32(x) for x in (1 / STEPS, 1.5, 0.04, 0.5, -0.7))
RHO_BAR = f32(math.sqrt(1 - RHO**2))


def heston():
    def step(xp, log_spot, variance, z0, z1):
        v = xp.maximum(variance, 0)
        root = xp.sqrt(v * DT)
        variance += KAPPA * (THETA - v) * DT + XI * root * (RHO * z0 + RHO_BAR * z1)
        return log_spot - v * DT / 2 + root * z0, variance

    def loss(z):
        start = jnp.zeros((), z.dtype), jnp.asarray(THETA, z.dtype)
        (log_spot, _), _ = jax.lax.scan(lambda s, z: (step(jnp, *s, z[0], z[1]), None), start, z)
        return 100 * (1 - jnp.exp(log_spot))

    def with_numpy(rng, n):
        state = np.zeros(n, f32), np.full(n, THETA)
        for _ in range(STEPS):
            state = step(np, *state, *rng.standard_normal((2, n), f32))
        return 100 * (1 - np.exp(state[0]))

    @fast
    def with_numba(state, out):
        for k in range(len(out)):
            log_spot, variance = f32(0), THETA
            for _ in range(STEPS):
                z0, state = normal(state)
                z1, state = normal(state)
                v = max(variance, f32(0))
                root = math.sqrt(v * DT)
                variance += KAPPA * (THETA - v) * DT + XI * root * (RHO * z0 + RHO_BAR * z1)
                log_spot += root * z0 - f32(0.5) * v * DT
            out[k] = f32(100) * (f32(1) - math.exp(log_spot))

    return Case(jaxrisk.Model(loss, noise.Normal((STEPS, 2))), 2**19, with_numpy, with_numba)


EXPOSURES = _rng.uniform(0.5, 2, 250).astype(f32)
BARRIERS = special.ndtri(_rng.uniform(0.005, 0.03, 250)).astype(f32)
LOADING, OWN = f32(0.5), f32(math.sqrt(0.75))


def loans():
    def loss(x):
        factor, own = x
        return jnp.sum(jnp.where(LOADING * factor + OWN * own < BARRIERS, EXPOSURES, 0))

    def with_numpy(rng, n):
        factor, own = rng.standard_normal((n, 1), f32), rng.standard_normal((n, 250), f32)
        return (LOADING * factor + OWN * own < BARRIERS) @ EXPOSURES

    @fast
    def with_numba(state, out):
        for k in range(len(out)):
            factor, state = normal(state)
            total = f32(0)
            for i in range(250):
                own, state = normal(state)
                if LOADING * factor + OWN * own < BARRIERS[i]:
                    total += EXPOSURES[i]
            out[k] = total

    model = jaxrisk.Model(loss, (noise.Normal(), noise.Normal(250)))
    return Case(model, 2**18, with_numpy, with_numba)


UNDERLYING = np.arange(100) % 10
STRIKES = _rng.uniform(80, 120, 100).astype(f32)
DEVIATIONS = (VOLS[UNDERLYING] * np.sqrt(_rng.uniform(0.25, 2, 100))).astype(f32)
QUANTITIES = _rng.normal(0, 10, 100).astype(f32)
LOG_MONEYNESS = np.log(100 / STRIKES)


def options():
    def book(xp, cdf, returns):
        spots = 100 * xp.exp(returns)[..., UNDERLYING]
        d1 = (LOG_MONEYNESS + returns[..., UNDERLYING]) / DEVIATIONS + DEVIATIONS / 2
        return -(spots * cdf(d1) - STRIKES * cdf(d1 - DEVIATIONS)) @ QUANTITIES

    def loss(z):
        return book(jnp, jax.scipy.stats.norm.cdf, 0.2 * ROOT @ z)

    def with_numpy(rng, n):
        return book(np, special.ndtr, rng.standard_normal((n, 10), f32) @ (0.2 * ROOT.T))

    @fast
    def cdf(x):
        return f32(0.5) * math.erfc(x * f32(-(0.5**0.5)))

    @fast
    def with_numba(state, out):
        z, returns, spots = np.empty((3, 10), f32)
        for k in range(len(out)):
            for i in range(10):
                z[i], state = normal(state)
                x = f32(0)
                for j in range(i + 1):
                    x += ROOT[i, j] * z[j]
                returns[i] = f32(0.2) * x
                spots[i] = f32(100) * math.exp(returns[i])
            total = f32(0)
            for i in range(100):
                on, deviation = UNDERLYING[i], DEVIATIONS[i]
                d1 = (LOG_MONEYNESS[i] + returns[on]) / deviation + f32(0.5) * deviation
                total -= QUANTITIES[i] * (spots[on] * cdf(d1) - STRIKES[i] * cdf(d1 - deviation))
            out[k] = total

    return Case(jaxrisk.Model(loss, noise.Normal(10)), 2**19, with_numpy, with_numba)


COUNTS = special.pdtr(np.arange(128), 50).astype(f32)


def claims():
    def with_numpy(rng, n):
        counts = rng.poisson(50, n)
        sizes = np.exp(rng.standard_normal(counts.sum(), f32))
        return np.bincount(np.repeat(np.arange(n), counts), sizes, n)

    @fast
    def with_numba(state, out):
        for k in range(len(out)):
            total = f32(0)
            u, state = uniform(state)
            for _ in range(np.searchsorted(COUNTS, u)):
                z, state = normal(state)
                total += math.exp(z)
            out[k] = total

    claim = jaxrisk.Model(jnp.exp, noise.Normal())
    model = jaxrisk.Model(lambda x: x, noise.CompoundPoisson(rate=50, jumps=claim))
    return Case(model, 2**19, with_numpy, with_numba)


def student_and_gamma():
    def loss(x):
        return HOLDINGS[:5] @ x[0] + HOLDINGS[5:] @ x[1]

    def with_numpy(rng, n):
        draws = rng.standard_t(5, (n, 5)), rng.standard_gamma(2, (n, 5), f32)
        return draws[0] @ HOLDINGS[:5] + draws[1] @ HOLDINGS[5:]

    @fast
    def with_numba(state, out):
        for k in range(len(out)):
            total = f32(0)
            for i in range(5):
                chi, state = gamma(f32(2.5), state)
                z, state = normal(state)
                size, state = gamma(f32(2), state)
                total += HOLDINGS[i] * z / math.sqrt(f32(0.4) * chi) + HOLDINGS[5 + i] * size
            out[k] = total

    model = jaxrisk.Model(loss, (noise.StudentT(5, df=5), noise.Gamma(5, concentration=2)))
    return Case(model, 2**18, with_numpy, with_numba)


CASES = {
    "ten correlated stocks": stocks,
    "Heston, 64 steps": heston,
    "250 loans on one factor": loans,
    "100 options on ten stocks": options,
    "Poisson(50) lognormal claims": claims,
    "five Student t and five Gamma": student_and_gamma,
}
