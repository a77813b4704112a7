"""`recursive_multilevel_var_es`: the published multilevel scheme, with every knob."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import (
    CheckpointLike,
    RunningSum,
    Status,
    as_count,
    as_floats,
    as_key,
    first_fault,
    without_derivative,
)
from jaxrisk._engine import (
    Batch,
    Budget,
    Engine,
    Launch,
    drive,
    launched,
    small_batch_budget,
    small_batch_work,
    steps_ahead,
    work_of,
)
from jaxrisk.nested._estimate import flag_bias, less_present
from jaxrisk.nested._inner import MOST_INNER_DRAWS, Inner
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._multilevel._figures import MultilevelEstimate
from jaxrisk.nested._multilevel._plan import Levels
from jaxrisk.nested._present import Present, present_count
from jaxrisk.nested._published._recursive import NO_DERIVATIVE, numbered_draws
from jaxrisk.noise import one_draw
from jaxrisk.sa import PowerDecay
from jaxrisk.tail import (
    FAR,
    LEAST_TAIL_DRAWS,
    NEAR,
    Figures,
    Recursion,
    RecursionState,
    estimate_from,
)


class _Chains(NamedTuple):
    """The fine and the coarse chain, and the sums of their differences and of the squares."""

    chains: RecursionState
    differences: RunningSum


class _Coupled(eqx.Module):
    """Both kernel and source, for one level. Level 0 has a `coarse` count of 0."""

    recursion: Recursion
    inner: Inner
    outer: PyTree
    fine: Array
    coarse: Array
    present: Array

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> Array:
        def one(y: PyTree, key: PRNGKeyArray) -> Array:
            means = self.inner.means(y, key, self.fine, self.coarse)
            return jnp.stack([self.inner.loss(y, mean) for mean in means]) - self.present

        return jax.vmap(one)(*numbered_draws(self.outer, key, block, size)[:2])

    def step_block(self, state: _Chains, batches: Batch) -> _Chains:
        def advance(given: tuple[RecursionState, Array]) -> tuple[RecursionState, Array]:
            chain, losses = given
            return self.recursion._with_path(chain, Batch(losses, batches.count, batches.index))

        # One after the other, since XLA compiles a loop over scalars into a single kernel.
        losses = jnp.moveaxis(batches.draws, -1, 0)
        chains, paths = jax.lax.map(advance, (state.chains, losses))
        valid = jnp.arange(losses.shape[-1], dtype=jnp.int32)[None] < batches.count[:, None]
        excess = jnp.where(valid[None], jnp.maximum(losses - paths[..., None], 0), 0)
        fine, coarse = jnp.stack([jnp.sign(excess), excess], axis=1).reshape(2, 2, -1)
        gaps = fine - jnp.where(self.coarse > 0, coarse, 0)
        return _Chains(chains, state.differences.add(jnp.stack([gaps, gaps**2]).sum(-1)))

    def glance(self, state: _Chains) -> dict[str, Array]:
        return self.recursion.glance(state.chains)

    def record(self, state: _Chains) -> _Chains:
        return state


def recursive_multilevel_var_es(
    model: NestedModel,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    counts: Sequence[tuple[int, int]],
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    start: Any = (0.0, 0.0),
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
    start must suit the loss; if not, the status is `NOT_CONVERGED`. Arguments that are not listed
    are those of `tail.recursive_var_es`.

    Args:
        counts: For each level, its outer and its inner draws, as from `published_counts`.
        step_size: The VaR's step; by default 1 / (100 + k).
        es_step_size: The ES's step; by default 1 / k.
        n_present: Draws for a `present` that is a model; by default the inner draws of level 0.
    """
    check_nested(model)
    recursion = Recursion(
        alpha,
        PowerDecay(1.0, 1.0, 100.0) if step_size is None else step_size,
        es_step_size=PowerDecay(1.0, 1.0) if es_step_size is None else es_step_size,
        average=average,
    )
    if (
        np.shape(counts)[1:] != (2,)
        or len(counts) < 2
        or np.any(np.diff(counts, axis=0)[:, 1] <= 0)
    ):
        raise ValueError(
            "`counts` must hold a pair (outer draws, inner draws) for each of two or more levels, "
            f"with inner draws that rise, got {counts!r}. Try `published_counts(1 / 64)`."
        )
    # One loop serves all the levels, so their lengths are its arguments.
    each = [small_batch_budget(n, batch_size) for n, _ in counts]
    budgets = jax.tree.map(lambda *x: jnp.stack(x), *(dataclasses.replace(x, n=None) for x in each))
    inner = np.array(
        [0] + [as_count("counts", k, most=MOST_INNER_DRAWS) for _, k in counts], np.int32
    )
    draws = present_count(counts[0][0] * counts[0][1] if n_present is None else n_present)
    work = sum(
        small_batch_work(model.outer, n, batch_size) + work_of(model.inner, n * k)
        for n, k in counts
    )
    launch = Launch("recursive_multilevel_var_es", mesh, progress, checkpoint, work)
    key = as_key(key)
    model = model._traced(key)
    return _run(
        launch,
        model,
        recursion._traced(model._dtype),
        key,
        budgets,
        # The deepest level has the dearest draws, and the fewest to pad.
        steps_ahead(one_draw(model.outer, key), each[-1]),
        jnp.asarray(inner),
        draws,
        as_floats("start", start),
    )


