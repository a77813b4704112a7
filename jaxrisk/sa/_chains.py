"""`chains`: independent runs of any kernel, side by side, with an error bar from their spread.

The spread says nothing of a bias, which all the chains share. So the result is doubted if the mean
still drifts over the second half of the run, or if the kernel can tell that it is biased: from its
own state, or from a second pass over the draws (`_residuals.py`). Those tests are far sharper,
since they compare each chain with the efficient estimate on the same draws.

With steps that are far too short, the chains stay near their start and so near each other. Their
error bar is then tiny, and a bias many times its size is too small for any of those tests. What
gives such chains away is that they hardly respond to their draws, which a regression across the
chains shows. Where it only hints at that, the error bar is widened instead.

The cost is that of the runs, and twice that for a kernel with a second pass.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    LaneErrors,
    Result,
    Status,
    as_count,
    as_key,
    critical_value,
    entry_column,
    figure_columns,
    first_fault,
    stop_gradient,
)
from jaxrisk._engine import (
    Budget,
    Driven,
    Engine,
    History,
    Kernel,
    Launch,
    Rows,
    Trace,
    launched,
    map_scenarios,
    small_batch_budget,
    small_batch_work,
)
from jaxrisk.noise import LANES
from jaxrisk.sa._feeds import feed_of
from jaxrisk.sa._residuals import Residuals
from jaxrisk.sa._traced_kernel import TracedKernel, traced_kernel

# Bounds on memory: all the chains' states are returned, and so many step side by side.
_MOST_CHAINS, _CHAINS_AT_ONCE = 2**20, 4096
# Sound chains fail each test of their drift, their bias or their independence about this often.
_FALSE_ALARMS = 0.005
# A bias of this many standard errors takes a 95% interval down to 92%.
_HARMLESS_BIAS = 0.5
# Chains that give their draws less than two thirds of the weight still remember their start.
_MOST_MEMORY = 1 / 3
# Below this weight of the start, a bias too small for the tests is too small to matter much.
_SLIGHT_MEMORY = 0.1
# A mean of all the draws gives their first half a weight of 1/2. With the steps c / k, that weight
# passes 2^-0.5 just where the start comes to outweigh the noise, however long the run.
_MOST_WEIGHT_OF_A_HALF = 2**-0.5
# A chain's own error bar may be void for these reasons, and yet the chains' spread still holds.
_NOT_SHARED = (Status.OK, Status.FEW_TAIL_DRAWS, Status.NOT_CONVERGED)
_HALVES = History(2, "linear")


class Chains(Result):
    """The mean of independent chains' estimates. `mean` and `stderr` are shaped like one estimate.

    Attributes:
        mean: The mean over the chains.
        stderr: Its standard error, from their spread. It is wider if the start may still count.
        states: Each chain's last state, along a first axis.
        cost: The draws of all the chains.
    """

    mean: PyTree
    stderr: PyTree
    states: PyTree
    cost: Array
    _degrees_of_freedom: int = eqx.field(static=True)

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """Student's confidence interval (low, high) for each entry of the estimate."""
        z = critical_value(confidence, self._degrees_of_freedom)
        low, high = (
            jax.tree.map(lambda x, error, by=by: x + by * error, self.mean, self.stderr)
            for by in (-z, z)
        )
        return low, high

    def _advice(self, code: Status) -> str:
        if code == Status.NOT_CONVERGED:
            return (
                "The chains share a bias that their spread does not show, as when they remember "
                "their start, or their steps are long. Raise `n` or `batch_size`, start nearer, or "
                "give the kernel a burn-in. A nested kernel may need more inner draws, and a "
                "`Stream` fewer and longer chains."
            )
        if code == Status.NAN_LOSS:
            return (
                "A chain's estimate is NaN or infinite. Lower the step size, and check the field."
            )
        return code.message

    def _row_status(self) -> Array:
        entries = sum(x.size for x in jax.tree.leaves(self.mean)) // self.status.size
        return jnp.repeat(self.status[..., None], entries, axis=-1)

    def _columns(self) -> Columns:
        def flat(tree: PyTree) -> np.ndarray:
            return np.hstack([np.reshape(x, (self.status.size, -1)) for x in jax.tree.leaves(tree)])

        ends = [flat(end) for end in self.interval()]
        columns = figure_columns("mean", flat(self.mean), flat(self.stderr), ends)
        return entry_column("entry", self.mean, self.status.ndim, None) | columns


