"""A source's losses, streamed into the summary, from the start or from an earlier state."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import is_traced, stop_gradient
from jaxrisk._derivatives import Replay
from jaxrisk._engine import Budget, Driven, Driver, Source, drive, resumed_key, vmapped_in_chunks
from jaxrisk._methods._request import Request
from jaxrisk._summaries import SLOTS, Level, TailEstimate, TailKernel, TailState


def stream(
    source: Source,
    request: Request,
    key: PRNGKeyArray,
    state: TailState | None,
    kind: type[TailKernel] = TailKernel,
    is_done: Callable[[TailEstimate], Array] | None = None,
) -> tuple[TailEstimate, Replay]:
    """An estimate that has no derivatives yet, and how to make its draws again.

    `is_done` stands in for the request's tolerance, where the figures are still to be corrected.
    """
    source = stop_gradient(source)
    kernel = kind(stop_gradient(request.level), source.weighted, source.replicated)
    driver, state = driver_for(kernel, source.dtype, request, key, state, is_done)

    def run() -> tuple[TailEstimate, Budget]:
        budget = driver.budget
        end = drive(driver.kernel, state, source, driver.key, budget, driver.history, driver.until)
        return estimate_at(driver, end), end.spent

    # A report to the host stands for all the scenarios of a `vmap`, so they must run together.
    # So must the entries of one loss, or each chunk of them would make the draws again.
    engine = request.budget.engine
    estimate, spent = run() if engine.watch or engine.entry_axis else vmapped_in_chunks(run)
    spent = request.budget if request.tolerance is None else spent
    spent = spent.in_batches_of(source.block_size)
    return estimate, Replay.of(estimate, request.level, driver.key, spent)


def steps_of(request: Request) -> Budget:
    """The budget in steps of the summary. A run that records or may stop takes smaller ones."""
    budget = request.budget
    if request.history or request.tolerance or budget.batch_size < SLOTS:
        return budget
    return budget.joined(max(1, budget.at_once // budget.engine.devices.count))


def driver_for(
    kernel: TailKernel,
    dtype: jnp.dtype,
    request: Request,
    key: PRNGKeyArray,
    state: TailState | None,
    is_done: Callable[[TailEstimate], Array] | None = None,
) -> tuple[Driver, TailState]:
    """The driver of a run, and its first state: an empty one, or `state` once it is checked."""
    request, state = stop_gradient((request, state))
    if state is None:
        state = kernel.init(dtype)
    else:
        has_one_lane = isinstance(state, TailState) and state.draws.value.shape == (1,)
        if has_one_lane and not kernel.replicated:
            kernel = dataclasses.replace(kernel, lanes=1)
        check_fits(state, functools.partial(kernel.init, dtype))
        kernel, key = at_level_of(state, kernel), resumed_key(key, state.steps)
        state = kernel.resumed(state)
    ends = request.tolerance and (is_done or request.tolerance.ends_run)
    until = ends and (lambda state: ends(kernel.record(state)))
    return Driver(kernel, key, steps_of(request), request.history, until), state


def estimate_at(driver: Driver, end: Driven) -> TailEstimate:
    return dataclasses.replace(
        driver.kernel.record(end.state), state=end.state, history=end.history
    )


def check_state(state: PyTree, level: Level, kind: type = eqx.Module) -> None:
    """Every state has the `alpha` that it was made for, and counts its `steps`."""
    if state is None:
        return
    if not (isinstance(state, kind) and hasattr(state, "alpha") and hasattr(state, "steps")):
        raise wrong_state(state)
    if is_traced((state.alpha, level.alpha)):
        return
    old, new = np.asarray(state.alpha), np.asarray(level.alpha)
    if old.shape[state.steps.ndim :] != new.shape or np.any(old != new):
        raise ValueError(
            f"`state` was made for other levels than `alpha` {new}. "
            "Pass the same levels, or start again without `state`."
        )


def wrong_state(state: PyTree) -> TypeError:
    return TypeError(
        "`state` must come from an earlier result of the same estimator and method, as its "
        f"`.state`, got {type(state).__name__}."
    )


def check_fits(state: PyTree, init: Callable[[], PyTree]) -> None:
    """Refuse a state whose structure, shapes or dtypes are not those of `init()`."""
    wanted = jax.eval_shape(init)
    if jax.tree.structure(state) != jax.tree.structure(wanted):
        raise wrong_state(state)
    for have, want in zip(jax.tree.leaves(state), jax.tree.leaves(wanted), strict=True):
        if (have.shape, have.dtype) != (want.shape, want.dtype):
            raise ValueError(
                f"`state` does not fit this call: it holds {have.dtype}{list(have.shape)} where "
                f"{want.dtype}{list(want.shape)} is needed. It must come from the same estimator, "
                "levels and dtype."
            )


def at_level_of(state: PyTree, kernel: PyTree) -> PyTree:
    """A traced level could not be compared with the state's before the run. Another is now NaN."""
    alpha = jnp.where(kernel.level.alpha == state.alpha, state.alpha, jnp.nan)
    return eqx.tree_at(lambda kernel: kernel.level.alpha, kernel, alpha)
