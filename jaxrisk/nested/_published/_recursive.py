"""`recursive_nested_var_es`: the published nested recursion, with every knob."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import CheckpointLike, RunningSum, as_floats, as_key, without_derivative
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
from jaxrisk._model import Model
from jaxrisk.nested._bias import NestedDraw, add_bias_terms, biases, nested_draw, no_bias_sums
from jaxrisk.nested._estimate import NestedEstimate, flag_bias, less_present
from jaxrisk.nested._inner import Counts, Inner, keys_at
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._present import Present, present_count
from jaxrisk.noise import Keys, draw_block, lane_key, one_draw
from jaxrisk.tail import Recursion, RecursionState, check_burn_in

NO_DERIVATIVE = (
    "The published schemes have no derivative. Differentiate `nested_var_es` or "
    "`multilevel_var_es`."
)
_DRAWS_FOR_A_SPREAD = 1024.0


def numbered_draws(
    outer: PyTree, key: PRNGKeyArray, block: Array, size: int
) -> tuple[PyTree, PRNGKeyArray, Array]:
    """A block of outer draws, with their keys for inner draws and their numbers from 1."""
    outer_key, inner_key = jax.random.split(key)
    places = jnp.arange(size, dtype=jnp.int32)
    keys = keys_at(lane_key(inner_key, block, jnp.int32(0)), places)
    numbers = block.astype(float) * size + places.astype(float) + 1
    return draw_block(outer, outer_key, block, size), keys, numbers


class _State(NamedTuple):
    recursion: RecursionState
    bias: RunningSum
    # The cost; the present liability's sum and count; and the sum behind its variance.
    sums: RunningSum


class _NestedRecursion(eqx.Module):
    """Both kernel and source. `present` is the liability's draws, where their count grows."""

    recursion: Recursion
    inner: Inner
    outer: PyTree
    counts: Counts
    present: tuple[Inner, Counts] | None
    constant: Array

    def _draw_block(self, key: PRNGKeyArray, block: Array, size: int) -> PyTree:
        def one(y: PyTree, key: PRNGKeyArray, number: Array) -> tuple[NestedDraw, Array, Array]:
            draw = nested_draw(self.inner, y, key, self.counts(number))
            if self.present is None:
                return draw, jnp.zeros_like(draw.loss), jnp.zeros_like(draw.loss)
            liability, counts = self.present
            new = jnp.maximum(counts(number) - jnp.where(number > 1, counts(number - 1), 0), 0)
            mean = liability.means(key, jax.random.fold_in(key, 1), new, new)[0]
            return draw, mean.astype(draw.loss.dtype), new.astype(draw.loss.dtype)

        return jax.vmap(one)(*numbered_draws(self.outer, key, block, size))

    def step_block(self, state: _State, batches: Batch) -> _State:
        steps, size = batches.draws[1].shape
        valid = (jnp.arange(size, dtype=jnp.int32)[None] < batches.count[:, None]).ravel()
        draws, means, news = jax.tree.map(jnp.ravel, batches.draws)
        means, news = jnp.where(valid, means, 0), jnp.where(valid, news, 0)
        _, total, count, _ = state.sums.value
        counts, running = count, 0.0
        if self.present is not None:
            counts = count + jnp.cumsum(news)
            running = (total + jnp.cumsum(means * news)) / jnp.maximum(counts, 1)
        draws = draws._replace(loss=draws.loss - self.constant - running)
        losses = Batch(draws.loss.reshape(steps, size), batches.count, batches.index)
        recursion, path = self.recursion._with_path(state.recursion, losses)

        # How many steps after the burn-in came before each.
        earlier = state.recursion.steps + jnp.cumsum(batches.count > 0, dtype=jnp.int32) - 1
        earlier = jnp.repeat(earlier - self.recursion.chain.burn_in, size).astype(count.dtype)
        rank = earlier * size + jnp.tile(jnp.arange(1, size + 1, dtype=count.dtype), steps)
        is_averaged = valid & (earlier >= 0)
        # The running means overlap: their average has variance sum((2k - 1) / count_k) / n^2.
        overlap = jnp.where(is_averaged, (2 * rank - 1) / jnp.maximum(counts, 1), 0)
        terms = jnp.stack([jnp.where(valid, draws.cost, 0), means * news, news, overlap])
        bias = add_bias_terms(state.bias, draws, is_averaged, jnp.repeat(path, size))
        return _State(recursion, bias, state.sums.add(terms.sum(1)))

    def glance(self, state: _State) -> dict[str, Array]:
        return self.recursion.glance(state.recursion)

    def record(self, state: _State) -> NestedEstimate:
        cost = state.sums.value[0] + state.sums.value[2]
        var_bias, es_bias = biases(state.bias, self.recursion.level.tail(cost.dtype))
        return NestedEstimate._extending(
            self.recursion.record(state.recursion), cost=cost, var_bias=var_bias, es_bias=es_bias
        )


