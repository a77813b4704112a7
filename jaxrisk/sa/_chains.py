"""`chains`: independent runs of any kernel, side by side, with an error bar from their spread.

The spread says nothing of a bias, which all the chains share. So the result is doubted if the mean
still drifts over the second half of the run, or if the kernel can tell that it is biased. That is a
far sharper test, since it compares each chain with the efficient estimate on the same draws.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    Result,
    Status,
    as_count,
    as_key,
    critical_value,
    entry_column,
    figure_columns,
    first_fault,
    held,
)
from jaxrisk._engine import (
    Batch,
    Budget,
    Engine,
    History,
    Kernel,
    Launch,
    Rows,
    launched,
    map_scenarios,
    small_batch_budget,
    small_batch_work,
)
from jaxrisk.sa._feeds import feed_of
from jaxrisk.sa._robbins_monro import RobbinsMonro
from jaxrisk.sa._traced_kernel import TracedKernel, traced_kernel

_MOST_CHAINS, _CHAINS_AT_ONCE = 2**20, 4096
# Sound chains fail a test of their drift or their bias about this often.
_FALSE_ALARMS = 0.002
# A bias of this many standard errors takes a 95% interval down to 93%.
_HARMLESS_BIAS = 0.4
_HALVES = History(2, "linear")


class Chains(Result):
    """The mean of independent chains' estimates. `mean` and `stderr` are shaped like one estimate.

    Attributes:
        mean: The mean over the chains.
        stderr: Its standard error, from their spread.
        states: Each chain's last state, along a first axis.
        cost: The draws of all the chains.
    """

    mean: PyTree
    stderr: PyTree
    states: Any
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
                "their start. Raise `n`, start nearer, or give the kernel a burn-in."
            )
        return "A chain's estimate is NaN or infinite. Lower the step size, and check the field."

    def _row_status(self) -> Array:
        entries = sum(x.size for x in jax.tree.leaves(self.mean)) // self.status.size
        return jnp.repeat(self.status[..., None], entries, axis=-1)

    def _columns(self) -> Columns:
        def flat(tree: PyTree) -> np.ndarray:
            return np.hstack([np.reshape(x, (self.status.size, -1)) for x in jax.tree.leaves(tree)])

        ends = [flat(end) for end in self.interval()]
        columns = figure_columns("mean", flat(self.mean), flat(self.stderr), ends)
        return entry_column("entry", self.mean, self.status.ndim, None) | columns


class _Residuals(NamedTuple):
    """A kernel that sums a Robbins-Monro field over the averaged steps, at two fixed points."""

    chain: RobbinsMonro

    class State(NamedTuple):
        steps: Array
        points: PyTree
        sums: PyTree

    def step(self, state: State, batch: Batch) -> State:
        def added(total: Array, field: Array) -> Array:
            return total + jnp.where(state.steps >= self.chain.burn_in, field, 0)

        fields = jax.vmap(lambda x: batch.mean(self.chain._fields(x, batch.draws)))(state.points)
        return state._replace(steps=state.steps + 1, sums=jax.tree.map(added, state.sums, fields))

    def record(self, state: State) -> PyTree:
        return state.sums


def chains(
    kernel: Kernel,
    state: Any,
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
    `bias(state)`, an estimate of each figure's bias, the status heeds that too.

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
    fed = feed_of(noise, key, count * n)
    figures = getattr(kernel, "figures", None) or getattr(kernel, "record", None)
    if not callable(figures):
        raise TypeError(f"`kernel` must have `figures(state)` or `record(state)`, got {kernel!r}.")
    readers = {
        "record": lambda state: eqx.filter(figures(state), eqx.is_inexact_array),
        "bias": getattr(kernel, "bias", None),
    }
    traced, first = traced_kernel(kernel, state, fed, budget, _HALVES, readers)
    if not jax.tree.leaves(traced.readers["record"].output):
        raise TypeError("`kernel.record(state)` must hold floats, which `chains` averages.")

    residuals = None
    # At a constrained root, or one that an optimiser has moved, the field need not vanish.
    if type(kernel) is RobbinsMonro and kernel.projection is None and kernel.optimizer is None:
        pair = jax.tree.map(lambda x: jnp.stack([x, x]), first.params)
        start = _Residuals.State(first.steps, pair, pair)
        residuals = traced_kernel(_Residuals(kernel), start, fed, budget, None, {})[0]

    work = count * small_batch_work(fed.feed.noise, n, batch_size)
    launch = Launch("chains", mesh, progress, checkpoint, work)
    return _chains(launch, traced, residuals, first, key, budget, Rows(None, count))


@launched
def _chains(
    engine: Engine,
    kernel: TracedKernel,
    residuals: TracedKernel | None,
    state: Any,
    key: PRNGKeyArray,
    budget: Budget,
    rows: Rows,
) -> Chains:
    count, numbers = rows.count, rows.numbers(engine.devices)

    def run(kernel: TracedKernel, state: Any, number: Array, history: History | None) -> Any:
        own = dataclasses.replace(kernel, feed=kernel.feed.for_chain(number, budget.n or 0))
        return own.run(state, jax.random.fold_in(key, number), budget, history)

    def over_chains(function: Any, engine: Engine) -> Any:
        own = map_scenarios(function, numbers, count, _CHAINS_AT_ONCE, engine, lambda _: {})
        return jax.tree.map(lambda x: x[:count], engine.devices.gather(own))

    def chain(number: Array) -> tuple[Any, PyTree]:
        end = run(kernel, state, number, _HALVES)
        return end.state.kernel, end.history.values

    states, halves = over_chains(chain, engine)
    estimates = jax.tree.map(lambda x: x[:, 1], halves)
    mean = jax.tree.map(lambda x: x.mean(0), estimates)
    stderr = jax.tree.map(_stderr, held(estimates))

    # The noise in a drift is as large as the error bar, so only a clear one can be seen.
    is_biased = _is_beyond(jax.tree.map(lambda x: x[:, 1] - x[:, 0], held(halves)), estimates)
    if "bias" in kernel.readers:
        is_biased |= _is_beyond(held(jax.vmap(kernel.readers["bias"])(states)), estimates)
    if residuals is not None:

        def fields(number: Array) -> PyTree:
            """On a chain's own draws: at its own estimate, and at the mean of all."""
            points = jax.tree.map(lambda x, y: jnp.stack([x[number], y]), *held((estimates, mean)))
            start = _Residuals.State(state.steps, points, jax.tree.map(jnp.zeros_like, points))
            return run(held(residuals), start, number, None).state.kernel.sums

        sums = over_chains(fields, Engine(engine.devices))
        is_biased |= _is_beyond(*(jax.tree.map(lambda x, i=i: x[:, i], sums) for i in range(2)))

    is_finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(mean)]).all()
    status = first_fault((~is_finite, Status.NAN_LOSS), (is_biased, Status.NOT_CONVERGED))
    return Chains(status, mean, stderr, states, count * budget.draws, count - 1)


def _stderr(values: Array) -> Array:
    """That of the mean over the first axis. It is no finer than the dtype."""
    rounding = jnp.finfo(values.dtype).eps * jnp.abs(values).max(0)
    return jnp.maximum(values.std(0, ddof=1) / math.sqrt(len(values)), rounding)


def _is_beyond(gaps: PyTree, values: PyTree) -> Array:
    """Whether some mean of `gaps` is clearly more than would be harmless to that of `values`."""
    gaps, values = jax.tree.leaves(gaps), jax.tree.leaves(held(values))
    entries = sum(x[0].size for x in gaps)
    z = critical_value(1 - _FALSE_ALARMS / entries, len(gaps[0]) - 1)
    found = [
        jnp.any(jnp.abs(gap.mean(0)) > z * _stderr(gap) + _HARMLESS_BIAS * _stderr(value))
        for gap, value in zip(gaps, values, strict=True)
    ]
    return jnp.stack(found).any()
