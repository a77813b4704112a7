"""`var_es`: the default estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_key, as_positive, is_traced
from jaxrisk._model import Model, check_model, traced_model
from jaxrisk._result import Status
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.sa import History
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive, resumed_key
from jaxrisk.sa._history import check_history
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._blocks import block_budget, fit_to_memory
from jaxrisk.tail._derivative import Found, with_derivatives
from jaxrisk.tail._errors import is_unusable
from jaxrisk.tail._estimate import NEAR, TailEstimate
from jaxrisk.tail._kernel import TailKernel, TailState
from jaxrisk.tail._level import Level
from jaxrisk.tail._simulator import Simulator, on_standard_normals


class Tolerance(NamedTuple):
    relative: Array
    absolute: Array

    def is_met(self, estimate: TailEstimate) -> Array:
        def holds(figure: Array, stderr: Array) -> Array:
            relative, absolute = (x.astype(figure.dtype) for x in self)
            return NEAR * stderr <= absolute + relative * jnp.abs(figure)

        return holds(estimate.var, estimate.var_stderr) & holds(estimate.es, estimate.es_stderr)

    def ends_run(self, estimate: TailEstimate) -> Array:
        """More draws cannot mend a NaN or an infinity, but may clear any other doubt."""
        hopeless = is_unusable(estimate.status) | (estimate.status == int(Status.INFINITE_LOSS))
        return jnp.all(hopeless | (estimate.ok & self.is_met(estimate)))


class Request(NamedTuple):
    """The checked arguments that the streaming estimators share."""

    level: Level
    budget: Budget
    fixed_block: bool
    tolerance: Tolerance | None
    history: History | None

    @classmethod
    def of(
        cls,
        alpha: Any,
        n: Any,
        rtol: Any = None,
        atol: Any = None,
        history: Any = None,
        block_size: Any = None,
    ) -> "Request":
        tolerance = None
        if rtol is not None or atol is not None:
            tolerance = Tolerance(_tolerance("rtol", rtol), _tolerance("atol", atol))
        check_history(history)
        budget = block_budget(draws_for(n, rtol, atol), block_size, may_stop=tolerance is not None)
        return cls(Level.of(alpha), budget, block_size is not None, tolerance, history)

    def on(self, engine: Engine) -> "Request":
        return self._replace(budget=self.budget.on(engine))

    def fitted_to(self, model: Model, key: PRNGKeyArray) -> "Request":
        if self.fixed_block:
            return self
        return self._replace(budget=fit_to_memory(self.budget, model, key))


def draws_for(n: Any, rtol: Any = None, atol: Any = None) -> int:
    if n is None:
        return 2**20 if rtol is None and atol is None else 2**30
    return as_count("n", n)


def var_es(
    model: Model,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    state: TailState | None = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> TailEstimate:
    """VaR and ES of a model's loss, with error bars, in one pass and constant memory.

        VaR = inf{x : P(L <= x) >= alpha},    ES = VaR + E[(L - VaR)+] / (1 - alpha)

    There is nothing to tune: the error is that of storing and sorting all `n` losses. The call is
    compiled and cached, and works under `jit`, `vmap` and `grad`.

    Args:
        alpha: A confidence level such as 0.975, or an array of them.
        n: The number of draws; 2^20 by default, or up to 2^30 with a tolerance.
        rtol: With `atol`, stop once the result is `ok` and each VaR and ES has
            1.96 stderr <= atol + rtol |figure|.
        state: The `state` of an earlier result for the same model and levels. `n` more draws are
            added to it, and they are new even if the key is the same.
        history: Keep the estimate along the run.
        block_size: Draws taken at once, a power of two. By default it follows `n`, the backend and
            the width of one draw.
        mesh: A `jax.sharding.Mesh`, such as `all_devices()`, whose devices share the blocks.
        progress: Show a bar, with the estimate so far and the time left.
        checkpoint: A path, or a `Checkpoint`. The run saves its work there as it goes, and the
            same call goes on from it.

    >>> estimate = var_es(Model(lambda x: x, noise.Normal()), 0.975, key=jax.random.key(0))
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}")
    2.0 2.3
    """
    check_model(model)
    request = Request.of(alpha, n, rtol, atol, history, block_size)
    check_state(state, request.level)
    work = work_of(model, draws_for(n, rtol, atol))
    launch = Launch("var_es", mesh, progress, checkpoint, work)
    return _var_es(launch, model, request, as_key(key), state)


def run_model(
    model: Model, request: Request, key: PRNGKeyArray, state: TailState | None
) -> TailEstimate:
    """`var_es` on checked arguments, inside a compiled call."""
    simulator, request = simulator_for(model, request, key)
    estimate, found = stream(simulator, request, key, state)
    return with_derivatives(estimate, simulator, request.level.alpha, found)


@launched
def _var_es(
    engine: Engine, model: Model, request: Request, key: PRNGKeyArray, state: TailState | None
) -> TailEstimate:
    return run_model(model, request.on(engine), key, state)


def simulator_for(model: Model, request: Request, key: PRNGKeyArray) -> tuple[Simulator, Request]:
    """The model's simulator, and the request with blocks that suit it."""
    model = traced_model(on_standard_normals(model), key)
    request = request.fitted_to(model, key)
    return Simulator.of(model, key, request.budget.batch_size), request


