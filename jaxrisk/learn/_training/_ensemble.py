"""How a default fit is made: its networks are trained in turn, and then checked together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._core import Status, as_count, first_fault
from jaxrisk._engine import set_free
from jaxrisk.learn._curve import Curve, Knots
from jaxrisk.learn._data._checks import rows_in_tail
from jaxrisk.learn._data._rows import TrainingData, training_data
from jaxrisk.learn._data._scaling import soft_clipped
from jaxrisk.learn._data._sources import FreshRows, StoredRows
from jaxrisk.learn._fit import Fit, TrainingHistory
from jaxrisk.learn._networks import (
    GatedNetwork,
    Steps,
    count_features,
    host_generator,
    map_networks,
    on_device,
    traced_network,
    weights_of,
    with_users_network,
    with_weights,
)
from jaxrisk.learn._training._curve_objective import CosineAdam, CurveObjective
from jaxrisk.learn._training._held_out import (
    EarlyStopping,
    HeldOut,
    is_miscalibrated,
    with_far_tail_matched,
)
from jaxrisk.learn._training._journal import Journal
from jaxrisk.learn._training._rounds import Schedule, Training
from jaxrisk.learn._training._thresholds import found_steps
from jaxrisk.learn._validation._backtest import FEWEST_EXCEEDANCES
from jaxrisk.sa import check_optimizer, traced_optimizer

# Of a fresh network, added to a warm start to wake the columns and units that it had dropped.
_STIR = 0.1
# Of the table in which steps are sought.
_MOST_CELLS, _FEWEST_ROWS = 2**22, 2**15


class Options(NamedTuple):
    """Those of `fit_var_es` that decide what is learnt."""

    n: Any
    start: Any
    network: Any
    optimizer: Any
    epochs: Any
    batch_size: Any
    ensemble: Any

    def check(self) -> None:
        check_optimizer(self.optimizer)
        if (start := self.start) is None:
            return
        if not (isinstance(start, Fit) and isinstance(start._members[0], Curve)):
            got = "one by a published method" if isinstance(start, Fit) else type(start).__name__
            raise TypeError(
                f"`start` must be a fit from `fit_var_es` or `fit_var_es_curve`, got {got}."
            )
        if self.network is not None:
            raise ValueError("Give `start` or `network`, not both: `start` brings its own network.")

    @property
    def given_network(self) -> Any:
        return self.network if self.start is None else self.start.networks[0]

    def counts(self) -> tuple[int | None, int | None, int | None]:
        """The epochs, batch size and ensemble, or None where the rows are to decide."""

        def count(name: str, most: int) -> int | None:
            value = getattr(self, name)
            return None if value is None else as_count(name, value, most=most)

        ensemble = count("ensemble", 100)
        if ensemble is None and self.start is not None:
            ensemble = len(self.start._members)
        elif ensemble is None and self.network is not None:
            ensemble = 1
        return count("epochs", 10**6), count("batch_size", 2**20), ensemble


class Member(NamedTuple):
    """One trained network, its rows of the history, and its held-out losses less their VaR."""

    curve: Curve
    history: list[tuple[int, int, float, float, bool]]
    misses: np.ndarray
    diverged: bool


class Ensemble:
    """The checked and traced arguments of one default fit. Make and train it under `no_mesh`."""

    def __init__(
        self,
        x: Any,
        y: Any,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        options: Options,
        mesh: Any,
    ) -> None:
        self.levels, self.options = levels, set_free(options, None)
        start = self.options.start
        pilot_key, self.key = jax.random.split(set_free(key, None))
        self.data = data = training_data(
            x, y, levels, pilot_key, mesh, options.n, start and start._inputs
        )
        self.sizes = Sizes.of(data, *options.counts(), warm=start is not None)
        self.output = data.layout.scaling(data.y, data.dtype, start and start._output)
        quantiles = functools.partial(data.layout.quantiles, data.y, self.output)
        rng, network = host_generator(self.key), self._traced(self.options.network)
        self.curves = [
            self._first_curves(index, network, quantiles, rng)
            for index in range(self.sizes.ensemble)
        ]
        if options.optimizer is None:
            self.optimizer = CosineAdam(self.sizes.learning_rate, float(self.sizes.steps))
        else:
            weights = weights_of(self.curves[0][1])
            self.optimizer = traced_optimizer(options.optimizer, weights, has_value=True)

    def fit(self, journal: Journal, share: float) -> Fit:
        network = self.curves[0][1].network
        fit = journal.stage(lambda: self._fit(journal), share, self._identity, network)
        return with_users_network(fit, self.options.given_network)

    def _identity(self) -> Any:
        # A flat curve is left out. It follows from the rows, and from how they are split.
        starts = [
            curve.network if self.options.start is None else curve for curve, _ in self.curves
        ]
        units = self.options.start and (self.options.start._inputs, self.options.start._output)
        return (
            self.data.identity(),
            self.levels,
            self.key,
            self.sizes,
            starts,
            units,
            self.optimizer,
        )

    def _fit(self, journal: Journal) -> Fit:
        data, layout = self.data, self.data.layout
        columns = layout.standard(data.x, data.inputs.scaling), layout.standard(data.y, self.output)
        members = []
        for index, curves in enumerate(self.curves):
            train = functools.partial(self._train, index, curves, columns, journal)
            members.append(journal.stage(train, 1 / len(self.curves)))

        # Members of a large ensemble, or on a simulator, hold out the same rows again.
        pooled = np.concatenate([member.misses for member in members])[: len(layout.order)].T
        status = first_fault(
            (any(member.diverged for member in members), Status.DIVERGED),
            (any(map(is_miscalibrated, pooled, self.levels)), Status.MISCALIBRATED),
            (rows_in_tail(data.rows, self.levels) < FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
        )
        return Fit(
            status=status,
            levels=jax.device_put(np.array(self.levels, data.dtype)),
            rows=jax.device_put(np.float32(data.rows)),
            history=TrainingHistory._of([row for m in members for row in m.history], held_out=True),
            _inputs=data.inputs,
            _output=self.output,
            _members=tuple(member.curve for member in members),
        )

    def _train(
        self, index: int, curves: tuple[Curve, Curve], columns: tuple, journal: Journal
    ) -> Member:
        data, sizes, (sharding, order) = self.data, self.sizes, self.data.layout
        held, rest = sizes.divided(index, order)
        table = np.column_stack([sharding.take(column, held) for column in columns])
        tails = (1 - np.array(self.levels)).astype(data.dtype)
        held_out = HeldOut(jax.device_put(table), jax.device_put(tails), sharding)
        if data.simulator is None:
            source, key = StoredRows.of(sharding, columns, rest), self.key
        else:
            source = FreshRows(sharding, (), data.simulator, data.inputs.scaling, self.output)
            key = jax.random.fold_in(self.key, index)
        objective = CurveObjective(float(data.rows))
        training = Training(objective, self.optimizer, source, sizes.schedule, key)
        stopping = training.run(curves[1], EarlyStopping.of(curves[0], held_out), held_out, journal)
        return Member(
            with_far_tail_matched(stopping.kept, data.layout, *columns),
            [(index, *row, i == stopping.kept_round) for i, row in enumerate(stopping.rounds, 1)],
            held_out.misses(stopping.kept),
            bool(stopping.diverged),
        )

    def _first_curves(
        self, index: int, network: Any, quantiles: Callable[[Any], Any], rng: np.random.Generator
    ) -> tuple[Curve, Curve]:
        """The model that training has to beat, and the one that it starts from."""
        columns, dtype, options = self.data.inputs.columns, self.data.dtype, self.options
        knots = Knots.covering(self.levels, self.data.rows)
        if options.start is None:
            if network is None:
                network = on_device(
                    GatedNetwork.drawn(rng, columns, self.sizes.width, self._steps), dtype
                )
            flat = Curve.flat(network, count_features(network, columns, dtype), knots, quantiles)
            return (on_device(flat, dtype),) * 2
        earlier = options.start._members
        curve = map_networks(self._traced, earlier[index % len(earlier)])
        curve = on_device(curve.on(knots), dtype)
        if not isinstance(curve.network, GatedNetwork):
            return curve, curve
        old = curve.network
        fresh = weights_of(GatedNetwork.drawn(rng, columns, len(old.gate.bias), old.steps))
        stirred = {name: np.asarray(x) + _STIR * fresh[name] for name, x in weights_of(old).items()}
        network = with_weights(old, on_device(stirred, dtype))
        return curve, eqx.tree_at(lambda c: c.network, curve, network)

    @functools.cached_property
    def _steps(self) -> Steps:
        data, (sharding, order) = self.data, self.data.layout
        rows = np.sort(order[: max(_MOST_CELLS // data.inputs.columns, _FEWEST_ROWS)])
        x, y = (sharding.take(table, rows) for table in (data.x, data.y))
        return found_steps(soft_clipped(data.inputs.scaling.standard(x)), y)

    def _traced(self, network: Any) -> Any:
        if network is None:
            return None
        dtype = self.data.dtype
        return traced_network(on_device(network, dtype), self.data.inputs.columns, dtype)


_ROUNDS = 40
_MOST_HELD_OUT = 2**15
# Beyond this many rows taken, training grows only to give every stored row a few turns.
_AMPLE_ROWS = 2**25
_FEWEST_EPOCHS = 4
_WARM_SHARE = 0.25


class Sizes(NamedTuple):
    schedule: Schedule
    learning_rate: float
    width: int
    ensemble: int
    held_out_rows: int

    @classmethod
    def of(
        cls,
        data: TrainingData,
        epochs: int | None,
        batch_size: int | None,
        ensemble: int | None,
        *,
        warm: bool,
    ) -> "Sizes":
        """Batches and their number both grow like the root of the rows."""
        rows, stored = data.rows, data.simulator is None
        if epochs is not None and not stored:
            raise ValueError("`epochs` counts passes over stored rows. For a simulator, set `n`.")
        # A fresh row is used once, where a stored one is used about thirty times.
        worth = rows if stored else rows / 32
        usual_batch = int(2 ** np.clip(np.round(np.log2(worth) / 2 + 0.4), 7, 11))
        held_out = min(rows // (5 if rows <= 2**14 else 10), _MOST_HELD_OUT)
        rounds = _ROUNDS
        if not stored:
            held_out, total = min(len(data.layout.order), _MOST_HELD_OUT), rows
        elif epochs is not None:
            total = epochs * (rows - held_out)
        else:
            total = min(20 * max(rows, 2000) ** 0.5 * usual_batch, _AMPLE_ROWS)
            # Rounds keep their length, or scoring the held-out rows would rival a warm training.
            share = _WARM_SHARE if warm else 1
            total, rounds = share * max(total, _FEWEST_EPOCHS * rows), round(share * _ROUNDS)
        if ensemble is None:
            ensemble = 1 if not stored or rows > 2**17 else 5 if rows <= 2**14 else 3
        return cls(
            schedule=Schedule.of(int(total), batch_size or usual_batch, rounds, averaged=True),
            learning_rate=0.005 if warm else 0.01,
            width=32 if worth * data.inputs.columns < 2**22 else 64,
            ensemble=ensemble,
            held_out_rows=held_out,
        )

    @property
    def steps(self) -> int:
        return self.schedule.steps * self.schedule.rounds

    def divided(self, member: int, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a member holds out, and the rest. The members take turns through them."""
        first = member % (len(order) // self.held_out_rows) * self.held_out_rows
        held_out, rest = np.split(np.roll(order, -first), [self.held_out_rows])
        return held_out, rest
