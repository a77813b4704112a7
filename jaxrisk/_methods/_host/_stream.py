"""A host source's losses, folded into their summary, from the start or from an earlier state."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import Status, to_device
from jaxrisk._engine import Blocks, History, Trace, resumed_key, stacked
from jaxrisk._methods._host._lanes import BlockTop, RunningLanes
from jaxrisk._methods._host._source import HostSource, Reduced, fold
from jaxrisk._methods._host._state import HostState, Summariser
from jaxrisk._methods._request import Request, Tolerance
from jaxrisk._methods._stream import wrong_state
from jaxrisk._model import Entries
from jaxrisk._summaries import (
    NEAR,
    Digest,
    FixedLevel,
    Level,
    TailEstimate,
    is_unusable,
    rounded_once,
)

# The first blocks are small, and a dear pricer should stop as soon as it can.
_ASKED_AT_EACH = 64


class HostRun(NamedTuple):
    """A `Run` on the host, with all that it takes to make its draws again.

    Attributes:
        exact: The figures before they were rounded to JAX's precision.
    """

    estimate: TailEstimate
    exact: TailEstimate
    source: HostSource
    key: PRNGKeyArray
    blocks: Blocks
    summariser: Summariser
    digests: list[Digest]
    plan: PyTree = None

    def differentiable(self, alpha: Array) -> TailEstimate:
        """A call on the host is never traced, so no derivative is asked of it."""
        return self.estimate


def stream_on_host(
    source: HostSource,
    request: Request,
    blocks: Blocks,
    key: PRNGKeyArray,
    state: PyTree,
    only_top: bool,
    context: PyTree = "losses",
) -> HostRun:
    """With `only_top`, the losses far below each VaR are only counted, which is faster."""
    return streams_on_host(source, request, blocks, key, state, only_top, context)[0][0]


class HostStream(NamedTuple):
    """What the fold keeps of one loss: its summaries, and by block the rows of its history."""

    digests: list[Digest]
    lanes: RunningLanes | None
    rows: dict[int, TailEstimate]


class HostStreams(NamedTuple):
    """One for each of the `entries`, which the first block shows."""

    entries: Entries
    streams: list[HostStream]


def streams_on_host(
    source: HostSource,
    request: Request,
    blocks: Blocks,
    key: PRNGKeyArray,
    state: PyTree,
    only_top: bool,
    context: PyTree = "losses",
) -> tuple[list[HostRun], Entries]:
    """A run for each entry of the source's loss, on the same draws; and the layout of that loss."""
    level, history = _fixed(request.level), request.history
    summariser, steps = Summariser.of(level, source.weighted, source.replicated, only_top), 0
    if state is not None:
        first = jax.tree.leaves(state, lambda x: type(x) is not dict)[0]
        if not isinstance(first, HostState):
            raise wrong_state(first)
        steps = int(np.max(np.asarray(first.steps)))
        key = resumed_key(key, np.int32(steps))
    due = [] if history is None else _due(history, blocks)

    def started(entries: Entries) -> HostStreams:
        states = [entries.joined("state", state)]
        if not entries.is_one_loss:
            states = [jax.tree.map(lambda x, i=i: x[i], states[0]) for i in range(entries.size)]
        return HostStreams(
            entries,
            [HostStream(summariser.resumed(x), summariser.resumed_lanes(x), {}) for x in states],
        )

    def add(so_far: HostStreams | None, result: Reduced, block: int) -> HostStreams:
        so_far = so_far or started(result.entries)

        def added(stream: HostStream, summary: tuple[list[Digest], BlockTop]) -> HostStream:
            digests, lanes, rows = summariser.merged(stream.digests, summary[0]), *stream[1:]
            if lanes is not None:
                var = functools.partial(summariser.var, digests)
                lanes = lanes.added(summary[1], digests[0].totals[0, 0], var)
            if block + 1 in due:
                rows = rows | {block + 1: summariser.estimate(digests, lanes)}
            return HostStream(digests, lanes, rows)

        return so_far._replace(streams=list(map(added, so_far.streams, result.value)))

    def is_done(so_far: HostStreams, done: int) -> bool:
        tolerance = request.tolerance
        # At each block at first, and later where the count has at most four binary digits that
        # matter: eight times between two powers of two, as in JAX.
        if tolerance is None or (
            done > _ASKED_AT_EACH and (done // (done & -done)).bit_length() > 4
        ):
            return False
        return all(_ends_run(tolerance, summariser.estimate(x.digests)) for x in so_far.streams)

    def glance(so_far: HostStreams) -> dict[str, float]:
        estimate = summariser.estimate(so_far.streams[0].digests)
        return {"VaR": np.ravel(estimate.var)[0], "ES": np.ravel(estimate.es)[0]}

    summarise = functools.partial(_by_entry, summariser, source.by_entry)
    (entries, streams), done = fold(
        [source], summarise, key, blocks, add, context, until=is_done, glance=glance
    )

    def finished(stream: HostStream) -> HostRun:
        exact, trace = summariser.estimate(stream.digests, stream.lanes), None
        if history is not None:
            draws = np.array([float(blocks.start(min(at, done))) for at in due])
            values = rounded_once(stacked([stream.rows.get(at, exact) for at in due]))
            trace = Trace(to_device(draws), values)  # pyright: ignore[reportArgumentType]
        all_steps = jax.device_put(np.int32(steps + done))
        packed, terms = summariser.packed(stream.digests), stream.lanes and stream.lanes.terms
        state = HostState(request.level.alpha, all_steps, packed, terms)
        estimate = dataclasses.replace(rounded_once(exact), state=state, history=trace)
        spent = blocks._replace(n=blocks.start(done))
        return HostRun(estimate, exact, source, key, spent, summariser, stream.digests)

    return list(map(finished, streams)), entries


def _by_entry(
    summariser: Summariser, has_columns: bool, losses: np.ndarray, weights: np.ndarray | None
) -> list[tuple[list[Digest], BlockTop | None]]:
    entries = np.ascontiguousarray(losses.T) if has_columns else [losses]
    return [summariser(one, weights) for one in entries]


def _fixed(level: Level) -> FixedLevel:
    alpha = np.asarray(level.alpha)
    if level.residual is None or alpha.dtype == np.float64:
        return FixedLevel.of(alpha)
    # The sum is good to about 15 digits, and a level of fewer should be exactly itself.
    summed = alpha.astype(float) + np.asarray(level.residual)
    return FixedLevel.of(np.reshape([float(f"{x:.14g}") for x in np.ravel(summed)], alpha.shape))


def _ends_run(tolerance: Tolerance, estimate: TailEstimate) -> bool:
    """`Tolerance.ends_run` in NumPy, with a margin for the rounding that is still to come."""
    relative, absolute = (float(x) * (1 - 1e-6) for x in tolerance)
    pairs = (estimate.var, estimate.var_stderr), (estimate.es, estimate.es_stderr)
    met = np.all([NEAR * error <= absolute + relative * np.abs(x) for x, error in pairs], axis=0)
    hopeless = is_unusable(estimate.status) | (estimate.status == int(Status.INFINITE_LOSS))
    return bool(np.all(hopeless | (estimate.ok & met)))


def _due(history: History, blocks: Blocks) -> list[int]:
    """For each row of the history, after how many blocks it is taken."""
    count, first, total = history.points, blocks.start(1), blocks.total
    if history.spacing == "log":
        ideal = np.geomspace(first, blocks.n, count)
    else:
        ideal = np.linspace(0, blocks.n, count + 1)[1:]
    edges = np.array([*blocks.ramp, blocks.ramp[-1] + blocks.size * total])
    at = np.interp(ideal, edges, [*range(len(blocks.ramp)), len(blocks.ramp) - 1 + total])
    due = np.minimum(np.maximum(np.round(at), np.arange(1, count + 1)), total)
    return [*map(int, due[:-1]), total]
