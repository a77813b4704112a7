"""What else `var_es` takes as its `state`: a `Summary` of earlier losses, or a checkpoint."""

import dataclasses
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrisk._core import LevelsLike, RunningSum, compiled_quickly, is_traced, stop_gradient
from jaxrisk._engine import from_bytes
from jaxrisk._methods._host._state import HostState, Summariser
from jaxrisk._methods._host._stream import HostStreams
from jaxrisk._methods._method import Method, Plain
from jaxrisk._model import HostModel, LossModel, Model
from jaxrisk._stored import Summary
from jaxrisk._summaries import (
    SLOTS,
    Digest,
    DigestOptions,
    FixedLevel,
    Level,
    TailKernel,
    TailState,
    sample_of,
)
from jaxrisk.noise import LANES, uses_sobol

# A run forgets the spread within a cell. Up to this share of the sampling error, that leaves out
# 4% of the VaR's error bar at most.
_MOST_MISPLACED = 0.3
_UNFIT = (
    "`state` is a `Summary` that a run cannot go on from. It must hold plain draws of this model, "
    "in the order that they were drawn: no weights, no NaN, and not sorted. Add the new losses to "
    "the summary instead, with `summary.add(model.sample(key, (n,)))`."
)


def as_state(state: PyTree, model: LossModel, method: Method | None, alpha: LevelsLike) -> PyTree:
    """`state` as the run on this traced model keeps one."""
    if isinstance(state, Summary):
        return _of_summary(stop_gradient(state) if is_traced(state) else state, model, method)
    if isinstance(state, dict) and state.keys() == {"method", "arguments", "work"}:
        return _of_checkpoint(state, model, alpha)
    return state


def _of_summary(summary: Summary, model: LossModel, method: Method | None) -> PyTree:
    is_plain = isinstance(model, Model | HostModel) and type(method or Plain()) is Plain
    if not is_plain or (model._outer_noise is not None and uses_sobol(model._outer_noise)):
        raise TypeError(
            "`state` is a `Summary`, which holds independent losses, so the run must draw those "
            "too: from a `Model`, with no `method` and no Sobol points."
        )
    level, options = Level.of(summary.alpha), summary._options

    def converted(digest: Digest) -> HostState | TailState:
        if isinstance(model, HostModel):
            is_fit = _is_unweighted(digest, options)
            summariser = Summariser.of(summary._level, False, False, True)
            state = HostState(level.alpha, jnp.int32(0), summariser.packed([digest.on(np)]))
        else:
            state, is_fit = _in_brackets(digest.on(jnp), options, level, model._dtype)
        if not is_traced(is_fit) and not is_fit:
            raise ValueError(_UNFIT)
        return state

    states = summary._for_each_entry(converted, summary._single("var_es"))
    return summary._layout.results(states, lambda x, _: types.SimpleNamespace(state=x)).state


def _is_unweighted(digest: Digest, options: DigestOptions) -> Array:
    _, mass, weight, _ = digest.cells
    count, total = digest.totals[0]
    has_no_padding = abs(total - count) <= 1e-5 * count
    return ((abs(weight - 1) < 1e-4) | (mass == 0)).all() & (has_no_padding | options.normalize)


@compiled_quickly
def _in_brackets(
    digest: Digest, options: DigestOptions, level: Level, dtype: jnp.dtype
) -> tuple[TailState, Array]:
    """Open brackets with a cell in each slot, and whether they stand for the summary's losses.

    If they do not, the state gives NaN. It has one lane, since a summary does not keep them apart.
    """
    tails, n = level.ravel().tail(digest.floor.dtype), digest.totals[0, 1]
    cells = digest.cells.compressed(tails).padded(SLOTS)
    sample = sample_of(digest._replace(cells=cells), normalized=False)
    var = sample.quantiles(n * tails)
    is_fine = jax.vmap(sample.misplaced)(var) <= _MOST_MISPLACED * jnp.sqrt(n * tails * (1 - tails))
    is_fit = _is_unweighted(digest, options) & (digest.fault == 0)
    is_fit &= jnp.all(is_fine & (var >= digest.floor))

    # The test for a heavy tail reads the largest draw of each slot. These are their usual ranks.
    slots = jnp.minimum(n, SLOTS)
    share = jnp.asarray(np.random.default_rng(0).permutation(SLOTS) + 0.5, n.dtype) / slots
    ranks = n * -jnp.expm1(slots / n * jnp.log1p(-share))
    peaks = jnp.where(share < 1, sample.quantiles(ranks), -jnp.inf)

    state = TailKernel(level, lanes=1).init(dtype)
    empty = state.brackets

    def like(kept: Array, x: Array) -> Array:
        return jnp.broadcast_to(x.astype(dtype), kept.shape)

    brackets = dataclasses.replace(
        empty,
        values=like(empty.values, cells.mean),
        masses=like(empty.masses, cells.mass),
        peaks=like(empty.peaks, peaks),
        sums=RunningSum.of(jnp.where(is_fit, empty.sums.value, jnp.nan)),
    )
    draws = RunningSum.of(like(state.draws.value, n))
    return dataclasses.replace(state, draws=draws, brackets=brackets), is_fit


def _of_checkpoint(state: dict[str, Any], model: LossModel, alpha: LevelsLike) -> PyTree:
    """The state inside the checkpoint of a plain `var_es`, for a run that cannot be finished."""
    loops, level = list(state["work"].values()), Level.of(alpha)
    is_one_loss = isinstance(model, Model) and getattr(model._loss_shapes, "shape", None) == ()
    if state["method"] == "var_es" and is_one_loss and len(loops) == 1:
        # Earlier releases kept the lanes apart only for Sobol points.
        for lanes in (LANES,) if uses_sobol(model._outer_noise) else (LANES, 1):
            if found := _state_in(loops[0], TailKernel(level, lanes=lanes), model._dtype):
                return found
    if state["method"] == "var_es" and isinstance(model, HostModel) and len(loops) == 1:
        blocks, kept, *_ = loops[0]
        if blocks and (not isinstance(kept, HostStreams) or kept.entries.is_one_loss):
            # Earlier releases kept the digests and the history of one loss.
            digests = kept.streams[0].digests if isinstance(kept, HostStreams) else kept[0]
            summariser = Summariser.of(FixedLevel.of(alpha), False, len(digests) > 1, True)
            return HostState(level.alpha, jnp.int32(blocks), summariser.packed(digests))
    raise ValueError(
        "`state` is a checkpoint, but not of a plain `var_es` that had begun, with these levels "
        "and this dtype. Pass it as `checkpoint=` to the call that wrote it."
    )


def _state_in(loop: np.ndarray, kernel: TailKernel, dtype: jnp.dtype) -> TailState | None:
    """The bytes of a loop hold its steps, its state, its last step, and then any history."""
    like = jax.eval_shape(lambda: (jnp.int32(0), kernel.init(dtype), jnp.int32(0)))
    if sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like)) > len(loop):
        return None
    steps, state, last = from_bytes(jnp.asarray(loop), like)
    # Bytes of another layout fail these tests: every lane has drawn, and about as often.
    draws = np.asarray(state.draws.value)
    is_even = 0 < draws.max() <= 2 * draws.min() + 1
    fits = np.array_equal(state.alpha, kernel.level.alpha) and 0 < steps <= last and is_even
    return state if fits else None
