"""One multilevel pass: the tail's probability on a grid round the VaR, and the mean excess."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._compile import stored
from jaxrisk.nested._ladder import Aim, Source, Visit, climb
from jaxrisk.nested._plan import LEVELS, Plan
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._totals import Largest, total

GRID = np.linspace(-1, 1, 17)
_PEAKS = 2048
# A row of `by_level` has this many sums for each of the pair, and then the others.
_PAIRED, _OTHERS = 6, 5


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


class _Sums(NamedTuple):
    """A block's sums so far. Most keep a column for each row of a chunk, which is quick to add."""

    visits: Array
    masses: Array
    by_level: Array
    lanes: Array
    peaks: Array
    depth: Array


def ladder_keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    outer, inner = jax.random.split(key)
    return outer, inner


def run_round(
    source: Source,
    plan: Plan,
    tail: Array,
    aim: Aim,
    half_width: Array,
    key: PRNGKeyArray,
    budget: Budget,
) -> Round:
    dtype, size = source.inner.dtype, source.chunk_size
    grid = (half_width * GRID.astype(dtype))[:, None]
    groups = max(1, _PEAKS // size)

    def visit(
        sums: _Sums, notes: tuple[Array, ...], chunk: Visit
    ) -> tuple[_Sums, tuple[Array, ...]]:
        real, first = chunk.gain > 0, chunk.level == 0
        whole = chunk.points[0]

        def add_masses(points: int, masses: Array) -> Array:
            for x, weight in zip(chunk.points[:points], chunk.weights, strict=False):
                masses += jnp.where(x[None] > grid, weight[None], 0)
            return masses

        def pieces() -> list[tuple[Array, Array, Array]]:
            """For each of the pair: the estimate so far, the correction, and the halves' gap."""
            each = []
            for note, f in zip(notes, (lambda x: (x > 0).astype(dtype), jax.nn.relu), strict=True):
                x, a, b = (f(jnp.where(real, x, 0)) for x in chunk.points)
                added = x * chunk.weights[0] + a * chunk.weights[1] + b * chunk.weights[2]
                correction = jnp.where(first, x, x - (a + b) / 2)
                each.append((note + added, chunk.gain * correction, chunk.gain * (a - b) / 2))
            return each

        terms, pair = [], stored(chunk.level < 0, pieces)
        for estimate, correction, gap in pair:
            final = jnp.where(real & ~chunk.goes_on, estimate, 0)
            terms += [final, final**2, final**3, correction, correction**2, gap**2]
        in_tail = real & first & (whole > -half_width)
        terms += [real, jnp.where(in_tail, chunk.variance, 0), in_tail]
        terms += [real & jnp.isnan(whole), real & jnp.isinf(whole)]
        table = jnp.stack([x.astype(dtype) for x in terms])
        row = jnp.dot(table, jnp.ones(size, dtype), precision="highest")
        lanes = sums.lanes
        if source.replicated:
            lane = jax.nn.one_hot(chunk.places // (source.block_size // LANES), LANES, dtype=dtype)
            lanes += jnp.dot(table[: 2 * _PAIRED : _PAIRED], lane, precision="highest")
        group = sums.visits % groups
        return _Sums(
            visits=sums.visits + 1,
            masses=jax.lax.cond(first, partial(add_masses, 1), partial(add_masses, 3), sums.masses),
            by_level=sums.by_level.at[chunk.level].add(row),
            lanes=lanes,
            peaks=sums.peaks.at[group].max(jnp.where(real & first, whole, -jnp.inf)),
            depth=jnp.maximum(sums.depth, jnp.where(real & first, -whole, -jnp.inf)),
        ), tuple(estimate for estimate, _, _ in pair)

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> Round:
        outer_key, inner_key = ladder_keys(key)
        start = _Sums(
            visits=block,
            masses=jnp.zeros((len(GRID), size), dtype),
            by_level=jnp.zeros((LEVELS, 2 * _PAIRED + _OTHERS), dtype),
            lanes=jnp.zeros((2, LANES), dtype),
            peaks=jnp.full((groups, size), -jnp.inf, dtype),
            depth=jnp.full(size, -jnp.inf, dtype),
        )
        y, _ = source.outer(outer_key, block)
        sums = climb(source, y, plan, aim, inner_key, block, count, visit, start, notes=2)
        pairs = sums.by_level[:, : 2 * _PAIRED].reshape(LEVELS, 2, _PAIRED).T
        rest = sums.by_level[:, 2 * _PAIRED :]
        return Round(
            masses=sums.masses.sum(1),
            powers=pairs[:3].sum(-1),
            lanes=sums.lanes,
            reached=rest[:, 0],
            corrections=pairs[3:],
            variance=rest[0, 1:3],
            faults=rest[:, 3:].sum(0),
            peaks=Largest(sums.peaks.ravel()),  # pyright: ignore[reportArgumentType]
            depth=Largest(sums.depth.max()),  # pyright: ignore[reportArgumentType]
        )

    def glance(sums: Round) -> dict[str, Array]:
        excess = aim.unit * sums.powers[0, 1] / (sums.reached[0] * tail)
        return {"VaR": aim.centre, "ES": aim.centre + excess}

    return total(terms, key, budget, context=(plan, aim, half_width), glance=glance)
