"""The nearest point to y with  lower <= x <= upper  and  lows <= members @ x <= highs.

Each row of `members` marks a group, and groups may overlap. With a multiplier m for each group, the
nearest point is clip(y - m @ members, lower, upper). A multiplier is positive only where its group
is at its high limit, and negative only at its low one. These conditions say that m maximises the
dual function, which is concave and piecewise quadratic, in as many variables as there are groups.

Newton's method maximises it, with a search along each step that stops where a multiplier would
change its sign. Once a step has the right piece it lands on the answer, to rounding. That takes a
few steps, each of which costs about groups^2 x entries operations. Nothing is sorted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrisk._core import compiled, stop_gradient

# Only limits that cannot be met take this many steps, and so many more for each group.
_MOST_STEPS, _MORE_STEPS_A_GROUP = 100, 30
# A search along a step ends where this share of the slope is left, or after so many trials.
_SLOPE_LEFT, _MOST_TRIALS = 1e-3, 60
# A group's sum is within its limit if it is off by at most so many roundings.
_ROUNDINGS = 4


class Polytope(NamedTuple):
    """A limit that is not there is infinite."""

    lower: Float[Array, " entries"] | np.ndarray
    upper: Float[Array, " entries"] | np.ndarray
    members: Float[Array, "groups entries"] | np.ndarray
    lows: Float[Array, " groups"] | np.ndarray
    highs: Float[Array, " groups"] | np.ndarray


class _Dual(NamedTuple):
    """An iterate of Newton's method on the dual.

    Attributes:
        shifted: y - multipliers @ members. It is carried along, and not worked out anew, so that a
            y that lies far off leaves no rounding in the answer's sums.
        was_cut: Whether the last step ended where a multiplier reached zero.
    """

    multipliers: Float[Array, " groups"]
    shifted: Float[Array, " entries"]
    was_cut: Bool[Array, ""]


class _ActiveSet(NamedTuple):
    """The groups in a Newton `step`, and those of them that it would move the wrong way."""

    is_active: Bool[Array, " groups"]
    is_wrong: Bool[Array, " groups"]
    step: Float[Array, " groups"]


class _LineSearch(NamedTuple):
    """The `length` to try next. The best one lies between `below` and `above`."""

    trials: Array
    length: Array
    below: Array
    above: Array
    is_done: Array


@compiled
def nearest_point(limits: Polytope, y: Float[Array, " entries"]) -> Float[Array, " entries"]:
    """NaN if the limits cannot all be met. It has derivatives by `y` and by the limits."""
    limits = Polytope(*(jnp.asarray(x, y.dtype) for x in limits))
    is_valid = jnp.all(limits.lower <= limits.upper) & jnp.all(limits.lows <= limits.highs)
    if not len(limits.members):
        return jnp.where(is_valid, jnp.clip(y, limits.lower, limits.upper), jnp.nan)

    detached, eps = stop_gradient(limits), float(jnp.finfo(y.dtype).eps)
    most_steps = _MOST_STEPS + _MORE_STEPS_A_GROUP * len(limits.members)

    def goes_on(state: tuple[Array, _Dual]) -> Array:
        return (state[0] < most_steps) & _is_off(detached, state[1], _ROUNDINGS * eps)

    start = jnp.int32(0), _Dual(jnp.zeros_like(detached.lows), stop_gradient(y), jnp.array(False))
    _, dual = jax.lax.while_loop(goes_on, lambda x: (x[0] + 1, _newton_step(detached, x[1])), start)
    is_valid &= ~_is_off(detached, dual, eps**0.5 / 8) & ~jnp.isnan(dual.shifted).any()
    return jnp.where(is_valid, _with_derivative(limits, y, dual), jnp.nan)


def _point(limits: Polytope, shifted: Array) -> tuple[Array, Bool[Array, " entries"]]:
    """The entries within their bounds, and which of them are free to move."""
    is_free = (shifted > limits.lower) & (shifted < limits.upper)
    bound = jnp.where(shifted <= limits.lower, limits.lower, limits.upper)
    return jnp.where(is_free | jnp.isnan(shifted), shifted, bound), is_free


def _excess(limits: Polytope, multipliers: Array, x: Array) -> Array:
    """The gradient of the dual: each group's sum, less the limit that it is held to or breaks."""
    sums = _dot(limits.members, x)
    within = jnp.clip(sums, limits.lows, limits.highs)
    return sums - jnp.select(
        [multipliers > 0, multipliers < 0], [limits.highs, limits.lows], within
    )


def _is_off(limits: Polytope, dual: _Dual, tolerance: float) -> Array:
    x = _point(limits, dual.shifted)[0]
    return jnp.any(jnp.abs(_excess(limits, dual.multipliers, x)) > tolerance * _sizes(limits, x))


def _sizes(limits: Polytope, x: Array) -> Array:
    """What the rounding of each group's sum is in proportion to."""
    return _dot(limits.members, jnp.abs(x)) + jnp.abs(x).max()


