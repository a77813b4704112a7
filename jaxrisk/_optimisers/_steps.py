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

# The sizes and thresholds in this file are heuristics. Parameters and losses may be in any units.
_MOMENTUM = 0.9
# In units of the step that is best for one batch.
_LONGEST_STEP = 2.5
# At their full size, steps remember the size of a gradient for about so many of them.
_MEMORY = 16
# A first trust radius suits a logit or a logarithm. In other units it grows with its parameter.
_FIRST_RADIUS, _WIDER, _NARROWER = 0.2, 1.5, 0.5
# A gradient is steady if its recent size, of which the last batch makes up this share, lies between
# these multiples of its scale. One that is all noise passes nine times in ten.
_RECENT_SHARE, _STEADY = 0.3, (0.55, 1.5)
# A radius of less than this share of its parameter would be lost in rounding.
_LEAST_SHARE = 1e-4
# The step size follows the share of the promised fall that a trial step has `kept`. Between these
# shares a batch's noise may be the cause, so the size moves only by this power of its factor.
_USUALLY_KEPT, _DAMPING = (-1, 0.9), 0.1
# The least and the greatest factor on the size in one step.
_FACTORS = (0.1, 4)
# A trial that keeps less than this has overshot so far that the parameters stay where they are.
_OVERSHOT = -3
# A step is stuck if, before its projection, it is this many times as long as the parameters.
_STUCK = 30
# Adam's first step for a network, as a share of a typical weight, or of 1 if that is more.
_ADAM_STEP = 0.02


class BatchMerit(NamedTuple):
    """The merit on one batch: its `value` and `gradient` here, and `at` any other parameters."""

    value: Array
    gradient: PyTree
    at: Callable[[PyTree], Array]
    # A change of the merit that matters.
    unit: Array


class TunedState(NamedTuple):
    """`scales` and `recent` are root mean square gradients. `radii` bound the typical steps."""

    params: PyTree
    momentum: PyTree
    scales: PyTree
    recent: PyTree
    radii: PyTree
    size: Array
    steps: Array


class TunedSteps(NamedTuple):
    """Gradient steps with momentum, whose size follows the curvature of each batch.

    Each batch is tried at the end of a plain step. The size is kept where the merit falls half as
    far as the gradient promised, as it does at the bottom of a parabola.

    With no `projection`, each parameter's step is divided by its mean square gradient, so that
    units do not matter. One with a small gradient would then leap to where a softmax or an
    exponential is flat, and never return. So each has a trust radius. While that holds it back, the
    radius widens if the gradient keeps its size, and narrows if not.
    """

    projection: Callable[[PyTree], PyTree] | None

    def init(self, params: PyTree) -> TunedState:
        zeros, zero = jax.tree.map(jnp.zeros_like, params), jnp.zeros((), float)
        radii = jax.tree.map(lambda x: _FIRST_RADIUS + _LEAST_SHARE * jnp.abs(x), params)
        return TunedState(params, zeros, zeros, zeros, radii, zero, zero)

    def restart(self, state: TunedState, params: PyTree) -> TunedState:
        """From other parameters. Only the radii are kept, as shares of their parameters."""
        radii = jax.tree.map(
            lambda radius, old, new: radius * (_widest_radius(new) / _widest_radius(old)),
            state.radii, state.params, params,
        )  # fmt: skip
        return self.init(params)._replace(radii=radii)

    def reach(self, state: TunedState) -> PyTree:
        """How far each parameter moves before its gradient changes much; or else infinity."""

        def reach(x: Array, scale: Array, radius: Array) -> Array:
            is_bounded = (scale > 0) & (state.size.astype(scale.dtype) >= radius * scale)
            # A radius that is near its widest has met no change of the gradient.
            is_bounded &= radius < _widest_radius(x) * _NARROWER**2
            return jnp.where(is_bounded, jnp.maximum(radius / _FIRST_RADIUS, 1), jnp.inf)

        return jax.tree.map(reach, state.params, state.scales, state.radii)

    def move(self, state: TunedState, merit: BatchMerit, rate: Array) -> TunedState:
        """One step down the merit, at the share `rate` of the full size."""
        params, gradient, count = state.params, merit.gradient, state.steps + 1
        scales, recent, radii = state.scales, state.recent, state.radii
        if self.projection is None:
            scales = _root_mean_square(scales, gradient, jnp.maximum(1 / count, rate / _MEMORY))
            recent = _root_mean_square(recent, gradient, jnp.maximum(1 / count, _RECENT_SHARE))

        def scaled(gradient: PyTree) -> PyTree:
            if self.projection is not None:
                return gradient
            return jax.tree.map(lambda g, s: jnp.where(s > 0, g / s, 0), gradient, scales)

        # The first size is the one at which the gradient promises a fall of one unit.
        first = merit.unit / _dot(scaled(gradient), scaled(gradient))
        size = jnp.where(state.size > 0, state.size, jnp.where(jnp.isfinite(first), first, 0))
        lengths = jax.tree.map(lambda x: size.astype(x.dtype), params)
        if self.projection is None:
            lengths = jax.tree.map(lambda x, s, r: jnp.fmin(x / s, r), lengths, scales, radii)
            radii = jax.tree.map(
                functools.partial(_next_radius, rate, count), radii, lengths, scaled(recent), params
            )
            # A size at which every parameter is held back has nothing to gain from growing.
            size = jnp.minimum(size, 2 * _largest(jax.tree.map(jnp.multiply, radii, scales)))

        def downhill(gradient: PyTree) -> PyTree:
            return jax.tree.map(jnp.multiply, lengths, scaled(gradient))

        def stepped(share: Array, gradient: PyTree) -> PyTree:
            moved = jax.tree.map(lambda x, d: x - _times(share, d), params, downhill(gradient))
            return moved if self.projection is None else self.projection(moved)

        trial = stepped(jnp.ones(()), gradient)
        step = jax.tree.map(jnp.subtract, trial, params)
        promised, fallen = -_dot(gradient, step), merit.value - merit.at(trial)

        # A fall that rounding would hide says nothing against the size.
        is_seen = promised > 64 * jnp.finfo(size.dtype).eps * (jnp.abs(merit.value) + merit.unit)
        kept = jnp.where(is_seen, fallen / promised, 1)
        kept = jnp.where(jnp.isnan(fallen), -jnp.inf, kept)
        # On a parabola, this factor would bring the trial to the bottom.
        factor = jnp.clip(0.5 / jnp.maximum(1 - kept, 1e-3), *_FACTORS)
        is_usual = (kept > _USUALLY_KEPT[0]) & (kept < _USUALLY_KEPT[1])
        factor = jnp.where(is_usual, factor**_DAMPING, factor)
        # Against a bound a longer step would change nothing, but for the digits that it loses.
        is_stuck = _length(downhill(gradient)) > _STUCK * (_length(params) + _length(step))
        factor = jnp.where(is_stuck, jnp.minimum(factor, 0.9), factor)

        momentum = jax.tree.map(
            lambda m, g: _MOMENTUM * m + (1 - _MOMENTUM) * g, state.momentum, gradient
        )
        moves = kept > _OVERSHOT
        momentum = jax.tree.map(
            functools.partial(jnp.where, moves),
            momentum,
            jax.tree.map(lambda m: m / 2, state.momentum),
        )
        moved = stepped(jnp.where(moves, _LONGEST_STEP * rate, 0), momentum)
        if self.projection is not None:
            # A projection that divides by a sum may give NaN after a long step.
            is_lost = jnp.isnan(_length(moved)) & jnp.isfinite(_length(momentum))
            moved = jax.tree.map(functools.partial(jnp.where, is_lost), params, moved)
        return TunedState(
            moved, momentum, scales, recent, radii, jnp.clip(size * factor, 0, 1e30), count
        )