def chains(
    kernel: Kernel,
    state: PyTree,
    noise: PyTree,
    *,
    key: PRNGKeyArray,
    n: int | float,
    count: int = 32,
    batch_size: int = 1,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Chains:
    """`count` independent runs of `n` draws each, from the same `state`, and their mean.

    A chain's estimate is `kernel.figures(state)`: the average for `RobbinsMonro`, and VaR and ES
    for `tail.Recursion`. A kernel with no such method gives the floats of its `record`. If it has
    `bias(state)`, an estimate of each figure's bias, the status heeds that too; and if its `record`
    has a status, a fault that most of the chains report.

    A `Stream` is cut into `count` stretches of `n` rows. The devices of `mesh` share the chains.
    Other arguments, and the derivatives of `mean`, are those of `run`.

    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay())
    >>> start, key = kernel.init(0.0), jax.random.key(0)
    >>> found = sa.chains(kernel, start, noise.Normal(loc=3), key=key, n=1e4)
    >>> print(f"{found.mean:.1f} {found.stderr:.3f}", bool(found.ok))
    3.0 0.002 True
    """
    count, key = as_count("count", count, least=2, most=_MOST_CHAINS), as_key(key)
    n = as_count("n", n, least=2 * as_count("batch_size", batch_size))
    budget = small_batch_budget(n, batch_size)
    fed = feed_of(kernel, noise, key, count * n)
    figures = getattr(kernel, "figures", None) or getattr(kernel, "record", None)
    if not callable(figures):
        raise TypeError(f"`kernel` must have `figures(state)` or `record(state)`, got {kernel!r}.")
    readers = {
        "record": lambda state: eqx.filter(figures(state), eqx.is_inexact_array),
        "bias": getattr(kernel, "bias", None),
        "lag": getattr(kernel, "_lag", None),
        "status": functools.partial(_own_status, kernel),
    }
    traced, first = traced_kernel(kernel, state, fed, budget, _HALVES, readers)
    if not jax.tree.leaves(traced.readers["record"].output):
        raise TypeError("`kernel.record(state)` must hold floats, which `chains` averages.")

    residuals = None
    if (second_pass := getattr(kernel, "_residuals", lambda: None)()) is not None:
        like = traced.readers["record"].output
        start = Residuals.init(
            first.steps, jax.tree.map(lambda x: np.zeros((2, *x.shape), x.dtype), like)
        )
        reader: Any = {"record": second_pass.record}
        residuals = traced_kernel(second_pass, start, fed, budget, None, reader)[0]

    work = count * small_batch_work(fed.feed.noise, n, batch_size)
    launch = Launch("chains", mesh, progress, checkpoint, work)
    return _chains(launch, traced, residuals, first, key, budget, Rows(None, count))


def _own_status(kernel: Kernel, state: PyTree) -> Array:
    found = getattr(kernel, "record", lambda _: None)(state)
    return found.status.max() if isinstance(found, Result) else jnp.int32(Status.OK)


@launched
def _chains(
    engine: Engine,
    kernel: TracedKernel,
    residuals: TracedKernel | None,
    state: PyTree,
    key: PRNGKeyArray,
    budget: Budget,
    rows: Rows,
) -> Chains:
    count, numbers = rows.count, rows.numbers(engine.devices)

    def run(kernel: TracedKernel, state: PyTree, number: Array, history: History | None) -> Driven:
        own = dataclasses.replace(kernel, feed=kernel.feed.for_chain(number, budget.n or 0))
        return own.run(state, jax.random.fold_in(key, number), budget, history)

    def over_chains(function: Callable[[Array], PyTree], engine: Engine) -> PyTree:
        own = map_scenarios(function, numbers, count, _CHAINS_AT_ONCE, engine, lambda _: {})
        return jax.tree.map(lambda x: x[:count], engine.devices.gather(own))

    def chain(number: Array) -> tuple[PyTree, PyTree]:
        end = run(kernel, state, number, _HALVES)
        return end.state.kernel, cast(Trace, end.history).values

    states, halves = over_chains(chain, engine)
    estimates = jax.tree.map(lambda x: x[:, 1], halves)
    mean = jax.tree.map(lambda x: x.mean(0), estimates)
    stderr = spread = jax.tree.map(_stderr, stop_gradient(estimates))

    # The noise in a drift is as large as the error bar, so only a clear one can be seen.
    midway, ends = (jax.tree.map(lambda x, i=i: stop_gradient(x[:, i]), halves) for i in range(2))
    is_biased = _is_beyond(jax.tree.map(jnp.subtract, ends, midway), ends)
    if "bias" in kernel.readers:
        is_biased |= _is_beyond(stop_gradient(jax.vmap(kernel.readers["bias"])(states)), estimates)
    # The efficient estimate answers to all the `noise` in a chain's draws. Some is `left` by the
    # chain's own, and that share is about the weight of the start.
    left = noise = None
    if residuals is not None:

        def fields(number: Array) -> PyTree:
            """On a chain's own draws: at its own estimate, and at the mean of all."""
            points = jax.tree.map(lambda x: jnp.stack([x[number], x.mean(0)]), ends)
            end = run(stop_gradient(residuals), Residuals.init(state.steps, points), number, None)
            return stop_gradient(residuals).readers["record"](end.state.kernel)

        found = over_chains(fields, Engine(engine.devices))
        left, noise = (jax.tree.map(lambda x, i=i: x[:, i], found) for i in range(2))
        is_biased |= _is_beyond(left, noise)
    elif "lag" in kernel.readers:
        lags = jax.tree.leaves(stop_gradient(jax.vmap(kernel.readers["lag"])(states)))
        left = jax.tree.structure(ends).unflatten([-lag for lag in lags])
        noise = jax.tree.map(jnp.add, ends, left)
    if left is None:
        is_biased |= _slope_exceeds(ends, midway, 1 / 2, _MOST_WEIGHT_OF_A_HALF)
    else:
        is_biased |= _slope_exceeds(left, noise, 0, _MOST_MEMORY)
        stderr = jax.tree.map(_widened, spread, left, noise)
    if kernel.feed.is_stored:
        is_biased |= _neighbours_are_alike(stop_gradient(estimates))

    own = jax.vmap(stop_gradient(kernel).readers["status"])(stop_gradient(states))

    def is_shared(code: Status) -> Array:
        return 2 * jnp.sum(own == int(code)) > count

    shared = [(is_shared(code), code) for code in Status if code not in _NOT_SHARED]
    if residuals is None and not kernel.feed.is_independent:
        # `bias` holds to first order only, which is not enough where the draws mix slowly.
        is_biased |= is_shared(Status.NOT_CONVERGED)
    is_finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(mean)]).all()
    status = first_fault((~is_finite, Status.NAN_LOSS), *shared, (is_biased, Status.NOT_CONVERGED))
    # Fewer chains than lanes would have fewer degrees of freedom than `combine` allows for.
    lanes = {"mean": LaneErrors(jax.tree.map(_by_lane, ends), spread)} if count >= LANES else {}
    return Chains(status, mean, stderr, states, count * budget.draws, count - 1, _lane_errors=lanes)