def _solve(limits: Polytope, is_free: Array, is_active: Array, excess: Array) -> Array:
    """The change of the active multipliers that takes `excess` off their groups."""
    rows = jnp.where(is_active[:, None] & is_free[None], limits.members, 0)
    shared = _dot(rows, rows.T)
    # Groups may add up to another, or have no free entry. A ridge then gives a long step, which
    # the search along it cuts short.
    ridge = float(jnp.finfo(rows.dtype).eps) ** 0.75 * jnp.maximum(jnp.diag(shared), 1)
    return jnp.linalg.solve(shared + jnp.diag(ridge), jnp.where(is_active, excess, 0))


def _newton_step(limits: Polytope, dual: _Dual) -> _Dual:
    multipliers, shifted, was_cut = dual
    x, is_free = _point(limits, shifted)
    excess, has_sign = _excess(limits, multipliers, x), limits.lows < limits.highs

    # A multiplier may leave zero only to the side of the limit that is broken. Those that the step
    # would move to the other side stay at zero, and the step is worked out again without them.
    def without_wrong(last: _ActiveSet) -> _ActiveSet:
        is_active = last.is_active & ~last.is_wrong
        step = _solve(limits, is_free, is_active, excess)
        is_wrong = has_sign & (multipliers == 0) & (jnp.sign(step) * jnp.sign(excess) < 0)
        return _ActiveSet(is_active, is_active & is_wrong, step)

    # No group joins after a step that was cut short, or two might take turns without end.
    is_active = (multipliers != 0) | ((excess != 0) & ~was_cut) | ~has_sign
    # An infinite step stands for one that is not worked out yet.
    first = _ActiveSet(is_active, jnp.zeros_like(is_active), jnp.full_like(excess, jnp.inf))
    step = jax.lax.while_loop(
        lambda x: x.is_wrong.any() | (x.step[0] == jnp.inf), without_wrong, first
    ).step

    to_zero = jnp.where(has_sign & (step * jnp.sign(multipliers) < 0), -multipliers / step, jnp.inf)
    move = _dot(step, limits.members)
    length = _best_length(limits, shifted, move, step, excess, to_zero.min())
    is_cut = to_zero <= length
    moved = jnp.where(is_cut, 0, multipliers + length * step)
    return _Dual(moved, shifted - length * move, is_cut.any())


def _best_length(
    limits: Polytope, shifted: Array, move: Array, step: Array, excess: Array, longest: Array
) -> Array:
    """Where the dual stops rising along a step, up to `longest`.

    Its slope falls in straight pieces. Newton's method finds the root, and bisection guards it.
    """
    x, size = _point(limits, shifted)[0], jnp.abs(step).max()
    # In units of the step, the slope is of the size of the entries, and not of their squares.
    way, first_slope = move / size, _dot(step / size, excess)
    rounding = (
        _ROUNDINGS / 2 * jnp.finfo(x.dtype).eps * _dot(jnp.abs(step / size), _sizes(limits, x))
    )

    def trial(state: _LineSearch) -> _LineSearch:
        count, length, below, above, _ = state
        moved, is_free = _point(limits, shifted - length * move)
        slope = first_slope + _dot(way, moved - x)
        is_done = jnp.abs(slope) <= _SLOPE_LEFT * first_slope + rounding
        is_done |= (slope > 0) & (length >= longest)
        below, above = jnp.where(slope > 0, length, below), jnp.where(slope > 0, above, length)
        root = length + slope / jnp.sum(jnp.where(is_free, way * move, 0))
        guarded = jnp.where(above < jnp.inf, (below + above) / 2, 8 * length)
        new = jnp.minimum(jnp.where((root > below) & (root < above), root, guarded), longest)
        # The slope stays positive without end only if the limits cannot be met.
        is_done |= (above - below <= _SLOPE_LEFT**2 * length) | ~jnp.isfinite(new * size)
        return _LineSearch(count + 1, jnp.where(is_done, length, new), below, above, is_done)

    zero, is_level = jnp.zeros_like(longest), ~(first_slope > 0)
    start = _LineSearch(jnp.int32(0), jnp.minimum(longest, 1), zero, zero + jnp.inf, is_level)
    return jax.lax.while_loop(lambda x: (x.trials < _MOST_TRIALS) & ~x.is_done, trial, start).length


def _with_derivative(limits: Polytope, y: Array, dual: _Dual) -> Array:
    """The nearest point. Its free entries follow `y`, and hold active groups at their limits."""
    x, is_free = _point(limits, dual.shifted + (y - stop_gradient(y)))
    is_active = (dual.multipliers != 0) | (limits.lows == limits.highs)
    excess = _dot(limits.members, x) - jnp.where(dual.multipliers > 0, limits.highs, limits.lows)
    excess = jnp.where(is_active, excess, 0)
    change = _solve(stop_gradient(limits), is_free, is_active, excess - stop_gradient(excess))
    return x - jnp.where(is_free, _dot(change, limits.members), 0)


def _dot(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    return jnp.matmul(left, right, precision="highest")
