"""Training in rounds. The host judges each round, and looks in about twice a second."""

import time
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._compile import compiled
from jaxrisk.learn._descent import Descent, DescentState, Objective, take_steps
from jaxrisk.learn._journal import Journal
from jaxrisk.learn._networks import split_weights
from jaxrisk.learn._sharded import off_mesh
from jaxrisk.learn._sources import Source
from jaxrisk.sa import RunningSum
from jaxrisk.sa._budget import Budget

# So that the rows of a round can be counted in an int32.
_MOST_ROWS_A_ROUND = 2**21
_SECONDS_AWAY = 0.5
_FASTEST_GROWTH = 16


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


class Round(NamedTuple):
    """The model after `rows` rows, the round's mean score, and whether all is finite."""

    model: Any
    rows: int
    score: float
    finite: bool


class Judge(Protocol):
    """What a learner makes of the rounds so far. It is a pytree that a file can hold."""

    def after(self, round_: Round, evidence: Any, /) -> Self: ...

    @property
    def stops(self) -> bool: ...

    @property
    def shown(self) -> dict[str, float]: ...


J = TypeVar("J", bound=Judge)


class Training(NamedTuple):
    objective: Objective
    optimizer: Any
    source: Source
    schedule: Schedule
    key: PRNGKeyArray

    def run(self, model: PyTree, judge: J, evidence: Any, journal: Journal) -> J:
        """The `judge` once it has stopped the training of `model`, or seen all of it."""
        schedule, devices = self.schedule, self.source.devices
        weights, fixed = split_weights(model)
        forgetting = 1 / schedule.steps if schedule.averaged else 1.0
        kernel = Descent(self.objective, self.optimizer, fixed, forgetting, devices)
        arrays, structure = jax.tree.flatten(self._first_state(weights))
        steps, rows, arrays, judge = journal.noted() or (0, 0, arrays, judge)
        state = devices.copied(structure.unflatten(arrays))
        share, total, pace = devices.share(schedule.batch_size), schedule.steps * schedule.rounds, 1
        while steps < total and not judge.stops:
            # How a round is cut up changes nothing in its result.
            round_, step = divmod(steps, schedule.steps)
            count, began = min(pace, schedule.steps - step), time.monotonic()
            source, budget = self.source.at(round_, step, rows), Budget.of(count * share, share)
            state, finite = jax.block_until_ready(
                take_steps(kernel, state, source, self.key, budget)
            )
            fitting = count * _SECONDS_AWAY / (time.monotonic() - began + 1e-6)
            pace = int(devices.agreed(np.int32(np.clip(fitting, 1, _FASTEST_GROWTH * pace))))
            steps, rows = steps + count, rows + count * share * devices.count
            if step + count == schedule.steps:
                model = eqx.combine(off_mesh(state.average), fixed)
                score = float(state.score.value) / schedule.steps
                judge = judge.after(Round(model, rows, score, bool(finite)), evidence)
            journal.note((steps, rows, jax.tree.leaves(state), judge), steps / total, **judge.shown)
        return judge

    def _first_state(self, weights: PyTree) -> DescentState:
        # That of the last layer, and so of the rows. A user's network may have another.
        dtype = jax.tree.leaves(weights)[-1].dtype
        zero, one = jax.device_put((np.zeros((), dtype), np.ones((), dtype)))
        optimizer = _start(self.optimizer, weights)
        return DescentState(weights, weights, optimizer, RunningSum(zero, zero), one)


@compiled
def _start(optimizer: Any, weights: PyTree) -> optax.OptState:
    return optimizer.init(weights)


def check_optimizer(optimizer: Any) -> None:
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be from Optax, such as `optax.adam(1e-3)`, got {optimizer!r}."
        )
