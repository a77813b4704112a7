"""A number of draws, as steps of a fixed size."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk.noise._lanes import MAX_BLOCKS
from jaxrisk.sa._watch import Engine


class Budget(eqx.Module):
    """`steps` batches of `batch_size` draws, of which the last holds only `last`.

    The counts are arrays, so a new budget of the same batch size compiles nothing. The `engine`
    goes wherever the budget does, so a later pass over the same draws runs on the same devices.
    """

    steps: Array
    last: Array
    batch_size: int = eqx.field(static=True)
    engine: Engine = eqx.field(default_factory=Engine)

    @classmethod
    def of(cls, n: int, batch_size: int, steps_per_block: int = 1) -> Self:
        steps = -(-n // batch_size)
        most = min(2**30, MAX_BLOCKS * steps_per_block)
        if steps > most:
            raise ValueError(
                f"`n` of {n:,} takes more than {most:,} steps of {batch_size:,} draws. "
                "Take more draws a step, or split the run and resume it."
            )
        last = n - (steps - 1) * batch_size
        return cls(jnp.asarray(np.int32(steps)), jnp.asarray(np.int32(last)), batch_size)

    @classmethod
    def about(cls, n: Array, batch_size: int, engine: Engine) -> Self:
        """From a count that is known only while running, as a float."""
        steps = jnp.clip(jnp.ceil(n / batch_size), 1, MAX_BLOCKS)
        last = jnp.clip(n - (steps - 1) * batch_size, 1, batch_size)
        return cls(steps.astype(jnp.int32), last.astype(jnp.int32), batch_size, engine)

    def on(self, engine: Engine) -> Self:
        return dataclasses.replace(self, engine=engine)

    def in_batches_of(self, batch_size: int) -> Self:
        """The same draws in smaller batches, whose size divides the present one."""
        extra = (self.last - 1) // batch_size
        steps = (self.steps - 1) * (self.batch_size // batch_size) + extra + 1
        return type(self)(steps, self.last - extra * batch_size, batch_size, self.engine)

    def less(self, draws: Array) -> Self:
        """What is left after `draws`, which must be fewer than all."""
        fewer, last = jnp.divmod(self.last - 1 - draws, self.batch_size)
        return type(self)(self.steps + fewer, last + 1, self.batch_size, self.engine)

    def up_to(self, steps: Array) -> Self:
        last = jnp.where(steps < self.steps, self.batch_size, self.last)
        return type(self)(jnp.minimum(steps, self.steps), last, self.batch_size, self.engine)

    @property
    def draws(self) -> Array:
        return (self.steps - 1).astype(float) * self.batch_size + self.last.astype(float)
