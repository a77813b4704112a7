"""`minimize_under_es`: any objective, under limits on ES."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    LevelsLike,
    Result,
    ScalarLike,
    Status,
    as_floats,
    column,
    compiled,
    figure_columns,
    first_fault,
    is_traced,
    key_column,
)
from jaxrisk._engine import History, Trace
from jaxrisk._methods import Method
from jaxrisk._optimisers._minimize_es import SEARCH_ADVICE
from jaxrisk._optimisers._problem import ModelAt, solve
from jaxrisk._optimisers._search import Found
from jaxrisk._summaries import TailEstimate

# An ES is told from its limit if they differ by this many standard errors, plus this share of
# ES - VaR. Both are heuristics.
_STDERRS, _DEPTH_SHARE = 3, 0.01


class ConstrainedMinimum(Result):
    """The result of `minimize_under_es`. With several limits, `status` has an entry for each.

    Attributes:
        params: The best parameters. If a limit cannot be met, those of the least ES found.
        objective: The value of the objective at `params`.
        limit: The limit on each ES, as it was given.
        shadow_price: For each limit, how far the objective would fall for each unit more of ES.
            It is 0 where the limit does not bind, and infinite where it is not met.
        estimate: VaR and ES at `params`, from draws that the search did not see.
        gap: An estimate of how far the objective lies above the least one near it.
        cost: The number of draws that were made.
        history: As in `minimize_es`.

    >>> model_at = lambda size: Model(lambda x: size * x, noise.Normal())
    >>> best = minimize_under_es(jnp.negative, model_at, 1.0, 0.975, limit=7, key=jax.random.key(0))
    >>> print(f"{best.estimate.es:.0f}", best.ok)
    7 True
    """

    params: PyTree
    objective: Array
    limit: Array
    shadow_price: Array
    estimate: TailEstimate
    gap: Array
    cost: Array
    history: Trace | None

    def _columns(self) -> Columns:
        estimate, repeats = self.estimate, self.status.size // self.objective.size
        return (
            key_column("alpha", estimate.alpha)
            | key_column("limit", self.limit)
            | figure_columns("ES", estimate.es, estimate.es_stderr, estimate.interval().es)
            | column("objective", np.repeat(self.objective, repeats), "{:.5g}")
            | column("gap", np.repeat(self.gap, repeats), "{:.2g}")
            | column("shadow price", self.shadow_price, "{:.3g}")
        )

    def _advice(self, code: Status) -> str:
        return SEARCH_ADVICE.get(code, code.message)


def minimize_under_es(
    objective: Callable[[PyTree], ScalarLike],
    model_at: ModelAt | Sequence[ModelAt],
    params: PyTree,
    alpha: LevelsLike,
    *,
    limit: LevelsLike,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> ConstrainedMinimum:
    """Minimise `objective(params)` such that the ES of `model_at(params)` is at most `limit`.

    A limit that binds is met to within the noise of the draws. For a frontier, map over `limit`
    with `jax.vmap`. Arguments that are not listed are those of `minimize_es`.

    Args:
        objective: A function of the parameters that JAX can differentiate, such as minus the mean
            return.
        model_at: A function that gives a model, or a list of such, one for each limit.
        alpha: A fixed level, or one for each limit.
        limit: A number, or one for each model or level.
        rtol: With `atol`, stop once gap <= atol + rtol |objective|. With neither, the result is
            `ok` if the gap is within about 1%.

    >>> model_at = lambda size: Model(lambda x: size * x, noise.Normal())
    >>> best = minimize_under_es(jnp.negative, model_at, 1.0, 0.975, limit=7, key=jax.random.key(0))
    >>> print(f"{best.params:.1f} {best.shadow_price:.1f}")
    3.0 0.4
    """
    if not callable(objective):
        raise TypeError(f"`objective` must be a function of the parameters, got {objective!r}.")
    models = list(model_at) if isinstance(model_at, Sequence) else [model_at]
    levels = [alpha] if is_traced(alpha) or np.ndim(alpha) != 1 else list(np.asarray(alpha))
    limits, count = as_floats("limit", limit), max(len(models), len(levels))
    shape = (count,) if isinstance(model_at, Sequence) or levels[0] is not alpha else ()
    if {len(models), len(levels)} - {1, count} or limits.shape not in ((), shape):
        raise ValueError(
            f"There are {len(models)} models and {len(levels)} levels, and `limit` has shape "
            f"{limits.shape}. Give one of each, or one for each limit. For a frontier, map over "
            "`limit` with `jax.vmap`."
        )
    if not is_traced(limits) and not np.isfinite(limits).all():
        raise ValueError(f"`limit` must be finite, got {limit}.")

    risks = [(models[i % len(models)], levels[i % len(levels)]) for i in range(count)]
    limits = jnp.broadcast_to(limits, (count,))
    end = solve(
        "minimize_under_es", risks, params, objective, limits, key=key, n=n, method=method,
        rtol=rtol, atol=atol, optimizer=optimizer, projection=projection, batch_size=batch_size,
        history=history, mesh=mesh, progress=progress, checkpoint=checkpoint,
    )  # fmt: skip
    status, prices, estimate = _judged(
        end.found._replace(params=None), end.estimates, end.fault, limits, shape
    )
    assert end.objective is not None
    return ConstrainedMinimum(
        status, end.found.params, end.objective, limits.reshape(shape), prices, estimate,
        end.found.gap, end.cost, end.history,
    )  # fmt: skip


@compiled
def _judged(
    found: Found, estimates: list[TailEstimate], fault: Array, limits: Array, shape: tuple[int, ...]
) -> tuple[Array, Array, TailEstimate]:
    """The status and the shadow price of each limit, and the `estimates` as one of this `shape`."""
    estimate = _stacked(estimates) if shape else estimates[0]
    es, stderr = estimate.es.astype(float), estimate.es_stderr.astype(float)
    noise = _STDERRS * jnp.hypot(stderr, found.es_stderr.reshape(shape))
    noise += _DEPTH_SHARE * found.depths.reshape(shape)
    excess = es - limits.astype(float).reshape(shape)
    is_broken = excess > noise + 1e-6 * jnp.abs(es)
    doubt = jnp.where(estimate.ok, first_fault((is_broken, Status.LIMIT_NOT_MET)), estimate.status)
    prices = jnp.where(excess < -2 * noise, 0, found.prices.reshape(shape))
    # No tolerance on the objective can be reached while a price grows without end.
    is_unmet = is_broken & (fault == int(Status.TOLERANCE_NOT_REACHED))
    status = jnp.where(is_unmet, int(Status.LIMIT_NOT_MET), jnp.where(fault > 0, fault, doubt))
    return status, jnp.where(is_broken, jnp.inf, prices), estimate


def _stacked(estimates: list[TailEstimate]) -> TailEstimate:
    """One estimate with a first axis along the limits. It has no state to go on from."""
    errors = {
        name: jnp.stack([getattr(x._errors, name) for x in estimates])
        for name in ("var_reach", "es_skewness")
    }
    fields = {
        field.name: jax.tree.map(
            lambda *x: jnp.stack(x), *(getattr(x, field.name) for x in estimates)
        )
        for field in dataclasses.fields(TailEstimate)
        if field.name not in ("state", "_errors")
    }
    return TailEstimate(**fields, _errors=dataclasses.replace(estimates[0]._errors, **errors))
