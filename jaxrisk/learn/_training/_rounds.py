"""Training in rounds. The host judges each round, and looks in as often as the monitor asks."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum, compiled
from jaxrisk._engine import Budget, set_free
from jaxrisk.learn._data._sources import RowSource
from jaxrisk.learn._networks import weights_of, with_weights
from jaxrisk.learn._training._descent import Objective, TrainingKernel, TrainingState, take_steps
from jaxrisk.learn._training._journal import Journal

# So that the rows of a round can be counted in an int32.
_MOST_ROWS_A_ROUND = 2**21


class Schedule(NamedTuple):
    """`rounds` of `steps` batches. With `averaged`, a round gives a moving mean of the weights.

    It does not depend on the devices, so a training can go on with others.
    """

    batch_size: int
    steps: int
    rounds: int
    averaged: bool

    @classmethod
    def of(cls, rows: int, batch_size: int, rounds: int, *, averaged: bool) -> "Schedule":
        """About `rounds` rounds, which take `rows` rows in all, rounded up to whole rounds."""
        total = -(-rows // batch_size)
        steps = max(1, min(total // rounds, _MOST_ROWS_A_ROUND // batch_size))
        return cls(batch_size, steps, -(-total // steps), averaged)


class TrainedRound(NamedTuple):
    """The model after `rows` rows, the round's mean score, and whether all is finite."""

    model: Any
    rows: int
    score: float
    finite: bool


class StoppingRule(Protocol):
    """What a learner makes of the rounds so far. It is a pytree that a file can hold."""

    def after(self, round_: TrainedRound, evidence: Any, /) -> Self: ...

    @property
    def stops(self) -> bool: ...

    @property
    def shown(self) -> dict[str, float]: ...


J = TypeVar("J", bound=StoppingRule)


class Training(NamedTuple):
    """`optimizer` is one of ours, or is traced for the weights of the model."""

    objective: Objective
    optimizer: Any
    source: RowSource
    schedule: Schedule
    key: PRNGKeyArray

    def run(self, model: PyTree, rule: J, evidence: Any, journal: Journal) -> J:
        """The `rule` once it has stopped the training of `model`, or seen all of it."""
        schedule, sharding = self.schedule, self.source.sharding
        forgetting = 1 / schedule.steps if schedule.averaged else 1.0
        kernel = TrainingKernel(self.objective, self.optimizer, model, forgetting)
        arrays, structure = jax.tree.flatten(self._first_state(model))
        steps, rows, arrays, rule = journal.noted() or (0, 0, arrays, rule)
        state = sharding.copied(structure.unflatten(arrays))
        share, total = sharding.share(schedule.batch_size), schedule.steps * schedule.rounds
        while steps < total and not rule.stops:
            # How a round is cut up changes nothing in its result.
            round_, step = divmod(steps, schedule.steps)
            count = min(journal.stride_after(steps), schedule.steps - step)
            source, budget = self.source.at(round_, step, rows), Budget.of(count * share, share)
            state, finite = jax.block_until_ready(
                take_steps(kernel, state, source, self.key, budget)
            )
            steps, rows = steps + count, rows + count * share * sharding.count
            if step + count == schedule.steps:
                model = with_weights(model, set_free(state.average, None))
                score = float(state.score.value) / schedule.steps
                rule = rule.after(TrainedRound(model, rows, score, bool(finite)), evidence)
            journal.note((steps, rows, jax.tree.leaves(state), rule), steps / total, rule.shown)
        return rule

    def _first_state(self, model: PyTree) -> TrainingState:
        weights = weights_of(model)
        # That of the last layer, and so of the rows. A user's network may have another.
        dtype = list(weights.values())[-1].dtype
        zero, one = jax.device_put((np.zeros((), dtype), np.ones((), dtype)))
        optimizer = _start(self.optimizer, weights)
        return TrainingState(weights, weights, optimizer, RunningSum(zero, zero), one)


@compiled
def _start(optimizer: Any, weights: PyTree) -> optax.OptState:
    return optimizer.init(weights)
