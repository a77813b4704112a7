"""A number of draws, as steps of a fixed size."""

import dataclasses
from typing import Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._engine._watch import Engine
from jaxrisk.noise import LANES, MAX_BLOCKS

# The most draws that a run can make in blocks of the least size.
_USUAL_BOUND = LANES * MAX_BLOCKS
# Steps are counted in int32, with room for a run to go on.
_MOST_STEPS = 2**30


class Budget(eqx.Module):
    """`steps` batches of `batch_size` draws, of which the last holds only `last`.

    The `engine` goes wherever the budget does, so a later pass over the same draws runs on the same
    devices.

    Attributes:
        n: The number of draws, if it is fixed when the program is traced. The loop is then a
            `scan`. Else only the arrays hold it, and another budget compiles nothing.
        at_once: How many batches a loop may join into one, where that changes no draw.
        bound: A power of two that is at least the draws. All but very long runs have the same.
    """

    steps: Array
    last: Array
    batch_size: int = eqx.field(static=True)
    engine: Engine = eqx.field(default_factory=Engine)
    n: int | None = eqx.field(static=True, default=None)
    at_once: int = eqx.field(static=True, default=1)
    bound: int = eqx.field(static=True, default=_USUAL_BOUND)

    @classmethod
    def of(
        cls,
        n: int,
        batch_size: int,
        steps_a_block: int = 1,
        *,
        at_once: int = 1,
        has_fixed_length: bool = False,
    ) -> Self:
        """`n` draws. A recursion takes up to `steps_a_block` batches from each block of draws."""
        steps = -(-n // batch_size)
        most = min(_MOST_STEPS, MAX_BLOCKS * steps_a_block)
        if steps > most:
            raise ValueError(
                f"`n` of {n:,} takes more than {most:,} steps of {batch_size:,} draws. "
                "Take more draws a step, or split the run and resume it."
            )
        last = n - (steps - 1) * batch_size
        return cls(
            _as_array(steps),
            _as_array(last),
            batch_size,
            n=n if has_fixed_length else None,
            at_once=at_once,
            bound=max(1 << (n - 1).bit_length(), _USUAL_BOUND),
        )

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

    def joined(self, parts: int) -> Self:
        """The same draws, in batches that each hold `parts` of the present ones."""
        if parts == 1:
            return self
        full, extra = divmod(self.steps - 1, parts)
        last, size = self.last + extra * self.batch_size, parts * self.batch_size
        return dataclasses.replace(self, steps=full + 1, last=last, batch_size=size, at_once=1)

    def less(self, draws: Array) -> Self:
        """What is left after `draws`, which must be fewer than all."""
        fewer, last = jnp.divmod(self.last - 1 - draws, self.batch_size)
        return dataclasses.replace(self, steps=self.steps + fewer, last=last + 1, n=None)

    def up_to(self, steps: Array) -> Self:
        """Its first `steps` batches."""
        last = jnp.where(steps < self.steps, self.batch_size, self.last)
        return dataclasses.replace(self, steps=jnp.minimum(steps, self.steps), last=last, n=None)

    @property
    def length(self) -> int | None:
        """The number of steps, if it is fixed."""
        return None if self.n is None else -(-self.n // self.batch_size)

    @property
    def draws(self) -> Array:
        return (self.steps - 1).astype(float) * self.batch_size + self.last.astype(float)


def _as_array(count: int) -> Array:
    """One of NumPy's serves as well, and takes far less time to make."""
    return cast(Array, np.asarray(count, np.int32))
