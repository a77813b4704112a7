"""A method and a request, checked against a model: all that a question needs for VaR and ES."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import LevelsLike, ScalarLike, Status, check_flag, first_fault
from jaxrisk._derivatives import Run
from jaxrisk._engine import ENTRY_AXIS, Engine, History, work_of
from jaxrisk._methods._corrections import with_fault
from jaxrisk._methods._host._method import OnHost
from jaxrisk._methods._method import Method, Plain, prepared
from jaxrisk._methods._request import Call, Request, Tolerance
from jaxrisk._methods._resampled import few_rows_doubt, rows_behind
from jaxrisk._methods._stream import check_state
from jaxrisk._model import ONE_LOSS, Entries, HostModel, LossModel, Model
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import LANES

T = TypeVar("T")

# A step draws at most this many numbers, so that a run soon reports, saves and stops.
_MOST_A_STEP = 2**26
# The sizes of block to fall back on. They are few, since each compiles anew.
_SMALLER_STEPS = (2**8, 2**11, 2**14, 2**16, 2**18)


class Task(NamedTuple):
    """`entries` is the layout of the loss, or None if only a run can show it."""

    method: Method
    request: Request
    entries: Entries | None = ONE_LOSS

    def on(self, engine: Engine) -> Self:
        return self._replace(request=self.request.on(engine))

    def run(self, model: LossModel, key: PRNGKeyArray, state: PyTree = None) -> Run:
        """On a traced model, inside a compiled call."""
        run = self.method.run(model, self.request, key, state)
        return run._replace(estimate=judged(run.estimate, self.request, rows_behind(model)))

    def estimate(self, model: LossModel, key: PRNGKeyArray, state: PyTree = None) -> TailEstimate:
        """The figures of `run`, with their derivatives."""
        if self.is_for_one_loss:
            return self.run(model, key, state).differentiable(self.request.level.alpha)
        estimates, entries = self._by_entry(model, key, state)
        estimates = judged(estimates, self.request, rows_behind(model))
        return entries.results(estimates, lambda estimate, labels: estimate._labelled(*labels))

    @property
    def is_for_one_loss(self) -> bool:
        return self.entries is not None and self.entries.is_one_loss

    def state_size(self, model: LossModel) -> int:
        """The size of a run's state, where that of plain draws at one level is 1."""
        size = self.method.state_size(model) if isinstance(self.method, OnHost) else 1
        return size * self.request.level.alpha.size

    def _by_entry(
        self, model: LossModel, key: PRNGKeyArray, state: PyTree
    ) -> tuple[TailEstimate, Entries]:
        """The estimate for each entry of a loss, along a first axis; and the layout of the loss."""
        method, entries = self.method, self.entries
        if isinstance(method, OnHost):
            return method.run_by_entry(model, self.request, key, state)
        assert entries is not None

        def estimate(model: LossModel, request: Request, state: PyTree) -> TailEstimate:
            return method.run(model, request, key, state).differentiable(request.level.alpha)

        states = entries.joined("state", state)
        return over_entries(estimate, model, self.request, key, entries.size, states), entries


def over_entries(
    run: Callable[[LossModel, Request, PyTree], T],
    model: LossModel,
    request: Request,
    key: PRNGKeyArray,
    count: int,
    states: PyTree = None,
) -> T:
    """`run(model, request, state)` on each of the `count` entries of a loss, along a first axis.

    Only the choice of the entry is mapped, so the draws and the whole loss are worked out once.
    """
    engine = dataclasses.replace(request.budget.engine, entry_axis=ENTRY_AXIS)

    def one(place: Array, state: PyTree) -> T:
        return run(model._entry(place, key), request.on(engine), state)

    return jax.vmap(one, axis_name=engine.entry_axis)(jnp.arange(count, dtype=jnp.int32), states)


def judged(estimate: TailEstimate, request: Request, rows: Array | None) -> TailEstimate:
    """`estimate`, doubted if it rests on few resampled `rows`, or misses the tolerance."""
    if rows is not None:
        tails = jnp.broadcast_to(request.level.tail(estimate.var.dtype), estimate.var.shape)
        estimate = with_fault(estimate, few_rows_doubt(rows, tails))
    if (tolerance := request.tolerance) is None:
        return estimate
    return with_fault(
        estimate, first_fault((~tolerance.is_met(estimate), Status.TOLERANCE_NOT_REACHED))
    )


def task_for(
    model: LossModel,
    method: Method | None,
    alpha: LevelsLike,
    key: PRNGKeyArray,
    n: float | None = None,
    *,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    state: PyTree = None,
    history: History | None = None,
    block_size: int | None = None,
    default_draws: int | None = None,
    entries: Entries | None = ONE_LOSS,
    thresholds: Array | None = None,
) -> tuple[Task, float]:
    """The task, and about how many numbers it draws. The model's leaves may be mere shapes."""
    method, tolerance = method_for(model, method), Tolerance.of(rtol, atol)
    call = Call.of(
        n, default_draws or method.default_draws, tolerance is not None, state is not None
    )._replace(thresholds=thresholds)
    request = Request.of(alpha, call, tolerance, history, block_size)
    if (
        isinstance(model, Model)
        and (most := _MOST_A_STEP / work_of(model, 1)) < request.budget.batch_size
    ):
        request = request.with_blocks_up_to(
            max((x for x in _SMALLER_STEPS if x <= most), default=LANES)
        )
    shares_draws = not method.has_pilot and method.only_for_tails is None
    if entries is None and not shares_draws:
        # The run itself then refuses a loss that turns out to have several entries.
        entries = ONE_LOSS
    count = 0 if entries is None or entries.is_one_loss else entries.size
    if count and not shares_draws:
        raise TypeError(
            f"`method` is {type(method).__name__}, which fits its draws to one tail, but the loss "
            f"has {count} entries. Make a call for each, or draw plainly: with no `method`, or for "
            "a `NestedModel` with `methods.Nested()`. If the entries are positions of one book, "
            "add them up."
        )
    may_be_dict = entries is None or count > 0
    for one in jax.tree.leaves(state, lambda x: type(x) is not dict) if may_be_dict else [state]:
        check_state(one, request.level)
    # This comes before `work`, since it refuses a model of the wrong kind.
    task = Task(prepared(method, model, call, key), request, entries)
    return task, method.work(model, call) + call.n * count


def method_for(model: LossModel, method: Method | None, *, for_means: bool = False) -> Method:
    """`method`, or the model's default. A question `for_means` averages more than one tail."""
    chosen: Any = (model._default_method(for_means) or Plain()) if method is None else method
    check_method("method", chosen)
    # `OnHost.prepare` refuses a method that is not a `Sampling`.
    return OnHost(chosen) if isinstance(model, HostModel) else chosen


def check_method(name: str, method: object) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`{name}` is the class {method.__name__}. Call it: `{method.__name__}()`.")
    if not isinstance(method, Method):
        raise TypeError(
            f"`{name}` must be one of `jaxrisk.methods`, such as `methods.Importance()`, got "
            f"{method!r}."
        )


def spelt_out(method: Method | None, importance: bool, shifted: Method) -> Method | None:
    """`importance=True` is short for `method=shifted`."""
    check_flag("importance", importance)
    if importance and method is not None:
        raise ValueError("Give `method` or `importance=True`, which is short for one, not both.")
    return shifted if importance else method
