"""What the published methods share: the paper's recipe, and ES by regression on a last layer."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Status, as_count, as_key, first_fault, on_cpu, stop_gradient
from jaxrisk._engine import Launch, no_mesh, set_free
from jaxrisk._model import Model
from jaxrisk.learn._data._checks import rows_in_tail
from jaxrisk.learn._data._passes import by_block
from jaxrisk.learn._data._rows import training_data
from jaxrisk.learn._data._scaling import Scaling
from jaxrisk.learn._data._sources import StoredRows
from jaxrisk.learn._fit import Fit, TrainingHistory
from jaxrisk.learn._networks import (
    Dense,
    NetworkWithHead,
    Perceptron,
    count_features,
    features,
    host_generator,
    on_device,
    traced_network,
    weights_of,
    with_users_network,
    with_weights,
)
from jaxrisk.learn._training._held_out import is_miscalibrated
from jaxrisk.learn._training._journal import Journal, open_journal
from jaxrisk.learn._training._rounds import Schedule, TrainedRound, Training
from jaxrisk.learn._validation._backtest import FEWEST_EXCEEDANCES
from jaxrisk.sa import check_optimizer, traced_optimizer

_PAPER_OPTIMIZER = optax.adam(0.01)
# A training is cut into about this many rounds, each of which gives a row of its history.
_ROUNDS = 50
# The activations of so many rows of the paper's network fit a CPU's second-level cache.
_ROWS_A_PIECE = 512
# Directions of the last layer that vary less than this share of the widest are rounding.
_LEAST_SPREAD = 1e-5
# A score this many times its own size above the untrained one has diverged. It is a judgement.
_RUNAWAY = 3.0


class Regressor(NetworkWithHead):
    """A network and a linear last layer, as a function of one standardised state."""

    def __call__(self, z: Array) -> Array:
        return self.head(features(self.network, z))


class RowScore(eqx.Module):
    """An objective that scores each row alone, with no penalty."""

    @abc.abstractmethod
    def score(self, model: Any, *row: Array) -> Array: ...

    def mean_score(self, model: Any, rows: tuple, usual: Array | None) -> tuple[Array, Array]:
        """The paper's batches are far too large for a CPU's cache, so they are scored in pieces.

        Reverse mode through that loop would store each piece's activations, and gain nothing. So
        the loop sums the pieces' gradients, and a linear term of value 0 hands that sum to JAX.
        """
        count, weights = len(rows[0]), weights_of(model)
        size = _ROWS_A_PIECE if on_cpu() and count % _ROWS_A_PIECE == 0 else count
        model, at = stop_gradient((model, weights))

        def share(weights: PyTree, piece: tuple) -> Array:
            score = functools.partial(self.score, with_weights(model, weights))
            return jax.vmap(score)(*piece).sum() / count

        def add(total: PyTree, piece: tuple) -> tuple[PyTree, Array]:
            value, gradient = jax.value_and_grad(share)(at, piece)
            return jax.tree.map(jnp.add, total, gradient), value

        pieces = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), rows)
        gradient, shares = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, at), pieces)
        score = shares.sum()
        for name, slope in gradient.items():
            score += jnp.sum(slope * (weights[name] - at[name])).astype(score.dtype)
        return score, jnp.ones_like(score)

    def penalty(self, model: Any) -> float:
        return 0.0


class TrainingRecord(NamedTuple):
    """Follows one training: the `last` model, and the `best`, which round `best_round` gave."""

    untrained: float
    last: Any
    best: Any
    best_round: int = -1
    rounds: tuple[tuple[int, float], ...] = ()
    stops: bool = False

    def after(self, round_: TrainedRound, evidence: None, /) -> Self:
        if not round_.finite:
            return self._replace(stops=True)
        seen = self._replace(last=round_.model, rounds=(*self.rounds, (round_.rows, round_.score)))
        if round_.score < min([self.untrained, *(score for _, score in self.rounds)]):
            return seen._replace(best=round_.model, best_round=len(self.rounds))
        return seen

    @property
    def shown(self) -> dict[str, float]:
        return {"training score": self.rounds[-1][1] if self.rounds else self.untrained}

    @property
    def diverged(self) -> bool:
        """A network that blew up and came back has dead units, so any round counts."""
        limit = self.untrained + _RUNAWAY * (abs(self.untrained) + 0.1)
        return self.stops or not all(score < limit for _, score in self.rounds)


class Settings(NamedTuple):
    """How a published method trains. `start` is an earlier fit by the same method."""

    epochs: int
    batch_size: int
    network: Any
    optimizer: Any
    start: Fit | None = None


class Recipe:
    """The checked arguments of one published fit, and the record of its training so far."""

    def __init__(
        self,
        x: Any,
        y: Any,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        settings: Settings,
        launch: Launch,
    ) -> None:
        epochs, batch_size, network, optimizer, start = settings
        if start is not None:
            if not isinstance(start, Fit):
                raise TypeError(f"`start` must be a `learn.Fit`, got {type(start).__name__}.")
            if network is not None:
                raise ValueError(
                    "Give `start` or `network`, not both: `start` brings its own network."
                )
            network = start.networks[0]
        if callable(x) or isinstance(x, Model):
            raise TypeError(
                "The published methods train on stored rows. Draw `x` and `y` from the simulator "
                "first, or pass it to `fit_var_es`."
            )
        check_optimizer(optimizer)
        with no_mesh():
            self.key, self.network, self.start = set_free((as_key(key), network, start), None)
            earlier = None if self.start is None else self.start._inputs
            self.data = training_data(x, y, levels, self.key, launch.mesh, earlier=earlier)
            self.layout = self.data.layout
            self.z = self.layout.standard(self.data.x, self.data.inputs.scaling)
            self.rng = host_generator(self.key)
        self.levels, self.launch = levels, launch
        self.optimizer = _PAPER_OPTIMIZER if optimizer is None else optimizer
        batch_size = min(as_count("batch_size", batch_size, most=2**24), self.data.rows)
        rows = as_count("epochs", epochs) * self.data.rows
        self.schedule = Schedule.of(rows, batch_size, _ROUNDS, averaged=False)
        self.rounds: list[tuple[int, int, float, float, bool]] = []
        self.trained, self.diverged = 0, False

    def run(self, method: Callable[..., Fit], *options: Any) -> Any:
        """`method(self, *options)`. The user's functions among the `options` must be traced."""
        with no_mesh(), open_journal(self.launch, self.layout.sharding) as journal:
            return self.within(journal, 1.0, method, *options)

    def within(
        self, journal: Journal, share: float, method: Callable[..., Fit], *options: Any
    ) -> Any:
        """`run`, as the `share` of a longer call."""
        self.journal, self.share, self.options = journal, share, options
        return with_users_network(self._with_calibration(method(self, *options)), self.network)

    def _with_calibration(self, fit: Fit) -> Fit:
        """The last iterate of a constant step can miss its level even on its own rows."""
        if int(fit.status) != Status.OK or float(fit._output.spread) == 0:
            return fit
        levels, dtype = np.unique(np.linspace(*self.levels, 3)), self.data.dtype
        x, y = (self.layout.sample(table) for table in (self.data.x, self.data.y))
        var = dataclasses.replace(fit, history=None)._in_states(x, (1 - levels).astype(dtype))[0]
        misses = (y[:, None] - np.asarray(var)) / float(fit._output.spread)
        is_off = any(map(is_miscalibrated, misses.T, levels))
        return dataclasses.replace(fit, status=first_fault((is_off, Status.MISCALIBRATED)))

    def targets(self, losses: Any, levels: Any) -> tuple[Scaling, Array, np.ndarray]:
        """The units of `losses`, and in those units, the losses and their quantiles."""
        output = self.layout.scaling(losses, self.data.dtype)
        quantiles = self.layout.quantiles(losses, output, levels)
        return output, self.layout.standard(losses, output), quantiles

    def regressor(self, network: Any, inputs: int, start: Any) -> Regressor:
        """`network`, or the paper's, with a last layer whose outputs begin near `start`."""
        if network is None:
            network = Perceptron.drawn(self.rng, inputs, max(2 * inputs, 16))
        # Least squares on nearly collinear features needs all their digits.
        with jax.default_matmul_precision("highest"):
            network = traced_network(on_device(network, self.data.dtype), inputs, self.data.dtype)
        shape = count_features(network, inputs, self.data.dtype), len(start)
        head = Dense(np.zeros(shape), np.asarray(start, float))
        return Regressor(network, on_device(head, self.data.dtype))

    def first_regressor(
        self, inputs: int, outputs: Any, find: Callable[[Any], Regressor | None]
    ) -> Regressor:
        """A new `regressor`, or that of `start`, which `find` takes from its first member."""
        if self.start is None:
            return self.regressor(self.network, inputs, outputs)
        earlier = find(self.start._members[0])
        if earlier is None or earlier.head.bias.shape != np.shape(outputs):
            raise ValueError("`start` must be a fit by the same method, with the same options.")
        network = self.regressor(self.network, inputs, outputs).network
        return Regressor(network, on_device(earlier.head, self.data.dtype))

    def train(self, model: Any, objective: RowScore, *columns: Array, share: float = 1.0) -> Any:
        """The model after the last round, or if that diverged, after the best one."""
        columns = (self.z, *columns)
        optimizer = traced_optimizer(self.optimizer, weights_of(model), has_value=True)

        def inputs() -> Any:
            settings = self.levels, self.key, self.schedule, self.options
            return self.data.identity(), settings, model, optimizer

        def work() -> TrainingRecord:
            source = StoredRows.of(self.layout.sharding, columns, self.layout.order)
            training = Training(objective, optimizer, source, self.schedule, self.key)
            untrained = float(self.layout.mean(_score, columns, objective, model))
            return training.run(model, TrainingRecord(untrained, model, model), None, self.journal)

        record = self.journal.stage(work, self.share * share, inputs, model.network)
        kept = record.best_round if record.diverged else len(record.rounds) - 1
        self.rounds += [(self.trained, *row, 0, i == kept) for i, row in enumerate(record.rounds)]
        self.trained, self.diverged = self.trained + 1, self.diverged or record.diverged
        return record.best if record.diverged else record.last

    def last_layer(self, row: Callable[..., tuple], column: Array, *shared: Any) -> Dense:
        """Least squares on a frozen network (Algorithm 5), of `row(z, cell, *shared)`.

        That gives one row's features and its target. Features are close to collinear, and their
        products would lose that in float32. So devices reduce their rows to triangles by QR, and
        the products of those are taken in float64.
        """

        def work() -> Dense:
            sharding, rows = self.layout.sharding, self.data.rows
            triangles = by_block(sharding, rows, _triangle, (self.z, column), row, *shared)
            gram: Any = sum(triangle.T @ triangle for triangle in triangles)
            solution = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_LEAST_SPREAD**2)[0]
            return on_device(Dense(solution[:-1], np.asarray(solution[-1])), self.data.dtype)

        return self.journal.stage(work, 0)

    def shared_fields(self) -> dict[str, Any]:
        """The fields of a `Fit` that do not depend on the method."""
        few = rows_in_tail(self.data.rows, self.levels) < FEWEST_EXCEEDANCES
        return {
            "status": first_fault((self.diverged, Status.DIVERGED), (few, Status.FEW_EXCEEDANCES)),
            "levels": jax.device_put(np.array(self.levels, self.data.dtype)),
            "rows": jax.device_put(np.float32(self.data.rows)),
            "history": TrainingHistory._of(self.rounds, held_out=False),
            "_inputs": self.data.inputs,
        }


def _score(*row_and_shared: Any) -> Array:
    *row, objective, model = row_and_shared
    return objective.score(model, *row)


def _triangle(counted: Array, block: tuple, row: Callable[..., tuple], *shared: Any) -> Array:
    """The R of the QR factorisation of a block's features, with its targets as a last column."""
    hidden, targets = jax.vmap(lambda *cells: row(*cells, *shared))(*block)
    design = jnp.column_stack([hidden, jnp.ones_like(targets), targets])
    return jnp.linalg.qr(jnp.where(counted[:, None], design, 0), mode="r")
