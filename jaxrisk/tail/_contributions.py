"""Euler contributions: the derivatives by the size of each position."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._checks import as_key, to_float
from jaxrisk._compile import trace
from jaxrisk._model import Model, check_model
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.noise._protocol import one_draw
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._sensitivities import Sensitivities, differentiate, pilot_round_for
from jaxrisk.tail._streaming import Request, draws_for
from jaxrisk.tail._tally import ratio


def contributions(
    model: Model,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> Sensitivities:
    """Euler contributions to VaR and ES, where `model.loss(x)` gives the loss of each position.

        VaR contribution = E[L_i | L = VaR],    ES contribution = E[L_i | L in the tail]

    These are the derivatives by the size of each position. They sum to `.estimate.var` and
    `.estimate.es`, the figures of the total loss L. The positions may be any pytree of arrays.
    Other arguments are those of `sensitivities`.

    >>> model = Model(lambda x: jnp.array([3.0, 4.0]) * x, noise.Normal(2))
    >>> parts = contributions(model, 0.975, key=jax.random.key(0))
    >>> [round(float(share), 1) for share in parts.es / parts.estimate.es]
    [0.4, 0.6]
    """
    check_model(model)
    launch = Launch("contributions", mesh, progress, checkpoint, work_of(model, draws_for(n)))
    return _contributions(
        launch,
        model,
        Request.of(alpha, n, block_size=block_size),
        as_key(key),
        pilot_round_for(importance, n),
    )


@launched
def _contributions(
    engine: Engine, model: Model, request: Request, key: PRNGKeyArray, pilot_round: int | None
) -> Sensitivities:
    def float_losses(x: PyTree) -> PyTree:
        return jax.tree.map(lambda loss: to_float(jnp.asarray(loss)), model.loss(x))

    draw = one_draw(model.noise, key)
    positions = trace("loss", float_losses, draw)

    def model_at(sizes: PyTree) -> Model:
        def total(x: PyTree) -> Any:
            return sum(
                jax.tree.leaves(jax.tree.map(lambda s, p: jnp.sum(s * p), sizes, positions(x)))
            )

        return Model(total, model.noise)

    sizes = jax.tree.map(jnp.ones_like, jax.eval_shape(lambda x: positions(x), draw))
    parts = differentiate(model_at, sizes, request.on(engine), key, pilot_round, may_jump=False)
    var, es = _summing_to(parts.estimate.var, parts.var), _summing_to(parts.estimate.es, parts.es)
    return dataclasses.replace(parts, var=var, es=es)


def _summing_to(total: Array, parts: PyTree) -> PyTree:
    """Share out the gap, far inside the error bars, between the summary of a run and its replay."""

    def over_positions(tree: PyTree) -> Array:
        sums = (x.reshape(*total.shape, -1).sum(-1) for x in jax.tree.leaves(tree))
        return functools.reduce(jnp.add, sums)

    rate = ratio(total - over_positions(parts), over_positions(jax.tree.map(jnp.abs, parts)))
    return jax.tree.map(
        lambda x: x + jnp.abs(x) * jnp.expand_dims(rate, range(total.ndim, x.ndim)), parts
    )
