"""The rule of `_derivatives/_window.py` on the host, and the Euler contributions that it gives.

A position's loss is the slope of the total by that position's size, so contributions need no
differences. `_host_differences.py` uses the same windows for the slopes by any parameter.
"""

import functools
from typing import cast

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import AnyArray, TreeLabels, path_of, to_device
from jaxrisk._derivatives import (
    BODY_TAIL,
    CheckedMoments,
    CheckedWindow,
    Jackknifed,
    Window,
    edge_tails,
    is_on_atom,
    near_share,
)
from jaxrisk._engine import Blocks, Engine, current_farm, launched
from jaxrisk._methods import HostRun, Task, by_lane, with_fields
from jaxrisk._model import HostBatch, LossModel
from jaxrisk._sensitivities._results import PyTreeDef, Sensitivities, TailDerivatives
from jaxrisk.noise import LANES


@launched
def contributions_on_host(
    engine: Engine, model: LossModel, task: Task, key: PRNGKeyArray
) -> Sensitivities:
    """Those of a traced model in NumPy. A second pass sums its positions round each VaR."""
    run = run_with_all_quantiles(task, model, key)
    farm, windows = current_farm(), windows_of(run)
    assert farm is not None
    few = run.source.batches(run.key, Blocks.even(LANES, LANES))(0)
    shapes, axes, structure = farm.call(functools.partial(_layout, few))
    terms = functools.partial(_sums_of_positions, windows)
    sums = run.source.total(terms, run.key, run.blocks, ("contributions", windows))
    paths = jax.tree.leaves_with_path(structure.unflatten(range(len(shapes))))
    labels = TreeLabels({path_of(at): axes[i] for at, i in paths})
    sizes, doubt = [np.ones(shape) for shape in shapes], np.zeros(len(windows), np.int32)
    parts = derivatives_of(run, slopes_from(windows, sums), sizes, doubt)
    return parts.adding_up().result(structure, labels)


def _layout(batch: HostBatch) -> tuple[list[tuple[int, ...]], list[PyTree], PyTreeDef]:
    """The shape and the labels of each array of positions, and the structure of those arrays."""
    parts, structure = batch.parts()
    return [x.values.shape[1:] for x in parts], [x.axes[1:] for x in parts], structure


def _sums_of_positions(
    windows: list[CheckedWindow], positions: np.ndarray, weights: np.ndarray | None
) -> list[tuple[CheckedMoments, np.ndarray]]:
    losses = positions.sum(1)
    masses = np.ones_like(losses) if weights is None else weights

    def of_level(window: CheckedWindow) -> tuple[CheckedMoments, np.ndarray]:
        wanted = np.flatnonzero((losses > window.var) | window.holds(losses))
        rows = window.rows(losses[wanted], masses[wanted])[0]
        lanes = (wanted % LANES == lane for lane in range(LANES))
        sums = np.stack([rows[:, own] @ positions[wanted[own]] for own in lanes])
        return lane_moments(window, losses, masses), sums

    return list(map(of_level, windows))


def run_with_all_quantiles(task: Task, model: LossModel, key: PRNGKeyArray) -> HostRun:
    """A run that keeps the body of its losses too, since a window reaches below the VaR."""
    task = task._replace(method=with_fields(task.method, only_top=False))
    return cast(HostRun, task.run(model, key))


def windows_of(run: HostRun) -> list[CheckedWindow]:
    """A window for each level, in float64."""
    tail, n = np.ravel(run.summariser.level.beyond), np.float64(run.blocks.n)
    with np.errstate(all="ignore"):
        tails = np.append(edge_tails(tail, n).ravel(), BODY_TAIL)
        *edges, body = run.summariser.sample(run.digests).quantiles(n * tails)
    var, reach = np.ravel(run.exact.var), np.reshape(run.exact._errors.var_reach, (-1, 4))
    on_atom = is_on_atom(var, np.ravel(run.exact.var_stderr), reach)
    windows = map(Window, edges[::2], var, edges[1::2], tail, on_atom, near_share(tail, n))
    return [CheckedWindow(x.with_smear(body, r), r) for x, r in zip(windows, reach, strict=True)]


def lane_moments(window: CheckedWindow, losses: np.ndarray, weights: np.ndarray) -> CheckedMoments:
    """`CheckedWindow.moments`, with a first axis for the lanes."""
    wanted = np.flatnonzero((losses > window.var) | window.holds(losses))
    terms = window.moment_terms(losses[wanted], weights[wanted])
    sums = np.stack([np.bincount(wanted % LANES, row, LANES) for row in terms], axis=1)
    return CheckedMoments(by_lane(np.ones(len(losses))), sums.astype(float))


def slopes_from(
    windows: list[CheckedWindow], sums: list[tuple[CheckedMoments, np.ndarray]]
) -> Jackknifed:
    """With a first axis for the levels. The sums of the windows' rows have (lane, row, entry)."""
    with np.errstate(all="ignore"):
        levels = [Jackknifed.of(x, *part) for x, part in zip(windows, sums, strict=True)]
    return Jackknifed(*map(np.stack, zip(*levels, strict=True)))


def derivatives_of(
    run: HostRun, found: Jackknifed, params: list[AnyArray], doubt: np.ndarray
) -> TailDerivatives:
    """`TailDerivatives.of`, worked out in float64 and then handed to JAX."""
    with np.errstate(all="ignore"):
        exact = TailDerivatives.of(run.estimate, found, params, doubt)
    return TailDerivatives(run.estimate, *to_device((exact.var, exact.es, exact.doubt)))
