"""The present liability: a plain mean, which moves VaR and ES alike."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._autodiff import gradient_of, held, with_jacobian
from jaxrisk._checks import as_count
from jaxrisk._compile import on_cpu
from jaxrisk._model import Model, traced_model
from jaxrisk.noise._lanes import LANES
from jaxrisk.noise._protocol import one_draw
from jaxrisk.sa._budget import Budget
from jaxrisk.sa._totals import total
from jaxrisk.sa._watch import Engine
from jaxrisk.tail._blocks import most_at_once
from jaxrisk.tail._simulator import Simulator
from jaxrisk.tail._tally import unit_for


class Present(eqx.Module):
    """An estimate of the present liability, from a number of `draws`."""

    mean: Array
    stderr: Array
    draws: Array

    @classmethod
    def of(
        cls, present: Any, key: PRNGKeyArray, n: Array, dtype: jnp.dtype, engine: Engine
    ) -> Self:
        """From a model's `present`. The mean is differentiable."""
        zero = jnp.zeros((), dtype)
        if not isinstance(present, Model):
            return cls(jnp.asarray(present).astype(dtype), zero, zero)
        model = traced_model(present, key)
        size = min(most_at_once(model.loss, one_draw(model.noise, key)), _block_size())
        simulator = Simulator.of(model, key, size)
        # Whole lanes, so that Sobol points have an error bar.
        budget = Budget.about(jnp.ceil(n / LANES) * LANES, size, engine)
        mean, stderr = _mean_and_stderr(held(simulator), key, budget)
        mean = with_jacobian(mean, simulator, eqx.Partial(_gradient, key, budget))
        return cls(*(x.astype(dtype) for x in (mean, stderr, budget.draws)))

    def pooled_with(self, earlier: Self) -> Self:
        """The derivative stays that of the new draws."""
        draws = self.draws + earlier.draws
        share = earlier.draws / jnp.maximum(draws, 1)
        return type(self)(
            self.mean + held(share * (earlier.mean - self.mean)),
            jnp.hypot((1 - share) * self.stderr, share * earlier.stderr),
            draws,
        )


def less_rough_present(engine: Engine, present: Any, key: PRNGKeyArray, dtype: jnp.dtype) -> Engine:
    """`engine`, with a bar that allows for the liability, whose own run comes last."""
    n = jnp.asarray(float(_block_size()))
    return engine.showing_less(lambda: Present.of(held(present), key, n, dtype, Engine()).mean)


def present_count(n_present: Any) -> Array:
    return jnp.asarray(float(as_count("n_present", n_present, least=2)))


def _block_size() -> int:
    return 2**12 if on_cpu() else 2**18


def _values(simulator: Simulator, key: PRNGKeyArray, block: Array) -> tuple[Array, Array]:
    """A block's values by lane, and each one's rank in its lane."""
    draws, scores = simulator.draw_lanes(key, block, jnp.arange(LANES, dtype=jnp.int32))
    values = jax.vmap(simulator.loss)(draws)
    values = (values if scores is None else values * scores).reshape(LANES, -1)
    return values, jnp.arange(values.shape[1], dtype=jnp.int32)[None]


def _mean_and_stderr(
    simulator: Simulator, key: PRNGKeyArray, budget: Budget
) -> tuple[Array, Array]:
    first = _values(simulator, key, jnp.int32(0))[0][:, 0]
    pivot = first.mean()
    unit = unit_for(jnp.max(jnp.abs(first - pivot)))

    def terms(key: PRNGKeyArray, block: Array, count: Array) -> tuple[Array, Array]:
        values, rank = _values(simulator, key, block)
        gaps = jnp.where(rank * LANES < count, (values - pivot) / unit, 0)
        return gaps.sum(1), jnp.sum(gaps**2)

    by_lane, square = total(terms, key, budget)
    n = budget.draws.astype(pivot.dtype)
    mean = by_lane.sum() / n
    variance = jnp.maximum(square / n - mean**2, 0) / (n - 1)
    if simulator.replicated:
        variance = jnp.var(by_lane * (LANES / n), ddof=1) / LANES
    return pivot + unit * mean, unit * jnp.sqrt(variance)


def _gradient(key: PRNGKeyArray, budget: Budget, moving: PyTree, fixed: PyTree) -> PyTree:
    def terms(key: PRNGKeyArray, block: Array, count: Array) -> PyTree:
        def part(moving: PyTree) -> Array:
            values, rank = _values(eqx.combine(moving, fixed), key, block)
            return jnp.sum(jnp.where(rank * LANES < count, values, 0)) / budget.draws.astype(
                values.dtype
            )

        return gradient_of(part, moving)

    return total(terms, key, budget)
