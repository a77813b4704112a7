"""`methods.Nested`: each outer draw's loss is a mean over its own inner draws.

Those means are streamed into the same summary as plain losses are. With m inner draws for each of n
outer ones, the figures have a bias like 1 / m and a standard error like 1 / sqrt(n). So the default
m is the root of n, and an error e costs e^-3 cash flows. `_bias.py` measures the bias in the run.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import RunningSum, ScalarLike, as_count, stop_gradient
from jaxrisk._derivatives import Run
from jaxrisk._engine import (
    Batch,
    Budget,
    Devices,
    Source,
    pooled_sums,
    resumed_key,
    work_of,
)
from jaxrisk._methods import (
    Call,
    Extrapolation,
    Request,
    Sampling,
    after_pilot,
    pilot_or_resumed,
    stream,
    with_fields,
    wrong_state,
)
from jaxrisk._summaries import TailKernel, TailState
from jaxrisk.nested._bias import (
    NestedDraw,
    add_bias_terms,
    biases,
    nested_draw,
    no_bias_sums,
    with_all_bias_sums,
)
from jaxrisk.nested._estimate import NestedEstimate, flag_bias, less_present
from jaxrisk.nested._inner import MOST_INNER_DRAWS, STRAND, Counts, Inner
from jaxrisk.nested._loss import PILOT_INNER_DRAWS, NestedLoss
from jaxrisk.nested._method import NestedMethod, OuterDraws, as_outer, largest_nested_block
from jaxrisk.nested._present import Liability, Present, present_count
from jaxrisk.noise import fold_in, uses_sobol

# From this many inner draws on, wider strands save more than their padding wastes.
_WIDE_FROM = 64


class NestedState(TailState):
    """A `TailState`, with the sums behind the bias, the cost so far, and the present liability."""

    bias: RunningSum
    cost: RunningSum
    present: Present


class _Kernel(TailKernel):
    """Its batches are `NestedDraw`s, or pairs of them and their weights."""

    def init(self, dtype: jnp.dtype) -> NestedState:
        zero, alpha = jnp.zeros((), dtype), self.level.alpha
        return NestedState(
            **vars(super().init(dtype)),
            bias=no_bias_sums((alpha.size,) if alpha.ndim else (), dtype),
            cost=RunningSum.of(zero),
            present=Present(zero, zero, zero),
        )

    def step(self, state: PyTree, batch: Batch) -> NestedState:
        draws, weights = batch.draws if self.weighted else (batch.draws, None)
        losses = (draws.loss, weights) if self.weighted else draws.loss
        tail = super().step(state, Batch(losses, batch.count, batch.index))
        n = tail.draws.value.sum()

        def add(parts: PyTree, share: Array) -> RunningSum:
            bracket, sums = parts
            var = bracket.quantiles((n * share)[None])[0]
            return add_bias_terms(sums, draws, batch.valid, var, weights)

        return NestedState(
            **vars(tail),
            bias=self._for_each_level(add, (tail.brackets, state.bias)),
            cost=state.cost.add(jnp.sum(jnp.where(batch.valid, jnp.maximum(draws.cost, 0), 0))),
            present=state.present,
        )

    def share(self, state: PyTree, devices: Devices) -> NestedState:
        bias, cost = devices.on_lead((state.bias, state.cost))
        tail = super().share(state, devices)
        return NestedState(**vars(tail), bias=bias, cost=cost, present=state.present)

    def pool(self, state: PyTree, devices: Devices) -> NestedState:
        bias, cost = pooled_sums((state.bias, state.cost), devices)
        tail = super().pool(state, devices)
        return NestedState(**vars(tail), bias=bias, cost=cost, present=state.present)

    def record(self, state: PyTree) -> NestedEstimate:
        estimate, tail = super().record(state), self.level.tail(state.cost.value.dtype)
        sums = jax.tree.map(lambda x: x.reshape(*tail.shape, -1), state.bias)
        var_bias, es_bias = biases(sums, tail)
        return NestedEstimate._extending(
            estimate, cost=state.cost.value, var_bias=var_bias, es_bias=es_bias
        )


class Nested(NestedMethod):
    """Replace each conditional mean by a mean of inner draws.

    That widens the tail, by about 1 / `n_inner`. The result estimates this bias, and is not `ok`
    if it outweighs the error bar. Memory grows with neither count. `Multilevel` reaches the same
    error far sooner, and chooses its own counts. `n` counts outer draws, 2^16 by default, and
    `var_es` returns a `NestedEstimate`.

    Args:
        n_inner: Inner draws for each outer draw, or a function of its number k = 1, 2, ..., for
            counts that grow. All the draws are averaged alike. The default is the root of `n`,
            raised to a power of two; or with a tolerance, 4 sqrt(k).
        n_present: Draws for a `present` that is a model; by default an eighth of the inner draws,
            and at least `n`.
        outer: How the outer noise is drawn, such as `Importance()`.

    >>> option, method = cases.NestedOption().model(), methods.Nested(n_inner=16)
    >>> estimate = var_es(option, 0.975, key=jax.random.key(0), method=method)
    >>> print(f"{estimate.es - estimate.es_bias:.1f}", bool(estimate.ok))
    2.9 False
    """

    n_inner: int | Callable[[Array], ScalarLike] | None = eqx.field(static=True)
    n_present: int | None = eqx.field(static=True)
    _counts: Any = eqx.field(repr=False)
    _present_draws: Array | None = eqx.field(repr=False)
    _width: int = eqx.field(static=True, repr=False)
    default_draws: ClassVar[int] = 2**16

    def __init__(
        self,
        n_inner: int | Callable[[Array], ScalarLike] | None = None,
        *,
        n_present: int | float | None = None,
        outer: Sampling | None = None,
    ) -> None:
        is_count = not (n_inner is None or callable(n_inner))
        self.n_inner = as_count("n_inner", n_inner, most=MOST_INNER_DRAWS) if is_count else n_inner
        self.n_present = None if n_present is None else as_count("n_present", n_present, least=2)
        self.outer = as_outer(outer)
        self._counts, self._present_draws, self._width = None, None, STRAND

    def source(self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, block_size: int) -> Source:
        """Means of inner draws, on the outer draws of `outer`."""
        return self._source_of_means(model, plan, key, block_size, self._counts, self._width)

    def _inner_draws(self, call: Call) -> int | Callable[[Array], ScalarLike]:
        if self.n_inner is not None:
            return self.n_inner
        if call.may_stop:
            return lambda k: 4 * jnp.sqrt(k)
        return 1 << math.ceil(math.log2(max(call.n, 4)) / 2)

    def prepare(self, model: NestedLoss, call: Call, key: PRNGKeyArray) -> Self:
        n_inner = self._inner_draws(call)
        return with_fields(
            super().prepare(model, call, key),
            n_inner=None,
            n_present=None,
            _counts=Counts.of("n_inner", n_inner),
            _present_draws=None if self.n_present is None else present_count(self.n_present),
            _width=4 * STRAND if callable(n_inner) or n_inner >= _WIDE_FROM else STRAND,
        )

    def work(self, model: NestedLoss, call: Call) -> float:
        n_inner = self._inner_draws(call)
        return work_of(model.inner, call.n * (call.n**0.5 if callable(n_inner) else n_inner))

    def largest_block(self, model: NestedLoss, key: PRNGKeyArray) -> int:
        return largest_nested_block(model, key, self._width)

    def cost_of_a_draw(self, n: Array) -> Array:
        """The mean count, by the midpoint rule."""
        middles = (jnp.arange(32).astype(float) + 0.5) * (n.astype(float) / 32)
        return jax.vmap(self._counts)(middles).astype(float).mean()

    def extrapolation(
        self, model: NestedLoss, plan: PyTree, key: PRNGKeyArray, budget: Budget
    ) -> Extrapolation:
        return self._extrapolation_of_means(model, plan, key, budget, self._counts, self._width)

    def run(self, model: NestedLoss, request: Request, key: PRNGKeyArray, state: PyTree) -> Run:
        """Stream the inner means, and then take off the present liability."""
        present_key, key = jax.random.split(key)
        request = request.with_blocks_up_to(self.largest_block(model, key))
        pilot, request, state = pilot_or_resumed(
            self.outer.plan, model._stand_in(key), request, key, stop_gradient(state)
        )
        if not isinstance(state, NestedState | None):
            raise wrong_state(state)
        state = state and dataclasses.replace(state, bias=with_all_bias_sums(state.bias))
        inner = Inner.of(model, key, self._width)
        before = 0.0 if state is None else state.draws.value.sum().astype(float)
        outer = OuterDraws(self.outer, model.outer, pilot.plan, before)

        def draw(x: PyTree) -> NestedDraw:
            y, (key, number) = x
            return nested_draw(inner, y, key, self._counts(number))

        def loss(x: PyTree) -> Array:
            # A draw is in the tail partly for its inner noise, so the derivative takes new noise.
            y, (key, number) = x
            count = self._counts(number)
            mean = inner.means(y, key, count, count)[0]
            return inner.loss(y, inner.differentiable(mean, y, fold_in(key, jnp.int32(1)), count))

        if state is not None:
            present_key = resumed_key(present_key, state.steps)
        liability = Liability(model.present, present_key, inner.dtype, request)
        size = request.budget.batch_size
        estimate, replay = stream(
            outer.source(draw, key, size),
            liability.request_for_the_rest(),
            key,
            state,
            _Kernel,
            liability.ends_run(),
        )

        n_present = self._present_draws
        if n_present is None:
            spent = estimate.cost - (0 if state is None else state.cost.value)
            n_present = jnp.maximum(replay.budget.draws, spent.astype(float) / 8)
        present, less = liability.estimated(n_present, estimate, state and state.present)
        estimate = dataclasses.replace(
            cast(NestedEstimate, estimate),
            state=dataclasses.replace(estimate.state, present=present),
            _bias_is_leading=not uses_sobol(model.inner),
        )
        pilot_cost = jnp.asarray(pilot.cost, float) * PILOT_INNER_DRAWS
        estimate = after_pilot(flag_bias(less_present(estimate, present)), pilot, pilot_cost)
        source = outer.source(loss, key, size)
        return Run(estimate, source, replay, pilot.plan, less, estimate.es_bias)
