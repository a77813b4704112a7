"""`nested_var_es`: each outer draw's loss is a mean over its own inner draws."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import held
from jaxrisk._checks import as_count, as_key
from jaxrisk._compile import trace
from jaxrisk._model import Model
from jaxrisk._storage._checkpoint import CheckpointLike
from jaxrisk.nested._bias import NestedDraw, add_bias_terms, biases, nested_draw, no_bias_sums
from jaxrisk.nested._estimate import NestedEstimate, flag_bias, less_present
from jaxrisk.nested._inner import STRAND, Counts, Inner, Tickets
from jaxrisk.nested._model import NestedModel, check_nested
from jaxrisk.nested._present import Present, less_rough_present, present_count
from jaxrisk.noise._protocol import one_draw
from jaxrisk.noise._sobol import uses_sobol
from jaxrisk.sa import Batch, History, RunningSum
from jaxrisk.sa._devices import Devices
from jaxrisk.sa._driver import resumed_key
from jaxrisk.sa._launch import Launch, launched, work_of
from jaxrisk.sa._totals import pooled_sums
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._derivative import with_derivatives
from jaxrisk.tail._kernel import TailKernel, TailState
from jaxrisk.tail._simulator import Simulator
from jaxrisk.tail._streaming import Request, check_state, stream

_DEFAULT_DRAWS = 2**16
# From this many inner draws on, wider strands save more than their padding wastes.
_WIDE_FROM = 64


class NestedState(TailState):
    """A `TailState`, with the sums behind the bias, the cost so far, and the present liability."""

    bias: RunningSum
    cost: RunningSum
    present: Present


class _Kernel(TailKernel):
    """Its batches are `NestedDraw`s."""

    def init(self, dtype: jnp.dtype) -> NestedState:
        zero, alpha = jnp.zeros((), dtype), self.level.alpha
        return NestedState(
            **vars(super().init(dtype)),
            bias=no_bias_sums((alpha.size,) if alpha.ndim else (), dtype),
            cost=RunningSum.of(zero),
            present=Present(zero, zero, zero),
        )

    def step(self, state: Any, batch: Batch) -> NestedState:
        draws: NestedDraw = batch.draws
        tail = super().step(state, Batch(draws.loss, batch.count, batch.index))
        n = tail.draws.value.sum()

        def add(parts: Any, share: Array) -> RunningSum:
            bracket, sums = parts
            return add_bias_terms(sums, draws, batch.valid, bracket.quantiles((n * share)[None])[0])

        return NestedState(
            **vars(tail),
            bias=self._for_each_level(add, (tail.brackets, state.bias)),
            cost=state.cost.add(jnp.sum(jnp.where(batch.valid, draws.cost, 0))),
            present=state.present,
        )

    def share(self, state: Any, devices: Devices) -> NestedState:
        bias, cost = devices.on_lead((state.bias, state.cost))
        tail = super().share(state, devices)
        return NestedState(**vars(tail), bias=bias, cost=cost, present=state.present)

    def pool(self, state: Any, devices: Devices) -> NestedState:
        bias, cost = pooled_sums((state.bias, state.cost), devices)
        tail = super().pool(state, devices)
        return NestedState(**vars(tail), bias=bias, cost=cost, present=state.present)

    def record(self, state: Any) -> NestedEstimate:
        estimate, tail = super().record(state), self.level.tail(state.cost.value.dtype)
        sums = jax.tree.map(lambda x: x.reshape(*tail.shape, -1), state.bias)
        var_bias, es_bias = biases(sums, tail)
        return NestedEstimate._extending(
            estimate, cost=state.cost.value, var_bias=var_bias, es_bias=es_bias
        )


def nested_var_es(
    model: NestedModel,
    alpha: Any,
    *,
    key: PRNGKeyArray,
    n: int | float | None = None,
    n_inner: int | Callable[[Array], Any] | None = None,
    n_present: int | float | None = None,
    state: NestedState | None = None,
    history: History | None = None,
    block_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: CheckpointLike = None,
) -> NestedEstimate:
    """`var_es` of a nested loss, with each conditional mean replaced by a mean of inner draws.

    That widens the tail, by about 1 / `n_inner`. The result estimates this bias, and is not `ok`
    if it outweighs the error bar. Memory grows with neither count. `multilevel_var_es` reaches the
    same error far sooner, and chooses its own counts.

    Args:
        n: The number of outer draws; 2^16 by default.
        n_inner: Inner draws for each; by default the root of `n`, raised to a power of two. Or a
            function of the outer draw's number k = 1, 2, ..., for counts that grow. All the draws
            are averaged alike.
        n_present: Draws for a `present` that is a model; by default an eighth of the inner draws,
            and at least `n`.

    >>> option = cases.NestedOption().model()
    >>> estimate = nested_var_es(option, 0.975, key=jax.random.key(0), n=2**16, n_inner=16)
    >>> print(f"{estimate.es - estimate.es_bias:.1f}", bool(estimate.ok))
    2.9 False
    """
    check_nested(model)
    n = as_count("n", _DEFAULT_DRAWS if n is None else n)
    request = Request.of(alpha, n, history=history, block_size=block_size)
    check_state(state, request.level, NestedState)
    if n_inner is None:
        n_inner = 1 << math.ceil(math.log2(max(n, 4)) / 2)
    counts = Counts.of("n_inner", n_inner)
    is_wide = callable(n_inner) or n_inner >= _WIDE_FROM
    present = None if n_present is None else present_count(n_present)
    width = 4 * STRAND if is_wide else STRAND
    work = work_of(model.inner, n * (n**0.5 if callable(n_inner) else n_inner))
    launch = Launch("nested_var_es", mesh, progress, checkpoint, work)
    return _nested(launch, model, request, as_key(key), counts, present, state, width)


@launched
def _nested(
    engine: Engine,
    model: NestedModel,
    request: Request,
    key: PRNGKeyArray,
    counts: Counts,
    n_present: Array | None,
    state: NestedState | None,
    width: int,
) -> NestedEstimate:
    present_key, key = jax.random.split(key)
    inner, state = Inner.of(model, key, width), held(state)
    before = 0.0 if state is None else state.draws.value.sum().astype(float)
    noise = model.outer, Tickets(before, uses_sobol(model.outer))

    def loss(x: PyTree) -> Array:
        y, (key, number) = x
        count = counts(number)
        return inner.loss(
            y, inner.differentiable(inner.means(y, key, count, count)[0], y, key, count)
        )

    def draw(x: PyTree) -> NestedDraw:
        y, (key, number) = x
        return nested_draw(inner, y, key, counts(number))

    one = one_draw(noise, key)
    plain = Model(trace("cashflow", loss, one), noise)
    request = request.on(less_rough_present(engine, model.present, present_key, inner.dtype))
    request = request.fitted_to(plain, key)
    simulator = Simulator.of(plain, key, request.budget.batch_size)
    paired = dataclasses.replace(simulator, loss=trace("cashflow", draw, one))
    estimate, found = stream(paired, request, key, state, kind=_Kernel)
    estimate = with_derivatives(estimate, simulator, request.level.alpha, found)
    assert isinstance(estimate, NestedEstimate)

    if n_present is None:
        spent = estimate.cost - (0 if state is None else state.cost.value)
        n_present = jnp.maximum(request.budget.draws, spent.astype(float) / 8)
    if state is None:
        present = Present.of(model.present, present_key, n_present, inner.dtype, engine)
    else:
        present_key = resumed_key(present_key, state.steps)
        present = Present.of(model.present, present_key, n_present, inner.dtype, engine)
        present = present.pooled_with(state.present)
    kept = dataclasses.replace(estimate.state, present=held(present))
    return flag_bias(less_present(dataclasses.replace(estimate, state=kept), present))