def _by_lane(values: Array) -> Array:
    """Each lane's part in the error of the mean of `values`. Chain i is in lane i mod 32."""
    lanes = np.arange(len(values), dtype=np.int32) % LANES
    sums = jax.ops.segment_sum(values - values.mean(0, keepdims=True), lanes, LANES)
    return jnp.moveaxis(sums, 0, -1) * (math.sqrt(LANES / (LANES - 1)) / len(values))


def _stderr(values: Array) -> Array:
    """That of the mean over the first axis. It is no finer than the dtype."""
    rounding = jnp.finfo(values.dtype).eps * jnp.abs(values).max(0)
    return jnp.maximum(values.std(0, ddof=1) / math.sqrt(len(values)), rounding)


def _is_beyond(gaps: PyTree, values: PyTree) -> Array:
    """Whether some mean of `gaps` is clearly not zero, and likely to harm that of `values`."""
    gaps, values = jax.tree.leaves(gaps), jax.tree.leaves(stop_gradient(values))
    entries = sum(x[0].size for x in gaps)
    z = critical_value(1 - _FALSE_ALARMS / entries, len(gaps[0]) - 1)
    bars = (
        jnp.maximum(z * _stderr(gap), _HARMLESS_BIAS * _stderr(value) + 2 * _stderr(gap))
        for gap, value in zip(gaps, values, strict=True)
    )
    found = [jnp.any(jnp.abs(gap.mean(0)) > bar) for gap, bar in zip(gaps, bars, strict=True)]
    return jnp.stack(found).any()


def _widened(stderr: Array, left: Array, noise: Array) -> Array:
    """`stderr`; or if the start may still count, enough to reach the efficient estimate's interval.

    Few chains cannot prove that it counts. `left` and `noise` may be in the units of a field.
    """
    factor = jnp.hypot(_stderr(noise), left.mean(0)) / _stderr(noise - left)
    may_remember = (_slope(left, noise) > _SLIGHT_MEMORY) & jnp.isfinite(factor)
    return stderr * jnp.where(may_remember, jnp.maximum(factor, 1), 1)


def _slope(y: Array, x: Array) -> Array:
    """Of the least-squares line across the chains."""
    return jnp.mean((y - y.mean(0, keepdims=True)) * (x - x.mean(0, keepdims=True)), 0) / x.var(0)


def _slope_exceeds(responses: PyTree, causes: PyTree, usual: float, most: float) -> Array:
    """Whether a response's slope on its cause is above `most`, and clearly above the `usual`."""
    responses, causes = jax.tree.leaves(responses), jax.tree.leaves(causes)
    count, entries = len(causes[0]), sum(x[0].size for x in causes)
    if count < 3:
        return jnp.array(False)
    z = critical_value(1 - 2 * _FALSE_ALARMS / entries, count - 2)

    def exceeds(y: Array, x: Array) -> Array:
        slope = _slope(y, x)
        error = jnp.sqrt(jnp.maximum(y.var(0) / x.var(0) - slope**2, 0) / (count - 2))
        return jnp.any(slope > jnp.maximum(most, usual + z * error))

    return jnp.stack(list(map(exceeds, responses, causes))).any()


def _neighbours_are_alike(estimates: PyTree) -> Array:
    """Whether stretches of a series seem shorter than its memory, by von Neumann's ratio."""
    leaves = jax.tree.leaves(estimates)
    count, entries = len(leaves[0]), sum(x[0].size for x in leaves)
    bar = critical_value(1 - 2 * _FALSE_ALARMS / entries) * math.sqrt((count - 2) / (count**2 - 1))
    found = [
        jnp.any(jnp.sum(jnp.diff(x, axis=0) ** 2, 0) < 2 * (1 - bar) * count * x.var(0))
        for x in leaves
    ]
    return jnp.stack(found).any()
