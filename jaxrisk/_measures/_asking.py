"""What `exceedance` and `risk` share: they take a model with any method, or stored losses."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core import Index, Labels, Status, as_key, first_fault
from jaxrisk._engine import Launch
from jaxrisk._measures._answer import Answer
from jaxrisk._measures._host import answer_on_host
from jaxrisk._measures._law import Aim, Asking
from jaxrisk._measures._simulated import answer_in_jax
from jaxrisk._measures._stored import Stored
from jaxrisk._methods import few_rows_doubt, rows_behind, task_for
from jaxrisk._model import ONE_LOSS, Entries, LossModel, check_any_model
from jaxrisk.noise import LANES

T = TypeVar("T")


class Answered(NamedTuple):
    """An answer, with what is needed to shape it as the user's losses were.

    Attributes:
        columns: The labels of a table's columns, or nothing for one sample or a model.
        entries: The layout of a model's loss.
    """

    answer: Answer
    columns: tuple[Index | Labels | None, ...]
    entries: Entries = ONE_LOSS

    def results(self, result_of: Callable[["Answered"], T]) -> T:
        """`result_of` this answer; or of that for each array, if the loss is a dict of them."""

        def of_array(answer: Answer, labels: list[Labels | None]) -> T:
            return result_of(Answered(answer, (*self.columns, *labels)))

        return self.entries.results(self.answer, of_array)

    @property
    def degrees_of_freedom(self) -> float:
        return math.inf if self.answer.gaps is None else LANES - 1

    def status_with(self, status: Array, error: Array) -> Array:
        """`status`, or a doubt where `error`, in units of the loss, passes the method's `rmse`."""
        if self.answer.rmse is None:
            return status
        is_short = error > self.answer.rmse.astype(error.dtype)
        return jnp.where(status > 0, status, first_fault((is_short, Status.TOLERANCE_NOT_REACHED)))


def answered(
    name: str,
    model: Any,
    ask: Asking,
    aim: Aim,
    parameters: PyTree,
    weights: Any,
    dependent: bool | None = None,
    nan_policy: str = "propagate",
    **run: Any,
) -> Answered:
    """The answer of the function `name`, from its arguments as the user gave them.

    Args:
        model: A model, or stored losses.
        parameters: The question's own, of which some may be traced.
        run: The arguments that only a model takes.
    """
    if not isinstance(model, LossModel) and not callable(model):
        given = [x for x, value in run.items() if x != "key" and value not in (None, False)]
        if given:
            raise TypeError(f"`{given[0]}` is for a model, and `model` holds stored losses.")
        stored = Stored.of(model, weights, dependent, nan_policy)
        return Answered(
            stored.answer(ask, aim.marks, parameters), (stored.columns,) * stored.is_table
        )

    check_any_model(model)
    assert isinstance(model, LossModel)
    if weights is not None:
        raise TypeError("`weights` are for stored losses. A method weights a model's draws itself.")
    if dependent is not None or nan_policy != "propagate":
        given = "nan_policy" if dependent is None else "dependent"
        raise TypeError(f"`{given}` is for stored losses, and `model` is a model. Leave it out.")
    key = as_key(run["key"])
    model, entries = model._traced_with_entries(key)
    method = run["method"] or model._default_method(True)
    task, work = task_for(
        model, method, 0.5, key, run["n"], block_size=run["block_size"], entries=entries,
        thresholds=jnp.asarray(aim.marks) if len(aim.marks) else None,
    )  # fmt: skip
    launch = Launch(name, run["mesh"], run["progress"], run["checkpoint"], work, run["executor"])
    answer, entries = model._either(answer_in_jax, answer_on_host)(
        launch, model, task, ask, aim, key
    )
    if (rows := rows_behind(model)) is not None:
        # A curve's first half holds its probabilities. A measure rests on its widest tail.
        probabilities = answer.values[..., : len(aim.marks)]
        tails = jnp.tile(probabilities, 2) if len(aim.marks) else aim.tails.max()
        answer = answer.with_doubt(few_rows_doubt(rows, tails))
    return Answered(answer, (), entries)
