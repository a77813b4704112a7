"""Loss functions: what a vector of losses, net of the cash allocated, costs the system."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrisk._core import as_floats, as_positive, is_traced

# Up to so many members, a sum over them is written as additions. The figure is a judgement.
_FEW_MEMBERS = 12
# The exponential of this, about 1e26, is still finite in float32.
_SAFE_EXPONENT = 60


class LossFunction(eqx.Module):
    """An increasing convex function of the members' net losses.

    Its private methods take a batch with a row for each member and a column for each draw. A
    gradient may jump, and automatic differentiation misses the curvature that a jump adds to the
    mean. So second derivatives are differences over `width` to each side, one for each member.
    """

    _is_smooth: ClassVar[bool] = False

    def __call__(self, x: Any) -> Array:
        """The value at one vector of net losses."""
        x = as_floats("x", x).reshape(-1, 1)
        return self._for(len(x), x.dtype)._values(x)[0]

    def _for(self, members: int, dtype: jnp.dtype) -> Self:
        """Ready for draws of this size and type, with every number in it a pytree leaf."""
        return jax.tree.map(lambda parameter: jnp.asarray(parameter, dtype), self)

    def _values(self, x: Array) -> Array:
        raise NotImplementedError

    def _gradients(self, x: Array) -> Array:
        return jax.grad(lambda x: self._values(x).sum())(x)

    def _slopes(self, x: Array, width: Array) -> Array:
        """The gradients with their jumps spread out, so that they can be differentiated."""
        raise NotImplementedError

    def _curvature(self, x: Array, width: Array, counted: Array) -> Array:
        """The sum of the Hessians over the draws, each times its entry of `counted`."""
        raise NotImplementedError

    def _curvature_draws(self, members: int, size: int) -> int:
        """How many draws of a batch are worth the cost of their Hessians."""
        return size


class ExponentialLoss(LossFunction):
    """l(x) = (sum_i exp(b x_i) + a exp(b sum_i x_i) - a - d) / (1 + a), for d members.

    Here a >= 0 is the `systemic_weight` and b > 0 the `risk_aversion`, in inverse units of loss.
    With one member the shortfall risk is the entropic risk, log E[exp(b X)] / b.

    Attributes:
        systemic_weight: The weight a of the term for the system as a whole.
        risk_aversion: The rate b at which a loss is penalised.

    >>> print(f"{systemic.ExponentialLoss(1.0, 1.0)([1.0, -1.0]):.4f}")
    0.5431
    """

    systemic_weight: Array
    risk_aversion: Array
    _is_smooth: ClassVar[bool] = True

    def __init__(self, systemic_weight: Any = 1.0, risk_aversion: Any = 1.0) -> None:
        self.systemic_weight = as_parameter("systemic_weight", systemic_weight, or_zero=True)
        self.risk_aversion = as_parameter("risk_aversion", risk_aversion)

    def _values(self, x: Array) -> Array:
        own, joint = self._terms(_expm1, x)
        return over_members(own) + joint

    def _gradients(self, x: Array) -> Array:
        own, joint = self._terms(jnp.exp, x)
        return self.risk_aversion * (own + joint[None])

    def _slopes(self, x: Array, width: Array) -> Array:
        return self._gradients(x)

    def _curvature(self, x: Array, width: Array, counted: Array) -> Array:
        own, joint = self._terms(jnp.exp, x)
        return self.risk_aversion**2 * (jnp.diag(matmul(own, counted)) + matmul(joint, counted))

    def _terms(self, of: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        weight, exponent = self.systemic_weight, self.risk_aversion * over_members(x)
        # With no weight the joint term must not overflow, since 0 x inf is NaN.
        exponent = jnp.where(weight > 0, exponent, jnp.minimum(exponent, _SAFE_EXPONENT))
        return of(self.risk_aversion * x) / (1 + weight), of(exponent) * (weight / (1 + weight))


class QuadraticLoss(LossFunction):
    """l(x) = sum_i x_i + (sum_i (x_i+)^2 / 2 + a sum_(i<j) x_i+ x_j+) / s.

    Here a is the `systemic_weight`, from 0 to 1: beyond 1 the function is not convex. The `scale` s
    is an amount of money: the net loss at which a member's next unit of loss counts double. In
    another currency unit the allocation is the same only if the scale is converted too.

    Attributes:
        systemic_weight: The weight a of the terms for pairs of members.
        scale: The amount s, in units of loss.

    >>> float(systemic.QuadraticLoss(0.5)([1.0, 2.0, -1.0]))
    5.5
    """

    systemic_weight: Array
    scale: Array | float = 1.0

    def __init__(self, systemic_weight: Any = 1.0, scale: Any = 1.0) -> None:
        self.systemic_weight = as_share("systemic_weight", systemic_weight)
        self.scale = as_parameter("scale", scale)

    def _values(self, x: Array) -> Array:
        own, joint = ((1 - self.systemic_weight) / self.scale, self.systemic_weight / self.scale)
        excess = jax.nn.relu(x)
        return over_members(x + own / 2 * excess**2) + joint / 2 * over_members(excess) ** 2

    def _gradients(self, x: Array) -> Array:
        return self._gradients_with(x, (x > 0).astype(x.dtype))

    def _slopes(self, x: Array, width: Array) -> Array:
        return self._gradients_with(x, jnp.clip(0.5 + x / (2 * width[:, None]), 0, 1))

    def _curvature(self, x: Array, width: Array, counted: Array) -> Array:
        weight, short = self.systemic_weight, (x > 0).astype(x.dtype)
        at_kink = jnp.where(jnp.abs(x) < width[:, None], _others(x) / (2 * width[:, None]), 0)
        together = matmul(short * counted[None], short.T)
        own = (1 - weight) * jnp.diag(together) + weight * matmul(at_kink, counted)
        return (weight * together + jnp.diag(own)) / self.scale

    def _gradients_with(self, x: Array, short: Array) -> Array:
        return 1 + (jax.nn.relu(x) + self.systemic_weight * short * _others(x)) * (1 / self.scale)


def _expm1(x: Array) -> Array:
    """From the `exp` that the gradient needs anyway. XLA's own takes twice as long as that."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    near = jnp.clip(x, -0.5, 0.5)
    series = functools.reduce(lambda rest, k: 1 + rest * near * (1 / k), range(8, 1, -1), 1.0)
    return jnp.where(jnp.abs(x) < 0.5, near * series, jnp.exp(x) - 1)


