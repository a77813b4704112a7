"""The nested VaR-ES recursion, as a kernel.

The loss is a conditional mean, so it cannot be drawn. Each step of `tail.Recursion` takes a mean of
inner draws in its place: Algorithm 2 of Crépey, Frikha and Louzi (2024). That blurs the loss, and
biases both figures by the order of one over the count. In Algorithm 1 of Barrera et al. (2018) the
count grows with the step so that the bias fades, and the present liability is a running mean too.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from jaxrisk._core import LevelsLike, PairLike, RunningSum, map_sums, stop_gradient
from jaxrisk._engine import Batch
from jaxrisk._model import Model
from jaxrisk.nested._bias import NestedDraw, add_bias_terms, biases, nested_draw, no_bias_sums
from jaxrisk.nested._estimate import NestedEstimate, flag_bias, less_present
from jaxrisk.nested._inner import Counts, Inner
from jaxrisk.nested._model import NestedModel
from jaxrisk.nested._present import Present
from jaxrisk.nested._published._inner_means import InnerMeans
from jaxrisk.noise import Keys, sample
from jaxrisk.sa import as_block, step_numbers, valid_draws
from jaxrisk.tail import Recursion as TailRecursion
from jaxrisk.tail import RecursionState as TailRecursionState
from jaxrisk.tail import VarEs

# So many draws of the present liability give its spread, which only the error bars need.
_DRAWS_FOR_A_SPREAD = 1024


class _Evaluated(NamedTuple):
    """An outer draw's loss; and the mean and the count of its new draws of the liability."""

    draw: NestedDraw
    present: Array
    present_draws: Array


class _Totals(NamedTuple):
    """Sums over the draws. `overlap` is the one behind the variance of the running means."""

    cost: Array
    present: Array
    present_draws: Array
    overlap: Array
    averaged_draws: Array


class RecursionState(eqx.Module):
    """The state of `Recursion`.

    Attributes:
        recursion: That of the VaR and the ES.
    """

    recursion: TailRecursionState
    _bias: RunningSum
    _totals: _Totals
    _present_spread: Array

    @property
    def steps(self) -> Array:
        return self.recursion.steps


