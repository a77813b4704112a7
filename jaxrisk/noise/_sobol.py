"""Randomised quasi-Monte Carlo: any noise with a quantile function, drawn at Sobol points.

Each lane of a run follows its own scrambling of the sequence (`_generators/_sobol_points.py`), and
each block takes the next points of it. A lane's mean is then unbiased, and the spread of the lanes
is the error bar. The points are most even in their first dimensions, so a path may be rotated by a
Brownian bridge or by its principal components, at the cost of one matrix product.
"""

import collections
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import as_key, check_choice
from jaxrisk.noise._adapters._traced import may_have_normals, traced_noise
from jaxrisk.noise._generators._sobol_points import MOST_DIMENSIONS, sobol_words
from jaxrisk.noise._generators._threefry import fold_in
from jaxrisk.noise._generators._variates import normal_from_words
from jaxrisk.noise._laws._base import Elementwise
from jaxrisk.noise._laws._continuous import Normal
from jaxrisk.noise._protocol import (
    NoisePart,
    check_noise,
    from_normals,
    leading_first,
    name_of,
    normals_shape,
    parts_of,
)
from jaxrisk.noise._score import Scored, unwrapped

ORDERINGS = ("bridge", "pca")


class Sobol(eqx.Module):
    """The law of `noise`, drawn at scrambled Sobol points, which fill it more evenly than chance.

    A run uses 32 independent scramblings, and takes its error bars from their spread. The first
    entries of a draw are the most even, so put the factors that matter most first.

    Args:
        noise: A noise with an inverse CDF, `icdf`, or a tuple or dict of such. Every built-in noise
            will do but `Keys`. A draw may have up to 21,200 entries.
        ordering: For paths: "bridge" (Brownian bridge) or "pca". The first axis of each `Normal`
            is then time, in equal steps. The loss still gets independent increments.

    >>> model = Model(jnp.sum, noise.Sobol(noise.Normal(64), ordering="bridge"))
    >>> print(f"{var_es(model, 0.975, key=jax.random.key(0), n=2**16).es / 8:.2f}")
    2.34
    """

    noise: PyTree
    ordering: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_noise("noise", self.noise)
        parts = [unwrapped(part) for part in parts_of(self.noise)[0]]
        for part in parts:
            if not may_have_normals(part):
                raise _no_quantile(part)
        if self.ordering is not None:
            check_choice("ordering", self.ordering, ORDERINGS)
            if not any(isinstance(part, Normal) and part.shape for part in parts):
                raise ValueError("`ordering` needs a `Normal` whose first axis is time.")

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
        """The first points of one scrambling. They are not independent."""
        zero = jnp.int32(0)
        draws = self._draw_lane(as_key(key), zero, zero, math.prod(sample_shape))
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), draws)

    def _draw_lane(self, key: PRNGKeyArray, block: Array, lane: Array, size: int) -> PyTree:
        traced = traced_noise(self, key)
        parts, structure = parts_of(traced.noise)
        _, words = traced._lane_words(key, block, lane, size, spare=0)
        return structure.unflatten(list(map(self._part_from_words, parts, words)))

    def _lane_words(
        self, key: PRNGKeyArray, block: Array, lane: Array, size: int, spare: int
    ) -> tuple[Array, list[list[Array]]]:
        """The words of `spare` first dimensions, and those that each part needs."""
        shapes = [_word_shapes(unwrapped(part)) for part in parts_of(self.noise)[0]]
        dimensions = sum(math.prod(shape) for part in shapes for shape in part)
        if dimensions > MOST_DIMENSIONS:
            raise ValueError(
                f"`Sobol` has {MOST_DIMENSIONS:,} dimensions, and this noise needs {dimensions:,}. "
                "Keep the least important part outside: `(Sobol(...), other_noise)`."
            )
        # The sequence ends at 2^32 points; a lane that gets so far goes on in a new scrambling.
        blocks_a_lap = min(2**32 // size, 2**30)
        lane_key = fold_in(key, (block // blocks_a_lap) * 2**16 + lane)
        first = (block % blocks_a_lap).astype(jnp.uint32) * size
        words = sobol_words(lane_key, first, size, spare + dimensions)
        start = spare

        def take(shape: tuple[int, ...]) -> Array:
            nonlocal start
            start += math.prod(shape)
            return words[:, start - math.prod(shape) : start].reshape(size, *shape)

        return words[:, :spare], [[take(shape) for shape in part] for part in shapes]

    def _part_from_words(self, part: NoisePart, words: list[Array]) -> Array:
        """Draws of one part, or of a tilt of it."""
        part = unwrapped(part)
        if self.ordering is not None and isinstance(part, Normal) and part.shape:
            standard = normal_from_words(words[0], part.loc.dtype)
            rows = jnp.asarray(rotation(self.ordering, standard.shape[1]), standard.dtype)
            return part._place(jnp.einsum("nk...,kt->nt...", standard, rows, precision="highest"))
        if hasattr(part, "_from_words"):
            return part._from_words(*words)
        z = normal_from_words(words[0], jnp.result_type(float))
        return from_normals(part, leading_first(part, z))


def _word_shapes(part: NoisePart) -> list[tuple[int, ...]]:
    if isinstance(part, Elementwise):
        return [part.shape] * part._words
    if (shape := normals_shape(part)) is None:
        raise _no_quantile(part)
    return [shape]


def _no_quantile(part: NoisePart) -> TypeError:
    part = part.noise if isinstance(part, Scored) else part
    return TypeError(
        f"`Sobol` needs an inverse CDF, `icdf`, for all that it draws, and {name_of(part)} lacks "
        "one. Keep that part outside: `(Sobol(...), other_noise)`."
    )


def uses_sobol(noise: PyTree) -> bool:
    count = sum(isinstance(part, Sobol) for part in parts_of(noise)[0])
    if count > 1:
        raise ValueError(
            "`noise` holds several `Sobol` noises, whose points would move together. "
            "Wrap the whole in one: `Sobol((first, second))`."
        )
    return count == 1


@functools.lru_cache(maxsize=8)
def rotation(ordering: str, steps: int) -> np.ndarray:
    """An orthogonal matrix whose row k is what coordinate k adds to the equal time steps."""
    if ordering == "pca":
        # The increments of the eigenvectors of the covariance min(i, j).
        frequency = np.pi * (2 * np.arange(steps) + 1) / (2 * steps + 1)
        rows = np.cos(np.outer(frequency, np.arange(steps) + 0.5))
    else:
        rows = _bridge(steps)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _bridge(steps: int) -> np.ndarray:
    """The end point first, then the midpoint of each stretch, from the longest down."""
    rows, stretches = [np.ones(steps)], collections.deque([(0, steps)])
    while stretches:
        start, stop = stretches.popleft()
        if stop - start > 1:
            middle = (start + stop) // 2
            row = np.zeros(steps)
            row[start:middle], row[middle:stop] = 1 / (middle - start), -1 / (stop - middle)
            rows.append(row)
            stretches += [(start, middle), (middle, stop)]
    return np.array(rows)
