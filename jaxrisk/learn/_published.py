"""What the published methods share: the paper's recipe, and ES by regression on a last layer."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._checks import as_count, as_key
from jaxrisk._compile import compiled
from jaxrisk._model import Model
from jaxrisk._result import Status, first_fault
from jaxrisk.learn._backtest import FEWEST_EXCEEDANCES
from jaxrisk.learn._data import rows_in_tail
from jaxrisk.learn._fit import TrainingHistory, over_rows
from jaxrisk.learn._networks import (
    Dense,
    Perceptron,
    count_features,
    features,
    host_generator,
    on_device,
)
from jaxrisk.learn._rows import StoredRows, gather
from jaxrisk.learn._training import (
    Objective,
    Schedule,
    as_row_mesh,
    check_optimizer,
    descend,
    divisible,
    progress_bar,
)

_PAPER_OPTIMIZER = optax.adam(0.01)
_ROUNDS = 50
_ROWS_AT_ONCE = 2**16
# Directions of the last layer that vary less than this share of the widest are rounding.
_LEAST_SPREAD = 1e-5
_RUNAWAY = 3.0


class Regressor(eqx.Module):
    """A network and a linear last layer."""

    network: Any
    head: Dense

    def __call__(self, z: Array) -> Array:
        return self.head(features(self.network, z))


class RowScore(eqx.Module):
    """An objective that scores each row alone, with no penalty."""

    @abc.abstractmethod
    def score(self, model: Any, *row: Array) -> Array: ...

    def scores(self, model: Any, *columns: Array) -> Array:
        return jax.vmap(lambda *row: self.score(model, *row))(*columns)

    def penalty(self, model: Any) -> float:
        return 0.0


class Recipe:
    """The checked arguments of one published fit, and the record of its training so far."""

    def __init__(
        self,
        x: Any,
        y: Any,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        epochs: Any,
        batch_size: Any,
        optimizer: Any,
        mesh: Any,
        progress: bool,
    ) -> None:
        if callable(x) or isinstance(x, Model):
            raise TypeError(
                "The published methods train on stored rows. Draw `x` and `y` from the simulator "
                "first, or pass it to `fit_var_es`."
            )
        check_optimizer(optimizer)
        self.key, self.mesh, self.levels = as_key(key), as_row_mesh(mesh), levels
        self.data = gather(x, y, levels, self.key, None, None)
        self.z = self.data.inputs.scaling.standard(self.data.x)
        self.rng = host_generator(self.key)
        self.optimizer = _PAPER_OPTIMIZER if optimizer is None else optimizer
        batch_size = min(as_count("batch_size", batch_size, most=2**24), self.data.rows)
        self.schedule = Schedule.of(
            as_count("epochs", epochs) * self.data.rows,
            divisible(batch_size, self.mesh),
            _ROUNDS,
            averaged=False,
        )
        self.progress = progress
        self.rounds: list[tuple[int, int, float, float, bool]] = []
        self.trained, self.diverged = 0, False

    def regressor(self, network: Any, inputs: int, start: Any) -> Regressor:
        """`network`, or the paper's, with a last layer whose outputs begin near `start`."""
        if network is None:
            network = Perceptron.drawn(self.rng, inputs, max(2 * inputs, 16))
        network = on_device(network, self.data.dtype)
        shape = count_features(network, inputs, self.data.dtype), len(start)
        head = Dense(np.zeros(shape), np.asarray(start, float))
        return Regressor(network, on_device(head, self.data.dtype))

    def train(self, model: Any, objective: Objective, *columns: np.ndarray) -> Any:
        """The model after the last round, or if that diverged, after the best one."""
        rows = StoredRows.of(self.z, *(column.astype(self.data.dtype) for column in columns))
        first = (x[:_ROWS_AT_ONCE].astype(self.data.dtype) for x in (self.z, *columns))
        untrained = float(_mean_score(objective, model, *first))
        best, least, kept, scores, finite = model, untrained, -1, [], True
        with progress_bar(self.progress, self.schedule.rounds) as advance:
            for point in descend(
                model, objective, self.optimizer, rows, self.schedule, self.key, self.mesh
            ):
                if not (finite := point.finite):
                    break
                if point.score < least:
                    best, least, kept = point.model, point.score, len(scores)
                scores.append((point.rows, point.score))
                model = point.model
                advance(1, point.score)
        # A network that blew up and came back has dead units, so any round counts.
        limit = untrained + _RUNAWAY * (abs(untrained) + 0.1)
        if finite and all(score < limit for _, score in scores):
            kept = len(scores) - 1
        else:
            self.diverged, model = True, best
        self.rounds += [(self.trained, *row, 0, i == kept) for i, row in enumerate(scores)]
        self.trained += 1
        return model

    def shared_fields(self) -> dict[str, Any]:
        few = rows_in_tail(self.data.rows, self.levels) < FEWEST_EXCEEDANCES
        return {
            "status": first_fault((self.diverged, Status.DIVERGED), (few, Status.FEW_EXCEEDANCES)),
            "levels": jax.device_put(np.array(self.levels, self.data.dtype)),
            "rows": jax.device_put(np.float32(self.data.rows)),
            "history": TrainingHistory.of(self.rounds, held_out=False),
            "_inputs": self.data.inputs,
        }


def last_layer_for(network: Any, z: np.ndarray, targets: np.ndarray) -> Dense:
    """Least squares of `targets` on the features of a frozen network (Algorithm 5).

    The features are close to collinear, so their sums are taken in float64, on the host.
    """
    gram, cross = 0.0, 0.0
    for start in range(0, len(z), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        hidden = np.asarray(over_rows(_features_of, z[part], network), float)
        design = np.column_stack([hidden, np.ones(len(hidden))])
        gram, cross = gram + design.T @ design, cross + design.T @ targets[part]
    solution = np.linalg.lstsq(gram, cross, rcond=_LEAST_SPREAD**2)[0]
    return on_device(Dense(solution[:-1], solution[-1]), z.dtype)


def _features_of(z: Array, network: Any) -> Array:
    return features(network, z)


@compiled
def _mean_score(objective: Objective, model: Any, *columns: Any) -> Array:
    return jnp.mean(objective.scores(model, *columns))
