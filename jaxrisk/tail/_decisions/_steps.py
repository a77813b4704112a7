"""How a search moves: by a step size that it finds for itself, or by an Optax optimiser."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jaxrisk.sa import RobbinsMonro

_MOMENTUM = 0.9
# In units of the step that is best for one batch.
_LONGEST_STEP = 2.5


class Slope(NamedTuple):
    """The merit on one batch: its `value` and `gradient` here, and `at` any other parameters."""

    value: Array
    gradient: PyTree
    at: Callable[[PyTree], Array]
    # A change of the merit that matters.
    unit: Array


class TunedState(NamedTuple):
    params: PyTree
    momentum: PyTree
    squares: PyTree
    size: Array
    steps: Array


class TunedSteps(NamedTuple):
    """Gradient steps with momentum, whose size follows the curvature of each batch.

    Each batch is tried at the end of a plain step. The size is kept where the merit falls half as
    far as the gradient promised, as it does at the bottom of a parabola. With no `projection`,
    each parameter's step is divided by its mean square gradient, so their units do not matter.
    """

    projection: Callable[[PyTree], PyTree] | None

    def init(self, params: PyTree) -> TunedState:
        zeros, zero = jax.tree.map(jnp.zeros_like, params), jnp.zeros((), float)
        return TunedState(params, zeros, zeros, zero, zero)

    def move(self, state: TunedState, slope: Slope, rate: Array) -> TunedState:
        params, gradient, count = state.params, slope.gradient, state.steps + 1
        squares = state.squares
        if self.projection is None:
            # As roots, which do not overflow.
            old, new = jnp.sqrt(1 - 1 / count), jnp.sqrt(1 / count)
            squares = jax.tree.map(
                lambda s, g: jnp.hypot(_times(old, s), _times(new, g)), squares, gradient
            )

        def direction(gradient: PyTree) -> PyTree:
            if self.projection is not None:
                return gradient
            return jax.tree.map(lambda g, s: jnp.where(s > 0, g / s / s, 0), gradient, squares)

        def stepped(size: Array, direction: PyTree) -> PyTree:
            moved = jax.tree.map(lambda x, d: x - _times(size, d), params, direction)
            return moved if self.projection is None else self.projection(moved)

        downhill = direction(gradient)
        first = slope.unit / _dot(gradient, downhill)
        size = jnp.where(state.size > 0, state.size, jnp.where(jnp.isfinite(first), first, 0))
        trial = stepped(size, downhill)
        step = jax.tree.map(jnp.subtract, trial, params)
        promised, fallen = -_dot(gradient, step), slope.value - slope.at(trial)

        is_seen = promised > 64 * jnp.finfo(size.dtype).eps * (jnp.abs(slope.value) + slope.unit)
        kept = jnp.where(is_seen, fallen / promised, 1)
        kept = jnp.where(jnp.isnan(fallen), -jnp.inf, kept)
        factor = jnp.clip(0.5 / jnp.maximum(1 - kept, 1e-3), 0.1, 4)
        factor = jnp.where((kept > -1) & (kept < 0.9), factor**0.1, factor)
        # Against a bound a longer step would change nothing, but for the digits that it loses.
        is_stuck = size * _length(downhill) > 30 * (_length(params) + _length(step))
        factor = jnp.where(is_stuck, jnp.minimum(factor, 0.9), factor)

        momentum = jax.tree.map(
            lambda m, g: _MOMENTUM * m + (1 - _MOMENTUM) * g, state.momentum, gradient
        )
        # A size that has just proved far too large is not used.
        moves = kept > -3
        momentum = jax.tree.map(
            functools.partial(jnp.where, moves),
            momentum,
            jax.tree.map(lambda m: m / 2, state.momentum),
        )
        length = jnp.where(moves, _LONGEST_STEP * rate * size, 0)
        size = jnp.clip(size * factor, 0, 1e30)
        return TunedState(stepped(length, direction(momentum)), momentum, squares, size, count)


class OptaxSteps(NamedTuple):
    chain: RobbinsMonro

    def init(self, params: PyTree) -> Any:
        return self.chain.init(params)

    def move(self, state: Any, slope: Slope, rate: Array) -> Any:
        value = slope.value.astype(jax.tree.leaves(state.params)[0].dtype)
        return self.chain.move(state, slope.gradient, value)


def adam_for(params: PyTree, steps: Array) -> optax.GradientTransformation:
    """For a network, with a cosine decay."""
    typical = _length(params) / math.sqrt(sum(x.size for x in jax.tree.leaves(params)))

    def step_size(count: Any) -> Array:
        decay = (1 + jnp.cos(jnp.pi * count.astype(float) / steps.astype(float))) / 2
        return 0.02 * jnp.maximum(typical, 1) * decay

    # Adam's own guard against zero would stall it on losses in small units.
    return optax.adam(step_size, eps=1e-30)


def _times(factor: Array, x: Array) -> Array:
    return factor.astype(x.dtype) * x


def _dot(a: PyTree, b: PyTree) -> Array:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return functools.reduce(jnp.add, (jnp.sum(x * y).astype(float) for x, y in pairs))


def _length(tree: PyTree) -> Array:
    return jnp.sqrt(_dot(tree, tree))