def _others(x: Array) -> Array:
    excess = jax.nn.relu(x)
    return over_members(excess)[None] - excess


def over_members(x: Array) -> Array:
    """The sum of the rows. XLA fuses a few additions, and is slow at a sum over an axis."""
    if len(x) <= _FEW_MEMBERS:
        return functools.reduce(jnp.add, x)
    return matmul(jnp.ones(len(x), x.dtype), x)


def matmul(left: Array, right: Array) -> Array:
    """In full precision, which an accelerator's products do not have by default."""
    return jnp.matmul(left, right, precision="highest")


def as_parameter(name: str, value: Any, *, or_zero: bool = False) -> Array:
    """One positive number. A traced one that is not becomes NaN, which the run then reports."""
    number = as_positive(name, value, or_zero=or_zero).astype(float)
    if number.ndim != 0:
        raise ValueError(
            f"`{name}` must be one number, got shape {number.shape}. To try several, use "
            "`jax.vmap`; to give each member its own, write the loss function yourself."
        )
    if is_traced(value):
        return jnp.where(number >= 0 if or_zero else number > 0, number, jnp.nan)
    if not np.isfinite(value):
        raise ValueError(f"`{name}` must be finite, got {value}.")
    return number


def as_share(name: str, value: Any) -> Array:
    """One number from 0 to 1. A traced one that is not becomes NaN."""
    number = as_parameter(name, value, or_zero=True)
    if is_traced(value):
        return jnp.where(number <= 1, number, jnp.nan)
    if np.asarray(value) > 1:
        raise ValueError(
            f"`{name}` must be from 0 to 1, or the loss function is not convex; got {value}."
        )
    return number
