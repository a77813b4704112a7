"""The default learner: an ensemble of quantile curves, trained in turn and checked together.

The VaR at a level minimises the mean pinball loss at that level (Barrera et al., 2022, section 2).
One network gives a whole rising quantile curve for each state (`_curve.py`), and is trained on the
sum of those losses over its knots (`_curve_objective.py`). The ES is the integral of the curve.

1. The rows are standardised, and thresholds at which the loss jumps become further inputs.
2. Each member holds out its own rows, and trains on the rest until those stop improving.
3. Its far tail is scaled to the mean excess that the rows show there (`_held_out.py`).
4. All the held-out rows together test the rate of exceedances, which decides the status.

For n stored rows, a member takes about 20 sqrt(n) steps on batches of about sqrt(n) rows.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import Status, TableLike, as_count, first_fault
from jaxrisk._engine import set_free
from jaxrisk.learn._curve import Curve, Knots
from jaxrisk.learn._data._checks import rows_in_tail
from jaxrisk.learn._data._rows import Simulator, TrainingData, training_data
from jaxrisk.learn._data._scaling import soft_clipped
from jaxrisk.learn._data._sources import FreshRows, StoredRows
from jaxrisk.learn._fit import Fit, HistoryRow, TrainingHistory
from jaxrisk.learn._networks import (
    GatedNetwork,
    Network,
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

# The sizes in this file are heuristics.
# This share of a fresh network is added to a warm start, to revive columns that it had dropped.
_STIR = 0.1
# Thresholds are sought in a table of at most so many cells, unless that leaves too few rows.
_MOST_CELLS, _FEWEST_ROWS = 2**22, 2**15
# A training has about this many rounds, after each of which the held-out rows are scored.
_ROUNDS, _MOST_HELD_OUT = 40, 2**15
# Beyond this many rows taken, training grows only to give every stored row a few epochs.
_AMPLE_ROWS, _FEWEST_EPOCHS = 2**25, 4
# A warm start trains for this share of the steps.
_WARM_SHARE = 0.25
# Stored rows are trained on for so many steps times the root of their number, or of this least one.
_STEPS_A_ROOT, _LEAST_ROWS_COUNTED = 20, 2000
# Adam's rate, from a fresh network and from an earlier fit.
_COLD_RATE, _WARM_RATE = 0.01, 0.005
# A network has this width, or twice it from so many numbers of data on. All these were tuned.
_WIDTH, _NUMBERS_FOR_A_WIDE_ONE = 32, 2**22


class Options(NamedTuple):
    """The arguments of `fit_var_es` that decide what is learnt."""

    n: int | float | None
    start: Fit | None
    network: Network
    optimizer: optax.GradientTransformation | None
    epochs: int | None
    batch_size: int | None
    ensemble: int | None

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
    def given_network(self) -> Network:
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
    history: list[HistoryRow]
    misses: np.ndarray
    diverged: bool


class _Start(NamedTuple):
    """The curve that training has to beat, and the one that it starts from."""

    baseline: Curve
    initial: Curve


class Ensemble:
    """The checked and traced arguments of one default fit. Make and train it under `no_mesh`."""

    def __init__(
        self,
        x: TableLike | Simulator,
        y: TableLike | None,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        options: Options,
        mesh: Mesh | None,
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
        self.starts = [
            self._start(index, network, quantiles, rng) for index in range(self.sizes.ensemble)
        ]
        if options.optimizer is None:
            self.optimizer = CosineAdam(self.sizes.learning_rate, float(self.sizes.steps))
        else:
            weights = weights_of(self.starts[0].initial)
            self.optimizer = traced_optimizer(options.optimizer, weights, has_value=True)

    def fit(self, journal: Journal, share: float) -> Fit:
        network = self.starts[0].initial.network
        fit = journal.stage(lambda: self._fit(journal), share, self._identity, network)
        return with_users_network(fit, self.options.given_network)

    def _identity(self) -> PyTree:
        """All that a checkpoint must share with this fit."""
        earlier = self.options.start
        # A flat curve is left out. It follows from the rows, and from how they are split.
        starts = [x.baseline.network if earlier is None else x.baseline for x in self.starts]
        units = earlier and (earlier._inputs, earlier._output)
        rows = self.data.identity()
        return rows, self.levels, self.key, self.sizes, starts, units, self.optimizer

    def _fit(self, journal: Journal) -> Fit:
        data, layout = self.data, self.data.layout
        columns = layout.standard(data.x, data.inputs.scaling), layout.standard(data.y, self.output)
        members = []
        for index, start in enumerate(self.starts):
            train = functools.partial(self._train, index, start, columns, journal)
            members.append(journal.stage(train, 1 / len(self.starts)))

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

    def _train(self, index: int, start: _Start, columns: tuple, journal: Journal) -> Member:
        data, sizes, (sharding, order) = self.data, self.sizes, self.data.layout
        unseen, rest = sizes.divided(index, order)
        table = np.column_stack([sharding.take(column, unseen) for column in columns])
        tails = (1 - np.array(self.levels)).astype(data.dtype)
        held_out = HeldOut(jax.device_put(table), jax.device_put(tails), sharding)
        if data.simulator is None:
            source, key = StoredRows.of(sharding, columns, rest), self.key
        else:
            source = FreshRows(sharding, (), data.simulator, data.inputs.scaling, self.output)
            key = jax.random.fold_in(self.key, index)
        objective = CurveObjective(float(data.rows))
        training = Training(objective, self.optimizer, source, sizes.schedule, key)
        stopping = EarlyStopping.of(start.baseline, held_out)
        stopping = training.run(start.initial, stopping, held_out, journal)
        return Member(
            with_far_tail_matched(stopping.kept, data.layout, *columns),
            [(index, *row, i == stopping.kept_round) for i, row in enumerate(stopping.rounds, 1)],
            held_out.misses(stopping.kept),
            bool(stopping.diverged),
        )

    def _start(
        self, index: int, network: Network, quantiles: Callable, rng: np.random.Generator
    ) -> _Start:
        columns, dtype, options = self.data.inputs.columns, self.data.dtype, self.options
        knots = Knots.covering(self.levels, self.data.rows)
        if options.start is None:
            if network is None:
                network = on_device(
                    GatedNetwork.drawn(rng, columns, self.sizes.width, self._steps), dtype
                )
            flat = Curve.flat(network, count_features(network, columns, dtype), knots, quantiles)
            flat = on_device(flat, dtype)
            return _Start(flat, flat)
        earlier = options.start._members
        curve = map_networks(self._traced, earlier[index % len(earlier)])
        curve = on_device(curve.on(knots), dtype)
        if not isinstance(curve.network, GatedNetwork):
            return _Start(curve, curve)
        old = curve.network
        fresh = weights_of(GatedNetwork.drawn(rng, columns, len(old.gate.bias), old.steps))
        stirred = {name: np.asarray(x) + _STIR * fresh[name] for name, x in weights_of(old).items()}
        network = with_weights(old, on_device(stirred, dtype))
        return _Start(curve, eqx.tree_at(lambda c: c.network, curve, network))

    @functools.cached_property
    def _steps(self) -> Steps:
        data, (sharding, order) = self.data, self.data.layout
        rows = np.sort(order[: max(_MOST_CELLS // data.inputs.columns, _FEWEST_ROWS)])
        x, y = (sharding.take(table, rows) for table in (data.x, data.y))
        return found_steps(soft_clipped(data.inputs.scaling.standard(x)), y)

    def _traced(self, network: Network) -> Network:
        if network is None:
            return None
        dtype = self.data.dtype
        return traced_network(on_device(network, dtype), self.data.inputs.columns, dtype)


class Sizes(NamedTuple):
    """What the number of rows decides. `width` is that of the hidden layers."""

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
        # A power of two from 128 to 2,048, so that few sizes are ever compiled for.
        usual_batch = int(2 ** np.clip(np.round(np.log2(worth) / 2 + 0.4), 7, 11))
        held_out = min(rows // (5 if rows <= 2**14 else 10), _MOST_HELD_OUT)
        rounds = _ROUNDS
        if not stored:
            held_out, total = min(len(data.layout.order), _MOST_HELD_OUT), rows
        elif epochs is not None:
            total = epochs * (rows - held_out)
        else:
            steps = _STEPS_A_ROOT * max(rows, _LEAST_ROWS_COUNTED) ** 0.5
            total = min(steps * usual_batch, _AMPLE_ROWS)
            # Rounds keep their length, or scoring the held-out rows would rival a warm training.
            share = _WARM_SHARE if warm else 1
            total, rounds = share * max(total, _FEWEST_EPOCHS * rows), round(share * _ROUNDS)
        if ensemble is None:
            # Averaging helps most on few rows, where it also costs least.
            ensemble = 1 if not stored or rows > 2**17 else 5 if rows <= 2**14 else 3
        return cls(
            schedule=Schedule.of(int(total), batch_size or usual_batch, rounds, averaged=True),
            learning_rate=_WARM_RATE if warm else _COLD_RATE,
            width=_WIDTH if worth * data.inputs.columns < _NUMBERS_FOR_A_WIDE_ONE else 2 * _WIDTH,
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
