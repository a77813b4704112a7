"""The optimality conditions, solved on a quadratic model of the mean loss function.

With f(m) = E[l(X - m)], its gradient -g and its Hessian H, the conditions are f = 0 and equal
entries of g. A step of sequential quadratic programming solves, in units of the mean of g,

    H step - stretch g = g - 1,    g . step = f.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk.systemic._losses import matmul
from jaxrisk.systemic._newton._pass import Moments, Point

# A member leans on the damping if that gives this share of its stiffness. A negative share counts
# beyond the second part of the largest, as rounding makes smaller ones. Both are judgements.
_LEANING_SHARE, _NEGATIVE_SHARE = 0.1, 1e-2


class Quadratic(eqx.Module):
    """f, g - 1 and H at one allocation, each divided by `slope`, which is the mean of g."""

    slope: Array
    value: Array
    contrasts: Array
    curvature: Array

    @classmethod
    def of(cls, point: Point, moments: Moments) -> Self:
        means, slope = moments.means, point.slope + moments.means[-2]
        return cls(slope, means[-1] / slope, means[:-2] / slope, moments.curvature / slope)

    @classmethod
    def flat(cls, like: Array) -> Self:
        zero, zeros = jnp.zeros((), like.dtype), jnp.zeros_like(like)
        return cls(zero, zero, zeros, jnp.diag(zeros))

    def means_at(self, point: Point) -> Array:
        """The means of `Point.terms` that it was made from."""
        scaled = self.slope * self.contrasts, self.slope - point.slope, self.slope * self.value
        return jnp.hstack(scaled)

    @property
    def own(self) -> Array:
        """Each member's curvature by its own cash."""
        return jnp.diag(self.curvature)

    def inverse(self, damping: Array) -> Array:
        """The inverse of the step's matrix, with `damping` added to the diagonal of H."""
        g = 1 + self.contrasts
        top = jnp.column_stack([self.curvature + jnp.diag(damping), -g])
        return jnp.linalg.inv(jnp.vstack([top, jnp.pad(g, (0, 1))]))

    def step(self, inverse: Array) -> tuple[Array, Array]:
        """The step and the stretch. The step is bent, so that the model of f ends at zero."""
        solution = matmul(inverse, jnp.append(self.contrasts, self.value))
        step, back = solution[:-1], inverse[:-1, -1]
        pull = matmul(self.curvature, step)
        miss, rate = jnp.sum(step * pull), 1 - jnp.sum(back * pull)
        bend = jnp.sum(back * matmul(self.curvature, back))
        room = rate**2 - bend * miss
        length = jnp.where(room > 0, miss / (rate + jnp.sqrt(room)), rate / bend)
        return step + jnp.where(rate > 0, length, 0) * back, solution[-1]

    def multiplier(self, step: Array) -> Array:
        return 1 / (self.slope * (1 - matmul(self.curvature, step).mean()))

    def influence(self, inverse: Array) -> Array:
        """How the allocation, the multiplier and the risk move with the means of `Point.terms`."""
        members = len(self.contrasts)
        unit = jnp.eye(members + 2, dtype=inverse.dtype)
        allocation = jnp.insert(inverse[:-1], members, 0, axis=1)
        multiplier = (matmul(self.curvature.mean(0), allocation) - unit[-2]) / self.slope
        return jnp.vstack([allocation, multiplier, unit[-1]]) / self.slope


def ridge(model: Quadratic, spread: Array) -> Array:
    """Enough damping to invert a singular system, and too little to matter in a regular one."""
    eps = float(jnp.finfo(spread.dtype).eps)
    return eps**0.75 * jnp.abs(model.own) + eps**1.5 / spread.max()


def leans_on(damping: Array, inverse: Array) -> Array:
    """Whether only the damping pins some member down, or the curvature has the wrong sign."""
    share = damping * jnp.diag(inverse)[:-1]
    return jnp.any((share > _LEANING_SHARE) | (share < -_NEGATIVE_SHARE * jnp.abs(share).max()))
