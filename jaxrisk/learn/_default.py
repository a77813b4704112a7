"""The learners that need no tuning."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._checks import as_count, as_key
from jaxrisk._result import Status, first_fault
from jaxrisk.learn import _training
from jaxrisk.learn._backtest import FEWEST_EXCEEDANCES
from jaxrisk.learn._curve import Curve, Knots
from jaxrisk.learn._curve_objective import CosineAdam, CurveObjective
from jaxrisk.learn._data import as_level, as_range, rows_in_tail
from jaxrisk.learn._fit import Fit, TrainingHistory, over_rows
from jaxrisk.learn._held_out import Watch, is_miscalibrated, with_far_tail_matched
from jaxrisk.learn._networks import GatedNetwork, count_features, host_generator, on_device
from jaxrisk.learn._plan import Plan
from jaxrisk.learn._rows import Data, FreshRows, StoredRows, gather
from jaxrisk.learn._scaling import Scaling

# Of a fresh network, added to a warm start to wake the columns and units that it had dropped.
_STIR = 0.1


class _Options(NamedTuple):
    n: Any
    start: Any
    network: Any
    optimizer: Any
    epochs: Any
    batch_size: Any
    ensemble: Any
    mesh: Any
    progress: bool


def fit_var_es(
    x: Any,
    y: Any = None,
    alpha: float | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Any = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Any = None,
    progress: bool = False,
) -> Fit:
    """Learn the VaR and the ES of the loss `y` given the state `x`, at the level `alpha`.

    Units, sizes and the length of training are chosen from the rows. ES is never below VaR. Call it
    outside `jit`, and read the fit's `ok`.

    Args:
        x: States, as an array or data frame of shape (rows, columns) or (rows,). Or a simulator of
            fresh rows: a function `key -> (state, loss)`, or a `Model` whose function returns that
            pair. Then leave `y` out.
        n: How many rows to train on from a simulator. The default is 2^24.
        start: An earlier fit from this function or `fit_var_es_curve`, to go on from.
        network: An Equinox or Flax NNX module from one standardised row to a vector of features.
            The last layer is added to it.
        optimizer: An Optax optimiser, in place of Adam with a cosine decay.
        epochs: Passes over stored rows, if the held-out ones do not stop training sooner.
        ensemble: How many networks to average. Each holds out other rows.
        mesh: A `jax.sharding.Mesh`, over whose devices each batch is split.
        progress: Show a bar.
    """
    level = as_level(alpha, " For several, use `fit_var_es_curve`.")
    options = _Options(n, start, network, optimizer, epochs, batch_size, ensemble, mesh, progress)
    return _fit(x, y, (level, level), as_key(key), options)


def fit_var_es_curve(
    x: Any,
    y: Any = None,
    levels: tuple[float, float] | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    start: Fit | None = None,
    network: Any = None,
    optimizer: Any = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    ensemble: int | None = None,
    mesh: Any = None,
    progress: bool = False,
) -> Fit:
    """`fit_var_es` for all the levels from `levels[0]` to `levels[1]`, at the cost of one.

    Quantiles never cross, in any state.
    """
    options = _Options(n, start, network, optimizer, epochs, batch_size, ensemble, mesh, progress)
    return _fit(x, y, as_range(levels), as_key(key), options)


def _fit(x: Any, y: Any, levels: tuple[float, float], key: PRNGKeyArray, options: _Options) -> Fit:
    start, mesh = _checked_start(options), _training.as_row_mesh(options.mesh)
    _training.check_optimizer(options.optimizer)
    pilot_key, key = jax.random.split(key)
    data = gather(x, y, levels, pilot_key, options.n, start and start._inputs)
    plan = _plan(data, options, mesh)
    output = Scaling.of(data.y, data.dtype, start and start._output)
    z, losses = data.inputs.scaling.standard(data.x), output.standard(data.y)
    if data.simulator is None:
        rows = StoredRows.of(z, losses)
    else:
        rows = FreshRows(data.simulator, data.inputs.scaling, output)
    knots, rng = Knots.covering(levels, data.rows), host_generator(key)
    objective = CurveObjective(float(data.rows))
    optimizer = options.optimizer or CosineAdam(plan.learning_rate, float(plan.steps))
    tails = (1 - np.array(levels)).astype(data.dtype)

    members, history, misses, diverged = [], [], [], False
    with _training.progress_bar(options.progress, plan.ensemble * plan.schedule.rounds) as advance:
        for index in range(plan.ensemble):
            held_out = plan.held_out(index, len(z))
            first, stirred = _first_curves(index, knots, losses, data, plan, options, rng)
            watch = Watch(first, z[held_out], losses[held_out])
            source, own_key = rows.without(held_out), jax.random.fold_in(key, index)
            rounds = []
            for point in _training.descend(
                stirred, objective, optimizer, source, plan.schedule, own_key, mesh
            ):
                if not (point.finite and math.isfinite(score := watch.see(point.model))):
                    diverged = True
                    break
                rounds.append((point.rows, point.score, score))
                advance(1, score)
                if watch.overfits:
                    break
            advance(plan.schedule.rounds - len(rounds), watch.score)
            diverged |= watch.ran_away
            history += [(index, *row, i == watch.kept_round) for i, row in enumerate(rounds, 1)]
            members.append(with_far_tail_matched(watch.kept, z, losses))
            var, _ = over_rows(watch.kept, z[held_out], tails)
            misses.append(losses[held_out, None] - np.asarray(var))

    # Members of a large ensemble, or on a simulator, hold out the same rows again.
    pooled = np.concatenate(misses)[: len(z)].T
    status = first_fault(
        (diverged, Status.DIVERGED),
        (any(map(is_miscalibrated, pooled, levels)), Status.MISCALIBRATED),
        (rows_in_tail(data.rows, levels) < FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
    )
    return Fit(
        status=status,
        levels=jax.device_put(np.array(levels, data.dtype)),
        rows=jax.device_put(np.float32(data.rows)),
        history=TrainingHistory.of(history, held_out=True),
        _inputs=data.inputs,
        _output=output,
        _members=tuple(members),
    )


def _checked_start(options: _Options) -> Fit | None:
    start = options.start
    if start is None:
        return None
    if not (isinstance(start, Fit) and isinstance(start._members[0], Curve)):
        raise TypeError(
            "`start` must be a fit from `fit_var_es` or `fit_var_es_curve`, got "
            f"{'one by a published method' if isinstance(start, Fit) else type(start).__name__}."
        )
    if options.network is not None:
        raise ValueError("Give `start` or `network`, not both: `start` brings its own network.")
    return start


def _plan(data: Data, options: _Options, mesh: Any) -> Plan:
    def count(name: str, most: int) -> int | None:
        value = getattr(options, name)
        return None if value is None else as_count(name, value, most=most)

    ensemble = count("ensemble", 100)
    if ensemble is None and options.start is not None:
        ensemble = len(options.start._members)
    elif ensemble is None and options.network is not None:
        ensemble = 1
    epochs, batch_size = count("epochs", 10**6), count("batch_size", 2**20)
    return Plan.of(data, epochs, batch_size, ensemble, mesh, warm=options.start is not None)


def _first_curves(
    index: int,
    knots: Knots,
    losses: np.ndarray,
    data: Data,
    plan: Plan,
    options: _Options,
    rng: np.random.Generator,
) -> tuple[Curve, Curve]:
    """The model that training has to beat, and the one that it starts from."""
    columns, dtype = data.inputs.columns, data.dtype
    if options.start is None:
        network = options.network
        if network is None:
            network = GatedNetwork.drawn(rng, columns, plan.width)
        network = on_device(network, dtype)
        flat = Curve.flat(network, count_features(network, columns, dtype), knots, losses)
        return (on_device(flat, dtype),) * 2
    earlier = options.start._members
    curve = on_device(earlier[index % len(earlier)].on(knots), dtype)
    if not isinstance(curve.network, GatedNetwork):
        return curve, curve
    fresh = GatedNetwork.drawn(rng, columns, len(curve.network.gate.bias))
    stirred = jax.tree.map(lambda old, new: np.asarray(old) + _STIR * new, curve.network, fresh)
    return curve, eqx.tree_at(lambda c: c.network, curve, on_device(stirred, dtype))
