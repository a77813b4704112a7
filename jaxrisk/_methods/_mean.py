"""The mean of a source's losses, with its error bar and its derivative."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import gradient_of, stop_gradient, with_jacobian
from jaxrisk._engine import Budget, Source, lane_stderr, total
from jaxrisk._summaries import unit_for
from jaxrisk.noise import LANES


class SourceMean(NamedTuple):
    """`value` and `stderr` are held constant. `budget` must hold as many draws for each lane."""

    value: Array
    stderr: Array
    source: Source
    key: PRNGKeyArray
    budget: Budget

    @classmethod
    def of(cls, source: Source, key: PRNGKeyArray, budget: Budget) -> Self:
        still, lanes = stop_gradient(source), jnp.arange(LANES, dtype=jnp.int32)
        first = _by_lane(still, key, jnp.int32(0), lanes)[0][:, 0]
        pivot = first.mean()
        unit = unit_for(jnp.max(jnp.abs(first - pivot)))

        def terms(key: PRNGKeyArray, block: Array, count: Array) -> tuple[Array, Array]:
            values, rank = _by_lane(still, key, block, lanes)
            gaps = jnp.where(rank * LANES < count, (values - pivot) / unit, 0)
            return gaps.sum(1), jnp.sum(gaps**2)

        by_lane, square = total(terms, key, budget)
        n = budget.draws.astype(pivot.dtype)
        mean = by_lane.sum() / n
        if source.replicated:
            stderr = lane_stderr(by_lane, jnp.ones_like(by_lane)) / n
        else:
            stderr = jnp.sqrt(jnp.maximum(square / n - mean**2, 0) / (n - 1))
        return cls(pivot + unit * mean, unit * stderr, source, key, budget)

    def differentiable(self, jackknife: bool) -> Array:
        """`value` on a new axis, with its derivative.

        With `jackknife` it has one more entry for each lane, whose derivative leaves that lane out.
        """
        rows = jnp.broadcast_to(self.value, (1 + LANES * jackknife,))
        jacobian = eqx.Partial(_jacobian, self.key, self.budget, jackknife)
        return with_jacobian(rows, self.source, jacobian)


def _by_lane(source: Source, key: PRNGKeyArray, block: Array, lanes: Array) -> tuple[Array, Array]:
    """A block's weighted losses by lane, and each one's rank in its lane."""
    draws, weights = source._draw_lanes(key, block, lanes)
    values = source._losses(draws)
    values = (values if weights is None else values * weights).reshape(len(lanes), -1)
    return values, jnp.arange(values.shape[1], dtype=jnp.int32)[None]


def _jacobian(
    key: PRNGKeyArray, budget: Budget, jackknife: bool, moving: PyTree, fixed: PyTree
) -> PyTree:
    def terms(key: PRNGKeyArray, block: Array, count: Array) -> PyTree:
        def of_lanes(lanes: Array) -> PyTree:
            def part(moving: PyTree) -> Array:
                values, rank = _by_lane(eqx.combine(moving, fixed), key, block, lanes)
                summed = jnp.sum(jnp.where(rank * LANES < count, values, 0))
                return summed / budget.draws.astype(values.dtype)

            return gradient_of(part, moving)

        lanes = jnp.arange(LANES, dtype=jnp.int32)
        return jax.vmap(of_lanes)(lanes[:, None]) if jackknife else of_lanes(lanes)

    def rows(sums: Array) -> Array:
        if not jackknife:
            return sums[None]
        whole = sums.sum(0, keepdims=True)
        return jnp.concatenate([whole, (whole - sums) * (LANES / (LANES - 1))])

    return jax.tree.map(rows, total(terms, key, budget))
