"""From what one run found to the plan of the next. This runs on the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.nested._figures import CLEAR, Findings, MultilevelEstimate
from jaxrisk.nested._plan import INNER_DRAWS, LEVELS, Plan

# Shares of the error asked for. Together they aim at 0.9 of it, since a pilot is itself noisy.
_BIAS, _STDERR = 0.25, 0.86
_PILOT_LEVELS = 6
_NEW_DRAWS = np.diff(INNER_DRAWS, prepend=0)
# Locating the VaR adds about this much to a run.
_SEARCH = 1.2


class Forecast(NamedTuple):
    n: float
    survival: np.ndarray
    weights: np.ndarray
    n_present: float
    cost: float

    def plan(self, share: float = 1.0) -> Plan:
        n, n_present = np.ceil(share * self.n / 32) * 32, np.ceil(max(share * self.n_present, 1024))
        # Filled in directly: a dozen checks on the device would take as long as a pilot.
        leaves = [
            np.asarray(x, jnp.result_type(float))
            for x in (n, self.survival, self.weights, n_present)
        ]
        return jax.tree.unflatten(_plan_structure(), jax.device_put(leaves))


@functools.cache
def _plan_structure() -> Any:
    return jax.tree.structure(Plan(1, [1]))


def least_draws(tail: float) -> float:
    return max(1024, 100 / min(tail, 1 - tail))


def first_pilot(tail: float) -> Forecast:
    n, survival = least_draws(tail), (np.arange(LEVELS) < _PILOT_LEVELS).astype(float)
    return Forecast(n, survival, survival, n, n * INNER_DRAWS[0])


def error_of(estimate: MultilevelEstimate, findings: Findings, focus: int) -> float:
    """The root mean square error that a run claims, by the steadier of its error bars."""
    assert estimate.plan is not None
    stderr = float(findings.spreads[focus]) / np.sqrt(estimate.plan.n)
    present = float(findings.present_spread) / np.sqrt(estimate.plan.n_present)
    bias = (estimate.var_bias, estimate.es_bias)[focus]
    return float(np.linalg.norm(np.array([stderr, present, bias], float)))


def forecast(
    estimate: MultilevelEstimate,
    findings: Findings,
    tail: float,
    rmse: float,
    focus: int,
    extrapolate: bool,
    speed: float,
) -> Forecast:
    """The cheapest plan for `rmse`, if the variance falls like n^-`speed`.

    All errors below are in units of `rmse`.
    """
    old, table, findings = jax.tree.map(np.float64, (estimate.plan, estimate.levels, findings))
    last = _last_level(findings, rmse, focus, extrapolate)
    used = np.arange(LEVELS) <= last
    weights = np.where(np.arange(LEVELS) == last, 1.0 + extrapolate, used)

    # By level, if all the near draws went on: the variance, and the share of draws that are near.
    stderrs = (table.var_stderr, table.es_stderr)[focus] / rmse
    measured = np.abs(table.es) > (CLEAR - 1) * table.es_stderr
    variances = _extended(old.n * stderrs**2 * old.survival, measured, 2 ** (-0.5 - focus))
    is_full = old.survival == 1
    near = table.outer_draws / np.maximum(old.n * old.survival, 1)
    near = _extended(np.maximum(near - tail * is_full, near / 8), table.outer_draws >= 20, 2**-0.5)
    halves = _extended((findings.halves[focus] / rmse) ** 2, is_full, 0.5 if focus else 2**-0.5)

    def added(survival: np.ndarray, weights: np.ndarray) -> float:
        """The variance over that of the finest level alone."""
        thin = (survival > 0) & (survival < 1)
        return np.sum((weights**2 * variances / np.where(thin, survival, 1) + halves)[thin])

    def cost(survival: np.ndarray) -> float:
        return np.dot(_NEW_DRAWS, survival * np.minimum(near + tail * (survival == 1), 1))

    near[0] = 1
    total = (findings.spreads[focus] / rmse) ** 2
    base = max(total - added(old.survival, old.weights), total / 8, 1e-12)
    candidates = []
    for full in range(1, min(last + 1, _PILOT_LEVELS + 2) + 1):
        survival = (np.arange(LEVELS) < full) * 1.0
        for _ in range(3):
            # At the best plan, a level's variance over its cost is that of the whole.
            worth = cost(survival) / (base + added(survival, weights))
            best = weights * np.sqrt(worth * variances / np.maximum(_NEW_DRAWS * near, 1e-12))
            best = np.minimum.accumulate(np.clip(best[full:], 8 / INNER_DRAWS[full:] ** 1.5, 0.99))
            survival[full:] = best * used[full:]
        candidates.append((base + added(survival, weights), cost(survival), survival))
    variance, price, survival = min(candidates, key=lambda c: c[0] * c[1])

    present = findings.present_spread / rmse
    scale = (np.sqrt(variance * price) + present) / _STDERR**2
    growth = scale * np.sqrt(variance / price) / old.n
    n = max(old.n * min(growth, growth ** (1 / speed)), least_draws(tail))
    return Forecast(n, survival, weights, scale * present, _SEARCH * n * price + scale * present)


def _last_level(findings: Findings, rmse: float, focus: int, extrapolate: bool) -> int:
    """The first level whose bias is small enough; up to three more for the other figure."""
    decay, levels = findings.decay, np.arange(LEVELS)
    missing = max(abs(decay.rate / (1 - decay.rate) - extrapolate), 0.25)
    biases = np.abs(decay.sizes)[:, None] * missing * decay.rate ** (levels - decay.start)
    other = findings.spreads[1 - focus] / max(findings.spreads[focus], 1e-300) * rmse
    needed = np.sum(biases[focus] > _BIAS * rmse)
    wanted = np.sum(biases[1 - focus] > 2 * _BIAS * other)
    return int(np.clip(np.clip(wanted, needed, needed + 3), 2, LEVELS - 1))


def _extended(values: Any, measured: Any, rate: float) -> np.ndarray:
    """Beyond level 1, what is poorly measured decays at `rate` from the level before."""
    values = values.copy()
    for level in range(2, LEVELS):
        if not measured[level]:
            values[level] = rate * values[level - 1]
    return values