def stream(
    simulator: Simulator,
    request: Request,
    key: PRNGKeyArray,
    state: TailState | None,
    met_nan: Array | None = None,
    kind: type[TailKernel] = TailKernel,
) -> tuple[TailEstimate, Found]:
    """An estimate that has no derivatives yet, and what is needed to give it them."""
    simulator, request, state = held((simulator, request, state))
    kernel = kind(request.level, simulator.weighted, simulator.replicated)
    if state is None:
        state = kernel.init(simulator.dtype)
    else:
        check_fits(state, lambda: kernel.init(simulator.dtype))
        kernel, key = at_level_of(state, kernel), resumed_key(key, state.steps)
    if met_nan is not None:
        # A NaN loss that a pilot met counts as one in the run.
        sums = state.brackets.sums.add(jnp.where(met_nan, jnp.nan, 0))
        state = eqx.tree_at(lambda state: state.brackets.sums, state, sums)
    tolerance = request.tolerance
    until = None if tolerance is None else lambda state: tolerance.ends_run(kernel.record(state))
    end = drive(kernel, state, simulator, key, request.budget, request.history, until)
    estimate = kernel.record(end.state)
    status = estimate.status
    if tolerance is not None:
        short = estimate.ok & ~tolerance.is_met(estimate)
        status = jnp.where(short, jnp.int32(Status.TOLERANCE_NOT_REACHED), status)
    estimate = dataclasses.replace(estimate, status=status, state=end.state, history=end.history)
    return estimate, Found.of(estimate, request.level, key, end.spent)


def check_state(state: Any, level: Level, kind: type = TailState) -> None:
    if state is None:
        return
    if type(state) is not kind:
        raise TypeError(
            "`state` must be the `.state` of an earlier result of the same estimator, got "
            f"{type(state).__name__}."
        )
    if is_traced((state.alpha, level.alpha)):
        return
    old, new = np.asarray(state.alpha), np.asarray(level.alpha)
    if old.shape[state.steps.ndim :] != new.shape or np.any(old != new):
        raise ValueError(
            f"`state` was made for other levels than `alpha` {new}. "
            "Pass the same levels, or start again without `state`."
        )


def check_fits(state: Any, init: Callable[[], Any]) -> None:
    wanted = jax.eval_shape(init)
    for have, want in zip(jax.tree.leaves(state), jax.tree.leaves(wanted), strict=True):
        if (have.shape, have.dtype) != (want.shape, want.dtype):
            raise ValueError(
                f"`state` does not fit this call: it holds {have.dtype}{list(have.shape)} where "
                f"{want.dtype}{list(want.shape)} is needed. It must come from the same estimator, "
                "levels and dtype."
            )


def at_level_of(state: Any, kernel: Any) -> Any:
    """A traced level could not be compared with the state's before the run. Another is now NaN."""
    alpha = jnp.where(kernel.level.alpha == state.alpha, state.alpha, jnp.nan)
    return eqx.tree_at(lambda kernel: kernel.level.alpha, kernel, alpha)


def _tolerance(name: str, value: Any) -> Array:
    tolerance = as_positive(name, 0.0 if value is None else value, or_zero=True)
    if tolerance.ndim != 0:
        raise ValueError(f"`{name}` must be one number, got shape {tolerance.shape}.")
    return tolerance
