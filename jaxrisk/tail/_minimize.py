"""Minimising ES over a model's parameters."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import without_derivative
from jaxrisk._checks import as_count, as_floats, as_key, as_parameters, is_traced
from jaxrisk._model import Model, check_model, check_model_at
from jaxrisk._result import Result, Status
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.noise._lanes import LANES
from jaxrisk.sa import History, RobbinsMonro, Trace
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._driver import drive
from jaxrisk.sa._history import check_history
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._descent import Descent, default_optimizer
from jaxrisk.tail._estimate import TailEstimate
from jaxrisk.tail._level import Level
from jaxrisk.tail._streaming import Request, run_model

_TAIL_DRAWS_A_STEP = 100
_NO_DERIVATIVE = (
    "`minimize_es` cannot be differentiated. The derivative of the least ES is that of `var_es` "
    "with the best parameters held fixed: find them first, then differentiate `var_es`."
)


def es_objective(losses: Any, threshold: Any, alpha: Any) -> Array:
    """The objective of Rockafellar and Uryasev (2000), over the first axis of `losses`:

        threshold + mean((losses - threshold)+) / (1 - alpha)

    Its minimum over the threshold is the ES, reached at the VaR. It is an unbiased mean, so an
    optimiser can descend it on small batches, in the threshold and the parameters together.

    >>> print(f"{es_objective([1, 2, 3, 10], 3, 0.6):.3f}")
    7.375
    """
    losses = as_floats("losses", losses)
    if losses.ndim == 0 or losses.size == 0:
        raise ValueError(f"`losses` must be an array of one or more, got shape {losses.shape}.")
    threshold, level = as_floats("threshold", threshold).astype(losses.dtype), Level.of(alpha)
    over = jax.vmap(lambda loss: loss - threshold)(losses)
    excess = jnp.mean(jnp.where(over <= 0, 0, over), axis=0)
    return threshold + excess / jnp.where(level.is_bad, jnp.nan, level.tail(losses.dtype))


class Minimum(Result):
    """The end of `minimize_es`. `status` speaks for the figures; it cannot certify an optimum.

    Attributes:
        params: The mean of the last quarter of the iterates.
        estimate: VaR and ES at `params`, from draws that the search did not see.
        history: If asked for, each recorded step's `params`, and the `es` of its batch.
    """

    params: PyTree
    estimate: TailEstimate
    cost: Array
    history: Trace | None

    def _columns(self) -> dict[str, list[str]]:
        return self.estimate._columns()


def minimize_es(
    model_at: Callable[[Any], Model],
    params: PyTree,
    alpha: float,
    *,
    key: PRNGKeyArray,
    n: int | float = 2**23,
    optimizer: optax.GradientTransformation | None = None,
    projection: Callable[[PyTree], PyTree] | None = None,
    batch_size: int | None = None,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Minimum:
    """Search from `params` for the least ES of `model_at(params)`, on fresh draws at each step.

    Each step descends `es_objective` with the threshold at its best for the batch, so the threshold
    needs no step size. Of the `n` draws, an eighth is kept for the final figures.

    Args:
        params: An array, or a pytree such as an Equinox network. In a module, only floats move.
        alpha: One fixed level.
        optimizer: Any Optax optimiser. The default is Adam with a cosine decay; with a projection
            it is a normalised gradient step. Under a projection that ties parameters together, an
            optimiser that scales each on its own, as Adam does, stops short of the optimum.
        projection: Applied after each step; for example `optax.projections.projection_simplex`.
        batch_size: Draws a step; by default enough to put 100 in the tail.
        mesh: Its devices share each batch.

    >>> model_at = lambda w: Model(lambda x: w @ x, noise.Normal(scale=[1, 2]))
    >>> simplex = optax.projections.projection_simplex
    >>> best = minimize_es(model_at, [0.5, 0.5], 0.95, key=jax.random.key(0), projection=simplex)
    >>> [round(float(weight), 1) for weight in best.params]
    [0.8, 0.2]
    """
    check_model_at(model_at)
    check_history(history)
    if is_traced(alpha) or Level.of(alpha).alpha.ndim != 0:
        raise ValueError(
            "`alpha` must be one fixed level here. Close over it, or loop over levels."
        )
    n, tail = as_count("n", n), 1 - float(alpha)
    if batch_size is None:
        batch_size = LANES * math.ceil(_TAIL_DRAWS_A_STEP / tail / LANES)
    batch_size = as_count("batch_size", batch_size, least=math.ceil(1 / tail), most=2**24)
    steps = (n - n // 8) // batch_size
    if steps < 8:
        raise ValueError(
            f"`n` of {n:,} gives only {steps} steps of {batch_size:,} draws. "
            f"Raise it to {1000 * batch_size:,} or so, or lower `batch_size`."
        )
    search = Budget.of(steps * batch_size, batch_size)
    request = Request.of(alpha, n - steps * batch_size)
    worst = min(batch_size, math.ceil(batch_size * tail))
    params = as_parameters(params)
    launch = Launch("minimize_es", mesh, progress, checkpoint, work_of(None, n))
    found = _minimize(
        launch, model_at, params, as_key(key), search, request, worst, optimizer, projection,
        history,
    )  # fmt: skip
    return dataclasses.replace(found, params=eqx.combine(found.params, params))


@launched
def _minimize(
    engine: Engine,
    model_at: Callable[[Any], Model],
    params: PyTree,
    key: PRNGKeyArray,
    search: Budget,
    request: Request,
    worst: int,
    optimizer: optax.GradientTransformation | None,
    projection: Callable[[PyTree], PyTree] | None,
    history: History | None,
) -> Minimum:
    params, rest = eqx.partition(params, eqx.is_inexact_array)
    search_key, final_key = jax.random.split(key)

    def model_of(params: PyTree) -> Model:
        model = model_at(eqx.combine(params, rest))
        check_model(model, "model_at(params)")
        return model

    def project(params: PyTree) -> PyTree:
        return params if projection is None else projection(params)

    params = project(params)
    if optimizer is None:
        optimizer = default_optimizer(params, search.steps, isotropic=projection is not None)
    burn_in = search.steps - search.steps // 4
    chain = RobbinsMonro(None, optimizer=optimizer, projection=projection, burn_in=burn_in)
    kernel = Descent(
        model_of, chain, request.level, search_key, search.batch_size, worst, engine.devices
    )
    start = chain.init(params), jnp.zeros((), float)
    end = drive(kernel, start, None, search_key, search.on(engine), history)

    best = without_derivative(project(end.state[0].average), _NO_DERIVATIVE)
    estimate = run_model(model_of(best), request.on(engine), final_key, None)
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(best)]).all()
    status = jnp.where(finite, estimate.status, jnp.int32(Status.NAN_DERIVATIVE))
    status = jnp.where(jnp.isnan(end.state[1]) & finite, jnp.int32(Status.NAN_LOSS), status)
    cost = search.draws + estimate.cost.astype(float)
    return Minimum(status, best, estimate, cost, end.history)
