"""A function of another noise's draws: what a `Model` becomes when it is used as a noise."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Traced
from jaxrisk.noise._lanes import draw_block
from jaxrisk.noise._normal_space import from_normals, normals_shape
from jaxrisk.noise._protocol import parts_of, sample, without_sobol
from jaxrisk.noise._score import Weighted, refusing_scores, with_scores


class Mapped(eqx.Module):
    """`function` of each draw of `noise`. Its normals are those of the parts, end to end."""

    function: Traced
    noise: PyTree

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> PyTree:
        draws, _ = refusing_scores(self)._scored_sample(key, math.prod(sample_shape))
        return jax.tree.map(lambda x: x.reshape((*sample_shape, *x.shape[1:])), draws)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        """Only a run's own blocks keep a `Sobol` inside. Other callers need independent draws."""
        return jax.vmap(self.function)(draw_block(self.noise, key, block, size))

    @property
    def _one_draw(self) -> PyTree:
        return self.function.output

    @property
    def _normals_shape(self) -> tuple[int, ...] | None:
        shapes = [normals_shape(part) for part in parts_of(without_sobol(self.noise))[0]]
        sizes = [math.prod(shape) for shape in shapes if shape is not None]
        return (sum(sizes),) if len(sizes) == len(shapes) else None

    def _from_normals(self, z: Array) -> PyTree:
        return refusing_scores(self)._scored_from_normals(z)[0]

    def _scored_sample(self, key: PRNGKeyArray, size: int) -> Weighted:
        return self._scored(lambda noise: sample(noise, key, (size,)))

    def _scored_from_normals(self, z: Array) -> Weighted:
        def draw(noise: PyTree) -> PyTree:
            parts, structure = parts_of(noise)
            shapes = [normals_shape(part) or () for part in parts]
            ends = np.cumsum([0, *map(math.prod, shapes)])
            return structure.unflatten(
                from_normals(part, z[:, ends[i] : ends[i + 1]].reshape(len(z), *shapes[i]))
                for i, part in enumerate(parts)
            )

        return self._scored(draw)

    def _scored(self, draw: Callable[[PyTree], PyTree]) -> Weighted:
        draws, weights = with_scores(without_sobol(self.noise), draw)
        return jax.vmap(self.function)(draws), weights
