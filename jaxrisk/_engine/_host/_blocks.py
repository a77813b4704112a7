"""How a run on the host is cut into blocks. Nothing here depends on timing or on the executor."""

from typing import NamedTuple, Self

from jaxrisk._engine._blocks import power_of_two_within
from jaxrisk.noise import LANES

# Larger blocks save a cheap sampler up to a quarter of its time, but a wide one needs the memory.
LARGEST_HOST_BLOCK = 2**16
# A pricer that takes 10 ms a draw still reports within about a second.
_FIRST = 128
# A run has this many blocks at least, so that its workers end together.
_LEAST_BLOCKS = 16
# One of many scenarios needs no such balance, and is spared the cost of small blocks.
_LEAST_IN_A_SCENARIO = 2**13


class Blocks(NamedTuple):
    """`n` draws. The first blocks begin at `ramp`, and from its last entry on have `size`."""

    n: int
    ramp: tuple[int, ...]
    size: int

    @classmethod
    def even(cls, n: int, size: int) -> Self:
        return cls(n, (0,), size)

    @classmethod
    def growing(cls, n: int, most: int, *, in_a_scenario: bool, may_stop: bool) -> Self:
        """Small at first, for a dear pricer; then a quarter of the draws so far at most."""
        size = max(power_of_two_within(n // _LEAST_BLOCKS), LANES)
        if in_a_scenario and not may_stop:
            return cls(n, (0, min(_FIRST, most)), min(max(size, _LEAST_IN_A_SCENARIO), most))
        size, ramp = min(size, most), [0]
        while (step := max(power_of_two_within(ramp[-1] // 4), _FIRST)) < size:
            ramp.append(ramp[-1] + step)
        return cls(n, tuple(ramp), size)

    @property
    def total(self) -> int:
        """The number of blocks."""
        if self.n <= self.ramp[-1]:
            return sum(start < self.n for start in self.ramp)
        return len(self.ramp) - 1 - (self.ramp[-1] - self.n) // self.size

    def start(self, block: int) -> int:
        """How many draws come before `block`."""
        last = min(block, len(self.ramp) - 1)
        return min(self.ramp[last] + (block - last) * self.size, self.n)
