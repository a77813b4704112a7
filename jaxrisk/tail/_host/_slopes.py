"""The rule of `_window.py` on the host, for the slopes of the draws or for their differences."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._core import Status, first_fault, to_device
from jaxrisk.noise import LANES
from jaxrisk.tail._derivatives._window import Moments, Window, edge_tails, near_share
from jaxrisk.tail._host._source import by_lane
from jaxrisk.tail._host._stream import HostRun


class Slopes(NamedTuple):
    """Derivatives and their standard errors, with the axes (level, entry)."""

    var: np.ndarray
    es: np.ndarray
    var_stderr: np.ndarray
    es_stderr: np.ndarray


def windows_of(run: HostRun) -> list[Window]:
    """For each level, in float64."""
    tail, n = np.ravel(run.summariser.level.beyond), np.float64(run.blocks.n)
    with np.errstate(all="ignore"):
        edges = run.summariser.sample(run.digests).quantiles(n * edge_tails(tail, n).ravel())
    var, on_atom = np.ravel(run.exact.var), np.ravel(run.exact.var_stderr) == 0
    return list(map(Window, edges[::2], var, edges[1::2], tail, on_atom, near_share(tail, n)))


def lane_moments(window: Window, losses: np.ndarray, weights: np.ndarray) -> Moments:
    """`Window.moments`, with a first axis for the lanes."""
    sums = by_lane(window.moment_terms(losses, weights))
    return Moments(by_lane(np.ones(len(losses))), sums[0], sums[1], sums[2], sums[3:].T)


def slopes_from(windows: list[Window], sums: list[tuple[Moments, np.ndarray]]) -> Slopes:
    """By a jackknife over the lanes. The sums of `Window.rows` have the axes (lane, row, entry)."""

    def of_level(window: Window, moments: Moments, rows: np.ndarray) -> list[np.ndarray]:
        moments, rows = jax.tree.map(_all_then_all_but_one, (moments, rows))
        # JAX may have float32 alone, so it sees the window from its VaR, and in its own unit.
        unit = max(window.high - window.var, window.var - window.low) or 1.0
        low, high = (window.low - window.var) / unit, (window.high - window.var) / unit
        rule = _rule(*to_device((window._replace(low=low, var=0.0, high=high), moments)))
        found = [np.einsum("gr,gre->ge", np.asarray(x, float)[:, :4], rows) for x in rule]
        errors = [math.sqrt(LANES - 1) * np.std(x[1:], axis=0) for x in found]
        return [
            x * (np.nan if np.isnan(window.var) else 1) for x in (*(x[0] for x in found), *errors)
        ]

    with np.errstate(all="ignore"):
        levels = [of_level(window, *part) for window, part in zip(windows, sums, strict=True)]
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

    # The rule's weights may be in float32.
    least = 8 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    errors = [np.maximum(slopes[i + 2], least * np.abs(slopes[i])) for i in range(2)]
    return [*to_device((status, *map(leaves, (*slopes[:2], *errors)))), run.estimate]


@jax.jit
def _rule(window: Window, moments: Moments) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(window.rule)(moments, jnp.arange(len(moments.draws)) > 0)[:2]


def _all_then_all_but_one(by_lane: np.ndarray) -> np.ndarray:
    total = by_lane.sum(0, keepdims=True)
    return np.concatenate([total, total - by_lane])
