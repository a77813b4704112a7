"""A method and a request, checked against a model: all that a question needs for VaR and ES."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._core import Status, check_flag, first_fault
from jaxrisk._derivatives import Run
from jaxrisk._engine import Engine, work_of
from jaxrisk._methods._corrections import with_fault
from jaxrisk._methods._host._method import OnHost
from jaxrisk._methods._method import Method, Plain
from jaxrisk._methods._request import Request, Size, Tolerance
from jaxrisk._methods._resampled import few_rows_doubt, rows_behind
from jaxrisk._methods._stream import check_state
from jaxrisk._model import ONE_LOSS, Entries, HostModel, Model
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import LANES

# A step draws at most this many numbers, so that a run soon reports, saves and stops.
_MOST_A_STEP = 2**26
_SMALLER_STEPS = (2**8, 2**11, 2**14, 2**16, 2**18)


class Task(NamedTuple):
    """`entries` is the layout of the loss, or None if only a run can show it."""

    method: Method
    request: Request
    entries: Entries | None = ONE_LOSS

    def on(self, engine: Engine) -> Self:
        return self._replace(request=self.request.on(engine))

    def run(self, model: Any, key: PRNGKeyArray, state: Any = None) -> Run:
        """On a traced model, inside a compiled call."""
        run = self.method._run(model, self.request, key, state)
        return run._replace(estimate=judged(run.estimate, self.request, rows_behind(model)))

    def estimate(self, model: Any, key: PRNGKeyArray, state: Any = None) -> TailEstimate:
        """The figures of `run`, with their derivatives."""
        if self.is_for_one_loss:
            return self.run(model, key, state).differentiable(self.request.level.alpha)
        estimates, entries = self.method._for_entries(model, self.request, key, state, self.entries)
        estimates = judged(estimates, self.request, rows_behind(model))
        return entries.results(estimates, lambda estimate, labels: estimate._labelled(*labels))

    @property
    def is_for_one_loss(self) -> bool:
        return self.entries is not None and self.entries.is_one_loss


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
    model: Any,
    method: Any,
    alpha: Any,
    key: PRNGKeyArray,
    n: Any = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    state: Any = None,
    history: Any = None,
    block_size: Any = None,
    default_draws: int | None = None,
    entries: Entries | None = ONE_LOSS,
) -> tuple[Task, float]:
    """The task, and about how many numbers it draws. The model's leaves may be mere shapes."""
    method, tolerance = method_for(model, method), Tolerance.of(rtol, atol)
    size = Size.of(
        n, default_draws or method._default_draws, tolerance is not None, state is not None
    )
    request = Request.of(alpha, size, tolerance, history, block_size)
    if (
        isinstance(model, Model)
        and (most := _MOST_A_STEP / work_of(model, 1)) < request.budget.batch_size
    ):
        request = request.with_blocks_up_to(
            max((x for x in _SMALLER_STEPS if x <= most), default=LANES)
        )
    has_entries = entries is None or not entries.is_one_loss
    for one in jax.tree.leaves(state, lambda x: type(x) is not dict) if has_entries else [state]:
        check_state(one, request.level)
    if entries is None and not method._shares_draws:
        entries = ONE_LOSS
    elif entries is not None and has_entries and not method._shares_draws:
        raise TypeError(
            f"`method` is {type(method).__name__}, which fits its draws to one tail, but the loss "
            f"has {entries.size} entries. Make a call for each, or draw plainly: with no `method`, "
            "or for a `NestedModel` with `methods.Nested()`. If the entries are positions of one "
            "book, add them up."
        )
    # This comes first, since it refuses a model of the wrong kind.
    prepared = method._prepared(model, size, key)
    work = method._work(model, size) + (size.n * entries.size if entries and has_entries else 0)
    return Task(prepared, request, entries), work


def method_for(model: Any, method: Any, *, for_means: bool = False) -> Method:
    """`method`, or the model's default. A question `for_means` averages more than one tail."""
    if method is None:
        method = model._default_method(for_means) or Plain()
    check_method("method", method)
    return OnHost(method) if isinstance(model, HostModel) else method


def check_method(name: str, method: Any) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`{name}` is the class {method.__name__}. Call it: `{method.__name__}()`.")
    if not isinstance(method, Method):
        raise TypeError(
            f"`{name}` must be one of `jaxrisk.methods`, such as `methods.Importance()`, got "
            f"{method!r}."
        )


def spelt_out(method: Any, importance: Any, shifted: Method) -> Any:
    """`importance=True` is short for `method=shifted`."""
    check_flag("importance", importance)
    if importance and method is not None:
        raise ValueError("Give `method` or `importance=True`, which is short for one, not both.")
    return shifted if importance else method