def recursive_nested_var_es(
    model: NestedModel,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float,
    n_inner: int | Callable[[Array], Any],
    n_present: int | float | Callable[[Array], Any] | None = None,
    step_size: optax.ScalarOrSchedule | None = None,
    es_step_size: optax.ScalarOrSchedule | None = None,
    start: Any = (0.0, 0.0),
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

    Arguments that are not listed are those of `tail.recursive_var_es`.

    Args:
        n_inner: Inner draws for each outer draw: a number, or a function of k = 1, 2, ...
        n_present: Draws for a `present` that is a model: a number, `n` by default; or a function
            of k, and then step k takes the mean of that many so far.
    """
    check_nested(model)
    check_history(history)
    recursion = Recursion(
        alpha,
        step_size,
        es_step_size=es_step_size,
        average=average,
        burn_in=burn_in,
        es_at_new_var=es_at_new_var,
    )
    budget = small_batch_budget(n, batch_size)
    check_burn_in(burn_in, batch_size, n)
    present = n if n_present is None else n_present
    present = Counts.of("n_present", present, 1) if callable(present) else present_count(present)
    counts, start = Counts.of("n_inner", n_inner), as_floats("start", start)
    work = small_batch_work(model.outer, n, batch_size)
    work += work_of(model.inner, n * (n**0.5 if callable(n_inner) else n_inner))
    launch = Launch("recursive_nested_var_es", mesh, progress, checkpoint, work)
    key = as_key(key)
    model = model._traced(key)
    recursion = recursion._traced(model._dtype)
    return _run(launch, model, recursion, key, budget, counts, present, start, history)


@launched
def _run(
    engine: Engine,
    model: NestedModel,
    recursion: Recursion,
    key: PRNGKeyArray,
    budget: Budget,
    counts: Counts,
    n_present: Counts | Array,
    start: Array,
    history: History | None,
) -> NestedEstimate:
    present_key, key = jax.random.split(key)
    inner, growing = Inner.of(model, key), None
    draws = jnp.asarray(_DRAWS_FOR_A_SPREAD) if isinstance(n_present, Counts) else n_present
    present = Present.of(model.present, present_key, draws, inner.dtype, engine)
    constant = present.mean
    if isinstance(n_present, Counts) and isinstance(liability := model.present, Model):
        as_inner = NestedModel(lambda _, x: liability.loss(x), Keys(), liability.noise)
        growing, constant = (Inner.of(as_inner, key), n_present), jnp.zeros_like(constant)
    kernel = _NestedRecursion(recursion, inner, model.outer, counts, growing, constant)
    kernel, present, start = without_derivative((kernel, present, start), NO_DERIVATIVE)

    sums = RunningSum.of(jnp.zeros(4, inner.dtype))
    state = _State(kernel.recursion.init(start, inner.dtype), no_bias_sums((), inner.dtype), sums)
    ahead = steps_ahead(one_draw(model.outer, key), budget)
    end = drive(kernel, state, kernel, key, budget.on(engine), history, ahead=ahead)
    stderr = present.stderr
    if growing is not None:
        averaged = end.state.recursion.chain.averaged_steps.astype(stderr.dtype) * budget.batch_size
        stderr *= jnp.sqrt(present.draws * end.state.sums.value[3]) / averaged
    estimate = dataclasses.replace(kernel.record(end.state), history=end.history)
    return flag_bias(less_present(estimate, Present(0 * present.mean, stderr, present.draws)))
