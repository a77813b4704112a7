"""`tail_scenarios`: what the noise looks like in the tail.

A first pass finds the VaR. A second makes the same draws again, and keeps two things of them:

- Sums for E[noise | tail]. That mean has the form of the derivative of ES, with the noise in the
  place of the loss's derivative, so it takes the same rule and the same jackknife.
- A priority sample (Duffield, Lund and Thorup, 2007): the draws with the largest weight / uniform.
  It has eight times the draws that were asked for. Those are then picked from it at even steps of
  probability, in the order of their losses, so that they span the tail.

Memory is that of the sample, whatever `n` is. `_most_likely.py` has the search for the third part.
"""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    EntryLabels,
    LaneErrors,
    Result,
    RunningSum,
    ScalarLike,
    Status,
    as_count,
    as_key,
    column,
    critical_value,
    entry_column,
    figure_columns,
    first_fault,
    is_key,
    map_sums,
    trace,
    without_derivative,
)
from jaxrisk._derivatives import (
    HIGHEST,
    Jackknifed,
    Moments,
    Window,
    above_rounding,
    jackknife_stderr,
    lane_errors,
)
from jaxrisk._engine import (
    Batch,
    Devices,
    Engine,
    Launch,
    Source,
    drive,
    launched,
    pooled_sums,
    without_weightless,
)
from jaxrisk._methods import Method, Task, pilot_key, task_for
from jaxrisk._model import Model, check_model
from jaxrisk._summaries import TailEstimate, ratio
from jaxrisk.noise import LANES, fold_in, one_draw
from jaxrisk.tail._scenarios._most_likely import most_likely

# The sample is sorted anew at each block, so its size is bounded.
_MOST_SCENARIOS = 10_000
# The mean loss of the scenarios is then as accurate as that of this many times as many random ones.
_OVERSAMPLING = 8
_NO_DERIVATIVE = "`tail_scenarios` has no derivatives. Differentiate `var_es` or `sensitivities`."


class TailScenarios(Result):
    """What the noise looks like in the tail. A draw is a pytree, as the model's loss takes it.

    Attributes:
        draws: Draws that stand for the tail, along a first axis, from the largest loss down. One
            may come several times, if the tail holds few draws or it has a large likelihood ratio.
        losses: The loss of each. `weights @ losses` is near the ES.
        weights: The share of the tail that each stands for. They sum to 1.
        mean: E[noise | tail], from all the draws of the run. It is None for a part that is a key.
        mean_stderr: Its standard error.
        most_likely: The likeliest draw that a search found whose loss reaches the VaR. It is None
            if a part of the noise has no likelihood, as the keys of `Model.from_sampler`.
        estimate: The VaR and ES.

    >>> model = Model(lambda x: 3 * x[0] + 4 * x[1], noise.Normal(2))
    >>> found = tail_scenarios(model, 0.975, key=jax.random.key(0))
    >>> print(f"{found.weights @ found.losses:.0f} {found.estimate.es:.0f}")
    12 12
    """

    draws: PyTree
    losses: Array
    weights: Array
    mean: PyTree
    mean_stderr: PyTree
    most_likely: PyTree
    estimate: TailEstimate
    _entry_labels: EntryLabels | None = None

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """A confidence interval (low, high) for `mean`, whose ends are pytrees too."""
        z = critical_value(confidence, LANES - 1)
        low = jax.tree.map(lambda mean, stderr: mean - z * stderr, self.mean, self.mean_stderr)
        high = jax.tree.map(lambda mean, stderr: mean + z * stderr, self.mean, self.mean_stderr)
        return low, high

    def _stderrs(self) -> dict[str, PyTree]:
        return {"mean": self.mean_stderr}

    def _row_status(self) -> Array:
        entries = sum(x.size for x in jax.tree.leaves(self.mean)) // self.status.size
        return jnp.repeat(self.status[..., None], max(entries, 1), axis=-1)

    def _columns(self) -> Columns:
        if not jax.tree.leaves(self.mean):
            return self.estimate._columns()

        def flat(tree: PyTree) -> np.ndarray:
            return np.hstack([np.reshape(x, (self.status.size, -1)) for x in jax.tree.leaves(tree)])

        mean, stderr, *ends = map(flat, (self.mean, self.mean_stderr, *self.interval()))
        columns = entry_column("noise", self.mean, self.status.ndim, self._entry_labels)
        columns |= figure_columns("tail mean", mean, stderr, ends)
        if self.most_likely is None:
            return columns
        return columns | column("most likely", flat(self.most_likely), "{:.4g}")

    def _advice(self, code: Status) -> str:
        if code == Status.NOT_CONVERGED and bool(np.all(self.estimate.ok)):
            return (
                "The search found no draw that reaches the VaR, so do not use `most_likely`. The "
                "other figures hold; the last of `draws` is the mildest that lies in the tail."
            )
        return code.message


