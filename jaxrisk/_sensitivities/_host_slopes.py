"""The rule of `_window.py` on the host, for the slopes of the draws or for their differences."""

import numpy as np

from jaxrisk._core import to_device
from jaxrisk._derivatives import (
    CheckedMoments,
    CheckedWindow,
    Jackknifed,
    Window,
    edge_tails,
    is_on_atom,
    near_share,
)
from jaxrisk._methods import HostRun, by_lane
from jaxrisk._sensitivities._results import TailDerivatives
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
) -> Jackknifed:
    """With a first axis for the levels. The sums of the windows' rows have (lane, row, entry)."""
    with np.errstate(all="ignore"):
        levels = [Jackknifed.of(x, *part) for x, part in zip(windows, sums, strict=True)]
    return Jackknifed(*map(np.stack, zip(*levels, strict=True)))


def derivatives_of(
    run: HostRun, found: Jackknifed, params: list[np.ndarray], doubt: np.ndarray
) -> TailDerivatives:
    """`TailDerivatives.of`, worked out in float64 and then handed to JAX."""
    with np.errstate(all="ignore"):
        estimate, *rest = TailDerivatives.of(run.estimate, found, params, doubt)
    return TailDerivatives(estimate, *to_device(rest))
