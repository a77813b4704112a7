"""`risk_budget`: the weights at which each position has a given share of the ES.

ES is homogeneous in the weights w, so the Euler contributions w_i dES/dw_i add up to it. They are
in proportion to the shares b where sum_i b_i log(w_i) is greatest under a limit on ES (Bruder and
Roncalli, 2012). `minimize_under_es` solves that in the logs of the weights. The contributions are
then measured on other draws, by `sensitivities`, and compared with the shares.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    Columns,
    Result,
    Status,
    TableLike,
    as_count,
    as_key,
    column,
    compiled,
    critical_value,
    figure_columns,
    first_fault,
    is_traced,
    key_column,
    read,
)
from jaxrisk._methods import Method
from jaxrisk._model import (
    LossModel,
    as_positions,
    check_traceable_model,
    matched_to_positions,
)
from jaxrisk._optimisers._minimize_under_es import minimize_under_es
from jaxrisk._optimisers._problem import batch_size_for
from jaxrisk._sensitivities import sensitivities
from jaxrisk._summaries import TailEstimate
from jaxrisk.noise import LANES

# A result is not `ok` if a share is clearly further than this part of its target from it, or if
# its standard error is above this part. Both are heuristics.
_ALLOWED, _MOST_STDERR = 0.03, 0.1
# The draws that give the first weights, which need only be rough.
_FIRST_DRAWS = 2**12
# One batch of the usual size leaves a small share in doubt by more than the share itself, and such
# noise biases the mean of the iterates. So batches grow up to this factor, while they leave so many
# steps and hold at most so many numbers.
_MOST_BATCHES_A_STEP, _ENOUGH_STEPS, _MOST_NUMBERS_A_STEP = 8, 1500, 2**21


class RiskBudget(Result):
    """The result of `risk_budget`. Arrays have an entry for each position, in the model's order.

    Attributes:
        params: The weights, which sum to 1. They are positive, but for a share of 0.
        shares: Each position's part of the ES at those weights, from unseen draws.
        shares_stderr: The standard error of each share.
        target: The shares that were asked for.
        estimate: The VaR and ES at those weights.
        cost: The number of draws that were made.

    >>> units = Model(lambda x: x, noise.Normal(scale=[1, 3]))
    >>> print(risk_budget(units, 0.95, key=jax.random.key(0), n=2e6).shares.round(1))
    [0.5 0.5]
    """

    params: Array
    shares: Array
    shares_stderr: Array
    target: Array
    estimate: TailEstimate
    cost: Array

    def _columns(self) -> Columns:
        reach = critical_value(0.95, LANES - 1) * self.shares_stderr
        ends = self.shares - reach, self.shares + reach
        places = np.indices(self.status.shape)[-1]
        return (
            ({} if self._labels else key_column("position", places))
            | column("weight", self.params, "{:.4g}")
            | column("target", self.target, "{:.4g}")
            | figure_columns("share", self.shares, self.shares_stderr, ends)
        )

    def _advice(self, code: Status) -> str:
        return _ADVICE if code == Status.NOT_CONVERGED else code.message


_ADVICE = (
    "A share is more than 3% from its target, or the draws cannot tell. Raise `n`. If some mix of "
    "the positions has no positive ES, no weights have these shares."
)


def risk_budget(
    unit_losses: LossModel,
    alpha: float,
    shares: TableLike | None = None,
    *,
    key: PRNGKeyArray,
    n: int | float = 2**25,
    method: Method | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> RiskBudget:
    """The positive weights whose Euler contributions to ES have these `shares`; by default, equal.

    They maximise sum_i shares_i log(w_i) under a limit on ES (Bruder and Roncalli, 2012). An eighth
    of `n` checks the shares. Arguments that are not listed are those of `minimize_es`.

    Args:
        unit_losses: A model whose loss is a vector: that of one unit of each position.
        shares: One for each position. They are divided by their total. A share of 0 gets
            no weight. A series or a dict is matched to the labels of the model's noise.

    >>> units = Model(lambda x: x, noise.Normal(scale=[1, 3]))
    >>> [round(float(w), 2) for w in risk_budget(units, 0.95, key=jax.random.key(0), n=2e6).params]
    [0.75, 0.25]
    """
    check_traceable_model(unit_losses, "unit_losses")
    (key, check_key), n = jax.random.split(as_key(key)), as_count("n", n)
    model = unit_losses._traced(key, _as_vector)
    (count,) = model._loss_shapes.shape
    given = read("shares", np.ones(count) if shares is None else shares)
    if given.values.shape != (count,) or not (is_traced(given.values) or _are_shares(given.values)):
        raise ValueError(
            f"`shares` must hold {count} finite numbers, one a position, that are positive or "
            f"zero but not all zero, got {shares}."
        )
    places, is_matched = matched_to_positions(given, "unit_losses", model, key)
    target = given.array().astype(model._dtype)[places]
    target = jnp.where(_are_shares(target) & is_matched, target / target.sum(), jnp.nan)
    start = _first_weights(model, target, key)
    if batch_size is None:
        usual = batch_size_for(None, [alpha], method)
        room = min(n // _ENOUGH_STEPS, _MOST_NUMBERS_A_STEP // count) // usual
        batch_size = usual * max(min(room, _MOST_BATCHES_A_STEP), 1)

    def model_at(logs: Array) -> LossModel:
        return model._mapped(lambda losses: jnp.sum(start * jnp.exp(logs) * losses), key)

    best = minimize_under_es(
        lambda logs: -jnp.sum(target * logs), model_at, jnp.zeros_like(target), alpha, limit=1.0,
        key=key, n=n - n // 8, method=method, batch_size=batch_size, mesh=mesh, progress=progress,
        checkpoint=checkpoint,
    )  # fmt: skip
    logs = best.params - jnp.log(jnp.sum(start * jnp.exp(best.params)))
    parts = sensitivities(model_at, logs, alpha, key=check_key, n=n // 8, method=method, mesh=mesh)
    found, stderr = (x / parts.es.sum() for x in (parts.es, parts.es_stderr))

    is_near = jnp.abs(found - target) <= _ALLOWED * target + 2 * stderr
    is_near &= stderr <= _MOST_STDERR * target
    is_near &= (parts.estimate.es > 0) & jnp.isfinite(best.gap)
    doubt = jnp.where(parts.status > 0, parts.status, first_fault((~is_near, Status.NOT_CONVERGED)))
    weights, cost = start * jnp.exp(logs), best.cost + parts.cost.astype(best.cost.dtype)
    budget = RiskBudget(doubt, weights, found, stderr, target, parts.estimate, cost)
    budget = budget._labelled(*given.axes)
    return dataclasses.replace(budget, _labels=jax.tree.map(lambda x: x[places], budget._labels))


def _are_shares(shares: Array | np.ndarray) -> Array | np.bool_:
    return ((shares >= 0) & (shares < np.inf)).all() & (shares > 0).any()


def _as_vector(name: str, losses: PyTree) -> Array:
    if not hasattr(losses, "ndim") or losses.ndim != 1:
        raise ValueError(
            f"The `{name}` of `unit_losses` must give a vector, with the loss of one unit of each "
            f"position, got {jax.tree.map(jnp.shape, losses)}."
        )
    return as_positions(name, losses)


@compiled
def _first_weights(model: LossModel, target: Array, key: PRNGKeyArray) -> Array:
    """Each share over a position's mean deviation, at a size whose ES is about 1."""
    losses = model._stand_in(key)._draw_block(key, jnp.int32(0), _FIRST_DRAWS)
    spreads = jnp.mean(jnp.abs(losses - losses.mean(0, keepdims=True)), axis=0)
    spreads = jnp.where(spreads > 0, spreads, jnp.where(spreads.max() > 0, spreads.max(), 1))
    return jax.lax.stop_gradient(target / spreads)
