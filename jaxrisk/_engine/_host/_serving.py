"""A compiled program that asks the host for values as it goes.

The program waits in a thread of its own, and the caller's thread answers it. So the user's function
runs where it always does, its exceptions stay what they are, and Ctrl-C reaches it.
"""

import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxrisk._core import with_callers_settings, without_derivative
from jaxrisk._model import CANNOT_TRACE

T = TypeVar("T")

_QUESTIONS: dict[int, queue.SimpleQueue] = {}
_TICKETS = itertools.count()
_LOCK = threading.Lock()


def ask_host(ticket: Array, row: Float[Array, " entries"]) -> Float[Array, ""]:
    """The value of `row`. Under `vmap`, the host is asked for all the rows at once."""
    # Arrays cross as bytes, since a callback's thread may not have float64 on.
    data = jax.lax.bitcast_convert_type(without_derivative(row, CANNOT_TRACE), jnp.uint8)
    shape = jax.ShapeDtypeStruct(data.shape[1:], data.dtype)
    answer = jax.pure_callback(_on_question, shape, ticket, data, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(answer, row.dtype)


def serve(program: Callable[[Array], T], answer: Callable[[np.ndarray], np.ndarray]) -> T:
    """`program(ticket)`, where `answer` gives the values of a matrix of rows for `ask_host`."""
    ticket, questions, result = next(_TICKETS), queue.SimpleQueue(), Future()

    @with_callers_settings
    def work() -> None:
        try:
            result.set_result(jax.block_until_ready(program(jnp.int32(ticket))))
        except BaseException as error:
            result.set_exception(error)
        questions.put(None)

    _QUESTIONS[ticket], question = questions, None
    threading.Thread(target=work).start()
    try:
        while (question := questions.get()) is not None:
            question[1].set_result(answer(question[0]))
    finally:
        with _LOCK:
            del _QUESTIONS[ticket]
        # After an error the program runs out on NaNs, and nobody reads its result.
        for unanswered in [question, *(questions.get() for _ in range(questions.qsize()))]:
            if unanswered is not None and not unanswered[1].done():
                unanswered[1].set_result(np.nan)
    return result.result()


def _on_question(ticket: ArrayLike, data: ArrayLike) -> np.ndarray:
    data, reply = np.asarray(data), Future()
    dtype = np.dtype(f"f{data.shape[-1]}")
    rows = np.ascontiguousarray(data).view(dtype).reshape(-1, data.shape[-2])
    with _LOCK:
        if (questions := _QUESTIONS.get(int(np.ravel(ticket)[0]))) is None:
            reply.set_result(np.nan)
        else:
            questions.put((rows, reply))
    with np.errstate(over="ignore"):
        values = np.broadcast_to(reply.result(), len(rows)).astype(dtype, order="C")
    return values.view(np.uint8).reshape(*data.shape[:-2], -1)
