"""How a default fit is made: its networks are trained in turn, and then checked together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._checks import as_count
from jaxrisk._result import Status, first_fault
from jaxrisk.learn._backtest import FEWEST_EXCEEDANCES
from jaxrisk.learn._curve import Curve, Knots
from jaxrisk.learn._curve_objective import CosineAdam, CurveObjective
from jaxrisk.learn._data import rows_in_tail
from jaxrisk.learn._fit import Fit, TrainingHistory
from jaxrisk.learn._held_out import HeldOut, Watch, is_miscalibrated, with_far_tail_matched
from jaxrisk.learn._journal import Journal
from jaxrisk.learn._networks import GatedNetwork, count_features, host_generator, on_device
from jaxrisk.learn._plan import Plan
from jaxrisk.learn._rows import gather
from jaxrisk.learn._sharded import off_mesh
from jaxrisk.learn._sources import FreshRows, StoredRows
from jaxrisk.learn._training import Training, check_optimizer

# Of a fresh network, added to a warm start to wake the columns and units that it had dropped.
_STIR = 0.1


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
    """The checked arguments of one default fit. Make and train it under no mesh of the user's."""

    def __init__(
        self,
        x: Any,
        y: Any,
        levels: tuple[float, float],
        key: PRNGKeyArray,
        options: Options,
        mesh: Any,
    ) -> None:
        options.check()
        self.levels, self.options = levels, off_mesh(options)
        start = self.options.start
        pilot_key, self.key = jax.random.split(off_mesh(key))
        self.data = data = gather(x, y, levels, pilot_key, mesh, options.n, start and start._inputs)
        self.plan = Plan.of(data, *options.counts(), warm=start is not None)
        self.output = data.layout.scaling(data.y, data.dtype, start and start._output)

    def identity(self) -> Any:
        return self.data.identity(), self.levels, self.key, self.options._replace(n=None)

    def fit(self, journal: Journal) -> Fit:
        data, layout, size = self.data, self.data.layout, self.plan.ensemble
        columns = layout.standard(data.x, data.inputs.scaling), layout.standard(data.y, self.output)
        quantiles = functools.partial(layout.quantiles, data.y, self.output)
        rng, members = host_generator(self.key), []
        for index in range(size):
            curves = self._first_curves(index, quantiles, rng)
            train = functools.partial(self._train, index, curves, columns, journal)
            members.append(journal.stage(train, 1 / size))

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
        data, plan, (devices, order) = self.data, self.plan, self.data.layout
        held, rest = plan.divided(index, order)
        table = np.column_stack([devices.take(column, held) for column in columns])
        tails = (1 - np.array(self.levels)).astype(data.dtype)
        held_out = HeldOut(jax.device_put(table), jax.device_put(tails), devices)
        if data.simulator is None:
            source, key = StoredRows.of(devices, columns, rest), self.key
        else:
            source = FreshRows(devices, (), data.simulator, data.inputs.scaling, self.output)
            key = jax.random.fold_in(self.key, index)
        optimizer = self.options.optimizer or CosineAdam(plan.learning_rate, float(plan.steps))
        training = Training(CurveObjective(float(data.rows)), optimizer, source, plan.schedule, key)
        watch = training.run(curves[1], Watch.of(curves[0], held_out), held_out, journal)
        return Member(
            with_far_tail_matched(watch.kept, data.layout, *columns),
            [(index, *row, i == watch.kept_round) for i, row in enumerate(watch.rounds, 1)],
            held_out.misses(watch.kept),
            bool(watch.diverged),
        )

    def _first_curves(
        self, index: int, quantiles: Callable[[Any], Any], rng: np.random.Generator
    ) -> tuple[Curve, Curve]:
        """The model that training has to beat, and the one that it starts from."""
        columns, dtype, options = self.data.inputs.columns, self.data.dtype, self.options
        knots = Knots.covering(self.levels, self.data.rows)
        if options.start is None:
            network = options.network
            if network is None:
                network = GatedNetwork.drawn(rng, columns, self.plan.width)
            network = on_device(network, dtype)
            flat = Curve.flat(network, count_features(network, columns, dtype), knots, quantiles)
            return (on_device(flat, dtype),) * 2
        earlier = options.start._members
        curve = on_device(earlier[index % len(earlier)].on(knots), dtype)
        if not isinstance(curve.network, GatedNetwork):
            return curve, curve
        fresh = GatedNetwork.drawn(rng, columns, len(curve.network.gate.bias))
        stirred = jax.tree.map(lambda old, new: np.asarray(old) + _STIR * new, curve.network, fresh)
        return curve, eqx.tree_at(lambda c: c.network, curve, on_device(stirred, dtype))
