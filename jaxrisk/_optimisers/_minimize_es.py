"""Minimising ES over a model's parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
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
    TableLike,
    as_floats,
    column,
)
from jaxrisk._engine import History, Trace
from jaxrisk._methods import Method
from jaxrisk._optimisers._problem import ModelAt, solve
from jaxrisk._summaries import Level, TailEstimate

SEARCH_ADVICE = {
    Status.NOT_CONVERGED: (
        "On draws that the search did not use, parameters nearby are clearly better: see `gap`. "
        "Raise `n`, or start again from these `params`. If the problem has no minimum, bound it "
        "with a `projection`."
    ),
    Status.PROJECTION_ACTIVE: (
        "`projection` does not give the nearest point that it allows, so the steps come to rest "
        "short of the optimum. Clipping and then dividing by the sum is such a function. Pass "
        "`jaxrisk.Constraints`, or apply your function to the parameters inside `model_at`."
    ),
    Status.LOSS_JUMPS: (
        "The loss jumps as a parameter moves, which its gradient does not show, so the search may "
        "have missed the optimum. Smooth the jump, as with a narrow call spread for a digital, or "
        "search over that parameter alone."
    ),
    Status.NOT_UNIQUE: (
        "The start lies on a flat place: nothing changes near it, and nothing better was found "
        "further off. It need not be a minimum. Start where the loss depends on `params`."
    ),
    Status.TOLERANCE_NOT_REACHED: (
        "The budget ran out before the `gap` was within the tolerance. Raise `n`, or ask for less."
    ),
}
_NO_WEIGHTS = (
    "`projection` gives NaN at the start. `Constraints` do so if their limits cannot all be met: "
    "loosen one of them."
)


def es_objective(losses: TableLike, threshold: TableLike, alpha: LevelsLike) -> Array:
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
    """The result of `minimize_es`. It is not `ok` if the `gap` is too large.

    Attributes:
        params: The best parameters, which are as a rule the mean of the last iterates.
        estimate: VaR and ES at `params`, from draws that the search did not see.
        cost: The number of draws that were made.
        history: If asked for, each recorded step's `params`, and the `es` of its batch.
        gap: An estimate, on unseen draws, of how far the ES lies above the least one near it.

    >>> model_at = lambda hedge: Model(lambda x: x[0] + (1 - hedge) * x[1], noise.Normal(2))
    >>> best = minimize_es(model_at, 0.0, 0.9, key=jax.random.key(0), n=1e6)
    >>> print(f"{best.params:.1f} {best.estimate.es:.1f}", best.ok)
    1.0 1.8 True
    """

    params: PyTree
    estimate: TailEstimate
    cost: Array
    history: Trace | None
    gap: Array | None = None

    def _columns(self) -> Columns:
        gap = {} if self.gap is None else column("gap", self.gap, "{:.2g}")
        return self.estimate._columns() | gap

    def _advice(self, code: Status) -> str:
        return (
            _NO_WEIGHTS if code == Status.LIMIT_NOT_MET else SEARCH_ADVICE.get(code, code.message)
        )


def minimize_es(
    model_at: ModelAt,
    params: PyTree,
    alpha: float,
    *,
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
) -> Minimum:
    """Search from `params` for the least ES of `model_at(params)`, on fresh draws at each step.

    Each step descends `es_objective` with the threshold at its best for the batch. The step size
    tunes itself, in any units. Unseen draws then give the final figures, and the `gap` to the
    optimum. Arguments that are not listed are those of `var_es`.

    Args:
        params: An array, or a pytree such as an Equinox network. In a module, only floats move.
            A series is matched to the labels of the model's noise, and comes back in its own order.
        alpha: One fixed level.
        n: The draws in all: 2^23 by default, and up to 2^27 with a tolerance.
        rtol: With `atol`, stop once gap <= atol + rtol |ES|. With neither, the result is `ok` if
            the gap is within a twentieth of ES - VaR, which is 1% of a centred normal's ES.
        optimizer: An Optax optimiser, in place of the default. That is Adam for a network. Under a
            projection that ties parameters together, Adam stops short of the optimum.
        projection: Applied after each step: `Constraints`, or another function that gives the
            nearest allowed parameters, such as `optax.projections.projection_simplex`.
        batch_size: Draws a step; by default enough to put 100 in the tail, and at most 1,024 under
            `methods.Importance()`.
        mesh: Its devices share each batch.

    >>> model_at = lambda w: Model(lambda x: w @ x, noise.Normal(scale=[1, 2]))
    >>> simplex = optax.projections.projection_simplex
    >>> best = minimize_es(model_at, [0.5, 0.5], 0.95, key=jax.random.key(0), projection=simplex)
    >>> [round(float(weight), 1) for weight in best.params]
    [0.8, 0.2]
    """
    end = solve(
        "minimize_es", [(model_at, alpha)], params, None, None, key=key, n=n, method=method,
        rtol=rtol, atol=atol, optimizer=optimizer, projection=projection, batch_size=batch_size,
        history=history, mesh=mesh, progress=progress, checkpoint=checkpoint,
    )  # fmt: skip
    (estimate,) = end.estimates
    status = jnp.where(end.fault > 0, end.fault, estimate.status)
    return Minimum(status, end.found.params, estimate, end.cost, end.history, end.found.gap)