class Recursion(eqx.Module):
    """`tail.Recursion` on the losses of `InnerMeans`. The k-th outer draw y has the loss

        L = realised(y) + discount(y) (mean of n_inner(k) cash flows) - present

    Its batches are draws of `kernel.noise`: pairs of an outer draw and a key. Its derivatives are
    as those of `tail.Recursion` by these losses. `recursive_nested_var_es` runs it, and describes
    the other arguments.

    Args:
        n_present: For a `present` that is a model, a function of k: the k-th loss takes the mean of
            that many draws so far. By default one is drawn along with each inner draw.

    Attributes:
        recursion: The `tail.Recursion` of the VaR and the ES.
        means: The `InnerMeans` that draw the losses.

    >>> kernel = nested.Recursion(cases.NestedOption().model(), 0.975, n_inner=64)
    >>> end = sa.run(kernel, kernel.init((2, 3)), kernel.noise, key=jax.random.key(0), n=2**18)
    >>> print(f"{kernel.record(end.state).es:.0f}")
    3
    """

    recursion: TailRecursion
    means: InnerMeans
    _counts: Counts
    _liability: tuple[Model, Counts] | None

    def __init__(
        self,
        model: NestedModel,
        alpha: LevelsLike,
        step_size: optax.ScalarOrSchedule | None = None,
        *,
        n_inner: int | Callable[[Array], ArrayLike],
        n_present: Callable[[Array], ArrayLike] | None = None,
        es_step_size: optax.ScalarOrSchedule | None = None,
        average: str = "both",
        burn_in: int = 0,
        es_at_new_var: bool = False,
    ) -> None:
        means = InnerMeans(model)
        self.recursion = TailRecursion(
            alpha,
            step_size,
            es_step_size=es_step_size,
            average=average,
            burn_in=burn_in,
            es_at_new_var=es_at_new_var,
        )._traced(means._model._dtype)
        self._counts, self._liability = Counts.of("n_inner", n_inner), None
        if n_present is not None and not callable(n_present):
            raise TypeError(
                f"`n_present` must be a function of k here, such as `lambda k: k`, got "
                f"{n_present!r}. Or estimate the liability first, and give the model that number."
            )
        if n_present is not None and isinstance(liability := means._model.present, Model):
            self._liability = liability, Counts.of("n_present", n_present, 1)
            means = eqx.tree_at(lambda x: x._model.present, means, jnp.zeros((), liability._dtype))
        self.means = means

    @property
    def noise(self) -> PyTree:
        """What to draw its batches from."""
        return self.means.noise

    def init(self, start: PairLike = (0.0, 0.0)) -> RecursionState:
        """From the first iterate (VaR, ES)."""
        dtype = self.means._model._dtype
        zero = spread = jnp.zeros((), dtype)
        if self._liability is not None:
            liability = stop_gradient(self._liability[0])
            draws = sample(liability.noise, jax.random.key(0), (_DRAWS_FOR_A_SPREAD,))
            spread = jax.vmap(liability.loss)(draws).std(ddof=1).astype(dtype)
        totals = jax.tree.map(RunningSum.of, _Totals(zero, zero, zero, zero, zero))
        first = self.recursion.init(start, dtype)
        return RecursionState(first, no_bias_sums((), dtype), totals, spread)

    def for_dependent_draws(self, state: RecursionState) -> RecursionState:
        """`state`, whose error bars from now on allow for outer draws that depend on each other."""
        recursion = self.recursion.for_dependent_draws(state.recursion)
        return dataclasses.replace(state, recursion=recursion)

    def step(self, state: RecursionState, batch: Batch) -> RecursionState:
        """The state after one batch."""
        return self.step_block(state, as_block(batch))

    def step_block(self, state: RecursionState, batches: Batch) -> RecursionState:
        """The state after several batches, along a first axis. It is far faster than one by one."""
        self.means._check_draws(batches)
        losses = self._evaluate(state, step_numbers(state.steps, batches), batches.draws)
        return self._advance(state, Batch(losses, batches.count, batches.index))

    def figures(self, state: RecursionState) -> VarEs:
        """The VaR and ES so far, as `average` chooses them."""
        return self.recursion.figures(state.recursion)

    def bias(self, state: RecursionState) -> VarEs:
        """That of `tail.Recursion`, plus that of the inner means."""
        return VarEs(*map(jnp.add, self._lag(state), self._inner_biases(state)))

    def record(self, state: RecursionState) -> NestedEstimate:
        """The estimate so far."""
        return flag_bias(self._estimate(state))

    def glance(self, state: RecursionState) -> dict[str, Array]:
        """What a progress bar shows."""
        return self.recursion.glance(state.recursion)

    def _evaluate(self, state: RecursionState, steps: Array, draws: PyTree) -> _Evaluated:
        """The inner simulations of a block, whose steps have these numbers. It reads no `state`."""
        inner, size = self.means._inner(), draws[1].shape[1]
        numbers = steps.astype(float)[:, None] * size + jnp.arange(1, size + 1, dtype=float)[None]

        def one(y: PyTree, key: PRNGKeyArray, number: Array) -> _Evaluated:
            count, zero = self._counts(number), jnp.zeros((), inner.dtype)
            draw = nested_draw(inner, y, key, count)
            by_flows = inner.terms(y)[1] * inner.differentiable(zero, y, key, count)
            draw = draw._replace(loss=draw.loss + by_flows)
            if self._liability is None:
                return _Evaluated(draw, zero, zero)
            liability, counts = self._liability
            as_inner = NestedModel(lambda _, x: liability.loss(x), Keys(), liability.noise)
            new = jnp.maximum(counts(number) - jnp.where(number > 1, counts(number - 1), 0), 0)
            own_key = jax.random.fold_in(key, 1)
            mean = Inner.of(as_inner, jax.random.key(0)).mean(key, own_key, jnp.maximum(new, 1))
            return _Evaluated(draw, mean.astype(inner.dtype), new.astype(inner.dtype))

        flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (*draws, numbers))
        return jax.tree.map(lambda x: x.reshape(numbers.shape), jax.vmap(one)(*flat))

    def _advance(self, state: RecursionState, batches: Batch) -> RecursionState:
        """The steps of a block, from what `_evaluate` gave."""
        valid, before = valid_draws(batches), map_sums(lambda x: x.value, state._totals)
        shape, valid = valid.shape, valid.ravel()
        draws, means, news = jax.tree.map(jnp.ravel, batches.draws)
        means, news = jnp.where(valid, means, 0), jnp.where(valid, news, 0)
        counts = jnp.ones_like(news)
        if self._liability is not None:
            counts = jnp.maximum(before.present_draws + jnp.cumsum(news), 1)
            running = (before.present + jnp.cumsum(means * news)) / counts
            draws = draws._replace(loss=draws.loss - running)
        losses = Batch(draws.loss.reshape(shape), batches.count, batches.index)
        recursion, path = self.recursion._with_path(state.recursion, losses)

        is_late = step_numbers(state.steps, batches) >= self.recursion.chain.burn_in
        is_averaged = valid & jnp.repeat(is_late, shape[1])
        rank = before.averaged_draws + jnp.cumsum(is_averaged, dtype=news.dtype)
        added = _Totals(
            cost=jnp.where(valid, draws.cost, 0).sum(),
            present=jnp.sum(means * news),
            present_draws=news.sum(),
            # The running means overlap: their average has variance sum((2k - 1) / count_k) / n^2.
            overlap=jnp.where(is_averaged, (2 * rank - 1) / counts, 0).sum(),
            averaged_draws=is_averaged.sum(dtype=news.dtype),
        )
        met = stop_gradient(jnp.repeat(path, shape[1]))
        bias = add_bias_terms(state._bias, stop_gradient(draws), is_averaged, met)
        totals = map_sums(RunningSum.add, state._totals, added)
        return RecursionState(recursion, bias, totals, state._present_spread)

    def _lag(self, state: RecursionState) -> VarEs:
        return self.recursion._lag(state.recursion)

    def _inner_biases(self, state: RecursionState) -> tuple[Array, Array]:
        return biases(state._bias, self.recursion._tail(state._present_spread.dtype))

    def _estimate(self, state: RecursionState) -> NestedEstimate:
        """`record`, but for the doubt on the inner bias."""
        totals = stop_gradient(map_sums(lambda x: x.value, state._totals))
        var_bias, es_bias = self._inner_biases(state)
        estimate = self.recursion.record(state.recursion)
        estimate = NestedEstimate._extending(
            estimate, cost=totals.cost, var_bias=var_bias, es_bias=es_bias
        )
        if self._liability is None:
            return estimate
        stderr = state._present_spread * jnp.sqrt(totals.overlap) / totals.averaged_draws
        draws = totals.present_draws + _DRAWS_FOR_A_SPREAD
        return less_present(estimate, Present(0 * totals.present, stderr, draws))
