"""Loss functions made from the user's own: of one loss, or of the whole vector."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxrisk._core import ScalarLike, Traced, rematerialised, trace_afresh
from jaxrisk.systemic._losses import LossFunction, as_share, matmul, over_members

# A Hessian by differences costs two gradients a member. Past this many, draws are thinned.
_MEMBERS_AT_FULL_COST = 8

Entrywise = Callable[[Array], Array]


class _Construction(LossFunction):
    """joint h(sum_i x_i) + own sum_i h(x_i), for a univariate loss function h."""

    function: Callable[[Array], ArrayLike]

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"`function` must be a function of one loss, got {self.function!r}. "
                "Try `jnp.expm1`."
            )

    def _shares(self) -> tuple[Array | float | None, Array | float | None]:
        """The factors of the joint term and of the members' own. None leaves a term out."""
        raise NotImplementedError

    def _for(self, members: int, dtype: jnp.dtype) -> Self:
        traced = _traced_scalar("function", self.function, (), dtype)
        return eqx.tree_at(lambda loss: loss.function, self, traced)

    def _values(self, x: Array) -> Array:
        joint, own = self._terms(self._value, self._value, x)
        return joint + over_members(own)

    def _slopes(self, x: Array, width: Array) -> Array:
        joint, own = self._differences(self._value, x, width)
        return joint[None] + own

    def _curvature(self, x: Array, width: Array, counted: Array) -> Array:
        slope = jax.grad(lambda x: self._value(x).sum())
        joint, own = self._differences(slope, x, width)
        return matmul(joint, counted) + jnp.diag(matmul(own, counted))

    def _value(self, x: Array) -> Array:
        return jnp.vectorize(self.function)(x)

    def _differences(self, of: Entrywise, x: Array, width: Array) -> tuple[Array, Array]:
        def over(width: Array) -> Entrywise:
            return lambda x: (of(x + width) - of(x - width)) / (2 * width)

        return self._terms(over(jnp.linalg.norm(width)), over(width[:, None]), x)

    def _terms(self, of_sum: Entrywise, of_each: Entrywise, x: Array) -> tuple[Array, Array]:
        def term(share: Array | float | None, of: Entrywise, x: Array) -> Array:
            return jnp.zeros_like(x) if share is None else jnp.asarray(share, x.dtype) * of(x)

        joint, own = self._shares()
        return term(joint, of_sum, over_members(x)), term(own, of_each, x)


class LossOfSum(_Construction):
    """l(x) = h(sum_i x_i), with h the `function`: construction (C1) of Kaakai et al. (2024).

    It fixes the total but not the allocation, so with several members the status is `NOT_UNIQUE`.

    Attributes:
        function: The function h of one number.

    >>> float(systemic.LossOfSum(lambda x: x + jax.nn.relu(x) ** 2)([3.0, -1.0]))
    6.0
    """

    def _shares(self) -> tuple[float, None]:
        return 1.0, None


class SumOfLosses(_Construction):
    """l(x) = sum_i h(x_i), with h the `function`: construction (C2). It ignores dependence.

    Attributes:
        function: The function h of one number.

    >>> float(systemic.SumOfLosses(lambda x: x + jax.nn.relu(x) ** 2)([3.0, -1.0]))
    11.0
    """

    def _shares(self) -> tuple[None, float]:
        return None, 1.0


class MixedLoss(_Construction):
    """l(x) = a h(sum_i x_i) + (1 - a) sum_i h(x_i): construction (C3).

    Here h is the `function`: increasing, convex and negative somewhere. The `systemic_weight` a
    is from 0 to 1.

    Attributes:
        function: The function h of one number.
        systemic_weight: The weight a of the term for the system as a whole.

    >>> float(systemic.MixedLoss(lambda x: x + jax.nn.relu(x) ** 2, 0.25)([1.0, -2.0]))
    -0.25
    """

    systemic_weight: Array

    def __init__(
        self, function: Callable[[Array], ArrayLike], systemic_weight: ScalarLike = 0.5
    ) -> None:
        self.function = function
        self.systemic_weight = as_share("systemic_weight", systemic_weight)

    def _shares(self) -> tuple[Array, Array]:
        return self.systemic_weight, 1 - self.systemic_weight


class _AnyLoss(LossFunction):
    """A traced function of the whole vector, of which nothing more is known."""

    function: Traced

    def _values(self, x: Array) -> Array:
        return jax.vmap(self.function, 1)(x)

    def _slopes(self, x: Array, width: Array) -> Array:
        return _along_each_member(self._values, x, width)

    def _curvature(self, x: Array, width: Array, counted: Array) -> Array:
        return _along_each_member(lambda x: matmul(self._gradients(x), counted), x, width).T

    def _curvature_draws(self, members: int, size: int) -> int:
        return max(1, size * _MEMBERS_AT_FULL_COST // max(members, _MEMBERS_AT_FULL_COST))


def _along_each_member(function: Callable[[Array], Array], x: Array, width: Array) -> Array:
    # In reverse mode the checkpoint keeps one batch, and not one for each member.
    @rematerialised
    def difference(move: Array) -> Array:
        return function(x + move[:, None]) - function(x - move[:, None])

    return jax.lax.map(difference, jnp.diag(width)) / (2 * width[:, None])


def check_loss_function(loss_function: Any) -> None:
    if isinstance(loss_function, type) or not callable(loss_function):
        raise TypeError(
            f"`loss_function` must be a function of the vector of net losses, got "
            f"{loss_function!r}. Try `systemic.ExponentialLoss(1.0, 1.0)`."
        )


def prepared(loss_function: Any, members: int, dtype: jnp.dtype) -> LossFunction:
    """`loss_function` as it is just now, for so many members, with a way to find its curvature."""
    # A user's subclass may be called in another way than the class that it extends.
    is_ours = type(loss_function).__module__.startswith("jaxrisk.")
    if is_ours and isinstance(loss_function, LossFunction):
        return loss_function._for(members, dtype)
    return _AnyLoss(_traced_scalar("loss_function", loss_function, (members,), dtype))


def _traced_scalar(
    name: str, function: Callable[[Array], ArrayLike], shape: tuple[int, ...], dtype: jnp.dtype
) -> Traced:
    def scalar(x: Array) -> Array:
        value = jnp.asarray(function(x))
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(
                f"`{name}` must return one float for an argument of shape {shape}, got "
                f"{value.dtype} of shape {value.shape}. To add up a function of each member's "
                "loss, use `systemic.SumOfLosses`."
            )
        return value.reshape(()).astype(dtype)

    return trace_afresh(name, scalar, jax.ShapeDtypeStruct(shape, dtype))
