"""What is asked of a run, whatever its method."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxrisk._core import LevelsLike, ScalarLike, Status, as_count, as_positive
from jaxrisk._engine import Budget, Engine, History, block_budget, check_history
from jaxrisk._summaries import NEAR, Level, TailEstimate, is_unusable

# The limit of a run that has a tolerance and no `n`: some seconds for a cheap loss.
_MOST_DRAWS_FOR_A_TOLERANCE = 2**30
# Each level keeps a summary of its own, and this many take about 1 GB while they run.
_MOST_LEVELS = 4096


class Tolerance(NamedTuple):
    """It is met where 1.96 stderr <= `absolute` + `relative` |figure|."""

    relative: Array
    absolute: Array

    @classmethod
    def of(cls, rtol: ScalarLike | None, atol: ScalarLike | None) -> Self | None:
        if rtol is None and atol is None:
            return None
        return cls(_one_tolerance("rtol", rtol), _one_tolerance("atol", atol))

    def largest_stderr(self, figure: Array) -> Array:
        relative, absolute = (x.astype(figure.dtype) for x in self)
        return (absolute + relative * jnp.abs(figure)) / NEAR

    def is_met(self, estimate: TailEstimate) -> Array:
        return (estimate.var_stderr <= self.largest_stderr(estimate.var)) & (
            estimate.es_stderr <= self.largest_stderr(estimate.es)
        )

    def ends_run(self, estimate: TailEstimate) -> Array:
        """More draws cannot mend a NaN or an infinity, but may clear any other doubt."""
        hopeless = is_unusable(estimate.status) | (estimate.status == int(Status.INFINITE_LOSS))
        return jnp.all(hopeless | (estimate.ok & self.is_met(estimate)))


class Call(NamedTuple):
    """What is known of a call in plain Python, from which a method chooses its own sizes.

    Attributes:
        n: The number of draws.
        is_given: The user gave `n`. Else it is a default.
        may_stop: There is a tolerance, so `n` is only a limit.
        resumes: The draws are added to those of an earlier run.
        thresholds: The losses beyond which the tails lie, if the question names those and no level.
    """

    n: int
    is_given: bool = True
    may_stop: bool = False
    resumes: bool = False
    thresholds: Array | None = None

    @classmethod
    def of(
        cls, n: float | None, default: int, may_stop: bool = False, resumes: bool = False
    ) -> Self:
        if n is None:
            limit = _MOST_DRAWS_FOR_A_TOLERANCE if may_stop else default
            return cls(limit, False, may_stop, resumes)
        return cls(as_count("n", n), True, may_stop, resumes)


class Request(NamedTuple):
    """The checked arguments that all methods share. With `fixed_block`, the user chose its size."""

    level: Level
    budget: Budget
    fixed_block: bool
    tolerance: Tolerance | None
    history: History | None

    @classmethod
    def of(
        cls,
        alpha: LevelsLike,
        call: Call,
        tolerance: Tolerance | None = None,
        history: History | None = None,
        block_size: int | None = None,
    ) -> Self:
        check_history(history)
        budget = block_budget(call.n, block_size, may_stop=call.may_stop)
        level = Level.of(alpha)
        if level.alpha.size > _MOST_LEVELS:
            raise ValueError(
                f"`alpha` holds {level.alpha.size:,} levels, over the limit of {_MOST_LEVELS:,}, "
                "and each adds to the time of every draw. For a whole curve use `exceedance`, or "
                "interpolate between fewer levels."
            )
        return cls(level, budget, block_size is not None, tolerance, history)

    def on(self, engine: Engine) -> Self:
        return self._replace(budget=self.budget.on(engine))

    def with_blocks_up_to(self, most: int) -> Self:
        """Smaller blocks, where one draw is wide."""
        if self.fixed_block or self.budget.batch_size <= most:
            return self
        return self._replace(budget=self.budget.in_batches_of(most))


def _one_tolerance(name: str, value: ScalarLike | None) -> Array:
    tolerance = as_positive(name, 0.0 if value is None else value, or_zero=True)
    if tolerance.ndim != 0:
        raise ValueError(f"`{name}` must be one number, got shape {tolerance.shape}.")
    return tolerance