def _root_mean_square(old: PyTree, new: PyTree, share: Array) -> PyTree:
    """With `new` as that `share` of the mean. It squares nothing, and so does not overflow."""
    kept, added = jnp.sqrt(1 - share), jnp.sqrt(share)
    return jax.tree.map(lambda a, b: jnp.hypot(_times(kept, a), _times(added, b)), old, new)


def _next_radius(
    rate: Array, count: Array, radius: Array, length: Array, recent: Array, x: Array
) -> Array:
    """`length` is that of a typical step, and `recent` is in units of the gradient's scale."""
    is_steady = (recent > _STEADY[0]) & (recent < _STEADY[1])
    # After only a few steps, any gradient looks steady.
    wider = jnp.where(count > _MEMORY / 2, _WIDER, 1)
    factor = (jnp.where(is_steady, wider, _NARROWER) ** rate).astype(radius.dtype)
    radius = jnp.where((length >= radius) & (recent > 0), radius * factor, radius)
    return jnp.clip(radius, _LEAST_SHARE * jnp.abs(x), _widest_radius(x))


def _widest_radius(x: Array) -> Array:
    return _FIRST_RADIUS * jnp.maximum(jnp.abs(x), 1)


class OptaxSteps(NamedTuple):
    """The steps of an Optax optimiser. They never restart, since its schedule is the user's."""

    chain: RobbinsMonro

    def init(self, params: PyTree) -> Any:
        return self.chain.init(params)

    def reach(self, state: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), state.params)

    def move(self, state: PyTree, merit: BatchMerit, rate: Array) -> Any:
        value = merit.value.astype(jax.tree.leaves(state.params)[0].dtype)
        return self.chain.move(state, merit.gradient, value)


def adam_for(params: PyTree, steps: Array) -> optax.GradientTransformation:
    """Adam with a cosine decay over so many `steps`, which is the default for a network."""
    typical = _length(params) / math.sqrt(sum(x.size for x in jax.tree.leaves(params)))

    def step_size(count: Any) -> Array:
        decay = (1 + jnp.cos(jnp.pi * count.astype(float) / steps.astype(float))) / 2
        return _ADAM_STEP * jnp.maximum(typical, 1) * decay

    # Adam's own guard against zero would stall it on losses in small units.
    return optax.adam(step_size, eps=1e-30)


def _times(factor: Array, x: Array) -> Array:
    return factor.astype(x.dtype) * x


def _dot(a: PyTree, b: PyTree) -> Array:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return functools.reduce(jnp.add, (jnp.sum(x * y).astype(float) for x, y in pairs))


def _largest(tree: PyTree) -> Array:
    return jnp.stack([x.max(initial=0).astype(float) for x in jax.tree.leaves(tree)]).max()


def _length(tree: PyTree) -> Array:
    return jnp.sqrt(_dot(tree, tree))
