"""One multilevel pass: the tail's probability on a grid round the VaR, and the mean excess."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk.nested._ladder import Aim, Source, Visit, climb
from jaxrisk.nested._plan import LEVELS, Plan
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._totals import Largest, total

GRID = np.linspace(-1, 1, 17)
_PEAKS = 2048


class Round(NamedTuple):
    """Sums over the outer draws. A pair holds one row for 1{L > centre}, one for (L - centre)+.

    Attributes:
        masses: The estimate of 1{L > x}, for each x of the grid.
        powers: Pairs for a draw's whole estimate, its square and its cube.
        lanes: With Sobol points, the pair for the whole estimate by lane.
        reached: Draws by level.
        corrections: By level, pairs for the antithetic correction, its square, and the square of
            half the difference between the two halves.
        variance: Of inner draws above the grid's low end: their variance, and their count.
        faults: How many losses were NaN, and how many infinite.
        peaks: The largest losses of level 0, by groups.
        depth: The least of them, negated.
    """

    masses: Array
    powers: Array
    lanes: Array
    reached: Array
    corrections: Array
    variance: Array
    faults: Array
    peaks: Array
    depth: Array


def ladder_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    outer, inner = jax.random.split(key)
    return outer, inner


def run_round(
    source: Source, plan: Plan, aim: Aim, half_width: Array, key: PRNGKeyArray, budget: Budget
) -> Round:
    dtype, size = source.inner.dtype, source.chunk_size
    grid = (half_width * GRID.astype(dtype))[:, None]
    groups = max(1, _PEAKS // size)

    def visit(sums: dict, notes: tuple[Array, ...], chunk: Visit) -> tuple[dict, tuple[Array, ...]]:
        real, first = chunk.gain > 0, chunk.level == 0
        whole = chunk.points[0]
        points = [jnp.where(real, x, 0) for x in chunk.points]
        masses = sums["masses"]
        for x, weight in zip(points, chunk.weights, strict=True):
            masses += jnp.where(x[None] > grid, weight[None], 0)

        terms, estimates = [], []
        for note, f in zip(notes, (lambda x: (x > 0).astype(dtype), jax.nn.relu), strict=True):
            x, a, b = map(f, points)
            estimate = note + x * chunk.weights[0] + a * chunk.weights[1] + b * chunk.weights[2]
            final = jnp.where(real & ~chunk.goes_on, estimate, 0)
            correction = chunk.gain * jnp.where(first, x, x - (a + b) / 2)
            terms += [final, final**2, final**3, correction, correction**2, (chunk.gain * (a - b) / 2) ** 2]
            estimates.append(estimate)
        in_tail = real & first & (whole > -half_width)
        terms += [real, jnp.where(in_tail, chunk.variance, 0), in_tail]
        terms += [real & jnp.isnan(whole), real & jnp.isinf(whole)]
        table = jnp.stack([x.astype(dtype) for x in terms])
        lanes = sums["lanes"]
        if source.replicated:
            lane = jax.nn.one_hot(chunk.places // (source.block_size // LANES), LANES, dtype=dtype)
            lanes += jnp.dot(table[0:7:6], lane, precision="highest")
        group = sums["visits"] % groups
        return {
            "visits": sums["visits"] + 1,
            "masses": masses,
            "levels": sums["levels"].at[chunk.level].add(jnp.dot(table, jnp.ones(size, dtype), precision="highest")),
            "lanes": lanes,
            "peaks": sums["peaks"].at[group].max(jnp.where(real & first, whole, -jnp.inf)),
            "depth": jnp.maximum(sums["depth"], jnp.where(real & first, -whole, -jnp.inf)),
        }, tuple(estimates)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> Round:
        outer_key, inner_key = ladder_keys(key)
        start = {
            "visits": block,
            "masses": jnp.zeros((len(GRID), size), dtype),
            "levels": jnp.zeros((LEVELS, 17), dtype),
            "lanes": jnp.zeros((2, LANES), dtype),
            "peaks": jnp.full((groups, size), -jnp.inf, dtype),
            "depth": jnp.full(size, -jnp.inf, dtype),
        }
        y, _ = source.outer(outer_key, block)
        sums = climb(source, y, plan, aim, inner_key, block, count, visit, start, notes=2)
        pairs = sums["levels"][:, :12].reshape(LEVELS, 2, 6).T
        rest = sums["levels"][:, 12:]
        return Round(
            masses=sums["masses"].sum(1),
            powers=pairs[:3].sum(-1),
            lanes=sums["lanes"],
            reached=rest[:, 0],
            corrections=pairs[3:],
            variance=rest[0, 1:3],
            faults=rest[:, 3:].sum(0),
            peaks=Largest(sums["peaks"].ravel()),  # pyright: ignore[reportArgumentType]
            depth=Largest(sums["depth"].max()),  # pyright: ignore[reportArgumentType]
        )

    return total(terms, key, budget)
