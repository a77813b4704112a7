"""Derivatives through the optimality conditions, from further passes over the same draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrisk._core import stop_gradient, without_derivative
from jaxrisk._engine import Budget, total
from jaxrisk.systemic._losses import LossFunction, matmul
from jaxrisk.systemic._newton._blocks import Blocks
from jaxrisk.systemic._newton._pass import Point, take_pass
from jaxrisk.systemic._newton._quadratic import Quadratic, ridge

_SECOND_ORDER = (
    "`shortfall_allocation` has first derivatives only. Take differences of them, on one key."
)


class Solution(NamedTuple):
    """The `figures` that a run found, with each member's `curvature`, and how to draw it again."""

    figures: Array
    width: Array
    curvature: Array
    spread: Array
    key: PRNGKeyArray
    budget: Budget


@eqx.filter_custom_jvp
def with_derivatives(inputs: tuple[LossFunction, Blocks], solution: Solution) -> Array:
    """The figures, as a function of all that the loss function and the draws depend on."""
    return solution.figures


@with_derivatives.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    inputs, solution = primals
    inputs = without_derivative(inputs, _SECOND_ORDER)
    moving, fixed = eqx.partition(
        inputs, jax.tree.map(lambda _, d: d is not None, inputs, tangents[0])
    )
    figures, key, budget = solution.figures, solution.key, solution.budget
    point, model = _at_the_optimum(inputs[0], inputs[1], solution)
    influence = model.influence(model.inverse(ridge(model, solution.spread)))
    influence /= budget.draws.astype(figures.dtype)

    def sums(block: tuple[Any, ...]) -> Callable[[PyTree], Array]:
        return lambda moving: _sums_of_terms(eqx.combine(moving, fixed), point, *block)

    def forward(tangent: PyTree) -> Array:
        def terms(*block: Any) -> Array:
            return jax.jvp(sums(block), (moving,), (tangent,))[1]

        return matmul(influence, total(terms, key, budget))

    def backward(cotangent: Array) -> PyTree:
        weights = matmul(cotangent, influence)
        return total(lambda *block: jax.vjp(sums(block), moving)[1](weights)[0], key, budget)

    return figures, _linear_map(forward, backward, tangents[0], figures)


def _at_the_optimum(
    loss: LossFunction, blocks: Blocks, solution: Solution
) -> tuple[Point, Quadratic]:
    """The curvature, over a wider window than the search's: a derivative needs more of its digits.

    A member goes back to the narrow window if the two disagree, as they do beside an atom.
    """
    figures, narrow, budget = solution.figures, solution.width, solution.budget

    def measure(found: tuple[Array, Point, Quadratic]) -> tuple[Array, Point, Quadratic]:
        point = Point(figures[:-2], 1 / figures[-2], found[0])
        moments = take_pass(loss, blocks, point, solution.key, budget, may_thin=False)[0]
        model = Quadratic.of(point, moments)
        agrees = (jnp.abs(model.own - solution.curvature) <= model.own / 4) | loss._is_smooth
        return jnp.where(agrees, point.width, narrow), point, model

    wide = jnp.maximum(solution.spread * budget.draws.astype(narrow.dtype) ** -0.25, narrow)
    start = wide, Point(narrow, figures[-2], narrow + jnp.inf), Quadratic.flat(narrow)
    return jax.lax.while_loop(lambda x: jnp.any(x[0] < x[1].width), measure, start)[1:]


def _sums_of_terms(
    inputs: tuple[LossFunction, Blocks], point: Point, key: PRNGKeyArray, block: Array, count: Array
) -> Array:
    loss, blocks = inputs
    joined = len(blocks.first.dither) // blocks.source.block_size
    losses, weights = blocks.source._blocks(key, block * joined, joined)
    valid = jnp.arange(len(losses), dtype=jnp.int32) < count
    x = point.blurred(loss, point.net(losses, valid), blocks.first.dither)
    # The exact gradient, with the derivative of the one whose jumps are spread out.
    slopes = loss._slopes(x, point.width)
    gradients = stop_gradient(loss)._gradients(stop_gradient(x)) + (slopes - stop_gradient(slopes))
    counted = jnp.where(valid, 1 if weights is None else weights, 0).astype(x.dtype)
    return matmul(jnp.concatenate(point.terms(loss._values(x), gradients)), counted)


def _linear_map(
    forward: Callable[[PyTree], Array], backward: Callable[[Array], PyTree], x: PyTree, like: Array
) -> Array:
    """`forward(x)`, with `backward` as its transpose: one pass in either mode, and no tape.

    A linear solve is the one way to state a transpose that also works under `vmap`. It must be
    square, so it maps (x, y) to (x, y + forward(x)). Its matrix is read only by second
    derivatives, which are refused.
    """
    # Zeros that JAX sees as linear in x.
    nothing = jax.tree.leaves(x)[0].reshape(-1)[:0].sum().astype(like.dtype)
    return jax.lax.custom_linear_solve(
        lambda pair: pair,
        (x, jnp.broadcast_to(nothing, like.shape)),
        lambda _, pair: (pair[0], pair[1] + forward(pair[0])),
        lambda _, pair: (jax.tree.map(jnp.add, pair[0], backward(pair[1])), pair[1]),
    )[1]
