"""Euler contributions on the host. A position's loss is the slope of the total by its size."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrisk._core import TreeLabels, path_of
from jaxrisk._derivatives import CheckedMoments, CheckedWindow
from jaxrisk._engine import Blocks, current_farm
from jaxrisk._methods import HostRun, with_fields
from jaxrisk._model import HostBatch, HostModel
from jaxrisk._sensitivities._host_slopes import (
    derivatives_of,
    lane_moments,
    slopes_from,
    windows_of,
)
from jaxrisk._sensitivities._results import TailDerivatives
from jaxrisk.noise import LANES


def contributions_on_host(
    model: HostModel, task: Any, key: PRNGKeyArray
) -> tuple[TailDerivatives, Any, TreeLabels]:
    """The contributions, and the structure and the labels of the positions."""
    run: HostRun = task._replace(method=with_fields(task.method, only_top=False)).run(model, key)
    farm, windows = current_farm(), windows_of(run)
    assert farm is not None
    few = run.source.batches(run.key, Blocks.even(LANES, LANES))(0)
    shapes, axes, structure = farm.call(functools.partial(_layout, few))
    terms = functools.partial(_terms, windows)
    sums = run.source.total(terms, run.key, run.blocks, ("contributions", windows))
    paths = jax.tree.leaves_with_path(structure.unflatten(range(len(shapes))))
    labels = TreeLabels({path_of(at): axes[i] for at, i in paths})
    sizes, doubt = [np.ones(shape) for shape in shapes], np.zeros(len(windows), np.int32)
    return derivatives_of(run, slopes_from(windows, sums), sizes, doubt), structure, labels


def _layout(batch: HostBatch) -> tuple[list[Any], list[Any], Any]:
    parts, structure = batch.parts()
    return [x.values.shape[1:] for x in parts], [x.axes[1:] for x in parts], structure


def _terms(
    windows: list[CheckedWindow], positions: np.ndarray, weights: np.ndarray | None
) -> list[tuple[CheckedMoments, np.ndarray]]:
    losses = positions.sum(1)
    weights = np.ones_like(losses) if weights is None else weights

    def of_level(window: CheckedWindow) -> tuple[CheckedMoments, np.ndarray]:
        wanted = np.flatnonzero((losses > window.var) | window.holds(losses))
        rows = window.rows(losses[wanted], weights[wanted])[0]  # pyright: ignore[reportOptionalSubscript]
        lanes = (wanted % LANES == lane for lane in range(LANES))
        sums = np.stack([rows[:, own] @ positions[wanted[own]] for own in lanes])
        return lane_moments(window, losses, weights), sums  # pyright: ignore[reportArgumentType]

    return list(map(of_level, windows))
