"""The state inside a checkpoint of a plain `var_es`, for a run that cannot be finished."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._engine import from_bytes
from jaxrisk._methods._host._state import HostState, Summariser
from jaxrisk._methods._host._stream import HostStreams
from jaxrisk._model import HostModel, Model
from jaxrisk._summaries import FixedLevel, Level, TailKernel, TailState
from jaxrisk.noise import LANES, uses_sobol


def as_state(state: Any, model: Any, alpha: Any) -> Any:
    """`state`, or the one that it holds if it is a loaded checkpoint. The model is traced."""
    if not (isinstance(state, dict) and state.keys() == {"method", "arguments", "work"}):
        return state
    loops, level = list(state["work"].values()), Level.of(alpha)
    is_one_loss = isinstance(model, Model) and getattr(model._loss_shapes, "shape", None) == ()
    if state["method"] == "var_es" and is_one_loss and len(loops) == 1:
        # Earlier releases kept the lanes apart only for Sobol points.
        for lanes in (LANES,) if uses_sobol(model.noise) else (LANES, 1):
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
