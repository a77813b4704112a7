"""Ways to stop or refuse a derivative, and to attach one that was summed over a stream of draws.

A run keeps none of its draws, so JAX cannot differentiate through it. The estimator sums the
Jacobian itself, and `with_jacobian` attaches that to the figure. Where no rule is known, a
derivative must raise and not come out as zero: `without_derivative` and `tied_to` see to that.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrisk._core._jax import holds_reverse_rule

T = TypeVar("T")

SECOND_ORDER = (
    "jaxrisk has no second derivatives of this figure: those of the draws miss terms from the edge "
    "of the tail and from kinks. Take finite differences of the gradient, with the same key."
)


def stop_gradient(tree: PyTree) -> PyTree:
    """`jax.lax.stop_gradient` for a pytree, some of whose leaves may not be arrays."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)


def without_derivative(tree: PyTree, message: str) -> PyTree:
    """`tree`; but to differentiate it raises `message`."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(_refusing(floats, message), rest)


@eqx.filter_custom_jvp
def _refusing(floats: PyTree, message: str) -> PyTree:
    return floats


@_refusing.def_jvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> Any:
    raise NotImplementedError(primals[1])


def tied_to(inputs: PyTree, value: Array, message: str = SECOND_ORDER) -> Array:
    """`value`; but if JAX goes on to differentiate it by `inputs`, that raises `message`.

    Reverse mode through a `scan` drops every `custom_jvp` that a first derivative has left in the
    loop, `without_derivative` among them. A second derivative would then be silently wrong. JAX
    keeps the operator of a `custom_linear_solve` whole, and uses it only for derivatives, so the
    refusal is put there. The "solution" is the constant 1, and costs nothing.
    """
    floats = [
        x
        for x in jax.tree.leaves(inputs)
        if eqx.is_array(x) and jnp.issubdtype(x.dtype, jnp.floating)
    ]
    firsts = (jnp.ravel(x)[:1].sum().astype(value.dtype) for x in floats)
    anchor = sum(firsts, jnp.zeros((), value.dtype))
    return value * jax.lax.custom_linear_solve(
        lambda x: x * _refusing(anchor, message),
        jnp.ones_like(anchor),
        lambda _, one: one,
        symmetric=True,
    )


@jax.custom_jvp
def first_order_only(value: Array) -> Array:
    """`value` with its first derivatives. To take a second one raises `SECOND_ORDER`.

    It is for a figure that was given its derivative by adding a term that is linear in the losses,
    whose second derivative would be a silent zero.
    """
    return value


@first_order_only.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    guarded = without_derivative(primals[0], SECOND_ORDER)
    return first_order_only(primals[0]), tied_to(guarded, tangents[0])


def with_jacobian(value: Array, inputs: PyTree, jacobian: Callable[..., PyTree]) -> Array:
    """`value`, with the derivative by `inputs` that `jacobian(moving, fixed)` works out.

    `moving` and `fixed` are the two halves of `inputs`. The Jacobian is shaped like `moving`, with
    the axes of `value` in front. It must be a pytree, such as an `eqx.Partial`, not a closure.
    """
    return _linearised(inputs, stop_gradient(value), stop_gradient(jacobian))


@eqx.filter_custom_jvp
def _linearised(inputs: PyTree, value: Array, jacobian: Callable[..., PyTree]) -> Array:
    return value


@_linearised.def_jvp
def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    inputs, value, jacobian = primals
    moves = jax.tree.map(lambda _, d: d is not None, inputs, tangents[0])
    inputs = without_derivative(inputs, SECOND_ORDER)
    rows = jacobian(*eqx.partition(inputs, moves))
    change = jnp.zeros_like(value)
    for row, d in zip(jax.tree.leaves(rows), jax.tree.leaves(tangents[0]), strict=True):
        change += jnp.tensordot(row, d, d.ndim, precision="highest").astype(value.dtype)
    return _linearised(*primals), tied_to(inputs, change)


def moving_leaves(tree: PyTree) -> PyTree:
    """Inside a function that is being differentiated: for each leaf, whether it has a tangent."""
    masks = [jax.tree.map(lambda _: False, tree)]

    @eqx.filter_custom_jvp
    def look(tree: PyTree) -> Array:
        return jnp.zeros(())

    @look.def_jvp
    def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
        masks.append(jax.tree.map(lambda _, d: d is not None, primals[0], tangents[0]))
        return jnp.zeros(()), jnp.zeros(())

    look(tree)
    return masks[-1]


def along_tangent(tree: PyTree, tangent: PyTree, step: Array) -> PyTree:
    """`tree + step * tangent`. A leaf whose tangent is None stays as it is."""
    return jax.tree.map(
        lambda x, d: x if d is None else x + step.astype(x.dtype) * d, tree, tangent
    )


def rematerialised(function: Callable[..., T]) -> Callable[..., T]:
    """For the body of a loop: reverse mode keeps its arguments alone, and runs it again."""
    # JAX hashes the function, which a module that holds arrays does not allow.
    fresh = functools.partial(function)
    return jax.checkpoint(fresh, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def has_forward_mode(function: Callable[[PyTree], PyTree], at: PyTree) -> bool:
    """False if a tangent would meet a `custom_vjp`, such as Diffrax's default adjoint."""
    try:
        traced = jax.make_jaxpr(lambda at: jax.jvp(function, (at,), (at,)))(at)
    except TypeError:
        return False
    return not holds_reverse_rule(traced.jaxpr)


def gradient_of(function: Callable[[PyTree], Array], at: PyTree) -> PyTree:
    """The gradient of `function`, in reverse mode if it has one, and else in forward mode."""
    if not jax.tree.leaves(at):
        return at
    try:
        return jax.jacrev(function)(at)
    except ValueError:  # a `while_loop` has no reverse mode
        return jax.jacfwd(function)(at)
