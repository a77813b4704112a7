"""The Robbins-Monro recursion, with projection and Polyak-Ruppert averaging.

It finds the root of a mean that can only be sampled, by a short step against each sample. With
steps that fall like k^-p, for p between 1/2 and 1, the average of the iterates has the least
asymptotic variance that any estimator can have (Polyak and Juditsky, 1992). A step costs one
evaluation of the field for each draw, and no draw is kept.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from jaxrisk._core import RunningSum, as_count, as_floats, map_sums
from jaxrisk._engine import Batch, has_step_block
from jaxrisk.sa._blocks import step_numbers
from jaxrisk.sa._optimizers import check_optimizer, initial_state, traced_schedule, update_with
from jaxrisk.sa._residuals import Residuals

# A projection may round a point that it should leave in place by about this many spacings.
_ROUNDINGS = 4


class PowerDecay(eqx.Module):
    """The step size `scale` / (`offset` + k)^`power` at step k = 1, 2, ..., as an Optax schedule.

    Like any schedule, it takes the number of earlier steps, which is k - 1.

    Attributes:
        scale: The factor of every step size.
        power: How fast the steps shrink. Averaging needs a power between 1/2 and 1.
        offset: What is added to k, to keep the first steps small.

    >>> float(sa.PowerDecay(2.0, 0.5)(3))
    1.0
    """

    scale: float | Array = 1.0
    power: float | Array = 0.75
    offset: float | Array = 0.0

    def __call__(self, count: ArrayLike) -> Array:
        return self.scale / (jnp.asarray(count).astype(float) + 1 + self.offset) ** self.power


class RobbinsMonroState(eqx.Module):
    """The last iterate `params`, the `average` of the iterates, and what lies behind them.

    Attributes:
        steps: How many steps have been taken.
        iterate: The last iterate, as running sums. `params` reads it.
        total: The sum of the iterates after the burn-in, as running sums.
        averaged_steps: How many iterates that sum holds.
        optimizer: The state of the Optax optimiser, if there is one.
    """

    steps: Array
    iterate: PyTree
    total: PyTree
    averaged_steps: Array
    optimizer: optax.OptState

    @property
    def params(self) -> PyTree:
        return map_sums(lambda x: x.value, self.iterate)

    @property
    def average(self) -> PyTree:
        """The mean of the iterates after the burn-in; until then, the last iterate."""

        def mean(total: RunningSum, last: RunningSum) -> Array:
            count = self.averaged_steps.astype(total.value.dtype)
            count = jnp.expand_dims(count, range(count.ndim, total.value.ndim))
            return jnp.where(count > 0, total.value / jnp.maximum(count, 1), last.value)

        return map_sums(mean, self.total, self.iterate)


class BlockPlan(NamedTuple):
    """For each step of a block: its number from 0, and its sizes, which are 0 if it is skipped."""

    numbers: Array
    sizes: PyTree
    is_taken: Array
    is_averaged: Array


class RobbinsMonro(eqx.Module):
    """Find a root of h(params) = E[field(params, x)] (Robbins and Monro, 1951).

        params_k = projection(params_(k-1) - step_size_k * field(params_(k-1), x_k))

    A batch of draws gives one step, along its mean field. The root must attract, as it does when
    `field` is the gradient of a convex function. `params` is any pytree of floats.

    Args:
        field: A function of the parameters and one draw, shaped like the parameters. It may be
            None for a caller that works out the mean field itself and calls `move`.
        step_size: A number or an Optax schedule, or a pytree of them, one per part of `params`.
        optimizer: An Optax optimiser, in place of `step_size`. It takes the field as a gradient.
            One that also needs a value, as `optax.polyak_sgd` does, works only through `move`.
        projection: Applied after each step; for example one of `optax.projections`.
        burn_in: The number of first steps left out of the average (Polyak and Ruppert).

    >>> kernel = sa.RobbinsMonro(lambda mean, x: mean - x, sa.PowerDecay(1.0, 1.0))
    >>> state = kernel.step(kernel.init(0.0), sa.Batch(jnp.array([1.0, 2.0])))
    >>> float(kernel.step(state, sa.Batch(jnp.array([3.0, 4.0]))).params)
    2.5
    """

    field: Callable[[PyTree, PyTree], PyTree] | None
    step_size: PyTree
    optimizer: optax.GradientTransformation | None
    projection: Callable[[PyTree], PyTree] | None
    burn_in: Array

    def __init__(
        self,
        field: Callable[[PyTree, PyTree], PyTree] | None,
        step_size: PyTree = None,
        *,
        optimizer: optax.GradientTransformation | None = None,
        projection: Callable[[PyTree], PyTree] | None = None,
        burn_in: int | Array = 0,
    ) -> None:
        if (step_size is None) == (optimizer is None):
            raise ValueError("Give exactly one of `step_size` and `optimizer`.")
        if isinstance(step_size, optax.GradientTransformation):
            raise TypeError("`step_size` got an Optax optimiser. Pass it as `optimizer=`.")
        check_optimizer(optimizer)
        if not isinstance(burn_in, jax.Array):
            burn_in = as_count("burn_in", burn_in, least=0, most=2**30)
        self.field = field
        self.step_size = step_size
        self.optimizer = optimizer
        self.projection = projection
        self.burn_in = jnp.asarray(burn_in, jnp.int32)

    def init(self, params: PyTree) -> RobbinsMonroState:
        """The state at the first iterate `params`."""
        params = jax.tree.map(lambda x: as_floats("params", x), params)
        return RobbinsMonroState(
            steps=jnp.int32(0),
            iterate=jax.tree.map(RunningSum.of, params),
            total=jax.tree.map(lambda x: RunningSum.of(jnp.zeros_like(x)), params),
            averaged_steps=jnp.int32(0),
            optimizer=() if self.optimizer is None else initial_state(self.optimizer, params),
        )

    def step(self, state: RobbinsMonroState, batch: Batch) -> RobbinsMonroState:
        """The state after one step along the mean field of `batch`."""
        return self.move(state, batch.mean(self._fields(state.params, batch.draws)))

    def move(
        self, state: RobbinsMonroState, mean_field: PyTree, value: Array | None = None
    ) -> RobbinsMonroState:
        """One step along a mean field that the caller has worked out.

        If the field is a gradient, `value` is that of its function, for an optimiser that needs it.
        """
        if self.optimizer is None:
            updates, optimizer = self._scaled(mean_field, state.steps), state.optimizer
        else:
            updates, optimizer = update_with(
                self.optimizer, mean_field, state.optimizer, state.params, value
            )
        # Late steps are smaller than the spacing of float32, so the iterate is a running sum too.
        iterate = map_sums(lambda x, d: x.add(d.astype(x.value.dtype)), state.iterate, updates)
        if self.projection is not None:
            projected = self.projection(map_sums(lambda x: x.value, iterate))
            iterate = map_sums(lambda x, p: x.replace(p != x.value, p), iterate, projected)
        counts = state.steps >= self.burn_in
        total = map_sums(lambda t, x: t.add(jnp.where(counts, x.value, 0)), state.total, iterate)
        averaged_steps = state.averaged_steps + counts.astype(jnp.int32)
        return RobbinsMonroState(state.steps + 1, iterate, total, averaged_steps, optimizer)

    def record(self, state: RobbinsMonroState) -> dict[str, PyTree]:
        """What a history keeps: the last iterate and the average."""
        return {"params": state.params, "average": state.average}

    def figures(self, state: RobbinsMonroState) -> PyTree:
        """A chain's own estimate: the average of its iterates."""
        return state.average

    def _residuals(self) -> Residuals | None:
        """For `chains`. It holds only while the figures are the root of `field`."""
        ours = RobbinsMonro.step, RobbinsMonro.move, RobbinsMonro.figures
        if (type(self).step, type(self).move, type(self).figures) != ours or has_step_block(self):
            return None
        return Residuals(self._fields, self.burn_in, self._unbalanced)

    def _unbalanced(self, params: PyTree, field: PyTree) -> PyTree:
        """The part of a mean field that neither the projection nor the optimiser accounts for."""
        if self.optimizer is not None:
            # Weight decay moves the root on purpose, and a frozen parameter seeks none.
            start = initial_state(self.optimizer, params)
            at_rest, pushed = (
                update_with(self.optimizer, jax.tree.map(fill, params), start, params, None)[0]
                for fill in (jnp.zeros_like, jnp.ones_like)
            )
            field = jax.tree.map(
                lambda h, rest, push: jnp.where((rest == 0) & (push != 0), h, 0),
                *(field, at_rest, pushed),
            )
        if self.projection is None:
            return field
        # At a constrained root, the projection undoes a step along the field.
        sizes = ones = jax.tree.map(jnp.ones_like, params)
        if self.optimizer is None:
            sizes = jax.tree.map(jnp.negative, self._scaled(ones, self.burn_in))
        free = jax.tree.map(lambda x, size, h: x - size * h, params, sizes, field)

        def left(h: Array, size: Array, free: Array, projected: Array) -> Array:
            rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * jnp.abs(projected)
            rest = h + (free - projected) / size
            is_undone = (free != projected) & (jnp.abs(size * rest) <= rounding)
            return jnp.where(is_undone | (size == 0), 0, rest)

        return jax.tree.map(left, field, sizes, free, self.projection(free))

    def _plan_block(self, state: RobbinsMonroState, batches: Batch, dtype: DTypeLike) -> BlockPlan:
        """For a kernel that takes a block of steps in plain floats, and then calls `_add_block`."""
        is_taken = batches.count > 0
        numbers = step_numbers(state.steps, batches)

        def sizes(step_size: optax.ScalarOrSchedule) -> Array:
            size = jax.vmap(step_size)(numbers) if callable(step_size) else step_size
            return jnp.where(is_taken, jnp.asarray(size).astype(dtype), 0)

        all_sizes = jax.tree.map(sizes, self.step_size, is_leaf=callable)
        return BlockPlan(numbers, all_sizes, is_taken, is_taken & (numbers >= self.burn_in))

    def _add_block(
        self, state: RobbinsMonroState, plan: BlockPlan, moved: PyTree, summed: PyTree
    ) -> RobbinsMonroState:
        """The state after a block that `moved` the iterate so far from `state.params`.

        `summed` is the sum of that distance over the block's averaged steps.
        """
        averaged = jnp.sum(plan.is_averaged, dtype=jnp.int32)

        def total(before: RunningSum, start: Array, summed: Array) -> RunningSum:
            return before.add(averaged.astype(start.dtype) * start).add(summed)

        return RobbinsMonroState(
            steps=state.steps + jnp.sum(plan.is_taken, dtype=jnp.int32),
            iterate=jax.tree.map(lambda x, by: RunningSum.of(x).add(by), state.params, moved),
            total=map_sums(total, state.total, state.params, summed),
            averaged_steps=state.averaged_steps + averaged,
            optimizer=state.optimizer,
        )

    def _with_steps_traced(self, name: str = "step_size") -> Self:
        """For a chain of ours, which has no other function of the user's."""
        return eqx.tree_at(lambda x: x.step_size, self, traced_schedule(name, self.step_size))

    def _fields(self, params: PyTree, draws: PyTree) -> PyTree:
        given = self.field
        if not callable(given):
            raise TypeError(f"`field` must be a function of parameters and a draw, got {given!r}.")

        def field(x: PyTree) -> PyTree:
            value = given(params, x)
            shapes = jax.tree.map(jnp.shape, value), jax.tree.map(jnp.shape, params)
            if shapes[0] != shapes[1]:
                raise ValueError(
                    f"`field` must return the shapes of the parameters, {shapes[1]}, "
                    f"for one draw. It returned {shapes[0]}."
                )
            return jax.tree.map(lambda v, p: jnp.asarray(v).astype(p.dtype), value, params)

        return jax.vmap(field)(draws)

    def _scaled(self, mean_field: PyTree, steps: Array) -> PyTree:
        def scale(step_size: optax.ScalarOrSchedule, part: PyTree) -> PyTree:
            size = jnp.asarray(step_size(steps) if callable(step_size) else step_size)
            return jax.tree.map(lambda x: -size.astype(x.dtype) * x, part)

        return jax.tree.map(scale, self.step_size, mean_field, is_leaf=callable)
