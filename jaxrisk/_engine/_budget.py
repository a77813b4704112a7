"""A number of draws, as steps of a fixed size."""

import dataclasses
from typing import Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._engine._watch import Engine
from jaxrisk.noise import LANES, MAX_BLOCKS

_USUAL_BOUND = LANES * MAX_BLOCKS


class Budget(eqx.Module):
    """`steps` batches of `batch_size` draws, of which the last holds only `last`.

    The counts are arrays, so a new budget of the same batch size compiles nothing. The `engine`
    goes wherever the budget does, so a later pass over the same draws runs on the same devices.
    """

    steps: Array
    last: Array
    batch_size: int = eqx.field(static=True)
    engine: Engine = eqx.field(default_factory=Engine)
    # A power of two that is at least the draws. It is the same for all but very long runs.
    bound: int = eqx.field(static=True, default=_USUAL_BOUND)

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
        bound = max(1 << (n - 1).bit_length(), _USUAL_BOUND)
        return cls(*_as_arrays(np.int32(steps), np.int32(last)), batch_size, bound=bound)  # pyright: ignore[reportCallIssue]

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
        if batch_size < self.batch_size and self.bound > batch_size * MAX_BLOCKS:
            raise ValueError(
                f"`n` is too large for a model this wide: only {batch_size:,} of its draws fit in "
                f"a block, so a run makes at most {batch_size * MAX_BLOCKS:,}. Split the run and "
                "resume it with `state=`."
            )
        extra = (self.last - 1) // batch_size
        steps = (self.steps - 1) * (self.batch_size // batch_size) + extra + 1
        return dataclasses.replace(
            self, steps=steps, last=self.last - extra * batch_size, batch_size=batch_size
        )

    def less(self, draws: Array) -> Self:
        """What is left after `draws`, which must be fewer than all."""
        fewer, last = jnp.divmod(self.last - 1 - draws, self.batch_size)
        return dataclasses.replace(self, steps=self.steps + fewer, last=last + 1)

    def up_to(self, steps: Array) -> Self:
        last = jnp.where(steps < self.steps, self.batch_size, self.last)
        return dataclasses.replace(self, steps=jnp.minimum(steps, self.steps), last=last)

    @property
    def draws(self) -> Array:
        return (self.steps - 1).astype(float) * self.batch_size + self.last.astype(float)


def _as_arrays(*counts: Any) -> list[Array]:
    """NumPy's serve as well, and take far less time to make."""
    return [cast(Array, np.asarray(x)) for x in counts]
