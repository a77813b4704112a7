"""The rule of `_window.py` on the host, for the slopes of the draws or for their differences."""

import math
from typing import Any

import numpy as np

from jaxrisk._core import Status, first_fault, to_device
from jaxrisk._derivatives import (
    CheckedMoments,
    CheckedWindow,
    Jackknifed,
    Slopes,
    Window,
    above_rounding,
    edge_tails,
    is_on_atom,
    near_share,
)
from jaxrisk._methods import HostRun, by_lane
from jaxrisk.noise import LANES


def windows_of(run: HostRun) -> list[CheckedWindow]:
    """For each level, in float64."""
    tail, n = np.ravel(run.summariser.level.beyond), np.float64(run.blocks.n)
    with np.errstate(all="ignore"):
        edges = run.summariser.sample(run.digests).quantiles(n * edge_tails(tail, n).ravel())
    var, reach = np.ravel(run.exact.var), np.reshape(run.exact._errors.var_reach, (-1, 4))
    on_atom = is_on_atom(var, np.ravel(run.exact.var_stderr), reach)
    windows = map(Window, edges[::2], var, edges[1::2], tail, on_atom, near_share(tail, n))
    return list(map(CheckedWindow, windows, reach))


def lane_moments(window: CheckedWindow, losses: np.ndarray, weights: np.ndarray) -> CheckedMoments:
    """`CheckedWindow.moments`, with a first axis for the lanes."""
    wanted = np.flatnonzero((losses > window.var) | window.holds(losses))
    terms = window.moment_terms(losses[wanted], weights[wanted])
    sums = np.stack([np.bincount(wanted % LANES, row, LANES) for row in terms], axis=1)
    return CheckedMoments(by_lane(np.ones(len(losses))), sums.astype(float))


def slopes_from(
    windows: list[CheckedWindow], sums: list[tuple[CheckedMoments, np.ndarray]]
) -> Slopes:
    """With the axes (level, entry). The sums of the windows' rows have (lane, row, entry)."""
    with np.errstate(all="ignore"):
        levels = [Jackknifed.of(x, *part).slopes() for x, part in zip(windows, sums, strict=True)]
    return Slopes(*map(np.stack, zip(*levels, strict=True)))


def as_fields(run: HostRun, slopes: Slopes, shapes: list[Any], doubt: Any = 0) -> list[Any]:
    """Those of a `Sensitivities`, with a list of arrays of these `shapes` for each figure."""
    status = np.asarray(run.estimate.status)
    broken = ~np.isfinite(slopes.var + slopes.es).all(-1)
    doubt = np.where(broken, first_fault((True, Status.NAN_DERIVATIVE), xp=np), doubt)
    status = np.where(status == 0, doubt.reshape(status.shape), status).astype(np.int32)
    cuts = np.cumsum([math.prod(shape) for shape in shapes])[:-1]

    def leaves(x: np.ndarray) -> list[np.ndarray]:
        parts = zip(np.split(x, cuts, axis=1), shapes, strict=True)
        return [part.reshape((*status.shape, *shape)) for part, shape in parts]

    errors = (
        above_rounding(slopes.var_stderr, slopes.var),
        above_rounding(slopes.es_stderr, slopes.es),
    )
    return [*to_device((status, *map(leaves, (*slopes[:2], *errors)))), run.estimate]
