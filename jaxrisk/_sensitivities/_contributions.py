"""Euler contributions: the derivatives by the size of each position."""

import functools
from concurrent.futures import Executor

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import SECOND_ORDER, CheckpointLike, LevelsLike, as_key, without_derivative
from jaxrisk._engine import Engine, Launch, launched
from jaxrisk._methods import Importance, Method, Task, spelt_out, task_for
from jaxrisk._model import LossModel, as_positions, check_any_model
from jaxrisk._sensitivities._host_slopes import contributions_on_host
from jaxrisk._sensitivities._results import Sensitivities, TailDerivatives
from jaxrisk._sensitivities._sensitivities import differentiate


def contributions(
    model: LossModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    importance: bool = False,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> Sensitivities:
    """Euler contributions to VaR and ES, where `model.loss(x)` gives the loss of each position.

        VaR contribution = E[L_i | L = VaR],    ES contribution = E[L_i | L in the tail]

    These are the derivatives by the size of each position. They sum to `.estimate.var` and
    `.estimate.es`, the figures of the total loss L. The positions may be any pytree of arrays.
    For a `NestedModel` the cash flow gives them, and so do `realised` and `present` unless they are
    0. Other arguments are those of `sensitivities`.

    >>> model = Model(lambda x: jnp.array([3.0, 4.0]) * x, noise.Normal(2))
    >>> parts = contributions(model, 0.975, key=jax.random.key(0))
    >>> [round(float(share), 1) for share in parts.es / parts.estimate.es]
    [0.4, 0.6]
    """
    check_any_model(model)
    key, method = as_key(key), spelt_out(method, importance, Importance())
    model = model._traced(key, as_positions)
    task, work = task_for(model, method, alpha, key, n, block_size=block_size)
    launch = Launch("contributions", mesh, progress, checkpoint, 2 * work, executor)
    return model._either(_in_jax, contributions_on_host)(launch, model, task, key)


def _in_jax(launch: Launch, model: LossModel, task: Task, key: PRNGKeyArray) -> Sensitivities:
    return _by_sizes(launch, model, task, key).result(jax.tree.structure(model._loss_shapes))


@functools.partial(launched, quickly=True)
def _by_sizes(engine: Engine, model: LossModel, task: Task, key: PRNGKeyArray) -> TailDerivatives:
    """The derivatives by the size of each position, at sizes of 1."""
    model, task = without_derivative((model, task), SECOND_ORDER)

    def model_at(sizes: list[Array]) -> LossModel:
        def total(positions: PyTree) -> Array:
            pairs = zip(sizes, jax.tree.leaves(positions), strict=True)
            return functools.reduce(jnp.add, (jnp.sum(size * loss) for size, loss in pairs))

        return model._mapped(total, key)

    sizes = [jnp.ones(x.shape, x.dtype) for x in jax.tree.leaves(model._loss_shapes)]
    return differentiate(model_at, sizes, task.on(engine), key, may_jump=False).adding_up()
