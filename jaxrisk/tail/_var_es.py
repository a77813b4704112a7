"""`var_es`: the VaR and ES of one model, by any method."""

from concurrent.futures import Executor

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, LevelsLike, ScalarLike, as_key
from jaxrisk._engine import Engine, History, Launch, launched
from jaxrisk._methods import Method, Task, as_state, estimate_in_threads, suits_threads, task_for
from jaxrisk._model import LossModel, check_any_model
from jaxrisk._summaries import TailEstimate


def var_es(
    model: LossModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    method: Method | None = None,
    rtol: ScalarLike | None = None,
    atol: ScalarLike | None = None,
    state: PyTree = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
    executor: Executor | None = None,
) -> TailEstimate:
    """VaR and ES of a model's loss, with error bars, in one pass and constant memory.

        VaR = inf{x : P(L <= x) >= alpha},    ES = VaR + E[(L - VaR)+] / (1 - alpha)

    There is nothing to tune: on plain draws the error is that of storing and sorting all `n`
    losses. The call is compiled and cached, and works under `jit`, `vmap` and `grad`.

    Args:
        model: A `Model` or a `NestedModel`. If its loss is an array, each entry gets figures and a
            status of its own, from the same draws: the result has the loss's axes, and then those
            of `alpha`. A dict of losses gives a `ResultsByName`.
        alpha: A confidence level such as 0.975, or an array of them.
        n: The number of draws, or of outer draws. By default it is 2^20 for a `Model`, and up to
            2^30 with a tolerance.
        method: One of `jaxrisk.methods`. The default is `Plain()` for a `Model`, and
            `Multilevel()` for a `NestedModel`.
        rtol: With `atol`, stop once the result is `ok` and each VaR and ES has
            1.96 stderr <= atol + rtol |figure|.
        state: The `state` of an earlier result for the same model, levels and method. `n` more
            draws are added to it, and they are new even if the key is the same. For plain draws it
            may also be a `Summary` of earlier losses of the model.
        history: Keep the estimate along the run.
        block_size: The draws of a block, a power of two. It changes which draws are made. By
            default it follows `n` and the width of the noise.
        mesh: A `jax.sharding.Mesh`, such as `all_devices()`, whose devices share the blocks.
        executor: For a model in NumPy, a `concurrent.futures.Executor` whose workers share the
            blocks. It changes no figure.
        progress: Show a bar, with the estimate so far and the time left.
        checkpoint: A path, or a `Checkpoint`. The run saves its work there as it goes, and the
            same call goes on from it.

    >>> estimate = var_es(Model(lambda x: x, noise.Normal()), 0.975, key=jax.random.key(0))
    >>> print(f"{estimate.var:.1f} {estimate.es:.1f}")
    2.0 2.3
    """
    check_any_model(model)
    key = as_key(key)
    model, entries = model._traced_with_entries(key)
    state = as_state(state, model, method, alpha)
    task, work = task_for(
        model, method, alpha, key, n, rtol=rtol, atol=atol, state=state, history=history,
        block_size=block_size, entries=entries,
    )  # fmt: skip
    launch = Launch("var_es", mesh, progress, checkpoint, work, executor)
    if suits_threads(launch, model, task, key, state):
        return estimate_in_threads(launch, model, task, key, state)
    return _var_es(launch, model, task, key, state)


@launched
def _var_es(
    engine: Engine, model: LossModel, task: Task, key: PRNGKeyArray, state: PyTree
) -> TailEstimate:
    return task.on(engine).estimate(model, key, state)