def tail_scenarios(
    model: Model,
    alpha: ScalarLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    count: int = 100,
    method: Method | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> TailScenarios:
    """Explain the tail beyond the VaR, as a reverse stress test asks.

    It gives draws of the noise that stand for the tail, the noise's mean there, and the likeliest
    draw whose loss reaches the VaR. Arguments that are not listed are those of `var_es`.

    Args:
        model: A `Model` in JAX.
        alpha: One confidence level. For several, use `jax.vmap`.
        count: How many draws to keep; at most 10,000.

    >>> model = Model(lambda x: 3 * x[0] + 4 * x[1], noise.Normal(2))
    >>> found = tail_scenarios(model, 0.975, key=jax.random.key(0))
    >>> print(f"{found.mean[0]:.1f} {found.most_likely[0]:.1f}", found.draws.shape)
    1.4 1.2 (100, 2)
    """
    check_model(model)
    key, count = as_key(key), as_count("count", count, most=_MOST_SCENARIOS)
    if np.ndim(alpha) != 0:
        raise ValueError(
            f"`alpha` must be one level, got shape {np.shape(alpha)}. For several, use `jax.vmap`."
        )
    labels, model = model._labels(), model._traced(key)
    task, work = task_for(model, method, alpha, key, n, block_size=block_size)
    launch = Launch("tail_scenarios", mesh, progress, checkpoint, 2 * work)
    found = _tail_scenarios(launch, model, task, key, count)
    return dataclasses.replace(found, _entry_labels=labels.on(found.mean))


@launched
def _tail_scenarios(
    engine: Engine, model: Model, task: Task, key: PRNGKeyArray, count: int
) -> TailScenarios:
    model, task = without_derivative((model, task), _NO_DERIVATIVE)
    run = task.on(engine).run(model, key)
    estimate, replay, one = run.estimate, run.replay, one_draw(model.noise, key)
    window = jax.tree.map(lambda x: x[0], replay.windows(run.source))

    # A source may standardise the noise, so the draws are read where the loss gets them.
    both = Model(trace("loss", lambda x: (model.loss(x), x), one), model.noise)
    source = task.method.source(both, run.plan, key, run.source.block_size)
    sample_key, pick_key, search_key = jax.random.split(fold_in(pilot_key(key), jnp.int32(-1)), 3)
    kernel = _Collector(source, window, replay.key, sample_key, _OVERSAMPLING * count + 1)
    end = drive(kernel, kernel.init(), None, replay.key, replay.budget, context="scenarios").state
    moments, sums = map_sums(lambda x: x.value, end.sums)

    rows = Jackknifed.of(window, moments, sums).es
    stderr = _like_a_draw(above_rounding(jackknife_stderr(rows), rows[0]), one)
    terms = jax.vmap(lambda x: _like_a_draw(x, one), out_axes=-1)(lane_errors(rows))
    above = jnp.minimum(end.above_mass.value / (moments.draws.sum() * window.tail), 1)
    draws, losses = end.samples.picked(above, count, pick_key)
    # The smallest losses of the tail are the likeliest, and the whole sample has more of them.
    known = end.samples.picked(jnp.full_like(above, 0.5), kernel.size, pick_key)[0]
    likeliest, is_found = most_likely(model.loss, model.noise, window.var, known, search_key)

    def usable(x: Array) -> Array:
        return jnp.where(jnp.isnan(window.var), jnp.nan, x) if eqx.is_inexact_array(x) else x

    doubt = first_fault((~is_found, Status.NOT_CONVERGED))
    return TailScenarios(
        jnp.where(estimate.ok, doubt, estimate.status),
        *jax.tree.map(usable, (draws, losses)),
        weights=jnp.full(count, 1 / count, losses.dtype),
        mean=_like_a_draw(rows[0], one),
        mean_stderr=stderr,
        most_likely=jax.tree.map(usable, likeliest),
        estimate=estimate,
        _lane_errors={"mean": LaneErrors(terms, stderr)},
    )


class _Sample(NamedTuple):
    """Draws of the highest priority, in its falling order. An empty place has the priority 0."""

    priorities: Array
    weights: Array
    losses: Array
    draws: PyTree

    def top(self, size: int) -> Self:
        places = jax.lax.top_k(self.priorities, min(size, len(self.priorities)))[1]
        return jax.tree.map(lambda x: x[places], self)

    def probabilities(self) -> Array:
        """Each draw's share of all that were seen. The last only sets the others' least weight."""
        masses = jnp.maximum(self.weights, self.priorities[-1])
        masses = jnp.where(self.priorities > 0, masses, 0).at[-1].set(0)
        return ratio(masses, masses.sum())


class _Samples(NamedTuple):
    """Those of the draws above the VaR, and on it. An atom may hold far more than the tail does."""

    above: _Sample
    ties: _Sample

    def picked(self, share_above: Array, count: int, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        """`count` draws and their losses, by systematic resampling from the largest loss down."""
        both = _joined(self.above, self.ties)
        above, ties = self.above.probabilities(), self.ties.probabilities()
        shares = jnp.concatenate([share_above * above, (1 - share_above) * ties])
        order = jnp.argsort(jnp.where(shares > 0, -both.losses, jnp.inf))
        reached = jnp.cumsum(shares[order])
        marks = jnp.arange(count, dtype=shares.dtype) + jax.random.uniform(key, (), shares.dtype)
        ranks = jnp.searchsorted(reached, marks / count * reached[-1])
        places = order[jnp.minimum(ranks, jnp.sum(shares > 0).astype(ranks.dtype) - 1)]
        return jax.tree.map(lambda x: x[places], (both.draws, both.losses))


class _Collected(NamedTuple):
    """Running sums, by lane, of the window's moments and its rows; and the mass in `above`."""

    sums: tuple[Moments, RunningSum]
    above_mass: RunningSum
    samples: _Samples


class _Collector(NamedTuple):
    """The kernel of the second pass. Its `source` gives each loss together with its draw."""

    source: Source
    window: Window
    draw_key: PRNGKeyArray
    sample_key: PRNGKeyArray
    size: int

    def init(self) -> _Collected:
        sums, mass, samples = jax.eval_shape(self._of_block, jnp.int32(0), jnp.int32(0))
        sums = jax.tree.map(lambda x: RunningSum.of(jnp.zeros_like(x)), (sums, mass))
        empty = jax.tree.map(lambda x: jnp.zeros((self.size, *x.shape[1:]), x.dtype), samples)
        return _Collected(sums[0], sums[1], empty)

    def step(self, state: _Collected, batch: Batch) -> _Collected:
        *sums, new = self._of_block(batch.draws, batch.count)
        samples = (_joined(*pair).top(self.size) for pair in zip(state.samples, new, strict=True))
        sums, mass = map_sums(RunningSum.add, [state.sums, state.above_mass], sums)
        return _Collected(sums, mass, _Samples(*samples))

    def record(self, state: _Collected) -> _Collected:
        return state

    def share(self, state: _Collected, devices: Devices) -> _Collected:
        samples = (x._replace(priorities=devices.on_lead(x.priorities)) for x in state.samples)
        return _Collected(*devices.on_lead(state[:2]), _Samples(*samples))

    def pool(self, state: _Collected, devices: Devices) -> _Collected:
        samples = (devices.gather(sample).top(self.size) for sample in state.samples)
        sums, mass = pooled_sums((state.sums, state.above_mass), devices)
        return _Collected(sums, mass, _Samples(*samples))

    def _of_block(self, number: Array, count: Array) -> tuple[PyTree, Array, _Samples]:
        (losses, draws), weights = self.source.block(self.draw_key, number)
        weights = jnp.ones_like(losses) if weights is None else weights
        valid = jnp.arange(len(losses), dtype=jnp.int32) < count
        losses = without_weightless(jnp.where(valid, losses, jnp.nan), weights)

        def of_lane(losses: Array, weights: Array, valid: Array, numbers: Array) -> PyTree:
            moments = self.window.moments(losses, weights, valid.astype(losses.dtype).sum())
            rows = self.window.rows(losses, weights)[0]
            # A draw of no weight may be infinite.
            numbers = jnp.where(jnp.any(rows != 0, axis=0)[:, None], numbers, 0)
            return moments, jnp.dot(rows, numbers, precision=HIGHEST)

        columns = [x.reshape(len(x), -1) for x in jax.tree.leaves(draws) if not is_key(x)]
        numbers = jnp.hstack(
            [x.astype(losses.dtype) for x in (jnp.zeros((len(losses), 0)), *columns)]
        )
        by_lane = [
            x.reshape(len(x) // LANES, LANES, *x.shape[1:])
            for x in (losses, weights, valid, numbers)
        ]

        ties = self.window.ties(losses)
        above = (losses > self.window.var) & ~ties
        uniforms = 1 - jax.random.uniform(
            fold_in(self.sample_key, number), losses.shape, losses.dtype
        )
        samples = (
            _Sample(jnp.where(among, weights / uniforms, 0), weights, losses, draws).top(self.size)
            for among in (above, ties)
        )
        mass = jnp.sum(jnp.where(above, weights, 0))
        return jax.vmap(of_lane, in_axes=1)(*by_lane), mass, _Samples(*samples)


def _joined(first: _Sample, second: _Sample) -> _Sample:
    return jax.tree.map(lambda *x: jnp.concatenate(x), first, second)


def _like_a_draw(numbers: Array, one: PyTree) -> PyTree:
    """A vector, cut into the shapes of a draw. A key takes no numbers, and gets None."""
    leaves, structure = jax.tree.flatten(one)
    sizes = [0 if is_key(x) else x.size for x in leaves]
    pieces = zip(jnp.split(numbers, np.cumsum(sizes)[:-1]), leaves, strict=True)
    return structure.unflatten([x.reshape(like.shape) if x.size else None for x, like in pieces])