@launched
def _run(
    engine: Engine,
    model: NestedModel,
    recursion: Recursion,
    key: PRNGKeyArray,
    budgets: Budget,
    ahead: int,
    inner_draws: Array,
    n_present: Array,
    start: Array,
) -> MultilevelEstimate:
    present_key, key = jax.random.split(key)
    inner = Inner.of(model, key)
    dtype, present = (
        inner.dtype,
        Present.of(model.present, present_key, n_present, inner.dtype, engine),
    )
    inner, outer, recursion, present, start = without_derivative(
        (inner, model.outer, recursion, present, start), NO_DERIVATIVE
    )
    tail = recursion.level.tail(dtype)
    both = jax.tree.map(lambda x: jnp.stack([x, x]), recursion.init(start, dtype))

    def one_level(level: tuple[PRNGKeyArray, Budget, Array, Array]) -> tuple[Array, ...]:
        key, budget, fine, coarse = level
        kernel = _Coupled(recursion, inner, outer, fine, coarse, present.mean)
        first = _Chains(both, RunningSum.of(jnp.zeros((2, 2), dtype)))
        end = drive(kernel, first, kernel, key, budget.on(engine), ahead=ahead).state
        chains, n = jax.vmap(recursion.record)(end.chains), budget.draws.astype(dtype)
        efficient, density = jax.vmap(recursion._efficient)(end.chains)
        figures = jnp.stack([chains.var, chains.es], axis=1)

        def difference(x: Array) -> Array:
            return x[0] - jnp.where(coarse > 0, x[1], 0)

        sums, squares = end.differences.value
        spread = jnp.sqrt(jnp.maximum(squares - sums**2 / n, 0)) / n
        lag = difference(figures - efficient)
        return difference(figures), spread / jnp.stack([density[0], tail]), lag, chains.status[0], n

    keys = jax.random.split(key, len(inner_draws) - 1)
    added, stderrs, lags, statuses, draws = jax.lax.map(
        one_level, (keys, budgets, inner_draws[1:], inner_draws[:-1])
    )
    # A last iterate differs from the efficient estimate on the same draws by its lag.
    noise, lag = jnp.sqrt(jnp.sum(stderrs**2, axis=0)), lags.sum(0)
    var_stderr, es_stderr = jnp.hypot(noise, lag)
    status = first_fault(
        (jnp.any(statuses == int(Status.NAN_LOSS)), Status.NAN_LOSS),
        (draws.min() * tail < LEAST_TAIL_DRAWS, Status.FEW_TAIL_DRAWS),
        (~jnp.all(jnp.abs(lag) <= 3 * noise), Status.NOT_CONVERGED),
    )
    reach = var_stderr * np.array([FAR, NEAR, NEAR, FAR], dtype)
    var, es = added.sum(0)
    figures = Figures(var, es, var_stderr, es_stderr, reach, jnp.zeros((), dtype), status)
    counts = inner_draws[1:].astype(dtype)
    # The bias falls like 1 / count. The VaR's last correction is mostly noise, so ES's stands in.
    bias = -added[-1, 1] / (counts[-1] / counts[-2] - 1)
    estimate = MultilevelEstimate._extending(
        estimate_from(figures, recursion.level, jnp.sum(draws * counts)),
        var_bias=bias,
        es_bias=bias,
        levels=Levels(counts, draws, added[:, 0], stderrs[:, 0], added[:, 1], stderrs[:, 1]),
    )
    return flag_bias(less_present(estimate, dataclasses.replace(present, mean=0 * present.mean)))
