"""The published nested and multilevel recursions, each as one call with every knob."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, LevelsLike, PairLike, as_floats, as_key, stop_gradient
from jaxrisk._engine import (
    Batch,
    Budget,
    Engine,
    History,
    Launch,
    check_history,
    drive,
    launched,
    small_batch_budget,
    small_batch_work,
    steps_ahead,
    work_of,
)
from jaxrisk.nested._estimate import NestedEstimate, flag_bias, less_present
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._multilevel._estimate import MultilevelEstimate
from jaxrisk.nested._present import Present, present_count
from jaxrisk.nested._published._multilevel_recursion import MultilevelRecursion
from jaxrisk.nested._published._recursion import Recursion
from jaxrisk.noise import draw_block, one_draw
from jaxrisk.tail import check_burn_in


def recursive_nested_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    n: int | float,
    n_inner: int | Callable[[Array], ArrayLike],
    n_present: int | float | Callable[[Array], ArrayLike] | None = None,
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    start: PairLike = (0.0, 0.0),
    average: str = "both",
    burn_in: int = 0,
    es_at_new_var: bool = False,
    batch_size: int = 1,
    history: History | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> NestedEstimate:
    """The published recursion on inner means, for research and comparison.

    With counts that grow and `es_at_new_var`, this is Algorithm 1 of Barrera et al. (2018). With a
    fixed count, `es_step_size=sa.PowerDecay(1.0, 1.0)` and `average="none"`, it is Algorithm 2 of
    Crépey, Frikha and Louzi (2024).

    It runs `Recursion`, and has that kernel's derivatives. Arguments that are not listed are those
    of `tail.recursive_var_es`.

    Args:
        n_inner: Inner draws for each outer draw: a number, or a function of k = 1, 2, ...
        n_present: Draws for a `present` that is a model: a number, `n` by default; or a function
            of k, and then step k takes the mean of that many so far.

    >>> estimate = nested.recursive_nested_var_es(
    ...     cases.NestedOption().model(), 0.975, key=jax.random.key(0), n=2**18, n_inner=64,
    ...     start=(2, 3),
    ... )
    >>> print(f"{estimate.var:.0f} {estimate.es:.0f}")
    2 3
    """
    check_history(history)
    kernel = Recursion(
        model,
        alpha,
        step_size,
        n_inner=n_inner,
        n_present=n_present if callable(n_present) else None,
        es_step_size=es_step_size,
        average=average,
        burn_in=burn_in,
        es_at_new_var=es_at_new_var,
    )
    budget = small_batch_budget(n, batch_size)
    check_burn_in(burn_in, batch_size, n)
    # A running mean has left the model with a `present` of 0, which takes no draws.
    draws = present_count(2 if callable(n_present) else n if n_present is None else n_present)
    work = small_batch_work(model.outer, n, batch_size)
    work += work_of(model.inner, n * (n**0.5 if callable(n_inner) else n_inner))
    launch = Launch("recursive_nested_var_es", mesh, progress, checkpoint, work)
    start = as_floats("start", start)
    return _run(launch, kernel, as_key(key), budget, budget, draws, start, history)


def recursive_multilevel_var_es(
    model: NestedModel,
    alpha: LevelsLike,
    *,
    key: PRNGKeyArray,
    counts: Sequence[tuple[int, int]],
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    start: PairLike = (0.0, 0.0),
    average: str = "none",
    n_present: int | float | None = None,
    batch_size: int = 1,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> MultilevelEstimate:
    """Algorithm 3 of Crépey, Frikha and Louzi (2024), for research and comparison.

    Each level runs two recursions on the same outer draws, the coarse one on the first of the fine
    one's inner draws. Their differences add up to the figures of the finest level. The step and the
    start must suit the loss; if not, the status is `NOT_CONVERGED`.

    It runs `MultilevelRecursion`, and has that kernel's derivatives. Arguments that are not listed
    are those of `tail.recursive_var_es`.

    Args:
        counts: For each level, its outer and its inner draws, as from `published_counts`.
        step_size: The VaR's step; by default 1 / (100 + k).
        es_step_size: The ES's step; by default 1 / k.
        n_present: Draws for a `present` that is a model; by default the inner draws of level 0.

    >>> estimate = nested.recursive_multilevel_var_es(
    ...     cases.NestedOption().model(), 0.975, key=jax.random.key(0),
    ...     counts=[(2**17, 32), (2**15, 64)], start=(2, 3),
    ... )
    >>> print(f"{estimate.var:.0f} {estimate.es:.0f}")
    2 3
    """
    kernel = MultilevelRecursion(
        model, alpha, step_size, counts=counts, es_step_size=es_step_size, average=average
    )
    (outer, inner), n = kernel.counts[0], kernel.n(batch_size)
    budget = small_batch_budget(n, batch_size)
    # The deepest level has the dearest draws, and the fewest to pad.
    deepest = small_batch_budget(kernel.counts[-1][0], batch_size)
    draws = present_count(outer * inner if n_present is None else n_present)
    work = small_batch_work(model.outer, n, batch_size)
    work += work_of(model.inner, sum(outer * inner for outer, inner in kernel.counts))
    launch = Launch("recursive_multilevel_var_es", mesh, progress, checkpoint, work)
    start = as_floats("start", start)
    return _run(launch, kernel, as_key(key), budget, deepest, draws, start, None)


class _Shared(eqx.Module):
    """A kernel in two halves. The inner simulations pass for its noise, so that a mesh shares them.

    They get the `first` state, which is enough since the published counts never adapt to it.
    """

    kernel: Any
    first: Any
    batch_size: int = eqx.field(static=True)

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        steps, draws = size // self.batch_size, draw_block(self.kernel.noise, key, block, size)
        draws = jax.tree.map(lambda x: x.reshape(steps, self.batch_size, *x.shape[1:]), draws)
        numbers = block * steps + jnp.arange(steps, dtype=jnp.int32)
        return jax.tree.map(jnp.ravel, self.kernel._evaluate(self.first, numbers, draws))

    def step_block(self, state: PyTree, batches: Batch) -> Any:
        return self.kernel._advance(state, batches)

    def record(self, state: PyTree) -> NestedEstimate:
        return self.kernel._estimate(state)

    def glance(self, state: PyTree) -> dict[str, Array]:
        return self.kernel.glance(state)


@launched
def _run(
    engine: Engine,
    kernel: Recursion | MultilevelRecursion,
    key: PRNGKeyArray,
    budget: Budget,
    shortest: Budget,
    n_present: Array,
    start: Array,
    history: History | None,
) -> Any:
    """The present liability is estimated first. Blocks are sized for the `shortest` budget."""
    (present_key, key), model = jax.random.split(key), kernel.means._model
    present = Present.of(model.present, present_key, n_present, model._dtype, engine)
    kernel = eqx.tree_at(lambda x: x.means._model.present, kernel, present.mean)
    state = kernel.init(start)
    shared = _Shared(kernel, stop_gradient(state), budget.batch_size)
    ahead = steps_ahead(one_draw(model.outer, key), shortest)
    end = drive(shared, state, shared, key, budget.on(engine), history, ahead=ahead)
    estimate = dataclasses.replace(shared.record(end.state), history=end.history)
    return flag_bias(less_present(estimate, dataclasses.replace(present, mean=0 * present.mean)))
