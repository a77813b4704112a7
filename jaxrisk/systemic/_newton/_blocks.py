"""The members' losses, as a pass reads them."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import stop_gradient
from jaxrisk._engine import Budget, Source
from jaxrisk.noise import random_uniform


class Block(NamedTuple):
    """A row of losses and of `dither` for each draw, and its likelihood ratio if it has one."""

    losses: Array
    dither: Array
    weights: Array | None


class Blocks(eqx.Module):
    """The source of a pass. It keeps the `first` block, which is read most often.

    With each loss comes a `dither` in (-1, 1). A little of it is added, which spreads out atoms.
    Else the optimality conditions have no root when the optimum puts an atom on a kink.
    """

    source: Source
    first: Block

    @classmethod
    def of(
        cls, source: Source, budget: Budget, key: PRNGKeyArray, dither_key: PRNGKeyArray
    ) -> Self:
        shape = budget.batch_size // 2, source.loss.output.size
        half = 2 * random_uniform(dither_key, shape, source.dtype) - 1
        return cls(
            source, _block(stop_gradient(source), jnp.concatenate([half, -half]), key, jnp.int32(0))
        )

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> Block:
        return jax.lax.cond(
            block == 0,
            lambda: self.first,
            lambda: _block(self.source, self.first.dither, key, block),
        )


def _block(source: Source, dither: Array, key: PRNGKeyArray, block: Array) -> Block:
    count = len(dither) // source.block_size
    losses, weights = source._blocks(key, block * count, count)
    return Block(losses, dither, weights if source.weighted else None)
